"""The tests of one fit's links: which test, which checks, and what they add up to."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from smkem._checks import choice, whole_number
from smkem._inference import capacity, hypotheses, noise_evidence, shared_noise
from smkem._inference.fitted import Fitted
from smkem._inference.further_lag import FurtherLag
from smkem._inference.hypotheses import KINDS, Outcome
from smkem._inference.mixing import Mixing
from smkem._inference.plain import PlainVAR
from smkem._inference.verdicts import (
    Evidence,
    adjusted,
    largest_size,
    with_unit_root_doubts,
    with_verdicts,
)
from smkem._types import FloatArray, IntArray, Seed
from smkem._warnings import ConvergenceWarning

# The positions of the caused channels, and of the causing ones.
Sides = list[list[int]]


@dataclass(frozen=True)
class Effort:
    """How a test that refits goes about it."""

    draws: int = 199
    rng: Seed = None
    n_jobs: int | None = None
    progress: bool | None = None


def warn_about(outcomes: list[Outcome]) -> None:
    if stalled := sum(not outcome.converged for outcome in outcomes):
        message = f"The fits behind {stalled} test(s) did not converge; those p-values may be off."
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    if failed := sum(outcome.failed for outcome in outcomes):
        message = f"{failed} bootstrap replicate(s) did not converge and were left out."
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    if shortfall := max((outcome.shortfall for outcome in outcomes), default=0):
        message = (
            f"A restricted fit has led to an optimum {shortfall:.2g} higher than the fit's. "
            "The tests use that one. The data support several models, so do not rely on the sizes."
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=4)


@dataclass(frozen=True)
class Circumstances:
    """What the tests must know of how a fit came about. The dear parts are found on demand."""

    order_was_chosen: bool = False
    noise_was_chosen: bool = False  # with no parameter held
    noise_pvalue: float | None = None  # if the fit has tested for noise
    with_noise: Callable[[], Fitted] | None = None  # if that has set the noise to zero
    covariance: Callable[[], FloatArray] | None = None  # of theta, if another kind was asked for
    masks_spikes: bool = False
    is_adjusted: bool = False  # whether the data differ in any other way from the plain VAR's
    surplus: int = 0  # last lags that the tests leave free, for integrated series
    least_squares: PlainVAR | None = None  # if that is the same model, and has the tests already
    if_stationary: PlainVAR | None = None  # with no surplus, if the integration was chosen


class LinkTests:
    """Each likelihood ratio is computed once."""

    def __init__(self, fitted: Fitted, circumstances: Circumstances | None = None) -> None:
        self.fitted, self._about = fitted, circumstances or Circumstances()
        self._ratios: dict[frozenset[int], Outcome] = {}
        self._mixing, self._shared_noise = Mixing(fitted), shared_noise.SharedNoise(fitted)

    @cached_property
    def _further_lag(self) -> FurtherLag | None:
        """None if the order was given, or if the data cannot bear a higher one."""
        structure = self.fitted.problem.structure
        longer = structure.with_order(structure.order + 1)
        if not self._about.order_was_chosen or capacity.fit_problem(longer, self.fitted.likelihood):
            return None
        return FurtherLag(self.fitted)

    @cached_property
    def noise_is_shown(self) -> bool:
        problem, pvalue = self.fitted.problem, self._about.noise_pvalue
        if self._about.masks_spikes or len(self.fitted.theta[problem.structure.loading_part]):
            return True
        if pvalue is None:
            # Noise of a size that the user has fixed is known to be there.
            if np.nan_to_num(problem.fixed[problem.structure.noise_pivots]).any():
                return True
            pvalue = noise_evidence.noise_pvalue(self.fitted)
        return pvalue < noise_evidence.LEVEL

    def _checked_with_noise(self, zeros: IntArray, outcome: Outcome) -> Outcome:
        is_link = np.isin(zeros, self.fitted.problem.structure.coef_positions).any()
        if self._about.with_noise and is_link and noise_evidence.needs_check(outcome):
            return noise_evidence.checked(self._about.with_noise(), zeros, outcome)
        return outcome

    def positions(self, link: Sides) -> IntArray:
        """The coefficients that are zero if the link is absent."""
        structure = self.fitted.problem.structure
        tested = structure.coef_positions[: structure.order - self._about.surplus]
        return tested[:, link[0]][:, :, link[1]].ravel()

    def _by_least_squares(self, plain: PlainVAR, zeros: IntArray, kind: str) -> Outcome:
        pairs = np.isin(self.fitted.problem.structure.coef_positions[0], zeros)
        caused, causing = (np.flatnonzero(pairs.any(axis=axis)).tolist() for axis in (1, 0))
        return Outcome.chi_squared(plain.chi_squared(caused, causing, kind), len(zeros))

    def testable(self, positions: IntArray) -> IntArray:
        """Those of the positions that the fit left free."""
        problem = self.fitted.problem
        if np.nan_to_num(problem.fixed[positions]).any() or not problem.free[positions].any():
            raise ValueError("The fit held these parameters fixed, so they cannot be tested.")
        return np.asarray(positions[problem.free[positions]])

    def outcomes(self, restrictions: list[IntArray], kind: str, effort: Effort) -> list[Outcome]:
        """The test that each set of positions is zero."""
        choice(kind, "kind", KINDS)
        fitted, restrictions = self.fitted, [self.testable(zeros) for zeros in restrictions]
        n_jobs, progress = effort.n_jobs, effort.progress
        plain = self._about.least_squares
        if kind == "wald" and plain and not self._about.covariance:
            outcomes = [self._by_least_squares(plain, zeros, kind) for zeros in restrictions]
        elif kind == "wald":
            cov = self._about.covariance() if self._about.covariance else None
            outcomes = [hypotheses.wald_test(fitted, zeros, cov) for zeros in restrictions]
        elif kind == "bootstrap":
            count, rng = whole_number(effort.draws, "draws", 19), np.random.default_rng(effort.rng)
            outcomes = [
                hypotheses.bootstrap_test(
                    fitted, zeros, count, rng=rng, n_jobs=n_jobs, progress=progress
                )
                for zeros in restrictions
            ]
        else:
            if new := [zeros for zeros in restrictions if frozenset(zeros) not in self._ratios]:
                if plain:
                    found = [self._by_least_squares(plain, zeros, kind) for zeros in new]
                else:
                    found = hypotheses.ratio_tests(fitted, new, n_jobs=n_jobs, progress=progress)
                if further := self._further_lag:
                    found = further.check(new, found, n_jobs=n_jobs, progress=progress)
                found = list(map(self._checked_with_noise, new, found))
                self._ratios.update(zip(map(frozenset, new), found, strict=True))
            outcomes = [self._ratios[frozenset(zeros)] for zeros in restrictions]
        warn_about(outcomes)
        return outcomes

    def table(
        self,
        sizes: pd.DataFrame,
        links: list[Sides],
        plain: PlainVAR | None,
        *,
        kind: str | None,
        alpha: float,
        adjust: str | None,
        effort: Effort,
    ) -> pd.DataFrame:
        """``sizes``, which has ``gc`` and ``plain_gc`` for each of the links, with their tests."""
        problem = self.fitted.problem
        positions = [self.positions(link) for link in links]
        # A link that the fit held at zero is absent by assumption, and has no test.
        tested = [n for n, zeros in enumerate(positions) if (problem.fixed[zeros] != 0).any()]
        kind = kind or "lr"
        outcomes = self.outcomes([positions[n] for n in tested], kind, effort)
        numbers = np.tile([np.nan, 0, np.nan], (len(links), 1))
        unchecked = np.full(len(links), np.nan)
        for row, outcome in zip(tested, outcomes, strict=True):
            numbers[row] = outcome.statistic, outcome.df, outcome.pvalue
            faded = outcome.unchecked_pvalue is not None
            unchecked[row] = outcome.unchecked_pvalue if faded else outcome.pvalue
        usual = np.array([plain.f_test(*link)[2] if plain else np.nan for link in links])
        table = sizes[["gc"]].assign(
            statistic=numbers[:, 0],
            df=numbers[:, 1].astype(int),
            pvalue=numbers[:, 2],
            pvalue_adj=adjusted(numbers[:, 2], adjust),
            plain_gc=sizes["plain_gc"],
            plain_pvalue=usual,
            plain_pvalue_adj=adjusted(usual, adjust),
        )
        real = (table["pvalue_adj"] <= alpha).to_numpy()
        found = [link for link, is_real in zip(links, real, strict=True) if is_real]
        objections = [self._objection(link, found) for link in links]
        is_plain = (table["plain_pvalue_adj"] <= alpha).to_numpy()
        disputed = {
            row: self._evidence(links[row], outcome, plain, table["plain_gc"].iloc[row])
            for row, outcome in zip(tested, outcomes, strict=True)
            if plain and is_plain[row] and not real[row]
        }
        is_shown = (real & ~is_plain).any() and self.noise_is_shown
        table = with_verdicts(table, alpha, objections, disputed, bool(is_shown))
        if stationary := self._about.if_stationary:
            pvalues = np.full(len(links), np.nan)
            pvalues[tested] = [stationary.f_test(*links[row])[2] for row in tested]
            table = with_unit_root_doubts(table, adjusted(pvalues, adjust) <= alpha)
        order = problem.structure.order - self._about.surplus
        table.attrs.update(test=KINDS[kind], alpha=alpha, adjust=adjust, order=order)
        table.attrs["faded"] = list(table.index[(adjusted(unchecked, adjust) <= alpha) & ~real])
        return table

    def _evidence(self, link: Sides, outcome: Outcome, plain: PlainVAR, size: float) -> Evidence:
        if np.isnan(size):  # an unstable VAR has no size but that of its F statistic
            statistic, (restrictions, _), _ = plain.f_test(*link)
            size = np.log1p(statistic * restrictions / plain.df_resid)
        return Evidence(
            self.noise_is_shown,
            self._about.is_adjusted,
            outcome.pvalue_without_noise is not None,
            outcome.unchecked_pvalue is not None,
            largest_size(self.fitted, *link),
            size,
        )

    def _objection(self, link: Sides, found: list[Sides]) -> str:
        """Why a link that was found may be none. Between groups it must hold for every pair."""
        # Mixing is judged by the periodogram of stationary channels.
        if link not in found or self._about.surplus or self.fitted.problem.structure.has_indicators:
            return ""
        if self._about.noise_was_chosen and self._shared_noise.explains(*link):
            return shared_noise.REASON
        reasons = [
            self._mixing.reason(caused, causing, both_ways=link[::-1] in found)
            for caused in link[0]
            for causing in link[1]
        ]
        return str(reasons[0]) if all(reasons) else ""
