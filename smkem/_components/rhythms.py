"""Narrow peaks of each channel's spectrum, which the tests of links allow in its noise."""

from collections.abc import Collection, Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from smkem._components.base import Component, Parameter, Spectrum
from smkem._components.cycles import cycle_blocks, cycle_spectrum
from smkem._constants import BANDWIDTH_PRECISION
from smkem._spectral.var import Blocks, side_by_side
from smkem._types import FloatArray


@dataclass(frozen=True, kw_only=True)
class Rhythms(Component):
    """Each peak's values are a size, a shift in bandwidths, and the log of a factor on its width.

    The settings say where the peaks were seen: in cycles per observation, on standardized channels.
    """

    owners: tuple[int, ...]  # each peak's position among the channels, which all have one
    frequencies: tuple[float, ...]
    bandwidths: tuple[float, ...]
    variances: tuple[float, ...]

    start_share: ClassVar[float] = 0.02

    def _within(self, names: Collection[Hashable]) -> Self | None:
        if (within := super()._within(names)) is None:
            return None
        kept = [peak for peak, owner in enumerate(self.owners) if self.names[owner] in names]
        return replace(
            within,
            owners=tuple(within.names.index(self.names[self.owners[peak]]) for peak in kept),
            frequencies=tuple(self.frequencies[peak] for peak in kept),
            bandwidths=tuple(self.bandwidths[peak] for peak in kept),
            variances=tuple(self.variances[peak] for peak in kept),
        )

    @cached_property
    def _loadings(self) -> FloatArray:
        """(channel, peak)."""
        return np.eye(len(self.names))[:, list(self.owners)]

    @property
    def as_seen(self) -> FloatArray:
        """The values at which the whole of each peak is noise."""
        return np.outer(np.sqrt(self.variances), [1, 0, 0]).ravel()

    def parameters(self, scale: FloatArray) -> list[Parameter]:
        parameters = []
        for peak, owner in enumerate(self.owners):
            name = f"{self.label}{self.owners[:peak].count(owner) + 1}.%s.{self.names[owner]}"
            parameters += [
                Parameter.variance(name.replace("%s", "variance", 1), scale[owner]),
                Parameter(name.replace("%s", "shift", 1), precision=BANDWIDTH_PRECISION),
                Parameter(name.replace("%s", "widening", 1), precision=BANDWIDTH_PRECISION),
            ]
        return parameters

    def start(self, variance: FloatArray) -> FloatArray:
        return np.outer(np.sqrt(variance @ self._loadings), [1, 0, 0]).ravel()

    def _cycles(self, values: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Standard deviations, frequencies and bandwidths."""
        size, shift, widening = values.reshape(-1, 3).T
        return size, self.frequencies + shift * self.bandwidths, np.exp(widening) * self.bandwidths

    def blocks(self, values: FloatArray) -> Blocks:
        cycles = zip(*self._cycles(values), strict=True)
        each = side_by_side([cycle_blocks(size[None], *shape) for size, *shape in cycles])
        no_white = np.zeros((len(self.names),) * 2)
        return replace(each, design=self._loadings @ each.design, obs_cov=no_white)

    def spectrum(self, values: FloatArray, freqs: FloatArray) -> Spectrum:
        size, frequency, bandwidth = self._cycles(values)
        shape, by_frequency, by_bandwidth = cycle_spectrum(frequency, bandwidth, freqs)
        slopes = [2 * shape, size * self.bandwidths * by_frequency, size * bandwidth * by_bandwidth]
        gains = (np.stack(slopes, axis=2) * size[:, None] / 2).reshape(len(freqs), -1)
        power, own = (size**2 * shape) @ self._loadings.T, self._loadings.repeat(3, axis=1)
        return Spectrum(power[:, :, None] * np.eye(len(own)), gains, own, own)
