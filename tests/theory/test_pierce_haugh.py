import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import smkem
from smkem import theory

SYSTEMS = smkem.paper.reference_systems()


def test_cross_correlations_approach_the_exact_ones():
    process = SYSTEMS["paper AR(1)"]
    found = smkem.pierce_haugh_test(process.simulate(200_000, rng=0), 3)
    x, y = theory.univariate_arma(process, noise=True).values()
    exact = theory.cross_covariances(process, 3, noise=True) / np.sqrt(x.sigma2 * y.sigma2)
    assert_allclose(found.cross_correlations["Y", "X"], exact.loc[0:], atol=0.01)
    assert_allclose(found.cross_correlations["X", "Y"], exact.loc[:0][::-1], atol=0.01)
    assert (found.table["pvalue"] < 1e-10).all()


def test_p_values_are_uniform_despite_a_strong_link_the_other_way():
    process, rng = SYSTEMS["paper AR(1)"], np.random.default_rng(0)
    draws = process.simulate(500, 150, noise=False, rng=rng).to_numpy().reshape(150, 500, 2)
    pvalues = np.array([smkem.pierce_haugh_test(draw).table["pvalue"] for draw in draws])
    assert stats.kstest(pvalues[:, 0], "uniform").pvalue > 0.001
    assert pvalues[:, 1].max() < 1e-10


def test_units_and_the_order_of_channels_and_trials_do_not_matter():
    data = SYSTEMS["correlated"].simulate(40, 30, rng=1)
    data.iloc[[5, 300], 1] = np.nan
    expected = smkem.pierce_haugh_test(data)
    moved = [
        (trial * [1e-13, 1e9] + [0, 1e12])[["Y", "X"]].droplevel(0)
        for _, trial in data.groupby("trial")
    ]
    found = smkem.pierce_haugh_test(moved[::-1])
    assert_allclose(found.table.iloc[::-1], expected.table, rtol=1e-6)
    assert found.nobs == expected.nobs < len(data) - 30 * expected.table["df"].iloc[0]


def test_gas_drives_co2_and_not_the_reverse(data_dir):
    data = pd.read_csv(data_dir / "gas_furnace.csv")[["gas", "co2"]]
    pvalues = smkem.pierce_haugh_test(data).table["pvalue"]
    assert pvalues["gas", "co2"] < 1e-10
    assert pvalues["co2", "gas"] > 0.05


def test_bad_requests_are_named():
    data = SYSTEMS["clean"].simulate(30, rng=0)
    with pytest.raises(ValueError, match="one channel"):
        smkem.pierce_haugh_test(data["X"])
    with pytest.raises(ValueError, match="maxlag must be"):
        smkem.pierce_haugh_test(data, 0)
    with pytest.raises(ValueError, match="Too few observations"):
        smkem.pierce_haugh_test(data, 20)
