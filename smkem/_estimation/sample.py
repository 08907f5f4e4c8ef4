"""What the E-step needs of a recording, compressed as far as the parameters allow."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from smkem._estimation.batches import Batch, group_by_pattern, make_batches
from smkem._estimation.gains import InitialState, System
from smkem._estimation.parameters import Parameters
from smkem._estimation.recording import Recording, Segment
from smkem._estimation.windows import (
    WINDOWS,
    Windows,
    complete_stretches,
    needed_window,
    remainders,
    window_scatter,
)
from smkem._types import FloatArray

# Below this many smoother steps the exact pass is as cheap as any window.
_ALWAYS_EXACT_STEPS = 160
_MAX_SCATTER_SIDE = 4200


@dataclass(frozen=True)
class Sample:
    """Batches and windows whose log-likelihoods add up to the recording's, in standard units.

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

    def suffices(self, parameters: Parameters, *, roughly: bool = False) -> bool:
        """Whether the log-likelihood at these parameters is exact or, ``roughly``, nearly so."""
        if self.windows is None:
            return True
        needed = needed_window(System(parameters))
        return needed is not None and needed <= self.windows.past * (2 if roughly else 1)


class Source:
    """A recording, with the samples that have been made of it."""

    def __init__(self, recording: Recording, initial: InitialState | None = None) -> None:
        self.recording = recording
        self.initial = initial
        self._windowed: dict[int, Sample | None] = {}
        self._scatters: dict[int, Windows] = {}

    @cached_property
    def _groups(self) -> list[list[Segment]]:
        return group_by_pattern(self.recording, self.recording.whole_trials)

    @cached_property
    def exact(self) -> Sample:
        """The sample without windows, which is right for any parameters."""
        return self._sample(make_batches(self.recording, self._groups), None)

    def sample_for(self, *estimates: Parameters, margin: int = 0, least: int = 0) -> Sample:
        """The cheapest sample that suffices for all of ``estimates``.

        ``margin`` lengthens the window by that many sizes, for estimates still to come, and no
        window is shorter than ``least``.
        """
        if self.initial is not None or _steps(self._groups) <= _ALWAYS_EXACT_STEPS:
            return self.exact
        sizes = []
        for parameters in estimates:
            window = needed_window(System(parameters))
            if window is None:
                return self.exact
            sizes.append(WINDOWS.index(window))
        past = WINDOWS[min(max(sizes) + margin, len(WINDOWS) - 1)]
        past = next((window for window in WINDOWS if window >= max(past, least)), least)
        if past not in self._windowed:
            self._windowed[past] = self._with_windows(past)
        return self._windowed[past] or self.exact

    def any_sample_for(self, parameters: Parameters, least: int = 0) -> Sample:
        """Like `sample_for`, but content with a longer window that saves a pass over the data."""
        for past, sample in sorted(self._windowed.items()):
            if sample is not None and past >= least and sample.suffices(parameters):
                return sample
        return self.sample_for(parameters, least=least)

    def scatter(self, past: int) -> Windows:
        """The scatter of all complete runs of ``past + 1`` rows."""
        if past not in self._scatters:
            stretches = complete_stretches(self.recording, past)
            self._scatters[past] = window_scatter(self.recording, stretches, past)
        return self._scatters[past]

    def _with_windows(self, past: int) -> Sample | None:
        recording = self.recording
        if (past + 1) * (recording.channels + recording.regressors) > _MAX_SCATTER_SIDE:
            return None
        stretches = complete_stretches(recording, past)
        added, subtracted = (
            group_by_pattern(recording, segments)
            for segments in remainders(recording, stretches, past)
        )
        if 2 * past + _steps(added) + _steps(subtracted) > 0.8 * _steps(self._groups):
            return None
        batches = make_batches(recording, added) + make_batches(recording, subtracted, -1.0)
        return self._sample(batches, self.scatter(past))

    def _sample(self, batches: list[Batch], windows: Windows | None) -> Sample:
        recording = self.recording
        gram, rough, _, _ = recording.regressor_products
        units = np.outer(recording.scaling.regressor, recording.scaling.regressor)
        nobs = float(recording.observed.mean()) * recording.trial_weight
        share = nobs / sum(recording.lengths)
        return Sample(
            batches,
            windows,
            len(recording.trials),
            nobs,
            share * gram / units,
            share * rough / units,
            self.initial,
        )


def _steps(groups: list[list[Segment]]) -> float:
    """The cost of a pass, in smoother steps; a hundred trials cost as much as their gains."""
    return sum(
        (group[0].stop - group[0].start) * (1 + min(len(group), 2 * group[0].stop) / 100)
        for group in groups
    )
