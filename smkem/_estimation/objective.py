"""The function that a fit maximizes, with its curvature: log-likelihood plus penalty.

A bound on the share of noise is a steep quadratic that begins just below the bound.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import linalg
from scipy.linalg import blas

from smkem._components.structure import Structure
from smkem._estimation.differences import jacobian
from smkem._likelihood.interface import Evaluation, Likelihood, SufficientStatistics
from smkem._likelihood.kalman.exact import ExactStatistics
from smkem._likelihood.recording import chunks
from smkem._types import BoolArray, FloatArray

# The log-likelihood's slope in the log of a variance is at most half of the observations. So with
# this curvature for each observation, a share ends within 2% of where the quadratic begins.
_BOUND_CURVATURE, BOUND_ONSET = 25.0, 0.98


Solver = Callable[[FloatArray], FloatArray]


def seen_by(structure: Structure, likelihood: Likelihood) -> Structure:
    """Also holding what this likelihood says nothing about."""
    held = likelihood.held(structure)
    unseen = np.flatnonzero(structure.free & ~np.isnan(held))
    return structure.holding(unseen, held[unseen]) if len(unseen) else structure


@dataclass(frozen=True)
class Objective:
    """Holds a model's structure and the data, compressed into their sufficient statistics."""

    structure: Structure
    likelihood: Likelihood
    sufficient: SufficientStatistics

    @classmethod
    def near(cls, structure: Structure, likelihood: Likelihood, *thetas: FloatArray) -> "Objective":
        """On statistics that suffice at these values, and at others nearby."""
        sufficient = likelihood.statistics_for(*map(structure.at, thetas), margin=1)
        return cls(seen_by(structure, likelihood), likelihood, sufficient)

    @property
    def suits_em(self) -> bool:
        """EM runs on the smoother, and its regression cannot impose a rank."""
        return isinstance(self.sufficient, ExactStatistics) and self.structure.restriction is None

    def at(self, theta: FloatArray, *, moments: bool = False) -> Evaluation | None:
        """Evaluate, or return None where ``theta`` is no valid process."""
        structure, at = self.structure, self.structure.at(theta)
        try:
            point = self.sufficient.evaluate(at, moments=moments)
            value, gradient = structure.penalty(at.theta) if structure.penalty else (0.0, 0.0)
        except np.linalg.LinAlgError:
            return None
        excess, bounds = self._beyond_bounds(point)
        total = point.gradient + gradient - excess @ bounds
        value += point.loglike - float(excess @ excess) / 2
        if structure.restriction is not None:
            total = total @ structure.restriction.jacobian(at.theta)
        if not np.isfinite(value + total.sum()):
            return None
        bounds = np.vstack([bounds, point.bounds])
        return point._replace(value=float(value), gradient=total, bounds=bounds)

    def _beyond_bounds(self, evaluation: Evaluation) -> tuple[FloatArray, FloatArray]:
        """How far the shares of noise exceed their bounds, in the quadratic's units; and slopes."""
        if (largest := self.structure.max_noise) is None:
            return np.zeros(0), np.zeros((0, len(evaluation.gradient)))
        shares, slopes = self.sufficient.noise_shares(evaluation)
        onset = BOUND_ONSET * largest
        active = (shares > onset) & (onset > 0)
        scale = np.sqrt(_BOUND_CURVATURE * self.sufficient.nobs) / onset[active]
        return scale * (shares - onset)[active], scale[:, None] * slopes[active]

    def at_valid(self, theta: FloatArray, *, moments: bool = False) -> Evaluation:
        point = self.at(theta, moments=moments)
        if point is None:
            raise ValueError(
                "The likelihood does not exist at these parameters: the observations would have a "
                "singular covariance. Check any starting values and fixed variances."
            )
        return point

    def curvature(self, point: Evaluation) -> FloatArray:
        """A positive definite stand-in for the negative Hessian, over all parameters."""
        curvature, tied = self._untied_curvature(point), self.structure.restriction
        if tied is None:
            return curvature
        slopes = tied.jacobian(point.parameters.theta)
        return np.asarray(slopes.T @ curvature @ slopes)

    def _untied_curvature(self, point: Evaluation) -> FloatArray:
        structure, penalty = self.structure, self.structure.penalty
        curvature = self.sufficient.information(point)
        if len(bounds := point.bounds):
            blas.dgemm(1.0, bounds, bounds, 1.0, curvature.T, trans_a=True, overwrite_c=True)
        diagonal = np.einsum("ii->i", curvature)
        diagonal *= 1 + 1e-10
        if penalty is not None:
            diagonal += penalty.curvature(point.parameters.theta) + 1e-6
            return curvature
        # A pivot's information vanishes at zero. What holds it there is the score of its square.
        pivots = structure.pivots[point.parameters.theta[structure.pivots] != 0]
        pull = np.zeros(structure.size)
        pull[pivots] = np.maximum(-point.gradient[pivots] / point.parameters.theta[pivots], 0)
        scores = point.expected.scores if point.expected else ()
        for part, score in zip(structure.parts, scores, strict=False):
            bend = part.component.cholesky_curvature(structure.own_score(part, score))
            if bend is not None:
                own = slice(part.span.stop - len(bend), part.span.stop)
                curvature[own, own] += bend
                pull[own] = 0
        diagonal += pull
        diagonal[structure.mean_part] += 1e-6
        diagonal[structure.mean_part.stop :] += 1e-2
        return curvature

    def hessian(self, point: Evaluation) -> FloatArray:
        """Differences of the exact gradient, over the free parameters."""
        free = self.structure.free

        def gradient(values: FloatArray) -> FloatArray | None:
            theta = point.parameters.theta.copy()
            theta[free] = values
            moved = self.at(theta)
            return None if moved is None else moved.gradient[free]

        # Each step is a small fraction of that parameter's conditional standard error.
        steps = 1e-3 / np.sqrt(self.curvature(point).diagonal() + 1)
        hessian = jacobian(gradient, point.parameters.theta[free], steps[free])
        return (hessian + hessian.T) / 2


@dataclass
class Inverse:
    """BFGS's estimate of the inverse of the negative Hessian, over the free parameters.

    It is ``first`` with a list of the moves since (Nocedal 1980), so no matrix is ever updated.
    """

    first: Solver
    moves: list[tuple[FloatArray, FloatArray, float]] = field(default_factory=list)

    def times(self, gradient: FloatArray) -> FloatArray:
        shares = []
        for move, change, bend in reversed(self.moves):
            shares.append(move @ gradient / bend)
            gradient = gradient - shares[-1] * change
        direction = self.first(gradient)
        for (move, change, bend), share in zip(self.moves, reversed(shares), strict=True):
            direction = direction + (share - change @ direction / bend) * move
        return direction

    def update(self, move: FloatArray, before: FloatArray, after: FloatArray) -> None:
        """Where the objective is convex along a move, the next one should be longer."""
        change = before - after if move @ before > move @ after else before / 3
        self.moves.append((move, change, float(move @ change)))


def on_free(solve: Solver, free: BoolArray) -> Solver:
    """From one whose vectors cover all of ``theta``."""

    def times(gradient: FloatArray) -> FloatArray:
        whole = np.zeros(len(free))
        whole[free] = gradient
        return solve(whole)[free]

    return times


@dataclass(frozen=True)
class DenseCurvature:
    matrix: FloatArray

    def solve(self, gradient: FloatArray, damping: float) -> tuple[FloatArray, bool]:
        """The step, and whether there is none because the matrix is singular."""
        damped = self.matrix.copy().T
        np.einsum("ii->i", damped)[:] += damping
        _, step, failed = linalg.lapack.dposv(damped, gradient, overwrite_a=True)
        return step, bool(failed)

    def inverse(self) -> Inverse:
        return Inverse(invert_in_place(np.array(self.matrix, order="F")).dot)


def invert_in_place(matrix: FloatArray) -> FloatArray:
    """Of a matrix in Fortran order that is positive definite but for rounding error."""
    diagonal = matrix.diagonal().copy()
    matrix, failed = linalg.lapack.dpotrf(matrix, clean=False, overwrite_a=True)
    if failed:
        np.fill_diagonal(matrix, diagonal)  # the lower triangle, which `eigh` reads, is untouched
        scale = np.sqrt(np.abs(diagonal))
        values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
        vectors /= scale[:, None]
        return np.asfortranarray((vectors / np.maximum(np.abs(values), 1e-10)) @ vectors.T)
    matrix, _ = linalg.lapack.dpotri(matrix, overwrite_c=True)
    for first, last in chunks(0, len(matrix), 256):
        corner = matrix[first:last, first:last]
        corner[:] = np.triu(corner) + np.triu(corner, 1).T
        matrix[last:, first:last] = matrix[first:last, last:].T
    return matrix
