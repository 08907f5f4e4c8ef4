"""One model fitted to parts of its data, such as windows, each from an estimate nearby."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from smkem._model.solution import Solution
from smkem._selection.setup import Setup

# In log-likelihood. What is left to gain moves an estimate by a tenth of its standard error.
_TOLERANCE = 5e-3
# The estimate of a window with no rows in common lies about 1 below the optimum for each parameter.
_FAR_PER_PARAMETER = 4


def has_converged(solution: Solution) -> bool:
    return solution.record is not None and solution.record.converged


def settings_of(solution: Solution) -> dict[str, Any]:
    """Those with which other data are fitted as these were."""
    assert solution.record is not None
    return {"penalty": solution.record.penalty, "cov_type": solution.cov_type}


def estimate_near(
    setup: Setup, fixed: Mapping[str, float], neighbor: Solution | None, settings: dict[str, Any]
) -> Solution:
    if neighbor is None:
        return Solution.estimate(setup, fixed, **settings)
    theta = setup.map.to_theta(neighbor.params)
    theta[setup.structure.mean_part] = 0  # which is this window's least-squares mean
    start = setup.map.to_params(theta)
    warm = Solution.estimate(setup, fixed, start, warm=True, tolerance=_TOLERANCE, **settings)
    assert warm.record is not None
    if has_converged(warm) and np.ptp(warm.record.objective) < _FAR_PER_PARAMETER * len(theta):
        return warm
    # The system has changed, and the neighbour may have led to a lesser optimum.
    others = [warm.parameters.theta]
    return Solution.estimate(setup, fixed, warm_starts=others, tolerance=_TOLERANCE, **settings)
