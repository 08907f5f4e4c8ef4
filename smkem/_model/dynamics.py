"""What users of statsmodels' ``VARResults`` expect: roots, responses, shares and forecasts."""

from collections.abc import Hashable
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from smkem._checks import probability, whole_number
from smkem._inference import impulse
from smkem._model import timeline
from smkem._model.compat import simulation
from smkem._model.impulse import ImpulseResponses
from smkem._model.solution import Solution
from smkem._plotting import dynamics as figures
from smkem._spectral import companion
from smkem._types import ComplexArray, FloatArray

# A figure of a forecast shows this many times its length of the past, or at least so many rows.
_PAST_PER_STEP, _LEAST_PAST = 8, 60


class ForecastInterval(NamedTuple):
    point_forecast: FloatArray
    forc_lower: FloatArray
    forc_upper: FloatArray


def roots(solution: Solution) -> ComplexArray:
    eigenvalues = np.linalg.eigvals(companion(solution.parameters.coefs))
    inverses = np.divide(1, eigenvalues, np.full_like(eigenvalues, np.inf), where=eigenvalues != 0)
    return np.asarray(inverses[np.argsort(np.abs(inverses))[::-1]])


def _system(solution: Solution) -> tuple[FloatArray, FloatArray]:
    """The lag matrices and the innovations' Cholesky factor, in the data's units."""
    setup, parameters = solution.setup, solution.parameters
    impact = simulation.responses(setup, parameters, 0, orthogonalized=True)[0]
    return setup.signal_scaling.coefs(parameters.coefs), impact


def _plain_system(solution: Solution) -> tuple[FloatArray, FloatArray] | None:
    if solution.kept is not None or solution.plain is None:
        return None
    scaling, plain = solution.setup.unadjusted.recording.scaling, solution.plain
    return scaling.coefs(plain.coefs), scaling.channel[:, None] * np.linalg.cholesky(plain.sigma)


def _covariance(solution: Solution) -> FloatArray:
    """Of the two arrays of `_system`, end to end."""
    if solution.cov_type == "none":
        raise ValueError("Bands need standard errors. Fit with another cov_type than 'none'.")
    structure, theta = solution.setup.structure, solution.parameters.theta
    scaling, entries = solution.setup.signal_scaling, structure.signal.root.entries
    signs = np.where(
        structure.signal.root.matrix(theta[structure.sigma_part]).diagonal() < 0, -1, 1
    )
    # Each entry is a multiple of one element of theta, or else it is zero.
    places, units = np.zeros((len(signs),) * 2, np.intp), np.zeros((len(signs),) * 2)
    places[entries] = np.arange(structure.size)[structure.sigma_part]
    units[entries] = np.outer(scaling.channel, signs)[entries]
    positions = np.append(structure.coef_positions, places)
    factors = np.append(scaling.coefs(np.ones(structure.coef_positions.shape)), units)
    products = np.outer(factors, factors)
    return np.where(
        products, solution.theta_covariance()[np.ix_(positions, positions)] * products, 0
    )


def irf(solution: Solution, periods: int) -> ImpulseResponses:
    return ImpulseResponses(
        *_system(solution),
        whole_number(periods, "periods", 0),
        solution.setup.signals.names,
        covariance=partial(_covariance, solution),
        plain=partial(_plain_system, solution),
        settles=not solution.setup.specification.integrated,
    )


def _shares(system: tuple[FloatArray, FloatArray], periods: int) -> impulse.Linearized:
    last = whole_number(periods, "periods") - 1
    return impulse.variance_shares(impulse.responses(*system, last, orth=True))


def fevd_bands(solution: Solution, periods: int, alpha: float) -> tuple[pd.DataFrame, pd.DataFrame]:
    shares, alpha = _shares(_system(solution), periods), probability(alpha, "alpha")
    lower, upper = impulse.share_limits(shares, _covariance(solution), alpha)
    return simulation.share_table(solution.setup, lower), simulation.share_table(
        solution.setup, upper
    )


def plot_fevd(solution: Solution, periods: int, alpha: float, axes: Any) -> Any:
    shares, alpha = _shares(_system(solution), periods), probability(alpha, "alpha")
    names, plain = solution.setup.signals.names, _plain_system(solution)
    return figures.plot_responses(
        shares.value,
        names,
        names,
        ylabel="Share of the forecast error variance",
        limits=impulse.share_limits(shares, _covariance(solution), alpha),
        alpha=alpha,
        plain=None if plain is None else _shares(plain, periods).value,
        are_shares=True,
        axes=axes,
    )


def forecast_interval(
    results: Any, solution: Solution, y: Any, steps: Any, alpha: float, exog: Any, trial: Hashable
) -> ForecastInterval:
    """``results`` are the `NoisyVARResults` of the solution."""
    if steps is None and isinstance(y, Integral):
        y, steps = None, y
    steps, alpha = whole_number(steps, "steps"), probability(alpha, "alpha")
    if y is not None and not _ends_the_sample(solution, y, trial):
        recording = solution.setup.recording
        if recording.trend == "ct" or recording.exog is not None:
            raise ValueError(
                "With a trend or exog, y must be the sample's last rows, or be left out. For other "
                "rows use append() or apply(), and then forecast_interval(steps=...)."
            )
        results, trial = results.apply(y), None
    prediction = results.get_forecast(steps, exog=exog, trial=trial)
    mean, errors = (
        np.reshape(np.asarray(x), (steps, -1))
        for x in (prediction.predicted_mean, prediction.se_mean)
    )
    reach = stats.norm.isf(alpha / 2) * errors
    return ForecastInterval(mean, mean - reach, mean + reach)


def _ends_the_sample(solution: Solution, y: Any, trial: Hashable) -> bool:
    dataset = solution.setup.dataset
    if solution.kept is not None or (trial is None and len(dataset.trials) > 1):
        return False
    own = dataset.trials[timeline.trial_position(dataset, trial, "A forecast")]
    return np.ndim(y) == 2 and np.array_equal(own[-len(y) :], np.asarray(y, float), equal_nan=True)


def plot_forecast(
    solution: Solution,
    interval: ForecastInterval,
    alpha: float,
    with_limits: bool,
    trial: Hashable,
    axes: Any,
) -> Any:
    dataset, steps = solution.with_data.dataset, len(interval.point_forecast)
    position, columns = (
        timeline.trial_position(dataset, trial, "A forecast"),
        timeline.channel_index(dataset),
    )
    past = slice(-max(_PAST_PER_STEP * steps, _LEAST_PAST), None)
    return figures.plot_forecast(
        pd.DataFrame(
            np.asarray(dataset.trials[position][past]), dataset.index(position)[past], columns
        ),
        pd.DataFrame(interval.point_forecast, dataset.future_index(position, steps), columns),
        (interval.forc_lower, interval.forc_upper) if with_limits else None,
        alpha,
        axes=axes,
    )


def plot_acorr(solution: Solution, nlags: int, axes: Any) -> Any:
    setup = solution.with_data
    lags = min(whole_number(nlags, "nlags"), max(setup.recording.lengths) - 1)
    correlations, pairs = solution.residuals.cross_correlations(lags)
    limits = stats.norm.isf(0.025) * np.sqrt(pairs[1:]) / np.maximum(pairs[0], 1)
    return figures.plot_correlations(correlations[1:], limits, setup.dataset.names, axes=axes)
