"""The tests and the table of links, against statsmodels and against known systems."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.multitest import multipletests
from statsmodels.tsa.api import VAR

from smkem import NoisyVAR, NoisyVARProcess, ResidualWarning
from smkem.paper import reference_systems

pytestmark = pytest.mark.filterwarnings("ignore::smkem.BoundaryWarning")

SYSTEMS = reference_systems()
CHAIN = NoisyVARProcess(
    [[0.8, 0, 0], [0.5, 0.6, 0], [0, 0.5, 0.5]],
    [[1, 0, 0.5], [0, 1, 0], [0.5, 0, 1]],
    [1, 1, 0],
    names=["a", "b", "c"],
)


@pytest.fixture(scope="module")
def chain():
    return NoisyVAR(CHAIN.simulate(25, 200, rng=0), 1).fit()


@pytest.mark.filterwarnings("ignore::smkem.WeakIdentificationWarning")
def test_the_made_up_link_is_named():
    results = NoisyVAR(SYSTEMS["paper AR(1)"].simulate(50, 100, rng=0), 1).fit()
    table = results.granger(alpha=0.001)
    assert table["verdict"].to_dict() == {("X", "Y"): "made up by noise", ("Y", "X"): "link"}
    words = str(results.granger_summary(alpha=0.001))
    assert words.index("Y -> X") < words.index("made up") < words.index("X -> Y")


def test_a_chain_has_its_direct_links_alone(chain):
    table = chain.granger()
    assert set(table.index[table["pvalue"] < 0.001]) == {("a", "b"), ("b", "c")}
    assert table.loc[("a", "c"), "plain_pvalue"] < 0.001
    assert_allclose(table["pvalue_adj"], multipletests(table["pvalue"], method="holm")[1])
    assert table.attrs["test"] == "likelihood ratio"
    single = chain.test_causality(caused="a", causing="c")
    assert single.pvalue == table.loc[("c", "a"), "pvalue"]
    assert chain.granger(conditional=False).loc[("a", "c"), "gc"] > 0.05


def test_groups(chain):
    assert chain.test_causality(caused="a", causing=["b", "c"]).df == 2
    assert chain.test_causality(caused="a").pvalue > 0.001
    forward = chain.granger(causing="a", caused=["b", "c"])
    assert forward["pvalue"].item() < 1e-10
    with pytest.raises(ValueError, match="both caused and causing"):
        chain.test_causality(caused="a", causing=["a", "b"])


def test_instantaneous_causality_and_noise(chain):
    assert chain.test_inst_causality("a").pvalue < 1e-6
    assert chain.test_inst_causality("b").pvalue > 0.001
    assert chain.test_noise("a").pvalue < 1e-6
    assert chain.test_noise("c").pvalue > 0.001


@pytest.mark.filterwarnings("ignore::smkem.ResidualWarning")
def test_without_a_penalty_the_statistics_are_the_textbook_ones():
    model = NoisyVAR(SYSTEMS["oscillator"].simulate(50, 20, rng=1), 2)
    full, link = model.fit(penalty=None), {"caused": "Y", "causing": "X"}
    null = model.fit_constrained({"L1.X.Y": 0, "L2.X.Y": 0}, penalty=None)
    test = full.test_causality(**link)
    assert test.test_statistic == pytest.approx(2 * (full.llf - null.llf), abs=0.01)
    assert (test.test_statistic > test.crit_value) == (test.pvalue < 0.05)
    wald = full.wald_test(np.eye(15)[[6, 8]]).statistic
    assert full.test_causality(**link, kind="wald").test_statistic == pytest.approx(wald)
    quiet = model.fit_constrained({"measurement_variance.X": 0}, penalty=None)
    expected = stats.chi2.logsf(2 * (full.llf - quiet.llf), 1) - np.log(2)
    assert np.log(full.test_noise("X").pvalue) == pytest.approx(expected, abs=0.01)
    assert np.isnan(null.granger().loc[("X", "Y"), "pvalue"])


def test_with_the_penalty_a_ratio_is_that_of_two_separate_fits(chain):
    def objective(fit):
        return 2 * fit.mle_retvals["objective"][-1]

    for (causing, caused), statistic in chain.granger()["statistic"].items():
        with warnings.catch_warnings(action="ignore", category=ResidualWarning):
            null = chain.model.fit_constrained({f"L1.{causing}.{caused}": 0})
        assert statistic == pytest.approx(objective(chain) - objective(null), rel=0.01, abs=0.1)


@pytest.mark.filterwarnings("ignore::smkem.ConvergenceWarning", "ignore::smkem.ResidualWarning")
def test_a_fit_that_stopped_early_makes_no_false_link():
    model = NoisyVAR(SYSTEMS["oscillator"].simulate(50, 40, rng=2), 2)
    early, done = (model.fit(maxiter=n).granger()["statistic"] for n in (1, 1000))
    assert_allclose(early, done, atol=0.05)


def test_the_table_says_when_its_tests_are_wald():
    system = NoisyVARProcess(0.7 * np.eye(6), np.ones(6), np.ones(6))
    results = NoisyVAR(system.simulate(20, 100, rng=0), 1).fit()
    assert results.granger(kind="wald").attrs["test"] == "Wald"
    assert "Wald" in str(results.granger_summary(kind="wald"))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::smkem.WeakIdentificationWarning")
def test_the_bootstrap_tells_a_real_link_from_an_absent_one():
    results = NoisyVAR(SYSTEMS["paper AR(1)"].simulate(10, 20, rng=0), 1).fit()
    real, absent = (
        results.test_causality(*pair, kind="bootstrap", draws=19, rng=0) for pair in ("XY", "YX")
    )
    assert (real.pvalue, real.conclusion) == (1 / 20, "reject")
    assert absent.pvalue > 1 / 20
    assert real.crit_value < 15


@pytest.mark.parametrize("trend", ["n", "c", "ct"])
def test_the_plain_columns_are_those_of_statsmodels(trend):
    data = CHAIN.simulate(120, rng=3).reset_index(drop=True) + 0.5
    exog = np.random.default_rng(0).normal(size=(120, 1))
    results = NoisyVAR(data, 2, trend=trend, exog=exog).fit()
    peer = VAR(data, exog=exog).fit(2, trend=trend)
    assert_allclose(results.plain_process.coefs, peer.coefs, atol=1e-10)
    assert_allclose(results.plain_process.sigma_u, peer.sigma_u, atol=1e-10)
    for (causing, caused), pvalue in results.granger()["plain_pvalue"].items():
        assert pvalue == pytest.approx(peer.test_causality(caused, causing).pvalue, rel=1e-7)


@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore::smkem.UnitRootWarning", "ignore::smkem.WeakIdentificationWarning"
)
def test_the_published_f_statistic_for_canada(data_dir):
    results = NoisyVAR(pd.read_csv(data_dir / "canada.csv").drop(columns="quarter"), 2).fit()
    test = results.plain_causality(caused=["prod", "rw", "U"], causing="e")
    assert (test.test_statistic, test.df) == (pytest.approx(6.2768, abs=1e-4), (6, 292))
    assert "UnitRootWarning" in set(results.diagnostics()["warning"])
