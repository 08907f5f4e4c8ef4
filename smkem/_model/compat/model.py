"""The model in statsmodels' terms: its data, its parameters, its likelihood and its state space."""

import inspect
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.tsa.statespace.mlemodel import MLEModel
from statsmodels.tsa.vector_ar.var_model import ma_rep

from smkem._checks import choice, whole_number
from smkem._data import Dataset
from smkem._model import timeline
from smkem._model.compat import covariance, simulation, states
from smkem._selection.setup import Setup
from smkem._types import FloatArray, Seed

_FIXED_START = "every trial starts from the stationary distribution, unless it is integrated"
_FIXED_FILTER = "the filter's settings are fixed, so that its results do not depend on units"
# How statsmodels asks for numerical derivatives, in part through undeclared keywords.
_DERIVATIVE_OPTIONS = {"complex_step", "approx_complex_step", "approx_centered", "score_method"}
# These change no answer here: derivatives are exact, results are lazy, and the dynamics are the
# same at all times. Where a method has a use for `anchor` or `exog`, it declares them.
_WITHOUT_EFFECT = {
    *("optim_score", "optim_complex_step", "optim_hessian", "full_output", "low_memory"),
    *("anchor", "exog", "extend_model"),
    "adjusted",  # the test of whiteness always weighs each lag by its number of pairs
}
_OWN_RESULTS = "the results are always NoisyVARResults, whose smoother_results is the raw output"
_OWN_UNITS = "shocks and states are in the data's units, so scale them before passing them"
_OWN_TABLES = "the summary has one form; its tables are in summary().tables"
_OWN_STYLE = "the figure has one style; change it through the Figure that is returned"
_REASONS = {
    "cov_kwds": "no cov_type has settings",
    "callback": "use progress=True, or read mle_retvals['objective'] afterwards",
    "return_params": "use fit().params",
    "flags": "the likelihood takes no flags",
    "index": "predictions follow the data's own index; set another on the result",
    "extend_kwargs": "nothing but exog is needed after the sample",
    "resid": "the correlations are always those of the residuals",
    **dict.fromkeys(("return_ssm", "results_class", "results_wrapper_class"), _OWN_RESULTS),
    "pretransformed_measurement_shocks": _OWN_UNITS,
    "pretransformed_state_shocks": _OWN_UNITS,
    "pretransformed_initial_state": _OWN_UNITS,
    **dict.fromkeys(("start", "model_name", "extra_top_left", "extra_top_right"), _OWN_TABLES),
    **dict.fromkeys(("display_params", "display_diagnostics", "display_max_endog"), _OWN_TABLES),
    **dict.fromkeys(("auto_ylims", "bartlett_confint", "acf_kwargs", "linewidth"), _OWN_STYLE),
    "truncate_endog_names": "names are shown whole; rename the channels",
}


def refusal(name: str, reason: str) -> Callable[..., NoReturn]:
    def refuse(*args: Any, **kwargs: Any) -> NoReturn:
        raise NotImplementedError(f"{name} is not supported: {reason}.")

    refuse.__name__, refuse.__doc__ = name, f"Not supported: {reason}."
    return refuse


def check_further(original: Callable[..., Any], kwargs: Mapping[str, Any]) -> None:
    """Keywords of statsmodels' ``original`` that ours lacks must not ask for another answer."""
    for name in sorted(set(kwargs) - _DERIVATIVE_OPTIONS):
        parameter = inspect.signature(original).parameters.get(name)
        if parameter is None:
            raise TypeError(f"Unexpected keyword argument {name!r} in {original.__name__}().")
        is_default = np.array_equal(kwargs[name], parameter.default)
        if not (is_default or name in _WITHOUT_EFFECT):
            raise NotImplementedError(f"{name} is not supported: {_REASONS[name]}.")


class StatsmodelsModel(MLEModel):
    """Every likelihood here is the plain, exact one: the penalty and the band belong to `fit`."""

    def __init__(self, dataset: Dataset) -> None:
        self._dataset = dataset
        # statsmodels copies what it is given and wants one table, so it is shown the first rows.
        labels = [str(name) for name in dataset.names]
        head = pd.DataFrame(np.array(dataset.trials[0][:2], dtype=float), columns=labels)
        super().__init__(head if dataset.use_pandas else head.to_numpy(), k_states=None)
        for lazy in ("endog", "exog", "k_states"):
            delattr(self, lazy)
        self.data.ynames = labels if len(labels) > 1 else labels[0]
        self.nobs = dataset.nobs
        self.k_endog = len(labels)
        self.k_exog = len(dataset.exog_names)

    @property
    def _setup(self) -> Setup:
        """Nothing is chosen from the data until this is first read."""
        raise NotImplementedError

    def prepare_data(self) -> tuple[Any, Any]:
        """Return ``endog`` and ``exog``."""
        return self.endog, self.exog

    def initialize_statespace(self, **kwargs: Any) -> None:
        """Discard ``ssm``; it is built again when next used."""
        self.__dict__.pop("ssm", None)

    @cached_property
    def endog(self) -> FloatArray:
        """The observations, trial after trial."""
        trials = self._dataset.trials
        return np.asanyarray(trials[0]) if len(trials) == 1 else np.concatenate(trials)

    @cached_property
    def exog(self) -> FloatArray | None:
        """The regressors, trial after trial."""
        return None if self._dataset.exog is None else np.concatenate(self._dataset.exog)

    @property
    def exog_names(self) -> list[str] | None:
        """Names of the columns of ``exog``."""
        return [str(name) for name in self._dataset.exog_names] or None

    @cached_property
    def k_states(self) -> int:
        """Channels times order, and the states of any noise that is not white."""
        return self._setup.structure.states

    @property
    def param_names(self) -> list[str]:
        """Names as in ``VARMAX``: ``L1.a.b`` is the coefficient of ``a`` in ``b``'s equation."""
        self.data.param_names = self._setup.map.names
        return list(self._setup.map.names)

    @property
    def state_names(self) -> list[str]:
        """The signal, less its mean, and its lags; then the states of the noise."""
        return states.state_names(self._setup)

    @contextmanager
    def fix_params(self, params: Mapping[str, float]) -> Iterator[None]:
        """A context in which these parameters are held at these values, as in statsmodels.

        Parameters
        ----------
        params : dict
            Values by name.
        """
        with super().fix_params(params):
            # statsmodels takes these from a set, in whatever order that has.
            self._free_params_index: list[int] = sorted(self._free_params_index)
            yield

    def transform_params(self, unconstrained: ArrayLike) -> FloatArray:
        """From the optimiser's parameters, which are free of units, to the model's.

        Parameters
        ----------
        unconstrained : array_like
            The optimiser's parameters.
        """
        theta = np.array(unconstrained, dtype=float)[self._setup.map.inverse_positions]
        return self._setup.map.to_params(theta)

    def untransform_params(self, constrained: ArrayLike) -> FloatArray:
        """The inverse of `transform_params`.

        Parameters
        ----------
        constrained : array_like
            The model's parameters.
        """
        theta = self._setup.map.to_theta(np.array(constrained, dtype=float))
        return np.asarray(theta[self._setup.map.positions])

    def transform_jacobian(self, unconstrained: ArrayLike, approx_centered: bool = False) -> Any:
        """The exact Jacobian of `transform_params`.

        Parameters
        ----------
        unconstrained : array_like
            The optimiser's parameters.
        approx_centered : bool
            Accepted for statsmodels' sake, and unused.
        """
        theta = np.array(unconstrained, dtype=float)[self._setup.map.inverse_positions]
        return np.diag(self._setup.map.slopes(theta))

    def _all_params(self, params: Any, transformed: bool, includes_fixed: bool) -> FloatArray:
        """The whole parameter vector, checked."""
        names, fixed = self._setup.map.names, self._fixed_params or {}
        if np.iscomplexobj(params):
            raise ValueError("params must be real: score() is exact and needs no complex step.")
        includes_fixed = includes_fixed or np.size(params) == len(names)
        expected = [name for name in names if includes_fixed or name not in fixed]
        if isinstance(params, pd.Series) and set(params.index) == set(expected):
            params = params if list(params.index) == expected else params[expected]
        values = np.array(params, dtype=float, ndmin=1)
        if values.shape != (len(expected),) or not np.isfinite(values).all():
            raise ValueError(
                f"params must be {len(expected)} finite numbers, in the order of param_names; "
                f"got shape {values.shape} with {np.sum(~np.isfinite(values))} not finite."
            )
        return np.asarray(self.handle_params(values, transformed, includes_fixed))

    @cached_property
    def ssm(self) -> Any:
        """statsmodels' representation, in the data's units; `update` fills it.

        It holds the observations only if they are one series. The model's own methods work on
        scaled channels and do not read it.
        """
        return states.blank(self._setup)

    def update(
        self,
        params: ArrayLike,
        transformed: bool = True,
        includes_fixed: bool = False,
        complex_step: bool = False,
    ) -> FloatArray:
        """Write the parameters into ``ssm``, and return all of them.

        Parameters
        ----------
        params : array_like
            In the order of `param_names`.
        transformed : bool
            False if they are the optimiser's, as from `untransform_params`.
        includes_fixed : bool
            Whether they include any that `fix_params` holds.
        complex_step : bool
            Accepted for statsmodels' sake, and unused.
        """
        values = self._all_params(params, transformed, includes_fixed)
        states.update(self.ssm, self._setup, self._setup.parameters(values))
        return values

    def simulation_smoother(self, simulation_output: int | None = None, **kwargs: Any) -> Any:
        """statsmodels' simulation smoother at the parameters last given to `update`; one series.

        Parameters
        ----------
        simulation_output : int, optional
            statsmodels' bit mask of what to simulate.
        """
        states.require_plain_filter(self._setup, "simulation_smoother")
        return super().simulation_smoother(simulation_output, **kwargs)

    def loglike(
        self,
        params: ArrayLike,
        transformed: bool = True,
        includes_fixed: bool = False,
        **kwargs: Any,
    ) -> float:
        """The log-likelihood; minus infinity for an unstable VAR or a negative variance.

        Parameters
        ----------
        params : array_like
            In the order of `param_names`.
        transformed : bool
            False if they are the optimiser's, as from `untransform_params`.
        includes_fixed : bool
            Whether they include any that `fix_params` holds.
        """
        check_further(MLEModel.loglike, kwargs)
        return self._setup.with_data.loglike(self._all_params(params, transformed, includes_fixed))

    def loglikeobs(
        self,
        params: ArrayLike,
        transformed: bool = True,
        includes_fixed: bool = False,
        **kwargs: Any,
    ) -> FloatArray:
        """Each row's log-likelihood given the rows before it, trial after trial.

        Parameters
        ----------
        params : array_like
            In the order of `param_names`.
        transformed : bool
            False if they are the optimiser's, as from `untransform_params`.
        includes_fixed : bool
            Whether they include any that `fix_params` holds.
        """
        check_further(MLEModel.loglikeobs, kwargs)
        return covariance.loglikeobs(
            self._setup.with_data, self._all_params(params, transformed, includes_fixed)
        )

    def _theta(self, params: Any) -> FloatArray:
        """Untransformed parameters in the optimiser's order, with ones for any left out."""
        unconstrained = np.ones(len(self._setup.map.names))
        unconstrained[self._shown(params)] = params
        return unconstrained[self._setup.map.inverse_positions]

    def _chain(self, params: Any, transformed: bool) -> FloatArray:
        """What turns derivatives by the model's parameters into those by the ones given."""
        mapping = self._setup.map
        return np.ones(len(mapping.names)) if transformed else mapping.slopes(self._theta(params))

    def _shown(self, params: Any) -> Any:
        """Derivatives are returned for as many parameters as were passed."""
        everything = np.size(params) == len(self._setup.map.names)
        return slice(None) if everything else self._free_params_index

    def score(
        self,
        params: ArrayLike,
        transformed: bool = True,
        includes_fixed: bool = False,
        method: str = "approx",
        **kwargs: Any,
    ) -> FloatArray:
        """The gradient of `loglike`, exact whatever the ``method``, from one smoother pass.

        Parameters
        ----------
        params : array_like
            In the order of `param_names`.
        transformed : bool
            False if they are the optimiser's, as from `untransform_params`.
        includes_fixed : bool
            Whether they include any that `fix_params` holds.
        method : str
            As in statsmodels.
        """
        check_further(MLEModel.score, kwargs)
        values = self._all_params(params, transformed, includes_fixed)
        score = covariance.score(self._setup.with_data, values)
        return np.asarray((score * self._chain(params, transformed))[self._shown(params)])

    def score_obs(
        self,
        params: ArrayLike,
        method: str = "approx",
        transformed: bool = True,
        includes_fixed: bool = False,
        **kwargs: Any,
    ) -> FloatArray:
        """The gradient of `loglikeobs`, by central differences: (rows, parameters).

        Parameters
        ----------
        params : array_like
            In the order of `param_names`.
        method : str
            As in statsmodels.
        transformed : bool
            False if they are the optimiser's, as from `untransform_params`.
        includes_fixed : bool
            Whether they include any that `fix_params` holds.
        """
        check_further(MLEModel.score_obs, kwargs)
        values = self._all_params(params, transformed, includes_fixed)
        scores = covariance.score_obs(self._setup.with_data, values)
        return np.asarray((scores * self._chain(params, transformed))[:, self._shown(params)])

    def opg_information_matrix(
        self,
        params: ArrayLike,
        transformed: bool = True,
        includes_fixed: bool = False,
        **kwargs: Any,
    ) -> FloatArray:
        """The outer product of `score_obs`, per observation.

        Parameters
        ----------
        params : array_like
            In the order of `param_names`.
        transformed : bool
            False if they are the optimiser's, as from `untransform_params`.
        includes_fixed : bool
            Whether they include any that `fix_params` holds.
        """
        return -self.hessian(params, transformed, includes_fixed, "opg", **kwargs)

    def observed_information_matrix(
        self,
        params: ArrayLike,
        transformed: bool = True,
        includes_fixed: bool = False,
        **kwargs: Any,
    ) -> FloatArray:
        """Harvey's information matrix, per observation, as statsmodels defines it.

        Parameters
        ----------
        params : array_like
            In the order of `param_names`.
        transformed : bool
            False if they are the optimiser's, as from `untransform_params`.
        includes_fixed : bool
            Whether they include any that `fix_params` holds.
        """
        return -self.hessian(params, transformed, includes_fixed, "oim", **kwargs)

    def hessian(
        self,
        params: ArrayLike,
        transformed: bool = True,
        includes_fixed: bool = False,
        method: str = "approx",
        **kwargs: Any,
    ) -> FloatArray:
        """The Hessian of `loglike` per observation, as in statsmodels.

        ``method="approx"`` differences the exact score; ``"oim"`` and ``"opg"`` negate those
        information matrices.

        Parameters
        ----------
        params : array_like
            In the order of `param_names`.
        transformed : bool
            False if they are the optimiser's, as from `untransform_params`.
        includes_fixed : bool
            Whether they include any that `fix_params` holds.
        method : str
            As in statsmodels.
        """
        method = kwargs.pop("hessian_method", method)
        choice(method, "method", ("approx", "oim", "opg"))
        check_further(MLEModel.hessian, kwargs)
        setup, values = self._setup.with_data, self._all_params(params, transformed, includes_fixed)
        chain, shown = self._chain(params, transformed), self._shown(params)
        hessian = -covariance.information(setup, values, method) * np.outer(chain, chain)
        if method == "approx" and not transformed:
            hessian += np.diag(
                setup.map.bends(self._theta(params)) * covariance.score(setup, values)
            )
        return np.asarray(hessian[shown][:, shown] / self.nobs)

    def simulate(
        self,
        params: ArrayLike,
        nsimulations: int,
        measurement_shocks: ArrayLike | None = None,
        state_shocks: ArrayLike | None = None,
        initial_state: ArrayLike | None = None,
        anchor: Any = None,
        repetitions: int | None = None,
        exog: Any = None,
        *,
        trial: Hashable = None,
        transformed: bool = True,
        includes_fixed: bool = False,
        rng: Seed = None,
        **kwargs: Any,
    ) -> Any:
        """Draw observations at ``params``; the arguments are those of `NoisyVARResults.simulate`.

        An ``anchor`` after the start needs an ``initial_state``.

        Parameters
        ----------
        params : array_like
            In the order of `param_names`.
        nsimulations, measurement_shocks, state_shocks, initial_state, anchor, repetitions, exog
            As in `NoisyVARResults.simulate`.
        trial
            As in `NoisyVARResults.simulate`.
        transformed : bool
            False if they are the optimiser's, as from `untransform_params`.
        includes_fixed : bool
            Whether they include any that `fix_params` holds.
        rng
            As in `NoisyVARResults.simulate`.
        """
        check_further(MLEModel.simulate, kwargs)
        setup = self._setup
        parameters = setup.parameters(self._all_params(params, transformed, includes_fixed))
        position, row = simulation.anchor_position(setup, anchor, trial)
        if row and initial_state is None:
            raise ValueError("An anchor after the start of the sample needs an initial_state.")
        request = simulation.Request(
            nsimulations, measurement_shocks, state_shocks, initial_state, repetitions, exog, rng
        )
        return simulation.simulate(setup, parameters, setup.initial, position, row, request)

    def impulse_responses(
        self,
        params: ArrayLike,
        steps: int = 1,
        impulse: Any = 0,
        orthogonalized: bool = False,
        cumulative: bool = False,
        *,
        transformed: bool = True,
        includes_fixed: bool = False,
        **kwargs: Any,
    ) -> Any:
        """The signal's responses at ``params``; see `NoisyVARResults.impulse_responses`.

        Parameters
        ----------
        params : array_like
            In the order of `param_names`.
        steps, impulse, orthogonalized, cumulative
            As in `NoisyVARResults.impulse_responses`.
        transformed : bool
            False if they are the optimiser's, as from `untransform_params`.
        includes_fixed : bool
            Whether they include any that `fix_params` holds.
        """
        check_further(MLEModel.impulse_responses, kwargs)
        setup = self._setup
        parameters = setup.parameters(self._all_params(params, transformed, includes_fixed))
        channels = len(parameters.sigma)
        if np.ndim(impulse) == 0:
            shock = np.eye(channels)[timeline.channel_position(setup.signals, impulse, "impulse")]
        elif np.shape(impulse) == (channels,):
            shock = np.asarray(impulse, dtype=float)
        else:
            raise ValueError(f"impulse must be a channel, or {channels} sizes of shocks.")
        shock = simulation.impact(setup, parameters) @ shock if orthogonalized else shock
        coefs = setup.signal_scaling.coefs(parameters.coefs)
        values = ma_rep(coefs, whole_number(steps, "steps", 0)) @ shock
        values = values.cumsum(axis=0) if cumulative else values
        return timeline.table(setup.signals, values, pd.RangeIndex(steps + 1))

    initialization = property(
        lambda self: self.ssm.initialization, refusal("Setting initialization", _FIXED_START)
    )
    initial_variance = property(
        lambda self: self.ssm.initial_variance, refusal("Setting initial_variance", _FIXED_START)
    )
    loglikelihood_burn = property(
        lambda self: 0, refusal("Setting loglikelihood_burn", _FIXED_START)
    )
    tolerance = property(lambda self: 0.0, refusal("Setting tolerance", _FIXED_FILTER))
    initialize_known = refusal("initialize_known", _FIXED_START)
    initialize_approximate_diffuse = refusal("initialize_approximate_diffuse", _FIXED_START)
    set_filter_method = refusal("set_filter_method", _FIXED_FILTER)
    set_inversion_method = refusal("set_inversion_method", _FIXED_FILTER)
    set_stability_method = refusal("set_stability_method", _FIXED_FILTER)
    set_conserve_memory = refusal("set_conserve_memory", _FIXED_FILTER)
    set_smoother_output = refusal("set_smoother_output", _FIXED_FILTER)
    information = refusal("information", "use observed_information_matrix or hessian")
    predict = refusal("predict", "use smooth(params).predict()")
    from_formula = staticmethod(refusal("from_formula", "pass the channels as endog"))

    def initialize_stationary(self) -> None:
        """Nothing to do: every trial starts from the stationary distribution."""
        if self._setup.integrated:
            raise NotImplementedError("An integrated signal has no stationary distribution.")
        if self._setup.initial is not None:
            raise NotImplementedError("This model continues another; use apply for a fresh start.")
