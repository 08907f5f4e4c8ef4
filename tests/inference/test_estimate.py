"""The default's estimate: which model it is, how near the truth, and its intervals."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.datasets import macrodata
from statsmodels.tsa.api import VAR

import smkem
from smkem import NoisyVAR, NoisyVARProcess, NoisyVARResults
from smkem._cli.demo import _recorded_system

SYSTEMS = smkem.paper.reference_systems()
REAL, ABSENT = ("Y", "X"), ("X", "Y")


@pytest.fixture(scope="module")
def data():
    return SYSTEMS["oscillator"].simulate(50, 100, rng=0)


@pytest.fixture(scope="module")
def results(data):
    return NoisyVAR(data).fit()


@pytest.fixture(scope="module")
def growth():
    levels = macrodata.load_pandas().data[["realgdp", "realcons", "realinv"]]
    levels.index = pd.period_range("1959Q1", periods=len(levels), freq="Q")
    return 400 * np.log(levels).diff().dropna()


@pytest.mark.parametrize(
    ("system", "length", "count"), [(SYSTEMS["paper AR(1)"], 50, 30), (_recorded_system(), 200, 3)]
)
@pytest.mark.slow
def test_the_error_is_under_half_the_plain_vars(system, length, count):
    truth, errors = system.granger_spectrum()[REAL], []
    for seed in range(count):
        results = NoisyVAR(system.simulate(length, 100, rng=seed), fs=system.fs).fit()
        spectra = (each.granger_spectrum()[REAL] for each in (results, results.plain_process))
        errors.append([np.sqrt(((spectrum - truth) ** 2).mean()) for spectrum in spectra])
    ours, plain = np.median(errors, axis=0)
    assert ours < plain / 2


def test_white_noise_gives_the_papers_estimator_by_em(data, results):
    assert results.assumptions["used"][["order", "noise"]].tolist() == ["2", "white"]
    assert "leads the plain VAR" in results.assumptions["evidence"]["noise"]
    assert (results.likelihood, results.mle_retvals["em_iterations"] > 0) == ("exact", True)
    assert_allclose(results.params, NoisyVAR(data, 2).fit().params, atol=0.01)


def test_the_tests_and_the_plain_var_keep_the_long_order(data, results):
    table = results.granger(sensitivity=False)
    assert results.plain_process.k_ar == table.attrs["order"] > results.k_ar
    long = NoisyVAR(data, noise="flexible").fit()
    assert long.k_ar == table.attrs["order"]
    assert_allclose(long.granger(sensitivity=False)["statistic"], table["statistic"], rtol=0.1)


def test_clean_data_give_the_plain_var():
    data = NoisyVARProcess(SYSTEMS["oscillator"].coefs, [1, 1]).simulate(3000, rng=0).to_numpy()
    results = NoisyVAR(data).fit()
    assert results.assumptions["used"]["noise"] == "none"
    assert (np.asarray(results.noise_share) == 0).all()
    assert_allclose(results.process.coefs, VAR(data).fit(results.k_ar).coefs, atol=0.003)


def test_noise_that_enlarges_the_links_not_found_is_not_taken(growth):
    results = NoisyVAR(growth).fit()
    assert results.noise_share.max() < 0.15
    peaks, plain = (each.granger_spectrum().max() for each in (results, results.plain_process))
    assert (peaks < 2 * plain).all()
    own_impacts = np.diag(results.irf(4).conf_int(orth=True)[0][0])
    assert (own_impacts > 0).all()


def test_the_robust_interval_is_the_union_over_classes_of_noise(results):
    classes = results.granger_by_noise().loc[REAL]
    assert classes["is_estimate"].to_dict() == {"none": False, "white": True, "smooth": False}
    robust, own = (results.granger_interval(robust=x).loc[REAL] for x in (None, False))
    assert_allclose(own, classes.loc["white", own.index].astype(float))
    assert_allclose(robust[["lower", "upper"]], [classes["lower"].min(), classes["upper"].max()])
    assert robust["lower"] < own["lower"] < SYSTEMS["oscillator"].granger()["gc"][REAL]
    assert own["upper"] > SYSTEMS["oscillator"].granger()["gc"][REAL]
    with pytest.raises(ValueError, match="robust must be"):
        results.granger_interval(robust="yes")


def test_a_given_order_has_its_own_interval_unless_asked(data):
    results = NoisyVAR(data, 2).fit()
    usual, own, robust = (results.granger_interval(robust=x) for x in (None, False, True))
    pd.testing.assert_frame_equal(usual, own)
    assert robust["lower"][REAL] < own["lower"][REAL]


def test_the_robust_band_holds_the_models_own(results):
    wide, own = (results.granger_bands(robust=x, method="normal", rng=0) for x in (True, False))
    assert ((wide.lower <= own.lower) & (own.upper <= wide.upper)).all(axis=None)
    assert (wide.lower[ABSENT] == 0).all()
    assert wide.upper[ABSENT].max() > 2 * own.upper[ABSENT].max()


def test_intervals_outlive_the_data(data, tmp_path):
    results = NoisyVAR(data).fit()
    results.save(tmp_path / "fit.npz", remove_data=True)
    before = results.granger_interval()
    assert before["lower"][ABSENT] == 0 < before["lower"][REAL]
    results.remove_data()
    for light in (results, NoisyVARResults.load(tmp_path / "fit.npz")):
        pd.testing.assert_frame_equal(light.granger_interval(), before)


def test_the_same_data_under_two_bounds_do_not_differ(data):
    first, second = (NoisyVAR(data, max_noise=bound).fit() for bound in (0.05, 0.9))
    assert second.process.granger()["gc"][REAL] > 1.5 * first.process.granger()["gc"][REAL]
    assert set(smkem.compare(first, second).table["verdict"]) == {"no difference"}


@pytest.mark.slow
def test_a_slow_signal_is_not_given_trial_effects():
    system = SYSTEMS["paper AR(2)"]
    fits = (NoisyVAR(system.simulate(50, 100, rng=seed)).fit() for seed in range(8))
    assert sum(fit.assumptions["used"]["trial effects"] != "none" for fit in fits) <= 1
