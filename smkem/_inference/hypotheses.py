"""Tests that some parameters are zero: likelihood ratio, Wald, and a parametric bootstrap."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special, stats

from smkem._estimation.fit import fit
from smkem._estimation.objective import Problem
from smkem._inference.fitted import Fitted
from smkem._inference.ratio import Ratio, likelihood_ratios, noise_ratio
from smkem._inference.replicates import Simulator, replicate
from smkem._likelihood.interface import Likelihood
from smkem._parallel import one_blas_thread
from smkem._types import FloatArray, IntArray, Seed

KINDS = {"lr": "likelihood ratio", "wald": "Wald", "bootstrap": "parametric bootstrap"}
# Beyond this many parameters the Wald test takes the Fisher information, not the Hessian.
_HESSIAN_PARAMETERS = 400
# Up to this many channels every restricted fit is compared with the full one, and beyond it those
# whose ratio is zero.
_COMPARED_CHANNELS = 6
# Smaller differences in the objective come from where each ascent has stopped.
_OTHER_OPTIMUM = 0.1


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
    unchecked_pvalue: float | None = None  # for a link that faded with a further lag
    pvalue_without_noise: float | None = None  # for one that unseen noise would explain
    shortfall: float = 0.0  # by how much a restart has beaten the full fit's objective

    @classmethod
    def chi_squared(cls, statistic: float, df: int, converged: bool = True) -> "Outcome":
        return cls(statistic, df, float(special.chdtrc(df, max(statistic, 0))), converged)

    def critical_value(self, level: float) -> float:
        if self.null_draws is not None:
            rank = int(np.ceil((1 - level) * (len(self.null_draws) + 1) - 1e-9))
            return float(np.append(np.sort(self.null_draws), np.inf)[rank - 1])
        tail = min(2 * level, 1) if self.on_boundary else level
        return float(stats.chi2.isf(tail, self.df))


def sims_factor(fitted: Fitted) -> float:
    """Sims' small-sample correction: each equation's parameters use up as many observations."""
    problem, nobs = fitted.problem, fitted.objective.sample.nobs
    return float(max(1 - problem.free.sum() / problem.structure.channels / nobs, 0.1))


def ratio_tests(
    fitted: Fitted, restrictions: list[IntArray], *, n_jobs: int | None, progress: bool | None
) -> list[Outcome]:
    """A restricted fit that beats the full one has found another optimum, and restarts it there."""
    problem = fitted.problem
    if not problem.has_noise and problem.structure.channels <= _COMPARED_CHANNELS:
        # Without noise there is one optimum, so one start finds it.
        with one_blas_thread():
            best = _refitted(fitted, fitted.theta)
            return [quick_ratio_test(best, zeros, best.theta, 1e-3)[0] for zeros in restrictions]
    ratios_of = partial(likelihood_ratios, n_jobs=n_jobs, progress=progress)
    ratios, best = ratios_of(fitted, restrictions), fitted
    for which, zeros in enumerate(restrictions):
        if (other := _restarted(best, ratios[which])) is None:
            continue
        if other.point.value > best.point.value + _OTHER_OPTIMUM:
            best, ratios = other, ratios_of(other, restrictions)
        else:
            (there,) = ratios_of(other, [zeros])
            ratios[which] = max(ratios[which], there, key=lambda ratio: ratio.statistic)
    shortfall = 0.0 if best is fitted else best.point.value - fitted.point.value
    outcomes = (
        Outcome.chi_squared(sims_factor(fitted) * ratio.statistic, len(zeros), ratio.converged)
        for ratio, zeros in zip(ratios, restrictions, strict=True)
    )
    return [replace(outcome, shortfall=shortfall) for outcome in outcomes]


def quick_ratio_test(
    fitted: Fitted, zeros: IntArray, start: FloatArray, tolerance: float = 0.03
) -> tuple[Outcome, FloatArray]:
    """The test from one fit of the null, and that fit's ``theta``."""
    problem, likelihood = fitted.problem, fitted.likelihood
    # The other coefficients make up for the link as far as they can, which keeps any unit root.
    cov, coefs = fitted.rough_covariance, problem.structure.coef_part
    start = start.copy()
    start[coefs] -= cov[coefs, zeros] @ np.linalg.solve(cov[np.ix_(zeros, zeros)], start[zeros])
    null = fit(problem.holding(zeros), likelihood, starts=[start], tolerance=tolerance, warm=True)
    # The mean of the penalised and the plain ratio, as in the thorough test.
    statistic = fitted.point.value - null.value + fitted.point.loglike - null.loglike
    outcome = Outcome.chi_squared(
        sims_factor(fitted) * max(statistic, 0), len(zeros), null.converged
    )
    return outcome, null.theta


def _restarted(fitted: Fitted, ratio: Ratio) -> Fitted | None:
    """The full fit from the null's estimate, if that is the better of the two."""
    if ratio.statistic and fitted.problem.structure.channels > _COMPARED_CHANNELS:
        return None
    with one_blas_thread():
        null, full = fitted.objective.at(ratio.null.theta), fitted.point
        if null is None or (
            null.value < full.value + _OTHER_OPTIMUM and null.loglike < full.loglike + 1
        ):
            return None
        return _refitted(fitted, null.theta)


def _refitted(fitted: Fitted, start: FloatArray) -> Fitted:
    estimate = fit(fitted.problem, fitted.likelihood, starts=[start], tolerance=1e-3, warm=True)
    return Fitted(fitted.problem, estimate.theta, fitted.likelihood)


def wald_test(fitted: Fitted, zeros: IntArray, covariance: FloatArray | None = None) -> Outcome:
    """``covariance`` is that of ``theta``; by default it comes from the objective's curvature."""
    if covariance is None:
        small = len(fitted.theta) <= _HESSIAN_PARAMETERS
        covariance = fitted.covariance if small else fitted.rough_covariance
    cov = covariance[np.ix_(zeros, zeros)]
    if not np.isfinite(cov).all() or np.linalg.matrix_rank(cov, rtol=1e-12) < len(zeros):
        raise ValueError(
            "The Wald test needs standard errors, and these parameters have none: the likelihood "
            "is flat along them, or the clusters are too few. Use kind='lr'."
        )
    return Outcome.chi_squared(wald_statistic(fitted.theta[zeros], cov), len(zeros))


def wald_statistic(values: FloatArray, covariance: FloatArray) -> float:
    return float(values @ np.linalg.solve(covariance, values))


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
    factor = sims_factor(fitted)  # it changes no p-value, and gives a link one statistic
    return Outcome(
        factor * ratio.statistic, len(zeros), float(pvalue), ratio.converged, factor * null, failed
    )


def noise_test(fitted: Fitted, pivot: int) -> Outcome:
    """A variance cannot be negative, so under the null the ratio is zero half of the time."""
    ratio = noise_ratio(fitted, pivot)
    pvalue = float(stats.chi2.sf(ratio.statistic, 1) / 2) if ratio.statistic else 1.0
    return Outcome(ratio.statistic, 1, pvalue, ratio.converged, on_boundary=True)


def components_test(fitted: Fitted, channel: Hashable) -> Outcome:
    """That no component reaches a channel, lines aside.

    Without noise its colour means nothing, so the ratio has no known law. Counting every
    parameter that goes as a degree of freedom errs on the safe side.
    """
    structure = fitted.problem.structure
    others = [
        replace(other, channels=tuple(name for name in other.names if name != channel))
        if other.is_noise and not other.lines
        else other
        for other in structure.others
    ]
    smaller = replace(structure, others=tuple(other for other in others if other.names))
    problem = Problem(smaller, True, smaller.carried(structure, fitted.problem.fixed, np.nan))
    if not (df := int(fitted.problem.free.sum() - problem.free.sum())):
        raise ValueError(
            f"No free parameter of the noise reaches {channel!r}, so there is no test."
        )
    warm = smaller.carried(structure, fitted.theta, 0.0)
    null = fit(problem, fitted.likelihood, warm_starts=[warm], tolerance=0.01)
    statistic = max(2 * (fitted.point.loglike - null.loglike), 0.0)
    return Outcome.chi_squared(statistic, df, null.converged)
