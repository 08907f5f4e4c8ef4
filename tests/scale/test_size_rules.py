"""Each rule that switches at a size, run on both of its sides with one input.

Those that only change the algebra are tested beside it, in this folder and in ``estimation``.
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import smkem
from smkem import NoisyVAR, NoisyVARProcess
from smkem._inference.effect_size import delta_method
from smkem.noise import Colored, Common

OSCILLATOR = smkem.paper.reference_systems()["oscillator"]


def assert_same_estimate(first, second, errors):
    """The lag coefficients agree within so many standard errors, and so do those errors."""
    lags = first.params.filter(regex=r"^L\d").index
    assert_allclose((first.params - second.params)[lags] / first.bse[lags], 0, atol=errors)
    assert_allclose(first.bse[lags], second.bse[lags], rtol=0.15)


def test_a_large_models_shortcuts_give_the_same_statistics(monkeypatch):
    system = NoisyVARProcess([[0.8, 0, 0], [0.5, 0.6, 0], [0, 0.5, 0.5]], np.ones(3), np.ones(3))
    model = NoisyVAR(system.simulate(25, 200, rng=0), 1)
    usual = model.fit()
    statistics, _ = usual.granger()["statistic"], usual.bse
    monkeypatch.setattr("smkem._components.structure.LARGE_MODEL_PARAMETERS", 0)
    large = model.fit()
    assert (usual.mle_retvals["starts"], large.mle_retvals["starts"]) == (2, 1)
    assert_allclose(large.granger()["statistic"], statistics, rtol=0.01, atol=0.1)
    assert_same_estimate(usual, large, 0.2)


def test_both_starts_of_smooth_noise_reach_one_optimum(monkeypatch):
    noise = [Colored(variance=[1, 3], ar=0.7), Common(loadings=1)]
    system = NoisyVARProcess(OSCILLATOR.coefs, [1, 1], noise=noise)
    model = NoisyVAR(system.simulate(200, 100, rng=0), 2, noise="flexible")
    few = model.fit()
    monkeypatch.setattr("smkem._estimation.starts.FEW_CHANNELS", 0)
    many = model.fit()
    assert not few.params.equals(many.params)
    assert_same_estimate(few, many, 0.01)


def spiky():
    data = OSCILLATOR.simulate(4000, rng=0).reset_index(drop=True)
    data.iloc[[500, 1500, 2500], 0] = 60
    return data


@pytest.mark.parametrize(
    ("limit", "make", "options"),
    [
        ("MANY_STATES", lambda: OSCILLATOR.simulate(4000, rng=0), {"noise": "auto"}),
        ("MANY_STEPS", lambda: OSCILLATOR.simulate(200, 20, rng=0), {"trial_effects": True}),
        ("MANY_STEPS", spiky, {"outliers": "mask"}),
        ("NEIGHBOURHOOD", lambda: OSCILLATOR.simulate(4000, rng=0), {}),
    ],
    ids=["states", "trial effects", "spikes", "channels"],
)
def test_the_spectral_likelihood_stands_in_for_the_exact_one(monkeypatch, limit, make, options):
    """Its taper gives up a tenth of the data or more, which moves an estimate by a third of a
    standard error. Three times that is allowed."""
    model = NoisyVAR(make(), 2, **options)
    exact = model.fit()
    monkeypatch.setattr(f"smkem._selection.setup.{limit}", 0)
    spectral = model.fit()
    assert (exact.likelihood, spectral.likelihood) == ("exact", "spectral")
    assert_same_estimate(exact, spectral, 1)


def test_bins_stand_in_for_the_blur_of_long_segments(monkeypatch):
    data = OSCILLATOR.simulate(1200, 8, rng=0)
    binned = NoisyVAR(data, 2).fit(likelihood="spectral")
    monkeypatch.setattr("smkem._likelihood.periodogram._BLURRED_ROWS", 2048)
    blurred = NoisyVAR(data, 2).fit(likelihood="spectral")
    assert not binned.params.equals(blurred.params)
    assert_same_estimate(binned, blurred, 0.25)


def test_a_long_models_denoised_series_is_the_smoothers(monkeypatch):
    model = NoisyVAR(OSCILLATOR.simulate(300, rng=0), 2)
    usual = model.smooth(model.start_params).denoised
    monkeypatch.setattr("smkem._model.compat.residuals._MANY_STATES", 0)
    monkeypatch.delattr("smkem._likelihood.kalman.signals.smoothed_mean")
    assert_allclose(model.smooth(model.start_params).denoised, usual, atol=1e-6)


def test_random_directions_stand_in_for_all_of_the_delta_methods():
    """256 of them give a variance to 9%, and three times that is allowed."""
    rng = np.random.default_rng(0)
    cov, slopes = np.cov(rng.normal(size=(300, 600))), rng.normal(size=(5, 300))
    exact, drawn = (
        delta_method(slopes.dot, np.zeros(300), cov, most=most).variance for most in (300, 256)
    )
    assert_allclose(exact, np.diag(slopes @ cov @ slopes.T))
    assert_allclose(drawn, exact, rtol=0.27)
