"""Single hypothesis tests, by channel name and in statsmodels' form."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from statsmodels.tsa.vector_ar.var_model import VARResults

from smkem._checks import probability, whole_number
from smkem._data import Dataset
from smkem._inference.diagnostics import default_lags, portmanteau
from smkem._links import hypotheses
from smkem._links.ratio import KINDS, Outcome, least_squares_test, warn_about
from smkem._model.answers import HypothesisTest
from smkem._model.compat.model import check_further
from smkem._model.compat.results import StatsmodelsResults
from smkem._model.solution import sides_of
from smkem._parallel import working
from smkem._types import Channels, Seed, Sides


class HypothesisTests(StatsmodelsResults):
    """The results' tests of one link, of the noise and of the residuals."""

    def test_causality(
        self,
        caused: Channels,
        causing: Channels | None = None,
        kind: str = "lr",
        signif: float = 0.05,
        *,
        draws: int = 199,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> HypothesisTest:
        """Test that the signal of ``causing`` does not Granger-cause that of ``caused``.

        The null hypothesis is ``A[lag, caused, causing] = 0`` at every lag. The likelihood ratio is
        twice the loss in the penalised log-likelihood, with the correction of Sims (1980). Its law
        is chi-squared, with fewer degrees of freedom where the priors shrink the coefficients
        (Wood, 2013). A fit without noise has the tests of least squares.

        Parameters
        ----------
        caused, causing : name or list
            In statsmodels' order; pass them by keyword. ``causing`` defaults to all the others.
        kind : {"lr", "f", "wald", "bootstrap"}
            The likelihood ratio keeps its level best. Wald needs no refit, but finds too many
            links where the noise is weakly identified. ``"f"`` is Wald's statistic over its degrees
            of freedom, with an F law as in statsmodels; these two alone use the fit's ``cov_type``.
            The bootstrap compares the likelihood ratio with its values on data simulated under the
            null, and suits short samples.
        signif : float
            The level for ``crit_value`` and ``conclusion``.
        draws, rng, n_jobs, progress
            For the bootstrap: the number of replicates, their source of randomness, the number of
            processes, and whether to show a bar.

        Returns
        -------
        HypothesisTest
            With ``test_statistic``, ``pvalue``, ``df`` and ``summary()``.

        Examples
        --------
        >>> res.test_causality(caused="y1", causing="y2").conclusion
        'reject'
        """
        solution, signif = self._solution, probability(signif, "signif")
        dataset, tests = solution.setup.signals, solution.tests("A test", kind)
        sides = sides_of(dataset, caused, causing)
        with working(progress, n_jobs):
            (outcome,) = tests.of_links([sides], kind, draws=draws, rng=rng)
        title = f"Granger causality {tests.name(kind)} test"
        title += ", lag-augmented" * bool(solution.setup.integrated)
        return _of_link(outcome, signif, kind, title, dataset, sides)

    def test_inst_causality(
        self,
        causing: Channels,
        signif: float = 0.05,
        *,
        kind: str = "lr",
        draws: int = 199,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> HypothesisTest:
        """Test that the innovations of ``causing`` are uncorrelated with all other channels'.

        The arguments are those of `test_causality`. The relation has no direction.

        Parameters
        ----------
        causing : name or list
            As in `test_causality`.
        signif : float
            The level for ``crit_value`` and ``conclusion``.
        kind, draws, rng, n_jobs, progress
            As in `test_causality`.
        """
        dataset, signif = self._solution.setup.signals, probability(signif, "signif")
        sides = sides_of(dataset, None, causing)
        if self._solution.structure.signal.diagonal:
            raise ValueError("error_cov_type='diagonal' rules out instantaneous causality.")
        tests = self._solution.tests("A test", kind, of_lags=False)
        # Two uncorrelated groups have a Cholesky factor that is zero between them, in any order.
        rows, columns = np.isin(tests.structure.signal.cholesky.entries, sides[1])
        zeros = tests.structure.sigma_part.start + np.flatnonzero(rows != columns)
        with working(progress, n_jobs):
            (outcome,) = tests.outcomes([zeros], kind, draws, rng)
        title = f"Instantaneous causality {KINDS[kind]} test"
        return _of_link(outcome, signif, kind, title, dataset, sides, "instantaneously cause")

    def test_noise(self, channel: Hashable, signif: float = 0.05) -> HypothesisTest:
        """Test that a channel has no measurement noise.

        The likelihood ratio, of unpenalised fits, is compared with an equal mixture of zero and
        chi-squared with one degree of freedom, because the null lies on the boundary. For noise
        that is not white, each parameter that the channel loses is a degree of freedom, which
        makes the test conservative.

        Parameters
        ----------
        channel : name
            The channel to test.
        signif : float
            The level for ``crit_value`` and ``conclusion``.

        Examples
        --------
        >>> res.test_noise("y2").conclusion
        'reject'
        """
        solution = self._solution
        signif, dataset = probability(signif, "signif"), solution.setup.dataset
        (position,) = dataset.channel_positions([channel], "channel")
        if position not in solution.setup.structure.noisy:
            raise ValueError(
                f"{channel!r} was declared noiseless, or its noise is known, so there is no test."
            )
        solution.estimated("A test")
        fitted, name = solution.with_noise, dataset.names[position]
        labels = [spec.name for spec in fitted.structure.specs]
        if not fitted.structure.is_white:
            outcome = hypotheses.components_test(fitted, name)
        elif f"measurement_variance.{name}" in labels:
            pivot = labels.index(f"measurement_variance.{name}")
            fitted.structure.testable(np.array([pivot]))
            outcome = hypotheses.noise_test(fitted, pivot)
        else:
            raise ValueError("test_noise needs noise_cov_type='diagonal'.")
        warn_about([outcome])
        title = "Measurement noise likelihood ratio test"
        return _answer(outcome, signif, "lr", title, f"H_0: {name} has no noise")

    def test_whiteness(
        self, nlags: int | None = None, signif: float = 0.05, **kwargs: Any
    ) -> HypothesisTest:
        """A portmanteau test of all channels' residuals together, within trials.

        ``nlags`` defaults to eight more than the order, as far as the trials allow.

        Parameters
        ----------
        nlags : int, optional
            The largest lag.
        signif : float
            The level for ``crit_value`` and ``conclusion``.

        Examples
        --------
        >>> res.test_whiteness().conclusion
        'fail to reject'
        """
        check_further(VARResults.test_whiteness, kwargs)
        signif, fitted = probability(signif, "signif"), self._solution.fitted
        order = fitted.structure.order
        recording = fitted.likelihood.recording
        lags = default_lags(order, recording) if nlags is None else whole_number(nlags, "nlags")
        lags = min(lags, max(recording.lengths) - 1)
        statistic, df, pvalue = portmanteau(fitted, lags)
        if df < 1:
            raise ValueError(f"{lags} lags are too few to test a model of order {order}.")
        title = "Portmanteau test for residual autocorrelation"
        null = f"H_0: residual autocorrelation up to lag {lags} is zero"
        return _answer(Outcome(statistic, df, pvalue), signif, "portmanteau", title, null)

    def plain_causality(
        self, caused: Channels, causing: Channels | None = None, signif: float = 0.05
    ) -> HypothesisTest:
        """The usual F test, in a VAR of the tests' order that ignores the noise.

        For one complete series it equals statsmodels' ``VAR.test_causality``.

        Parameters
        ----------
        caused, causing : name or list
            As in `test_causality`.
        signif : float
            The level for ``crit_value`` and ``conclusion``.
        """
        dataset, signif = self._solution.setup.signals, probability(signif, "signif")
        sides = sides_of(dataset, caused, causing)
        outcome = least_squares_test(self._solution.required_plain(), sides[0], sides[1], "f")
        return _of_link(outcome, signif, "f", "Plain VAR Granger causality F test", dataset, sides)


def _answer(outcome: Outcome, signif: float, method: str, title: str, null: str) -> HypothesisTest:
    critical = outcome.critical_value(signif)
    df = outcome.df if outcome.df_resid is None else (outcome.df, outcome.df_resid)
    test = HypothesisTest(
        outcome.statistic, critical, outcome.pvalue, df, signif, method, title, null
    )
    test.converged, test.failed = outcome.converged, outcome.failed
    return test


def _of_link(
    outcome: Outcome,
    signif: float,
    method: str,
    title: str,
    dataset: Dataset,
    sides: Sides,
    verb: str = "Granger-cause",
) -> HypothesisTest:
    caused, causing = ([dataset.names[i] for i in side] for side in sides)
    effect, cause = (", ".join(map(str, names)) for names in (caused, causing))
    null = f"H_0: {cause} {'does' if len(causing) == 1 else 'do'} not {verb} {effect}"
    test = _answer(outcome, signif, method, title, null)
    test.caused, test.causing = caused, causing
    return test
