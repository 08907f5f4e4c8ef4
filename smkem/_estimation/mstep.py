"""The M-step, written as the score scaled by the complete-data information.

With the transitions' score it is the textbook M-step. With the whole score, the stationary start's
and the penalty's parts included, its fixed point is the true optimum.
"""

import numpy as np

from smkem._estimation.estep import Expectations
from smkem._estimation.parameters import Parameters


def maximization(
    current: Parameters, score: Parameters, expected: Expectations, step: float = 1.0
) -> Parameters:
    """Move by ``step`` times the M-step. The mean stays: with little noise EM cannot move it."""
    sigma, noise = current.sigma, current.noise
    change = np.linalg.solve(expected.state_moment, (sigma @ score.stacked).T).T
    explained = change @ expected.state_moment @ change.T
    sigma_change = (2 * sigma @ score.sigma @ sigma - explained) / expected.transitions
    noise_change = 2 * noise @ score.noise @ noise / expected.rows
    return Parameters(
        current.mean,
        current.stacked + step * change,
        sigma + step * (sigma_change + sigma_change.T) / 2,
        noise + step * (noise_change + noise_change.T) / 2,
    )
