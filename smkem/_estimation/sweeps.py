"""Push the means of a batch through shared gains, forwards and backwards, in bounded memory.

A long batch is cut into blocks. The forward sweep keeps only the state at each block's start, and
the backward sweep recomputes one block at a time from it.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from smkem._estimation.batches import Batch
from smkem._estimation.gains import Gains, System
from smkem._estimation.recording import chunks
from smkem._types import BoolArray, FloatArray

BLOCK_ELEMENTS = 1 << 19


@dataclass(frozen=True)
class Block:
    """The filter's output for some rows of a batch, as (time, quantity, columns)."""

    rows: slice
    gains: Gains
    missing: BoolArray | None
    regressors: FloatArray
    predicted: FloatArray  # a[t], with one more row for the time after the last
    innovations: FloatArray  # v[t]; meaningless where missing
    scaled: FloatArray  # F[t]^-1 v[t]; zero where missing


def accumulate(carry: FloatArray, values: FloatArray) -> None:
    """In place, ``values[t + 1] += carry[t] @ values[t]``."""
    previous = values[0]
    for matrix, current in zip(carry, values[1:], strict=True):
        current += matrix.dot(previous)
        previous = current


def _bounds(system: System, batch: Batch) -> list[tuple[int, int]]:
    size = BLOCK_ELEMENTS // (system.states * max(system.states, batch.columns))
    return list(chunks(0, batch.length, max(size, 32)))


def _filter(
    system: System,
    batch: Batch,
    bounds: tuple[int, int],
    first_mean: FloatArray,
    first_cov: FloatArray | None,
    last_weight_cov: FloatArray | None = None,
) -> Block:
    channels = system.channels
    values, missing = batch.read(*bounds)
    gains = system.gains(len(values), missing, first_cov, last_weight_cov)
    regressors, centred = values[:, channels:], values[:, :channels]
    if regressors.shape[1] == 1:  # a product over one term is far faster by broadcasting
        centred = centred - system.parameters.mean * regressors
    elif regressors.shape[1]:
        centred = centred - system.parameters.mean @ regressors
    predicted = np.empty((len(values) + 1, system.states, batch.columns))
    predicted[0] = first_mean
    np.matmul(gains.gain, centred, out=predicted[1:])
    accumulate(gains.carry, predicted)
    innovations = centred - predicted[:-1, :channels]
    scaled = gains.precision @ innovations
    return Block(slice(*bounds), gains, missing, regressors, predicted, innovations, scaled)


def forward(system: System, batch: Batch) -> Iterator[Block]:
    """Filtered blocks, first to last."""
    mean, cov = system.initial_mean[:, None], None
    for bounds in _bounds(system, batch):
        block = _filter(system, batch, bounds, mean, cov)
        mean, cov = block.predicted[-1], block.gains.predicted_cov[-1]
        yield block


def backward(system: System, batch: Batch) -> Iterator[tuple[Block, FloatArray]]:
    """Blocks, last to first, each with its smoothing weights ``r[t - 1]`` and the last ``r``."""
    all_bounds = _bounds(system, batch)
    starts: list[tuple[FloatArray, FloatArray | None]] = [(system.initial_mean[:, None], None)]
    for _, block in zip(all_bounds[:-1], forward(system, batch), strict=False):
        starts.append((block.predicted[-1].copy(), block.gains.predicted_cov[-1].copy()))
    last_weight, last_weight_cov = np.zeros((system.states, 1)), None
    for bounds, (mean, cov) in zip(all_bounds[::-1], starts[::-1], strict=True):
        block = _filter(system, batch, bounds, mean, cov, last_weight_cov)
        weights = np.zeros_like(block.predicted)
        weights[:-1, : system.channels] = block.scaled
        weights[-1] = last_weight
        accumulate(block.gains.carry[::-1].transpose(0, 2, 1), weights[::-1])
        last_weight, last_weight_cov = weights[0], block.gains.weight_cov[0]
        yield block, weights
