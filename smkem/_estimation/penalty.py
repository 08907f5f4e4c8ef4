"""The weak penalty, which is added to the log-likelihood of channels scaled to unit variance:

    0.25 log|Sigma| + 2 log|corr(Sigma)| + 0.5 log|R| - 0.5 sum(lag^2 |A_lag|^2)

Where noise and signal are hard to tell apart, the likelihood has a flat ridge that ends at a
singular Sigma, and Granger causality collapses there. The penalty keeps the estimate off that end,
and fades beside the likelihood as data accumulate.
"""

import numpy as np

from smkem._estimation.parameters import Parameters, Structure
from smkem._types import BoolArray, FloatArray

_SIGMA_WEIGHT = 0.25
_CORRELATION_WEIGHT = 2.0
_NOISE_WEIGHT = 0.5


class WeakPenalty:
    """The penalty as a function of ``theta``; pivots that are fixed at zero are left out."""

    def __init__(self, structure: Structure, nonzero: BoolArray) -> None:
        self.structure = structure
        self.ridge = np.zeros(structure.size)
        self.ridge[structure.coef_positions] = np.arange(1, structure.order + 1)[:, None, None] ** 2
        # The log-determinants are sums of log pivots, less the log variances for the correlation.
        weights = np.zeros(structure.size)
        weights[structure.sigma_pivots] = 2 * (_SIGMA_WEIGHT + _CORRELATION_WEIGHT)
        weights[structure.noise_pivots] = 2 * _NOISE_WEIGHT
        self.pivots = np.flatnonzero(nonzero & (weights > 0))
        self.pivot_weights = weights[self.pivots]

    def _variances(self, theta: FloatArray) -> FloatArray:
        rows = self.structure.sigma_entries[0]
        return np.asarray(np.bincount(rows, theta[self.structure.sigma_part] ** 2), dtype=float)

    def __call__(self, theta: FloatArray) -> tuple[float, FloatArray]:
        """The value and the gradient."""
        structure, pivots, variances = self.structure, theta[self.pivots], self._variances(theta)
        if not (pivots.all() and variances.all()):
            raise np.linalg.LinAlgError("The penalty is infinite at a singular covariance.")
        gradient = -self.ridge * theta
        value = gradient @ theta / 2 + self.pivot_weights @ np.log(np.abs(pivots))
        gradient[self.pivots] += self.pivot_weights / pivots
        part = structure.sigma_part
        by_entry = variances[structure.sigma_entries[0]]
        gradient[part] -= 2 * _CORRELATION_WEIGHT * theta[part] / by_entry
        return float(value - _CORRELATION_WEIGHT * np.log(variances).sum()), gradient

    def curvature(self, theta: FloatArray) -> FloatArray:
        """A positive diagonal stand-in for the negative Hessian."""
        curvature = self.ridge.copy()
        curvature[self.pivots] += self.pivot_weights / theta[self.pivots] ** 2
        rows, columns = self.structure.sigma_entries
        bend = 2 * _CORRELATION_WEIGHT / self._variances(theta)[rows]
        curvature[self.structure.sigma_part] += np.where(rows == columns, -bend, bend)
        return np.asarray(np.maximum(curvature, 0))

    def added_to(self, score: Parameters, parameters: Parameters) -> Parameters:
        """A score with respect to the matrices, with the penalty's part added, for the M-step."""
        ridge = self.ridge[self.structure.coef_part].reshape(parameters.stacked.shape)
        sigma = (_SIGMA_WEIGHT + _CORRELATION_WEIGHT) * np.linalg.inv(parameters.sigma)
        sigma -= np.diag(_CORRELATION_WEIGHT / parameters.sigma.diagonal())
        return Parameters(
            score.mean,
            score.stacked - ridge * parameters.stacked,
            score.sigma + sigma,
            score.noise + _NOISE_WEIGHT * np.linalg.pinv(parameters.noise, hermitian=True),
        )
