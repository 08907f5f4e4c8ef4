"""Other shocks than Cholesky's, and the corrections behind the bands."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from statsmodels.tools.numdiff import approx_fprime
from statsmodels.tsa.api import VAR
from statsmodels.tsa.vector_ar.var_model import ma_rep

from smkem import NoisyVAR, NoisyVARProcess
from smkem._inference import impulse

COEFS = np.array([[[0.5, 0.3, 0], [-0.2, 0.6, 0.1], [0.1, 0, 0.4]], 0.1 * np.eye(3)[::-1]])
SIGMA = np.array([[1, 0.4, -0.3], [0.4, 2, 0.5], [-0.3, 0.5, 1]])
NAMES, ORDER = ["a", "b", "c"], [2, 0, 1]


@pytest.fixture(scope="module")
def data():
    return NoisyVARProcess(COEFS, SIGMA, names=NAMES).simulate(3000, rng=0) * [1, 1e-4, 1e3]


@pytest.fixture(scope="module")
def results(data):
    return NoisyVAR(data, 2, noiseless=NAMES).fit()


def close(found, expected, share=0.02):
    size = np.abs(expected).max(axis=(0, 2), keepdims=True)
    assert_allclose(found / size, expected / size, atol=share)


def test_an_order_is_that_of_reordered_columns(data, results):
    ours = results.irf(6, var_order=["c", "a", "b"])
    peer = VAR((data / data.std()).to_numpy()[:, ORDER]).fit(2)
    units = data.std().to_numpy()[ORDER, None]
    close(ours.orth_irfs[:, ORDER][:, :, ORDER], units * peer.irf(6).orth_irfs)
    close(ours.stderr(True)[:, ORDER][:, :, ORDER], units * peer.irf(6).stderr(True))
    shares = results.fevd(4, var_order=ORDER).to_numpy().reshape(3, 4, 3)
    assert_allclose(shares[ORDER][:, :, ORDER], peer.fevd(4).decomp, atol=0.005)
    lower, upper = results.fevd_bands(4, var_order=ORDER)
    assert lower.loc[("c", 1), "c"] == pytest.approx(1)
    assert upper.loc[("c", 1), "a"] == pytest.approx(0)


def test_a_given_factor(data, results):
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    factor = np.linalg.cholesky(results.sigma_u) @ turn
    peer = VAR(data.to_numpy()).fit(2)
    close(results.irf(6, factor).orth_irfs, peer.irf(6, factor).orth_irfs)
    assert_allclose(results.fevd(4, factor), peer.fevd(4, factor).decomp.reshape(-1, 3), atol=0.01)
    labelled = pd.DataFrame(factor, NAMES).iloc[::-1]
    assert_allclose(results.irf(0, labelled).orth_irfs[0], factor)


def blanchard_quah(coefs, sigma, order):
    """The impact matrix whose long-run effects are triangular in this order."""
    polynomial, back = np.eye(3) - coefs.sum(axis=0), np.argsort(order)
    spectrum = np.linalg.inv(polynomial) @ sigma @ np.linalg.inv(polynomial).T
    return polynomial @ np.linalg.cholesky(spectrum[np.ix_(order, order)])[np.ix_(back, back)]


@pytest.mark.parametrize("order", [[0, 1, 2], ORDER])
def test_long_run_restrictions(results, order):
    irf = results.irf(80, "long_run", order)
    assert_allclose(irf.orth_irfs[0], blanchard_quah(results.coefs, results.sigma_u, order))
    first, later = order[0], order[1:]
    size = irf.orth_lr_effects[first, first]
    for values in (irf.orth_cum_effects, *irf.conf_int(True, cumulative=True)):
        assert_allclose(values[-1, first, later] / size, 0, atol=1e-6)
    assert_allclose(irf.lr_effect_stderr(True)[first, later] / size, 0, atol=1e-6)


def test_slopes_under_long_run_restrictions():
    def flat(x):
        coefs, root = x[:18].reshape(2, 3, 3), x[18:].reshape(3, 3)
        return (ma_rep(coefs, 4) @ blanchard_quah(coefs, root @ root.T, ORDER)).ravel()

    root, shocks = np.linalg.cholesky(SIGMA), impulse.Identification(np.array(ORDER), True)
    found = shocks.rotated(impulse.responses(COEFS, root, 4, orth=True), COEFS, root)
    numeric = approx_fprime(np.append(COEFS, root), flat, centered=True)
    assert_allclose(found.slopes.reshape(-1, 27), numeric, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"var_order": ["a", "b"]}, "every channel"),
        ({"var_order": ["a", "b", "b"]}, "twice"),
        ({"var_decomp": np.eye(2)}, r"shape \(3, 3\)"),
        ({"var_decomp": np.eye(3)}, "equal to sigma_u"),
        ({"var_decomp": np.full((3, 3), np.nan)}, "equal to sigma_u"),
        ({"var_decomp": "short_run"}, "'long_run'"),
        ({"var_decomp": np.eye(3), "var_order": ORDER}, "Leave var_order out"),
    ],
)
def test_bad_shocks_are_refused(results, options, words):
    with pytest.raises(ValueError, match=words):
        results.irf(4, **options)


def test_integrated_series_have_bands_but_no_long_run(data):
    fit = NoisyVAR(data[:150].cumsum(), 2, noiseless=NAMES, integrated=1).fit()
    assert np.isfinite(fit.irf(12).conf_int()).all()
    with pytest.raises(ValueError, match="Fit their changes"):
        fit.irf(4, "long_run")


@pytest.mark.parametrize(("terms", "expected"), [(0, 2 * 0.8), (1, 1 + 3 * 0.8), (2, 2 + 4 * 0.8)])
def test_the_bias_of_an_ar1_is_the_textbook_one(terms, expected):
    found = impulse.lag_bias(np.full((1, 1, 1), 0.8), np.full((1, 1), 3.0), 50, terms)
    assert found.item() == pytest.approx(-expected / 50)


def test_the_bias_of_a_var_is_that_of_simulated_least_squares():
    values = NoisyVARProcess(COEFS, SIGMA).simulate(122, 8000, rng=0).to_numpy().reshape(-1, 122, 3)
    past = np.concatenate([values[:, 1:-1], values[:, :-2], np.ones((8000, 120, 1))], axis=2)
    solved = np.linalg.solve(past.swapaxes(1, 2) @ past, past.swapaxes(1, 2) @ values[:, 2:])
    bias = solved.mean(axis=0)[:6].reshape(2, 3, 3).swapaxes(1, 2) - COEFS
    assert np.abs(bias).max() > 0.02
    assert_allclose(impulse.lag_bias(COEFS, SIGMA, 120, 1), bias, atol=0.005)


def test_unit_limits_solve_fiellers_equation():
    cov = np.array([[0.04, -0.03], [-0.03, 0.09]])
    normal = impulse.Approximation(np.full((1, 1, 1), 0.5), np.full((1, 1), 2.0), cov)
    # The deviation's lower limit is 2 / (1 + 1.96 * 0.15), and not 2 - 1.96 * 0.3.
    shrunk = 1 / (1 + 1.959964 * 0.15)
    for limit in normal.limits(None, 1, 0.05, False):
        distance = limit[1].item() - 0.5
        contrast = np.array([1, -distance * shrunk / 2])
        assert distance**2 == pytest.approx(1.959964**2 * contrast @ cov @ contrast, rel=1e-5)


@pytest.mark.filterwarnings("ignore::smkem.ResidualWarning", "ignore::smkem.UnitRootWarning")
@pytest.mark.slow
def test_bands_cover_on_a_short_persistent_series():
    held = []
    for shocks in np.random.default_rng(0).normal(size=(120, 260)):
        series = lfilter([1], [1, -0.95], shocks)[200:]
        irf = NoisyVAR(series, 1, noiseless=["y1"]).fit(tolerance=1e-3).irf(6)
        lower, upper = (limit[6].item() for limit in irf.conf_int())
        usual = abs(irf.irfs[6].item() - 0.95**6) < 1.96 * irf.stderr()[6].item()
        held.append([lower < 0.95**6 < upper, usual])
    corrected, usual = np.mean(held, axis=0)
    assert corrected > max(0.8, usual + 0.1)


def test_bands_allow_for_noise_that_was_set_to_zero(data):
    short = data[:200]
    tested, declared = NoisyVAR(short, 2).fit(), NoisyVAR(short, 2, noiseless=NAMES).fit()
    assert not tested.noise_cov.any()
    wide, narrow = (np.ptp(fit.irf(4).conf_int(), axis=0)[1:] for fit in (tested, declared))
    assert (wide > 0.999 * narrow).all()
    assert np.median(wide / narrow) > 1.1
    assert_allclose(tested.apply(data[200:230]).irf(4).conf_int(), tested.irf(4).conf_int())
    tested.remove_data()
    assert_allclose(np.ptp(tested.irf(4).conf_int(), axis=0)[1:], narrow, rtol=1e-3)


@pytest.mark.filterwarnings("ignore::smkem.BoundaryWarning")
def test_bands_of_a_long_penalised_var_stay_tight():
    system = NoisyVARProcess([[0.8, 0.3], [0, 0.7]], [1, 1], [0.1, 0.1])
    fit = NoisyVAR(system.simulate(1000, rng=0), 20, noise="white").fit(likelihood="spectral")
    (lower, upper), truth = fit.irf(40).conf_int(True), ma_rep(system.coefs, 40)
    assert np.mean((lower <= truth) & (truth <= upper)) > 0.85
    assert (upper - lower).max() < 0.6
