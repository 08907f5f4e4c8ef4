"""Sums over frequency that turn the components' spectra into a score and a Fisher information.

With ``P`` the inverse of the spectral matrix, the information on parameters ``a`` and ``b`` is the
weighted sum of ``tr(P dS/da P dS/db)``. Every derivative is made of terms ``u v* + v u*``, so this
needs only products of the vectors ``u`` and ``v``, and no matrix for each parameter.
"""

import numpy as np

from smkem._components.base import Spectrum
from smkem._components.structure import Part
from smkem._types import ComplexArray, FloatArray

# Each part with its spectrum. The first is the signal, whose terms are all pairs of columns.
Spectra = list[tuple[Part, Spectrum]]
_FEW_CHANNELS = 3


def adjoint(matrices: ComplexArray) -> ComplexArray:
    return matrices.conj().swapaxes(-1, -2)


def regular_inverse(density: ComplexArray) -> ComplexArray:
    """The inverse, even of a spectrum that rounding has made singular."""
    raised = density + 1e-12 * density * np.eye(density.shape[1])
    return np.asarray(np.linalg.inv(raised), dtype=complex)


def total_density(spectra: Spectra) -> ComplexArray:
    density = spectra[0][1].density
    for _, spectrum in spectra[1:]:
        density = density + spectrum.density
    return density


def spectral_gradient(size: int, spectra: Spectra, slope: ComplexArray) -> FloatArray:
    """The sum over frequency of ``tr(slope dS)``, for Hermitian ``slope``."""
    gradient = np.zeros(size)
    for (_, span, _), (_, left, right, owner, cells) in spectra:
        pushed = slope @ left
        if cells is not None:
            rows = left.shape[0] * left.shape[1]
            products = pushed.reshape(rows, -1).T @ right.conj().reshape(rows, -1)
            gradient[span] = 2 * products.real.ravel()[cells]
        else:
            terms = 2 * np.einsum("fim,fim->m", right.conj(), pushed).real
            count = span.stop - span.start
            gradient[span] = terms if owner is None else np.bincount(owner, terms, count)
    return gradient


def spectral_information(
    size: int, spectra: Spectra, inverse: ComplexArray, weights: FloatArray
) -> FloatArray:
    """The weighted sum of ``tr(P dS P dS)`` for every pair of parameters."""
    (signal_part, signal), others = spectra[0], spectra[1:]
    own, cells, count = signal_part.span, signal.cells, len(weights)
    assert cells is not None
    if inverse.shape[1] <= _FEW_CHANNELS:
        return _from_whole_derivatives(size, spectra, inverse, weights)
    rows, columns = signal.left.shape[2], signal.right.shape[2]
    left = np.concatenate([spectrum.left for _, spectrum in spectra], axis=2)
    right = np.concatenate([spectrum.right for _, spectrum in spectra], axis=2)
    # Each sum is of products of two factors, so each factor takes the root of the weight.
    weighted = inverse * np.sqrt(2 * weights)[:, None, None]
    pushed, turned = weighted @ left, adjoint(right)
    mixed, lefts, rights = turned @ pushed, adjoint(left) @ pushed, turned @ (weighted @ right)

    information = np.zeros((size, size))
    within = mixed[:, :columns, :rows].reshape(count, -1)
    crossed = _real_products(within, within).reshape(columns, rows, columns, rows)
    straight = _real_products(
        rights[:, :columns, :columns].reshape(count, -1), lefts[:, :rows, :rows].reshape(count, -1)
    ).reshape(columns, columns, rows, rows)
    pairs = crossed.transpose(3, 0, 1, 2) + straight.transpose(3, 0, 2, 1)
    information[own, own] = pairs.reshape(rows * columns, -1)[np.ix_(cells, cells)]
    if left.shape[2] == rows:
        return information

    among = mixed[:, columns:, rows:]
    noise = np.einsum("fab,fba->ab", among, among).real
    noise += np.einsum("fab,fba->ab", rights[:, columns:, columns:], lefts[:, rows:, rows:]).real
    # For each of the noise's terms, a (row, column) table of the signal's.
    between = mixed[:, columns:, :rows].transpose(1, 2, 0) @ mixed[:, :columns, rows:].transpose(
        2, 0, 1
    )
    between += lefts[:, rows:, :rows].transpose(1, 2, 0) @ rights[:, :columns, columns:].transpose(
        2, 0, 1
    )
    owners = np.concatenate(
        [
            part.span.start
            + (np.arange(terms.left.shape[2]) if terms.owner is None else terms.owner)
            for part, terms in others
        ]
    )
    gather = (np.arange(own.stop, size)[:, None] == owners).astype(float)
    information[own.stop :, own.stop :] = gather @ noise @ gather.T
    information[own.stop :, own] = gather @ between.real.reshape(len(owners), -1)[:, cells]
    information[own, own.stop :] = information[own.stop :, own].T
    return information


def _from_whole_derivatives(
    size: int, spectra: Spectra, inverse: ComplexArray, weights: FloatArray
) -> FloatArray:
    """For few channels a whitened derivative is smaller than a row of products of terms."""
    lefts, rights, owners = [], [], []
    for (_, span, _), (_, left, right, owner, cells) in spectra:
        if cells is not None:
            left, right = left[:, :, cells // right.shape[2]], right[:, :, cells % right.shape[2]]
        lefts.append(left)
        rights.append(right)
        owners.append(span.start + (np.arange(left.shape[2]) if owner is None else owner))
    whiten = adjoint(np.asarray(np.linalg.cholesky(inverse), dtype=complex))
    left = whiten @ np.concatenate(lefts, axis=2) * np.sqrt(weights)[:, None, None]
    terms = left[:, :, None] * (whiten @ np.concatenate(rights, axis=2)).conj()[:, None]
    # The sum of a Hermitian matrix's real and imaginary parts keeps all its inner products.
    flat = (terms.real + terms.imag + (terms.real - terms.imag).swapaxes(1, 2)).reshape(
        -1, terms.shape[3]
    )
    gather = (np.arange(size)[:, None] == np.concatenate(owners)).astype(float)
    return np.asarray(gather @ (flat.T @ flat) @ gather.T)


def _real_products(first: ComplexArray, second: ComplexArray) -> FloatArray:
    """The real part of ``first.T @ second``, at half the cost of the whole."""
    left, right = [first.real, first.imag], [second.real, -second.imag]
    return np.asarray(np.concatenate(left).T @ np.concatenate(right))
