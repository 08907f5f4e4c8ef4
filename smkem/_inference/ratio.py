"""Likelihood ratios between the full fit and a fit with some parameters at zero.

Without a penalty this is the textbook ratio. With one, two steps keep it chi-squared.

Say the data pull a link from zero by ``u`` standard errors, and the penalty pushes it by ``q``. The
ratio of the objectives is then ``(u + q)^2``, which finds too many links, and that of the plain
likelihoods at the same estimates is ``u^2 - q^2``, which finds too few. The statistic is their
mean, from which ``q^2`` cancels.

A noise variance that the null model cannot identify gives the full model a whole family of
directions in which to find a link, and the best of a family is too good. Such variances are held at
the null's estimate in both fits.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from smkem._components.structure import Parameters
from smkem._estimation.ascent import Ascent, invert_curvature
from smkem._estimation.fit import begin, fit
from smkem._estimation.objective import Objective, Point, Problem
from smkem._estimation.starts import Starts
from smkem._inference.fitted import Fitted, rough_covariance
from smkem._likelihood.recording import chunks
from smkem._parallel import one_blas_thread, parallel_map
from smkem._types import FloatArray, IntArray

# The share of a noise variance's precision that the penalty supplies, above which it is held.
_UNIDENTIFIED = 0.2
_TOLERANCE = 1e-3
_ROUGH_TOLERANCE = 0.1
# Up to this many channels, a link that looks real must also survive fresh starts of the null.
_FRESH_START_CHANNELS = 6
_WIDE_GAP = 15


@dataclass(frozen=True)
class Ratio:
    statistic: float
    converged: bool
    null: Parameters


@dataclass(frozen=True)
class _FullFit:
    """All that a worker needs; it holds the compressed sample, not the data."""

    objective: Objective
    point: Point
    covariance: FloatArray
    fresh_starts: list[FloatArray]
    is_exact: bool = False  # whether the covariance is from the Hessian

    def guess(self, problem: Problem, reach: float) -> Ascent | None:
        """Stand at the top of the quadratic approximation, under the problem's further constraints.

        None if the objective there is more than ``reach`` below the full fit's.
        """
        theta, cov, free = self.point.theta, self.covariance, problem.free
        held = np.flatnonzero(self.objective.problem.free & ~free)
        regression = np.linalg.solve(cov[np.ix_(held, held)], cov[held]).T
        objective = replace(self.objective, problem=problem)
        point = objective.at(problem.constrain(theta - regression @ (theta - problem.fixed)[held]))
        if point is None or self.point.value - point.value >= reach:
            return None
        inverse = (cov - regression @ cov[held])[np.ix_(free, free)]
        return Ascent(objective, point, inverse=inverse.T)


def likelihood_ratios(
    fitted: Fitted,
    restrictions: list[IntArray],
    *,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> list[Ratio]:
    """One ratio for each set of positions in ``theta``."""
    structure, objective = fitted.problem.structure, fitted.objective
    with one_blas_thread():
        small = structure.channels <= _FRESH_START_CHANNELS
        fresh = Starts(structure, fitted.likelihood).first() if small else []
        ratios: dict[int, Ratio] = {}
        pending = list(range(len(restrictions)))
        while pending:
            # For many large refits the Hessian pays: each then takes a few steps, not a hundred.
            exact = not small and fitted.problem.penalised and 50 * len(pending) > structure.size
            full = _polished(objective, fitted.theta, fresh, exact)
            groups = [pending[slice(*ends)] for ends in chunks(0, len(pending), 1 if small else 3)]
            parts = parallel_map(
                partial(_ratios, full),
                [[restrictions[which] for which in group] for group in groups],
                description="Links",
                n_jobs=n_jobs,
                progress=progress,
            )
            ratios.update(zip(pending, (ratio for part in parts for ratio in part), strict=True))
            # A null model may forget more slowly than the window allows for.
            suffices = partial(objective.sample.suffices, roughly=True)
            pending = [which for which in pending if not suffices(ratios[which].null)]
            if pending:
                nulls = [ratios[which].null for which in pending]
                objective = replace(
                    objective, sample=fitted.likelihood.sample_for(*nulls, margin=1)
                )
    return [ratios[which] for which in range(len(restrictions))]


def _polished(
    objective: Objective, theta: FloatArray, fresh: list[FloatArray], exact: bool
) -> _FullFit:
    """The estimate may come from a fit that stopped early."""
    ascent = Ascent(objective, objective.at_valid(theta))
    ascent.run(_TOLERANCE)
    covariance, free = rough_covariance(objective, ascent.point), objective.problem.free
    if exact:
        covariance[np.ix_(free, free)] = invert_curvature(
            -objective.hessian(ascent.point, central=False)
        )
    return _FullFit(objective, ascent.point, covariance, fresh, exact)


def _ratios(full: _FullFit, restrictions: list[IntArray]) -> list[Ratio]:
    return [_ratio(full, zeros) for zeros in restrictions]


def _ratio(full: _FullFit, zeros: IntArray) -> Ratio:
    null = _null_fit(full, zeros)
    problem, theta = full.objective.problem, null.point.theta
    curvature = null.objective.curvature(null.point)
    held = _unidentified_noise(null, curvature)
    top, converged = full.point, null.converged
    # Holding the noise takes a few units off the ratio, and a rough null is no guide to it.
    if null.rival - null.point.value > _WIDE_GAP * (2 + len(zeros)):
        held = held[:0]
    if len(held) or null.point.value > full.point.value:
        objective = replace(full.objective, problem=problem.holding(held, theta[held]))
        freed = None
        if full.is_exact and len(held):
            freed = full.guess(objective.problem, full.point.value - null.point.value)
        if freed is None and problem.penalised:
            freed = Ascent(objective, objective.at_valid(theta))
            freed.use_curvature(curvature)
        freed = _finished(full, freed or begin(objective, theta, em=False))
        # Where the null is plainly false, its estimate may be too far from the full optimum.
        if len(held) and full.point.loglike - freed.point.loglike > 10:
            other = begin(objective, full.point.theta, em=False)
            other.run(_ROUGH_TOLERANCE)
            freed = _finished(full, max(freed, other, key=_height))
        top, converged = freed.point, converged and freed.converged
    statistic = max(_half_penalised(problem, top) - _half_penalised(problem, null.point), 0.0)
    return Ratio(2 * statistic, converged, problem.structure.at(theta))


def _half_penalised(problem: Problem, point: Point) -> float:
    return point.loglike + (problem.penalty(point.theta)[0] / 2 if problem.penalty else 0.0)


def _height(ascent: Ascent) -> float:
    return ascent.point.value


def _finished(full: _FullFit, ascent: Ascent) -> Ascent:
    # With the Hessian, the predicted gain is the true one and needs no margin.
    ascent.run(10 * _TOLERANCE if full.is_exact else _TOLERANCE)
    return ascent


def _null_fit(full: _FullFit, zeros: IntArray) -> Ascent:
    """The best restricted fit. Only too poor a one can make a false link, so doubt buys starts."""
    objective = replace(full.objective, problem=full.objective.problem.holding(zeros))
    theta = full.point.theta
    near = full.guess(objective.problem, (100 if full.is_exact else 10) + len(zeros))
    if near is not None and objective.problem.penalised:
        ascents, others = [near], [] if full.is_exact else [theta]
    else:  # without a penalty the guess may be on a boundary, which begin steps away from
        ascents, others = [begin(objective, theta, em=False)], [near.point.theta] if near else []
    rival = full.point.value if full.point.expected is None else -np.inf
    ascents[0].rival = rival
    ascents[0].run(_ROUGH_TOLERANCE)
    if 2 * (full.point.loglike - ascents[0].point.loglike) > 1.5 * len(zeros) + 1:
        starts = [*others, *full.fresh_starts]
        if near is None and full.point.expected is None and len(starts) > 1:
            # Across so wide a gap, one fresh start of Fisher scoring is enough.
            is_wide = full.point.loglike - ascents[0].point.loglike > _WIDE_GAP * len(zeros)
            starts = starts[:1] if is_wide else starts
        for start in starts:
            ascents.append(begin(objective, start, em=False))
            ascents[-1].rival = rival
            ascents[-1].run(_ROUGH_TOLERANCE)
    return _finished(full, max(ascents, key=_height))


def _unidentified_noise(null: Ascent, curvature: FloatArray) -> IntArray:
    problem = null.objective.problem
    pivots = problem.structure.noise_pivots
    pivots = pivots[problem.free[pivots]]
    if problem.penalty is None or not len(pivots):
        return pivots[:0]
    free = problem.free
    columns = np.linalg.solve(
        curvature[np.ix_(free, free)], np.eye(len(free))[np.ix_(free, pivots)]
    )
    from_penalty = problem.penalty.curvature(null.point.theta)[free] @ columns**2
    variances = columns[np.cumsum(free)[pivots] - 1, np.arange(len(pivots))]
    return np.asarray(pivots[from_penalty > _UNIDENTIFIED * variances])


def noise_ratio(fitted: Fitted, pivot: int) -> Ratio:
    """The ratio for one noise variance against zero, which the penalty would forbid."""
    problem = replace(fitted.problem, penalised=False)
    null_problem = problem.holding(np.array([pivot]))
    with one_blas_thread():
        null = fit(
            null_problem, fitted.likelihood, warm_starts=[fitted.theta], tolerance=_TOLERANCE
        )
        starts = [fitted.theta, null.theta]
        full = fit(problem, fitted.likelihood, starts=starts, tolerance=_TOLERANCE, warm=True)
    statistic = 2 * (full.loglike - null.loglike)
    at_zero = statistic < 4 * _TOLERANCE  # as near to zero as the two ascents can tell
    return Ratio(0.0 if at_zero else statistic, null.converged and full.converged, null.parameters)
