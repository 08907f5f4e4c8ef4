"""The likelihood of short trials from their whole covariance, against the smoother."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from smkem import NoisyVAR, noise
from smkem._estimation.starts import Starts
from smkem._likelihood.kalman.short import ShortTrials

OPTIONS = {
    "white": {},
    "trend": {"trend": "ct", "noise_cov_type": "unstructured"},
    "no mean": {"trend": "n", "noiseless": "y1"},
    "trial effects": {"trial_effects": True},
    "flexible": {"noise": [noise.Colored(), noise.Common(), noise.Peak(0.2, channels=["y2"])]},
}


@pytest.mark.parametrize("lengths", [[9] * 60, list(range(4, 24))], ids=["equal", "ragged"])
@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("share_missing", [0, 0.05])
def test_the_value_and_the_gradient_are_the_smoothers(options, lengths, share_missing, monkeypatch):
    monkeypatch.setattr(ShortTrials, "_is_faster", lambda *_: True)
    rng = np.random.default_rng(0)
    trials = [rng.normal(size=(length, 3)).cumsum(axis=0) for length in lengths]
    for trial in trials:
        trial[rng.random(trial.shape) < share_missing] = np.nan
    setup = NoisyVAR(trials, 2, **OPTIONS[options])._setup
    structure, sample = setup.structure, setup.exact.whole
    theta = Starts(structure, setup.exact).with_noise(0.6)
    parameters = structure.at(0.9 * theta + 0.01 * rng.normal(size=len(theta)))
    short = ShortTrials.of(sample.batches).expectations(parameters)
    smoother = sample.evaluate(parameters, moments=True)
    gradient = structure.gradient(parameters.theta, short.mean_score, short.scores)
    assert short.loglike == pytest.approx(smoother.loglike, rel=1e-9)
    assert_allclose(gradient, smoother.gradient, atol=1e-6 * np.abs(gradient).max())


def test_long_trials_are_left_to_the_smoother():
    trials = np.random.default_rng(0).normal(size=(10, 800, 2))
    assert ShortTrials.of(NoisyVAR(trials, 1)._setup.exact.whole.batches) is None
