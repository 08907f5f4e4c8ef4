"""Rows that lie far from what the rows before them predict.

The prediction is a plain regression, which takes one cheap pass over data of any size. The noisy
model's own would need the filter at every point.
"""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from smkem._likelihood.kalman.exact import ExactLikelihood
from smkem._likelihood.kalman.windows import complete_stretches, window_pieces
from smkem._likelihood.recording import bundles
from smkem._types import FloatArray

# The chance that Gaussian data have any row beyond the threshold.
_LEVEL = 0.001


@dataclass(frozen=True)
class Outliers:
    """Distances are Mahalanobis', in standard deviations."""

    count: int = 0
    farthest: float = 0.0
    share: float = 0.0  # of the sum of all rows' squared distances


def find_outliers(exact: ExactLikelihood, order: int) -> Outliers:
    """Among the rows that end a complete run of ``order + 1``; none if those are too few to say."""
    recording, windows = exact.recording, exact.scatter(order)
    channels = recording.channels
    if windows.count < 2 * (channels * (order + 1) + recording.regressors):
        return Outliers()
    weights = _whitening_weights(windows.scatter / windows.count, order, channels)
    threshold = stats.chi2.isf(_LEVEL / windows.count, channels)
    far = []
    for bundle in bundles(window_pieces(complete_stretches(recording, order), order)):
        rows = recording.read(*bundle)
        errors = sum(rows[lag : len(rows) - order + lag] @ weights[lag] for lag in range(order + 1))
        squares = np.einsum("ti,ti->t", errors, errors)
        joins = np.cumsum([stop - start for _, start, stop in bundle])[:-1]
        squares[joins[:, None] - np.arange(1, order + 1)] = 0  # these windows span two pieces
        far.append(squares[squares > threshold])
    squares = np.concatenate(far)
    share = squares.sum() * recording.trial_weight / (channels * windows.count)
    return Outliers(len(squares), float(np.sqrt(squares.max(initial=0))), float(share))


def _whitening_weights(moments: FloatArray, order: int, channels: int) -> FloatArray:
    """Weights, as (row of the window, column, error), that give errors of unit covariance."""
    cells = np.arange(len(moments)).reshape(order + 1, -1)
    newest = cells[-1, :channels]
    others = np.setdiff1d(cells, newest)
    weights = np.zeros((len(moments), channels))
    weights[newest] = np.eye(channels)
    # The lags of a constant or a trend are collinear, and so may be those of exact data.
    inverse = np.linalg.pinv(moments[np.ix_(others, others)], 1e-13, hermitian=True)
    weights[others] = -inverse @ moments[np.ix_(others, newest)]
    values, vectors = np.linalg.eigh(weights.T @ moments @ weights)
    whitening = vectors / np.sqrt(np.maximum(values, 1e-12))
    return np.asarray(weights @ whitening).reshape(order + 1, -1, channels)
