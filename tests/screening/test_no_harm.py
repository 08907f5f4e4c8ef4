"""Preparation on data that resemble a fault without having it, and what it tells the user."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from smkem import NoisyVAR, NoisyVARResults


def red(shape, seed=0, pole=0.8):
    return signal.lfilter([1], [1, -pole], np.random.default_rng(seed).normal(size=shape), axis=-2)


def monthly(values):
    return pd.DataFrame(values, pd.period_range("1960-01", periods=len(values), freq="M"), [*"xy"])


def unfitted(data, **options):
    model = NoisyVAR(data, **options)
    return model.smooth(model.start_params, cov_type="none")


def rhythm(rows, frequency, width, seed=0):
    pole = np.exp(-np.pi * width)
    poles = [1, -2 * pole * np.cos(2 * np.pi * frequency), pole**2]
    values = signal.lfilter([1], poles, np.random.default_rng(seed).normal(size=(rows, 2)), axis=0)
    return values / values.std(axis=0)


def test_the_jumps_of_a_nearly_white_price_stay():
    for seed in range(5):
        rng = np.random.default_rng(seed)
        jumps = np.where(rng.random(600) < 0.04, 20, 1)
        found = unfitted(monthly(rng.normal(size=(600, 2)) * np.c_[jumps, np.ones(600)])).outliers
        assert len(found) > 5
        assert not found["masked"].any()


def test_rare_jumps_are_no_moving_variance():
    values = np.random.default_rng(0).normal(size=(2000, 2))
    values[[300, 310, 325, 340, 1500, 1512, 1530], 0] += 15
    assert unfitted(values).assumptions["used"]["variance"] == "constant"


@pytest.fixture(scope="module")
def spiked():
    frame = monthly(red((400, 2)))
    frame.loc["1970-05", "x"] += 30
    frame.loc["1980-02", "y"] += 40
    return frame


def test_what_is_masked_is_named_by_date_and_share(spiked):
    results = NoisyVAR(spiked).fit()
    rest = spiked["y"].drop(pd.PeriodIndex(["1970-05", "1980-02"], freq="M"))
    share = 1 - ((rest - rest.mean()) ** 2).sum() / ((spiked["y"] - rest.mean()) ** 2).sum()
    words = f"{share:.0%} of the sum of squares of 'y'"
    notes = results.granger_summary(sensitivity=False).notes
    for text in (results.assumptions["evidence"]["outliers"], results.methods(), " ".join(notes)):
        assert words in text
        assert "0.5% of" in text
        assert "1970-05, 1980-02" in text


def test_an_exact_channel_keeps_every_value(spiked, tmp_path):
    results = unfitted(spiked, noiseless="x")
    results.save(tmp_path / "fit.npz")
    for each in (results, NoisyVARResults.load(tmp_path / "fit.npz"), results.apply(spiked)):
        assert each.outliers["masked"].tolist() == [False, True]
        assert_allclose(each.denoised["x"], spiked["x"], atol=1e-6)
        assert each.denoised["y"]["1980-02"] < 10
    assert_allclose(unfitted(spiked, max_noise=0).denoised, spiked, atol=1e-6)
    assert unfitted(spiked, max_noise=0, outliers="mask").outliers["masked"].all()


@pytest.mark.parametrize("method", ["fir", "iir"])
def test_stated_filters_stand_on_a_steep_spectrum(method):
    mne = pytest.importorskip("mne")
    values = rhythm(60_000, 0.02, 0.005) + 0.2 * red((60_000, 2), 1, 0.98)
    raw = mne.io.RawArray(values.T * 1e-6, mne.create_info(2, 1000.0, "eeg"), verbose="error")
    raw.filter(1, 40, method=method, verbose="error").resample(100, verbose="error")
    assert unfitted(raw).band == pytest.approx((1, 40))
    # Without the settings the band is narrower, but has the rhythm at 20 Hz.
    assert 22 < unfitted(raw.get_data().T, fs=100).band[1] < 45


def test_a_band_that_is_found_keeps_a_rhythm_beside_a_high_pass():
    sos = signal.butter(4, 7, "highpass", fs=200, output="sos")
    values = signal.sosfiltfilt(sos, 2 * rhythm(20_000, 0.05, 0.005) + red((20_000, 2), 1), axis=0)
    assert 5 < unfitted(values[500:-500], fs=200).band[0] < 9.5


@pytest.mark.slow
def test_real_eeg_keeps_its_band_and_loses_its_mains(data_dir):
    mne = pytest.importorskip("mne")
    with np.load(data_dir / "eeg_sample.npz") as file:
        values = file["data"][:, :2].astype(float)
    raw = mne.io.RawArray(values.T * 1e-6, mne.create_info(2, 128.0, "eeg"), verbose="error")
    assert unfitted(raw.filter(1, 50, verbose="error")).band == pytest.approx((1, 50))
    assert unfitted(raw.get_data().T, fs=128).band[1] > 30
    assert "line at 0.46" in unfitted(values[:4000]).assumptions["used"]["noise"]


@pytest.mark.parametrize("hertz", [20, 50])
@pytest.mark.parametrize("trials", [1, 20])
@pytest.mark.slow
def test_a_rhythm_is_no_line_even_at_the_frequency_of_the_mains(hertz, trials):
    values = rhythm(40_000, hertz / 1000, 0.003) + 0.2 * red((40_000, 2), 1, 0.98)
    noise = NoisyVAR(values.reshape(trials, -1, 2), fs=1000).noise
    assert not any(part.lines for part in noise)


@pytest.mark.parametrize(
    ("hertz", "wanders", "is_line", "is_named"),
    [(50, True, True, False), (37, True, False, False), (37, False, True, True)],
)
@pytest.mark.slow
def test_only_the_mains_may_wander(hertz, wanders, is_line, is_named):
    phases = wanders * np.random.default_rng(2).uniform(0, 7, 16).repeat(500)
    wave = 2 * np.cos(2 * np.pi * hertz / 250 * np.arange(8000) + phases)
    rows = unfitted(red((8000, 2)) + wave[:, None], fs=250).assumptions
    assert ("line at" in rows["used"]["noise"], "sinusoids" in rows.index) == (is_line, is_named)


@pytest.mark.parametrize(
    ("kind", "used"), [("linear", "a line for each trial"), ("constant", "a mean for each trial")]
)
@pytest.mark.filterwarnings("ignore::smkem.ResidualWarning")
def test_detrending_is_seen_in_the_data(kind, used):
    values = red((30, 80, 2), pole=0.5)
    stored = (1e-6 * signal.detrend(values, axis=1, type=kind)).astype("float32")
    assert unfitted(stored).assumptions["used"]["trial effects"] == used
    messages = " ".join(NoisyVAR(stored, 1).fit().diagnostics()["message"])
    assert ("is detrended" in messages) == (kind == "linear")
    # Differences nearly add up to zero too.
    assert unfitted(np.diff(values, axis=1)).assumptions["used"]["trial effects"] == "none"


@pytest.mark.parametrize("delay", [1e308, 10**400, 1e9])
@pytest.mark.parametrize("rate", [None, 100])
def test_a_vast_delay_is_refused(delay, rate):
    with pytest.raises(ValueError, match=r"max_delay .* more lags than can be fitted"):
        NoisyVAR(red((100, 2)), fs=rate, max_delay=delay)


def test_a_mean_of_too_many_rows_is_refused():
    frame = pd.DataFrame(red((4000, 2)), columns=[*"xy"])
    frame["x"] = frame["x"].where(frame.index % 200 == 199)
    with pytest.raises(ValueError, match="too large: each value of 'x' covers 200 rows"):
        NoisyVAR(frame, 1, aggregation={"x": "mean"})
    assert NoisyVAR(frame, 1, aggregation={"x": "last"}).k_ar == 1


def test_the_masked_share_is_of_the_data_before_they_are_rescaled():
    rng = np.random.default_rng(0)
    values = signal.lfilter([1], [1, -0.9], rng.normal(size=(2000, 2)), axis=0)
    values[1000:] *= 3
    values[1500, 0] += 150
    results = NoisyVAR(values, 1, outliers="mask", variance="moving").fit()
    rest = np.delete(values[:, 0], 1500)
    share = 1 - ((rest - rest.mean()) ** 2).sum() / ((values[:, 0] - rest.mean()) ** 2).sum()
    assert f"{share:.0%} of the sum of squares of 'y1'" in results.methods()
