"""The log-likelihood, exact score and state moments from one pass of the smoother.

The score needs no inverse of either covariance, so it holds on the boundary too. Summed over time
and trials, in Durbin and Koopman's notation, with ``s`` the smoothed state:

    dR = (u u' - D) / 2      dT = r s' - N L P
    dQ = (r r' - N) / 2      dZ = u s' - (F^-1 Z - K' N L) P
"""

from dataclasses import dataclass, replace

import numpy as np

from smkem._likelihood.compression import Batch, StoredBatch, Windows
from smkem._likelihood.kalman.filter import Block, Filter, backward, forward, last_step_weights
from smkem._spectral import Blocks, stationary_cov
from smkem._types import FloatArray


@dataclass(frozen=True)
class Expectations:
    """Everything that an M-step or a gradient step needs; the lists have an entry for each part."""

    loglike: float
    mean_score: FloatArray
    scores: list[Blocks]
    transition_scores: list[Blocks]  # the scores less the stationary start's part
    state_moment: FloatArray  # the sum of E[state state'] over all times but each trial's last
    transitions: float = 0.0
    rows: float = 0.0


class _Totals:
    def __init__(self, kalman: Filter, moments: bool) -> None:
        self.kalman, self.moments = kalman, moments
        self.rows = self.trials = 0.0
        self.mean, self.design = np.zeros(kalman.mean.shape), np.zeros(kalman.design.shape)
        self.transition = np.zeros((len(kalman.driven), kalman.states))
        self.state_cov = np.zeros(kalman.state_cov.shape)
        self.obs_cov = np.zeros(kalman.obs_cov.shape)
        self.start, self.state_moment = np.zeros((2, kalman.states, kalman.states))

    def add_batch(self, batch: Batch) -> float:
        """Add a batch's share of the score, and return its log-likelihood."""
        loglike = 0.0
        for block, weights in backward(self.kalman, batch):
            loglike += _block_loglike(block, batch)
            self._add_block(batch, block, weights)
        first_cov = block.gains.weight_cov[0]
        self.start += batch.sign / 2 * (weights[0] @ weights[0].T - batch.count * first_cov)
        self.rows += batch.sign * batch.count * batch.length
        self.trials += batch.sign * batch.count
        return loglike

    def _add_block(self, batch: Batch, block: Block, weights: FloatArray) -> None:
        kalman, sign, count, gains = self.kalman, batch.sign, batch.count, block.gains
        driven = slice(len(kalman.driven)) if kalman.is_plain else kalman.driven
        cov, weight_cov = gains.predicted_cov[:-1], gains.weight_cov[1:]
        smoothed = cov @ weights[:-1]
        smoothed += block.predicted[:-1]
        errors = block.scaled - gains.gain_transposed @ weights[1:]
        shocks, driven_cov = weights[1:, driven], weight_cov[:, driven]
        error_cov = gains.precision + gains.gain_transposed @ weight_cov @ gains.gain
        shock_cov, lagged_cov = driven_cov[:, :, driven], driven_cov @ gains.carry @ cov
        self.mean += sign * _outer_sum(errors, block.regressors)
        self.obs_cov += sign / 2 * (_outer_sum(errors, errors) - count * error_cov.sum(axis=0))
        self.state_cov += sign / 2 * (_outer_sum(shocks, shocks) - count * shock_cov.sum(axis=0))
        self.transition += sign * (_outer_sum(shocks, smoothed) - count * lagged_cov.sum(axis=0))
        if not kalman.is_plain:
            reach = (
                gains.precision @ gains.design - gains.gain_transposed @ weight_cov @ gains.carry
            )
            self.design += sign * (_outer_sum(errors, smoothed) - count * (reach @ cov).sum(axis=0))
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
        innovation, filtered = last_step_weights(self.kalman, windows.past)
        cross = windows.scatter @ innovation.T
        innovation_scatter = innovation @ cross
        columns = np.linalg.solve(np.linalg.cholesky(innovation_scatter), cross.T).T
        values = np.ascontiguousarray(columns).reshape(windows.past + 1, -1, self.kalman.channels)
        self.add_batch(StoredBatch(values, None, windows.count))
        self.add_batch(StoredBatch(values[:-1], None, windows.count, -1.0))
        if self.moments:  # the one term in which the other pseudo-trials do not cancel
            counted = filtered @ columns
            self.state_moment += filtered @ windows.scatter @ filtered.T - counted @ counted.T
        return _windows_loglike(self.kalman, windows, innovation_scatter)

    def by_part(self) -> list[Blocks]:
        """The scores of the transitions, with that of the start as their ``initial_cov``."""
        scores, first = [], 0
        for part, span in zip(self.kalman.parts, self.kalman.spans, strict=True):
            shocks = slice(first, first := first + len(part.state_cov))
            transition = np.zeros(part.transition.shape)
            transition[: len(part.state_cov)] = self.transition[shocks, span]
            start = self.start[span, span] * self.kalman.starts_afresh
            state_cov, design = self.state_cov[shocks, shocks], self.design[:, span]
            scores.append(Blocks(transition, state_cov, design, self.obs_cov, start))
        return scores


def expectations(
    kalman: Filter, batches: list[Batch], windows: Windows | None, *, moments: bool = False
) -> Expectations:
    """Run the E-step; the states' moments are left at zero unless ``moments`` is set."""
    totals = _Totals(kalman, moments)
    loglike = sum(totals.add_batch(batch) for batch in batches)
    if windows is not None:
        loglike += totals.add_windows(windows)
    transition_scores, scores = totals.by_part(), []
    for part, span, score in zip(kalman.parts, kalman.spans, transition_scores, strict=True):
        if kalman.starts_afresh and part.initial_cov is None and len(part.transition):
            # The start's covariance solves a Lyapunov equation; its adjoint carries the score back.
            adjoint = stationary_cov(part.transition.T, totals.start[span, span])
            change = 2 * adjoint @ part.transition @ kalman.initial_cov[span, span]
            state_cov = score.state_cov + adjoint[: len(part.state_cov), : len(part.state_cov)]
            score = replace(score, transition=score.transition + change, state_cov=state_cov)
        scores.append(score)
    counts = totals.rows - totals.trials, totals.rows
    return Expectations(
        loglike, totals.mean, scores, transition_scores, totals.state_moment, *counts
    )


def loglike(kalman: Filter, batches: list[Batch], windows: Windows | None) -> float:
    """The log-likelihood alone, which needs no backward sweep."""
    total = sum(
        _block_loglike(block, batch) for batch in batches for block in forward(kalman, batch)
    )
    if windows is not None:
        innovation, _ = last_step_weights(kalman, windows.past)
        total += _windows_loglike(kalman, windows, innovation @ windows.scatter @ innovation.T)
    return total


def _block_loglike(block: Block, batch: Batch) -> float:
    squares = np.vdot(block.innovations, block.scaled)
    return float(batch.sign * (batch.count * block.gains.log_norm.sum() - squares / 2))


def _windows_loglike(kalman: Filter, windows: Windows, innovation_scatter: FloatArray) -> float:
    gains = kalman.gains(windows.past + 1)
    squares = np.vdot(gains.precision[-1], innovation_scatter)
    return float(windows.count * gains.log_norm[-1] - squares / 2)


def _outer_sum(left: FloatArray, right: FloatArray) -> FloatArray:
    """Sum ``left[t] @ right[t].T`` over time."""
    if left.shape[2] == 1:
        return left[:, :, 0].T @ right[:, :, 0]
    return np.asarray((left @ right.transpose(0, 2, 1)).sum(axis=0))
