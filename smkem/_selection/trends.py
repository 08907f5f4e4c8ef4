"""Seasons, a trend, breaks in the mean and unit roots, found in a plain VAR.

Left in the data, each is a slow or regular course that the channels share, and makes false links.
"""

import warnings
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, stats
from statsmodels.tools.sm_exceptions import SingularMatrixWarning
from statsmodels.tsa.adfvalues import mackinnonp
from statsmodels.tsa.stattools import adfuller
from statsmodels.tsa.tsatools import lagmat

from smkem._checks import listing
from smkem._constants import (
    BREAK_TRIM,
    CHOICE_LEVEL,
    FAULT_LEVEL,
    FINDING_LEVEL,
    LEAST_PERSISTENCE,
    MANY_TRIALS,
    MOST_SEASONS,
    MOST_UNIT_ROOT_ROWS,
    ROWS_PER_COEFFICIENT,
    SCHWERT_LAGS,
    SCREENING_LAGS,
    SHIFT_PER_BREAK,
    SHIFT_PER_GIVEN_BREAK,
    WANDERING_SHARE,
)
from smkem._likelihood.recording import Calendar, Recording, Segment
from smkem._selection.outliers import window_sums
from smkem._types import FloatArray, IntArray

_DATES_TRIED = 20
# The rows in a year of daily data, by the rows in their week.
YEAR = {days: days * 365.2425 / 7 for days in (5, 7)}


@dataclass(frozen=True)
class Series:
    """The complete rows of a recording's first trial, taken as neighbours."""

    values: FloatArray
    regressors: FloatArray
    ticks: IntArray

    @classmethod
    def of(cls, recording: Recording, channels: slice = slice(None)) -> "Series":
        rows = recording.read(Segment(0, 0, recording.lengths[0]))
        values, regressors = rows[:, : recording.channels], rows[:, recording.channels :]
        kept = np.flatnonzero(np.isfinite(values[:, channels]).all(axis=1))
        return cls(values[kept, channels], regressors[kept], recording.starts[0] + kept)

    def changes(self) -> "Series":
        return Series(np.diff(self.values, axis=0), self.regressors[1:], self.ticks[1:])

    def beside(self, columns: FloatArray) -> "Series":
        return replace(self, regressors=np.hstack([self.regressors, columns]))

    @property
    def most_lags(self) -> int:
        """The cube root of the rows (Said and Dickey, 1984), as far as they allow it.

        It stops growing at the rows that a unit-root test reads, so that the work is linear.
        """
        rows, channels = self.values.shape
        most_lags = (rows // ROWS_PER_COEFFICIENT - self.regressors.shape[1]) // channels
        return max(min(int(min(rows, MOST_UNIT_ROOT_ROWS) ** (1 / 3)), most_lags), 0)

    def autoregression(self, lags: int) -> tuple[FloatArray, FloatArray]:
        """Of what the regressors leave: the errors, and a basis of all that predicts them."""
        rest = residuals(self.values, self.regressors)
        basis = linalg.orth(np.hstack([lagmat(rest, lags, trim="forward"), self.regressors])[lags:])
        return rest[lags:] - basis @ (basis.T @ rest[lags:]), basis

    def criteria(self, most: int, penalty: float | None = None) -> FloatArray:
        """For 0 to ``most`` lags, on the same rows. The default penalty makes them BIC."""
        channels, terms = self.values.shape[1], linalg.orth(self.regressors[most:])
        window = lagmat(residuals(self.values, self.regressors), most, "both", "in")
        window = np.roll(window - terms @ (terms.T @ window), -channels, axis=1)
        # In the triangular factor, the rows beyond some lags hold what those leave unexplained.
        left, sizes = (
            linalg.qr(window, mode="raw")[1][:, -channels:],
            channels * np.arange(most + 1),
        )
        fits = np.array([np.linalg.slogdet(left[size:].T @ left[size:])[1] for size in sizes])
        cost = channels * (sizes + terms.shape[1]) * (penalty or np.log(len(window)))
        return np.asarray(len(window) * fits + cost)

    def lags(self, most: int | None = None, penalty: float | None = None) -> int:
        most = most or self.most_lags
        return most and 1 + int(np.argmin(self.criteria(most, penalty)[1:]))


def residuals(values: FloatArray, regressors: FloatArray) -> FloatArray:
    return np.asarray(values - regressors @ np.linalg.lstsq(regressors, values, rcond=None)[0])


def seasons_pvalue(recording: Recording, period: int) -> float:
    """The F test of seasonal dummies beside a trend and own lags, in the most seasonal channel."""
    least = 1.0
    for channel in range(recording.channels):
        series = Series.of(recording, slice(channel, channel + 1))
        if len(series.ticks) < 3 * period or not (lags := series.most_lags):
            continue
        series = series.beside(np.vander(np.linspace(-1, 1, len(series.ticks)), 2))
        dummies = Calendar(period).columns(series.ticks, "n")
        (short, few), (long, many) = (
            each.autoregression(lags) for each in (series, series.beside(dummies))
        )
        df = many.shape[1] - few.shape[1], len(long) - many.shape[1]
        if min(df) > 0:
            ratio = np.sum(short**2) / max(np.sum(long**2), 1e-300) - 1
            least = min(least, float(stats.f.sf(ratio * df[1] / df[0], *df)))
    return min(least * recording.channels, 1.0)


def find_harmonics(recording: Recording, cycle: float, is_given: bool) -> tuple[int, ...]:
    """Those of a long season that an F test finds in some channel, beside a trend and own lags.

    A slow series has a wave of a few cycles more often than the F law says, so the level is strict.
    """
    found, level = {1} if is_given else set(), CHOICE_LEVEL if is_given else FAULT_LEVEL
    for channel in range(recording.channels):
        series = Series.of(recording, slice(channel, channel + 1))
        count = min(MOST_SEASONS // 2, len(series.ticks) // (4 * ROWS_PER_COEFFICIENT))
        if not count or np.ptp(series.ticks) + 1 < 2 * cycle or not (lags := series.lags()):
            continue
        waves = Calendar(cycle=cycle, harmonics=tuple(range(1, count + 1)))
        past, present = lagmat(series.values, lags, trim="both", original="sep")
        terms = np.hstack([Course(True).columns(series.ticks), series.regressors])[lags:]
        pairs = residuals(waves.columns(series.ticks[lags:], "n"), np.hstack([past, terms]))
        errors = residuals(present, np.hstack([past, terms]))
        # One by one, since among gaps such as all winters each wave can stand in for the others.
        for df in len(errors) - lags - terms.shape[1] - 2 * np.arange(1, count + 1):
            tried = np.split(pairs, count, axis=1)
            left = [np.sum(residuals(errors, pair) ** 2) for pair in tried]
            best = int(np.argmin(left))
            # The F law's tail, for two restrictions.
            if (left[best] / np.sum(errors**2)) ** (df / 2) * count * recording.channels >= level:
                break
            found.add(best + 1)
            errors, pairs = residuals(errors, tried[best]), residuals(pairs, tried[best])
            pairs[:, np.abs(pairs).max(axis=0) < 1e-6] = 0
    return tuple(sorted(found))


class Course(NamedTuple):
    """The slow part of a mean."""

    has_trend: bool = False
    breaks: tuple[int, ...] = ()  # the first tick after each

    def columns(self, ticks: IntArray) -> FloatArray:
        trend = "ct" if self.has_trend else "c"
        own = Calendar(breaks=tuple((tick, "") for tick in self.breaks)).columns(ticks, trend)
        columns = np.hstack([np.vander(ticks - ticks[0], len(trend)), own])
        return np.asarray(columns / np.abs(columns).max(axis=0))


def find_course(series: Series, trends: tuple[bool, ...], seeks_breaks: bool) -> Course:
    """With and without a trend the breaks are found one by one, and BIC takes one of the two."""

    def with_course(course: Course) -> Series:
        return series.beside(course.columns(series.ticks))

    if not (most := series.most_lags):
        return Course(trends[0])
    courses = []
    for has_trend in trends:
        course = Course(has_trend)
        while seeks_breaks and (tick := _next_break(with_course(course), course)) is not None:
            course = Course(has_trend, tuple(sorted([*course.breaks, tick])))
        courses.append(course)

    def criterion(course: Course) -> float:
        """A date counts as two parameters (Kurozumi and Tuvaandorj, 2011)."""
        own, dates = with_course(course), len(course.breaks)
        return float(own.criteria(most)[1:].min() + 2 * dates * np.log(len(own.ticks)))

    return min(courses, key=criterion)


def is_stationary_about(series: Series, course: Course, trend: str, given_breaks: int = 0) -> bool:
    """Otherwise the course is no more than a random walk seems to have."""
    rest = residuals(series.values, series.beside(course.columns(series.ticks)).regressors)
    trend = "ct" if course.has_trend else trend
    found = find_unit_roots([rest], trend, given_breaks, len(course.breaks))
    return found is not None and not max(found.orders)


def _next_break(series: Series, course: Course) -> int | None:
    """The date of the largest score statistic, if Andrews' (1993) test rejects.

    Each row has the variance of its neighbours, since a change of variance is no break in the mean.
    """
    if not (lags := series.lags()):
        return None
    errors, basis = series.autoregression(lags)
    (rows, channels), ticks = errors.shape, series.ticks[lags - 1 : -1] + 1
    allowed = np.abs(np.linspace(-0.5, 0.5, rows)) < 0.5 - BREAK_TRIM
    for tick in course.breaks:
        allowed &= np.abs(ticks - tick) > BREAK_TRIM * np.ptp(ticks)
    if not allowed.any():
        return None
    terms = np.vander(np.linspace(-1, 1, rows), 1 + course.has_trend)

    def from_each_date(values: FloatArray) -> FloatArray:
        products = terms[:, :, None] * values[:, None]
        return np.asarray(products[::-1].cumsum(axis=0)[::-1][allowed])

    known, scores, length = from_each_date(basis), np.zeros(allowed.sum()), 0.0
    first = terms[allowed]
    whitened, width = linalg.orth(errors).T, 2 * int(BREAK_TRIM * rows) + 1
    variances = window_sums(whitened**2, width) / window_sums(np.ones((1, rows)), width)
    for error, variance in zip(whitened[:, :, None], variances[:, :, None], strict=True):
        mixed = from_each_date(basis * variance) @ known.swapaxes(1, 2)
        cov = from_each_date(terms * variance) - mixed - mixed.swapaxes(1, 2)
        cov += known @ (basis.T @ (basis * variance)) @ known.swapaxes(1, 2)
        inverse, score = np.linalg.pinv(cov, 1e-10, hermitian=True), from_each_date(error)[:, :, 0]
        scores += np.einsum("ti,tij,tj->t", score, inverse, score)
        length += np.einsum("ti,tij,tj,t->", first, inverse, first, variance[allowed, 0])
    # As a likelihood ratio, since the break itself swells the variances.
    best = -(rows - basis.shape[1] - channels) * np.log(max(1 - scores.max() / rows, 1e-9))
    # The tail of the supremum (DeLong, 1981). ``length`` is how far the scores move over the dates,
    # which is twice as far with a trend.
    df = terms.shape[1] * channels
    if best <= df or stats.chi2.pdf(best, df) * ((best - df) * length / df + 2) >= FINDING_LEVEL:
        return None

    # That scan lets the mean move gradually, and so blurs the date of a jump.
    def as_jump(tick: int) -> float:
        columns = Course(course.has_trend, (tick,)).columns(series.ticks)
        return float(series.beside(columns).criteria(lags)[-1])

    return int(min(ticks[allowed][np.argsort(-scores, kind="stable")[:_DATES_TRIED]], key=as_jump))


def change_in_dynamics(series: Series) -> tuple[float, int]:
    """The p-value of a change in the first lag's coefficients, and the tick where it is clearest.

    Each equation has a score test at each tenth of the sample, in the form that allows for any
    variances (Wooldridge, 1990), since those of economic series change more often than not.
    """
    if not (lags := series.lags()):
        return 1.0, 0
    errors, basis = series.autoregression(lags)
    past = residuals(series.values, series.regressors)[lags - 1 : -1]

    def tests() -> Iterator[tuple[float, int]]:
        for row in len(errors) * np.arange(2, 9) // 10:
            later = past * (np.arange(len(past)) >= row)[:, None]
            later -= basis @ (basis.T @ later)
            for error in errors.T:
                statistic = np.sum(linalg.orth(later * error[:, None]).sum(axis=0) ** 2)
                yield float(stats.chi2.sf(statistic, past.shape[1])), int(series.ticks[lags + row])

    found = list(tests())
    return min(min(found)[0] * len(found), 1.0), min(found)[1]


@dataclass(frozen=True)
class UnitRoots:
    """For each channel, its number of unit roots and the p-value of a unit root in its level."""

    orders: tuple[int, ...]
    pvalues: tuple[float, ...]
    by_rank: bool = False  # whether it took the test of the whole system to rule them out
    test: str = "Dickey-Fuller tests"

    def evidence(self, names: Sequence[Hashable]) -> str:
        most = max(self.orders)
        if not most:
            test = "Johansen's test" if self.by_rank else self.test
            is_clear = self.by_rank or max(self.pvalues) <= CHOICE_LEVEL
            who = "no series has" if is_clear else "only a few series may have"
            return f"{who} a unit root, by {test}"
        which = [name for name, order in zip(names, self.orders, strict=True) if order == most]
        roots = "a unit root" if most == 1 else "two unit roots"
        return f"{self.test} leave {roots} in {listing(which, 4)}"


def find_unit_roots(
    trials: Sequence[FloatArray], trend: str, given_breaks: int = 0, found_breaks: int = 0
) -> UnitRoots | None:
    """Test each channel, and the changes of those that wander; None if the data do not suit.

    Allowing for a root that is not there costs a little power, and missing one makes false links.
    So a channel counts as integrated until the augmented Dickey-Fuller test rejects that. Where
    channels drive each other, Johansen's test of full rank has more power, so it gets a second
    chance to reject.

    The breaks have been taken out of the data, at dates that were given or found.
    """
    shift = SHIFT_PER_GIVEN_BREAK[trend == "ct"] * given_breaks + SHIFT_PER_BREAK * found_breaks
    if len(trials) >= MANY_TRIALS:
        return None
    thinned = [np.asarray(t[:: -(-len(t) // MOST_UNIT_ROOT_ROWS)], dtype=float) for t in trials]
    orders, pvalues, regression = [], [], "ct" if trend == "ct" else "c"
    for channel in range(trials[0].shape[1]):
        present = [t[np.isfinite(t[:, channel]), channel] for t in thinned]
        # The regression has a constant, a trend, the level and at least one lag.
        series = [values for values in present if len(values) >= 4 * ROWS_PER_COEFFICIENT]
        if not series:
            return None
        pvalues.append(_pooled([_pvalue(values, regression, shift) for values in series]))
        wanders = pvalues[-1] > CHOICE_LEVEL
        changes = (_pvalue(np.diff(values), "c") for values in series)
        orders.append(1 + (_pooled(list(changes)) > CHOICE_LEVEL) if wanders else 0)
    if 0 < np.count_nonzero(orders) < WANDERING_SHARE * len(orders):
        orders = [0] * len(orders)
    if max(orders) == 1 and len(orders) > 1:
        complete = [t[np.isfinite(t).all(axis=1)] for t in thinned]
        pvalue = _pooled([_rank_pvalue(values, regression, shift) for values in complete])
        if pvalue <= CHOICE_LEVEL:
            return UnitRoots((0,) * len(orders), tuple(pvalues), by_rank=True)
    return UnitRoots(tuple(orders), tuple(pvalues))


def _pooled(pvalues: list[float]) -> float:
    """Fisher's combination of the trials' p-values."""
    return float(stats.chi2.sf(-2 * np.log(np.maximum(pvalues, 1e-300)).sum(), 2 * len(pvalues)))


def _rank_pvalue(values: FloatArray, regression: str, shift: float = 0.0) -> float:
    """Of the least canonical correlation of changes and past levels; 1 if the rows are too few.

    With one unit root and no drift its ratio is the square of Dickey and Fuller's statistic, and
    otherwise smaller. statsmodels' `coint_johansen` has the lower limits that hold with a drift.
    """
    channels = values.shape[1]
    longest = min(SCREENING_LAGS, len(values) // (ROWS_PER_COEFFICIENT * channels))
    if longest < 2 or not np.ptp(values, axis=0).all():
        return 1.0
    values = (values - values.mean(axis=0)) / values.std(axis=0)

    terms = np.vander(np.linspace(-1, 1, len(values)), len(regression))
    series = Series(values, terms, np.arange(len(values)))
    # By AIC. As many lags of the changes are one more of the levels, which noise needs.
    lags = series.lags(longest, 2)
    past, changes = lagmat(np.diff(values, axis=0), lags, trim="both", original="sep")
    past = np.hstack([terms[lags + 1 :], past])
    angles = linalg.subspace_angles(residuals(changes, past), residuals(values[lags:-1], past))
    ratio = -2 * (len(past) - channels * (lags + 1)) * np.log(np.sin(angles.max()))
    return float(mackinnonp(shift - np.sqrt(max(ratio, 0)), regression))


def _pvalue(values: FloatArray, regression: str, shift: float = 0.0) -> float:
    centered = values - values.mean()
    if centered[1:] @ centered[:-1] <= LEAST_PERSISTENCE * (centered @ centered):
        return 0.0
    longest = int(min(SCHWERT_LAGS * (len(values) / 100) ** 0.25, len(values) / 8))
    # An exact recursion, such as a sinusoid, makes the longer regressions singular.
    with warnings.catch_warnings(action="ignore", category=SingularMatrixWarning):
        test = adfuller(centered / centered.std(), longest, regression, result_object=True)
    return float(mackinnonp(test.statistic + shift, regression))
