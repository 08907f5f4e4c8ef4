"""Rhythms of a channel's own, as stochastic cycles (Harvey 1989): a broad peak or a narrow line.

A cycle's peak is ``bandwidth`` wide at half its height, and its autocovariance is

    variance * exp(-pi * bandwidth * |lag|) * cos(2 pi * frequency * lag)
"""

from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
from scipy.special import expit, logit

from smkem._components.base import Component, Context, Parameter, Spectrum
from smkem._components.smooth import with_positive_loadings
from smkem._constants import BANDWIDTH_PRECISION, FREQUENCY_PRECISION, LINE_WIDTH
from smkem._spectral.var import Blocks, side_by_side
from smkem._types import BoolArray, FloatArray


def cycle_blocks(loadings: FloatArray, frequency: float, bandwidth: float) -> Blocks:
    radius, angle = np.exp(-np.pi * bandwidth), 2 * np.pi * frequency
    cos, sin = radius * np.cos(angle), radius * np.sin(angle)
    shocks = -np.expm1(-2 * np.pi * bandwidth) * np.eye(2)
    transition, no_white = np.array([[cos, sin], [-sin, cos]]), np.zeros((len(loadings),) * 2)
    return Blocks(transition, shocks, np.outer(loadings, [1, 0]), no_white)


def cycle_spectrum(
    frequency: FloatArray, bandwidth: FloatArray, freqs: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Spectra of unit variance as (frequency, cycle), and their slopes by the two arguments."""
    radius, loss = np.exp(-np.pi * bandwidth), -np.expm1(-np.pi * bandwidth)
    angles = np.pi * (frequency + np.multiply.outer([1, -1], freqs)[:, :, None])
    squares = np.sin(angles) ** 2
    distance = loss**2 + 4 * radius * squares
    kernel = loss * (1 + radius) / distance
    by_frequency = -4 * np.pi * radius * np.sin(2 * angles) * kernel / distance
    by_bandwidth = 2 * np.pi * radius * (radius + kernel * (2 * squares - loss)) / distance
    return kernel.mean(axis=0), by_frequency.mean(axis=0), by_bandwidth.mean(axis=0)


def _checked(value: Any, argument: str, fs: float, *, closed: bool = False) -> float:
    if not isinstance(value, Real) or not (
        0 < float(value) < fs / 2 or (closed and value == fs / 2)
    ):
        raise ValueError(
            f"{argument} must lie between 0 and the Nyquist frequency {fs / 2:g}; got {value!r}. "
            "Frequencies are in the units of fs, or in cycles per observation without it."
        )
    return float(value)


@dataclass(frozen=True)
class Peak(Component):
    """A rhythm of each channel's own, such as alpha in an EEG, that drives nothing.

    Each channel has a ``variance``, a ``frequency`` and a ``bandwidth``, the peak's width at half
    its height.

    Parameters
    ----------
    frequency : float, optional
        Where the peak is looked for, in the units of ``fs``; by default at the most prominent one
        of the periodogram.
    bandwidth : float, optional
        The width to start from; by default a quarter of the frequency.
    channels : name or list, optional
        The channels that it reaches; by default all.
    shared : bool
        Whether it is one rhythm that reaches all of its channels at the same instant. It then has
        one frequency, one bandwidth, and a ``loading`` on each channel.
    variance : float or list, optional
        Its size in a `NoisyVARProcess`, where the frequency and the bandwidth hold as given.

    References
    ----------
    Harvey, A. C. (1989). Forecasting, Structural Time Series Models and the Kalman Filter.

    Examples
    --------
    >>> import smkem
    >>> alpha = smkem.noise.Peak(10, 2, variance=[1, 3])
    >>> process = smkem.NoisyVARProcess([[0.4, 0.6], [0, 0.9]], [1, 1], noise=[alpha], fs=250)
    >>> process.noise_cov.diagonal().round(6).tolist()
    [1.0, 3.0]
    """

    frequency: float | None = None
    bandwidth: float | None = None
    shared: bool = field(default=False, kw_only=True)
    variance: Any = field(default=None, kw_only=True)

    def resolved(self, context: Context) -> Self:
        given = self.frequency
        if given is None and context.find_peak is not None:
            given = context.find_peak() * context.fs
        frequency = _checked(given, "A Peak's frequency", context.fs)
        width = frequency / 4 if self.bandwidth is None else self.bandwidth
        bandwidth = _checked(width, "A Peak's bandwidth", context.fs)
        return replace(super().resolved(context), frequency=frequency, bandwidth=bandwidth)

    @property
    def _centre(self) -> tuple[float, float]:
        """The free values of the given frequency and bandwidth."""
        assert self.frequency is not None
        assert self.bandwidth is not None
        return logit(2 * self.frequency / self.fs), np.log(self.bandwidth / self.fs)

    def parameters(self, scale: FloatArray) -> list[Parameter]:
        (place, width), label, fs = self._centre, self.label, self.fs

        def shape(suffix: str) -> list[Parameter]:
            return [
                Parameter(
                    f"{label}.frequency{suffix}", fs / 2, "logistic", place, FREQUENCY_PRECISION
                ),
                Parameter(f"{label}.bandwidth{suffix}", fs, "exp", width, BANDWIDTH_PRECISION),
            ]

        pairs = list(zip(self.names, scale, strict=True))
        if self.shared:
            loadings = (
                Parameter(f"{label}.loading.{name}", unit, precision=1.0) for name, unit in pairs
            )
            return [*loadings, *shape("")]
        return [
            parameter
            for name, unit in pairs
            for parameter in (
                Parameter.variance(f"{label}.variance.{name}", unit),
                *shape(f".{name}"),
            )
        ]

    def start(self, variance: FloatArray) -> FloatArray:
        if self.shared:
            return np.array([*np.sqrt(variance), *self._centre])
        return np.array([[size, *self._centre] for size in np.sqrt(variance)]).ravel()

    def blocks(self, values: FloatArray) -> Blocks:
        if self.shared:
            return cycle_blocks(values[:-2], expit(values[-2]) / 2, np.exp(values[-1]))
        rows = values.reshape(-1, 3)
        return side_by_side(
            [cycle_blocks(row[:1], expit(row[1]) / 2, np.exp(row[2])) for row in rows]
        )

    def known(self) -> Blocks:
        return self.blocks(self.start(self.per_channel(self.variance, "variance")))

    def spectrum(self, values: FloatArray, freqs: FloatArray) -> Spectrum:
        size, place, width = np.split(values, [-2, -1]) if self.shared else values.reshape(-1, 3).T
        frequency, bandwidth = expit(place) / 2, np.exp(width)
        shape, by_frequency, by_bandwidth = cycle_spectrum(frequency, bandwidth, freqs)
        slopes = [frequency * (1 - 2 * frequency) * by_frequency, bandwidth * by_bandwidth]
        if self.shared:
            return Spectrum.of_source(size, shape, np.hstack(slopes) / shape)
        by_parameter = np.stack([2 * size * shape, *(size**2 * slope for slope in slopes)], axis=2)
        return Spectrum.diagonal(size**2 * shape, by_parameter)

    def canonical(self, values: FloatArray, movable: BoolArray) -> FloatArray:
        return with_positive_loadings(values, movable, len(self.names)) if self.shared else values


@dataclass(frozen=True)
class Line(Component):
    """A sinusoid such as the mains, with its own amplitude and phase in each channel and trial.

    Each channel has a ``variance``, half the squared amplitude. The spectral likelihood takes the
    sinusoid out by least squares and leaves out the frequencies next to it, so there the variances
    have no standard errors.

    Parameters
    ----------
    frequency : float, optional
        In the units of ``fs``; one above the Nyquist frequency is aliased. By default that of the
        strongest line in the periodogram.
    bandwidth : float, optional
        How far the frequency wanders; by default a ten-thousandth of ``fs``.
    channels : name or list, optional
        The channels that it reaches; by default all.
    variance : float or list, optional
        Its size in a `NoisyVARProcess`. A `NoisyVAR` estimates it.

    Examples
    --------
    >>> import smkem
    >>> mains = smkem.noise.Line(50, variance=2)
    >>> process = smkem.NoisyVARProcess([[0.4, 0.6], [0, 0.9]], [1, 1], noise=[mains], fs=250)
    >>> process.noise_cov.diagonal().round(6).tolist()
    [2.0, 2.0]
    """

    frequency: float | None = None
    bandwidth: float | None = None
    variance: Any = field(default=None, kw_only=True)

    start_share: ClassVar[float] = 0.1

    def resolved(self, context: Context) -> Self:
        given, fs = self.frequency, context.fs
        if given is None and context.find_line is not None:
            given = context.find_line() * fs
        if isinstance(given, Real) and fs / 2 < given < np.inf and fs != 1:
            given = abs(given - fs * round(given / fs))
        frequency = _checked(given, "A Line's frequency", fs, closed=True)
        width = LINE_WIDTH * fs if self.bandwidth is None else self.bandwidth
        bandwidth = _checked(width, "A Line's bandwidth", fs)
        return replace(super().resolved(context), frequency=frequency, bandwidth=bandwidth)

    def overlap(self, other: Component) -> str | None:
        ((frequency, width),) = self.lines
        if any(abs(frequency - place) < width for place, _ in other.lines):
            return "they have the same frequency, at least once it is aliased. Keep one of them"
        return None

    @property
    def lines(self) -> tuple[tuple[float, float], ...]:
        assert self.frequency is not None
        assert self.bandwidth is not None
        return ((self.frequency / self.fs, self.bandwidth / self.fs),)

    def parameters(self, scale: FloatArray) -> list[Parameter]:
        return [
            Parameter.variance(f"{self.label}.variance.{name}", unit)
            for name, unit in zip(self.names, scale, strict=True)
        ]

    def start(self, variance: FloatArray) -> FloatArray:
        return np.sqrt(variance)

    def blocks(self, values: FloatArray) -> Blocks:
        return side_by_side([cycle_blocks(size, *self.lines[0]) for size in values[:, None]])

    def known(self) -> Blocks:
        return self.blocks(self.start(self.per_channel(self.variance, "variance")))

    def spectrum(self, values: FloatArray, freqs: FloatArray) -> Spectrum:
        frequency, bandwidth = np.array(self.lines).T
        shape = cycle_spectrum(frequency, bandwidth, freqs)[0]
        return Spectrum.diagonal(values**2 * shape, (2 * values * shape)[:, :, None])
