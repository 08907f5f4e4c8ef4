import numpy as np
import pytest
from numpy.testing import assert_allclose

from smkem.paper import bootstrap_peaks, lwr, reference_systems, simulate_columns
from smkem.paper._neural import pulse_density

LINK = {"causing": "y2", "caused": "y1"}


def test_the_sigmoid_passes_through_zero_and_meets_its_floor():
    threshold = np.log(1 - 5 * np.log(1 + 1 / 5))
    points = np.array([-9, threshold, threshold + 1e-6, 0, 1e-6, 9])
    assert_allclose(pulse_density(points), [-1, -1, -1, 0, 1e-6, 5], atol=2e-7)


def test_the_columns_have_their_known_size_and_spectrum():
    clean, noisy = simulate_columns(200, 200, rng=0)
    assert_allclose(clean.std(), [0.65, 0.97], rtol=0.03)
    assert_allclose((noisy - clean).std(), [2, 3], rtol=0.02)
    spectrum = lwr(clean, 7, fs=200).granger_spectrum()
    assert_allclose(spectrum["x1", "x2"].max(), 0.39, atol=0.04)
    assert_allclose(spectrum["x1", "x2"].idxmax(), 50, atol=5)
    assert spectrum["x2", "x1"].max() < 0.03


@pytest.fixture(scope="module")
def cubes():
    process = reference_systems()["oscillator"]
    frames = (process.simulate(60, 40, noise=noise, rng=0) for noise in (True, False))
    cubes = (frame.to_numpy().reshape(40, 60, 2) for frame in frames)
    # With each trial centred, every resample has the same mean.
    return [cube - cube.mean(axis=1, keepdims=True) for cube in cubes]


def test_resampled_sums_give_what_resampled_trials_would(cubes):
    found = bootstrap_peaks(*cubes, 2, resamples=3, rng=5, **LINK)
    drawn = np.random.default_rng(5).multinomial(40, np.full(40, 1 / 40), 3)
    for side, cube in zip(["noisy", "denoised"], cubes, strict=True):
        assert_allclose(found.spectra[side], lwr(cube, 2).granger_spectrum()["y2", "y1"])
        refits = [lwr(cube.repeat(counts, axis=0), 2).granger_spectrum() for counts in drawn]
        spectra = np.array([refit["y2", "y1"] for refit in refits])
        assert_allclose(found.peaks[side], spectra.max(axis=1))
        reach = found.spectra[f"{side}_upper"] - found.spectra[side]
        assert_allclose(reach, 1.96 * spectra.std(axis=0, ddof=1), rtol=1e-4)


def test_t_grows_with_the_resamples_and_the_interval_does_not_shrink(cubes):
    few, many = (bootstrap_peaks(*cubes, 2, resamples=n, rng=0, **LINK) for n in (30, 120))
    assert 1.5 < many.t_statistic / few.t_statistic < 2.7
    assert np.ptp(many.interval) > 0.7 * np.ptp(few.interval)
    assert 0 < many.interval[0] < many.difference < many.interval[1]


def test_bad_requests_are_named(cubes):
    noisy, denoised = cubes
    with pytest.raises(ValueError, match="same channels and trials"):
        bootstrap_peaks(noisy, denoised[1:], 2, **LINK)
    with pytest.raises(ValueError, match="at least 10 trials"):
        bootstrap_peaks(noisy[:3], denoised[:3], 2, **LINK)
    with pytest.raises(ValueError, match="two different channels"):
        bootstrap_peaks(*cubes, 2, causing="y1", caused="y1")
    with pytest.raises(ValueError, match="alpha"):
        bootstrap_peaks(*cubes, 2, alpha=5, **LINK)
