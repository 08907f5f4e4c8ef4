"""Find the rhythms that belong to one channel, and not to the system."""

from dataclasses import replace

import numpy as np

from smkem._components.base import Context, resolve_all
from smkem._components.cycles import Peak, cycle_spectrum
from smkem._components.structure import Structure
from smkem._estimation.ascent import invert_curvature
from smkem._estimation.fit import Estimate, fit
from smkem._estimation.objective import Objective, Problem
from smkem._likelihood.information import Spectra, regular_inverse
from smkem._likelihood.whittle import SpectralLikelihood
from smkem._types import ComplexArray, FloatArray

# What a peak must add to twice the log-likelihood, on each channel that gets one.
PEAK_PRICE = 12.0
_LEAST_SCORE = 3.3
_MOST_ON_A_CHANNEL = 2
_SPACING, _WIDTH = 1.12, 0.22


def count_peaks(structure: Structure) -> int:
    return sum(len(other.names) for other in structure.others if isinstance(other, Peak))


def without_peaks(structure: Structure) -> Structure:
    others = tuple(other for other in structure.others if not isinstance(other, Peak))
    return replace(structure, others=others)


def with_peaks(
    estimate: Estimate, likelihood: SpectralLikelihood, context: Context, tolerance: float
) -> Estimate:
    """The estimate with the peaks that pay their price, if a score test suggests any."""
    for _ in range(_MOST_ON_A_CHANNEL):
        structure = estimate.problem.structure
        freqs, widths, scores, variances = _scores(estimate, likelihood)
        best = scores.argmax(axis=1)
        peaks, sizes = [], []
        for channel, (name, index) in enumerate(zip(structure.names, best, strict=True)):
            own = [other for other in structure.others if isinstance(other, Peak)]
            has_room = sum(name in peak.names for peak in own) < _MOST_ON_A_CHANNEL
            if scores[channel, index] > _LEAST_SCORE and has_room and channel in structure.noisy:
                place = freqs[index] * context.fs, widths[index] * context.fs
                peaks.append(Peak(*place, channels=[name]))
                sizes.append(variances[channel, [index]])
        if not peaks:
            break
        added = resolve_all([*structure.others, *peaks], context)[-len(peaks) :]
        larger = replace(structure, others=(*structure.others, *added))
        values = [peak.start(size) for peak, size in zip(added, sizes, strict=True)]
        start = np.concatenate([estimate.theta, *values])
        problem = Problem.unconstrained(larger, True)
        better = fit(problem, likelihood, starts=[start], tolerance=tolerance, warm=True)
        if 2 * (better.loglike - estimate.loglike) < PEAK_PRICE * len(peaks):
            break
        estimate = better
    return estimate


def _scores(
    estimate: Estimate, likelihood: SpectralLikelihood
) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
    """Candidates' frequencies and widths; by channel, their z-scores and one-step variances."""
    sample, structure = likelihood.sample_for(), estimate.problem.structure
    seen = sample.periodogram
    resolution = 1.5 / likelihood.stretches.typical_length
    low, high = max(seen.freqs[0], 2 * resolution, seen.freqs[-1] / 50), seen.freqs[-1]
    freqs = low * _SPACING ** np.arange(max(np.log(high / low) / np.log(_SPACING), 1))
    widths = np.maximum(_WIDTH * freqs, resolution)
    shapes = cycle_spectrum(freqs, widths, seen.grid)[0]

    objective = Objective(estimate.problem, sample)
    point, free = objective.at_valid(estimate.theta), estimate.problem.free
    spectra, density, slope = point.evaluation.work
    inverse, weighted = regular_inverse(density), shapes.T * (seen.weights @ seen.even)
    gradient = np.einsum("fii->if", slope).real @ shapes
    own = np.einsum("fii->if", inverse).real ** 2 @ (weighted.T * shapes)
    # What the parameters already there could do as well is no evidence for a peak.
    covariance = invert_curvature(objective.curvature(point)[np.ix_(free, free)])
    left = np.empty(own.shape)
    for channel in range(structure.channels):
        cross = (weighted @ _power_slopes(structure.size, spectra, inverse[:, channel]))[:, free]
        regression = cross @ covariance
        left[channel] = own[channel] - (regression * cross).sum(axis=1)
        gradient[channel] -= regression @ point.gradient[free]
    left = np.maximum(left, 1e-4 * own)
    return freqs, widths, gradient / np.sqrt(left), np.clip(gradient / left, 0, 3 / np.sqrt(own))


def _power_slopes(size: int, spectra: Spectra, rows: ComplexArray) -> FloatArray:
    """``row dS row*`` as (frequency, parameter), with a row for each frequency."""
    slopes = np.zeros((len(rows), size))
    for (_, span, _), (_, left, right, owner, cells) in spectra:
        first, second = (rows[:, None] @ left)[:, 0], (rows[:, None] @ right)[:, 0].conj()
        if cells is not None:
            before, after = np.divmod(cells, second.shape[1])
            first, second = first[:, before], second[:, after]
        owners = np.arange(first.shape[1]) if owner is None else owner
        np.add.at(slopes.T, span.start + owners, 2 * (first * second).real.T)
    return slopes
