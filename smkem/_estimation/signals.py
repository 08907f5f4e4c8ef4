"""Per-point output of the smoother, in standard units, with no covariance matrix kept per point."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from smkem._estimation.batches import StreamedBatch, group_by_pattern, streamed
from smkem._estimation.gains import InitialState, System
from smkem._estimation.parameters import Parameters
from smkem._estimation.recording import Recording, Segment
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
    for group in group_by_pattern(recording, recording.whole_trials):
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
            gaps = 0 if block.missing is None else np.where(block.missing, np.nan, 0)[:, :, None]
            squares = np.einsum("tic,tic->tc", block.innovations, block.scaled)
            loglike = recording.trial_weight * block.gains.log_norm[:, None] - squares / 2
            _store(output.predicted, batch, block.rows, block.predicted[:-1, :channels])
            _store(output.errors, batch, block.rows, block.innovations + gaps)
            _store(output.standardised, batch, block.rows, whitened(block, system) + gaps)
            _store(output.loglike, batch, block.rows, loglike)
    return output


def innovation_moments(parameters: Parameters, source: Source) -> FloatArray:
    """Each row's innovation beside its covariance, as (rows, channels, 1 + channels).

    A missing value has an innovation of zero and a variance of one, so that it carries nothing.
    """
    system, recording = System(parameters, source.initial), source.recording
    output = _allocate(recording, system.channels, 1 + system.channels)
    for batch in _batches(recording):
        for block in forward(system, batch):
            cov = _innovation_cov(block, system)
            values = np.empty((len(cov), system.channels, 1 + system.channels, batch.columns))
            values[:, :, 0], values[:, :, 1:] = cov @ block.scaled, cov[..., None]
            _store(output, batch, block.rows, values)
    return np.concatenate(output)


def _innovation_cov(block: Block, system: System) -> FloatArray:
    channels = system.channels
    cov = block.gains.predicted_cov[:-1, :channels, :channels] + system.parameters.noise
    if block.missing is None:
        return cov
    return np.where(block.missing[:, :, None] | block.missing[:, None, :], np.eye(channels), cov)


def whitened(block: Block, system: System) -> FloatArray:
    """A block's innovations with unit covariance, and zero where missing."""
    # With F = C C', the whitened innovation C^-1 v is C' F^-1 v.
    root = np.linalg.cholesky(_innovation_cov(block, system))
    return np.asarray(root.transpose(0, 2, 1) @ block.scaled)


def state_after(parameters: Parameters, source: Source, trial: int, rows: int) -> InitialState:
    """Mean and covariance of the state at time ``rows`` of a trial, given what came before."""
    system = System(parameters, source.initial)
    state = system.initial_mean, system.initial_cov
    segment = Segment(trial, 0, rows)
    for block in forward(system, StreamedBatch(source.recording, [segment])):
        state = block.predicted[-1, :, 0], block.gains.predicted_cov[-1]
    return state
