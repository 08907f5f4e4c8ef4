"""The order, taken generously from the plain VAR.

Too low an order makes false links, and a test after choosing the smallest adequate model is not
robust to what the choice left out (Leeb and Poetscher, 2005). The plain VAR needs many lags to
mimic noise, so its order leaves the signal room for whatever the noise does not explain.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg
from statsmodels.iolib.table import SimpleTable
from statsmodels.tools import eval_measures

from smkem._components.structure import Structure
from smkem._constants import (
    LARGEST_ORDER,
    PRIOR_PER_ROW,
    ROWS_PER_COEFFICIENT,
    ROWS_PER_LAG,
    SCHWERT_LAGS,
    SCREENING_LAGS,
)
from smkem._estimation.ascent import maximize
from smkem._estimation.plain import log_dets_by_order
from smkem._estimation.starts import Starts, definite
from smkem._likelihood.interface import Likelihood
from smkem._likelihood.whittle import SpectralLikelihood
from smkem._parallel import one_blas_thread, progress_bar
from smkem._selection.capacity import fit_problem
from smkem._types import FloatArray

_CRITERIA = ("aic", "bic", "hqic")
# Criteria differ by whole units, so a rough ascent is enough.
_TOLERANCE = 0.03


class OrderSelection:
    """Information criteria by order, as `NoisyVAR.select_order` returns them.

    Attributes
    ----------
    ics : DataFrame
        Indexed by ``order``, with ``llf``, ``aic``, ``bic``, ``hqic`` and ``converged``. From
        `NoisyVAR.select_order` they are the noisy model's, on the likelihood that its fits used. In
        `NoisyVARResults.order_selection` they are the plain VAR's.
    aic, bic, hqic : int
        The order that each criterion chooses; also in the dict ``selected_orders``.
    order : int
        The order at which ``order=None`` tests links, which on noisy data is longer than those.
    """

    def __init__(self, ics: pd.DataFrame, order: int) -> None:
        self.ics, self.order = ics, order
        self.selected_orders = {name: int(ics[name].idxmin()) for name in _CRITERIA}
        self.aic, self.bic, self.hqic = self.selected_orders.values()

    def summary(self) -> Any:
        """A table of the criteria, in which a star marks each one's minimum."""
        rows = [
            [
                f"{row['llf']:.2f}" + ("" if row["converged"] else " (not converged)"),
                *(
                    f"{row[c]:.2f}{'*' if order == self.selected_orders[c] else ' '}"
                    for c in _CRITERIA
                ),
            ]
            for order, row in self.ics.iterrows()
        ]
        headers = ["Log Likelihood", *(name.upper() for name in _CRITERIA)]
        title = f"Order selection (* marks the minima; the tests take {self.order})"
        return SimpleTable(rows, headers, [str(order) for order in self.ics.index], title=title)

    def _repr_html_(self) -> str:
        return str(self.summary().as_html())

    def __repr__(self) -> str:
        return (
            f"OrderSelection(order={self.order}, aic={self.aic}, bic={self.bic}, hqic={self.hqic})"
        )


def largest_order(structure: Structure, likelihood: Likelihood) -> int:
    """Schwert's (1989) rule, held to what the sample and the trials allow."""
    recording = likelihood.recording
    rows = int(recording.observed.min())
    most_lags = rows / (ROWS_PER_COEFFICIENT * recording.channels)
    most_lags = max(min(most_lags, max(recording.lengths) / ROWS_PER_LAG), 2)
    held = (PRIOR_PER_ROW * rows / max(recording.channels - 2, 1e-9)) ** (1 / 3)
    order = int(min(SCHWERT_LAGS * (rows / 100) ** 0.25, most_lags, max(held, 2), LARGEST_ORDER))
    while order > 1 and fit_problem(structure.with_order(order), likelihood):
        order -= 1
    return order


def generous_order(likelihood: Likelihood, largest: int) -> OrderSelection:
    """One lag more than the plain VAR needs, and at most ``largest``.

    A needless lag's ``k^2`` partial correlations are independent and normal, and with Bartlett's
    correction their squares add up to twice its gain in log-likelihood. Most links are absent, so
    those between channels are weighted down to the variance of the ``k`` own ones. A lag is needed
    if that sum is ``sqrt(2)`` standard deviations above its mean. For two channels this is AIC.
    """
    recording = likelihood.recording
    k, orders = recording.channels, np.arange(1, largest + 1)
    rows = recording.observed.mean() * recording.trial_weight * recording.distinct_share
    if not isinstance(likelihood, SpectralLikelihood):
        rows = max(rows - largest * len(recording.trials), rows / 2)
    covariance = definite(likelihood.lagged_covariance(largest))
    log_dets, squares = log_dets_by_order(covariance, k), _partial_correlations(covariance, k) ** 2
    own = np.einsum("lii->l", squares) / np.maximum(squares.sum(axis=(1, 2)), 1e-300)
    weight = 1 / np.sqrt(max(k - 1, 1))
    ratios = -(rows - k * orders[1:] - 1.5) * np.diff(log_dets) * (own + weight * (1 - own))[1:]
    gains = ratios - k * (1 + weight * (k - 1)) - 2 * np.sqrt(k * min(k, 2))
    needed = 1 + int(np.argmax(np.cumsum([0, *gains])))
    in_units = log_dets + 2 * np.log(recording.scaling.channel).sum()
    llf = -rows / 2 * (in_units + k * (1 + np.log(2 * np.pi)))
    sizes = k * (k * orders + recording.regressors) + k * (k + 1) // 2
    return OrderSelection(_criteria(llf, rows, sizes, True), min(needed + 1, largest))


def _partial_correlations(covariance: FloatArray, k: int) -> FloatArray:
    """By lag, between the forward and the backward errors, each whitened symmetrically."""
    cholesky = np.linalg.cholesky(covariance[k:, k:])
    explained = linalg.solve_triangular(cholesky, covariance[k:, :k], lower=True).reshape(-1, k, k)
    gains = explained.swapaxes(1, 2) @ explained
    values, vectors = np.linalg.eigh(covariance[:k, :k] - np.cumsum(gains, axis=0) + gains)
    forward = (vectors / np.sqrt(np.abs(values))[:, None]) @ vectors.swapaxes(1, 2)
    left, _, right = np.linalg.svd(
        np.einsum("lilj->lij", cholesky.reshape(-1, k, len(explained), k))
    )
    return np.asarray(left @ right @ explained @ forward)


def _criteria(llf: Any, rows: float, sizes: Any, converged: Any) -> pd.DataFrame:
    llf, sizes = np.asarray(llf), np.asarray(sizes)
    criteria = {name: getattr(eval_measures, name)(llf, rows, sizes) for name in _CRITERIA}
    index = pd.RangeIndex(1, len(llf) + 1, name="order")
    return pd.DataFrame({"llf": llf, **criteria, "converged": converged}, index)


def noisy_criteria(largest: Structure, likelihood: Likelihood, *, stop_early: bool) -> pd.DataFrame:
    """The noisy model's criteria at orders 1, 2, ..., each fitted afresh and from the one below."""
    recording, rows, below = likelihood.recording, [], None
    with one_blas_thread(), progress_bar("Orders", largest.order) as bar:
        for order in range(1, largest.order + 1):
            structure = largest.with_order(order)
            starts = Starts(structure, likelihood).first()[:1]
            if below is not None:
                starts.append(structure.carried(below.structure, below.theta, 0.0))
            below = maximize(structure, likelihood, starts=starts, tolerance=_TOLERANCE, warm=True)
            rows.append((below.loglike + recording.log_jacobian, structure.size, below.converged))
            llf, sizes, converged = zip(*rows, strict=True)
            table = _criteria(llf, recording.observed_rows, sizes, converged)
            bar.update()
            if stop_early and order - table["aic"].idxmin() >= SCREENING_LAGS:
                break
    return table
