"""Tests within bands, the multitaper spectrum, and clusters of frequency."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import smkem
from smkem import NoisyVAR, NoisyVARProcess
from smkem._inference import multitaper

BANDS = {"theta": (4, 8), "gamma": (40, 60)}
COEFS = np.array([[[0.55, 0.25], [0, 0.55]], [[-0.8, 0], [0, -0.8]]])


def gamma_link(seed):
    rng = np.random.default_rng(seed)
    own = signal.lfilter([1], [1, -0.6], rng.normal(size=(2, 8000)))
    own[1] += signal.lfilter(
        [0, *signal.firwin(15, [35, 65], pass_zero=False, fs=200)], [1], own[0]
    )
    return (own + 0.5 * rng.normal(size=own.shape)).T


def test_a_link_is_found_in_its_own_band_alone():
    results = NoisyVAR(gamma_link(0), fs=200).fit()
    table = results.granger_by_band(BANDS)
    assert table.index[table["significant"]].tolist() == [("y1", "y2", "gamma")]
    assert not table["lower"][~table["significant"]].any()
    assert (
        table["pvalue"]
        .unstack()
        .ge(results.granger(sensitivity=False)["pvalue"], axis=0)
        .all(axis=None)
    )
    assert_allclose(table.xs("gamma", level="band")["gc"], results.band_granger(BANDS["gamma"]))
    figure = results.plot_matrix(BANDS)
    assert [len(ax.collections[0].get_offsets()) for ax in figure.axes[:2]] == [0, 1]
    plt.close(figure)
    by_period = results.granger_by_band(periods=(1 / 60, 1 / 40))
    assert_allclose(by_period["pvalue"], table.xs("gamma", level="band")["pvalue"])


def test_the_whole_band_is_walds_test_of_the_link():
    coefs = np.concatenate([COEFS * [[1, 0.1], [1, 1]], np.zeros((2, 2, 2))])
    results = NoisyVAR(NoisyVARProcess(coefs, [1, 1]).simulate(3000, rng=0), 4, max_noise=0).fit()
    expected = np.maximum(*(results.granger(kind=kind)["pvalue"] for kind in ("wald", "lr")))
    assert_allclose(results.granger_by_band((0, 0.5))["pvalue"], expected, rtol=0.15)


@pytest.fixture(scope="module")
def clean():
    system = NoisyVARProcess(COEFS, [[1, 0.4], [0.4, 2]], fs=200)
    return system, system.simulate(400, 500, rng=0)


def test_the_multitaper_spectrum_matches_the_closed_form(clean):
    system, data = clean
    found = NoisyVAR(data, 2, fs=200, max_noise=0).fit().multitaper_granger()
    truth = system.granger_spectrum()
    assert found.columns.equals(truth.columns)
    # Each frequency has some 1,800 looks, which leave a sampling error of about 4%.
    assert np.linalg.norm(found - truth) < 0.08 * np.linalg.norm(truth)


def test_the_factor_of_an_exact_spectrum_gives_the_closed_form(clean):
    system, freqs = clean[0], np.fft.rfftfreq(512)
    lagged = np.tensordot(np.exp(-2j * np.pi * np.outer(freqs, [1, 2])), COEFS, 1)
    transfer = np.linalg.inv(np.eye(2) - lagged)
    density = (transfer @ np.asarray(system.sigma_u) @ transfer.conj().swapaxes(1, 2))[:, None]
    found = multitaper._geweke(density, *multitaper._factored(density))[:, 0, ::-1]
    assert_allclose(found, system.granger_spectrum(200 * freqs), atol=1e-7)


@pytest.mark.filterwarnings("ignore:divide by zero:RuntimeWarning")
def test_it_matches_mne_connectivity(clean):
    peer = pytest.importorskip("mne_connectivity")
    trials = clean[1].to_numpy().reshape(500, 400, 2)
    theirs = peer.spectral_connectivity_epochs(
        trials.swapaxes(1, 2),
        method="gc",
        indices=([[1]], [[0]]),
        sfreq=200,
        fmin=0,
        gc_n_lags=20,
        mt_bandwidth=2,
        verbose="error",
    )
    ours = (
        NoisyVAR(trials, 2, fs=200, max_noise=0).fit().multitaper_granger(theirs.freqs, bandwidth=2)
    )
    assert_allclose(ours["y2", "y1"], theirs.get_data()[0], atol=0.06 * ours.max(axis=None))


@pytest.mark.filterwarnings("ignore::smkem.BoundaryWarning", "ignore::smkem.ResidualWarning")
def test_a_peak_that_only_the_model_has_is_warned_of():
    """Noise that is asserted, and is not there, inflates a link."""
    data = NoisyVARProcess([[0.6, 0], [0.15, 0.3]], [1, 1]).simulate(5000, rng=0)
    results = NoisyVAR(data, 1, noise="white").fit_constrained({"measurement_variance.y2": 1.0})
    with pytest.warns(smkem.WeakIdentificationWarning, match="from y1 to y2 has a peak"):
        results.multitaper_granger()


def test_a_peak_that_clear_noise_explains_is_not_warned_of():
    results = NoisyVAR(NoisyVARProcess(COEFS, [1, 1], [4, 12]).simulate(20_000, rng=0)).fit()
    assert results.granger_spectrum().max(axis=None) > 3 * results.multitaper_granger().max(
        axis=None
    )
    figure = results.plot_granger(multitaper=True)
    assert "Multitaper" in [text.get_text() for text in figure.legends[0].texts]
    plt.close(figure)


def condition(link, noise, seed):
    system = NoisyVARProcess(COEFS * [[1, link], [1, 1]], [1, 1], noise, fs=200)
    return NoisyVAR(system.simulate(100, 40, rng=seed), 2, fs=200, noise="white").fit()


@pytest.mark.parametrize("kind", ["wald", "permutation", "groups", "pairs"])
@pytest.mark.slow
def test_a_cluster_holds_the_rhythm_that_differs(kind):
    count = 6 if kind in ("groups", "pairs") else 1
    a, b = ([condition(link, [0.3, 1], [link, seed]) for seed in range(count)] for link in (2, 1))
    if count > 1:
        comparison = smkem.compare_groups(a, b, paired=kind == "pairs", permutations=999, rng=0)
    else:
        comparison = smkem.compare(*a, *b, kind=kind, permutations=39, rng=0)
    found = comparison.clusters().query("significant")
    assert found.index.tolist() == [("y2", "y1")]
    assert found["low"].item() < 35 < found["peak"].item() < 45 < found["high"].item()
    assert found["difference"].item() > 0
    assert "clusters" in comparison.methods()


@pytest.mark.slow
def test_noise_alone_seldom_makes_a_cluster():
    """At a level of 5%, 4 or more of 20 have a chance of 1.6%."""
    pairs = ([condition(1, [0.3, x], [x, seed]) for x in (1, 4)] for seed in range(20))
    assert sum(smkem.compare(*pair).clusters()["significant"].any() for pair in pairs) < 4


def test_noise_that_a_fit_has_set_to_zero_is_estimated_in_a_comparison():
    system = NoisyVARProcess(COEFS, [1, 1])
    fits = [NoisyVAR(system.simulate(1000, rng=seed)).fit() for seed in (0, 1)]
    assert not any(fit.noise_share.any() for fit in fits)
    assert (smkem.compare(*fits).noise[["variance_a", "variance_b"]] > 0).all(axis=None)
