"""A recording as segments without gaps, which is what a Fourier transform needs.

Short gaps are interpolated by a long plain VAR, which also whitens the data for the screens.
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from smkem._constants import INTERPOLATION_LAGS, LONGEST_FILLED, SHORTEST_SEGMENT
from smkem._likelihood.compression import complete_segments, window_scatter
from smkem._likelihood.recording import CHUNK_ROWS, Recording, Segment
from smkem._types import FloatArray, IntArray


def solve_yule_walker(
    covariance: FloatArray, channels: int, order: int | None = None
) -> tuple[FloatArray, int]:
    """``[I, -A1, ..., -Ap]``, which turns a window into its error, and the equations' rank.

    ``covariance`` is that of a window with the newest row first. By default all its lags predict.
    With an ``order`` only the first do, and the equations are those of the lags beyond them.
    """
    lags = slice(channels, None if order is None else (order + 1) * channels)
    equations = covariance[lags.stop or channels :]
    slopes, _, rank, _ = np.linalg.lstsq(equations[:, lags], equations[:, :channels], rcond=None)
    return np.hstack([np.eye(channels), -slopes.T]), int(rank)


def count_windows(recording: Recording, past: int) -> int:
    """The number of runs of ``past + 1`` complete rows."""
    return sum(stop - start - past for _, start, stop in complete_segments(recording, past))


@dataclass(frozen=True)
class Whitener:
    """``errors[t] = sum(rows[t - lag] @ weights[lag])`` has unit covariance.

    ``head`` does the same for a trial's first rows, laid end to end, from the rows before each.
    """

    weights: FloatArray
    head: FloatArray
    log_det: float  # of the prediction errors' covariance

    @classmethod
    def of(cls, recording: Recording) -> "Whitener | None":
        """With as many lags as the complete rows allow; None if they allow none."""
        channels = recording.channels
        for lags in range(min(INTERPOLATION_LAGS, max(recording.lengths) // 8 + 1), 0, -1):
            if count_windows(recording, lags) >= 15 * channels * lags:
                windows = window_scatter(recording, complete_segments(recording, lags), lags)
                return cls.from_covariance(windows.of_channels(channels) / windows.count, channels)
        return None

    @classmethod
    def from_covariance(cls, covariance: FloatArray, channels: int) -> "Whitener":
        """From that of a window with the newest row first."""
        # Filtered data are almost exactly predictable, which would magnify any small fault.
        covariance = covariance + 1e-8 * np.diag(covariance.diagonal() + 1e-8)
        weights = solve_yule_walker(covariance, channels)[0].T
        cholesky = np.linalg.cholesky(weights.T @ covariance @ weights)
        rows = np.arange(channels, len(covariance)).reshape(-1, channels)[::-1].ravel()
        return cls(
            np.linalg.solve(cholesky, weights.T).T.reshape(-1, channels, channels),
            np.linalg.inv(np.linalg.cholesky(covariance[np.ix_(rows, rows)])),
            2 * float(np.log(cholesky.diagonal()).sum()),
        )

    @property
    def lags(self) -> int:
        return len(self.weights) - 1

    def errors(self, rows: FloatArray) -> FloatArray:
        """Of whole trials as (trial, time, channel); NaN where a row or its past has a gap."""
        count, length, channels = rows.shape
        errors, first = np.zeros(rows.shape), min(length, self.lags) * channels
        head = rows[:, : self.lags].reshape(count, -1) @ self.head[:first, :first].T
        errors[:, : self.lags] = head.reshape(count, -1, channels)
        for lag, weights in enumerate(self.weights if length > self.lags else ()):
            errors[:, self.lags :] += rows[:, self.lags - lag : length - lag] @ weights
        return errors

    def influence(self, start: int, stop: int) -> FloatArray:
        """The derivatives of these rows' errors by the same rows, both laid end to end."""
        length, channels = stop - start, self.weights.shape[1]
        slopes = np.zeros((length, channels, length, channels))
        for lag, weights in enumerate(self.weights):
            rows = np.arange(lag, length)
            slopes[rows, :, rows - lag] = weights.T
        flat, own = slopes.reshape(length * channels, -1), slice(start * channels, stop * channels)
        head = self.head[own, own]
        flat[: len(head), : len(head)] = head
        return flat

    @cached_property
    def precision(self) -> FloatArray:
        """Blocks of the series' inverse covariance: ``[lags + d]`` joins row t to row t + d."""
        weights, lags = self.weights, self.lags
        later = [
            np.einsum("jie,jme->im", weights[distance:], weights[: lags + 1 - distance])
            for distance in range(lags + 1)
        ]
        return np.array([*(block.T for block in later[:0:-1]), *later])

    def interpolate(self, rows: FloatArray, lost_cov: FloatArray) -> None:
        """Fill the gaps in place, and add their errors' lagged products to ``lost_cov``.

        No gap may lie within `lags` rows of either end.
        """
        times, channels = np.nonzero(np.isnan(rows))
        rows[times, channels] = 0
        lags, precision = self.lags, self.precision
        nearby = rows[times[:, None] + np.arange(-lags, lags + 1)]
        pull = np.einsum("dnm,ndm->n", precision[:, channels], nearby)
        for cells in np.split(np.arange(len(times)), np.flatnonzero(np.diff(times) > lags) + 1):
            time, channel = times[cells], channels[cells]
            distance = time - time[:, None]
            joined = precision[np.clip(distance, -lags, lags) + lags, channel[:, None], channel]
            cov = np.linalg.inv(joined * (np.abs(distance) <= lags))
            rows[time, channel] = -cov @ pull[cells]
            earlier, later = np.nonzero((distance >= 0) & (distance < len(lost_cov)))
            where = distance[earlier, later], channel[later], channel[earlier]
            np.add.at(lost_cov, where, cov[earlier, later])


@dataclass(frozen=True)
class Segments:
    """Where the segments lie. Their values are read when needed."""

    recording: Recording
    spans: list[Segment]
    whitener: Whitener | None

    @classmethod
    def of(cls, recording: Recording) -> "Segments":
        has_gaps = any(len(rows) for rows, _ in recording.gaps)
        whitener = Whitener.of(recording) if has_gaps else None
        spans = []
        for trial, length in enumerate(recording.lengths):
            gaps = recording.gaps[trial][0]
            runs = np.split(gaps, np.flatnonzero(np.diff(gaps) > 1) + 1) if len(gaps) else []
            longest = 0 if whitener is None else LONGEST_FILLED
            ends = [
                -1,
                *(row for run in runs if len(run) > longest for row in run.tolist()),
                length,
            ]
            for before, after in pairwise(ends):
                for start, stop in even_pieces(before + 1, after, CHUNK_ROWS):
                    if whitener is not None:
                        start, stop = _clear_of_gaps(start, stop, gaps, whitener.lags)
                    if stop - start >= SHORTEST_SEGMENT:
                        spans.append(Segment(trial, start, stop))
        return cls(recording, spans, whitener)

    @property
    def rows(self) -> int:
        return sum(stop - start for _, start, stop in self.spans)

    @property
    def typical_length(self) -> int:
        """The length of the segment that holds the median row."""
        lengths = np.sort([0, *(stop - start for _, start, stop in self.spans)])
        return int(lengths[np.searchsorted(lengths.cumsum(), lengths.sum() / 2)])

    @property
    def filled_share(self) -> float:
        """The share of the segments' values that are interpolated."""
        filled = 0
        for trial, start, stop in self.spans:
            rows, patterns = self.recording.gaps[trial]
            filled += (
                patterns[slice(*np.searchsorted(rows, [start, stop]))].sum() if len(rows) else 0
            )
        return float(filled / max(self.rows * self.recording.channels, 1))

    def read(
        self, longest: int, shortest: int = SHORTEST_SEGMENT
    ) -> tuple[list[FloatArray], FloatArray]:
        """Standardized (pieces, time, channels) arrays, one for each length.

        With them comes the autocovariance, by lag from 0, that interpolation has taken out.
        """
        channels = self.recording.channels
        groups, lost_cov = defaultdict(list), np.zeros((LONGEST_FILLED, channels, channels))
        for segment in self.spans:
            rows = self.recording.read(segment)[:, :channels]
            if self.whitener is not None and np.isnan(rows).any():
                self.whitener.interpolate(rows, lost_cov)
            for start, stop in even_pieces(0, len(rows), longest):
                if stop - start >= shortest:
                    groups[stop - start].append(rows[start:stop])
        return [np.array(group) for group in groups.values()], lost_cov / max(self.rows, 1)


def even_pieces(start: int, stop: int, longest: int) -> list[tuple[int, int]]:
    """The fewest pieces of one length that fit; less than a row for each is left over."""
    if stop <= start:
        return []
    count = -(-(stop - start) // longest)
    size = (stop - start) // count
    return [(start + number * size, start + (number + 1) * size) for number in range(count)]


def _clear_of_gaps(start: int, stop: int, gaps: IntArray, margin: int) -> tuple[int, int]:
    """Shorten a segment until each gap in it has ``margin`` rows on both sides."""
    inside = gaps[slice(*np.searchsorted(gaps, [start, stop]))].tolist()
    for row in inside:
        start = row + 1 if row < start + margin else start
    for row in reversed(inside):
        stop = row if row >= stop - margin else stop
    return start, stop
