"""EM for a VAR under white noise (Shumway and Stoffer, 1982), as the paper runs it. ::

    x[t+1] = A s[t] + e[t+1]      s[t] = (x[t], ..., x[t-p+1])      e ~ N(0, sigma)
    y[t]   = x[t] + v[t]                                            v ~ N(0, R)

`e_step` gives the moments of the unseen ``x``, ``s`` and ``v`` given the data, from statsmodels'
Kalman smoother. `m_step` regresses on them as if they had been seen. `textbook_em` alternates the
two and does nothing else. `em_steps` is the same loop with the priors, and accelerated.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from smkem._components.signal import by_lag, var_blocks
from smkem._components.structure import Part
from smkem._components.white import White
from smkem._estimation.objective import Objective
from smkem._likelihood.information import Spectra, regular_inverse
from smkem._likelihood.interface import Evaluation
from smkem._likelihood.kalman.estep import Expectations, expectations
from smkem._likelihood.kalman.exact import ExactLikelihood
from smkem._likelihood.kalman.filter import Filter
from smkem._likelihood.kalman.signals import smoothed_mean
from smkem._likelihood.recording import Recording
from smkem._spectral import Blocks, spectral_radius
from smkem._types import FloatArray

_FREQS = (np.arange(64) + 0.5) / 128
# A source that channels share is singular, and by itself would fix its loadings exactly. So each
# component is taken to be seen beside this share of the whole spectrum.
_BACKGROUND = 0.1


class Matrices(NamedTuple):
    """``A`` with the lag matrices side by side, ``sigma`` and ``R``."""

    stacked: FloatArray
    sigma: FloatArray
    noise: FloatArray


class SmoothedMoments(NamedTuple):
    """Expectations given all the data, summed over time and trials."""

    past: FloatArray  # s[t] s[t]'
    cross: FloatArray  # x[t+1] s[t]'
    present: FloatArray  # x[t+1] x[t+1]'
    transitions: float  # the terms in each of those
    noise: FloatArray  # v[t] v[t]'
    rows: float  # the terms in that


def e_step(smoothed: Expectations, at: Matrices) -> SmoothedMoments:
    """The moments from one pass of the smoother at these matrices.

    The smoother sums the disturbances' moments, which it scales by their inverse covariances.
    """
    (stacked, sigma, noise), scaled = at, smoothed.transition_scores[0]
    channels, states = stacked.shape
    past = smoothed.state_moment[:states, :states]
    shocks = smoothed.transitions * sigma + 2 * sigma @ scaled.state_cov @ sigma  # e e'
    shocks_and_past = sigma @ scaled.transition[:channels, :states]  # e s'
    cross = stacked @ past + shocks_and_past
    present = cross @ stacked.T + stacked @ shocks_and_past.T + shocks
    errors = smoothed.rows * noise + 2 * noise @ scaled.obs_cov @ noise
    return SmoothedMoments(past, cross, present, smoothed.transitions, errors, smoothed.rows)


def m_step(moments: SmoothedMoments) -> Matrices:
    """Least squares of the signal on its past, and the mean square of the noise."""
    stacked = np.asarray(np.linalg.solve(moments.past, moments.cross.T).T)
    sigma = (moments.present - stacked @ moments.cross.T) / moments.transitions
    return Matrices(stacked, (sigma + sigma.T) / 2, moments.noise / moments.rows)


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
    at = Matrices(
        np.hstack(list(coefs * scale / scale[:, None])), sigma_u / units, noise_cov / units
    )
    path: list[float] = []
    while True:
        if spectral_radius(by_lag(at.stacked)) >= 1:
            raise ValueError(
                f"EM reached an unstable VAR after {len(path)} iterations. If the series trend, "
                "difference them first."
            )
        parts = [var_blocks(at.stacked, at.sigma), Blocks.white(at.noise)]
        kalman = Filter(np.zeros((recording.channels, 0)), parts)
        sufficient = exact.any_statistics_for(kalman)
        smoothed = expectations(kalman, sufficient.batches, sufficient.windows, moments=True)
        path.append(smoothed.loglike)
        converged = len(path) > 1 and abs(path[-1] - path[-2]) < tolerance * abs(path[-2])
        if converged or len(path) > maxiter:
            break
        at = m_step(e_step(smoothed, at))
        at = at._replace(noise=np.diag(at.noise.diagonal()) if diagonal_noise else at.noise)
        if on_step is not None:
            on_step()
    return TextbookFit(
        scaling.coefs(by_lag(at.stacked)),
        scaling.cov(at.sigma),
        scaling.cov(at.noise),
        np.array(path) + recording.log_jacobian,
        converged,
        [signal * scale for signal in smoothed_mean(kalman, recording, kalman.design)],
    )


def em_steps(objective: Objective, point: Evaluation) -> Iterator[Evaluation]:
    """Ever higher points, for as long as EM finds any. ``point`` must carry its state moments.

    Along a ridge EM's moves shrink slowly, so every second one leaps to where such moves would end
    (Varadhan and Roland, 2008).
    """
    last = None
    while point.expected is not None:
        move = _em_move(objective, point)
        tries = [move / 2**halvings for halvings in range(4)]
        if last is not None and (bend := move - last).any():
            length = float(np.clip(np.linalg.norm(last) / np.linalg.norm(bend), 1, 30))
            tries.insert(0, (2 * length - 1) * last + length**2 * bend)
        for step in tries:
            following = objective.at(point.parameters.theta + step, moments=True)
            if following is not None and following.value > point.value:
                break
        else:
            return
        last = move if last is None and step is tries[0] else None
        yield (point := following)


def _em_move(objective: Objective, point: Evaluation) -> FloatArray:
    """The change in ``theta``. The mean stays: with little noise EM cannot move it."""
    structure, at, smoothed = objective.structure, point.parameters, point.expected
    assert smoothed is not None
    theta = at.theta.copy()
    signal, white = structure.signal, np.zeros((structure.channels,) * 2)
    whites = [part for part in structure.parts if isinstance(part.component, White)]
    for component, span, positions in whites:
        white[np.ix_(positions, positions)] = component.blocks(theta[span]).obs_cov
    moments = e_step(smoothed, Matrices(at.stacked, at.sigma, white))
    stacked, sigma, white = m_step(_with_priors(moments, point, whites))
    theta[structure.coef_part] = stacked.ravel()
    theta[structure.sigma_part] = signal.cholesky.nearest(sigma, theta[structure.sigma_part])
    for part in structure.parts[1:]:
        component, span, positions = part
        if isinstance(component, White):
            theta[span] = component.cholesky.nearest(
                white[np.ix_(positions, positions)], theta[span]
            )
        elif structure.free[span].any():
            theta[span] += _newton_m_step(objective, point, part)
    return structure.constrain(theta) - point.parameters.theta


def _with_priors(
    moments: SmoothedMoments, point: Evaluation, whites: list[Part]
) -> SmoothedMoments:
    """With the priors, any bounds and the stationary start as further data (Green, 1990).

    They have the slope of those terms at this point, so EM comes to rest at the objective's top.
    """
    at, smoothed, theta = point.parameters, point.expected, point.parameters.theta
    assert smoothed is not None
    structure, stacked = at.structure, at.stacked
    slope = point.gradient - structure.gradient(theta, at.mean, smoothed.transition_scores)
    cross = at.sigma @ slope[structure.coef_part].reshape(stacked.shape)
    shocks = structure.signal.cholesky.moment(
        theta[structure.sigma_part], slope[structure.sigma_part]
    )
    noise = moments.noise.copy()
    for component, span, positions in whites:
        assert isinstance(component, White)
        noise[np.ix_(positions, positions)] += component.cholesky.moment(theta[span], slope[span])
    present = moments.present + shocks + cross @ stacked.T + stacked @ cross.T
    return moments._replace(cross=moments.cross + cross, present=present, noise=noise)


def _newton_m_step(objective: Objective, point: Evaluation, part: Part) -> FloatArray:
    """For noise that is not white: a Newton step on its own expected log-likelihood (Lange, 1995).

    The gradient of that is the smoother's score, and its curvature is the information that the
    component would give if it were seen by itself.
    """
    structure, move = objective.structure, np.zeros(len(point.parameters.theta))
    own = np.arange(part.span.start, part.span.stop)[structure.free[part.span]]
    whole, alone = (Spectra.of(point.parameters, p, _FREQS) for p in (structure.parts, [part]))
    weights = np.full(len(_FREQS), objective.sufficient.nobs / (2 * len(_FREQS)))
    inverse = regular_inverse(alone.density + _BACKGROUND * whole.density)
    curvature = alone.information(inverse, weights)[np.ix_(own, own)]
    curvature += point.bounds[:, own].T @ point.bounds[:, own]
    prior = (
        structure.penalty.curvature(point.parameters.theta)
        if structure.penalty
        else np.ones(len(move))
    )
    move[own] = np.linalg.solve(curvature + np.diag(prior[own] + 1e-6), point.gradient[own])
    return move[part.span]
