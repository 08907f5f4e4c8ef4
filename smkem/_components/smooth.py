"""Noise of a smooth spectrum with an exact state-space form: each channel's own, or shared.

The spectrum is a product of first-order shelving filters. Each has a pole and a zero on either side
of a fixed corner, and makes the log spectrum higher by its *step* below the corner than above it.
With all steps at zero it is white; equal steps at corners spaced evenly in log frequency give a
power law. With ``w = tan(pi f)`` and ``c`` the same of the corner, a shelf's power gain is

    (w^2 + c^2 exp(step / 2)) / (w^2 + c^2 exp(-step / 2))
"""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from smkem._components.base import DIFFERENCE, Component, Context, Parameter, Penalty, Spectrum
from smkem._components.white import White
from smkem._constants import (
    COLORED_WEIGHT,
    CORNERS,
    LOADING_PRECISION,
    NOISE_WEIGHT,
    SCREENING_ROWS,
    SLOW_CORNER,
    STEP_PRECISION,
)
from smkem._spectral import Blocks, companion, spectral_radius
from smkem._spectral.var import side_by_side
from smkem._types import BoolArray, FloatArray

# The variance is an integral over log(w) of a function that is analytic in a strip, for which the
# trapezoidal rule on this grid is right to 1e-9.
_NODES = np.arange(-27, 22, 0.44)
_WEIGHTS = 0.44 / np.pi / np.cosh(_NODES)
_NODE_SQUARES = np.exp(2 * _NODES)


@dataclass(frozen=True, kw_only=True)
class Colored(Component):
    """Noise of any smooth spectrum, independent between channels. It includes white noise.

    Each channel has a ``measurement_variance``, and a ``step`` for each corner frequency: how much
    higher the log spectrum is below the corner than above it. The weak penalty pulls the steps
    toward zero, which is white noise.

    Parameters
    ----------
    channels : name or list, optional
        The channels that it reaches; by default all.
    corners : list of float, optional
        In the units of ``fs``. By default three, at 3%, 14% and 48% of the band, and for long
        trials a fourth at 0.6%. More corners allow a rougher spectrum.
    variance : float or list, optional
        Its size in a `NoisyVARProcess`. A `NoisyVAR` estimates it, and the colour too.
    steps, ar : list of float, optional
        Its colour in a `NoisyVARProcess`: by steps, or by the coefficients of an autoregression.
    cautious : bool
        Whether the prior leans to more noise and more colour, as it does when the order is chosen.
        At a long order a prior that leant the other way would be evidence for false links.

    Examples
    --------
    >>> import smkem
    >>> red = smkem.noise.Colored(variance=[1, 4], ar=0.8)
    >>> process = smkem.NoisyVARProcess([[0.4, 0.6], [0, 0.9]], [1, 1], noise=[red])
    >>> process.noise_cov.diagonal().round(6).tolist()
    [1.0, 4.0]
    """

    corners: Sequence[float] | None = None
    variance: Any = None
    steps: Sequence[float] | None = None
    ar: Any = None
    cautious: bool = False

    start_share: ClassVar[float] = 1.0
    holds_white: ClassVar[bool] = True

    def resolved(self, context: Context) -> Self:
        corners = resolved_corners(self.corners, context)
        return replace(super().resolved(context), corners=corners)

    @cached_property
    def _cycles(self) -> FloatArray:
        return np.asarray(np.array(self.corners, dtype=float) / self.fs)

    def parameters(self, scale: FloatArray) -> list[Parameter]:
        parameters = []
        for name, unit in zip(self.names, scale, strict=True):
            variance = Parameter.variance(f"measurement_variance.{name}", unit)
            parameters.append(replace(variance, barrier=COLORED_WEIGHT[self.cautious]))
            parameters += [
                Parameter(
                    f"{self.label}.step{number + 1}.{name}",
                    precision=STEP_PRECISION[self.cautious],
                )
                for number in range(len(self._cycles))
            ]
        return parameters

    def start(self, variance: FloatArray) -> FloatArray:
        return np.pad(np.sqrt(variance)[:, None], ((0, 0), (0, len(self._cycles)))).ravel()

    def blocks(self, values: FloatArray) -> Blocks:
        rows = values.reshape(len(self.names), -1)
        return side_by_side([shelf_blocks(row[1:], self._cycles, row[:1]) for row in rows])

    def gradient(self, values: FloatArray, score: Blocks) -> FloatArray:
        rows = values.reshape(len(self.names), -1)
        of_sizes = score.design[:, rows.shape[1] - 1 :: rows.shape[1]].diagonal()
        of_steps = steps_gradient(rows[:, 1:], self._cycles, score)
        return np.column_stack([of_sizes, of_steps]).ravel()

    def known(self) -> Blocks:
        sizes = np.sqrt(self.per_channel(self.variance, "variance"))[:, None]
        colour = self.steps, self.ar, self._cycles
        return side_by_side([known_source(*colour, size) for size in sizes])

    def spectrum(self, values: FloatArray, freqs: FloatArray) -> Spectrum:
        rows = values.reshape(len(self.names), -1)
        shape, log_slopes = shelf_spectrum(rows[:, 1:], self._cycles, freqs)
        power = shape * rows[:, 0] ** 2
        by_size = (2 * shape * rows[:, 0])[:, :, None]
        return Spectrum.diagonal(
            power, np.concatenate([by_size, power[:, :, None] * log_slopes], 2)
        )


@dataclass(frozen=True, kw_only=True)
class Common(Component):
    """One source that the channels share, such as a reference electrode: ``v[t] = loadings c[t]``.

    The source has unit variance, so a ``loading`` is the standard deviation that it adds to a
    channel. With two channels the data fix little more than the product of the two.

    Parameters
    ----------
    channels : list, optional
        The channels that it reaches, at least two; by default all.
    colored : bool
        Whether the source has a smooth spectrum like that of `Colored`, or is white.
    corners : list of float, optional
        As in `Colored`.
    loadings : float or list, optional
        Its size in a `NoisyVARProcess`. A `NoisyVAR` estimates it, and the colour too.
    steps, ar : list of float, optional
        Its colour in a `NoisyVARProcess`, as in `Colored`; white by default.
    cautious : bool
        As in `Colored`.

    Examples
    --------
    >>> import smkem
    >>> reference = smkem.noise.Common(loadings=[1, 2])
    >>> smkem.NoisyVARProcess([[0.4, 0.6], [0, 0.9]], [1, 1], noise=[reference]).noise_cov.tolist()
    [[1.0, 2.0], [2.0, 4.0]]
    """

    colored: bool = True
    corners: Sequence[float] | None = None
    loadings: Any = None
    steps: Sequence[float] | None = None
    ar: Any = None
    cautious: bool = False

    def resolved(self, context: Context) -> Self:
        resolved = super().resolved(context)
        if len(resolved.names) < 2:
            raise ValueError(
                "Common needs at least two channels: on one it cannot be told apart from that "
                "channel's own noise. Use Colored or White."
            )
        corners = resolved_corners(self.corners, context) if self.colored else ()
        return replace(resolved, corners=corners)

    def overlap(self, other: Component) -> str | None:
        is_within = set(self.names) <= set(other.names)
        if isinstance(other, White) and other.cov_type != "diagonal" and is_within:
            return "unstructured white noise is shared already. Keep one of them"
        return super().overlap(other)

    def _within(self, names: Collection[Hashable]) -> Self | None:
        within = super()._within(names)
        return within if within and len(within.names) > 1 else None

    @cached_property
    def _cycles(self) -> FloatArray:
        return np.asarray(np.array(self.corners, dtype=float) / self.fs)

    def parameters(self, scale: FloatArray) -> list[Parameter]:
        loadings = [
            Parameter(f"{self.label}.loading.{name}", unit, precision=LOADING_PRECISION)
            for name, unit in zip(self.names, scale, strict=True)
        ]
        return loadings + [
            Parameter(f"{self.label}.step{number + 1}", precision=STEP_PRECISION[self.cautious])
            for number in range(len(self._cycles))
        ]

    def start(self, variance: FloatArray) -> FloatArray:
        return np.pad(np.sqrt(variance), (0, len(self._cycles)))

    def blocks(self, values: FloatArray) -> Blocks:
        loadings, steps = np.split(values, [len(self.names)])
        if not self.colored:
            return Blocks.white(np.outer(loadings, loadings))
        return shelf_blocks(steps, self._cycles, loadings)

    def gradient(self, values: FloatArray, score: Blocks) -> FloatArray:
        if not self.colored:
            return super().gradient(values, score)
        of_steps = steps_gradient(values[None, len(self.names) :], self._cycles, score)
        return np.append(score.design[:, -1], of_steps)

    def known(self) -> Blocks:
        loadings = self.per_channel(self.loadings, "loadings", signed=True)
        return known_source(self.steps, self.ar, self._cycles, loadings)

    def spectrum(self, values: FloatArray, freqs: FloatArray) -> Spectrum:
        count = len(self.names)
        shape, log_slopes = shelf_spectrum(values[None, count:], self._cycles, freqs)
        return Spectrum.of_source(values[:count], shape, log_slopes[:, 0])

    def joint_penalty(self, values: FloatArray) -> Penalty:
        loadings = np.where(np.arange(len(values)) < len(self.names), values, 0)
        size = loadings @ loadings + 1e-300
        gradient = 2 * NOISE_WEIGHT * loadings / size
        return Penalty(
            NOISE_WEIGHT * float(np.log(size)), gradient, gradient**2 / (2 * NOISE_WEIGHT)
        )

    def canonical(self, values: FloatArray, movable: BoolArray) -> FloatArray:
        return with_positive_loadings(values, movable, len(self.names))


def with_positive_loadings(values: FloatArray, movable: BoolArray, count: int) -> FloatArray:
    """A source's sign is arbitrary, so its largest loading is made positive. They come first."""
    values = values.copy()
    if movable[:count].all() and values[np.argmax(np.abs(values[:count]))] < 0:
        values[:count] *= -1
    return values


def resolved_corners(corners: Sequence[float] | None, context: Context) -> tuple[float, ...]:
    """The given corners, checked, or some that are spread over the band; in the units of fs."""
    if corners is None:
        low, high = context.band
        is_long = low < SLOW_CORNER * high and context.length * 2 * high >= SCREENING_ROWS
        shares = (SLOW_CORNER, *CORNERS) if is_long else CORNERS
        return tuple(context.fs * (low + share * (high - low)) for share in shares)
    values = np.atleast_1d(np.asarray(corners, dtype=float))
    inside = ((values > 0) & (values < context.fs / 2)).all()
    if values.ndim != 1 or not len(values) or not inside or (np.diff(values) <= 0).any():
        raise ValueError(
            "corners must be rising frequencies between 0 and the Nyquist frequency "
            f"{context.fs / 2:g}; got {corners!r}."
        )
    return tuple(values.tolist())


def shelf_spectrum(
    steps: FloatArray, corners: FloatArray, freqs: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The spectra as (frequency, source), and the slopes of their logs as (..., step)."""
    gain, slopes = _gain(
        steps, corners, np.concatenate([_NODE_SQUARES, np.tan(np.pi * freqs) ** 2])
    )
    nodes = len(_NODES)
    mass = gain[..., :nodes] * _WEIGHTS
    variance = mass.sum(axis=1, keepdims=True)
    of_variance = slopes[..., :nodes] @ (mass / variance)[:, :, None]
    return (gain[:, nodes:] / variance).T, (slopes[..., nodes:] - of_variance).transpose(2, 0, 1)


def _gain(
    steps: FloatArray, corners: FloatArray, squares: FloatArray
) -> tuple[FloatArray, FloatArray]:
    centre, spread = np.tan(np.pi * corners)[:, None] ** 2, np.exp(steps / 2)[:, :, None]
    zero, pole = centre * spread, centre / spread
    above, below = squares + zero, squares + pole
    return (above / below).prod(axis=1), (zero / above + pole / below) / 2


def _systems(steps: FloatArray, corners: FloatArray) -> tuple[FloatArray, FloatArray]:
    """A transition and a shocks' covariance for each row of steps.

    The states are a white shock and what each shelf makes of the state before.
    """
    centres, spread, size = np.tan(np.pi * corners), np.exp(steps / 4), len(corners) + 1
    zero, pole = centres * spread, centres / spread
    now, before, own = np.array([1 + zero, zero - 1, 1 - pole]) / (1 + pole)
    transition, shock = np.zeros((len(steps), size, size)), np.ones((len(steps), size))
    for shelf in range(size - 1):
        transition[:, shelf + 1] = now[:, [shelf]] * transition[:, shelf]
        transition[:, shelf + 1, shelf] += before[:, shelf]
        transition[:, shelf + 1, shelf + 1] += own[:, shelf]
    shock[:, 1:] = now.cumprod(axis=1)
    variance = _gain(steps, corners, _NODE_SQUARES)[0] @ _WEIGHTS
    return transition, shock[:, :, None] * shock[:, None] / variance[:, None, None]


def shelf_blocks(steps: FloatArray, corners: FloatArray, loadings: FloatArray) -> Blocks:
    """One source."""
    (transition,), (state_cov,) = _systems(steps[None], corners)
    design = np.outer(loadings, np.arange(len(steps) + 1) == len(steps))
    return Blocks(transition, state_cov, design, np.zeros((len(design),) * 2))


def steps_gradient(steps: FloatArray, corners: FloatArray, score: Blocks) -> FloatArray:
    """The smoother's score carried over to the steps, as (source, step), by central differences."""
    sources, count = steps.shape
    moved = steps[:, None, None] + DIFFERENCE * np.array([np.eye(count), -np.eye(count)])
    total, shape = np.zeros((sources, 2, count)), (sources, count + 1) * 2
    systems = _systems(moved.reshape(-1, count), corners)
    for slope, matrices in zip((score.transition, score.state_cov), systems, strict=True):
        own = np.einsum("sisj->sij", slope.reshape(shape))
        total += np.einsum("sij,sdnij->sdn", own, matrices.reshape(*total.shape, *own.shape[1:]))
    return np.asarray((total[:, 0] - total[:, 1]) / (2 * DIFFERENCE))


def known_source(
    steps: Sequence[float] | None, ar: object, corners: FloatArray, loadings: FloatArray
) -> Blocks:
    """One source of unit variance, whose colour is given by steps or by an autoregression."""
    if ar is None:
        if steps is None:
            return Blocks.white(np.outer(loadings, loadings))
        if np.shape(steps) != corners.shape or not np.isfinite(steps).all():
            raise ValueError(f"steps must be {len(corners)} numbers, one a corner; got {steps!r}.")
        return shelf_blocks(np.asarray(steps, dtype=float), corners, loadings)
    coefs = np.asarray(ar, dtype=float).reshape(-1, 1, 1)
    if steps is not None:
        raise ValueError("Give the colour by ar or by steps, not by both.")
    if not (len(coefs) and np.isfinite(coefs).all() and spectral_radius(coefs) < 1):
        raise ValueError(f"ar must be the coefficients of a stable autoregression; got {ar!r}.")
    source = Blocks(companion(coefs), np.eye(1), np.eye(1, len(coefs)), np.zeros((1, 1)))
    design = np.outer(loadings, source.design) / np.sqrt(source.covariance().item())
    return Blocks(source.transition, source.state_cov, design, np.zeros((len(design),) * 2))
