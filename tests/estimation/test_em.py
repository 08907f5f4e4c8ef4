"""EM runs on the Kalman smoother for every kind of noise, and says so."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from smkem import NoisyVAR, NoisyVARProcess, SmkemWarning
from smkem._estimation.em import textbook_em
from smkem.noise import Colored, Common, Peak, White

COEFS = [[[0.55, 0.25], [0, 0.55]], -0.8 * np.eye(2)]
KINDS = {
    "white": ([White()], [White(variance=[1, 2])]),
    "coloured": ([Colored()], [Colored(variance=[1, 2], ar=0.6)]),
    "shared": ([White(), Common()], [White(variance=1), Common(loadings=1, ar=0.5)]),
    "peak": ([White(), Peak(0.05)], [White(variance=1), Peak(0.05, 0.02, variance=1)]),
}


def model_of(kind):
    fitted, true = KINDS[kind]
    data = NoisyVARProcess(COEFS, [1, 1], noise=true).simulate(40, 40, rng=0)
    return NoisyVAR(data, 2, noise=fitted)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.filterwarnings("ignore::smkem.ConvergenceWarning", "ignore::smkem.ResidualWarning")
def test_each_step_rises_and_moves_the_noise(kind):
    model = model_of(kind)
    start = model.start_params
    results = model.fit(start, method="em", maxiter=3)
    record = results.mle_retvals
    assert (results.likelihood, results.mle_settings["optimizer"]) == ("exact", "em")
    assert record["em_iterations"] == record["iterations"] == 3
    assert (np.diff(record["objective"]) > 0).all()
    assert (results.params.to_numpy() != start)[13:].all()


@pytest.mark.parametrize("kind", KINDS)
def test_it_never_falls_and_ends_where_another_method_does(kind):
    model = model_of(kind)
    results = model.fit(method="em")
    path = results.mle_retvals["objective"]
    assert results.converged
    assert results.mle_retvals["em_iterations"] > 0
    assert results.mle_retvals["finished_by"] == "bfgs"
    assert (np.diff(path) >= 0).all()
    other = model.fit(model.start_params, method="lbfgs", likelihood="exact")
    assert other.mle_retvals["objective"][-1] == pytest.approx(path[-1], abs=0.01)


def test_on_a_band_the_summary_says_what_ran_and_why():
    data = NoisyVARProcess(COEFS, [1, 1], [1, 1]).simulate(1500, rng=0)
    with pytest.warns(SmkemWarning, match="method='em' needs the exact likelihood"):
        results = NoisyVAR(data, 2, band=(0.05, 0.4)).fit(method="em")
    assert results.mle_settings["optimizer"] == "scoring"
    assert "cannot leave frequencies out" in " ".join(str(results.summary()).split())


def test_an_optimiser_that_ignores_the_tolerance_says_so():
    with pytest.warns(SmkemWarning, match="'lbfgs' stops by a rule of its own"):
        model_of("white").fit(method="lbfgs", tolerance=1e-4)


def test_a_step_is_the_regression_on_the_moments_of_statsmodels_smoother():
    data = NoisyVARProcess(COEFS, [1, 1], [1, 2]).simulate(300, rng=0).to_numpy()
    model = NoisyVAR(data, 2, trend="n", noise="white")
    start = model.filter(model.start_params).process
    model.update(model.start_params)
    smoothed = model.ssm.smooth()
    state, cov = smoothed.smoothed_state, smoothed.smoothed_state_cov
    past = state[:, :-1] @ state[:, :-1].T + cov[..., :-1].sum(2)
    cross = state[:2, 1:] @ state[:, :-1].T + smoothed.smoothed_state_autocov[:2, :, :-1].sum(2)
    present = state[:2, 1:] @ state[:2, 1:].T + cov[:2, :2, 1:].sum(2)
    stacked = cross @ np.linalg.inv(past)
    noise = ((data.T - state[:2]) ** 2).mean(1) + cov[:2, :2].mean(2).diagonal()

    matrices = start.coefs, start.sigma_u, start.noise_cov
    step = textbook_em([data], *matrices, tolerance=0, maxiter=1)
    assert_allclose(np.hstack(list(step.coefs)), stacked, rtol=1e-6)
    assert_allclose(step.sigma_u, (present - stacked @ cross.T) / 299, rtol=1e-6)
    assert_allclose(step.noise_cov, np.diag(noise), rtol=1e-6)
