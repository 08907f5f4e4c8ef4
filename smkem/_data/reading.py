"""Reading any supported object as trials, and lining ``exog`` up with the rows of ``endog``.

Arrays and lists are read here, frames and recordings by their own readers.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from smkem._checks import listing
from smkem._data.frames import is_default_index, own_key, read_frame
from smkem._data.inputs import (
    InputTrials,
    Kind,
    Layout,
    Preprocessing,
    Values,
    array_values,
    numbered,
    row_chunks,
    spread,
)
from smkem._data.recordings import read_recording
from smkem._data.times import TimeGrid, time_kind
from smkem._types import FloatArray

_ARRAY_KINDS: dict[int, Kind] = {1: "vector", 2: "matrix", 3: "cube"}

_FEW_CHANNELS = 8
_LOPSIDED = 3
_TRIALS_SAMPLED = 300


def read(
    data: Any, argument: str, trial: Hashable = None, time: Hashable = None, option: str = "trial"
) -> InputTrials:
    """Split the user's object into trials of numbers, leaving it unchanged."""
    keys = {name: key for name, key in ((option, trial), ("time", time)) if key is not None}
    for name, key in keys.items():
        if not isinstance(key, Hashable):
            raise ValueError(
                f"{name} must be the name of one column or index level. Put the {name} labels "
                f"in a column of {argument}, and pass its name."
            )
    data = as_pandas(data, argument)
    if isinstance(data, pd.DataFrame | pd.Series):
        return read_frame(data, trial, time, argument, option)
    for name, key in keys.items():
        raise ValueError(
            f"{name}={key!r} names a column or index level, but {argument} is not a single "
            f"DataFrame. Leave {name} out."
        )
    if is_recording(data):
        return read_recording(data, argument)
    if isinstance(data, Mapping):
        raise ValueError(
            f"{argument} is a mapping. Pass pandas.DataFrame({argument}) if it holds channels, "
            f"or pandas.concat({argument}, names=['trial']) if it holds trials."
        )
    # MATLAB's cell arrays load as vectors of objects.
    is_cells = isinstance(data, np.ndarray) and data.dtype == object and data.ndim == 1
    if (is_cells or isinstance(data, list | tuple)) and len(data) and _is_trial(data[0]):
        return _read_list(list(data), argument)
    return _read_array(data, argument)


def _is_trial(item: Any) -> bool:
    """Nested lists of numbers are rows, as in NumPy; arrays and tables in a list are trials."""
    if isinstance(item, list | tuple):
        return bool(item) and isinstance(item[0], list | tuple | np.ndarray)
    return bool(getattr(item, "shape", ())) or is_recording(item)


def _read_array(data: Any, argument: str) -> InputTrials:
    values = array_values(data, argument)
    if values.ndim not in _ARRAY_KINDS:
        raise ValueError(
            f"{argument} has {values.ndim} dimensions. Pass an array shaped (time, channels) or "
            "(trials, time, channels)."
        )
    if not values.size:
        raise ValueError(f"{argument} is empty: its shape is {values.shape}.")
    layout = Layout(_ARRAY_KINDS[values.ndim])
    trials = (
        tuple(values) if values.ndim == 3 else (values[:, None] if values.ndim == 1 else values,)
    )
    return InputTrials(argument, trials, lambda _: layout, has_trials=values.ndim == 3)


def _read_list(items: Sequence[Any], argument: str) -> InputTrials:
    parts = [read(item, f"trial {number} of {argument}") for number, item in enumerate(items)]
    first = parts[0]
    for part in parts:
        if len(part.trials) > 1:
            raise ValueError(
                f"Each item of a list must be one trial, but {part.argument} holds "
                f"{len(part.trials)}. Join the items into one object, or list the trials singly."
            )
        if (part.names is None, part.times is None) != (first.names is None, first.times is None):
            raise ValueError(
                f"The list mixes labelled and unlabelled trials: compare {part.argument} with "
                "the first. Pass all as frames with the same kind of index, or all as arrays."
            )
        if part.fs != first.fs:
            raise ValueError(
                f"The sampling rate of {part.argument} is {part.fs}, but that of the first is "
                f"{first.fs}. Resample them to one rate."
            )
    names = first.names or tuple(numbered(first.trials[0].shape[1]))
    parts = [with_columns(part, names, "the first trial") for part in parts]

    def layout(grid: TimeGrid) -> Layout:
        pieces = zip(parts, grid.times, grid.rows, strict=True)
        layouts = (
            part.layout(TimeGrid(grid.step, (times,), (rows,))) for part, times, rows in pieces
        )
        return Layout("list", parts=tuple(layouts))

    return InputTrials(
        argument,
        tuple(part.trials[0] for part in parts),
        layout,
        has_trials=True,
        names=first.names,
        times=tuple(part.times[0] for part in parts if part.times) or None,
        fs=first.fs,
        preprocessing=Preprocessing.pooled(
            [part.preprocessing for part in parts], [len(part.trials[0]) for part in parts]
        ),
    )


def with_columns(
    source: InputTrials, names: tuple[Hashable, ...], other: str, is_named: bool = True
) -> InputTrials:
    """The source with the columns of ``other``: by name if both have names, else by position."""
    own = source.names or names
    # Data without names of its own can be followed by any names, in the same order.
    if own == names or (not is_named and set(own) != set(names)):
        if (found := source.trials[0].shape[1]) != len(names):
            raise ValueError(
                f"There are {found} columns in {source.argument}, but {len(names)} in {other}. "
                "Pass the same columns, with time along the rows, as in (time, channels)."
            )
        return replace(source, names=names)
    missing = [name for name in names if name not in own]
    extra = [name for name in own if name not in names]
    if missing or extra:
        faults = [f"lacks {listing(missing)}"] * bool(missing)
        faults += [f"has {listing(extra)} besides"] * bool(extra)
        raise ValueError(
            f"The columns of {source.argument} differ from those of {other}: it "
            f"{' and '.join(faults)}. Pass exactly {listing(names)}."
        )
    columns = [own.index(name) for name in names]
    return replace(source, trials=tuple(t[:, columns] for t in source.trials), names=names)


def check_orientation(source: InputTrials) -> None:
    """Refuse unlabelled data that is wider than long, if its shape or content says why."""
    rows, columns = max(len(trial) for trial in source.trials), source.trials[0].shape[1]
    if source.names is not None or columns <= rows:
        return
    if not source.has_trials:
        if columns >= _FEW_CHANNELS:
            raise ValueError(
                f"endog has shape {(rows, columns)}, which looks like (channels, time). "
                "The order must be (time, channels): transpose it, with endog.T."
            )
        return
    lopsided = columns >= max(_FEW_CHANNELS, _LOPSIDED * rows)
    if lopsided or _last_axis_is_time(source.trials):
        raise ValueError(
            f"endog has shape {(len(source.trials), rows, columns)}, which looks like (trials, "
            "channels, time). The order must be (trials, time, channels): transpose each trial, "
            f"for an array with endog.transpose(0, 2, 1). If there are indeed {columns} channels "
            f"of {rows} points, pass the trials as a list of DataFrames."
        )


def _last_axis_is_time(trials: Sequence[Values]) -> bool:
    """Neighbours in time correlate alike all along a trial; neighbouring channels do not."""
    sample = trials[:_TRIALS_SAMPLED]
    if len(sample) < 20 or len({trial.shape for trial in sample}) > 1 or len(sample[0]) < 3:
        return False
    cube = np.array(sample, dtype=np.float64)
    cube -= cube.mean(axis=0)
    scale = cube.std(axis=0)
    if not (scale > 0).all():
        return False
    cube /= scale
    along_rows: FloatArray = (cube[:, 1:] * cube[:, :-1]).mean(axis=(0, 2))
    along_columns: FloatArray = (cube[:, :, 1:] * cube[:, :, :-1]).mean(axis=(0, 1))
    chance = 1 / np.sqrt(len(cube))
    uneven = along_rows.std() > max(chance, 4 * along_columns.std())
    return bool(uneven and abs(along_columns.mean()) > 0.2)


def read_beside(exog: Any, endog: InputTrials, argument: str = "exog") -> InputTrials:
    """``exog``, or another ``argument`` that goes with the rows of ``endog``, trial by trial."""
    exog = as_pandas(exog, argument)
    is_pandas = isinstance(exog, pd.DataFrame | pd.Series)
    key, time = own_key(exog, endog.trial_key), own_key(exog, endog.time_key)
    # A table without trial labels can still match a long frame row for row.
    row_for_row = key is None and endog.index is not None and endog.members is not None
    if row_for_row and is_pandas and exog.index.equals(endog.index):
        exog, is_pandas = exog.reset_index(drop=True), False
    source = read(exog, argument, key, time, "entity" if endog.noun == "unit" else "trial")
    count = len(endog.trials)
    if source.has_trials:
        _check_same_trials(source, endog)
        return source
    table = source.trials[0]
    as_long = len(table) == sum(len(trial) for trial in endog.trials)
    if row_for_row and endog.members and as_long and (count > 1 or not is_pandas):
        # Row numbers could be mistaken for an index of integers.
        is_counted = endog.index is not None and endog.index.dtype.kind in "iu"
        if is_pandas and (is_counted or not is_default_index(exog.index)):
            raise ValueError(
                f"{argument} has as many rows as endog, but their indexes are not aligned. Give it "
                "the index of endog, or pass a plain array in the same row order."
            )
        return replace(source, trials=tuple(table[rows] for rows in endog.members), times=None)
    return replace(source, trials=(table,) * count, times=source.times and source.times * count)


def _check_same_trials(exog: InputTrials, endog: InputTrials) -> None:
    noun, name = endog.noun, exog.argument
    if len(exog.trials) != len(endog.trials):
        raise ValueError(
            f"{name} has {len(exog.trials)} {noun}s, but endog has {len(endog.trials)}. Pass one "
            f"table for each {noun}, or a single table that serves them all."
        )
    if exog.trial_labels and endog.trial_labels and exog.trial_labels != endog.trial_labels:
        raise ValueError(
            f"The {noun}s of {name} ({listing(exog.trial_labels, 5)}) are not aligned with those "
            f"of endog ({listing(endog.trial_labels, 5)}). Pass the same {noun}s in the same order."
        )


def aligned(exog: InputTrials, endog: InputTrials, grid: TimeGrid) -> tuple[FloatArray, ...]:
    """``exog`` on the grid of ``endog``."""
    tables = []
    for trial, (table, times, rows) in enumerate(
        zip(exog.trials, grid.times, grid.rows, strict=True)
    ):
        subject, given = endog.subject(trial), len(endog.trials[trial])
        if len(table) not in (given, len(times)):
            raise ValueError(
                f"{exog.argument} has {len(table)} rows, but {subject} has {given}. Pass one row "
                f"of {exog.argument} for each row of endog."
            )
        covers_gaps = len(table) == len(times)
        if exog.times and endog.times:
            # A table that all trials share cannot carry row numbers that run on across them.
            shared = len(endog.trials) > 1 and not exog.has_trials
            expected = times if covers_gaps else endog.times[trial]
            check_labels(exog.times[trial], expected, subject, shared, exog.argument)
        # A memory map is copied here, since regressors are few and are needed as float64.
        values = np.asarray(table if covers_gaps else spread(table, rows), dtype=np.float64)
        tables.append(values.copy() if isinstance(table, np.memmap) else values)
    return tuple(tables)


def check_labels(
    labels: pd.Index, expected: pd.Index, subject: str, by_position: bool, argument: str = "exog"
) -> None:
    """Refuse labels other than those expected. Default row numbers count as no labels, unless
    the expected labels are integers too and ``by_position`` is false."""
    if is_default_index(labels) and (by_position or expected.dtype.kind not in "iu"):
        return
    if time_kind(labels) != time_kind(expected):
        differs = np.ones(len(labels), dtype=bool)
    elif expected.dtype.kind == "f" and len(expected) > 1:
        tolerance = np.diff(expected).min() / 4
        differs = ~(np.abs(labels.to_numpy() - expected.to_numpy()) <= tolerance)
    else:
        differs = np.asarray(labels != expected)
    if differs.any():
        row = int(differs.argmax())
        raise ValueError(
            f"The index of {argument} is not aligned with {subject}: it has {labels[row]} in place "
            f"of {expected[row]}. Give it the same index, for example with reindex, or pass a "
            "plain array in the same row order."
        )


def check_finite(
    values: FloatArray, names: tuple[Hashable, ...], endog: Values, times: pd.Index, subject: str
) -> None:
    """``exog`` may be NaN only where no channel is observed."""
    for start, chunk in row_chunks(endog):
        part = values[start : start + len(chunk)]
        observed = ~np.isnan(chunk).all(axis=1, keepdims=True)
        faults = np.isinf(part) | (np.isnan(part) & observed)
        if faults.any():
            row, column = np.argwhere(faults)[0]
            raise ValueError(
                f"Column {names[column]!r} of exog is missing or infinite at {times[start + row]}"
                f" in {subject}. exog must be finite wherever a channel is observed: fill it in, "
                "or set that row of endog to NaN."
            )


def as_pandas(data: Any, argument: str) -> Any:
    """A frame or series of polars, Arrow and the like as one of pandas; all else as it is."""
    if data is None or isinstance(data, np.ndarray | pd.DataFrame | pd.Series | list | tuple):
        return data
    import narwhals.stable.v2 as nw

    try:
        found = nw.from_native(data, allow_series=True, pass_through=True)
    except nw.exceptions.DuplicateError as error:
        raise ValueError(
            f"{argument} has duplicate column names. Give each column a name of its own."
        ) from error
    if isinstance(found, nw.LazyFrame):
        raise ValueError(
            f"{argument} is a lazy frame. Collect it first, as in {argument}.collect()."
        )
    if isinstance(found, nw.Series):
        return _column(found).rename(found.name or None)
    if not isinstance(found, nw.DataFrame):
        return data
    # Column by column, since polars needs pyarrow to convert a whole frame.
    frame = pd.DataFrame({column.name: _column(column) for column in found.iter_columns()})
    # These frames have no index, so their dates are in a column of any name.
    dated = [name for name, dtype in found.schema.items() if dtype.is_temporal()]
    if "time" in frame.columns or not dated:
        return frame
    if len(dated) > 1:
        raise ValueError(
            f"{argument} has several columns of dates or times: {', '.join(map(repr, dated))}. "
            "Keep the one that says when each row was measured."
        )
    return frame.set_index(dated[0])


def _column(column: Any) -> pd.Series:
    if zone := getattr(column.dtype, "time_zone", None):
        instants = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return pd.Series(instants).dt.tz_localize("UTC").dt.tz_convert(zone)
    if column.dtype.is_numeric() or column.dtype.is_temporal():
        return pd.Series(column.to_numpy())
    return pd.Series(column.to_list())


def is_recording(data: object) -> bool:
    """Whether the object comes from MNE, found out without importing it."""
    return any(base.__module__.partition(".")[0] == "mne" for base in type(data).__mro__)
