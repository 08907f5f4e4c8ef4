"""Starting values: least squares on lagged sums from which some noise has been taken out."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from smkem._estimation.objective import Problem
from smkem._estimation.parameters import Parameters, Structure
from smkem._estimation.sample import Source
from smkem._spectral import spectral_radius
from smkem._types import FloatArray

_LARGEST_ROOT = 0.995


class Starts:
    """Starts for one structure, which differ in how much of each channel they call noise."""

    def __init__(self, structure: Structure, source: Source) -> None:
        self.structure = structure
        self.covariance = _lagged_covariance(structure, source)
        channels, lags = structure.channels, structure.order + 1
        # No channel has more noise than what its neighbours in time and space leave unexplained.
        precision = np.linalg.inv(self.covariance).diagonal().reshape(lags, channels)
        self.ceiling = np.zeros(channels)
        noisy = list(structure.noisy)
        self.ceiling[noisy] = 1 / precision.max(axis=0)[noisy]

    def with_noise(self, shares: float | FloatArray) -> FloatArray:
        """The start whose noise is these shares of the most that the data leave room for."""
        structure, channels = self.structure, self.structure.channels
        noise = self.ceiling * shares
        if structure.noisy:
            everywhere = np.diag(np.tile(noise, structure.order + 1))
            crowding = linalg.eigvalsh(everywhere, self.covariance)[-1]
            noise *= np.max(shares) / crowding
        signal = self.covariance - np.diag(np.tile(noise, structure.order + 1))
        cross = signal[channels:, :channels]
        stacked = np.asarray(np.linalg.solve(signal[channels:, channels:], cross).T)
        sigma = signal[:channels, :channels] - stacked @ cross
        mean = np.zeros((channels, structure.regressors))
        return structure.pack(stabilised(Parameters(mean, stacked, sigma, np.diag(noise))))

    def first(self) -> list[FloatArray]:
        """The starts that every fit tries."""
        return [self.with_noise(share) for share in ((0.8, 0.15) if self.structure.noisy else (0,))]

    def further(self) -> list[FloatArray]:
        """Starts for when optima compete: which channel holds the noise is what they dispute."""
        structure = self.structure
        if len(structure.noisy) > 6:  # each climb is dear, and no few starts cover the choices
            return [self.with_noise(0.5)]
        starts = [self.with_noise(share) for share in (0.97, 0.5, 0.01)]
        if len(structure.noisy) > 1:
            for channel in structure.noisy:
                alone = np.arange(structure.channels) == channel
                starts.append(self.with_noise(np.where(alone, 0.9, 0.02)))
                if len(structure.noisy) > 2:
                    starts.append(self.with_noise(np.where(alone, 0.02, 0.9)))
        return starts


def stabilised(parameters: Parameters) -> Parameters:
    """Pull every root inside the unit circle by one factor, if any lies too far out."""
    radius = spectral_radius(parameters.coefs)
    if radius <= _LARGEST_ROOT:
        return parameters
    lags = np.repeat(np.arange(1, len(parameters.coefs) + 1), len(parameters.sigma))
    return replace(parameters, stacked=parameters.stacked * (_LARGEST_ROOT / radius) ** lags)


def admissible(problem: Problem, theta: FloatArray) -> FloatArray:
    """A start near ``theta`` that obeys the constraints, is stable and is off the boundary."""
    structure, theta = problem.structure, theta.copy()
    # At a pivot of zero the gradient vanishes, so a climb could never leave it.
    pivots = np.concatenate([structure.sigma_pivots, structure.noise_pivots])
    least = 1e-2 * np.sqrt(structure.unpack(theta).sigma.diagonal().min()) + 1e-9
    theta[pivots] = np.where(np.abs(theta[pivots]) < least, least, theta[pivots])
    for shrink in (1, 0.99, 0.95, 0.9, 0.8, 0.6, 0.3, 0):
        shrunk = theta.copy()
        shrunk[structure.coef_positions] *= (
            shrink ** np.arange(1, structure.order + 1)[:, None, None]
        )
        shrunk = problem.constrain(shrunk)
        if spectral_radius(structure.unpack(shrunk).coefs) < 1 - 1e-9:
            return shrunk
    raise ValueError(
        "The fixed coefficients leave no stable VAR to start from. Check their values, or pass "
        "start_params that are stable together with them."
    )


def _lagged_covariance(structure: Structure, source: Source) -> FloatArray:
    """The covariance of (y[t], y[t-1], ..., y[t-order]), made positive definite."""
    channels, lags = structure.channels, structure.order + 1
    windows = source.scatter(structure.order)
    if windows.count >= max(3 * channels * lags, 0.2 * source.recording.observed.mean()):
        covariance = windows.of_channels(channels) / windows.count
    else:
        covariance = _pairwise_covariance(source, lags)
    values, vectors = np.linalg.eigh(covariance)
    floor = max(-values[0], 1e-10 * values[-1])
    return np.asarray((vectors * np.maximum(values, floor)) @ vectors.T)


def _pairwise_covariance(source: Source, lags: int) -> FloatArray:
    """For data with few complete windows: each entry from the pairs of values that exist."""
    recording, channels = source.recording, source.recording.channels
    sums, counts = np.zeros((2, lags, channels, channels))
    for piece in recording.pieces():
        values = recording.read(piece)[:, :channels]
        present, values = np.isfinite(values).astype(float), np.nan_to_num(values)
        for lag in range(min(lags, len(values))):
            sums[lag] += values[lag:].T @ values[: len(values) - lag]
            counts[lag] += present[lag:].T @ present[: len(values) - lag]
    by_lag = sums / (counts + 1)
    return np.block(
        [[by_lag[j - i] if j >= i else by_lag[i - j].T for j in range(lags)] for i in range(lags)]
    )
