"""Likelihood, score and smoother against a dense Gaussian and against plain statsmodels."""

import dense
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.varmax import VARMAX

from smkem import NoisyVAR


def matrices(params, channels, order, full_noise):
    """Read the documented layout: means, lags by equation, sigma's root, then the noise."""
    rows, columns = np.tril_indices(channels)
    mean, lags, root, rest = np.split(params, np.cumsum([channels, channels**2 * order, len(rows)]))

    def square(entries):
        factor = np.zeros((channels, channels), params.dtype)
        factor[rows, columns] = entries
        return factor @ factor.T

    coefs = lags.reshape(channels, order, channels).transpose(1, 0, 2)
    return mean, coefs, square(root), square(rest) if full_noise else np.diag(rest)


def draw(seed, channels, order, lengths, gap_share, full_noise=False):
    rng = np.random.default_rng(seed)
    coefs, sigma, noise = dense.random_system(rng, channels, order)
    trials = [rng.normal(1, 2, size=(length, channels)) for length in lengths]
    for trial in trials[1:]:
        trial[rng.random(trial.shape) < gap_share] = np.nan
    lower = np.tril_indices(channels)
    params = np.concatenate(
        [
            rng.normal(size=channels),
            np.hstack(list(coefs)).ravel(),
            np.linalg.cholesky(sigma)[lower],
            np.linalg.cholesky(noise)[lower] if full_noise else noise.diagonal(),
        ]
    )
    return trials, params


@settings(max_examples=25)
@given(
    seed=st.integers(0, 2**32 - 1),
    channels=st.integers(1, 3),
    order=st.integers(1, 3),
    lengths=st.lists(st.integers(1, 12), max_size=4),
    gap_share=st.sampled_from([0, 0.2, 0.7]),
    full_noise=st.booleans(),
)
def test_against_a_dense_gaussian(seed, channels, order, lengths, gap_share, full_noise):
    trials, params = draw(seed, channels, order, [36, *lengths], gap_share, full_noise)
    kind = "unstructured" if full_noise else "diagonal"
    model = NoisyVAR(trials, order, noise_cov_type=kind)

    def loglike(values):
        mean, *system = matrices(values, channels, order, full_noise)
        return dense.loglike([trial - mean for trial in trials], *system)

    assert model.loglike(params) == pytest.approx(loglike(params), rel=1e-10)
    assert model.loglikeobs(params).sum() == pytest.approx(loglike(params), rel=1e-10)
    score = [loglike(params + 1e-20j * unit).imag / 1e-20 for unit in np.eye(len(params))]
    assert_allclose(model.score(params), score, atol=1e-9 * np.abs(score).max())

    results = model.smooth(params)
    mean, *system = matrices(params, channels, order, full_noise)
    for trial, denoised, se in zip(trials, results.denoised, results.denoised_se, strict=True):
        signal, cov = dense.smooth(trial - mean, *system)
        assert_allclose(denoised, signal + mean, rtol=1e-8, atol=1e-10)
        assert_allclose(se.ravel() ** 2, cov.diagonal(), rtol=1e-8)


@pytest.fixture(scope="module")
def beside_varmax():
    trials, params = draw(1, 2, 2, [400, 25, 25, 9], 0.2)
    peers = [VARMAX(t, order=(2, 0), trend="n", measurement_error=True) for t in trials]
    for peer in peers:
        peer.ssm.tolerance = 0
    return NoisyVAR(trials, 2, trend="n"), params[2:], peers


def test_against_statsmodels_trial_by_trial(beside_varmax):
    model, params, peers = beside_varmax
    assert model.param_names == peers[0].param_names
    assert model.loglike(params) == pytest.approx(sum(p.loglike(params) for p in peers), rel=1e-10)
    assert_allclose(model.score(params), sum(p.score(params) for p in peers), rtol=1e-8)
    results, runs = model.smooth(params), [p.smooth(params, cov_type="none") for p in peers]
    for denoised, run in zip(results.denoised, runs, strict=True):
        assert_allclose(denoised, run.smoothed_state[:2].T, rtol=1e-8, atol=1e-11)
    for name in ("llf_obs", "forecasts_error", "smoothed_state", "filtered_state_cov"):
        expected = np.concatenate([getattr(run, name) for run in runs], axis=-1)
        assert_allclose(getattr(results, name), expected, rtol=1e-8, atol=1e-11)
    expected = runs[0].standardized_forecasts_error
    assert_allclose(results.standardized_forecasts_error[:, :400], expected, rtol=1e-8)


def test_derivatives_by_observation_against_statsmodels(beside_varmax):
    model, params, peers = beside_varmax
    expected = np.vstack([peer.score_obs(params) for peer in peers])
    assert_allclose(model.score_obs(params), expected, rtol=1e-5, atol=1e-6)
    hessian = sum(peer.nobs * peer.hessian(params) for peer in peers)
    assert_allclose(model.nobs * model.hessian(params), hessian, atol=1e-5 * np.abs(hessian).max())
    whole = NoisyVAR(peers[0].endog, 2, trend="n").observed_information_matrix(params)
    assert_allclose(whole, peers[0].observed_information_matrix(params), rtol=1e-5, atol=1e-7)


def test_untransformed_parameters_follow_the_chain_rule(beside_varmax):
    model, params, _ = beside_varmax
    free = model.untransform_params(params)
    assert_allclose(model.transform_params(free), params)
    steps = 1e-6 * np.eye(len(free))
    for function, derivative, count in [
        (model.loglike, model.score, 1),
        (model.score, model.hessian, model.nobs),
    ]:
        numeric = [(function(free + s, False) - function(free - s, False)) / 2e-6 for s in steps]
        exact = count * derivative(free, False)
        assert_allclose(exact, numeric, atol=1e-6 * np.abs(exact).max())


def test_trend_and_exog_belong_to_the_measurement_equation():
    rng = np.random.default_rng(2)
    coefs, sigma, noise = dense.random_system(rng, 2, 1)
    data, exog = rng.normal(size=(40, 2)), rng.normal(size=(40, 1))
    model = NoisyVAR(data, 1, trend="ct", exog=exog, error_cov_type="diagonal", noiseless="y2")
    values = {"intercept.y1": 1, "drift.y1": 0.1, "intercept.y2": 2, "drift.y2": -0.2}
    values |= {f"L1.y{j + 1}.y{i + 1}": coefs[0, i, j] for i in range(2) for j in range(2)}
    values |= {"beta.x1.y1": 3, "beta.x1.y2": 4, "sigma2.y1": sigma[0, 0], "sigma2.y2": sigma[1, 1]}
    values |= {"measurement_variance.y1": noise[0, 0]}
    assert model.param_names == list(values)
    centred = data - [1, 2] - np.outer(np.arange(1, 41), [0.1, -0.2]) - exog * [3, 4]
    expected = dense.loglike([centred], coefs, np.diag(sigma.diagonal()), np.diag([noise[0, 0], 0]))
    params = list(values.values())
    assert model.loglike(params) == pytest.approx(expected, rel=1e-10)
    model.update(params)
    assert model.ssm.loglike() == pytest.approx(expected, rel=1e-10)


def test_removing_the_evoked_response_leaves_one_trial_fewer():
    trials, params = draw(3, 2, 1, [20] * 5, 0)
    data = np.array(trials) + np.sin(np.arange(20))[:, None]
    contrasts = np.linalg.svd(np.ones((1, 5)))[2][1:]
    _, *system = matrices(params, 2, 1, False)
    expected = dense.loglike(np.tensordot(contrasts, data, 1), *system)
    model = NoisyVAR(data, 1, remove_evoked=True)
    assert model.loglike(params[2:]) == pytest.approx(expected, rel=1e-10)
    assert model.loglikeobs(params[2:]).sum() == pytest.approx(expected, rel=1e-10)
    assert_allclose(model.smooth(params[2:]).denoised.mean(axis=0), data.mean(axis=0), atol=1e-12)


def test_invalid_parameters_have_no_likelihood():
    model = NoisyVAR(np.random.default_rng(0).normal(size=50), 1, trend="n")
    assert model.loglike([1.01, 1, 1]) == model.loglike([0.5, 1, -1]) == -np.inf
    with pytest.raises(ValueError, match="unstable"):
        model.smooth([1.01, 1, 1])
    with pytest.raises(ValueError, match=r"measurement_variance\.y1"):
        model.score([0.5, 1, -1])
    with pytest.raises(ValueError, match="3 finite numbers"):
        model.loglike([0.5, 1])
