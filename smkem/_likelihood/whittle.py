"""The spectral likelihood (Whittle 1953), whose cost does not depend on the amount of data. ::

    loglike = - sum over f of weight(f) * (log|S(f)| + trace(S(f)^-1 I(f))) + a constant

``I`` is the periodogram, and ``S`` what the sum of the components' spectra makes of it on average.
"""

import math
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise

import numpy as np
from scipy import linalg

from smkem._components.structure import Parameters, Structure
from smkem._components.trial_effects import TrialEffects
from smkem._constants import EXPLOSIVE_ROOT, ROOT_MARGIN
from smkem._likelihood.information import Spectra, regular_inverse
from smkem._likelihood.interface import Evaluation
from smkem._likelihood.periodogram import Frequencies, Periodogram, differencing_gain, periodogram
from smkem._likelihood.recording import Recording
from smkem._likelihood.segments import Segments
from smkem._spectral import companion, spectral_radius
from smkem._types import ComplexArray, FloatArray, IntArray

# With fewer lags the roots themselves are as cheap.
_MANY_LAGS = 6
_HALVINGS = 8


@dataclass(frozen=True)
class SpectralStatistics:
    """A periodogram is sufficient at any parameters."""

    periodogram: Periodogram

    @cached_property
    def nobs(self) -> float:
        return 2 * float(self.periodogram.weights.sum())

    def spectra(self, parameters: Parameters, freqs: FloatArray | None = None) -> Spectra:
        """Of the parts that the periodogram still holds; by default on the grid."""
        parts = [
            part
            for part in parameters.structure.parts
            if not (part.component.lines or isinstance(part.component, TrialEffects))
        ]
        return Spectra.of(parameters, parts, self.periodogram.grid if freqs is None else freqs)

    def evaluate(self, parameters: Parameters, *, moments: bool = False) -> Evaluation:
        radius = EXPLOSIVE_ROOT if self.periodogram.differences else 1.0
        loss, push = stability_barrier(parameters, ROOT_MARGIN * self.periodogram.grid[-1], radius)
        spectra = self.spectra(parameters)
        loglike, slope = self._compare(spectra.density)
        # The barrier's curvature along its own slope, as if one root made it all.
        bend = push[None] * np.sqrt((1 + loss**0.5) / (2 * loss)) if loss else push[None][:0]
        value, gradient = loglike - loss, spectra.gradient(slope) - push
        return Evaluation(parameters, value, value, gradient, bend, spectra=spectra)

    def _compare(self, density: ComplexArray) -> tuple[float, ComplexArray]:
        """The log-likelihood of a spectrum on the grid, and its derivative by that spectrum."""
        seen = self.periodogram
        expected = seen.expected(density)
        pivots = np.einsum("fii->fi", np.linalg.cholesky(expected)).real
        inverse = np.linalg.inv(expected)
        ratio = inverse @ seen.matrices
        terms = np.log(2 * np.pi * pivots**2).sum(axis=1) + np.einsum("fii->f", ratio).real
        slope = seen.on_grid((ratio @ inverse - inverse) * seen.weights[:, None, None])
        return float(-seen.weights @ terms), slope

    def information(self, evaluation: Evaluation) -> FloatArray:
        """As if nothing were blurred, which is a little too much."""
        evaluation.parameters.structure.check_room_for_matrices()
        spectra = evaluation.spectra or self.spectra(evaluation.parameters)
        return spectra.information(regular_inverse(spectra.density), self._grid_weights)

    def coarse_spectra(self, evaluation: Evaluation) -> tuple[Spectra, FloatArray]:
        """The spectra with weights: in the bins if those resolve the lags, and else on the grid."""
        seen, parameters = self.periodogram, evaluation.parameters
        if len(seen.grid) > len(seen.freqs) > 32 + 2 * parameters.structure.order:
            return self.spectra(parameters, seen.freqs), seen.weights
        return evaluation.spectra or self.spectra(parameters), self._grid_weights

    def noise_shares(self, evaluation: Evaluation) -> tuple[FloatArray, FloatArray]:
        weights, observed = self._observed_power
        spectra = evaluation.spectra or self.spectra(evaluation.parameters)
        power, slopes = spectra.noise_power(weights)
        return power / observed, slopes / observed[:, None]

    @cached_property
    def _grid_weights(self) -> FloatArray:
        seen = self.periodogram
        return np.asarray(self._observed_power[0] / differencing_gain(seen.grid, seen.differences))

    @cached_property
    def _observed_power(self) -> tuple[FloatArray, FloatArray]:
        """Weights on the grid, and each channel's periodogram summed with the same weights.

        The power of an integrated series is that of its changes.
        """
        seen = self.periodogram
        weights = seen.weights * differencing_gain(seen.freqs, seen.differences)
        return weights @ seen.even, weights @ np.einsum("fii->fi", seen.matrices).real

    def suffices(self, parameters: Parameters, *, roughly: bool = False) -> bool:
        return True


class SpectralLikelihood:
    """A recording's periodogram on some frequencies."""

    name = "spectral"

    def __init__(self, recording: Recording, frequencies: Frequencies) -> None:
        self.recording, self.frequencies = recording, frequencies
        self.nobs, self.longest = float(recording.observed.min()), max(recording.lengths)

    @cached_property
    def segments(self) -> Segments:
        return Segments.of(self.recording)

    @cached_property
    def periodogram(self) -> Periodogram:
        return periodogram(self.segments, self.frequencies)

    def of_channels(self, channels: IntArray) -> "SpectralLikelihood":
        """It has the periodogram and not the recording, so that it is small to send to a worker."""
        part = copy(self)
        sizes = {"nobs": self.nobs, "longest": self.longest, "frequencies": self.frequencies}
        part.__dict__ = sizes | {"periodogram": self.periodogram.of_channels(channels)}
        return part

    def statistics_for(self, *estimates: Parameters, margin: int = 0) -> SpectralStatistics:
        return SpectralStatistics(self.periodogram)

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
        return self.periodogram.lagged_covariance(order)


def _by_winding(coefs: FloatArray, radius: float) -> bool | None:
    """Whether all roots are within a circle: ``det A(z)`` then does not wind around zero along it.

    Intervals are halved until the determinant's logarithm changes by less than one across each.
    None if that does not decide it.
    """
    order, channels, _ = coefs.shape
    if order < _MANY_LAGS:
        return None
    scaled = (coefs / radius ** np.arange(1, order + 1)[:, None, None]).reshape(order, -1)

    def log_det(angles: FloatArray) -> ComplexArray:
        lagged = np.exp(-1j * np.outer(angles, np.arange(1, order + 1))) @ scaled
        sign, size = np.linalg.slogdet(np.eye(channels) - lagged.reshape(-1, channels, channels))
        return np.asarray(size + 1j * np.angle(sign))

    # Slow roots crowd near frequency zero.
    angles = np.pi * np.linspace(0, 1, 48 + order * channels // 2) ** 2
    logs = log_det(angles)
    for _ in range(_HALVINGS):
        changes = np.diff(logs.real) + 1j * np.angle(np.exp(1j * np.diff(logs.imag)))
        if not len(coarse := np.flatnonzero(~(np.abs(changes) < 1))):
            return bool(abs(changes.imag.sum()) < 1)
        middles = (angles[coarse] + angles[coarse + 1]) / 2
        angles = np.insert(angles, coarse + 1, middles)
        logs = np.insert(logs, coarse + 1, log_det(middles))
    return None


def is_stable(coefs: FloatArray, radius: float) -> bool:
    """Whether every root's modulus is below ``radius``."""
    is_within = _by_winding(coefs, radius)
    return spectral_radius(coefs) < radius if is_within is None else is_within


def _slowest_roots(coefs: FloatArray, margin: float) -> tuple[ComplexArray, ...]:
    """Those within ``margin`` of the circle, with left and right vectors whose products are one.

    They are all that a high power of the companion matrix keeps, which is quicker than every root.
    """
    transition = power = companion(coefs)
    squarings, (order, channels, _) = math.ceil(math.log2(2 / margin)), coefs.shape
    for _ in range(squarings):
        # Each block of rows is the one below it times the companion matrix.
        blocks = np.zeros((order, channels, len(power)))
        blocks[-1] = power[-channels:] @ power
        for below, above in pairwise(blocks[::-1]):
            above[:, :-channels] = below[:, channels:]
            above += below[:, :channels] @ transition[:channels]
        power = blocks.reshape(power.shape)
    cholesky, pivots, rank, _ = linalg.lapack.dpstrf(power @ power.T, lower=True)
    basis = np.linalg.qr(np.tril(cholesky[:, :rank])[np.argsort(pivots)])[0]
    kept = basis.T @ power
    powers, left, right = linalg.eig(kept @ basis, left=True)
    near = np.abs(powers) > (1 - margin) ** 2**squarings
    left, right = kept.T @ left[:, near].conj(), basis @ right[:, near]
    left /= (left * right).sum(axis=0)
    return (left * (transition @ right)).sum(axis=0), left, right


def stability_barrier(
    parameters: Parameters, margin: float, radius: float = 1.0
) -> tuple[float, FloatArray]:
    """The sum of ``log(margin / distance)**2`` over roots that near the circle, and its gradient.

    A periodogram cannot tell a root nearer to the circle than its resolution from one on it, so a
    fit could drift there and never converge. The exact likelihood has its stationary start.

    Raises ``LinAlgError`` if a root lies beyond the circle, which has this ``radius``.
    """
    factors = radius ** -np.arange(1.0, parameters.structure.order + 1)
    coefs, gradient = parameters.coefs * factors[:, None, None], np.zeros(len(parameters.theta))
    if is_stable(coefs, 1 - margin):
        return 0.0, gradient
    if not is_stable(coefs, 1):
        raise np.linalg.LinAlgError("The VAR is unstable.")
    roots, left, right = _slowest_roots(coefs, margin)
    distance = np.maximum(1 - np.abs(roots), 1e-300)
    depth = np.log(margin / distance)
    weighted = left[: coefs.shape[1]] * 2 * depth / distance * roots.conj() / np.abs(roots)
    gradient[parameters.structure.coef_part] = (
        (weighted @ right.T).real * factors.repeat(len(weighted))
    ).ravel()
    return float(depth @ depth), gradient
