"""Whether the data show any noise, and what follows for the estimate and the links if they do not.

Noise can stand in for a link and a link for noise, so in a short series merely allowing for noise
costs half of the power. Where the data show none, the estimate is therefore the plain VAR's. But
noise that cannot be seen can still make a link, so each link is checked with the noise left free.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from smkem._components.structure import Structure
from smkem._components.white import White
from smkem._estimation.fit import Estimate, fit
from smkem._estimation.objective import Problem
from smkem._estimation.starts import Starts
from smkem._inference.fitted import Fitted
from smkem._inference.hypotheses import Outcome, quick_ratio_test, ratio_tests, sims_factor
from smkem._likelihood.interface import Likelihood
from smkem._parallel import one_blas_thread
from smkem._types import IntArray

LEVEL = 0.05
# A link must keep this share of its statistic, and a p-value no larger, once noise is allowed for.
_KEPT_SHARE = 1 / 3
_LARGEST_PVALUE = 0.2
# The check can only raise a p-value, so above this it would change no verdict.
_LARGEST_CHECKED = 0.1
_TOLERANCE = 0.01


class Tested(NamedTuple):
    estimate: Estimate
    pvalue: float | None  # None if the fit did not converge
    rejected: Fitted | None  # the fit with noise, if the estimate has none


def is_testable(problem: Problem) -> bool:
    """Whether the model has white noise alone, and no variance of it is fixed above zero."""
    structure = problem.structure
    parts = [part.component for part in structure.noise_parts]
    is_diagonal = all(isinstance(part, White) and part.cov_type == "diagonal" for part in parts)
    fixed = problem.fixed[structure.noise_part]
    return is_diagonal and bool(np.isnan(fixed).any()) and not np.nan_to_num(fixed).any()


def without_noise(structure: Structure) -> Structure:
    return replace(structure, others=tuple(c for c in structure.others if not c.is_noise))


def held_at_zero(problem: Problem) -> Problem:
    """The same parameters, with white noise's variances at zero."""
    return problem.holding(problem.structure.noise_pivots)


def fit_without_noise(problem: Problem, likelihood: Likelihood, **settings: Any) -> Estimate:
    """The fit of the same problem with no noise; its ``theta`` ends before the noise's part."""
    structure = without_noise(problem.structure)
    plain = Problem(structure, problem.penalised, problem.fixed[: structure.size])
    return fit(plain, likelihood, **settings)


def noise_pvalue(fitted: Fitted) -> float:
    """The likelihood ratio of the fit with its noise against the fit with none."""
    problem = fitted.problem
    if not problem.free[problem.structure.noise_part].any():
        return 1.0
    with one_blas_thread():
        null = fit_without_noise(problem, fitted.likelihood, tolerance=_TOLERANCE, warm=True)
    return _pvalue(fitted, null)


def _pvalue(fitted: Fitted, null: Estimate) -> float:
    count = int(fitted.problem.free[fitted.problem.structure.noise_part].sum())
    return mixture_pvalue(2 * sims_factor(fitted) * (fitted.point.loglike - null.loglike), count)


def mixture_pvalue(statistic: float, variances: int) -> float:
    """Under the null each variance's estimate is zero half of the time (Self and Liang, 1987)."""
    if statistic <= 0:
        return 1.0
    positive = np.arange(1, variances + 1)
    return float(stats.binom.pmf(positive, variances, 0.5) @ stats.chi2.sf(statistic, positive))


def fit_if_shown(problem: Problem, likelihood: Likelihood, **settings: Any) -> Tested:
    """The fit with noise if the data show it, and else the fit without."""
    null = fit_without_noise(problem, likelihood, tolerance=_TOLERANCE, warm=True)
    # So small a gain is below the test's critical value, and a fit with it is not worth finishing.
    least = min(problem.free[problem.structure.noise_part].sum() + 1, 9) / 2
    estimate = fit(problem, likelihood, floor=null.loglike + least, **settings)
    noisy = Fitted(estimate.problem, estimate.theta, likelihood)
    if not estimate.converged:
        return Tested(estimate, None, None)
    pvalue = _pvalue(noisy, null)
    if pvalue < LEVEL:
        return Tested(estimate, pvalue, None)
    own = {name: value for name, value in settings.items() if not name.endswith("starts")}
    return Tested(fit_without_noise(problem, likelihood, **own), pvalue, noisy)


def refit_with_noise(problem: Problem, likelihood: Likelihood, near: Fitted | None) -> Fitted:
    """A rough fit of a problem with noise, from a like one at a lower order if there is one."""
    structure = problem.structure
    starts = None if near is None else [structure.carried(near.problem.structure, near.theta, 0.0)]
    with one_blas_thread():
        estimate = fit(problem, likelihood, starts=starts, tolerance=_TOLERANCE, warm=bool(near))
    return Fitted(estimate.problem, estimate.theta, likelihood)


def needs_check(outcome: Outcome) -> bool:
    return outcome.pvalue <= _LARGEST_CHECKED


def checked(noisy: Fitted, zeros: IntArray, outcome: Outcome) -> Outcome:
    """A test without noise gives way to the test with it where noise explains the link."""
    # The null with little noise is the one that was just rejected, so this starts with much.
    start = Starts(noisy.problem.structure, noisy.likelihood).with_noise(0.8)
    with one_blas_thread():
        quick, _ = quick_ratio_test(noisy, zeros, start)
    if not _explains(quick, outcome):
        return outcome
    reported = quick
    # Below this, whatever explains the link leaves it far from significant.
    if needs_check(Outcome.chi_squared(_KEPT_SHARE * outcome.statistic, outcome.df)):
        (thorough,) = ratio_tests(noisy, [zeros], n_jobs=1, progress=False)
        reported = thorough if _explains(thorough, outcome) else quick
    return replace(reported, pvalue_without_noise=outcome.pvalue)


def _explains(with_noise: Outcome, without: Outcome) -> bool:
    is_faded = with_noise.statistic < _KEPT_SHARE * without.statistic
    return is_faded or with_noise.pvalue > _LARGEST_PVALUE
