"""What a comparison needs of each fit: that it is like the others, and how uncertain it is."""

import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from smkem._checks import listing
from smkem._inference.delta_method import transformed_cov
from smkem._inference.signal_estimate import SignalEstimate, signal_vector
from smkem._model import NoisyVARResults
from smkem._process import NoisyVARProcess
from smkem._types import FloatArray
from smkem._warnings import ConvergenceWarning


def check_alike(fits: Mapping[str, Any]) -> None:
    """Refuse fits whose links cannot be compared. The keys name them in messages."""
    for name, fit in fits.items():
        if not isinstance(fit, NoisyVARResults):
            advice = " For lists of subjects use compare_groups." * isinstance(fit, list | tuple)
            raise ValueError(
                f"{name} must be what NoisyVAR.fit() returns; got {type(fit).__name__}.{advice}"
            )
        if fit.mle_retvals is None:
            raise ValueError(
                f"The parameters of {name} were not estimated on its data. Use fit(), or "
                "refit=True with append and apply."
            )
    (first, model), *others = fits.items()
    for name, fit in others:
        if fit.names != model.names:
            raise ValueError(
                f"{name} has the channels {listing(fit.names)}, but {first} has "
                f"{listing(model.names)}. Fit both to the same channels, in the same order."
            )
        if not _same(fit.model.fs, model.model.fs):
            raise ValueError(
                f"{name} has the sampling rate fs={fit.model.fs}, but {first} has "
                f"fs={model.model.fs}. Granger causality depends on it; resample to one rate."
            )
    if stalled := [name for name, fit in fits.items() if not fit.converged]:
        message = f"The fit of {', '.join(stalled)} did not converge, so the comparison may be off."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)


def _same(first: Any, second: Any) -> bool:
    if first is None or second is None:
        return first is second
    return bool(np.allclose(first, second, rtol=1e-6, atol=0))


def model_notes(fits: Mapping[str, NoisyVARResults]) -> list[str]:
    """Differences between the models that can pass for differences between the links."""
    orders = sorted({fit.k_ar for fit in fits.values()})
    if len(orders) == 1:
        return []
    return [
        f"The fits have different orders, from {orders[0]} to {orders[-1]}, and a link's size "
        f"moves with the order. Check a difference with all of them at order {orders[-1]}."
    ]


def _covariance(fit: NoisyVARResults, name: str) -> FloatArray:
    cov, fixed = np.asarray(fit.cov_params()), set(fit.fixed_params)
    for parameter, variance in zip(fit.model.param_names, cov.diagonal(), strict=True):
        if np.isnan(variance) and parameter not in fixed and re.match(r"L\d+\.", parameter):
            advice = "another cov_type" if fit.cov_type == "none" else "a lower order"
            raise ValueError(f"{name} has no standard error for {parameter}. Fit it with {advice}.")
    # What is left without one was fixed, or is a noise variance at zero.
    return np.asarray(np.nan_to_num(cov))


@dataclass(frozen=True)
class Subject:
    """One fit, with the name that messages give it."""

    name: str
    fit: NoisyVARResults

    @cached_property
    def _cov(self) -> FloatArray:
        params, cov = np.asarray(self.fit.params), _covariance(self.fit, self.name)
        return transformed_cov(self._signal_and_noise, params, cov)

    def _signal_and_noise(self, params: FloatArray) -> FloatArray:
        at = self.fit.model.smooth(params, includes_fixed=True)
        return np.concatenate([signal_vector(at.coefs, at.sigma_u), noise_levels(at).ravel()])

    @property
    def signal(self) -> SignalEstimate:
        size = len(self._cov) - 2 * len(self.fit.names)
        return SignalEstimate(self.fit.process, self._cov[:size, :size])

    @property
    def noise_variance(self) -> FloatArray:
        """The sampling variance of `noise_levels`."""
        return self._cov.diagonal()[-2 * len(self.fit.names) :].reshape(2, -1)


def noise_levels(fit: NoisyVARResults) -> FloatArray:
    """Each channel's noise variance, and in a second row its share of the channel's variance."""
    return np.array([fit.noise_cov.diagonal(), fit.noise_share])


def plain_process(fit: NoisyVARResults) -> NoisyVARProcess | None:
    """None if the plain VAR is unstable, cannot be fitted, or went with the data."""
    try:
        return fit.plain_process
    except ValueError:
        return None
