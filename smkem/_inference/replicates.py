"""New data sets like the one in hand: resampled trials, or draws from a fitted model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np

from smkem._estimation.parameters import Parameters
from smkem._estimation.recording import Recording, Scaling, chunks
from smkem._parallel import parallel_map
from smkem._spectral import simulate_signal
from smkem._spectral.var import cov_factor
from smkem._types import BoolArray, FloatArray, IntArray, Seed

Outcome = TypeVar("Outcome")
Draw = Callable[[np.random.Generator], Recording]

_PER_TASK = 10


@dataclass(frozen=True)
class Simulator:
    """Draws recordings with the lengths, gaps and regressors of a real one, without its data."""

    parameters: Parameters
    scaling: Scaling
    lengths: list[int]
    gaps: list[tuple[IntArray, BoolArray]]
    trend: str
    exog: Sequence[FloatArray] | None
    remove_evoked: bool
    keep_units: bool  # whether a draw keeps the real recording's scaling, or finds its own

    @classmethod
    def like(cls, real: Recording, parameters: Parameters, *, keep_units: bool) -> "Simulator":
        form = real.lengths, real.gaps, real.trend, real.exog, real.remove_evoked
        return cls(parameters, real.scaling, *form, keep_units)

    def __call__(self, rng: np.random.Generator) -> Recording:
        parameters, scale = self.parameters, self.scaling.channel
        trials = [np.empty((length, len(scale))) for length in self.lengths]
        scaling = self.scaling if self.keep_units else None
        recording = Recording(trials, self.trend, self.exog, self.remove_evoked, scaling)
        mean, noise_root = self.scaling.to_data_units(parameters).mean, cov_factor(parameters.noise)
        for length in sorted(set(self.lengths)):
            alike = [trial for trial, own in enumerate(self.lengths) if own == length]
            values = simulate_signal(parameters.coefs, parameters.sigma, length, len(alike), rng)
            values = (values + rng.standard_normal(values.shape) @ noise_root.T) * scale
            for trial, drawn in zip(alike, values, strict=True):
                trials[trial][:] = drawn + recording.raw_regressors(trial, 0, length) @ mean.T
                rows, missing = self.gaps[trial]
                trials[trial][rows] += np.where(missing, np.nan, 0)
        return recording


def resample_trials(real: Recording, rng: np.random.Generator) -> Recording:
    return real.resampled(rng.integers(len(real.trials), size=len(real.trials)))


def _run(
    draw: Draw, analyse: Callable[[Recording], Outcome | None], rngs: list[np.random.Generator]
) -> list[Outcome | None]:
    recordings = (draw(rng) for rng in rngs)
    # A resample can miss every trial in which some channel was observed.
    return [analyse(drawn) if drawn.observed.min() > 1 else None for drawn in recordings]


def replicate(
    draw: Draw,
    analyse: Callable[[Recording], Outcome | None],
    count: int,
    *,
    rng: Seed,
    n_jobs: int | None,
    progress: bool | None,
) -> list[Outcome]:
    """Analyse ``count`` draws, each from its own random stream, and drop those that gave None."""
    rngs = child_generators(rng, count)
    tasks = [rngs[first:last] for first, last in chunks(0, count, _PER_TASK)]
    outcomes = parallel_map(
        partial(_run, draw, analyse),
        tasks,
        description="Replicates",
        n_jobs=n_jobs,
        progress=progress,
    )
    return [outcome for part in outcomes for outcome in part if outcome is not None]


def child_generators(rng: Seed, count: int) -> list[np.random.Generator]:
    """Independent streams. Unlike spawning, this leaves a caller's ``SeedSequence`` as it was."""
    root = np.random.SeedSequence(np.random.default_rng(rng).integers(2**63, size=2).tolist())
    return [np.random.default_rng(child) for child in root.spawn(count)]
