"""The curvature of a large model, which is never formed.

With ``k`` channels at order ``p`` it has some ``k^4 p^2`` entries, but its product with a vector
takes a few products of ``k`` by ``k`` matrices for each frequency. Conjugate gradients need no
more. Without noise it would be a Kronecker product, and that is their preconditioner.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from smkem._components.signal import delays
from smkem._estimation.objective import Objective, Point
from smkem._likelihood.information import adjoint, regular_inverse
from smkem._likelihood.interface import block_toeplitz
from smkem._likelihood.whittle import SpectralSample
from smkem._parallel import progress_bar
from smkem._types import BoolArray, FloatArray

Solver = Callable[[FloatArray], FloatArray]

_MOST_STEPS, _MOST_HELD = 200, 128
# Of the residual's squared length under the preconditioner, beside that of the right-hand side.
_STEP_TOLERANCE, _DRAW_TOLERANCE = 2e-3, 1e-5


class ImplicitCurvature:
    """What `Objective.curvature` would give, as a linear map. Vectors cover all of ``theta``."""

    def __init__(self, objective: Objective, point: Point) -> None:
        sample = objective.sample
        assert isinstance(sample, SpectralSample)
        problem, self._bounds = objective.problem, point.bounds
        self.free, self._structure = problem.free, problem.structure
        self._prior = np.full(len(self.free), 1e-6)
        if problem.penalty is not None:
            self._prior += problem.penalty.curvature(point.theta)
        spectra, weights = sample.coarse_spectra(point.evaluation)
        inverse = regular_inverse(spectra.density)
        self._weighted = (inverse * np.sqrt(weights)[:, None, None]).astype(np.complex64)
        self._spectra = spectra.in_single_precision()

        self._noise, self._of_noise = spectra.noise_information(inverse, weights)
        bounds = self._bounds[:, self._noise]
        self._of_noise += bounds.T @ bounds + np.diag(self._prior[self._noise])
        # The equations share one factor, scaled at each frequency, and the lags the other.
        lags, signal = spectra.tables[0], self._structure.signal
        by_row = adjoint(lags.left) @ inverse @ lags.left
        rows = np.tensordot(weights, by_row, 1).real / weights.sum()
        scale = np.einsum("ij,fji->f", np.linalg.inv(rows), by_row).real / len(rows)
        shifts = delays(spectra.freqs, 0, signal.order).conj() * (2 * weights * scale)[:, None]
        columns = block_toeplitz(np.tensordot(shifts.T, lags.right @ inverse @ lags.right, 1).real)
        ridge = self._prior[self._structure.coef_part].reshape(len(rows), -1).mean(axis=0)
        unit = 1 / np.sqrt(ridge + 1e-6 * columns.diagonal())
        of_rows, self._rows = np.linalg.eigh(rows)
        of_columns, basis = np.linalg.eigh(columns * np.outer(unit, unit))
        self._columns = (unit[:, None] * basis).astype(np.float32)
        self._lengths = (self._columns**2).sum(axis=0)
        self._of_lags = np.outer(of_rows, np.abs(of_columns)) + ridge @ self._columns**2
        self._root = signal.root.matrix(point.theta[self._structure.sigma_part])
        whitened = self._root.T @ rows @ self._root
        self._spread = np.linalg.inv(whitened) / (weights @ scale**2) ** 0.5

    def times(self, move: FloatArray) -> FloatArray:
        change = self._weighted @ self._spectra.change(move) @ self._weighted
        bend = self._prior * move + self._bounds @ move @ self._bounds
        return np.asarray(self._spectra.gradient(change) + bend)

    def solver(self, free: BoolArray, damping: float = 0.0) -> Solver:
        """Takes a gradient to the step of the ``free`` parameters."""
        precondition = self._preconditioner(free, damping)

        def bend(move: FloatArray) -> FloatArray:
            return (self.times(move) + damping * move) * free

        solve = partial(_conjugate_gradients, bend, precondition, tolerance=_STEP_TOLERANCE)
        return lambda gradient: solve(gradient[None] * free)[0]

    def draws(self, count: int, rng: np.random.Generator) -> FloatArray:
        """From the normal law whose precision this is: the solutions for random scores."""
        root = np.linalg.cholesky(self._weighted.astype(complex)).astype(np.complex64)
        scores = np.sqrt(self._prior) * rng.standard_normal((count, len(self.free)))
        scores += rng.standard_normal((count, len(self._bounds))) @ self._bounds
        for score in scores:
            white = rng.standard_normal((*root.shape, 2), np.float32).view(np.complex64)[..., 0]
            half = root @ white @ adjoint(root)
            score += self._spectra.gradient((half + adjoint(half)) / 2)
        with progress_bar("Standard errors", None, None) as bar:

            def bend(move: FloatArray) -> FloatArray:
                bar.update()
                return self.times(move) * self.free

            precondition = self._preconditioner(self.free, 0.0)
            return _conjugate_gradients(bend, precondition, scores * self.free, _DRAW_TOLERANCE)

    def _preconditioner(self, free: BoolArray, damping: float) -> Solver:
        structure, root = self._structure, self._structure.signal.root
        of_noise = np.linalg.inv(self._of_noise + damping * np.eye(len(self._noise)))
        lower = np.tri(len(self._root)) - np.eye(len(self._root)) / 2
        unit = 1 / np.sqrt(self._of_lags + damping * self._lengths)
        # Coefficients that are held cannot follow the others, which matters if they are correlated.
        rows, columns = np.nonzero(~free[structure.coef_part].reshape(unit.shape))
        held = self._rows[rows[:_MOST_HELD], :, None] * self._columns[columns[:_MOST_HELD], None]
        held = np.linalg.qr((held * unit).reshape(len(held), unit.size).T)[0]

        def solve(gradient: FloatArray) -> FloatArray:
            step = np.zeros(len(gradient))
            step[self._noise] = of_noise @ gradient[self._noise]
            table = self._rows.T @ gradient[structure.coef_part].reshape(unit.shape)
            table = table.astype(np.float32) @ self._columns * unit
            table = (table - (held @ (table.ravel() @ held)).reshape(unit.shape)) * unit
            table = self._rows @ (table.astype(np.float32) @ self._columns.T)
            step[structure.coef_part] = table.ravel()
            # By way of the innovations' covariance, on which it is a Kronecker product too.
            half = lower * (self._root.T @ root.matrix(gradient[structure.sigma_part]))
            change = self._spread @ (half + half.T) @ self._spread / 2
            step[structure.sigma_part] = (self._root @ (lower * change))[root.entries]
            return step * free

        return solve


def _conjugate_gradients(
    times: Solver, precondition: Solver, residuals: FloatArray, tolerance: float
) -> FloatArray:
    """Solve for each row. The rows share their directions, so many take few steps (O'Leary, 1980).

    Every iterate rises on the quadratic, so one that has not converged is still a good step.
    """
    steps, directions = np.zeros(residuals.shape), np.array([*map(precondition, residuals)])
    size = first = np.vdot(residuals, directions)
    for _ in range(_MOST_STEPS):
        if not size > tolerance * first:
            break
        bent = np.array([*map(times, directions)])
        # Directions that single precision cannot tell from the others are left out.
        gram = directions @ bent.T
        unit = 1 / np.sqrt(gram.diagonal())[:, None]
        values, vectors = np.linalg.eigh(unit * gram * unit.T)
        root = unit * vectors[:, values > 1e-4] / np.sqrt(values[values > 1e-4])
        inverse = root @ root.T
        lengths = residuals @ directions.T @ inverse
        steps += np.dot(lengths, directions)
        residuals = residuals - np.dot(lengths, bent)
        preconditioned = np.array([*map(precondition, residuals)])
        size = np.vdot(residuals, preconditioned)
        directions = preconditioned - np.dot(preconditioned @ bent.T @ inverse, directions)
    return steps
