"""The tests of one fit's links, and the table of what they add up to."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from smkem._checks import choice, whole_number
from smkem._constants import FEW_CHANNELS, MADE_UP_SIZE
from smkem._estimation.covariance import wald_statistic
from smkem._estimation.plain import PlainVAR
from smkem._inference import hypotheses, verdicts
from smkem._inference.fitted import Fitted
from smkem._inference.hypotheses import KINDS, Outcome
from smkem._inference.mixing import Mixing
from smkem._inference.ratio import Ratio, likelihood_ratios
from smkem._inference.robustness import Robustness, assumption_of
from smkem._inference.verdicts import ANY_NOISE, NO_NOISE, WHITE_NOISE, Evidence, adjusted
from smkem._parallel import one_blas_thread
from smkem._types import BoolArray, FloatArray, IntArray, Seed
from smkem._warnings import ConvergenceWarning

# The positions of the caused channels, and of the causing ones.
Sides = list[list[int]]
_UNIT_ROOT = "a plain VAR finds it if the series are stationary, which the data do not show"


@dataclass(frozen=True)
class Effort:
    """How a test that refits goes about it."""

    draws: int = 199
    rng: Seed = None
    n_jobs: int | None = None
    progress: bool | None = None
    sensitivity: bool | None = None  # whether to find `noise_needed`


def warn_about(outcomes: list[Outcome]) -> None:
    if stalled := sum(not outcome.converged for outcome in outcomes):
        message = f"The fits behind {stalled} test(s) did not converge; those p-values may be off."
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    if failed := sum(outcome.failed for outcome in outcomes):
        message = f"{failed} bootstrap replicate(s) did not converge and were left out."
        warnings.warn(message, ConvergenceWarning, stacklevel=4)


@dataclass(frozen=True)
class Circumstances:
    """What the tests must know of how a fit came about."""

    covariance: Callable[[], FloatArray] | None = None  # of theta, if another kind was asked for
    shows_noise: bool = False  # whether spikes do
    has_sensors: bool = True  # whether the channels may mix their sources
    extra_lags: int = 0  # last lags that the tests leave free, for integrated series
    least_squares: PlainVAR | None = None  # of the prepared data, if that is the noise-free model
    if_stationary: PlainVAR | None = None  # with no extra lags, if the integration was chosen


class LinkTests:
    """Each likelihood ratio is computed once."""

    def __init__(self, fitted: Fitted, circumstances: Circumstances | None = None) -> None:
        self.fitted, self._about = fitted, circumstances or Circumstances()
        self._lags = fitted.problem.structure.order - self._about.extra_lags
        self._known: dict[tuple[int, frozenset[int]], Ratio] = {}
        self._needed: dict[tuple[frozenset[int], float], float] = {}
        self._mixing, self._robustness = Mixing(fitted), Robustness(fitted)

    def positions(self, link: Sides, fitted: Fitted | None = None) -> IntArray:
        """The coefficients that are zero if the link is absent."""
        problem = (fitted or self.fitted).problem
        return problem.testable(problem.structure.link_positions(link[0], link[1], self._lags))

    def _ratios(self, fitted: Fitted, restrictions: list[IntArray], effort: Effort) -> list[Ratio]:
        keys = [(id(fitted), frozenset(zeros)) for zeros in restrictions]
        if new := {k: z for k, z in zip(keys, restrictions, strict=True) if k not in self._known}:
            found = likelihood_ratios(
                fitted, list(new.values()), n_jobs=effort.n_jobs, progress=effort.progress
            )
            self._known.update(zip(new, found, strict=True))
        return [self._known[key] for key in keys]

    def _link_ratios(self, fitted: Fitted, links: list[Sides], effort: Effort) -> list[Ratio]:
        return self._ratios(fitted, [self.positions(link, fitted) for link in links], effort)

    def of_links(self, links: list[Sides], kind: str, effort: Effort) -> list[Outcome]:
        """Without noise the tests are those of least squares, as in statsmodels."""
        choice(kind, "kind", KINDS)
        plain = self._about.least_squares
        is_robust = kind != "lr" and self._about.covariance is not None
        if plain and not (self.fitted.problem.has_noise or is_robust or kind == "bootstrap"):
            return [hypotheses.least_squares_test(plain, link[0], link[1], kind) for link in links]
        return self.outcomes([self.positions(link) for link in links], kind, effort)

    def outcomes(self, restrictions: list[IntArray], kind: str, effort: Effort) -> list[Outcome]:
        """The test that each set of positions is zero."""
        choice(kind, "kind", KINDS)
        fitted = self.fitted
        restrictions = [fitted.problem.testable(zeros) for zeros in restrictions]
        if kind == "lr":
            outcomes = list(map(Outcome.of_ratio, self._ratios(fitted, restrictions, effort)))
        elif kind == "bootstrap":
            count, rng = whole_number(effort.draws, "draws", 19), np.random.default_rng(effort.rng)
            outcomes = [
                hypotheses.bootstrap_test(
                    fitted, zeros, count, rng=rng, n_jobs=effort.n_jobs, progress=effort.progress
                )
                for zeros in restrictions
            ]
        else:
            cov = self._about.covariance() if self._about.covariance else None
            outcomes = [hypotheses.wald_test(fitted, zeros, cov, kind) for zeros in restrictions]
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
        problem, kind = self.fitted.problem, kind or "lr"
        # A link that the fit held at zero is absent by assumption, and has no test.
        held = (
            problem.fixed[problem.structure.link_positions(link[0], link[1])] == 0 for link in links
        )
        tested = np.flatnonzero([not is_zero.all() for is_zero in held])
        outcomes = self.of_links([links[row] for row in tested], kind, effort)
        numbers = np.tile([np.nan, 0, np.nan], (len(links), 1))
        for row, outcome in zip(tested, outcomes, strict=True):
            numbers[row] = outcome.statistic, outcome.df, outcome.pvalue
        usual = _f_pvalues(plain, links)
        table = sizes[["gc"]].assign(
            statistic=numbers[:, 0],
            df=numbers[:, 1].astype(int),
            pvalue=numbers[:, 2],
            pvalue_adj=adjusted(numbers[:, 2], adjust),
            plain_gc=sizes["plain_gc"],
            plain_pvalue=usual,
            plain_pvalue_adj=adjusted(usual, adjust),
        )
        table.attrs.update(test=KINDS[kind], alpha=alpha, adjust=adjust, order=self._lags, faded=[])
        with one_blas_thread():
            evidence = self._evidence(table, links, effort)
        words = [verdicts.verdict(each) for each in evidence]
        return table.assign(
            verdict=[word for word, _ in words],
            reason=[reason for _, reason in words],
            survives=[each.survives for each in evidence],
            noise_needed=np.array([each.noise_needed for each in evidence]),
        )

    def _evidence(self, table: pd.DataFrame, links: list[Sides], effort: Effort) -> list[Evidence]:
        about, problem = self._about, self.fitted.problem
        alpha, adjust, pvalues = table.attrs["alpha"], table.attrs["adjust"], table["pvalue"].values
        found = (table["pvalue_adj"] <= alpha).to_numpy()
        plain_finds = (table["plain_pvalue_adj"] <= alpha).to_numpy() & np.isfinite(pvalues)
        noise_free = self._noise_free_pvalues(links, plain_finds)
        survives = self._survives(links, pvalues, found, noise_free, alpha, adjust, effort)
        if_stationary = adjusted(_f_pvalues(about.if_stationary, links), adjust) <= alpha
        is_smaller = ~(table["gc"] > MADE_UP_SIZE * table["plain_gc"]).to_numpy()
        is_wanted = effort.sensitivity
        if is_wanted is None:
            is_wanted = problem.structure.channels <= FEW_CHANNELS
        linked, evidence = [links[row] for row in np.flatnonzero(found)], []
        for row, link in enumerate(links):
            needed, beats_plain, objection = np.nan, False, ""
            if plain_finds[row] and is_wanted:
                level = verdicts.own_level(pvalues, row, alpha, adjust)
                # The other links' p-values, and so this one's level, are not those without noise.
                without = min(noise_free[row], level / 2) if survives[row] else 1.0
                needed = self._noise_needed(link, level, without, effort)
            elif plain_finds[row] and found[row] and self._robustness.is_widest:
                needed = np.inf
            if found[row]:
                beats_plain = not plain_finds[row] and (
                    about.shows_noise or self._robustness.beats_plain()
                )
                objection = self._mixing_objection(link, linked)
            elif (
                plain_finds[row] and is_smaller[row] and pvalues[row] > alpha and problem.has_noise
            ):
                (ratio,) = self._link_ratios(self.fitted, [link], effort)
                beats_plain = self._robustness.beats_plain(ratio)
            elif if_stationary[row] and not plain_finds[row]:
                objection = _UNIT_ROOT
            evidence.append(
                Evidence(
                    found[row], plain_finds[row], survives[row], needed, beats_plain, objection
                )
            )
        return evidence

    def _noise_free_pvalues(self, links: list[Sides], rows: BoolArray) -> FloatArray:
        """Of some links, on the data as they were prepared; NaN for the others."""
        pvalues, chosen = np.full(len(links), np.nan), [links[row] for row in np.flatnonzero(rows)]
        if self._about.least_squares is not None:
            pvalues[rows] = _f_pvalues(self._about.least_squares, chosen)
        elif chosen and not self.fitted.problem.structure.has_indicators:
            plain = self._robustness.without_noise  # a regular model, which Wald's test suits
            pvalues[rows] = [
                stats.chi2.sf(
                    wald_statistic(plain.posterior, zeros, plain.theta[zeros]), len(zeros)
                )
                for zeros in (self.positions(link, plain) for link in chosen)
            ]
        return pvalues

    def _survives(
        self,
        links: list[Sides],
        pvalues: FloatArray,
        found: BoolArray,
        noise_free: FloatArray,
        alpha: float,
        adjust: str | None,
        effort: Effort,
    ) -> list[str]:
        """A narrower assumption is tried where a link fails the fit's own, and stands without."""

        def stands(others: FloatArray) -> BoolArray:
            merged = adjusted(np.where(np.isnan(others), pvalues, others), adjust)
            return np.asarray(~np.isnan(others) & (merged <= alpha))

        own, white = assumption_of(self.fitted.problem), np.full(len(links), np.nan)
        rows = stands(noise_free) & ~found & (own == ANY_NOISE)
        if rows.any():
            chosen = [links[row] for row in np.flatnonzero(rows)]
            ratios = self._link_ratios(self._robustness.white, chosen, effort)
            white[rows] = [ratio.pvalue for ratio in ratios]
        cases = [stands(white), found, stands(noise_free)]
        return list(np.select(cases, [WHITE_NOISE, own, NO_NOISE], "").tolist())

    def _noise_needed(self, link: Sides, level: float, noise_free: float, effort: Effort) -> float:
        if (key := (frozenset(self.positions(link)), level)) not in self._needed:
            base = self._robustness.noisy
            (ratio,) = self._link_ratios(base, [link], effort)
            zeros = self.positions(link, base)
            self._needed[key] = self._robustness.noise_needed(zeros, ratio, noise_free, level)
        return self._needed[key]

    def _mixing_objection(self, link: Sides, linked: list[Sides]) -> str:
        """Between groups it must hold for every pair."""
        # Mixing is judged by the periodogram of stationary channels.
        is_judged = self._about.has_sensors and not self._about.extra_lags
        if not is_judged or self.fitted.problem.structure.has_indicators:
            return ""
        reasons = [
            self._mixing.reason(caused, causing, both_ways=link[::-1] in linked)
            for caused in link[0]
            for causing in link[1]
        ]
        return str(reasons[0]) if all(reasons) else ""


def _f_pvalues(plain: PlainVAR | None, links: list[Sides]) -> FloatArray:
    return np.array([plain.f_test(*link)[2] if plain else np.nan for link in links], dtype=float)
