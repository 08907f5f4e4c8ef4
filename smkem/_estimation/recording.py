"""Trials read in chunks and in standard units, beside the regressors of their mean.

statsmodels' filter has absolute thresholds, so it only ever sees channels of unit variance.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from smkem._estimation.parameters import Parameters
from smkem._types import BoolArray, FloatArray, IntArray

CHUNK_ROWS = 1 << 14
TREND_TERMS = {"n": 0, "c": 1, "ct": 2}


class Segment(NamedTuple):
    """Rows ``start`` to ``stop`` of a trial."""

    trial: int
    start: int
    stop: int


def chunks(start: int, stop: int, size: int = CHUNK_ROWS) -> Iterator[tuple[int, int]]:
    """Cut ``range(start, stop)`` into consecutive ranges of at most ``size``."""
    for first in range(start, stop, size):
        yield first, min(first + size, stop)


def bundles(segments: Iterable[Segment], size: int = CHUNK_ROWS) -> Iterator[list[Segment]]:
    """Gather short segments up to about ``size`` rows, since a read costs mostly its overhead."""
    bundle, rows = [], 0
    for segment in segments:
        bundle.append(segment)
        rows += segment.stop - segment.start
        if rows >= size:
            yield bundle
            bundle, rows = [], 0
    if bundle:
        yield bundle


def trend_regressors(trend: str, start: int, stop: int) -> FloatArray:
    """The constant and the time trend, which counts from 1, for rows ``start`` to ``stop``."""
    powers = TREND_TERMS[trend]
    columns = np.ones((stop - start, powers))
    if powers == 2:
        columns[:, 1] = np.arange(start + 1, stop + 1)
    return columns


@dataclass(frozen=True)
class Scaling:
    """``standard = (y - offset @ regressors) / channel``; regressors are divided by theirs."""

    offset: FloatArray
    channel: FloatArray
    regressor: FloatArray

    def to_data_units(self, standard: Parameters) -> Parameters:
        scale, order = self.channel, len(standard.coefs)
        return Parameters(
            self.offset + standard.mean * np.outer(scale, 1 / self.regressor),
            standard.stacked * np.outer(scale, 1 / np.tile(scale, order)),
            standard.sigma * np.outer(scale, scale),
            standard.noise * np.outer(scale, scale),
        )


@dataclass(frozen=True)
class Recording:
    """Trials of shape (time, channels), NaN where missing, which may be memory-mapped."""

    trials: Sequence[FloatArray]
    trend: str = "c"
    exog: Sequence[FloatArray] | None = None
    remove_evoked: bool = False
    given_scaling: Scaling | None = None
    trend_offset: int = 0

    @property
    def channels(self) -> int:
        return int(self.trials[0].shape[1])

    @cached_property
    def regressors(self) -> int:
        return int(self.raw_regressors(0, 0, 0).shape[1])

    @cached_property
    def lengths(self) -> list[int]:
        return [len(trial) for trial in self.trials]

    @property
    def trial_weight(self) -> float:
        """What each trial counts for: removing their mean uses up one of them."""
        return 1 - 1 / len(self.trials) if self.remove_evoked else 1.0

    @cached_property
    def gaps(self) -> list[tuple[IntArray, BoolArray]]:
        """For each trial, the rows with something missing, and what is missing in them."""
        gaps, none = [], (np.empty(0, np.intp), np.empty((0, self.channels), bool))
        for trial in self.trials:
            rows, patterns = [none[0]], [none[1]]
            for start, stop in chunks(0, len(trial)):
                missing = np.isnan(trial[start:stop])
                if missing.any():
                    found = np.flatnonzero(missing.any(axis=1))
                    rows.append(start + found)
                    patterns.append(missing[found])
            gaps.append((np.concatenate(rows), np.concatenate(patterns)) if rows[1:] else none)
        return gaps

    @cached_property
    def observed(self) -> IntArray:
        """The number of values present in each channel."""
        missing = np.concatenate([pattern for _, pattern in self.gaps]).sum(axis=0)
        return np.asarray(sum(self.lengths) - missing, dtype=np.intp)

    @cached_property
    def observed_rows(self) -> int:
        """The number of rows in which some channel is present."""
        return sum(self.lengths) - int(np.concatenate([p for _, p in self.gaps]).all(axis=1).sum())

    @cached_property
    def evoked(self) -> FloatArray:
        """The across-trial mean at each time."""
        total = np.zeros(self.trials[0].shape)
        count = np.zeros(total.shape)
        for trial in self.trials:
            total += np.nan_to_num(np.asarray(trial, dtype=float))
            count += ~np.isnan(trial)
        return np.asarray(total / np.where(count > 0, count, np.nan))

    @cached_property
    def _leading_trend(self) -> FloatArray:
        """The trend's first rows, which every short trial shares."""
        rows = min(max(self.lengths), CHUNK_ROWS)
        return trend_regressors(self.trend, self.trend_offset, self.trend_offset + rows)

    def raw_regressors(self, trial: int, start: int, stop: int) -> FloatArray:
        trend = self._leading_trend[start:stop]
        if stop > len(self._leading_trend):
            offset = self.trend_offset
            trend = trend_regressors(self.trend, start + offset, stop + offset)
        if self.exog is None:
            return trend
        # exog may be missing where every channel is, and is then never used.
        return np.hstack([trend, np.nan_to_num(self.exog[trial][start:stop])])

    def _raw(self, segments: Sequence[Segment]) -> tuple[FloatArray, FloatArray]:
        """The segments' values and regressors, end to end."""
        parts = [self.trials[trial][start:stop] for trial, start, stop in segments]
        values = np.concatenate(parts, dtype=float)
        if self.remove_evoked:
            values -= np.concatenate([self.evoked[start:stop] for _, start, stop in segments])
        return values, np.concatenate([self.raw_regressors(*segment) for segment in segments])

    @property
    def whole_trials(self) -> list[Segment]:
        return [Segment(trial, 0, length) for trial, length in enumerate(self.lengths)]

    def pieces(self) -> list[Segment]:
        """The whole recording, in segments that are small enough to read at once."""
        return [
            Segment(trial, *rows)
            for trial, length in enumerate(self.lengths)
            for rows in chunks(0, length)
        ]

    @cached_property
    def regressor_products(self) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
        """In raw units: ``D'D``, the same of ``D``'s differences, and by channel ``D'D, D'y``."""
        count = self.regressors
        gram, rough = np.zeros((2, count, count))
        unobserved = np.zeros((self.channels, count, count))
        cross = np.zeros((self.channels, count))
        for segments in bundles(self.pieces()):
            values, design = self._raw(segments)
            gram += design.T @ design
            if self.exog is not None:
                change = design[1:] - design[:-1]
                change[np.cumsum([stop - start for _, start, stop in segments])[:-1] - 1] = 0
                rough += change.T @ change
            if self._has_gaps:
                for channel, missing in enumerate(np.isnan(values).T):
                    unobserved[channel] += design[missing].T @ design[missing]
                values = np.nan_to_num(values)
            cross += values.T @ design
        return gram, rough, gram - unobserved, cross

    @cached_property
    def _has_gaps(self) -> bool:
        return any(len(rows) for rows, _ in self.gaps)

    @cached_property
    def scaling(self) -> Scaling:
        """Least-squares offsets, and the standard deviations of what they leave."""
        if self.given_scaling is not None:
            return self.given_scaling
        gram, _, channel_grams, cross = self.regressor_products
        size = np.sqrt(np.diag(gram) / sum(self.lengths))
        size[size == 0] = 1
        inverses = np.linalg.pinv(channel_grams / np.outer(size, size), hermitian=True)
        offset = np.einsum("cij,cj->ci", inverses, cross / size) / size
        squares = np.zeros(self.channels)
        for segments in bundles(self.pieces()):
            values, design = self._raw(segments)
            values -= np.dot(design, offset.T)
            rest = np.nan_to_num(values) if self._has_gaps else values
            squares += np.diag(rest.T @ rest)
        return Scaling(offset, np.sqrt(squares / (self.observed * self.trial_weight)), size)

    @property
    def log_jacobian(self) -> float:
        """What turns a log-likelihood in standard units into one in the data's."""
        return float(-self.trial_weight * self.observed @ np.log(self.scaling.channel))

    @cached_property
    def _standardiser(self) -> FloatArray:
        """The linear map from raw (channels, regressors) to standard ones."""
        scaling, channels = self.scaling, self.channels
        matrix = np.diag(1 / np.concatenate([scaling.channel, scaling.regressor]))
        matrix[channels:, :channels] = -scaling.offset.T / scaling.channel
        return matrix

    def read(self, *segments: Segment) -> FloatArray:
        """Rows of (channels, then regressors) in standard units, NaN where missing, end to end."""
        values, design = self._raw(segments)
        rows = np.dot(design, self._standardiser[self.channels :])
        # Channel by channel: NumPy is slow along a short last axis, and NaN must not spread.
        for channel, scale in enumerate(self.scaling.channel):
            rows[:, channel] += values[:, channel] / scale
        return np.asarray(rows)

    def baseline(self, mean: FloatArray, trial: int, start: int, stop: int) -> FloatArray:
        """What the measurement equation adds to the signal of a trial, in the data's units.

        It is unknown, so NaN, in a gap where exog is missing too.
        """
        if self.remove_evoked:
            return self.evoked[start:stop]
        baseline = self.raw_regressors(trial, start, stop) @ mean.T
        if self.exog is not None:
            baseline[np.isnan(self.exog[trial][start:stop]).any(axis=1)] = np.nan
        return baseline

    def resampled(self, chosen: IntArray) -> "Recording":
        """The chosen trials, in the same units."""
        return replace(
            self,
            trials=[self.trials[trial] for trial in chosen],
            exog=None if self.exog is None else [self.exog[trial] for trial in chosen],
            given_scaling=self.scaling,
        )
