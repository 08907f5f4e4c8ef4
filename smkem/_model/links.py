"""Every link at once: sizes, verdicts, bands, and how they move with the order."""

import warnings
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.stats.multitest import multipletests

from smkem._checks import choice, probability, whole_number
from smkem._inference import bands, hypotheses
from smkem._inference.diagnostics import time_reversed
from smkem._inference.percentiles import warn_if_too_few
from smkem._model.answers import HIDDEN, LINK, MADE_UP, NO_LINK, GrangerBands, GrangerSummary
from smkem._model.testing import TestResults, warn_about
from smkem._parallel import one_blas_thread, progress_bar
from smkem._process import Measures, NoisyVARProcess
from smkem._process.measures import System
from smkem._spectral import spectral_radius
from smkem._types import Channels, FloatArray, Seed
from smkem._warnings import ConvergenceWarning

_ADJUSTMENTS = ("holm", "bonferroni", "fdr_bh", "fdr_by", None)


def _adjusted(pvalues: FloatArray, method: str | None) -> FloatArray:
    adjusted, tested = pvalues.copy(), np.isfinite(pvalues)
    if method == "holm" and tested.any():
        # statsmodels' Holm forces a garbage collection, which takes longer than a whole fit.
        order = np.flatnonzero(tested)[np.argsort(pvalues[tested])]
        stepped = np.maximum.accumulate(pvalues[order] * np.arange(len(order), 0, -1))
        adjusted[order] = np.minimum(stepped, 1)
    elif method is not None and tested.any():
        adjusted[tested] = multipletests(pvalues[tested], method=method)[1]
    return adjusted


class LinkResults(TestResults, Measures):
    """The measures of the estimated signal, with their uncertainty."""

    @property
    def _system(self) -> System:
        return self.process._system

    @cached_property
    def _stable_plain(self) -> NoisyVARProcess | None:
        if self._plain is None or spectral_radius(self._plain.parameters.coefs) >= 1 - 1e-9:
            return None
        plain = self._with_data._recording.scaling.to_data_units(self._plain.parameters)
        return NoisyVARProcess(plain.coefs, plain.sigma, names=self._names, fs=self._fs)

    @property
    def plain_process(self) -> NoisyVARProcess:
        """The least-squares VAR of the same order, which takes the noise for signal."""
        if self._stable_plain is None:
            self._required_plain()
            raise ValueError("The plain VAR is unstable, so it has no spectra. Try differencing.")
        return self._stable_plain

    def granger(
        self,
        *,
        kind: str | None = None,
        alpha: float = 0.05,
        adjust: str | None = "holm",
        causing: Channels | None = None,
        caused: Channels | None = None,
        conditional: bool = True,
        draws: int = 199,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Every link's size and test, beside those of the plain VAR.

        Parameters
        ----------
        kind : {"lr", "wald", "bootstrap"}, optional
            As in `test_causality`. By default the likelihood ratio, or Wald where a refit for each
            link would take too long; ``attrs["test"]`` of the table says which.
        alpha : float
            The level at which ``verdict`` reads the adjusted p-values.
        adjust : {"holm", "bonferroni", "fdr_bh", "fdr_by", None}
            The adjustment for testing all links.
        causing, caused : name or list, optional
            Ask for the one link from a group to a group.
        conditional : bool
            If False, with more than two channels, sizes ignore the other channels. There is no
            test of those, so the table then has ``gc`` and ``plain_gc`` alone.
        draws, rng, n_jobs, progress
            As in `test_causality`; the links are shared among ``n_jobs`` processes.

        Returns
        -------
        DataFrame
            Indexed by (``causing``, ``caused``), with ``gc`` (in nats), ``statistic``, ``df``,
            ``pvalue``, ``pvalue_adj``, ``plain_gc``, ``plain_pvalue``, ``plain_pvalue_adj``, and
            ``verdict``: ``"link"``, ``"hidden by noise"`` (a link that the plain VAR misses),
            ``"made up by noise"`` (only the plain VAR finds it) or ``"no link"``. The plain
            columns are NaN where that VAR cannot be fitted, and ``plain_gc`` where it is unstable.
            ``attrs["faded"]`` lists the links that hold at a chosen order but not with one more
            lag; see `test_causality`.
        """
        alpha = probability(alpha, "alpha")
        choice(adjust, "adjust", _ADJUSTMENTS)
        choice(kind, "kind", (None, *hypotheses.KINDS))
        table = self._granger_sizes(conditional, causing, caused).to_frame()
        plain = self._stable_plain
        plain_sizes = plain._granger_sizes(conditional, causing, caused) if plain else np.nan
        if not conditional and len(self._names) > 2:
            return table.assign(plain_gc=plain_sizes)
        links = [[[int(i)], [int(j)]] for j, i in zip(*table.index.codes, strict=True)]
        if causing is not None or caused is not None:
            links = [self._sides(caused, causing)]

        problem = self._problem
        positions = [problem.structure.link_positions(*link) for link in links]
        # A link that the fit held at zero is absent by assumption, and has no test.
        tested = [n for n, zeros in enumerate(positions) if (problem.fixed[zeros] != 0).any()]
        fitted, refits = self._estimated("granger()"), 2 if self._further_lag else 1
        kind = kind or hypotheses.affordable_kind(fitted, len(tested), refits)
        restrictions = [self._testable(positions[n]) for n in tested]
        outcomes = self._outcomes(restrictions, kind, draws, rng, n_jobs, progress)
        warn_about(outcomes)
        numbers = np.tile([np.nan, 0, np.nan], (len(links), 1))
        unchecked = np.full(len(links), np.nan)
        for row, outcome in zip(tested, outcomes, strict=True):
            numbers[row] = outcome.statistic, outcome.df, outcome.pvalue
            faded = outcome.unchecked_pvalue is not None
            unchecked[row] = outcome.unchecked_pvalue if faded else outcome.pvalue
        usual = np.array(
            [self._plain.f_test(*link)[2] if self._plain else np.nan for link in links]
        )
        table = table.assign(
            statistic=numbers[:, 0],
            df=numbers[:, 1].astype(int),
            pvalue=numbers[:, 2],
            pvalue_adj=_adjusted(numbers[:, 2], adjust),
            plain_gc=plain_sizes,
            plain_pvalue=usual,
            plain_pvalue_adj=_adjusted(usual, adjust),
        )
        real, plain_pvalue = table["pvalue_adj"] <= alpha, table["plain_pvalue_adj"]
        cases = [real & (plain_pvalue > alpha), real, plain_pvalue <= alpha]
        table["verdict"] = np.select(cases, [HIDDEN, LINK, MADE_UP], NO_LINK)
        table.attrs.update(test=hypotheses.KINDS[kind], alpha=alpha, adjust=adjust, order=self.k_ar)
        table.attrs["faded"] = list(table.index[(_adjusted(unchecked, adjust) <= alpha) & ~real])
        return table

    def granger_summary(self, **options: Any) -> GrangerSummary:
        """`granger` in words: which links are real, which the noise hid, and which it made up.

        It takes the keywords of `granger`.
        """
        table = self.granger(**options)
        if "verdict" not in table:
            raise ValueError("Only conditional links are tested; leave out conditional=False.")
        notes = [message for _, message in self._doubts]
        notes += self.order_selection._notes if self.order_selection else []
        if faded := ", ".join(f"{causing} -> {caused}" for causing, caused in table.attrs["faded"]):
            notes.append(
                f"Not counted as links, since they hold at order {self.k_ar} but fade with one "
                f"more lag: {faded}. The chosen order may be too low; see granger_by_order()."
            )
        if table.attrs["test"] == "Wald":
            notes.append(
                "Wald tests find too many links where the noise is weakly identified. Confirm "
                "those that matter with test_causality()."
            )
        if (table["verdict"] == MADE_UP).any():
            notes.append(
                "'Made up' means that noise can explain the plain VAR's finding. It is no proof "
                "that the link is absent: allowing for noise also costs power."
            )
        return GrangerSummary(table, tuple(notes))

    def granger_by_order(
        self, orders: ArrayLike | None = None, *, progress: bool | None = None, **options: Any
    ) -> pd.DataFrame:
        """How each link's size and verdict move with the order.

        Too low an order makes false links, and too high a one shrinks real ones.

        Parameters
        ----------
        orders : list of int, optional
            By default from one below this fit's order to two above, as far as the data allow.
        progress : bool, optional
            Whether to show a bar.
        **options
            Keywords of `granger`.

        Returns
        -------
        DataFrame
            `granger`'s columns, ``aic`` and ``converged``, by (``causing``, ``caused``, ``order``).
        """
        model = self._with_data
        self._estimated("granger_by_order()")
        if self._fixed_params:
            raise ValueError("Fixed parameters belong to one order; fit without them first.")
        if orders is None:
            near = range(max(self.k_ar - 1, 1), self.k_ar + 3)
            orders = [order for order in near if not model._order_problem(order)]
        wanted = sorted({whole_number(order, "orders") for order in np.atleast_1d(orders)})
        if not wanted:
            raise ValueError("orders is empty.")
        tables = []
        with progress_bar("Orders", len(wanted), progress) as bar:
            for order in wanted:
                fit = (
                    self
                    if order == self.k_ar
                    else model._at_order(order, self._standard, self.penalty)
                )
                table = fit.granger(progress=progress, **options)
                tables.append(table.assign(order=order, aic=fit.aic, converged=fit.converged))
                bar.update()
        by_link = np.arange(len(wanted) * len(tables[0])).reshape(len(wanted), -1).T.ravel()
        return pd.concat(tables).iloc[by_link].set_index("order", append=True)

    def granger_bands(
        self,
        freqs: ArrayLike | None = None,
        *,
        periods: ArrayLike | None = None,
        alpha: float = 0.05,
        method: str = "posterior",
        draws: int | None = None,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> GrangerBands:
        """Pointwise ``1 - alpha`` bands for the conditional `granger_spectrum`.

        Parameters
        ----------
        freqs, periods : array_like, optional
            As in `granger_spectrum`.
        alpha : float
        method : {"posterior", "trials", "parametric"}
            Draws from the penalised likelihood, which have the best worst case; refits to
            resampled trials, which assume the least; or refits to data simulated from this fit.
        draws : int, optional
            By default 200 refits, or 400 draws from the penalised likelihood; these double, up to
            1,600, while the chains disagree. A number that is given is kept. Fewer than
            ``2 / alpha - 1`` cannot reach the level, and give a warning.
        rng : int or numpy.random.Generator, optional
            Source of randomness. The result does not depend on ``n_jobs``.
        n_jobs : int, optional
            Processes to use; by default as ``joblib.parallel_config`` says, which is one.
        progress : bool, optional
            Whether to show a bar; by default only on a terminal or in a notebook.

        Returns
        -------
        GrangerBands
            With ``lower`` and ``upper``. The lower limit is zero throughout for a link whose
            unadjusted p-value in `granger` is above ``alpha``.
        """
        alpha = probability(alpha, "alpha")
        choice(method, "method", bands.METHODS)
        axis, cycles = self._frequency_axis(freqs, periods)
        count = None if draws is None else whole_number(draws, "draws", 20)
        if len(self._names) < 2:
            raise ValueError("There is one channel, so there are no links to put bands on.")
        if method == "trials" and self.n_trials < 5:
            raise ValueError(
                f"Resampling needs at least 5 trials, and there are {self.n_trials}. Use "
                "method='posterior' or 'parametric'."
            )
        fitted = self._estimated("granger_bands()")
        with one_blas_thread():
            drawn = bands.draw(fitted, method, count, rng=rng, n_jobs=n_jobs, progress=progress)
            limits = bands.limits(fitted, drawn, cycles, alpha, n_jobs=n_jobs, progress=progress)
        if drawn.failed:
            tried = drawn.failed + len(drawn.thetas)
            message = f"{drawn.failed} of {tried} refits did not converge and were left out."
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        elif not drawn.converged:
            message = (
                f"The chains disagree after {len(drawn.thetas)} draws (R-hat {drawn.r_hat:.2f}); "
                "ask for more draws."
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        warn_if_too_few(len(drawn.thetas), alpha, "draws")
        links = self._link_index()
        causing, caused = links.codes
        # Every draw's spectrum is positive, so percentiles alone could never hold an absent link.
        absent = ~(self.granger(n_jobs=n_jobs, progress=progress)["pvalue"] <= alpha).to_numpy()
        limits[0][:, caused[absent], causing[absent]] = 0
        lower, upper = (pd.DataFrame(limit[:, caused, causing], axis, links) for limit in limits)
        return GrangerBands(
            lower,
            upper,
            alpha,
            method,
            len(drawn.thetas),
            drawn.failed,
            drawn.r_hat,
            drawn.converged,
        )

    def time_reversal(self) -> pd.DataFrame:
        """Check that each net link turns around when time runs backwards.

        A lagged influence does. One that stems from unequal or shared noise tends not to.

        Returns
        -------
        DataFrame
            Indexed by (``causing``, ``caused``), with ``net_gc``, ``reversed_net_gc``, their
            ``difference``, and ``reverses``: whether the two have opposite signs.
        """
        backward = NoisyVARProcess(*time_reversed(self._standard), names=self._names)
        table = self.net_granger().to_frame().assign(reversed_net_gc=backward.net_granger())
        return table.assign(
            difference=table["net_gc"] - table["reversed_net_gc"],
            reverses=table["net_gc"] * table["reversed_net_gc"] < 0,
        )
