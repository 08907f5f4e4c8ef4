"""Predictions and simulations in and after the sample, on the user's own dates."""

from collections.abc import Hashable
from functools import partial
from numbers import Integral
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats
from statsmodels.tsa.statespace.mlemodel import (
    MLEResults,
    PredictionResults,
    PredictionResultsWrapper,
)

from smkem._checks import choice, probability, whole_number
from smkem._likelihood.kalman.filter import Filter
from smkem._likelihood.kalman.signals import signal_design, state_after
from smkem._model import timeline
from smkem._model.compat import simulation
from smkem._model.compat.model import check_further
from smkem._model.compat.results import StatsmodelsResults
from smkem._model.compat.states import smooth_centred
from smkem._plotting.dynamics import plot_forecast
from smkem._types import FloatArray, Seed

# A figure of a forecast shows this many times its length of the past, or at least so many rows.
_PAST_PER_STEP, _LEAST_PAST = 8, 60


class ForecastInterval(NamedTuple):
    point_forecast: FloatArray
    forc_lower: FloatArray
    forc_upper: FloatArray


class Forecasts(StatsmodelsResults):
    """The results' forecasts, as ``MLEResults`` and ``VARResults`` give them."""

    def get_prediction(
        self,
        start: Any = None,
        end: Any = None,
        dynamic: Any = False,
        information_set: str = "predicted",
        signal_only: bool = False,
        *,
        exog: Any = None,
        trial: Hashable = None,
        **kwargs: Any,
    ) -> Any:
        """Predictions in and after the sample, with their standard errors.

        Parameters
        ----------
        start, end : int, str or date, optional
            The first and the last time, as positions or dates. By default the whole sample.
        dynamic : bool, int, str or date
            Use no observation from this time on; an integer counts from ``start``, and a negative
            one counts back from there or, if no ``start`` is given, from the sample's end.
        information_set : {"predicted", "filtered", "smoothed"}
            Condition on the observations before each time, up to it, or on all of them.
        signal_only : bool
            Leave the measurement noise out of the variance. The mean is included either way.
        exog : array_like, optional
            Regressors for the times after the sample.
        trial : label, optional
            The trial to predict, if there are several.

        Returns
        -------
        statsmodels PredictionResults
            With ``predicted_mean``, ``se_mean``, ``conf_int()`` and ``summary_frame()``.
        """
        check_further(MLEResults.get_prediction, kwargs)
        choice(information_set, "information_set", ("predicted", "filtered", "smoothed"))
        states = self._solution.states
        setup, parameters, dataset = states.setup, states.parameters, states.setup.dataset
        position = timeline.trial_position(dataset, trial, "A prediction")
        length = setup.recording.lengths[position]
        first = 0 if start is None else timeline.row_position(dataset, position, start)
        stop = max(length, first + 1)
        if end is not None:
            stop = timeline.row_position(dataset, position, end, last=True) + 1
        if stop <= first:
            raise ValueError("The prediction's end lies before its start.")
        known = length if information_set == "smoothed" else min(length, stop)
        if isinstance(dynamic, bool | np.bool_ | None):
            known = min(known, first) if dynamic else known
        elif isinstance(dynamic, Integral):
            # From the default start statsmodels has nowhere to count back to, so the end is meant.
            row = int(dynamic) + (length if start is None and int(dynamic) < 0 else first)
            if row < 0:
                raise ValueError(f"dynamic={dynamic} counts back to before the first observation.")
            known = min(known, row)
        else:
            known = min(known, timeline.row_position(dataset, position, dynamic))
        baseline = timeline.baseline(setup, parameters, position, first, stop, exog)

        # Only the rows asked for need a covariance each; those before are passed in bounded memory.
        begin, names = min(first, known), list(dataset.names)
        centred = np.full((max(stop, known) - begin, len(names)), np.nan)
        centred[: known - begin] = states.centred(position, begin, known)
        initial = state_after(parameters, setup.exact, position, begin)
        terms = partial(setup.recording.terms, position)
        run = smooth_centred(parameters, centred, initial, terms(begin, begin + len(centred)))
        rows, kalman = slice(first - begin, stop - begin), Filter.of(parameters)
        scale = setup.recording.row_scale(position, first, stop)
        design, noise = kalman.measurement(terms(first, stop))
        if signal_only:
            design, noise = design - kalman.design + signal_design(parameters), 0 * noise
        state, cov = (getattr(run, f"{information_set}_state{x}").T[rows] for x in ("", "_cov"))
        mean = ((design @ state[:, :, None])[:, :, 0] * scale + baseline).T
        cov = design @ cov @ design.swapaxes(-1, -2) + noise
        cov = (cov * scale[:, :, None] * scale[:, None]).T

        model = SimpleNamespace(
            k_endog=len(names), endog_names=names if len(names) > 1 else names[0]
        )
        stored = SimpleNamespace(memory_no_forecast_mean=False, memory_no_forecast_cov=False)
        output = SimpleNamespace(
            endog=mean, forecasts=mean, forecasts_error_cov=cov, results=stored
        )
        times = timeline.times(dataset, position, first, stop)
        owner = SimpleNamespace(model=model, data=self.data)
        result = PredictionResults(owner, output, times if dataset.use_pandas else None)
        result.information_set, result.signal_only = information_set, signal_only
        return PredictionResultsWrapper(result)

    def get_forecast(
        self,
        steps: Any = 1,
        signal_only: bool = False,
        *,
        exog: Any = None,
        trial: Hashable = None,
        **kwargs: Any,
    ) -> Any:
        """`get_prediction` for this many ``steps`` after the sample, or up to this date.

        Parameters
        ----------
        steps : int or date
            How far after the sample.
        signal_only : bool
            As in `get_prediction`.
        exog : array_like, optional
            Regressors for the times after the sample.
        trial : label, optional
            The trial, if there are several.
        """
        dataset = self._solution.with_data.dataset
        length = len(dataset.trials[timeline.trial_position(dataset, trial, "A forecast")])
        if isinstance(steps, Integral | float):
            steps = length + whole_number(steps, "steps") - 1
        return self.get_prediction(
            length, steps, signal_only=signal_only, exog=exog, trial=trial, **kwargs
        )

    def forecast(
        self,
        steps: Any = 1,
        signal_only: Any = False,
        exog_future: Any = None,
        *,
        y: Any = None,
        exog: Any = None,
        trial: Hashable = None,
        **kwargs: Any,
    ) -> Any:
        """The mean of `get_forecast`. ``forecast(y, steps)`` gives an array, as in ``VARResults``.

        Parameters
        ----------
        steps : int or date
            How far after the sample.
        signal_only : bool
            As in `get_prediction`.
        exog, exog_future : array_like, optional
            Regressors for the times after the sample, under either name.
        y : array_like, optional
            The rows to go on from, as in `forecast_interval`.
        trial : label, optional
            The trial, if there are several.
        """
        if exog is not None and exog_future is not None:
            raise ValueError("exog and exog_future are the same argument. Pass one of them.")
        exog = exog_future if exog is None else exog
        if np.ndim(steps) == 2:
            y, steps = steps, signal_only
        if y is None:
            return self.get_forecast(
                steps, signal_only, exog=exog, trial=trial, **kwargs
            ).predicted_mean
        return self.forecast_interval(y, steps, exog_future=exog, trial=trial, **kwargs)[0]

    def forecast_interval(
        self,
        y: Any = None,
        steps: int | None = None,
        alpha: float = 0.05,
        exog_future: Any = None,
        *,
        trial: Hashable = None,
    ) -> Any:
        """Forecasts of the observations with ``1 - alpha`` limits, as arrays of (steps, channels).

        Parameters
        ----------
        y : array_like, optional
            The rows to go on from. With noise the whole past matters, so the sample's last rows
            stand for the sample, which is the default. ``forecast_interval(4)`` works too.
        steps : int
        alpha : float
        exog_future : array_like, optional
            Regressors for the times after the sample.
        trial : label, optional
            The trial to go on from, if there are several.

        Returns
        -------
        (point_forecast, forc_lower, forc_upper)

        Examples
        --------
        >>> [part.shape for part in res.forecast_interval(steps=4)]
        [(4, 2), (4, 2), (4, 2)]
        """
        if steps is None and isinstance(y, Integral):
            y, steps = None, y
        steps, alpha = whole_number(steps, "steps"), probability(alpha, "alpha")
        results = self
        if y is not None and not self._ends_the_sample(y, trial):
            recording = self._solution.setup.recording
            if recording.trend == "ct" or recording.exog is not None or recording.calendar:
                raise ValueError(
                    "With a trend, seasons, breaks or exog, y must be the sample's last rows, or "
                    "be left out. For other rows use append() or apply(), and then "
                    "forecast_interval(steps=...)."
                )
            results, trial = results.apply(y), None
        prediction = results.get_forecast(steps, exog=exog_future, trial=trial)
        mean, errors = (
            np.reshape(np.asarray(x), (steps, -1))
            for x in (prediction.predicted_mean, prediction.se_mean)
        )
        reach = stats.norm.isf(alpha / 2) * errors
        return ForecastInterval(mean, mean - reach, mean + reach)

    def _ends_the_sample(self, y: Any, trial: Hashable) -> bool:
        dataset = self._solution.setup.dataset
        if self._solution.kept is not None or (trial is None and len(dataset.trials) > 1):
            return False
        own = dataset.trials[timeline.trial_position(dataset, trial, "A forecast")]
        return np.ndim(y) == 2 and np.array_equal(
            own[-len(y) :], np.asarray(y, float), equal_nan=True
        )

    def plot_forecast(
        self,
        steps: int,
        alpha: float = 0.05,
        plot_stderr: bool = True,
        *,
        exog: Any = None,
        trial: Hashable = None,
        axes: Any = None,
    ) -> Any:
        """Each channel's last observations, and its forecast with ``1 - alpha`` limits.

        Parameters
        ----------
        steps : int or date
            How far after the sample.
        alpha : float
            The level.
        plot_stderr : bool
            Whether to draw the limits.
        exog : array_like, optional
            The regressors for those rows.
        trial : label, optional
            The trial, if there are several.
        axes : array of Axes, optional
            One for each panel, to draw into.
        """
        mean, lower, upper = self.forecast_interval(None, steps, alpha, exog, trial=trial)
        dataset = self._solution.with_data.dataset
        position = timeline.trial_position(dataset, trial, "A forecast")
        past = slice(-max(_PAST_PER_STEP * steps, _LEAST_PAST), None)
        values, times = np.asarray(dataset.trials[position][past]), dataset.index(position)[past]
        columns = timeline.channel_index(dataset)
        return plot_forecast(
            pd.DataFrame(values, times, columns),
            pd.DataFrame(mean, dataset.future_index(position, steps), columns),
            (lower, upper) if plot_stderr else None,
            alpha,
            axes=axes,
        )

    def simulate(
        self,
        nsimulations: int,
        measurement_shocks: ArrayLike | None = None,
        state_shocks: ArrayLike | None = None,
        initial_state: ArrayLike | None = None,
        anchor: Any = None,
        repetitions: int | None = None,
        exog: Any = None,
        *,
        trial: Hashable = None,
        rng: Seed = None,
        **kwargs: Any,
    ) -> Any:
        """Draw new observations from the fitted model.

        Parameters
        ----------
        nsimulations : int
            The number of rows.
        measurement_shocks, state_shocks : array_like, optional
            (rows, channels) values to use in place of the noise and of the signal's innovations.
        initial_state : array_like, optional
            The state at the anchor. By default it is drawn, given the observations before it.
        anchor : {"start", "end"}, int or date, optional
            Where the simulation begins; ``"end"`` continues the sample.
        repetitions : int, optional
            The number of paths.
        exog : array_like, optional
            Regressors for the times after the sample.
        trial : label, optional
            The trial to anchor in, if there are several.
        rng : int or numpy.random.Generator, optional
            Source of randomness.
        """
        check_further(MLEResults.simulate, kwargs)
        setup, parameters = self._solution.with_data, self._solution.parameters
        position, row = simulation.anchor_position(setup, anchor, trial)
        initial = state_after(parameters, setup.exact, position, row)
        request = simulation.Request(
            nsimulations, measurement_shocks, state_shocks, initial_state, repetitions, exog, rng
        )
        return simulation.simulate(setup, parameters, initial, position, row, request)
