"""Choose the reader for a file, divide its data into conditions, and cut and transform them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from smkem._checks import listing
from smkem._data import prepare
from smkem._data.dates import looks_like_date, parse_dates
from smkem._data.times import IrregularTimesError, covered_span, stray_weekend_days
from smkem._files import arrays
from smkem._files.cells import FORMATS, read_text, read_workbook
from smkem._files.layout import find_table
from smkem._files.matlab import load_mat
from smkem._files.options import (
    MAX_TABLE_BYTES,
    FileData,
    Measurements,
    ReadOptions,
    check_bytes,
    find_name,
    find_names,
)
from smkem._files.recordings import RECORDINGS, epoch_labels, load_recording, read_recording
from smkem._files.roles import read_table
from smkem._files.table import Table, select_rows, split_condition

_TEXT_OPTIONS = ("encoding", "delimiter")
_CELL_OPTIONS = ("decimal", "header_row")
_TABLE_OPTIONS = ("missing", "empty_rows", "day_first", "date_format", "layout", "series", "value")
_ARRAY_OPTIONS = ("variable", "axes")
_MAX_CONDITIONS = 20

_OLE_SIGNATURE = b"\xd0\xcf\x11\xe0"
_ARROW = {
    **dict.fromkeys((".parquet", ".pq"), arrays.read_parquet),
    **dict.fromkeys((".feather", ".arrow", ".ipc"), arrays.read_feather),
}
_NOT_READ = {
    (".xlsb", ".numbers"): "This kind of workbook is not read; save it as .xlsx or as CSV.",
    (".eeg", ".vmrk"): "This is one part of a recording; for BrainVision, pass its .vhdr file.",
    (".fdt",): "This is one part of an EEGLAB recording; pass its .set file.",
    (".zip", ".gz", ".bz2", ".xz", ".7z", ".tar"): "This is an archive; unpack it first.",
    (".json", ".xml", ".html", ".htm", ".pdf", ".docx", ".py", ".m", ".r", ".ini", ".toml"): (
        f"This is not a table of measurements. The formats read are {FORMATS}."
    ),
}

# What to take of each series, and how often to difference that.
_Steps = Mapping[str, tuple[str, int]]
# The codes of FRED-MD and FRED-QD.
_CODES = {
    "1": ("level", 0),
    "2": ("level", 1),
    "3": ("level", 2),
    "4": ("log", 0),
    "5": ("log", 1),
    "6": ("log", 2),
    "7": ("growth rate", 1),
}
_DIFFERENCES = ("", "difference of ", "second difference of ")


def read_file(path: Path, options: ReadOptions, notes: list[str]) -> FileData:
    return _read(*_load(path, options, notes), notes)


def read_conditions(
    path: Path, options: ReadOptions, by: str, notes: list[str]
) -> dict[str, FileData]:
    """Return the data for each value of ``by``, in order of first appearance.

    It is a column of a table; ``event`` or a column of the metadata of epochs; or an entry of an
    array file that has one value a trial.
    """
    content, options = _load(path, options, notes)
    labels = _labels(content, by, "--by")
    if isinstance(content, Table):
        content.check_spellings(find_name(by, content.names, "--by"))
    values = [value for value in dict.fromkeys(labels) if value]
    if not 1 < len(values) <= _MAX_CONDITIONS:
        raise ValueError(
            f"--by: {by!r} has {len(values):,} value(s) ({listing(values, 4)}), but conditions "
            f"take 2 to {_MAX_CONDITIONS}; see --where."
        )
    if unlabelled := labels.count(""):
        notes.append(f"{unlabelled:,} row(s) or trial(s) without a {by!r} were left out.")
    conditions, remarks = {}, {}
    for value in values:
        remarks[value] = own = list[str]()
        try:
            conditions[value] = _read(_with_values(content, by, [value]), options, own)
        except ValueError as error:
            raise ValueError(f"Where {by!r} is {value!r}: {error}") from error
    # What holds for every condition, once; then the rest, under each one's name.
    shared = [note for note in remarks[values[0]] if all(note in own for own in remarks.values())]
    notes += shared
    for value, own in remarks.items():
        notes += [f"{value!r}: {note}" for note in own if note not in shared]
    first = conditions[values[0]].names
    for value, data in conditions.items():
        if data.names != first:
            raise ValueError(
                f"The channels of {value!r} ({listing(data.names)}) are not those of "
                f"{values[0]!r} ({listing(first)}); choose them with --columns."
            )
    return conditions


def _load(path: Path, options: ReadOptions, notes: list[str]) -> tuple[Any, ReadOptions]:
    """Return what ``--where`` leaves of a ``Table``, of ``Trials``, or of an MNE object.

    With it come the options, in the names that its channels have.
    """
    if not path.is_file():
        problem = "is not a regular file" if path.exists() else "does not exist"
        raise ValueError(f"{path} {problem}.")
    with path.open("rb") as file:
        signature = file.read(6)
    if not signature:
        raise ValueError("The file is empty.")
    suffix = ".fif.gz" if path.name.lower().endswith(".fif.gz") else path.suffix.lower()
    for suffixes, message in _NOT_READ.items():
        if suffix in suffixes:
            raise ValueError(message)

    of_tables = (*_TEXT_OPTIONS, *_CELL_OPTIONS, *_TABLE_OPTIONS, "sheet")
    content: Any
    if suffix in RECORDINGS:
        of_frames = ("time", "trial", "log", "diff")
        options.refuse((*of_tables, *_ARRAY_OPTIONS, *of_frames), "a recording")
        content, options = load_recording(path, suffix, options, notes)
    elif suffix in (".npy", ".npz", ".mat"):
        options.refuse(of_tables, f"a {suffix} file")
        if suffix == ".mat":
            values: arrays.Entries = load_mat(path)
        else:
            values = (
                arrays.load_npy(path) if signature == b"\x93NUMPY" else arrays.load_npz(path, notes)
            )
        content = arrays.find_data(values, options, notes, from_matlab=suffix == ".mat")
    else:
        options.refuse(_ARRAY_OPTIONS, "a table")
        return _load_table(path, suffix, signature, options, notes), options
    if isinstance(content, Table):
        return select_rows(content, notes), options
    for condition in options.where:
        name, wanted = split_condition(condition)
        present = list(dict.fromkeys(_labels(content, name, "--where")))
        kept = [present[i] for i in find_names([wanted], present, f"--where {name}")]
        content = _with_values(content, name, kept)
        notes.append(f"Only the trials whose {name!r} is {listing(kept)} were used.")
    return content, options


def _load_table(
    path: Path, suffix: str, signature: bytes, options: ReadOptions, notes: list[str]
) -> Table:
    check_bytes(path.stat().st_size, MAX_TABLE_BYTES, "The file")
    if suffix == ".dta" or suffix in _ARROW:
        options.refuse((*_TEXT_OPTIONS, *_CELL_OPTIONS, "sheet"), f"a {suffix} file")
        frame = _ARROW[suffix](path) if suffix in _ARROW else arrays.read_stata(path, notes)
        return select_rows(arrays.from_frame(frame, options), notes)
    # Many programs give text with tabs the suffix .xls, so that a spreadsheet opens it.
    is_zipped = signature.startswith(b"PK") and suffix == ".xls"
    if signature.startswith(_OLE_SIGNATURE) or suffix in (".xlsx", ".xlsm", ".ods") or is_zipped:
        options.refuse(_TEXT_OPTIONS, "a workbook")
        return find_table(read_workbook(path, options, notes), options, notes)
    options.refuse(("sheet",), "a text file")
    return find_table(read_text(path, options, notes), options, notes)


def _labels(content: Any, name: str, flag: str) -> list[str]:
    """The value that each row or trial has under a name."""
    if isinstance(content, Table):
        return list(content.columns[find_name(name, content.names, flag)])
    if not isinstance(content, arrays.Trials) and not hasattr(content, "events"):
        raise ValueError(f"{flag} needs epochs, and this is a continuous recording.")
    labels = content.labels if isinstance(content, arrays.Trials) else epoch_labels(content)
    if not labels:
        raise ValueError(f"{flag}: no entry of the file has one value for each trial.")
    return list(labels.values())[find_name(name, list(labels), flag)]


def _with_values(content: Any, name: str, values: list[str]) -> Any:
    if isinstance(content, Table):
        return content.rows_with(find_name(name, content.names, "--by"), values)
    trials = np.flatnonzero(np.isin(_labels(content, name, "--by"), values))
    return content.take(trials) if isinstance(content, arrays.Trials) else content[trials]


def _read(content: Any, options: ReadOptions, notes: list[str]) -> FileData:
    # A recording, or an array that stays on disk, is ready as it is.
    data: Measurements | FileData
    if isinstance(content, Table):
        data, own = read_table(content, notes), content.fs
    elif isinstance(content, arrays.Trials):
        data, own = arrays.read_trials(content, options, notes), content.fs
    else:
        data, own = read_recording(content, options, notes), float(content.info["sfreq"])
    fs = options.fs or own
    if own is not None:
        replaced = f", but --fs {fs:g} was used" if fs != own else ""
        notes.append(f"The file gives a sampling rate of {own:g} Hz{replaced}.")
    if isinstance(data, FileData) or not data.codes:
        options.refuse(("apply_codes",), "a file without a row of transformation codes")
    if isinstance(data, Measurements):
        data = _transform(data, options, notes)
    return replace(data, fs=fs)


def _transform(data: Measurements, options: ReadOptions, notes: list[str]) -> FileData:
    """Cut to a span of time, make skipped times gaps, and take logs and differences."""
    frame, count, codes, is_panel = data
    # NoisyVAR takes columns called time and trial for labels, so channels cannot be.
    for name in [name for name in ("time", "trial") if name in frame.columns]:
        frame = frame.rename(columns={name: f"{name}_"})
        notes.append(f"Channel {name!r} is called '{name}_' here.")
    frame = _with_gaps(_without_stray_days(_cut(frame, options, notes), notes), notes)
    _note_missing_codes(frame, notes)
    names = list(frame.columns)

    def chosen(wanted: Sequence[str] | None, flag: str, what: str) -> list[str]:
        if wanted is None:
            return []
        found = [names[i] for i in find_names(wanted, names, flag)] if wanted else names[:count]
        notes.append(f"{what} were taken of {listing(found)}.")
        return found

    if options.apply_codes:
        options.refuse(("log", "diff"), "series that --apply-codes transforms")
        steps = _coded_steps(names, codes, notes)
        remedy = "--apply-codes", "correct it, or use --log and --diff"
    else:
        if codes:
            notes.append("The file's transformation codes were not applied; --apply-codes does so.")
        logged = chosen(options.log, "--log", "Natural logs")
        differenced = chosen(options.diff, "--diff", "First differences")
        steps = {
            name: ("log" if name in logged else "level", int(name in differenced))
            for name in (*logged, *differenced)
        }
        remedy = "--log", "name only positive columns after --log"
    orders = {name: n + (base == "growth rate") for name, (base, n) in steps.items()}
    frame = _take_steps(frame, steps, *remedy, notes)
    # Differences leave the first rows of each trial empty.
    if lost := max(orders.values(), default=0):
        frame = frame[frame.groupby(_trials(frame)).cumcount().to_numpy() >= lost]
    exog = frame.iloc[:, count:] if names[count:] else None
    return FileData(frame.iloc[:, :count], exog, is_panel=is_panel, differences=orders)


def _coded_steps(names: list[str], codes: Mapping[str, str], notes: list[str]) -> _Steps:
    steps, done = {}, []
    for name in names:
        code = codes.get(name, "").removesuffix(".0")
        if code not in _CODES:
            raise ValueError(
                f"--apply-codes: the code of {name!r} is {code!r}, and not one of 1 to 7; correct "
                "it, or use --log and --diff."
            )
        steps[name] = base, differences = _CODES[code]
        done.append(f"{name!r}, {_DIFFERENCES[differences]}{base}")
    notes.append(f"The file's transformation codes were applied: {'; '.join(done)}.")
    return steps


def _trials(frame: pd.DataFrame) -> Any:
    return frame.index.get_level_values(0) if frame.index.nlevels > 1 else np.zeros(len(frame))


def _take_steps(
    frame: pd.DataFrame, steps: _Steps, flag: str, advice: str, notes: list[str]
) -> pd.DataFrame:
    """Transform within each trial, and at each series' own step, as for quarters among months."""
    trials = _trials(frame)
    for name, (base, differences) in steps.items():
        series = frame[name]
        rows = series.groupby(trials).cumcount().where(series.notna())
        distances = (rows - rows.groupby(trials).transform("min")).dropna().to_numpy(int)
        step = int(np.gcd.reduce(distances)) or 1
        if step > 1 and differences:
            notes.append(f"{name!r} has a value every {step} rows, so its differences span {step}.")
        if base == "log":
            if len(faults := series[series <= 0]):
                raise ValueError(
                    f"{flag}: {name!r} is {faults.iloc[0]:g} at {faults.index[0]}, which has no "
                    f"logarithm; {advice}."
                )
            series = np.log(series)
        elif base == "growth rate":
            series = series / series.groupby(trials).shift(step) - 1
        for _ in range(differences):
            series = series.groupby(trials).diff(step)
        frame[name] = series
    return frame


def _cut(frame: pd.DataFrame, options: ReadOptions, notes: list[str]) -> pd.DataFrame:
    if options.start is None and options.end is None:
        return frame
    times = frame.index.get_level_values(-1)
    keep = np.ones(len(frame), dtype=bool)
    if options.start is not None:
        keep &= times >= _bounds(options.start, times, "--start")[0]
    if options.end is not None:
        keep &= times <= _bounds(options.end, times, "--end")[1]
    if not keep.any():
        raise ValueError(
            f"No row lies within --start and --end; times run from {times.min()} to {times.max()}."
        )
    notes.append(f"Only the times from {times[keep].min()} to {times[keep].max()} were used.")
    return frame[keep]


def _bounds(text: str, times: pd.Index, flag: str) -> tuple[Any, Any]:
    """Return the first and last time that the text covers: 1978 is a whole year of dates."""
    # Only a leading year rules out the ambiguity of 01/02/2024.
    if isinstance(times, pd.DatetimeIndex | pd.PeriodIndex) and not text[:4].isdigit():
        raise ValueError(f"{flag}: write {text!r} with the year first, as in {times[0]}.")
    try:
        # Stata's weeks are fractions of years.
        is_week = times.dtype.kind == "f" and looks_like_date(text)
        return covered_span(times, parse_dates([text])[0] if is_week else text)
    except ValueError as error:
        raise ValueError(f"{flag}: {text!r} is not a time such as {times[0]}.") from error


def _without_stray_days(frame: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    times = frame.index.get_level_values(-1)
    if not (strays := stray_weekend_days(times)).any():
        return frame
    days = listing(times[strays].unique().strftime("%Y-%m-%d"))
    notes.append(f"Left out as weekend days among business days (--no-time keeps them): {days}.")
    return frame[~strays]


def _with_gaps(frame: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Add a row for each skipped time, so that no difference is taken across one."""
    try:
        dataset = prepare(frame)
    except IrregularTimesError as error:
        times = frame.index.get_level_values(-1)
        raise ValueError(
            f"{error.cause}. Pass --no-time to take the rows as equal steps, --trial if they hold "
            f"separate series, or --start and --end for a regular part of {times.min()} to "
            f"{times.max()}."
        ) from error
    if skipped := dataset.nobs - len(frame):
        notes.append(f"{skipped:,} skipped time(s) became gaps; --no-time would close them up.")
    return dataset.label(dataset.trials).copy()


def _note_missing_codes(frame: pd.DataFrame, notes: list[str]) -> None:
    """Point out a -999 far below the other values, which would dominate the fit."""
    for name, column in frame.items():
        low = column.min()
        if low in (-99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -99999):
            others = column[column > low]
            if others.min() - low > others.max() - others.min():
                notes.append(
                    f"Column {name!r} holds {low:g}, which was taken as a value; "
                    f"if it marks a gap, pass --missing={low:g}."
                )
