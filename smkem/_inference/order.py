"""Choose the order by information criteria on the noisy model's own likelihood.

A plain VAR's criteria ask for far too many lags, since they must mimic the noise with them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib.table import SimpleTable
from statsmodels.tools import eval_measures

from smkem._estimation.fit import Estimate, begin, fit
from smkem._estimation.objective import Objective, Problem
from smkem._estimation.parameters import Structure
from smkem._estimation.recording import Recording
from smkem._estimation.sample import Source
from smkem._estimation.starts import Starts
from smkem._inference.whiteness import default_lags, portmanteau
from smkem._parallel import one_blas_thread, parallel_map, progress_bar, worker_count
from smkem._types import FloatArray

_CRITERIA = ("aic", "bic", "hqic")
_SCANNED_COEFFICIENTS = 1000
_PATIENCE = 2
_LONGEST_PATIENCE = 5
# Criteria differ by whole units, so a rough climb is enough.
_TOLERANCE = 0.03


class OrderSelection:
    """Information criteria by order, as `NoisyVAR.select_order` returns them.

    Attributes
    ----------
    ics : DataFrame
        Indexed by ``order``, with ``llf``, ``aic``, ``bic``, ``hqic`` and ``converged``.
    aic, bic, hqic : int
        The order that each criterion chooses; also in the dict ``selected_orders``.
    order : int
        The order that ``order=None`` takes. Its rule is a little stricter than AIC for one or two
        channels, and more lenient for more.
    """

    def __init__(self, ics: pd.DataFrame, order: int, thetas: Sequence[FloatArray] = ()) -> None:
        self.ics, self.order, self._thetas = ics, order, thetas
        self.selected_orders = {name: int(ics[name].idxmin()) for name in _CRITERIA}
        self.aic, self.bic, self.hqic = self.selected_orders.values()

    def _warm_starts(self, order: int) -> Sequence[FloatArray]:
        return self._thetas[order - 1 : order]

    @property
    def _notes(self) -> list[str]:
        if self.order < len(self.ics):
            return []
        return [
            f"The chosen order, {self.order}, is the largest that was tried, and too low an order "
            "makes false links. If the data allow, check a higher one."
        ]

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


def _lag_price(recording: Recording) -> float:
    """What a further lag must add to twice the log-likelihood under the default rule.

    Both errors make false links. With many channels AIC takes too few lags: it charges for a full
    matrix, which a sparse network cannot pay. With two, it takes a lag that one link's chance
    coefficient has paid for, and then finds that link; ample data can afford to be stricter still.
    """
    channels = recording.channels
    lenient = min(2.5 * channels**2, channels**2 + max(channels, 4) + 2)
    return float(max(lenient, 0.35 * min(channels**2, 4) * np.log(recording.observed_rows)))


def suitable_maximum(recording: Recording) -> int:
    """Schwert's rule, held to what the sample can bear and to what can be scanned in minutes."""
    rows, channels = int(recording.observed.min()), recording.channels
    bearable = min(rows / (5 * channels), max(recording.lengths) / 2)
    affordable = max(_SCANNED_COEFFICIENTS / channels**2, 2)
    return max(int(min(12 * (rows / 100) ** 0.25, bearable, affordable, 30)), 1)


def _fresh_climb(task: tuple[Objective, FloatArray]) -> FloatArray:
    ascent = begin(*task, em=False)
    ascent.run_quasi_newton(_TOLERANCE)
    return ascent.point.theta


def _fresh_task(structure: Structure, source: Source) -> tuple[Objective, FloatArray]:
    start = Starts(structure, source).with_noise(0.6)
    sample = source.sample_for(structure.unpack(start), margin=1)
    return Objective(Problem.unconstrained(structure, True), sample), start


def estimates_by_order(
    largest: Structure, source: Source, n_jobs: int | None
) -> Iterator[Estimate]:
    """Fits at orders 1, 2, ..., each started from the one below.

    Where the new lag helps or the residuals are not white, the order below was a poor guide, so a
    fresh start is tried too. Workers make those climbs ahead of need, a wave of orders at a time.
    Each depends on its own order alone, so the number of workers changes no result.
    """
    workers, previous = worker_count(n_jobs), None
    ahead: dict[int, FloatArray] = {}
    for order in range(1, largest.order + 1):
        structure = replace(largest, order=order)
        climb = partial(
            fit, Problem.unconstrained(structure, True), source, tolerance=_TOLERANCE, warm=True
        )
        estimates = []
        if previous is not None:
            estimates.append(climb(starts=[structure.pack(previous.parameters.with_order(order))]))
        if previous is None or _is_in_doubt(estimates[0], previous, source):
            if order not in ahead:
                wave = range(order, min(order + workers, largest.order + 1))
                tasks = [_fresh_task(replace(largest, order=lags), source) for lags in wave]
                ends = parallel_map(
                    _fresh_climb, tasks, description="", n_jobs=n_jobs, progress=False
                )
                ahead.update(zip(wave, ends, strict=True))
            estimates.append(climb(starts=[ahead[order]]))
        previous = max(estimates, key=lambda estimate: estimate.value)
        yield previous


def _is_in_doubt(estimate: Estimate, below: Estimate, source: Source) -> bool:
    helps = 2 * (estimate.loglike - below.loglike) > _lag_price(source.recording)
    return helps or _lags_are_missing(estimate, source)


def scan_orders(
    largest: Structure,
    source: Source,
    *,
    stop_early: bool,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> OrderSelection:
    recording, rows, thetas, scores = source.recording, [], [], []
    with one_blas_thread(), progress_bar("Orders", largest.order, progress) as bar:
        for estimate in estimates_by_order(largest, source, n_jobs):
            llf = estimate.loglike + recording.log_jacobian
            sizes = recording.observed_rows, estimate.problem.structure.size
            criteria = {name: getattr(eval_measures, name)(llf, *sizes) for name in _CRITERIA}
            rows.append({"llf": llf, **criteria, "converged": estimate.converged})
            thetas.append(estimate.theta)
            bar.update()
            scores.append(len(rows) * _lag_price(recording) - 2 * llf)
            idle = len(rows) - 1 - int(np.argmin(scores))
            if not stop_early or idle < _PATIENCE:
                continue
            if idle >= _LONGEST_PATIENCE or not _lags_are_missing(estimate, source):
                break
    ics = pd.DataFrame(rows, index=pd.RangeIndex(1, len(rows) + 1, name="order"))
    return OrderSelection(ics, 1 + int(np.argmin(scores)), thetas)


def _lags_are_missing(estimate: Estimate, source: Source) -> bool:
    lags = default_lags(estimate.problem.structure.order, source)
    return portmanteau(estimate.problem, estimate.parameters, source, lags)[2] < 0.05
