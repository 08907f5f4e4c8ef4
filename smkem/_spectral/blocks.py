"""One independent part of the observations, in state-space form."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from smkem._spectral.var import stationary_cov
from smkem._types import ComplexArray, FloatArray, IntArray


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
