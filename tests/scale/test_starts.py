"""Starts for many channels, and the shortcuts that large models take."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_lyapunov

from smkem import NoisyVAR
from smkem._estimation.starts import FURTHER_LAGS, solve_moments
from smkem._likelihood.kalman.filter import accumulate
from smkem._likelihood.whittle import _by_winding


def companion(coefs):
    order, channels, _ = coefs.shape
    return np.vstack([np.hstack(coefs), np.eye((order - 1) * channels, order * channels)])


def chain(channels, rng):
    """Oscillators that each drive the next, so that the later ones are mostly driven and noisy."""
    radius, angle = rng.uniform(0.6, 0.88, channels), rng.uniform(0.3, 2.2, channels)
    coefs = np.array([np.diag(2 * radius * np.cos(angle)), np.diag(-(radius**2))])
    coefs[0] += 0.3 * np.eye(channels, k=-1)
    lags = solve_discrete_lyapunov(companion(coefs), np.diag(np.repeat([1.0, 0], channels)))
    return coefs, lags, lags.diagonal()[:channels] * rng.uniform(0.2, 1, channels)


def test_exact_moments_give_the_system():
    coefs, lags, noise = chain(4, np.random.default_rng(0))
    rows = range(3 + FURTHER_LAGS)
    by_lag = [(np.linalg.matrix_power(companion(coefs), lag) @ lags)[:4, :4] for lag in rows]
    by_lag[0] = by_lag[0] + np.diag(noise)
    covariance = np.block(
        [[by_lag[j - i] if j >= i else by_lag[i - j].T for j in rows] for i in rows]
    )
    stacked, sigma, found = solve_moments(covariance, 2, np.ones(4))
    assert_allclose(stacked, np.hstack(coefs), atol=1e-3)
    assert_allclose(sigma, np.eye(4), atol=1e-2)
    assert_allclose(found, noise, rtol=1e-3)


@pytest.mark.parametrize("number", range(4))
def test_no_channel_keeps_its_noise_among_its_innovations(number, monkeypatch):
    """On two of these networks, every start with one share of noise ends on such an optimum."""
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples" / "benchmarks")
    trials = pytest.importorskip("speed").network(8, number)[1]
    assert_allclose(np.diag(NoisyVAR(trials, 2).fit().sigma_u), 1, atol=0.5)


@pytest.mark.parametrize("shape", [(1, 3, 1), (40, 1, 1), (40, 4, 3), (40, 30, 5)])
def test_the_recursion_of_the_filter(shape):
    rng, (length, states, _) = np.random.default_rng(0), shape
    carry, values = rng.normal(size=(length - 1, states, states)) / states, rng.normal(size=shape)
    expected = [values[0].copy()]
    for matrix, current in zip(carry, values[1:], strict=True):
        expected.append(current + matrix @ expected[-1])
    accumulate(carry, values)
    assert_allclose(values, expected, atol=1e-12)


@pytest.mark.parametrize("number", range(6))
def test_winding_tells_the_stable_from_the_unstable(number):
    rng = np.random.default_rng(number)
    coefs = rng.normal(size=(12, 5, 5)) / np.arange(3, 15)[:, None, None] ** 2
    coefs[0] += rng.uniform(0.3, 0.9) * np.eye(5)
    radius = np.abs(np.linalg.eigvals(companion(coefs))).max()
    assert _by_winding(coefs, radius + 0.002) is True
    assert _by_winding(coefs, radius - 0.002) is False
