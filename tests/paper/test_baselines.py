import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.api import VAR
from statsmodels.tsa.vector_ar.var_model import VARProcess

import smkem
from smkem._estimation import yule_walker
from smkem._spectral import spectral_radius
from smkem.paper import hoy, lwr, reference_systems

SYSTEMS = reference_systems()


def exact_window_covariance(process, past, noise):
    acf = VARProcess(process.coefs, None, process.sigma_u).acf(past)
    acf[0] += noise * process.noise_cov
    lags = range(past + 1)
    return np.block([[acf[j - i] if j >= i else acf[i - j].T for j in lags] for i in lags])


def test_the_recursion_solves_the_yule_walker_equations_at_every_order():
    covariance = exact_window_covariance(SYSTEMS["correlated"], 5, noise=True)
    for order, var in enumerate(yule_walker.levinson_wiggins_robinson(covariance, 2), start=1):
        past = slice(2, 2 * order + 2)
        stacked = np.linalg.solve(covariance[past, past], covariance[past, :2]).T
        assert_allclose(np.hstack(var.coefs), stacked, atol=1e-12)
        assert_allclose(var.sigma_u, covariance[:2, :2] - stacked @ covariance[past, :2])
    assert order == 5


def test_lwr_agrees_with_least_squares_on_a_long_series():
    data = SYSTEMS["clean"].simulate(5000, rng=0) * [1e-3, 10] + 7
    found, expected = lwr(data, maxlags=6), VAR(data.to_numpy()).fit(2)
    assert found.process.k_ar == VAR(data.to_numpy()).select_order(6).aic
    ics = VAR(data.to_numpy()).select_order(6).ics["aic"][1:]
    assert_allclose(found.aic, ics, atol=2e-3)
    assert_allclose(
        lwr(data, 2).process.coefs / expected.coefs[0],
        expected.coefs / expected.coefs[0],
        atol=0.02,
    )
    assert_allclose(lwr(data, 2).process.sigma_u, expected.sigma_u, rtol=5e-3)


def test_lwr_is_unbiased_on_very_short_ragged_trials_with_gaps():
    process = SYSTEMS["clean"]
    cube = process.simulate(6, 3000, rng=0).to_numpy().reshape(3000, 6, 2).copy()
    cube[::5, 1, 0] = np.nan
    fitted = lwr([trial[: 4 + i % 3] for i, trial in enumerate(cube)], 2).process
    assert_allclose(fitted.coefs, process.coefs, atol=0.04)
    assert_allclose(fitted.sigma_u, process.sigma_u, atol=0.05)


def test_lwr_is_stable_where_least_squares_is_not():
    growing = 1.05 ** np.arange(80)[:, None] + np.random.default_rng(0).normal(0, 0.1, (80, 2))
    assert not VAR(growing).fit(2).is_stable()
    assert spectral_radius(lwr(growing, 2).process.coefs) < 1


@pytest.mark.parametrize("equations", [2, 7])
def test_higher_order_equations_return_the_system_from_exact_covariances(equations):
    process = SYSTEMS["correlated"]
    covariance = exact_window_covariance(process, 2 + equations, noise=True)
    var, noise, full_rank = yule_walker.higher_order_yule_walker(covariance, 2, 2)
    assert full_rank
    assert_allclose(var.coefs, process.coefs, atol=1e-10)
    assert_allclose(var.sigma_u, process.sigma_u)
    assert_allclose(noise, process.noise_cov.diagonal())


def test_a_singular_last_lag_leaves_the_higher_order_equations_short_of_rank():
    covariance = exact_window_covariance(SYSTEMS["paper AR(2)"], 4, noise=True)
    assert not yule_walker.higher_order_yule_walker(covariance, 2, 2)[2]


@pytest.mark.filterwarnings("error")
def test_hoy_finds_signal_and_noise_in_any_units():
    process, units = SYSTEMS["oscillator"], np.array([1e-13, 1e9])
    found = hoy(process.simulate(200_000, rng=0) * units, 2, equations=5, fs=200)
    assert found.problems == ()
    assert_allclose(found.process.noise_cov.diagonal() / units**2, [0.575, 3.0638], rtol=0.08)
    assert_allclose(found.granger_spectrum(), process.granger_spectrum(), atol=0.08)


def test_hoy_reports_a_negative_noise_variance_but_keeps_the_spectrum():
    # A moving average term of this sign is what noise of negative variance would give.
    smooth = smkem.NoisyVARProcess([[0.8, 0], [0, 0.8]], [1, 1]).simulate(5000, rng=0)
    with pytest.warns(smkem.InvalidProcessWarning, match="noise variance of 'y1' is negative"):
        found = hoy(smooth.rolling(2).mean().iloc[1:], 1)
    assert found.granger()["gc"].max() < 0.01
    with pytest.raises(ValueError, match="not a valid process"):
        _ = found.process


def test_hoy_reports_an_unstable_estimate_and_has_no_spectrum():
    growing = 1.05 ** np.arange(100) + np.random.default_rng(0).normal(0, 0.1, 100)
    with pytest.warns(smkem.InvalidProcessWarning, match="unstable"):
        found = hoy(growing, 1)
    with pytest.raises(ValueError, match="unstable"):
        found.power()


def test_bad_requests_are_named():
    data = SYSTEMS["clean"].simulate(20, rng=0)
    with pytest.raises(ValueError, match="order must be"):
        lwr(data, 0)
    with pytest.raises(ValueError, match="Too few observations"):
        lwr(data, 9)
    with pytest.raises(ValueError, match="not both"):
        lwr(data, 1, maxlags=3)
    with pytest.raises(ValueError, match="equations must be an integer of at least 2"):
        hoy(data, 2, equations=1)


@pytest.mark.parametrize("order", [None, 2, 3, 6])
def test_a_delayed_copy_is_refused(order):
    series = np.random.default_rng(0).standard_normal(300)
    with pytest.raises(ValueError, match="predicted without error"):
        lwr(np.column_stack([series, np.roll(series, 1)]), order)
