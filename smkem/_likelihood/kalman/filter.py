"""Gains from statsmodels' Kalman smoother, and the means of many trials pushed through them.

The gains depend on the length and the pattern of gaps but not on the values, so the smoother runs
once on zeros and serves every trial with that pattern. Its compiled classes are driven directly:
the Python wrappers cost several times the run itself. Notation is Durbin and Koopman's.

A long batch is cut into blocks. The forward sweep keeps only the state at each block's start, and
the backward sweep recomputes one block at a time from it.
"""

import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.linalg import lapack
from statsmodels.tsa.statespace import kalman_filter, kalman_smoother, tools

from smkem._components.structure import Parameters
from smkem._likelihood.compression import Batch
from smkem._likelihood.recording import chunks
from smkem._likelihood.rows import RowTerms
from smkem._spectral.var import Blocks, block_diagonal
from smkem._types import BoolArray, FloatArray

# Mean and covariance of the state before a trial's first observation.
InitialState = tuple[FloatArray, FloatArray]

_LOG_TWO_PI = float(np.log(2 * np.pi))
_CACHED_ELEMENTS = 1 << 22
_local = threading.local()
WINDOWS = (16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024)
# What may remain of the start after a window; it bounds the log-likelihood's relative error.
_FORGOTTEN = 1e-10
BLOCK_ELEMENTS = 1 << 19
# Up to this much arithmetic for a step, the interpreter's loop would cost more than the step.
_BANDED_WORK = 1000


@dataclass(frozen=True)
class Gains:
    """One run of the smoother; time is the first axis."""

    gain: FloatArray  # K[t]
    carry: FloatArray  # L[t] = T - K[t] Z
    predicted_cov: FloatArray  # P[t], with one more row for the time after the last
    precision: FloatArray  # F[t] inverted, zero in the rows and columns of missing channels
    weight_cov: FloatArray  # N[t - 1], with one more row for the last time's N
    log_norm: FloatArray  # log-density of an innovation of zero
    design: FloatArray  # Z, with no axis of time unless it differs by row
    obs_cov: FloatArray  # H, likewise

    @cached_property
    def gain_transposed(self) -> FloatArray:
        return self.gain.transpose(0, 2, 1)


class Filter:
    """The state-space form of a sum of parts, with the gains computed for it so far.

    Raises ``LinAlgError`` if a part that should be stationary is not, which statsmodels lets pass.
    """

    def __init__(
        self, mean: FloatArray, parts: Sequence[Blocks], initial: InitialState | None = None
    ) -> None:
        self.mean, self.parts, self.starts_afresh = mean, parts, initial is None
        ends = np.cumsum([0, *(len(part.transition) for part in parts)]).tolist()
        self.spans = [slice(*pair) for pair in pairwise(ends)]
        self.transition = block_diagonal([part.transition for part in parts])
        self.state_cov = block_diagonal([part.state_cov for part in parts])
        self.design = np.concatenate([part.design for part in parts], axis=1)
        self.obs_cov = sum((part.obs_cov for part in parts[1:]), parts[0].obs_cov)
        self.channels, self.states = self.design.shape
        # The states that shocks reach, which are also those whose equations have parameters.
        self.driven = np.concatenate(
            [np.arange(len(part.state_cov)) + end for part, end in zip(parts, ends, strict=False)]
        )
        # Whether the first states are the channels themselves, and whether nothing else is seen.
        first = self.design[:, : self.channels]
        self.leads_with_channels = np.array_equal(first, np.eye(self.channels))
        self.is_plain = self.leads_with_channels and not self.design[:, self.channels :].any()
        if initial is None:
            initial = np.zeros(self.states), block_diagonal([part.start_cov() for part in parts])
        self.initial_mean, self.initial_cov = initial
        self._complete: dict[int, Gains] = {}

    @classmethod
    def of(cls, parameters: Parameters, initial: InitialState | None = None) -> "Filter":
        return cls(parameters.mean, parameters.blocks, initial)

    def observe(self, states: FloatArray, gains: Gains) -> FloatArray:
        """The design times an array of (time, state, anything)."""
        return states[:, : self.channels] if self.is_plain else gains.design @ states

    def measurement(self, terms: RowTerms | None) -> tuple[FloatArray, FloatArray]:
        """The design and the white noise's covariance; with ``terms``, those of each row."""
        if terms is None:
            return self.design, self.obs_cov
        variances = terms.variance[:, :, None] * np.eye(self.channels)
        return self.design + terms.design(self.states), self.obs_cov + variances

    def gains(
        self,
        length: int,
        missing: BoolArray | None = None,
        first_cov: FloatArray | None = None,
        last_weight_cov: FloatArray | None = None,
        terms: RowTerms | None = None,
    ) -> Gains:
        """Gains for a whole trial, or for a block of one, given the P before and the N after it."""
        if terms is not None and missing is None:
            missing = np.zeros((length, self.channels), bool)
        reusable = missing is None and first_cov is None and last_weight_cov is None
        if reusable and length in self._complete:
            return self._complete[length]
        first_cov = self.initial_cov if first_cov is None else first_cov
        shape = self.channels, self.states, tuple(self.driven.tolist()), length, missing is not None
        smoother = _smoother_for(*shape)
        gains = smoother.run(self, missing, first_cov, last_weight_cov, terms)
        if reusable:
            if len(self._complete) >= 4:  # ragged trials would otherwise keep one for each length
                del self._complete[next(iter(self._complete))]
            self._complete[length] = gains
        return gains


class _Smoother:
    """statsmodels' model, filter and smoother, allocated once for one shape."""

    def __init__(
        self, channels: int, states: int, driven: tuple[int, ...], length: int, has_gaps: bool
    ) -> None:
        def zeros(*shape: int) -> FloatArray:
            return np.zeros(shape, order="F")

        # A gap is a zero row of the design with unit noise. statsmodels' own handling of gaps
        # gives the same numbers, but reorders the channels in its output at every step.
        varying = length if has_gaps else 1
        self.design = zeros(channels, states, varying)
        self.noise = zeros(channels, channels, varying)
        self.transition = zeros(states, states, 1)
        self.sigma = zeros(len(driven), len(driven), 1)
        selection = zeros(states, len(driven), 1)
        selection[driven, range(len(driven))] = 1
        self.first_mean = zeros(states)
        self.elements = length * states**2
        self.model = tools.prefix_statespace_map["d"](
            zeros(channels, length),
            self.design,
            zeros(channels, 1),
            self.noise,
            self.transition,
            zeros(states, 1),
            selection,
            self.sigma,
        )
        self.filter = tools.prefix_kalman_filter_map["d"](
            self.model,
            filter_method=kalman_filter.FILTER_CONVENTIONAL,
            inversion_method=kalman_filter.SOLVE_CHOLESKY,
            stability_method=kalman_filter.STABILITY_FORCE_SYMMETRY,
            conserve_memory=kalman_filter.MEMORY_NO_STD_FORECAST,
            tolerance=0.0,
        )
        self.smoother = tools.prefix_kalman_smoother_map["d"](
            self.model, self.filter, kalman_smoother.SMOOTHER_DISTURBANCE_COV
        )

    def run(
        self,
        kalman: Filter,
        missing: BoolArray | None,
        first_cov: FloatArray,
        last_weight_cov: FloatArray | None,
        terms: RowTerms | None,
    ) -> Gains:
        channels, (design, obs_cov) = kalman.channels, kalman.measurement(terms)
        self.transition[:, :, 0], self.sigma[:, :, 0] = kalman.transition, kalman.state_cov
        if missing is None:
            self.design[:, :, 0], self.noise[:, :, 0] = design, obs_cov
        else:
            present = ~missing[:, :, None]
            both = present & present.swapaxes(1, 2)
            self.design[:] = (design * present).transpose(1, 2, 0)
            self.noise[:] = np.where(both, obs_cov, np.eye(channels)).transpose(1, 2, 0)
        self.model.initialize_known(self.first_mean, np.asfortranarray(first_cov))
        # The steady-state threshold is absolute and squared: freeze only at rounding error.
        self.filter.tolerance = (1e-15 * kalman.state_cov.diagonal().min()) ** 2
        try:
            self.filter()
            singular = bool(np.asarray(self.filter.univariate_filter).any())
        except (np.linalg.LinAlgError, NotImplementedError):
            singular = True
        if singular:
            # statsmodels has switched to its univariate filter, whose output means something else.
            _local.smoothers.clear()
            raise np.linalg.LinAlgError("The forecast error covariance is singular.")
        weight_cov = np.asarray(self.smoother.scaled_smoothed_estimator_cov).T
        weight_cov[-1] = 0 if last_weight_cov is None else last_weight_cov
        self.smoother()
        log_norm = np.array(self.filter.loglikelihood)
        if missing is not None:
            log_norm += missing.sum(axis=1) * (_LOG_TWO_PI / 2)
        if kalman.leads_with_channels:
            precision = np.asarray(self.filter.tmp3).T[:, :channels].copy()  # tmp3 is F^-1 Z
        else:
            precision = np.linalg.inv(np.asarray(self.filter.forecast_error_cov).T)
            precision *= True if missing is None else ~missing[:, None]
        return Gains(
            gain=np.asarray(self.filter.kalman_gain).transpose(2, 0, 1).copy(),
            carry=np.asarray(self.smoother.innovations_transition).transpose(2, 0, 1).copy(),
            predicted_cov=np.asarray(self.filter.predicted_state_cov).T.copy(),
            precision=precision,
            weight_cov=weight_cov.copy(),
            log_norm=log_norm,
            design=design,
            obs_cov=obs_cov,
        )


def _smoother_for(*shape: Any) -> _Smoother:
    smoothers: dict[tuple[Any, ...], _Smoother] = vars(_local).setdefault("smoothers", {})
    if shape not in smoothers:
        if sum(kept.elements + 1000 for kept in smoothers.values()) > _CACHED_ELEMENTS:
            smoothers.clear()
        smoothers[shape] = _Smoother(*shape)
    return smoothers[shape]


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
    length, states, columns = values.shape
    if 0 < states**2 * (columns + 2) <= _BANDED_WORK:
        # The recursion solves a triangular system of two block diagonals, in LAPACK's band form.
        band = np.zeros((length, 2 * states**2))
        blocks = band[:-1, states:].reshape(length - 1, states, 2 * states - 1)[:, :, :states]
        np.negative(carry.transpose(0, 2, 1), out=blocks)
        solved, _ = lapack.dtbtrs(
            band.reshape(-1, 2 * states).T, values.reshape(-1, columns), uplo="L", diag="U"
        )
        values[:] = solved.reshape(values.shape)
        return
    previous = values[0]
    for matrix, current in zip(carry, values[1:], strict=True):
        current += matrix.dot(previous)
        previous = current


def _bounds(kalman: Filter, batch: Batch) -> list[tuple[int, int]]:
    size = BLOCK_ELEMENTS // (kalman.states * max(kalman.states, batch.columns))
    return list(chunks(0, batch.length, max(size, 32)))


def _filter(
    kalman: Filter,
    batch: Batch,
    bounds: tuple[int, int],
    first_mean: FloatArray,
    first_cov: FloatArray | None,
    last_weight_cov: FloatArray | None = None,
) -> Block:
    channels = kalman.channels
    values, missing = batch.read(*bounds)
    gains = kalman.gains(len(values), missing, first_cov, last_weight_cov, batch.terms(*bounds))
    regressors, centred = values[:, channels:], values[:, :channels]
    if regressors.shape[1] == 1:  # a product over one term is far faster by broadcasting
        centred = centred - kalman.mean * regressors
    elif regressors.shape[1]:
        centred = centred - kalman.mean @ regressors
    predicted = np.empty((len(values) + 1, kalman.states, batch.columns))
    predicted[0] = first_mean
    np.matmul(gains.gain, centred, out=predicted[1:])
    accumulate(gains.carry, predicted)
    innovations = centred - kalman.observe(predicted[:-1], gains)
    scaled = gains.precision @ innovations
    return Block(slice(*bounds), gains, missing, regressors, predicted, innovations, scaled)


def forward(kalman: Filter, batch: Batch) -> Iterator[Block]:
    """Filtered blocks, first to last."""
    mean, cov = kalman.initial_mean[:, None], None
    for bounds in _bounds(kalman, batch):
        block = _filter(kalman, batch, bounds, mean, cov)
        mean, cov = block.predicted[-1], block.gains.predicted_cov[-1]
        yield block


def backward(kalman: Filter, batch: Batch) -> Iterator[tuple[Block, FloatArray]]:
    """Blocks, last to first, each with its smoothing weights ``r[t - 1]`` and the last ``r``."""
    all_bounds = _bounds(kalman, batch)
    starts: list[tuple[FloatArray, FloatArray | None]] = [(kalman.initial_mean[:, None], None)]
    for _, block in zip(all_bounds[:-1], forward(kalman, batch), strict=False):
        starts.append((block.predicted[-1].copy(), block.gains.predicted_cov[-1].copy()))
    last_weight, last_weight_cov = np.zeros((kalman.states, 1)), None
    for bounds, (mean, cov) in zip(all_bounds[::-1], starts[::-1], strict=True):
        block = _filter(kalman, batch, bounds, mean, cov, last_weight_cov)
        weights = np.zeros_like(block.predicted)
        if kalman.is_plain:
            weights[:-1, : kalman.channels] = block.scaled
        else:
            np.matmul(block.gains.design.swapaxes(-1, -2), block.scaled, out=weights[:-1])
        weights[-1] = last_weight
        accumulate(block.gains.carry[::-1].transpose(0, 2, 1), weights[::-1])
        last_weight, last_weight_cov = weights[0], block.gains.weight_cov[0]
        yield block, weights


def needed_window(kalman: Filter) -> int | None:
    """The shortest window after which the filter has forgotten its start, if any is enough."""
    length = 64
    while True:
        carry = kalman.gains(length).carry[-1]
        window = next(
            (w for w in WINDOWS if np.abs(np.linalg.matrix_power(carry, w)).max() < _FORGOTTEN),
            None,
        )
        # The gain itself has converged only if it was taken from a long enough run.
        if window is None or window <= length:
            return window
        length = window


def last_step_weights(kalman: Filter, past: int) -> tuple[FloatArray, FloatArray]:
    """Linear maps from a window to its last innovation, and to the filtered state before it."""
    channels, states = kalman.channels, kalman.states
    gains = kalman.gains(past + 1)
    centring = np.hstack([np.eye(channels), -kalman.mean])
    # reach[j] is the transposed product of carries from just after time j to time past - 1.
    reach = np.zeros((past - 1, states, states))
    reach[-1] = np.eye(states)
    accumulate(gains.carry[past - 2 : 0 : -1].transpose(0, 2, 1), reach[::-1])
    predicted = np.zeros((states, past + 1, channels))
    predicted[:, : past - 1] = (reach.transpose(0, 2, 1) @ gains.gain[: past - 1]).swapaxes(0, 1)
    innovation = -np.tensordot(kalman.design, predicted, 1)
    innovation[:, past - 1] += np.eye(channels)
    update = gains.predicted_cov[past - 1] @ kalman.design.T @ gains.precision[past - 1]
    filtered = predicted + (update @ innovation.reshape(channels, -1)).reshape(predicted.shape)
    last = -np.tensordot(kalman.design @ kalman.transition, filtered, 1)
    last[:, past] += np.eye(channels)
    return (last @ centring).reshape(channels, -1), (filtered @ centring).reshape(states, -1)
