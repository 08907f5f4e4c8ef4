"""At which frequencies a link acts, and what the data show of it without a model."""

import warnings
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from smkem._checks import choice, probability
from smkem._constants import AIC_MARGIN, CHOICE_LEVEL
from smkem._inference.effect_size import Bands, LinkMeasure
from smkem._inference.multitaper import multitaper_granger
from smkem._links.ratio import ADJUSTMENTS
from smkem._model import intervals, sizes
from smkem._model.compat.results import StatsmodelsResults
from smkem._model.solution import Solution
from smkem._notes import number
from smkem._parallel import working
from smkem._process.frequencies import frequency_axis
from smkem._selection.capacity import covers_data
from smkem._types import Channels, FloatArray
from smkem._warnings import WeakIdentificationWarning

# A peak this many times as high as the data's own is the model's doing.
_FAR_ABOVE = 2


class ByFrequency(StatsmodelsResults):
    """The results' tests within bands, and their check against the multitaper spectrum."""

    def granger_by_band(
        self,
        freqs: Bands | None = None,
        *,
        periods: Bands | None = None,
        alpha: float = 0.05,
        adjust: str | None = "holm",
        conditional: bool = True,
        causing: Channels | None = None,
        caused: Channels | None = None,
        robust: bool | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Each link's size and test within each band of frequency.

        The null is that the link passes nothing in the band. It is tested in the model of the
        link's own test, so under the same noise, and no p-value is smaller than that test's.

        Parameters
        ----------
        freqs, periods : pair of float, or dict of pairs
            The edges of one band, or of several by name, such as
            ``{"theta": (4, 8), "gamma": (30, 50)}``.
        alpha, adjust, conditional, causing, caused, n_jobs, progress
            As in `granger`. The adjustment is over all links and bands. Links that ignore other
            channels have no test by band, and their p-values are NaN.
        robust : bool, optional
            As in `granger_interval`.

        Returns
        -------
        DataFrame
            Indexed by (``causing``, ``caused``, ``band``), with ``gc``, the spectrum's mean over
            the band; ``lower``, ``upper``, ``pvalue``, ``pvalue_adj`` and ``plain_gc``; and
            ``significant``, which also needs `granger` to find the link. ``lower`` is zero where
            that is false.

        Notes
        -----
        A link of ``p`` lags cannot tell frequencies apart that are closer than about ``fs / p``. So
        a band right beside the one in which it acts may be significant too.

        References
        ----------
        Breitung and Candelon (2006). Testing for short- and long-run causality: a frequency-domain
        approach.

        Examples
        --------
        >>> res.granger_by_band({"slow": (0, 0.1)})["significant"].to_dict()
        {('y1', 'y2', 'slow'): False, ('y2', 'y1', 'slow'): True}
        """
        solution, alpha, process = self._solution, probability(alpha, "alpha"), self.process
        choice(adjust, "adjust", ADJUSTMENTS)
        which = {"conditional": conditional, "causing": causing, "caused": caused}
        measure = LinkMeasure.overall(process, **which).by_band(process, freqs, periods)
        edges = np.asarray(measure.edges) / (process.fs or 1)
        if measure.rows is None:
            given: Any = periods if freqs is None else freqs
            measure = replace(
                measure, rows=pd.Index([f"{given[0]:g} to {given[1]:g}"], name="band")
            )
        value, pairs = (
            measure.exact(process),
            solution.link_sizes(conditional, causing, caused)[1],
        )
        pvalue, pvalue_adj = np.full((2, *value.shape), np.nan)
        with working(progress, n_jobs):
            if conditional or len(process.names) == 2:
                tests = solution.tests("granger_by_band()")
                pvalue, pvalue_adj = tests.in_bands(pairs, edges, adjust)
            lower, upper = intervals.limits(self, measure, alpha, sizes.is_robust(solution, robust))
            significant = (pvalue_adj <= alpha) & intervals.is_found(self, measure, alpha)
        plain = solution.plain_process
        columns = {
            "gc": value,
            "lower": lower * (significant | np.isnan(pvalue)),
            "upper": upper,
            "pvalue": pvalue,
            "pvalue_adj": pvalue_adj,
            "plain_gc": measure.exact(plain) if plain else np.full(value.shape, np.nan),
            "significant": significant,
        }
        return measure.table(columns)

    def multitaper_granger(
        self,
        freqs: ArrayLike | None = None,
        *,
        periods: ArrayLike | None = None,
        bandwidth: float | None = None,
    ) -> pd.DataFrame:
        """Pairwise Granger spectra with no model, from the factored multitaper spectrum.

        It is of the prepared data, noise and all. So where the noise is small it should follow the
        estimate, and otherwise the plain VAR. Integrated series are differenced first.

        Parameters
        ----------
        freqs, periods : array_like, optional
            As in `granger_spectrum`.
        bandwidth : float, optional
            The width over which the spectrum is smoothed, in the units of ``fs``. By default it
            narrows as the data grow: 0.14 of the sampling rate for 200 rows, and 0.03 for 10,000.

        Returns
        -------
        DataFrame
            Laid out like ``granger_spectrum(conditional=False)``.

        Warns
        -----
        WeakIdentificationWarning
            If a link's estimate has a peak over twice as high as both this spectrum's and
            the plain VAR's, and the data do not clearly show the noise that would explain it.

        References
        ----------
        Dhamala, Rangarajan and Ding (2008). Estimating Granger causality from Fourier and wavelet
        transforms of time series data.

        Examples
        --------
        >>> res.multitaper_granger([0.1, 0.2]).shape
        (2, 2)
        """
        setup, process = self._solution.with_data, self.process
        like = process.granger_spectrum(freqs, periods=periods, conditional=False)
        rate = process.fs or 1.0
        if bandwidth is not None and not (isinstance(bandwidth, Real) and 0 < bandwidth < rate / 2):
            raise ValueError(f"bandwidth must lie between 0 and {rate / 2:g}; got {bandwidth!r}.")
        segments = setup.spectral.segments
        if setup.aggregates or not covers_data(segments):
            raise ValueError("The trials are too short, or have too many gaps, for a periodogram.")
        channels, width = setup.structure.signal.references, bandwidth and bandwidth / rate
        grid, spectra = multitaper_granger(segments, channels, setup.integrated, width)
        curves = spectra[:, *like.columns.codes[::-1]]
        _warn_of_peaks(self._solution, grid, curves)
        cycles = frequency_axis(process.fs, freqs, periods)[1]
        values = np.reshape(
            [np.interp(cycles, grid, curve) for curve in curves.T], like.shape[::-1]
        )
        return pd.DataFrame(values.T, like.index, like.columns).where(like.notna())


def _warn_of_peaks(solution: Solution, grid: FloatArray, seen: FloatArray) -> None:
    process, plain = solution.process, solution.plain_process
    if solution.record is None or not solution.solved.has_noise:
        return
    freqs = grid * (process.fs or 1)
    estimate = process.granger_spectrum(freqs, conditional=False)
    highest = estimate.where(estimate.isna(), seen).max()
    if plain is not None:
        highest = np.fmax(highest, plain.granger_spectrum(freqs, conditional=False).max())
    found = sizes.found_pairs(solution, CHOICE_LEVEL, False)[*estimate.columns.codes]
    ratios = (estimate.max() / highest)[found]
    if (ratios > _FAR_ABOVE).any() and not sizes.noise_lead(solution) > AIC_MARGIN:
        (causing, caused), place = ratios.idxmax(), estimate[ratios.idxmax()].idxmax()
        message = (
            f"The estimate from {causing} to {caused} has a peak at frequency {number(place)}, "
            f"{ratios.max():.1f} times as high as the multitaper spectrum's and the plain VAR's. "
            "The data do not clearly show the noise that would explain it, so doubt its size."
        )
        warnings.warn(message, WeakIdentificationWarning, stacklevel=3)
