"""From the tests of every link to a word for each."""

import numpy as np
import pandas as pd
from statsmodels.stats.multitest import multipletests

from smkem._types import FloatArray

LINK, HIDDEN, MADE_UP, NO_LINK = "link", "hidden by noise", "made up by noise", "no link"
INCONCLUSIVE = "inconclusive"
ADJUSTMENTS = ("holm", "bonferroni", "fdr_bh", "fdr_by", None)


def adjusted(pvalues: FloatArray, method: str | None) -> FloatArray:
    result, tested = pvalues.copy(), np.isfinite(pvalues)
    if method == "holm" and tested.any():
        # statsmodels' Holm forces a garbage collection, which takes longer than a whole fit.
        order = np.flatnonzero(tested)[np.argsort(pvalues[tested])]
        stepped = np.maximum.accumulate(pvalues[order] * np.arange(len(order), 0, -1))
        result[order] = np.minimum(stepped, 1)
    elif method is not None and tested.any():
        result[tested] = multipletests(pvalues[tested], method=method)[1]
    return result


def with_verdicts(table: pd.DataFrame, alpha: float, objections: list[str]) -> pd.DataFrame:
    """Add ``verdict`` and ``reason``. An objection is why a link that was found may not be one."""
    real, plain_pvalue = table["pvalue_adj"] <= alpha, table["plain_pvalue_adj"]
    reasons = np.where(real, objections, "")
    cases = [reasons != "", real & (plain_pvalue > alpha), real, plain_pvalue <= alpha]
    verdicts = np.select(cases, [INCONCLUSIVE, HIDDEN, LINK, MADE_UP], NO_LINK)
    return table.assign(verdict=verdicts, reason=reasons)
