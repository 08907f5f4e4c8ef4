import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from statsmodels.tsa.stattools import adfuller

from smkem._selection.trends import find_unit_roots


def test_each_channel_gets_its_number_of_unit_roots():
    found = []
    for seed in range(20):
        shocks = np.random.default_rng(seed).normal(size=(300, 5))
        columns = [
            shocks[:, 0],
            lfilter([1], [1, -0.7], shocks[:, 1]),
            shocks[:, 2].cumsum(),
            (shocks[:, 3] + 0.5).cumsum(),
            shocks[:, 4].cumsum().cumsum(),
        ]
        found.append(find_unit_roots([np.column_stack(columns)], "c").orders)
    assert ((np.array(found) == [0, 0, 1, 1, 2]).mean(axis=0) >= 0.8).all()


def test_the_pvalue_is_that_of_statsmodels_in_any_units():
    walk = np.random.default_rng(0).normal(size=(100, 1)).cumsum(axis=0)
    expected = adfuller(walk, 12, "ct", result_object=True).pvalue
    assert find_unit_roots([1e-9 * walk], "ct").pvalues == pytest.approx((expected,))


def test_gaps_long_series_and_a_few_trials():
    walk = np.random.default_rng(1).normal(size=(90_000, 1)).cumsum(axis=0)
    walk[::7] = np.nan
    assert find_unit_roots([walk], "c").orders == (1,)
    assert find_unit_roots(np.split(walk[:600], 3), "c").orders == (1,)
    assert find_unit_roots([np.sin(np.arange(500.0) / 3)[:, None]], "c") is not None


def test_many_or_very_short_trials_are_not_judged():
    walks = np.random.default_rng(2).normal(size=(12, 50, 1)).cumsum(axis=1)
    assert find_unit_roots(list(walks), "c") is None
    assert find_unit_roots([walks[0, :15]], "c") is None


def test_the_whole_system_shows_that_the_noisy_furnace_is_stationary(data_dir):
    furnace = pd.read_csv(data_dir / "gas_furnace.csv")[["gas", "co2"]].to_numpy()
    noises = np.random.default_rng(3).normal(size=(20, *furnace.shape)) * [0.75, 0]
    found = [find_unit_roots([furnace + noise], "c") for noise in noises]
    assert all(max(roots.pvalues) > 0.05 for roots in found)
    assert np.mean([roots.orders == (0, 0) for roots in found]) >= 0.8
    assert "Johansen" in next(r for r in found if r.by_rank).evidence(["gas", "co2"])


@pytest.mark.parametrize("drift", [0, 0.5])
def test_a_cointegrated_pair_is_not_taken_for_stationary(drift):
    found = []
    for shocks in np.random.default_rng(4).normal(size=(40, 200, 2)):
        walk = (shocks[:, 0] + drift).cumsum()
        found.append(find_unit_roots([np.column_stack([walk, walk + shocks[:, 1]])], "c").by_rank)
    assert np.mean(found) <= 0.1


def test_a_few_walks_among_many_channels_do_not_make_the_system_integrated():
    shocks = np.random.default_rng(0).normal(size=(250, 12))
    few, many = (np.where(np.arange(12) < count, shocks.cumsum(0), shocks) for count in (2, 6))
    assert max(find_unit_roots([few], "c").orders) == 0
    assert max(find_unit_roots([many], "c").orders) == 1
