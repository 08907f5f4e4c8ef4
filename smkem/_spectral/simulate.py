"""Draw trials of a stationary VAR and of its noise. Every simulation runs on this recursion."""

import numpy as np
from scipy.linalg import lapack

from smkem._spectral.var import Blocks, companion, cov_factor, standardize, stationary_cov
from smkem._types import FloatArray, Seed

# Entries in the band matrix of one segment of time: small enough to stay in the cache.
_BAND_ENTRIES = 200_000


def simulate_signal(
    coefs: FloatArray, sigma_u: FloatArray, nobs: int, trials: int, rng: Seed
) -> FloatArray:
    """Return ``(trials, nobs, channels)`` draws, each trial from the stationary distribution."""
    rng = np.random.default_rng(rng)
    coefs, sigma_u, scale = standardize(coefs, sigma_u)
    order, k, _ = coefs.shape
    state_cov = stationary_cov(companion(coefs), np.pad(sigma_u, (0, (order - 1) * k)))
    start = rng.standard_normal((trials, order * k)) @ cov_factor(state_cov).T
    shocks = rng.standard_normal((trials * nobs, k)) @ cov_factor(sigma_u).T
    history = start.reshape(trials, order, k)[:, ::-1]
    return run_recursion(coefs, history, shocks.reshape(trials, nobs, k)) * scale


def simulate_noise(noise: Blocks, nobs: int, trials: int, rng: np.random.Generator) -> FloatArray:
    """Return ``(trials, nobs, channels)`` draws of a stationary process."""
    values = rng.standard_normal((trials, nobs, len(noise.design))) @ cov_factor(noise.obs_cov).T
    if len(noise.transition):
        states = simulate_signal(noise.transition[None], noise.shock_cov, nobs, trials, rng)
        values += states @ noise.design.T
    return values


def run_recursion(coefs: FloatArray, history: FloatArray, shocks: FloatArray) -> FloatArray:
    """Continue ``history`` with the given shocks.

    The recursion is a banded triangular system, so LAPACK runs the loop over time.
    """
    order, k, _ = coefs.shape
    trials, nobs, _ = shocks.shape
    band = np.zeros(((order + 1) * k, k))
    for causing in range(k):
        band[k - causing : (order + 1) * k - causing, causing] = -coefs[:, :, causing].ravel()
    segment = min(nobs, max(_BAND_ENTRIES // band.size, 4 * order))
    band = np.asfortranarray(np.tile(band, segment))

    path = np.concatenate([history, shocks], axis=1)
    for first in range(order, order + nobs, segment):
        block = path[:, first : first + segment]
        length = block.shape[1]
        for lag in range(1, order + 1):
            block[:, :lag] += path[:, first - lag : first][:, :length] @ coefs[lag - 1].T
        solved, _ = lapack.dtbtrs(
            band[:, : length * k], block.reshape(trials, -1).T, uplo="L", diag="U"
        )
        block[:] = solved.T.reshape(block.shape)
    return path[:, order:]
