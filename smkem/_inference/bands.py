"""Pointwise bands for Granger spectra, from draws or from refits."""

from functools import partial

import numpy as np

from smkem._components.structure import Structure
from smkem._constants import PRIOR_WIDTH
from smkem._estimation.ascent import maximize
from smkem._estimation.fit import Fit
from smkem._inference.percentiles import percentile_limits
from smkem._inference.replicates import (
    Draw,
    Simulator,
    replicate,
    resample_trials,
)
from smkem._likelihood.interface import Likelihood
from smkem._likelihood.recording import chunks
from smkem._parallel import parallel_map
from smkem._spectral import link_spectra, spectral_radius
from smkem._spectral.var import cov_factor
from smkem._types import FloatArray, Seed

METHODS = ("posterior", "normal", "trials", "parametric")
_REFITS, _DRAWS = 200, 400
_MOST_TRIES = 50


def default_method(fitted: Fit, was_chosen: bool) -> str:
    """A chosen model's bands allow for its noise by their union, and a long one's are wide."""
    return "normal" if was_chosen or fitted.likelihood.name == "spectral" else "posterior"


def draw(fitted: Fit, method: str, count: int | None, rng: Seed) -> tuple[FloatArray, int]:
    """Values of ``theta``, and the number of refits that failed."""
    if method in ("posterior", "normal"):
        return _normal(fitted, count or _DRAWS, rng, is_wide=method == "posterior"), 0
    likelihood, count = fitted.likelihood, count or _REFITS
    source: Draw = partial(resample_trials, likelihood.recording, likelihood.factory)
    if method == "parametric":
        source = Simulator.like(likelihood, fitted.parameters, keep_units=True)
    refit = partial(_refit, fitted.structure, fitted.theta)
    thetas = replicate(source, refit, count, rng)
    if len(thetas) < count / 2:
        raise ValueError(
            f"{count - len(thetas)} of {count} refits failed, so the bootstrap says nothing. Use "
            "method='posterior', or a lower order."
        )
    return np.array(thetas), count - len(thetas)


def _normal(fitted: Fit, count: int, rng: Seed, *, is_wide: bool) -> FloatArray:
    """The stable ones among draws of the signal's parameters from their normal approximation.

    On a ridge the priors on the variances place the estimate, so ``is_wide`` allows for their pull.
    """
    structure, generator = fitted.structure, np.random.default_rng(rng)
    own, penalty = structure.parts[0].span, fitted.structure.penalty
    rows = fitted.fisher_covariance[own]
    cov = rows[:, own]
    if is_wide and penalty is not None:
        pull = np.maximum(fitted.prior_precision - penalty.precision, 0)
        cov = cov + (PRIOR_WIDTH**2 - 1) * (rows * pull) @ rows.T
    factor, kept = cov_factor(cov), list[FloatArray]()
    for _ in range(_MOST_TRIES * count):
        theta = fitted.theta.copy()
        theta[own] += factor @ generator.standard_normal(len(factor))
        if spectral_radius(structure.at(theta).stable_coefs) < 1:
            kept.append(theta)
        if len(kept) == count:
            return np.array(kept)
    raise ValueError(
        "Nearly all normal draws are unstable, so the approximation does not hold. Use "
        "method='parametric'."
    )


def _refit(structure: Structure, theta: FloatArray, drawn: Likelihood) -> FloatArray | None:
    estimate = maximize(structure, drawn, starts=[theta], tolerance=1e-3, warm=True)
    return estimate.theta if estimate.converged else None


def _spectra(structure: Structure, freqs: FloatArray, thetas: FloatArray) -> FloatArray:
    systems = (structure.at(theta) for theta in thetas)
    return np.array([link_spectra(system.stable_coefs, system.sigma, freqs) for system in systems])


def limits(fitted: Fit, thetas: FloatArray, freqs: FloatArray, alpha: float) -> FloatArray:
    """Lower and upper percentiles, as (limit, frequency, caused, causing)."""
    structure = fitted.structure
    parts = [thetas[first:last] for first, last in chunks(0, len(thetas), 50)]
    task = partial(_spectra, structure, freqs)
    spectra = parallel_map(task, parts, "Spectra")
    return percentile_limits(np.concatenate(spectra), alpha)
