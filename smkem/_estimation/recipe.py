"""Textbook EM, as the paper runs it, on the same E-step as every other fit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from smkem._estimation.estep import expectations
from smkem._estimation.mstep import maximization
from smkem._estimation.parameters import Parameters
from smkem._estimation.recording import Recording, Scaling
from smkem._estimation.sample import Source
from smkem._estimation.signals import smoothed_signal
from smkem._spectral import spectral_radius
from smkem._types import FloatArray


@dataclass(frozen=True)
class TextbookFit:
    """Where textbook EM stopped, in the units of the data."""

    coefs: FloatArray
    sigma_u: FloatArray
    noise_cov: FloatArray
    loglike_path: FloatArray  # at the start and after each iteration
    converged: bool
    smoothed: list[FloatArray]


def textbook_em(
    trials: Sequence[FloatArray],
    coefs: FloatArray,
    sigma_u: FloatArray,
    noise_cov: FloatArray,
    *,
    tolerance: float,
    maxiter: int,
    diagonal_noise: bool = True,
    on_step: Callable[[], object] | None = None,
) -> TextbookFit:
    """Iterate from the given values on trials of mean zero.

    It stops when the log-likelihood changes by less than ``tolerance`` times its size. That size is
    taken on channels scaled to unit variance, so that the rule does not depend on units. The M-step
    ignores the stationary start, so the log-likelihood may fall slightly near the end.
    """
    recording = Recording(trials, trend="n")
    source, scaling = Source(recording), recording.scaling
    no_mean = np.zeros((recording.channels, 0))
    inverse = Scaling(no_mean, 1 / scaling.channel, scaling.regressor)
    current = inverse.to_data_units(Parameters(no_mean, np.hstack(list(coefs)), sigma_u, noise_cov))
    path: list[float] = []
    while True:
        if spectral_radius(current.coefs) >= 1:
            raise ValueError(
                f"EM reached an unstable VAR after {len(path)} iterations. If the series trend, "
                "difference them first."
            )
        expected = expectations(current, source.any_sample_for(current), moments=True)
        path.append(expected.loglike)
        converged = len(path) > 1 and abs(path[-1] - path[-2]) < tolerance * abs(path[-2])
        if converged or len(path) > maxiter:
            break
        current = maximization(current, expected.transition_score, expected)
        if diagonal_noise:
            noise = np.diag(current.noise.diagonal())
            current = Parameters(no_mean, current.stacked, current.sigma, noise)
        if on_step is not None:
            on_step()
    final = scaling.to_data_units(current)
    return TextbookFit(
        final.coefs,
        final.sigma,
        final.noise,
        np.array(path) + recording.log_jacobian,
        converged,
        [signal * scaling.channel for signal in smoothed_signal(current, source)],
    )
