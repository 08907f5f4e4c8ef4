"""Predictions, simulations and the signal's dynamics, on the user's own dates."""

from collections.abc import Hashable
from numbers import Integral
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.tsa.statespace.mlemodel import PredictionResults, PredictionResultsWrapper

from smkem._checks import choice, whole_number
from smkem._estimation.signals import state_after
from smkem._model import statespace
from smkem._model.states import StateResults
from smkem._types import FloatArray, Seed


class ForecastResults(StateResults):
    """With several trials, each of these describes the one named by ``trial``."""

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
    ) -> Any:
        """Predictions in and after the sample, with their standard errors.

        Parameters
        ----------
        start, end : int, str or date, optional
            The first and the last time, as positions or dates. By default the whole sample.
        dynamic : bool, int, str or date
            Use no observation from this time on; an integer counts from ``start``.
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
        choice(information_set, "information_set", ("predicted", "filtered", "smoothed"))
        model = self._with_data
        position = model._trial(trial, "A prediction")
        length = model._recording.lengths[position]
        first = 0 if start is None else model._row(position, start)
        stop = max(length, first + 1) if end is None else model._row(position, end) + 1
        if stop <= first:
            raise ValueError("The prediction's end lies before its start.")
        known = length if information_set == "smoothed" else min(length, stop)
        if isinstance(dynamic, bool | np.bool_ | None):
            known = min(known, first) if dynamic else known
        elif isinstance(dynamic, Integral):
            known = min(known, first + whole_number(dynamic, "dynamic", 0))
        else:
            known = min(known, model._row(position, dynamic))
        baseline = model._baseline(self._standard, position, first, stop, exog)

        # Only the rows asked for need a covariance each; those before are passed in bounded memory.
        begin, channels = min(first, known), len(self._names)
        centred = np.full((max(stop, known) - begin, channels), np.nan)
        centred[: known - begin] = self._centred(position, begin, known)
        initial = state_after(self._standard, model._source, position, begin)
        run = statespace.smooth_centred(self._standard, centred, initial)
        rows, scale = slice(first - begin, stop - begin), model._recording.scaling.channel
        mean = getattr(run, f"{information_set}_state")[:channels, rows]
        cov = getattr(run, f"{information_set}_state_cov")[:channels, :channels, rows]
        if not signal_only:
            cov = cov + self._standard.noise[:, :, None]
        return self._prediction(
            mean * scale[:, None] + baseline.T,
            cov * np.outer(scale, scale)[:, :, None],
            model._times(position, first, stop),
            information_set,
            signal_only,
        )

    def _prediction(
        self, mean: FloatArray, cov: FloatArray, times: pd.Index, kind: str, signal_only: bool
    ) -> Any:
        names = self._names if len(self._names) > 1 else self._names[0]
        model = SimpleNamespace(k_endog=len(self._names), endog_names=names)
        stored = SimpleNamespace(memory_no_forecast_mean=False, memory_no_forecast_cov=False)
        output = SimpleNamespace(
            endog=mean, forecasts=mean, forecasts_error_cov=cov, results=stored
        )
        owner = SimpleNamespace(model=model, data=self.data)
        prediction = PredictionResults(owner, output, times if self._use_pandas else None)
        prediction.information_set, prediction.signal_only = kind, signal_only
        return PredictionResultsWrapper(prediction)

    def get_forecast(
        self, steps: Any = 1, signal_only: bool = False, *, exog: Any = None, trial: Hashable = None
    ) -> Any:
        """`get_prediction` for this many ``steps`` after the sample, or up to this date."""
        model = self._with_data
        length = model._recording.lengths[model._trial(trial, "A forecast")]
        if isinstance(steps, Integral | float):
            steps = length + whole_number(steps, "steps") - 1
        return self.get_prediction(length, steps, signal_only=signal_only, exog=exog, trial=trial)

    def forecast(
        self, steps: Any = 1, signal_only: bool = False, *, exog: Any = None, trial: Hashable = None
    ) -> Any:
        """The mean of `get_forecast`."""
        return self.get_forecast(steps, signal_only, exog=exog, trial=trial).predicted_mean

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
    ) -> Any:
        """Draw new observations from the fitted model.

        Parameters
        ----------
        nsimulations : int
            The number of rows.
        measurement_shocks, state_shocks : array_like, optional
            (rows, channels) values to use in place of random ones.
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
        model = self._with_data
        position, row = model._anchor(anchor, trial)
        return model._simulate(
            self._standard,
            state_after(self._standard, model._source, position, row),
            (position, row, nsimulations, repetitions),
            (measurement_shocks, state_shocks, initial_state),
            exog,
            rng,
        )

    def impulse_responses(
        self,
        steps: int = 1,
        impulse: Any = 0,
        orthogonalized: bool = False,
        cumulative: bool = False,
    ) -> Any:
        """The signal's response to a shock in its innovations, from impact to ``steps`` later.

        Parameters
        ----------
        steps : int
        impulse : name, position or array_like
            The channel that gets a unit shock, or a size for each channel.
        orthogonalized : bool
            Whether shocks are the uncorrelated ones of a Cholesky factor, in channel order.
        cumulative : bool
            Whether to sum the responses over time.
        """
        return self.model.impulse_responses(
            self._values, steps, impulse, orthogonalized, cumulative, includes_fixed=True
        )

    def fevd(self, periods: int = 10) -> pd.DataFrame:
        """Forecast error variance decomposition of the signal, by Cholesky shocks in channel order.

        Returns
        -------
        DataFrame
            Indexed by (``channel``, ``horizon`` from 1), with each shock's share in a column.
        """
        periods = whole_number(periods, "periods")
        squares = (self.model._responses(self._values, periods - 1, True) ** 2).cumsum(axis=0)
        shares = (squares / squares.sum(axis=2, keepdims=True)).swapaxes(0, 1)
        levels = [self._channel_index, range(1, periods + 1)]
        return pd.DataFrame(
            shares.reshape(-1, len(self._names)),
            index=pd.MultiIndex.from_product(levels, names=["channel", "horizon"]),
            columns=self._channel_index.rename("shock"),
        )
