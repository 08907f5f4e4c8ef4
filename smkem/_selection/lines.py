"""Sinusoids, such as the mains, its harmonics and their aliases."""

from typing import NamedTuple

import numpy as np
from scipy import fft, optimize, stats

from smkem._constants import (
    FINDING_LEVEL,
    KEPT_PHASE,
    MOST_LINES,
    RESOLVING_LENGTH,
    STRONG_LINE,
    UNMISTAKABLE_LINE,
)
from smkem._likelihood.segments import Segments
from smkem._selection.welch import Welch
from smkem._types import FloatArray

_PIECES_TO_REFINE = 1 << 17
# Segments much longer than those that resolve a line would spread one that wanders.
_SEARCH_LENGTH = 2 * RESOLVING_LENGTH
# The phase is compared at a short lag for a wandering line, and at a long one for a weak line.
_LAGS_OF_PHASE = RESOLVING_LENGTH // 8, RESOLVING_LENGTH // 2


class Sinusoid(NamedTuple):
    """In cycles per observation."""

    frequency: float
    sidebands: float  # how far its power reaches on each side; zero if it is a pure sinusoid


def find_lines(segments: Segments) -> list[Sinusoid]:
    """The most prominent first."""
    welch = Welch.of(segments, _SEARCH_LENGTH)
    background = welch.background(max(6, welch.length // 64))
    ratios = welch.power / background
    limit = stats.gamma.isf(FINDING_LEVEL / ratios.size, welch.count) / welch.count
    # The top of a broad rhythm stands above the background too, but not above its own neighbours.
    is_resolved = welch.length >= RESOLVING_LENGTH
    sharpness = welch.power / welch.background(5) if is_resolved else ratios
    lagged = _autocovariances(welch.pieces)
    lines: list[Sinusoid] = []
    for index in np.argsort(-ratios.max(axis=1))[: 8 * MOST_LINES]:
        channel, near = int(np.argmax(ratios[index])), welch.freqs[index]
        is_new = all(abs(near - line) > max(3 / welch.length, reach) for line, reach in lines)
        is_peak = ratios[index, channel] >= 1.2 * limit and sharpness[index, channel] >= limit
        if not (is_new and is_peak and index >= max(2, welch.length // 100)):
            continue
        frequency = _peak(lagged[:, channel], near, 1 / welch.length)
        # Short pieces do not resolve a resonance, whose own height then sets what chance can do.
        is_clear = is_resolved or ratios[index, channel] > UNMISTAKABLE_LINE
        level = (background if is_clear else welch.power)[index, channel]
        edges = {min(welch.length // 2, edge) for edge in _LAGS_OF_PHASE}
        if any(
            _keeps_phase(lagged[:, channel], frequency, edge, level, welch.count) for edge in edges
        ):
            frequency = _refined(segments, channel, frequency, 0.5 / welch.length)
            is_strong = ratios[index, channel] > STRONG_LINE
            sidebands = _sidebands(welch, index, channel) if is_strong else 0.0
            lines.append(Sinusoid(frequency, sidebands))
    return lines[:MOST_LINES]


def _sidebands(welch: Welch, index: int, channel: int) -> float:
    """A line whose amplitude or phase moves has power beside it, which no sinusoid takes out."""
    if welch.length < RESOLVING_LENGTH / 2:
        return 0.0
    ratios = welch.power[:, channel] / welch.background(welch.length // 16)[:, channel]
    distance = np.abs(np.arange(len(ratios)) - index)
    by_distance = np.bincount(distance, ratios) / np.bincount(distance)
    level = np.convolve(by_distance, np.ones(3) / 3, "valid") < 1.5 + 1 / np.sqrt(welch.count)
    reach = int(np.argmax(level))
    return 2 * reach / welch.length if reach > 3 else 0.0


def strongest_line(segments: Segments) -> float:
    if not (lines := find_lines(segments) if segments.spans else []):
        raise ValueError("The data show no line. Give Line its frequency, or leave it out.")
    return lines[0].frequency


def strongest_peak(segments: Segments, band: tuple[float, float]) -> float:
    """The frequency in the band at which the power stands farthest above a power law."""
    if not segments.spans:
        raise ValueError("The trials are too short to find a peak in. Give Peak its frequency.")
    welch = Welch.of(segments, 128)
    inside = (welch.freqs >= band[0]) & (welch.freqs <= min(band[1], 0.49))
    freqs, logs = welch.freqs[inside], np.log(welch.power[inside]).mean(axis=1)
    if len(freqs) < 4:
        raise ValueError("The band holds too few frequencies to find a peak. Give its frequency.")
    excess = logs - np.polyval(np.polyfit(np.log(freqs), logs, 1), np.log(freqs))
    return float(freqs[np.argmax(np.convolve(excess, np.ones(3), "same"))])


def _autocovariances(pieces: FloatArray) -> FloatArray:
    """(lag, channel): sums of products over the length, which taper off toward the last lag."""
    length = pieces.shape[1]
    power = (np.abs(fft.rfft(pieces, 2 * length, axis=1)) ** 2).mean(axis=0)
    return np.asarray(fft.irfft(power, axis=0)[:length] / length)


def _peak(lagged: FloatArray, near: float, reach: float) -> float:
    """The top of the periodogram's sharp part, which the background's slope does not shift."""
    lags = np.arange(len(lagged))
    sharp = lagged * np.minimum(8 * lags / len(lags), 1) ** 2

    def depth(frequency: float) -> float:
        return float(-sharp @ np.cos(2 * np.pi * frequency * lags))

    step = 0.25 / len(lags)
    grid = np.minimum(near + np.arange(-reach, reach + step, step), 0.5)
    best = min(grid, key=depth)
    bounds = best - step, min(best + step, 0.5)
    options = {"xatol": 1e-3 * step}
    return float(optimize.minimize_scalar(depth, bounds=bounds, options=options).x)


def _keeps_phase(
    lagged: FloatArray, frequency: float, edge: int, background: float, count: float
) -> bool:
    length = len(lagged)
    lags = np.arange(length)
    wave = np.cos(2 * np.pi * frequency * lags)
    amplitudes, errors = [], []
    for first, last in ((edge // 4, edge // 2), (edge * 3 // 4, edge * 7 // 4)):
        weights = wave * np.sin(np.pi * np.clip((lags - first) / (last - first), 0, 1))
        size = weights @ (wave * (1 - lags / length))
        amplitudes.append(weights @ lagged / size)
        errors.append(
            background * np.sqrt(weights**2 @ (1 - lags / length) / (count * length)) / size
        )
    return bool(amplitudes[1] > max(KEPT_PHASE * amplitudes[0], 3 * errors[1]))


def _refined(segments: Segments, channel: int, near: float, reach: float) -> float:
    """Least squares takes a line out of long segments only if its frequency is that exact."""
    if segments.typical_length <= _SEARCH_LENGTH:
        return near
    group = max(segments.read(segments.typical_length)[0], key=np.size)
    pieces = group[: max(_PIECES_TO_REFINE // group.shape[1], 1), :, [channel]]
    return _peak(_autocovariances(pieces)[:, 0], near, reach)
