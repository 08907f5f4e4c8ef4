"""Checks on the frequencies that are asked of a system."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from smkem._checks import real_array
from smkem._types import Band, FloatArray

_DEFAULT_FREQUENCIES = 257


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
