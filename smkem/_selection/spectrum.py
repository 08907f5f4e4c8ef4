"""What the channels' own spectra show: a filter's band, lines such as the mains, and rhythms.

A filter acts on every channel alike, and its edges are steeper and deeper than anything that a
low-order system makes in all of its channels. A line keeps its phase. Whether a rhythm is noise is
for the tests to say.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, optimize, signal, stats

from smkem._components.cycles import cycle_spectrum
from smkem._components.rhythms import Rhythms
from smkem._constants import (
    CLEAR_Z,
    DRIFT_FREQUENCY,
    FILTER_HEADROOM,
    FINDING_LEVEL,
    HIGH_PASS_DEPTH,
    KEPT_PHASE,
    LOW_PASS_DEPTH,
    MAINS,
    MAINS_DRIFT,
    MOST_LINES,
    NOTCH_DEPTH,
    PEAK_HEIGHT,
    RESOLVING_LENGTH,
    RHYTHM_WIDTHS,
    STEEPEST_SIGNAL,
    STRONG_LINE,
    USUAL_RATES,
)
from smkem._likelihood.periodogram import Periodogram
from smkem._likelihood.segments import Segments
from smkem._types import Band, FloatArray

_DECIBEL = 10 / np.log(10)
_PIECES_TO_REFINE = 1 << 17
# Segments much longer than those that resolve a line would spread one that wanders.
_SEARCH_LENGTH = 2 * RESOLVING_LENGTH
# The phase is compared at a short lag for a wandering line, and at a long one for a weak line.
_LAGS_OF_PHASE = RESOLVING_LENGTH // 8, RESOLVING_LENGTH // 2
# Of a peak over its surroundings.
_HEIGHTS = 2.0 ** np.arange(-1, 7)


@dataclass(frozen=True)
class Welch:
    """Each channel's power spectrum, under a taper that leaks little, without frequency zero."""

    pieces: FloatArray  # (piece, time, channel), each less its mean
    freqs: FloatArray
    power: FloatArray  # (frequency, channel), with the variance as its mean
    count: float  # how many independent values each is the mean of

    @classmethod
    def of(cls, segments: Segments, longest: int) -> "Welch":
        groups, _ = segments.read(segments.typical_length)
        length = min(max(groups, key=np.size).shape[1], longest)
        starts = [
            np.linspace(0, group.shape[1] - length, 2 * group.shape[1] // length - 1).astype(int)
            if group.shape[1] >= length
            else np.zeros(0, int)
            for group in groups
        ]
        pieces = np.concatenate(
            [
                group[:, first[:, None] + np.arange(length)].reshape(-1, length, group.shape[2])
                for group, first in zip(groups, starts, strict=True)
            ]
        )
        pieces -= pieces.mean(axis=1, keepdims=True)
        taper = np.sin(np.pi * (np.arange(length) + 0.5) / length) ** 2
        waves = fft.rfft(pieces * (taper / np.linalg.norm(taper))[:, None], axis=1)[:, 1:]
        # Pieces of different volatility count for fewer, and so do those that overlap.
        levels = (np.diff(pieces, axis=1) ** 2).sum(axis=(1, 2))
        count = 0.9 * levels.sum() ** 2 / (levels**2).sum() * segments.recording.distinct_share
        power = (np.abs(waves) ** 2).mean(axis=0) + 1e-300
        return cls(pieces, fft.rfftfreq(length)[1:], power, max(float(count), 1.0))

    @property
    def length(self) -> int:
        return int(self.pieces.shape[1])

    def background(self, reach: int) -> FloatArray:
        """The running median over ``reach`` frequencies on each side."""
        median = ndimage.median_filter(self.power, size=(2 * reach + 1, 1), mode="mirror")
        return np.asarray(median / (1 - 1 / (9 * self.count)) ** 3)  # the median of a gamma


def find_band(segments: Segments) -> Band:
    """In cycles per observation; (0, 0.5) for data that show no filter."""
    welch = Welch.of(segments, 2048)
    # Groups of frequencies that hold enough values for a level good to about a decibel.
    starts, least = [0], int(np.ceil(20 / welch.count))
    while (following := starts[-1] + max(least, starts[-1] // 40)) <= len(welch.freqs) - least:
        starts.append(following)
    sizes = np.diff([*starts, len(welch.freqs)])
    freqs = np.add.reduceat(welch.freqs, starts) / sizes
    levels = _DECIBEL * np.add.reduceat(np.log(welch.power), starts) / sizes[:, None]
    errors = _DECIBEL * np.sqrt(np.minimum(sizes, 2) / (sizes * welch.count))
    smooth = ndimage.median_filter(levels, size=(5, 1), mode="nearest")
    high = _upper_edge(freqs, smooth, sizes)
    low = _lower_edge(freqs, smooth, errors, high)
    # Strong drifts show through a high-pass. Beside a low-pass, a slight fall is sign enough.
    slow = np.flatnonzero(freqs < DRIFT_FREQUENCY * high)
    if high < 0.5 and not low and len(slow) > 3:
        top = int(np.argmax(smooth[slow].mean(axis=1)))
        low = float(1.3 * freqs[top]) * bool((smooth[top] - smooth[0]).min() > 3 * errors[0])
    # A filter's own shoulder is no peak, since it stands out on one side only.
    low = min([low, *(0.85 * _peaks(freqs, smooth, low / 1.6, low / 0.85))])
    return (low, high) if 3 * low < 2 * high else (0.0, high)


def confirmed_band(segments: Segments, stated: Band) -> Band:
    """A recording's stated band, less any edge beyond which some channel keeps its power.

    Settings may describe other channels, or a signal from which these were derived.
    """
    welch, (low, high) = Welch.of(segments, 2048), stated

    def falls(inside: Band, beyond: Band) -> bool:
        parts = [welch.power[(welch.freqs > a) & (welch.freqs < b)] for a, b in (inside, beyond)]
        if not all(map(len, parts)):
            return True
        passed, stopped = (_DECIBEL * np.log(np.median(part, axis=0)) for part in parts)
        return bool((passed - stopped).min() > HIGH_PASS_DEPTH)

    # Strong drifts show through a high-pass, and to believe one that low costs little.
    is_high_passed = low < DRIFT_FREQUENCY or falls((low, min(2 * low, high)), (0, low / 2))
    is_low_passed = falls((max(low, high / 2), high), (1.2 * high, 0.5))
    return low * is_high_passed, high if is_low_passed else 0.5


def _upper_edge(freqs: FloatArray, levels: FloatArray, sizes: FloatArray) -> float:
    later = np.maximum.accumulate(levels[::-1])[::-1]
    for index in np.flatnonzero((levels.max(axis=0) - later).min(axis=1) > LOW_PASS_DEPTH):
        below = (freqs < 0.6 * freqs[index]) & (freqs > 0.15 * freqs[index])
        if below.sum() < 2:
            continue
        passed = np.quantile(levels[below].repeat(sizes[below], axis=0), 0.25, axis=0)
        if (passed - later[index]).min() > LOW_PASS_DEPTH:
            break
    else:
        return 0.5
    # Against this scale a Butterworth filter's slope is a straight line.
    octaves, curve = np.log2(np.tan(np.pi * np.minimum(freqs, 0.4999))), levels.mean(axis=1)
    shoulder = np.flatnonzero(curve[:index] > curve[index] + 15)[-1]
    slope = (curve[shoulder] - curve[index]) / (octaves[index] - octaves[shoulder])
    line = curve[shoulder] + slope * (octaves[shoulder] - octaves[:shoulder])
    flat = np.flatnonzero(line - curve[:shoulder] > FILTER_HEADROOM)
    # That slope may be largely the signal's. The filter starts where no signal falls so fast.
    lasting = later.mean(axis=1)
    slopes = 4 * (lasting - np.interp(2**0.25 * freqs, freqs, lasting))[: index + 1]
    steep = np.flatnonzero(slopes > STEEPEST_SIGNAL)
    if not len(steep) or not len(gentle := np.flatnonzero(slopes[: steep[-1]] <= STEEPEST_SIGNAL)):
        return 0.5
    octave = max([octaves[gentle[-1]] - 0.5, *octaves[flat[-1:]]])
    peaks = _peaks(freqs, levels, 0, freqs[shoulder])
    return float(min(max([np.arctan(0.85 * 2**octave) / np.pi, *(1.15 * peaks)]), 0.5))


def _peaks(freqs: FloatArray, levels: FloatArray, first: float, last: float) -> FloatArray:
    """Between these frequencies, those at which some channel stands out on both sides."""
    found = []
    for level in levels.T:
        for index in signal.find_peaks(level, prominence=PEAK_HEIGHT)[0]:
            start, stop = np.searchsorted(freqs, [freqs[index] / 1.5, freqs[index] * 1.5])
            base = max(level[start : index + 1].min(), level[index:stop].min())
            if first <= freqs[index] <= last and level[index] > base + PEAK_HEIGHT:
                found.append(freqs[index])
    return np.array(found)


def _lower_edge(freqs: FloatArray, levels: FloatArray, errors: FloatArray, high: float) -> float:
    curve = levels.mean(axis=1)
    for index in np.flatnonzero(freqs < high / 2):
        octave = slice(index, max(np.searchsorted(freqs, 2 * freqs[index], "right"), index + 3))
        depth = np.median(levels[octave], axis=0) - levels[: index + 1].min(axis=0)
        is_level = curve[index] > np.median(curve[octave]) - 3
        if is_level and depth.min() > HIGH_PASS_DEPTH + 3 * errors[0]:
            return float(1.6 * freqs[index])
        # The floor of a stop band is level too, but far below what follows, or made of drifts.
        is_high = curve[index] > np.median(curve[freqs < high / 2]) - 10
        if is_level and is_high and freqs[index] > DRIFT_FREQUENCY * high:
            break
    return 0.0


def find_notches(segments: Segments, band: Band) -> list[Band]:
    """Narrow segments of the band in which every channel has lost power."""
    welch = Welch.of(segments, min(512, segments.rows // 16))
    dips = _DECIBEL * np.log(welch.background(max(6, welch.length // 24)) / welch.power)
    dip, error = dips.mean(axis=1), _DECIBEL / np.sqrt(welch.count)
    found = (dip > NOTCH_DEPTH + 4 * error) & (dips.min(axis=1) > NOTCH_DEPTH + error)
    found &= (welch.freqs > band[0] + 3 / welch.length) & (welch.freqs < band[1])
    notches = []
    for (span,) in ndimage.find_objects(ndimage.label(dip > 1.5)[0]):
        first, last = welch.freqs[span][[0, -1]]
        # A dip of nearly an octave is the valley between slow waves and a rhythm.
        if found[span].any() and last < 1.6 * first:
            margin = (last - first) / 2 + 1.5 / welch.length
            notches.append((float(first - margin), float(min(last + margin, 0.5))))
    return notches


class Sinusoid(NamedTuple):
    """In cycles per observation."""

    frequency: float
    sidebands: float  # how far its power reaches on each side; zero if it is a pure sinusoid
    is_mains: bool = True


def find_lines(segments: Segments, rate: float | None, *, is_asked: bool = False) -> list[Sinusoid]:
    """The most prominent first.

    A rhythm of the signal can be a narrow peak too. So unless a line ``is_asked`` for, it must be
    the mains or hold its phase throughout.
    """
    welch = Welch.of(segments, _SEARCH_LENGTH)
    background = welch.background(max(6, welch.length // 64))
    ratios = welch.power / background
    limit = stats.gamma.isf(FINDING_LEVEL / ratios.size, welch.count) / welch.count
    # The top of a broad rhythm stands above the background too, but not above its own neighbours.
    is_resolved = welch.length >= RESOLVING_LENGTH
    sharpness = welch.power / welch.background(5) if is_resolved else ratios
    lagged = _autocovariances(welch.pieces)
    lines: list[Sinusoid] = []
    possible: Sequence[float] = [rate] if rate else USUAL_RATES
    for index in np.argsort(-ratios.max(axis=1))[: 8 * MOST_LINES]:
        channel, near = int(np.argmax(ratios[index])), welch.freqs[index]
        is_new = all(abs(near - f) > max(3 / welch.length, reach) for f, reach, _ in lines)
        is_peak = ratios[index, channel] >= 1.2 * limit and sharpness[index, channel] >= limit
        if not (is_new and is_peak and index >= max(2, welch.length // 100)):
            continue
        frequency = _peak(lagged[:, channel], near, 1 / welch.length)
        # Short pieces do not resolve a resonance, whose own height then sets what chance can do.
        top = welch.power[index - 1 : index + 2, channel].max()
        level = background[index, channel] if is_resolved else top
        error = 0.25 / welch.length
        rates = [each for each in possible if _is_mains(frequency, each, lines, error)]
        # The mains may wander, but its phase holds for a second at any rate of sampling.
        edges = [max(edge, int(min(rates, default=0) / 2)) for edge in _LAGS_OF_PHASE]
        is_mains = bool(rates)
        phase = lagged[:, channel], frequency, level, welch.count
        if is_mains or is_asked:
            is_line = any(_keeps_phase(*phase, edge, 0.0) for edge in edges)
        else:
            is_line = _keeps_phase(*phase, welch.length, 1.0)
        if not is_line:
            continue
        frequency = _refined(segments, channel, frequency, 0.5 / welch.length)
        if is_mains or is_asked or _is_whole_peak(segments, channel, frequency, lagged, welch):
            is_strong = ratios[index, channel] > STRONG_LINE
            sidebands = _sidebands(welch, index, channel) if is_strong else 0.0
            lines.append(Sinusoid(frequency, sidebands, is_mains))
            possible = rates or possible
    return lines[:MOST_LINES]


def _is_mains(frequency: float, rate: float, stronger: list[Sinusoid], error: float) -> bool:
    """Aliases of high harmonics lie everywhere, so they count only beside another of the family."""
    numbers = np.arange(1, MOST_LINES + 1)
    if not any(line.is_mains for line in stronger):
        numbers = numbers[(numbers == 1) | (numbers * min(MAINS) <= rate / 2)]
    family = np.outer(MAINS, numbers) / rate
    distances = np.abs(np.abs(family - np.round(family)) - frequency)
    return bool((distances <= MAINS_DRIFT * family + error).any())


def _is_whole_peak(
    segments: Segments, channel: int, frequency: float, lagged: FloatArray, welch: Welch
) -> bool:
    """Whether one sinusoid for each whole segment has the power that shorter pieces show."""
    if segments.typical_length <= welch.length:
        return True
    whole = _long_pieces(segments, channel)[:, :, 0]
    wave = np.exp(2j * np.pi * frequency * np.arange(whole.shape[1]))
    power = 2 * np.mean(np.abs(whole @ wave / len(wave)) ** 2)
    return bool(power > KEPT_PHASE * _amplitude(lagged[:, channel], frequency, 16, 128)[0])


def _sidebands(welch: Welch, index: int, channel: int) -> float:
    """A line whose amplitude or phase moves has power beside it, which no sinusoid takes out."""
    if welch.length < RESOLVING_LENGTH / 2:
        return 0.0
    ratios = welch.power[:, channel] / welch.background(welch.length // 16)[:, channel]
    distance = np.abs(np.arange(len(ratios)) - index)
    by_distance = np.bincount(distance, ratios) / np.bincount(distance)
    level = np.convolve(by_distance, np.ones(3) / 3, "valid") < 1.5 + 1 / np.sqrt(welch.count)
    reach = int(np.argmax(level))
    # There they add half to a background that they have raised. They fall with the square of the
    # distance, and the channels share them, so what stays would make a link.
    return 4 * reach / welch.length if reach > 3 else 0.0


def strongest_line(segments: Segments) -> float:
    if not (lines := find_lines(segments, None, is_asked=True) if segments.spans else []):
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


def _amplitude(lagged: FloatArray, frequency: float, first: int, last: int) -> tuple[float, float]:
    """Of the autocovariance's wave between these lags; and its error, for one unit white piece."""
    length = len(lagged)
    lags = np.arange(length)
    wave, overlap = np.cos(2 * np.pi * frequency * lags), 1 - lags / length
    weights = wave * np.sin(np.pi * np.clip((lags - first) / (last - first), 0, 1))
    size = weights @ (wave * overlap)
    return weights @ lagged / size, np.sqrt(weights**2 @ overlap / length) / size


def _keeps_phase(
    lagged: FloatArray, frequency: float, background: float, count: float, edge: int, share: float
) -> bool:
    """Beyond `KEPT_PHASE`, it must keep this ``share`` as far as the errors can tell."""
    edge = min(edge, len(lagged) // 2)
    early, early_error = _amplitude(lagged, frequency, edge // 4, edge // 2)
    late, error = _amplitude(lagged, frequency, edge * 3 // 4, edge * 7 // 4)
    # A broad rhythm has died out by both lags, and then they differ by chance alone.
    start = _amplitude(lagged, frequency, min(edge // 4, 16), min(edge // 2, 128))[0]
    unit = background / np.sqrt(count)
    doubt = 0.1 * early + 3 * unit * np.hypot(early_error, error)
    return bool(late > max(KEPT_PHASE * max(start, early), 3 * unit * error, share * early - doubt))


def _long_pieces(segments: Segments, channel: int) -> FloatArray:
    group = max(segments.read(segments.typical_length)[0], key=np.size)
    return group[: max(_PIECES_TO_REFINE // group.shape[1], 1), :, [channel]]


def _refined(segments: Segments, channel: int, near: float, reach: float) -> float:
    """Least squares takes a line out of long segments only if its frequency is that exact."""
    if segments.typical_length <= _SEARCH_LENGTH:
        return near
    return _peak(_autocovariances(_long_pieces(segments, channel))[:, 0], near, reach)


def find_rhythms(seen: Periodogram, names: tuple[Hashable, ...]) -> Rhythms | None:
    """Up to two in each channel.

    Around each bin the log spectrum is regressed on a parabola, which takes slopes and broad
    resonances, and a peak of each width and height competes for what that leaves.
    """
    freqs, weights = seen.freqs, seen.weights
    if len(freqs) < 10:
        return None
    distance, span = freqs - freqs[:, None], np.ptp(freqs)  # (centre, bin)
    reach = max(span / 10, 4 * float(np.median(np.diff(freqs))))
    window = (weights * (np.abs(distance) <= reach))[:, :, None]
    parabola = (distance / reach)[:, :, None] ** np.arange(3)
    weighted = (parabola * window).swapaxes(1, 2)
    regress = np.linalg.pinv(weighted @ parabola, hermitian=True) @ weighted
    widths, heights = (
        grid.ravel() for grid in np.meshgrid(span * np.array(RHYTHM_WIDTHS), _HEIGHTS)
    )
    peaks = np.log1p(heights / (1 + (2 * distance[:, :, None] / widths) ** 2))
    smooth = regress @ peaks
    peaks -= parabola @ smooth
    logs = np.log(np.einsum("fii->fi", seen.matrices).real)
    # The fall in the sum of squares, in units of a bin's variance, as (centre, shape, channel).
    gains = 2 * (peaks * window).swapaxes(1, 2) @ logs - (peaks**2 * window).sum(axis=1)[..., None]
    gains /= 1 + 1 / weights.mean()
    gains[:2] = gains[-1:] = 0  # an end has no two sides
    found = []
    for channel, gain in enumerate(gains.transpose(2, 0, 1)):
        for _ in range(2):
            centre, shape = np.unravel_index(gain.argmax(), gain.shape)
            if gain[centre, shape] < CLEAR_Z**2:
                break
            floor = np.exp(regress[centre, 0] @ logs[:, channel] - smooth[centre, 0, shape])
            top = cycle_spectrum(freqs[[centre]], widths[[shape]], freqs[[centre]])[0].item()
            found.append((channel, freqs[centre], widths[shape], heights[shape] * floor / top))
            gain[np.abs(distance[centre]) < 0.6 * reach] = 0
    if not found:
        return None
    channels, *settings = np.array(found, dtype=float).T
    frequencies, bandwidths, variances = (tuple(each.tolist()) for each in settings)
    having, owners = np.unique(channels.astype(int), return_inverse=True)
    return Rhythms(
        channels=tuple(names[channel] for channel in having),
        label="rhythm",
        owners=tuple(owners.tolist()),
        frequencies=frequencies,
        bandwidths=bandwidths,
        variances=variances,
    )
