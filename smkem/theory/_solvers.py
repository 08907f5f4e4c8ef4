"""The paper's closed forms for ``X[t] = a X[t-1] + b Y[t-1] + eps``, ``Y[t] = d Y[t-1] + eta``.

The paper states them as roots of quadratics, which lose every digit at extreme variance ratios and
divide by zero at ``d = 0``. Here a moving average is found from its values at ``B = 1`` and
``B = -1``, the square roots of the spectrum there, so that only positive numbers are ever added.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from smkem._checks import real_array
from smkem._types import FloatArray


@dataclass(frozen=True)
class AR1Solution:
    """The paper's quantities for its AR(1) system; each has the broadcast shape of the input.

    Attributes
    ----------
    s : ndarray
        ``d' + 1 / d'``; infinite where ``d'`` is zero.
    d_prime : ndarray
        See `d_prime`.
    r, var_xi : ndarray
        See `r_coefficient`; the variance of X's own innovation ``xi`` under that approximation.
    a1_prime, a2_prime : ndarray
        See `a_prime`.
    var_xi_noisy, var_eta_noisy : ndarray
        Innovation variances of noisy X and of noisy Y, each on its own.
    p1, p2, p3, p4 : ndarray
        Lag polynomials, with powers of ``B`` rising along the last axis. Noisy X follows
        ``P1(B) X = P3(B) xi`` and noisy Y follows ``P2(B) Y = P4(B) eta``.
    lag2_error : ndarray
        The autocorrelation of ``(1 - aB) X`` at lag 2, ``r d``, minus the ``r**2`` that the
        approximation gives it. It is zero just where ``r``, ``p1`` and ``p3`` are exact.
    """

    s: FloatArray
    d_prime: FloatArray
    r: FloatArray
    var_xi: FloatArray
    a1_prime: FloatArray
    a2_prime: FloatArray
    var_xi_noisy: FloatArray
    var_eta_noisy: FloatArray
    p1: FloatArray
    p2: FloatArray
    p3: FloatArray
    p4: FloatArray
    lag2_error: FloatArray


def d_prime(d: ArrayLike, var_eta: ArrayLike, var_noise: ArrayLike) -> FloatArray:
    """The ``d'`` for which an AR(1) plus noise is ``(1 - dB) Y = (1 - d'B) eta``.

    It is the root of ``d' + 1 / d' = s`` inside the unit circle. False causality scales with it.

    Parameters
    ----------
    d : array_like
        The driver's own coefficient, between -1 and 1.
    var_eta, var_noise : array_like
        Variances of the driver's innovation and of its measurement noise.

    Returns
    -------
    float or ndarray
        Of the broadcast shape; it has the sign of ``d`` and is no larger in size.
    """
    d, var_eta, var_noise = _checked(d=d, var_eta=var_eta, var_noise=var_noise)
    _require_variation(var_eta + var_noise, "var_eta and var_noise are")
    return -_noisy_moving_average(d, np.zeros_like(d), var_eta, var_noise)[0]


def r_coefficient(b: ArrayLike, d: ArrayLike, var_eps: ArrayLike, var_eta: ArrayLike) -> FloatArray:
    """The ``r`` for which ``(1 - rB)(1 - aB) X`` is nearly white. ::

        r = d b**2 var_eta / (b**2 var_eta + (1 - d**2) var_eps)

    ``(1 - aB) X`` is really ARMA(1, 1), and ``r`` matches its autocovariances at lags 0 and 1 only.
    `univariate_arma` has the exact form.

    Parameters
    ----------
    b : array_like
        The coefficient of the driver's past in X.
    d : array_like
        The driver's own coefficient, between -1 and 1.
    var_eps, var_eta : array_like
        Innovation variances of X and of the driver.

    Returns
    -------
    float or ndarray
        Of the broadcast shape.
    """
    b, d, var_eps, var_eta = _checked(b=b, d=d, var_eps=var_eps, var_eta=var_eta)
    driven = b**2 * var_eta
    _require_variation(driven + var_eps, "var_eps and b**2 * var_eta are")
    return d * (driven / (driven + (1 - d) * (1 + d) * var_eps))


def a_prime(
    a: ArrayLike, r: ArrayLike, var_xi: ArrayLike, var_noise: ArrayLike
) -> tuple[FloatArray, FloatArray]:
    """The invertible ``P3(B) = 1 + a1' B + a2' B**2`` of noisy X.

    It has the autocorrelations of ``xi + (1 - aB)(1 - rB) noise``.

    Parameters
    ----------
    a, r : array_like
        X's own coefficient and `r_coefficient`, each between -1 and 1.
    var_xi, var_noise : array_like
        Variances of X's own innovation (see `solve_ar1`) and of its measurement noise.

    Returns
    -------
    a1_prime, a2_prime : float or ndarray
        Each of the broadcast shape.
    """
    a, r, var_xi, var_noise = _checked(a=a, r=r, var_xi=var_xi, var_noise=var_noise)
    _require_variation(var_xi + var_noise, "var_xi and var_noise are")
    return _noisy_moving_average(a, r, var_xi, var_noise)[:2]


def solve_ar1(
    *,
    a: ArrayLike,
    b: ArrayLike,
    d: ArrayLike,
    var_eps: ArrayLike,
    var_eta: ArrayLike,
    var_noise_x: ArrayLike,
    var_noise_y: ArrayLike,
) -> AR1Solution:
    """Every quantity that the paper derives for its system, with independent innovations. ::

        X[t] = a X[t-1] + b Y[t-1] + eps[t]
        Y[t] = d Y[t-1] + eta[t]

    Parameters
    ----------
    a, b, d : array_like
        Coefficients; ``a`` and ``d`` lie between -1 and 1.
    var_eps, var_eta : array_like
        Variances of the innovations.
    var_noise_x, var_noise_y : array_like
        Variances of the measurement noise.

    Returns
    -------
    AR1Solution
        The arguments broadcast against each other, so that a sweep is one call.
    """
    noises = {"var_noise_x": var_noise_x, "var_noise_y": var_noise_y}
    arrays = _checked(a=a, b=b, d=d, var_eps=var_eps, var_eta=var_eta, **noises)
    a, b, d, var_eps, var_eta, var_noise_x, var_noise_y = arrays
    _require_variation(var_eta + var_noise_y, "var_eta and var_noise_y are")
    r = r_coefficient(b, d, var_eps, var_eta)
    # (1 - r**2) times the variance of (1 - aB) X, with the factor 1 - |d| cancelled.
    var_xi = (1 + np.abs(r)) * (b**2 * var_eta / (1 + np.abs(d)) + var_eps)
    a1, a2, var_xi_noisy = _noisy_moving_average(a, r, var_xi, var_noise_x)
    minus_d_prime, _, var_eta_noisy = _noisy_moving_average(d, 0 * d, var_eta, var_noise_y)
    with np.errstate(divide="ignore"):
        s = -(minus_d_prime + 1 / minus_d_prime)
    return AR1Solution(
        s=s,
        d_prime=-minus_d_prime,
        r=r,
        var_xi=var_xi,
        a1_prime=a1,
        a2_prime=a2,
        var_xi_noisy=var_xi_noisy,
        var_eta_noisy=var_eta_noisy,
        p1=_monic(-(a + r), a * r),
        p2=_monic(-d),
        p3=_monic(a1, a2),
        p4=_monic(minus_d_prime),
        lag2_error=r * (d - r),
    )


def _noisy_moving_average(
    a: FloatArray, r: FloatArray, var_signal: FloatArray, var_noise: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Factor ``xi + (1 - aB)(1 - rB) noise``: two invertible coefficients and a variance."""
    deviation, noise = np.sqrt(var_signal), np.sqrt(var_noise)
    noise_at_ends = np.array([(1 - a) * (1 - r), (1 + a) * (1 + r)]) * noise
    at_ends = np.hypot(deviation, noise_at_ends)
    # Write the average as t0 + t1 B + t2 B**2. Then t0 + t2 is the mean of its two end values and
    # t0 t2 = a r var_noise. ``lift`` is what the signal adds to that mean.
    even = at_ends.mean(axis=0)
    lift = (var_signal / (at_ends + noise_at_ends)).mean(axis=0)
    gap = np.sqrt((1 - a * r) ** 2 * var_noise + lift * (2 * even - lift))
    leading = (even + gap) / 2
    first = -(a + r) * (1 + a * r) * (noise / even) * (noise / leading)
    return first, a * r * (noise / leading) ** 2, leading**2


def _monic(*coefficients: FloatArray) -> FloatArray:
    return np.stack([np.ones_like(coefficients[0]), *coefficients], axis=-1)


def _checked(**arguments: ArrayLike) -> list[FloatArray]:
    """Return the arguments as arrays of one shape; each one's name says what it may hold."""
    arrays = {name: real_array(values, name) for name, values in arguments.items()}
    for name, array in arrays.items():
        if name.startswith("var_") and (array < 0).any():
            raise ValueError(f"{name} is a variance and cannot be negative; got {array.min():g}.")
        if name in ("a", "d", "r") and (np.abs(array) >= 1).any():
            raise ValueError(
                f"{name} must lie strictly between -1 and 1, or the system is unstable; "
                f"got {array.flat[np.abs(array).argmax()]:g}."
            )
    try:
        return list(np.broadcast_arrays(*arrays.values()))
    except ValueError:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
        raise ValueError(f"The arguments must broadcast to one shape; got {shapes}.") from None


def _require_variation(total: FloatArray, subject: str) -> None:
    if (total == 0).any():
        raise ValueError(f"{subject} both zero, so the series never moves; make one positive.")
