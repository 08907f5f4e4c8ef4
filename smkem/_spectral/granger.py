"""Geweke's measures of one system, from the predictor that has to do without the cause."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from smkem._spectral.state_space import Response, StateSpace
from smkem._types import ComplexArray, FloatArray

# Where a channel has no power of its own the measure is infinite; rounding caps it near 72.
_SMALLEST_SHARE = float(np.finfo(float).eps) ** 2


class Influence:
    """Granger causality from one set of channels, conditional on all the others in a system.

    ``targets`` are groups of equal size among the other channels, each one a caused side.
    """

    def __init__(
        self, system: StateSpace, causing: Sequence[int], targets: Sequence[Sequence[int]]
    ) -> None:
        kept = [channel for channel in range(system.k) if channel not in causing]
        self._predictor = system.predictor(kept)
        self._rows = np.searchsorted(kept, targets)
        # Each target's innovation is ``root @ basis.T @ u``: ``basis`` spans its own shocks.
        self._basis, upper = np.linalg.qr(system.factor[np.asarray(targets)].swapaxes(1, 2))
        self._root = upper.swapaxes(1, 2)
        self._excess = self._predictor.excess_cov[self._rows[:, :, None], self._rows[:, None, :]]

    def sizes(self) -> FloatArray:
        """Return ``log |restricted error covariance| - log |full one|`` for each target."""
        half = np.linalg.solve(self._root, self._excess)
        ratios = np.linalg.eigvalsh(np.linalg.solve(self._root, half.swapaxes(1, 2)))
        sizes: FloatArray = np.log1p(np.maximum(ratios, 0)).sum(axis=1)
        return sizes

    @cached_property
    def _response(self) -> Response:
        predictor = self._predictor
        return Response(predictor.design, predictor.closed_loop, predictor.error_loading)

    def spectra(self, freqs: FloatArray) -> FloatArray:
        """Return the spectra as ``(frequency, target)``.

        The restricted prediction error is white. At each frequency it splits into a part driven by
        the target's own shocks and the rest. Both are sums of squares, so nothing is subtracted
        and the measure, ``log(1 + rest / own)``, cannot be negative.
        """
        response = self._response(freqs)[:, self._rows]
        along = np.einsum("ftis,tsj->ftij", response, self._basis)
        own = self._root + along
        rest = response - np.einsum("ftij,tsj->ftis", along, self._basis)
        total = np.linalg.qr(self._total_factor())[1].swapaxes(1, 2)
        whiten = np.linalg.inv(total)
        # After whitening the two parts sum to the identity, so their eigenvalues pair off.
        own_share, rest_share = _shares(whiten, own), _shares(whiten, rest)[..., ::-1]
        spectra: FloatArray = np.log1p(rest_share / np.maximum(own_share, _SMALLEST_SHARE))
        return np.asarray(spectra.sum(axis=-1))

    def _total_factor(self) -> FloatArray:
        """Return ``F`` with ``F' F`` the covariance of each target's restricted error."""
        values, vectors = np.linalg.eigh(self._excess)
        excess_root = vectors * np.sqrt(np.maximum(values, 0))[:, None, :]
        return np.concatenate([self._root, excess_root], axis=2).swapaxes(1, 2)


def _shares(whiten: FloatArray, part: ComplexArray) -> FloatArray:
    """Return the squared singular values of ``whiten @ part``, largest first."""
    if part.shape[-2] == 1:
        return np.asarray((part.real**2 + part.imag**2).sum(axis=-1) * whiten[:, 0] ** 2)
    return np.asarray(np.linalg.svd(whiten @ part, compute_uv=False) ** 2)


def conditional_influences(system: StateSpace) -> list[Influence]:
    """Return each channel's influence on every other, causing-major."""
    channels = range(system.k if system.k > 1 else 0)
    return [
        Influence(system, [causing], [[caused] for caused in channels if caused != causing])
        for causing in channels
    ]


def pairwise_influences(system: StateSpace) -> list[Influence]:
    """Return the same links, each within the process that its two channels form alone."""
    links = {}
    for first in range(system.k):
        for second in range(first + 1, system.k):
            pair = system.marginal([first, second])
            links[first, second] = Influence(pair, [0], [[1]])
            links[second, first] = Influence(pair, [1], [[0]])
    return [links[link] for link in sorted(links)]


def link_spectra(coefs: FloatArray, sigma_u: FloatArray, freqs: FloatArray) -> FloatArray:
    """Return a VAR's conditional Granger spectra as ``(frequency, caused, causing)``."""
    freqs = np.asarray(freqs, dtype=float)
    if len(sigma_u) == 2 and sigma_u[0, 1] ** 2 < (1 - 1e-6) * sigma_u[0, 0] * sigma_u[1, 1]:
        return _of_two_channels(coefs, sigma_u, freqs)
    system = StateSpace.from_var(coefs, sigma_u)
    spectra = np.zeros((len(freqs), system.k, system.k))
    for causing, influence in enumerate(conditional_influences(system)):
        spectra[:, np.arange(system.k) != causing, causing] = influence.spectra(freqs)
    return spectra


def _of_two_channels(coefs: FloatArray, sigma_u: FloatArray, freqs: FloatArray) -> FloatArray:
    """Geweke's closed form, which needs no Riccati equation and so suits thousands of draws."""
    shifts = np.exp(-2j * np.pi * np.outer(freqs, np.arange(1, len(coefs) + 1)))
    polynomial, spectra = np.eye(2) - np.tensordot(shifts, coefs, 1), np.zeros((len(freqs), 2, 2))
    for caused, causing in ((0, 1), (1, 0)):
        slope = sigma_u[caused, causing] / sigma_u[caused, caused]
        cross = polynomial[:, caused, causing]
        own = sigma_u[caused, caused] * np.abs(polynomial[:, causing, causing] - slope * cross) ** 2
        rest = (sigma_u[causing, causing] - slope * sigma_u[caused, causing]) * np.abs(cross) ** 2
        spectra[:, caused, causing] = np.log1p(
            rest / np.maximum(own, _SMALLEST_SHARE * rest + 1e-300)
        )
    return spectra


def link_sizes(coefs: FloatArray, sigma_u: FloatArray) -> FloatArray:
    """Return a VAR's conditional time-domain Granger causalities as ``(caused, causing)``."""
    system = StateSpace.from_var(coefs, sigma_u)
    sizes = np.zeros((system.k, system.k))
    for causing, influence in enumerate(conditional_influences(system)):
        sizes[np.arange(system.k) != causing, causing] = influence.sizes()
    return sizes
