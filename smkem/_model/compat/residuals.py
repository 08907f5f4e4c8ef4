"""The denoised signal, the residuals and their correlations, within trials and between gaps."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from smkem._components.structure import Parameters
from smkem._likelihood.kalman import signals, toeplitz
from smkem._likelihood.kalman.filter import Filter
from smkem._parallel import one_blas_thread
from smkem._selection.setup import Setup
from smkem._types import FloatArray

# A step of the Kalman smoother costs the cube of this.
_MANY_STATES = 40


@dataclass(frozen=True)
class Residuals:
    """Series of one value per point: an array for each trial, in the data's units."""

    setup: Setup
    parameters: Parameters

    def _in_data_units(self, trials: list[FloatArray], with_mean: bool) -> list[FloatArray]:
        recording = self.setup.recording
        scaled = [
            values * recording.row_scale(n, 0, len(values)) for n, values in enumerate(trials)
        ]
        if with_mean:
            mean = recording.scaling.mean(self.parameters.mean)
            for position, trial in enumerate(scaled):
                trial += recording.baseline(mean, position, 0, len(trial))
        return scaled

    def _smoothed(self, quantity: Any) -> list[FloatArray]:
        kalman = Filter.of(self.parameters, self.setup.initial)
        with one_blas_thread():
            design = signals.signal_design(self.parameters)
            return list(quantity(kalman, self.setup.recording, design) or [])

    @cached_property
    def denoised(self) -> list[FloatArray]:
        is_long = self.setup.structure.states > _MANY_STATES and not self.setup.recording.row_terms
        means = self._smoothed(toeplitz.smoothed_mean) if is_long else None
        return self._in_data_units(means or self._smoothed(signals.smoothed_mean), with_mean=True)

    @cached_property
    def denoised_se(self) -> list[FloatArray]:
        variances = self._smoothed(signals.smoothed_variance)
        errors = self._in_data_units([np.sqrt(trial) for trial in variances], with_mean=False)
        if self.setup.dataset.exog is not None:
            for error, mean in zip(errors, self.denoised, strict=True):
                error[np.isnan(mean)] = np.nan
        return errors

    @cached_property
    def innovations(self) -> signals.Innovations:
        with one_blas_thread():
            return signals.innovations(self.parameters, self.setup.exact)

    @property
    def predicted(self) -> list[FloatArray]:
        return self._in_data_units(self.innovations.predicted, with_mean=True)

    @property
    def errors(self) -> list[FloatArray]:
        return self._in_data_units(self.innovations.errors, with_mean=False)

    def labelled(self, trials: list[FloatArray]) -> Any:
        return self.setup.dataset.label([trial.copy() for trial in trials])

    def of_signals(self, trials: list[FloatArray]) -> list[FloatArray]:
        """A signal is its first indicator, less the noise."""
        return [trial[:, self.setup.structure.signal.references] for trial in trials]

    def labelled_signals(self, trials: list[FloatArray]) -> Any:
        return self.setup.signals.label(self.of_signals(trials))

    def cross_correlations(self, lags: int) -> tuple[FloatArray, FloatArray]:
        """Of the standardized residuals as (lag from 0, later, earlier), and the pairs behind."""
        # A gap after each trial keeps every lag from pairing two of them.
        spacer = np.full((lags, self.setup.structure.channels), np.nan)
        trials = self.innovations.standardized
        values = np.concatenate([part for trial in trials for part in (trial, spacer)])
        centred = np.nan_to_num(values - np.nanmean(values, axis=0))
        sums, pairs = (
            np.array([x[lag:].T @ x[: len(x) - lag] for lag in range(lags + 1)])
            for x in (centred, np.isfinite(values).astype(float))
        )
        return sums / np.sqrt(np.outer(sums[0].diagonal(), sums[0].diagonal())), pairs

    def autocorrelations(self, lags: int) -> tuple[FloatArray, FloatArray]:
        """The same of each channel with itself, as (lag from 0, channel)."""
        correlations, pairs = self.cross_correlations(lags)
        return correlations.diagonal(0, 1, 2), pairs.diagonal(0, 1, 2)
