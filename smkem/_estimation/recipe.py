"""Textbook EM, as the paper runs it, on the same E-step as every other fit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from smkem._components.signal import by_lag, var_blocks, var_m_step
from smkem._components.white import white_m_step
from smkem._likelihood.kalman.estep import expectations
from smkem._likelihood.kalman.exact import ExactLikelihood
from smkem._likelihood.kalman.gains import Filter
from smkem._likelihood.kalman.signals import smoothed_mean
from smkem._likelihood.recording import Recording
from smkem._spectral import Blocks, spectral_radius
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
    exact, scaling = ExactLikelihood(recording), recording.scaling
    scale, units = scaling.channel, np.outer(scaling.channel, scaling.channel)
    stacked = np.hstack(list(coefs * scale / scale[:, None]))
    sigma, noise = sigma_u / units, noise_cov / units
    path: list[float] = []
    while True:
        if spectral_radius(by_lag(stacked)) >= 1:
            raise ValueError(
                f"EM reached an unstable VAR after {len(path)} iterations. If the series trend, "
                "difference them first."
            )
        parts = [var_blocks(stacked, sigma), Blocks.white(noise)]
        kalman = Filter(np.zeros((recording.channels, 0)), parts)
        sample = exact.any_sample_for(kalman)
        expected = expectations(kalman, sample.batches, sample.windows, moments=True)
        path.append(expected.loglike)
        converged = len(path) > 1 and abs(path[-1] - path[-2]) < tolerance * abs(path[-2])
        if converged or len(path) > maxiter:
            break
        score, moments = expected.transition_scores[0], expected.moments[0]
        stacked, sigma = var_m_step(stacked, sigma, score, moments)
        noise = white_m_step(noise, score.obs_cov, moments.rows)
        noise = np.diag(noise.diagonal()) if diagonal_noise else noise
        if on_step is not None:
            on_step()
    return TextbookFit(
        scaling.coefs(by_lag(stacked)),
        scaling.cov(sigma),
        scaling.cov(noise),
        np.array(path) + recording.log_jacobian,
        converged,
        [signal * scale for signal in smoothed_mean(kalman, recording, kalman.design)],
    )
