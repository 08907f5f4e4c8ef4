"""How uncertain a fit's Granger causality is, from the covariance of its parameters.

``fit`` is a `NoisyVARResults`.
"""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from smkem._checks import choice, probability
from smkem._inference.diagnostics import time_reversed
from smkem._inference.effect_size import (
    Bands,
    EffectSize,
    LinkMeasure,
    SignalEstimate,
    delta_method,
    difference_z,
)
from smkem._inference.unconditional import UnconditionalTests
from smkem._links.ratio import ADJUSTMENTS, adjusted
from smkem._model import intervals
from smkem._model.compat.results import StatsmodelsResults
from smkem._model.plots import found_links
from smkem._model.sizes import (
    by_noise,
    is_robust,
    lacks_error,
    noise_class,
    plain_estimate,
    signal_estimate,
    theta_cov,
)
from smkem._model.solution import Solution
from smkem._model.window_fits import settings_of
from smkem._notes import Note
from smkem._parallel import one_blas_thread, progress_bar, working
from smkem._process.process import NoisyVARProcess
from smkem._selection.setup import Setup
from smkem._selection.transfer import part_of, whole_trials
from smkem._types import Channels, FloatArray, Sides
from smkem._warnings import ConvergenceWarning


class EffectSizes(StatsmodelsResults):
    """Intervals for the links' sizes, and two checks that rest on them."""

    def granger_interval(
        self,
        freqs: Bands | None = None,
        *,
        periods: Bands | None = None,
        alpha: float = 0.05,
        conditional: bool = True,
        causing: Channels | None = None,
        caused: Channels | None = None,
        robust: bool | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """`band_granger` with a ``1 - alpha`` interval; without a band, the ``gc`` of `granger`.

        The limits come from the covariance of the parameters by the delta method, and allow for the
        estimate's skew and upward bias: ``sqrt(gc - shift)`` is taken as normal (Sankaran, 1963).
        That covariance is ``cov_params()``. With the default ``cov_type`` it is Fisher's instead,
        for coloured or bounded noise and beyond 250 parameters. The lower limit is zero for a link
        that `granger` does not find at the level ``alpha``.

        Beyond 13,000 coefficients the limits are those of the link's neighbourhood, and ``upper``
        is NaN for a link that is not found.

        Parameters
        ----------
        freqs, periods : pair of float, or dict of pairs, optional
            The edges of one band, or of several by name, such as
            ``{"alpha": (8, 12), "beta": (13, 30)}``. Names add the index level ``band``.
        alpha : float
        robust : bool, optional
            True is the union of the intervals under each class of noise in `granger_by_noise`.
            False takes the fitted model to be right. By default true if that model was chosen.
        conditional, causing, caused, n_jobs, progress
            As in `granger`.

        Returns
        -------
        DataFrame
            Indexed by (``causing``, ``caused``), with ``gc``, ``lower`` and ``upper``.

        Examples
        --------
        >>> res.granger_interval({"slow": (0, 0.1), "fast": (0.3, 0.5)})["lower"].idxmax()
        ('y2', 'y1', 'slow')
        """
        which = {"conditional": conditional, "causing": causing, "caused": caused}
        alpha, measure = probability(alpha, "alpha"), LinkMeasure.overall(self.process, **which)
        if freqs is not None or periods is not None:
            measure = measure.by_band(self.process, freqs, periods)
        with working(progress, n_jobs):
            lower, upper = intervals.limits(self, measure, alpha, is_robust(self._solution, robust))
        return measure.table({"gc": measure.exact(self.process), "lower": lower, "upper": upper})

    def granger_by_noise(
        self, *, alpha: float = 0.05, n_jobs: int | None = None, progress: bool | None = None
    ) -> pd.DataFrame:
        """Each link's size under each class of noise: how much it depends on what is assumed.

        The classes are ``"none"``, which is the plain VAR of the prepared data; ``"white"``; and
        ``"smooth"``, which is coloured and shared. One is the estimate, and each other has the
        order with the lowest AIC, unless the order was given. Exact channels have noise in none.

        Parameters
        ----------
        alpha : float
            The limits cover ``1 - alpha`` if that class of noise is right.
        n_jobs, progress
            As in `granger`.

        Returns
        -------
        DataFrame
            Indexed by (``causing``, ``caused``, ``noise``), with ``order``, ``aic``, ``gc``,
            ``lower``, ``upper`` and ``is_estimate``. Only the differences in ``aic`` mean anything.

        Examples
        --------
        >>> res.granger_by_noise().loc[("y2", "y1"), "is_estimate"].to_dict()
        {'none': False, 'white': True, 'smooth': False}
        """
        alpha, measure = probability(alpha, "alpha"), LinkMeasure.overall(self.process)
        own, rows = noise_class(self._solution.solved), list[list[Any]]()
        with working(progress, n_jobs):
            sizes, found = by_noise(self), intervals.is_found(self, measure, alpha)
            each = [estimate.moments(measure) for _, estimate in sizes.values()]
        for (noise, (aic, estimate)), moments in zip(sizes.items(), each, strict=True):
            lower, upper = EffectSize(moments).limits(alpha)
            values = estimate.process.k_ar, aic, moments.value, lower * found, upper, noise == own
            rows.append([np.broadcast_to(value, lower.shape) for value in values])
        names = "order", "aic", "gc", "lower", "upper", "is_estimate"
        columns = dict(zip(names, map(np.vstack, zip(*rows, strict=True)), strict=True))
        return replace(measure, rows=pd.Index(list(sizes), name="noise")).table(columns)

    def time_reversal(self, *, progress: bool | None = None) -> pd.DataFrame:
        """Check that each net link turns around when time runs backwards.

        A lagged influence does. One that stems from unequal or shared noise tends not to.

        Parameters
        ----------
        progress : bool, optional
            Whether to show a bar.

        Returns
        -------
        DataFrame
            Indexed by (``causing``, ``caused``), with ``net_gc``, ``reversed_net_gc``, their
            ``difference``, ``reverses``: whether the two have opposite signs, and ``pvalue``. That
            is Wald's two-sided test that the difference is zero, not adjusted, and conservative
            without any link. It is NaN for integrated series, and without standard errors.

        References
        ----------
        Haufe, Nikulin, Müller and Nolte (2013). A critical assessment of connectivity measures for
        EEG data: a simulation study.

        Winkler, Panknin, Bartz, Müller and Haufe (2016). Validity of time reversal for testing
        Granger causality.

        Examples
        --------
        >>> res.time_reversal().query("net_gc > 0 and pvalue < 0.05").index.tolist()
        [('y2', 'y1')]
        """
        table = net_both_ways(self._solution)
        solution, like = self._solution, self.process
        if table.empty or self.integrated or solution.record is None or lacks_error(solution):
            return table.assign(pvalue=np.nan)
        structure, measure = solution.setup.structure, LinkMeasure.overall(like)
        opposite = np.lexsort(measure.links.codes)

        def difference(theta: FloatArray) -> FloatArray:
            at = structure.at(theta)
            change = measure.near(like, at.coefs, at.sigma) - measure.near(like, *time_reversed(at))
            return np.asarray(change - change[:, opposite])

        cov = theta_cov(self, "The fit")
        with working(progress):
            found = delta_method(difference, solution.parameters.theta, cov)
        z = np.abs(found.value) / np.sqrt(np.where(found.variance > 0, found.variance, np.inf))
        return table.assign(pvalue=2 * stats.norm.sf(z[0]))

    def split_half(
        self,
        *,
        alpha: float = 0.05,
        adjust: str | None = "holm",
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Whether the sizes and verdicts repeat in two halves of the data.

        This model is refitted to the odd and the even trials, or to the first and the second half
        of one series. A half has less power than the whole, so a weak link may show in neither.

        Parameters
        ----------
        alpha, adjust, n_jobs, progress
            As in `granger`.

        Returns
        -------
        DataFrame
            Indexed by (``causing``, ``caused``), with ``gc_a``, ``lower_a``, ``upper_a`` and
            ``verdict_a`` for one half, the same with ``_b`` for the other, and the ``pvalue`` and
            ``pvalue_adj`` of their difference, as in `smkem.compare`. ``attrs["halves"]`` names
            the two.

        Examples
        --------
        >>> res.split_half().loc[("y2", "y1"), ["verdict_a", "verdict_b"]].tolist()
        ['link', 'link']
        """
        solution = self._solution
        alpha, measure = probability(alpha, "alpha"), LinkMeasure.overall(solution.process)
        choice(adjust, "adjust", ADJUSTMENTS)
        solution.estimated("split_half()")
        setups, sizes = _halves(solution.setup), []
        columns: dict[str, Any] = {}
        work: dict[str, Any] = {"n_jobs": n_jobs, "progress": progress}
        for side, (name, setup) in zip("ab", setups.items(), strict=True):
            # From the usual starts: that of the whole would draw the halves together.
            with one_blas_thread(), progress_bar(f"Fitting the {name}", None, progress) as bar:
                settings = settings_of(solution) | {"on_step": bar.update}
                fit = self._of(Solution.estimate(setup, solution.fixed, **settings))
            if not fit.converged:
                message = f"The fit of the {name} did not converge, so split_half may be off."
                warnings.warn(message, ConvergenceWarning, stacklevel=2)
            found = fit.granger(alpha=alpha, adjust=adjust, sensitivity=False, **work)
            estimate = signal_estimate(fit, f"The fit of the {name}")
            with working(**work):
                sizes.append(EffectSize(estimate.moments(measure)))
            (lower, upper), is_link = sizes[-1].limits(alpha), found_links(found, len(found))
            values = found["gc"], lower * is_link, upper, found["verdict"]
            names = (f"{column}_{side}" for column in ("gc", "lower", "upper", "verdict"))
            columns.update(zip(names, values, strict=True))
        pvalue = 2 * stats.norm.sf(difference_z(*sizes)[0])
        result = measure.table(columns | {"pvalue": pvalue, "pvalue_adj": adjusted(pvalue, adjust)})
        result.attrs.update(halves=tuple(setups), alpha=alpha, adjust=adjust)
        return result


def _halves(whole: Setup) -> dict[str, Setup]:
    dataset = whole.dataset
    count, rows = len(dataset.trials), dataset.nobs
    if dataset.distinct_share < 1:
        raise ValueError("The epochs overlap, so the odd and the even ones are not independent.")
    parts = {"first half": {0: slice(0, rows // 2)}, "second half": {0: slice(rows // 2, rows)}}
    if count > 1:
        starts = {"odd trials": 0, "even trials": 1}
        parts = {name: whole_trials(dataset, range(i, count, 2)) for name, i in starts.items()}
    try:
        return {name: part_of(whole, part) for name, part in parts.items()}
    except ValueError as error:
        raise ValueError(
            Note("Half of the data is too little for this model. {why}", why=error)
        ) from error


def with_unconditional_tests(
    fit: Any, sizes: pd.DataFrame, pairs: list[Sides], adjust: str | None
) -> pd.DataFrame:
    """The tests are NaN for parameters that have no standard errors from this data.

    So they are for integrated series, whose estimates are not normal enough for them.
    """

    def tested(estimate: SignalEstimate | None) -> FloatArray:
        if estimate is None or fit.integrated:
            return np.full((3, len(pairs)), np.nan)
        tests = UnconditionalTests(estimate)
        return np.transpose([tests.test(*pair) for pair in pairs])

    long = fit if fit.integrated else fit._of(fit._solution.tested)
    is_testable = fit.mle_retvals is not None and not lacks_error(long._solution)
    statistic, df, pvalue = tested(signal_estimate(long) if is_testable else None)
    plain_pvalue = tested(plain_estimate(fit))[2]
    table = sizes.assign(
        statistic=statistic,
        df=df,
        pvalue=pvalue,
        pvalue_adj=adjusted(pvalue, adjust),
        plain_pvalue=plain_pvalue,
        plain_pvalue_adj=adjusted(plain_pvalue, adjust),
    )
    table.attrs.update(test="Wald", adjust=adjust, order=fit._solution.setup.tested_order)
    return table


def net_both_ways(solution: Solution) -> pd.DataFrame:
    forward = solution.process
    backward = NoisyVARProcess(
        *time_reversed(solution.parameters), names=forward.names, fs=forward.fs, band=forward.band
    )
    table = forward.net_granger().to_frame().assign(reversed_net_gc=backward.net_granger())
    return table.assign(
        difference=table["net_gc"] - table["reversed_net_gc"],
        reverses=table["net_gc"] * table["reversed_net_gc"] < 0,
    )
