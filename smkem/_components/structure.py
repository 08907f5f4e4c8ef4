"""A model as the sum of its components, and the layout of the vector ``theta`` that is optimised.

``theta`` holds the mean's coefficients, channel by channel, and then each component's free values.
All of it is on standardized channels.
"""

from collections.abc import Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from smkem._checks import listing
from smkem._components.base import Component, Parameter, Penalty, check_blocks
from smkem._components.cointegrated import CointegratedSignal, Restriction
from smkem._components.indicators import IndicatedSignal
from smkem._components.signal import Signal, by_lag, pulled_inside
from smkem._components.white import KnownWhite, White
from smkem._constants import DEFAULT_MAX_NOISE, LARGE_MODEL_PARAMETERS, MATRIX_COEFFICIENTS
from smkem._spectral import Blocks
from smkem._spectral.var import summed
from smkem._types import BoolArray, FloatArray, IntArray

# With so much left to gain, a typical parameter is off by 1.4% of its standard error.
_GAIN_EACH = 1e-4


class Part(NamedTuple):
    """A component with its place in ``theta`` and among the channels."""

    component: Component
    span: slice
    positions: IntArray


@dataclass(frozen=True, eq=False)
class Structure:
    """Holds which parameters a model has, which of them are fixed, and whether they have priors.

    The components are resolved, and the signal comes first.
    """

    names: tuple[Hashable, ...]
    regressors: int
    signal: Signal
    others: tuple[Component, ...] = ()
    penalised: bool = True
    max_noise: FloatArray | None = None  # each channel's largest share of noise
    held: FloatArray | None = None  # as `fixed`, if anything is

    @property
    def channels(self) -> int:
        return len(self.names)

    @property
    def order(self) -> int:
        return self.signal.order

    def with_parts(self, **parts: Any) -> "Structure":
        """With another ``signal`` or ``others``. A parameter that it had stays fixed, if it was."""
        other = replace(self, held=None, **parts)
        if self.held is None:
            return other
        return replace(other, held=other.carried(self, self.held, np.nan))

    def with_order(self, order: int) -> "Structure":
        return self.with_parts(signal=replace(self.signal, order=order))

    def with_noise(self, components: Sequence[Component]) -> "Structure":
        """With these in place of its noise, and the usual prior. Lines and what is known stay."""
        estimated = [part for part, _, _ in self.noise_parts if not part.lines]
        kept = tuple(other for other in self.others if other not in estimated)
        # By way of the model without noise, so that no constraint on the noise is carried over.
        bare = self.with_parts(signal=replace(self.signal, beside_strong_noise=False), others=kept)
        return bare.with_parts(others=(*components, *kept))

    def of_channels(self, channels: IntArray) -> "Structure":
        """For these channels alone, each of which must be a series of the VAR."""
        names, steps = tuple(self.names[i] for i in channels), self.signal.steps
        steps = steps and tuple(steps[i] for i in channels)
        signal = replace(self.signal, channels=names, steps=steps, shrinkage=0.0)
        bounds = None if self.max_noise is None else self.max_noise[channels]
        others = on_channels(self.others, names)
        part = self.with_parts(names=names, signal=signal, others=others, max_noise=bounds)
        means = self.fixed[self.mean_part].reshape(self.channels, -1)[channels]
        return part.holding(part.mean_part, means.ravel())

    def holding(self, positions: IntArray | slice, values: FloatArray | float = 0.0) -> "Structure":
        held = self.fixed.copy()
        held[positions] = values
        return replace(self, held=held)

    @cached_property
    def _layout(self) -> tuple[list[Part], list[Parameter]]:
        parts = []
        specs = [Parameter(f"mean.{number}") for number in range(self.mean_part.stop)]
        for component in (self.signal, *self.others):
            positions = np.array([self.names.index(name) for name in component.names])
            own = component._specs
            parts.append(Part(component, slice(len(specs), len(specs) + len(own)), positions))
            specs += own
        return parts, specs

    @property
    def parts(self) -> list[Part]:
        return self._layout[0]

    @property
    def specs(self) -> list[Parameter]:
        """One for each element of ``theta``."""
        return self._layout[1]

    @cached_property
    def noise_parts(self) -> list[Part]:
        """Those whose size is estimated."""
        parts = (part for part in self.parts if not isinstance(part.component, KnownWhite))
        return [part for part in parts if part.component.is_noise]

    @cached_property
    def known_noise(self) -> dict[int, float]:
        """The variance in each channel whose noise is known. Such a channel has no other."""
        return {
            int(channel): variance
            for component, _, positions in self.parts
            if isinstance(component, KnownWhite)
            for channel, variance in zip(positions, component.variances, strict=True)
        }

    @cached_property
    def restriction(self) -> Restriction | None:
        """How a cointegrated signal's rank ties some parameters to the others."""
        if not isinstance(self.signal, CointegratedSignal):
            return None
        everything, rank = np.arange(self.size), self.signal.rank
        relations = everything[self.loading_part].reshape(rank, self.channels - rank)
        drifts = self.regressors * np.arange(len(self.signal.drifts)) + 1
        return Restriction(self.coef_positions, relations, drifts, np.array(self.signal.drifts))

    @cached_property
    def fixed(self) -> FloatArray:
        """The value of each fixed parameter; NaN where it is free."""
        fixed = np.full(self.size, np.nan) if self.held is None else self.held.copy()
        if self.restriction is not None:
            fixed[self.restriction.implied] = 1.0  # any value serves
        return fixed

    @cached_property
    def free(self) -> BoolArray:
        return np.isnan(self.fixed)

    def testable(self, positions: IntArray) -> IntArray:
        """Those of the positions that are free."""
        if np.nan_to_num(self.fixed[positions]).any() or not self.free[positions].any():
            raise ValueError("The fit held these parameters fixed, so they cannot be tested.")
        return np.asarray(positions[self.free[positions]])

    def constrain(self, theta: FloatArray) -> FloatArray:
        return self.at(np.where(self.free, theta, self.fixed)).theta

    @cached_property
    def penalty(self) -> "WeakPenalty | None":
        """Without noise the likelihood has no ridge, so the signal's prior fades with its bound."""
        is_needed = (self.fixed[self.noise_part] != 0).any() or self.signal.keeps_ridge
        if not (self.penalised and is_needed):
            return None
        weight = min(self.bounds.max(initial=0) / DEFAULT_MAX_NOISE, 1)
        return WeakPenalty(self, weight if self.signal.fades else 1)

    @cached_property
    def broad_noise(self) -> IntArray:
        """Positions of the noise's parameters, lines aside."""
        spans = [span for part, span, _ in self.noise_parts if not part.lines]
        return np.asarray(np.r_[np.arange(0), *spans])

    @cached_property
    def has_noise(self) -> bool:
        """Lines aside."""
        return bool((self.fixed[self.broad_noise] != 0).any())

    @property
    def bounds(self) -> FloatArray:
        """The largest share of noise in each channel that has any."""
        largest = np.ones(self.channels) if self.max_noise is None else self.max_noise
        return np.asarray(np.minimum(largest, 1)[list(self.noisy) * self.has_noise])

    @property
    def is_small(self) -> bool:
        """Whether a curvature costs about as much as an evaluation, and a further start little."""
        return self.size <= LARGE_MODEL_PARAMETERS

    @property
    def negligible_gain(self) -> float:
        """In a large model the last digits, along flat ridges, would take nearly all the time."""
        return 0.0 if self.is_small else _GAIN_EACH * self.size

    @cached_property
    def size(self) -> int:
        return len(self.specs)

    @cached_property
    def mean_part(self) -> slice:
        return slice(0, self.channels * self.regressors)

    @cached_property
    def coef_part(self) -> slice:
        return slice(self.mean_part.stop, self.mean_part.stop + self.signal.coefficients)

    @cached_property
    def sigma_part(self) -> slice:
        return slice(self.coef_part.stop, self.mean_part.stop + self.signal.var_size)

    @cached_property
    def loading_part(self) -> slice:
        return slice(self.sigma_part.stop, self.parts[0].span.stop)

    @property
    def has_indicators(self) -> bool:
        """Whether the signals are not simply the channels."""
        return isinstance(self.signal, IndicatedSignal)

    @cached_property
    def noise_part(self) -> slice:
        return slice(self.loading_part.stop, self.size)

    @cached_property
    def coef_positions(self) -> IntArray:
        """Positions in ``theta``, as ``[lag, caused, causing]``."""
        positions, count = np.arange(self.size)[self.coef_part], len(self.signal.signal_names)
        return positions.reshape(count, self.order, count).transpose(1, 0, 2)

    @cached_property
    def pivots(self) -> IntArray:
        """Positions of standard deviations, and of the diagonals of Cholesky factors."""
        return np.flatnonzero(
            [spec.barrier > 0 or spec.transform == "square" for spec in self.specs]
        )

    @cached_property
    def noise_pivots(self) -> IntArray:
        return np.asarray(self.pivots[self.pivots >= self.sigma_part.stop])

    @cached_property
    def noisy(self) -> tuple[int, ...]:
        """The channels that some estimated noise reaches."""
        return tuple(sorted({int(i) for part in self.noise_parts for i in part.positions}))

    @cached_property
    def is_white(self) -> bool:
        """Whether all of its noise, if it has any, is `White`."""
        return all(isinstance(part.component, White) for part in self.noise_parts)

    @cached_property
    def states(self) -> int:
        """The size of the whole state."""
        own = len(self.signal.signal_names) * self.signal.depth
        return own + sum(
            len(component.blocks(component.start(np.ones(len(component.names)))).transition)
            for component in self.others
        )

    @property
    def has_room_for_matrices(self) -> bool:
        """Whether one over all pairs of parameters fits into memory."""
        return self.signal.coefficients <= MATRIX_COEFFICIENTS

    def check_room_for_matrices(self) -> None:
        if not self.has_room_for_matrices:
            raise ValueError(
                f"This needs a matrix over all {self.size:,} parameters, which is too large beyond "
                f"{MATRIX_COEFFICIENTS:,} coefficients. The fit, granger() and "
                "granger_interval() need none. For the rest, use fewer channels or a lower order."
            )

    def link_positions(
        self, caused: list[int], causing: list[int], lags: int | None = None
    ) -> IntArray:
        """Positions of the coefficients by which ``causing`` enters ``caused``, up to ``lags``."""
        return self.coef_positions[:lags, caused][:, :, causing].ravel()

    def at(self, theta: FloatArray) -> "Parameters":
        """With the values that the others imply."""
        tied = self.restriction
        return Parameters(self, theta if tied is None else tied.applied(theta))

    def start(self, stacked: FloatArray, sigma: FloatArray, noise: FloatArray) -> FloatArray:
        """``theta`` for this signal, with each channel's noise variance shared out."""
        total = np.zeros(self.channels)
        for component, _, positions in self.parts[1:]:
            total[positions] += component.start_share
        each = noise / np.maximum(total, 1)
        rest = [part.start(part.start_share * each[where]) for part, _, where in self.parts[1:]]
        mean = np.zeros(self.mean_part.stop)
        return np.concatenate([mean, self.signal.values(stacked, sigma), *rest])

    def carried(
        self, other: "Structure", values: FloatArray, rest: FloatArray | float
    ) -> FloatArray:
        """``values`` of another structure's parameters of the same names, and else ``rest``."""
        known = {spec.name: value for spec, value in zip(other.specs, values, strict=True)}
        pairs = zip(self.specs, np.broadcast_to(rest, self.size), strict=True)
        return np.array([known.get(spec.name, default) for spec, default in pairs])

    def gradient(self, theta: FloatArray, mean: FloatArray, scores: Sequence[Blocks]) -> FloatArray:
        """Carry the smoother's scores of the mean and of each part's blocks over to ``theta``."""
        slopes = [
            part.component.gradient(theta[part.span], self.own_score(part, score))
            for part, score in zip(self.parts, scores, strict=True)
        ]
        return np.concatenate([mean.ravel(), *slopes])

    def own_score(self, part: Part, score: Blocks) -> Blocks:
        """A score on all channels, cut down to those of the part."""
        if len(part.positions) == self.channels:
            return score
        rows = part.positions
        return replace(score, design=score.design[rows], obs_cov=score.obs_cov[np.ix_(rows, rows)])

    def canonical(self, theta: FloatArray) -> FloatArray:
        """The same model, with the signs of Cholesky factors and loadings as they are reported."""
        theta, movable = theta.copy(), self.free | (theta == 0)
        for component, span, _ in self.parts:
            theta[span] = component.canonical(theta[span], movable[span])
        squared = self.free & np.array([spec.transform == "square" for spec in self.specs])
        return np.where(squared, np.abs(theta), theta) + 0.0  # which turns -0.0 into 0.0


@dataclass(frozen=True)
class Parameters:
    """A structure at one ``theta``, as matrices on standardized channels."""

    structure: Structure
    theta: FloatArray

    @property
    def mean(self) -> FloatArray:
        """(channels, regressors)."""
        structure = self.structure
        return self.theta[structure.mean_part].reshape(structure.channels, structure.regressors)

    @property
    def stacked(self) -> FloatArray:
        """The lag matrices side by side."""
        return self.structure.signal.stacked(self.theta[self.structure.parts[0].span])

    @property
    def coefs(self) -> FloatArray:
        """The lag matrices as ``[lag, caused, causing]``."""
        return by_lag(self.stacked)

    @property
    def sigma(self) -> FloatArray:
        return self.structure.signal.sigma(self.theta[self.structure.parts[0].span])

    @property
    def loadings(self) -> FloatArray:
        """(channel, signal)."""
        return self.structure.signal.loadings(self.theta[self.structure.parts[0].span])

    @property
    def stable_coefs(self) -> FloatArray:
        """`coefs`, or for an integrated signal those of a stationary one just beside it."""
        return pulled_inside(self.coefs) if self.structure.signal.integrated else self.coefs

    @cached_property
    def blocks(self) -> list[Blocks]:
        """Each part's state-space form, on all the channels."""
        channels, blocks = self.structure.channels, []
        for component, span, positions in self.structure.parts:
            own = component.blocks(self.theta[span])
            blocks.append(own if len(positions) == channels else own.placed(positions, channels))
        return blocks

    @cached_property
    def noise(self) -> Blocks:
        """All the noise together."""
        pairs = zip(self.structure.parts, self.blocks, strict=True)
        nothing = Blocks.white(np.zeros((self.structure.channels,) * 2))
        return summed([nothing, *(blocks for part, blocks in pairs if part.component.is_noise)])

    @property
    def noise_share(self) -> FloatArray:
        """The share of each channel's variance that is noise."""
        noise = self.noise.covariance().diagonal()
        return np.asarray(noise / (noise + self.blocks[0].covariance().diagonal()))


class WeakPenalty:
    """What the priors add to the log-likelihood; pivots that are fixed at zero are left out.

    Each component states its own terms. They keep the estimate away from singular covariances and
    from rough noise spectra, and fade beside the likelihood as data accumulate. The signal's terms
    are there because of the noise, and have ``weight`` times their full size.
    """

    def __init__(self, structure: Structure, weight: float) -> None:
        self.weight, nonzero = weight, structure.fixed != 0
        self.center, self.precision, barrier = np.transpose(
            [(spec.center, spec.precision, spec.barrier) for spec in structure.specs]
        )
        barrier[structure.sigma_part] *= weight
        self.precision[structure.coef_part] *= 1 if structure.signal.keeps_ridge else weight
        self.pivots = np.flatnonzero(nonzero & (barrier > 0))
        self.barrier = barrier[self.pivots]
        self.parts = [part for part in structure.parts if nonzero[part.span].any()]

    def _joint(self, theta: FloatArray) -> Iterator[tuple[slice, float, Penalty]]:
        for component, span, _ in self.parts:
            weight = 1.0 if component.is_noise else self.weight
            if weight and (joint := component.joint_penalty(theta[span])) is not None:
                yield span, weight, joint

    def __call__(self, theta: FloatArray) -> tuple[float, FloatArray]:
        """The value and the gradient."""
        pivots, distance = theta[self.pivots], theta - self.center
        if not pivots.all():
            raise np.linalg.LinAlgError("The penalty is infinite at a singular covariance.")
        gradient = -self.precision * distance
        value = gradient @ distance / 2 + self.barrier @ np.log(np.abs(pivots))
        gradient[self.pivots] += self.barrier / pivots
        for span, weight, joint in self._joint(theta):
            value += weight * joint.value
            gradient[span] += weight * joint.gradient
        return float(value), gradient

    def curvature(self, theta: FloatArray) -> FloatArray:
        """A positive diagonal stand-in for the negative Hessian."""
        curvature = self.precision.copy()
        curvature[self.pivots] += self.barrier / theta[self.pivots] ** 2
        for span, weight, joint in self._joint(theta):
            curvature[span] += weight * joint.curvature
        return np.asarray(np.maximum(curvature, 0))


def on_channels(
    components: Sequence[Component], names: Collection[Hashable]
) -> tuple[Component, ...]:
    """What reaches these channels."""
    return tuple(filter(None, (component._within(names) for component in components)))


def check_distinct(components: Sequence[Component]) -> None:
    """Refuse resolved components that no amount of data could tell apart."""
    for component in components:
        if "." in component.kind():  # written outside this package
            check_blocks(component)
    for first, second in combinations(components, 2):
        shared = [name for name in first.names if name in second.names]
        if shared and (remedy := first.overlap(second) or second.overlap(first)):
            raise ValueError(
                f"{type(first).__name__} and {type(second).__name__} cannot be told apart on "
                f"{listing(shared)}: {remedy}."
            )
