"""What a fit reaches, what it does not depend on, and what it refuses."""

import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.varmax import VARMAX

import smkem
from smkem import NoisyVAR
from smkem.paper import reference_systems

pytestmark = pytest.mark.filterwarnings("ignore::smkem.WeakIdentificationWarning")

SYSTEMS = reference_systems()


def trials_of(name, rng=0, trials=100, nobs=50):
    return SYSTEMS[name].simulate(nobs, trials, rng=rng).to_numpy().reshape(trials, nobs, 2)


@pytest.mark.parametrize("name", SYSTEMS)
def test_the_objective_never_falls_and_the_direction_is_right(name):
    results = NoisyVAR(trials_of(name), SYSTEMS[name].k_ar).fit()
    assert results.mle_retvals["converged"]
    assert results.mle_retvals["em_iterations"] >= 1
    assert np.diff(results.mle_retvals["objective"]).min() >= 0
    assert results.llf == results.model.loglike(results.params)
    peaks = results.granger_spectrum().max()
    assert peaks["y2", "y1"] > 5 * peaks["y1", "y2"]


@pytest.mark.parametrize("name", SYSTEMS)
def test_the_maximum_is_not_below_that_of_varmax(name):
    data, order = SYSTEMS[name].simulate(200, rng=1).to_numpy(), SYSTEMS[name].k_ar
    results = NoisyVAR(data, order).fit(penalty=None)
    with warnings.catch_warnings(action="ignore"):
        peer = VARMAX(data, order=(order, 0), measurement_error=True)
        reached = peer.fit(maxiter=200, disp=False, cov_type="none").llf
    assert results.converged
    assert results.llf > reached - 1e-3
    assert results.mle_retvals["objective"][-1] == pytest.approx(results.llf, rel=1e-9)


@pytest.mark.parametrize(("kind", "llf"), [("unstructured", 587.8481), ("diagonal", 562.8168)])
@pytest.mark.filterwarnings("ignore::smkem.ResidualWarning")
def test_stata_figures(data_dir, kind, llf):
    levels = pd.read_csv(data_dir / "lutkepohl_e1.csv", index_col="quarter")
    data = np.log(levels).diff().loc["1960Q2":"1978Q4"].to_numpy()
    model = NoisyVAR(data, 1, trend="n", error_cov_type=kind, noiseless=["y1", "y2", "y3"])
    assert model.fit(penalty=None).llf == pytest.approx(llf, abs=1e-3)


def test_marss_guide_figures(data_dir):
    data = pd.read_csv(data_dir / "marss_ar2_noise_seed14.csv")
    results = NoisyVAR(data["y"], 2, trend="n").fit(penalty=None)
    found = [*results.coefs.ravel(), results.sigma_u.item(), results.noise_cov.item()]
    assert_allclose(found, [-1.41833, -0.68890, 0.13734, 0.47960], atol=1e-4)
    assert results.llf == pytest.approx(-1369.2382, abs=1e-3)
    assert (results.denoised - data["x_true"]).std() < 0.75 * (data["y"] - data["x_true"]).std()


@pytest.mark.filterwarnings("ignore::smkem.ResidualWarning")
def test_gas_drives_co2_and_not_the_reverse(data_dir):
    table = NoisyVAR(pd.read_csv(data_dir / "gas_furnace.csv")).fit().granger(sensitivity=False)
    assert table.loc[("gas", "co2"), "pvalue"] < 1e-4
    assert table.loc[("co2", "gas"), "pvalue"] > 0.05


@pytest.mark.filterwarnings("ignore::smkem.BoundaryWarning", "ignore::smkem.UnitRootWarning")
def test_days_of_missing_blood_counts(data_dir):
    data = pd.read_csv(data_dir / "astsa_blood.csv", index_col="day").to_numpy()
    data = (data - np.nanmean(data, axis=0)) / np.nanstd(data, axis=0)
    results = NoisyVAR(data, 1, trend="n").fit(penalty=None)
    with warnings.catch_warnings(action="ignore"):
        peer = VARMAX(data, order=(1, 0), trend="n", measurement_error=True)
        assert results.llf > peer.fit(maxiter=200, disp=False, cov_type="none").llf - 1e-3
    assert np.isfinite(results.denoised).all()


@pytest.fixture(scope="module", params=["paper AR(2)", "oscillator"])
def base(request):
    data = trials_of(request.param)
    return data, NoisyVAR(data, 2).fit()


@pytest.mark.parametrize("scale", [(1e-13, 1e-13), (1e-6, 1), (1e9, 1e-13)])
def test_units_change_nothing(base, scale):
    data, results = base
    scaled = NoisyVAR(data * scale, 2).fit()
    assert_allclose(scaled.granger_spectrum(), results.granger_spectrum(), atol=1e-4)
    x, y = scale
    units = [x, y, 1, x / y, 1, x / y, y / x, 1, y / x, 1, x, y, y, x**2, y**2]
    assert_allclose(scaled.bse / units, results.bse, rtol=1e-3)
    assert scaled.llf == pytest.approx(results.llf - 5000 * np.log(x * y))
    assert_allclose(scaled.denoised / scale, results.denoised, atol=1e-4)
    ahead = (fit.get_forecast(3, trial=0) for fit in (scaled, results))
    assert_allclose(next(ahead).se_mean / scale, next(ahead).se_mean, rtol=1e-4)


def test_offsets_and_orderings_change_nothing(base):
    data, results = base
    spectrum = results.granger_spectrum().to_numpy()
    for same in (data + 1000, data[::-1]):
        assert_allclose(NoisyVAR(same, 2).fit().granger_spectrum(), spectrum, atol=1e-4)
    swapped = NoisyVAR(data[:, :, ::-1], 2).fit()
    assert_allclose(swapped.granger_spectrum(), spectrum[:, ::-1], atol=1e-4)


def test_fixed_parameters_are_honoured():
    model = NoisyVAR(trials_of("oscillator", trials=20), 2)
    fixed = {"L1.y1.y2": 0, "L2.y1.y1": -0.75, "intercept.y2": 0.1, "measurement_variance.y1": 0.5}
    results = model.fit_constrained(fixed, penalty=None)
    params = pd.Series(results.params, model.param_names)
    assert params[list(fixed)].tolist() == list(fixed.values())
    is_fixed = params.index.isin(list(fixed))
    assert np.isnan(results.bse).tolist() == is_fixed.tolist()
    assert np.abs(model.score(params) * results.bse)[~is_fixed].max() < 1e-3
    assert results.df_model == len(params) - 4
    assert "(fixed)" in str(results.summary())
    with model.fix_params(fixed):
        assert model.loglike(params[~is_fixed].to_numpy()) == pytest.approx(results.llf)
        assert len(model.score(params[~is_fixed].to_numpy())) == len(params) - 4
    assert model.fit(penalty=None).llf > results.llf


def test_a_noise_variance_fixed_at_zero_is_a_noiseless_channel():
    data = trials_of("clean", trials=20)
    fixed = NoisyVAR(data, 2).fit_constrained({"measurement_variance.y2": 0})
    assert_allclose(fixed.coefs, NoisyVAR(data, 2, noiseless="y2").fit().coefs, atol=1e-5)


@pytest.mark.parametrize("method", ["lbfgs", "bfgs", "newton", "cg", "ncg", "nm", "powell"])
def test_statsmodels_optimisers_reach_the_same_maximum(method):
    data = smkem.NoisyVARProcess([[0.8]], [1], [1]).simulate(30, 10, rng=0) * 1e-8
    model = NoisyVAR(data, 1)
    results = model.fit(method=method, penalty=None)
    assert results.converged
    assert results.llf == pytest.approx(model.fit(penalty=None).llf, abs=1e-3)


@pytest.mark.parametrize("method", ["em", "nm"])
def test_a_fit_that_stops_early_says_so(method):
    with pytest.warns(smkem.ConvergenceWarning):
        results = NoisyVAR(trials_of("paper AR(1)"), 1).fit(maxiter=2, method=method)
    assert not results.mle_retvals["converged"]
    assert "ConvergenceWarning" in str(results.summary())


@pytest.mark.slow
def test_a_memory_map_is_fitted_in_bounded_memory(tmp_path):
    values = SYSTEMS["oscillator"].simulate(2_000_000, rng=0).to_numpy(copy=True)
    values[[5000, 900_000], 1] = np.nan
    np.save(tmp_path / "long.npy", values)
    mapped = np.load(tmp_path / "long.npy", mmap_mode="r")
    tracemalloc.start()
    results = NoisyVAR(mapped, 2).fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < values.nbytes / 2
    assert_allclose(results.coefs, SYSTEMS["oscillator"].coefs, atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["white", "short", "walk"])
@pytest.mark.parametrize("penalty", ["weak", None])
@pytest.mark.filterwarnings("ignore::smkem.UnitRootWarning")
def test_awkward_data_gets_an_answer(kind, penalty):
    data = np.random.default_rng(0).normal(size=(30 if kind == "short" else 150, 2))
    results = NoisyVAR(data.cumsum(axis=0) if kind == "walk" else data).fit(penalty=penalty)
    assert np.isfinite(results.granger()[["gc", "pvalue"]]).all(axis=None)
    assert ("UnitRootWarning" in str(results.summary())) == (kind == "walk")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"order": 0}, "order must be"),
        ({"order": 1.5}, "order must be"),
        ({"order": 14}, "too few points for order 14"),
        ({"order": 200}, "too large"),
        ({"trend": "t"}, "trend must be"),
        ({"noise_cov_type": "full"}, "noise_cov_type must be"),
        ({"noiseless": "z"}, "noiseless names 'z'"),
        ({"exog": np.ones(40)}, "the constant, exog column 'x1'"),
        ({"remove_evoked": True}, "at least two trials"),
    ],
)
def test_bad_arguments_are_named_and_the_data_is_kept(arguments, message):
    data = np.random.default_rng(0).normal(size=(40, 2))
    before = data.copy()
    with pytest.raises(ValueError, match=message):
        NoisyVAR(data, **arguments)
    assert_allclose(data, before, rtol=0)


@pytest.mark.parametrize(
    "arguments",
    [{"method": "x"}, {"penalty": "strong"}, {"maxiter": -1}, {"tolerance": 0}, {"cov_type": "x"}],
)
def test_bad_fit_arguments_are_named(arguments):
    with pytest.raises(ValueError, match=next(iter(arguments))):
        NoisyVAR(trials_of("clean", trials=2), 1).fit(**arguments)
