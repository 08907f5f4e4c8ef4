"""Noticing an array whose time and channel axes are swapped."""

from collections.abc import Sequence

import numpy as np

from smkem._data.input_trials import InputTrials
from smkem._data.values import Values
from smkem._types import FloatArray

_FEW_CHANNELS = 8
_LOPSIDED = 3
_TRIALS_SAMPLED = 300


def check_orientation(source: InputTrials) -> None:
    """Refuse unlabelled data that is wider than long, if its shape or content says why."""
    rows, columns = max(len(trial) for trial in source.trials), source.trials[0].shape[1]
    if source.names is not None or columns <= rows:
        return
    if not source.has_trials:
        if columns >= _FEW_CHANNELS:
            raise ValueError(
                f"endog has shape {(rows, columns)}, which looks like (channels, time). "
                "The order must be (time, channels): transpose it, with endog.T."
            )
        return
    lopsided = columns >= max(_FEW_CHANNELS, _LOPSIDED * rows)
    if lopsided or _last_axis_is_time(source.trials):
        raise ValueError(
            f"endog has shape {(len(source.trials), rows, columns)}, which looks like (trials, "
            "channels, time). The order must be (trials, time, channels): transpose each trial, "
            f"for an array with endog.transpose(0, 2, 1). If there are indeed {columns} channels "
            f"of {rows} points, pass the trials as a list of DataFrames."
        )


def _last_axis_is_time(trials: Sequence[Values]) -> bool:
    """Neighbours in time correlate alike all along a trial; neighbouring channels do not."""
    sample = trials[:_TRIALS_SAMPLED]
    if len(sample) < 20 or len({trial.shape for trial in sample}) > 1 or len(sample[0]) < 3:
        return False
    cube = np.array(sample, dtype=np.float64)
    cube -= cube.mean(axis=0)
    scale = cube.std(axis=0)
    if not (scale > 0).all():
        return False
    cube /= scale
    along_rows: FloatArray = (cube[:, 1:] * cube[:, :-1]).mean(axis=(0, 2))
    along_columns: FloatArray = (cube[:, :, 1:] * cube[:, :, :-1]).mean(axis=(0, 1))
    chance = 1 / np.sqrt(len(cube))
    uneven = along_rows.std() > max(chance, 4 * along_columns.std())
    return bool(uneven and abs(along_columns.mean()) > 0.2)
