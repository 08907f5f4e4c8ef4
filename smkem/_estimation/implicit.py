"""The curvature of a large model, which is never formed.

With ``k`` channels at order ``p`` it has some ``k^4 p^2`` entries, but its product with a vector
takes a few products of ``k`` by ``k`` matrices for each frequency. Conjugate gradients need no
more. Without noise it would be a Kronecker product, and that is their preconditioner.
"""

import numpy as np

from smkem._components.signal import delays
from smkem._estimation.objective import Inverse, Objective, Solver, on_free
from smkem._likelihood.information import adjoint, regular_inverse
from smkem._likelihood.interface import Evaluation
from smkem._likelihood.whittle import SpectralStatistics
from smkem._spectral.var import block_toeplitz
from smkem._types import BoolArray, FloatArray

_MOST_STEPS, _MOST_HELD = 200, 128
# Of the residual's squared length under the preconditioner, beside that of the right-hand side.
_STEP_TOLERANCE = 2e-3


class ImplicitCurvature:
    """What `Objective.curvature` would give, as a linear map. Vectors cover all of ``theta``."""

    def __init__(self, objective: Objective, point: Evaluation) -> None:
        sufficient = objective.sufficient
        assert isinstance(sufficient, SpectralStatistics)
        structure, self._bounds = objective.structure, point.bounds
        self.free, self._structure = structure.free, structure
        self._prior = np.full(len(self.free), 1e-6)
        if structure.penalty is not None:
            self._prior += structure.penalty.curvature(point.parameters.theta)
        spectra, weights = sufficient.coarse_spectra(point)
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
        self._cholesky = signal.cholesky.matrix(point.parameters.theta[self._structure.sigma_part])
        whitened = self._cholesky.T @ rows @ self._cholesky
        self._spread = np.linalg.inv(whitened) / (weights @ scale**2) ** 0.5

    def times(self, move: FloatArray) -> FloatArray:
        change = self._weighted @ self._spectra.change(move) @ self._weighted
        bend = self._prior * move + self._bounds @ move @ self._bounds
        return np.asarray(self._spectra.gradient(change) + bend)

    def solve(self, gradient: FloatArray, damping: float) -> tuple[FloatArray, bool]:
        """The step of the free parameters, and whether there is none."""
        step = on_free(self._solver(damping), self.free)(gradient)
        return step, not np.isfinite(step).all()

    def inverse(self) -> Inverse:
        return Inverse(on_free(self._solver(0.0), self.free))

    def _solver(self, damping: float) -> Solver:
        free, precondition = self.free, self._preconditioner(self.free, damping)

        def bend(move: FloatArray) -> FloatArray:
            return (self.times(move) + damping * move) * free

        return lambda gradient: _conjugate_gradients(bend, precondition, gradient * free)

    def _preconditioner(self, free: BoolArray, damping: float) -> Solver:
        structure, cholesky = self._structure, self._structure.signal.cholesky
        of_noise = np.linalg.inv(self._of_noise + damping * np.eye(len(self._noise)))
        lower = np.tri(len(self._cholesky)) - np.eye(len(self._cholesky)) / 2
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
            half = lower * (self._cholesky.T @ cholesky.matrix(gradient[structure.sigma_part]))
            change = self._spread @ (half + half.T) @ self._spread / 2
            step[structure.sigma_part] = (self._cholesky @ (lower * change))[cholesky.entries]
            return step * free

        return solve


def _conjugate_gradients(times: Solver, precondition: Solver, residual: FloatArray) -> FloatArray:
    """Every iterate rises on the quadratic, so one that has not converged is still a good step."""
    step, direction = np.zeros(len(residual)), precondition(residual)
    size = first = residual @ direction
    for _ in range(_MOST_STEPS):
        bent = times(direction)
        if not (size > _STEP_TOLERANCE * first and (bend := direction @ bent) > 0):
            break
        step, residual = step + size / bend * direction, residual - size / bend * bent
        preconditioned = precondition(residual)
        previous, size = size, residual @ preconditioned
        direction = preconditioned + size / previous * direction
    return step
