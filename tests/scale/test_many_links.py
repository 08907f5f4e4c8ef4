"""Likelihood ratios for every link of a network."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from smkem import NoisyVAR, NoisyVARResults


@pytest.fixture(scope="module")
def fitted(network):
    results = NoisyVAR(network[1], 2).fit()
    return results, results.granger()


def afresh(results):
    """Results that have no tests stored."""
    return results.model.fit(results.params)


def test_the_links_of_a_network_are_found_by_likelihood_ratios(network, fitted):
    table = fitted[1]
    causing, caused = table.index.codes
    is_real = network[0].coefs[0, caused, causing] != 0
    assert table.attrs["test"] == "likelihood ratio"
    assert (table["pvalue"][is_real] < 1e-4).all()
    assert (table["pvalue"][~is_real] < 0.05).sum() <= 12  # of 100; by chance once in 700


def test_a_link_is_tested_as_in_a_model_of_its_neighbourhood(network, fitted):
    results, table = fitted
    neighbourhoods = results._solution.tests("").neighbourhoods
    suspects = table[table["plain_pvalue"] < 0.01].sort_values("statistic")
    for causing, caused in suspects.index[[0, len(suspects) // 3, -1]]:
        sides = [[list(results.names).index(name)] for name in (caused, causing)]
        channels = network[1].iloc[:, list(neighbourhoods.of(sides))]
        small = NoisyVAR(channels, 2).fit(likelihood=results.likelihood)
        own = small.granger(sensitivity=False).loc[causing, caused]
        row = table.loc[causing, caused]
        expected = max(own["pvalue"], row["plain_pvalue"])
        assert channels.shape[1] <= 6
        assert np.log(row["pvalue"]) == pytest.approx(np.log(expected), rel=0.04, abs=0.1)


def test_a_link_that_the_plain_var_does_not_find_keeps_its_pvalue(fitted):
    table = fitted[1][fitted[1]["plain_pvalue"] > 0.06]
    assert len(table) > 40
    assert_allclose(table["pvalue"], table["plain_pvalue"], atol=0.01)


@pytest.mark.slow
def test_workers_give_the_same_numbers(fitted):
    alone, shared = (afresh(fitted[0]).granger(n_jobs=n_jobs) for n_jobs in (1, 2))
    assert_allclose(shared["statistic"], alone["statistic"], rtol=1e-9)


def test_the_limits():
    rng = np.random.default_rng(0)
    assert NoisyVAR(rng.normal(size=(20, 100, 64)), 16).k_ar == 16
    for order, options in [(17, {}), (4, {"integrated": 1})]:
        with pytest.raises(ValueError, match=r"too large.*Reduce the channels"):
            NoisyVAR(rng.normal(size=(20, 100, 64)), order, **options).fit()
    with pytest.raises(ValueError, match="need the spectral likelihood"):
        NoisyVAR(np.where(np.arange(3000)[:, None] % 9, rng.normal(size=(3000, 64)), np.nan), 4)


@pytest.mark.slow
def test_tests_and_intervals_need_no_matrix_and_the_rest_is_refused(fitted, monkeypatch, tmp_path):
    whole = fitted[0].granger_interval()
    monkeypatch.setattr("smkem._components.structure.MATRIX_COEFFICIENTS", 100)
    monkeypatch.setattr("smkem._estimation.ascent._FACTORED_PARAMETERS", 0)
    results, expected = afresh(fitted[0]), fitted[1]
    table = results.granger()
    assert ((table["pvalue_adj"] < 0.05) == (expected["pvalue_adj"] < 0.05)).all()
    assert np.median(table["statistic"] / expected["statistic"]) == pytest.approx(1, abs=0.1)
    found = table["pvalue_adj"] < 0.05
    limits = results.granger_interval()
    assert_allclose(limits[found], whole[found], rtol=0.25)
    assert (limits["lower"][~found] == 0).all()
    assert "too many to list" in str(results.summary())
    results.save(tmp_path / "fit", remove_data=True)
    assert_allclose(NoisyVARResults.load(tmp_path / "fit").params, results.params)
    for needs_matrix in (results.cov_params, results.granger_bands):
        with pytest.raises(ValueError, match=r"needs a matrix.*lower order"):
            needs_matrix()


@pytest.mark.slow
def test_more_coefficients_than_rows():
    """Ten of twelve smooth channels are unrelated, and an equation has 48 lags for 45 rows."""
    rng = np.random.default_rng(0)
    values = signal.lfilter([1], [1, -0.5], rng.normal(size=(45, 12)), axis=0)
    values[1:, 1] += 2 * values[:-1, 0]
    with pytest.raises(ValueError, match="too few points"):
        NoisyVAR(values, 4)
    results = NoisyVAR(values, 4, noise="auto", integrated=0).fit()
    pvalues = results.granger()["pvalue"]
    assert results.converged
    assert pvalues.idxmin() == ("y1", "y2")
    assert (pvalues.drop(("y1", "y2")) < 0.05).mean() < 0.08
