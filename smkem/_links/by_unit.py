"""Tests of a panel's links that allow each unit its own coefficients, and no noise.

Each unit has the F test of its own regression. Dumitrescu and Hurlin (2012) standardize the sum of
the units' statistics by the moments of their F laws. Those laws are not exact in autoregressions,
and a small error in each adds up over the units. So the p-value is that of a scaled chi-squared
variable with the sum's moments in a wild bootstrap. All units share each period's sign, which keeps
any dependence between them.
"""

from functools import cached_property

import numpy as np
import pandas as pd
from scipy import stats

from smkem._checks import choice, whole_number
from smkem._components.signal import by_lag, pulled_inside
from smkem._constants import CHOICE_LEVEL
from smkem._likelihood.recording import Recording
from smkem._links.ratio import KINDS, Outcome
from smkem._links.tests import LinkTests
from smkem._notes import Note, option
from smkem._selection import panels
from smkem._types import FloatArray, IntArray, Seed, Sides


def testable_units(recording: Recording, lags: int) -> list[panels.UnitRegression]:
    if len(units := list(panels.unit_regressions(recording, lags))) < 2:
        raise ValueError(
            Note(
                "Tests by unit need two units with enough complete periods for {lags} lag(s). "
                "Lower the order, or use {}.",
                option("pooled", True),
                lags=lags,
            )
        )
    return units


def _f_test(past: FloatArray, target: FloatArray, tested: IntArray, df: int) -> FloatArray:
    """The sum of the tested slopes and their F statistic; leading axes hold separate samples."""
    inverse = np.linalg.inv(past.swapaxes(-1, -2) @ past)
    slopes = inverse @ past.swapaxes(-1, -2) @ target[..., None]
    variance = np.sum((target - (past @ slopes)[..., 0]) ** 2, axis=-1) / df
    own = slopes[..., tested, :]
    wald = np.sum(own * np.linalg.solve(inverse[..., tested[:, None], tested], own), (-1, -2))
    return np.array([own.sum(axis=(-1, -2)), wald / variance / len(tested)])


def _tested(unit: panels.UnitRegression, link: Sides) -> IntArray:
    if len(link[0]) > 1:
        problem = "Tests by unit take one caused channel at a time. Or use {}."
        raise ValueError(Note(problem, option("pooled", True)))
    return np.arange(unit.past.shape[1]).reshape(-1, unit.present.shape[1])[:, link[1]].ravel()


def unit_tests(units: list[panels.UnitRegression], link: Sides) -> pd.DataFrame:
    tested = _tested(units[0], link)
    table = pd.DataFrame(
        [_f_test(u.past, u.present[:, link[0][0]], tested, u.df_resid) for u in units],
        columns=["coef_sum", "statistic"],
    ).assign(df=len(tested), df_resid=[unit.df_resid for unit in units])
    return table.assign(pvalue=stats.f.sf(table["statistic"], table["df"], table["df_resid"]))


def _null_draws(unit: panels.UnitRegression, link: Sides, signs: FloatArray) -> FloatArray:
    """The F statistics of series from the unit's VAR without the link, with signed errors."""
    (rows, k), tested, (caused,) = unit.present.shape, _tested(unit, link), link[0]
    slopes = np.asarray(np.linalg.lstsq(unit.past, unit.present, rcond=None)[0], dtype=float)
    others = np.setdiff1d(np.arange(len(slopes)), tested)
    slopes[tested, caused] = 0
    own = unit.past[:, others], unit.present[:, caused]
    slopes[others, caused] = np.linalg.lstsq(*own, rcond=None)[0]
    errors = unit.present - unit.past @ slopes
    # Least squares understates each channel's persistence by about this much (Kendall, 1954).
    slopes[:k] += np.diag(1 + 3 * by_lag(slopes.T).sum(axis=0).diagonal()) / rows
    slopes = np.hstack(list(pulled_inside(by_lag(slopes.T)))).T
    windows, past = np.empty((len(signs), rows, k + len(slopes))), unit.past[0]
    for row, window in enumerate(windows.swapaxes(0, 1)):
        window[:, :k], window[:, k:] = past @ slopes + signs[:, [row]] * errors[row], past
        past = window[:, :-k]
    windows -= unit.terms @ (unit.terms.T @ windows)
    return np.asarray(_f_test(windows[..., k:], windows[..., caused], tested, unit.df_resid)[1])


class UnitTests(LinkTests):
    """The estimate, and so each link's size, stays the pooled one."""

    @cached_property
    def _units(self) -> list[panels.UnitRegression]:
        return testable_units(self.likelihood.recording, self.lags)

    def name(self, kind: str) -> str:
        return "Dumitrescu-Hurlin"

    def of_links(
        self,
        links: list[Sides],
        kind: str,
        alpha: float = CHOICE_LEVEL,
        draws: int = 199,
        rng: Seed = None,
    ) -> list[Outcome]:
        choice(kind, "kind", KINDS)
        periods = np.unique(np.concatenate([unit.ticks for unit in self._units]))
        # The same data give the same p-value, unless other draws are asked for.
        rng = np.random.default_rng(0 if rng is None else rng)
        signs = rng.choice([-1.0, 1.0], (whole_number(draws, "draws", 19), len(periods)))
        by_unit = [signs[:, np.searchsorted(periods, unit.ticks)] for unit in self._units]
        return [self._average(link, by_unit) for link in links]

    def _average(self, link: Sides, signs: list[FloatArray]) -> Outcome:
        tests = unit_tests(self._units, link)
        mean, variance = np.sum(stats.f.stats(tests["df"], tests["df_resid"]), axis=1)
        null = np.sum([_null_draws(u, link, s) for u, s in zip(self._units, signs, strict=True)], 0)
        total, law = tests["statistic"].sum(), panels.matched_law(null.mean(), null.var(ddof=1))
        return Outcome(
            float((total - mean) / np.sqrt(variance)),
            int(tests["df"].iloc[0]),
            float(law.sf(total)),
            critical=lambda level: float((law.isf(level) - mean) / np.sqrt(variance)),
        )
