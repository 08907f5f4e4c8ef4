"""Tests that some parameters are zero: likelihood ratio, Wald, and a parametric bootstrap."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import stats

from smkem._estimation.fit import fit
from smkem._estimation.objective import Problem
from smkem._inference.fitted import Fitted
from smkem._inference.ratio import likelihood_ratios, noise_ratio
from smkem._inference.replicates import Simulator, replicate
from smkem._likelihood.interface import Likelihood
from smkem._types import FloatArray, IntArray, Seed

KINDS = {"lr": "likelihood ratio", "wald": "Wald", "bootstrap": "parametric bootstrap"}
# About five minutes of refits, in the units of `affordable_kind`.
_REFIT_BUDGET = 2.5e9
# Beyond this many parameters the Wald test takes the Fisher information, not the Hessian.
_HESSIAN_PARAMETERS = 400


@dataclass(frozen=True)
class Outcome:
    """A test's result; `critical_value` gives its threshold at any level."""

    statistic: float
    df: int
    pvalue: float
    converged: bool = True
    shrink: float = 1.0  # the statistic times this is chi-squared
    null_draws: FloatArray | None = None
    failed: int = 0
    on_boundary: bool = False
    unchecked_pvalue: float | None = None  # for a link that faded with a further lag

    @classmethod
    def of_ratio(cls, statistic: float, df: int, shrink: float, converged: bool) -> "Outcome":
        return cls(statistic, df, float(stats.chi2.sf(shrink * statistic, df)), converged, shrink)

    def critical_value(self, level: float) -> float:
        if self.null_draws is not None:
            rank = int(np.ceil((1 - level) * (len(self.null_draws) + 1) - 1e-9))
            return float(np.append(np.sort(self.null_draws), np.inf)[rank - 1])
        tail = min(2 * level, 1) if self.on_boundary else level
        return float(stats.chi2.isf(tail, self.df) / self.shrink)


def affordable_kind(fitted: Fitted, tests: int, refits: int) -> str:
    """``"lr"``, unless so many ``refits`` for each of the tests would take too long."""
    cost = fitted.objective.sample.cost(fitted.problem.structure)
    return "lr" if tests <= 20 or tests * refits * cost <= _REFIT_BUDGET else "wald"


def ratio_tests(
    fitted: Fitted, restrictions: list[IntArray], *, n_jobs: int | None, progress: bool | None
) -> list[Outcome]:
    # Sims' small-sample correction: each equation's parameters use up as many observations.
    structure, nobs = fitted.problem.structure, fitted.objective.sample.nobs
    shrink = max(1 - fitted.problem.free.sum() / structure.channels / nobs, 0.1)
    ratios = likelihood_ratios(fitted, restrictions, n_jobs=n_jobs, progress=progress)
    return [
        Outcome.of_ratio(ratio.statistic, len(zeros), shrink, ratio.converged)
        for ratio, zeros in zip(ratios, restrictions, strict=True)
    ]


def wald_test(fitted: Fitted, zeros: IntArray) -> Outcome:
    small = len(fitted.theta) <= _HESSIAN_PARAMETERS
    cov = (fitted.covariance if small else fitted.rough_covariance)[np.ix_(zeros, zeros)]
    if not np.isfinite(cov).all():
        raise ValueError(
            "The Wald test needs standard errors, and the likelihood is flat along these "
            "parameters. Use kind='lr'."
        )
    statistic = float(fitted.theta[zeros] @ np.linalg.solve(cov, fitted.theta[zeros]))
    return Outcome(statistic, len(zeros), float(stats.chi2.sf(statistic, len(zeros))))


def _statistic_under_null(problem: Problem, zeros: IntArray, drawn: Likelihood) -> float | None:
    estimate = fit(problem, drawn, tolerance=1e-3)
    fitted = Fitted(estimate.problem, estimate.theta, drawn)
    (ratio,) = likelihood_ratios(fitted, [zeros], n_jobs=1, progress=False)
    return ratio.statistic if ratio.converged else None


def bootstrap_test(
    fitted: Fitted,
    zeros: IntArray,
    count: int,
    *,
    rng: Seed,
    n_jobs: int | None,
    progress: bool | None,
) -> Outcome:
    """The likelihood ratio, against its values on data simulated from the restricted fit."""
    (ratio,) = likelihood_ratios(fitted, [zeros], n_jobs=1, progress=False)
    # Fixed values are in the real data's scaling, which the draws must then share.
    keep_units = bool(np.nan_to_num(fitted.problem.fixed).any())
    draws = replicate(
        Simulator.like(fitted.likelihood, ratio.null, keep_units=keep_units),
        partial(_statistic_under_null, fitted.problem, zeros),
        count,
        rng=rng,
        n_jobs=n_jobs,
        progress=progress,
    )
    null = np.array(draws)
    pvalue = (1 + np.sum(null >= ratio.statistic)) / (1 + len(null))
    failed = count - len(null)
    return Outcome(ratio.statistic, len(zeros), float(pvalue), ratio.converged, 1.0, null, failed)


def noise_test(fitted: Fitted, pivot: int) -> Outcome:
    """A variance cannot be negative, so under the null the ratio is zero half of the time."""
    ratio = noise_ratio(fitted, pivot)
    pvalue = float(stats.chi2.sf(ratio.statistic, 1) / 2) if ratio.statistic else 1.0
    return Outcome(ratio.statistic, 1, pvalue, ratio.converged, on_boundary=True)
