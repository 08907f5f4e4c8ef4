"""Per-point output of the smoother, in standard units, with no covariance matrix kept per point."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from smkem._estimation.batches import StreamedBatch, group_by_pattern, streamed, whole_trials
from smkem._estimation.gains import InitialState, System
from smkem._estimation.parameters import Parameters
from smkem._estimation.recording import Recording
from smkem._estimation.sample import Source
from smkem._estimation.sweeps import Block, backward, forward
from smkem._types import FloatArray


@dataclass(frozen=True)
class Innovations:
    """One-step predictions and their errors: one array per trial, NaN errors where missing."""

    predicted: list[FloatArray]  # of the signal, without the mean
    errors: list[FloatArray]
    standardised: list[FloatArray]  # whitened across channels, as in statsmodels
    loglike: list[FloatArray]


def _batches(recording: Recording) -> Iterator[StreamedBatch]:
    for group in group_by_pattern(recording, whole_trials(recording)):
        yield from streamed(recording, group)


def _allocate(recording: Recording, *shape: int) -> list[FloatArray]:
    return [np.empty((length, *shape)) for length in recording.lengths]


def _store(output: list[FloatArray], batch: StreamedBatch, rows: slice, values: FloatArray) -> None:
    """Scatter the last axis over the batch's trials; a last axis of one serves them all."""
    for column, segment in enumerate(batch.segments):
        output[segment.trial][rows] = values[..., column % values.shape[-1]]


def smoothed_signal(parameters: Parameters, source: Source) -> list[FloatArray]:
    """The signal's expectation given the whole trial."""
    system, recording = System(parameters, source.initial), source.recording
    channels = system.channels
    means = _allocate(recording, channels)
    for batch in _batches(recording):
        for block, weights in backward(system, batch):
            shift = block.gains.predicted_cov[:-1, :channels] @ weights[:-1]
            _store(means, batch, block.rows, block.predicted[:-1, :channels] + shift)
    return means


def smoothed_variance(parameters: Parameters, source: Source) -> list[FloatArray]:
    """The signal's variance given the whole trial."""
    system, recording = System(parameters, source.initial), source.recording
    variances = _allocate(recording, system.channels)
    for batch in _batches(recording):
        for block, _ in backward(system, StreamedBatch(recording, batch.segments[:1])):
            top = block.gains.predicted_cov[:-1, : system.channels]
            learnt = np.einsum("tim,tim->ti", top @ block.gains.weight_cov[:-1], top)
            variance = np.maximum(np.einsum("tii->ti", top[:, :, : system.channels]) - learnt, 0)
            _store(variances, batch, block.rows, variance[:, :, None])
    return variances


def innovations(parameters: Parameters, source: Source) -> Innovations:
    system, recording = System(parameters, source.initial), source.recording
    channels = system.channels
    output = Innovations(
        _allocate(recording, channels),
        _allocate(recording, channels),
        _allocate(recording, channels),
        _allocate(recording),
    )
    for batch in _batches(recording):
        for block in forward(system, batch):
            errors, white = masked_errors(block, system)
            squares = np.einsum("tic,tic->tc", block.innovations, block.scaled)
            loglike = recording.trial_weight * block.gains.log_norm[:, None] - squares / 2
            _store(output.predicted, batch, block.rows, block.predicted[:-1, :channels])
            _store(output.errors, batch, block.rows, errors)
            _store(output.standardised, batch, block.rows, white)
            _store(output.loglike, batch, block.rows, loglike)
    return output


def masked_errors(block: Block, system: System) -> tuple[FloatArray, FloatArray]:
    """A block's innovations, raw and whitened, NaN where missing."""
    channels = system.channels
    cov = block.gains.predicted_cov[:-1, :channels, :channels] + system.parameters.noise
    hidden: FloatArray | float = 0.0
    if block.missing is not None:
        either = block.missing[:, :, None] | block.missing[:, None, :]
        cov = np.where(either, np.eye(channels), cov)
        hidden = np.where(block.missing, np.nan, 0.0)[:, :, None]
    # With F = C C', the whitened innovation C^-1 v is C' F^-1 v.
    white = np.linalg.cholesky(cov).transpose(0, 2, 1) @ block.scaled
    return block.innovations + hidden, white + hidden


def state_after(parameters: Parameters, source: Source, trial: int, rows: int) -> InitialState:
    """Mean and covariance of the state at time ``rows`` of a trial, given what came before."""
    system = System(parameters, source.initial)
    state = system.initial_mean, system.initial_cov
    segment = whole_trials(source.recording)[trial]._replace(stop=rows)
    for block in forward(system, StreamedBatch(source.recording, [segment])):
        state = block.predicted[-1, :, 0], block.gains.predicted_cov[-1]
    return state
