"""The exact likelihood of a recording, which is compressed as far as the parameters allow."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from smkem._components.structure import Parameters, Structure
from smkem._likelihood.compression import (
    Batch,
    Windows,
    complete_segments,
    group_by_pattern,
    make_batches,
    remainders,
    window_scatter,
)
from smkem._likelihood.information import Spectra, regular_inverse
from smkem._likelihood.interface import Evaluation
from smkem._likelihood.kalman import estep
from smkem._likelihood.kalman.filter import WINDOWS, Filter, InitialState, needed_window
from smkem._likelihood.recording import TREND_TERMS, Recording, Segment
from smkem._spectral import Blocks, companion, spectral_radius
from smkem._spectral.var import block_toeplitz
from smkem._types import FloatArray, IntArray

# Below this many smoother steps the exact pass is as cheap as any window.
_ALWAYS_EXACT_STEPS = 160
_MAX_SCATTER_SIDE = 4200
# For the variance of coloured noise: the nodes crowd where its spectrum is steep.
_EDGES = np.linspace(0, 1, 33) ** 3 / 2
_NODES, _WIDTHS = (_EDGES[1:] + _EDGES[:-1]) / 2, 2 * np.diff(_EDGES)


@dataclass(frozen=True)
class ExactStatistics:
    """Batches and windows whose log-likelihoods add up to the recording's, standardized.

    Unless a batch is too large to store, it holds no reference to the recording, so it is what
    gets sent to other processes.
    """

    batches: list[Batch]
    windows: Windows | None
    trials: int
    nobs: float  # values present, per channel
    regressor_gram: FloatArray
    regressor_roughness: FloatArray
    initial: InitialState | None = None
    weight: float = 1.0  # below one where trials share their samples

    def expectations(self, parameters: Parameters, *, moments: bool = False) -> estep.Expectations:
        kalman = Filter.of(parameters, self.initial)
        return estep.expectations(kalman, self.batches, self.windows, moments=moments)

    def evaluate(self, parameters: Parameters, *, moments: bool = False) -> Evaluation:
        expected = self.expectations(parameters, moments=moments)
        score = parameters.structure.gradient(
            parameters.theta, expected.mean_score, expected.scores
        )
        loglike, bounds = self.weight * expected.loglike, np.zeros((0, len(score)))
        return Evaluation(parameters, loglike, loglike, self.weight * score, bounds, expected)

    def information(self, evaluation: Evaluation) -> FloatArray:
        """In Whittle's approximation, whose cost does not depend on the data."""
        parameters, structure = evaluation.parameters, evaluation.parameters.structure
        structure.check_room_for_matrices()
        # The grid must resolve the sharpest spectral peak, as far as the trials are long enough to.
        sharpness = min(3 / max(1 - spectral_radius(parameters.coefs), 1e-6), self.nobs)
        least = 16 + 2 * structure.order + 32 * (structure.states > parameters.stacked.shape[1])
        count = int(np.clip(sharpness, least, 128))
        lines = [line for component in structure.others for line in component.lines]
        zero = 1e-3 / self.nobs * bool(structure.signal.integrated)  # beside any exact unit root
        freqs = np.array([zero, *(np.arange(count) + 0.5) / (2 * count), *(f for f, _ in lines)])
        # A line is seen anew in each trial, and each time that its phase is forgotten.
        looks = [self.trials * self.weight + 2 * width * self.nobs for _, width in lines]
        weights = np.array([0, *np.full(count, self.nobs / (2 * count)), *looks])
        spectra = Spectra.of(parameters, structure.parts, freqs)
        density = spectra.density
        inverse = regular_inverse(density)
        # Frequency zero serves the mean alone. Near a unit root rounding spoils it for the rest.
        weighted = np.concatenate([inverse[1:2], inverse[1:]])
        information = spectra.information(weighted, weights)
        if structure.signal.integrated:
            self._match_moments(information, parameters, freqs[1 : count + 1])
        if structure.regressors:
            # Smooth regressors meet the spectrum at zero, rough ones all of it, and each trial's
            # first observation counts even at a unit root.
            first = np.linalg.pinv(density[1 : count + 1].real.mean(axis=0), hermitian=True)
            smooth = inverse[0].real + self.trials / self.nobs * first
            rough = inverse[1 : count + 1].real.mean(axis=0)
            information[structure.mean_part, structure.mean_part] = np.kron(
                smooth, self.regressor_gram
            ) + np.kron(rough, self.regressor_roughness / 2)
        return information

    def noise_shares(self, evaluation: Evaluation) -> tuple[FloatArray, FloatArray]:
        """Standardized channels have unit power."""
        parameters, structure = evaluation.parameters, evaluation.parameters.structure
        parts = [part for part in structure.noise_parts if not part.component.lines]
        return Spectra.of(parameters, parts, _NODES).noise_power(_WIDTHS)

    def _match_moments(self, information: FloatArray, at: Parameters, freqs: FloatArray) -> None:
        """What an integrated signal's levels tell depends on the path that they happened to take.

        So each equation's coefficients are mapped, in place, by the symmetric matrix that turns the
        lags' covariance on the grid into their smoothed moments.
        """
        states = np.eye(at.stacked.shape[1])
        lags = Blocks(companion(at.coefs), at.sigma, states, 0 * states)
        root = _symmetric_root(lags.spectrum(freqs).real.mean(axis=0))
        moments, inverse = self.expectations(at, moments=True), np.linalg.inv(root)
        seen = moments.state_moment[: len(states), : len(states)]
        mapping = inverse @ _symmetric_root(root @ seen @ root / moments.transitions)
        both, part = np.kron(np.eye(len(at.sigma)), mapping @ inverse), at.structure.coef_part
        information[part] = both @ information[part]
        information[:, part] = information[:, part] @ both

    def suffices(self, parameters: Parameters, *, roughly: bool = False) -> bool:
        """Whether the log-likelihood at these parameters is exact or, ``roughly``, nearly so."""
        if self.windows is None:
            return True
        needed = needed_window(Filter.of(parameters))
        return needed is not None and needed <= self.windows.past * (2 if roughly else 1)


class ExactLikelihood:
    """A recording, with the sufficient statistics that have been made of it.

    The likelihood is conditional on each trial's first ``given`` rows.
    """

    name = "exact"

    def __init__(
        self, recording: Recording, initial: InitialState | None = None, given: int = 0
    ) -> None:
        self.recording, self.initial, self.given = recording, initial, given
        self._windowed: dict[int, ExactStatistics | None] = {}
        self._scatters: dict[int, Windows] = {}

    @property
    def factory(self) -> Callable[[Recording], "ExactLikelihood"]:
        return partial(ExactLikelihood, given=self.given)

    @property
    def nobs(self) -> float:
        return float(self.recording.observed.min())

    @property
    def longest(self) -> int:
        return max(self.recording.lengths)

    def of_channels(self, channels: IntArray) -> "ExactLikelihood":
        whole = self.recording
        trials, scaling = [trial[:, channels] for trial in whole.trials], whole.scaling.of(channels)
        terms = whole.row_terms and [each.of_channels(channels) for each in whole.row_terms]
        return ExactLikelihood(
            replace(whole, trials=trials, given_scaling=scaling, row_terms=terms)
        )

    def loglike(self, parameters: Parameters) -> float:
        """The log-likelihood alone, as if no two trials shared a sample."""
        kalman = Filter.of(parameters, self.initial)
        sufficient = self.any_statistics_for(kalman)
        return estep.loglike(kalman, sufficient.batches, sufficient.windows)

    def expectations(self, parameters: Parameters) -> estep.Expectations:
        return self.any_statistics_for(Filter.of(parameters, self.initial)).expectations(parameters)

    def held(self, structure: Structure) -> FloatArray:
        return held_intercepts(structure, self.recording)

    def lagged_covariance(self, order: int) -> FloatArray:
        recording, channels = self.recording, self.recording.channels
        windows = self.scatter(order)
        if windows.count >= max(3 * channels * (order + 1), 0.2 * recording.observed.mean()):
            return windows.of_channels(channels) / windows.count
        # With few complete windows, each entry comes from the pairs of values that exist.
        sums, counts = np.zeros((2, order + 1, channels, channels))
        for piece in recording.pieces():
            values = recording.read(piece)[:, :channels]
            present, values = np.isfinite(values).astype(float), np.nan_to_num(values)
            for lag in range(min(order + 1, len(values))):
                sums[lag] += values[lag:].T @ values[: len(values) - lag]
                counts[lag] += present[lag:].T @ present[: len(values) - lag]
        means, lags = sums / (counts + 1), np.arange(order + 1)
        # A channel that is seen every few rows has no pairs at the lags between.
        for i in np.flatnonzero((np.einsum("lii->li", counts) == 0).any(axis=0)):
            known = counts[:, i, i] > 0
            means[:, i, i] = np.interp(lags, lags[known], means[known, i, i]) if known[0] else 0
        return block_toeplitz(means)

    @cached_property
    def _groups(self) -> list[list[Segment]]:
        return group_by_pattern(self.recording, self.recording.whole_trials)

    @cached_property
    def whole(self) -> ExactStatistics:
        """The statistics without windows, which are right for any parameters."""
        return self._sufficient(make_batches(self.recording, self._groups), None)

    def statistics_for(self, *estimates: Parameters, margin: int = 0) -> ExactStatistics:
        """The cheapest that suffice for all of ``estimates``.

        ``margin`` lengthens the window by that many sizes, for estimates still to come.
        """
        if self._is_always_whole:
            return self.whole
        windows = [needed_window(Filter.of(parameters)) for parameters in estimates]
        sizes = [WINDOWS.index(window) for window in windows if window is not None]
        if len(sizes) < len(windows):
            return self.whole
        return self._with_past(WINDOWS[min(max(sizes) + margin, len(WINDOWS) - 1)])

    def any_statistics_for(self, kalman: Filter, least: int = 0) -> ExactStatistics:
        """One with a window of at least ``least``, or longer if that saves a pass over the data."""
        needed = None if self._is_always_whole else needed_window(kalman)
        if needed is None:
            return self.whole
        for past, sufficient in sorted(self._windowed.items()):
            if sufficient is not None and past >= max(least, needed):
                return sufficient
        return self._with_past(next((w for w in WINDOWS if w >= max(needed, least)), least))

    @cached_property
    def _is_always_whole(self) -> bool:
        is_special = self.initial is not None or self.recording.row_terms is not None
        return is_special or _steps(self._groups) <= _ALWAYS_EXACT_STEPS

    def _with_past(self, past: int) -> ExactStatistics:
        if past not in self._windowed:
            self._windowed[past] = self._with_windows(past)
        return self._windowed[past] or self.whole

    def scatter(self, past: int) -> Windows:
        """The scatter of all complete runs of ``past + 1`` rows."""
        if past not in self._scatters:
            complete = complete_segments(self.recording, past)
            self._scatters[past] = window_scatter(self.recording, complete, past)
        return self._scatters[past]

    def _with_windows(self, past: int) -> ExactStatistics | None:
        recording = self.recording
        if (past + 1) * (recording.channels + recording.regressors) > _MAX_SCATTER_SIDE:
            return None
        complete = complete_segments(recording, past)
        added, subtracted = (
            group_by_pattern(recording, segments)
            for segments in remainders(recording, complete, past)
        )
        if 2 * past + _steps(added) + _steps(subtracted) > 0.8 * _steps(self._groups):
            return None
        batches = make_batches(recording, added) + make_batches(recording, subtracted, -1.0)
        return self._sufficient(batches, self.scatter(past))

    def _sufficient(self, batches: list[Batch], windows: Windows | None) -> ExactStatistics:
        recording = self.recording
        if self.given:
            first = [trial._replace(stop=self.given) for trial in recording.whole_trials]
            batches = batches + make_batches(recording, group_by_pattern(recording, first), -1.0)
        gram, rough, _, _ = recording.regressor_products
        units = np.outer(recording.scaling.regressor, recording.scaling.regressor)
        nobs = float(recording.observed.mean()) * recording.trial_weight * recording.distinct_share
        share = nobs / sum(recording.lengths)
        return ExactStatistics(
            batches,
            windows,
            len(recording.trials),
            nobs,
            share * gram / units,
            share * rough / units,
            self.initial,
            recording.distinct_share,
        )


def _symmetric_root(cov: FloatArray) -> FloatArray:
    values, vectors = np.linalg.eigh(cov)
    return np.asarray((vectors * np.sqrt(np.maximum(values, 1e-15 * values[-1]))) @ vectors.T)


def _steps(groups: list[list[Segment]]) -> float:
    """The cost of a pass, in smoother steps; a hundred trials cost as much as their gains."""
    return sum(
        (group[0].stop - group[0].start) * (1 + min(len(group), 2 * group[0].stop) / 100)
        for group in groups
    )


def held_intercepts(structure: Structure, recording: Recording) -> FloatArray:
    """Beside trial effects an intercept is only their average, which least squares has found."""
    held = np.full(structure.size, np.nan)
    if recording.trial_effects and TREND_TERMS[recording.trend]:
        held[: structure.mean_part.stop : structure.regressors] = 0
    if structure.restriction is not None and TREND_TERMS[recording.trend]:
        # Only the relations have a mean. A wandering series' own is wherever it happens to start.
        first = len(structure.restriction.relations) * structure.regressors
        held[first : structure.mean_part.stop : structure.regressors] = 0
    if recording.calendar:  # such as a break that lies outside of this sample
        held[np.flatnonzero(recording.redundant)] = 0
    return held
