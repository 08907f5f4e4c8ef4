"""Figures of a fit. Each method returns a matplotlib Figure and can draw into given axes."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from smkem import _plotting
from smkem._model.answers import GrangerBands
from smkem._model.links import LinkResults
from smkem._model.residuals import ResidualResults
from smkem._process import NoisyVARProcess


class PlotResults(LinkResults, ResidualResults):
    """Labelled tables go to the plotting layer."""

    @property
    def _unit(self) -> str:
        if self._fs is None:
            return "cycles per observation"
        dated = isinstance(self.model._dataset.index(0), pd.DatetimeIndex | pd.PeriodIndex)
        return "cycles per unit of time" if dated else "Hz"

    def plot_granger(
        self,
        bands: GrangerBands | None = None,
        *,
        freqs: ArrayLike | None = None,
        periods: ArrayLike | None = None,
        truth: NoisyVARProcess | None = None,
        axes: Any = None,
    ) -> Any:
        """A panel for each link: its Granger spectrum, and the plain VAR's if that is stable.

        Parameters
        ----------
        bands : GrangerBands, optional
            From `granger_bands`, to shade. They set the frequencies.
        freqs, periods : array_like, optional
            As in `granger_spectrum`.
        truth : NoisyVARProcess, optional
            A known system with the same channels, to draw as well.
        axes : array of Axes, optional
        """
        if bands is not None:
            if not isinstance(bands, GrangerBands):
                raise ValueError("bands must be what granger_bands() returns.")
            if freqs is not None or periods is not None:
                raise ValueError("The bands set the frequencies; give those to granger_bands().")
            axis = bands.lower.index
            freqs, periods = (None, axis) if axis.name == "period" else (axis, None)
        spectrum = self.granger_spectrum(freqs, periods=periods)
        plain, known = self._stable_plain, None
        if truth is not None:
            if truth.names != self._names:
                raise ValueError(f"truth has channels {truth.names}, but the fit {self._names}.")
            cycles = self._frequency_axis(freqs, periods)[1]
            known = truth.granger_spectrum(cycles * (truth.fs or 1)).set_axis(spectrum.index)
        return _plotting.plot_granger(
            spectrum,
            plain=plain.granger_spectrum(freqs, periods=periods) if plain else None,
            truth=known,
            lower=bands.lower if bands else None,
            upper=bands.upper if bands else None,
            unit=self._unit,
            axes=axes,
        )

    def plot_network(self, *, alpha: float = 0.05, ax: Any = None, **options: Any) -> Any:
        """The significant links as arrows, wider if stronger; takes `granger`'s keywords."""
        return _plotting.plot_network(self.granger(alpha=alpha, **options), alpha=alpha, ax=ax)

    def plot_denoised(self, trial: Hashable = None, *, axes: Any = None) -> Any:
        """Each channel as observed and as denoised, with 95% limits; by default the first trial."""
        dataset = self._with_data._dataset
        position = 0 if trial is None else dataset.trial_position(trial)
        tables = (
            pd.DataFrame(np.asarray(trials[position]), dataset.index(position), self._channel_index)
            for trials in (dataset.trials, self._denoised, self._denoised_se)
        )
        return _plotting.plot_denoised(*tables, axes=axes)

    def plot_power(
        self, freqs: ArrayLike | None = None, *, periods: ArrayLike | None = None, axes: Any = None
    ) -> Any:
        """Each channel's power spectrum, without and with its noise."""
        tables = (of.power(freqs, periods=periods) for of in (self, self.process.observed()))
        return _plotting.plot_power(*tables, unit=self._unit, axes=axes)

    def plot_coherence(
        self, freqs: ArrayLike | None = None, *, periods: ArrayLike | None = None, axes: Any = None
    ) -> Any:
        """Each pair's coherence, without and with the noise."""
        tables = (of.coherence(freqs, periods=periods) for of in (self, self.process.observed()))
        return _plotting.plot_coherence(*tables, unit=self._unit, axes=axes)

    def plot_convergence(self, *, ax: Any = None) -> Any:
        """How far the objective was below its final value at each iteration."""
        if self._record is None:
            raise ValueError("These results were not fitted, so there is no path to draw.")
        return _plotting.plot_convergence(self._record.objective, self._record.em_steps, ax=ax)
