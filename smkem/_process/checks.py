"""Checks on the numbers and names that describe a system, and on the frequencies asked of it."""

from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from smkem._types import Band, FloatArray

# Asymmetry or a negative eigenvalue of this size, in a correlation matrix, is put down to rounding.
_ROUNDING = 1e-8
_DEFAULT_FREQUENCIES = 257


def real_array(values: ArrayLike, argument: str, *, allow_inf: bool = False) -> FloatArray:
    """Return a float copy of ``values``, refusing text, complex numbers and NaN."""
    try:
        if np.iscomplexobj(values):
            raise TypeError("it is complex")
        array = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{argument} must be real numbers in a regular array: {error}.") from None
    if np.isnan(array).any() or (not allow_inf and np.isinf(array).any()):
        raise ValueError(f"{argument} must be finite, but it holds NaN or infinity.")
    return array


def lag_matrices(coefs: ArrayLike) -> FloatArray:
    """Return ``coefs`` as (lags, channels, channels); one square matrix is one lag."""
    array = real_array(coefs, "coefs")
    lags = array[None] if array.ndim == 2 else array
    if lags.ndim != 3 or lags.shape[1] != lags.shape[2] or lags.size == 0:
        raise ValueError(
            "coefs must have shape (lags, channels, channels), indexed [lag, caused, causing], "
            f"with at least one lag; got shape {array.shape}."
        )
    return lags


def channel_names(names: Iterable[Hashable] | None, k: int) -> list[Hashable]:
    """Return ``k`` distinct names; ``y1``, ``y2``, ... by default."""
    if names is None:
        return [f"y{number}" for number in range(1, k + 1)]
    several = isinstance(names, Iterable) and not isinstance(names, str)
    listed: list[Hashable] = list(names) if several else []
    if len(listed) != k or len(set(listed)) != k:
        raise ValueError(f"names must be a list of {k} distinct channel names; got {names!r}.")
    return listed


def covariance(values: ArrayLike, argument: str, names: Sequence[Hashable]) -> FloatArray:
    """Return a symmetric positive semi-definite matrix; a vector is taken as its diagonal."""
    array, k = real_array(values, argument), len(names)
    cov = np.diag(np.atleast_1d(array)) if array.ndim < 2 else array
    if cov.shape != (k, k):
        raise ValueError(
            f"{argument} must be a {k} x {k} matrix or {k} variances, one for each channel; "
            f"got shape {array.shape}."
        )
    for name, variance, row in zip(names, cov.diagonal(), cov, strict=True):
        if variance < 0:
            raise ValueError(
                f"{argument} gives channel {name!r} a negative variance ({variance:g}); "
                "variances must be zero or more."
            )
        if variance == 0 and row.any():
            raise ValueError(
                f"{argument} is not positive semi-definite: channel {name!r} has no variance, "
                "so its covariances must be zero."
            )
    unit = np.sqrt(np.where(cov.diagonal() > 0, cov.diagonal(), 1))
    correlation = cov / unit / unit[:, None]
    if np.abs(correlation - correlation.T).max() > _ROUNDING:
        raise ValueError(f"{argument} must be symmetric: pass a covariance, not a factor of one.")
    if np.linalg.eigvalsh(correlation)[0] < -_ROUNDING:
        raise ValueError(
            f"{argument} is not positive semi-definite: its covariances are too large for its "
            "variances."
        )
    return (cov + cov.T) / 2


def frequency_axis(
    fs: float | None, freqs: ArrayLike | None, periods: ArrayLike | None
) -> tuple[pd.Index, FloatArray]:
    """Return the index that the user asked for, and the same in cycles per observation."""
    rate = fs or 1.0
    if freqs is not None and periods is not None:
        raise ValueError("Give freqs or periods, not both.")
    if periods is not None:
        name, values = "period", np.atleast_1d(real_array(periods, "periods", allow_inf=True))
        cycles = 1 / (rate * np.where(values > 0, values, np.nan))
        unit = "observations" if fs is None else f"units of time at fs={fs:g}"
        rule = f"periods must be at least {2 / rate:g} ({unit})"
    else:
        if freqs is None:
            freqs = np.linspace(0, rate / 2, _DEFAULT_FREQUENCIES)
        name, values = "frequency", np.atleast_1d(real_array(freqs, "freqs"))
        cycles = values / rate
        unit = "cycles per observation; give fs for other units" if fs is None else f"fs={fs:g}"
        rule = f"freqs must lie from 0 to the Nyquist frequency {rate / 2:g} ({unit})"
    if values.ndim != 1:
        raise ValueError(f"freqs and periods must be one-dimensional; got shape {values.shape}.")
    outside = ~((cycles >= 0) & (cycles <= 0.5 + 1e-12))
    if outside.any():
        raise ValueError(f"{rule}; got {values[outside][0]:g}.")
    return pd.Index(values, name=name), cycles


def band_edges(
    fs: float | None, fitted: Band | None, freqs: ArrayLike | None, periods: ArrayLike | None
) -> FloatArray:
    """The edges of a band to average over, in cycles per observation, as ``fitted`` is."""
    edges = frequency_axis(fs, freqs, periods)[1]
    if len(edges) != 2 or edges[0] == edges[1]:
        raise ValueError(
            "A band needs two different edges, such as freqs=(8, 12) or periods=(6, 32)."
        )
    if np.isnan(within(fitted, edges, edges)).any():
        low, high = np.array(fitted) * (fs or 1)
        raise ValueError(f"The edges must lie within the fitted band, {low:g} to {high:g}.")
    return edges


def within(band: Band | None, cycles: FloatArray, values: FloatArray) -> FloatArray:
    """``values`` by frequency, with NaN outside the band."""
    if band is None:
        return values
    outside = (cycles < band[0] - 1e-12) | (cycles > band[1] + 1e-12)
    return np.where(outside.reshape(-1, *[1] * (values.ndim - 1)), np.nan, values)
