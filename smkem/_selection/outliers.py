"""Prediction errors that are too large: spikes, shocks, events and a moving variance.

A spike is a fault of measurement: it spoils one row, and the next rows go on as if it had not
happened. A shock is carried on by the dynamics. Each explanation has its likelihood ratio in a long
VAR. Spikes of one channel that another channel answers are events, and so part of the signal.

Spikes become gaps. So does a shock that is huge beside the whole sample, with its aftermath, since
it alone would decide the estimate (Lenza and Primiceri, 2022). But a series with heavy tails has
large shocks as a matter of course, and some look like spikes by chance. Those stay.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special, stats

from smkem._constants import (
    AIC_MARGIN,
    CHOICE_LEVEL,
    FAULT_LEVEL,
    FINDING_LEVEL,
    HUGE_SHOCK_SHARE,
    LONGEST_FILLED,
    OUTLIER_MARGIN,
    OUTLIER_SCALE_ROWS,
    SCREENING_LAGS,
    VOLATILITY_GAIN,
)
from smkem._data.dataset import Dataset
from smkem._likelihood.recording import Recording
from smkem._likelihood.segments import Whitener
from smkem._notes import number
from smkem._types import BoolArray, FloatArray, IntArray

_PASSES = 3
# In twice the log-likelihood: a row is a spike if the odds of a shock are below the usual level.
_SPIKE_EVIDENCE = -2 * np.log(CHOICE_LEVEL)
# Long enough to end a segment of the periodogram, so that nothing is interpolated across it.
_SHOCK_GAP = LONGEST_FILLED + 1
SPIKE, SHOCK, EVENT = "spike", "shock", "event"
_LONGEST_WINDOW = 64
_MASKED = (
    "{rows} row(s) masked, {percent}% of all and {squares}, for spikes or huge shocks at {times}"
)
# Half the base of the triangular window, in rows; None is the whole trial.
_WIDTHS = (15, 31, 63, 127, 255, 1023, None)


class Outlier(NamedTuple):
    trial: int
    row: int
    channels: tuple[int, ...]
    size: float  # in standard deviations of what the neighbours leave unexplained
    kind: str
    gap: int  # the rows from this one on that masking takes out


def find_outliers(recording: Recording, exact: Sequence[int] = ()) -> list[Outlier]:
    """The outliers distort the VAR that finds them, so it is fitted again without them.

    What shows in an ``exact`` channel has happened, and stays.
    """
    found: list[Outlier] = []
    for _ in range(_PASSES):
        rest = without(recording, [outlier._replace(gap=1) for outlier in found])
        if found and (rest.scaling.channel < 1e-9 * recording.scaling.channel).any():
            return []  # they are all that a channel holds, as with sparse counts
        if (whitener := Whitener.of(rest)) is None:
            break
        rescaled = recording.with_scaling(rest.scaling) if found else recording
        earlier, found, fitted = found, sorted(_scan(rescaled, whitener)), whitener
        if [outlier[:2] for outlier in found] == [outlier[:2] for outlier in earlier]:
            break
    if not found:
        return found
    events, squares = _events(recording, found), recording.observed.sum()
    # Spikes that clearly outnumber the shocks are no chance. A few must lie beyond their tail.
    spikes = sum(outlier.kind == SPIKE for outlier in found)
    are_many = stats.binom.sf(spikes - 1, len(found), 0.5) < FINDING_LEVEL
    huge = [each.kind == SHOCK and each.size**2 > HUGE_SHOCK_SHARE * squares for each in found]
    chances = _chances(rescaled, fitted, found)
    for place, (outlier, is_huge, chance) in enumerate(zip(found, huge, chances, strict=True)):
        if outlier[:2] in events:
            found[place] = outlier._replace(kind=EVENT, gap=0)
        elif set(outlier.channels) & set(exact):
            found[place] = outlier._replace(kind=SHOCK, gap=0)
        elif is_huge and chance < FINDING_LEVEL:
            found[place] = outlier._replace(gap=_SHOCK_GAP)
        elif not are_many and chance >= CHOICE_LEVEL:
            found[place] = outlier._replace(kind=SHOCK, gap=0)
    return found


def _chances(recording: Recording, whitener: Whitener, found: list[Outlier]) -> Iterator[float]:
    """For each outlier, how many as large the other shocks would bring, if their tail is a power.

    The exponent is Hill's (1975), from the largest root-n errors, and its own error is allowed for.
    Outliers that follow one another closely are one episode, which counts by its largest.
    """
    places, sizes = np.array([each[:2] for each in found]), np.array([each.size for each in found])
    episodes = np.r_[0, np.cumsum((np.diff(places, axis=0) > [0, _SHOCK_GAP]).any(axis=1))]
    peaks, is_shock = np.zeros((2, episodes[-1] + 1))
    np.maximum.at(peaks, episodes, sizes)
    np.maximum.at(is_shock, episodes, [each.kind == SHOCK for each in found])
    rest = without(recording, [each._replace(gap=1) for each in found])
    squares = [(whitener.errors(rows) ** 2).sum(axis=2).ravel() for _, rows in rest.by_length()]
    errors = np.sqrt(np.nan_to_num(np.concatenate(squares)))
    count = int(np.sqrt(errors.size))
    usual = np.sort(errors)[-count - 1 :]
    for episode in episodes:
        others = peaks[(is_shock > 0) & (np.arange(len(peaks)) != episode)]
        logs = np.log(np.sort(np.r_[usual, others])[-count - 1 :] + 1e-300)
        excess = max(np.log(peaks[episode]) - logs[0], 0) / (np.sum(logs - logs[0]) + 1e-12)
        yield count * (1 + excess) ** -count


def without(
    recording: Recording, outliers: Sequence[Outlier], exact: Sequence[int] = ()
) -> Recording:
    """With each outlier's gap, in all but the exact channels."""
    places = [
        (outlier.trial, row)
        for outlier in outliers
        for row in range(outlier.row, min(outlier.row + outlier.gap, recording.lengths[outlier[0]]))
    ]
    trials, rows = np.array(places, dtype=np.intp).reshape(-1, 2).T
    return recording.without(trials, rows, exact)


def _events(recording: Recording, found: list[Outlier]) -> set[tuple[int, int]]:
    """The outliers of each channel that another channel answers, and those answers.

    Each sum of signed answers is divided by the root of its squares. Its tail is then at most
    normal whatever their sizes, so a few large ones are no evidence.
    """
    k, events = recording.channels, set()
    own = [[outlier for outlier in found if outlier.channels == (j,)] for j in range(k)]
    limit = stats.norm.isf(FINDING_LEVEL / (2 * SCREENING_LAGS * k**2))
    if max(map(len, own)) < limit**2:
        return set()
    changes = {
        trial: np.pad(np.diff(rows, axis=0, prepend=np.nan), ((0, SCREENING_LAGS), (0, 0)))
        for trials, group in recording.by_length()
        for trial, rows in zip(trials, group, strict=True)
    }
    for channel, spikes in enumerate(own):
        if spikes:
            after = np.array([changes[s.trial][s.row : s.row + SCREENING_LAGS + 1] for s in spikes])
            answers = np.nan_to_num(after[:, 1:] * np.sign(after[:, :1, [channel]]))
            scores = answers.sum(axis=0) / np.sqrt((answers**2).sum(axis=0) + 1e-300)
            if (np.delete(np.abs(scores), channel, axis=1) > limit).any():
                events |= {
                    (s.trial, s.row + lag) for s in spikes for lag in range(SCREENING_LAGS + 1)
                }
    return events


def _scan(recording: Recording, whitener: Whitener) -> Iterator[Outlier]:
    channels, lags = recording.channels, whitener.lags
    threshold = OUTLIER_MARGIN * stats.chi2.isf(FAULT_LEVEL / recording.observed_rows, channels)
    # A fault can spread over several errors, none of which passes the threshold.
    suspect = max(threshold / 3, stats.chi2.isf(0.003, channels))
    # The errors of the VAR's coefficients seem to carry a large value on, even in a white series.
    doubt = stats.chi2.isf(FINDING_LEVEL, channels * lags) / recording.observed_rows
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
                        at_end = not 2 <= row < rows.shape[1] - 2
                        needed = -_SPIKE_EVIDENCE if at_end else _SPIKE_EVIDENCE + doubt * size**2
                        is_fault = margin > needed
                        kind = SPIKE if is_fault else SHOCK
                        yield Outlier(trials[position], row, hit, size, kind, int(is_fault))


def _local_variance(squares: FloatArray, channels: int) -> FloatArray:
    """From the mean of the logs, which a few outliers hardly move, and never far below typical."""
    seen = np.isfinite(squares) & (squares > 0)
    logs = np.log(np.where(seen, squares, 1)) - special.digamma(channels / 2) - np.log(2)
    typical = logs[seen].mean() if seen.any() else 0.0
    sums, counts = (
        window_sums(values, OUTLIER_SCALE_ROWS) for values in (logs * seen, seen.astype(float))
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
    if not found or (len(found) == 1 and found[0].margin > _SPIKE_EVIDENCE):
        return found
    # Faults that lie close together disturb the same errors, and singly each can pass for a shock.
    distances = np.abs(np.arange(length)[:, None] - [each.row for each in found]).min(axis=1)
    near = np.flatnonzero(allowed & (distances <= whitener.lags))
    burst, cost = _as_burst(errors, slopes, near, threshold)
    squares = (errors**2).sum(axis=1)
    as_shocks = np.where(allowed, np.minimum(squares, threshold), squares).sum()
    lead = _SPIKE_EVIDENCE if any(each.margin <= 0 for each in found) else 0
    is_better = cost + lead < left + threshold * len(found) and cost + _SPIKE_EVIDENCE < as_shocks
    return burst if is_better else found


def _one_by_one(
    errors: FloatArray, slopes: FloatArray, allowed: BoolArray, threshold: float
) -> tuple[list[_Explanation], float]:
    """Take out the best explanation again and again; with the sum of the squares that are left."""
    (length, channels), errors, allowed = errors.shape, errors.copy(), allowed.copy()
    covs = np.linalg.inv(slopes.swapaxes(1, 2) @ slopes + 1e-12 * np.eye(channels))
    found = []
    for _ in range(length):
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
    for place, (row, own) in enumerate(zip(rows.tolist(), cells, strict=True)):
        alone = rest + (design[:, own] @ sizes[own]).reshape(errors.shape)
        margin = (alone**2).sum() - (rest**2).sum() - (alone[row] ** 2).sum()
        scores = np.abs(sizes[own]) / np.sqrt(cov.diagonal()[own])
        found.append(_Explanation(row, _hit(scores), float(gains[place] ** 0.5), margin))
    return found, float((rest**2).sum() + threshold * len(rows))


def _hit(scores: FloatArray) -> tuple[int, ...]:
    """The channels whose part stands out."""
    return tuple(np.flatnonzero(scores >= min(3, scores.max())).tolist())


def time_of(dataset: Dataset, outlier: Outlier) -> str:
    time = str(dataset.times[outlier.trial][outlier.row]).removesuffix(" 00:00:00")
    owner = f" in {dataset.trial_word} {dataset.trial_labels[outlier.trial]}"
    return time + owner * (len(dataset.trials) > 1)


def describe_masked(
    dataset: Dataset,
    raw: Recording,
    masked: Recording,
    outliers: Sequence[Outlier],
    form: str = _MASKED,
) -> str:
    """How much has been masked, and where, from the largest outlier down; empty if nothing."""
    if not (rows := int((raw.observed - masked.observed).max())):
        return ""
    masked = replace(masked, volatility=None)  # the share is of the data as they came
    whole = replace(masked, trials=raw.trials, given_scaling=masked.scaling)
    total = sum(np.nansum(values**2, axis=(0, 1)) for _, values in whole.by_length())
    left = sum(np.nansum(values**2, axis=(0, 1)) for _, values in masked.by_length())
    shares = 1 - np.asarray(left) / total
    largest = sorted((each for each in outliers if each.gap), key=lambda each: -each.size)
    times = ", ".join(time_of(dataset, each) for each in sorted(largest[:8]))
    return form.format(
        rows=rows,
        percent=number(100 * rows / raw.observed_rows, 2),
        squares=f"{shares.max():.0%} of the sum of squares of {dataset.names[shares.argmax()]!r}",
        times=times + f" and {len(largest) - 8} more" * (len(largest) > 8),
    )


@dataclass(frozen=True)
class Volatility:
    """A scale that all channels share, and that changes slowly within trials or between them.

    Where it moves, segments of high variance weigh more than the tests assume, and make false
    links. The squares of the rows' ``scales`` average one.
    """

    scales: list[FloatArray]
    width: int | None
    gain: float  # in twice the log-likelihood, over a constant scale
    is_needed: bool

    @property
    def spread(self) -> float:
        """The scale's 95th percentile over its 5th."""
        low, high = np.quantile(np.concatenate(self.scales), [0.05, 0.95])
        return float(high / low)


def window_sums(values: FloatArray, width: int | None) -> FloatArray:
    """Sums along the last axis under a triangle of height one."""
    if width is None:
        return np.broadcast_to(values.sum(axis=-1, keepdims=True), values.shape)
    padded = np.pad(values, ((0, 0), (width, width)))
    for _ in range(2):
        padded = ndimage.uniform_filter1d(padded, width, mode="constant")
    return np.asarray(width * padded[:, width:-width])


def estimate_volatility(recording: Recording) -> Volatility | None:
    """From the prediction errors of a long VAR, with the window that predicts them best."""
    whitener = Whitener.of(recording)
    if whitener is None:
        return None
    groups = []
    for trials, rows in recording.by_length():
        squares = (whitener.errors(rows) ** 2).mean(axis=2)
        groups.append((trials, np.nan_to_num(squares), np.isfinite(squares).astype(float)))
    every = np.concatenate([squares[seen > 0] for _, squares, seen in groups])
    # The typical level counts as one row, so that no segment is judged by its own row alone.
    prior = float(np.median(every)) + 1e-12

    def variances(width: int | None, own: float) -> list[FloatArray]:
        """Each row's own square counts ``own`` times."""
        return [
            (np.maximum(window_sums(squares, width) - (1 - own) * squares, 0) + prior)
            / (window_sums(seen, width) - (1 - own) * seen + 1)
            for _, squares, seen in groups
        ]

    def deviance(width: int | None) -> float:
        pairs = zip(groups, variances(width, 0), strict=True)
        return sum(float(np.sum(seen * np.log(v) + squares / v)) for (_, squares, seen), v in pairs)

    longest = max(recording.lengths)
    deviances = {w: deviance(w) for w in _WIDTHS if w is None or w < longest}
    width = min(deviances, key=deviances.__getitem__)
    gain = recording.channels * (len(every) * (np.log(every.mean()) + 1) - deviances[width])
    by_trial = {
        trial: variance
        for (trials, _, _), group in zip(groups, variances(width, 1), strict=True)
        for trial, variance in zip(trials, group, strict=True)
    }
    level = np.concatenate(list(by_trial.values())).mean()
    scales = [np.sqrt(by_trial[trial] / level) for trial in range(len(by_trial))]
    is_needed = gain > max(AIC_MARGIN, VOLATILITY_GAIN * len(every) * recording.channels)
    is_needed = is_needed and _fits_better(recording, whitener, scales, gain / len(every))
    return Volatility(scales, width, float(gain), bool(is_needed))


def _fits_better(
    recording: Recording, whitener: Whitener, scales: list[FloatArray], promised: float
) -> bool:
    """Shocks of moving size are not a moving scale where the series remembers them for long."""
    divided = replace(recording, volatility=scales, given_scaling=recording.scaling)
    after = Whitener.of(divided)
    assert after is not None
    jacobian = 2 * recording.channels * np.log(np.concatenate(scales)).mean()
    return bool(whitener.log_det - after.log_det - jacobian > promised / 2)
