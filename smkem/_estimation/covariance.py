"""The inverse of Fisher's curvature at an estimate: a matrix, or in a large model draws from it.

Both cover all of ``theta``, with zeros for what is fixed.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import blas

from smkem._constants import COVARIANCE_DRAWS, MATRIX_PARAMETERS
from smkem._estimation.curvature import has_implicit_form, invert_in_place
from smkem._estimation.implicit import ImplicitCurvature, Solver
from smkem._estimation.objective import Objective, Point
from smkem._types import FloatArray, IntArray


@dataclass(frozen=True)
class DenseCovariance:
    matrix: FloatArray
    count = np.inf  # of the draws that it stands for

    @classmethod
    def at(cls, objective: Objective, point: Point) -> "DenseCovariance":
        """It is made in place, since for many channels a copy would take gigabytes."""
        fixed = np.flatnonzero(~objective.problem.free)
        if len(fixed) == len(point.theta):
            return cls(np.zeros((len(fixed), len(fixed))))
        matrix = objective.curvature(point)
        matrix[fixed] = matrix[:, fixed] = 0
        matrix[fixed, fixed] = 1
        matrix = invert_in_place(matrix.T).T
        matrix[fixed] = matrix[:, fixed] = 0
        return cls(matrix)

    def block(self, positions: IntArray) -> FloatArray:
        return self.matrix[np.ix_(positions, positions)]

    def diagonal(self) -> FloatArray:
        return self.matrix.diagonal()

    def times(self, gradient: FloatArray) -> FloatArray:
        return np.asarray(blas.dsymv(1.0, self.matrix.T, gradient))

    def given(self, held: IntArray, moved: FloatArray) -> tuple[FloatArray, Solver]:
        """How all parameters follow when some are ``moved``; and `times` with those held."""
        rows = self.matrix[held]
        regression = np.linalg.solve(rows[:, held], rows)
        return (
            moved @ regression,
            lambda gradient: self.times(gradient) - rows @ gradient @ regression,
        )


@dataclass(frozen=True)
class DrawnCovariance:
    """The draws are a fixed rule of integration, so the same fit always gives the same numbers."""

    curvature: ImplicitCurvature
    count: int

    @cached_property
    def draws(self) -> FloatArray:
        return self.curvature.draws(self.count, np.random.default_rng(0))

    def block(self, positions: IntArray) -> FloatArray:
        return np.asarray(self.draws[:, positions].T @ self.draws[:, positions] / self.count)

    def diagonal(self) -> FloatArray:
        return np.asarray(np.einsum("di,di->i", self.draws, self.draws) / self.count)

    def times(self, gradient: FloatArray) -> FloatArray:
        return self.curvature.solver(self.curvature.free)(gradient)

    def given(self, held: IntArray, moved: FloatArray) -> tuple[FloatArray, Solver]:
        free, move = self.curvature.free.copy(), np.zeros(len(self.curvature.free))
        free[held], move[held] = False, moved
        solve = self.curvature.solver(free)
        return move - solve(self.curvature.times(move)), solve


Covariance = DenseCovariance | DrawnCovariance


def covariance_at(objective: Objective, point: Point) -> Covariance:
    structure = objective.problem.structure
    if structure.size > MATRIX_PARAMETERS and has_implicit_form(objective):
        count = COVARIANCE_DRAWS + structure.order
        return DrawnCovariance(ImplicitCurvature(objective, point), count)
    return DenseCovariance.at(objective, point)


def wald_statistic(covariance: Covariance, positions: IntArray, values: FloatArray) -> float:
    """The inverse of a covariance of draws is too large, by Wishart's factor."""
    statistic = values @ np.linalg.solve(covariance.block(positions), values)
    return float(statistic * (1 - (len(positions) + 1) / covariance.count))
