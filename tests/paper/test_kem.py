import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_lyapunov

import smkem
from smkem.paper import lwr, reference_systems

SYSTEMS = reference_systems()


def dense_moments(trials, transition, sigma, noise):
    """E[x], and E[x x'] summed over trials, for a VAR(1), by conditioning one joint Gaussian."""
    count, length, k = trials.shape
    start = solve_discrete_lyapunov(transition, sigma)
    acf = [np.linalg.matrix_power(transition, lag) @ start for lag in range(length)]
    times = range(length)
    cov = np.block([[acf[i - j] if i >= j else acf[j - i].T for j in times] for i in times])
    gain = cov @ np.linalg.inv(cov + np.kron(np.eye(length), noise))
    means = trials.reshape(count, -1) @ gain.T
    spread = (count * (cov - gain @ cov)).reshape(length, k, length, k)
    return means.reshape(trials.shape), spread


def test_the_recipe_is_its_start_then_textbook_em_then_a_refit():
    cube = SYSTEMS["paper AR(1)"].simulate(12, 30, rng=0).to_numpy().reshape(30, 12, 2) + 5
    mean = cube.mean(axis=(0, 1))
    centred = cube - mean
    transition, sigma = lwr(cube, 1).process.coefs[0], np.eye(2)
    noise = np.cov(centred.reshape(-1, 2).T, ddof=0) / 2
    for _ in range(3):
        means, spread = dense_moments(centred, transition, sigma, noise)
        second = spread + np.einsum("nti,nsj->tisj", means, means)
        now, before, across = (
            sum(second[t - i, :, t - j] for t in range(1, 12)) for i, j in [(0, 0), (1, 1), (0, 1)]
        )
        transition = across @ np.linalg.inv(before)
        sigma = (now - transition @ across.T) / (30 * 11)
        noise = (
            np.diag(((centred - means) ** 2).sum(axis=(0, 1)) + np.einsum("titi->i", spread)) / 360
        )
    denoised = dense_moments(centred, transition, sigma, noise)[0] + mean

    with pytest.warns(smkem.ConvergenceWarning, match="maxiter=3"):
        found = smkem.kem(cube, 1, maxiter=3)
    assert (found.converged, found.iterations) == (False, 3)
    assert_allclose(found.em_process.coefs[0], transition)
    assert_allclose(found.em_process.sigma_u, sigma)
    assert_allclose(found.em_process.noise_cov, noise)
    assert_allclose(found.denoised, denoised)
    assert_allclose(found.granger_spectrum(), lwr(denoised, 1).granger_spectrum())


@pytest.mark.parametrize("name", ["paper AR(1)", "paper AR(2)"])
def test_noise_reverses_the_peaks_and_the_recipe_restores_them(name):
    process = SYSTEMS[name]
    data = process.simulate(50, 100, rng=0)
    plain = lwr(data, process.k_ar).granger_spectrum().max()
    assert plain["X", "Y"] > plain["Y", "X"]
    found = smkem.kem(data, process.k_ar, fs=200)
    peaks = found.granger_spectrum().max()
    assert peaks["Y", "X"] > plain["X", "Y"] > peaks["X", "Y"]
    assert found.converged
    assert found.denoised.index.equals(data.index)
    signal = process.simulate(50, 100, noise=False, rng=0)
    assert (found.denoised - signal)["Y"].var() < 6.25 / 4


def test_gaps_are_filled_and_the_order_comes_from_aic():
    data = SYSTEMS["oscillator"].simulate(300, rng=0)
    data.iloc[40:43, 0] = np.nan
    found = smkem.kem(data, tolerance=1e-3, noise_cov_type="unstructured")
    assert found.process.k_ar == lwr(data).aic.idxmin()
    assert found.denoised.notna().all(axis=None)
    assert found.em_process.noise_cov[0, 1] != 0
    assert data.isna().sum().sum() == 3


@pytest.mark.parametrize(
    "keywords", [{"tolerance": -1}, {"maxiter": 0}, {"noise_cov_type": "full"}, {"order": 0}]
)
def test_bad_options_are_named(keywords):
    with pytest.raises(ValueError, match=next(iter(keywords))):
        smkem.kem(SYSTEMS["clean"].simulate(100, rng=0), **keywords)


def test_units_far_from_those_of_the_start_are_reported():
    data = SYSTEMS["paper AR(1)"].simulate(50, 20, rng=0)
    with pytest.warns(smkem.ConvergenceWarning, match="'Y' has an innovation variance"):
        smkem.kem(data * 1000, 1)
    with pytest.raises(ValueError, match="'X' has standard deviation"):
        smkem.kem(data * [1e-13, 1], 1)
