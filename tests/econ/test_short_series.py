"""No harm where the data are clean, and no blame on noise without evidence."""

import io

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tsa.api import VAR

import smkem
from smkem import NoisyVAR, NoisyVARProcess
from smkem._selection.estimate import mixture_pvalue

pytestmark = pytest.mark.filterwarnings(
    "ignore::smkem.ResidualWarning", "ignore::smkem.UnitRootWarning"
)


@pytest.fixture(scope="module")
def default(macro):
    return NoisyVAR(macro, 4).fit()


@pytest.fixture(scope="module")
def noiseless(macro):
    return NoisyVAR(macro, 4, noiseless=list(macro)).fit()


def test_without_noise_there_is_no_penalty(macro, noiseless):
    assert_allclose(noiseless.params, noiseless.model.fit(penalty=None).params, atol=1e-3)
    peer, table = VAR(macro.to_numpy()).fit(4), noiseless.granger()
    errors = peer.stderr_endog_lagged.reshape(4, 3, 3).swapaxes(1, 2)
    assert (np.abs(noiseless.coefs - peer.coefs) < 0.75 * errors).all()
    assert_allclose(table["gc"], table["plain_gc"], rtol=0.2)
    # The exact likelihood counts the first four rows too, which least squares takes as given.
    assert_allclose(table["statistic"], stats.chi2.isf(table["plain_pvalue"], 4), atol=3)


def test_noise_that_the_data_do_not_show_is_zero(default, noiseless):
    assert not default.noise_cov.any()
    assert_allclose(default.coefs, noiseless.coefs, atol=1e-4)
    assert default.assumptions.loc["noise", "used"] == "none"
    assert default.bse.isna().tolist() == [False] * 45 + [True] * 3
    assert default.llf == default.model.loglike(default.params)
    assert 0 < default.test_noise("infl").pvalue < 1


@pytest.mark.filterwarnings("ignore::smkem.BoundaryWarning")
def test_noise_that_is_given_is_estimated_and_shrinks_no_link_away(macro):
    results = NoisyVAR(macro, 4, noise="white").fit()
    assert (results.noise_share > 0).all()
    table = results.granger()
    assert (table["gc"] > 0.75 * table["plain_gc"]).all()
    assert "made up by noise" not in set(table["verdict"])


def test_the_verdicts_on_the_textbook_var(default):
    table = default.granger()
    found = table[table["plain_pvalue_adj"] <= 0.05]
    assert len(found) == 4
    assert set(found["verdict"]) <= {"link", "inconclusive"}
    assert found["noise_needed"].notna().all()
    for reason in found["reason"][found["verdict"] == "inconclusive"]:
        assert len(reason) > 20
        assert reason in str(default.granger_summary())


def test_a_link_has_one_statistic_and_its_critical_value_agrees_with_the_pvalue(default):
    table = default.granger()
    for (causing, caused), statistic in table["statistic"].items():
        test = default.test_causality(caused, causing, signif=table["pvalue"][causing, caused])
        assert test.test_statistic == statistic
        assert test.crit_value == pytest.approx(statistic)


def test_saved_results_keep_their_noise_at_zero_and_their_check(default):
    default.save(file := io.BytesIO())
    loaded = smkem.NoisyVARResults.load(io.BytesIO(file.getvalue()))
    assert loaded.assumptions.equals(default.assumptions)
    assert loaded.granger(sensitivity=False)["verdict"].equals(
        default.granger(sensitivity=False)["verdict"]
    )


@pytest.mark.filterwarnings("ignore::smkem.BoundaryWarning")
@pytest.mark.slow
def test_noise_that_cannot_be_seen_seldom_makes_a_link():
    # With so little memory, the second channel is simply the better measure of the first's past.
    system = NoisyVARProcess(0.35 * np.eye(2), [[1, 0.8], [0.8, 1]], [1, 0])
    fits = [NoisyVAR(system.simulate(1500, rng=seed), 1).fit() for seed in range(10)]
    rows = [
        fit.granger(sensitivity=False).loc["y2", "y1"] for fit in fits if not fit.noise_cov.any()
    ]
    assert len(rows) >= 5
    assert all(row["plain_pvalue"] < 0.01 for row in rows)
    assert sum(row["verdict"] == "inconclusive" for row in rows) >= len(rows) - 2


def test_the_law_of_the_noise_test():
    draws = (np.maximum(np.random.default_rng(0).normal(size=(200_000, 3)), 0) ** 2).sum(axis=1)
    assert mixture_pvalue(4, 3) == pytest.approx((draws > 4).mean(), abs=0.003)


@pytest.mark.parametrize("cov_type", ["opg", "robust"])
def test_wald_tests_use_the_covariance_that_was_asked_for(macro, cov_type):
    results = NoisyVAR(macro, 2, noiseless=list(macro)).fit(cov_type=cov_type)
    rows = np.eye(len(results.params))[results.params.index.str.endswith(".unemp.infl")]
    test = results.test_causality("infl", "unemp", kind="wald")
    assert test.test_statistic == pytest.approx(results.wald_test(rows).statistic)
