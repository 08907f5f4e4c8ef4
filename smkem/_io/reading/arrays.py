"""Read .npy, .npz and .mat files. Nothing is ever unpickled."""

import math
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from smkem._io.reading.cells import as_text
from smkem._io.reading.layout import Table
from smkem._io.reading.options import (
    MAX_ARCHIVE_BYTES,
    MAX_TABLE_BYTES,
    MEGABYTE,
    FileData,
    ReadOptions,
    check_bytes,
    check_extent,
    find_name,
    find_names,
    given_names,
    numbered,
    quoted,
)
from smkem._io.reading.roles import counts_rows, read_table

_MAP_FROM_BYTES = 50 * MEGABYTE
_RATE_ENTRIES = ("fs", "sfreq", "srate", "fsample", "sampling_rate")
_NAME_ENTRIES = ("names", "ch_names", "channels", "label", "labels")
_AXES = ("trial", "time", "channel")

Entries = Mapping[str, Any]


def load_npy(path: Path) -> Entries:
    try:
        # Mapping first checks the header's shape against the file's size.
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise _unreadable(".npy", error) from error
    return {path.stem: array if array.nbytes >= _MAP_FROM_BYTES else np.array(array)}


def load_npz(path: Path, notes: list[str]) -> Entries:
    entries = {}
    try:
        with zipfile.ZipFile(path) as archive:
            members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
            unpacked = sum(member.file_size for member in members)
            check_bytes(unpacked, MAX_ARCHIVE_BYTES, "The unpacked archive")
            for member in members:
                name = member.filename.removesuffix(".npy")
                with archive.open(member) as file:
                    try:
                        entries[name] = np.lib.format.read_array(file, allow_pickle=False)
                    except ValueError as error:
                        if "allow_pickle" not in str(error):
                            raise _unreadable(".npz", error) from error
                        notes.append(f"Left out as pickled Python objects: {name!r}.")
    except (zipfile.BadZipFile, zlib.error, EOFError) as error:
        raise _unreadable(".npz", error) from error
    return entries


def load_mat(path: Path) -> Entries:
    from scipy.io import loadmat, matlab, whosmat

    check_bytes(path.stat().st_size, MAX_ARCHIVE_BYTES, "The file")
    faults = (matlab.MatReadError, ValueError, TypeError, IndexError, OSError, zlib.error)
    try:
        declared = sum(8 * math.prod(shape) for _, shape, _ in whosmat(path))
        variables = loadmat(path, simplify_cells=True) if declared <= MAX_ARCHIVE_BYTES else {}
    except NotImplementedError as error:
        raise ValueError(
            "MATLAB's v7.3 format is not read; in MATLAB, save it again with save(file, '-v7')."
        ) from error
    except faults as error:
        raise _unreadable(".mat", error) from error
    check_bytes(declared, MAX_ARCHIVE_BYTES, "The unpacked file")
    return dict(_flatten({name: value for name, value in variables.items() if name[:2] != "__"}))


def _unreadable(suffix: str, error: Exception) -> ValueError:
    return ValueError(f"This is not a readable {suffix} file of numbers ({error}); save it again.")


def _flatten(struct: Entries, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in struct.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", value


def _is_numeric(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind in "iufc" and value.size > 1


def _is_series(value: Any) -> bool:
    """A matrix, a record array, or a MATLAB cell array with a matrix for each trial."""
    if not isinstance(value, np.ndarray):
        return False
    if value.dtype == object:
        return value.size > 0 and all(_is_numeric(cell) and cell.ndim == 2 for cell in value.flat)
    return value.dtype.names is not None or (_is_numeric(value) and value.ndim > 1)


def read_entries(
    entries: Entries, options: ReadOptions, notes: list[str], *, from_matlab: bool = False
) -> FileData:
    """Take the one matrix among the entries, or else the vectors as the columns of a table."""
    rate, fs = _rate(entries)
    vectors = [name for name, value in entries.items() if _is_numeric(value) and value.ndim == 1]
    matrices = [name for name, value in entries.items() if _is_series(value)]
    if options.variable is not None:
        candidates = [*matrices, *vectors]
        used = [candidates[find_name(options.variable, candidates, "--variable")]]
    elif len(matrices) > 1 or (not matrices and len({len(entries[v]) for v in vectors}) > 1):
        raise ValueError(f"Choose one of {quoted(matrices or vectors)} with --variable.")
    elif not (used := matrices or vectors):
        raise ValueError("The file holds no array of numbers (pickled objects are never loaded).")
    if len(entries) > 1:
        notes.append(f"The data come from {quoted(used)}.")
    array, labels = entries[used[0]], None
    parts = list(array.flat) if array.dtype == object else [entries[name] for name in used]
    if any(np.iscomplexobj(part) for part in parts):
        raise ValueError(f"{quoted(used)} holds complex numbers; save real ones.")
    if len(used) > 1:
        recording = _read_columns({name: entries[name] for name in used}, options, notes)
    elif array.dtype.names:
        columns = {name: array[name].ravel() for name in array.dtype.names}
        recording = _read_columns(columns, options, notes)
    else:
        options.refuse(("time", "trial"), "an array; describe its axes with --axes")
        trials = _as_trials(array, options.axes, notes, from_matlab)
        labels, names = _channel_names(entries, trials[0].shape[1], options, notes)
        recording = _select(trials, names, options, notes)
    if others := [name for name in entries if name not in (*used, rate, labels)]:
        notes.append(f"Entries not used: {quoted(others)}.")
    return replace(recording, fs=fs)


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
        return None, given_names(options, count)
    for entry in _entries_called(entries, _NAME_ENTRIES):
        labels = np.ravel(entries[entry]).tolist()
        if len(labels) == count and all(isinstance(label, str | bytes) for label in labels):
            notes.append(f"Channel names come from {entry!r}.")
            texts = (x.decode(errors="replace") if isinstance(x, bytes) else x for x in labels)
            return entry, [text.strip() for text in texts]
    return None, numbered(count)


def _read_columns(columns: Entries, options: ReadOptions, notes: list[str]) -> FileData:
    """Named vectors get the same treatment as a spreadsheet's columns."""
    options.refuse(("axes",), "named columns")
    check_bytes(sum(column.nbytes for column in columns.values()), MAX_TABLE_BYTES, "The table")
    names = given_names(options, len(columns)) if options.names else list(columns)
    dated = [column.dtype.kind == "M" for column in columns.values()]
    cells = [
        list(map(as_text, (column.astype(str) if date else column).tolist()))
        for column, date in zip(columns.values(), dated, strict=True)
    ]
    table = Table.from_columns(names, cells, list(range(1, len(cells[0]) + 1)), ".", options)
    return read_table(table, options, notes)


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
        order = tuple(word.strip().lower().removesuffix("s") for word in axes.split(","))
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


def _select(trials: Any, names: list[str], options: ReadOptions, notes: list[str]) -> FileData:
    exog = find_names(options.exog, names, "--exog")
    dropped = {*find_names(options.exclude, names, "--exclude"), *exog}
    chosen = find_names(options.columns, names, "--columns")
    if twice := dropped.intersection(chosen):
        raise ValueError(f"{names[min(twice)]!r} is named by two options; give it one role.")
    channels = chosen or [i for i in range(len(names)) if i not in dropped]
    check_extent(len(channels), sum(map(len, trials)), ", or see --axes")
    if not chosen:
        clocks = [i for i in channels if counts_rows(np.asarray(trials[0][:10_000, i], float))]
        if clocks:
            channels = [i for i in channels if i not in clocks]
            listed = quoted([names[i] for i in clocks])
            notes.append(f"Left out as times or row numbers (--columns keeps them): {listed}.")
        dropped.update(clocks)
    if not channels:
        raise ValueError(f"None of {quoted(names)} is left as a channel; see --columns.")
    if len(channels) + len(exog) < len(names):
        notes.append(f"{len(channels)} of the {len(names)} channels were used.")
    # A large file stays on disk unless something has to be done to its values or names.
    untouched = [names[i] for i in channels] == numbered(len(names)) and all(
        option is None for option in (options.start, options.end, options.log, options.diff)
    )
    if isinstance(trials, np.memmap) and untouched and trials.shape[1] >= trials.shape[2]:
        return FileData(trials[0] if len(trials) == 1 else trials)

    lengths = [len(trial) for trial in trials]
    index = pd.Index(np.concatenate([np.arange(length) for length in lengths]), name="time")
    if len(trials) > 1:
        labels = np.repeat(np.arange(len(trials)), lengths)
        index = pd.MultiIndex.from_arrays([labels, index], names=["trial", "time"])

    def frame(positions: list[int]) -> pd.DataFrame:
        values = np.concatenate([trial[:, positions] for trial in trials], dtype=float)
        return pd.DataFrame(values, index=index, columns=[names[i] for i in positions])

    return FileData(frame(channels), frame(exog) if exog else None)
