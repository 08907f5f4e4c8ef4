"""The plain VAR, which takes the observations for the signal: least squares within trials."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from smkem._components.signal import by_lag
from smkem._estimation.starts import definite
from smkem._likelihood.interface import Likelihood
from smkem._likelihood.kalman.exact import ExactLikelihood
from smkem._types import FloatArray


@dataclass(frozen=True)
class PlainVAR:
    """On standardized channels. For one series it equals statsmodels' ``VAR``."""

    stacked: FloatArray
    sigma: FloatArray
    inverse_moment: FloatArray  # of the lagged channels, given the other regressors
    df_resid: float
    extra_lags: int = 0  # last lags that the tests leave free (Toda and Yamamoto, 1995)

    @property
    def coefs(self) -> FloatArray:
        return by_lag(self.stacked)

    def _explained(self, caused: list[int], causing: list[int]) -> tuple[FloatArray, int]:
        """The squares that a link explains over the innovation covariance, and its coefficients."""
        channels, states = self.stacked.shape
        tested = np.arange(states - self.extra_lags * channels).reshape(-1, channels)
        columns = tested[:, causing].ravel()
        block = self.stacked[np.ix_(np.array(caused), columns)]
        by_rows = np.linalg.solve(self.sigma[np.ix_(caused, caused)], block)
        by_columns = np.linalg.solve(self.inverse_moment[np.ix_(columns, columns)], block.T)
        return by_rows @ by_columns, block.size

    def f_test(self, caused: list[int], causing: list[int]) -> tuple[float, tuple[int, int], float]:
        """Statistic, degrees of freedom and p-value."""
        explained, count = self._explained(caused, causing)
        statistic = float(np.trace(explained) / count)
        df = count, round(len(self.sigma) * self.df_resid)
        return statistic, df, float(special.fdtrc(*df, max(statistic, 0)))

    def chi_squared(self, caused: list[int], causing: list[int], kind: str) -> float:
        """Wald's statistic, or the likelihood ratio with Sims' correction."""
        explained = self._explained(caused, causing)[0]
        if kind == "wald":
            return float(np.trace(explained))
        ratio = np.eye(len(explained)) + explained / self.df_resid
        return float(self.df_resid * np.linalg.slogdet(ratio)[1])


def plain_of_likelihood(likelihood: Likelihood, lags: int, order: int) -> PlainVAR:
    """From the lagged covariance, which allows for gaps and a band, though not for their cost.

    Of ``order`` lags the first ``lags`` are tested, or as many as there are rows for.
    """
    channels, rows = len(likelihood.lagged_covariance(0)), likelihood.nobs
    fewer = min(max(order - int(rows - 5) // (2 * channels), 0), lags - 1)
    covariance = definite(likelihood.lagged_covariance(order - fewer))
    inverse = np.linalg.inv(covariance[channels:, channels:])
    stacked, df = covariance[:channels, channels:] @ inverse, max(rows - len(inverse) - 1, 1)
    sigma = covariance[:channels, :channels] - stacked @ covariance[channels:, :channels]
    return PlainVAR(stacked, sigma * rows / df, inverse / rows, df, order - lags)


def fit_plain(exact: ExactLikelihood, order: int, extra_lags: int = 0) -> PlainVAR | None:
    """The fit to all runs of complete rows that hold its lags; None if they are too few for one."""
    order += extra_lags
    recording, windows = exact.recording, exact.scatter(order)
    channels, regressors = recording.channels, recording.regressors
    df_resid = windows.count - channels * order - regressors
    if df_resid < channels:
        return None
    # A VAR regresses the channels themselves, so exog's part goes back into them.
    scaling, width = recording.scaling, channels + regressors
    restore = np.eye(width)
    exog = np.arange(regressors)[::-1] < (recording.exog[0].shape[1] if recording.exog else 0)
    restore[:channels, channels:] = exog * scaling.offset * scaling.regressor
    restore[:channels, channels:] /= scaling.channel[:, None]
    restoring = np.kron(np.eye(order + 1), restore)
    cells = np.arange((order + 1) * width).reshape(order + 1, width)[::-1]
    used = np.concatenate([cells[1:, :channels].ravel(), cells[0, channels:], cells[0, :channels]])
    scatter = (restoring @ windows.scatter @ restoring.T)[np.ix_(used, used)]
    size = np.sqrt(scatter.diagonal())
    if not size.all() or np.linalg.eigvalsh(scatter / np.outer(size, size))[0] < 1e-14:
        return None
    # By Cholesky, since heavily filtered data would lose the innovations in a difference.
    cholesky = size[:, None] * np.linalg.cholesky(scatter / np.outer(size, size))
    whiten = linalg.solve_triangular(
        cholesky[:-channels, :-channels], np.eye(len(cholesky) - channels), lower=True
    )
    slopes, inverse = cholesky[-channels:, :-channels] @ whiten, whiten.T @ whiten
    errors, states = cholesky[-channels:, -channels:], channels * order
    sigma = errors @ errors.T / df_resid
    return PlainVAR(slopes[:, :states], sigma, inverse[:states, :states], df_resid, extra_lags)


def log_dets_by_order(covariance: FloatArray, k: int) -> FloatArray:
    """``log |sigma_u|`` of the least-squares fits of order 1, 2, ..., all on the same windows."""
    cholesky = np.linalg.cholesky(covariance[k:, k:])
    explained = linalg.solve_triangular(cholesky, covariance[k:, :k], lower=True).reshape(-1, k, k)
    left = covariance[:k, :k] - np.cumsum(explained.swapaxes(1, 2) @ explained, axis=0)
    return np.asarray(np.linalg.slogdet(left)[1])
