"""Each fault of a recording: the default call allows for it, and a given order warns of it."""

import dense
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, signal, stats

import smkem
from smkem import NoisyVAR, NoisyVARProcess, NoisyVARResults
from smkem.noise import Colored, Common, Line, Peak

COEFS = [[[0.9, 0.3], [0, 0.2]], [[-0.7, 0], [0, -0.75]]]
SYSTEM = NoisyVARProcess(COEFS, [1, 1], [0.8, 1.5], fs=200)
ABSENT, REAL = ("y1", "y2"), ("y2", "y1")


def draw(trials=40, length=100, system=SYSTEM, **noise):
    system = NoisyVARProcess(COEFS, [1, 1], fs=200, **noise) if noise else system
    return system.simulate(length, trials, rng=0).to_numpy(copy=True).reshape(trials, length, 2)


def error_of(results):
    """Of the real link's spectrum, beside its size."""
    estimate = results.granger_spectrum()[REAL].dropna()
    truth = SYSTEM.granger_spectrum(estimate.index)[REAL]
    return np.linalg.norm(estimate - truth) / np.linalg.norm(truth)


def rng():
    return np.random.default_rng(1)


def spiked():
    values = draw()
    values[range(40), rng().integers(100, size=40)] += 25
    return values


def hummed(*freqs, length=100):
    values, times = draw(4000 // length, length), np.arange(length)[:, None] / 200
    for frequency in freqs:
        phases = rng().uniform(0, 7, (len(values), 1, 1)) + np.array([0, 0.4])
        values += 2 * np.cos(2 * np.pi * frequency * times + phases)
    return values


def filtered(kind, edge):
    sos = signal.butter(6, edge, kind, fs=200, output="sos")
    return signal.sosfiltfilt(sos, draw(1, 5000), axis=1)[:, 500:-500]


def notched():
    return signal.filtfilt(*signal.iirnotch(60, 8, fs=200), draw(1, 5000), axis=1)[:, 500:-500]


def swelling():
    return draw(1, 4000) * np.exp(np.sin(np.arange(4000) / 90))[:, None]


# The data, the row of the assumptions with what it must say, and the option that a warning names.
FAULTS = {
    "coloured": (
        lambda: draw(noise=[Colored(variance=[1, 3], ar=0.8)]),
        "noise",
        "colored",
        "noise='flexible'",
    ),
    "shared": (lambda: draw(noise_cov=[[1, 1], [1, 2]]), "noise", "common", "noise='flexible'"),
    "spikes": (spiked, "outliers", "mask", "outliers='mask'"),
    "mains": (lambda: hummed(60), "noise", "line at", "noise='auto'"),
    "low-pass": (lambda: filtered("lowpass", 75), "band", "0 to ", "band=(0, "),
    "high-pass": (lambda: filtered("highpass", 8), "band", " to 100", "band=("),
    "notch": (notched, "band", "full, not 5", "notch near"),
    "offsets": (
        lambda: draw() + 2 * rng().normal(size=(40, 1, 1)),
        "trial effects",
        "each trial",
        "trial_effects=True",
    ),
    "gains": (
        lambda: draw() * np.exp(rng().normal(size=(40, 1, 1))),
        "variance",
        "moving",
        "variance='moving'",
    ),
    "swelling": (swelling, "variance", "moving", "variance='moving'"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_the_default_allows_for_it(fault, tmp_path):
    make, row, used, _ = FAULTS[fault]
    results = NoisyVAR(make(), fs=200).fit()
    assert used in results.assumptions.loc[row, "used"]
    assert results.assumptions.loc[row, "source"] == "chosen"
    assert error_of(results) < min(0.5, error_of(results.plain_process))
    if fault != "notch":  # whose skirts reach beyond the gap, and take further lags
        assert results.k_ar == 2
        assert_allclose(results.coefs, COEFS, atol=0.15)
    table = results.granger(alpha=0.001, sensitivity=False)
    assert table.loc[REAL, "verdict"] == "link"
    assert table.loc[ABSENT, "pvalue"] > 0.001
    assert results.llf == results.model.loglike(results.params)
    assert "measurement_variance.y2" in results.model.param_names

    results.save(tmp_path / "fit.npz")
    loaded = NoisyVARResults.load(tmp_path / "fit.npz")
    assert loaded.llf == pytest.approx(results.llf, rel=1e-9)
    for name in ("assumptions", "outliers"):
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(results, name))


@pytest.mark.parametrize("fault", FAULTS)
def test_a_given_order_warns_of_it_and_changes_nothing(fault):
    make, _, _, option = FAULTS[fault]
    with pytest.warns(smkem.ResidualWarning):
        results = NoisyVAR(make(), 2, fs=200).fit(maxiter=40)
    assert any(option in message for message in results.diagnostics()["message"])
    assert set(results.assumptions["source"].drop(["order", "noise"])) == {"default"}
    assert (len(results.params), results.likelihood, results.band) == (15, "exact", None)


def test_sound_data_are_left_as_they_are_and_get_no_warning():
    data = draw()
    chosen, given = NoisyVAR(data).fit(), NoisyVAR(data, 2).fit()
    used = chosen.assumptions["used"]
    assert used[["band", "trial effects", "variance"]].tolist() == ["full", "none", "constant"]
    assert chosen.diagnostics().empty
    assert chosen.outliers.empty
    assert given.diagnostics().empty
    assert "Assumptions" in str(chosen.summary())


def test_colour_in_short_trials_is_no_filter():
    coloured = draw(300, 16, noise=[Colored(variance=[1, 3], ar=0.8)])
    assumptions = NoisyVAR(coloured).fit().assumptions
    assert "colored" in assumptions.loc["tests", "used"]
    assert assumptions.loc["band", ["used", "evidence"]].tolist() == [
        "full",
        "too few rows to tell",
    ]


def test_short_trials_are_tested_under_coloured_noise_and_show_no_filter():
    coloured = draw(300, 16, noise=[Colored(variance=[1, 3], ar=0.8)])
    results = NoisyVAR(coloured).fit()
    table = results.granger(sensitivity=False)
    assert table.loc[ABSENT, "plain_pvalue"] < 0.01 < table.loc[ABSENT, "pvalue"]
    assert table.loc[REAL, "verdict"] == "link"
    assert results.assumptions.loc["band", ["used", "evidence"]].tolist() == [
        "full",
        "too few rows to tell",
    ]


def test_auto_at_a_given_order_chooses_the_rest():
    results = NoisyVAR(spiked(), 3, noise="auto").fit()
    sources = results.assumptions["source"]
    assert (results.k_ar, sources["order"], sources["outliers"]) == (3, "given", "chosen")
    assert results.outliers["masked"].sum() >= 38


def test_harmonics_and_their_aliases_are_found():
    # The third harmonic of 45 Hz, 135 Hz, shows at 65 Hz.
    model = NoisyVAR(hummed(45, 90, 135, length=4000), fs=200)
    lines = [part for part in model.noise if isinstance(part, Line)]
    assert_allclose([line.frequency for line in lines], [45, 65, 90], atol=0.01)
    params = pd.Series(model.fit().params, model.param_names)
    # Beside the resonance, where the spectrum is 15, a variance has a standard error of 0.17.
    assert_allclose(params.filter(like="line"), 2, atol=3 * 0.17)


@pytest.mark.filterwarnings("ignore::smkem.ResidualWarning")
def test_a_line_that_loses_its_phase_is_left_out_with_its_sidebands():
    phases = np.repeat(rng().uniform(0, 7, 10), 400)[:, None]
    values = draw(1, 4000) + 6 * np.cos(2 * np.pi * 0.4 * np.arange(4000)[:, None] + phases)
    results = NoisyVAR(values, fs=200).fit()
    assert "a line wanders" in results.assumptions.loc["band", "evidence"]
    assert error_of(results) < 0.3
    assert results.granger(sensitivity=False)["pvalue"][ABSENT] > 0.05


@pytest.mark.parametrize("shared", [False, True])
def test_a_peak_takes_a_rhythm_that_drives_nothing(shared):
    channels = None if shared else "y2"
    rhythm = Peak(12, 3, channels=channels, shared=shared, variance=2)
    values = draw(1, 6000, noise_cov=[0.8, 1.5], noise=[rhythm, Common(loadings=0.7 * shared)])
    noise = [Colored(), Common(), Peak(11, channels=channels, shared=shared)]
    power = NoisyVAR(values, 2, fs=200, noise=noise).fit().noise_spectrum()["peak", "y2"]
    assert power.idxmax() == pytest.approx(12, abs=1)
    assert integrate.trapezoid(power, power.index) == pytest.approx(2, rel=0.3)


def test_coloured_noise_is_found_on_the_channel_that_has_it():
    values = draw(noise=[Colored(variance=2, ar=0.8, channels="y1")])
    results = NoisyVAR(values, 2, noise="flexible").fit()
    assert results.test_noise("y1").pvalue < 1e-6
    assert results.test_noise("y2").pvalue > 0.01


def test_spectra_end_with_the_band():
    results = NoisyVAR(filtered("lowpass", 75), 2, fs=200, band=(5, 60)).fit()
    bands = results.granger_bands(draws=40, rng=0)
    tables = (
        results.granger_spectrum(),
        results.power(),
        results.coherence(),
        results.noise_spectrum(),
    )
    for table in (*tables, bands.upper, results.plain_process.granger_spectrum()):
        assert table.notna().all(axis=1).tolist() == [5 <= f <= 60 for f in table.index]
    # The band is 55 of the 100 Hz up to the Nyquist frequency.
    assert_allclose(
        results.granger(sensitivity=False)["gc"], 0.55 * results.band_granger((5, 60)), rtol=1e-4
    )
    assert "spectral" in str(results.summary())
    assert all(ax.get_xlim()[1] == pytest.approx(60) for ax in results.plot_noise().axes)
    with pytest.raises(ValueError, match="within the fitted band"):
        results.band_granger((50, 70))
    with pytest.raises(ValueError, match="cannot fit a band"):
        results.model.fit(likelihood="exact")


@pytest.mark.parametrize(
    ("band", "message"),
    [
        ((20, 23), "too few frequencies"),
        ((50, 20), "low < high"),
        ((1, 150), "Nyquist frequency 100"),
        (40, "band must be"),
    ],
)
def test_bands_that_cannot_be_fitted_are_refused(band, message):
    with pytest.raises(ValueError, match=message):
        NoisyVAR(draw(), 2, fs=200, band=band)


def test_oversampled_data_are_told_the_rate_to_resample_to():
    values = signal.resample_poly(draw(1, 2000), 4, 1, axis=1, window=("kaiser", 10))
    with pytest.warns(smkem.ResidualWarning, match=r"oversampled.*about (1[5-9]|2[0-5])\d Hz"):
        results = NoisyVAR(values, fs=800).fit()
    assert 50 < results.band[1] <= 100
    assert results.granger(sensitivity=False).loc[REAL, "pvalue"] < 0.001


@pytest.mark.filterwarnings("ignore::smkem.ResidualWarning")
def test_a_spike_is_masked_and_a_huge_shock_too_and_named():
    shocks = rng().normal(size=(400, 2))
    shocks[300] += [14, 10]
    values = signal.lfilter([1], [1, -1.1, 0.4], shocks, axis=0)
    values[100, 1] += 15
    frame = pd.DataFrame(values, pd.period_range("1945Q1", periods=400, freq="Q"), ["a", "b"])
    results = NoisyVAR(frame).fit()
    assert "at 1970Q1, 2020Q1" in results.assumptions.loc["outliers", "evidence"]
    found = results.outliers.set_index("kind")
    assert found["time"].astype(str).to_dict() == {"spike": "1970Q1", "shock": "2020Q1"}
    assert (found.loc["spike", "channels"], found["masked"].tolist()) == (("b",), [True, True])
    assert results.denoised["b"]["1970Q1"] == pytest.approx(values[100, 1] - 15, abs=2)
    assert not NoisyVAR(frame, outliers="keep").fit().outliers["masked"].any()


@pytest.mark.parametrize("burst", [[1, 1], [1, -1], [1, 0, 1], [1, 0, 0, -1], [1, 1, 1, 1]])
def test_spikes_that_lie_close_together_are_all_masked(burst):
    values, starts = draw(1, 4000), np.arange(100, 4000, 400)
    for lag, sign in enumerate(burst):
        values[0, starts + lag] += 25 * sign
    found = NoisyVAR(values[0]).fit().outliers
    assert found["masked"].all()
    assert found["time"].tolist() == (starts[:, None] + np.flatnonzero(burst)).ravel().tolist()


@pytest.mark.parametrize("row", [0, -1])
def test_a_code_for_missing_at_either_end_is_masked(row):
    values = draw(1, 2000)[0]
    clean = NoisyVAR(values).fit().process.granger()["gc"][REAL]
    values[row, 1] = -9999
    assert NoisyVAR(values).fit().process.granger()["gc"][REAL] == pytest.approx(clean, rel=0.1)


def test_spikes_that_drive_another_channel_are_events():
    draws = rng()
    events = 1.0 * (draws.random(3000) < 0.02)
    values = signal.lfilter([1], [1, -0.8], draws.normal(size=(3000, 2)), axis=0)
    values[:, 0] += 15 * events
    assert set(NoisyVAR(values).fit().outliers["kind"]) == {"spike"}
    values[:, 1] += 2.5 * np.roll(events, 2)
    results = NoisyVAR(values).fit()
    assert set(results.outliers["kind"]) == {"event"}
    assert not results.outliers["masked"].any()
    assert results.granger(sensitivity=False)["pvalue"]["y1", "y2"] < 0.001


def test_trial_effects_are_a_diffuse_mean():
    values = draw(30, 8)
    shifted = values + 1000 * rng().normal(size=(30, 1, 2))
    first, second = (NoisyVAR(data, 2, trial_effects=True).fit() for data in (values, shifted))
    assert_allclose(second.coefs, first.coefs, atol=1e-4)
    assert_allclose(second.denoised - shifted, first.denoised - values, atol=1e-3)
    # Up to a constant the likelihood is that of the differences, which the means do not reach.
    differences, gaps = np.kron(np.diff(np.eye(8), axis=0), np.eye(2)), []
    for params in (first.params, first.model.start_params):
        at = first.model.smooth(params)
        cov = dense.signal_covariance(at.coefs, at.sigma_u, 8) + np.kron(np.eye(8), at.noise_cov)
        law = stats.multivariate_normal(cov=differences @ cov @ differences.T)
        gaps.append(at.llf - law.logpdf(values.reshape(30, -1) @ differences.T).sum())
    assert gaps[0] == pytest.approx(gaps[1], abs=0.01)


def test_a_moving_scale_is_part_of_the_likelihood():
    values = swelling()[0, :600]
    results = NoisyVAR(values, 2, variance="moving", trend="n").fit()
    scale = results.model._setup.recording.volatility[0][:, None]
    level = NoisyVAR(values / scale, 2, trend="n").smooth(results.params)
    assert results.llf == pytest.approx(level.llf - 2 * np.log(scale).sum())
    assert results.smoother_results.llf == pytest.approx(results.llf)
    assert_allclose(results.denoised, level.denoised * scale, atol=1e-8)
    assert_allclose(results.get_forecast(3).se_mean, level.get_forecast(3).se_mean * scale[-1])
    assert_allclose(results.extend(np.full((1, 2), np.nan)).forecast(2), results.forecast(3)[1:])


def test_an_evoked_response_is_warned_of():
    values = draw() + 3 * np.exp(-(((np.arange(100) - 30) / 3) ** 2))[:, None]
    with pytest.warns(smkem.ResidualWarning, match="evoked response.*remove_evoked=True"):
        NoisyVAR(values, 2).fit()
    assert NoisyVAR(values, 2, remove_evoked=True).fit().diagnostics().empty


def test_what_mne_knows_is_used():
    mne = pytest.importorskip("mne")
    info = mne.create_info(["y1", "y2"], 200.0, "eeg")
    raw = mne.io.RawArray(draw(1, 4000)[0].T * 1e-6, info, verbose="error")
    assert NoisyVAR(raw.copy().filter(2, 70, verbose="error")).fit().band == pytest.approx((2, 70))
    apart, overlapping = (
        NoisyVAR(mne.make_fixed_length_epochs(raw, 1, overlap=overlap, verbose="error"), 2).fit()
        for overlap in (0, 0.75)
    )
    statistics = [fit.granger(sensitivity=False)["statistic"][REAL] for fit in (apart, overlapping)]
    assert statistics[1] == pytest.approx(statistics[0], rel=0.15)
    assert_allclose(overlapping.bse[2:], apart.bse[2:], rtol=0.15)
    epochs = mne.EpochsArray(
        draw().swapaxes(1, 2), info, tmin=-0.1, baseline=(None, 0), verbose="error"
    )
    assert "baseline" in NoisyVAR(epochs).fit().assumptions.loc["trial effects", "evidence"]


def test_a_stated_band_counts_only_where_the_spectrum_shows_it():
    mne = pytest.importorskip("mne")
    info = mne.create_info(["y1", "y2", "Cz"], 200.0, ["emg", "emg", "eeg"])
    values = np.c_[draw(1, 4000)[0], rng().normal(size=4000)]
    raw = mne.io.RawArray(values.T * 1e-6, info, verbose="error").filter(10, 30, verbose="error")
    assert (raw.info["highpass"], raw.info["lowpass"]) == (10, 30)
    assert NoisyVAR(raw.pick(["y1", "y2"])).fit().band is None


def test_detrended_epochs_and_stated_mains_are_allowed_for():
    mne = pytest.importorskip("mne")
    info = mne.create_info(["y1", "y2"], 200.0, "eeg")
    info["line_freq"] = 60
    raw = mne.io.RawArray(draw(1, 8000)[0].T * 1e-6, info, verbose="error")
    starts = mne.make_fixed_length_events(raw, duration=0.25)
    epochs = mne.Epochs(raw, starts, None, 0, 0.245, None, detrend=1, verbose="error")
    results = NoisyVAR(epochs).fit()
    assert results.assumptions.loc["trial effects", "used"] == "a line for each trial"
    assert "line at 60" in results.assumptions.loc["noise", "used"]
    assert (results.granger(sensitivity=False)["pvalue"] < 0.01).to_dict() == {
        ABSENT: False,
        REAL: True,
    }


def test_mixing_alone_is_no_link_but_hides_none():
    mixing = np.array([[1, 0.4], [0.3, 1]])
    apart = NoisyVARProcess([np.diag([1.2, -0.3]), np.diag([-0.8, -0.7])], [1, 1])
    table = NoisyVAR(draw(system=apart) @ mixing.T, 2).fit().granger()
    assert (table["pvalue"] < 0.001).all()
    assert set(table["verdict"]) == {"inconclusive"}
    assert table["reason"].str.contains("shows no lag").all()
    results = NoisyVAR(draw(system=NoisyVARProcess(COEFS, [1, 1])) @ mixing.T, 2).fit()
    assert results.granger()["verdict"].to_dict() == {ABSENT: "inconclusive", REAL: "link"}
    assert "the opposite link" in " ".join(str(results.granger_summary()).split())


@pytest.mark.filterwarnings("ignore::smkem.ResidualWarning")
def test_real_eeg_is_fitted_below_the_mains(data_dir):
    with np.load(data_dir / "eeg_sample.npz") as file:
        values = file["data"][:, [5, 12]]
    results = NoisyVAR(values, 4, fs=128, noise="flexible", band=(1, 55)).fit()
    freqs, power = (part[4:108] for part in signal.welch(values, 128, nperseg=256, axis=0))
    fitted = results.process.observed().power(freqs).to_numpy()
    in_bands_of_4_hz = [each.reshape(-1, 8, 2).mean(axis=1) for each in (fitted, power)]
    assert results.converged
    assert np.abs(np.log(np.divide(*in_bands_of_4_hz))).max() < np.log(1.5)
