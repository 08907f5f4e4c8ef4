"""The likelihood ratio between the full fit and a fit with some parameters at zero.

The statistic is twice the loss in the objective, penalty included. With ``P`` the prior precision
of the tested parameters and ``C`` their posterior covariance, the prior leaves the directions the
shares ``w = 1 - eig(P^1/2 C P^1/2)`` of their freedom. The statistic is referred to chi-squared
with ``sum(2 w - w^2)`` degrees of freedom, rounded up (Wood, 2013). Without a penalty that is the
textbook test.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy import special, stats
from statsmodels.stats.multitest import multipletests

from smkem._estimation.ascent import ascend, begin, finished, top_near
from smkem._estimation.fit import Fit
from smkem._estimation.objective import Inverse, Objective, on_free
from smkem._estimation.plain import PlainVAR
from smkem._estimation.starts import Starts
from smkem._parallel import one_blas_thread, parallel_map
from smkem._types import FloatArray, IntArray, Sides
from smkem._warnings import ConvergenceWarning

# What a restricted fit may have left to gain: for each restriction, and as a share of a ratio that
# is far beyond any critical value.
_PRECISION, _SHARE = 0.015, 0.005
# Smaller differences in the objective come from where each ascent has stopped.
_OTHER_OPTIMUM = 0.1
ADJUSTMENTS = ("holm", "bonferroni", "fdr_bh", "fdr_by", None)
KINDS = {"lr": "likelihood ratio", "wald": "Wald", "f": "F", "bootstrap": "parametric bootstrap"}


@dataclass(frozen=True)
class Outcome:
    """A test's result; `critical_value` gives its threshold at any level."""

    statistic: float
    df: int
    pvalue: float
    converged: bool = True
    null_draws: FloatArray | None = None
    failed: int = 0
    on_boundary: bool = False
    df_resid: int | None = None  # of an F test
    critical: Callable[[float], float] | None = None  # of a ratio whose exact law is known
    null: FloatArray = field(default_factory=lambda: np.zeros(0))  # the restricted fit's ``theta``
    null_loglike: float = np.nan

    @classmethod
    def chi_squared(cls, statistic: float, df: int, converged: bool = True) -> "Outcome":
        return cls(statistic, df, float(special.chdtrc(df, max(statistic, 0))), converged)

    def critical_value(self, level: float) -> float:
        if self.critical is not None:
            return self.critical(level)
        if self.df_resid is not None:
            return float(stats.f.isf(level, self.df, self.df_resid))
        if self.null_draws is not None:
            rank = int(np.ceil((1 - level) * (len(self.null_draws) + 1) - 1e-9))
            return float(np.append(np.sort(self.null_draws), np.inf)[rank - 1])
        tail = min(2 * level, 1) if self.on_boundary else level
        return float(stats.chi2.isf(tail, self.df))


def likelihood_ratios(
    fitted: Fit, restrictions: list[IntArray], starts: Sequence[FloatArray] | None = None
) -> list[Outcome]:
    """One for each set of positions in ``theta``.

    Where a ratio is large its restricted fit tries further ``starts``, by default the usual ones.
    """
    structure = fitted.structure
    with one_blas_thread():
        full = finished(fitted)
        if starts is None:
            is_cheap = fitted.structure.is_small and fitted.structure.has_noise
            starts = Starts(structure, fitted.likelihood).first() if is_cheap else []
        while True:
            ratios = parallel_map(
                partial(_ratio, full.for_workers(), starts), restrictions, "Links"
            )
            best, objective = min(ratios, key=lambda ratio: ratio.statistic), full.objective
            nulls = [structure.at(ratio.null) for ratio in ratios]
            # A null model may forget more slowly than the exact likelihood's window allows for.
            if slow := [
                at.theta for at in nulls if not objective.sufficient.suffices(at, roughly=True)
            ]:
                longer = Objective.near(structure, fitted.likelihood, full.theta, *slow)
                full = top_near(longer, full.theta)
            elif best.statistic < -2 * _OTHER_OPTIMUM - 20 * objective.structure.negligible_gain:
                # The full fit was a local optimum.
                full = top_near(objective, best.null)
            else:
                return [replace(ratio, statistic=max(ratio.statistic, 0.0)) for ratio in ratios]


def _ratio(full: Fit, starts: Sequence[FloatArray], zeros: IntArray) -> Outcome:
    df, null = _degrees_of_freedom(full, zeros), _restricted(full, zeros)
    # Too poor a restricted fit would make a false link, so a large ratio gets more starts.
    for start in starts:
        if 2 * (full.value - null.value) > 1.5 * df + 1:
            other = _climbed(begin(null.objective, start), full, zeros)
            null = max(null, other, key=lambda each: each.value)
    statistic = 2 * full.sims_factor * (full.value - null.value - null.left)
    outcome = Outcome.chi_squared(statistic, df, null.converged)
    return replace(outcome, null=null.theta, null_loglike=null.loglike)


def _degrees_of_freedom(full: Fit, zeros: IntArray) -> int:
    size = np.sqrt(full.prior_precision[zeros])
    shrunk = full.fisher_covariance[np.ix_(zeros, zeros)] * np.outer(size, size)
    return int(np.clip(math.ceil(len(zeros) - np.sum(shrunk**2)), 1, len(zeros)))


def _restricted(full: Fit, zeros: IntArray) -> Fit:
    """From the top of the full fit's quadratic, or from its estimate if that is the higher."""
    objective = replace(full.objective, structure=full.structure.holding(zeros))
    theta, rows, free = full.theta, full.fisher_covariance[zeros], objective.structure.free
    regression = np.linalg.solve(rows[:, zeros], rows)  # how all parameters follow those held
    predicted = wald_statistic(theta[zeros], rows[:, zeros])
    null = begin(objective, objective.structure.constrain(theta - theta[zeros] @ regression))
    if full.value - null.value > predicted + 1:
        null = max(null, begin(objective, theta), key=lambda each: each.value)
    # Near the full fit its curvature saves the cost of a new one.
    if full.value - null.value < 5 * predicted:
        null.inverse = Inverse(
            on_free(lambda g: full.fisher_covariance @ g - rows @ g @ regression, free)
        )
    return _climbed(null, full, zeros)


def _climbed(null: Fit, full: Fit, zeros: IntArray) -> Fit:
    """A ratio far beyond any critical value may be rough."""
    count = len(zeros)
    return ascend(null, count * _PRECISION, lambda value: _SHARE * (full.value - value - 5 - count))


def wald_statistic(values: FloatArray, covariance: FloatArray) -> float:
    return float(values @ np.linalg.solve(covariance, values))


def least_squares_test(
    plain: PlainVAR, caused: list[int], causing: list[int], kind: str
) -> Outcome:
    """statsmodels' tests. In one equation the likelihood ratio rises with F, and takes its law."""
    statistic, (df, df_resid), pvalue = plain.f_test(caused, causing)
    if kind == "f":
        return Outcome(statistic, df, pvalue, df_resid=df_resid)
    outcome = Outcome.chi_squared(plain.chi_squared(caused, causing, kind), df)
    if kind == "wald" or len(caused) > 1:
        return outcome
    return replace(outcome, pvalue=pvalue, critical=partial(_critical_ratio, plain, df, df_resid))


def _critical_ratio(plain: PlainVAR, df: int, df_resid: int, level: float) -> float:
    return float(plain.df_resid * np.log1p(df * stats.f.isf(level, df, df_resid) / plain.df_resid))


def f_pvalues(plain: PlainVAR | None, links: list[Sides]) -> FloatArray:
    return np.array([plain.f_test(*link)[2] if plain else np.nan for link in links], dtype=float)


def warn_about(outcomes: list[Outcome]) -> None:
    if stalled := sum(not outcome.converged for outcome in outcomes):
        message = f"The fits behind {stalled} test(s) did not converge; those p-values may be off."
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    if failed := sum(outcome.failed for outcome in outcomes):
        message = f"{failed} bootstrap replicate(s) did not converge and were left out."
        warnings.warn(message, ConvergenceWarning, stacklevel=4)


def adjusted(pvalues: FloatArray, method: str | None) -> FloatArray:
    result, tested = pvalues.copy(), np.isfinite(pvalues)
    if method == "holm" and tested.any():
        # statsmodels' Holm forces a garbage collection, which takes longer than a whole fit.
        order = np.flatnonzero(tested)[np.argsort(pvalues[tested])]
        stepped = np.maximum.accumulate(pvalues[order] * np.arange(len(order), 0, -1))
        result[order] = np.minimum(stepped, 1)
    elif method is not None and tested.any():
        result[tested] = multipletests(pvalues[tested], method=method)[1]
    return result
