"""Impulse responses and variance decompositions of a VAR, with errors by the delta method."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from smkem._types import FloatArray


@dataclass(frozen=True)
class Linearized:
    """An estimate, and its derivatives by some parameters along a further, last axis."""

    value: FloatArray
    slopes: FloatArray

    def stderr(self, cov: FloatArray) -> FloatArray:
        """From the parameters' covariance; NaN where the estimate uses one that has none."""
        unknown = np.isnan(cov.diagonal())
        variance = (self.slopes @ np.nan_to_num(cov) * self.slopes).sum(axis=-1)
        spoiled = self.slopes[..., unknown].any(axis=-1)
        return np.where(spoiled, np.nan, np.sqrt(np.maximum(variance, 0)))

    def cumulative(self) -> "Linearized":
        return Linearized(self.value.cumsum(axis=0), self.slopes.cumsum(axis=0))


def responses(coefs: FloatArray, root: FloatArray, periods: int, *, orth: bool) -> Linearized:
    """Responses as ``[period, response, impulse]``, from impact to ``periods`` later.

    The parameters are ``coefs.ravel()`` and then ``root.ravel()``, where ``root`` is the Cholesky
    factor of the innovation covariance. With noise their estimates are correlated, so the textbook
    formulas, which add a term for each, do not hold.
    """
    order, channels, _ = coefs.shape
    identity = np.eye(channels)
    value = np.zeros((periods + 1, channels, channels))
    slopes = np.zeros((*value.shape, order + 1, channels, channels))
    value[0] = root if orth else identity
    if orth:
        slopes[0, :, :, order] = np.einsum("ia,jb->ijab", identity, identity)
    for period in range(1, periods + 1):
        for lag in range(min(order, period)):
            earlier = period - lag - 1
            value[period] += coefs[lag] @ value[earlier]
            slopes[period] += np.tensordot(coefs[lag], slopes[earlier], axes=1)
            slopes[period, :, :, lag] += np.einsum("ia,bj->ijab", identity, value[earlier])
    return Linearized(value, slopes.reshape(*value.shape, -1))


def long_run(coefs: FloatArray, root: FloatArray, *, orth: bool) -> Linearized:
    """The sum of all `responses` of a stable VAR, as ``[response, impulse]``."""
    order, channels, _ = coefs.shape
    multiplier = np.linalg.inv(np.eye(channels) - coefs.sum(axis=0))
    value = multiplier @ root if orth else multiplier
    by_lag = np.einsum("ia,bj->ijab", multiplier, value)
    by_root = orth * np.einsum("ia,bj->ijab", multiplier, np.eye(channels))
    slopes = np.stack([*[by_lag] * order, by_root], axis=2)
    return Linearized(value, slopes.reshape(channels, channels, -1))


def variance_shares(orthogonal: Linearized) -> Linearized:
    """Each shock's share of the forecast error variance, as ``[horizon - 1, channel, shock]``."""
    value = orthogonal.value
    parts = Linearized(value**2, 2 * value[..., None] * orthogonal.slopes).cumulative()
    total = parts.value.sum(axis=2, keepdims=True)
    shares = parts.value / total
    slopes = parts.slopes - shares[..., None] * parts.slopes.sum(axis=2, keepdims=True)
    return Linearized(shares, slopes / total[..., None])


def share_limits(
    shares: Linearized, cov: FloatArray, alpha: float
) -> tuple[FloatArray, FloatArray]:
    """Normal limits for ``arcsin(sqrt(share))``, whose error does not vanish at a share of zero."""
    value = np.clip(shares.value, 0, 1)
    spread = 2 * np.sqrt(value * (1 - value))
    reach = stats.norm.isf(alpha / 2) * shares.stderr(cov) / np.where(spread > 0, spread, 1)
    angle = np.arcsin(np.sqrt(value))
    lower, upper = (np.sin(np.clip(angle + side * reach, 0, np.pi / 2)) ** 2 for side in (-1, 1))
    return lower, upper
