"""From the tests of every link to a word for each.

A test that fails to reject is no evidence that noise made a link up. That verdict needs data which
show the noise, and which rule out a link of the plain VAR's size.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.stats.multitest import multipletests

from smkem._inference.fitted import Fitted
from smkem._types import BoolArray, FloatArray

LINK, HIDDEN, MADE_UP, NO_LINK = "link", "hidden by noise", "made up by noise", "no link"
INCONCLUSIVE = "inconclusive"
ADJUSTMENTS = ("holm", "bonferroni", "fdr_bh", "fdr_by", None)
_CONFIDENCE = 0.95


class Evidence(NamedTuple):
    """What decides about a link that the plain VAR finds and this model does not."""

    noise_is_shown: bool
    is_adjusted: bool  # whether the plain VAR saw a fault of the data that the model allows for
    noise_explains: bool  # whether it was found until it was checked with noise
    faded: bool
    largest_size: float
    plain_size: float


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


def largest_size(fitted: Fitted, caused: list[int], causing: list[int]) -> float:
    """An upper confidence limit for a link's Granger causality, which errs on the high side.

    With ``B`` the link's coefficients and ``P`` the covariance of the cause's lags given the other
    channels' past, the size is at most ``trace(Sigma^-1 B P B')``. The root of that is a norm of
    ``B``, whose error is at most that of ``B`` in its worst direction.
    """
    parameters, structure = fitted.parameters, fitted.problem.structure
    lags = np.arange(len(parameters.lag_precision)).reshape(structure.order, -1)[:, causing].ravel()
    unpredicted = np.linalg.pinv(parameters.lag_precision[np.ix_(lags, lags)])
    precision = np.linalg.pinv(parameters.sigma[np.ix_(caused, caused)], hermitian=True)
    metric = np.kron(precision, unpredicted)
    positions = structure.coef_positions[:, caused][:, :, causing].swapaxes(0, 1).ravel()
    coefs, errors = fitted.theta[positions], fitted.rough_covariance[np.ix_(positions, positions)]
    worst = np.abs(np.linalg.eigvals(metric @ errors)).max()
    root = np.sqrt(abs(coefs @ metric @ coefs)) + stats.norm.ppf(_CONFIDENCE) * np.sqrt(worst)
    return float(len(caused) * np.log1p(root**2 / len(caused)))


def of_plain_finding(evidence: Evidence) -> tuple[str, str]:
    """The verdict and the reason for a link that the plain VAR alone finds."""
    if evidence.noise_explains:
        return INCONCLUSIVE, "the data show no noise, but noise that they allow would explain it"
    if evidence.largest_size < evidence.plain_size:
        if evidence.noise_is_shown:
            return MADE_UP, ""
        if evidence.is_adjusted:
            return NO_LINK, "the plain VAR finds it because it lacks this model's assumptions"
    if evidence.faded:
        return INCONCLUSIVE, "it fades with one more lag"
    if evidence.noise_is_shown:
        return INCONCLUSIVE, "noise can explain it, but so can a link of the plain VAR's size"
    return INCONCLUSIVE, "the two tests fall on either side of the level, and no noise is evident"


def with_verdicts(
    table: pd.DataFrame,
    alpha: float,
    objections: list[str],
    disputed: dict[int, Evidence],
    noise_is_shown: bool,
) -> pd.DataFrame:
    """Add ``verdict`` and ``reason``.

    An objection is why a link that was found may not be one. ``disputed`` has the rows that the
    plain VAR alone finds.
    """
    real = (table["pvalue_adj"] <= alpha).to_numpy()
    hidden = real & (table["plain_pvalue_adj"] > alpha).to_numpy() & noise_is_shown
    reasons = np.where(real, objections, "").tolist()
    cases = [np.array(reasons) != "", hidden, real]
    verdicts = np.select(cases, [INCONCLUSIVE, HIDDEN, LINK], NO_LINK).tolist()
    for row, evidence in disputed.items():
        verdicts[row], reasons[row] = of_plain_finding(evidence)
    return table.assign(verdict=verdicts, reason=reasons)


def with_unit_root_doubts(table: pd.DataFrame, found_if_stationary: BoolArray) -> pd.DataFrame:
    """A unit root that a test failed to reject is no evidence against a link that it hides."""
    doubted = found_if_stationary & (table["verdict"] == NO_LINK) & (table["reason"] == "")
    reason = "a plain VAR finds it if the series are stationary, which the data do not show"
    return table.assign(
        verdict=table["verdict"].mask(doubted, INCONCLUSIVE),
        reason=table["reason"].mask(doubted, reason),
    )
