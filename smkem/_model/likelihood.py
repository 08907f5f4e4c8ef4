"""The likelihood and its derivatives in the data's units, summed over trials."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from smkem._checks import choice
from smkem._estimation import estep, signals
from smkem._estimation.differences import jacobian
from smkem._model.base import ModelBase
from smkem._spectral import spectral_radius
from smkem._types import FloatArray

_MAX_DERIVATIVE_ELEMENTS = 200_000_000
# How statsmodels asks for numerical derivatives. They change no answer here, so they are accepted.
_DERIVATIVE_OPTIONS = {"complex_step", "approx_complex_step", "approx_centered", "score_method"}


def _check_options(kwargs: dict[str, Any]) -> None:
    if unknown := set(kwargs) - _DERIVATIVE_OPTIONS:
        raise TypeError(f"Unexpected keyword arguments: {sorted(unknown)}.")


class ModelLikelihood(ModelBase):
    """All of it is the plain likelihood: the penalty belongs to `fit` alone."""

    def _is_valid(self, params: FloatArray) -> bool:
        if self._map.has_negative_variance(params):
            return False
        return spectral_radius(self._structure.unpack(self._map.to_theta(params)).coefs) < 1

    def loglike(
        self,
        params: ArrayLike,
        transformed: bool = True,
        includes_fixed: bool = False,
        **kwargs: Any,
    ) -> float:
        """The log-likelihood; minus infinity for an unstable VAR or a negative variance."""
        _check_options(kwargs)
        values = self._all_params(params, transformed, includes_fixed)
        if not self._is_valid(values):
            return -np.inf
        parameters = self._standard(values)
        try:
            standard = estep.loglike(parameters, self._source.any_sample_for(parameters))
        except np.linalg.LinAlgError:  # the observations would have a singular covariance
            return -np.inf
        return standard + self._recording.log_jacobian

    def loglikeobs(
        self,
        params: ArrayLike,
        transformed: bool = True,
        includes_fixed: bool = False,
        **kwargs: Any,
    ) -> FloatArray:
        """Each row's log-likelihood given the rows before it, trial after trial."""
        _check_options(kwargs)
        parameters = self._standard(self._all_params(params, transformed, includes_fixed))
        output = signals.innovations(parameters, self._source)
        present = ~np.isnan(np.concatenate(output.errors))
        units = present @ np.log(self._recording.scaling.channel) * self._recording.trial_weight
        return np.asarray(np.concatenate(output.loglike) - units)

    def _score(self, params: FloatArray) -> FloatArray:
        parameters = self._standard(params)
        expected = estep.expectations(parameters, self._source.any_sample_for(parameters))
        return self._map.score(self._map.to_theta(params), expected.score)

    def _chain(self, params: Any, transformed: bool) -> FloatArray:
        """What turns derivatives by the model's parameters into those by the ones given."""
        if transformed:
            return np.ones(len(self._map.names))
        unconstrained = np.ones(len(self._map.names))
        unconstrained[self._shown(params)] = params
        return self._map.slopes(unconstrained[self._map.inverse_positions])

    def _shown(self, params: Any) -> Any:
        """Derivatives are returned for as many parameters as were passed."""
        everything = np.size(params) == len(self._map.names)
        return slice(None) if everything else sorted(self._free_params_index)

    def score(
        self,
        params: ArrayLike,
        transformed: bool = True,
        includes_fixed: bool = False,
        method: str = "approx",
        **kwargs: Any,
    ) -> FloatArray:
        """The gradient of `loglike`, exact whatever the ``method``, from one smoother pass."""
        _check_options(kwargs)
        score = self._score(self._all_params(params, transformed, includes_fixed))
        return np.asarray((score * self._chain(params, transformed))[self._shown(params)])

    def _differences(
        self, function: Callable[[FloatArray], FloatArray], params: FloatArray, size: int
    ) -> FloatArray:
        """Derivatives of a function with ``size`` values, by steps that respect the units."""
        if size * len(params) > _MAX_DERIVATIVE_ELEMENTS:
            raise ValueError(
                "Derivatives at every observation would take too much memory for this data. Use "
                "cov_type='approx', whose cost does not grow with the data."
            )
        mapping = self._map
        # Innovations can be far smaller than their channel, and the steps must be smaller still.
        standard = self._standard(params)
        spread = np.sqrt((standard.sigma + standard.noise).diagonal().min())
        steps = 1e-5 * mapping.unit * np.where(mapping.squared, spread**2, spread)
        return jacobian(lambda x: function(x) if self._is_valid(x) else None, params, steps)

    def score_obs(
        self,
        params: ArrayLike,
        method: str = "approx",
        transformed: bool = True,
        includes_fixed: bool = False,
        **kwargs: Any,
    ) -> FloatArray:
        """The gradient of `loglikeobs`, by central differences: (rows, parameters)."""
        _check_options(kwargs)
        values = self._all_params(params, transformed, includes_fixed)
        scores = self._differences(self.loglikeobs, values, self.nobs)
        return np.asarray((scores * self._chain(params, transformed))[:, self._shown(params)])

    def opg_information_matrix(
        self,
        params: ArrayLike,
        transformed: bool = True,
        includes_fixed: bool = False,
        **kwargs: Any,
    ) -> FloatArray:
        """The outer product of `score_obs`, per observation."""
        scores = self.score_obs(params, "approx", transformed, includes_fixed, **kwargs)
        return np.asarray(scores.T @ scores / self.nobs)

    def observed_information_matrix(
        self,
        params: ArrayLike,
        transformed: bool = True,
        includes_fixed: bool = False,
        **kwargs: Any,
    ) -> FloatArray:
        """Harvey's information matrix, per observation, as statsmodels defines it."""
        _check_options(kwargs)
        values = self._all_params(params, transformed, includes_fixed)
        channels = self.k_endog

        def moments(at: FloatArray) -> FloatArray:
            return signals.innovation_moments(self._standard(at), self._source)

        size = self.nobs * channels * (channels + 1)
        changes = self._differences(moments, values, size)
        whiten = np.linalg.inv(np.linalg.cholesky(moments(values)[:, :, 1:]))
        errors = np.einsum("tij,tjp->tip", whiten, changes[:, :, 0]).reshape(-1, len(values))
        covs = np.einsum("tij,tjkp,tlk->tilp", whiten, changes[:, :, 1:], whiten, optimize=True)
        covs = covs.reshape(-1, len(values))
        information = errors.T @ errors + self._recording.trial_weight * covs.T @ covs / 2
        chain, shown = self._chain(params, transformed), self._shown(params)
        return np.asarray((information * np.outer(chain, chain))[shown][:, shown] / self.nobs)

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
        """
        method = kwargs.pop("hessian_method", method)
        choice(method, "method", ("approx", "oim", "opg"))
        _check_options(kwargs)
        if method == "oim":
            return -self.observed_information_matrix(params, transformed, includes_fixed)
        if method == "opg":
            return -self.opg_information_matrix(params, transformed, includes_fixed)
        values, mapping = self._all_params(params, transformed, includes_fixed), self._map
        chain, shown = self._chain(params, transformed), self._shown(params)
        hessian = self._differences(self._score, values, len(values)) * np.outer(chain, chain)
        if not transformed:
            hessian += np.diag(2 * mapping.squared * mapping.unit * self._score(values))
        return np.asarray((hessian + hessian.T)[shown][:, shown] / (2 * self.nobs))
