"""Under which assumptions about the noise a link stands.

Noise and signal cannot always be told apart, so the answer is nested: a link may stand if there is
no noise, if the noise is white, or under any smooth noise; and it takes some least share of noise
to explain it away (compare Cinelli and Hazlett, 2020). Nothing here changes the fit's own p-value.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import stats

from smkem._components.base import Component, Context, resolve_all
from smkem._components.colored import Colored
from smkem._components.structure import Structure
from smkem._components.white import White
from smkem._constants import AIC_MARGIN, DEFAULT_MAX_NOISE
from smkem._estimation.ascent import MAXITER
from smkem._estimation.fit import begin, fit
from smkem._estimation.objective import Problem
from smkem._inference.fitted import Fitted
from smkem._inference.ratio import Ratio
from smkem._inference.verdicts import ANY_NOISE, NO_NOISE, WHITE_NOISE
from smkem._parallel import progress_bar
from smkem._types import FloatArray, IntArray

_TOLERANCE, _SEARCH_TOLERANCE = 0.02, 0.05
# Each is a full and a restricted fit. Interpolation between the last two does the rest.
_SEARCH_STEPS = 3
# A plain VAR takes a few. On a band nothing holds it beyond the edges, and it would crawl on.
_PLAIN_STEPS = 30


def assumption_of(problem: Problem) -> str:
    """The widest assumption that a model covers."""
    if not problem.has_noise:
        return NO_NOISE
    is_smooth = any(isinstance(other, Colored) for other in problem.structure.others)
    return ANY_NOISE if is_smooth else WHITE_NOISE


def with_noise(structure: Structure, components: list[Component]) -> Structure:
    """With these in place of its noise, and the usual prior. Lines and trial effects stay."""
    kept = [other for other in structure.others if other.lines or not other.is_noise]
    others = (*resolve_all(components, Context(structure.names)), *kept)
    signal = replace(structure.signal, cautious=False)
    return replace(structure, signal=signal, others=others)


def refitted(problem: Problem, fitted: Fitted, maxiter: int = MAXITER) -> Fitted:
    """A rough fit of another problem to the same data."""
    tolerance = max(_TOLERANCE, problem.negligible_gain)
    with progress_bar("Fitting other noise", None, None) as bar:
        settings: dict[str, Any] = {"maxiter": maxiter, "tolerance": tolerance, "warm": True}
        estimate = fit(problem, fitted.likelihood, on_step=bar.update, **settings)
    return Fitted(estimate.problem, estimate.theta, fitted.likelihood)


class Robustness:
    """The same order and data under narrower or wider assumptions, each fitted once."""

    def __init__(self, fitted: Fitted) -> None:
        self.fitted = fitted

    @cached_property
    def without_noise(self) -> Fitted:
        problem = self.fitted.problem
        if not problem.has_noise:
            return self.fitted
        plain = problem.for_structure(with_noise(problem.structure, []))
        return refitted(plain, self.fitted, _PLAIN_STEPS)

    @cached_property
    def white(self) -> Fitted:
        """White noise on the channels that have any; on all, for a fit that has none."""
        problem, structure = self.fitted.problem, self.fitted.problem.structure
        if assumption_of(problem) == WHITE_NOISE:
            return self.fitted
        noisy = [structure.names[i] for i in structure.noisy or range(structure.channels)]
        structure = with_noise(structure, [White(channels=noisy)])
        # By way of the model without noise, so that no constraint on the noise is carried over.
        white = problem.for_structure(with_noise(structure, [])).for_structure(structure)
        return refitted(white if problem.has_noise else replace(white, max_noise=None), self.fitted)

    @property
    def noisy(self) -> Fitted:
        """The fit whose noise `noise_needed` bounds."""
        return self.fitted if self.fitted.problem.has_noise else self.white

    @property
    def is_widest(self) -> bool:
        """Whether the fit itself allows as much noise as `noise_needed` looks for."""
        problem = self.fitted.problem
        return problem.has_noise and bool(_bounds(problem).min() >= DEFAULT_MAX_NOISE)

    def beats_plain(self, ratio: Ratio | None = None) -> bool:
        """Whether the fit, or a restricted one, predicts better than the VAR without noise."""
        if not self.fitted.problem.has_noise:
            return False
        if self.fitted.problem.structure.has_indicators:  # two that differ cannot both be exact
            return True
        full, plain = self.fitted.optimum, self.without_noise
        loglike, size = full.point.loglike, full.effective_parameters
        if ratio is not None:
            loglike, size = ratio.null_loglike, size - ratio.df
        lead = 2 * (loglike - size) - 2 * (plain.point.loglike - plain.problem.free.sum())
        return bool(lead > AIC_MARGIN)

    def noise_needed(self, zeros: IntArray, own: Ratio, plain: float, level: float) -> float:
        """The smallest bound on the noise at which a link's p-value is above ``level``.

        ``zeros`` and ``own`` are the link's in `noisy`, and ``plain`` is its p-value without noise.
        """
        base, critical = self.noisy, np.sqrt(stats.chi2.isf(level, own.df))
        if not plain < level:
            return 0.0
        thetas = base.theta, own.null

        def at(root: float) -> float:
            """By how much the statistic's root exceeds the critical value's, at this root share."""
            nonlocal thetas
            statistic, thetas = _bounded_ratio(base, zeros, root**2, thetas)
            return float(np.sqrt(statistic) - critical)

        low = 0.0, np.sqrt(stats.chi2.isf(max(plain, 1e-300), own.df)) - critical
        margin, bounds = np.sqrt(own.statistic) - critical, _bounds(base.problem)
        if margin <= 0:
            # Beyond the shares that the two fits take, a bound changes nothing.
            points = base.point, base.objective.at_valid(own.null)
            shares = [base.objective.sample.noise_shares(each.evaluation)[0] for each in points]
            high = np.sqrt(min(np.max(shares), bounds.max())), margin
        elif bounds.min() >= DEFAULT_MAX_NOISE:
            return np.inf
        else:
            low, top = (np.sqrt(bounds.min()), margin), np.sqrt(DEFAULT_MAX_NOISE)
            high = top, at(top)
            if high[1] > 0:
                return np.inf
        for step in range(_SEARCH_STEPS + 1):
            # The statistic falls along a curve, so the first steps stay away from the ends.
            part, inside = low[1] / (low[1] - high[1]), 0.4 / (step + 1) * (step < _SEARCH_STEPS)
            root = low[0] + np.clip(part, inside, 1 - inside) * (high[0] - low[0])
            if step < _SEARCH_STEPS:
                found = root, at(root)
                low, high = (found, high) if found[1] > 0 else (low, found)
        return float(f"{root**2:.2g}")


def _bounded_ratio(
    base: Fitted, zeros: IntArray, share: float, thetas: tuple[FloatArray, FloatArray]
) -> tuple[float, tuple[FloatArray, FloatArray]]:
    """A link's statistic with every channel's noise bounded, from a full and a restricted start."""
    problem = replace(base.problem, max_noise=np.full(base.problem.structure.channels, share))
    ends = []
    for each, theta in zip((problem, problem.holding(zeros)), thetas, strict=True):
        ascent = begin(replace(base.objective, problem=each), theta, em=False)
        ascent.run(_SEARCH_TOLERANCE)
        ends.append(ascent.point)
    statistic = 2 * base.optimum.sims_factor * max(ends[0].value - ends[1].value, 0)
    return statistic, (ends[0].theta, ends[1].theta)


def _bounds(problem: Problem) -> FloatArray:
    """Those of the channels that have noise."""
    bounds = np.ones(problem.structure.channels) if problem.max_noise is None else problem.max_noise
    return np.asarray(np.minimum(bounds[list(problem.structure.noisy)], 1))
