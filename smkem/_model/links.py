"""The table of links in other forms: in words, by order, by unit, with bands, and for MNE."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from smkem._checks import choice, probability, whole_number
from smkem._constants import CHOICE_LEVEL
from smkem._inference import bands
from smkem._inference.percentiles import warn_if_too_few
from smkem._links import verdicts
from smkem._links.by_unit import testable_units, unit_tests
from smkem._model.answers import GrangerBands, GrangerSummary
from smkem._model.compat.results import StatsmodelsResults
from smkem._model.intervals import reported_bands
from smkem._model.sizes import is_robust
from smkem._model.solution import Solution
from smkem._notes import Note, Remedy, option
from smkem._parallel import one_blas_thread, progress_bar, working
from smkem._process.frequencies import frequency_axis, within
from smkem._process.measures import link_index
from smkem._selection.outliers import describe_masked
from smkem._types import Seed
from smkem._warnings import ConvergenceWarning


class LinkTables(StatsmodelsResults):
    """The results' methods that go on from `granger`."""

    def granger_summary(self, **options: Any) -> GrangerSummary:
        """`granger` in words: which links are real, which the noise hid, and which it made up.

        It takes the keywords of `granger`.

        Examples
        --------
        >>> res.granger_summary().table["gc"].idxmax()
        ('y2', 'y1')
        """
        solution, table = self._solution, self.granger(**options)
        if "verdict" not in table:
            raise ValueError("Only conditional links get verdicts; leave out conditional=False.")
        notes = [message for _, message in solution.diagnostics]
        setup = solution.setup
        masked = setup.raw, setup.recording, setup.outliers
        if words := describe_masked(setup.dataset, *masked):
            notes.append(Note("{words}; {} keeps them.", option("outliers", "keep"), words=words))
        if removed := setup.assumptions.get("sinusoids"):
            notes.append(f"Left out of the tests: {removed.used}; {removed.evidence}.")
        if table.attrs["test"] in ("Wald", "F") and solution.structure.has_noise:
            notes.append(
                Note(
                    "Wald tests find too many links where the noise is weakly identified. "
                    "Confirm {}.",
                    Remedy("those that matter with test_causality()", "them with --test lr"),
                )
            )
        elif solution.cov_type.startswith(("robust", "cluster")):
            notes.append(
                Note(
                    "Only Wald tests use the covariance {cov_type!r}; pass {} for those.",
                    Remedy("kind='wald'", "--test wald"),
                    cov_type=solution.cov_type,
                )
            )
        if (table["verdict"] == verdicts.MADE_UP).any():
            notes.append(
                "'Made up' means that a noisy model without the link predicts the data better than "
                "the plain VAR. A smaller link may still be there."
            )
        if solution.noise_is_zero and len(table) and not setup.known_noise:
            notes.append(
                Note(
                    "The data show no measurement noise, so the estimate is the plain VAR's. The "
                    "likelihood ratios allow for noise all the same; {} bounds it.",
                    option("max_noise"),
                )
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
            By default from one below the tests' order to two above, as far as the data allow.
        progress : bool, optional
            Whether to show a bar.
        **options
            Keywords of `granger`.

        Returns
        -------
        DataFrame
            `granger`'s columns, ``aic`` and ``converged``, by (``causing``, ``caused``, ``order``).
        """
        solution = self._solution
        setup, own = solution.with_data, solution.setup.tested_order
        likelihood = solution.estimated("granger_by_order()").likelihood.name
        if solution.fixed:
            raise ValueError("Fixed parameters belong to one order; fit without them first.")
        if orders is None:
            near = range(max(own - 1, 1), own + 3)
            orders = [order for order in near if not setup.order_problem(order)]
        wanted = sorted({whole_number(order, "orders") for order in np.atleast_1d(orders)})
        if not wanted:
            raise ValueError("orders is empty.")
        tables, penalty = [], "weak" if solution.structure.penalised else None
        with progress_bar("Orders", len(wanted), progress) as bar, one_blas_thread():
            for order in wanted:
                other = solution
                if not order == own == setup.structure.order:
                    tested = setup.tested and setup.tested._replace(order=order, shortest=order)
                    fields: dict[str, Any] = {"order": order, "tested": tested, "selection": None}
                    at_order = setup.noting("order", str(order), "given", **fields)
                    if problem := at_order.order_problem(order):
                        raise ValueError(problem)
                    at_order.warm = solution.parameters
                    other = Solution.estimate(at_order, {}, likelihood=likelihood, penalty=penalty)
                fit = self._of(other)
                table = fit.granger(progress=progress, **options)
                tables.append(table.assign(order=order, aic=fit.aic, converged=fit.converged))
                bar.update()
        by_link = np.arange(len(wanted) * len(tables[0])).reshape(len(wanted), -1).T.ravel()
        return pd.concat(tables).iloc[by_link].set_index("order", append=True)

    def granger_by_unit(self) -> pd.DataFrame:
        """Each unit's own F test of each link, by least squares and with no allowance for noise.

        The regressions have the tests' order and a constant. Any time effects are taken out
        first, and series that wander are differenced. Units that are too short are left out.

        Returns
        -------
        DataFrame
            Indexed by ``causing``, ``caused`` and ``unit``, with ``coef_sum`` (of the tested
            lags), ``statistic``, ``df``, ``df_resid`` and an unadjusted ``pvalue``.

        References
        ----------
        Dumitrescu and Hurlin (2012). Testing for Granger non-causality in heterogeneous panels.

        Examples
        --------
        >>> import smkem
        >>> units = smkem.NoisyVARProcess([[0.5, 0], [0.6, 0.3]], [1, 1]).simulate(80, 3, rng=0)
        >>> tests = smkem.NoisyVAR(units, 1, max_noise=0).fit().granger_by_unit()
        >>> tests.xs(("y1", "y2"))["pvalue"].lt(0.01).tolist()
        [True, True, True]
        """
        setup = self._solution.with_data
        if setup.structure.has_indicators or len(setup.dataset.names) < 2:
            raise ValueError("Tests by unit need two or more series, each measured once.")
        order, scale = setup.tested_order, setup.recording.scaling.channel
        units = testable_units(setup.recording, order)
        labels = [setup.dataset.trial_labels[each.unit] for each in units]
        index, tables = link_index(setup.dataset.names), []
        for causing, caused in zip(*index.codes, strict=True):
            table = unit_tests(units, [[caused], [causing]])
            table["coef_sum"] *= scale[caused] / scale[causing]
            tables.append(table.set_axis(pd.Index(labels, tupleize_cols=False)))
        return pd.concat(tables, keys=index, names=[*index.names, "unit"])

    def granger_bands(
        self,
        freqs: ArrayLike | None = None,
        *,
        periods: ArrayLike | None = None,
        alpha: float = 0.05,
        method: str | None = None,
        draws: int | None = None,
        robust: bool | None = None,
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
        method : {"posterior", "normal", "trials", "parametric"}, optional
            Draws from the normal approximation to the penalised likelihood, widened for the pull
            of the priors on the variances; the same, not widened; refits to resampled trials, which
            assume the least; or refits to data simulated from this fit. By default the first, or
            the second for a model that was chosen or fitted to the spectral likelihood.
        draws : int, optional
            By default 200 refits, or 400 draws. Fewer than ``2 / alpha - 1`` cannot reach the
            level, and give a warning.
        robust : bool, optional
            As in `granger_interval`. The other classes' bands come by the delta method.
        rng : int or numpy.random.Generator, optional
            Source of randomness. The result does not depend on ``n_jobs``.
        n_jobs : int, optional
            Processes to use; by default as ``joblib.parallel_config`` says, which is one.
        progress : bool, optional
            Whether to show a bar; by default only on a terminal or in a notebook.

        Returns
        -------
        GrangerBands
            With ``lower`` and ``upper``. The lower limit is zero throughout for a link that
            `granger` does not find at the level ``alpha``.

        Examples
        --------
        >>> res.granger_bands([0.1, 0.2], method="normal", rng=0).lower.shape
        (2, 2)
        """
        solution, is_union = self._solution, is_robust(self._solution, robust)
        alpha, dataset = probability(alpha, "alpha"), solution.with_data.signals
        choice(method, "method", (*bands.METHODS, None))
        axis, cycles = frequency_axis(dataset.fs, freqs, periods)
        count = None if draws is None else whole_number(draws, "draws", 20)
        if len(dataset.names) < 2:
            raise ValueError("There is one channel, so there are no links to put bands on.")
        if method == "trials" and len(dataset.trials) < 5:
            raise ValueError(
                f"Resampling needs at least 5 trials, and there are {len(dataset.trials)}. Use "
                "method='posterior' or 'parametric'."
            )
        if method == "trials" and dataset.distinct_share < 1:
            raise ValueError("Epochs that overlap cannot be resampled. Use method='posterior'.")
        fitted = solution.estimated("granger_bands()")
        method = method or bands.default_method(fitted, solution.setup.was_chosen)
        with working(progress, n_jobs), one_blas_thread():
            thetas, failed = bands.draw(fitted, method, count, rng)
            limits = bands.limits(fitted, thetas, cycles, alpha)
        if failed:
            message = (
                f"{failed} of {failed + len(thetas)} refits did not converge and were left out."
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        warn_if_too_few(len(thetas), alpha, "draws")
        links = link_index(dataset.names)
        causing, caused = links.codes
        band = solution.setup.band
        lower, upper = (
            pd.DataFrame(within(band, cycles, x[:, caused, causing]), axis, links) for x in limits
        )
        # The refits that failed may all belong to the tails, which hold about this share.
        converged = failed <= CHOICE_LEVEL * (failed + len(thetas))
        r_hat = 1.0 if method == "posterior" else np.nan
        own = GrangerBands(lower, upper, alpha, method, len(thetas), failed, r_hat, converged)
        with working(progress, n_jobs):
            return reported_bands(self, own, is_union)

    def to_mne(self, freqs: ArrayLike | None = None, *, method: str = "gc", **options: Any) -> Any:
        """Every link as a ``SpectralConnectivity`` of mne-connectivity, for its plots and files.

        It needs the extra ``smkem[connectivity]``. Seeds are the causing channels and targets the
        caused ones, as in that package's own ``gc``.

        Parameters
        ----------
        freqs : array_like, optional
            As in `granger_spectrum`. Those outside the fit's band are left out.
        method : {"gc", "pdc", "dtf"}
            `granger_spectrum`, `partial_directed_coherence` or `directed_transfer_function`.
        **options
            That method's ``conditional`` or ``generalized``.
        """
        measures = {
            "gc": self.granger_spectrum,
            "pdc": self.partial_directed_coherence,
            "dtf": self.directed_transfer_function,
        }
        choice(method, "method", measures)
        if {"causing", "caused", "periods"} & set(options):
            raise ValueError("to_mne exports every pair of channels, by frequency.")
        try:
            from mne_connectivity import SpectralConnectivity
        except ImportError as error:
            raise ImportError(
                "to_mne needs mne-connectivity. Install it with: pip install 'smkem[connectivity]'"
            ) from error

        table, names = measures[method](freqs, **options), self.names
        if table.columns.empty:
            raise ValueError("There is one channel, so there are no links to export.")
        table = table.dropna(how="all")  # frequencies outside the fit's band
        if table.empty:
            raise ValueError("None of these frequencies lies in the band of the fit.")
        seeds, targets = (np.array(codes, dtype=int) for codes in table.columns.codes)
        return SpectralConnectivity(
            np.array(table).T,
            freqs=table.index.to_numpy(dtype=float).tolist(),
            n_nodes=len(names),
            names=[str(name) for name in names],
            indices=(seeds, targets),
            method=method,
            spec_method="smkem",
            n_epochs_used=self.n_trials,
        )
