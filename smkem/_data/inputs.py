"""The data as they were read: their numbers, what had been done to them, and their shape.

The shape is kept so that results can go back in the same one.
"""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from smkem._checks import listing
from smkem._data.times import TimeGrid, place
from smkem._types import FloatArray, IntArray

# float64, except that a memory-mapped file keeps its own dtype.
Values: TypeAlias = NDArray[Any]

_BLOCK_CELLS = 2**17
_REAL_KINDS = "fiub"
_REAL_OBJECTS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}
Kind: TypeAlias = Literal["vector", "matrix", "cube", "list", "series", "frame"]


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


def row_chunks(trial: Values) -> Iterator[tuple[int, FloatArray]]:
    """One trial as float64 pieces of bounded size, each with the position of its first row."""
    rows = max(_BLOCK_CELLS // trial.shape[1], 16)
    for start in range(0, len(trial), rows):
        yield start, np.asarray(trial[start : start + rows], dtype=np.float64)


def blocks(trials: Sequence[Values]) -> Iterator[FloatArray]:
    """All rows in order, as float64 blocks of bounded size that ignore the ends of trials."""
    held: list[FloatArray] = []
    cells = 0
    for trial in trials:
        for _, chunk in row_chunks(trial):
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


@dataclass(frozen=True)
class Preprocessing:
    """The defaults describe data of which nothing is known."""

    passband: tuple[float, float] | None = None
    baseline_corrected: bool = False
    distinct_share: float = 1.0
    detrended: bool = False
    line_frequency: float | None = None

    @classmethod
    def pooled(cls, parts: Sequence["Preprocessing"], rows: Sequence[int]) -> "Preprocessing":
        """That of several pieces of data together, each with this many rows."""
        bands = [part.passband for part in parts if part.passband]
        passband = None
        if bands:
            passband = max(low for low, _ in bands), min(high for _, high in bands)
            if passband[0] >= passband[1]:
                shown = " and ".join(f"{low:g}-{high:g} Hz" for low, high in sorted(set(bands)))
                raise ValueError(
                    f"The recordings were filtered to {shown}, which share no frequency. "
                    "Filter them alike."
                )
        distinct = sum(part.distinct_share * n for part, n in zip(parts, rows, strict=True))
        # Recordings from places with different mains have no one frequency.
        mains = {part.line_frequency for part in parts} - {None}
        return cls(
            passband,
            any(part.baseline_corrected for part in parts),
            distinct / sum(rows),
            any(part.detrended for part in parts),
            mains.pop() if len(mains) == 1 else None,
        )


@dataclass(frozen=True, eq=False)
class Layout:
    """How to turn one (time, channels) array a trial into an object like the user's.

    A series or frame has the ``index``, and ``keys``: its trial and time columns, each with its
    position. ``order`` picks its rows from the trials laid end to end, if they interleave.
    ``title`` names a series, or the column axis of a frame. A list has one of ``parts`` a trial.
    """

    kind: Kind
    index: pd.Index | None = None
    keys: tuple[tuple[int, pd.Index], ...] = ()
    order: IntArray | None = None
    title: Hashable = None
    parts: tuple["Layout", ...] = ()

    @property
    def is_pandas(self) -> bool:
        return self.index is not None or any(part.is_pandas for part in self.parts)

    def build(self, arrays: Sequence[Any], names: Sequence[Hashable]) -> Any:
        """Label copies of the arrays."""
        if self.kind == "list":
            pairs = zip(self.parts, arrays, strict=True)
            return [part.build([array], names) for part, array in pairs]
        if self.kind == "cube":
            return np.stack(arrays)
        values = np.concatenate(arrays)
        if self.index is None:
            return values[:, 0] if self.kind == "vector" else values
        if self.order is not None:
            values = values[self.order]
        if self.kind == "series":
            return pd.Series(values[:, 0], index=self.index.copy(), name=self.title, copy=False)
        columns = pd.Index(list(names), name=self.title)
        frame = pd.DataFrame(values, index=self.index.copy(), columns=columns, copy=False)
        for position, key in self.keys:
            frame.insert(min(position, frame.shape[1]), key.name, key.array.copy())
        return frame

    def of_trial(self, position: int, times: pd.Index) -> "Layout":
        """The layout of one trial alone, labelled by its times."""
        if self.kind == "list":
            return self.parts[position].of_trial(0, times)
        if self.index is not None:
            return Layout(self.kind, times, title=self.title)
        return Layout("matrix") if self.kind == "cube" else self

    def joined(self, other: "Layout") -> "Layout | None":
        """A series or frame with the other's rows below it; None if they are built unalike."""
        if self.index is None or other.index is None or self._form() != other._form():
            return None
        index = self.index.append(other.index)
        if self.keys and index.dtype.kind == "i" and index.names == [None] and not index.is_unique:
            index = pd.RangeIndex(len(index))
        pairs = zip(self.keys, other.keys, strict=True)
        keys = tuple((position, key.append(more)) for (position, key), (_, more) in pairs)
        order = None
        if self.order is not None or other.order is not None:
            order = np.r_[self._rows(), len(self.index) + other._rows()]
        return replace(self, index=index, keys=keys, order=order)

    def _form(self) -> tuple[Any, ...]:
        assert self.index is not None
        levels = getattr(self.index, "levels", [self.index])
        forms = [
            (x.name, x.dtype.kind, isinstance(x, pd.PeriodIndex), getattr(x, "tz", None))
            for x in (*levels, *(key for _, key in self.keys))
        ]
        return self.kind, len(levels), forms

    def _rows(self) -> IntArray:
        assert self.index is not None
        return np.arange(len(self.index)) if self.order is None else self.order


def stacked(trial_labels: Sequence[Hashable], times: Sequence[pd.Index]) -> Layout:
    """A frame indexed by trial and time."""
    trials = pd.Index(list(trial_labels), tupleize_cols=False).repeat([len(t) for t in times])
    levels = [trials, times[0].append(list(times[1:]))]
    return Layout("frame", pd.MultiIndex.from_arrays(levels, names=["trial", "time"]))


@dataclass(frozen=True, eq=False)
class InputTrials:
    """What every reader returns. A field is None where the input does not say."""

    argument: str
    trials: tuple[Values, ...]
    # The layout depends on the grid, which may add rows.
    layout: Callable[[TimeGrid], Layout]
    has_trials: bool = False
    names: tuple[Hashable, ...] | None = None
    times: tuple[pd.Index, ...] | None = None
    trial_labels: tuple[Hashable, ...] | None = None
    trial_key: Hashable = None
    time_key: Hashable = None  # if it was named
    noun: str = "trial"  # in messages; a panel's trials are units
    fs: float | None = None
    preprocessing: Preprocessing = field(default_factory=Preprocessing)
    # Of a single frame: its own index, and the rows that make up each trial.
    index: pd.Index | None = None
    members: tuple[IntArray, ...] | None = None

    @property
    def labels(self) -> tuple[Hashable, ...]:
        """The trials' labels, or else their positions."""
        return self.trial_labels or tuple(range(len(self.trials)))

    def subject(self, trial: int) -> str:
        """Words for a trial, for messages."""
        if not self.has_trials:
            return self.argument
        return f"{self.noun} {self.labels[trial]!r} of {self.argument}"

    def grid(self) -> TimeGrid:
        ranges = {length: pd.RangeIndex(length) for length in set(map(len, self.trials))}
        return place(self.times or [ranges[len(trial)] for trial in self.trials], self.subject)
