"""State-space forms: the companion form of a VAR, and the blocks of any independent part."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from smkem._types import ComplexArray, FloatArray, IntArray

_EPS = float(np.finfo(float).eps)
# 2**48 terms reach roots within 1e-13 of the unit circle; nearer than that, rounding decides.
_MAX_DOUBLINGS = 48
# Squaring a full matrix whose powers grow past this squared norm loses digits to cancellation.
_SAFE_GROWTH = 1e4


def companion(coefs: FloatArray) -> FloatArray:
    """Return the transition matrix of the state ``(x[t], ..., x[t-p+1])``."""
    order, k, _ = coefs.shape
    transition = np.eye(order * k, k=-k)
    transition[:k] = coefs.transpose(1, 0, 2).reshape(k, order * k)
    return transition


def spectral_radius(coefs: FloatArray) -> float:
    """Return the largest modulus among the VAR's roots: below 1 if it is stable."""
    # LAPACK directly: for a small model NumPy's checks take longer than the work.
    if not np.isfinite(coefs).all():
        raise np.linalg.LinAlgError("The coefficients are not finite.")
    real, imaginary, _, _, failed = linalg.lapack.dgeev(companion(coefs), 0, 0)
    if failed:
        raise np.linalg.LinAlgError("The roots did not converge.")
    return float(np.hypot(real, imaginary).max())


def stationary_cov(transition: FloatArray, shock_cov: FloatArray) -> FloatArray:
    """Solve ``P = T P T' + Q`` for symmetric ``Q``; raise ``LinAlgError`` if ``T`` is unstable."""
    cov = _sum_by_doubling(transition, shock_cov, _SAFE_GROWTH + len(transition))
    if cov is None and np.isfinite(transition).all():
        # Clustered roots near 1. Squaring a triangular matrix cannot move its eigenvalues.
        triangle, basis = linalg.schur(transition, check_finite=False)
        cov = _sum_by_doubling(triangle, basis.T @ shock_cov @ basis, 1e100)
        if cov is not None:
            cov = basis @ cov @ basis.T
    if cov is None:
        raise np.linalg.LinAlgError("The transition is unstable: it has no stationary covariance.")
    return (cov + cov.T) / 2


def _sum_by_doubling(power: FloatArray, cov: FloatArray, max_growth: float) -> FloatArray | None:
    """Sum ``T^n Q T'^n``, doubling the terms at each step; None if the powers do not die out."""
    for _ in range(_MAX_DOUBLINGS):
        size = np.vdot(power, power)
        if not size < max_growth:
            return None
        step: FloatArray = power.dot(cov).dot(power.T)  # on small matrices, twice as fast as @
        cov = cov + step
        # Each variance is judged against itself, so that a small one is as accurate as a large one.
        if size < _EPS and (np.abs(step.diagonal()) <= _EPS * np.abs(cov.diagonal())).all():
            return cov
        power = power.dot(power)
    return None


def cov_factor(cov: FloatArray) -> FloatArray:
    """Return ``F`` with ``F F' = cov``, for a covariance that may be singular, in any units."""
    deviation = np.sqrt(np.maximum(cov.diagonal(), 0))
    unit = np.where(deviation > 0, deviation, 1)
    values, vectors = np.linalg.eigh(cov / unit / unit[:, None])
    # The symmetric root is unique, so a seed gives the same draws whatever LAPACK is installed.
    root: FloatArray = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    return deviation[:, None] * root


def standardize(
    coefs: FloatArray, sigma_u: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return the VAR with its channels in units of their own size, and those sizes.

    The size is the deviation of the forecast error once every shock has reached every channel. It
    is zero only for a channel that never moves, even where an innovation variance is zero.
    """
    order, k, _ = coefs.shape
    lagged = companion(coefs)[:k]
    response = np.eye(order * k, k)
    variance = sigma_u.diagonal().copy()
    for _ in range(order * k):
        newest = lagged @ response
        variance += np.maximum(((newest @ sigma_u) * newest).sum(axis=1), 0)
        response = np.concatenate([newest, response[:-k]])
    scale = np.sqrt(variance)
    unit = np.where(scale > 0, scale, 1)
    return coefs * scale / unit[:, None], sigma_u / unit / unit[:, None], scale


def block_toeplitz(by_lag: FloatArray) -> FloatArray:
    """The covariance of a window, newest row first, from ``E[y[t] y[t-lag]']``."""
    count, channels = by_lag.shape[:2]
    both_ways = np.concatenate([by_lag[:0:-1].swapaxes(1, 2), by_lag])
    blocks = both_ways[count - 1 + np.arange(count) - np.arange(count)[:, None]]
    return np.asarray(blocks.swapaxes(1, 2).reshape(count * channels, -1))


@dataclass(frozen=True)
class Blocks:
    """A process ``v`` in state-space form, in statsmodels' words. ::

        state[t+1] = transition state[t] + w[t]        w ~ N(0, state_cov)
        v[t]       = design state[t] + u[t]            u ~ N(0, obs_cov)

    Parameters
    ----------
    transition : ndarray
        (states, states).
    state_cov : ndarray
        Covariance of the shocks. If it is smaller than ``transition``, the shocks reach the first
        states alone, and the later rows of ``transition`` must hold no parameter.
    design : ndarray
        (channels, states).
    obs_cov : ndarray
        (channels, channels).
    initial_cov : ndarray, optional
        Covariance of each trial's first state. By default the stationary one.
    """

    transition: FloatArray
    state_cov: FloatArray
    design: FloatArray
    obs_cov: FloatArray
    initial_cov: FloatArray | None = None

    @classmethod
    def white(cls, cov: FloatArray) -> "Blocks":
        """White noise, which has no states."""
        return cls(np.zeros((0, 0)), np.zeros((0, 0)), np.zeros((len(cov), 0)), cov)

    @property
    def shock_cov(self) -> FloatArray:
        """``state_cov``, filled up with zeros to the size of the state."""
        cov, driven = np.zeros(self.transition.shape), len(self.state_cov)
        cov[:driven, :driven] = self.state_cov
        return cov

    def start_cov(self) -> FloatArray:
        """Covariance of the first state; raises ``LinAlgError`` if there is no stationary one."""
        if self.initial_cov is not None:
            return self.initial_cov
        if not len(self.transition):
            return self.transition
        return stationary_cov(self.transition, self.shock_cov)

    def covariance(self) -> FloatArray:
        """Covariance of ``v[t]``."""
        return self.design @ self.start_cov() @ self.design.T + self.obs_cov

    def spectrum(self, freqs: FloatArray) -> ComplexArray:
        """(frequency, channel, channel) at cycles per observation; its mean is `covariance`."""
        gaps = np.exp(2j * np.pi * freqs)[:, None, None] * np.eye(len(self.transition))
        response = (self.design @ np.linalg.inv(gaps - self.transition))[..., : len(self.state_cov)]
        density = response @ self.state_cov @ response.conj().swapaxes(1, 2) + self.obs_cov
        return np.asarray(density, dtype=complex)

    def placed(self, positions: IntArray, channels: int) -> "Blocks":
        """The same process, on these positions among more channels."""
        design, obs_cov = np.zeros((channels, len(self.transition))), np.zeros((channels, channels))
        design[positions], obs_cov[np.ix_(positions, positions)] = self.design, self.obs_cov
        return replace(self, design=design, obs_cov=obs_cov)

    def scaled(self, scale: FloatArray) -> "Blocks":
        """Each channel times its ``scale``; the states stay as they are."""
        design, obs_cov = scale[:, None] * self.design, self.obs_cov * np.outer(scale, scale)
        return replace(self, design=design, obs_cov=obs_cov)


def block_diagonal(matrices: Sequence[FloatArray]) -> FloatArray:
    """SciPy's takes ten times as long, and this runs at every evaluation of the likelihood."""
    rows, columns = (sum(sizes) for sizes in zip(*(m.shape for m in matrices), strict=True))
    whole, row, column = np.zeros((rows, columns)), 0, 0
    for matrix in matrices:
        whole[row : row + matrix.shape[0], column : column + matrix.shape[1]] = matrix
        row, column = row + matrix.shape[0], column + matrix.shape[1]
    return whole


def summed(parts: Sequence[Blocks]) -> Blocks:
    """The sum of independent stationary processes on the same channels."""
    return Blocks(
        block_diagonal([part.transition for part in parts]),
        block_diagonal([part.shock_cov for part in parts]),
        np.hstack([part.design for part in parts]),
        np.sum([part.obs_cov for part in parts], axis=0),
    )


def side_by_side(parts: Sequence[Blocks]) -> Blocks:
    """Independent stationary processes, each on channels of its own."""
    return Blocks(
        block_diagonal([part.transition for part in parts]),
        block_diagonal([part.shock_cov for part in parts]),
        block_diagonal([part.design for part in parts]),
        block_diagonal([part.obs_cov for part in parts]),
    )
