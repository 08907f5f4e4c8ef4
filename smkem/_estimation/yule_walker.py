"""Estimators that need only the covariance of ``(y[t], y[t-1], ..., y[t-past])``.

That covariance is pooled over every complete window of every trial, so short trials are not
tapered and no window spans two trials or a gap.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from smkem._components.signal import by_lag
from smkem._estimation.plain import log_dets_by_order
from smkem._likelihood.compression import complete_segments, window_scatter
from smkem._likelihood.recording import Recording, Segment
from smkem._likelihood.segments import count_windows, solve_yule_walker
from smkem._types import FloatArray

_SINGULAR = 1e-13


class VAR(NamedTuple):
    """Lag matrices as ``[lag, caused, causing]``, and the innovation covariance."""

    coefs: FloatArray
    sigma_u: FloatArray


def lagged_sums(recording: Recording, segments: list[Segment], past: int) -> tuple[FloatArray, int]:
    """The scatter of the windows in ``segments``, newest row first, and their number."""
    windows = window_scatter(recording, segments, past)
    return windows.of_channels(recording.channels), round(windows.count)


def lagged_covariance(recording: Recording, past: int, remedy: str) -> tuple[FloatArray, int]:
    """The pooled covariance of a window, standardized, and the number of windows."""
    count, needed = count_windows(recording, past), (past + 2) * recording.channels + 1
    if count < needed:
        raise ValueError(
            f"Too few observations: this needs at least {needed} runs of {past + 1} consecutive "
            f"complete rows within trials, and the data has {count}. {remedy}"
        )
    scatter, count = lagged_sums(recording, complete_segments(recording, past), past)
    spread = np.linalg.eigvalsh(scatter)
    if spread[0] < _SINGULAR * spread[-1]:
        raise ValueError(
            f"Within {past} lags a channel is predicted without error, as a pure sinusoid, a "
            f"delayed copy or a heavily filtered series would be. {remedy} Or drop that channel."
        )
    return scatter / count, count


def affordable_lags(recording: Recording, most: int, share: float) -> int:
    """The longest past up to ``most`` that leaves this share of the rows, and five a regressor."""
    rows = count_windows(recording, 0)
    for past in range(most, 1, -1):
        if count_windows(recording, past) >= max(share * rows, 5 * past * recording.channels):
            return past
    return 1


def levinson_wiggins_robinson(covariance: FloatArray, k: int) -> Iterator[VAR]:
    """Yield the VARs of order 1, 2, ... up to the window's past.

    This is the normalised recursion (Morf, Vieira, Lee and Kailath 1978): each partial correlation
    is that of the forward and backward errors actually made, so every VAR is stable. On the
    covariance of a stationary process it solves the Yule-Walker equations.
    """
    size = len(covariance)
    forward, backward = np.eye(k, size), np.eye(k, size)
    forward_cov = backward_cov = covariance[:k, :k]
    for order in range(1, size // k):
        backward = np.roll(backward, k, axis=1)
        ahead, behind = (
            np.linalg.solve(np.linalg.cholesky(errors @ covariance @ errors.T), errors)
            for errors in (forward, backward)
        )
        partial = ahead @ covariance @ behind.T
        shared = np.linalg.cholesky(forward_cov) @ partial @ np.linalg.cholesky(backward_cov).T
        from_backward = np.linalg.solve(backward_cov, shared.T).T
        from_forward = np.linalg.solve(forward_cov, shared).T
        forward_cov = forward_cov - from_backward @ shared.T
        backward_cov = backward_cov - from_forward @ shared
        forward, backward = forward - from_backward @ backward, backward - from_forward @ forward
        coefs = by_lag(-forward[:, k : (order + 1) * k])
        yield VAR(coefs, (forward_cov + forward_cov.T) / 2)


def akaike_by_order(covariance: FloatArray, k: int, count: int) -> FloatArray:
    """``log |sigma_u| + 2 p k**2 / count`` for orders 1, 2, ..."""
    return log_dets_by_order(covariance, k) + 2 * np.arange(1, len(covariance) // k) * k**2 / count


def higher_order_yule_walker(
    covariance: FloatArray, k: int, order: int
) -> tuple[VAR, FloatArray, bool]:
    """Return the VAR, the noise variances, and whether the equations had full rank.

    White noise reaches the autocovariance at lag 0 only, so the Yule-Walker equations beyond lag
    ``order`` are free of it. All that the window holds are solved, by least squares if there are
    more than ``order``. The equations at lags 1 to ``order`` then give the noise, and that at lag 0
    the innovations. Nothing makes the result a valid process.
    """
    whitener, rank = solve_yule_walker(covariance, k, order)
    coefs, end = by_lag(-whitener[:, k:]), (order + 1) * k
    # The error w = y[t] - sum(A y[t-j]) has cov(w, y[t-j]) = -A[j] R, with R diagonal ...
    with_past = by_lag(whitener @ covariance[:end, k:end])
    weight = np.maximum((coefs**2).sum(axis=(0, 1)), np.finfo(float).tiny)
    noise = -(with_past * coefs).sum(axis=(0, 1)) / weight
    # ... and var(w) = sigma_u + R + sum(A[j] R A[j]').
    signal = covariance[:end, :end] - np.diag(np.tile(noise, order + 1))
    sigma_u = whitener @ signal @ whitener.T
    return VAR(coefs, (sigma_u + sigma_u.T) / 2), noise, rank == order * k


def in_data_units(var: VAR, recording: Recording) -> VAR:
    """Undo the recording's standardization."""
    return VAR(recording.scaling.coefs(var.coefs), recording.scaling.cov(var.sigma_u))
