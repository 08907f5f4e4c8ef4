"""Known variances of the noise: one for a channel, or one for each of its rows."""

from collections.abc import Hashable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from smkem._checks import channel_positions
from smkem._data.inputs import InputTrials, Values
from smkem._data.reading import aligned, read_beside
from smkem._data.times import TimeGrid
from smkem._types import FloatArray

_SHAPES = "Pass a number, a dict by channel, or an array or frame shaped like the data."


def by_channel(given: Any, names: Sequence[Hashable]) -> dict[int, Any] | None:
    """Each named channel's number or column; None for a whole table."""
    if isinstance(given, pd.Series) and set(given.index) <= set(names):
        given = given.to_dict()
    if isinstance(given, Mapping):
        own = channel_positions(names, list(given), "noise_variance", allow_none=True)
        return dict(zip(own, given.values(), strict=True))
    if isinstance(given, Real | str):
        return dict.fromkeys(range(len(names)), given)
    is_row = isinstance(given, list | tuple | np.ndarray) and len(given) == len(names)
    return dict(enumerate(given)) if is_row and all(map(np.isscalar, given)) else None


def constant_variances(given: Any, names: Sequence[Hashable]) -> dict[int, float] | None:
    """By channel; None if some differ by row."""
    own = by_channel(given, names)
    if own is None or not all(map(np.isscalar, own.values())):
        return None
    for channel, value in own.items():
        if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < np.inf:
            raise ValueError(
                f"noise_variance must be finite and not negative; got {value!r} for "
                f"{names[channel]!r}."
            )
    return {channel: float(value) for channel, value in own.items()}


def row_variances(
    given: Any, source: InputTrials, grid: TimeGrid, trials: Sequence[Values]
) -> tuple[FloatArray, ...]:
    """Shaped like ``trials``, with NaN for the channels whose noise is not known, and in gaps."""
    names = source.names or ()
    tables = tuple(np.full(trial.shape, np.nan) for trial in trials)
    columns = by_channel(given, names)
    for channel, values in {None: given}.items() if columns is None else columns.items():
        if channel is not None and np.isscalar(values):
            constant_variances({names[channel]: values}, names)
            for table in tables:
                table[:, channel] = values
            continue
        read = read_beside(values, source, "noise_variance")
        own = list(range(len(names))) if channel is None else [channel]
        if channel is None and read.names is not None and set(read.names) != {*range(len(names))}:
            own = channel_positions(names, list(read.names), "noise_variance")
        if (width := read.trials[0].shape[1]) != len(own):
            raise ValueError(f"noise_variance has {width} column(s) for {len(own)}. {_SHAPES}")
        for table, part in zip(tables, aligned(read, source, grid), strict=True):
            table[:, own] = part
    is_known = np.any([(~np.isnan(table)).any(axis=0) for table in tables], axis=0)
    for number, (table, trial) in enumerate(zip(tables, trials, strict=True)):
        table[np.isnan(trial)] = np.nan
        is_valid = (table >= 0) & (table < np.inf)
        for row, column in np.argwhere(is_known & ~np.isnan(trial) & ~is_valid):
            raise ValueError(
                f"noise_variance must be finite and not negative wherever {names[column]!r} is "
                f"observed; it is {table[row, column]} at {grid.times[number][row]} in "
                f"{source.subject(number)}."
            )
    return tables
