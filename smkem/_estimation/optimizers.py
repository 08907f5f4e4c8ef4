"""statsmodels' general optimisers, as alternatives to EM and its quasi-Newton finish."""

from typing import Any

import numpy as np
from scipy import linalg
from statsmodels.base.model import LikelihoodModel

from smkem._estimation.ascent import Ascent
from smkem._estimation.objective import Point
from smkem._types import FloatArray

OPTIMIZERS = ("lbfgs", "bfgs", "cg", "ncg", "newton", "nm", "powell", "basinhopping", "minimize")
# These optimisers stop by rules of their own; this much may be left for a fit to be converged.
_LEFT_TO_GAIN = 1e-3
_TIGHT: dict[str, dict[str, Any]] = {
    "lbfgs": {"factr": 10.0, "pgtol": 1e-6, "m": 30},
    "nm": {"xtol": 1e-4, "ftol": 1e-8, "maxfun": 100_000},
    "powell": {"xtol": 1e-4, "ftol": 1e-10, "maxfun": 100_000},
    "basinhopping": {"niter": 5, "seed": 0},
}


class _Whitened(LikelihoodModel):
    """The objective in coordinates where a unit is a standard error, so no tolerance has units."""

    def __init__(self, ascent: Ascent) -> None:
        super().__init__(np.zeros(1))
        self.ascent, self.origin = ascent, ascent.point
        self.free = ascent.objective.problem.free
        curvature = ascent.objective.curvature(self.origin)[np.ix_(self.free, self.free)]
        self.basis = linalg.inv(linalg.cholesky(curvature))
        self._last: tuple[bytes, Point | None] = b"", None

    def _at(self, coordinates: FloatArray) -> Point | None:
        if coordinates.tobytes() != self._last[0]:
            theta = self.origin.theta.copy()
            theta[self.free] += self.basis @ coordinates
            point = self.ascent.objective.at(theta)
            self._last = coordinates.tobytes(), point
            if point is not None and point.value > self.ascent.point.value:
                self.ascent.move_to(point)
        return self._last[1]

    def loglike(self, coordinates: FloatArray, *args: Any) -> float:
        point = self._at(coordinates)
        # Outside the stable region, a finite bowl leads the line searches back.
        if point is None:
            return float(-1 - coordinates @ coordinates / 2)
        return point.value - self.origin.value

    def score(self, coordinates: FloatArray, *args: Any) -> FloatArray:
        point = self._at(coordinates)
        return -coordinates if point is None else self.basis.T @ point.gradient[self.free]

    def hessian(self, coordinates: FloatArray, *args: Any) -> FloatArray:
        point = self._at(coordinates)
        if point is None:
            return -np.eye(len(coordinates))
        curvature = self.ascent.objective.curvature(point)[np.ix_(self.free, self.free)]
        return np.asarray(-self.basis.T @ curvature @ self.basis)


def run_optimizer(ascent: Ascent, method: str) -> None:
    """Maximize with one of `OPTIMIZERS`. The path records each new best value."""
    if ascent.objective.problem.free.any() and ascent.maxiter:
        model = _Whitened(ascent)
        # Convergence is judged below, by one rule for every method.
        model.fit(
            np.zeros(len(model.basis)),
            method=method,
            maxiter=ascent.maxiter,
            disp=False,
            skip_hessian=True,
            warn_convergence=False,
            **_TIGHT.get(method, {}),
        )
    ascent.converged = ascent.predicted_gain() < _LEFT_TO_GAIN
