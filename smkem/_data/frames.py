"""Reading a frame or series: one series, or trials told apart by a column or level."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from smkem._checks import listing
from smkem._data.inputs import InputTrials, Kind, Layout, checked_names, frame_values
from smkem._data.times import TimeGrid, as_times, check_order
from smkem._types import FloatArray, IntArray


@dataclass(frozen=True)
class _Place:
    """A column, or a level of the index."""

    position: int
    is_column: bool = False

    def labels(self, frame: pd.DataFrame) -> pd.Index:
        if self.is_column:
            return pd.Index(frame.iloc[:, self.position], copy=True, tupleize_cols=False)
        return frame.index.get_level_values(self.position)


def own_key(data: Any, name: Hashable) -> Hashable:
    """The name, if the data have a column or an index level of that name; else None."""
    if not isinstance(data, pd.DataFrame | pd.Series):
        return None
    return name if name in [*data.index.names, *getattr(data, "columns", ())] else None


def is_default_index(index: pd.Index) -> bool:
    """Whether the index is the one that pandas gives to rows without labels."""
    return isinstance(index, pd.RangeIndex) and (index.start, index.step) == (0, 1)


def read_frame(
    data: pd.DataFrame | pd.Series, trial: Hashable, time: Hashable, argument: str, option: str
) -> InputTrials:
    """``option`` is the name under which the user gave ``trial``."""
    noun = "unit" if option == "entity" else "trial"
    is_series = isinstance(data, pd.Series)
    frame = data.to_frame() if is_series else data
    columns = checked_names(frame.columns, argument)
    names = () if is_series else columns
    trial_place, time_place = _find_keys(frame.index, names, trial, time, argument, option)
    key_columns = sorted(key.position for key in (trial_place, time_place) if key and key.is_column)
    channels = [position for position in range(len(columns)) if position not in key_columns]
    if not channels or not len(frame):
        raise ValueError(f"{argument} is empty: it has no {'rows' if channels else 'channels'}.")
    values = frame_values(frame.iloc[:, channels] if key_columns else frame, argument)
    labels = None if time_place is None else time_place.labels(frame)
    times = None if labels is None else as_times(labels)
    if times is None and labels is not None and time_place and time_place.is_column:
        raise ValueError(
            f"Column {labels.name!r} of {argument} holds text such as {labels[0]!r}. Convert it "
            "to dates (pandas.to_datetime) or numbers, or drop it."
        )
    if times is None and trial_place is None and (twice := frame.index.duplicated()).any():
        raise ValueError(
            f"The index of {argument} holds duplicates, such as {frame.index[twice][0]!r}. "
            "If it tells trials apart, name it 'trial'; if not, use reset_index(drop=True)."
        )

    trial_labels, members, order = None, None, None
    trials: tuple[FloatArray, ...] = (values,)
    trial_times: tuple[pd.Index, ...] | None = None if times is None else (times,)
    if trial_place:
        labels = trial_place.labels(frame)
        codes, distinct = labels.factorize()
        if (codes < 0).any():
            raise ValueError(
                f"The {noun} label {labels.name!r} is missing in row {int(codes.argmin())} of "
                f"{argument}. Label every row, or drop those without a {noun}."
            )
        by_trial, ends = np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))
        spans = [slice(*span) for span in pairwise([0, *ends])]
        trial_labels, members = tuple(distinct.tolist()), tuple(by_trial[span] for span in spans)
        if (np.diff(by_trial) < 0).any():
            order = np.argsort(by_trial)
            values, times = values[by_trial], None if times is None else times[by_trial]
        trials = tuple(values[span] for span in spans)
        trial_times = None if times is None else tuple(times[span] for span in spans)
        if times is not None and time_place and _only_counts_rows(frame, times, time_place, ends):
            trial_times = None

    kind: Kind = "series" if is_series else "frame"
    keys = tuple((position, _Place(position, True).labels(frame)) for position in key_columns)
    given = Layout(kind, frame.index, keys, order, data.name if is_series else frame.columns.name)
    unnamed = is_series and data.name is None
    return InputTrials(
        argument,
        trials,
        partial(_with_gap_rows, given, time_place),
        has_trials=trial_place is not None,
        names=None if unnamed else tuple(columns[position] for position in channels),
        times=trial_times,
        trial_labels=trial_labels,
        trial_key=trial_place and ("trial" if trial is None else trial),
        time_key=time,
        noun=noun,
        index=frame.index,
        members=members,
    )


def _find_keys(
    index: pd.Index,
    columns: tuple[Hashable, ...],
    trial: Hashable,
    time: Hashable,
    argument: str,
    option: str,
) -> tuple[_Place | None, _Place | None]:
    """Where the trial labels are, and where the time labels."""
    levels = list(index.names)

    def find(name: Hashable) -> _Place | None:
        if name in columns and name in levels:
            raise ValueError(
                f"{name!r} is both a column and an index level of {argument}. Drop one of them."
            )
        if name in columns:
            return _Place(columns.index(name), is_column=True)
        return _Place(levels.index(name)) if name in levels else None

    trial_place = find("trial" if trial is None else trial)
    for given, name in ((option, trial), ("time", time)):
        if name is not None and find(name) is None:
            known = [*columns, *(level for level in levels if level is not None)]
            raise ValueError(
                f"{given}={name!r} is neither a column nor an index level of {argument}, "
                f"which has {listing(known)}."
            )
    if time is not None and time == trial:
        raise ValueError(f"{option}= and time= both name {time!r}. Give each its own column.")
    if trial is not None and trial != "trial" and "trial" in columns:
        raise ValueError(
            f"{argument} has a column called 'trial' beside {option}={trial!r}. Drop it, or "
            "rename it if it is a channel."
        )
    time_place = find("time" if time is None else time)
    if time_place and time_place != trial_place:
        if time is None and time_place.is_column and index.dtype.kind == "M":
            raise ValueError(
                f"{argument} has both a dated index and a column called 'time'. Drop the column, "
                "or rename it if it is a channel."
            )
        return trial_place, time_place
    others = [_Place(level) for level in range(len(levels)) if _Place(level) != trial_place]
    if len(others) > 1:
        raise ValueError(
            f"{argument} has the index levels {listing(levels)}. Name the one that tells the "
            f"trials or units apart with {option}= and call the one that holds the times 'time', "
            "or combine them into one index of dates."
        )
    return trial_place, others[0] if others else None


def _only_counts_rows(frame: pd.DataFrame, times: pd.Index, place: _Place, ends: IntArray) -> bool:
    """Whether the index merely numbers the rows of trials that interleave.

    Where each trial has a run of row numbers to itself, they serve as its times, so that a
    dropped row is a gap.
    """
    index = frame.index
    if place.is_column or index.names != [None] or times.dtype.kind not in "iu":
        return False
    if not index.is_unique:
        return False
    within = np.ones(len(times) - 1, dtype=bool)
    within[ends[:-1] - 1] = False
    check_order(times, within, lambda _: "a trial or unit")
    numbers = times.to_numpy(dtype=np.int64)
    firsts, lasts = numbers[np.r_[0, ends[:-1]]], numbers[ends - 1]
    if (np.sort(firsts)[1:] > np.sort(lasts)[:-1]).all():
        return False
    # If rows have been dropped, the times decide: they show the gaps, or are refused.
    return bool(np.ptp(numbers) + 1 == len(numbers))


def _with_gap_rows(given: Layout, time_place: _Place | None, grid: TimeGrid) -> Layout:
    """The layout with a row for each skipped time, below the last row given before it."""
    if all(rows is None for rows in grid.rows):
        return given
    assert given.index is not None
    assert time_place is not None
    # For each row of the filled trials, the given row that it is or that it follows.
    parents, start = [], 0
    for times, rows in zip(grid.times, grid.rows, strict=True):
        steps = np.arange(len(times))
        parent = steps if rows is None else np.maximum(np.searchsorted(rows, steps, "right") - 1, 0)
        parents.append(start + parent)
        start += int(parent[-1]) + 1
    sources = np.concatenate(parents)
    if given.order is not None:
        sources = np.argsort(given.order)[sources]
    order = np.argsort(sources, kind="stable")
    sources = sources[order]
    times = grid.times[0].append(list(grid.times[1:]))[order] if grid.times[1:] else grid.times[0]

    def extended(labels: pd.Index, place: _Place) -> pd.Index:
        return times.rename(labels.name) if place == time_place else labels[sources]

    keys = tuple((at, extended(key, _Place(at, True))) for at, key in given.keys)
    levels = [
        extended(given.index.get_level_values(level), _Place(level))
        for level in range(given.index.nlevels)
    ]
    index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    if time_place.is_column and given.index.names == [None]:
        index = pd.RangeIndex(len(sources))
    return Layout(given.kind, index, keys, None if given.order is None else order, given.title)
