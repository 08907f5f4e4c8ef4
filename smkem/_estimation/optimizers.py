"""statsmodels' general optimisers, as alternatives to EM and its quasi-Newton finish."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg
from statsmodels.base.model import LikelihoodModel

from smkem._estimation.fit import Fit
from smkem._likelihood.interface import Evaluation
from smkem._types import FloatArray

OPTIMIZERS = ("lbfgs", "bfgs", "cg", "ncg", "newton", "nm", "powell", "basinhopping", "minimize")
_TIGHT: dict[str, dict[str, Any]] = {
    "lbfgs": {"factr": 10.0, "pgtol": 1e-6, "m": 30},
    "nm": {"xtol": 1e-4, "ftol": 1e-8, "maxfun": 100_000},
    "powell": {"xtol": 1e-4, "ftol": 1e-10, "maxfun": 100_000},
    "basinhopping": {"niter": 5, "seed": 0},
}


class _Whitened(LikelihoodModel):
    """The objective in coordinates where a unit is a standard error, so no tolerance has units."""

    def __init__(self, fit: Fit, on_step: Callable[[], object]) -> None:
        super().__init__(np.zeros(1))
        self.best, self.origin, self.on_step = fit, fit, on_step
        self.objective, self.free = fit.objective, fit.structure.free
        curvature = self.objective.curvature(fit.point)[np.ix_(self.free, self.free)]
        self.basis = linalg.inv(linalg.cholesky(curvature))
        self._last: tuple[bytes, Evaluation | None] = b"", None

    def _at(self, coordinates: FloatArray) -> Evaluation | None:
        if coordinates.tobytes() != self._last[0]:
            theta = self.origin.theta.copy()
            theta[self.free] += self.basis @ coordinates
            point = self.objective.at(theta)
            self._last = coordinates.tobytes(), point
            if point is not None and point.value > self.best.value:
                self.best = self.best.after(point)
                self.on_step()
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
        curvature = self.objective.curvature(point)[np.ix_(self.free, self.free)]
        return np.asarray(-self.basis.T @ curvature @ self.basis)


def by_optimizer(fit: Fit, method: str, maxiter: int, on_step: Callable[[], object]) -> Fit:
    """Maximize with one of `OPTIMIZERS`. Each new best value counts as a step."""
    model = _Whitened(fit, on_step)
    # Convergence is judged afterwards, by one rule for every method.
    model.fit(
        np.zeros(len(model.basis)),
        method=method,
        maxiter=maxiter,
        disp=False,
        skip_hessian=True,
        warn_convergence=False,
        **_TIGHT.get(method, {}),
    )
    return model.best
