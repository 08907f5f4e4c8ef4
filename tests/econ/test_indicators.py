"""Two measurements of one signal, against a dense Gaussian and a known system."""

import io
import json

import dense
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime

import smkem
from smkem import NoisyVAR, NoisyVARProcess
from smkem._cli import main

SYSTEM = NoisyVARProcess([[0.7, 0], [0.4, 0.5]], [[1, 0.3], [0.3, 1]], names=["jobs", "output"])
LOADINGS = np.array([[1, 0], [0, -20], [0, 1]])
OUTPUT = {"output": ["GDP", "GDI"]}


def measured(nobs, seed=0):
    signal = SYSTEM.simulate(nobs, rng=seed).to_numpy()
    noise = np.random.default_rng(seed + 1).normal(size=(nobs, 3)) * [0.7, 15, 1]
    return signal, pd.DataFrame(signal @ LOADINGS.T + noise + 3, columns=["jobs", "GDI", "GDP"])


@pytest.fixture(scope="module")
def results():
    return NoisyVAR(measured(800)[1], 1, indicators=OUTPUT).fit()


@pytest.mark.parametrize("form", ["diagonal", "unstructured"])
def test_the_likelihood_is_a_dense_gaussians(form):
    data = measured(40)[1]
    data.iloc[[3, 20], 1] = data.iloc[7] = np.nan
    model = NoisyVAR(data, 2, indicators=OUTPUT, noise_cov_type=form)
    params = model.start_params * np.random.default_rng(0).uniform(0.9, 1, len(model.param_names))
    if form == "unstructured":
        params[model.param_names.index("measurement.sqrt.cov.GDI.GDP")] = 0.4
    at = model.smooth(params)
    design = np.kron(np.eye(40), [[1, 0], [0, at.params["loading.output.GDI"]], [0, 1]])
    signal = dense.signal_covariance(at.coefs, at.sigma_u, 40)
    cov = design @ signal @ design.T + np.kron(np.eye(40), at.noise_cov)
    values = (data - params[:3]).to_numpy().ravel()
    seen = np.isfinite(values)
    cov, reach = cov[np.ix_(seen, seen)], (signal @ design.T)[:, seen]
    expected = stats.multivariate_normal(cov=cov).logpdf(values[seen])
    assert model.loglike(params) == pytest.approx(expected, abs=1e-8)
    numeric = approx_fprime(params, model.loglike, centered=True)
    assert_allclose(model.score(params), numeric, rtol=1e-4, atol=1e-5)
    mean = (reach @ np.linalg.solve(cov, values[seen])).reshape(40, 2) + params[[0, 2]]
    variance = (signal - reach @ np.linalg.solve(cov, reach.T)).diagonal().reshape(40, 2)
    assert_allclose(at.denoised, mean, atol=1e-8)
    assert_allclose(at.denoised_se, np.sqrt(variance), atol=1e-8)


def test_the_information_is_the_curvature_on_ample_data():
    data = measured(20_000)[1]
    data["more"] = measured(20_000)[0][:, 0] + np.random.default_rng(5).normal(size=20_000)
    model = NoisyVAR(data, 1, indicators=OUTPUT | {"work": ["jobs", "more"]})
    fitted = model.fit(tolerance=1e-3)._solution.fitted
    assert_allclose(fitted.fisher_covariance.diagonal(), fitted.covariance.diagonal(), rtol=0.15)


def test_links_are_between_signals(results):
    assert results.names == ["jobs", "output"]
    assert_allclose(results.loadings, LOADINGS, rtol=0.1)
    assert_allclose(results.coefs, SYSTEM.coefs, atol=0.12)
    table = results.granger()
    assert table.loc[("jobs", "output"), "verdict"] == "link"
    assert table.loc[("output", "jobs"), "pvalue"] > 0.01
    assert results.test_causality("output", "jobs").causing == ["jobs"]


def test_two_indicators_show_the_signal_better_than_one(results):
    signal, data = measured(800)
    alone = NoisyVAR(data[["jobs", "GDP"]], 1).fit().denoised["GDP"]
    errors = [np.std(found - signal[:, 1]) for found in (results.denoised["output"], alone)]
    assert errors[0] < 0.85 * errors[1]
    assert results.denoised_se["output"].mean() == pytest.approx(errors[0], rel=0.15)


@pytest.mark.filterwarnings("ignore::smkem.WeakIdentificationWarning")
def test_signals_and_channels_each_keep_their_names(results):
    channels = ["jobs", "GDI", "GDP"]
    for table in (results.forecast(2), results.resid, results.simulate(3, rng=0)):
        assert list(table) == channels
    for table in (results.power(), results.fevd(2), results.impulse_responses(2, "output")):
        assert list(table) == results.names
    assert list(results.noise_share.index) == list(results.noise_spectrum()["white"]) == channels
    assert results.irf(3).stderr(orth=True).shape == (4, 2, 2)
    assert "loading.output.GDI" in str(results.summary())
    share = 15**2 / np.var(measured(800)[1]["GDI"])
    curve = results.noise_sensitivity("output", "jobs", series="GDI", shares=[0, share])
    assert curve["allowed"].tolist() == [False, True]
    assert (len(results.plot_noise().axes), len(results.plot_denoised().axes)) == (3, 2)
    plt.close("all")
    results.save(file := io.BytesIO())
    loaded = smkem.NoisyVARResults.load(io.BytesIO(file.getvalue()))
    assert loaded.denoised.equals(results.denoised)
    assert results.model.clone(measured(90)[1], order=2).fit().names == results.names


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"indicators": ["GDP", "GDI"]}, "must map each signal"),
        ({"indicators": {"output": ["GDP", "GNP"]}}, "names 'GNP'"),
        (
            {"indicators": {"a": ["GDP", "GDI"], "b": ["GDI", "jobs"]}},
            "'GDI' is an indicator of two",
        ),
        ({"indicators": {"jobs": ["GDP", "GDI"]}}, "name of a channel"),
        ({"indicators": OUTPUT, "noiseless": ["GDP", "GDI"]}, "At most one indicator"),
        ({"indicators": OUTPUT, "band": (0.1, 0.3)}, "band"),
    ],
)
def test_bad_indicators_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        NoisyVAR(measured(60)[1], 1, **options)


@pytest.mark.slow
def test_the_command_takes_indicators_in_levels_and_reports_the_sensitivity(tmp_path, capsys):
    signal, data = measured(100)
    (data + (signal.cumsum(axis=0) - signal) @ LOADINGS.T).to_csv(tmp_path / "f.csv", index=False)
    options = ["--order", "1", "--integrated", "1", "--indicators", "output=GDP,GDI", "--no-bands"]
    main(["analyze", str(tmp_path / "f.csv"), *options, "--json", "--out", str(tmp_path / "out")])
    answer = json.loads(capsys.readouterr().out)
    assert answer["channels"] == ["jobs", "output"]
    assert "1, with a drift" in [row["used"] for row in answer["assumptions"]]
    assert answer["sensitivity"][0]["curve"][0]["noise_share"] == 0
    assert "would explain a link away" in (tmp_path / "out" / "report.html").read_text("utf-8")
