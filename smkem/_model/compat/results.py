"""The members of statsmodels' ``MLEResults``, each right for trials, gaps and any units."""

from copy import copy
from functools import cached_property
from numbers import Real
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from patsy import DesignInfo
from scipy import stats
from statsmodels.stats.stattools import jarque_bera
from statsmodels.tsa.base.tsa_model import TimeSeriesModelResults
from statsmodels.tsa.statespace.mlemodel import MLEResults
from statsmodels.tsa.stattools import breakvar_heteroskedasticity_test

from smkem._checks import choice, probability, whole_number
from smkem._model.answers import NormalityTests
from smkem._model.compat import covariance
from smkem._model.compat.covariance import COV_TYPES
from smkem._model.compat.model import refusal
from smkem._model.solution import Solution
from smkem._types import FloatArray

_NOT_PER_TRIAL = "it needs statsmodels' filter in the data's units and on one series"


def _state_array(name: str) -> Any:
    def get(self: "StatsmodelsResults") -> FloatArray:
        return self._solution.states.array(name)

    return property(get, doc=f"statsmodels' ``{name}``, trial after trial.")


def _covariance(cov_type: str) -> Any:
    def get(self: "StatsmodelsResults") -> Any:
        return self._solution.by_parameter(self._solution.covariance(cov_type))

    get.__doc__ = f"The covariance from {COV_TYPES[cov_type]}."
    return cached_property(get)


class StatsmodelsResults(MLEResults):
    """``MLEResults.__init__`` is passed over: it wants a whole smoother run, and a covariance."""

    def __init__(self, model: Any, solution: Solution) -> None:
        self._solution, kept = solution, solution.kept
        TimeSeriesModelResults.__init__(
            self, model, solution.by_parameter(solution.params.copy()), None
        )
        self.fixed_params = list(solution.fixed)
        self.param_names = [
            f"{name} (fixed)" if name in solution.fixed else name for name in model.param_names
        ]
        self.cov_type = solution.cov_type
        self.nobs: int = kept.nobs if kept else model.nobs
        self.n_trials: int = kept.trials if kept else model.n_trials
        self.nobs_diffuse = self.k_diffuse_states = 0
        self.df_model = int(solution.free.sum())

    @property
    def mle_retvals(self) -> dict[str, Any] | None:
        """``converged``, ``iterations``, ``em_iterations``, ``starts``, ``objective`` and more.

        ``finished_by`` names what took the iterations after EM's or Fisher scoring's. ``objective``
        is the log-likelihood plus any penalty, at the best start and after each of its iterations.
        All is None for results that were not fitted.
        """
        if self._solution.record is None:
            return None
        record = self._solution.record
        return {
            "converged": record.converged,
            "iterations": len(record.objective) - 1,
            "em_iterations": record.em_steps,
            "finished_by": record.finished_by,
            "starts": record.starts,
            "objective": record.objective.copy(),
        }

    @property
    def mle_settings(self) -> dict[str, Any] | None:
        """The ``optimizer`` and the ``penalty`` of the fit."""
        record = self._solution.record
        return None if record is None else {"optimizer": record.method, "penalty": record.penalty}

    @property
    def llf(self) -> float:
        """``model.loglike(params)``: the exact log-likelihood, whichever one the fit maximized."""
        return self._solution.llf

    @property
    def llf_obs(self) -> FloatArray:
        """Each row's share of `llf`, trial after trial."""
        return covariance.loglikeobs(self._solution.with_data, self._solution.params)

    @property
    def nobs_effective(self) -> int:
        """Rows in which something was observed; the information criteria count these."""
        return self._solution.nobs_effective

    @property
    def df_resid(self) -> int:
        """`nobs_effective` less the number of free parameters."""
        return self.nobs_effective - self.df_model

    @property
    def loglikelihood_burn(self) -> int:
        """Zero: every observation counts."""
        return 0

    def info_criteria(self, criteria: str, method: str = "standard") -> float:
        """``"aic"``, ``"bic"`` or ``"hqic"``, from the likelihood.

        Parameters
        ----------
        criteria : str
            The criterion.
        method : str
            As in statsmodels.
        """
        choice(criteria, "criteria", ("aic", "bic", "hqic"))
        if method != "standard":
            raise NotImplementedError(
                "Only method='standard' is supported: Lütkepohl's form ignores measurement noise."
            )
        return float(np.asarray(getattr(self, criteria)))

    @property
    def cov_kwds(self) -> dict[str, str]:
        """Holds the ``description`` of the standard errors."""
        description = f"Standard errors come from {COV_TYPES[self.cov_type]}."
        if self._solution.is_carried_over:
            description += " They and the parameters were estimated on other data."
        return {"description": description}

    @property
    def cov_params_default(self) -> Any:
        """The covariance of the kind ``cov_type``."""
        return self.cov_params()

    cov_params_approx = _covariance("approx")
    cov_params_oim = _covariance("oim")
    cov_params_opg = _covariance("opg")
    cov_params_robust_oim = _covariance("robust_oim")
    cov_params_robust_approx = _covariance("robust_approx")

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """The covariance of the parameters, of some ``column``, or of ``r_matrix @ params``.

        Parameters
        ----------
        r_matrix : array_like
            A row for each linear combination of the parameters.
        column : int or list, optional
            Positions of parameters.
        scale : float, optional
            A factor on the covariance.
        cov_p : array_like, optional
            A covariance to use in place of the results' own.
        other : array_like, optional
            Other combinations, for the covariance between the two sets.
        """
        self._solution.setup.structure.check_room_for_matrices()
        cov = np.array(self._solution.default_covariance if cov_p is None else cov_p) * (scale or 1)
        if column is not None:
            return cov[np.ix_(column, column)] if np.ndim(column) else cov[column, column]
        if r_matrix is None:
            return self._solution.by_parameter(cov)
        left = np.asarray(r_matrix)
        right = left if other is None else np.asarray(other)
        # A parameter without a covariance spoils only the combinations that use it.
        unknown = (left != 0) @ np.isnan(cov) @ (right != 0).T
        return np.where(unknown, np.nan, left @ np.nan_to_num(cov) @ right.T)

    @property
    def bse(self) -> Any:
        """Standard errors of the parameters."""
        return self._solution.by_parameter(np.sqrt(self._solution.default_covariance.diagonal()))

    @property
    def pvalues(self) -> Any:
        """Two-sided p-values of `zvalues`."""
        return self._solution.by_parameter(2 * stats.norm.sf(np.abs(np.asarray(self.zvalues))))

    def conf_int(self, alpha: float = 0.05) -> Any:
        """Normal confidence limits of the parameters: lower in column 0, upper in column 1.

        Parameters
        ----------
        alpha : float
            The limits cover ``1 - alpha``.
        """
        reach = stats.norm.isf(probability(alpha, "alpha") / 2) * np.asarray(self.bse)
        limits = self._solution.params[:, None] + np.outer(reach, [-1, 1])
        return (
            pd.DataFrame(limits, self.params.index)
            if isinstance(self.params, pd.Series)
            else limits
        )

    def _with_plain_params(self) -> "StatsmodelsResults":
        """statsmodels' tests expect the bare array that its results wrappers hide."""
        plain = copy(self)
        plain.params = self._solution.params
        return plain

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """statsmodels' test of each of some linear restrictions on the parameters.

        Parameters
        ----------
        r_matrix : array_like or str
            The restrictions, as in statsmodels.
        cov_p : array_like, optional
            A covariance to use in place of the results' own.
        use_t : bool, optional
            Whether to use Student's distribution.
        """
        return MLEResults.t_test(self._with_plain_params(), r_matrix, cov_p, use_t)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> Any:
        """statsmodels' joint Wald test of linear restrictions on the parameters.

        Parameters
        ----------
        r_matrix : array_like or str
            The restrictions, as in statsmodels.
        cov_p : array_like, optional
            A covariance to use in place of the results' own.
        invcov : array_like, optional
            The inverse covariance of the restrictions.
        use_f : bool
            Whether to use the F distribution.
        df_constraints : int, optional
            Their number, if not their rank.
        scalar : bool
            Whether the statistic is a number, and not an array.
        """
        if invcov is None:
            # statsmodels' pseudo-inverse would drop the restrictions whose units are small.
            constraints = DesignInfo(self.model.param_names).linear_constraint(r_matrix)
            cov = self.cov_params(constraints.coefs, cov_p=cov_p)
            size = np.outer(np.sqrt(cov.diagonal()), np.sqrt(cov.diagonal()))
            if not (size > 0).all():
                raise ValueError("The restrictions involve a parameter with no standard error.")
            invcov = np.linalg.pinv(cov / size, hermitian=True) / size
            df_constraints = df_constraints or int(np.linalg.matrix_rank(cov / size))
        plain = self._with_plain_params()
        return MLEResults.wald_test(plain, r_matrix, cov_p, invcov, use_f, df_constraints, scalar)

    @property
    def fittedvalues(self) -> Any:
        """One-step predictions of the observations."""
        return self._solution.residuals.labelled(self._solution.residuals.predicted)

    @property
    def resid(self) -> Any:
        """One-step prediction errors; NaN in gaps."""
        return self._solution.residuals.labelled(self._solution.residuals.errors)

    @property
    def forecasts(self) -> FloatArray:
        """`fittedvalues` as (channels, rows), trial after trial."""
        return np.concatenate(self._solution.residuals.predicted).T

    @property
    def forecasts_error(self) -> FloatArray:
        """`resid` as (channels, rows), trial after trial."""
        return np.concatenate(self._solution.residuals.errors).T

    @property
    def standardized_forecasts_error(self) -> FloatArray:
        """`forecasts_error`, whitened across channels; NaN in gaps."""
        return np.concatenate(self._solution.residuals.innovations.standardized).T

    @property
    def sse(self) -> float:
        """Sum of squared residuals."""
        return float(np.nansum(self.forecasts_error**2))

    @property
    def mse(self) -> float:
        """`sse` per observed row."""
        return self.sse / self.nobs_effective

    @property
    def mae(self) -> float:
        """Mean absolute residual."""
        return float(np.nanmean(np.abs(self.forecasts_error)))

    def test_serial_correlation(
        self, method: str | None = None, df_adjust: bool = False, lags: Any = None
    ) -> FloatArray:
        """Ljung-Box or Box-Pierce tests of each channel's standardized residuals.

        Parameters
        ----------
        method : {"ljungbox", "boxpierce", None}
        df_adjust : bool
            Whether to take the model's parameters off the degrees of freedom, as statsmodels does.
        lags : int or list of int, optional
            The largest lag, or the lags to report.

        Returns
        -------
        ndarray
            Indexed ``[channel, statistic or p-value, lag]``.
        """
        recording = self._solution.with_data.recording
        choice(method, "method", (None, "ljungbox", "boxpierce"))
        if lags is None:
            lags = max(min(10, recording.observed_rows // 5, max(recording.lengths) - 1), 1)
        wanted = np.array([whole_number(lag, "lags") for lag in np.atleast_1d(lags)])
        wanted = wanted if np.ndim(lags) else np.arange(1, wanted[0] + 1)
        if wanted.max() >= max(recording.lengths):
            raise ValueError(f"lags reaches {wanted.max()}, which is longer than any trial.")
        correlation, pairs = self._solution.residuals.autocorrelations(int(wanted.max()))
        count, paired = pairs[0], pairs[1:] > 0
        if method == "boxpierce":
            # Exactly the count for one whole series; short trials and gaps leave fewer pairs.
            weight = count * (count - np.arange(1, len(pairs))[:, None])
        else:
            weight = count * (count + 2)
        terms = weight * correlation[1:] ** 2 / np.maximum(pairs[1:], 1)
        statistic = terms.cumsum(axis=0)[wanted - 1]
        used = max(self.df_model - 1, 0) if df_adjust else 0
        df = paired.cumsum(axis=0)[wanted - 1] - used
        return np.stack([statistic.T, stats.chi2.sf(statistic, np.where(df > 0, df, np.nan)).T], 1)

    def test_normality(self, method: Any = None, signif: float = 0.05) -> NormalityTests:
        """Jarque-Bera tests: for each channel the statistic, p-value, skewness and kurtosis.

        The array also has the joint test of all channels, as ``VARResults`` gives it:
        ``test_statistic``, ``pvalue``, ``df``, ``crit_value``, ``conclusion`` and ``summary()``.

        Parameters
        ----------
        method : str or float
            As in ``MLEResults``. A number is ``signif``, which comes first in ``VARResults``.
        signif : float
            The level for ``crit_value`` and ``conclusion``.
        """
        if isinstance(method, Real):
            method, signif = None, float(method)
        choice(method, "method", (None, "jarquebera"))
        errors = self.standardized_forecasts_error
        rows = [jarque_bera(channel[~np.isnan(channel)]) for channel in errors]
        return NormalityTests.of(rows, probability(signif, "signif"))

    def test_heteroskedasticity(
        self, method: str | None = None, alternative: str = "two-sided", use_f: bool = True
    ) -> FloatArray:
        """Compare the residual variance in the last and the first third of the trials.

        Returns the statistic and the p-value for each channel.

        Parameters
        ----------
        method, alternative : str
            As in statsmodels.
        use_f : bool
            Whether to use the F distribution.
        """
        choice(method, "method", (None, "breakvar"))
        errors = self._solution.residuals.innovations.standardized
        trials = [(trial, round(len(trial) / 3)) for trial in errors]
        early = np.concatenate([trial[:third] for trial, third in trials])
        late = np.concatenate([trial[len(trial) - third :] for trial, third in trials])
        output = np.full((early.shape[1], 2), np.nan)
        for channel, values in enumerate(np.concatenate([early, late]).T):
            if np.isfinite(values).reshape(2, -1).sum(axis=1).min() >= 2:
                test = breakvar_heteroskedasticity_test(values, len(early), alternative, use_f)
                output[channel] = test.statistic, test.pvalue
        return output

    @property
    def states(self) -> SimpleNamespace:
        """``predicted``, ``filtered`` and ``smoothed`` states and their ``_cov``; one series."""
        return self._solution.states.labelled()

    @property
    def smoother_results(self) -> Any:
        """statsmodels' raw smoother output, for one series in ordinary units."""
        return self._solution.states.smoother_results

    @property
    def filter_results(self) -> Any:
        """The same as `smoother_results`."""
        return self.smoother_results

    predicted_state = _state_array("predicted_state")
    predicted_state_cov = _state_array("predicted_state_cov")
    filtered_state = _state_array("filtered_state")
    filtered_state_cov = _state_array("filtered_state_cov")
    smoothed_state = _state_array("smoothed_state")
    smoothed_state_cov = _state_array("smoothed_state_cov")
    smoothed_state_autocov = _state_array("smoothed_state_autocov")
    forecasts_error_cov = _state_array("forecasts_error_cov")
    smoothed_state_disturbance = _state_array("smoothed_state_disturbance")
    smoothed_state_disturbance_cov = _state_array("smoothed_state_disturbance_cov")
    smoothed_measurement_disturbance = _state_array("smoothed_measurement_disturbance")
    smoothed_measurement_disturbance_cov = _state_array("smoothed_measurement_disturbance_cov")

    news = refusal("news", _NOT_PER_TRIAL)
    get_smoothed_decomposition = refusal("get_smoothed_decomposition", _NOT_PER_TRIAL)
    t_test_pairwise = refusal("t_test_pairwise", "the model has no formula terms")
    wald_test_terms = refusal("wald_test_terms", "use test_causality or wald_test")
