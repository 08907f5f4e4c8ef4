"""Find the rhythms that are no part of the system: a channel's own, or ones that all share."""

from copy import copy
from dataclasses import replace

import numpy as np

from smkem._components.base import Context, resolve_all
from smkem._components.common import Common
from smkem._components.cycles import Peak, cycle_spectrum
from smkem._components.structure import Structure
from smkem._estimation.curvature import rough_covariance
from smkem._estimation.fit import Estimate, fit
from smkem._estimation.objective import Objective, Problem
from smkem._estimation.starts import Starts
from smkem._likelihood.information import Spectra, regular_inverse, total_density
from smkem._likelihood.whittle import SpectralLikelihood
from smkem._types import ComplexArray, FloatArray

_PRICE_OF_PARAMETER = 4.0
_ROUNDS = 3
_SAME_RHYTHM = 0.2  # in log frequency
_LEAST_SCORE = 3.3
_MOST_ON_A_CHANNEL = 2
_SPACING, _WIDTH = 1.12, 0.22


def peaks_price(structure: Structure) -> float:
    """What its peaks must add to twice the log-likelihood."""
    peaks = (part for part in structure.parts if isinstance(part.component, Peak))
    return _PRICE_OF_PARAMETER * sum(span.stop - span.start for _, span, _ in peaks)


def without_peaks(structure: Structure) -> Structure:
    others = tuple(other for other in structure.others if not isinstance(other, Peak))
    return replace(structure, others=others)


def with_peaks(
    estimate: Estimate, likelihood: SpectralLikelihood, context: Context, tolerance: float
) -> Estimate:
    """The estimate with the peaks that pay their price, if a score test suggests any."""
    first = estimate
    for _ in range(_ROUNDS):
        structure = estimate.problem.structure
        peaks, sizes = _suggested(estimate, likelihood, context.fs)
        if not peaks:
            break
        added = resolve_all([*structure.others, *peaks], context)[-len(peaks) :]
        larger = replace(structure, others=(*structure.others, *added))
        values = [peak.start(size**2) for peak, size in zip(added, sizes, strict=True)]
        for own, size in zip(values, sizes, strict=True):
            own[: len(size)] = size  # with the signs of a shared one's loadings
        start = np.concatenate([estimate.theta, *values])
        problem = Problem.unconstrained(larger, True)
        better = fit(problem, likelihood, starts=[start], tolerance=tolerance, warm=True)
        if 2 * (better.loglike - estimate.loglike) < peaks_price(larger) - peaks_price(structure):
            break
        estimate = better
    if estimate is first:
        return estimate
    return _pruned(estimate, _places(first.problem.structure), likelihood, tolerance)


def _places(structure: Structure) -> list[float]:
    return sorted(other.frequency or 0 for other in structure.others if isinstance(other, Peak))


def _pruned(
    estimate: Estimate, tried: list[float], likelihood: SpectralLikelihood, tolerance: float
) -> Estimate:
    """Give each frequency's peaks back to the signal, if that does as well and was not ``tried``.

    A signal that was drawn to a rhythm of the noise leaves its own resonance to be called a peak.
    """
    places = _places(estimate.problem.structure)
    for group in np.split(places, np.flatnonzero(np.diff(np.log(places)) > _SAME_RHYTHM) + 1):
        structure, parameters = estimate.problem.structure, estimate.parameters
        others = (
            other
            for other in structure.others
            if not (isinstance(other, Peak) and other.frequency in group)
        )
        smaller = replace(structure, others=tuple(others))
        kept = [
            part
            for part in structure.parts
            if isinstance(part.component, Peak) and part.component in smaller.others
        ]
        if not kept or set(group) & set(tried):
            continue
        rest, seen = copy(likelihood), likelihood.periodogram
        rest.periodogram = seen.less(
            seen.expected(
                total_density([(part, parameters.spectrum(part, seen.grid)) for part in kept])
            )
        )
        start = Starts(smaller, rest).single()
        for part in kept:
            start[smaller.parts[1 + smaller.others.index(part.component)].span] = estimate.theta[
                part.span
            ]
        problem, rival = Problem.unconstrained(smaller, True), estimate.value
        other = fit(
            problem, likelihood, starts=[start], tolerance=tolerance, warm=True, rival=rival
        )
        if 2 * (estimate.loglike - other.loglike) < peaks_price(structure) - peaks_price(smaller):
            estimate = other
    return estimate


def _suggested(
    estimate: Estimate, likelihood: SpectralLikelihood, fs: float
) -> tuple[list[Peak], list[FloatArray]]:
    """One shared peak, or one for each channel that wants it; with their standard deviations."""
    structure = estimate.problem.structure
    known = [other for other in structure.others if isinstance(other, Peak)]
    directions = [(np.array([channel]), np.ones(1)) for channel in structure.noisy]
    # Volume conduction that spreads the background will spread a rhythm in much the same way.
    for component, span, positions in structure.parts:
        if isinstance(component, Common):
            loadings = estimate.theta[span][: len(positions)]
            directions.append((positions, loadings / np.linalg.norm(loadings)))
    vectors = np.zeros((len(directions), structure.channels))
    for vector, (positions, weights) in zip(vectors, directions, strict=True):
        vector[positions] = weights
    freqs, widths, scores, variances = _scores(estimate, likelihood, vectors)
    found = []
    for row, (positions, weights) in enumerate(directions):
        names, index = tuple(structure.names[i] for i in positions), int(np.argmax(scores[row]))
        has_room = sum(peak.names == names for peak in known) < _MOST_ON_A_CHANNEL
        if scores[row, index] > _LEAST_SCORE and has_room:
            peak = Peak(
                freqs[index] * fs, widths[index] * fs, channels=names, shared=len(names) > 1
            )
            found.append((scores[row, index], peak, weights * np.sqrt(variances[row, index])))
    if found and (best := max(found, key=lambda each: each[0]))[1].shared:
        return [best[1]], [best[2]]
    own = [each for each in found if not each[1].shared]
    return [each[1] for each in own], [each[2] for each in own]


def _scores(
    estimate: Estimate, likelihood: SpectralLikelihood, vectors: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
    """Candidates' frequencies and widths; by vector of loadings, their z-scores and variances."""
    sample, structure = likelihood.sample_for(), estimate.problem.structure
    seen, resolution = sample.periodogram, 1.5 / likelihood.stretches.typical_length
    low, high = max(seen.freqs[0], 2 * resolution, seen.freqs[-1] / 50), seen.freqs[-1]
    freqs = low * _SPACING ** np.arange(max(np.log(high / low) / np.log(_SPACING), 1))
    widths = np.maximum(_WIDTH * freqs, resolution)
    shapes = cycle_spectrum(freqs, widths, seen.grid)[0]

    objective = Objective(estimate.problem, sample)
    point = objective.at_valid(estimate.theta)
    _, density, slope = point.evaluation.work
    rows, weighted = vectors @ regular_inverse(density), shapes.T * (seen.weights @ seen.even)
    gradient = ((vectors @ slope).real * vectors).sum(axis=2).T @ shapes
    own = (rows.real * vectors).sum(axis=2).T ** 2 @ (weighted.T * shapes)
    # What the parameters already there could do as well is no evidence for a peak.
    covariance = rough_covariance(objective, point)
    left, spectra = np.empty(own.shape), sample.spectra(point.parameters)
    for which in range(len(vectors)):
        cross = weighted @ _power_slopes(structure.size, spectra, rows[:, which])
        regression = cross @ covariance
        left[which] = own[which] - (regression * cross).sum(axis=1)
        gradient[which] -= regression @ point.gradient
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
