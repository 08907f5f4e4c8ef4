"""Whether the data show any noise, and what follows for the estimate and the links if they do not.

Noise can stand in for a link and a link for noise, so in a short series merely allowing for noise
costs half of the power. Where the data show none, the estimate is therefore the plain VAR's. But
noise that cannot be seen can still make a link, so each link is checked with the noise left free.
"""

from dataclasses import replace

import numpy as np
from scipy import stats

from smkem._components.structure import Structure
from smkem._components.white import White
from smkem._estimation.fit import Estimate, fit
from smkem._estimation.objective import Problem
from smkem._estimation.starts import Starts
from smkem._inference.fitted import Fitted
from smkem._inference.hypotheses import Outcome, ratio_tests, sims_factor
from smkem._parallel import one_blas_thread
from smkem._types import FloatArray, IntArray

LEVEL = 0.05
# A link must keep this share of its statistic, and a p-value no larger, once noise is allowed for.
_KEPT_SHARE = 1 / 3
_LARGEST_PVALUE = 0.2
# The check can only raise a p-value, so above this it would change no verdict.
_LARGEST_CHECKED = 0.1
_TOLERANCE = 0.01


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


def fit_without_noise(fitted: Fitted, **settings: object) -> Estimate:
    """The fit of the same problem with no noise; its ``theta`` ends before the noise's part."""
    problem = fitted.problem
    structure = without_noise(problem.structure)
    plain = Problem(structure, problem.penalised, problem.fixed[: structure.size])
    return fit(plain, fitted.likelihood, **settings)  # type: ignore[arg-type]


def noise_pvalue(fitted: Fitted) -> float:
    """The likelihood ratio of the fit with its noise against the fit with none."""
    problem = fitted.problem
    count = int(problem.free[problem.structure.noise_part].sum())
    if not count:
        return 1.0
    with one_blas_thread():
        null = fit_without_noise(fitted, tolerance=_TOLERANCE, warm=True)
    return mixture_pvalue(2 * sims_factor(fitted) * (fitted.point.loglike - null.loglike), count)


def mixture_pvalue(statistic: float, variances: int) -> float:
    """Under the null each variance's estimate is zero half of the time (Self and Liang, 1987)."""
    if statistic <= 0:
        return 1.0
    positive = np.arange(1, variances + 1)
    return float(stats.binom.pmf(positive, variances, 0.5) @ stats.chi2.sf(statistic, positive))


def refit_with_noise(problem: Problem, fitted: Fitted) -> Fitted:
    """``problem`` leaves free the noise that ``fitted`` holds at zero."""
    starts: list[FloatArray] = Starts(problem.structure, fitted.likelihood).first()
    with one_blas_thread():
        estimate = fit(problem, fitted.likelihood, starts=starts, tolerance=_TOLERANCE)
    return Fitted(estimate.problem, estimate.theta, fitted.likelihood)


def needs_check(outcome: Outcome) -> bool:
    return outcome.pvalue <= _LARGEST_CHECKED


def checked(
    noisy: Fitted,
    restrictions: list[IntArray],
    outcomes: list[Outcome],
    *,
    n_jobs: int | None,
    progress: bool | None,
) -> list[Outcome]:
    """A test without noise gives way to the test with it where noise explains the link."""
    with_noise = ratio_tests(noisy, restrictions, n_jobs=n_jobs, progress=progress)
    return [
        replace(other, pvalue_without_noise=own.pvalue)
        if other.pvalue > _LARGEST_PVALUE or other.statistic < _KEPT_SHARE * own.statistic
        else own
        for own, other in zip(outcomes, with_noise, strict=True)
    ]
