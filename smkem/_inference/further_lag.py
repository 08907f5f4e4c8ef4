"""Check links against one more lag than a criterion chose.

Noise can hide a lag from every criterion, since another channel can stand in for it at little cost
in likelihood. That channel's link is false, however large its statistic, and it fades as soon as
the model has the lag. A real link keeps most of its statistic.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from smkem._estimation.fit import Estimate, fit
from smkem._estimation.objective import Problem
from smkem._estimation.starts import Starts
from smkem._inference.fitted import Fitted
from smkem._inference.hypotheses import Outcome, sims_factor, wald_statistic
from smkem._inference.ratio import likelihood_ratios
from smkem._likelihood.whittle import MANY_CHANNELS
from smkem._parallel import one_blas_thread
from smkem._types import BoolArray, FloatArray, IntArray

# A spare lag takes a little from many statistics; counting that would make the test too timid.
_KEPT_SHARE = 2 / 3
# The check can only raise a p-value, so above this it would change no verdict worth its refit.
_LARGEST_CHECKED = 0.2
# Among many channels, a link whose Wald statistic keeps this share is not refitted.
_SCREENED_SHARE = 0.85


def refit_longer(problem: Problem, shorter: Fitted) -> Estimate:
    """Fit a problem with more lags, from the shorter estimate and from a fresh start."""
    longer, likelihood = problem.structure, shorter.likelihood
    own = longer.carried(shorter.problem.structure, shorter.theta, 0.0)
    starts = [own, Starts(longer, likelihood).single()]
    return fit(problem, likelihood, starts=starts, tolerance=0.01, warm=True)


class FurtherLag:
    """An estimate's model with one more lag, which is fitted when a link first needs it."""

    def __init__(self, fitted: Fitted) -> None:
        self._fitted, self._shorter = fitted, fitted.problem.structure
        self._longer = self._shorter.with_order(self._shorter.order + 1)

    def _lengthened(self, values: FloatArray, last_lag: FloatArray | float) -> FloatArray:
        rest = np.zeros(self._longer.size)
        rest[self._longer.coef_positions[-1]] = last_lag
        return self._longer.carried(self._shorter, values, rest)

    @cached_property
    def _problem(self) -> Problem:
        problem = self._fitted.problem
        absent = (problem.fixed[self._shorter.coef_positions] == 0).all(axis=0)
        fixed = self._lengthened(problem.fixed, np.where(absent, 0, np.nan))
        return Problem(self._longer, problem.penalised, fixed)

    @cached_property
    def _refitted(self) -> Fitted:
        with one_blas_thread():
            estimate = refit_longer(self._problem, self._fitted)
        return Fitted(self._problem, estimate.theta, self._fitted.likelihood)

    def _links(self, zeros: IntArray) -> BoolArray:
        """The (caused, causing) pairs that these positions belong to."""
        return np.asarray(np.isin(self._shorter.coef_positions, zeros).any(axis=0))

    def _restriction(self, zeros: IntArray) -> IntArray:
        positions = self._longer.coef_positions[:, self._links(zeros)].ravel()
        return np.asarray(positions[self._problem.free[positions]])

    def _may_fade(self, zeros: IntArray, outcome: Outcome) -> bool:
        """Wald's statistic needs no refit, and is a guide where it agrees with the ratio."""

        def wald(fitted: Fitted, held: IntArray) -> float:
            return wald_statistic(fitted.theta[held], fitted.rough_covariance[np.ix_(held, held)])

        shorter = wald(self._fitted, zeros)
        if not _KEPT_SHARE * shorter < outcome.statistic < shorter / _KEPT_SHARE:
            return True
        return wald(self._refitted, self._restriction(zeros)) < _SCREENED_SHARE * shorter

    def check(
        self,
        restrictions: list[IntArray],
        outcomes: list[Outcome],
        *,
        n_jobs: int | None,
        progress: bool | None,
    ) -> list[Outcome]:
        """The outcomes, with each statistic that fades replaced by what is left of it."""
        checked = list(outcomes)
        suspect = [
            which
            for which, zeros in enumerate(restrictions)
            if outcomes[which].pvalue <= _LARGEST_CHECKED and self._links(zeros).any()
        ]
        if self._shorter.channels >= MANY_CHANNELS:
            suspect = [
                which for which in suspect if self._may_fade(restrictions[which], outcomes[which])
            ]
        if not suspect:
            return checked
        longer = [self._restriction(restrictions[which]) for which in suspect]
        ratios = likelihood_ratios(self._refitted, longer, n_jobs=n_jobs, progress=progress)
        for which, ratio in zip(suspect, ratios, strict=True):
            first = outcomes[which]
            converged = first.converged and ratio.converged
            statistic = sims_factor(self._fitted) * ratio.statistic
            if statistic < _KEPT_SHARE * first.statistic:
                left = Outcome.chi_squared(statistic, first.df, converged)
                checked[which] = replace(left, unchecked_pvalue=first.pvalue)
            else:
                checked[which] = replace(first, converged=converged)
        return checked
