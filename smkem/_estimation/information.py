"""Fisher information in Whittle's approximation, whose cost does not depend on the data.

With ``S`` the spectral matrix of the observations, the information on parameters ``a`` and ``b`` is
``nobs / 2`` times the mean over frequency of ``tr(S^-1 dS/da S^-1 dS/db)``.
"""

import numpy as np
from numpy.typing import NDArray

from smkem._estimation.parameters import Structure
from smkem._estimation.sample import Sample
from smkem._spectral import spectral_radius
from smkem._types import FloatArray

ComplexArray = NDArray[np.complex128]


def fisher_information(structure: Structure, theta: FloatArray, sample: Sample) -> FloatArray:
    """The expected information on ``theta``."""
    parameters = structure.unpack(theta)
    channels, order = structure.channels, structure.order
    sigma_root, noise_root = structure.roots(theta)
    # The grid must resolve the sharpest spectral peak, as far as the trials are long enough to.
    sharpness = min(3 / max(1 - spectral_radius(parameters.coefs), 1e-6), sample.nobs)
    count = int(np.clip(sharpness, 16 + 2 * order, 128 if channels <= 8 else 48))
    angles = np.pi * np.append(0, np.arange(count) + 0.5) / count
    shifts = np.exp(-1j * np.outer(angles, np.arange(1, order + 1)))
    polynomial = np.eye(channels) - np.tensordot(shifts, parameters.coefs, axes=1)
    transfer = np.linalg.inv(polynomial)
    shaped = transfer @ sigma_root
    signal = shaped @ _adjoint(shaped)
    spectrum = signal + parameters.noise
    root = np.linalg.cholesky(spectrum + 1e-12 * spectrum * np.eye(channels))
    whiten = np.asarray(np.linalg.inv(root))

    # Each derivative of S is left[:, i] right[:, j]* plus its adjoint, in one of these families.
    white_transfer = whiten @ transfer
    left = [shifts[:, lag, None, None] * white_transfer for lag in range(order)]
    left += [white_transfer, whiten]
    right = [whiten @ signal] * order + [whiten @ shaped, whiten @ noise_root]
    families = _family_information(np.stack(left, axis=2)[1:], np.stack(right, axis=2)[1:])
    cells = np.arange(len(families)).reshape(order + 2, channels, channels)
    used = np.concatenate(
        [
            cells[:order].transpose(1, 0, 2).ravel(),
            cells[order][structure.sigma_entries],
            cells[order + 1][structure.noise_entries],
        ]
    )
    information = np.zeros((structure.size, structure.size))
    dynamics = slice(structure.mean_part.stop, None)
    information[dynamics, dynamics] = sample.nobs / count * families[np.ix_(used, used)]

    if structure.regressors:
        # Smooth regressors meet the spectrum at zero, rough ones all of it, and each trial's
        # first observation counts even at a unit root.
        inverse = (_adjoint(whiten) @ whiten).real
        first = np.linalg.pinv(spectrum[1:].real.mean(axis=0), hermitian=True)
        smooth = inverse[0] + sample.trials / sample.nobs * first
        information[structure.mean_part, structure.mean_part] = np.kron(
            smooth, sample.regressor_gram
        ) + np.kron(inverse[1:].mean(axis=0), sample.regressor_roughness / 2)
    return information


def _adjoint(matrices: ComplexArray) -> ComplexArray:
    return matrices.conj().swapaxes(-1, -2)


def _family_information(left: ComplexArray, right: ComplexArray) -> FloatArray:
    """Sum over frequency for every pair of cells, from (frequency, row, family, column) factors."""
    count, channels, families, _ = left.shape

    def products(first: ComplexArray, second: ComplexArray) -> ComplexArray:
        flat = _adjoint(first.reshape(count, channels, -1)) @ second.reshape(count, channels, -1)
        blocks = flat.reshape(count, families, channels, families, channels)
        ordered = np.ascontiguousarray(blocks.transpose(1, 3, 2, 4, 0))
        return ordered.reshape(families, families, channels**2, count)

    def real_inner(first: ComplexArray, second: ComplexArray) -> FloatArray:
        sums = first.view(float) @ second.conj().view(float).swapaxes(1, 2)
        return np.asarray(sums.reshape(families, *[channels] * 4))

    mixed, rights, lefts = products(right, left), products(right, right), products(left, left)
    total = np.empty((families, channels, channels, families, channels, channels))
    for family in range(families):
        crossed = real_inner(mixed[family], np.ascontiguousarray(mixed[:, family]))
        straight = real_inner(rights[family], np.ascontiguousarray(lefts[:, family]))
        total[family] = crossed.transpose(4, 1, 0, 2, 3) + straight.transpose(4, 1, 0, 3, 2)
    return total.reshape(families * channels**2, -1)
