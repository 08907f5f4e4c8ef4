"""Fixed effects, unequal lengths and clustered errors."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from smkem import NoisyVAR, NoisyVARProcess

pytestmark = pytest.mark.filterwarnings("ignore::smkem.SmkemWarning")
SYSTEM = NoisyVARProcess([[0.5, 0.3], [0, 0.6]], [[1, 0.5], [0.5, 1]])
EXACT = {"noiseless": ["y1", "y2"]}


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
    verdicts = results.granger()["verdict"]
    assert verdicts.to_dict() == {("y1", "y2"): "no link", ("y2", "y1"): "link"}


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
