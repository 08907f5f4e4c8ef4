"""Per-point output of the smoother, standardized, with no covariance matrix kept per point."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from smkem._components.structure import Parameters
from smkem._likelihood.compression import StreamedBatch, group_by_pattern, streamed
from smkem._likelihood.kalman.exact import ExactLikelihood
from smkem._likelihood.kalman.filter import Block, Filter, InitialState, backward, forward
from smkem._likelihood.recording import Recording, Segment
from smkem._types import FloatArray


@dataclass(frozen=True)
class Innovations:
    """One-step predictions and their errors: one array per trial, NaN errors where missing."""

    predicted: list[FloatArray]  # without the mean
    errors: list[FloatArray]
    standardized: list[FloatArray]  # whitened across channels, as in statsmodels
    loglike: list[FloatArray]


def _batches(recording: Recording) -> Iterator[StreamedBatch]:
    for group in group_by_pattern(recording, recording.whole_trials):
        yield from streamed(recording, group)


def _allocate(recording: Recording, *shape: int) -> list[FloatArray]:
    return [np.empty((length, *shape)) for length in recording.lengths]


def _store(output: list[FloatArray], batch: StreamedBatch, rows: slice, values: FloatArray) -> None:
    """Scatter the last axis over the batch's trials; a last axis of one serves them all."""
    for column, segment in enumerate(batch.segments):
        output[segment.trial][rows] = values[..., column % values.shape[-1]]


def signal_design(parameters: Parameters) -> FloatArray:
    """The design, with zeros for the states of the noise."""
    pairs = zip(parameters.structure.parts, parameters.blocks, strict=True)
    return np.hstack([blocks.design * (not part.component.is_noise) for part, blocks in pairs])


def smoothed_mean(
    kalman: Filter, recording: Recording, design: FloatArray, *, by_row: bool = True
) -> list[FloatArray]:
    """The expectation of ``design @ state`` given the whole trial.

    ``by_row`` gives an aggregate the weights of its own period.
    """
    means = _allocate(recording, len(design))
    for batch in _batches(recording):
        for block, weights in backward(kalman, batch):
            own = design + (block.gains.design - kalman.design) if by_row else design
            shift = own @ block.gains.predicted_cov[:-1] @ weights[:-1]
            _store(means, batch, block.rows, own @ block.predicted[:-1] + shift)
    return means


def smoothed_variance(kalman: Filter, recording: Recording, design: FloatArray) -> list[FloatArray]:
    """The variance of ``design @ state`` given the whole trial."""
    variances = _allocate(recording, len(design))
    for batch in _batches(recording):
        for block, _ in backward(kalman, StreamedBatch(recording, batch.segments[:1])):
            own = design + (block.gains.design - kalman.design)
            top = own @ block.gains.predicted_cov[:-1]
            left = np.einsum("tim,tim->ti", own - top @ block.gains.weight_cov[:-1], top)
            _store(variances, batch, block.rows, np.maximum(left, 0)[:, :, None])
    return variances


def innovations(parameters: Parameters, exact: ExactLikelihood) -> Innovations:
    kalman, recording = Filter.of(parameters, exact.initial), exact.recording
    channels = kalman.channels
    output = Innovations(
        _allocate(recording, channels),
        _allocate(recording, channels),
        _allocate(recording, channels),
        _allocate(recording),
    )
    for batch in _batches(recording):
        for block in forward(kalman, batch):
            gaps = 0 if block.missing is None else np.where(block.missing, np.nan, 0)[:, :, None]
            squares = np.einsum("tic,tic->tc", block.innovations, block.scaled)
            loglike = recording.trial_weight * block.gains.log_norm[:, None] - squares / 2
            _store(
                output.predicted,
                batch,
                block.rows,
                kalman.observe(block.predicted[:-1], block.gains),
            )
            _store(output.errors, batch, block.rows, block.innovations + gaps)
            _store(output.standardized, batch, block.rows, whitened(block, kalman) + gaps)
            _store(output.loglike, batch, block.rows, loglike)
    return output


def innovation_moments(parameters: Parameters, exact: ExactLikelihood) -> FloatArray:
    """Each row's innovation beside its covariance, as (rows, channels, 1 + channels).

    A missing value has an innovation of zero and a variance of one, so that it carries nothing.
    """
    kalman, recording = Filter.of(parameters, exact.initial), exact.recording
    output = _allocate(recording, kalman.channels, 1 + kalman.channels)
    for batch in _batches(recording):
        for block in forward(kalman, batch):
            cov = _innovation_cov(block, kalman)
            values = np.empty((len(cov), kalman.channels, 1 + kalman.channels, batch.columns))
            values[:, :, 0], values[:, :, 1:] = cov @ block.scaled, cov[..., None]
            _store(output, batch, block.rows, values)
    return np.concatenate(output)


def _innovation_cov(block: Block, kalman: Filter) -> FloatArray:
    channels, gains = kalman.channels, block.gains
    cov = kalman.observe(gains.predicted_cov[:-1], gains) @ gains.design.swapaxes(-1, -2)
    cov = cov + gains.obs_cov
    if block.missing is None:
        return cov
    return np.where(block.missing[:, :, None] | block.missing[:, None, :], np.eye(channels), cov)


def whitened(block: Block, kalman: Filter) -> FloatArray:
    """A block's innovations with unit covariance, and zero where missing."""
    # With F = C C', the whitened innovation C^-1 v is C' F^-1 v.
    cholesky = np.linalg.cholesky(_innovation_cov(block, kalman))
    return np.asarray(cholesky.transpose(0, 2, 1) @ block.scaled)


def state_after(
    parameters: Parameters, exact: ExactLikelihood, trial: int, rows: int
) -> InitialState:
    """Mean and covariance of the state at time ``rows`` of a trial, given what came before."""
    kalman = Filter.of(parameters, exact.initial)
    state = kalman.initial_mean, kalman.initial_cov
    segment = Segment(trial, 0, rows)
    for block in forward(kalman, StreamedBatch(exact.recording, [segment])):
        state = block.predicted[-1, :, 0], block.gains.predicted_cov[-1]
    return state
