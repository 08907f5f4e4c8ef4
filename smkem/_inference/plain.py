"""The plain VAR, which takes the observations for the signal: least squares within trials."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from smkem._components.signal import by_lag
from smkem._likelihood.kalman.exact import ExactLikelihood
from smkem._likelihood.recording import TREND_TERMS
from smkem._types import FloatArray


@dataclass(frozen=True)
class PlainVAR:
    """On standardized channels. For one series it equals statsmodels' ``VAR``."""

    stacked: FloatArray
    sigma: FloatArray
    inverse_moment: FloatArray  # of the lagged channels, given the other regressors
    df_resid: float

    @property
    def coefs(self) -> FloatArray:
        return by_lag(self.stacked)

    def f_test(self, caused: list[int], causing: list[int]) -> tuple[float, tuple[int, int], float]:
        """Statistic, degrees of freedom and p-value."""
        channels, states = self.stacked.shape
        columns = np.arange(states).reshape(-1, channels)[:, causing].ravel()
        block = self.stacked[np.ix_(np.array(caused), columns)]
        by_rows = np.linalg.solve(self.sigma[np.ix_(caused, caused)], block)
        by_columns = np.linalg.solve(self.inverse_moment[np.ix_(columns, columns)], block.T)
        statistic = float(np.vdot(by_rows, by_columns.T) / block.size)
        df = block.size, round(channels * self.df_resid)
        return statistic, df, float(stats.f.sf(statistic, *df))


def fit_plain(exact: ExactLikelihood, order: int) -> PlainVAR | None:
    """The fit to all runs of ``order + 1`` complete rows; None if they are too few for one."""
    recording, windows = exact.recording, exact.scatter(order)
    channels, regressors = recording.channels, recording.regressors
    df_resid = windows.count - channels * order - regressors
    if df_resid < channels:
        return None
    # A VAR regresses the channels themselves, so exog's part goes back into them.
    scaling, width = recording.scaling, channels + regressors
    restore = np.eye(width)
    exog = np.arange(regressors) >= TREND_TERMS[recording.trend]
    restore[:channels, channels:] = exog * scaling.offset * scaling.regressor
    restore[:channels, channels:] /= scaling.channel[:, None]
    restoring = np.kron(np.eye(order + 1), restore)
    cells = np.arange((order + 1) * width).reshape(order + 1, width)[::-1]
    used = np.concatenate([cells[1:, :channels].ravel(), cells[0, channels:], cells[0, :channels]])
    scatter = (restoring @ windows.scatter @ restoring.T)[np.ix_(used, used)]
    size = np.sqrt(scatter.diagonal())
    if not size.all() or np.linalg.eigvalsh(scatter / np.outer(size, size))[0] < 1e-14:
        return None
    inverse = np.linalg.inv(scatter[:-channels, :-channels])
    slopes = scatter[-channels:, :-channels] @ inverse
    sigma = (scatter[-channels:, -channels:] - slopes @ scatter[:-channels, -channels:]) / df_resid
    states = channels * order
    return PlainVAR(slopes[:, :states], (sigma + sigma.T) / 2, inverse[:states, :states], df_resid)
