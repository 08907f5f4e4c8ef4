"""Squared partial directed coherence and directed transfer function, as (frequency, to, from).

Both depend on the channels' units. Their generalized forms count each channel in units of its
innovation's standard deviation.
"""

import numpy as np

from smkem._spectral.granger import Response, StateSpace
from smkem._types import ComplexArray, FloatArray


def transfer_function(form: StateSpace, freqs: FloatArray) -> ComplexArray:
    """From the innovations to the channels, in the form's standard units."""
    return np.asarray(Response(form.design, form.transition, form.gain)(freqs) + np.eye(form.k))


def partial_directed_coherence(
    form: StateSpace, freqs: FloatArray, generalized: bool
) -> FloatArray:
    """Each direct link's share of all that leaves its source."""
    lag_polynomial = np.linalg.inv(transfer_function(form, freqs))
    return _shares(np.abs(lag_polynomial) * _units(form, generalized)[:, None], axis=1)


def directed_transfer_function(
    form: StateSpace, freqs: FloatArray, generalized: bool
) -> FloatArray:
    """Each source's share of all that reaches a channel, by any path."""
    return _shares(np.abs(transfer_function(form, freqs)) / _units(form, generalized), axis=2)


def _units(form: StateSpace, generalized: bool) -> FloatArray:
    """What one standard unit of each channel counts for."""
    if generalized:
        return np.asarray(1 / np.sqrt(form.cov.diagonal()))
    return np.where(form.scale > 0, form.scale, 1)


def _shares(sizes: FloatArray, axis: int) -> FloatArray:
    return np.asarray(sizes**2 / (sizes**2).sum(axis=axis, keepdims=True))
