"""statsmodels' per-point state arrays, in the data's units and computed trial by trial."""

from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from smkem._estimation.recording import Segment
from smkem._model import statespace
from smkem._model.base import refusal
from smkem._model.core import ResultsCore
from smkem._types import FloatArray

_NOT_PER_TRIAL = "it needs statsmodels' filter in the data's units and on one series"


def _array(name: str, *, of_states: bool = True) -> Any:
    """A property that returns one of the smoother's arrays, time last."""

    def get(self: "StateResults") -> FloatArray:
        if name.startswith("predicted") and self.n_trials > 1:
            raise ValueError(
                f"{name} has a row after the series' end, and there are {self.n_trials} trials. "
                "Use get_prediction(trial=...)."
            )
        values = np.concatenate([getattr(run, name) for run in self._runs], axis=-1)
        scale = np.tile(self._with_data._recording.scaling.channel, self.k_ar if of_states else 1)
        units = scale if values.ndim == 2 else np.outer(scale, scale)
        return np.asarray(values * units[..., None])

    return property(get, doc=f"statsmodels' ``{name}``, trial after trial.")


class StateResults(ResultsCore):
    """Output that holds a covariance matrix for every point, so only for data of moderate size."""

    def _centred(self, trial: int, start: int, stop: int) -> FloatArray:
        """Rows of a trial in standard units, less their mean."""
        rows = self._with_data._recording.read(Segment(trial, start, stop))
        channels = len(self._names)
        return np.asarray(rows[:, :channels] - rows[:, channels:] @ self._standard.mean.T)

    @cached_property
    def _runs(self) -> list[Any]:
        model = self._with_data
        statespace.check_affordable(self.nobs, model.k_states)
        return [
            statespace.smooth_centred(
                self._standard, self._centred(trial, 0, length), model._source.initial
            )
            for trial, length in enumerate(model._recording.lengths)
        ]

    predicted_state = _array("predicted_state")
    predicted_state_cov = _array("predicted_state_cov")
    filtered_state = _array("filtered_state")
    filtered_state_cov = _array("filtered_state_cov")
    smoothed_state = _array("smoothed_state")
    smoothed_state_cov = _array("smoothed_state_cov")
    smoothed_state_autocov = _array("smoothed_state_autocov")
    forecasts_error_cov = _array("forecasts_error_cov", of_states=False)
    smoothed_state_disturbance = _array("smoothed_state_disturbance", of_states=False)
    smoothed_state_disturbance_cov = _array("smoothed_state_disturbance_cov", of_states=False)
    smoothed_measurement_disturbance = _array("smoothed_measurement_disturbance", of_states=False)
    smoothed_measurement_disturbance_cov = _array(
        "smoothed_measurement_disturbance_cov", of_states=False
    )

    @property
    def states(self) -> SimpleNamespace:
        """``predicted``, ``filtered`` and ``smoothed`` states and their ``_cov``; one series."""
        model = self._with_data
        if self.n_trials > 1:
            raise ValueError(
                f"states describes one series, and there are {self.n_trials} trials. Use denoised, "
                "or smoothed_state, which lists the trials one after another."
            )
        names, states = model.state_names, SimpleNamespace()
        for kind in ("predicted", "filtered", "smoothed"):
            mean: Any = getattr(self, f"{kind}_state").T
            cov: Any = getattr(self, f"{kind}_state_cov").transpose(2, 0, 1)
            if self._use_pandas:
                times = model._times(0, 0, len(mean))
                pairs = pd.MultiIndex.from_product([times, names]).swaplevel()
                mean = pd.DataFrame(mean, index=times, columns=names)
                cov = pd.DataFrame(cov.reshape(-1, len(names)), index=pairs, columns=names)
            vars(states).update({kind: mean, f"{kind}_cov": cov})
        return states

    @cached_property
    def smoother_results(self) -> Any:
        """statsmodels' raw smoother output, for one series in ordinary units."""
        model = self._with_data
        model._require_plain_filter("smoother_results")
        model.update(self._values, includes_fixed=True)
        return model.ssm.smooth()

    @property
    def filter_results(self) -> Any:
        """The same as `smoother_results`."""
        return self.smoother_results

    news = refusal("news", _NOT_PER_TRIAL)
    get_smoothed_decomposition = refusal("get_smoothed_decomposition", _NOT_PER_TRIAL)
