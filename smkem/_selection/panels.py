"""What trials, or the units of a panel, share: means, shocks, unit roots and coefficients."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg, stats
from statsmodels.tsa.tsatools import lagmat

from smkem._constants import CHOICE_LEVEL, DEFAULT_MAX_NOISE, LEAST_PERSISTENCE, SCREENING_LAGS
from smkem._likelihood.recording import Recording, sums_by
from smkem._likelihood.segments import Whitener
from smkem._types import FloatArray, IntArray


def offsets_pvalue(recording: Recording) -> float:
    """The test that all trials have one mean, for the channel in which it is smallest.

    It compares the means of blocks that lie a block apart. In short trials of a slow series even
    those are correlated, so the distant past must predict the series too.
    """
    groups = [rows for _, rows in recording.by_length()]
    pvalue = _equal_means(groups, recording)
    # Where the means hold most of the variance, the last few rows already tell a trial's own.
    between = sum((np.nansum(rows, axis=1) ** 2).sum(axis=0) / rows.shape[1] for rows in groups)
    if pvalue >= CHOICE_LEVEL or np.max(between / recording.observed) > 2 / 3:
        return pvalue
    lags = int(np.clip(np.median(recording.lengths) // 3, 1, 2 * SCREENING_LAGS))
    each = [
        _distant_past([rows[..., i] for rows in groups], lags) for i in range(recording.channels)
    ]
    confirming = min(min(each) * recording.channels, 1)
    return pvalue if confirming < CHOICE_LEVEL else confirming


def _distant_past(groups: list[FloatArray], lags: int) -> float:
    """The t test that the mean of a trial's older rows adds to what the last ``lags`` predict.

    A series forgets its past, however slowly, and an offset is never forgotten.
    """
    windows = []
    for trials in (each for each in groups if each.shape[1] > lags + 1):
        older = np.nancumsum(trials, axis=1) / (np.isfinite(trials).cumsum(axis=1) + 1)
        recent = sliding_window_view(trials[:, 1:], lags + 1, axis=1)
        windows.append(np.dstack([older[:, : -lags - 1], recent]).reshape(-1, lags + 2))
    rows = np.vstack([np.zeros((0, lags + 2)), *windows])
    rows = rows[np.isfinite(rows).all(axis=1)]
    if len(rows) < 5 * (lags + 2):  # too few to doubt the first test
        return 0.0
    precision = np.linalg.pinv(rows.T @ rows, hermitian=True)
    partial = -precision[0, -1] / np.sqrt(precision[0, 0] * precision[-1, -1])
    return float(2 * stats.norm.sf(partial * np.sqrt(len(rows) - lags)))


def _equal_means(groups: list[FloatArray], recording: Recording) -> float:
    """The F test on blocks, from the trials of each length as (trial, time, channel)."""
    between, within = np.zeros((2, recording.channels))
    counts = np.zeros((2, recording.channels))
    for rows in groups:
        if rows.shape[1] < 3:
            continue
        blocks = int(np.clip(rows.shape[1] // 16, 2, 8))
        size = rows.shape[1] // (2 * blocks - 1)
        starts = np.linspace(0, rows.shape[1] - size, blocks).astype(int)
        values = rows[:, starts[:, None] + np.arange(size)]
        present = np.isfinite(values).sum(axis=2)
        means = np.nansum(values, axis=2) / np.maximum(present, 1)
        whole = (present > 0).all(axis=1)
        spread = blocks * means.var(axis=1)
        # Each trial counts alike, or only those of high variance would count.
        level = np.nansum(np.diff(rows, axis=1) ** 2, axis=(1, 2))[:, None] / rows[0].size
        weight = size * whole / (level + 0.1 * level.mean() + 1e-300)
        between += (weight * blocks * means.mean(axis=1) ** 2).sum(axis=0)
        within += (weight * spread).sum(axis=0)
        counts += whole.sum(axis=0), (blocks - 1) * whole.sum(axis=0)
    counts[0] -= recording.regressors > 0
    valid = (counts > 0).all(axis=0) & (within > 0)
    if not valid.any():
        return 1.0
    ratio = (between[valid] / counts[0, valid]) / (within[valid] / counts[1, valid])
    return float(min(stats.f.sf(ratio, *counts[:, valid]).min() * recording.channels, 1))


def removed_terms(recording: Recording) -> int:
    """1 if each trial has lost its own mean, 2 if its own straight line, and else 0.

    Chance leaves a sum of at least about one standard deviation, and rounding far less.
    """
    has_mean = has_slope = False
    for trial in recording.trials:
        if len(trial) < 3 or (has_mean and has_slope):
            return 0
        limit = 0.01 * np.std(trial, axis=0, dtype=float)
        has_mean |= not (np.abs(trial.sum(axis=0, dtype=float)) <= limit).all()
        has_slope |= not (np.abs(np.linspace(-1, 1, len(trial)) @ trial) <= limit).all()
    return int(not has_mean) if has_slope else 2


def evoked_pvalue(recording: Recording) -> float:
    """The test that the whitened errors have no mean across trials at any time."""
    if len(set(recording.lengths)) > 1 or len(recording.trials) < 5:
        return 1.0
    whitener = Whitener.of(recording)
    if whitener is None:
        return 1.0
    ((_, rows),) = recording.by_length()
    errors = np.nan_to_num(whitener.errors(rows))
    # Each time's sum over its own spread: flipping the signs of whole trials would not change it.
    scores = errors.sum(axis=0) / np.sqrt((errors**2).sum(axis=0) + 1e-300)
    return float(stats.chi2.sf(np.sum(scores**2), scores.size))


def _units(recording: Recording) -> list[FloatArray]:
    """Each unit's standardized channels, and then its regressors."""
    return np.split(recording.read(*recording.whole_trials), np.cumsum(recording.lengths)[:-1])


def common_shocks_pvalue(recording: Recording) -> float:
    """The test that the units' changes are uncorrelated, after Pesaran's (2021) CD test.

    The changes keep their mean, so that a drift which the units share counts too.
    """
    units = [np.diff(np.asarray(trial, dtype=float), axis=0) for trial in recording.trials]
    units = [np.nan_to_num(unit / np.sqrt(np.nansum(unit**2, 0) + 1e-300)) for unit in units]
    changes, periods = np.concatenate(units), np.concatenate([p[1:] for p in recording.periods])
    # Noise, like a return to the mean, correlates each change with the next.
    pairs = np.concatenate([np.vstack([unit[1:] * unit[:-1], 0 * unit[:1]]) for unit in units])
    variance = sum(
        weight * (sums_by(periods, products) ** 2 - sums_by(periods, products**2)).sum(axis=0)
        for weight, products in ((2, changes**2), (4, pairs))
    )
    law = matched_law((changes**2).sum(axis=0) + 1e-12, np.maximum(variance, 1e-12))
    pvalues = law.sf((sums_by(periods, changes) ** 2).sum(axis=0))
    return float(min(np.where(variance > 1e-12, pvalues, 1).min() * recording.channels, 1))


def unit_root_pvalues(recording: Recording) -> list[float]:
    """By channel: a variance-ratio test for short panels, as a t test across units.

    Noise makes a walk's steps a moving average. Its mean squared change over h periods still grows
    by the same amount with each period after the first, and a stationary series' by less. A drift
    makes it grow by more, so units that drift count as integrated.
    """
    units = _units(recording)
    return [_walk_pvalue([unit[:, i] for unit in units]) for i in range(recording.channels)]


def _walk_pvalue(units: list[FloatArray]) -> float:
    moments, shares = [], []
    for values in units:
        seen = values[np.isfinite(values)]
        far = max(len(seen) // 2, 3)
        changes = [values[lag:] - values[:-lag] for lag in (1, 2, far)]
        if all(np.isfinite(each).any() for each in changes) and np.nansum(changes[0] ** 2):
            one, two, many = (np.nanmean(each**2) for each in changes)
            # Over the variance of one step alone, this would be biased in short noisy units.
            moments.append(((many - one) / (far - 1) - (two - one)) / (one + two / 2))
            # The variance, if as much of each step as may be were noise.
            least = one * (DEFAULT_MAX_NOISE / 2 + (1 - DEFAULT_MAX_NOISE) * (len(seen) + 1) / 6)
            shares.append(seen.var(ddof=1) / min(least, one / 2 / (1 - LEAST_PERSISTENCE)))
    # White noise is a walk too, whose steps are nothing beside its noise.
    if len(moments) < 2 or np.mean(shares) < 1:
        return 0.0
    # Hall's (1992) transformation, since the moments are skewed.
    t, bend = np.mean(moments) / stats.sem(moments), stats.skew(moments) / np.sqrt(9 * len(moments))
    return float(stats.t.cdf(t + bend * (t**2 + 0.5) + bend**2 * t**3 / 3, len(moments) - 1))


class UnitRegression(NamedTuple):
    """One unit's rows and their lags, less what its own deterministic terms explain."""

    unit: int
    present: FloatArray
    past: FloatArray
    terms: FloatArray  # an orthonormal basis of those
    ticks: IntArray

    @property
    def df_resid(self) -> int:
        return len(self.past) - int(self.terms.shape[1] + self.past.shape[1])


def unit_regressions(recording: Recording, lags: int) -> Iterator[UnitRegression]:
    """Of the units that are long enough, and whose channels all vary.

    Channels that wander are differenced: in short units an extra lag does not keep the level.
    """
    k = recording.channels
    wanders = np.zeros(k, bool)
    if recording.trial_drifts:
        wanders = np.greater(unit_root_pvalues(recording), CHOICE_LEVEL)
    for unit, rows in enumerate(_units(recording)):
        if len(rows) <= lags:
            continue
        values = np.where(wanders, np.diff(rows[:, :k], axis=0, prepend=np.nan), rows[:, :k])
        window = lagmat(values, lags, trim="both", original="in")
        kept = np.flatnonzero(np.isfinite(window).all(axis=1))
        if len(kept) <= window.shape[1]:
            continue
        terms = linalg.orth(np.column_stack([np.ones(len(kept)), rows[lags + kept, k:]]))
        window = window[kept] - terms @ (terms.T @ window[kept])
        ticks = recording.starts[unit] + kept
        found = UnitRegression(unit, window[:, :k], window[:, k:], terms, ticks)
        has_full_rank = np.linalg.matrix_rank(window, 1e-8) == window.shape[1]
        if found.df_resid > 4 and has_full_rank:  # or its F statistic would have no variance
            yield found


def left_out(recording: Recording, lags: int) -> str:
    """Which share of the units the tests by unit do without, in words; empty if none."""
    units = len(recording.trials)
    lost = units - len(list(unit_regressions(recording, lags)))
    words = f"{lost} of {units} units are too short for {lags} lag(s), or do not vary, and"
    return f"{words} are left out of the tests" * bool(lost)


def pooling_pvalue(units: list[UnitRegression]) -> float:
    """Pesaran and Yamagata's (2008) test of equal slopes, in the equation where they differ most.

    A unit's term is its degrees of freedom times the share of its pooled errors that its first lag
    explains, which has a beta law.
    """
    past, present = np.vstack([u.past for u in units]), np.vstack([u.present for u in units])
    owners = np.arange(len(units)).repeat([len(unit.past) for unit in units])
    count = present.shape[1]
    slopes = np.linalg.lstsq(past, present, rcond=None)[0]
    # Each unit is weighted by its precision, or those of large scale would set the slopes alone.
    variances = sums_by(owners, (present - past @ slopes) ** 2) / np.bincount(owners)[:, None]
    for equation, weights in enumerate(variances[owners].T ** -0.5):
        weighted = past * weights[:, None], present[:, equation] * weights
        slopes[:, equation] = np.linalg.lstsq(*weighted, rcond=None)[0]
    total, variance = np.zeros(count), 0.0
    for unit in units:
        errors, df = unit.present - unit.past @ slopes, len(unit.past) - unit.terms.shape[1]
        explained = ((linalg.orth(unit.past[:, :count]).T @ errors) ** 2).sum(axis=0)
        total += df * explained / (errors**2).sum(axis=0)
        variance += 2 * count * (df - count) / (df + 2)
    share = 1 - 1 / len(units)  # the pooled slopes use up one unit's
    pvalue = matched_law(share * count * len(units), share * variance).sf(total.max())
    return float(min(pvalue * len(total), 1))


def matched_law(mean: float | FloatArray, variance: float | FloatArray) -> Any:
    """The scaled chi-squared variable with these moments (Satterthwaite, 1946)."""
    return stats.gamma(mean**2 / variance, scale=variance / mean)
