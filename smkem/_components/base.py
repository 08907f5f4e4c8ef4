"""What every part of a model provides, with defaults that need its state-space blocks alone."""

from collections.abc import Callable, Collection, Hashable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from smkem._checks import channel_positions
from smkem._notes import number
from smkem._spectral import Blocks
from smkem._types import Band, Channels, ComplexArray, FloatArray, IntArray

DIFFERENCE = 1e-5
_KINDS: dict[str, type["Component"]] = {}


class UnknownKindError(ValueError):
    """A saved component's class has not been defined."""


@dataclass(frozen=True)
class Parameter:
    """One parameter of a component.

    The optimiser moves a free value ``x`` that has no units. The user sees ``unit * transform(x)``.

    Parameters
    ----------
    name : str
        As in ``params``.
    unit : float
    transform : {"linear", "square", "exp", "logistic"}
    center, precision : float
        The weak penalty has the term ``-precision * (x - center)**2 / 2``.
    barrier : float
        It also has the term ``barrier * log|x|``, which keeps a standard deviation from zero.
    """

    name: str
    unit: float = 1.0
    transform: str = "linear"
    center: float = 0.0
    precision: float = 0.0
    barrier: float = 0.0

    @classmethod
    def variance(cls, name: str, scale: float) -> "Parameter":
        """A noise variance on a channel of this ``scale``; the free value is its square root."""
        return cls(name, scale**2, "square", barrier=1.0)


@dataclass(frozen=True)
class Context:
    """What a component may learn about the data before it is fitted."""

    names: tuple[Hashable, ...]
    fs: float = 1.0
    band: Band = (0.0, 0.5)  # in cycles per observation, as are the frequencies below
    length: int = 0  # of the longest trial
    find_peak: Callable[[], float] | None = None
    find_line: Callable[[], float] | None = None


class Spectrum(NamedTuple):
    """A spectral density and its derivatives, with frequency as the first axis.

    A component that overrides ``spectrum`` returns one, most easily from `diagonal` or `of_source`.

    Attributes
    ----------
    density : ndarray
        (frequency, channel, channel), with the covariance as its mean over frequency.
    gains : ndarray
        Real, as (frequency, term).
    left, right : ndarray
        (channel, term), and ``right`` is real. With its gain ``g``, column ``m`` of each make the
        term ``g u v'``, to which its conjugate transpose is added.
    owner : ndarray, optional
        For each term, the parameter to whose derivative it adds; by default term ``m`` is ``m``'s.
    """

    density: FloatArray | ComplexArray
    gains: FloatArray
    left: FloatArray | ComplexArray
    right: FloatArray
    owner: IntArray | None = None

    @classmethod
    def diagonal(cls, power: FloatArray, slopes: FloatArray) -> "Spectrum":
        """Independent channels, from slopes as (frequency, channel, that channel's parameter)."""
        count, channels, each = slopes.shape
        own = np.eye(channels).repeat(each, axis=1)
        return cls(power[:, :, None] * np.eye(channels), slopes.reshape(count, -1) / 2, own, own)

    @classmethod
    def of_source(
        cls, loadings: FloatArray, shape: FloatArray, log_slopes: FloatArray
    ) -> "Spectrum":
        """One source with a ``shape`` as (frequency, 1); its loadings are the first parameters."""
        count = len(loadings)
        gains = np.hstack([shape.repeat(count, axis=1), shape * log_slopes / 2])
        right = loadings[:, None].repeat(gains.shape[1], axis=1)
        left = np.hstack([np.eye(count), right[:, count:]])
        return cls(shape[:, :, None] * np.outer(loadings, loadings), gains, left, right)


class Penalty(NamedTuple):
    """A term of the penalty, its gradient, and the diagonal of its negative Hessian."""

    value: float
    gradient: FloatArray
    curvature: FloatArray


@dataclass(frozen=True, kw_only=True)
class Component:
    """Base class of the independent sources of noise that a model adds to its signal.

    A new kind is a frozen dataclass whose fields are its settings, as plain numbers and text, and
    which defines `parameters`, `start` and `blocks`. Those see its own channels alone, scaled to
    unit variance. All else has a default that works from the blocks.

    Parameters
    ----------
    channels : name or list, optional
        The channels that it reaches; by default all.
    label : str, optional
        Its name in ``noise_spectrum()`` and in its parameters' names; by default its kind.

    Attributes
    ----------
    names : tuple
        Its channels, once a model has resolved them.
    fs : float
        That model's sampling rate, or 1.
    """

    channels: Channels | None = None
    label: str = ""
    fs: float = field(default=1.0, repr=False)

    # Its part of the noise that a start assumes; the parts are scaled to add up to one.
    start_share: ClassVar[float] = 0.2
    # Two components that can each be plain white noise cannot be told apart on one channel.
    holds_white: ClassVar[bool] = False
    # Whether ``denoised`` leaves it out.
    is_noise: ClassVar[bool] = True

    def __init_subclass__(cls) -> None:
        _KINDS[cls.kind()] = cls

    @classmethod
    def kind(cls) -> str:
        """Its name in saved files."""
        is_own = cls.__module__.startswith("smkem.")
        return cls.__name__ if is_own else f"{cls.__module__}.{cls.__qualname__}"

    @property
    def names(self) -> tuple[Hashable, ...]:
        assert isinstance(self.channels, tuple)
        return self.channels

    @property
    def lines(self) -> tuple[tuple[float, float], ...]:
        """Frequencies and widths, in cycles per observation, too narrow for a periodogram."""
        return ()

    def resolved(self, context: Context) -> Self:
        """A copy with every setting filled in; raises ``ValueError`` if one does not fit."""
        chosen = context.names if self.channels is None else self.channels
        argument = f"{type(self).__name__}(channels=)"
        positions = sorted(channel_positions(context.names, chosen, argument))
        names = tuple(context.names[position] for position in positions)
        label = self.label or type(self).__name__.lower()
        return replace(self, channels=names, label=label, fs=context.fs)

    def overlap(self, other: "Component") -> str | None:
        """Why it cannot be told from ``other``, which shares a channel with it, if it cannot."""
        if self.holds_white and other.holds_white:
            return "each can be white noise. Keep one of them"
        alike = other.settings() | {"label": self.label} == self.settings()
        if type(other) is type(self) and alike and other.names == self.names:
            return "they are the same. Keep one of them"
        return None

    def parameters(self, scale: FloatArray) -> list[Parameter]:
        """Its parameters, on channels whose standard deviations are ``scale``."""
        raise NotImplementedError

    @cached_property
    def _specs(self) -> list[Parameter]:
        """Its parameters on standardized channels."""
        return self.parameters(np.ones(len(self.names)))

    def start(self, variance: FloatArray) -> FloatArray:
        """Free values at which it gives each of its channels about this variance."""
        raise NotImplementedError

    def blocks(self, values: FloatArray) -> Blocks:
        """Its state-space form at these free values."""
        raise NotImplementedError

    def known(self) -> Blocks:
        """Its state-space form at the values given in its settings, in the data's units.

        A `NoisyVAR` never calls this, since it estimates the values. Define it to let a
        `NoisyVARProcess` hold the component, which can then be simulated.
        """
        raise ValueError(f"{type(self).__name__} takes no known values, so no process can hold it.")

    def spectrum(self, values: FloatArray, freqs: FloatArray) -> Spectrum:
        """Its density at cycles per observation, and the derivatives by each free value."""
        density = self.blocks(values).spectrum(freqs)
        units, terms = np.eye(density.shape[1]), [(density[:, 0, :0].real, *np.zeros((3, 0), int))]
        for owner, (low, high) in enumerate(self._neighbours(values)):
            half = (high.spectrum(freqs) - low.spectrum(freqs)) / (4 * DIFFERENCE)
            parts = np.concatenate([half.real, half.imag], axis=1)
            rows, columns = np.nonzero(parts.any(axis=0))
            terms.append((parts[:, rows, columns], rows, columns, np.full(len(rows), owner)))
        gains, rows, columns, owners = (np.hstack(each) for each in zip(*terms, strict=True))
        left = np.hstack([units, 1j * units])[:, rows]
        return Spectrum(density, gains, left, units[:, columns], owners)

    def gradient(self, values: FloatArray, score: Blocks) -> FloatArray:
        """Carry the smoother's score, which has the shape of the blocks, over to the values."""
        slopes = [
            sum(
                np.vdot(slope, above - below)
                for slope, above, below in zip(
                    *(vars(b).values() for b in (score, high, low)), strict=True
                )
                if above is not None
            )
            for low, high in self._neighbours(values)
        ]
        return np.array([slope / (2 * DIFFERENCE) for slope in slopes], dtype=float)

    def _neighbours(self, values: FloatArray) -> list[tuple[Blocks, Blocks]]:
        steps = DIFFERENCE * np.eye(len(values))
        return [(self.blocks(values - step), self.blocks(values + step)) for step in steps]

    def joint_penalty(self, values: FloatArray) -> Penalty | None:
        """Any term of the weak penalty that involves several values."""
        return None

    def _within(self, names: Collection[Hashable]) -> Self | None:
        """The same on those of its channels that are named; None if that leaves nothing of it."""
        kept = tuple(name for name in self.names if name in names)
        return replace(self, channels=kept) if kept else None

    def cholesky_curvature(self, score: Blocks) -> FloatArray | None:
        """What holds a Cholesky factor at zero, where its Fisher information vanishes."""
        return None

    def canonical(self, values: FloatArray, movable: Any) -> FloatArray:
        """Of the values that give the same process, the ones to report."""
        return values

    def settings(self) -> dict[str, Any]:
        """Its fields other than the channels, as plain data."""
        own = {item.name: getattr(self, item.name) for item in fields(self)}
        del own["channels"]
        return {name: np.asarray(value).tolist() for name, value in own.items()}

    def per_channel(self, values: Any, argument: str, *, signed: bool = False) -> FloatArray:
        """A known value for each channel, from one number or a list."""
        name, count = type(self).__name__, len(self.names)
        if values is None:
            raise ValueError(f"In a known process {name} needs {argument}=.")
        array = np.asarray(values, dtype=float)
        valid = np.isfinite(array).all() and (signed or (array >= 0).all())
        if array.shape not in ((), (count,)) or not valid:
            kind = "finite number" if signed else "number of at least zero"
            raise ValueError(
                f"{name}({argument}=) must be one {kind}, or one for each of its {count} "
                f"channels; got {values!r}."
            )
        return np.broadcast_to(array, count).copy()


def check_blocks(component: Component) -> None:
    """Refuse a parameter on a row of the transition that no shock drives: it would get no score."""
    values = component.start(np.ones(len(component.names)))
    for spec, (low, high) in zip(component._specs, component._neighbours(values), strict=True):
        if (high.transition != low.transition)[len(high.state_cov) :].any():
            raise ValueError(
                f"{type(component).__name__}'s parameter {spec.name!r} is on a row of the "
                "transition that no shock drives, where it cannot be estimated. Make state_cov as "
                "large as the transition, with zeros for such rows."
            )


def from_settings(kind: str, settings: dict[str, Any], channels: Sequence[Hashable]) -> Component:
    """The inverse of `Component.kind` and `Component.settings`."""
    if kind not in _KINDS:
        raise UnknownKindError(
            f"These results have a noise component of the kind {kind}, which is not defined. "
            "Import the module that defines it, and load them again."
        )
    plain: dict[str, Any] = {
        name: tuple(v) if isinstance(v, list) else v for name, v in settings.items()
    }
    return _KINDS[kind](channels=tuple(channels), **plain)


def resolve_all(components: Sequence[Component], context: Context) -> tuple[Component, ...]:
    """Resolve each, and number the labels that repeat on a channel."""
    if not isinstance(components, list | tuple) or not all(
        isinstance(component, Component) for component in components
    ):
        raise ValueError(
            "noise must be a list of components, such as [smkem.noise.Colored(), "
            f"smkem.noise.Common()]; got {components!r}."
        )
    resolved: list[Component] = []
    for component in (component.resolved(context) for component in components):
        taken = {other.label for other in resolved if set(other.names) & set(component.names)}
        labels = (f"{component.label}{number or ''}" for number in [0, *range(2, len(taken) + 2)])
        resolved.append(replace(component, label=next(x for x in labels if x not in taken)))
    return tuple(resolved)


def describe_noise(components: tuple[Component, ...]) -> str:
    kinds: dict[str, list[str]] = {}
    for component in components:
        kind = "shared " * getattr(component, "shared", False) + type(component).__name__.lower()
        places = kinds.setdefault(kind, [])
        if (frequency := getattr(component, "frequency", None)) is not None:
            places.append(number(frequency, 4 if component.lines else 2))
    words = (
        f"{kind} at {', '.join(dict.fromkeys(places))}" if places else kind
        for kind, places in kinds.items()
    )
    return " + ".join(words) or "none"


@dataclass(frozen=True, kw_only=True, eq=False)
class Known(Component):
    """How fitted results, and ``noise_cov=``, hand their noise to a process."""

    form: Blocks = field(repr=False)

    def known(self) -> Blocks:
        return self.form
