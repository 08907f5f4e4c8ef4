"""Likelihood ratios between the full fit and a fit with some parameters at zero.

Without a penalty this is the textbook ratio. With one, two steps keep it chi-squared.

Say the data pull a link from zero by ``u`` standard errors, and the penalty pushes it by ``q``. The
ratio of the objectives is then ``(u + q)^2``, which finds too many links, and that of the plain
likelihoods at the same estimates is ``u^2 - q^2``, which finds too few. The statistic is their
mean, from which ``q^2`` cancels.

A noise variance that the null model cannot identify gives the full model a whole family of
directions in which to find a link, and the best of a family is too good. Such variances are held at
the null's estimate in both fits.

With many channels all refits share the full fit's curvature. Of very many links, those with small
ratios get the ratio that its quadratic predicts, if a few refits agree.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from smkem._components.structure import Parameters
from smkem._estimation.ascent import Ascent
from smkem._estimation.curvature import DenseInverse, is_interior, rough_covariance
from smkem._estimation.fit import begin, fit
from smkem._estimation.objective import Objective, Point, Problem
from smkem._estimation.starts import Starts
from smkem._inference.fitted import Fitted
from smkem._inference.quadratic import Quadratic
from smkem._likelihood.recording import chunks
from smkem._parallel import one_blas_thread, parallel_map
from smkem._types import FloatArray, IntArray

# The share of a noise variance's precision that the penalty supplies, above which it is held.
_UNIDENTIFIED = 0.2
_TOLERANCE = 1e-3
_ROUGH_TOLERANCE = 0.1
# Up to this many channels, a link that looks real must also survive fresh starts of the null.
_FRESH_START_CHANNELS = 6
# Of more links than this, those with a predicted p-value above a level are not refitted, if the
# largest few of them are right to the share that goes with that level.
_ALL_REFITTED, _CHECKED = 100, 5
_PREDICTED = ((0.002, 0.05), (0.1, 0.15))
# What a refit of many channels may have left to gain: in all, and as a share of a large ratio.
_REGULAR_PRECISION, _IRREGULAR_PRECISION = (0.2, 0.08), (0.01, 0.01)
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
        return Ascent(objective, point, inverse=DenseInverse(inverse.T))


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
            if small or not is_interior(fitted.problem):
                task, batch = partial(_ratios, _polished(objective, fitted.theta, fresh)), 1
            else:
                shared = _SharedFit.of(fitted, objective)
                if len(pending) > _ALL_REFITTED and not ratios:
                    ratios |= shared.settled({which: restrictions[which] for which in pending})
                    pending = [which for which in pending if which not in ratios]
                task, batch = partial(_shared_ratios, shared), 4
            groups = [pending[slice(*ends)] for ends in chunks(0, len(pending), batch)]
            parts = parallel_map(
                task,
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


@dataclass(frozen=True)
class _SharedFit:
    """A fit of many channels. What the data do not identify is judged once, from it."""

    quadratic: Quadratic
    unidentified: IntArray

    @classmethod
    def of(cls, fitted: Fitted, objective: Objective) -> "_SharedFit":
        problem, covariance = fitted.problem, fitted.rough_covariance
        point = fitted.point if objective is fitted.objective else objective.at_valid(fitted.theta)
        if point.gradient @ covariance @ point.gradient > 20 * _TOLERANCE:  # it stopped early
            ascent = Ascent(objective, point)
            ascent.run(_TOLERANCE)
            point, covariance = ascent.point, rough_covariance(objective, ascent.point)
        pivots = _free_noise_pivots(problem)
        weak = _from_penalty(problem, point.theta, pivots, covariance[pivots].T)
        return cls(Quadratic.at(objective, point, covariance), weak)

    def settled(self, restrictions: dict[int, IntArray]) -> dict[int, Ratio]:
        """The ratios that can be predicted, as far up as refits bear out the largest few."""
        guesses = {which: self.predicted(zeros) for which, zeros in restrictions.items()}
        checks: dict[int, Ratio] = {}
        for level, share in _PREDICTED:
            ratios = {which: ratio for which, (ratio, pvalue) in guesses.items() if pvalue > level}
            largest = sorted(ratios, key=lambda which: ratios[which].statistic)[-_CHECKED:]
            checks |= {which: self.refitted(restrictions[which]) for which in largest}
            errors = [abs(checks[which].statistic - ratios[which].statistic) for which in largest]
            if sum(errors) <= share * sum(ratios[which].statistic for which in largest):
                return ratios | checks
        return checks

    def predicted(self, zeros: IntArray) -> tuple[Ratio, float]:
        """The ratio on the quadratic, and its p-value with or without held noise: the smaller."""
        quadratic, held = self.quadratic, self.unidentified
        null, drop = quadratic.top(zeros, 0.0)
        top, given_up = quadratic.top(held, null[held])
        statistic = max(2 * (self._lowered(null, drop) - self._lowered(top, given_up)), 0.0)
        ratio = Ratio(statistic, True, quadratic.objective.problem.structure.at(null))
        return ratio, float(special.chdtrc(len(zeros), max(2 * drop, statistic)))

    def refitted(self, zeros: IntArray) -> Ratio:
        quadratic, held = self.quadratic, self.unidentified
        null = self._finished(quadratic.ascent(zeros, 0.0, quadratic.theta), len(zeros))
        theta, drop = null.point.theta, quadratic.value - null.point.value - null.left
        (top, given_up), converged = quadratic.top(held, theta[held]), null.converged
        if drop > _WIDE_GAP * (2 + len(zeros)):  # as in `_ratio`
            top, given_up = quadratic.theta, 0.0
        elif drop < 0 or given_up > _ROUGH_TOLERANCE * max(1, drop / 10):
            freed = quadratic.ascent(held, theta[held], theta)
            if freed.point.value < null.point.value:
                freed.move_to(null.point)
            freed = self._finished(freed, 0)
            top, given_up = freed.point.theta, quadratic.value - freed.point.value - freed.left
            converged = converged and freed.converged
        statistic = 2 * (self._lowered(theta, drop) - self._lowered(top, given_up))
        return Ratio(max(statistic, 0.0), converged, null.point.parameters)

    def _lowered(self, theta: FloatArray, drop: float) -> float:
        """A drop in the objective, as one with half of the penalty, up to a constant."""
        penalty = self.quadratic.objective.problem.penalty
        return drop + (penalty(theta)[0] / 2 if penalty else 0.0)

    def _finished(self, ascent: Ascent, df: int) -> Ascent:
        """Finely where the verdict could turn on it, and beyond to a small share of the ratio."""
        ascent.rival, ascent.margin = self.quadratic.value, 4.0 + df / 2
        # Where the quadratic is a good guide, the predicted gain can stand for the last step.
        is_white = self.quadratic.objective.problem.structure.is_white
        is_regular = not len(self.quadratic.excess) or (is_white and not len(self.unidentified))
        tolerance, ascent.share = _REGULAR_PRECISION if is_regular else _IRREGULAR_PRECISION
        ascent.run(tolerance)
        return ascent


def _shared_ratios(shared: _SharedFit, restrictions: list[IntArray]) -> list[Ratio]:
    return [shared.refitted(zeros) for zeros in restrictions]


def _polished(objective: Objective, theta: FloatArray, fresh: list[FloatArray]) -> _FullFit:
    """The estimate may come from a fit that stopped early."""
    ascent = Ascent(objective, objective.at_valid(theta))
    ascent.run(_TOLERANCE)
    return _FullFit(objective, ascent.point, rough_covariance(objective, ascent.point), fresh)


def _ratios(full: _FullFit, restrictions: list[IntArray]) -> list[Ratio]:
    return [_ratio(full, zeros) for zeros in restrictions]


def _ratio(full: _FullFit, zeros: IntArray) -> Ratio:
    null = _null_fit(full, zeros)
    problem, theta = full.objective.problem, null.point.theta
    held = zeros[:0]
    if problem.penalised:
        curvature = null.objective.curvature(null.point)
        held = _unidentified_noise(null, curvature)
    top, converged = full.point, null.converged
    # Holding the noise takes a few units off the ratio, and a rough null is no guide to it.
    if null.rival - null.point.value > _WIDE_GAP * (2 + len(zeros)):
        held = held[:0]
    if len(held) or null.point.value > full.point.value:
        objective = replace(full.objective, problem=problem.holding(held, theta[held]))
        freed = None
        if problem.penalised:
            freed = Ascent(objective, objective.at_valid(theta))
            freed.use_curvature(curvature)
        freed = _finished(freed or begin(objective, theta, em=False))
        # Where the null is plainly false, its estimate may be too far from the full optimum.
        if len(held) and full.point.loglike - freed.point.loglike > 10:
            other = begin(objective, full.point.theta, em=False)
            other.run(_ROUGH_TOLERANCE)
            freed = _finished(max(freed, other, key=_height))
        top, converged = freed.point, converged and freed.converged
    statistic = max(_half_penalised(problem, top) - _half_penalised(problem, null.point), 0.0)
    return Ratio(2 * statistic, converged, problem.structure.at(theta))


def _half_penalised(problem: Problem, point: Point) -> float:
    return point.loglike + (problem.penalty(point.theta)[0] / 2 if problem.penalty else 0.0)


def _height(ascent: Ascent) -> float:
    return ascent.point.value


def _finished(ascent: Ascent) -> Ascent:
    ascent.run(_TOLERANCE)
    return ascent


def _null_fit(full: _FullFit, zeros: IntArray) -> Ascent:
    """The best restricted fit. Only too poor a one can make a false link, so doubt buys starts."""
    objective = replace(full.objective, problem=full.objective.problem.holding(zeros))
    theta = full.point.theta
    near = full.guess(objective.problem, 10 + len(zeros))
    if near is not None and objective.problem.penalised:
        ascents, others = [near], [theta]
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
    return _finished(max(ascents, key=_height))


def _free_noise_pivots(problem: Problem) -> IntArray:
    pivots = problem.structure.noise_pivots
    return np.asarray(pivots[problem.free[pivots]])


def _unidentified_noise(null: Ascent, curvature: FloatArray) -> IntArray:
    problem = null.objective.problem
    pivots, free = _free_noise_pivots(problem), problem.free
    if not len(pivots):
        return pivots
    columns = np.zeros((len(free), len(pivots)))
    columns[pivots, range(len(pivots))] = 1
    columns[free] = np.linalg.solve(curvature[np.ix_(free, free)], columns[free])
    return _from_penalty(problem, null.point.theta, pivots, columns)


def _from_penalty(
    problem: Problem, theta: FloatArray, pivots: IntArray, columns: FloatArray
) -> IntArray:
    """Those of the pivots that the penalty holds up, given their columns of the covariance."""
    if problem.penalty is None:
        return pivots[:0]
    from_penalty = problem.penalty.curvature(theta) @ columns**2
    return np.asarray(pivots[from_penalty > _UNIDENTIFIED * columns[pivots, range(len(pivots))]])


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
