"""Labelled tables of a fit, handed to the plotting layer."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats
from statsmodels.tsa.statespace.mlemodel import MLEResults
from statsmodels.tsa.vector_ar.var_model import VARResults

from smkem import _plotting
from smkem._checks import whole_number
from smkem._constants import CHOICE_LEVEL
from smkem._inference.effect_size import Bands, LinkMeasure
from smkem._links.verdicts import HIDDEN, LINK
from smkem._model import timeline
from smkem._model.answers import GrangerBands
from smkem._model.compat.model import check_further
from smkem._model.compat.results import StatsmodelsResults
from smkem._model.sizes import found_pairs
from smkem._model.solution import Solution
from smkem._notes import number
from smkem._plotting.dynamics import plot_correlations
from smkem._plotting.network import plot_matrices
from smkem._process import NoisyVARProcess
from smkem._process.frequencies import frequency_axis, within
from smkem._selection.spectrum import Welch
from smkem._types import BoolArray

_POINTS = 257


def frequency_unit(solution: Solution) -> str:
    dataset = solution.setup.dataset
    if dataset.fs is None:
        return "cycles per observation"
    dated = isinstance(dataset.index(0), pd.DatetimeIndex | pd.PeriodIndex)
    return "cycles per unit of time" if dated else "Hz"


def found_links(links: Any, count: int) -> BoolArray:
    """Which rows of a table from ``granger()`` hold a link."""
    if not isinstance(links, pd.DataFrame) or "verdict" not in links or len(links) != count:
        raise ValueError("links must be True, False, or granger()'s table of every link.")
    return np.asarray(links["verdict"].isin([LINK, HIDDEN]))


def denoised(solution: Solution, trial: Hashable, axes: Any, with_limits: bool = True) -> Any:
    dataset, residuals = solution.with_data.signals, solution.residuals
    position = 0 if trial is None else dataset.trial_position(trial)
    smoothed = [residuals.denoised, *([residuals.denoised_se] if with_limits else [])]
    tables = (
        pd.DataFrame(
            np.asarray(trials[position]), dataset.index(position), timeline.channel_index(dataset)
        )
        for trials in (dataset.trials, *map(residuals.of_signals, smoothed))
    )
    return _plotting.plot_denoised(*tables, axes=axes)


class Figures(StatsmodelsResults):
    """Each method returns a matplotlib Figure, and can draw into given axes."""

    def _shown(self, freqs: ArrayLike | None, periods: ArrayLike | None) -> ArrayLike | None:
        """Left to itself, a figure shows the band and no more."""
        if freqs is None and periods is None and self._solution.band is not None:
            return np.linspace(*self._solution.band, _POINTS)
        return freqs

    def plot_granger(
        self,
        bands: GrangerBands | None = None,
        *,
        freqs: ArrayLike | None = None,
        periods: ArrayLike | None = None,
        truth: NoisyVARProcess | None = None,
        multitaper: bool = False,
        axes: Any = None,
    ) -> Any:
        """A panel for each link: its Granger spectrum, and the plain VAR's if that is stable.

        A link that `granger` does not find is marked so.

        Parameters
        ----------
        bands : GrangerBands, optional
            From `granger_bands`, to shade. They set the frequencies.
        freqs, periods : array_like, optional
            As in `granger_spectrum`.
        truth : NoisyVARProcess, optional
            A known system with the same channels, to draw as well.
        multitaper : bool
            Whether to add `multitaper_granger`. It is pairwise, so it counts indirect paths too.
        axes : array of Axes, optional

        Examples
        --------
        >>> res.plot_granger().axes[1].get_title()
        'From y2 to y1'
        """
        if bands is not None:
            if not isinstance(bands, GrangerBands):
                raise ValueError("bands must be what granger_bands() returns.")
            if freqs is not None or periods is not None:
                raise ValueError("The bands set the frequencies; give those to granger_bands().")
            axis = bands.lower.dropna(how="all").index
            freqs, periods = (None, axis) if axis.name == "period" else (axis, None)
        process, plain, known = self._solution.process, self._solution.plain_process, None
        freqs = self._shown(freqs, periods)
        spectrum = process.granger_spectrum(freqs, periods=periods)
        if truth is not None:
            if truth.names != process.names:
                raise ValueError(f"truth has channels {truth.names}, but the fit {process.names}.")
            cycles = frequency_axis(process.fs, freqs, periods)[1]
            known = truth.granger_spectrum(cycles * (truth.fs or 1)).set_axis(spectrum.index)
        alpha = bands.alpha if bands else CHOICE_LEVEL
        found = found_pairs(self._solution, alpha, True)
        return _plotting.plot_granger(
            spectrum,
            plain=plain.granger_spectrum(freqs, periods=periods) if plain else None,
            truth=known,
            multitaper=self.multitaper_granger(freqs, periods=periods) if multitaper else None,
            lower=bands.lower if bands else None,
            upper=bands.upper if bands else None,
            own=bands._own if bands else None,
            not_found=list(spectrum.columns[~found[*spectrum.columns.codes]]),
            unit=frequency_unit(self._solution),
            axes=axes,
        )

    def plot_network(self, *, alpha: float = 0.05, ax: Any = None, **options: Any) -> Any:
        """The significant links as arrows, wider if stronger; takes `granger`'s keywords.

        Parameters
        ----------
        alpha : float
            The level.
        ax : Axes, optional
            To draw into.
        """
        return _plotting.plot_network(self.granger(alpha=alpha, **options), alpha=alpha, ax=ax)

    def plot_matrix(
        self,
        freqs: Bands | None = None,
        *,
        periods: Bands | None = None,
        links: pd.DataFrame | bool = True,
        axes: Any = None,
    ) -> Any:
        """The whole network as a matrix of sizes, or as one for each band of frequency.

        Parameters
        ----------
        freqs, periods : pair of float, or dict of pairs, optional
            As in `granger_interval`.
        links : DataFrame or bool
            A dot marks each link that `granger` finds, or that this table from it holds; in a band,
            only if `granger_by_band` finds it there too. False leaves out the dots and their tests.
        axes : array of Axes, optional
            One for each panel, to draw into.

        Examples
        --------
        >>> res.plot_matrix({"slow": (0, 0.1), "fast": (0.3, 0.5)}).axes[0].get_title()
        'slow'
        """
        process, found = self.process, None
        measure = LinkMeasure.overall(process)
        if freqs is not None or periods is not None:
            measure = measure.by_band(process, freqs, periods)
        titles = [""] if measure.rows is None else list(map(str, measure.rows))
        if measure.edges is not None and measure.rows is None:
            low, high = np.sort(measure.edges[0])
            titles = [f"{number(low, 4)} to {number(high, 4)} {frequency_unit(self._solution)}"]
        if links is not False:
            table = self.granger(sensitivity=False) if links is True else links
            found = np.tile(found_links(table, len(measure.links)), (len(titles), 1))
            if measure.edges is not None:
                tests, pairs = (
                    self._solution.tests("plot_matrix()"),
                    self._solution.link_sizes(True, None, None)[1],
                )
                level = table.attrs.get("alpha", CHOICE_LEVEL), table.attrs.get("adjust", "holm")
                found &= (
                    tests.in_bands(pairs, measure.edges / (process.fs or 1), level[1])[1]
                    <= level[0]
                )
        sizes = measure.near(process, process.coefs, process.sigma_u)
        return plot_matrices(pd.DataFrame(sizes.T, measure.links, titles), found, axes=axes)

    def plot_noise(self, *, axes: Any = None) -> Any:
        """Each channel's periodogram, the fitted signal, each source of noise, and their sum.

        Parameters
        ----------
        axes : array of Axes, optional
            One for each panel, to draw into.
        """
        solution = self._solution
        setup, process = solution.with_data, solution.process
        segments, rate = setup.spectral.segments, setup.dataset.fs or 1.0
        if not segments.spans:
            raise ValueError("The trials are too short, or have too many gaps, for a periodogram.")
        low, high = setup.frequencies.edges
        # Enough pieces for a steady curve, and enough frequencies in the band to show its peaks.
        welch = Welch.of(segments, int(np.clip(segments.rows / 8, 32, 128 / (high - low))))
        density = (
            2
            * welch.power
            * setup.recording.scaling.channel**2
            / (rate * setup.recording.trial_weight)
        )
        seen = pd.DataFrame(
            within(setup.band, welch.freqs, density),
            pd.Index(welch.freqs * rate, name="frequency"),
            timeline.channel_index(setup.dataset),
        ).dropna()
        freqs = np.linspace(low, high, 2 * _POINTS)[1:] * rate
        lines = [frequency * rate for frequency, _ in setup.frequencies.lines]
        freqs = np.unique([*freqs, *(line for line in lines if freqs[0] < line < freqs[-1])])
        loadings = solution.parameters.loadings * setup.recording.scaling.channel[:, None]
        signal = process.power(freqs) @ (loadings / setup.signal_scaling.channel).T ** 2
        noise = solution.noise_process.noise_spectrum(freqs)
        tables = seen, signal.set_axis(seen.columns, axis=1), noise
        return _plotting.plot_noise(*tables, unit=frequency_unit(solution), axes=axes)

    def plot_power(
        self, freqs: ArrayLike | None = None, *, periods: ArrayLike | None = None, axes: Any = None
    ) -> Any:
        """Each channel's power spectrum, without and with its noise.

        Parameters
        ----------
        freqs, periods : array_like, optional
            As in `granger_spectrum`.
        axes : array of Axes, optional
            One for each panel, to draw into.
        """
        freqs, process = self._shown(freqs, periods), self._solution.process
        tables = (each.power(freqs, periods=periods) for each in (process, process.observed()))
        return _plotting.plot_power(*tables, unit=frequency_unit(self._solution), axes=axes)

    def plot_coherence(
        self, freqs: ArrayLike | None = None, *, periods: ArrayLike | None = None, axes: Any = None
    ) -> Any:
        """Each pair's coherence, without and with the noise.

        Parameters
        ----------
        freqs, periods : array_like, optional
            As in `granger_spectrum`.
        axes : array of Axes, optional
            One for each panel, to draw into.
        """
        freqs, process = self._shown(freqs, periods), self._solution.process
        tables = (each.coherence(freqs, periods=periods) for each in (process, process.observed()))
        return _plotting.plot_coherence(*tables, unit=frequency_unit(self._solution), axes=axes)

    def plot_denoised(self, trial: Hashable = None, *, axes: Any = None) -> Any:
        """Each channel as observed and as denoised, with 95% limits; by default the first trial.

        Parameters
        ----------
        trial : label, optional
            The trial, if there are several.
        axes : array of Axes, optional
            One for each panel, to draw into.
        """
        return denoised(self._solution, trial, axes)

    def plot_convergence(self, *, ax: Any = None) -> Any:
        """How far the objective was below its final value at each iteration.

        Parameters
        ----------
        ax : Axes, optional
            To draw into.
        """
        if (record := self._solution.record) is None:
            raise ValueError("These results were not fitted, so there is no path to draw.")
        return _plotting.plot_convergence(record.objective, record.em_steps, ax=ax)

    def plot_acorr(self, nlags: int = 10, *, axes: Any = None, **kwargs: Any) -> Any:
        """Each residual's correlation with the past of each, and 95% limits under whiteness.

        Parameters
        ----------
        nlags : int, optional
            The largest lag.
        axes : array of Axes, optional
            One for each panel, to draw into.
        """
        check_further(VARResults.plot_acorr, kwargs)
        setup = self._solution.with_data
        lags = min(whole_number(nlags, "nlags"), max(setup.recording.lengths) - 1)
        correlations, pairs = self._solution.residuals.cross_correlations(lags)
        limits = stats.norm.isf(0.025) * np.sqrt(pairs[1:]) / np.maximum(pairs[0], 1)
        return plot_correlations(correlations[1:], limits, setup.dataset.names, axes=axes)

    def plot_diagnostics(
        self,
        variable: Hashable = 0,
        lags: int = 10,
        fig: Any = None,
        figsize: tuple[float, float] | None = None,
        **kwargs: Any,
    ) -> Any:
        """Draw one channel's standardized residuals, histogram, Q-Q plot and correlogram.

        Parameters
        ----------
        variable : name or position
            The channel.
        lags : int
            The largest lag.
        fig : Figure, optional
            To draw into.
        figsize : pair of float, optional
            The size of a new figure, in inches.
        """
        check_further(MLEResults.plot_diagnostics, kwargs)
        setup, residuals = self._solution.with_data, self._solution.residuals
        dataset = setup.dataset
        channel = timeline.channel_position(dataset, variable, "variable")
        lags = min(whole_number(lags, "lags"), max(setup.recording.lengths) - 1)
        correlation, pairs = residuals.autocorrelations(lags)
        errors = np.concatenate(residuals.innovations.standardized)[:, channel]
        return _plotting.plot_residuals(
            pd.Series(errors, index=dataset.index(0) if len(dataset.trials) == 1 else None),
            pd.Series(correlation[:, channel]),
            dataset.names[channel],
            int(pairs[0, channel]),
            fig=fig,
            figsize=figsize,
        )
