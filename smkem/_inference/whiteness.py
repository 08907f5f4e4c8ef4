"""A multivariate portmanteau test of the residuals, from the compressed sample."""

import numpy as np
from scipy import stats

from smkem._estimation.gains import System
from smkem._estimation.objective import Problem
from smkem._estimation.parameters import Parameters
from smkem._estimation.sample import Sample, Source
from smkem._estimation.signals import whitened
from smkem._estimation.sweeps import forward
from smkem._estimation.windows import last_step_weights
from smkem._types import FloatArray

# Lags to look at beyond the order; eight reaches two years of quarterly data.
_FURTHER_LAGS = 8


def default_lags(order: int, source: Source) -> int:
    recording = source.recording
    return min(order + _FURTHER_LAGS, max(recording.lengths) - 1, recording.observed_rows // 4)


def portmanteau(
    problem: Problem, parameters: Parameters, source: Source, lags: int
) -> tuple[float, int, float]:
    """Statistic, degrees of freedom and p-value; the p-value is NaN if no freedom is left."""
    sums, pairs = _lagged_sums(parameters, source.any_sample_for(parameters, 2 * lags), lags)
    variance = sums[0].diagonal() / np.maximum(pairs[0].diagonal(), 1)
    paired = pairs[1:] > 0.25
    expected = pairs[1:] * np.outer(variance, variance)
    statistic = float(np.sum(sums[1:][paired] ** 2 / expected[paired]))
    structure = problem.structure
    used = problem.free[structure.coef_part].sum() + problem.free[structure.noise_part].sum()
    df = int(paired.sum() - used)
    return statistic, df, float(stats.chi2.sf(statistic, df)) if df > 0 else np.nan


def _lagged_sums(
    parameters: Parameters, sample: Sample, lags: int
) -> tuple[FloatArray, FloatArray]:
    """Sums of products of whitened innovations by lag, and the number of products in each."""
    system = System(parameters, sample.initial)
    channels = system.channels
    sums, pairs = np.zeros((2, lags + 1, channels, channels))
    for batch in sample.batches:
        for block in forward(system, batch):
            rows = len(block.scaled)
            white = np.ascontiguousarray(whitened(block, system).transpose(1, 0, 2))
            present = np.ones((rows, channels)) if block.missing is None else 1.0 - block.missing
            for lag in range(min(lags + 1, rows)):
                later, earlier = white[:, lag:], white[:, : rows - lag]
                sums[lag] += (
                    batch.sign * later.reshape(channels, -1) @ earlier.reshape(channels, -1).T
                )
                pairs[lag] += batch.sign * batch.count * present[lag:].T @ present[: rows - lag]
    if (windows := sample.windows) is not None:
        weights, _ = last_step_weights(system, windows.past)
        cov = np.linalg.inv(system.gains(windows.past + 1).precision[-1])
        weights = np.asarray(np.linalg.solve(np.linalg.cholesky(cov), weights))
        cross, width = weights @ windows.scatter, weights.shape[1] // (windows.past + 1)
        for lag in range(lags + 1):
            # An earlier innovation has the same weights, shifted; those cut off have died out.
            sums[lag] += cross[:, : cross.shape[1] - lag * width] @ weights[:, lag * width :].T
        pairs += windows.count
    return sums, pairs
