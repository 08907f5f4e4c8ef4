"""The function that a fit maximises: log-likelihood plus penalty, over the free parameters."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from smkem._estimation.differences import jacobian
from smkem._estimation.estep import Expectations, expectations
from smkem._estimation.information import fisher_information
from smkem._estimation.parameters import Structure
from smkem._estimation.penalty import WeakPenalty
from smkem._estimation.sample import Sample
from smkem._types import BoolArray, FloatArray, IntArray


@dataclass(frozen=True)
class Point:
    """The objective at ``theta``; the gradient covers the fixed parameters too."""

    theta: FloatArray
    value: float
    gradient: FloatArray
    expected: Expectations

    @property
    def loglike(self) -> float:
        return self.expected.loglike


@dataclass(frozen=True)
class Problem:
    """What is to be estimated, whatever the data."""

    structure: Structure
    penalised: bool
    fixed: FloatArray  # the value of each fixed parameter; NaN where it is free

    @classmethod
    def unconstrained(cls, structure: Structure, penalised: bool) -> "Problem":
        return cls(structure, penalised, np.full(structure.size, np.nan))

    @cached_property
    def free(self) -> BoolArray:
        return np.isnan(self.fixed)

    @cached_property
    def penalty(self) -> WeakPenalty | None:
        return WeakPenalty(self.structure, self.fixed != 0) if self.penalised else None

    def constrain(self, theta: FloatArray) -> FloatArray:
        return np.where(self.free, theta, self.fixed)

    def holding(self, positions: IntArray, values: FloatArray | float = 0.0) -> "Problem":
        fixed = self.fixed.copy()
        fixed[positions] = values
        return replace(self, fixed=fixed)


@dataclass(frozen=True)
class Objective:
    """A problem on a sample."""

    problem: Problem
    sample: Sample

    def at(self, theta: FloatArray, *, moments: bool = False) -> Point | None:
        """Evaluate, or return None where ``theta`` is no valid process."""
        structure, penalty = self.problem.structure, self.problem.penalty
        try:
            expected = expectations(structure.unpack(theta), self.sample, moments=moments)
            value, gradient = (0.0, 0.0) if penalty is None else penalty(theta)
        except np.linalg.LinAlgError:
            return None
        total = structure.gradient(theta, expected.score) + gradient
        if not np.isfinite(expected.loglike + total.sum()):
            return None
        return Point(theta, expected.loglike + value, total, expected)

    def at_valid(self, theta: FloatArray, *, moments: bool = False) -> Point:
        point = self.at(theta, moments=moments)
        if point is None:
            raise ValueError(
                "The likelihood does not exist at these parameters: the observations would have a "
                "singular covariance. Check any starting values and fixed variances."
            )
        return point

    def curvature(self, point: Point) -> FloatArray:
        """A positive definite stand-in for the negative Hessian, over all parameters."""
        structure, penalty = self.problem.structure, self.problem.penalty
        curvature = fisher_information(structure, point.theta, self.sample)
        diagonal = np.einsum("ii->i", curvature)
        diagonal *= 1 + 1e-10
        if penalty is not None:
            diagonal += penalty.curvature(point.theta) + 1e-6
            return curvature
        # A root's information vanishes at zero. What holds it there is the score of its square.
        score = point.expected.score
        for part, (rows, columns), slope in (
            (structure.sigma_part, structure.sigma_entries, score.sigma),
            (structure.noise_part, structure.noise_entries, score.noise),
        ):
            pull = slope[np.ix_(rows, rows)] * (columns[:, None] == columns)
            values, vectors = np.linalg.eigh(pull)
            curvature[part, part] -= 2 * (vectors * np.minimum(values, 0)) @ vectors.T
        diagonal[structure.mean_part] += 1e-6
        diagonal[structure.mean_part.stop :] += 1e-2
        return curvature

    def hessian(self, point: Point, *, central: bool = True) -> FloatArray:
        """Differences of the exact gradient, over the free parameters."""
        free = self.problem.free

        def gradient(values: FloatArray) -> FloatArray | None:
            theta = point.theta.copy()
            theta[free] = values
            moved = self.at(theta)
            return None if moved is None else moved.gradient[free]

        # Each step is a small fraction of that parameter's conditional standard error.
        steps = 1e-3 / np.sqrt(self.curvature(point).diagonal() + 1)
        hessian = jacobian(gradient, point.theta[free], steps[free], central=central)
        return (hessian + hessian.T) / 2
