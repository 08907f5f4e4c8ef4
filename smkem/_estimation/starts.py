"""Starting values: least squares on lagged sums from which some noise has been taken out."""

import numpy as np
from scipy import linalg

from smkem._components.cointegrated import Restriction
from smkem._components.indicators import IndicatedSignal
from smkem._components.rhythms import Rhythms
from smkem._components.signal import by_lag, pulled_inside
from smkem._components.smooth import Colored, Common
from smkem._components.structure import Structure
from smkem._constants import EXPLOSIVE_ROOT, FEW_CHANNELS
from smkem._estimation.johansen import levels, reduced_rank
from smkem._likelihood.interface import Likelihood
from smkem._likelihood.periodogram import Periodogram
from smkem._likelihood.recording import TREND_TERMS
from smkem._likelihood.whittle import SpectralLikelihood, is_stable
from smkem._types import FloatArray

_LARGEST_ROOT = 0.995
_ROWS_FOR_A_MOMENT = 25
_BACKGROUND_SHARE, _ENVELOPE_STEPS = 0.6, 12
# Power above the curve counts this much against it, and power below it in full.
_ABOVE = 0.1
FURTHER_LAGS = 2
_MOMENT_STEPS = 10
# As shares of the most noise that a channel has room for.
_LEAST, _MOST, _LONGEST_STEP = 0.05, 0.95, 0.15


def definite(covariance: FloatArray) -> FloatArray:
    values, vectors = np.linalg.eigh(covariance)
    floor = max(-values[0], 1e-10 * values[-1])
    return np.asarray((vectors * np.maximum(values, floor)) @ vectors.T)


class Starts:
    """Starts for one structure, which differ in how much of each channel they call noise."""

    def __init__(self, structure: Structure, likelihood: Likelihood) -> None:
        self.structure, self._likelihood = structure, likelihood
        self.covariance = definite(likelihood.lagged_covariance(structure.order))
        channels, lags = structure.channels, structure.order + 1
        if any(known := [structure.known_noise.get(channel, 0) for channel in range(channels)]):
            everywhere = np.diag(np.tile(known, lags))
            excess = linalg.eigvalsh(everywhere, self.covariance)[-1]
            self.covariance -= everywhere / max(excess / 0.9, 1)
        # No channel has more noise than what its neighbours in time and space leave unexplained.
        precision = np.linalg.inv(self.covariance).diagonal().reshape(lags, channels)
        self.ceiling = np.zeros(channels)
        noisy = list(structure.noisy)
        self.ceiling[noisy] = 1 / precision.max(axis=0)[noisy]

    def with_noise(self, shares: float | FloatArray) -> FloatArray:
        """The start whose noise is these shares of the most that the data leave room for."""
        structure = self.structure
        noise = self.ceiling * shares
        if noise.any():
            everywhere = np.diag(np.tile(noise, structure.order + 1))
            excess = linalg.eigvalsh(everywhere, self.covariance)[-1]
            noise *= np.max(shares) / excess
        signal = self.covariance - np.diag(np.tile(noise, structure.order + 1))
        return self._from_signal(signal, noise)

    def with_background(self) -> list[FloatArray]:
        """Starts whose coloured noise lies under each spectrum: with any rhythms, and without."""
        structure, likelihood = self.structure, self._likelihood
        if not isinstance(likelihood, SpectralLikelihood):
            return []
        if (split := split_background(structure, likelihood)) is None:
            return []
        splits, (noise, rest) = [split], split
        for component, span, positions in structure.parts:
            if isinstance(component, Rhythms):
                noise, peaks = noise.copy(), np.zeros_like(rest.matrices)
                noise[span] = component.as_seen
                own = component.spectrum(noise[span], rest.freqs).density
                peaks[:, positions[:, None], positions] = own
                splits.insert(0, (noise, rest.less(peaks)))
        starts = []
        for noise, rest in splits:
            signal = definite(rest.lagged_covariance(structure.order))
            starts.append(
                np.where(np.isnan(noise), self._from_signal(signal, self.ceiling / 2), noise)
            )
        return starts

    def _with_shared_noise(self, own: FloatArray) -> list[FloatArray]:
        """From a start whose noise is mostly each channel's own, one with a strong slow source.

        A shared source and a pair of links explain the same coherence, and no ascent leads from the
        one to the other.
        """
        theta, sources = own.copy(), self._shared_sources()
        for span, signs in sources:
            theta[self.structure.noise_pivots] /= 3
            theta[span] = np.pad(signs / 2, (0, len(own[span]) - len(signs)), constant_values=1)
        return [theta] if sources else []

    def _shared_sources(self) -> list[tuple[slice, FloatArray]]:
        """Each one's place in ``theta``, and the signs with which its channels move together."""
        return [
            (span, np.copysign(1, np.linalg.eigh(self.covariance[np.ix_(at, at)])[1][:, -1]))
            for component, span, at in self.structure.parts
            if isinstance(component, Common)
        ]

    def from_moments(self) -> list[FloatArray]:
        """The start that the autocovariances give, if several channels have data enough for it."""
        structure, likelihood = self.structure, self._likelihood
        channels, lags = structure.channels, structure.order + FURTHER_LAGS
        is_ample = likelihood.nobs >= _ROWS_FOR_A_MOMENT * channels * lags
        is_ample &= likelihood.longest > 2 * lags
        is_stationary_var = not (structure.has_indicators or structure.signal.integrated)
        if not (channels > 2 and structure.noisy and is_ample and is_stationary_var):
            return []
        covariance = definite(self._likelihood.lagged_covariance(lags))
        stacked, sigma, noise = solve_moments(covariance, structure.order, np.sign(self.ceiling))
        coefs = pulled_inside(by_lag(stacked), _LARGEST_ROOT)
        return [structure.start(np.hstack(list(coefs)), sigma, noise)]

    def _from_signal(self, signal: FloatArray, noise: FloatArray) -> FloatArray:
        structure, channels = self.structure, self.structure.channels
        # The VAR is that of each signal's first indicator.
        present = structure.signal.references
        past = (channels * np.arange(1, structure.order + 1)[:, None] + present).ravel()
        cross = signal[np.ix_(past, present)]
        stacked = np.asarray(np.linalg.solve(signal[np.ix_(past, past)], cross).T)
        sigma = signal[np.ix_(present, present)] - stacked @ cross
        loadings = np.zeros(0)
        if isinstance(structure.signal, IndicatedSignal):
            others, first = structure.signal.loaded[0], present[structure.signal.loaded[1]]
            loadings = signal[others, first] / signal[first, first]
            noise[others] += signal[others, others] - loadings * signal[others, first]
        coefs = pulled_inside(by_lag(stacked), _LARGEST_ROOT)
        theta = structure.start(np.hstack(list(coefs)), sigma, noise)
        if structure.restriction is not None:
            return self._of_rank(theta, structure.restriction, signal)
        theta[structure.loading_part] = loadings
        for span, signs in self._shared_sources():
            theta[span][: len(signs)] *= signs
        return theta

    def _of_rank(self, theta: FloatArray, tied: Restriction, signal: FloatArray) -> FloatArray:
        """With Johansen's relations, and the regression of the changes on them and their lags."""
        structure, recording = self.structure, self._likelihood.recording
        order, k, rank = structure.order, structure.channels, len(tied.relations)
        terms = TREND_TERMS[recording.trend]
        inner = terms == 2 and not len(tied.drifts)
        vectors = reduced_rank(levels(recording), order, terms, inner=inner)[1][:, :rank]
        relations = np.linalg.solve(vectors[:rank].T, vectors.T)
        changes = np.kron(np.eye(order, order + 1) - np.eye(order, order + 1, 1), np.eye(k))
        past = np.vstack([relations @ np.eye(k, len(signal), k), changes[k:]])
        slopes = np.linalg.solve(past @ signal @ past.T, past @ signal @ changes[:k].T).T
        error = changes[:k] - slopes @ past
        own = structure.signal.values(-error[:, k:], error @ signal @ error.T)
        theta[structure.parts[0].span], theta[tied.relations] = own, relations[:, rank:]
        return tied.applied(theta)

    def first(self) -> list[FloatArray]:
        """The starts that every fit tries; the first is the one for a large model."""
        if not self.structure.is_white:
            own = self.with_background() or [self.with_noise(0.6)]
            return [own[0], *self._with_shared_noise(own[-1]), *own[1:]]
        shares = (0.8, 0.15) if self.structure.noisy else (0,)
        return [*self.from_moments(), *map(self.with_noise, shares)][:2]

    def further(self) -> list[FloatArray]:
        """Starts for when optima compete: which channel holds the noise is what they dispute."""
        structure = self.structure
        # Each ascent is costly, and no few starts cover the choices.
        if len(structure.noisy) > 6 or not structure.is_white:
            return []
        starts = [self.with_noise(share) for share in (0.97, 0.5, 0.01)]
        if len(structure.noisy) > 1:
            for channel in structure.noisy:
                alone = np.arange(structure.channels) == channel
                starts.append(self.with_noise(np.where(alone, 0.9, 0.02)))
                if len(structure.noisy) > 2:
                    starts.append(self.with_noise(np.where(alone, 0.02, 0.9)))
        return starts


def admissible(structure: Structure, theta: FloatArray) -> FloatArray:
    """A start near ``theta`` that obeys the constraints, is stable and is off the boundary."""
    theta = theta.copy()
    # At a pivot of zero the gradient vanishes, so an ascent could never leave it.
    pivots = structure.pivots
    least = 1e-2 * np.sqrt(structure.at(theta).sigma.diagonal().min()) + 1e-9
    theta[pivots] = np.where(np.abs(theta[pivots]) < least, least, theta[pivots])
    radius = EXPLOSIVE_ROOT if structure.signal.integrated else 1.0
    for shrink in (1, 0.99, 0.95, 0.9, 0.8, 0.6, 0.3, 0):
        shrunk = theta.copy()
        shrunk[structure.coef_positions] *= (
            shrink ** np.arange(1, structure.order + 1)[:, None, None]
        )
        shrunk = structure.constrain(shrunk)
        if is_stable(structure.at(shrunk).coefs, radius - 1e-9):
            return shrunk
    if structure.signal.integrated:  # whose exact likelihood exists whatever the roots
        return structure.constrain(theta)
    raise ValueError(
        "The fixed coefficients leave no stable VAR to start from. Check their values, or pass "
        "start_params that are stable together with them."
    )


def split_background(
    structure: Structure, likelihood: SpectralLikelihood
) -> tuple[FloatArray, Periodogram] | None:
    """``theta`` with NaN but for the coloured noise, and the periodogram without that noise.

    It calls each channel's smooth background noise. White noise can be no stronger than a
    spectrum's weakest part, so it leaves that to the signal, and an ascent may not get away.
    """
    seen, theta = likelihood.periodogram, np.full(structure.size, np.nan)
    power = np.einsum("fii->fi", seen.matrices).real
    noise = np.zeros(power.shape)
    # Among many channels most of the power is shared, and only the rest can be each one's noise.
    if structure.channels > FEW_CHANNELS:
        coherency = seen.matrices.real / np.sqrt(power[:, :, None] * power[:, None])
        power = power / np.linalg.pinv(coherency.mean(axis=0), hermitian=True).diagonal()
    for component, span, positions in structure.parts:
        if isinstance(component, Colored):
            theta[span], noise[:, positions] = _envelope(component, seen.freqs, power[:, positions])
    if not noise.any():
        return None
    return theta, seen.less(noise[:, :, None] * np.eye(len(power.T), dtype=complex))


def _envelope(
    colored: Colored, freqs: FloatArray, power: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Gauss-Newton steps on the log spectrum, with weights that keep the curve under the peaks."""
    channels = power.shape[1]
    rows = colored.start(np.exp(np.log(power).mean(axis=0))).reshape(channels, -1)
    own = np.arange(channels)
    for _ in range(_ENVELOPE_STEPS):
        spectrum = colored.spectrum(rows.ravel(), freqs)
        curve = spectrum.density[:, own, own].real.T
        slopes = 2 * spectrum.gains.reshape(len(freqs), channels, -1)
        slopes = slopes.swapaxes(0, 1) / curve[:, :, None]
        slopes[:, :, 0] *= rows[:, :1]  # the size moves by its logarithm
        excess = np.log(power.T / curve)
        weighted = slopes.swapaxes(1, 2) * np.where(excess > 0, _ABOVE, 1)[:, None]
        ridge = 0.02 * np.diag(np.arange(rows.shape[1]) > 0)
        pull = weighted @ excess[:, :, None] - ridge @ rows[:, :, None]
        step = np.clip(np.linalg.solve(weighted @ slopes + ridge, pull)[:, :, 0], -1, 1)
        rows[:, 0] *= np.exp(step[:, 0])
        rows[:, 1:] += step[:, 1:]
    rows[:, 0] *= np.sqrt(_BACKGROUND_SHARE)
    return rows.ravel(), colored.spectrum(rows.ravel(), freqs).density[:, own, own].real


def solve_moments(
    covariance: FloatArray, order: int, is_noisy: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The stacked coefficients, the innovation covariance and the noise variances ``R``.

    The error of the signal's own prediction has the covariance ``-A[j] R`` with the observation
    ``j`` rows before, and none with those beyond the order. Solving that is consistent, so with
    ample data it lands next to the highest optimum, which one share for all channels may miss.
    ``covariance`` is that of a row and the ``order + FURTHER_LAGS`` before it. The equations are
    weighted as in three-stage least squares, and Gauss-Newton steps come down from the most noise.
    """
    channels, lags = len(is_noisy), len(is_noisy) * order
    now, past, own = slice(channels), slice(channels, None), slice(channels, channels + lags)
    room = 1 / np.linalg.inv(covariance).diagonal().reshape(-1, channels).max(axis=0)
    inverse = np.linalg.inv(covariance[past, past])
    plain = covariance[now, past] @ inverse
    precision = np.linalg.inv(covariance[now, now] - plain @ covariance[past, now])
    plain, inverse = plain[:, :lags], inverse[:lags, :lags]
    shares = np.full(channels, _MOST)
    for step in range(_MOMENT_STEPS + 1):
        noise = np.tile(shares * room * is_noisy, order)
        normal = covariance[own, own] - 2 * np.diag(noise) + noise[:, None] * inverse * noise
        stacked = np.linalg.solve(normal, (covariance[now, own] - plain * noise).T).T
        if step == _MOMENT_STEPS:
            break
        misfit = plain - stacked + (stacked * noise) @ inverse
        slope = (stacked * (precision @ misfit)).sum(axis=0).reshape(order, -1).sum(axis=0) * room
        kept = np.eye(lags) - noise[:, None] * inverse
        bend = (stacked.T @ precision @ stacked) * (
            inverse - kept.T @ np.linalg.solve(normal, kept)
        )
        bend = bend.reshape(order, channels, order, channels).sum(axis=(0, 2))
        bend *= np.outer(room * is_noisy, room * is_noisy)
        move = np.linalg.solve(bend + 1e-4 * np.eye(channels), slope)
        shares = np.clip(shares - np.clip(move, -_LONGEST_STEP, _LONGEST_STEP), _LEAST, _MOST)
    error, window = np.hstack([np.eye(channels), -stacked]), slice(channels + lags)
    signal = covariance[window, window] - np.diag(np.tile(noise[:channels], order + 1))
    units = np.sqrt(np.outer(room, room))
    values, vectors = np.linalg.eigh(error @ signal @ error.T / units)
    return stacked, (vectors * np.maximum(values, _LEAST)) @ vectors.T * units, noise[:channels]
