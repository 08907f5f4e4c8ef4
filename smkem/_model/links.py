"""Every link at once, as tables: sizes, verdicts, bands, and how they move with the order."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from smkem._checks import choice, probability, whole_number
from smkem._constants import CHOICE_LEVEL
from smkem._inference import bands
from smkem._inference.diagnostics import time_reversed
from smkem._inference.percentiles import warn_if_too_few
from smkem._links import verdicts
from smkem._model.answers import GrangerBands, GrangerSummary
from smkem._model.solution import Solution
from smkem._notes import Note, Remedy, option
from smkem._parallel import one_blas_thread, progress_bar
from smkem._process import NoisyVARProcess
from smkem._process.frequencies import frequency_axis, within
from smkem._process.measures import link_index
from smkem._selection.outliers import describe_masked
from smkem._types import Seed
from smkem._warnings import ConvergenceWarning


def granger_summary(solution: Solution, table: pd.DataFrame) -> GrangerSummary:
    if "verdict" not in table:
        raise ValueError("Only conditional links get verdicts; leave out conditional=False.")
    notes = [message for _, message in solution.diagnostics]
    setup = solution.setup
    masked = setup.raw, setup.recording, setup.outliers
    if words := describe_masked(setup.dataset, *masked):
        notes.append(Note("{words}; {} keeps them.", option("outliers", "keep"), words=words))
    if removed := setup.assumptions.get("sinusoids"):
        notes.append(f"Left out of the tests: {removed.used}; {removed.evidence}.")
    if table.attrs["test"] in ("Wald", "F") and solution.structure.has_noise:
        notes.append(
            Note(
                "Wald tests find too many links where the noise is weakly identified. Confirm {}.",
                Remedy("those that matter with test_causality()", "them with --test lr"),
            )
        )
    elif solution.cov_type.startswith(("robust", "cluster")):
        notes.append(
            Note(
                "Only Wald tests use the covariance {cov_type!r}; pass {} for those.",
                Remedy("kind='wald'", "--test wald"),
                cov_type=solution.cov_type,
            )
        )
    if (table["verdict"] == verdicts.MADE_UP).any():
        notes.append(
            "'Made up' means that a noisy model without the link predicts the data better than the "
            "plain VAR. A smaller link may still be there."
        )
    if solution.noise_is_zero and len(table) and not setup.known_noise:
        notes.append(
            Note(
                "The data show no measurement noise, so the estimate is the plain VAR's. The "
                "likelihood ratios allow for noise all the same; {} bounds it.",
                option("max_noise"),
            )
        )
    return GrangerSummary(table, tuple(notes))


def granger_by_order(
    solution: Solution,
    results_of: Callable[[Solution], Any],
    orders: ArrayLike | None,
    progress: bool | None,
    options: dict[str, Any],
) -> pd.DataFrame:
    setup, own = solution.with_data, solution.setup.tested_order
    likelihood = solution.estimated("granger_by_order()").likelihood.name
    if solution.fixed:
        raise ValueError("Fixed parameters belong to one order; fit without them first.")
    if orders is None:
        near = range(max(own - 1, 1), own + 3)
        orders = [order for order in near if not setup.order_problem(order)]
    wanted = sorted({whole_number(order, "orders") for order in np.atleast_1d(orders)})
    if not wanted:
        raise ValueError("orders is empty.")
    tables, penalty = [], "weak" if solution.structure.penalised else None
    with progress_bar("Orders", len(wanted), progress) as bar, one_blas_thread():
        for order in wanted:
            other = solution
            if not order == own == setup.structure.order:
                tested = setup.tested and setup.tested._replace(order=order, shortest=order)
                fields: dict[str, Any] = {"order": order, "tested": tested, "selection": None}
                at_order = setup.noting("order", str(order), "given", **fields)
                if problem := at_order.order_problem(order):
                    raise ValueError(problem)
                at_order.warm = solution.parameters
                other = Solution.estimate(at_order, {}, likelihood=likelihood, penalty=penalty)
            fit = results_of(other)
            table = fit.granger(progress=progress, **options)
            tables.append(table.assign(order=order, aic=fit.aic, converged=fit.converged))
            bar.update()
    by_link = np.arange(len(wanted) * len(tables[0])).reshape(len(wanted), -1).T.ravel()
    return pd.concat(tables).iloc[by_link].set_index("order", append=True)


def granger_bands(
    solution: Solution,
    freqs: ArrayLike | None,
    periods: ArrayLike | None,
    alpha: float,
    method: str | None,
    draws: int | None,
    rng: Seed,
) -> GrangerBands:
    alpha, dataset = probability(alpha, "alpha"), solution.with_data.signals
    choice(method, "method", (*bands.METHODS, None))
    axis, cycles = frequency_axis(dataset.fs, freqs, periods)
    count = None if draws is None else whole_number(draws, "draws", 20)
    if len(dataset.names) < 2:
        raise ValueError("There is one channel, so there are no links to put bands on.")
    if method == "trials" and len(dataset.trials) < 5:
        raise ValueError(
            f"Resampling needs at least 5 trials, and there are {len(dataset.trials)}. Use "
            "method='posterior' or 'parametric'."
        )
    if method == "trials" and dataset.distinct_share < 1:
        raise ValueError("Epochs that overlap cannot be resampled. Use method='posterior'.")
    fitted = solution.estimated("granger_bands()")
    method = method or bands.default_method(fitted, solution.setup.was_chosen)
    with one_blas_thread():
        thetas, failed = bands.draw(fitted, method, count, rng)
        limits = bands.limits(fitted, thetas, cycles, alpha)
    if failed:
        message = f"{failed} of {failed + len(thetas)} refits did not converge and were left out."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    warn_if_too_few(len(thetas), alpha, "draws")
    links = link_index(dataset.names)
    causing, caused = links.codes
    band = solution.setup.band
    lower, upper = (
        pd.DataFrame(within(band, cycles, x[:, caused, causing]), axis, links) for x in limits
    )
    # The refits that failed may all belong to the tails, which hold about this share.
    converged = failed <= CHOICE_LEVEL * (failed + len(thetas))
    r_hat = 1.0 if method == "posterior" else np.nan
    return GrangerBands(lower, upper, alpha, method, len(thetas), failed, r_hat, converged)


def time_reversal(solution: Solution) -> pd.DataFrame:
    forward = solution.process
    backward = NoisyVARProcess(
        *time_reversed(solution.parameters), names=forward.names, fs=forward.fs, band=forward.band
    )
    table = forward.net_granger().to_frame().assign(reversed_net_gc=backward.net_granger())
    return table.assign(
        difference=table["net_gc"] - table["reversed_net_gc"],
        reverses=table["net_gc"] * table["reversed_net_gc"] < 0,
    )
