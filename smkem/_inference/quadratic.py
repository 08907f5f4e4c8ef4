"""The objective near its maximum as a quadratic, which all the refits of a large model share.

It says where a restricted fit will end and how the objective bends there, so most refits need a few
evaluations and no curvature of their own.
"""

from dataclasses import dataclass, replace

import numpy as np

from smkem._estimation.ascent import Ascent
from smkem._estimation.curvature import RecursiveInverse
from smkem._estimation.fit import begin
from smkem._estimation.objective import Objective, Point, Problem
from smkem._types import FloatArray, IntArray

_FEWEST_PROBES, _MOST_PROBES = 5, 60
# Fisher's curvature is good enough if the Hessian's is within this factor of it.
_AGREEMENT = 1.6
# The Hessian may be flat or convex along a ridge, which must not send a guess off along it.
_FLATTEST = 0.3


@dataclass(frozen=True)
class Quadratic:
    """Its top is at ``theta``. The inverse of its curvature is Fisher's ``covariance``, plus each
    of ``excess`` times the outer product of that row of ``directions``.
    """

    objective: Objective
    theta: FloatArray
    value: float
    covariance: FloatArray
    directions: FloatArray
    excess: FloatArray

    @classmethod
    def at(cls, objective: Objective, point: Point, covariance: FloatArray) -> "Quadratic":
        ratios, directions = _hessian_ratios(objective, point, covariance)
        excess = 1 / np.maximum(ratios, _FLATTEST) - 1
        return cls(objective, point.theta, point.value, covariance, directions, excess)

    def _rows(self, held: IntArray) -> FloatArray:
        correction = (self.directions[:, held].T * self.excess) @ self.directions
        return np.asarray(self.covariance[held] + correction)

    def top(self, held: IntArray, values: FloatArray | float) -> tuple[FloatArray, float]:
        """Where it is highest with these values held, and how much lower it is there."""
        rows, distance = self._rows(held), self.theta[held] - values
        pull = np.linalg.solve(rows[:, held], distance)
        theta = self.theta - pull @ rows
        theta[held] = values
        return theta, float(pull @ distance / 2)

    def ascent(self, held: IntArray, values: FloatArray | float, other: FloatArray) -> Ascent:
        """One on the true objective that stands at that top or, if it is higher, near ``other``."""
        objective = replace(self.objective, problem=self.objective.problem.holding(held, values))
        theta, drop = self.top(held, values)
        point = objective.at(theta)
        ascents = [] if point is None else [Ascent(objective, point)]
        if point is None or self.value - point.value > 2 * drop + 1:
            ascents.append(begin(objective, other, em=False))
        ascent = max(ascents, key=lambda each: each.point.value)
        ascent.inverse = self._inverse(objective.problem, held)
        return ascent

    def _inverse(self, problem: Problem, held: IntArray) -> RecursiveInverse:
        """The covariance given the values that are ``held``."""
        rows = self._rows(held)
        regression = np.linalg.solve(rows[:, held], rows)

        def times(gradient: FloatArray) -> FloatArray:
            whole = np.zeros(len(self.theta))
            whole[problem.free] = gradient
            step = self.covariance @ whole + self.directions @ whole * self.excess @ self.directions
            return np.asarray((step - rows @ whole @ regression)[problem.free])

        return RecursiveInverse(times)


def _hessian_ratios(
    objective: Objective, point: Point, covariance: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The directions in which the Hessian is farthest from Fisher's curvature, and their ratios.

    Lanczos's method finds them from differences of the gradient, one evaluation for each. Short
    trials and weakly identified noise make a few ratios far from one.
    """
    free = objective.problem.free
    # Any vector without a pattern will do to start from.
    slope = np.sin(np.arange(len(free)) ** 2.0 + 1) / np.sqrt(covariance.diagonal() + ~free) * free
    moves, slopes, bends = np.zeros((3, 0, len(free)))
    ratios, vectors = np.zeros(0), np.zeros((0, 0))
    for count in range(1, min(_MOST_PROBES, free.sum() // 2) + 1):
        for _ in range(2):
            slope = slope - moves @ slope @ slopes
        move = covariance @ slope
        length = np.sqrt(max(float(move @ slope), 0))
        moved = objective.at(point.theta + 1e-3 * move / length) if length > 1e-6 else None
        if moved is None:
            break
        moves, slopes = np.vstack([moves, move / length]), np.vstack([slopes, slope / length])
        slope = 1e3 * (point.gradient - moved.gradient) * free
        bends = np.vstack([bends, slope])
        ratios, vectors = np.linalg.eigh(moves @ bends.T + bends @ moves.T)
        ratios /= 2
        if count >= _FEWEST_PROBES and 1 / _AGREEMENT < ratios[0] <= ratios[-1] < _AGREEMENT:
            return ratios[:0], moves[:0]
    return ratios, vectors.T @ moves
