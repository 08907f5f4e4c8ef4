"""Terms of the mean that depend on the date, against dummies made by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from statsmodels.tsa.api import VAR

from smkem import NoisyVAR, NoisyVARProcess, NoisyVARResults
from smkem._selection import trends

SYSTEM = NoisyVARProcess([[0.5, 0], [0.4, 0.4]], [1, 1], names=["x", "y"])
DATES = pd.period_range("1970Q3", periods=200, freq="Q")
PATTERN = np.array([[2, -1], [0, 2], [-3, 1], [1, -2]])
AFTER = (DATES >= "1995Q2")[:, None]


def series(mean=0.0, seed=0):
    return SYSTEM.simulate(200, rng=seed).set_axis(DATES) + mean


def dummies(dates):
    columns = {f"q{q}": (dates.quarter == q) - 0.25 for q in (2, 3, 4)}
    return pd.DataFrame(columns | {"after": 1.0 * (dates >= "1995Q2")}, dates)


def warnings_of(results):
    return " ".join(results.diagnostics()["message"])


@pytest.fixture(scope="module")
def data():
    return series(PATTERN[DATES.quarter - 1] + 4 * AFTER)


@pytest.fixture(scope="module")
def fits(data):
    own = NoisyVAR(data[:180], 1, seasonal=True, breaks="1995Q2", max_noise=0).fit()
    return own, NoisyVAR(data[:180], 1, exog=dummies(DATES[:180]), max_noise=0).fit()


def test_they_equal_dummies_in_and_after_the_sample(data, fits):
    own, peer = fits
    later = dummies(DATES[180:])
    assert_allclose(own.params, peer.params, atol=1e-6)
    assert own.params["beta.season3.x"] == pytest.approx(-5, abs=0.5)
    assert_allclose(own.forecast(20), peer.forecast(20, exog=later), atol=1e-5)
    paths = {"nsimulations": 20, "anchor": "end", "rng": 0}
    assert_allclose(own.simulate(**paths), peer.simulate(**paths, exog=later), atol=1e-5)
    for method in ("append", "extend", "apply"):
        expected = getattr(peer, method)(data[180:], exog=later).llf
        assert getattr(own, method)(data[180:]).llf == pytest.approx(expected)
    assert own.apply(data[5:]).llf == pytest.approx(
        peer.apply(data[5:], exog=dummies(DATES[5:])).llf
    )


def test_they_are_saved_and_cloned(data, fits, tmp_path):
    own, _ = fits
    own.save(tmp_path / "fit.npz")
    loaded = NoisyVARResults.load(tmp_path / "fit.npz")
    assert_allclose(loaded.forecast(5), own.forecast(5))
    assert_allclose(
        loaded.granger(sensitivity=False)["plain_pvalue"],
        own.granger(sensitivity=False)["plain_pvalue"],
    )
    own.save(tmp_path / "light.npz", remove_data=True)
    assert NoisyVARResults.load(tmp_path / "light.npz").apply(data).llf == own.apply(data).llf
    assert "beta.shift1995Q2.x" in own.model.clone(data, order=2).param_names
    with pytest.raises(ValueError, match="times like its own"):
        own.apply(data.to_numpy())


def test_a_window_without_the_break_is_fitted_as_if_there_were_none(data, fits):
    part = fits[0].model.clone(data[110:]).fit()
    peer = NoisyVAR(data[110:], 1, seasonal=4, max_noise=0).fit()
    assert part.llf == pytest.approx(peer.llf, abs=1e-3)
    assert fits[0].model.rolling(60, 60).granger()["pvalue"].notna().all()


@pytest.mark.parametrize("freq", ["MS", "QE", "W", "D", "B"])
def test_seasons_stay_in_phase_on_any_calendar(freq):
    frame = SYSTEM.simulate(170, rng=1).set_axis(
        pd.date_range("1969-11-05", periods=170, freq=freq)
    )
    model = NoisyVAR(frame[:160], 1, seasonal=True, max_noise=0)
    results = model.smooth(model.start_params)
    whole = results.apply(frame).fittedvalues
    assert_allclose(results.apply(frame[153:]).fittedvalues[1:], whole[154:], atol=1e-8)


def test_the_default_finds_both_and_the_plain_var_has_neither(data):
    results = NoisyVAR(data, max_noise=0).fit()
    used = results.assumptions["used"]
    assert (used["breaks"], used["integration"]) == ("1995Q2", "0")
    assert "4 seasons" in used["seasons"]
    table, peer = results.granger(), VAR(data).fit(results.k_ar).test_causality("x", "y")
    assert table["plain_pvalue"]["y", "x"] == pytest.approx(peer.pvalue, rel=1e-6)
    assert peer.pvalue < 0.001 < table["pvalue"]["y", "x"]


@pytest.mark.filterwarnings(
    "ignore::smkem.ResidualWarning",
    "ignore::smkem.UnitRootWarning",
    "ignore::smkem.WeakIdentificationWarning",
)
def test_a_given_order_takes_none_and_warns(data):
    results = NoisyVAR(data, 1).fit()
    assert results.assumptions["used"][["seasons", "breaks"]].tolist() == ["none", "none"]
    assert "seasonal=True" in warnings_of(results)
    assert "shifts at 1995Q2" in warnings_of(NoisyVAR(data, 1, seasonal=True).fit())


def test_plain_series_and_walks_seldom_get_a_break():
    for make in (series, lambda seed: series(0.3, seed).cumsum()):
        models = [NoisyVAR(make(seed=seed), max_noise=0) for seed in range(15)]
        assert sum(any("shift" in name for name in m.param_names) for m in models) <= 2


def test_a_trend_is_not_taken_for_a_unit_root():
    used = (
        NoisyVAR(series(np.outer(range(200), [0.05, 0.08])), max_noise=0).fit().assumptions["used"]
    )
    assert (used["trend"], used["integration"]) == ("linear", "0")


@pytest.mark.filterwarnings("ignore::smkem.ResidualWarning")
def test_changed_dynamics_warn_and_a_changed_variance_does_not():
    other = NoisyVARProcess([[-0.4, 0], [-0.4, 0.4]], [1, 1], names=["x", "y"])
    changed = series().where(~AFTER.repeat(2, 1), other.simulate(200, rng=1).set_axis(DATES))
    assert "rolling" in warnings_of(NoisyVAR(changed, 1, max_noise=0).fit())
    assert "rolling" not in warnings_of(NoisyVAR(series() * (1 + 2 * AFTER), 1, max_noise=0).fit())


@pytest.mark.filterwarnings("ignore::smkem.ResidualWarning")
def test_a_crash_is_named_and_neither_makes_a_link_nor_hides_one():
    crashed = series()
    crashed.loc["2016Q2":"2016Q3"] += np.array([[-14, -18], [12, 6]])
    results = NoisyVAR(crashed, max_noise=0, outliers="mask").fit()
    assert "2016Q2" in results.assumptions["evidence"]["outliers"]
    table = results.granger()
    assert table["pvalue"]["x", "y"] < 0.001 < table["pvalue"]["y", "x"]
    assert table["plain_pvalue"]["y", "x"] < 0.001
    assert NoisyVAR(crashed).fit().outliers["masked"].any()
    assert "outliers='mask'" in warnings_of(NoisyVAR(crashed, max_noise=0).fit())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"breaks": ["1950Q1"]}, "1950Q1.* before the sample"),
        ({"breaks": 2050}, "2050 lies outside the sample"),
        ({"breaks": ["soon"]}, "breaks: 'soon' is not a time"),
        ({"seasonal": 1}, "seasonal"),
        ({"seasonal": 150}, "two whole cycles"),
        ({"seasonal": True, "exog": dummies(DATES)}, "explain 'q2'"),
        ({"time_effects": True}, "need a panel"),
    ],
)
def test_bad_input_is_named(data, options, message):
    with pytest.raises(ValueError, match=message):
        NoisyVAR(data, **options)


@pytest.mark.parametrize("index", [DATES, DATES.to_timestamp(), pd.Index(range(1800, 2000))])
def test_apply_continues_a_trend_that_the_times_fix(index, tmp_path):
    data = series(np.outer(np.arange(200), [0.2, -0.1])).set_axis(index)
    results = NoisyVAR(data[40:160], 1, trend="ct", noiseless=["x", "y"]).fit()
    whole, later = results.append(data[160:]), results.extend(data[160:170])
    later.save(tmp_path / "bare.npz", remove_data=True)
    for source in (results, later, NoisyVARResults.load(tmp_path / "bare.npz")):
        for first in (0, 100, 199):
            assert_allclose(source.apply(data[first:]).forecast(3), whole.forecast(3))


def test_apply_restarts_a_trend_that_no_times_fix():
    data = series(np.outer(np.arange(200), [0.2, -0.1]))
    results = NoisyVAR(data, 1, trend="ct").fit()
    months = pd.period_range("1990-01", periods=200, freq="M")
    for other in (data.to_numpy(), data.reset_index(drop=True), data.set_axis(months)):
        assert results.apply(other).llf == pytest.approx(results.llf)


def unadorned(values):
    return trends.Series(values, np.ones((len(values), 1)), np.arange(len(values)))


def test_the_criteria_of_all_lags_are_those_of_statsmodels():
    values = series().to_numpy()
    peer = VAR(values).select_order(5).ics["bic"]
    assert_allclose(np.diff(unadorned(values).criteria(5)), 195 * np.diff(peer))


@pytest.mark.parametrize("has_trend", [False, True])
def test_the_break_test_keeps_its_level_when_the_scale_halves(has_trend):
    """At 1%, over 8 of 300 reject in 1 run in 280."""
    rng, found = np.random.default_rng(0), 0
    for shocks in rng.normal(size=(300, 200, 2)) * np.where(np.arange(200) < 50, 2, 1)[:, None]:
        values = lfilter([1], [1, -0.5], shocks, axis=0) + 0.5 * rng.normal(size=(200, 2))
        found += bool(trends.find_course(unadorned(values), (has_trend,), True).breaks)
    assert found <= 8


@pytest.mark.parametrize("trend", ["c", "ct"])
@pytest.mark.slow
def test_a_given_break_has_its_own_critical_value(trend):
    """Of 400 walks, 8 to 36 are rejected at 5% in all but 1 run in 1,000."""
    terms = trends.Course(trend == "ct", (100,)).columns(np.arange(200))
    walks = np.random.default_rng(1).normal(size=(200, 400)).cumsum(axis=0)
    pvalues = trends.find_unit_roots([trends.residuals(walks, terms)], trend, 1).pvalues
    assert 8 <= np.less(pvalues, 0.05).sum() <= 36


@pytest.mark.parametrize("freq", ["D", "B"])
@pytest.mark.filterwarnings("ignore::smkem.ResidualWarning")
def test_a_yearly_cycle_in_days_is_a_few_harmonics(freq, tmp_path):
    dates = pd.date_range("2010-03-01", "2014-02-28", freq=freq)
    angles = 2 * np.pi * (dates - dates[0]).days.to_numpy() / 365.2425
    cycle = np.c_[4 * np.sin(angles), 3 * np.cos(angles) + 2 * np.sin(2 * angles)]
    data = SYSTEM.simulate(len(dates), rng=2).set_axis(dates) + cycle
    results = NoisyVAR(data[:-200], max_noise=0).fit()
    assert "harmonic(s) 1, 2 of" in results.assumptions["used"]["seasons"]
    assert results.assumptions["used"]["integration"] == "0"
    results.save(tmp_path / "fit.npz")
    for each in (results, NoisyVARResults.load(tmp_path / "fit.npz").apply(data[300:-200])):
        assert_allclose(each.forecast(200)[20:], cycle[-180:], atol=0.6)
    assert "a yearly cycle" in warnings_of(NoisyVAR(data, 1, max_noise=0).fit())


def test_a_long_season_that_is_given_equals_its_waves_as_regressors():
    angles = 2 * np.pi * np.outer(np.arange(10_000), [1, 7]) / 5000
    waves = np.c_[np.cos(angles), np.sin(angles)]
    data = SYSTEM.simulate(10_000, rng=3) + waves @ [[1, 0], [0, 2], [2, 1], [1, 1]]
    own = NoisyVAR(data, 1, seasonal=5000, max_noise=0).fit()
    assert own.llf == pytest.approx(NoisyVAR(data, 1, exog=waves, max_noise=0).fit().llf)
