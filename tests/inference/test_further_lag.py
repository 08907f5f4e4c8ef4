"""With the order chosen, a link must also hold with one more lag."""

import numpy as np
import pytest
from pandas.testing import assert_frame_equal
from scipy import stats

import smkem
from smkem import NoisyVAR, NoisyVARProcess
from smkem._inference import order

# a drives b at lag 1 and c at lag 2, so at order 1 b stands in for a.
FORK = NoisyVARProcess(
    [[[0.5, 0, 0], [0.8, 0.3, 0], [0, 0, 0.3]], [[0, 0, 0], [0, 0, 0], [0.8, 0, 0]]],
    [1, 1, 1],
    [0.2, 0.2, 0.2],
    names=["a", "b", "c"],
)
STAND_IN = {"causing": "b", "caused": "c"}
pytestmark = pytest.mark.filterwarnings("ignore::smkem.SmkemWarning")


@pytest.fixture(scope="module")
def data():
    return FORK.simulate(20, 60, rng=0)


@pytest.fixture(scope="module")
def too_short(data):
    """A model whose rule has missed the second lag."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(order, "_lag_price", lambda recording: 1e9)
        # Coloured noise, if it could be chosen, would take the missed lag's place.
        model = NoisyVAR(data, noise="white")
        assert model.k_ar == 1
    return model


def test_a_link_that_stands_in_for_a_missed_lag_fades(data, too_short):
    assert NoisyVAR(data, 1).fit().test_causality(**STAND_IN).pvalue < 1e-6
    results = too_short.fit()
    table = results.granger(alpha=0.001)
    assert table.loc[("b", "c"), "pvalue"] > 0.001
    assert table.loc[("a", "b"), "verdict"] == "link"
    assert ("b", "c") in table.attrs["faded"]
    assert ("a", "b") not in table.attrs["faded"]
    assert "b -> c" in "".join(results.granger_summary(alpha=0.001).notes)


def test_what_is_left_is_the_ratio_at_the_next_order(data, too_short):
    test = too_short.fit().test_causality(**STAND_IN)
    # Left to itself, order 2 shows no noise here, and so would be another model.
    longer = NoisyVAR(data, 2, noise="white").fit().test_causality(**STAND_IN)
    assert test.test_statistic == pytest.approx(longer.test_statistic, abs=0.1)
    assert test.df == 1
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.test_statistic, 1), abs=0.005)
    assert "at order 2" in test.title


def test_a_link_that_holds_and_an_instantaneous_one_keep_their_statistics(data, too_short):
    chosen, given = (
        [r.test_causality("b", "a").test_statistic, r.test_inst_causality("c").test_statistic]
        for r in (too_short.fit(), NoisyVAR(data, 1).fit())
    )
    assert chosen == pytest.approx(given, abs=0.05)


@pytest.mark.parametrize("penalty", ["weak", None])
def test_a_link_fixed_at_zero_stays_out_of_the_further_lag(data, too_short, penalty):
    # Without a -> c at any lag, b is all that can carry a's influence to c.
    results = too_short.fit_constrained({"L1.a.c": 0}, penalty=penalty)
    assert results.test_causality(**STAND_IN).pvalue < 1e-6
    assert np.isnan(results.granger(causing="a", caused="c")["pvalue"].item())


def test_saved_results_give_the_same_verdicts(too_short, tmp_path):
    results = too_short.fit()
    results.save(tmp_path / "fit.npz")
    assert_frame_equal(
        smkem.NoisyVARResults.load(tmp_path / "fit.npz").granger(), results.granger(), atol=1e-3
    )
