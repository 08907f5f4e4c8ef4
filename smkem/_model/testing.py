"""Hypothesis tests and diagnostics, by channel name."""

import warnings
from collections.abc import Hashable
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import stats

from smkem._checks import choice, probability, whole_number
from smkem._inference import diagnostics, hypotheses
from smkem._inference.further_lag import FurtherLag
from smkem._inference.hypotheses import KINDS, Outcome
from smkem._inference.plain import PlainVAR, fit_plain
from smkem._inference.whiteness import default_lags, portmanteau
from smkem._model.answers import HypothesisTest
from smkem._model.core import ResultsCore
from smkem._types import Channels, IntArray, Seed
from smkem._warnings import ConvergenceWarning


def warn_about(outcomes: list[Outcome]) -> None:
    if stalled := sum(not outcome.converged for outcome in outcomes):
        message = f"The fits behind {stalled} test(s) did not converge; those p-values may be off."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    if failed := sum(outcome.failed for outcome in outcomes):
        message = f"{failed} bootstrap replicate(s) did not converge and were left out."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)


def _answer(outcome: Outcome, signif: float, method: str, title: str, null: str) -> HypothesisTest:
    critical = outcome.critical_value(signif)
    test = HypothesisTest(
        outcome.statistic, critical, outcome.pvalue, outcome.df, signif, method, title, null
    )
    test.converged, test.failed = outcome.converged, outcome.failed
    return test


class TestResults(ResultsCore):
    """Tests of the signal's structure, each conditional on all the channels in the model."""

    __test__ = False

    def _sides(self, caused: Channels | None, causing: Channels | None) -> list[list[int]]:
        dataset = self.model._dataset
        given = [
            None if names is None else dataset.channel_positions(names, argument)
            for names, argument in ((caused, "caused"), (causing, "causing"))
        ]
        named = [position for side in given for position in side or ()]
        if len(set(named)) < len(named):
            raise ValueError("A channel cannot be both caused and causing; name it on one side.")
        rest = [position for position in range(len(self._names)) if position not in named]
        sides = [rest if side is None else side for side in given]
        if not all(sides) or not named:
            raise ValueError("caused and causing each need at least one channel.")
        return sides

    def _about(self, test: HypothesisTest, sides: list[list[int]]) -> HypothesisTest:
        test.caused, test.causing = ([self._names[i] for i in side] for side in sides)
        return test

    def _null_text(self, sides: list[list[int]], verb: str) -> str:
        caused, causing = (", ".join(str(self._names[i]) for i in side) for side in sides)
        return f"H_0: {causing} {'does' if len(sides[1]) == 1 else 'do'} not {verb} {caused}"

    def _testable(self, positions: IntArray) -> IntArray:
        """Those of the positions that the fit left free."""
        problem = self._problem
        if np.nan_to_num(problem.fixed[positions]).any() or not problem.free[positions].any():
            raise ValueError("The fit held these parameters fixed, so they cannot be tested.")
        return np.asarray(positions[problem.free[positions]])

    def _outcomes(
        self,
        restrictions: list[IntArray],
        kind: str,
        draws: int,
        rng: Seed,
        n_jobs: int | None,
        progress: bool | None,
    ) -> list[Outcome]:
        choice(kind, "kind", KINDS)
        fitted = self._estimated("A test")
        if kind == "wald":
            return [hypotheses.wald_test(fitted, zeros) for zeros in restrictions]
        if kind == "bootstrap":
            count, generator = whole_number(draws, "draws", 19), np.random.default_rng(rng)
            return [
                hypotheses.bootstrap_test(
                    fitted, zeros, count, rng=generator, n_jobs=n_jobs, progress=progress
                )
                for zeros in restrictions
            ]
        known = self._ratio_outcomes
        if new := [zeros for zeros in restrictions if frozenset(zeros) not in known]:
            outcomes = hypotheses.ratio_tests(fitted, new, n_jobs=n_jobs, progress=progress)
            if further := self._further_lag:
                outcomes = further.check(new, outcomes, n_jobs=n_jobs, progress=progress)
            known.update(zip(map(frozenset, new), outcomes, strict=True))
        return [known[frozenset(zeros)] for zeros in restrictions]

    @cached_property
    def _ratio_outcomes(self) -> dict[frozenset[int], Outcome]:
        return {}

    @cached_property
    def _further_lag(self) -> FurtherLag | None:
        """None if the order was given, or if the data cannot bear a higher one."""
        if self.order_selection is None or self._with_data._order_problem(self.k_ar + 1):
            return None
        return FurtherLag(self._fitted)

    def test_causality(
        self,
        caused: Channels,
        causing: Channels | None = None,
        kind: str = "lr",
        signif: float = 0.05,
        *,
        draws: int = 199,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> HypothesisTest:
        """Test that the signal of ``causing`` does not Granger-cause that of ``caused``.

        Too low an order makes false links, so if the order was chosen from the data, the likelihood
        ratio test repeats itself with one more lag. A link that loses over a third of its statistic
        there is judged by what is left.

        Parameters
        ----------
        caused, causing : name or list
            In statsmodels' order; pass them by keyword. ``causing`` defaults to all the others.
        kind : {"lr", "wald", "bootstrap"}
            The likelihood ratio keeps its level best. Wald needs no refit, but finds too many
            links where the noise is weakly identified. The bootstrap compares the likelihood
            ratio with its values on data simulated under the null, and suits short samples.
        signif : float
            The level for ``crit_value`` and ``conclusion``.
        draws, rng, n_jobs, progress
            For the bootstrap: the number of replicates, their source of randomness, the number of
            processes, and whether to show a bar.

        Returns
        -------
        HypothesisTest
            With ``test_statistic``, ``pvalue``, ``df`` and ``summary()``.
        """
        signif, sides = probability(signif, "signif"), self._sides(caused, causing)
        zeros = self._testable(self._problem.structure.link_positions(*sides))
        (outcome,) = self._outcomes([zeros], kind, draws, rng, n_jobs, progress)
        warn_about([outcome])
        title = f"Granger causality {KINDS[kind]} test"
        if outcome.unchecked_pvalue is not None:
            title += f", on what is left of the statistic at order {self.k_ar + 1}"
        null = self._null_text(sides, "Granger-cause")
        return self._about(_answer(outcome, signif, kind, title, null), sides)

    def test_inst_causality(
        self,
        causing: Channels,
        signif: float = 0.05,
        *,
        kind: str = "lr",
        draws: int = 199,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> HypothesisTest:
        """Test that the innovations of ``causing`` are uncorrelated with all other channels'.

        The arguments are those of `test_causality`. The relation has no direction.
        """
        signif, sides = probability(signif, "signif"), self._sides(None, causing)
        structure = self._problem.structure
        if structure.diagonal_sigma:
            raise ValueError("error_cov_type='diagonal' rules out instantaneous causality.")
        # Two uncorrelated groups have a Cholesky factor that is zero between them, in any order.
        rows, columns = (np.isin(entries, sides[1]) for entries in structure.sigma_entries)
        zeros = self._testable(structure.sigma_part.start + np.flatnonzero(rows != columns))
        (outcome,) = self._outcomes([zeros], kind, draws, rng, n_jobs, progress)
        warn_about([outcome])
        title = f"Instantaneous causality {KINDS[kind]} test"
        null = self._null_text(sides, "instantaneously cause")
        return self._about(_answer(outcome, signif, kind, title, null), sides)

    def test_noise(self, channel: Hashable, signif: float = 0.05) -> HypothesisTest:
        """Test that a channel has no measurement noise.

        The likelihood ratio, of unpenalised fits, is compared with an equal mixture of zero and
        chi-squared with one degree of freedom, because the null lies on the boundary.
        """
        signif, structure = probability(signif, "signif"), self._problem.structure
        (position,) = self.model._dataset.channel_positions([channel], "channel")
        if position not in structure.noisy:
            raise ValueError(f"{channel!r} was declared noiseless, so there is nothing to test.")
        if not structure.diagonal_noise:
            raise ValueError("test_noise needs noise_cov_type='diagonal'.")
        (pivot,) = self._testable(structure.noise_pivots[[structure.noisy.index(position)]])
        outcome = hypotheses.noise_test(self._estimated("A test"), int(pivot))
        warn_about([outcome])
        title = "Measurement noise likelihood ratio test"
        return _answer(outcome, signif, "lr", title, f"H_0: {self._names[position]} has no noise")

    def test_whiteness(self, nlags: int | None = None, signif: float = 0.05) -> HypothesisTest:
        """A portmanteau test of all channels' residuals together, within trials.

        ``nlags`` defaults to eight more than the order, as far as the trials allow.
        """
        signif, source = probability(signif, "signif"), self._with_data._source
        lags = default_lags(self.k_ar, source) if nlags is None else whole_number(nlags, "nlags")
        lags = min(lags, max(source.recording.lengths) - 1)
        statistic, df, pvalue = portmanteau(self._problem, self._standard, source, lags)
        if df < 1:
            raise ValueError(f"{lags} lags are too few to test a model of order {self.k_ar}.")
        title = "Portmanteau test for residual autocorrelation"
        null = f"H_0: residual autocorrelation up to lag {lags} is zero"
        return _answer(Outcome(statistic, df, pvalue), signif, "portmanteau", title, null)

    @cached_property
    def _plain(self) -> PlainVAR | None:
        return fit_plain(self._with_data._source, self.k_ar)

    def _required_plain(self) -> PlainVAR:
        if self._plain is None:
            raise ValueError(
                f"A plain VAR cannot be fitted: too few runs of {self.k_ar + 1} complete rows, or "
                "rows that it predicts exactly."
            )
        return self._plain

    def plain_causality(
        self, caused: Channels, causing: Channels | None = None, signif: float = 0.05
    ) -> HypothesisTest:
        """The usual F test, in a VAR of the same order that ignores the noise.

        For one complete series it equals statsmodels' ``VAR.test_causality``.
        """
        signif, sides = probability(signif, "signif"), self._sides(caused, causing)
        statistic, df, pvalue = self._required_plain().f_test(*sides)
        title, null = "Plain VAR Granger causality F test", self._null_text(sides, "Granger-cause")
        critical = stats.f.isf(signif, *df)
        return self._about(
            HypothesisTest(statistic, critical, pvalue, df, signif, "f", title, null), sides
        )

    @cached_property
    def _doubts(self) -> list[diagnostics.Doubt]:
        found = diagnostics.doubts(self._fitted, self._names, estimated=self._record is not None)
        if self._record is not None and not self._record.converged:
            message = (
                f"The fit stopped after {len(self._record.objective) - 1} iterations without "
                "converging, so these are not the estimates. Raise maxiter, or lower the order."
            )
            found.insert(0, (ConvergenceWarning, message))
        return found

    def diagnostics(self) -> pd.DataFrame:
        """The doubts about this fit that `NoisyVAR.fit` warns of and `summary` repeats.

        Returns
        -------
        DataFrame
            A row for each doubt, with the class of its ``warning`` and its ``message``.
        """
        rows = [(category.__name__, message) for category, message in self._doubts]
        return pd.DataFrame(rows, columns=["warning", "message"])
