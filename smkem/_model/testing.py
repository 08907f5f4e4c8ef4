"""Single hypothesis tests, by channel name and in statsmodels' form."""

from collections.abc import Hashable

import numpy as np

from smkem._checks import probability, whole_number
from smkem._data import Dataset
from smkem._inference.diagnostics import default_lags, portmanteau
from smkem._links import hypotheses
from smkem._links.ratio import KINDS, Outcome, least_squares_test, warn_about
from smkem._model.answers import HypothesisTest
from smkem._model.solution import Solution, sides_of
from smkem._types import Channels, Seed, Sides


def _answer(outcome: Outcome, signif: float, method: str, title: str, null: str) -> HypothesisTest:
    critical = outcome.critical_value(signif)
    df = outcome.df if outcome.df_resid is None else (outcome.df, outcome.df_resid)
    test = HypothesisTest(
        outcome.statistic, critical, outcome.pvalue, df, signif, method, title, null
    )
    test.converged, test.failed = outcome.converged, outcome.failed
    return test


def _about(test: HypothesisTest, dataset: Dataset, sides: Sides) -> HypothesisTest:
    test.caused, test.causing = ([dataset.names[i] for i in side] for side in sides)
    return test


def _null_text(dataset: Dataset, sides: Sides, verb: str) -> str:
    caused, causing = (", ".join(str(dataset.names[i]) for i in side) for side in sides)
    return f"H_0: {causing} {'does' if len(sides[1]) == 1 else 'do'} not {verb} {caused}"


def causality(
    solution: Solution,
    caused: Channels,
    causing: Channels | None,
    kind: str,
    signif: float,
    draws: int,
    rng: Seed,
) -> HypothesisTest:
    dataset, structure = solution.setup.signals, solution.setup.structure
    signif, sides = probability(signif, "signif"), sides_of(dataset, caused, causing)
    (outcome,) = solution.tests("A test", kind).of_links([sides], kind, draws=draws, rng=rng)
    name = solution.tests("A test", kind).name(kind)
    title = f"Granger causality {name} test" + ", lag-augmented" * bool(structure.signal.integrated)
    null = _null_text(dataset, sides, "Granger-cause")
    return _about(_answer(outcome, signif, kind, title, null), dataset, sides)


def instantaneous_causality(
    solution: Solution, causing: Channels, kind: str, signif: float, draws: int, rng: Seed
) -> HypothesisTest:
    dataset, structure = solution.setup.signals, solution.setup.structure
    signif, sides = probability(signif, "signif"), sides_of(dataset, None, causing)
    if structure.signal.diagonal:
        raise ValueError("error_cov_type='diagonal' rules out instantaneous causality.")
    tests = solution.tests("A test", kind, of_lags=False)
    structure = tests.structure
    # Two uncorrelated groups have a Cholesky factor that is zero between them, in any order.
    rows, columns = (np.isin(entries, sides[1]) for entries in structure.signal.cholesky.entries)
    zeros = structure.sigma_part.start + np.flatnonzero(rows != columns)
    (outcome,) = tests.outcomes([zeros], kind, draws, rng)
    title = f"Instantaneous causality {KINDS[kind]} test"
    null = _null_text(dataset, sides, "instantaneously cause")
    return _about(_answer(outcome, signif, kind, title, null), dataset, sides)


def noise(solution: Solution, channel: Hashable, signif: float) -> HypothesisTest:
    signif, dataset = probability(signif, "signif"), solution.setup.dataset
    (position,) = dataset.channel_positions([channel], "channel")
    if position not in solution.setup.structure.noisy:
        raise ValueError(
            f"{channel!r} was declared noiseless, or its noise is known, so there is no test."
        )
    solution.estimated("A test")
    fitted, name = solution.with_noise, dataset.names[position]
    labels = [spec.name for spec in fitted.structure.specs]
    if not fitted.structure.is_white:
        outcome = hypotheses.components_test(fitted, name)
    elif f"measurement_variance.{name}" in labels:
        pivot = labels.index(f"measurement_variance.{name}")
        fitted.structure.testable(np.array([pivot]))
        outcome = hypotheses.noise_test(fitted, pivot)
    else:
        raise ValueError("test_noise needs noise_cov_type='diagonal'.")
    warn_about([outcome])
    title = "Measurement noise likelihood ratio test"
    return _answer(outcome, signif, "lr", title, f"H_0: {name} has no noise")


def whiteness(solution: Solution, nlags: int | None, signif: float) -> HypothesisTest:
    signif, fitted, order = (
        probability(signif, "signif"),
        solution.fitted,
        solution.setup.structure.order,
    )
    recording = fitted.likelihood.recording
    lags = default_lags(order, recording) if nlags is None else whole_number(nlags, "nlags")
    lags = min(lags, max(recording.lengths) - 1)
    statistic, df, pvalue = portmanteau(fitted, lags)
    if df < 1:
        raise ValueError(f"{lags} lags are too few to test a model of order {order}.")
    title = "Portmanteau test for residual autocorrelation"
    null = f"H_0: residual autocorrelation up to lag {lags} is zero"
    return _answer(Outcome(statistic, df, pvalue), signif, "portmanteau", title, null)


def plain_causality(
    solution: Solution, caused: Channels, causing: Channels | None, signif: float
) -> HypothesisTest:
    dataset = solution.setup.signals
    signif, sides = probability(signif, "signif"), sides_of(dataset, caused, causing)
    outcome = least_squares_test(solution.required_plain(), sides[0], sides[1], "f")
    title, null = "Plain VAR Granger causality F test", _null_text(dataset, sides, "Granger-cause")
    return _about(_answer(outcome, signif, "f", title, null), dataset, sides)
