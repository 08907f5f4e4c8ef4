"""The smoothed mean of a long model, against the Kalman smoother."""

import numpy as np
import pytest

import smkem
from smkem._likelihood.kalman import signals, toeplitz
from smkem._likelihood.kalman.filter import Filter
from smkem.noise import Colored, Line


@pytest.mark.parametrize("trial_effects", [False, True])
def test_conjugate_gradients_equal_the_kalman_smoother(trial_effects):
    system = smkem.paper.reference_systems()["oscillator"]
    trials = [system.simulate(rows, rng=rows).to_numpy() + 3 for rows in (301, 120)]
    trials[0][40:60] = trials[1][7, 1] = np.nan
    model = smkem.NoisyVAR(trials, 3, noise=[Colored(), Line(0.3)], trial_effects=trial_effects)
    solution = model.smooth(model.start_params)._solution
    at = solution.parameters
    arguments = Filter.of(at), solution.setup.recording, signals.signal_design(at)
    found, expected = (np.vstack(each.smoothed_mean(*arguments)) for each in (toeplitz, signals))
    np.testing.assert_allclose(found, expected, atol=1e-7)


def test_an_integrated_model_is_left_to_the_kalman_smoother():
    walks = np.random.default_rng(0).normal(size=(200, 2)).cumsum(axis=0)
    model = smkem.NoisyVAR(walks, 2, integrated=1)
    solution = model.smooth(model.start_params)._solution
    at, recording = solution.parameters, solution.setup.recording
    assert toeplitz.smoothed_mean(Filter.of(at), recording, signals.signal_design(at)) is None
