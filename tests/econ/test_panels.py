"""Fixed effects, time effects, clustered errors and tests by unit."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import smkem
from smkem import NoisyVAR, NoisyVARProcess, NoisyVARResults
from smkem._likelihood.recording import Recording
from smkem._selection import panels

SYSTEM = NoisyVARProcess([[0.5, 0.3], [0, 0.6]], [[1, 0.5], [0.5, 1]])
EXACT = {"noiseless": ["y1", "y2"]}


@pytest.mark.filterwarnings("ignore::smkem.ResidualWarning")
def test_short_units_of_unequal_length_have_no_nickell_bias():
    rng = np.random.default_rng(0)
    units = [
        SYSTEM.simulate(length, rng=rng).to_numpy() + rng.normal() * np.array([4, 2])
        for length in rng.integers(5, 9, 500)
    ]
    results = NoisyVAR(units, 1, trial_effects=True).fit()
    assert_allclose(results.coefs, SYSTEM.coefs, atol=0.07)
    within = NoisyVAR([unit - unit.mean(axis=0) for unit in units], 1, **EXACT).fit()
    assert within.plain_process.coefs[0, 1, 1] < 0.4
    table = results.granger(sensitivity=False)
    assert table["pvalue"]["y1", "y2"] > 0.05
    assert table["verdict"]["y2", "y1"] == "link"


@pytest.mark.filterwarnings("ignore::smkem.ResidualWarning")
def test_clustered_errors_are_those_of_least_squares():
    rng = np.random.default_rng(1)
    panel = SYSTEM.simulate(60, 60, rng=rng).to_numpy().reshape(60, 60, 2)
    panel = panel * np.exp(0.5 * rng.normal(size=(60, 1, 1)))
    model = NoisyVAR(panel, 1, **EXACT)
    clustered, usual = model.fit(cov_type="cluster"), model.fit()
    past, groups = sm.add_constant(panel[:, :-1].reshape(-1, 2)), np.arange(60).repeat(59)
    peer = sm.OLS(panel[:, 1:, 0].ravel(), past).fit(
        cov_type="cluster", cov_kwds={"groups": groups}
    )
    assert_allclose(clustered.bse[2:4], peer.bse[1:], rtol=0.1)
    assert (clustered.bse[2:4] > 1.2 * usual.bse[2:4]).all()
    wald = clustered.test_causality("y1", "y2", kind="wald").test_statistic
    assert wald == pytest.approx(clustered.zvalues[3] ** 2)
    assert "kind='wald'" in str(clustered.granger_summary())


def test_one_series_has_no_clusters():
    with pytest.raises(ValueError, match="several trials"):
        NoisyVAR(SYSTEM.simulate(50, rng=0), 1).fit(cov_type="cluster")


KEYS = {"entity": "country", "time": "year"}


def long_frame(units, firsts=None):
    firsts = [0] * len(units) if firsts is None else firsts
    tables = [
        pd.DataFrame(np.asarray(unit), columns=["x", "y"]).assign(
            country=f"c{number}", year=1980 + first + np.arange(len(unit))
        )
        for number, (unit, first) in enumerate(zip(units, firsts, strict=True))
    ]
    return pd.concat(tables, ignore_index=True)


def differing_units(rng, count=12, rows=40):
    """In each, y drives x, with either sign."""
    systems = [
        NoisyVARProcess(np.diag(rng.uniform(0, 0.9, 2)) + np.diag([sign], 1), SYSTEM.sigma_u)
        for sign in np.resize([-0.4, 0.4], count)
    ]
    return [system.simulate(rows, rng=rng).to_numpy() for system in systems]


def test_time_effects_of_an_unbalanced_panel_are_those_of_two_way_least_squares(tmp_path):
    rng = np.random.default_rng(2)
    firsts, common = rng.integers(0, 8, 15), 3 * rng.normal(size=(30, 2)).cumsum(axis=0)
    units = [
        SYSTEM.simulate(20, rng=rng).to_numpy() + common[first:][:20] + rng.normal(0, 5, 2)
        for first in firsts
    ]
    frame = long_frame(units, firsts)
    results = NoisyVAR(frame, max_noise=0, **KEYS).fit()
    used = results.assumptions["used"]
    assert used["time effects"] == "a mean for each period"
    assert used["unit effects"] == "a mean for each unit"
    design = pd.get_dummies(frame[["country", "year"]].astype(str), dtype=float).iloc[:, 1:]
    rest = pd.DataFrame({name: sm.OLS(frame[name], design).fit().resid for name in "xy"})
    own = rest[frame["country"] == "c3"]
    lags = sm.add_constant(own.shift(range(1, results.k_ar + 1)))
    peer = sm.OLS(own["x"], lags, missing="drop").fit()
    statistic = peer.f_test([name for name in lags if name.startswith("y")]).fvalue
    assert results.granger_by_unit()["statistic"]["y", "x", "c3"] == pytest.approx(statistic)
    results.save(tmp_path / "fit.npz", remove_data=True)
    assert NoisyVARResults.load(tmp_path / "fit.npz").apply(frame).llf == pytest.approx(results.llf)
    assert list(results.resid) == list(frame)


@pytest.mark.filterwarnings("ignore::smkem.ResidualWarning")
def test_tests_by_unit_are_regressions_and_their_mean_is_dumitrescu_and_hurlins():
    units = differing_units(np.random.default_rng(3))
    results = NoisyVAR(long_frame(units), 2, pooled=False, max_noise=0, **KEYS).fit()
    fits = [sm.OLS(u[2:, 0], sm.add_constant(np.hstack([u[1:-1], u[:-2]]))).fit() for u in units]
    tests = [fit.f_test(np.eye(5)[[2, 4]]) for fit in fits]
    own = results.granger_by_unit().xs(("y", "x"))
    assert_allclose(own["pvalue"], [test.pvalue for test in tests], rtol=1e-6)
    assert_allclose(own["coef_sum"], [fit.params[[2, 4]].sum() for fit in fits], rtol=1e-6)
    # Their standardized statistic for fixed T, with n units, t usable periods and k lags.
    n, t, k, wald = 12, 38, 2, 2 * np.mean([test.fvalue for test in tests])
    factor = np.sqrt(n / (2 * k) * (t - 2 * k - 5) / (t - k - 3))
    expected = factor * ((t - 2 * k - 3) / (t - 2 * k - 1) * wald - k)
    assert results.granger(sensitivity=False)["statistic"]["y", "x"] == pytest.approx(expected)
    assert results.test_causality("x", "y").test_statistic == pytest.approx(expected)
    assert "Dumitrescu-Hurlin" in str(results.granger_summary())


@pytest.mark.filterwarnings("ignore::smkem.ResidualWarning")
def test_the_default_tests_by_unit_where_units_differ_and_keeps_its_level():
    rng = np.random.default_rng(4)
    frames = [long_frame(differing_units(rng)) for _ in range(12)]
    tables = [
        NoisyVAR(frame, max_noise=0, **KEYS).fit().granger(sensitivity=False) for frame in frames
    ]
    found = sum(table["pvalue"] < 0.05 for table in tables)
    assert found["y", "x"] == 12
    assert found["x", "y"] <= 3
    messages = " ".join(NoisyVAR(frames[0], 1, **KEYS).fit().diagnostics()["message"])
    assert "pooled=False" in messages
    assert "trials" not in messages


@pytest.mark.filterwarnings("ignore::smkem.UnitRootWarning")
def test_walks_with_their_own_drifts_are_seldom_linked():
    rng, found = np.random.default_rng(5), 0
    for _ in range(5):
        walks = (rng.normal(size=(20, 20, 2)) + rng.uniform(-1, 1, (20, 1, 1))).cumsum(axis=1)
        results = NoisyVAR(long_frame(walks), max_noise=0, **KEYS).fit()
        assert results.assumptions["used"]["unit effects"] == "a level and a drift for each unit"
        found += (results.granger(sensitivity=False)[["pvalue", "plain_pvalue"]] < 0.05).sum()
    assert found["pvalue"] <= 2 < found["plain_pvalue"]


def test_undated_trials_are_no_panel():
    trials = np.array(differing_units(np.random.default_rng(6)))
    assert "coefficients" not in NoisyVAR(trials, max_noise=0).fit().assumptions.index


def test_bad_input_is_named():
    frame = long_frame(differing_units(np.random.default_rng(7), 3, 20))
    with pytest.raises(ValueError, match=r"(?=.*unit 'c2')(?=.*1999)"):
        NoisyVAR(pd.concat([frame, frame[-1:]]), **KEYS)
    with pytest.raises(ValueError, match="entity='firm' is neither"):
        NoisyVAR(frame, entity="firm")
    with pytest.raises(ValueError, match="time='date' is neither"):
        NoisyVAR(frame, entity="country", time="date")
    with pytest.raises(ValueError, match="searches one series"):
        NoisyVAR(frame, breaks="auto", **KEYS)


def recording(units):
    return Recording(list(units), starts=[0] * len(units))


@pytest.mark.parametrize(("units", "periods"), [(30, 25), (100, 8)])
@pytest.mark.parametrize("noise", [0, 0.7, 1.5])
@pytest.mark.slow
def test_the_unit_root_test_keeps_its_level_under_noise(units, periods, noise):
    """Each of the 60 channels is a test. At 5%, over 8 reject in 1 run in 350."""
    steps, errors = np.random.default_rng(8).normal(size=(2, units, periods, 60))
    pvalues = panels.unit_root_pvalues(recording(steps.cumsum(axis=1) + noise * errors))
    assert np.less(pvalues, 0.05).sum() <= 8


@pytest.mark.parametrize("own", [0, 0.4, 0.7])
def test_it_finds_noisy_stationary_units_of_any_scale(own):
    rng = np.random.default_rng(9)
    shocks, errors = rng.normal(size=(2, 30, 55, 20))
    values = lfilter([1], [1, -own], shocks, axis=1) + 0.5 * errors
    values = values[:, 30:] * rng.lognormal(size=(30, 1, 1))
    assert np.less(panels.unit_root_pvalues(recording(values)), 0.05).mean() >= 0.8


def test_units_of_unequal_scale_have_equal_slopes():
    """At 1%, over 4 of 100 reject in 1 run in 290."""
    rng, rejected = np.random.default_rng(10), 0
    for shocks in rng.normal(size=(100, 20, 54, 2)):
        values = lfilter([1], [1, -0.5], shocks, axis=1)[:, 30:] + 0.5 * rng.normal(
            size=(20, 24, 2)
        )
        units = panels.unit_regressions(recording(values * rng.lognormal(size=(20, 1, 1))), 2)
        rejected += panels.pooling_pvalue(list(units)) < 0.01
    assert rejected <= 4


@pytest.mark.filterwarnings("ignore::smkem.ResidualWarning")
def test_units_that_are_too_short_to_test_are_counted_aloud():
    rng = np.random.default_rng(11)
    frame = long_frame(differing_units(rng, 3, 40) + differing_units(rng, 9, 6))
    results = NoisyVAR(frame, 1, pooled=False, max_noise=0, **KEYS).fit()
    assert len(results.granger_by_unit()) == 2 * 3
    for text in (results.methods(), " ".join(results.diagnostics()["message"])):
        assert "9 of 12 units are too short" in text


def test_the_time_between_units_costs_and_changes_nothing():
    units = differing_units(np.random.default_rng(12), 6, 20)
    near, far = (
        NoisyVAR(long_frame(units, [0, 0, 3] + [gap] * 3), 1, time_effects=True, **KEYS).fit()
        for gap in (30, 10**11)
    )
    assert_allclose(far.params, near.params)


def with_controls(units=25, years=20):
    """An unbalanced panel whose control goes with both the units' and the years' effects."""
    rng = np.random.default_rng(0)
    effects = rng.normal(size=(units, 1, 1)) + rng.normal(size=(years, 1))
    control = rng.normal(size=(units, years, 1)) + effects
    signal = NoisyVARProcess([[0.4, 0], [0.3, 0.2]], [1, 1]).simulate(years, units, rng=rng)
    values = signal.to_numpy().reshape(units, years, 2) + control * [2, -1] + 3 * effects
    index = pd.MultiIndex.from_product([range(units), range(years)], names=["unit", "year"])
    frame = pd.DataFrame(np.dstack([values, control]).reshape(-1, 3), index, ["x", "y", "control"])
    return frame[index.get_level_values("year") >= index.get_level_values("unit") % 5]


def test_controls_beside_time_effects_are_least_squares_with_dummies():
    frame, options = with_controls(), {"entity": "unit", "time": "year", "max_noise": 0}
    dummies = pd.get_dummies(frame.index.to_frame().astype(str), dtype=float)
    slopes = np.linalg.lstsq(dummies.assign(c=frame["control"]), frame[["x", "y"]], rcond=None)[0][
        -1
    ]
    options |= {"exog": frame[["control"]], "time_effects": True, "trial_effects": True}
    model = NoisyVAR(frame[["x", "y"]], 1, **options)
    # With no dynamics the model is that regression.
    with pytest.warns(smkem.ResidualWarning):
        static = model.fit_constrained({name: 0 for name in model.param_names if name[:2] == "L1"})
    np.testing.assert_allclose(static.params.filter(like="control"), slopes, atol=1e-4)
    results = model.fit()
    np.testing.assert_allclose(results.params.filter(like="control"), [2, -1], atol=0.12)
    np.testing.assert_allclose(results.coefs[0], [[0.4, 0], [0.3, 0.2]], atol=0.12)
    np.testing.assert_allclose(results.denoised, frame[["x", "y"]], atol=1e-8)


def test_the_default_finds_time_effects_beside_controls():
    frame = with_controls()
    results = NoisyVAR(frame[["x", "y"]], exog=frame[["control"]], entity="unit", time="year").fit()
    assert results.assumptions.at["time effects", "used"] == "a mean for each period"
    assert results.granger().at[("y", "x"), "pvalue"] > 0.05
    words = results.methods()
    assert "25 units" in words
    assert "trial" not in words
    assert not re.search(r"p = 0\b(?!\.)", words + results.assumptions.to_string())


def test_a_control_that_the_time_effects_hold_is_refused():
    frame = with_controls()
    cycle = np.sin(frame.index.to_frame()[["year"]]).set_axis(["cycle"], axis=1)
    with pytest.raises(ValueError, match="time_effects already hold exog's 'cycle'"):
        NoisyVAR(frame[["x", "y"]], 1, exog=cycle, entity="unit", time="year", time_effects=True)
