"""Intervals for Granger causality, and for the difference of two independent estimates of it.

An estimate is a sum of squares: skewed, and biased upwards by more in noisier data. It is taken to
be a multiple of a noncentral chi-squared variable, with the variance and the bias that the delta
method gives. The root of such a variable is close to normal, after a shift (Sankaran 1963).
"""

import numpy as np
from scipy import stats

from smkem._inference.delta_method import Moments
from smkem._types import FloatArray

# An estimate below this is a link that the fit held at zero.
_ROUNDING = 1e-16
# Its two-sided p-value is about the smallest that a float holds.
_LARGEST_Z = 37.0


class EffectSize:
    """``sqrt(estimate - shift)`` is normal around ``sqrt(truth + shift)``."""

    def __init__(self, moments: Moments) -> None:
        self.moments = moments
        value = moments.value
        root_variance = moments.variance / (4 * np.where(value > _ROUNDING, value, np.inf))
        self._deviation = np.sqrt(root_variance)
        self._shift = np.maximum(moments.bias - root_variance, 0) / 2
        self._root = np.sqrt(np.maximum(value - self._shift, 0))

    def at(self, z: float | FloatArray) -> FloatArray:
        """The true value that lies ``z`` standard errors above the estimate."""
        root = np.maximum(self._root + z * self._deviation, 0)
        return np.asarray(np.maximum(root**2 - self._shift, 0))

    def limits(self, alpha: float) -> tuple[FloatArray, FloatArray]:
        z = stats.norm.isf(alpha / 2)
        return self.at(-z), np.maximum(self.at(z), self.moments.value)


def _lowest_difference(a: EffectSize, b: EffectSize, z: float | FloatArray) -> FloatArray:
    """The lower limit of ``a - b``, from each side's own limits (Zou and Donner 2008)."""
    center_a, center_b = a.at(0), b.at(0)
    limit = center_a - center_b - np.hypot(center_a - a.at(-z), b.at(z) - center_b)
    return np.asarray(np.minimum(limit, a.moments.value - b.moments.value))


def difference_limits(a: EffectSize, b: EffectSize, alpha: float) -> tuple[FloatArray, FloatArray]:
    """A ``1 - alpha`` interval for ``a - b``."""
    z = stats.norm.isf(alpha / 2)
    return _lowest_difference(a, b, z), -_lowest_difference(b, a, z)


def difference_z(a: EffectSize, b: EffectSize) -> FloatArray:
    """The normal quantile at which the interval reaches zero, so that test and interval agree."""
    difference = a.moments.value - b.moments.value
    low, high = np.zeros_like(difference), np.full_like(difference, _LARGEST_Z)
    for _ in range(45):
        middle = (low + high) / 2
        apart = np.maximum(_lowest_difference(a, b, middle), _lowest_difference(b, a, middle)) > 0
        low, high = np.where(apart, middle, low), np.where(apart, high, middle)
    return np.where(np.isnan(difference), np.nan, low)


def pvalues_over_curves(z: FloatArray, a: Moments, b: Moments) -> FloatArray:
    """The chance that any of the (frequency, link) differences reaches ``z``, if none is real.

    Neighbouring frequencies are nearly the same test, so a curve counts by the angle through which
    it turns, and not by its number of points (Davies 1987). Links add up, as Bonferroni has it.
    """
    variance = a.variance + b.variance
    product = variance[:-1] * variance[1:]
    varies = product > 0
    correlation = (a.neighbor_cov + b.neighbor_cov)[varies] / np.sqrt(product[varies])
    angle = np.arccos(np.minimum(np.abs(correlation), 1)).sum()
    curves = int(np.sum(variance > 0)) - int(np.sum(varies))
    bound = 2 * max(curves, 1) * stats.norm.sf(z) + angle / np.pi * np.exp(-(z**2) / 2)
    return np.asarray(np.minimum(bound, 1))
