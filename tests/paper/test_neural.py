import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from smkem.paper import bootstrap_peaks, kem, lwr, reference_systems, simulate_columns
from smkem.paper._systems import pulse_density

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
def cube():
    values = reference_systems()["oscillator"].simulate(40, 30, rng=0).to_numpy().reshape(30, 40, 2)
    # With each trial centred, every resample has the same mean.
    return values - values.mean(axis=1, keepdims=True)


def peak(results):
    return results.granger_spectrum()["y2", "y1"].max()


def test_resampled_sums_and_refits_give_what_the_trials_themselves_would(cube):
    recipe = kem(cube, 2, tolerance=1e-3)
    with pytest.warns(UserWarning, match="at least 39 resamples"):
        found = bootstrap_peaks(recipe, resamples=3, refits=3, rng=5, **LINK)
    rng = np.random.default_rng(5)
    drawn = rng.multinomial(30, np.full(30, 1 / 30), 3)
    refits = [lwr(cube.repeat(counts, axis=0), 2).granger_spectrum() for counts in drawn]
    spectra = np.array([refit["y2", "y1"] for refit in refits])
    assert_allclose(found.peaks["noisy"], spectra.max(axis=1))
    reach = found.spectra["noisy_upper"] - found.spectra["noisy"]
    assert_allclose(reach, 1.96 * spectra.std(axis=0, ddof=1), rtol=1e-4)
    assert_allclose(found.spectra["denoised"], recipe.granger_spectrum()["y2", "y1"])
    assert_allclose(found.difference, peak(recipe) - peak(lwr(cube, 2)))

    halves = [cube[rng.permutation(30)[:15]] for _ in range(3)]
    differences = [peak(kem(half, 2, tolerance=1e-3)) - peak(lwr(half, 2)) for half in halves]
    expected = stats.t.interval(0.95, 58 / 31, found.difference, np.std(differences, ddof=1))
    assert_allclose(found.interval, expected)


def test_t_grows_with_the_resamples_and_the_interval_does_not_shrink(cube):
    recipe = kem(cube, 2, tolerance=1e-3)
    few, many = (bootstrap_peaks(recipe, resamples=n, refits=2, rng=0, **LINK) for n in (40, 160))
    assert 1.5 < many.t_statistic / few.t_statistic < 2.7
    assert np.ptp(many.fixed_smoother_interval) > 0.7 * np.ptp(few.fixed_smoother_interval)


def test_bad_requests_are_named(cube):
    recipe = kem(cube[:3], 1, tolerance=0.1)
    with pytest.raises(ValueError, match="results must come from"):
        bootstrap_peaks(cube, **LINK)
    with pytest.raises(ValueError, match="at least 10 trials"):
        bootstrap_peaks(recipe, **LINK)
    with pytest.raises(ValueError, match="two different channels"):
        bootstrap_peaks(recipe, causing="y1", caused="y1")
    with pytest.raises(ValueError, match="alpha"):
        bootstrap_peaks(recipe, alpha=5, **LINK)
