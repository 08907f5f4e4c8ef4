"""Rows far from what their neighbours predict: faults of measurement, or shocks to the system.

A fault spoils one row, and the next rows go on as if it had not happened. A shock is carried on by
the dynamics. Each explanation has its likelihood ratio in a long VAR.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from smkem._inference.screening.loudness import window_sums
from smkem._likelihood.autoregression import Whitener
from smkem._likelihood.recording import Recording
from smkem._types import BoolArray, FloatArray, IntArray

# The chance that Gaussian data have any row beyond the threshold, and a margin for the local scale.
_LEVEL, _MARGIN = 0.001, 1.15
_SCALE_WIDTH = 61
# By this much of the likelihood ratio a fault must explain a row better than a shock does.
_CLEARLY = 6.0
_PASSES = 3
_MOST_IN_A_CLUSTER = 12
_LONGEST_BURST = 24
# In less data than this, two outlying rows together are taken for one event in the system.
_AMPLE_ROWS = 1000
_LONGEST_WINDOW = 64


class Outlier(NamedTuple):
    trial: int
    row: int
    channels: tuple[int, ...]
    size: float  # in standard deviations of what the neighbours leave unexplained
    is_fault: bool


def find_spikes(recording: Recording) -> list[Outlier]:
    """The outliers distort the VAR that finds them, so it is fitted again without them."""
    found: list[Outlier] = []
    for _ in range(_PASSES):
        whitener = Whitener.of(without(recording, found, given_scaling=True))
        if whitener is None:
            break
        earlier, found = found, sorted(_scan(recording, whitener))
        if [outlier[:2] for outlier in found] == [outlier[:2] for outlier in earlier]:
            break
    if recording.observed_rows >= _AMPLE_ROWS:
        return found
    places = {outlier[:2] for outlier in found}
    return [
        outlier._replace(is_fault=False)
        if any((outlier.trial, outlier.row + step) in places for step in (-2, -1, 1, 2))
        else outlier
        for outlier in found
    ]


def without(
    recording: Recording, outliers: list[Outlier], given_scaling: bool = False
) -> Recording:
    """With a gap in place of each outlier's row."""
    trials, rows = np.array([outlier[:2] for outlier in outliers], dtype=np.intp).reshape(-1, 2).T
    masked = recording.without(trials, rows)
    return masked.with_scaling(recording.scaling) if given_scaling and outliers else masked


def _scan(recording: Recording, whitener: Whitener) -> Iterator[Outlier]:
    channels, lags = recording.channels, whitener.lags
    threshold = _MARGIN * stats.chi2.isf(_LEVEL / recording.observed_rows, channels)
    # A fault can spread over several errors, none of which passes the threshold.
    suspect = max(threshold / 3, stats.chi2.isf(0.003, channels))
    several = len(recording.trials) > 1 and recording.observed_rows >= _AMPLE_ROWS
    for trials, rows in recording.by_length():
        errors = whitener.errors(rows)
        squares = (errors**2).sum(axis=2)
        variances = _local_variance(squares, channels)
        for position in np.flatnonzero((squares > suspect * variances).any(axis=1)):
            far = np.flatnonzero(squares[position] > suspect * variances[position])
            for cluster in np.split(far, np.flatnonzero(np.diff(far) > 2 * lags) + 1):
                for first in range(cluster[0], cluster[-1] + 1, _LONGEST_WINDOW):
                    last = min(first + _LONGEST_WINDOW - 1, cluster[-1])
                    start, stop = max(first - lags, 0), min(last + lags + 1, rows.shape[1])
                    scale = np.sqrt(variances[position, first : last + 1].mean())
                    window = errors[position, start:stop] / scale
                    allowed = np.arange(start, stop) >= (start if first == cluster[0] else first)
                    allowed &= np.arange(start, stop) <= last
                    for offset, hit, size, margin in _explain(
                        window, whitener, start, allowed, threshold
                    ):
                        row = int(start + offset)
                        # At a trial's end the two explanations are the same.
                        at_end = several and not 2 <= row < rows.shape[1] - 2
                        is_fault = margin > (-_CLEARLY if at_end else _CLEARLY)
                        yield Outlier(trials[position], row, hit, size, bool(is_fault))


def _local_variance(squares: FloatArray, channels: int) -> FloatArray:
    """From the mean of the logs, which a few outliers hardly move, and never far below typical."""
    seen = np.isfinite(squares) & (squares > 0)
    logs = np.log(np.where(seen, squares, 1)) - special.digamma(channels / 2) - np.log(2)
    typical = logs[seen].mean() if seen.any() else 0.0
    sums, counts = (
        window_sums(values, _SCALE_WIDTH) for values in (logs * seen, seen.astype(float))
    )
    return np.asarray(np.exp(np.maximum((sums + typical) / (counts + 1), typical - 0.1)))


class _Explanation(NamedTuple):
    row: int  # in the window
    channels: tuple[int, ...]
    size: float
    margin: float  # by how much a fault explains it better than a shock does


def _explain(
    errors: FloatArray, whitener: Whitener, start: int, allowed: BoolArray, threshold: float
) -> list[_Explanation]:
    """The outliers of a window. Each costs ``threshold``, beside the squares that are left."""
    length, channels = errors.shape
    seen = np.asarray(np.isfinite(errors).all(axis=1))
    errors, allowed = np.where(seen[:, None], errors, 0), allowed & seen
    slopes = whitener.influence(start, start + length) * seen.repeat(channels)[:, None]
    slopes = slopes.reshape(-1, length, channels)
    found, left = _one_by_one(errors, slopes.transpose(1, 0, 2), allowed, threshold)
    if not found or (len(found) == 1 and found[0].margin > _CLEARLY):
        return found
    # Faults that lie close together disturb the same errors, and singly each can pass for a shock.
    distances = np.abs(np.arange(length)[:, None] - [each.row for each in found]).min(axis=1)
    near = np.flatnonzero(allowed & (distances <= whitener.lags))
    if len(near) > _LONGEST_BURST:
        return found
    burst, cost = _as_burst(errors, slopes, near, threshold)
    squares = (errors**2).sum(axis=1)
    as_shocks = np.where(allowed, np.minimum(squares, threshold), squares).sum()
    lead = _CLEARLY if any(each.margin <= 0 for each in found) else 0
    is_better = cost + lead < left + threshold * len(found) and cost + _CLEARLY < as_shocks
    return burst if is_better else found


def _one_by_one(
    errors: FloatArray, slopes: FloatArray, allowed: BoolArray, threshold: float
) -> tuple[list[_Explanation], float]:
    """Take out the best explanation again and again; with the sum of the squares that are left."""
    (length, channels), errors, allowed = errors.shape, errors.copy(), allowed.copy()
    covs = np.linalg.inv(slopes.swapaxes(1, 2) @ slopes + 1e-12 * np.eye(channels))
    found = []
    for _ in range(_MOST_IN_A_CLUSTER):
        pulls = errors.ravel() @ slopes
        sizes = np.einsum("tij,tj->ti", covs, pulls)
        as_fault, as_shock = (pulls * sizes).sum(axis=1), (errors**2).sum(axis=1)
        best = np.maximum(as_fault, as_shock) * allowed
        row = int(np.argmax(best))
        if best[row] < threshold:
            break
        scores = np.abs(sizes[row]) / np.sqrt(covs[row].diagonal())
        if as_fault[row] > as_shock[row]:
            errors -= (slopes[row] @ sizes[row]).reshape(errors.shape)
        else:
            own = slopes[row].reshape(length, channels, channels)[row]
            spread = np.linalg.inv(own)
            scores = np.abs(spread @ errors[row]) / np.linalg.norm(spread, axis=1)
            errors[row] = 0
        allowed[row] = False
        margin = as_fault[row] - as_shock[row]
        found.append(_Explanation(row, _hit(scores), float(best[row] ** 0.5), margin))
    return found, float((errors**2).sum())


def _as_burst(
    errors: FloatArray, slopes: FloatArray, rows: IntArray, threshold: float
) -> tuple[list[_Explanation], float]:
    """Fit faults in all these rows together, and drop the least until each pays; with the cost."""
    channels = errors.shape[1]
    design = slopes[:, rows].reshape(errors.size, -1)
    cov = np.linalg.inv(design.T @ design + 1e-12 * np.eye(design.shape[1]))
    sizes = cov @ (errors.ravel() @ design)
    cells = np.arange(len(sizes)).reshape(-1, channels)
    while len(rows):
        blocks = cov[cells[:, :, None], cells[:, None]]
        weighted = np.linalg.solve(blocks, sizes[cells][:, :, None])[:, :, 0]
        gains = (weighted * sizes[cells]).sum(axis=1)
        least = int(np.argmin(gains))
        if gains[least] >= threshold:
            break
        joined = cov[:, cells[least]]
        sizes = sizes - joined @ weighted[least]
        cov = cov - joined @ np.linalg.solve(blocks[least], joined.T)
        rows, cells = np.delete(rows, least), np.delete(cells, least, axis=0)
    rest, found = errors - (design @ sizes).reshape(errors.shape), []
    for number, (row, own) in enumerate(zip(rows.tolist(), cells, strict=True)):
        alone = rest + (design[:, own] @ sizes[own]).reshape(errors.shape)
        margin = (alone**2).sum() - (rest**2).sum() - (alone[row] ** 2).sum()
        scores = np.abs(sizes[own]) / np.sqrt(cov.diagonal()[own])
        found.append(_Explanation(row, _hit(scores), float(gains[number] ** 0.5), margin))
    return found, float((rest**2).sum() + threshold * len(rows))


def _hit(scores: FloatArray) -> tuple[int, ...]:
    """The channels whose part stands out."""
    return tuple(np.flatnonzero(scores >= min(3, scores.max())).tolist())
