"""Plain statsmodels runs over one trial, for output that needs a covariance matrix per point."""

from typing import Any

import numpy as np
from statsmodels.tsa.statespace.simulation_smoother import SimulationSmoother

from smkem._estimation.gains import InitialState
from smkem._estimation.parameters import Parameters
from smkem._spectral import companion
from smkem._types import FloatArray

_MAX_COVARIANCE_ELEMENTS = 50_000_000


def representation(channels: int, states: int, endog: FloatArray | None) -> Any:
    """A statsmodels state space of the right shape, whose filter never freezes."""
    ssm = SimulationSmoother(channels, states, channels, tolerance=0.0)
    if endog is not None:
        ssm.bind(np.array(endog, dtype=float, order="C"))
    ssm["design"] = np.eye(channels, states)
    ssm["selection"] = np.eye(states, channels)
    ssm.initialize_stationary()
    return ssm


def fill(ssm: Any, parameters: Parameters) -> None:
    ssm["transition"] = companion(parameters.coefs)
    ssm["state_cov"] = parameters.sigma
    ssm["obs_cov"] = parameters.noise


def check_affordable(rows: int, states: int) -> None:
    if rows * states**2 > _MAX_COVARIANCE_ELEMENTS:
        raise ValueError(
            f"This needs covariance matrices of {states} states at each of {rows} points, which is "
            "too much memory. Use denoised, denoised_se and resid, or ask for a shorter stretch."
        )


def smooth_centred(
    parameters: Parameters, centred: FloatArray, initial: InitialState | None
) -> Any:
    """statsmodels' smoother output for data from which the mean has been taken."""
    channels, states = parameters.stacked.shape
    check_affordable(len(centred), states)
    ssm = representation(channels, states, centred)
    fill(ssm, parameters)
    if initial is not None:
        ssm.initialize_known(*initial)
    return ssm.smooth()
