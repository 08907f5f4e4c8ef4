"""Geweke's measures of one system, from the predictor that has to do without the cause.

A VAR, any subset of its channels and its noisy copy all have the innovations form

    z[t+1] = A z[t] + K e[t]        y[t] = C z[t] + e[t]        e = L u, u white

Leaving channels out or adding noise gives another, by a Riccati equation (Barnett and Seth 2015).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from smkem._spectral.var import (
    Blocks,
    block_diagonal,
    companion,
    cov_factor,
    standardize,
    stationary_cov,
)
from smkem._types import ComplexArray, FloatArray, IntArray

# A singular innovation covariance is treated as the limit of regular ones: variances (in standard
# units) and eigenvalues of the correlation matrix are raised to these.
_VARIANCE_FLOOR = 1e-20
_CORRELATION_FLOOR = 1e-12
_MAX_NEWTON_STEPS = 1000
# Where a channel has no power of its own the measure is infinite; rounding caps it near 72.
_SMALLEST_SHARE = float(np.finfo(float).eps) ** 2


class Response:
    """The frequency response ``C (zI - A)^-1 B``, factored once for any number of frequencies."""

    def __init__(self, design: FloatArray, transition: FloatArray, loading: FloatArray) -> None:
        self._triangle, basis = linalg.schur(transition, output="complex", check_finite=False)
        self._design = design @ basis
        self._loading = basis.conj().T @ loading

    def __call__(self, freqs: FloatArray) -> ComplexArray:
        """Return the response as ``(frequency, outputs, inputs)``."""
        n_states, n_inputs = self._loading.shape
        gaps = np.exp(2j * np.pi * freqs) - self._triangle.diagonal()[:, None]
        solved = np.empty((n_states, len(freqs), n_inputs), dtype=complex)
        flat = solved.reshape(n_states, len(freqs) * n_inputs)
        for row in reversed(range(n_states)):
            known = (self._triangle[row, row + 1 :] @ flat[row + 1 :]).reshape(solved.shape[1:])
            solved[row] = (self._loading[row] + known) / gaps[row, :, None]
        outputs = (self._design @ flat).reshape(len(self._design), len(freqs), n_inputs)
        return np.asarray(outputs.transpose(1, 0, 2), dtype=np.complex128)


@dataclass(frozen=True)
class Predictor:
    """The steady-state Kalman predictor of ``z[t+1] = A z + B u``, ``y = C z + D u``.

    Its state error follows ``d[t+1] = closed_loop d + error_loading u``, with covariance
    ``error_cov``, and its prediction error is ``design d + D u``.
    """

    design: FloatArray
    gain: FloatArray
    closed_loop: FloatArray
    error_loading: FloatArray
    error_cov: FloatArray

    @property
    def excess_cov(self) -> FloatArray:
        """What not knowing the state adds to the covariance of the prediction error."""
        return self.design @ self.error_cov @ self.design.T


def solve_predictor(
    transition: FloatArray,
    loading: FloatArray,
    design: FloatArray,
    direct: FloatArray,
    is_stable: bool = True,
) -> Predictor:
    """Solve the filtering Riccati equation by Newton's method (Hewer 1971).

    Every iterate is the true error covariance of a stable filter, and they fall monotonically. So
    this stays sound with a nearly singular ``D D'`` or a zero of the spectrum on the unit circle,
    where solvers that split eigenvalues at the circle give up. Unless the ``transition`` is known
    to be stable, steps of the Kalman filter come first, until the filter is. Each doubles the error
    covariance, which would take very many steps to grow along a slow root that is hardly seen.
    """
    direct_cov, cross_cov = direct @ direct.T, loading @ direct.T
    error_cov = (
        stationary_cov(transition, loading @ loading.T) if is_stable else np.eye(len(loading))
    )
    for _ in range(_MAX_NEWTON_STEPS):
        seen = design @ error_cov
        prediction_cov = seen @ design.T + direct_cov
        with_state = seen @ transition.T + cross_cov.T
        gain = np.asarray(np.linalg.solve(prediction_cov, with_state).T, dtype=np.float64)
        closed_loop, error_loading = transition - gain @ design, loading - gain @ direct
        if not is_stable and np.abs(np.linalg.eigvals(closed_loop)).max() >= 1:
            error_cov = closed_loop @ error_cov @ closed_loop.T + error_loading @ error_loading.T
            error_cov *= 2
            continue
        previous = error_cov
        error_cov = stationary_cov(closed_loop, error_loading @ error_loading.T)
        fall = design @ (previous - error_cov) @ design.T
        if is_stable and np.trace(np.linalg.solve(prediction_cov, fall)) < 1e-13:
            return Predictor(design, gain, closed_loop, error_loading, error_cov)
        is_stable = True
    raise np.linalg.LinAlgError("The Riccati equation did not converge.")


def _regular_factor(cov: FloatArray) -> FloatArray:
    """Return an invertible ``L`` with ``L L' = cov``, up to the floors."""
    deviation = np.sqrt(np.maximum(cov.diagonal(), _VARIANCE_FLOOR))
    correlation = cov / deviation / deviation[:, None]
    np.fill_diagonal(correlation, 1)
    shortfall = max(_CORRELATION_FLOOR - np.linalg.eigvalsh(correlation)[0], 0)
    factor: FloatArray = np.linalg.cholesky(correlation + shortfall * np.eye(len(cov)))
    return deviation[:, None] * factor


@dataclass(frozen=True)
class StateSpace:
    """A stationary process in innovations form, held in standard units.

    Channel ``i`` of the process is ``scale[i]`` times channel ``i`` of the form. ``is_var`` says
    that the state is the channels' own past.
    """

    transition: FloatArray
    design: FloatArray
    gain: FloatArray
    factor: FloatArray
    scale: FloatArray
    is_var: bool = False

    @classmethod
    def from_var(cls, coefs: FloatArray, sigma_u: FloatArray) -> "StateSpace":
        """Return the form of a stable VAR."""
        coefs, sigma_u, scale = standardize(coefs, sigma_u)
        transition, k = companion(coefs), len(scale)
        gain = np.eye(len(transition), k)
        return cls(transition, transition[:k], gain, _regular_factor(sigma_u), scale, is_var=True)

    @property
    def k(self) -> int:
        """The number of channels."""
        return len(self.scale)

    @property
    def cov(self) -> FloatArray:
        """The covariance of the innovations, in standard units."""
        return self.factor @ self.factor.T

    def predictor(self, kept: Sequence[int]) -> Predictor:
        """Return the best predictor of the ``kept`` channels from their own past."""
        return self._predictor_on(self._unknown_states(kept), list(kept))

    def _predictor_on(self, states: IntArray, kept: list[int]) -> Predictor:
        transition = self.transition[states][:, states]
        return solve_predictor(
            transition,
            self.gain[states] @ self.factor,
            self.design[kept][:, states],
            self.factor[kept],
            not self.is_var or np.abs(np.linalg.eigvals(transition)).max() < 1 - 1e-6,
        )

    def _unknown_states(self, kept: Sequence[int]) -> IntArray:
        """Return states that carry all of the predictor's error.

        In a VAR the past of the kept channels is known exactly, which leaves p states for each
        channel left out.
        """
        states = np.arange(len(self.transition))
        return states[~np.isin(states % self.k, kept)] if self.is_var else states

    def marginal(self, kept: Sequence[int]) -> "StateSpace":
        """Return the form of the ``kept`` channels alone, in the order given."""
        kept = list(kept)
        if len(kept) == self.k:
            gain, factor = self.gain[:, kept], self.factor[kept]
        else:
            states = self._unknown_states(kept)
            predictor = self._predictor_on(states, kept)
            direct = self.factor[kept]
            cov = predictor.excess_cov + direct @ direct.T
            with_state = self.transition[:, states] @ predictor.error_cov @ predictor.design.T
            with_state += self.gain @ self.factor @ direct.T
            gain = np.asarray(np.linalg.solve(cov, with_state.T).T, dtype=np.float64)
            factor = _regular_factor(cov)
        return StateSpace(self.transition, self.design[kept], gain, factor, self.scale[kept])

    def with_noise(self, noise: Blocks) -> "StateSpace":
        """Return the form of this process plus noise, given in the process's own units."""
        variance = noise.covariance().diagonal()
        if not variance.any():
            return self
        scale = np.sqrt(self.scale**2 + variance)
        unit = np.where(scale > 0, scale, 1)[:, None]
        shrink = np.where(scale[:, None] > 0, self.scale[:, None] / unit, 1)
        transition = block_diagonal([self.transition, noise.transition])
        design = np.hstack([shrink * self.design, noise.design / unit])
        # The shocks are the signal's, those of the noise's states, and the white ones.
        loading = block_diagonal([self.gain @ self.factor, cov_factor(noise.shock_cov)])
        loading = np.pad(loading, ((0, 0), (0, self.k)))
        unseen = np.zeros(noise.design.shape)
        direct = np.hstack([shrink * self.factor, unseen, cov_factor(noise.obs_cov) / unit])
        predictor = solve_predictor(transition, loading, design, direct)
        factor = _regular_factor(predictor.excess_cov + direct @ direct.T)
        return StateSpace(transition, design, predictor.gain, factor, scale)

    def spectral_factor(self, freqs: FloatArray) -> ComplexArray:
        """Return ``W`` as (frequency, channel, shock); ``W W*`` is the standardised spectrum."""
        return Response(self.design, self.transition, self.gain @ self.factor)(freqs) + self.factor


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
