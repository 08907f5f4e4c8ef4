"""Checks on what the user asks for, before any work is done."""

from dataclasses import dataclass

import numpy as np

from smkem._checks import choice
from smkem._data import Dataset
from smkem._estimation.parameters import Structure
from smkem._estimation.recording import Recording

MAX_STATES = 256
MAX_PARAMETERS = 6500


@dataclass(frozen=True)
class Options:
    """The model's form, apart from its order."""

    trend: str
    error_cov_type: str
    noise_cov_type: str
    noiseless: tuple[int, ...]
    remove_evoked: bool

    def __post_init__(self) -> None:
        choice(self.trend, "trend", ("n", "c", "ct"))
        choice(self.error_cov_type, "error_cov_type", ("unstructured", "diagonal"))
        choice(self.noise_cov_type, "noise_cov_type", ("diagonal", "unstructured"))

    @property
    def fitted_trend(self) -> str:
        """The across-trial mean holds any constant and trend, so it takes their place."""
        return "n" if self.remove_evoked else self.trend

    def structure(self, recording: Recording, order: int) -> Structure:
        return Structure(
            recording.channels,
            order,
            recording.regressors,
            tuple(c for c in range(recording.channels) if c not in self.noiseless),
            self.error_cov_type == "diagonal",
            self.noise_cov_type == "diagonal",
        )


def order_problem(structure: Structure, recording: Recording, dataset: Dataset) -> str | None:
    """Why this order cannot be fitted to this data, if it cannot."""
    channels, order = structure.channels, structure.order
    if too_large := size_problem(structure):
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
            f"{dataset.names[channel]!r} has {recording.observed[channel]} observations, and "
            f"{needed} are needed beyond each trial's first {order}. Lower the order, drop "
            "channels, or bring more data."
        )
    return None


def size_problem(structure: Structure) -> str | None:
    states = structure.channels * structure.order
    if states <= MAX_STATES and structure.channels**2 * structure.order <= MAX_PARAMETERS:
        return None
    return (
        f"The model is too large: {structure.channels} channels at order {structure.order} make "
        f"{states} states (channels times order, limit {MAX_STATES}) and "
        f"{structure.channels * states} coefficients (limit {MAX_PARAMETERS}). Reduce the channels "
        "by selecting or averaging them, or reduce the order by downsampling."
    )


def check_evoked(dataset: Dataset) -> None:
    if len(dataset.trials) < 2 or len({len(trial) for trial in dataset.trials}) > 1:
        raise ValueError("remove_evoked needs at least two trials, all of the same length.")
    if dataset.exog is not None:
        raise ValueError(
            "remove_evoked cannot be combined with exog: the across-trial mean already holds "
            "whatever the trials share. Use one or the other."
        )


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
                f"The regressors are collinear, or zero, where {name!r} is observed: "
                f"{', '.join(involved)}. Drop one, or set trend='n' if exog holds a constant."
            )
    scaling = recording.scaling
    explained = np.abs(scaling.offset) @ scaling.regressor
    if recording.remove_evoked:
        explained = np.nanmax(np.abs(recording.evoked), axis=0)
    for name, rest, size in zip(dataset.names, scaling.channel, explained, strict=True):
        if not rest > 1e-14 * size:
            cause = "the across-trial mean" if recording.remove_evoked else "the trend and exog"
            raise ValueError(f"Nothing is left of channel {name!r} after {cause}. Drop it.")
