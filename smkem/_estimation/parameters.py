"""The model's parameters as matrices, and their layout in the vector that is optimised."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from smkem._spectral import companion, stationary_cov
from smkem._types import BoolArray, FloatArray, IntArray

Entries = tuple[IntArray, IntArray]


@dataclass(frozen=True)
class Parameters:
    """``y[t] = mean @ regressors[t] + x[t] + v[t]``, with ``x`` a VAR and ``v`` white noise.

    A score has the same four parts, and uses this class too.
    """

    mean: FloatArray  # (channels, regressors)
    stacked: FloatArray  # (channels, order * channels): the lag matrices side by side
    sigma: FloatArray
    noise: FloatArray

    @property
    def coefs(self) -> FloatArray:
        """The lag matrices as ``[lag, caused, causing]``."""
        channels = len(self.sigma)
        return self.stacked.reshape(channels, -1, channels).transpose(1, 0, 2)

    @property
    def noise_share(self) -> FloatArray:
        """The share of each channel's variance that is noise."""
        noise = self.noise.diagonal()
        return np.asarray(noise / (noise + self.state_cov().diagonal()[: len(noise)]))

    def state_cov(self) -> FloatArray:
        """Covariance of the signal and its lags; raises ``LinAlgError`` if the VAR is unstable."""
        channels, states = self.stacked.shape
        shock_cov = np.zeros((states, states))
        shock_cov[:channels, :channels] = self.sigma
        return stationary_cov(companion(self.coefs), shock_cov)

    def with_order(self, order: int) -> "Parameters":
        """Add zero lag matrices, or drop the last ones."""
        channels = len(self.sigma)
        kept = self.stacked[:, : order * channels]
        stacked = np.pad(kept, ((0, 0), (0, order * channels - kept.shape[1])))
        return Parameters(self.mean, stacked, self.sigma, self.noise)


@dataclass(frozen=True)
class Structure:
    """Which parameters exist, and where each sits in the vector ``theta``.

    Covariances enter through their lower-triangular square roots. A variance of zero is then an
    ordinary point, at which a maximum on the boundary converges as fast as any other.
    """

    channels: int
    order: int
    regressors: int
    noisy: tuple[int, ...]
    diagonal_sigma: bool = False
    diagonal_noise: bool = True

    @cached_property
    def sigma_entries(self) -> Entries:
        return _root_entries(np.arange(self.channels), self.diagonal_sigma)

    @cached_property
    def noise_entries(self) -> Entries:
        return _root_entries(np.array(self.noisy, dtype=np.intp), self.diagonal_noise)

    @cached_property
    def mean_part(self) -> slice:
        return slice(0, self.channels * self.regressors)

    @cached_property
    def coef_part(self) -> slice:
        return slice(self.mean_part.stop, self.mean_part.stop + self.channels**2 * self.order)

    @cached_property
    def sigma_part(self) -> slice:
        return slice(self.coef_part.stop, self.coef_part.stop + len(self.sigma_entries[0]))

    @cached_property
    def noise_part(self) -> slice:
        return slice(self.sigma_part.stop, self.sigma_part.stop + len(self.noise_entries[0]))

    @property
    def size(self) -> int:
        return int(self.noise_part.stop)

    @cached_property
    def coef_positions(self) -> IntArray:
        """Positions in ``theta``, as ``[lag, caused, causing]``."""
        positions = np.arange(self.coef_part.start, self.coef_part.stop)
        return positions.reshape(self.channels, self.order, self.channels).transpose(1, 0, 2)

    @cached_property
    def sigma_pivots(self) -> IntArray:
        """Positions of the diagonal of the innovation covariance's root."""
        return np.asarray(self.sigma_part.start + np.flatnonzero(np.equal(*self.sigma_entries)))

    @cached_property
    def noise_pivots(self) -> IntArray:
        """Positions of the diagonal of the noise covariance's root, one for each noisy channel."""
        return np.asarray(self.noise_part.start + np.flatnonzero(np.equal(*self.noise_entries)))

    def link_positions(self, caused: list[int], causing: list[int]) -> IntArray:
        """Positions of every coefficient through which ``causing`` enters ``caused``."""
        return self.coef_positions[:, caused][:, :, causing].ravel()

    def roots(self, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Square roots of the innovation and the noise covariance."""
        sigma_root, noise_root = np.zeros((2, self.channels, self.channels))
        sigma_root[self.sigma_entries] = theta[self.sigma_part]
        noise_root[self.noise_entries] = theta[self.noise_part]
        return sigma_root, noise_root

    def unpack(self, theta: FloatArray) -> Parameters:
        sigma_root, noise_root = self.roots(theta)
        return Parameters(
            theta[self.mean_part].reshape(self.channels, self.regressors),
            theta[self.coef_part].reshape(self.channels, -1),
            sigma_root @ sigma_root.T,
            noise_root @ noise_root.T,
        )

    def pack(self, parameters: Parameters) -> FloatArray:
        """The inverse of `unpack`; raises ``LinAlgError`` unless the covariances are definite."""
        return np.concatenate(
            [
                parameters.mean.ravel(),
                parameters.stacked.ravel(),
                _root(parameters.sigma, self.sigma_entries),
                _root(parameters.noise, self.noise_entries),
            ]
        )

    def gradient(self, theta: FloatArray, score: Parameters) -> FloatArray:
        """Carry a score with respect to the matrices over to ``theta``."""
        sigma_root, noise_root = self.roots(theta)
        return np.concatenate(
            [
                score.mean.ravel(),
                score.stacked.ravel(),
                2 * (score.sigma @ sigma_root)[self.sigma_entries],
                2 * (score.noise @ noise_root)[self.noise_entries],
            ]
        )

    def with_positive_pivots(self, theta: FloatArray, free: BoolArray) -> FloatArray:
        """Flip the columns of a root whose pivot is negative, which changes no covariance."""
        theta = theta.copy()
        for part, (rows, columns) in (
            (self.sigma_part, self.sigma_entries),
            (self.noise_part, self.noise_entries),
        ):
            values, movable = theta[part], free[part] | (theta[part] == 0)
            for column in columns[(rows == columns) & (values < 0)]:
                if movable[columns == column].all():
                    values[columns == column] *= -1
        return theta + 0.0  # turns -0.0 into 0.0


def _root_entries(channels: IntArray, diagonal: bool) -> Entries:
    if diagonal:
        return channels, channels
    rows, columns = np.tril_indices(len(channels))
    return channels[rows], channels[columns]


def _root(covariance: FloatArray, entries: Entries) -> FloatArray:
    # Channels and covariances that are not in the structure are replaced by the identity's.
    lower = np.eye(len(covariance))
    lower[entries] = covariance[entries]
    return np.asarray(np.linalg.cholesky(lower)[entries], dtype=float)
