"""PDC, DTF, intervals, halves, tests, words and the export, through the public methods."""

import re
import sys

import numpy as np
import pytest
from scipy import stats

import smkem
from smkem._model.sizes import signal_estimate
from smkem._plotting.network import plot_halves

FREQS = np.linspace(0, 0.5, 11)
LINK, ABSENT = ("V1", "V4"), ("V4", "V1")
# b drives c, which drives a.
CHAIN = np.array([[[0.55, 0, 0.3], [0, 0.9, 0], [0, 0.4, 0.3]], np.diag([-0.7, -0.6, -0.4])])


@pytest.fixture(scope="module")
def results(system, fit):
    return fit(system().simulate(100, 40, rng=0))


def test_pdc_and_dtf_of_a_driven_ar1_in_closed_form():
    process = smkem.NoisyVARProcess([[0.4, 0.6], [0, 0.9]], [0.04, 9])
    driver = 1 - 1.8 * np.cos(2 * np.pi * FREQS) + 0.81
    for generalized, gain in ((False, 0.36), (True, 0.36 * 9 / 0.04)):
        for measure in (process.partial_directed_coherence, process.directed_transfer_function):
            table = measure(FREQS, generalized=generalized)
            np.testing.assert_allclose(table["y2", "y1"], gain / (gain + driver))
            np.testing.assert_allclose(table["y1", "y2"], 0, atol=1e-20)
    # With independent innovations, directed coherence is Granger causality on another scale.
    np.testing.assert_allclose(-np.log1p(-table), process.granger_spectrum(FREQS), atol=1e-10)


def test_dtf_counts_an_indirect_path_and_pdc_does_not():
    process = smkem.NoisyVARProcess(CHAIN, [1, 4, 0.1], names=list("abc"))
    z = np.exp(-2j * np.pi * FREQS)[:, None, None]
    polynomial = np.eye(3) - CHAIN[0] * z - CHAIN[1] * z**2
    direct, any_path = np.abs(polynomial) ** 2, np.abs(np.linalg.inv(polynomial)) ** 2
    causing, caused = process.granger().index.codes
    pdc, dtf = process.partial_directed_coherence(FREQS), process.directed_transfer_function(FREQS)
    for table, part, axis in ((pdc, direct, 1), (dtf, any_path, 2)):
        expected = (part / part.sum(axis=axis, keepdims=True))[:, caused, causing]
        np.testing.assert_allclose(table, expected, atol=1e-12)
    assert pdc["b", "a"].max() < 1e-20 < 0.05 < dtf["b", "a"].max()


def test_the_fit_gives_the_signals_pdc_where_the_noisy_series_has_another(results, system):
    truth, fitted = system().partial_directed_coherence(), results.partial_directed_coherence()
    noisy = system().observed().partial_directed_coherence()
    assert np.linalg.norm(fitted - truth) < np.linalg.norm(noisy - truth) / 2


@pytest.mark.filterwarnings("ignore:The noise variance of:smkem.BoundaryWarning")
def test_a_band_bounds_every_measure_and_comparison(results, system, fit):
    a, b = (fit(system().simulate(100, 40, rng=seed), band=(10, 70)) for seed in (1, 2))
    assert a.directed_transfer_function([5, 40, 90])[LINK].isna().tolist() == [True, False, True]
    comparison = smkem.compare(a, b)
    np.testing.assert_allclose(comparison.table["gc_a"], a.granger()["gc"])
    spectrum = comparison.spectrum().loc[LINK]
    assert 10 <= spectrum.index.min() < spectrum.index.max() <= 70
    assert np.isfinite(spectrum.to_numpy()).all()
    np.testing.assert_allclose(comparison.noise.loc["V1", "variance_a"], 0.75 * 0.6, rtol=0.3)
    with pytest.raises(ValueError, match="within the fitted band"):
        comparison.by_band((4, 8))
    assert "the band (10 to 70)" in smkem.compare(a, results).notes[-1]


def test_the_interval_of_a_band_agrees_with_draws_from_the_likelihood(results, system):
    table = results.granger_interval({"gamma": (39.9, 40.1), "low": (2, 20)})
    np.testing.assert_allclose(table.xs("low", level="band")["gc"], results.band_granger((2, 20)))
    bands, row = results.granger_bands([40], draws=200, rng=0), table.loc[(*LINK, "gamma")]
    drawn = [bands.lower.loc[40, LINK], bands.upper.loc[40, LINK]]
    np.testing.assert_allclose(row[["lower", "upper"]], drawn, rtol=0.07)
    overall = results.granger_interval()
    assert system().granger()["gc"].between(overall["lower"], overall["upper"] + 1e-12).all()


def test_the_signals_covariance_is_that_of_its_parameters(system, fit):
    results = fit(system().simulate(1000, rng=0) * [1e-3, 10])
    names = [f"L{lag}.{j}.{i}" for lag in (1, 2) for i in results.names for j in results.names]
    cov, known = signal_estimate(results).cov, results.cov_params()
    np.testing.assert_allclose(cov[:8, :8], known.loc[names, names], rtol=1e-6)
    root = "sqrt.var.V4"
    np.testing.assert_allclose(cov[8, 8], 4 * results.params[root] ** 2 * known.loc[root, root])


@pytest.mark.filterwarnings("ignore::smkem.ResidualWarning")
def test_a_long_models_intervals_need_no_hessian_and_agree_with_it(system, fit, monkeypatch):
    results = fit(system().simulate(6000, rng=0), 4, noise=[])
    costly = results.granger_interval()
    monkeypatch.setattr("smkem._components.structure.LARGE_MODEL_PARAMETERS", 10)
    cheap = results.model.fit().granger_interval()
    assert not cheap.equals(costly)
    np.testing.assert_allclose(cheap, costly, rtol=0.03, atol=1e-4)


@pytest.mark.slow
# Trials of ten rows often seem to differ in mean, and one fit of the 40 seems evoked by chance.
@pytest.mark.filterwarnings("ignore:The trials have different means:smkem.ResidualWarning")
@pytest.mark.filterwarnings("ignore:The trials share an evoked response:smkem.ResidualWarning")
def test_time_reversal_tells_a_lag_from_unequal_noise(results, fit):
    assert (results.time_reversal()["pvalue"] < 1e-6).all()
    # One source in two sensors: the cleaner one seems to drive the other, whichever way time runs.
    rng, source = np.random.default_rng(0), smkem.NoisyVARProcess([[0.8]], [1])
    z = []
    for _ in range(40):
        seen = source.simulate(10, 100, rng=rng).to_numpy().reshape(100, 10, 1)
        seen = seen + [0.5, 2] * rng.normal(size=(100, 10, 2))
        row = fit(seen, 3, noise=[]).time_reversal().loc["y1", "y2"]
        assert row["net_gc"] > 0.05
        z.append(stats.norm.isf(row["pvalue"] / 2))
    assert stats.kstest(z, "halfnorm").pvalue > 0.01
    assert results.apply(results.process.simulate(50, rng=0)).time_reversal()["pvalue"].isna().all()


def test_the_halves_are_the_odd_and_the_even_trials(system, fit):
    trials = system().simulate(100, 40, rng=0).to_numpy().reshape(40, 100, 2).copy()
    trials[1::2] = system(link=0).simulate(100, 20, rng=1).to_numpy().reshape(20, 100, 2)
    table = fit(trials, noise="white").split_half()
    by_hand = smkem.compare(*(fit(trials[i::2], noise="white") for i in range(2))).table
    columns = ["gc_a", "gc_b", "pvalue", "pvalue_adj"]
    np.testing.assert_allclose(table[columns], by_hand[columns], rtol=1e-3)
    assert table.attrs["halves"] == ("odd trials", "even trials")
    assert table.loc[("y2", "y1"), ["verdict_a", "verdict_b"]].tolist() == ["link", "no link"]
    assert (table["pvalue_adj"] <= 0.05).tolist() == [False, True]
    agree, differ = plot_halves(table).axes[0].collections[2::3]
    np.testing.assert_allclose([*agree.get_offsets(), *differ.get_offsets()], table[columns[:2]])


def test_one_series_is_cut_in_the_middle(system, fit):
    series = system().simulate(1001, rng=0)
    table = fit(series, noise="white").split_half()
    second = fit(series.iloc[500:], noise="white").granger_interval()
    np.testing.assert_allclose(table[["gc_b", "lower_b", "upper_b"]], second, atol=1e-4)
    with pytest.raises(ValueError, match="Half of the data is too little for this model"):
        fit(series.iloc[:16], 3).split_half()


@pytest.mark.filterwarnings("ignore::smkem.ResidualWarning")
def test_the_methods_paragraph_says_what_ran(results, system, fit):
    text = results.methods()
    for words in ("4,000 time points in 40 trials", "(VAR) of order 2.", "as white noise"):
        assert words in text
    assert "adjusted for 2 links by Holm" in text
    assert not re.search("outliers|Akaike|: (none|mask)", text)
    assert "instantaneous mixing" in text
    assert "Wald's statistic" in results.methods(kind="wald")
    assert "not adjusted, and judged at the 1% level" in results.methods(alpha=0.01, adjust=None)

    data = system().simulate(100, 20, rng=0)
    data.iloc[70, 0] = 500
    default = fit(data, None, band=(5, 80), max_noise=0.5)
    paragraph, references = default.methods().split("\n\n")
    for words in (
        "coloured noise",
        "limited to 50%",
        "from 5 to 80 Hz",
        "Outliers at 70 in trial 0 were treated as missing",
        "priors",
    ):
        assert words in paragraph
    assert f"(VAR) of order {default.k_ar}." in paragraph
    assert "by Akaike's criterion" in paragraph
    assert "mixing" not in paragraph  # which a bound on the noise rules out
    assert "Whittle, 1953" in references
    assert "Durbin" not in references

    plain = smkem.NoisyVAR(data.loc[1:], 2, noise=[]).fit(penalty=None).methods()
    assert "No measurement noise" in plain
    assert "least-squares" in plain
    assert "priors" not in plain
    with pytest.raises(ValueError, match="estimated on this data"):
        results.apply(data).methods()


def test_the_matrix_has_causes_in_columns_and_a_panel_for_each_band(results):
    bands = {"low": (2, 20), "gamma": (30, 50)}
    for ax, (name, band) in zip(results.plot_matrix(bands).axes, bands.items(), strict=False):
        assert [label.get_text() for label in ax.get_xticklabels()] == ["V4", "V1"]
        assert ax.get_title() == name
        assert ax.images[0].get_array()[0, 1] == pytest.approx(results.band_granger(band)[LINK])
        assert ax.collections[0].get_offsets().tolist() == [[1, 0]]
    assert not results.plot_matrix(links=False).axes[0].collections
    with pytest.raises(ValueError, match="table of every link"):
        results.plot_matrix(links=results.granger_interval())


def test_unconditional_links_and_groups_of_channels_have_tests(fit):
    process = smkem.NoisyVARProcess(CHAIN, [1, 1, 1], [0.5, 1, 0.7], names=list("abc"))
    results = fit(process.simulate(100, 40, rng=0))
    alone, given_all = results.granger(conditional=False), results.granger(sensitivity=False)
    assert alone.loc[("b", "a"), "pvalue_adj"] < 1e-6 < 0.05 < given_all.loc[("b", "a"), "pvalue"]
    assert alone.loc[("a", "b"), "pvalue"] > 0.05
    assert list(alone.columns[:2]) == ["gc", "plain_gc"]
    # With no channel left out it is the conditional hypothesis, which has an F test.
    group = {"causing": ["a", "c"], "caused": "b"}
    both = [
        results.granger(conditional=c, sensitivity=False, **group).iloc[0] for c in (False, True)
    ]
    assert both[0]["plain_pvalue"] < 0.01 < min(row["pvalue"] for row in both)
    assert results.granger_interval(causing=["b", "c"]).loc[("b+c", "a"), "lower"] > 0
    carried = results.apply(process.simulate(100, 5, rng=1)).granger(conditional=False)
    assert carried["pvalue"].isna().all()


def test_the_export_has_the_direction_of_mnes_own_and_survives_its_files(system, fit, tmp_path):
    mne, connectivity = pytest.importorskip("mne"), pytest.importorskip("mne_connectivity")
    cube = system(noise=0).simulate(400, 60, rng=0).to_numpy().reshape(60, 400, 2)
    info = mne.create_info(["V4", "V1"], 200, "eeg")
    epochs = mne.EpochsArray(cube.transpose(0, 2, 1) * 1e-6, info, verbose="error")
    theirs = connectivity.spectral_connectivity_epochs(
        epochs,
        method="gc",
        indices=([[0], [1]], [[1], [0]]),
        gc_n_lags=30,
        mt_bandwidth=2,
        verbose="error",
    )
    results = fit(epochs, noiseless=["V4", "V1"])
    ours = results.to_mne(theirs.freqs)
    np.testing.assert_array_equal(ours.indices, np.reshape(theirs.indices, (2, 2)))
    # Theirs is not parametric, so it is rougher, and its tapers flatten the peak.
    error = np.linalg.norm(ours.get_data() - theirs.get_data())
    assert error < 0.15 * np.linalg.norm(theirs.get_data())
    seed, target = (ours.names.index(name) for name in LINK)
    assert ours.get_data("dense")[seed, target].max() > 0.8

    ours.save(tmp_path / "links.h5")
    read = connectivity.read_connectivity(tmp_path / "links.h5")
    np.testing.assert_array_equal(read.get_data("dense"), ours.get_data("dense"))
    assert (read.names, read.method, read.n_epochs_used) == (["V4", "V1"], "gc", 60)
    np.testing.assert_array_equal(read.freqs, theirs.freqs)
    pdc = results.to_mne([40], method="pdc", generalized=True).get_data()
    np.testing.assert_allclose(pdc.T, results.partial_directed_coherence([40], generalized=True))


def test_the_export_names_its_extra(results, monkeypatch):
    monkeypatch.setitem(sys.modules, "mne_connectivity", None)
    with pytest.raises(ImportError, match=r"smkem\[connectivity\]"):
        results.to_mne()
