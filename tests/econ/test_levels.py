"""Integrated series, against statsmodels' VAR with an extra lag and against a dense Gaussian."""

import io

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.datasets import macrodata
from statsmodels.tools.numdiff import approx_fprime
from statsmodels.tsa.api import VAR

import smkem
from smkem import NoisyVAR

pytestmark = pytest.mark.filterwarnings("ignore::smkem.WeakIdentificationWarning")


def walks(seed, nobs=200, drift=0.0, link=0.0, noise=0.0):
    rng = np.random.default_rng(seed)
    shocks = rng.normal(size=(nobs, 2)) + drift
    shocks[1:, 0] += link * shocks[:-1, 1]
    return shocks.cumsum(axis=0) + noise * rng.normal(size=(nobs, 2))


@pytest.fixture(scope="module")
def noisy():
    return NoisyVAR(
        walks(0, 300, drift=0.5, link=0.8, noise=1), 2, integrated=1, noise="white"
    ).fit()


@pytest.mark.parametrize(("integrated", "trend"), [(1, "c"), (1, "ct"), (2, "c")])
def test_without_noise_the_test_is_toda_and_yamamotos(integrated, trend):
    data = walks(1, drift=0.3, link=0.3)
    results = NoisyVAR(data, 2, integrated=integrated, trend=trend, noiseless=["y1", "y2"]).fit()

    # The model has a drift, whatever trend was asked for, and so has the plain VAR beside it.
    peer = VAR(data).fit(2 + integrated, trend="ct")
    rows = 2 * (peer.k_trend + np.array([1, 3]))  # lags 1 and 2 of y2, in the first equation
    coefs, df = peer.params.ravel()[rows], peer.df_resid
    wald = coefs @ np.linalg.solve(peer.cov_params()[np.ix_(rows, rows)], coefs)
    assert results.test_causality("y1", "y2", kind="wald").test_statistic == pytest.approx(wald)
    row = results.granger().loc["y2", "y1"]
    assert (results.k_ar, row["df"]) == (2, 2)
    assert row["statistic"] == pytest.approx(df * np.log1p(wald / df))
    assert row["plain_pvalue"] == pytest.approx(stats.f.sf(wald / 2, 2, 2 * df))


def test_with_a_gap_the_refits_give_nearly_the_same_test():
    data, options = walks(1, link=0.3), {"integrated": 1, "trend": "ct", "noiseless": ["y1", "y2"]}
    whole = NoisyVAR(data, 2, **options).fit().granger(sensitivity=False)["statistic"]
    data[-1, 1] = np.nan
    assert_allclose(
        NoisyVAR(data, 2, **options).fit().granger(sensitivity=False)["statistic"], whole, 0.1, 0.5
    )


def test_the_likelihood_is_a_dense_gaussians_even_for_explosive_roots():
    data, a, variance, noise = walks(2, 30)[:, 0], 1.02, 0.8, 0.4
    data[7] = np.nan
    model, times = NoisyVAR(data, 1, integrated=1), np.arange(1, 31)
    params = np.array([0.3, 0.1, a, np.sqrt(variance), noise])
    assert model.param_names[:2] == ["intercept.y1", "drift.y1"]
    # The first value varies as the data do about their least-squares trend.
    seen = np.isfinite(data)
    first = np.var(data[seen] - np.polyval(np.polyfit(times[seen], data[seen], 1), times[seen]))
    paths = np.tril(a ** (times[:, None] - times))
    cov = paths @ np.diag([first, *[variance] * 29]) @ paths.T + noise * np.eye(30)
    dense = stats.multivariate_normal(0.3 + 0.1 * times[seen], cov[np.ix_(seen, seen)])
    assert model.loglike(params) == pytest.approx(dense.logpdf(data[seen]), abs=1e-8)
    assert_allclose(model.score(params), approx_fprime(params, model.loglike, centered=True), 1e-4)


def test_the_link_and_the_noise_are_found_through_a_drift(noisy):
    table = noisy.granger()
    assert table.loc[("y2", "y1"), "pvalue"] < 0.01 < table.loc[("y1", "y2"), "pvalue"]
    assert_allclose(noisy.noise_cov.diagonal(), 1, atol=0.5)
    assert np.diff(noisy.forecast(20), axis=0)[-1] == pytest.approx([0.9, 0.5], abs=0.3)
    assert noisy.assumptions.loc["integration", "used"] == "1, with a drift"


def test_the_other_methods_work_in_levels(noisy):
    assert np.isfinite(noisy.granger_spectrum()).all(axis=None)
    assert np.isfinite(noisy.granger_interval()).all(axis=None)
    assert np.isfinite(noisy.irf(6).stderr(orth=True)).all()
    assert "drift.y1" in str(noisy.summary())
    assert noisy.append(noisy.forecast(3)).nobs == 303
    bands = noisy.granger_bands([0.1], alpha=0.2, method="parametric", draws=20, rng=0)
    assert bands.upper["y2", "y1"].item() > noisy.granger_spectrum([0.1])["y2", "y1"].item()
    with pytest.raises(ValueError, match="no sum"):
        _ = noisy.irf().lr_effects
    noisy.save(file := io.BytesIO())
    loaded = smkem.NoisyVARResults.load(io.BytesIO(file.getvalue()))
    assert (loaded.integrated, loaded.llf) == (1, pytest.approx(noisy.llf))
    assert_allclose(loaded.plain_process.coefs, noisy.plain_process.coefs)


@pytest.mark.filterwarnings("ignore::smkem.ConvergenceWarning", "ignore::smkem.UnitRootWarning")
@pytest.mark.slow
def test_unrelated_walks_are_seldom_linked_and_their_integration_is_chosen():
    fits = [NoisyVAR(walks(seed, 120, drift=seed % 2)).fit(tolerance=1e-3) for seed in range(5)]
    assert sum(fit.integrated == 1 for fit in fits) >= 4
    assert sum((fit.granger(sensitivity=False)["pvalue"] < 0.05).sum() for fit in fits) <= 2
    assert fits[1].assumptions.loc["integration", "source"] == "chosen"
    assert NoisyVAR(np.diff(walks(0), axis=0)).fit(maxiter=0).integrated == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"integrated": 3}, "0, 1 or 2"),
        ({"integrated": 1, "band": (0.1, 0.4)}, "Difference them"),
        ({"integrated": 1, "variance": "moving"}, "Difference them"),
    ],
)
def test_what_does_not_go_with_levels_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        NoisyVAR(walks(0), 1, **options)


def test_unconditional_links_have_sizes_but_no_test_in_levels():
    data = np.column_stack([walks(3, 80), walks(4, 80)[:, 0]])
    results = NoisyVAR(data, 1, integrated=1, noiseless=[0, 1, 2]).fit()
    table = results.granger(conditional=False)
    assert table["gc"].notna().all()
    assert table[["pvalue", "plain_pvalue"]].isna().all(axis=None)


@pytest.mark.filterwarnings("ignore::smkem.UnitRootWarning")
@pytest.mark.slow
def test_a_link_that_only_a_chosen_unit_root_hides_is_inconclusive():
    doubted = 0
    for seed in range(8):
        data = walks(seed, drift=0.5)
        results = NoisyVAR(data, max_noise=0).fit()
        table, peer = results.granger(adjust=None), VAR(data).fit(results.k_ar)
        for (_, row), link in zip(table.iterrows(), [(1, 0), (0, 1)], strict=True):
            if results.integrated and min(row["pvalue"], row["plain_pvalue"]) > 0.05:
                is_found = peer.test_causality(*link).pvalue < 0.05
                assert row["verdict"] == ("inconclusive" if is_found else "no link")
                doubted += is_found
        given = NoisyVAR(data, results.k_ar, integrated=1, max_noise=0).fit().granger(adjust=None)
        assert not given["reason"].str.contains("stationary").any()
    assert doubted


@pytest.mark.slow
def test_noise_needed_is_where_fits_under_that_bound_cross():
    """The restricted fit under the widest bound leads to a poor one under tighter bounds."""
    levels = 100 * np.log(macrodata.load_pandas().data[["realgdp", "realcons"]])

    def link(**options):
        table = NoisyVAR(levels, integrated=1, **options).fit().granger(sensitivity=not options)
        return table.loc["realcons", "realgdp"]

    needed = link()["noise_needed"]
    assert (
        link(max_noise=needed / 2)["pvalue_adj"]
        < 0.05
        < link(max_noise=min(2 * needed, 0.9))["pvalue_adj"]
    )
