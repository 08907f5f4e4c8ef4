"""The tapered periodogram, averaged over trials and into bins, and what a model expects of it.

A short trial's periodogram is the spectrum blurred by the taper. The model's spectrum goes through
the same blur before the two are compared, which removes that bias (Sykulski, Olhede, Guillaumin,
Lilly and Early 2019). For long segments only the width of the bins is left to allow for.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from smkem._components.structure import Structure
from smkem._constants import (
    COVERED_SHARE,
    FEWEST_CYCLES,
    LINE_BINS,
    LINE_REACH,
    LONGEST_TAPER_RISE,
    SHORTEST_SEGMENT,
    TAPER_RISE,
)
from smkem._likelihood.recording import CHUNK_ROWS
from smkem._likelihood.segments import Segments
from smkem._notes import Note, option
from smkem._spectral.var import block_toeplitz
from smkem._types import Band, BoolArray, ComplexArray, FloatArray, IntArray

# Exact blurring is for segments of up to this many rows, counted in the band's share of them.
_BLURRED_ROWS = 256
# From this length on leakage is negligible.
_LONG = 1024


@dataclass(frozen=True)
class Frequencies:
    """Those that a fit uses, in cycles per observation."""

    band: Band | None = None
    notches: tuple[Band, ...] = ()
    lines: tuple[tuple[float, float], ...] = ()  # each one's frequency and width
    detrended: bool = False  # whether each trial has lost a straight line
    differences: int = 0  # of integrated series, whose levels would leak into every bin
    keeps_means: bool = False  # whether each trial's own mean and slowest waves count as signal

    @property
    def edges(self) -> Band:
        return self.band or (0.0, 0.5)

    def gaps(self, length: int) -> list[Band]:
        """The intervals that are left out of the band, for segments of this length."""
        reach = [max(LINE_BINS / length, LINE_REACH, 3 * width) for _, width in self.lines]
        beside = [(f - r, f + r) for (f, _), r in zip(self.lines, reach, strict=True)]
        return [*self.notches, *beside]

    def regressors(self, length: int) -> FloatArray:
        """What a segment loses: a constant, a cosine and a sine for each line, and any slope."""
        waves = np.exp(2j * np.pi * np.outer(np.arange(length), [line for line, _ in self.lines]))
        slope = [np.linspace(-1, 1, length)] * self.detrended
        constant = np.ones((length, 1 - self.keeps_means))
        return np.column_stack([constant, waves.view(float), *slope])

    def used(self, freqs: FloatArray, length: int) -> BoolArray:
        low, high = self.edges
        used = (freqs >= low) & (freqs <= high) & (freqs < 0.5)
        used &= self.keeps_means | (freqs * length > min(FEWEST_CYCLES, length / 32))
        for first, last in self.gaps(length):
            used &= (freqs < first) | (freqs > last)
        return np.asarray(used)


@dataclass(frozen=True)
class Periodogram:
    """Of standardized channels. A weight counts independent Fourier frequencies."""

    freqs: FloatArray
    matrices: ComplexArray
    weights: FloatArray
    grid: FloatArray  # where a model's spectrum is needed
    even: FloatArray  # from the grid to the bins, for the real part
    odd: FloatArray  # and for the imaginary part
    line_variances: FloatArray  # (line, channel)
    differences: int = 0  # that were taken; the bins have been scaled back to the levels

    def expected(self, density: ComplexArray) -> ComplexArray:
        """The bins' expectation under a spectrum that is given on the grid."""
        return _blurred(self.even, self.odd, density)

    def lagged_covariance(self, order: int) -> FloatArray:
        """Of the spectrum that is level within each bin, and beyond the band.

        There it takes the mean of several bins, or one bin's chance would fill a wide interval.
        """
        freqs, lags, few = self.freqs, np.arange(order + 1)[:, None], max(len(self.freqs) // 8, 1)
        middles = (freqs[1:] + freqs[:-1]) / 2
        ends = np.clip(2 * freqs[[0, -1]] - middles[[0, -1]], 0, 0.5)
        edges = np.concatenate([[0, ends[0]], middles, [ends[1], 0.5]])
        slowest = self.matrices[: min(1 + int(np.sum(freqs < 2 * ends[0])) // 2, few)].mean(axis=0)
        levels = np.concatenate([[slowest], self.matrices, [self.matrices[-few:].mean(axis=0)]])
        widths, middles = np.diff(edges), (edges[1:] + edges[:-1]) / 2
        weights = 2 * widths * np.sinc(lags * widths) * np.exp(2j * np.pi * lags * middles)
        return block_toeplitz(np.tensordot(weights, levels, 1).real)

    def less(self, density: ComplexArray) -> "Periodogram":
        """With this taken out of its bins, as far as each stays positive definite."""
        power = np.einsum("fii->fi", self.matrices).real
        size = np.sqrt(power[:, :, None] * power[:, None])
        values, vectors = np.linalg.eigh((self.matrices - density) / size)
        rest = (vectors * np.maximum(values, 0.05)[:, None]) @ vectors.conj().swapaxes(1, 2)
        return replace(self, matrices=rest * size)

    def of_channels(self, channels: IntArray) -> "Periodogram":
        matrices = self.matrices[:, channels[:, None], channels]
        return replace(self, matrices=matrices, line_variances=self.line_variances[:, channels])

    def on_grid(self, slope: ComplexArray) -> ComplexArray:
        """The adjoint of `expected`."""
        return _blurred(self.even.T, self.odd.T, slope)


def _blurred(even: FloatArray, odd: FloatArray, matrices: ComplexArray) -> ComplexArray:
    flat = matrices.reshape(len(matrices), -1)
    blurred = np.empty((len(even), flat.shape[1]), complex)
    blurred.real, blurred.imag = even @ flat.real.copy(), odd @ flat.imag.copy()
    return blurred.reshape(-1, *matrices.shape[1:])


def periodogram(segments: Segments, frequencies: Frequencies) -> Periodogram:
    """Each segment's mean and the lines are taken out of it by least squares."""
    recording, (low, high) = segments.recording, frequencies.edges
    typical, affordable = segments.typical_length, int(_BLURRED_ROWS / (2 * (high - low)))
    is_long = typical > max(_LONG, min(affordable, 2 * _LONG))
    if is_long:
        groups, lost_cov = segments.read(CHUNK_ROWS, _BLURRED_ROWS)
    else:
        groups, lost_cov = segments.read(min(typical + typical // 2, affordable))
        typical = max(groups, key=np.size).shape[1]
    differences = frequencies.differences
    groups, typical = (
        [np.diff(group, differences, axis=1) for group in groups],
        typical - differences,
    )
    lines = np.array([frequency for frequency, _ in frequencies.lines])
    nodes = max(max(group.shape[1] for group in groups), 48)

    ordinates, power_of_lines = [], np.zeros((len(lines), recording.channels))
    for group in groups:
        count, length, _ = group.shape
        taper, design = _taper(length), frequencies.regressors(length)
        solver = np.asarray(np.linalg.pinv(design, 1e-6), dtype=float)
        amplitudes = solver @ group
        for line in range(len(lines)):
            pair = slice(1 + 2 * line, 3 + 2 * line)
            power_of_lines[line] += ((design[:, pair] @ amplitudes[:, pair]) ** 2).sum(axis=(0, 1))
        freqs = fft.rfftfreq(length)
        used = frequencies.used(freqs, length)
        waves = fft.rfft((group - design @ amplitudes) * taper[:, None], axis=1)[:, used]
        matrices = waves.transpose(1, 2, 0) @ waves.conj().transpose(1, 0, 2) / count
        # A taper makes neighbouring frequencies dependent, so together they count for less.
        weights = np.where(freqs[used], 1, 0.5) * count / (length * np.sum(taper**4))
        kernel = None if is_long else _kernel(freqs[used], taper, design, solver, nodes)
        ordinates.append((freqs[used], weights, matrices, kernel))
    freqs, weights, matrices = (np.concatenate([part[i] for part in ordinates]) for i in range(3))

    if is_long:
        count = np.clip(2 * np.sqrt(weights.sum()), 48, 400)
        # Narrower toward the low end, where spectra are steepest; and none spans a gap.
        places = np.floor(count * ((freqs - low) / (high - low)) ** 0.75)
        gaps = np.sort([first for first, _ in frequencies.gaps(typical)])
        places += 1000 * np.searchsorted(gaps, freqs)
    else:
        places = np.round(freqs * typical)
    places, bins = np.unique(places, return_inverse=True)
    total = np.bincount(bins, weights).astype(float)

    def averaged(values: FloatArray) -> FloatArray:
        order = np.argsort(bins, kind="stable")
        shares = (weights / total[bins]).reshape(-1, *[1] * (values.ndim - 1))
        starts = np.searchsorted(bins[order], np.arange(len(total)))
        return np.asarray(np.add.reduceat((shares * values)[order], starts))

    centres = averaged(freqs)
    if is_long:
        grid = centres
        even = odd = _stencil(
            centres, averaged((freqs - centres[bins]) ** 2), np.diff(places) < 500
        )
    else:
        kernel = averaged(np.concatenate([part[3] for part in ordinates]))
        grid, even, odd = _folded(kernel, (low - 2 / typical, high + 2 / typical))
    lost = np.tensordot(np.exp(-2j * np.pi * np.outer(centres, range(len(lost_cov)))), lost_cov, 1)
    gain = differencing_gain(centres, differences)[:, None]
    even, odd = (each * differencing_gain(grid, differences) / gain for each in (even, odd))
    matrices = averaged(matrices) / gain[:, None] + lost + lost.conj().swapaxes(1, 2) - lost_cov[0]
    share = recording.trial_weight * recording.distinct_share * (1 - segments.filled_share)
    rows = sum(group.shape[0] * group.shape[1] for group in groups)
    matrices = np.asarray(matrices / recording.trial_weight, dtype=complex)
    blur = grid, even, odd
    return Periodogram(centres, matrices, share * total, *blur, power_of_lines / rows, differences)


def differencing_gain(freqs: FloatArray, differences: int) -> FloatArray:
    """What taking so many differences does to the power."""
    return np.asarray((2 * np.sin(np.pi * freqs)) ** (2 * differences))


def resolution_problem(
    segments: Segments, frequencies: Frequencies, structure: Structure
) -> str | None:
    """Why the periodogram cannot serve this model, if it cannot."""
    length = segments.typical_length
    if not length or 1 - segments.filled_share < COVERED_SHARE:
        return Note(
            "The spectral likelihood needs segments of at least {rows} rows with few gaps, "
            "and the data have none. Use {} and the exact likelihood.",
            option("band", "full"),
            rows=SHORTEST_SEGMENT,
        )
    count = int(frequencies.used(fft.rfftfreq(length), length).sum())
    needed = max(
        4, math.ceil((structure.size - structure.mean_part.stop) / structure.channels**2) + 1
    )
    if count >= needed:
        return None
    return (
        f"The band holds too few frequencies: {count} in segments of {length} rows, and this "
        f"model needs {needed}. Widen the band, lower the order, or bring longer trials."
    )


def _taper(length: int) -> FloatArray:
    """Tukey's, with unit sum of squares."""
    from_end = np.minimum(np.arange(length), np.arange(length)[::-1]) + 0.5
    taper = (
        np.sin(np.pi / 2 * np.minimum(from_end / min(TAPER_RISE * length, LONGEST_TAPER_RISE), 1))
        ** 2
    )
    return np.asarray(taper / np.linalg.norm(taper))


def _kernel(
    freqs: FloatArray, taper: FloatArray, design: FloatArray, solver: FloatArray, nodes: int
) -> FloatArray:
    """How much each ordinate takes from each of ``2 * nodes`` frequencies around the circle."""
    times = np.arange(len(taper))
    basis = taper * np.exp(-2j * np.pi * np.outer(freqs, times))
    basis -= basis @ design @ solver
    response = fft.ifft(basis * np.exp(1j * np.pi * times / (2 * nodes)), 2 * nodes, axis=1)
    return np.asarray(np.abs(response) ** 2 * (2 * nodes))


def _folded(kernel: FloatArray, reach: Band) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The grid, and the kernel on it. What a filter took out beyond the band cannot leak in."""
    nodes = kernel.shape[1] // 2
    grid = (np.arange(nodes) + 0.5) / (2 * nodes)
    kept = (grid >= reach[0]) & (grid <= reach[1])
    positive, negative = kernel[:, :nodes][:, kept], kernel[:, : nodes - 1 : -1][:, kept]
    restore = (kernel.sum(axis=1) / (positive + negative).sum(axis=1))[:, None]
    return grid[kept], restore * (positive + negative), restore * (positive - negative)


def _stencil(centres: FloatArray, variances: FloatArray, adjacent: BoolArray) -> FloatArray:
    """Weights on each bin's centre and its neighbours' with the bin's own mean and variance."""
    stencil, steps = np.eye(len(centres)), np.diff(centres)
    inner = 1 + np.flatnonzero(adjacent[:-1] & adjacent[1:])
    before, after = steps[inner - 1], steps[inner]
    for neighbour, step in ((inner - 1, before), (inner + 1, after)):
        stencil[inner, neighbour] = np.minimum(variances[inner] / (step * (before + after)), 0.25)
        stencil[inner, inner] -= stencil[inner, neighbour]
    return stencil
