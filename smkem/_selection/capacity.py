"""What a recording is enough for: which regressors, how high an order, and which likelihood."""

import numpy as np

from smkem._components.signal import Signal
from smkem._components.structure import Structure
from smkem._constants import (
    COVERED_SHARE,
    DETAILED_LENGTH,
    FILLED_UNASKED,
    MATRIX_COEFFICIENTS,
    SCREENING_ROWS,
)
from smkem._data.dataset import Dataset
from smkem._data.estimable import check_estimable
from smkem._likelihood.interface import Likelihood
from smkem._likelihood.periodogram import resolution_problem
from smkem._likelihood.recording import Recording
from smkem._likelihood.segments import Segments
from smkem._likelihood.whittle import SpectralLikelihood
from smkem._notes import DROP_IT, Note, option

MAX_CHANNELS = 128
_MOST_COEFFICIENTS = 66_000


def size_problem(channels: int, order: int, *, needs_exact: bool = False) -> str | None:
    states = channels * order
    most = 256 if needs_exact else min(max(32 * channels, 256), 1024)
    coefficients = MATRIX_COEFFICIENTS if needs_exact else _MOST_COEFFICIENTS
    if channels <= MAX_CHANNELS and states <= most and channels * states <= coefficients:
        return None
    return (
        f"The model is too large: {channels} channels (limit {MAX_CHANNELS}) at order {order} make "
        f"{states} states (channels times order, limit {most}) and "
        f"{channels * states} coefficients (limit {coefficients}). Reduce the channels "
        "by selecting or averaging them, or reduce the order by downsampling."
    )


def order_problem(structure: Structure, recording: Recording) -> str | None:
    """Why this order cannot be fitted to this data, if it cannot."""
    channels, order = structure.channels, structure.order
    needs_exact = not structure.signal.is_divisible or bool(structure.signal.integrated)
    if too_large := size_problem(channels, order, needs_exact=needs_exact):
        return too_large
    if max(recording.lengths) <= order + 1:
        return (
            f"There are too few points for order {order}: the longest series has "
            f"{max(recording.lengths)}, and at least {order + 2} are needed. Lower the order."
        )
    # Each channel's equation, its covariances and its noise, with a few values to spare.
    # Shrinkage stands in for the rows that other channels' lags would need.
    lags = order if structure.signal.shrinkage else channels * order
    needed = channels + lags + structure.regressors + 3
    usable = recording.observed * recording.trial_weight - order * len(recording.trials) * (
        recording.observed / sum(recording.lengths)
    )
    if usable.min() < needed:
        channel = int(np.argmin(usable))
        return (
            f"There are too few points for order {order} with {channels} channel(s): "
            f"{structure.names[channel]!r} has {recording.observed[channel]} observations, and "
            f"{needed} are needed beyond the first {order} of each series. Lower the order, drop "
            "channels, or bring more data."
        )
    if channels**2 * order > MATRIX_COEFFICIENTS and not covers_data(Segments.of(recording)):
        return (
            f"The model is too large for these data: {channels} channels at order {order} make "
            f"{channels**2 * order} coefficients. More than {MATRIX_COEFFICIENTS} need the "
            "spectral likelihood, which takes longer series and few gaps. Reduce the channels or "
            "the order."
        )
    return None


def covers_data(segments: Segments) -> bool:
    """Whether a periodogram holds most of the rows, with little interpolation."""
    is_covered = segments.rows >= COVERED_SHARE * segments.recording.observed_rows
    return is_covered and segments.filled_share <= FILLED_UNASKED


def shows_detail(segments: Segments) -> bool:
    """Whether the spectrum is fine enough to show filters and lines."""
    is_long = segments.rows >= SCREENING_ROWS and segments.typical_length >= DETAILED_LENGTH
    return is_long and covers_data(segments)


def fit_problem(structure: Structure, likelihood: Likelihood) -> str | None:
    """`order_problem`, or else why this likelihood cannot tell so many parameters."""
    problem = order_problem(structure, likelihood.recording)
    if problem is None and isinstance(likelihood, SpectralLikelihood):
        return resolution_problem(likelihood.segments, likelihood.frequencies, structure)
    return problem


def check_fittable(dataset: Dataset, recording: Recording, like: Signal) -> None:
    """``like`` has the order and the prior, and says whether the series are integrated."""
    if problem := size_problem(len(dataset.names), like.order):
        raise ValueError(problem)
    traits = {name: getattr(like, name) for name in ("order", "shrinkage", "integrated")}
    signal = Signal(channels=dataset.names, **traits)
    structure = Structure(dataset.names, recording.regressors, signal)
    # An empty channel has too few points as well, but deserves its own message.
    if recording.observed.all() and (problem := order_problem(structure, recording)):
        raise ValueError(problem)
    check_estimable(dataset)
    check_regressors(recording, dataset)


def check_regressors(recording: Recording, dataset: Dataset) -> None:
    """Refuse regressors that repeat each other, or that leave nothing of a channel."""
    trend = ["the constant", "the trend"][: recording.regressors - len(dataset.exog_names)]
    labels = [*trend, *(f"exog column {name!r}" for name in dataset.exog_names)]
    _, _, grams, _ = recording.regressor_products
    units = np.outer(recording.scaling.regressor, recording.scaling.regressor)
    for name, gram in zip(dataset.names, grams / units, strict=True):
        values, vectors = np.linalg.eigh(gram)
        if len(values) and values[0] <= 1e-12 * max(values[-1], 1):
            involved = [labels[i] for i in np.flatnonzero(np.abs(vectors[:, 0]) > 1e-4)]
            raise ValueError(
                Note(
                    "The regressors are collinear, or zero, where {name!r} is observed: "
                    "{involved}. Drop one, or set {} if exog holds a constant.",
                    option("trend", "n"),
                    name=name,
                    involved=", ".join(involved),
                )
            )
    scaling = recording.scaling
    explained = np.abs(scaling.offset) @ scaling.regressor
    if recording.remove_evoked:
        explained = np.nanmax(np.abs(recording.evoked), axis=0)
    for name, rest, size in zip(dataset.names, scaling.channel, explained, strict=True):
        if not rest > 1e-14 * size:
            cause = "the across-trial mean" if recording.remove_evoked else "the trend and exog"
            problem = "Nothing is left of channel {name!r} after {cause}. {}."
            raise ValueError(Note(problem, DROP_IT, name=name, cause=cause))
