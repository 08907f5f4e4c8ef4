"""Channels that are made from another's past: a lag, a difference or a moving average of it."""

import numpy as np

from smkem._data.dataset import Dataset
from smkem._types import FloatArray

# A year of weekly data would be 52, but the search costs the square of this.
_LONGEST_LAG = 24
_WINDOWS = 400
# A share of variance left unexplained, as for collinear channels.
_EXACT = 1e-10


def check_no_lagged_copy(dataset: Dataset) -> None:
    """Such a channel has no innovations of its own, so no VAR of the pair has a likelihood."""
    # Gaps spoil long windows, so short ones get a search of their own.
    longest = min(_LONGEST_LAG, max(len(trial) for trial in dataset.trials) // 4)
    for lags in sorted({min(4, longest), longest} - {0}):
        windows = _windows(dataset, lags)
        for source, name in enumerate(dataset.names):
            if found := _copy_of(windows, source):
                copy, used = dataset.names[found[0]], found[1]
                what = (
                    f"a lagged copy of {name!r}, by {used[0]} row(s)"
                    if len(used) == 1
                    else f"made from lagged copies of {name!r}, like a difference or moving average"
                )
                raise ValueError(
                    f"Channel {copy!r} is {what}, so it can be predicted without error. Drop it: "
                    "the model forms the lags that it needs, up to its order."
                )


def _windows(dataset: Dataset, lags: int) -> FloatArray:
    """Windows from all over the data, as (window, lag, channel)."""
    trials = [trial for trial in dataset.trials if len(trial) > lags]
    trials = trials[:: -(-len(trials) // _WINDOWS)]
    windows = []
    for trial in trials:
        count = min(len(trial) - lags, -(-_WINDOWS // len(trials)))
        rows = np.linspace(lags, len(trial) - 1, count).astype(np.intp)
        windows.append(trial[rows[:, None] - np.arange(lags + 1)])
    return np.concatenate(windows, dtype=float)


def _copy_of(windows: FloatArray, source: int) -> tuple[int, list[int]] | None:
    """Another channel that the source's lags give exactly, and the lags that it takes."""
    whole = np.isfinite(windows[:, :, source]).all(axis=1) & np.isfinite(windows[:, 0]).all(axis=1)
    if whole.sum() < 2 * windows.shape[1] + 5:
        return None
    lagged, present = (
        part - part.mean(axis=0) for part in (windows[whole, :, source], windows[whole, 0])
    )
    size = np.abs(present).max(axis=0)
    if not size[source]:
        return None
    lagged, present = lagged / size[source], present / np.where(size > 0, size, 1)
    weights = np.linalg.lstsq(lagged, present, rcond=None)[0]
    exact = ((present - lagged @ weights) ** 2).sum(axis=0) < _EXACT * (present**2).sum(axis=0)
    exact[source] = False
    if not exact.any():
        return None
    copy = int(np.argmax(exact))
    strength = np.abs(weights[:, copy])
    used = np.flatnonzero(strength > 1e-3 * strength.max()).tolist()
    return (copy, used) if any(used) else None
