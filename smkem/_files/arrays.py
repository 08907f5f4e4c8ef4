"""Files whose values have types: arrays of NumPy and MATLAB, and Stata, Parquet and Feather tables.

Nothing is ever unpickled.
"""

import warnings
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from smkem._checks import listing
from smkem._data.inputs import numbered
from smkem._files.cells import as_text
from smkem._files.matlab import fieldtrip_times
from smkem._files.options import (
    MAX_ARCHIVE_BYTES,
    MAX_CELLS,
    MAX_TABLE_BYTES,
    MEGABYTE,
    FileData,
    Measurements,
    ReadOptions,
    check_bytes,
    check_cells,
    check_extent,
    choose_channels,
    find_names,
    given_names,
    leave_out,
    reading,
    require,
)
from smkem._files.table import Table, counts_rows
from smkem._selection.capacity import MAX_CHANNELS
from smkem._types import FloatArray, IntArray

_MAP_FROM_BYTES = 50 * MEGABYTE
_RATE_ENTRIES = ("fs", "sfreq", "srate", "fsample", "sampling_rate")
_NAME_ENTRIES = ("names", "ch_names", "channels", "label", "labels")
_TIME_ENTRIES = ("t", "time", "times", "taxis")
_AXES = ("trial", "time", "channel")

Entries = Mapping[str, Any]

_FEWER = "save only the columns and rows that you need, or fit the data from Python"


@dataclass(frozen=True)
class Trials:
    """The array that holds a file's data, with what the file's other entries say about it."""

    values: Any
    """A (trial, time, channel) view, or a list of (time, channel) arrays."""
    names: list[str]
    fs: float | None
    times: Sequence[FloatArray]
    labels: Mapping[str, list[str]]
    """The entries that have one value a trial."""

    def take(self, trials: IntArray) -> "Trials":
        return replace(
            self,
            values=[self.values[i] for i in trials],
            times=self.times and [self.times[i] for i in trials],
            labels={name: [part[i] for i in trials] for name, part in self.labels.items()},
        )


def load_npy(path: Path) -> Entries:
    with reading(".npy file of numbers"):
        # Mapping first checks the header's shape against the file's size.
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    return {path.stem: array if array.nbytes >= _MAP_FROM_BYTES else np.array(array)}


def load_npz(path: Path, notes: list[str]) -> Entries:
    entries, npy = {}, np.lib.format
    with reading(".npz file"), zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        size = sum(member.file_size for member in members)
        check_bytes(size, MAX_ARCHIVE_BYTES, "The unpacked archive")
        for member in members:
            name = member.filename.removesuffix(".npy")
            with archive.open(member) as file:
                is_first = npy.read_magic(file) == (1, 0)
                header = npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0
                if header(file)[2].hasobject:
                    notes.append(f"Left out as pickled Python objects: {name!r}.")
                else:
                    file.seek(0)
                    entries[name] = npy.read_array(file, allow_pickle=False)
    return entries


def _is_numeric(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind in "iufc" and value.size > 1


def _is_series(value: Any) -> bool:
    """A matrix, a record array, or a MATLAB cell array with a matrix for each trial."""
    if not isinstance(value, np.ndarray):
        return False
    if value.dtype == object:
        return value.size > 0 and all(_is_numeric(cell) and cell.ndim == 2 for cell in value.flat)
    return value.dtype.names is not None or (_is_numeric(value) and value.ndim > 1)


def find_data(
    entries: Entries, options: ReadOptions, notes: list[str], *, from_matlab: bool
) -> Trials | Table:
    """Take the one matrix among the entries, or else the vectors as the columns of a table."""
    structures = [name for name in entries if from_matlab and fieldtrip_times(entries, name)]
    used = _choose_entries(entries, structures, options)
    if len(entries) > 1:
        notes.append(f"The data come from {listing(used)}.")
    array, axes = entries[used[0]], options.axes
    parts = list(array.flat) if array.dtype == object else [entries[name] for name in used]
    if any(np.iscomplexobj(part) for part in parts):
        raise ValueError(f"{listing(used)} holds complex numbers; save real ones.")
    rate, fs = _rate(entries)
    known, times = [*used, rate], fieldtrip_times(entries, used[0]) if structures else []
    structure = used[0].rpartition(".")[0]
    if times:
        notes.append(f"{structure or 'The file'!r} is a FieldTrip structure.")
        # The field fsample is optional, and is not always kept up to date.
        fs = float(f"{(len(times[0]) - 1) / (times[0][-1] - times[0][0]):.7g}")
        axes = axes or ("trial,channel,time" if array.ndim == 3 else "channel,time")
        # Its settings and its header describe the data before they were processed.
        entries = {key: x for key, x in entries.items() if key.rpartition(".")[0] == structure}
        known += [f"{structure}.{field}" for field in ("time", "fsample", "dimord")]
    data: Trials | Table
    is_stacked = len(used) > 1 and array.ndim == 2
    if (len(used) > 1 and not is_stacked) or array.dtype.names:
        options.refuse(("axes",), "named columns")
        names = used if len(used) > 1 else list(array.dtype.names)
        columns = parts if len(used) > 1 else [array[name].ravel() for name in names]
        check_bytes(sum(column.nbytes for column in columns), MAX_TABLE_BYTES, "The table")
        data = replace(_typed_table(names, columns, options), fs=fs)
    else:
        options.refuse(("time", "trial"), "an array; describe its axes with --axes")
        if is_stacked:
            trials = _as_trials(
                np.stack(parts, -1), _stacked_axes(entries, array.shape, axes), notes, from_matlab
            )
            source, names = None, given_names(options, used)
        else:
            trials = _as_trials(array, axes, notes, from_matlab)
            source, names = _channel_names(entries, trials[0].shape[1], options, notes)
        times = times * len(trials) if len(times) == 1 else times
        if times and list(map(len, times)) != list(map(len, trials)):
            subject = structure or "The file"
            raise ValueError(f"The times of {subject!r} do not match its trials; see --axes.")
        known.append(source)
        others = {name: value for name, value in entries.items() if name not in known}
        data = Trials(trials, names, fs, times, _trial_labels(others, len(trials)))
    if unused := [name for name in entries if name not in known]:
        notes.append(f"Entries not used: {listing(unused)}.")
    return data


def _choose_entries(entries: Entries, preferred: list[str], options: ReadOptions) -> list[str]:
    vectors = [name for name, value in entries.items() if _is_numeric(value) and value.ndim == 1]
    matrices = [name for name, value in entries.items() if _is_series(value)]
    if options.variable is not None:
        # A structure's own name stands for its data.
        named = [name for name in preferred if name.rpartition(".")[0] == options.variable]
        candidates = [*matrices, *vectors]
        used = named or [
            candidates[i] for i in find_names([options.variable], candidates, "--variable")
        ]
        if len(used) != 1 and not _are_channels(entries, used):
            raise ValueError(
                "--variable takes one name, or several vectors or matrices of one shape."
            )
        return used
    matrices = preferred or matrices
    if len(matrices) > 1 or (not matrices and len({len(entries[v]) for v in vectors}) > 1):
        # Matrices of one shape may as well be conditions, each with all of the channels.
        several = f", or pass --variable {','.join(matrices)} if each is the trials of one channel"
        several *= _are_channels(entries, matrices)
        raise ValueError(f"Choose one of {listing(matrices or vectors)} with --variable{several}.")
    if not matrices and not vectors:
        held = f", only {listing(list(entries))}" if entries else ""
        raise ValueError(
            f"The file holds no full array of numbers{held} (objects, such as MATLAB's tables or "
            "Python's pickles, are never loaded)."
        )
    return matrices or vectors


def _are_channels(entries: Entries, names: list[str]) -> bool:
    """Whether each of these entries could be one channel, in one trial or in several."""
    arrays = [entries[name] for name in names]
    return len({x.shape for x in arrays}) == 1 and all(
        _is_numeric(x) and x.ndim < 3 for x in arrays
    )


def _stacked_axes(entries: Entries, shape: tuple[int, ...], given: str | None) -> str:
    """Of matrices that are a channel each, once stacked. An entry of times shows their order."""
    lengths = {np.size(entries[name]) for name in _entries_called(entries, _TIME_ENTRIES)}
    orders = ["time,trial", "trial,time"]
    if given is None:
        orders = [order for order, size in zip(orders, shape, strict=True) if size in lengths]
    else:
        orders = [order for order in orders if _axis_names(given) == _axis_names(order)]
    if len(orders) != 1:
        raise ValueError(
            f"Each channel has the shape {shape}; pass --axes trial,time or --axes time,trial."
        )
    return f"{orders[0]},channel"


def _axis_names(axes: str) -> tuple[str, ...]:
    return tuple(word.strip().lower().removesuffix("s") for word in axes.split(","))


def _trial_labels(entries: Entries, count: int) -> dict[str, list[str]]:
    """The entries with one value a trial. Each column of a matrix is one, as in trialinfo.2."""
    labels = {}
    for entry, value in entries.items():
        if count > 1 and isinstance(value, np.ndarray) and value.shape[:1] == (count,):
            name = entry.rpartition(".")[2]
            if value.ndim == 1 and all(map(np.isscalar, value)):
                labels[name] = list(map(as_text, value.tolist()))
            elif value.ndim == 2 and _is_numeric(value) and value.shape[1] <= MAX_CHANNELS:
                for number, column in enumerate(value.T.tolist(), start=1):
                    labels[f"{name}.{number}"] = list(map(as_text, column))
    return labels


def _entries_called(entries: Entries, names: tuple[str, ...]) -> list[str]:
    return [name for name in entries if name.rpartition(".")[2].lower() in names]


def _rate(entries: Entries) -> tuple[str | None, float | None]:
    rates = {
        name: float(value.item())
        for name in _entries_called(entries, _RATE_ENTRIES)
        if (value := np.asarray(entries[name])).size == 1 and value.dtype.kind in "iuf"
    }
    # Rates that disagree are listed among the entries not used.
    return next(iter(rates.items())) if len(set(rates.values())) == 1 else (None, None)


def _channel_names(
    entries: Entries, count: int, options: ReadOptions, notes: list[str]
) -> tuple[str | None, list[str]]:
    if options.names:
        return None, given_names(options, numbered(count))
    for entry in _entries_called(entries, _NAME_ENTRIES):
        labels = np.ravel(entries[entry]).tolist()
        if len(labels) == count and all(isinstance(label, str | bytes) for label in labels):
            notes.append(f"Channel names come from {entry!r}.")
            texts = (x.decode(errors="replace") if isinstance(x, bytes) else x for x in labels)
            return entry, [text.strip() for text in texts]
    return None, numbered(count)


def _as_trials(array: Any, axes: str | None, notes: list[str], from_matlab: bool) -> Any:
    """Return a (trial, time, channel) view, or a list of (time, channel) for a cell array."""
    ragged = array.dtype == object
    shape = array.flat[0].shape if ragged else array.shape
    if len(shape) > 3:
        raise ValueError(f"The array has shape {shape}; save it as (trial, time, channel).")
    usual = {1: ("time",), 2: _AXES[1:], 3: _AXES}[len(shape)]
    if axes is None:
        # MATLAB's toolboxes put the channels first, so there the usual order needs more proof.
        longest = min(shape) if from_matlab else shape[-2:][0]
        if shape[-1] > longest or (from_matlab and len(shape) == 3 and shape[0] == shape[-1]):
            likely = "channel,time,trial" if from_matlab else "trial,channel,time"
            likely = likely if len(shape) == 3 else "channel,time"
            raise ValueError(
                f"The array's shape {shape} does not look like ({', '.join(usual)}); give the "
                f"order of its axes, such as --axes {likely}."
            )
        order = usual
    else:
        order = _axis_names(axes)
        if (
            len(order) != len(shape)
            or len(set(order) & set(_AXES)) != len(order)
            or "time" not in order
        ):
            raise ValueError(
                f"--axes must name each axis of the shape {shape} once, such as {','.join(usual)}."
            )
    notes.append(f"The shape {shape} was read as ({', '.join(order)}); see --axes.")
    absent = [axis for axis in _AXES if axis not in order]
    moves = [(*order, *absent).index(axis) for axis in _AXES]

    def arranged(part: Any) -> Any:
        return part[(..., *[np.newaxis] * len(absent))].transpose(moves)

    if not ragged:
        return arranged(array)
    trials = [trial for cell in array.flat for trial in arranged(cell)]
    if len({trial.shape[1] for trial in trials}) > 1:
        raise ValueError("The trials differ in their number of channels; see --axes.")
    return trials


def read_trials(data: Trials, options: ReadOptions, notes: list[str]) -> Measurements | FileData:
    trials, names = data.values, data.names
    channels, exog = choose_channels(names, options)
    check_extent(len(channels), sum(map(len, trials)), ", or see --axes")
    if not options.columns:
        clocks = [i for i in channels if counts_rows(np.asarray(trials[0][:10_000, i], float))]
        reason = "as times or row numbers (--columns keeps them)"
        channels = leave_out(channels, names, {reason: clocks}, notes)
    if len(channels) + len(exog) < len(names):
        notes.append(f"{len(channels)} of the {len(names)} channels were used.")
    # A large file stays on disk unless something has to be done to its values or names.
    untouched = [names[i] for i in channels] == numbered(len(names)) and all(
        option is None for option in (options.start, options.end, options.log, options.diff)
    )
    if isinstance(trials, np.memmap) and untouched and trials.shape[1] >= trials.shape[2]:
        return FileData(trials[0] if len(trials) == 1 else trials)

    lengths = [len(trial) for trial in trials]
    times: Sequence[Any] = data.times or [np.arange(length) for length in lengths]
    index = pd.Index(np.concatenate(times), name="time")
    if len(trials) > 1:
        labels = np.repeat(np.arange(len(trials)), lengths)
        index = pd.MultiIndex.from_arrays([labels, index], names=["trial", "time"])
    used = [*channels, *exog]
    values = np.concatenate([trial[:, used] for trial in trials], dtype=float)
    return Measurements(pd.DataFrame(values, index, [names[i] for i in used]), len(channels), {})


def read_stata(path: Path, notes: list[str]) -> pd.DataFrame:
    with (
        reading("Stata file"),
        warnings.catch_warnings(record=True) as remarks,
        pd.read_stata(path, iterator=True) as file,
    ):
        warnings.simplefilter("always", UnicodeWarning)
        # pandas does not tell the number of rows, so read no more than one past the limit.
        frame = file.read(MAX_CELLS // len(file.variable_labels()) + 1)
    notes += dict.fromkeys(" ".join(str(remark.message).split()) for remark in remarks)
    check_cells(frame.size, "The start of the table", _FEWER)
    return frame


def read_parquet(path: Path) -> pd.DataFrame:
    arrow = require("pyarrow", "arrow", "Parquet files")
    parquet = require("pyarrow.parquet", "arrow", "Parquet files")
    with reading("Parquet file", arrow.ArrowException), parquet.ParquetFile(path) as file:
        about = file.metadata
        unpacked = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
        check_cells(about.num_rows * about.num_columns, "The table", _FEWER)
        check_bytes(unpacked, MAX_TABLE_BYTES, "The unpacked table")
        return file.read(use_threads=False).to_pandas(use_threads=False)


def read_feather(path: Path) -> pd.DataFrame:
    arrow = require("pyarrow", "arrow", "Feather files")
    datasets = require("pyarrow.dataset", "arrow", "Feather files")
    with reading("Feather file", arrow.ArrowException):
        source = datasets.dataset(path, format="feather")
        check_cells(source.count_rows() * len(source.schema), "The table", _FEWER)
        return source.to_table(use_threads=False).to_pandas(use_threads=False)


def from_frame(frame: pd.DataFrame, options: ReadOptions) -> Table:
    if not isinstance(frame.index, pd.RangeIndex) or frame.index.name is not None:
        frame = frame.reset_index(allow_duplicates=True)
    names = [
        " ".join(map(str, name)).strip() if isinstance(name, tuple) else str(name)
        for name in frame.columns
    ]
    return _typed_table(names, [column for _, column in frame.items()], options)


def _typed_table(names: list[str], columns: Sequence[Any], options: ReadOptions) -> Table:
    """Spell the columns out, so that they get the same treatment as a spreadsheet's."""
    if not columns or not len(columns[0]):
        raise ValueError("The table is empty.")
    cells = [_spelled(pd.Series(column)) for column in columns]
    return Table(
        given_names(options, names), cells, list(range(1, len(cells[0]) + 1)), ".", options
    )


def _spelled(column: pd.Series) -> list[str]:
    if column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
        column = column.astype(str).where(column.notna(), "")
    elif column.dtype == np.float32:
        # By way of the digits that were meant, or times such as 4.004 would be irregular.
        column = pd.Series(column.to_numpy().astype(str).astype(float))
    # A cell that holds a list is text, like any other that is not a number.
    return [
        as_text(cell if pd.api.types.is_scalar(cell) else str(cell)) for cell in column.tolist()
    ]
