"""``test_normality`` gives an array in ``MLEResults``, and one joint test in ``VARResults``."""

from typing import Any

import numpy as np
from scipy import stats

from smkem._model.answers import HypothesisTest

_JOINT = ("test_statistic", "pvalue", "df", "crit_value", "signif", "conclusion", "summary")


class NormalityTests(np.ndarray[Any, np.dtype[np.float64]]):
    """A row for each channel, with the fields of the joint test as attributes."""

    @classmethod
    def of(cls, rows: Any, signif: float) -> "NormalityTests":
        """The residuals are whitened across channels, so their statistics add up."""
        table = np.array(rows, dtype=float).view(cls)
        statistic, df = float(table[:, 0].sum()), 2 * len(table)
        joint = HypothesisTest(
            statistic,
            stats.chi2.isf(signif, df),
            stats.chi2.sf(statistic, df),
            df,
            signif,
            "jarquebera",
            "Normality test by skewness and kurtosis",
            "H_0: the residuals are normally distributed",
        )
        vars(table).update({name: getattr(joint, name) for name in _JOINT})
        return table

    def __getitem__(self, key: Any) -> Any:
        return np.asarray(self)[key]

    def __repr__(self) -> str:
        return repr(np.asarray(self))
