"""Trials, times and channels as the user names them, and tables labelled in the same way."""

from collections.abc import Hashable
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from smkem._components.structure import Parameters
from smkem._data import Dataset
from smkem._likelihood.recording import trend_regressors
from smkem._selection.setup import Setup
from smkem._types import FloatArray


def trial_position(dataset: Dataset, trial: Hashable, what: str) -> int:
    """Position of the trial with this label, which may be left out if there is only one."""
    if trial is not None:
        return dataset.trial_position(trial)
    if len(dataset.trials) > 1:
        raise ValueError(
            f"{what} describes one trial, and there are {len(dataset.trials)}. Say which with "
            f"trial=, for example trial={dataset.trial_labels[0]!r}."
        )
    return 0


def row_position(dataset: Dataset, trial: int, time: Any, *, last: bool = False) -> int:
    """The row of a position or a date; refuses an integer that looks like a year instead."""
    own = dataset.index(trial)
    numbered = isinstance(time, Integral) and own.dtype.kind in "iu"
    if numbered and 2 * len(own) < own[0] <= time:
        raise ValueError(
            f"An integer is a position, but {time} looks like a label of this index, which "
            f"starts at {own[0]}. Pass the label as text: '{time}'."
        )
    return dataset.locate(trial, time, last=last)


def channel_position(dataset: Dataset, name: Hashable, argument: str) -> int:
    """A channel by name. As in statsmodels, the default of 0 means the first."""
    if isinstance(name, int) and name == 0 and name not in dataset.names:
        return 0
    return dataset.channel_positions([name], argument)[0]


def channel_index(dataset: Dataset) -> pd.Index:
    return pd.Index(list(dataset.names), tupleize_cols=False)


def times(dataset: Dataset, trial: int, start: int, stop: int) -> pd.Index:
    own = dataset.index(trial)
    if stop <= len(own):
        return own[start:stop]
    future = dataset.future_index(trial, stop - len(own))
    if start >= len(own):
        return future[start - len(own) :]
    return own[start:].append(future).rename(own.name)


def baseline(
    setup: Setup, parameters: Parameters, trial: int, start: int, stop: int, exog: Any
) -> FloatArray:
    """The mean of these rows in the data's units; ``exog`` covers those after the sample."""
    recording, length = setup.recording, setup.recording.lengths[trial]
    mean = recording.scaling.mean(parameters.mean)
    inside = recording.baseline(mean, trial, min(start, length), min(stop, length))
    if stop <= length:
        if exog is not None:
            raise ValueError("exog is for rows after the sample, and none was asked for.")
        return inside
    if recording.remove_evoked:
        option = "time_effects" if recording.time_effects else "remove_evoked"
        word = setup.dataset.trial_word
        raise ValueError(f"With {option} the mean is unknown after a {word}'s end.")
    offset = recording.trend_offset
    design = trend_regressors(recording.trend, length + offset, stop + offset)
    design = np.hstack([design, recording.calendar_regressors(trial, length, stop)])
    future = setup.dataset.future_exog(trial, stop - length, exog)
    if future is not None:
        design = np.hstack([design, future])
    after = design @ mean.T + (recording.trial_means[trial] if recording.trial_effects else 0)
    return np.vstack([inside, after[max(start - length, 0) :]])


def table(dataset: Dataset, values: FloatArray, index: pd.Index) -> Any:
    """(rows, channels) as statsmodels returns it: labelled if the data was, and squeezed."""
    is_single = len(dataset.names) == 1
    if not dataset.use_pandas:
        return values[:, 0] if is_single else values
    frame = pd.DataFrame(values, index=index, columns=channel_index(dataset))
    return frame.iloc[:, 0] if is_single else frame
