"""Pierce and Haugh's test: whiten each channel by its own past, then cross-correlate."""

from collections.abc import Hashable
from dataclasses import dataclass
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from smkem._checks import whole_number
from smkem._constants import PIERCE_HAUGH_LAGS
from smkem._data import check_estimable, prepare
from smkem._estimation import yule_walker
from smkem._likelihood.recording import Recording
from smkem._process.measures import link_index
from smkem._types import FloatArray


@dataclass(frozen=True, eq=False, repr=False)
class PierceHaughResults:
    """What `pierce_haugh_test` found.

    Attributes
    ----------
    table : DataFrame
        Indexed by (``causing``, ``caused``), with ``statistic``, ``df`` and ``pvalue``.
        ``haugh_statistic`` and ``haugh_pvalue`` are the uncorrected ``nobs * sum(r**2)``, which
        rejects too seldom when there is a link the other way.
    cross_correlations : DataFrame
        Indexed by ``lag`` from 0, with columns (``causing``, ``caused``): the correlation of the
        whitened caused channel with the whitened causing channel that many steps earlier.
    orders : Series
        The order of each channel's whitening autoregression.
    nobs : int
        The number of rows that have a complete past and so enter the test.
    """

    table: pd.DataFrame
    cross_correlations: pd.DataFrame
    orders: pd.Series
    nobs: int

    def __repr__(self) -> str:
        return f"Pierce-Haugh test on {self.nobs} observations\n{self.table}"


def pierce_haugh_test(
    endog: Any, maxlag: int | None = None, *, order: int | None = None, trial: Hashable = None
) -> PierceHaughResults:
    """Test each direction between each pair of channels by their whitened cross-correlations. ::

        statistic = nobs * r' inverse(W) r        chi-squared with maxlag degrees of freedom

    ``r`` holds the correlations at lags 1 to ``maxlag``, and ``W`` is their covariance. Haugh takes
    ``W`` to be the identity, which is right only for channels that are wholly independent.

    This describes the series as they were measured, two at a time. Measurement noise and third
    channels mislead it as they do a plain VAR; `smkem.NoisyVAR` allows for both.

    Parameters
    ----------
    endog, trial
        The data, as `smkem.NoisyVAR` takes it. Lags never reach across trials or gaps.
    maxlag : int, optional
        The number of cross-correlations in each direction: 10, or fewer for short trials.
    order : int, optional
        The order of the whitening autoregressions. By default AIC chooses one for each channel.

    Returns
    -------
    PierceHaughResults
        Its p-values are not adjusted for the number of links.
    """
    dataset = prepare(endog, trial=trial)
    check_estimable(dataset)
    k, recording = len(dataset.names), Recording(dataset.trials)
    if k < 2:
        raise ValueError("endog has one channel, and a test of causality needs at least two.")
    # Two thirds of the lags go to the whitening, and the rest to the cross-correlations.
    budget = yule_walker.affordable_lags(recording, 3 * PIERCE_HAUGH_LAGS, share=0.5)
    maxlag = max(budget // 3, 1) if maxlag is None else whole_number(maxlag, "maxlag")
    remedy = "Lower maxlag or order."
    if order is None:
        highest = min(max(budget - maxlag, budget // 3, 1), 2 * PIERCE_HAUGH_LAGS)
        covariance, count = yule_walker.lagged_covariance(recording, highest, remedy)
        criteria = (yule_walker.akaike_by_order(covariance[i::k, i::k], 1, count) for i in range(k))
        orders = [int(values.argmin()) + 1 for values in criteria]
    else:
        orders = [whole_number(order, "order")] * k

    covariance, count = yule_walker.lagged_covariance(recording, max(orders) + maxlag, remedy)
    whiteners = [_whiteners(covariance[i::k, i::k], orders[i], maxlag) for i in range(k)]
    correlations, statistics = [], []
    for causing, caused in permutations(range(k), 2):
        between = covariance[caused::k, causing::k] @ whiteners[causing].T
        among = whiteners[causing] @ covariance[causing::k, causing::k] @ whiteners[causing].T
        correlations.append(whiteners[caused][0] @ between)
        own = covariance[caused::k, caused::k]
        statistics.append((count - len(own)) * _explained(own, between[:, 1:], among[1:, 1:]))

    links = link_index(dataset.names)
    by_lag = pd.DataFrame(np.transpose(correlations), columns=links).rename_axis(index="lag")
    haugh = count * (by_lag.iloc[1:] ** 2).sum().to_numpy()
    columns = {
        "statistic": statistics,
        "df": maxlag,
        "pvalue": stats.chi2.sf(statistics, maxlag),
        "haugh_statistic": haugh,
        "haugh_pvalue": stats.chi2.sf(haugh, maxlag),
    }
    by_channel = pd.Series(orders, index=links.levels[0].rename(None), name="order")
    return PierceHaughResults(pd.DataFrame(columns, index=links), by_lag, by_channel, count)


def _whiteners(covariance: FloatArray, order: int, maxlag: int) -> FloatArray:
    """Rows that turn a channel's window into its unit-variance residual at lags 0 to ``maxlag``."""
    *_, fit = yule_walker.levinson_wiggins_robinson(covariance[: order + 1, : order + 1], 1)
    rows = np.zeros((maxlag + 1, len(covariance)))
    for lag in range(maxlag + 1):
        rows[lag, lag : lag + order + 1] = [1, *-fit.coefs.ravel()]
    return np.asarray(rows / np.sqrt(((rows @ covariance) * rows).sum(axis=1, keepdims=True)))


def _explained(own: FloatArray, between: FloatArray, among: FloatArray) -> float:
    """Return ``r' inverse(W) r``: the share of the caused residual that the other's explain.

    With a link the other way, the causing residuals are correlated with the caused channel's past,
    and whitening has already taken that part out. So it is taken out of ``W`` too. The whole of the
    window's past is used, lest the causing residuals stand in for lags that AIC left out.
    """
    with_past = np.column_stack([own[1:, 0], between[1:]])
    joint = np.block([[own[:1, :1], between[:1]], [between[:1].T, among]])
    joint -= with_past.T @ np.linalg.solve(own[1:, 1:], with_past)
    return float(joint[0, 1:] @ np.linalg.solve(joint[1:, 1:], joint[1:, 0]) / joint[0, 0])
