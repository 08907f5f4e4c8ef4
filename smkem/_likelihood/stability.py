"""What keeps a spectral fit's roots inside the unit circle.

The exact likelihood has the stationary start for that. A periodogram cannot tell a root nearer to
the circle than its resolution from one on it, so a fit could drift there and never converge.
"""

import numpy as np
from scipy import linalg

from smkem._components.structure import Parameters
from smkem._spectral import companion, spectral_radius
from smkem._types import FloatArray

# For fewer states the roots are as cheap as the bound.
_MANY_STATES, _SQUARINGS = 24, 11


def _is_plainly_within(coefs: FloatArray, radius: float) -> bool:
    """No root of a matrix exceeds its norm, so a small norm of any of its powers bounds them."""
    if len(coefs) * coefs.shape[1] < _MANY_STATES:
        return False
    power = companion(coefs) / radius
    for _ in range(_SQUARINGS):
        power = power @ power
        if not 1 <= (size := np.vdot(power, power)) < 1e8:
            return bool(size < 1)
    return False


def stability_barrier(parameters: Parameters, margin: float) -> tuple[float, FloatArray | float]:
    """``-log(margin / distance)**2`` for each root that near the circle, and its gradient.

    Raises ``LinAlgError`` if the VAR is unstable.
    """
    if _is_plainly_within(parameters.coefs, 1 - margin):
        return 0.0, 0.0
    radius = spectral_radius(parameters.coefs)
    if not radius < 1:
        raise np.linalg.LinAlgError("The VAR is unstable.")
    if radius < 1 - margin:
        return 0.0, 0.0
    roots, left, right = linalg.eig(companion(parameters.coefs), left=True)
    near = np.abs(roots) > 1 - margin
    roots, left, right = roots[near], left[:, near].conj(), right[:, near]
    distance = np.maximum(1 - np.abs(roots), 1e-300)
    depth = np.log(margin / distance)
    weights = -2 * depth / distance * roots.conj() / np.abs(roots) / (left * right).sum(axis=0)
    gradient, structure = np.zeros(parameters.structure.size), parameters.structure
    gradient[structure.coef_part] = (
        (left[: len(parameters.sigma)] * weights) @ right.T
    ).real.ravel()
    return float(-depth @ depth), gradient
