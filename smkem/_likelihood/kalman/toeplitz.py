"""The smoothed mean of a stationary model with many states, without a Kalman filter.

It is ``Cov(x, y) Cov(y)^-1 y``. Both matrices are block Toeplitz, so the FFT applies them, and
conjugate gradients solve with T. Chan's circulant preconditioner. The states count only once.
"""

import math

import numpy as np
from scipy import fft

from smkem._likelihood.kalman.filter import Filter
from smkem._likelihood.recording import Recording
from smkem._types import ComplexArray, FloatArray

# Of the residual, relative to the data, both whitened by the preconditioner.
_TOLERANCE = 1e-9
_MOST_STEPS = 2000


def _autocovariances(kalman: Filter, design: FloatArray, count: int) -> FloatArray:
    """Of ``design @ state``, as (lag, later, earlier), in long strides and short ones."""
    stride = math.isqrt(count) + 1
    leap = np.linalg.matrix_power(kalman.transition, stride)
    left, right = [design], [kalman.initial_cov @ design.T]
    for _ in range(stride - 1):
        left.append(left[-1] @ kalman.transition)
        right.append(leap @ right[-1])
    products = np.vstack(left) @ np.array(right)
    return np.asarray(products.reshape(-1, len(design), len(design))[:count])


def _circulant(lags: FloatArray, size: int) -> ComplexArray:
    """The spectrum of these autocovariances, on so many points."""
    half = fft.rfft(lags, size, axis=0)
    return np.asarray(half + half.conj().swapaxes(1, 2) - lags[0])


def smoothed_mean(
    kalman: Filter, recording: Recording, design: FloatArray
) -> list[FloatArray] | None:
    """None if the model is not stationary from its start, or the steps do not converge."""
    following = kalman.transition @ kalman.initial_cov @ kalman.transition.T
    following[np.ix_(kalman.driven, kalman.driven)] += kalman.state_cov
    if not (kalman.starts_afresh and np.allclose(following, kalman.initial_cov, rtol=1e-7)):
        return None
    k, rows = kalman.channels, max(recording.lengths)
    values = np.full((rows, k, len(recording.lengths)), np.nan)
    for trial in recording.whole_trials:
        read = recording.read(trial)
        values[: trial.stop, :, trial.trial] = read[:, :k] - read[:, k:] @ kalman.mean.T
    present, short = np.isfinite(values), fft.next_fast_len(rows, real=True)

    def times(spectrum: ComplexArray, series: FloatArray, size: int = 2 * short) -> FloatArray:
        return np.asarray(fft.irfft(spectrum @ fft.rfft(series, size, axis=0), size, axis=0)[:rows])

    lags = _autocovariances(kalman, kalman.design, short)
    lags[0] += kalman.obs_cov
    spectrum, taper = _circulant(lags, 2 * short), 1 - np.arange(short)[:, None, None] / short
    inverse = np.asarray(np.linalg.inv(_circulant(lags * taper, short)), dtype=complex)
    residual, weights = np.nan_to_num(values), np.zeros(values.shape)
    direction = present * times(inverse, residual, short)
    first = norm = np.vdot(residual, direction)
    for _ in range(_MOST_STEPS):
        if norm <= _TOLERANCE**2 * first:
            means = times(_circulant(_autocovariances(kalman, design, short), 2 * short), weights)
            return [means[:length, :, trial] for trial, length in enumerate(recording.lengths)]
        change = present * times(spectrum, direction)
        step = norm / np.vdot(direction, change)
        weights += step * direction
        residual -= step * change
        whitened = present * times(inverse, residual, short)
        previous, norm = norm, np.vdot(residual, whitened)
        direction = whitened + norm / previous * direction
    return None
