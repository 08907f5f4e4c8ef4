"""Draws from the penalised likelihood by Hamiltonian Monte Carlo, on the exact score."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from smkem._estimation.objective import Objective, Point
from smkem._types import FloatArray

_ACCEPTANCE = 0.75
_MOST_STEPS = 16
_WARM_UP = 60
# Beyond this many parameters a warm-up is too short to learn their covariance from.
_LEARNABLE = 40


@dataclass(frozen=True)
class Chain:
    """One chain's work, which holds no raw data unless the sample does."""

    objective: Objective
    centre: FloatArray
    covariance: FloatArray  # of the free parameters
    draws: int
    rng: np.random.Generator


def run_chain(chain: Chain) -> FloatArray:
    """Return ``theta`` for each draw after the warm-up."""
    objective, rng, free = chain.objective, chain.rng, chain.objective.problem.free
    count = int(free.sum())
    basis = np.zeros((len(free), count))
    basis[free] = np.linalg.cholesky(chain.covariance)
    point, step = objective.at_valid(chain.centre), 0.8 * count**-0.25
    thetas: list[FloatArray] = []
    for iteration in range(_WARM_UP + chain.draws):
        point, acceptance = _transition(objective, point, basis, step, rng)
        # A root may change sign, which is no change of the model.
        thetas.append(objective.problem.structure.with_positive_pivots(point.theta, free))
        if iteration < _WARM_UP:
            step *= np.exp((acceptance - _ACCEPTANCE) * 1.5 / np.sqrt(1 + iteration / 2))
        # Short steps betray a curved ridge, along which the draws reach further than a Gaussian.
        if iteration == _WARM_UP * 2 // 3 and count <= _LEARNABLE and step < 0.4:
            seen = np.atleast_2d(np.cov(np.array(thetas[5:])[:, free], rowvar=False))
            basis[free] = np.linalg.cholesky(0.7 * seen + 0.3 * chain.covariance)
        if not np.array_equal(thetas[-1], point.theta):
            point = objective.at_valid(thetas[-1])
    return np.array(thetas[_WARM_UP:])


def _transition(
    objective: Objective, start: Point, basis: FloatArray, step: float, rng: np.random.Generator
) -> tuple[Point, float]:
    """One leapfrog path of about a quarter turn, and Metropolis' verdict on its end."""
    momentum = np.asarray(rng.standard_normal(basis.shape[1]))
    jitter, length, threshold = rng.random(3)
    step *= 0.6 + 0.6 * jitter  # a varied step gets through the narrow parts of a ridge
    energy = momentum @ momentum / 2 - start.value
    point, error = start, 0.0
    for _ in range(int(np.clip(round((1.1 + length) / step), 1, _MOST_STEPS))):
        momentum = momentum + step / 2 * (point.gradient @ basis)
        moved = objective.at(point.theta + step * (basis @ momentum))
        if moved is None:
            return start, 0.0
        point = moved
        momentum = momentum + step / 2 * (point.gradient @ basis)
        error = momentum @ momentum / 2 - point.value - energy
        if error > 200:  # it has diverged, and would be refused in the end
            return start, 0.0
    acceptance = float(np.exp(min(-error, 0)))
    return (point if threshold < acceptance else start), acceptance


def split_r_hat(draws: FloatArray) -> FloatArray:
    """Gelman and Rubin's ratio on ranks and half chains, for (chain, draw, quantity) values."""
    chains, length, quantities = draws.shape
    halves = draws[:, : length // 2 * 2].reshape(-1, quantities)
    normal = stats.norm.ppf((stats.rankdata(halves, axis=0) - 0.5) / len(halves))
    normal = normal.reshape(2 * chains, length // 2, quantities)
    within = normal.var(axis=1, ddof=1).mean(axis=0)
    pooled = within * (1 - 1 / (length // 2)) + normal.mean(axis=1).var(axis=0, ddof=1)
    # A chain that never moved has not converged, however well it agrees with itself.
    return np.where(within > 1e-20, np.sqrt(pooled / np.maximum(within, 1e-20)), np.inf)
