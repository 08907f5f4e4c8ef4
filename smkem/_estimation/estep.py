"""The E-step: log-likelihood, exact score and state moments from one pass of the smoother.

The score needs no inverse of either covariance, so it holds on the boundary too. Summed over time
and trials, in Durbin and Koopman's notation, with ``s`` the smoothed state:

    dR = (u u' - D) / 2      dQ = (r r' - N) / 2      dT = r s' - N L P
"""

from dataclasses import dataclass

import numpy as np

from smkem._estimation.batches import Batch, StoredBatch
from smkem._estimation.gains import System
from smkem._estimation.parameters import Parameters
from smkem._estimation.sample import Sample
from smkem._estimation.sweeps import Block, backward, forward
from smkem._estimation.windows import Windows, last_step_weights
from smkem._spectral import stationary_cov
from smkem._types import FloatArray


@dataclass(frozen=True)
class Expectations:
    """Everything that an M-step or a gradient step needs."""

    loglike: float
    score: Parameters
    transition_score: Parameters  # the score less the stationary start's part
    state_moment: FloatArray  # sum of E[state state'] over all times but each trial's last
    transitions: float
    rows: float


class _Totals:
    def __init__(self, system: System, moments: bool) -> None:
        parameters = system.parameters
        self.system, self.moments = system, moments
        self.rows = self.trials = 0.0
        self.mean = np.zeros(parameters.mean.shape)
        self.stacked = np.zeros(parameters.stacked.shape)
        self.sigma, self.noise = np.zeros((2, system.channels, system.channels))
        self.start, self.state_moment = np.zeros((2, system.states, system.states))

    def add_batch(self, batch: Batch) -> float:
        """Add a batch's share of the score, and return its log-likelihood."""
        loglike = 0.0
        for block, weights in backward(self.system, batch):
            loglike += _block_loglike(block, batch)
            self._add_block(batch, block, weights)
        first_cov = block.gains.weight_cov[0]
        self.start += batch.sign / 2 * (weights[0] @ weights[0].T - batch.count * first_cov)
        self.rows += batch.sign * batch.count * batch.length
        self.trials += batch.sign * batch.count
        return loglike

    def _add_block(self, batch: Batch, block: Block, weights: FloatArray) -> None:
        channels, sign, count, gains = self.system.channels, batch.sign, batch.count, block.gains
        cov, weight_cov = gains.predicted_cov[:-1], gains.weight_cov[1:]
        smoothed = cov @ weights[:-1]
        smoothed += block.predicted[:-1]
        errors = block.scaled - gains.gain_transposed @ weights[1:]
        shocks = weights[1:, :channels]
        error_cov = gains.precision + gains.gain_transposed @ weight_cov @ gains.gain
        shock_cov = weight_cov[:, :channels, :channels]
        lagged_cov = weight_cov[:, :channels] @ gains.carry @ cov
        self.mean += sign * _outer_sum(errors, block.regressors)
        self.noise += sign / 2 * (_outer_sum(errors, errors) - count * error_cov.sum(axis=0))
        self.sigma += sign / 2 * (_outer_sum(shocks, shocks) - count * shock_cov.sum(axis=0))
        self.stacked += sign * (_outer_sum(shocks, smoothed) - count * lagged_cov.sum(axis=0))
        if self.moments:
            used = slice(batch.length - 1 - block.rows.start)
            smoothed_cov = (cov - cov @ gains.weight_cov[:-1] @ cov)[used].sum(axis=0)
            moment = _outer_sum(smoothed[used], smoothed[used]) + count * smoothed_cov
            self.state_moment += sign * moment

    def add_windows(self, windows: Windows) -> float:
        """Add (all windows) less (their first rows), and return that log-likelihood.

        Rotate the windows' pseudo-trials so that only as many as there are channels have a last
        innovation. The others add to both terms alike and cancel, so they are never formed.
        """
        innovation, filtered = last_step_weights(self.system, windows.past)
        cross = windows.scatter @ innovation.T
        innovation_scatter = innovation @ cross
        columns = np.linalg.solve(np.linalg.cholesky(innovation_scatter), cross.T).T
        values = np.ascontiguousarray(columns).reshape(windows.past + 1, -1, self.system.channels)
        self.add_batch(StoredBatch(values, None, windows.count))
        self.add_batch(StoredBatch(values[:-1], None, windows.count, -1.0))
        if self.moments:  # the one term in which the other pseudo-trials do not cancel
            counted = filtered @ columns
            self.state_moment += filtered @ windows.scatter @ filtered.T - counted @ counted.T
        return _windows_loglike(self.system, windows, innovation_scatter)


def expectations(parameters: Parameters, sample: Sample, *, moments: bool = False) -> Expectations:
    """Run the E-step; ``state_moment`` is left at zero unless ``moments`` is set.

    Raises ``LinAlgError`` where the parameters are no valid process.
    """
    system = System(parameters, sample.initial)
    totals = _Totals(system, moments)
    loglike = sum(totals.add_batch(batch) for batch in sample.batches)
    if sample.windows is not None:
        loglike += totals.add_windows(sample.windows)
    score = transition_score = Parameters(totals.mean, totals.stacked, totals.sigma, totals.noise)
    if system.is_stationary:
        # The start's covariance solves a Lyapunov equation; its adjoint carries the score back.
        adjoint = stationary_cov(system.transition.T, totals.start)[: system.channels]
        score = Parameters(
            totals.mean,
            totals.stacked + 2 * adjoint @ system.transition @ system.initial_cov,
            totals.sigma + adjoint[:, : system.channels],
            totals.noise,
        )
    transitions = totals.rows - totals.trials
    return Expectations(
        loglike, score, transition_score, totals.state_moment, transitions, totals.rows
    )


def loglike(parameters: Parameters, sample: Sample) -> float:
    """The log-likelihood alone, which needs no backward sweep."""
    system = System(parameters, sample.initial)
    total = sum(
        _block_loglike(block, batch) for batch in sample.batches for block in forward(system, batch)
    )
    if sample.windows is not None:
        innovation, _ = last_step_weights(system, sample.windows.past)
        scatter = innovation @ sample.windows.scatter @ innovation.T
        total += _windows_loglike(system, sample.windows, scatter)
    return total


def _block_loglike(block: Block, batch: Batch) -> float:
    squares = np.vdot(block.innovations, block.scaled)
    return float(batch.sign * (batch.count * block.gains.log_norm.sum() - squares / 2))


def _windows_loglike(system: System, windows: Windows, innovation_scatter: FloatArray) -> float:
    gains = system.gains(windows.past + 1)
    squares = np.vdot(gains.precision[-1], innovation_scatter)
    return float(windows.count * gains.log_norm[-1] - squares / 2)


def _outer_sum(left: FloatArray, right: FloatArray) -> FloatArray:
    """Sum ``left[t] @ right[t].T`` over time."""
    if left.shape[2] == 1:
        return left[:, :, 0].T @ right[:, :, 0]
    return np.asarray((left @ right.transpose(0, 2, 1)).sum(axis=0))
