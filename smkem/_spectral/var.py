"""The companion form of a VAR, its stationary covariance and its natural units."""

import numpy as np
from scipy import linalg

from smkem._types import FloatArray

_EPS = float(np.finfo(float).eps)
# 2**48 terms reach roots within 1e-13 of the unit circle; nearer than that, rounding decides.
_MAX_DOUBLINGS = 48
# Squaring a full matrix whose powers grow past this squared norm loses digits to cancellation.
_SAFE_GROWTH = 1e4


def companion(coefs: FloatArray) -> FloatArray:
    """Return the transition matrix of the state ``(x[t], ..., x[t-p+1])``."""
    order, k, _ = coefs.shape
    transition = np.eye(order * k, k=-k)
    transition[:k] = coefs.transpose(1, 0, 2).reshape(k, order * k)
    return transition


def spectral_radius(coefs: FloatArray) -> float:
    """Return the largest modulus among the VAR's roots: below 1 if it is stable."""
    # LAPACK directly: for a small model NumPy's checks take longer than the work.
    if not np.isfinite(coefs).all():
        raise np.linalg.LinAlgError("The coefficients are not finite.")
    real, imaginary, _, _, failed = linalg.lapack.dgeev(companion(coefs), 0, 0)
    if failed:
        raise np.linalg.LinAlgError("The roots did not converge.")
    return float(np.hypot(real, imaginary).max())


def stationary_cov(transition: FloatArray, shock_cov: FloatArray) -> FloatArray:
    """Solve ``P = T P T' + Q`` for symmetric ``Q``; raise ``LinAlgError`` if ``T`` is unstable."""
    cov = _sum_by_doubling(transition, shock_cov, _SAFE_GROWTH + len(transition))
    if cov is None and np.isfinite(transition).all():
        # Clustered roots near 1. Squaring a triangular matrix cannot move its eigenvalues.
        triangle, basis = linalg.schur(transition, check_finite=False)
        cov = _sum_by_doubling(triangle, basis.T @ shock_cov @ basis, 1e100)
        if cov is not None:
            cov = basis @ cov @ basis.T
    if cov is None:
        raise np.linalg.LinAlgError("The transition is unstable: it has no stationary covariance.")
    return (cov + cov.T) / 2


def _sum_by_doubling(power: FloatArray, cov: FloatArray, max_growth: float) -> FloatArray | None:
    """Sum ``T^n Q T'^n``, doubling the terms at each step; None if the powers do not die out."""
    for _ in range(_MAX_DOUBLINGS):
        size = np.vdot(power, power)
        if not size < max_growth:
            return None
        step: FloatArray = power.dot(cov).dot(power.T)  # on small matrices, twice as fast as @
        cov = cov + step
        # Each variance is judged against itself, so that a small one is as accurate as a large one.
        if size < _EPS and (np.abs(step.diagonal()) <= _EPS * np.abs(cov.diagonal())).all():
            return cov
        power = power.dot(power)
    return None


def cov_factor(cov: FloatArray) -> FloatArray:
    """Return ``F`` with ``F F' = cov``, for a covariance that may be singular, in any units."""
    deviation = np.sqrt(np.maximum(cov.diagonal(), 0))
    unit = np.where(deviation > 0, deviation, 1)
    values, vectors = np.linalg.eigh(cov / unit / unit[:, None])
    # The symmetric root is unique, so a seed gives the same draws whatever LAPACK is installed.
    root: FloatArray = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    return deviation[:, None] * root


def standardize(
    coefs: FloatArray, sigma_u: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return the VAR with its channels in units of their own size, and those sizes.

    The size is the deviation of the forecast error once every shock has reached every channel. It
    is zero only for a channel that never moves, even where an innovation variance is zero.
    """
    order, k, _ = coefs.shape
    lagged = companion(coefs)[:k]
    response = np.eye(order * k, k)
    variance = sigma_u.diagonal().copy()
    for _ in range(order * k):
        newest = lagged @ response
        variance += np.maximum(((newest @ sigma_u) * newest).sum(axis=1), 0)
        response = np.concatenate([newest, response[:-k]])
    scale = np.sqrt(variance)
    unit = np.where(scale > 0, scale, 1)
    return coefs * scale / unit[:, None], sigma_u / unit / unit[:, None], scale
