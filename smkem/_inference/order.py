"""Choose the order by information criteria on the noisy model's own likelihood.

A plain VAR's criteria ask for far too many lags, since they must mimic the noise with them.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib.table import SimpleTable
from statsmodels.tools import eval_measures

from smkem._components.structure import Structure
from smkem._estimation.fit import Estimate, begin, fit
from smkem._estimation.objective import Objective, Problem
from smkem._estimation.starts import Starts
from smkem._inference.capacity import fit_problem
from smkem._inference.peaks import peaks_price
from smkem._inference.whiteness import default_lags, portmanteau
from smkem._likelihood.interface import Likelihood
from smkem._likelihood.recording import Recording
from smkem._likelihood.whittle import MANY_CHANNELS
from smkem._parallel import one_blas_thread, parallel_map, progress_bar, worker_count
from smkem._types import FloatArray

_CRITERIA = ("aic", "bic", "hqic")
_SCANNED_COEFFICIENTS = 1000
_SCANNED_SPECTRAL_ORDERS = 6
_PATIENCE = 2
_LONGEST_PATIENCE = 5
# An order that loses this much log-likelihood to the next is no start for it.
_MISFIT = 50
# With many channels, a fresh start has this many steps to get ahead.
_FRESH_STEPS = 20
# Criteria differ by whole units, so a rough ascent is enough.
TOLERANCE = 0.03


class OrderSelection:
    """Information criteria by order, as `NoisyVAR.select_order` returns them.

    Attributes
    ----------
    ics : DataFrame
        Indexed by ``order``, with ``llf``, ``aic``, ``bic``, ``hqic`` and ``converged``. They are
        those of the likelihood that the fits used, so a spectral one's differ from ``results.llf``.
    aic, bic, hqic : int
        The order that each criterion chooses; also in the dict ``selected_orders``.
    order : int
        The order that ``order=None`` takes. Its rule is a little stricter than AIC for one or two
        channels, and more lenient for more.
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
        title = f"Order selection (* marks the minima; the default takes {self.order})"
        return SimpleTable(rows, headers, [str(order) for order in self.ics.index], title=title)

    def _repr_html_(self) -> str:
        return str(self.summary().as_html())

    def __repr__(self) -> str:
        return (
            f"OrderSelection(order={self.order}, aic={self.aic}, bic={self.bic}, hqic={self.hqic})"
        )


def order_notes(selection: OrderSelection | None) -> list[str]:
    if selection is None or selection.order < len(selection.ics):
        return []
    return [
        f"The chosen order, {selection.order}, is the largest that was tried, and too low an order "
        "makes false links. If the data allow, check a higher one."
    ]


def tolerance_for(structure: Structure) -> float:
    """With many channels a lag costs so much that a rougher ascent still decides about it."""
    return structure.channels / 4 if structure.channels >= MANY_CHANNELS else TOLERANCE


def _lag_price(recording: Recording) -> float:
    """What a further lag must add to twice the log-likelihood under the default rule.

    Both errors make false links. With many channels AIC takes too few lags: it charges for a full
    matrix, which a sparse network cannot pay. With two, it takes a lag that one link's chance
    coefficient has paid for, and then finds that link; ample data can afford to be stricter still,
    by as many standard deviations of a needless lag's gain whatever the channels.
    """
    channels = recording.channels
    lenient = min(2.5 * channels**2, channels**2 + max(channels, 4) + 2)
    for_each = 0.35 * np.log(recording.observed_rows)
    return float(max(lenient, channels**2 + (for_each - 1) * channels * min(channels, 2)))


def largest_structure(structure: Structure, likelihood: Likelihood) -> Structure:
    """Schwert's rule, held to what the sample can bear and to what can be scanned in minutes."""
    recording = likelihood.recording
    rows, channels = int(recording.observed.min()), recording.channels
    bearable = min(rows / (5 * channels), max(recording.lengths) / 2)
    least = _SCANNED_SPECTRAL_ORDERS if likelihood.name == "spectral" else 2
    affordable = max(_SCANNED_COEFFICIENTS / channels**2, least)
    order = max(int(min(12 * (rows / 100) ** 0.25, bearable, affordable, 30)), 1)
    while order > 1 and fit_problem(structure.with_order(order), likelihood):
        order -= 1
    return structure.with_order(order)


def score(structure: Structure, loglike: float, likelihood: Likelihood) -> float:
    """What the default rule minimises."""
    price = structure.order * _lag_price(likelihood.recording)
    price *= (len(structure.signal.signal_names) / structure.channels) ** 2  # with indicators
    return price + peaks_price(structure) - 2 * loglike


@dataclass(frozen=True)
class Scan:
    """Estimates at several orders, on one likelihood."""

    estimates: list[Estimate]
    likelihood: Likelihood

    def score(self, estimate: Estimate) -> float:
        return score(estimate.problem.structure, estimate.loglike, self.likelihood)

    @property
    def best(self) -> Estimate:
        return min(self.estimates, key=self.score)

    def selection(self) -> OrderSelection:
        recording, rows = self.likelihood.recording, []
        for estimate in self.estimates:
            llf = estimate.loglike + recording.log_jacobian
            sizes = recording.observed_rows, estimate.problem.structure.size
            criteria = {name: getattr(eval_measures, name)(llf, *sizes) for name in _CRITERIA}
            rows.append({"llf": llf, **criteria, "converged": estimate.converged})
        ics = pd.DataFrame(rows, index=pd.RangeIndex(1, len(rows) + 1, name="order"))
        return OrderSelection(ics, self.best.problem.structure.order)


def _fresh_ascent(task: tuple[Objective, FloatArray]) -> FloatArray:
    ascent = begin(*task, em=False)
    ascent.run(TOLERANCE)
    return ascent.point.theta


def _fresh_start(structure: Structure, likelihood: Likelihood) -> FloatArray:
    return Starts(structure, likelihood).single()


def _fresh_task(structure: Structure, likelihood: Likelihood) -> tuple[Objective, FloatArray]:
    start = _fresh_start(structure, likelihood)
    sample = likelihood.sample_for(structure.at(start), margin=1)
    return Objective(Problem.unconstrained(structure, True).under(likelihood), sample), start


def _estimates_by_order(
    largest: Structure,
    likelihood: Likelihood,
    refine: Callable[[Estimate], Estimate] | None,
    n_jobs: int | None,
) -> Iterator[Estimate]:
    """Fits at orders 1, 2, ..., each started from the one below and with its components.

    Where the new lag helps or the residuals are not white, the order below was a poor guide, so a
    fresh start is tried too. Workers make those ascents ahead of need, a wave of orders at a time.
    Each depends on its own structure alone, so the number of workers changes no result.
    """
    workers, previous, is_misfit = worker_count(n_jobs), None, False
    ahead: list[tuple[Structure, FloatArray]] = []
    for order in range(1, largest.order + 1):
        below: Structure = largest if previous is None else previous.problem.structure
        structure = below.with_order(order)
        if previous is not None and fit_problem(structure, likelihood):
            return
        problem = Problem.unconstrained(structure, True)
        maximize = partial(fit, problem, likelihood, tolerance=TOLERANCE, warm=True)
        estimates = []
        if previous is None and likelihood.name == "spectral" and largest.order > 1:
            previous, second = _first_two(problem, likelihood)
            ahead = [(second.problem.structure, second.theta)]
            is_misfit = second.value - previous.value > _MISFIT
            yield previous
            continue
        if previous is not None and not (order == 2 and is_misfit):
            estimates.append(maximize(starts=[structure.carried(below, previous.theta, 0.0)]))
        if (
            previous is None
            or not estimates
            or _needs_fresh_start(estimates[0], previous, likelihood)
        ):
            if structure not in [each for each, _ in ahead]:
                last = min(order + workers - 1, largest.order)
                wave = [structure.with_order(lags) for lags in range(order, last + 1)]
                tasks = [_fresh_task(each, likelihood) for each in wave]
                ends = parallel_map(
                    _fresh_ascent, tasks, description="", n_jobs=n_jobs, progress=False
                )
                ahead = list(zip(wave, ends, strict=True))
            estimates.append(maximize(starts=[end for each, end in ahead if each == structure]))
        previous = max(estimates, key=lambda estimate: estimate.value)
        previous = previous if refine is None else refine(previous)
        yield previous


def _first_two(problem: Problem, likelihood: Likelihood) -> tuple[Estimate, Estimate]:
    """Fresh fits at orders 1 and 2. The first is often plainly wrong, and then slow to finish."""
    longer = Problem.unconstrained(problem.structure.with_order(2), True)
    starts = [_fresh_start(each.structure, likelihood) for each in (problem, longer)]
    maximize = partial(fit, likelihood=likelihood, tolerance=tolerance_for(problem.structure))
    rival = maximize(longer, starts=starts[1:])
    maximize = partial(maximize, problem, rival=rival.value)
    if problem.structure.channels < MANY_CHANNELS:
        return maximize(starts=starts[:1]), rival
    estimate = maximize(starts=starts[:1], maxiter=_FRESH_STEPS // 3)
    is_near = rival.value - estimate.value < 5 * _lag_price(likelihood.recording)
    return maximize(starts=[estimate.theta]) if is_near else estimate, rival


def _estimates_of_many_channels(
    largest: Structure, likelihood: Likelihood, refine: Callable[[Estimate], Estimate] | None
) -> Iterator[Estimate]:
    """As `_estimates_by_order`, but every ascent is dear.

    Only an order that is the best so far is refined or started afresh, and fresh starts end with
    the first that gains nothing.
    """
    maximize = partial(fit, likelihood=likelihood, tolerance=tolerance_for(largest), warm=True)
    problem, ahead = Problem.unconstrained(largest.with_order(1), True), None
    if largest.order > 1:
        previous, ahead = _first_two(problem, likelihood)
    else:
        previous = maximize(problem, starts=[_fresh_start(problem.structure, likelihood)])
    yield previous
    scan, tries_afresh = Scan([previous], likelihood), True
    for order in range(2, largest.order + 1):
        below = previous.problem.structure
        problem = Problem.unconstrained(structure := below.with_order(order), True)
        if fit_problem(structure, likelihood):
            return
        if ahead is not None and ahead.value > previous.value:
            estimate = ahead
        else:
            estimate = maximize(problem, starts=[structure.carried(below, previous.theta, 0.0)])
        if scan.score(estimate) < scan.score(scan.best):
            if tries_afresh and ahead is None:
                start = _fresh_start(structure, likelihood)
                fresh = maximize(problem, starts=[start], maxiter=_FRESH_STEPS)
                if tries_afresh := fresh.value > estimate.value + tolerance_for(largest):
                    estimate = maximize(problem, starts=[fresh.theta])
            estimate = estimate if refine is None else refine(estimate)
        previous, ahead = estimate, None
        scan.estimates.append(estimate)
        yield estimate


def _needs_fresh_start(estimate: Estimate, below: Estimate, likelihood: Likelihood) -> bool:
    helps = 2 * (estimate.loglike - below.loglike) > _lag_price(likelihood.recording)
    return helps or _lags_are_missing(estimate, likelihood)


def scan_orders(
    largest: Structure,
    likelihood: Likelihood,
    *,
    stop_early: bool,
    refine: Callable[[Estimate], Estimate] | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Scan:
    """``refine`` may give each order's estimate further components."""
    scan, is_wide = Scan([], likelihood), largest.channels >= MANY_CHANNELS
    least, most = (1, _PATIENCE) if is_wide else (_PATIENCE, _LONGEST_PATIENCE)
    if is_wide:
        worker_count(n_jobs)  # which refuses a wrong one, though this scan takes no workers
        estimates = _estimates_of_many_channels(largest, likelihood, refine)
    else:
        estimates = _estimates_by_order(largest, likelihood, refine, n_jobs)
    with one_blas_thread(), progress_bar("Orders", largest.order, progress) as bar:
        for estimate in estimates:
            scan.estimates.append(estimate)
            bar.update()
            idle = len(scan.estimates) - scan.best.problem.structure.order
            if not stop_early or idle < least:
                continue
            if idle >= most or not _lags_are_missing(estimate, likelihood):
                break
    return scan


def _lags_are_missing(estimate: Estimate, likelihood: Likelihood) -> bool:
    lags = default_lags(estimate.problem.structure.order, likelihood.recording)
    return portmanteau(estimate.problem, estimate.parameters, likelihood, lags)[2] < 0.05
