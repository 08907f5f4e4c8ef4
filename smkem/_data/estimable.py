"""What fitting needs of the numbers: channels that vary, and that do so independently."""

from collections.abc import Iterator, Sequence

import numpy as np

from smkem._checks import listing
from smkem._data.dataset import Dataset
from smkem._data.inputs import blocks, row_chunks
from smkem._notes import DROP_IT, DROP_ONE, DROP_THEM, Note
from smkem._types import FloatArray

_ROUNDING = 8 * np.finfo(np.float64).eps
# A share of variance left unexplained. Single precision, or six digits in a file, leave less.
_COLLINEAR = 1e-10
# Rows beyond the number of channels before an exact fit counts as evidence.
_SPARE_ROWS = 5
_SEARCH_SETS = 100
_SEARCH_ROWS = 10**6

# A year of weekly data would be 52, but the search costs the square of this.
_LONGEST_LAG = 24
_WINDOWS = 400


def check_estimable(dataset: Dataset) -> None:
    """Refuse empty, constant, duplicated and collinear channels, whatever their units."""
    if dataset.nobs <= max(len(dataset.names), 2):
        raise ValueError(
            f"endog has too few observations: {dataset.nobs} rows for {len(dataset.names)} "
            "channels. Pass a longer series, with time along the rows and channels as columns."
        )
    centre, scale = _varying_channels(dataset)
    if group := _Standardised(dataset, centre, scale).dependent_group():
        fault = (
            "duplicates, up to scale and offset (perfectly collinear)"
            if len(group) == 2
            else "collinear: one is a linear combination of the others, as with a total and its "
            "parts or an average reference"
        )
        names = listing((dataset.names[channel] for channel in group), limit=30)
        raise ValueError(
            Note("Channels {names} are {fault}. {}.", DROP_ONE, names=names, fault=fault)
        )
    _check_no_lagged_copy(dataset)


def _varying_channels(dataset: Dataset) -> tuple[FloatArray, FloatArray]:
    """A rough centre and scale for each channel. Sound data needs only its first rows."""
    k = len(dataset.names)
    centre, scale = np.full(k, np.nan), np.zeros(k)
    bends, straight_runs = np.zeros(k, dtype=bool), np.zeros(k, dtype=np.intp)
    for trial in dataset.trials:
        low, high = np.full(k, np.nan), np.full(k, np.nan)
        for _, chunk in row_chunks(trial):
            rows = np.ascontiguousarray(chunk.T)
            low = np.fmin(low, np.fmin.reduce(rows, axis=1))
            high = np.fmax(high, np.fmax.reduce(rows, axis=1))
            rounding = _ROUNDING * np.maximum(np.abs(low), np.abs(high))
            unknown = (scale == 0) & ~np.isnan(low)
            centre = np.where(unknown, low / 2 + high / 2, centre)
            scale = np.where(unknown & (high - low > rounding), high - low, scale)
            curvature = np.abs(np.diff(rows, 2, axis=1))
            bends |= (curvature > rounding[:, None]).any(axis=1)
            straight_runs += (~np.isnan(curvature)).sum(axis=1)
            if scale.all() and bends.all():
                return centre, scale

    several = len(dataset.trials) > 1
    faults = (
        (np.isnan(centre), "empty: every value is missing"),
        (scale == 0, "constant within every trial" if several else "constant"),
        (~bends & (straight_runs >= _SPARE_ROWS), "a straight line in time, like a row number"),
    )
    for faulty, words in faults:
        if names := [dataset.names[channel] for channel in np.flatnonzero(faulty)]:
            subject, remedy = (
                ("Each of the channels", DROP_THEM) if names[1:] else ("Channel", DROP_IT)
            )
            fault = f"{subject} {listing(names)} is {words}"
            raise ValueError(Note("{fault}. {}.", remedy, fault=fault))
    return centre, scale


class _Standardised:
    """The channels on a common scale, searched for an exact linear relation."""

    def __init__(self, dataset: Dataset, centre: FloatArray, scale: FloatArray) -> None:
        self._trials, self._centre, self._scale = dataset.trials, centre, scale
        self._nobs = dataset.nobs

    def dependent_group(self) -> list[int]:
        """A smallest set of channels that is related wherever all of it is observed."""
        k = len(self._scale)
        count, scatter = self._scatter(range(k))
        if count >= k + _SPARE_ROWS:
            group = _dependent(scatter)
            if not group or count == self._nobs:
                return group
        pair, observed = self._pairs()
        return pair or self._search(np.argsort(observed).tolist())

    def _search(self, channels: list[int]) -> list[int]:
        """Look among ever fewer channels, leaving out the first ones first.

        With many gaps the complete rows may be too few, or show a relation that holds on them
        alone. Sets of channels are too many to try all, so the search has a budget.
        """
        waiting = [tuple(channels)]
        tried: set[tuple[int, ...]] = set()
        budget = max(len(channels), min(_SEARCH_SETS, _SEARCH_ROWS // self._nobs))
        while waiting and len(tried) < budget:
            subset = waiting.pop()
            if len(subset) < 3 or subset in tried:
                continue
            tried.add(subset)
            count, scatter = self._scatter(subset)
            if count >= len(subset) + _SPARE_ROWS:
                group = sorted(subset[member] for member in _dependent(scatter))
                if not group:
                    continue
                if len(group) > 2 and len(_dependent(self._scatter(group)[1])) == len(group):
                    return group
            waiting += [subset[:out] + subset[out + 1 :] for out in reversed(range(len(subset)))]
        return []

    def _blocks(self, channels: Sequence[int]) -> Iterator[FloatArray]:
        """Blocks shaped (channels, rows), along which NumPy's reductions are quick."""
        centre, scale = self._centre[list(channels), None], self._scale[list(channels), None]
        for block in blocks(self._trials):
            rows = np.ascontiguousarray(block.T[list(channels)])
            rows -= centre
            rows /= scale
            yield rows

    def _scatter(self, channels: Sequence[int]) -> tuple[int, FloatArray]:
        """The count of rows on which all the channels are observed, and their scatter matrix."""
        count, mean = 0, np.zeros(len(channels))
        scatter = np.zeros((len(channels), len(channels)))
        for rows in self._blocks(channels):
            gaps = np.isnan(rows).any(axis=0)
            if gaps.all():
                continue
            if gaps.any():
                rows = rows.compress(~gaps, axis=1)
            size, block_mean = rows.shape[1], rows.mean(axis=1)
            rows -= block_mean[:, None]
            shift = block_mean - mean
            scatter += rows @ rows.T + np.outer(shift, shift) * (count * size / (count + size))
            count += size
            mean += shift * (size / count)
        return count, scatter

    def _pairs(self) -> tuple[list[int], FloatArray]:
        """Two channels that are duplicates where both are observed, and each channel's count."""
        k = len(self._scale)
        count, total, square, product = np.zeros((4, k, k))
        for rows in self._blocks(range(k)):
            seen = (~np.isnan(rows)).astype(np.float64)
            rows = np.nan_to_num(rows)
            count += seen @ seen.T
            total += rows @ seen.T
            square += rows**2 @ seen.T
            product += rows @ rows.T
        variance = count * square - total**2
        covariance = count * product - total * total.T
        varies = variance > _COLLINEAR * count * square
        related = covariance**2 >= (1 - _COLLINEAR) * variance * variance.T
        found = np.argwhere(np.triu(related & varies & varies.T & (count >= 2 + _SPARE_ROWS), 1))
        return found[0].tolist() if len(found) else [], np.diag(count)


def _dependent(scatter: FloatArray) -> list[int]:
    """A set of channels with a singular correlation matrix, none of which can be spared."""
    spread = np.sqrt(np.diag(scatter))
    spread = np.where(spread > 0, spread, 1.0)
    correlation = scatter / np.outer(spread, spread)

    def singular(group: list[int]) -> bool:
        return bool(group and np.linalg.eigvalsh(correlation[np.ix_(group, group)])[0] < _COLLINEAR)

    group = list(range(len(scatter)))
    if not singular(group):
        return []
    for channel in reversed(range(len(scatter))):
        if singular(rest := [other for other in group if other != channel]):
            group = rest
    return group


def _check_no_lagged_copy(dataset: Dataset) -> None:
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
    exact = ((present - lagged @ weights) ** 2).sum(axis=0) < _COLLINEAR * (present**2).sum(axis=0)
    exact[source] = False
    if not exact.any():
        return None
    copy = int(np.argmax(exact))
    strength = np.abs(weights[:, copy])
    used = np.flatnonzero(strength > 1e-3 * strength.max()).tolist()
    return (copy, used) if any(used) else None
