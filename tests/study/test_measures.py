"""PDC, DTF, intervals, unconditional tests and the export, through the public methods."""

import sys

import numpy as np
import pytest

import smkem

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
    with pytest.raises(ValueError, match="b was fitted to all frequencies, but a to the band 10"):
        smkem.compare(a, results)


def test_the_interval_of_a_band_agrees_with_draws_from_the_likelihood(results, system):
    table = results.granger_interval({"gamma": (39.9, 40.1), "low": (2, 20)})
    np.testing.assert_allclose(table.xs("low", level="band")["gc"], results.band_granger((2, 20)))
    bands, row = results.granger_bands([40], draws=200, rng=0), table.loc[(*LINK, "gamma")]
    drawn = [bands.lower.loc[40, LINK], bands.upper.loc[40, LINK]]
    np.testing.assert_allclose(row[["lower", "upper"]], drawn, rtol=0.07)
    overall = results.granger_interval()
    assert system().granger()["gc"].between(overall["lower"], overall["upper"] + 1e-12).all()


def test_unconditional_links_and_groups_of_channels_have_tests(fit):
    process = smkem.NoisyVARProcess(CHAIN, [1, 1, 1], [0.5, 1, 0.7], names=list("abc"))
    results = fit(process.simulate(100, 40, rng=0))
    alone, given_all = results.granger(conditional=False), results.granger()
    assert alone.loc[("b", "a"), "pvalue_adj"] < 1e-6 < 0.05 < given_all.loc[("b", "a"), "pvalue"]
    assert alone.loc[("a", "b"), "pvalue"] > 0.05
    assert list(alone.columns[:2]) == ["gc", "plain_gc"]
    # With no channel left out it is the conditional hypothesis, which has an F test.
    group = {"causing": ["a", "c"], "caused": "b"}
    both = [results.granger(conditional=c, **group).iloc[0] for c in (False, True)]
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
