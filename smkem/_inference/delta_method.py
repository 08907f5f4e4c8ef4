"""The delta method, to second order: the variance and the bias of a function of an estimate."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from smkem._parallel import parallel_map
from smkem._types import FloatArray

# In standard errors. Small enough for derivatives, and large enough beside rounding error.
_STEP = 0.02
_SMALLEST_STEP = 1e-4
_DIRECTIONS_PER_TASK = 32

Function = Callable[[FloatArray], FloatArray]


@dataclass(frozen=True)
class Moments:
    """An array of estimates, with their sampling variance and bias.

    ``neighbor_cov`` is the covariance of each row with the next, such as the next frequency.
    """

    value: FloatArray
    variance: FloatArray
    bias: FloatArray
    neighbor_cov: FloatArray


def moments(
    function: Function,
    params: FloatArray,
    cov: FloatArray,
    *,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Moments:
    """Those of ``function(params)``, for normal ``params``. Two evaluations a parameter.

    ``function`` raises ValueError for parameters that are no valid model.
    """
    value, directions = function(params), _principal_directions(cov)
    starts = range(0, max(len(directions), 1), _DIRECTIONS_PER_TASK)
    parts = parallel_map(
        partial(_sums, function, params, value),
        [directions[start : start + _DIRECTIONS_PER_TASK] for start in starts],
        description="Standard errors",
        n_jobs=n_jobs,
        progress=progress,
    )
    variance, bias, neighbor_cov = (np.sum(terms, axis=0) for terms in zip(*parts, strict=True))
    return Moments(value, variance, bias, neighbor_cov)


def transformed_cov(function: Function, params: FloatArray, cov: FloatArray) -> FloatArray:
    """The covariance matrix of the vector ``function(params)``, to first order."""
    slopes = np.zeros((0, len(function(params))))
    sides = (_either_side(function, params, direction) for direction in _principal_directions(cov))
    slopes = np.vstack([slopes, *((above - below) / (2 * step) for step, above, below in sides)])
    return np.asarray(slopes.T @ slopes)


def _principal_directions(cov: FloatArray) -> FloatArray:
    """Rows ``d`` with ``sum(d d') = cov``, whatever the parameters' units."""
    deviation = np.sqrt(cov.diagonal())
    unit = np.where(deviation > 0, deviation, 1)
    values, vectors = np.linalg.eigh(cov / unit / unit[:, None])
    varies = values > 1e-12
    return np.asarray((vectors[:, varies] * np.sqrt(values[varies])).T * deviation)


def _sums(
    function: Function, params: FloatArray, value: FloatArray, directions: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    variance, bias = np.zeros_like(value), np.zeros_like(value)
    neighbor_cov = np.zeros_like(value[1:])
    for direction in directions:
        step, above, below = _either_side(function, params, direction)
        slope = (above - below) / (2 * step)
        variance += slope**2
        bias += (above + below - 2 * value) / (2 * step**2)
        neighbor_cov += slope[:-1] * slope[1:]
    return variance, bias, neighbor_cov


def _either_side(
    function: Function, params: FloatArray, direction: FloatArray
) -> tuple[float, FloatArray, FloatArray]:
    step = _STEP
    while True:
        try:
            return step, function(params + step * direction), function(params - step * direction)
        except ValueError as error:
            # The step crossed a unit root, or took a variance below zero.
            step /= 4
            if step < _SMALLEST_STEP:
                raise ValueError(
                    f"The estimate lies on the edge of the valid models, so it has no standard "
                    f"error. Next to it: {error}"
                ) from error
