"""The data, the parameters and the state space of a model, in statsmodels' terms."""

from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.tsa.statespace.mlemodel import MLEModel

from smkem._data import Dataset
from smkem._estimation.gains import InitialState
from smkem._estimation.objective import Problem
from smkem._estimation.parameters import Parameters, Structure
from smkem._estimation.recording import Recording, Scaling
from smkem._estimation.sample import Source
from smkem._model import statespace
from smkem._model.options import Options
from smkem._model.parameter_map import ParameterMap
from smkem._spectral import spectral_radius
from smkem._types import FloatArray


def refusal(name: str, reason: str) -> Callable[..., NoReturn]:
    """A stand-in for an inherited method that would otherwise give a wrong answer."""

    def refuse(*args: Any, **kwargs: Any) -> NoReturn:
        raise NotImplementedError(f"{name} is not supported: {reason}.")

    refuse.__name__, refuse.__doc__ = name, f"Not supported: {reason}."
    return refuse


_FIXED_START = "every trial starts from the stationary distribution"
_FIXED_FILTER = "the filter's settings are fixed, so that its results do not depend on units"


class ModelBase(MLEModel):
    """What `NoisyVAR` holds. Nothing here reads the data or chooses the order until it must."""

    if TYPE_CHECKING:

        @cached_property
        def k_ar(self) -> int: ...

    def _setup(
        self,
        dataset: Dataset,
        options: Options,
        scaling: Scaling | None = None,
        initial: InitialState | None = None,
        trend_offset: int = 0,
    ) -> None:
        self._dataset, self._options = dataset, options
        trials: Any = dataset.trials
        self._recording = Recording(
            trials, options.fitted_trend, dataset.exog, options.remove_evoked, scaling, trend_offset
        )
        self._source = Source(self._recording, initial)
        # statsmodels copies what it is given and wants one table, so it is shown the first rows.
        labels = [str(name) for name in dataset.names]
        head = pd.DataFrame(np.asarray(trials[0][:2], dtype=float), columns=labels)
        super().__init__(head if dataset.use_pandas else head.to_numpy(), k_states=None)
        for lazy in ("endog", "exog", "k_states"):
            delattr(self, lazy)
        self.data.ynames = labels if len(labels) > 1 else labels[0]
        self.nobs = dataset.nobs
        self.k_endog = len(labels)
        self.k_exog = len(dataset.exog_names)

    def prepare_data(self) -> tuple[Any, Any]:
        """Return ``endog`` and ``exog``."""
        return self.endog, self.exog

    def initialize_statespace(self, **kwargs: Any) -> None:
        """Discard ``ssm``; it is built again when next used."""
        self.__dict__.pop("ssm", None)

    @cached_property
    def endog(self) -> FloatArray:
        """The observations, trial after trial."""
        trials = self._recording.trials
        return trials[0] if len(trials) == 1 else np.concatenate(trials)

    @cached_property
    def exog(self) -> FloatArray | None:
        """The regressors, trial after trial."""
        return None if self._dataset.exog is None else np.concatenate(self._dataset.exog)

    @property
    def names(self) -> list[Hashable]:
        """Channel names."""
        return list(self._dataset.names)

    @property
    def exog_names(self) -> list[str] | None:
        """Names of the columns of ``exog``."""
        return [str(name) for name in self._dataset.exog_names] or None

    @property
    def fs(self) -> float | None:
        """Sampling rate, if known."""
        return self._dataset.fs

    @property
    def n_trials(self) -> int:
        """Number of trials."""
        return len(self._dataset.trials)

    @cached_property
    def k_states(self) -> int:
        """Channels times order."""
        return self.k_endog * self.k_ar

    @cached_property
    def _structure(self) -> Structure:
        return self._options.structure(self._recording, self.k_ar)

    @cached_property
    def _map(self) -> ParameterMap:
        dataset = self._dataset
        mapping = ParameterMap(
            self._structure, self._recording.scaling, dataset.names, dataset.exog_names
        )
        self.data.param_names = mapping.names
        return mapping

    @property
    def param_names(self) -> list[str]:
        """Names as in ``VARMAX``: ``L1.a.b`` is the coefficient of ``a`` in ``b``'s equation."""
        return list(self._map.names)

    @property
    def state_names(self) -> list[str]:
        """The signal, less its mean, and its lags."""
        prefixes = ["", *(f"L{lag}." for lag in range(1, self.k_ar))]
        return [f"{prefix}{name}" for prefix in prefixes for name in self.names]

    def _fixing(self, fixed: dict[str, float]) -> AbstractContextManager[None]:
        return self.fix_params(fixed) if fixed else nullcontext()

    def _problem(self, penalised: bool) -> Problem:
        return Problem(self._structure, penalised, self._map.fixed_theta(self._fixed_params or {}))

    def transform_params(self, unconstrained: ArrayLike) -> FloatArray:
        """From the optimiser's parameters, which are free of units, to the model's."""
        theta = np.array(unconstrained, dtype=float)[self._map.inverse_positions]
        return self._map.to_params(theta)

    def untransform_params(self, constrained: ArrayLike) -> FloatArray:
        """The inverse of `transform_params`."""
        theta = self._map.to_theta(np.array(constrained, dtype=float))
        return np.asarray(theta[self._map.positions])

    def transform_jacobian(self, unconstrained: ArrayLike, approx_centered: bool = False) -> Any:
        """The exact Jacobian of `transform_params`."""
        theta = np.array(unconstrained, dtype=float)[self._map.inverse_positions]
        return np.diag(self._map.slopes(theta))

    def _all_params(self, params: Any, transformed: bool, includes_fixed: bool) -> FloatArray:
        """The whole parameter vector, checked."""
        names, fixed = self._map.names, self._fixed_params or {}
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

    def _standard(self, params: FloatArray) -> Parameters:
        """The matrices in standard units; refuses parameters that are no valid process."""
        parameters = self._structure.unpack(self._map.to_theta(params))
        radius = spectral_radius(parameters.coefs)
        if radius >= 1:
            raise ValueError(
                f"The parameters describe an unstable VAR: a root has modulus {radius:.6g}."
            )
        return parameters

    @cached_property
    def ssm(self) -> Any:
        """statsmodels' representation, in the data's units; `update` fills it.

        It holds the observations only if they are one series. The model's own methods work on
        scaled channels and do not read it.
        """
        single = self.n_trials == 1
        ssm = statespace.representation(self.k_endog, self.k_states, self.endog if single else None)
        if self._source.initial is not None:
            scale = np.tile(self._recording.scaling.channel, self.k_ar)
            mean, cov = self._source.initial
            ssm.initialize_known(mean * scale, cov * np.outer(scale, scale))
        return ssm

    def update(
        self,
        params: ArrayLike,
        transformed: bool = True,
        includes_fixed: bool = False,
        complex_step: bool = False,
    ) -> FloatArray:
        """Write the parameters into ``ssm``, and return all of them."""
        values = self._all_params(params, transformed, includes_fixed)
        parameters = self._recording.scaling.to_data_units(self._standard(values))
        statespace.fill(self.ssm, parameters)
        if self._options.fitted_trend == "c" and not self.k_exog:
            self.ssm["obs_intercept"] = parameters.mean[:, 0]
        elif self.n_trials == 1:
            baseline = self._recording.baseline(parameters.mean, 0, 0, self.nobs)
            self.ssm["obs_intercept"] = np.asfortranarray(baseline.T)
        return values

    def _require_plain_filter(self, what: str) -> None:
        if self.n_trials > 1:
            raise ValueError(
                f"{what} describes one series, and this model has {self.n_trials} trials. Apply "
                "the results to one trial first."
            )
        if self._recording.scaling.channel.min() < 1e-3:
            raise ValueError(
                f"{what} runs statsmodels' filter in the data's units, which are too small for its "
                "absolute thresholds. Rescale the data."
            )
        statespace.check_affordable(self.nobs, self.k_states)

    def simulation_smoother(self, simulation_output: int | None = None, **kwargs: Any) -> Any:
        """statsmodels' simulation smoother at the parameters last given to `update`; one series."""
        self._require_plain_filter("simulation_smoother")
        return super().simulation_smoother(simulation_output, **kwargs)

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
        if self._source.initial is not None:
            raise NotImplementedError("This model continues another; use apply for a fresh start.")
