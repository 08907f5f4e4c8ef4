"""The data as they were read, and their shape, kept so that results can go back in the same one."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from smkem._data.preprocessing import Preprocessing
from smkem._data.times import TimeGrid, place
from smkem._data.values import Values
from smkem._types import IntArray

Kind: TypeAlias = Literal["vector", "matrix", "cube", "list", "series", "frame"]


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
