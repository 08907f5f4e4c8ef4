"""The spectral likelihood (Whittle 1953), whose cost does not depend on the amount of data. ::

    loglike = - sum over f of weight(f) * (log|S(f)| + trace(S(f)^-1 I(f))) + a constant

``I`` is the periodogram, and ``S`` what the sum of the components' spectra makes of it on average.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from smkem._components.structure import Parameters, Structure
from smkem._likelihood.information import (
    Spectra,
    regular_inverse,
    spectral_gradient,
    spectral_information,
    total_density,
)
from smkem._likelihood.interface import Evaluation, block_toeplitz
from smkem._likelihood.periodogram import Frequencies, Periodogram, periodogram
from smkem._likelihood.recording import Recording
from smkem._likelihood.stability import stability_barrier
from smkem._likelihood.stretches import Stretches
from smkem._types import FloatArray

# How near the unit circle a root may come freely, for each cycle per observation of the band.
_ROOT_MARGIN = 0.004


@dataclass(frozen=True)
class SpectralSample:
    """A periodogram is sufficient at any parameters."""

    periodogram: Periodogram

    @cached_property
    def nobs(self) -> float:
        return 2 * float(self.periodogram.weights.sum())

    def spectra(self, parameters: Parameters) -> Spectra:
        """Of the parts that the periodogram still holds."""
        return [
            (part, parameters.spectrum(part, self.periodogram.grid))
            for part in parameters.structure.parts
            if part.span.stop > part.span.start and not part.component.lines
        ]

    def evaluate(self, parameters: Parameters, *, moments: bool = False) -> Evaluation:
        barrier, push = stability_barrier(parameters, _ROOT_MARGIN * self.periodogram.grid[-1])
        seen, spectra = self.periodogram, self.spectra(parameters)
        density = total_density(spectra)
        expected = seen.expected(density)
        pivots = np.einsum("fii->fi", np.linalg.cholesky(expected)).real
        inverse = np.linalg.inv(expected)
        ratio = inverse @ seen.matrices
        terms = np.log(2 * np.pi * pivots**2).sum(axis=1) + np.einsum("fii->f", ratio).real
        slope = seen.on_grid((ratio @ inverse - inverse) * seen.weights[:, None, None])
        gradient = spectral_gradient(parameters.structure.size, spectra, slope)
        return Evaluation(
            parameters,
            float(barrier - seen.weights @ terms),
            gradient + push,
            (spectra, density, slope),
        )

    def information(self, evaluation: Evaluation) -> FloatArray:
        """As if nothing were blurred, which is a little too much."""
        (spectra, density, _), seen = evaluation.work, self.periodogram
        size, weights = evaluation.parameters.structure.size, seen.weights @ seen.even
        return spectral_information(size, spectra, regular_inverse(density), weights)

    def suffices(self, parameters: Parameters, *, roughly: bool = False) -> bool:
        return True

    def cost(self, structure: Structure) -> float:
        return len(self.periodogram.grid) * structure.channels**3 * (structure.order + 5)


class SpectralLikelihood:
    """A recording's periodogram on some frequencies."""

    name = "spectral"

    def __init__(self, recording: Recording, frequencies: Frequencies) -> None:
        self.recording, self.frequencies = recording, frequencies

    @cached_property
    def stretches(self) -> Stretches:
        return Stretches.of(self.recording)

    @cached_property
    def periodogram(self) -> Periodogram:
        return periodogram(self.stretches, self.frequencies)

    def sample_for(self, *estimates: Parameters, margin: int = 0) -> SpectralSample:
        return SpectralSample(self.periodogram)

    @property
    def factory(self) -> Callable[[Recording], "SpectralLikelihood"]:
        return partial(SpectralLikelihood, frequencies=self.frequencies)

    def held(self, structure: Structure) -> FloatArray:
        """The mean and the lines, which least squares has taken out."""
        held = np.full(structure.size, np.nan)
        held[structure.mean_part] = 0
        for component, span, positions in structure.parts:
            if component.lines:
                lines = [self.frequencies.lines.index(line) for line in component.lines]
                variance = self.periodogram.line_variances[lines].sum(axis=0)
                held[span] = component.start(variance[positions])
        return held

    def lagged_covariance(self, order: int) -> FloatArray:
        """Of the spectrum that goes on level from each bin to the next, and beyond the band."""
        freqs, lags = self.periodogram.freqs, np.arange(order + 1)[:, None]
        edges = np.concatenate([[0], (freqs[1:] + freqs[:-1]) / 2, [0.5]])
        widths, middles = np.diff(edges), (edges[1:] + edges[:-1]) / 2
        weights = 2 * widths * np.sinc(lags * widths) * np.exp(2j * np.pi * lags * middles)
        return block_toeplitz(np.tensordot(weights, self.periodogram.matrices, 1).real)
