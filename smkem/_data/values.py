"""Numbers and names: conversion to private float arrays, and scans in bounded memory."""

from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from smkem._checks import listing
from smkem._types import FloatArray

# float64, except that a memory-mapped file keeps its own dtype.
Values: TypeAlias = NDArray[Any]

_BLOCK_CELLS = 2**17
_REAL_KINDS = "fiub"
_REAL_OBJECTS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}


def checked_names(columns: Iterable[Any], argument: str) -> tuple[Hashable, ...]:
    """Column names as plain text or numbers, no two of which print alike."""
    names = tuple(name.item() if isinstance(name, np.generic) else name for name in columns)
    for name in names:
        if not isinstance(name, str | int | float) or name != name:
            raise ValueError(
                f"{argument} has a column named {name!r}, but names must be text or numbers. "
                f"Rename them, for example with {argument}.set_axis(names, axis='columns')."
            )
    for counts in (Counter(names), Counter(map(str, names))):
        if repeated := [name for name, count in counts.items() if count > 1]:
            raise ValueError(
                f"{argument} has duplicate column names: {listing(repeated)}. "
                "Give each column a name of its own."
            )
    return names


def numbered(count: int, prefix: str = "y") -> list[str]:
    """The names of columns that have none."""
    return [f"{prefix}{number}" for number in range(1, count + 1)]


def array_values(array: Any, argument: str) -> Values:
    """A private float copy with NaN for masked cells; a memory map stays a view."""
    # A copy of a memory map has the same class, but no file behind it.
    if isinstance(array, np.memmap) and array.mode and array.dtype.kind in _REAL_KINDS:
        return array.view()
    if isinstance(array, np.ma.MaskedArray):
        mask = np.ma.getmaskarray(array)
        return np.where(mask, np.nan, array_values(np.asarray(array.data), argument))
    try:
        plain = np.asarray(array)
    except ValueError as error:
        raise ValueError(
            f"The rows of {argument} differ in length. Give every row one value a column, "
            "or pass trials of unequal length as a list of arrays."
        ) from error
    if plain.dtype.kind in _REAL_KINDS:
        return np.array(plain, dtype=np.float64, order="C")
    if plain.dtype.names:
        raise ValueError(f"{argument} is a structured array. Pass pandas.DataFrame({argument}).")
    if plain.ndim == 0:
        raise ValueError(
            f"{argument} must be a DataFrame, a Series, an array, a list of trials, or MNE "
            f"Epochs or Raw, not {type(array).__name__}."
        )
    return _column_values(pd.Series(plain.ravel()), argument).reshape(plain.shape)


def frame_values(frame: pd.DataFrame, argument: str) -> FloatArray:
    """A private float copy of a frame, with NaN for every kind of missing value."""
    if all(isinstance(dtype, np.dtype) and dtype.kind in _REAL_KINDS for dtype in frame.dtypes):
        return np.array(frame.to_numpy(dtype=np.float64), order="C")
    return np.column_stack(
        [_column_values(column, f"Column {name!r} of {argument}") for name, column in frame.items()]
    )


def _column_values(column: pd.Series, subject: str) -> FloatArray:
    kind = column.dtype.kind
    if kind in _REAL_KINDS:
        return np.array(column.to_numpy(dtype=np.float64, na_value=np.nan))
    if isinstance(column.dtype, pd.CategoricalDtype):
        raise ValueError(
            f"{subject} is categorical, not numeric. Drop it, name it with trial= or entity= if it "
            "tells trials or units apart, or turn it into dummies (pandas.get_dummies) for exog."
        )
    present = column.notna().to_numpy()
    cells = column[present]
    content = pd.api.types.infer_dtype(cells) if len(cells) else "empty"
    if content in _REAL_OBJECTS:
        values = np.full(len(column), np.nan)
        values[present] = cells.to_numpy(dtype=np.float64)
        return values
    if any(isinstance(cell, complex | np.complexfloating) for cell in cells.iloc[:1000]):
        raise ValueError(
            f"{subject} holds complex numbers. Pass real values, such as the real part or "
            "the amplitude."
        )
    if kind in "mM" or content in {"date", "datetime", "period", "timedelta"}:
        raise ValueError(
            f"{subject} holds dates or times, not numbers. Make them the index, with set_index."
        )
    unreadable = cells[pd.to_numeric(cells.astype(str), errors="coerce").isna().to_numpy()]
    example = (unreadable if len(unreadable) else cells).iloc[0]
    raise ValueError(
        f"{subject} holds text or other values that are not numeric, such as {example!r:.40}. "
        "Drop it, convert it with pandas.to_numeric, make it the index if it holds the times, "
        "or name it with trial= or entity= if it tells trials or units apart."
    )


def chunks(trial: Values) -> Iterator[tuple[int, FloatArray]]:
    """One trial as float64 pieces of bounded size, each with the position of its first row."""
    rows = max(_BLOCK_CELLS // trial.shape[1], 16)
    for start in range(0, len(trial), rows):
        yield start, np.asarray(trial[start : start + rows], dtype=np.float64)


def blocks(trials: Sequence[Values]) -> Iterator[FloatArray]:
    """All rows in order, as float64 blocks of bounded size that ignore the ends of trials."""
    held: list[FloatArray] = []
    cells = 0
    for trial in trials:
        for _, chunk in chunks(trial):
            held.append(chunk)
            cells += chunk.size
            if 2 * cells >= _BLOCK_CELLS:
                yield held[0] if len(held) == 1 else np.concatenate(held)
                held, cells = [], 0
    if held:
        yield np.concatenate(held)


def spread(values: Values, rows: NDArray[np.intp] | None) -> Values:
    """Put the values on the given rows of a longer array, with NaN on the rest."""
    if rows is None:
        return values
    filled = np.full((rows[-1] + 1, values.shape[1]), np.nan)
    filled[rows] = values
    return filled


def read_only(arrays: Iterable[Values]) -> tuple[Values, ...]:
    """Views that cannot be written to."""
    views = tuple(array.view() for array in arrays)
    for view in views:
        view.flags.writeable = False
    return views
