"""The signal as a VECM."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.datasets import macrodata
from statsmodels.tsa.vector_ar.vecm import VECM

from smkem import NoisyVAR, NoisyVARResults

MACRO = 100 * np.log(macrodata.load_pandas().data[["realgdp", "realcons", "realinv"]])


def pair(seed, rank=1, noise=1.0, drift=0.3, rows=200):
    """With a relation, it is y1 - 2 y2."""
    rng, levels = np.random.default_rng(seed), np.zeros((rows + 1, 2))
    for row in range(rows):
        error = rank * (levels[row] @ [1, -2])
        levels[row + 1] = levels[row] + error * np.array([-0.2, 0.1]) + rng.normal(size=2)
    trend = drift * np.outer(range(rows), [2, 1])
    return pd.DataFrame(
        levels[1:] + trend + noise * rng.normal(size=(rows, 2)), columns=["y1", "y2"]
    )


@pytest.mark.filterwarnings("ignore::smkem.ResidualWarning")
@pytest.mark.parametrize(
    ("data", "order", "rank", "trend", "terms"),
    [
        (MACRO.iloc[:, :2], 3, 1, "c", "co"),
        (MACRO, 2, 2, "c", "co"),
        (MACRO, 2, 1, "ct", "coli"),
        (pair(0, noise=0, drift=0), 1, 1, "n", "n"),
        (pair(0, rank=0, noise=0), 2, 0, "c", "co"),
    ],
)
def test_without_noise_it_is_statsmodels_vecm(data, order, rank, trend, terms):
    results = NoisyVAR(data, order, trend=trend, coint_rank=rank, max_noise=0).fit()
    peer = VECM(data, k_ar_diff=order - 1, coint_rank=rank, deterministic=terms).fit()
    assert results.converged
    assert_allclose(results.coefs, peer.var_rep, atol=1e-4)
    assert_allclose(results.irf(40).orth_irfs, peer.orth_ma_rep(40), atol=2e-3)
    assert results.granger(sensitivity=False)["pvalue"].notna().all()
    if rank:
        found = results.cointegration
        assert_allclose(found.relations, peer.beta, atol=1e-3)
        assert_allclose(found.loadings, peer.alpha, atol=1e-4)


def test_where_the_rank_is_clear_the_standard_errors_are_johansens():
    data = pair(0, noise=0, rows=500)
    found = NoisyVAR(data, 2, coint_rank=1, max_noise=0).fit().cointegration
    peer = VECM(data, k_ar_diff=1, coint_rank=1, deterministic="co").fit()
    assert_allclose(found.relations_se, peer.stderr_beta, rtol=0.05)
    assert_allclose(found.loadings_se, peer.stderr_alpha, rtol=0.05)


@pytest.fixture(scope="module")
def noisy():
    return NoisyVAR(pair(1, rows=120), coint_rank="auto", noise="white").fit()


def test_with_noise_the_likelihood_is_a_dense_gaussians(noisy):
    data, order = noisy.model.endog, noisy.k_ar
    noisy.model.update(noisy.params)
    transition = np.vstack([np.hstack(noisy.coefs), np.eye(2 * order - 2, 2 * order)])
    # Each state is a linear map of the first state and of all the shocks.
    state, rows = np.eye(2 * order, 2 * order + data.size), []
    for time in range(len(data)):
        rows.append(state[:2])
        state = transition @ state
        state[:2, 2 * (order + time) : 2 * (order + time + 1)] = np.linalg.cholesky(noisy.sigma_u)
    seeing = np.vstack(rows)
    seeing[:, : 2 * order] @= np.linalg.cholesky(noisy.model.initialization.stationary_cov)
    cov = seeing @ seeing.T + np.kron(np.eye(len(data)), noisy.noise_cov)
    intercepts, drifts = (noisy.params.filter(like=x).to_numpy() for x in ("intercept", "drift"))
    centred = data - intercepts - np.outer(1 + np.arange(len(data)), drifts)
    assert noisy.llf == pytest.approx(stats.multivariate_normal.logpdf(centred.ravel(), cov=cov))


def test_the_score_follows_what_the_rank_implies(noisy):
    model, params = noisy.model, 0.99 * noisy.params.to_numpy()
    steps = 1e-6 * np.eye(len(params))
    slopes = [(model.loglike(params + h) - model.loglike(params - h)) / 2e-6 for h in steps]
    assert_allclose(model.score(params), slopes, rtol=1e-3, atol=1e-3)
    with pytest.raises(ValueError, match=r"imply L1\.y2\.y1"):
        model.fit_constrained({"L1.y2.y1": 0})


def test_the_root_is_imposed_so_responses_and_forecasts_persist(noisy):
    assert np.abs(noisy.roots).min() == pytest.approx(1, abs=1e-10)
    limits = noisy.cointegration.summary().loc["relations", "ec1", "y2"]
    assert limits["lower"] < -2 < limits["upper"] < -1.7
    responses = noisy.irf(400)
    assert_allclose(responses.irfs[-1], responses.irfs[200], atol=1e-8)
    assert np.isfinite(responses.conf_int(orth=True)).all()
    assert np.ptp((noisy.forecast(400) @ noisy.cointegration.relations)[200:]) < 1e-6
    assert noisy.granger()["pvalue"].notna().all()
    assert "Cointegrating relations" in str(noisy.summary())


@pytest.mark.parametrize("remove_data", [False, True])
def test_it_is_saved(noisy, remove_data):
    noisy.save(file := io.BytesIO(), remove_data)
    loaded = NoisyVARResults.load(io.BytesIO(file.getvalue()))
    assert repr(loaded.cointegration) == repr(noisy.cointegration)


def test_the_rank_tests_have_the_published_critical_values(noisy):
    """MacKinnon, Haug and Michelis (1999), for a trend in the relations."""
    assert_allclose(noisy.cointegration.rank_tests["critical_value"], [25.87, 12.52], rtol=0.025)


@pytest.mark.parametrize("drift", [0, 0.3])
@pytest.mark.parametrize("rank", [0, 1])
@pytest.mark.slow
def test_noise_does_not_mislead_the_choice_of_rank(rank, drift):
    models = (NoisyVAR(pair(s, rank, drift=drift), 1, coint_rank="auto") for s in range(40))
    found = [
        model.smooth(model.start_params).assumptions.at["cointegration", "used"] for model in models
    ]
    assert found.count(f"rank {rank}") >= 33


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"coint_rank": 2}, "coint_rank must be less than the number of series, 2"),
        ({"coint_rank": -1}, "coint_rank"),
        ({"coint_rank": "one"}, "coint_rank"),
        ({"coint_rank": 1, "integrated": 0}, "coint_rank is for series with one unit root"),
    ],
)
def test_bad_ranks_are_refused(options, words):
    with pytest.raises(ValueError, match=words):
        NoisyVAR(pair(0), 2, **options)
