"""What a comparison needs of each fit: that it is like the others, and how uncertain it is."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from smkem._checks import listing
from smkem._model import NoisyVARResults
from smkem._model.effect_sizes import cov_of
from smkem._types import FloatArray
from smkem._warnings import ConvergenceWarning

_BAND_POINTS = 512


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
        if not _same(fit.band, model.band):
            raise ValueError(
                f"{name} was fitted to {_words(fit)}, but {first} to {_words(model)}. Fit both "
                "with the same band=."
            )
    if stalled := [name for name, fit in fits.items() if not fit.converged]:
        message = f"The fit of {', '.join(stalled)} did not converge, so the comparison may be off."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)


def _words(fit: NoisyVARResults) -> str:
    return "all frequencies" if fit.band is None else "the band {:g} to {:g}".format(*fit.band)


def _same(first: Any, second: Any) -> bool:
    if first is None or second is None:
        return first is second
    return bool(np.allclose(first, second, rtol=1e-6, atol=0))


def model_notes(fits: Mapping[str, NoisyVARResults]) -> list[str]:
    """Differences between the models that can pass for differences between the links."""
    notes, orders = [], sorted({fit.k_ar for fit in fits.values()})
    if len(orders) > 1:
        notes.append(
            f"The fits have different orders, from {orders[0]} to {orders[-1]}, and a link's size "
            f"moves with the order. Check a difference with all of them at order {orders[-1]}."
        )
    kinds = {frozenset(type(part).__name__ for part in fit.model.noise) for fit in fits.values()}
    if len(kinds) > 1:
        notes.append(
            "The fits have different kinds of noise, and a link's size depends on what is counted "
            "as noise. Check a difference with the same noise= for all of them."
        )
    return notes


def noise_levels(fit: NoisyVARResults) -> FloatArray:
    """Each channel's noise variance, and in a second row its share of the channel's variance."""
    share = fit.noise_share.to_numpy()
    if fit.band is None:
        return np.array([fit.noise_cov.diagonal(), share])
    # What the components do outside the band is not measured.
    freqs = np.linspace(*fit.band, _BAND_POINTS)
    signal = np.ptp(freqs) * fit.power(freqs).mean().to_numpy()
    return np.array([signal * share / (1 - share), share])


def noise_level_variances(fit: NoisyVARResults, name: str) -> FloatArray:
    """The sampling variance of each of `noise_levels`."""
    cov = cov_of(lambda at: noise_levels(at).ravel(), fit, name)
    return cov.diagonal().reshape(2, -1)
