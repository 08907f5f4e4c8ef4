import numpy as np
import pytest
from numpy.testing import assert_allclose

import smkem
from smkem import NoisyVAR, NoisyVARProcess
from smkem.paper import reference_systems

SYSTEMS = reference_systems()


@pytest.fixture(scope="module")
def oscillator():
    return NoisyVAR(SYSTEMS["oscillator"].simulate(50, 100, rng=0), 2).fit()


def test_select_order_finds_the_shortest_noisy_model(oscillator):
    selection = oscillator.model.select_order()
    assert selection.bic == selection.hqic == 2
    default = NoisyVAR(SYSTEMS["oscillator"].simulate(50, 100, rng=0)).fit()
    assert selection.order == default.granger(sensitivity=False).attrs["order"] > default.k_ar == 2
    assert selection.ics.loc[oscillator.k_ar, "aic"] == pytest.approx(oscillator.aic, abs=0.5)
    assert "*" in str(selection.summary())
    assert oscillator.model.select_order(3).ics.index.tolist() == [1, 2, 3]
    with pytest.raises(ValueError, match="too few points"):
        oscillator.model.select_order(49)


def test_the_scan_does_not_stop_short_of_a_seasonal_lag():
    system = NoisyVARProcess(np.array([0, 0, 0, 0.8]).reshape(4, 1, 1), [1], [0.3])
    assert NoisyVAR(system.simulate(400, rng=0), noise="white").select_order().bic == 4


def test_links_by_order(oscillator):
    table = oscillator.granger_by_order([1, oscillator.k_ar])
    assert table.index.names == ["causing", "caused", "order"]
    same = table.xs(oscillator.k_ar, level="order")
    assert_allclose(same["pvalue"], oscillator.granger()["pvalue"])
    assert table.loc[("Y", "X", 1), "aic"] > oscillator.aic + 100


@pytest.mark.parametrize(
    ("name", "order", "category"),
    [
        ("paper AR(1)", 1, smkem.WeakIdentificationWarning),
        ("paper AR(2)", 2, smkem.WeakIdentificationWarning),
        ("oscillator", 1, smkem.ResidualWarning),
    ],
)
def test_doubts_are_warned_of_and_repeated(name, order, category):
    with pytest.warns(category):
        results = NoisyVAR(SYSTEMS[name].simulate(50, 100, rng=0), order).fit()
    assert category.__name__ in str(results.summary())


def test_a_sound_fit_raises_no_doubt(oscillator):
    assert oscillator.diagnostics().empty


def test_boundaries():
    # A moving average of this sign is the opposite of what noise adds to an AR(1).
    shocks = np.random.default_rng(0).normal(size=501)
    with pytest.warns(smkem.BoundaryWarning, match="noise variance of 'y1'"):
        results = NoisyVAR(shocks[1:] + 0.8 * shocks[:-1], 1).fit(penalty=None)
    assert np.isnan(results.bse).tolist() == [False, False, False, True]
    singular = NoisyVARProcess(np.diag([0.8, -0.7]), np.ones((2, 2)), [0.01, 0.01])
    with pytest.warns(smkem.BoundaryWarning, match="innovation covariance"):
        NoisyVAR(singular.simulate(20, 300, rng=0), 1).fit(penalty=None)


@pytest.mark.filterwarnings("ignore::smkem.WeakIdentificationWarning")
def test_outliers_are_warned_of_until_they_are_marked_missing():
    data = SYSTEMS["oscillator"].simulate(50, 10, rng=0)
    hit = data.index[[70, 333]]
    data.loc[hit] += 40
    with pytest.warns(smkem.ResidualWarning, match="outliers"):
        NoisyVAR(data, 2).fit()
    data.loc[hit] = np.nan
    assert not any("outliers" in m for m in NoisyVAR(data, 2).fit().diagnostics()["message"])


def test_the_compressed_portmanteau_is_that_of_the_residuals():
    data = SYSTEMS["oscillator"].simulate(3000, rng=0).to_numpy(copy=True)
    data[1500, 0] = np.nan
    results = NoisyVAR(data, 2).fit()
    assert results._solution.fitted.objective.sufficient.windows is not None
    errors = results.standardized_forecasts_error
    errors = errors / np.sqrt(np.nanmean(errors**2, axis=1, keepdims=True))
    products = [errors[:, None, lag:] * errors[None, :, :-lag] for lag in range(1, 11)]
    expected = sum((np.nansum(p, 2) ** 2 / np.isfinite(p).sum(2)).sum() for p in products)
    test = results.test_whiteness()
    assert "up to lag 10" in test.h0
    assert (test.test_statistic, test.df) == (pytest.approx(expected, rel=1e-6), 30)


def test_time_reversal_equals_a_fit_to_the_reversed_data():
    data = SYSTEMS["oscillator"].simulate(50, 40, rng=0).to_numpy().reshape(40, 50, 2)
    forward, backward = (NoisyVAR(d, 2).fit(penalty=None) for d in (data, data[:, ::-1]))
    table = forward.time_reversal()
    assert_allclose(table["reversed_net_gc"], backward.net_granger(), atol=1e-4)
    assert table["reverses"].all()


def test_an_order_at_the_limit_is_pointed_out():
    results = NoisyVAR(SYSTEMS["oscillator"].simulate(5, 400, rng=0)).fit()
    assert results.order_selection.ics.index.tolist() == [1, 2]
    assert "the most that these data allow" in results.assumptions.loc["tests", "evidence"]
