"""Finite differences that stay inside the region where a function exists."""

from collections.abc import Callable

import numpy as np

from smkem._types import FloatArray


def jacobian(
    function: Callable[[FloatArray], FloatArray | None], at: FloatArray, steps: FloatArray
) -> FloatArray:
    """Derivatives along a new last axis, one-sided where ``function`` returns None."""
    centre = function(at)
    assert centre is not None
    derivatives = np.full((*centre.shape, len(at)), np.nan)
    for position, step in enumerate(steps):
        values, places = [centre], [at[position]]
        for sign in (1, -1):
            moved = at.copy()
            moved[position] += sign * step
            if (value := function(moved)) is not None:
                values.append(value)
                places.append(moved[position])
        if len(values) > 1:
            derivatives[..., position] = (values[-1] - values[-2]) / (places[-1] - places[-2])
    return derivatives
