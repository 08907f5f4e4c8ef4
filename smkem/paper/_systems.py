"""The paper's two VAR examples, three more on which estimators differ, and its neural model.

That model has two cortical columns, the first of which drives the second.
"""

from typing import Any

import numpy as np
import pandas as pd

from smkem._checks import whole_number
from smkem._parallel import progress_bar
from smkem._process import NoisyVARProcess
from smkem._process.process import trials_frame
from smkem._types import FloatArray, Seed

SAMPLING_RATE = 200.0

# Time is in milliseconds.
_STEP = 0.1
_STEPS_PER_SAMPLE = 50
_BURN_IN_SAMPLES = 100
_RATE_A, _RATE_B = 0.22, 0.72
_CEILING = 5.0
_INPUT_DEVIATION = 0.2
_NOISE_DEVIATIONS = (2.0, 3.0)
# Gains [to, from] among x1, x2 (excitatory) and y1, y2 (inhibitory).
_GAINS = np.array(
    [
        [0, 0, -0.4, 0],
        [0.25, 0, 0, -0.4],
        [0.1, 0, 0, 0],
        [0, 0.1, 0, 0],
    ]
)


def reference_systems() -> dict[str, NoisyVARProcess]:
    """Five two-channel systems, sampled at 200 Hz, in which Y drives X and X does not drive Y.

    Returns
    -------
    dict of NoisyVARProcess
        ``"paper AR(1)"`` and ``"paper AR(2)"`` are the paper's examples, with heavy noise on the
        driver. ``"correlated"`` has correlated innovations, ``"oscillator"`` has a sharp spectral
        peak, and ``"clean"`` is ``"correlated"`` without noise.
    """
    correlated = [[[0.8, 0.16], [0, 0.9]], [[-0.5, -0.2], [0, -0.5]]], [[0.7, 0.4], [0.4, 1]]
    parameters: dict[str, tuple[Any, Any, Any]] = {
        "paper AR(1)": ([[[0.4, 0.6], [0, 0.9]]], [0.04, 1], [0.04, 6.25]),
        "paper AR(2)": ([[[0.4, 0.6], [0, 0.4]], [[0, 0], [0, 0.5]]], [0.04, 1], [0.04, 6.25]),
        "correlated": (*correlated, [0.3434, 1.0417]),
        "oscillator": (
            [[[0.55, 0.25], [0, 0.55]], [[-0.8, 0], [0, -0.8]]],
            [1, 1],
            [0.575, 3.0638],
        ),
        "clean": (*correlated, [0, 0]),
    }
    return {
        name: NoisyVARProcess(*values, names=["X", "Y"], fs=SAMPLING_RATE)
        for name, values in parameters.items()
    }


def simulate_columns(
    nobs: int = 6000, trials: int = 200, *, rng: Seed = None, progress: bool | None = None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Simulate the field potentials of the paper's two columns, sampled at 200 Hz. ::

        v'' + (a + b) v' + a b v = sum of gain * Q(other potentials) + white input

    holds for the excitatory and the inhibitory population of each column, with a sigmoid ``Q``.
    It is integrated in semi-implicit Euler steps of 0.1 ms,
    after half a second that is discarded.

    Parameters
    ----------
    nobs, trials : int
        Points in each trial, and trials. The paper's sizes are the defaults.
    rng : int or numpy.random.Generator, optional
        Source of randomness.
    progress : bool, optional
        Whether to show a progress bar; by default on a terminal, if the work is long.

    Returns
    -------
    clean, noisy : DataFrame
        The excitatory potentials ``x1`` and ``x2``, indexed by (``trial``, ``time``), and the same
        with white measurement noise of standard deviations 2 and 3.
    """
    nobs, trials = whole_number(nobs, "nobs"), whole_number(trials, "trials")
    rng = np.random.default_rng(rng)
    # Rows: the four potentials, their velocities, and their pulse densities.
    state = np.zeros((12, trials))
    potential, velocity, density = state[:4], state[4:8], state[8:]
    # The linear map from the state to the next velocities, before the random input.
    one = np.eye(4)
    acceleration = np.hstack([-_RATE_A * _RATE_B * one, -(_RATE_A + _RATE_B) * one, _GAINS])
    velocity_step = np.eye(4, 12, k=4) + _STEP * acceleration
    samples = np.empty((_BURN_IN_SAMPLES + nobs, 2, trials))
    with progress_bar("Neural model", len(samples), progress) as bar:
        for sample in samples:
            kicks = rng.normal(0, _INPUT_DEVIATION * np.sqrt(_STEP), (_STEPS_PER_SAMPLE, 4, trials))
            for kick in kicks:
                density[:] = pulse_density(potential)
                np.add(velocity_step @ state, kick, out=velocity)
                # With the new velocity: the old one would feed energy into the oscillation.
                potential += _STEP * velocity
            sample[:] = potential[:2]
            bar.update()
    clean = samples[_BURN_IN_SAMPLES:].transpose(2, 0, 1)
    noisy = clean + rng.standard_normal(clean.shape) * _NOISE_DEVIATIONS
    return trials_frame(clean, ["x1", "x2"]), trials_frame(noisy, ["x1", "x2"])


def pulse_density(potential: FloatArray) -> FloatArray:
    """The sigmoid ``Q``. Its floor of -1 begins where the curve reaches it, at -2.426."""
    curve = _CEILING - _CEILING * np.exp((1 - np.exp(potential)) / _CEILING)
    return np.asarray(np.maximum(curve, -1.0))
