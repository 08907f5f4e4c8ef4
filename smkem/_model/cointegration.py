"""A cointegrated estimate in the terms of a vector error-correction model."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

from smkem._checks import probability
from smkem._model.solution import Solution
from smkem._model.timeline import channel_index
from smkem._notes import number


@dataclass(frozen=True, eq=False, repr=False)
class Cointegration:
    """The signal's long-run relations, and how each series returns to them. ::

        x[t] - x[t-1] = loadings @ relations.T @ x[t-1] + (lagged changes) + e[t]

    Attributes
    ----------
    rank : int
    relations, relations_se : DataFrame
        Johansen's ``beta`` and its standard errors: a row for each series, and the columns ``ec1``,
        ``ec2``, ... As in statsmodels, the first ``rank`` rows are an identity matrix, so put
        series that belong to the relations first.
    loadings, loadings_se : DataFrame
        ``alpha`` and its standard errors, laid out alike.
    rank_tests : DataFrame
        By the ``rank`` under the null: Johansen's trace ``statistic``, its ``critical_value`` at
        5%, and its ``pvalue``. They come from a plain VAR of a generous order.

    References
    ----------
    Johansen (1991). Estimation and hypothesis testing of cointegration vectors in Gaussian vector
    autoregressive models.
    """

    rank: int
    relations: pd.DataFrame
    relations_se: pd.DataFrame
    loadings: pd.DataFrame
    loadings_se: pd.DataFrame
    rank_tests: pd.DataFrame

    def summary(self, alpha: float = 0.05) -> pd.DataFrame:
        """Both matrices by (``term``, ``relation``, ``series``), with ``1 - alpha`` limits."""
        pairs = {
            "relations": (self.relations, self.relations_se),
            "loadings": (self.loadings, self.loadings_se),
        }
        tables = {
            term: pd.DataFrame({"coef": coef.unstack(), "std err": error.unstack()}, dtype=float)
            for term, (coef, error) in pairs.items()
        }
        table = pd.concat(tables, names=["term", "relation", "series"])
        reach = stats.norm.isf(probability(alpha, "alpha") / 2) * table["std err"]
        return table.assign(lower=table["coef"] - reach, upper=table["coef"] + reach)

    def __repr__(self) -> str:
        tables = [self.summary()] * bool(self.rank) + [self.rank_tests]
        parts = (table.to_string(float_format=partial(number, digits=4)) for table in tables)
        return "\n\n".join([f"Cointegration of rank {self.rank}", *parts])


def cointegration_of(solution: Solution) -> Cointegration | None:
    setup, theta = solution.setup, solution.parameters.theta
    if (tied := setup.structure.restriction) is None:
        return None
    rank, scale, cov = (
        len(tied.relations),
        setup.signal_scaling.channel,
        solution.theta_covariance(),
    )
    by_lag, units = tied.coefs[:, :, :rank], np.outer(scale, 1 / scale[:rank])
    tables = [
        np.vstack([np.eye(rank), theta[tied.relations].T]) / units,
        np.vstack([np.zeros((rank, rank)), np.sqrt(cov.diagonal()[tied.relations]).T]) / units,
        tied.loadings(theta) * units,
        np.sqrt(cov[by_lag[:, None], by_lag].sum(axis=(0, 1))) * units,
    ]
    labels = channel_index(setup.dataset), [f"ec{number + 1}" for number in range(rank)]
    columns = ["statistic", "critical_value", "pvalue"]
    tests = pd.DataFrame(setup.rank_tests, columns=columns).rename_axis("rank")
    relations, relations_se, loadings, loadings_se = (pd.DataFrame(x, *labels) for x in tables)
    return Cointegration(rank, relations, relations_se, loadings, loadings_se, tests)
