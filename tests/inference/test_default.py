"""The default call: its order, its law, its bound on the noise, and what each link survives."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats
from statsmodels.tsa.api import VAR

import smkem
from smkem import NoisyVAR, NoisyVARProcess
from smkem._links import verdicts
from smkem.noise import Colored, Common

OSCILLATOR = smkem.paper.reference_systems()["oscillator"]
REAL, ABSENT = ("Y", "X"), ("X", "Y")


@pytest.fixture(scope="module")
def series():
    return OSCILLATOR.simulate(5000, rng=0).reset_index(drop=True)


@pytest.fixture(scope="module")
def results(series):
    return NoisyVAR(series).fit()


@pytest.fixture(scope="module")
def returns():
    """Nearly white, with correlated shocks and a small lead: noise could mimic that."""
    process = NoisyVARProcess([[0, 0], [0.15, 0]], [[1, 0.6], [0.6, 1]])
    return process.simulate(1500, rng=0)


def test_the_tests_order_is_one_more_than_statsmodels_aic(series, results):
    largest = len(results.order_selection.ics)
    assert results.granger().attrs["order"] == VAR(series).select_order(largest).aic + 1


def test_the_statistic_is_that_of_two_separate_fits(series):
    results = NoisyVAR(series, 8, noise="flexible").fit()
    table = results.granger(sensitivity=False)
    zeros = {f"L{n}.X.Y": 0 for n in range(1, 9)}
    nulls = (results.model.fit_constrained(zeros, start) for start in (None, results.params))
    best = max(null.mle_retvals["objective"][-1] for null in nulls)
    loss = results.mle_retvals["objective"][-1] - best
    assert table["statistic"][ABSENT] == pytest.approx(2 * loss, abs=0.3)
    assert_allclose(table["pvalue"], stats.chi2.sf(table["statistic"], table["df"]))


def test_a_prior_that_binds_lowers_the_degrees_of_freedom():
    short = NoisyVAR(OSCILLATOR.simulate(150, rng=0), 14, noise="flexible").fit()
    assert short.granger(sensitivity=False)["df"].max() < 14
    assert NoisyVAR(OSCILLATOR.simulate(50, 40, rng=0), 2).fit().granger()["df"].tolist() == [2, 2]


def test_each_link_says_what_it_survives(results):
    table = results.granger()
    assert table.loc[REAL, ["survives", "noise_needed"]].tolist() == ["any noise", np.inf]
    assert table["survives"][ABSENT] == "no noise"
    # The noise that is really there explains it, so no more is needed.
    assert 0 < table["noise_needed"][ABSENT] < 0.55
    assert table["verdict"][ABSENT] in ("made up by noise", "inconclusive")


def test_coloured_noise_makes_a_link_that_survives_white_noise():
    noise = [Colored(variance=[1, 3], ar=0.7), Common(loadings=1)]
    system = NoisyVARProcess(OSCILLATOR.coefs, [1, 1], noise=noise, names=["X", "Y"])
    table = NoisyVAR(system.simulate(100, 80, rng=0)).fit().granger()
    assert table["survives"].to_dict() == {ABSENT: "white noise", REAL: "any noise"}


@pytest.mark.slow
def test_noise_needed_is_the_bound_at_which_the_link_goes(series, results):
    needed = results.granger()["noise_needed"][ABSENT]
    below, above = (NoisyVAR(series, max_noise=needed * x).fit().granger() for x in (0.5, 1.6))
    assert below["pvalue_adj"][ABSENT] < 0.05 < above["pvalue_adj"][ABSENT]
    assert below["noise_needed"][ABSENT] == pytest.approx(needed, rel=0.35)


def test_a_link_that_noise_could_mimic_is_left_open_until_the_noise_is_bounded(returns):
    row = NoisyVAR(returns).fit().granger().loc["y1", "y2"]
    assert row["plain_pvalue"] < 1e-4
    assert row["verdict"] == "inconclusive"
    assert f"{row['noise_needed']:.0%}" in row["reason"]
    assert NoisyVAR(returns, max_noise=0.02).fit().granger()["verdict"]["y1", "y2"] == "link"


@pytest.mark.filterwarnings("ignore::smkem.ResidualWarning")
def test_the_bound_holds_for_each_channel(series):
    shares = NoisyVAR(series, noise="white", max_noise={"Y": 0.1}).fit().noise_share
    assert shares["Y"] == pytest.approx(0.1, abs=0.01)
    assert NoisyVAR(series, 2, max_noise=0.2).fit().noise_share.max() == pytest.approx(
        0.2, abs=0.01
    )
    assert NoisyVAR(series, max_noise={"X": 0}).fit().noise_share["X"] == 0


def test_no_noise_is_the_plain_var(series):
    results = NoisyVAR(series[:400], max_noise=0).fit()
    table, peer = results.granger(), VAR(series[:400]).fit(results.k_ar)
    assert_allclose(table["pvalue"], table["plain_pvalue"])
    # A link survives only the noise that was tried.
    assert results.granger(sensitivity=False)["survives"][REAL] == "no noise"
    assert (table["survives"][REAL] == "any noise") == np.isinf(table["noise_needed"][REAL])
    for kind in ("f", "wald"):
        ours, theirs = (each.test_causality("X", "Y", kind=kind) for each in (results, peer))
        for name in ("test_statistic", "pvalue", "crit_value", "df"):
            assert getattr(ours, name) == pytest.approx(getattr(theirs, name), rel=1e-6)


def test_shares_of_noise_have_ranges(series, results, returns):
    truth = OSCILLATOR.noise_cov.diagonal() / series.var().to_numpy()
    limits = results.noise_share_interval()
    assert ((limits["lower"] < truth) & (truth < limits["upper"])).all()
    open_limits = NoisyVAR(returns).fit().noise_share_interval()
    assert (open_limits["upper"] - open_limits["lower"]).max() > 0.6
    assert f"{limits['upper']['Y']:.0%}" in str(results.summary())


def test_the_size_is_the_mean_of_its_spectrum(results):
    freqs = (np.arange(500) + 0.5) / 1000
    assert_allclose(results.granger_spectrum(freqs).mean(), results.granger()["gc"], rtol=1e-3)


@pytest.mark.slow
def test_the_order_of_the_channels_changes_nothing(series, results):
    table, swapped = results.granger(), NoisyVAR(series[["Y", "X"]]).fit().granger()
    for link in (REAL, ABSENT):
        assert swapped["statistic"][link] == pytest.approx(table["statistic"][link], 0.03, 0.2)
        assert swapped["verdict"][link] == table["verdict"][link]


@pytest.mark.slow
def test_a_further_point_in_each_trial_makes_no_jump():
    noise = [Colored(variance=[2, 1], ar=0.7), Common(loadings=0.8)]
    system = NoisyVARProcess(OSCILLATOR.coefs, [1, 1], noise=noise)
    trials = system.simulate(24, 70, rng=0).to_numpy().reshape(70, 24, 2)
    for length in (11, 12, 15, 16, 23, 24):
        table = NoisyVAR(trials[:, :length]).fit().granger(sensitivity=False)
        assert table["pvalue"]["y1", "y2"] > 0.005
        assert table["pvalue"]["y2", "y1"] < 0.005


def test_max_delay_makes_the_order_span_it():
    shocks = np.random.default_rng(0).normal(size=(1500, 2))
    shocks[45:, 1] += 0.8 * shocks[:-45, 0]
    values = signal.lfilter([1], [1, -0.5], shocks, axis=0)
    results = NoisyVAR(values, fs=1000, max_delay=0.05, max_noise=0.2).fit()
    assert results.k_ar == 50
    assert results.granger(sensitivity=False)["pvalue"]["y1", "y2"] < 1e-6
    with pytest.raises(ValueError, match=r"takes 500 lags.*Resampled to \d+ Hz"):
        NoisyVAR(values, fs=1000, max_delay=0.5).fit()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_noise": 40}, "from 0 to 1"),
        ({"max_noise": {"X": -0.1}}, "from 0 to 1"),
        ({"max_noise": {"Z": 0.1}}, "'Z'"),
        ({"max_delay": 0.02}, "give fs"),
        ({"max_delay": -1}, "positive"),
        ({"max_delay": 5, "order": 2}, "5 lags"),
    ],
)
def test_bad_bounds_are_refused(series, options, message):
    with pytest.raises(ValueError, match=message):
        NoisyVAR(series, **options)


@pytest.mark.slow
def test_the_bound_is_saved(series, tmp_path):
    results = NoisyVAR(series[:1000], max_noise={"X": 0.3, "Y": 1}).fit()
    results.save(tmp_path / "fit.npz")
    loaded = smkem.NoisyVARResults.load(tmp_path / "fit.npz")
    assert loaded.assumptions.loc["largest noise", "used"] == "30% of X, all of Y"
    pd.testing.assert_frame_equal(loaded.granger(), results.granger(), rtol=0.02)


@pytest.mark.parametrize("method", ["holm", "bonferroni", "fdr_bh", "fdr_by", None])
def test_a_links_own_level_is_where_its_adjusted_pvalue_crosses(method):
    pvalues = np.array([1e-5, 0.3, 0.6, 0.004])
    level = verdicts.own_level(pvalues, 1, 0.05, method)
    below, above = (np.where(pvalues == 0.3, level * x, pvalues) for x in (0.99, 1.01))
    assert verdicts.adjusted(below, method)[1] <= 0.05 < verdicts.adjusted(above, method)[1]
