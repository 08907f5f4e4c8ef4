"""The spectrum's derivative and the Fisher information as linear maps, for many channels.

With ``k`` channels at order ``p`` the information has some ``k^4 p^2`` entries, but its product
with a vector takes seven products of ``k`` by ``k`` matrices for each frequency.
"""

from typing import Any

import numpy as np
from scipy import linalg

from smkem._components.signal import by_lag
from smkem._components.structure import Parameters, Part
from smkem._likelihood.information import (
    InformationBlocks,
    adjoint,
    diagonal_terms,
    regular_inverse,
    term_owners,
)
from smkem._types import BoolArray, ComplexArray, FloatArray, IntArray


class Slopes:
    """The spectrum of the signal and the other ``parts``, and how it moves with ``theta``."""

    def __init__(
        self, parameters: Parameters, parts: list[Part], freqs: FloatArray, dtype: Any = complex
    ) -> None:
        self._structure = structure = parameters.structure
        channels, order = structure.channels, structure.order
        self._root_values = parameters.theta[structure.sigma_part]
        self._root = structure.signal.root.matrix(self._root_values)
        shifts = np.exp(-2j * np.pi * np.outer(freqs, np.arange(order + 1)))
        polynomial = np.concatenate([np.eye(channels)[None], -parameters.coefs])
        transfer = np.asarray(np.linalg.inv(np.tensordot(shifts, polynomial, 1)), dtype=complex)
        shaped = (transfer.reshape(-1, channels) @ self._root).reshape(transfer.shape)
        signal = shaped @ shaped.conj().swapaxes(1, 2)
        self.density: ComplexArray = signal.copy()
        self._shifts, self._transfer, self._signal = (
            array.astype(dtype, copy=False) for array in (shifts[:, 1:], transfer, signal)
        )
        # Most noise is a channel's own. Its terms are numbers on the diagonal, and need no vectors.
        self._own: list[tuple[IntArray, IntArray, FloatArray]] = []
        self._shared: list[tuple[IntArray, Any, ComplexArray, ComplexArray]] = []
        for part in parts[1:]:
            component, span, positions = part
            spectrum = component.spectrum(parameters.theta[span], freqs)
            where = ... if len(positions) == channels else (..., positions[:, None], positions)
            self.density[where] += spectrum.density
            owners = term_owners(part, spectrum)
            if terms := diagonal_terms(spectrum):
                self._own.append((owners, positions[terms[0]], terms[1]))
            else:
                left, right = np.asarray(spectrum.left, dtype), np.asarray(spectrum.right, dtype)
                self._shared.append((owners, where, left, right))

    def gradient(self, slope: ComplexArray) -> FloatArray:
        """The sum over frequency of ``tr(slope dS)``, for Hermitian ``slope``."""
        structure, channels = self._structure, self._structure.channels
        gradient, pushed = np.zeros(structure.size), slope @ self._transfer
        lags = np.tensordot(self._shifts, self._signal @ pushed, (0, 0)).real
        gradient[structure.coef_part] = 2 * lags.transpose(2, 0, 1).ravel()
        of_sigma = self._transfer.reshape(-1, channels).conj().T @ pushed.reshape(-1, channels)
        root = structure.signal.root
        gradient[structure.sigma_part] = root.gradient(self._root_values, of_sigma.real)
        diagonal = np.einsum("fii->fi", slope).real
        for owners, rows, slopes in self._own:
            np.add.at(gradient, owners, np.einsum("fm,fm->m", diagonal[:, rows], slopes))
        for owners, where, left, right in self._shared:
            terms = np.einsum("fim,fim->m", right.conj(), slope[where] @ left).real
            np.add.at(gradient, owners, 2 * terms)
        return gradient

    def half_change(self, move: FloatArray) -> ComplexArray:
        """What, with its adjoint added, is the spectrum's derivative along ``move``."""
        structure, channels = self._structure, self._structure.channels
        dtype, transfer = self._transfer.dtype, self._transfer
        lags = by_lag(move[structure.coef_part].reshape(channels, -1)).astype(dtype)
        of_sigma = self._root @ structure.signal.root.matrix(move[structure.sigma_part]).T
        inner = np.tensordot(self._shifts, lags, 1) @ self._signal
        shaped = transfer.reshape(-1, channels) @ of_sigma.astype(dtype)
        inner += adjoint(shaped.reshape(transfer.shape))
        half = transfer @ inner
        diagonal = np.einsum("fii->fi", half)
        for owners, rows, slopes in self._own:
            diagonal += slopes @ ((rows[:, None] == np.arange(channels)) * move[owners, None] / 2)
        for owners, where, left, right in self._shared:
            half[where] += (left * move[owners].astype(dtype)) @ adjoint(right)
        return np.asarray(half)


class ImplicitInformation:
    """The information's product with a vector, and its blocks for one channel at a time."""

    def __init__(
        self, parameters: Parameters, parts: list[Part], freqs: FloatArray, weights: FloatArray
    ) -> None:
        self._structure = structure = parameters.structure
        # Single precision halves the cost, and a step's direction needs no more.
        self._slopes = Slopes(parameters, parts, freqs, np.complex64)
        inverse = regular_inverse(self._slopes.density)
        self._weighted = (inverse * np.sqrt(weights)[:, None, None]).astype(np.complex64)

        spectra = [(part, parameters.spectrum(part, freqs)) for part in parts]
        signal, channels = spectra[0][1], structure.channels
        assert signal.cells is not None
        self._cells = signal.cells
        # Equations are tied by their innovations' correlation, so the blocks are of combinations
        # that are not. A triangular basis keeps the root triangular.
        precision = np.tensordot(weights, adjoint(signal.left) @ inverse @ signal.left, 1).real
        self._basis = linalg.cholesky(linalg.inv(precision / weights.sum()), lower=True)
        spectra[0] = parts[0], signal._replace(left=signal.left @ self._basis)
        blocks = InformationBlocks(spectra, inverse, weights)
        self._shape = channels, blocks.columns

        homes = np.full(structure.size, -1)
        homes[blocks.owners] = blocks.homes
        homes[parts[0].span] = self._cells // blocks.columns
        self._blocks: list[tuple[IntArray, FloatArray]] = []
        for channel in range(channels):
            row = slice(channel, channel + 1)
            columns = self._cells[homes[parts[0].span] == channel] % blocks.columns
            block = blocks.of_signal(row, row)[0, :, 0][np.ix_(columns, columns)]
            positions = np.flatnonzero(homes == channel)
            if len(terms := np.flatnonzero(homes[blocks.owners] == channel)):
                among, between = blocks.of_noise(terms, row)
                gather = (positions[len(columns) :, None] == blocks.owners[terms]).astype(float)
                cross = gather @ between[:, 0, columns]
                block = np.block([[block, cross.T], [cross, gather @ among @ gather.T]])
            self._blocks.append((positions, block))

    def times(self, move: FloatArray) -> FloatArray:
        half = self._slopes.half_change(move)
        return self._slopes.gradient(self._weighted @ (half + adjoint(half)) @ self._weighted)

    def preconditioner(self, diagonal: FloatArray, free: BoolArray) -> "Preconditioner":
        """For the information with this diagonal added."""
        own, diagonal = self._structure.parts[0].span, np.where(free, diagonal, 0)
        diagonal = _combined(diagonal, self._basis.T**2, own, self._cells, self._shape)
        factors = []
        for positions, block in self._blocks:
            if (kept := free[positions]).any():
                raised = block[np.ix_(kept, kept)]
                raised += np.diag(diagonal[positions[kept]] + 1e-9 * raised.diagonal())
                factors.append((positions[kept], linalg.cholesky(raised, check_finite=False)))
        return Preconditioner(factors, self._basis, (own, self._cells, self._shape))


class Preconditioner:
    """Solves as if no two channels' parameters were related."""

    def __init__(
        self,
        factors: list[tuple[IntArray, FloatArray]],
        basis: FloatArray,
        layout: tuple[slice, IntArray, tuple[int, int]],
    ) -> None:
        self._factors, self._basis, self._layout = factors, basis, layout

    def solve(self, gradient: FloatArray) -> FloatArray:
        turned, step = _combined(gradient, self._basis.T, *self._layout), np.zeros(len(gradient))
        for positions, factor in self._factors:
            step[positions] = linalg.lapack.dpotrs(factor, turned[positions])[0]
        return _combined(step, self._basis, *self._layout)


def _combined(
    values: FloatArray, matrix: FloatArray, own: slice, cells: IntArray, shape: tuple[int, int]
) -> FloatArray:
    """A copy in which the signal's equations are combined by ``matrix``."""
    table, values = np.zeros(shape), values.copy()
    table.ravel()[cells] = values[own]
    values[own] = (matrix @ table).ravel()[cells]
    return values
