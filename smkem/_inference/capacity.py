"""What a recording can bear: how high an order, and which likelihood."""

import numpy as np

from smkem._components.structure import Structure
from smkem._likelihood.interface import Likelihood
from smkem._likelihood.periodogram import resolution_problem
from smkem._likelihood.recording import Recording
from smkem._likelihood.stretches import Stretches
from smkem._likelihood.whittle import MANY_CHANNELS, SpectralLikelihood

MAX_STATES = 256
MAX_PARAMETERS = 13_000
# With more coefficients than this only the spectral likelihood is fast enough.
_MAX_EXACT_PARAMETERS = 6500
AMPLE_ROWS, _AMPLE_LENGTH = 1000, 16
# In shorter stretches a resonance looks like a filter's edge, or like a line.
_DETAILED_LENGTH = 32
# Trial effects are never forgotten, so the exact likelihood cannot compress longer trials.
_LONG_TRIAL = 256
_MANY_GAPS = 5


def size_problem(channels: int, order: int) -> str | None:
    states = channels * order
    if states <= MAX_STATES and channels * states <= MAX_PARAMETERS:
        return None
    return (
        f"The model is too large: {channels} channels at order {order} make "
        f"{states} states (channels times order, limit {MAX_STATES}) and "
        f"{channels * states} coefficients (limit {MAX_PARAMETERS}). Reduce the channels "
        "by selecting or averaging them, or reduce the order by downsampling."
    )


def order_problem(structure: Structure, recording: Recording) -> str | None:
    """Why this order cannot be fitted to this data, if it cannot."""
    channels, order = structure.channels, structure.order
    if too_large := size_problem(channels, order):
        return too_large
    if max(recording.lengths) <= order + 1:
        return (
            f"There are too few points for order {order}: the longest trial has "
            f"{max(recording.lengths)}, and at least {order + 2} are needed. Lower the order."
        )
    # Each channel's equation, its covariances and its noise, with a few values to spare.
    needed = channels * (order + 1) + structure.regressors + 3
    usable = recording.observed * recording.trial_weight - order * len(recording.trials) * (
        recording.observed / sum(recording.lengths)
    )
    if usable.min() < needed:
        channel = int(np.argmin(usable))
        return (
            f"There are too few points for order {order} with {channels} channel(s): "
            f"{structure.names[channel]!r} has {recording.observed[channel]} observations, and "
            f"{needed} are needed beyond each trial's first {order}. Lower the order, drop "
            "channels, or bring more data."
        )
    if channels**2 * order > _MAX_EXACT_PARAMETERS and not _suits_spectrum(recording):
        return (
            f"The model is too large for these data: {channels} channels at order {order} make "
            f"{channels**2 * order} coefficients. More than {_MAX_EXACT_PARAMETERS} need the "
            f"spectral likelihood, which takes {AMPLE_ROWS} rows in stretches of "
            f"{ample_length(channels)}, few gaps and no exog. Reduce the channels or the order."
        )
    return None


def _suits_spectrum(recording: Recording) -> bool:
    return recording.exog is None and is_ample(Stretches.of(recording))


def ample_length(channels: int) -> int:
    """With many channels, a few frequencies leave coloured noise too loose to converge."""
    return _AMPLE_LENGTH if channels < MANY_CHANNELS else _DETAILED_LENGTH


def is_ample(stretches: Stretches) -> bool:
    """Whether the spectral likelihood is as good as the exact one, and can tell noise's colour."""
    recording = stretches.recording
    rows = stretches.rows * recording.distinct_share
    return (
        rows >= max(AMPLE_ROWS * 0.9, 0.7 * recording.observed_rows * recording.distinct_share)
        and stretches.typical_length >= ample_length(recording.channels)
        and stretches.filled_share <= 0.1
    )


def shows_detail(stretches: Stretches) -> bool:
    """Whether the spectrum is also fine enough to show filters and lines."""
    return is_ample(stretches) and stretches.typical_length >= _DETAILED_LENGTH


def fit_problem(structure: Structure, likelihood: Likelihood) -> str | None:
    """`order_problem`, or else why this likelihood cannot tell so many parameters."""
    problem = order_problem(structure, likelihood.recording)
    if problem is None and isinstance(likelihood, SpectralLikelihood):
        return resolution_problem(likelihood.stretches, likelihood.frequencies, structure)
    return problem


def prefers_spectral(structure: Structure, spectral: SpectralLikelihood, masked_rows: int) -> bool:
    """Whether the spectral likelihood is the faster, and as good."""
    recording = spectral.recording
    if structure.is_white:
        is_long = recording.trial_effects and max(recording.lengths) > _LONG_TRIAL
        is_slow = is_long or masked_rows >= _MANY_GAPS or structure.channels >= MANY_CHANNELS
        # Least squares is all that it has for the mean, and regressors deserve better.
        if not is_slow or recording.exog is not None:
            return False
    return is_ample(spectral.stretches) and not fit_problem(structure, spectral)
