"""Time labels: their step and seasons, and the grid on which skipped times are gaps."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas import offsets

from smkem._data.dates import ISO, STARTS_LIKE_A_DATE, DateError, date_span, parse_dates
from smkem._types import BoolArray, IntArray
from smkem._warnings import SmkemWarning

_NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
# Offsets of a month, a quarter and a year, for each way to pin a date to its month.
_MONTH_ANCHORS = (
    (offsets.MonthBegin, offsets.QuarterBegin, offsets.YearBegin),
    (offsets.MonthEnd, offsets.QuarterEnd, offsets.YearEnd),
    (offsets.BMonthBegin, offsets.BQuarterBegin, offsets.BYearBegin),
    (offsets.BMonthEnd, offsets.BQuarterEnd, offsets.BYearEnd),
)

_EPOCH = pd.Timestamp("1970-01-01")
_MONTH = 365.25 / 12  # days
_MOST_STRAYS = 0.05  # of the rows, which is one in four weeks
# Filling gaps may multiply the rows by this much. Past it, the labels mean something else.
_MAX_FILL = 10
# Codes such as 19604 or 196012 jump at each new year, and would fill 2.5 times or more.
_MAX_FILL_OF_CODES = 2
_MAX_STEPS_AHEAD = 2**20
_IGNORE = "or drop the labels with reset_index(drop=True) if the rows are evenly spaced"


@dataclass(frozen=True)
class Step:
    """The distance from one time label to the next.

    ``size`` is a pandas offset or a number: of periods for a period index, and of nanoseconds
    for dates and timedeltas. It is None for a lone date. With ``wall_clock`` the step is taken
    in local time, so that a day may last 23 or 25 hours.
    """

    size: Any = 1
    wall_clock: bool = False

    @classmethod
    def of_frequency(cls, freq: Any) -> "Step":
        """The step of an index whose ``freq`` is set."""
        return cls(freq, isinstance(freq, offsets.Day) or not isinstance(freq, offsets.Tick))

    def labels(self, start: pd.Index, count: int) -> pd.Index:
        """``count`` consecutive labels, from the first of ``start``."""
        if self.size is None:
            raise ValueError(
                "A single time label does not tell how far apart observations are. "
                "Set the freq of the index, for example with asfreq."
            )
        if isinstance(start, pd.DatetimeIndex | pd.TimedeltaIndex):
            return self._times(start, count).rename(start.name)
        if isinstance(start, pd.PeriodIndex):
            if isinstance(self.size, offsets.BaseOffset):
                return self._times(start[:1].to_timestamp(), count).to_period(start.freq)
            ordinals = start.asi8[0] + self.size * np.arange(count)
            return pd.PeriodIndex.from_ordinals(ordinals, freq=start.freq, name=start.name)
        if isinstance(self.size, int) and start.dtype.kind != "f":
            first = int(start[0])
            return pd.RangeIndex(first, first + count * self.size, self.size, name=start.name)
        numbers = float(start[0]) + self.size * np.arange(count, dtype=np.float64)
        # Rounding keeps 0.3 from turning into 0.30000000000000004.
        decimals = 13 - int(np.log10(max(np.abs(numbers).max(), self.size)))
        if 10.0**-decimals < 1e-6 * self.size:
            numbers = numbers.round(decimals)
        return pd.Index(numbers, name=start.name)

    def _times(self, start: pd.Index, count: int) -> pd.Index:
        if not isinstance(self.size, offsets.BaseOffset):
            ticks = np.rint(np.arange(count) * (self.size / _NANOSECONDS[start.unit]))
            return start[0] + pd.TimedeltaIndex(ticks.astype(f"timedelta64[{start.unit}]"))
        if isinstance(start, pd.TimedeltaIndex):
            return pd.timedelta_range(start[0], periods=count, freq=self.size, unit=start.unit)
        if start.tz is None or not self.wall_clock:
            return pd.date_range(start[0], periods=count, freq=self.size, unit=start.unit)
        local = self._times(start[:1].tz_localize(None), count)
        return local.tz_localize(
            start.tz, ambiguous=np.ones(count, dtype=bool), nonexistent="shift_forward"
        )

    def matches(self, grid: pd.Index, labels: pd.Index) -> IntArray:
        """Position of each label in the grid, or -1; rounded labels find their nearest."""
        if not isinstance(self.size, float):
            return np.asarray(grid.get_indexer(labels))
        tolerance: Any = self.size / 3
        if grid.dtype.kind in "mM":
            tolerance = pd.Timedelta(int(tolerance), "ns")
            grid, labels = grid.as_unit("ns"), labels.as_unit("ns")
        return np.asarray(grid.get_indexer(labels, method="nearest", tolerance=tolerance))


def ticks(labels: pd.Index) -> NDArray[Any]:
    """Time labels as numbers that keep their order."""
    if isinstance(labels, pd.DatetimeIndex | pd.TimedeltaIndex | pd.PeriodIndex):
        return np.asarray(labels.asi8)
    return np.asarray(labels, dtype=np.float64 if labels.dtype.kind == "f" else np.int64)


def find_step(labels: pd.Index, within: BoolArray) -> tuple[Step, IntArray] | None:
    """The step shared by all trials, and how many steps each pair of neighbours lies apart.

    ``labels`` holds the trials end to end, and ``within`` marks the pairs of neighbours that
    belong to one trial. None means that no step fits.
    """
    if not within.any():
        if isinstance(labels, pd.PeriodIndex):
            return Step(labels.freq.n), np.empty(0, np.intp)
        return Step(1 if labels.dtype.kind in "iu" else None), np.empty(0, np.intp)
    if isinstance(labels, pd.DatetimeIndex):
        return _calendar_step(labels, within) or _clock_step(labels, within)
    if isinstance(labels, pd.TimedeltaIndex):
        return _clock_step(labels, within)
    numbers = ticks(labels)
    if labels.dtype.kind == "f":
        resolution = 4 * np.finfo(labels.dtype).eps * np.abs(numbers).max()
        return _rounded_step(numbers, within, resolution, _last_decimal(numbers, resolution))
    if isinstance(labels, pd.PeriodIndex) and labels.freqstr == "D":
        business = _business_days(numbers.astype("datetime64[D]"), within)
        if business:
            return business
    exact = _exact_step(numbers, within)
    return exact and (Step(exact[0]), exact[1])


def _exact_step(numbers: NDArray[Any], within: BoolArray) -> tuple[int, IntArray] | None:
    distances = np.diff(numbers)[within]
    size = int(distances.min())
    if size <= 0:
        return None
    if size == distances.max():
        return size, np.ones(len(distances), np.intp)
    counts, remainders = np.divmod(distances, size)
    return None if remainders.any() or not _mostly_single(counts) else (size, counts)


def _mostly_single(counts: IntArray) -> bool:
    """Any times at all lie on a fine enough grid; it is the data's if most steps are single."""
    return bool(2 * np.count_nonzero(counts == 1) >= len(counts))


def _last_decimal(numbers: NDArray[Any], resolution: float) -> float:
    """The decimal place to which the numbers were rounded; 0 if to none."""
    sample = numbers[:1000]
    for decimals in range(10):
        if np.abs(sample.round(decimals) - sample).max() <= resolution:
            return 10.0**-decimals
    return 0.0


def _rounded_step(
    numbers: NDArray[Any], within: BoolArray, resolution: float, rounding: float
) -> tuple[Step, IntArray] | None:
    """A step that fits up to the labels' rounding, as 1/256 s fits whole milliseconds."""
    distances = np.diff(numbers)[within].astype(np.float64)
    typical = distances[distances < 1.6 * distances.min()].mean()
    counts = np.rint(distances / typical).astype(np.intp)
    size = float(distances.sum() / counts.sum())
    tolerance = max(resolution, 1e-6 * size, 1.25 * rounding if 3 * rounding < size else 0.0)
    # The drift from the grid, counted afresh in each trial.
    drift = np.zeros(len(numbers))
    drift[1:][within] = distances - counts * size
    drift = np.cumsum(drift)
    starts = np.flatnonzero(np.r_[True, ~within])
    drift -= np.repeat(drift[starts], np.diff(starts, append=len(numbers)))
    if np.abs(drift).max() > tolerance or not _mostly_single(counts):
        return None
    return Step(float(f"{size:.14g}")), counts


def _clock_step(labels: pd.Index, within: BoolArray) -> tuple[Step, IntArray] | None:
    """A fixed length of time, elapsed or on the local clock."""
    unit, numbers = _NANOSECONDS[labels.unit], ticks(labels)
    clocks = [(numbers, False)]
    if getattr(labels, "tz", None) is not None:
        clocks.append((ticks(labels.tz_localize(None)), True))
    for clock, wall_clock in clocks:
        if exact := _exact_step(clock, within):
            size = pd.tseries.frequencies.to_offset(pd.Timedelta(exact[0], labels.unit))
            if isinstance(size, offsets.Day):
                size = offsets.Hour(24 * size.n)
            return Step(size, wall_clock), exact[1]
    common = int(np.gcd.reduce(np.diff(numbers)[within])) * unit
    rounding = max(size for size in (1, 10**3, 10**6) if common % size == 0)
    if rounded := _rounded_step(numbers, within, 2.0, rounding / unit):
        return Step(rounded[0].size * unit), rounded[1]
    return None


def _calendar_step(labels: pd.DatetimeIndex, within: BoolArray) -> tuple[Step, IntArray] | None:
    """Days, business days, weeks, months, quarters or years."""
    first = int(within.argmax())
    if labels[first + 1] - labels[first] < pd.Timedelta(hours=12):
        return None
    local = labels.tz_localize(None).to_numpy()
    days = local.astype("datetime64[D]")
    time_of_day = local - days
    if (np.diff(time_of_day)[within] != np.timedelta64(0, "s")).any():
        return None
    if found := _months(days, within) or _business_days(days, within):
        return found
    if exact := _exact_step(days.astype(np.int64), within):
        weeks, rest = divmod(exact[0], 7)
        if not rest and labels.day_of_week.nunique() == 1:
            return Step(offsets.Week(weeks, weekday=labels[0].day_of_week), True), exact[1]
        return Step(offsets.Day(exact[0]), True), exact[1]
    # Rarer calendars, such as every third Friday, are known to pandas when nothing is skipped.
    if within.all() and len(labels) > 2 and (freq := labels.inferred_freq):
        return Step(pd.tseries.frequencies.to_offset(freq), True), np.ones(len(within), np.intp)
    return None


def _business_days(days: NDArray[Any], within: BoolArray) -> tuple[Step, IntArray] | None:
    """Monday to Friday, if the data pass over a weekend and never fall on one."""
    if not np.is_busday(days).all():
        return None
    exact = _exact_step(np.busday_count(days[0], days), within)
    if not exact or exact[0] != 1 or np.array_equal(exact[1], np.diff(days)[within].astype(int)):
        return None
    return Step(offsets.BDay(), True), exact[1]


def stray_weekend_days(labels: pd.Index) -> BoolArray:
    """The few Saturdays and Sundays, such as special sessions, among dates of business days."""
    if isinstance(labels, pd.DatetimeIndex):
        strays = np.asarray(labels.day_of_week > 4)
        if 0 < strays.mean() <= _MOST_STRAYS:
            rest = labels[~strays].unique().sort_values()
            found = find_step(rest, np.ones(len(rest) - 1, bool))
            if found and found[0].size == offsets.BDay():
                return strays
    return np.zeros(len(labels), bool)


def _months(days: NDArray[Any], within: BoolArray) -> tuple[Step, IntArray] | None:
    months = days.astype("datetime64[M]")
    exact = _exact_step(months.astype(np.int64), within)
    if not exact:
        return None
    size, counts = exact
    first = months.astype(days.dtype)
    last = (months + np.timedelta64(1, "M")).astype(days.dtype) - np.timedelta64(1, "D")
    anchors = (
        first,
        last,
        np.busday_offset(first, 0, "forward"),
        np.busday_offset(last, 0, "backward"),
    )
    numbers = months.astype(np.int64) % 12
    for anchor, (monthly, quarterly, yearly) in zip(anchors, _MONTH_ANCHORS, strict=True):
        if np.array_equal(days, anchor):
            month = int(numbers[0]) + 1
            if size == 12 and (numbers == numbers[0]).all():
                return Step(yearly(month=month), True), counts
            if size == 3 and (numbers % 3 == numbers[0] % 3).all():
                return Step(quarterly(startingMonth=month), True), counts
            return Step(monthly(size), True), counts
    if not np.diff(days - first)[within].astype(np.int64).any():
        return Step(pd.DateOffset(months=size), True), counts
    return None


def _first_two(times: pd.Index, step: Step) -> pd.Index:
    two = times[:2] if len(times) > 1 else step.labels(times, 2)
    if isinstance(two, pd.PeriodIndex):
        return two.to_timestamp()
    return two.tz_localize(None) if isinstance(two, pd.DatetimeIndex) and step.wall_clock else two


def _days(two: pd.Index) -> float:
    return float((two[1] - two[0]) / pd.Timedelta(days=1))


def _months_in_step(two: pd.Index, step: Step) -> int:
    """Zero if the step is no whole number of months."""
    is_monthly = _days(two) > 26 and not isinstance(step.size, offsets.Week | offsets.Day)
    return round(_days(two) / _MONTH) * is_monthly


@lru_cache
def _steps_since_epoch(date: pd.Timestamp, size: Any) -> int:
    steps = len(pd.date_range(*sorted([date, _EPOCH]), freq=size, inclusive="left"))
    return steps if date >= _EPOCH else -steps


def first_tick(times: pd.Index, step: Step) -> int:
    """The steps from zero, or from the start of 1970, to the first of ``times``."""
    if step.size is None:
        return 0
    if isinstance(times, pd.PeriodIndex) and isinstance(step.size, int):
        return int(times.asi8[0] // step.size)
    if times.dtype.kind in "iuf":  # fractional labels are rounded, so they get some slack
        return int(np.floor(times[0] / step.size + 0.25 * (times.dtype.kind == "f")))
    two = _first_two(times, step)
    if isinstance(two, pd.DatetimeIndex) and (months := _months_in_step(two, step)):
        return int(12 * (two[0].year - _EPOCH.year) + two[0].month - 1) // months
    if isinstance(step.size, offsets.BusinessDay | offsets.SemiMonthBegin | offsets.SemiMonthEnd):
        return _steps_since_epoch(two[0].normalize(), step.size)
    first, second = two.asi8.tolist()
    return int(first // (second - first))


def seasons_of(times: pd.Index, step: Step) -> int:
    """The steps in a year, or for daily data in a week; zero if the dates have no such period."""
    if step.size is None or not isinstance(times, pd.PeriodIndex | pd.DatetimeIndex):
        return 0
    two = _first_two(times, step)
    if months := _months_in_step(two, step):
        return 12 // months if months < 12 and not 12 % months else 0
    if step.size == offsets.BusinessDay():
        return 5
    is_plain = not isinstance(step.size, offsets.BusinessDay)
    return {1.0: 7, 7.0: 52}.get(_days(two), 0) * is_plain


class IrregularTimesError(ValueError):
    """No step fits the times. The command line words its own remedy for the ``cause``."""

    def __init__(self, cause: str, remedy: str) -> None:
        super().__init__(cause, remedy)
        self.cause, self.remedy = cause, remedy

    def __str__(self) -> str:
        return f"{self.cause}. {self.remedy}."


@dataclass(frozen=True)
class TimeGrid:
    """The regular times of each trial, and the rows that were given (None if all were)."""

    step: Step
    times: tuple[pd.Index, ...]
    rows: tuple[IntArray | None, ...]


def as_times(labels: pd.Index) -> pd.Index | None:
    """The labels as dates, periods, timedeltas or numbers; None if they are only row names."""
    if _is_time(labels):
        return labels
    labels = pd.Index(labels.tolist(), name=labels.name, tupleize_cols=False)
    if _is_time(labels):
        return labels
    content = pd.api.types.infer_dtype(labels)
    if content in ("date", "datetime"):
        aware = getattr(labels[0], "tzinfo", None) is not None
        return pd.DatetimeIndex(pd.to_datetime(labels, utc=aware))
    if content in ("integer", "floating", "mixed-integer-float", "integer-na", "decimal"):
        return pd.Index(pd.to_numeric(labels.to_numpy(), errors="coerce"), name=labels.name)
    if content == "time":
        return pd.to_timedelta(labels.astype(str))
    return _from_text(labels) if content == "string" else None


def _from_text(labels: pd.Index) -> pd.Index | None:
    if labels.hasnans:
        labels = labels.fillna("")
    if labels.str.fullmatch(r"-?\d+(?:\.\d+)?").all():
        return pd.Index(pd.to_numeric(labels.to_numpy()), name=labels.name)
    # Only spellings that can be read in one way are taken for dates.
    lettered = r"\d{4}[- ]?[Qq][1-4]", r"\d{4}-?[SsHh][12]", r"\d{4}-A1", r"YR\d{4}"
    if any(labels.str.fullmatch(spelling).all() for spelling in lettered):
        return parse_dates(labels.tolist()).rename(labels.name)
    if labels.str.match(r"\d{4}-\d\d").all():
        with suppress(DateError):
            return parse_dates(labels.tolist(), ISO).rename(labels.name)
    # Taken for row names, dates that run newest first would reverse every link.
    if len(dated := labels[labels.str.contains(STARTS_LIKE_A_DATE, na=False)]):
        raise ValueError(
            f"The time labels are text such as {dated[0]!r}, whose order cannot be checked. "
            "Convert them with pandas.to_datetime, or drop them with reset_index(drop=True) if "
            "the rows are evenly spaced and oldest first."
        )
    return None


def _is_time(labels: pd.Index) -> bool:
    if isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        return True
    return isinstance(labels.dtype, np.dtype) and labels.dtype.kind in "iuf"


def time_kind(labels: pd.Index) -> str:
    """Words for a kind of time label; labels of one kind can be compared."""
    if isinstance(labels, pd.DatetimeIndex):
        return f"dates {'without' if labels.tz is None else 'with'} a time zone"
    if isinstance(labels, pd.PeriodIndex):
        return f"periods of frequency {labels.freqstr}"
    return "timedeltas" if isinstance(labels, pd.TimedeltaIndex) else "numbers"


def place(times: Sequence[pd.Index], subject: Callable[[int], str]) -> TimeGrid:
    """Find the grid of the trials' labels. ``subject`` names a trial in messages."""
    complete = (None,) * len(times)
    stated = {_stated_step(labels) for labels in times}
    if len(stated) == 1 and (step := stated.pop()) is not None:
        return TimeGrid(step, tuple(times), complete)

    labels = _end_to_end(times, subject)
    owners = np.repeat(np.arange(len(times)), [len(part) for part in times])
    within = owners[1:] == owners[:-1]
    check_order(labels, within, lambda row: subject(owners[row]))
    found = find_step(labels, within)
    if found is None:
        raise _irregular(labels, within, lambda row: subject(owners[row]))
    step, counts = found
    if (counts == 1).all():
        return TimeGrid(step, tuple(times), complete)

    if (strays := stray_weekend_days(labels)).any():
        message = (
            f"The dates are business days but for {strays.sum()}, such as "
            f"{labels[strays][0]:%A %Y-%m-%d}, so the other weekend days are gaps. Drop those rows "
            "to make Friday and Monday neighbours."
        )
        warnings.warn(message, SmkemWarning, stacklevel=2)
    moves = np.zeros(len(labels), np.intp)
    moves[1:][within] = counts
    widest = int(moves.argmax())
    _check_fill(labels, len(times) + int(counts.sum()), widest, subject(owners[widest]))
    rows = [np.cumsum(part) for part in np.split(moves, np.flatnonzero(~within) + 1)]
    given = tuple(None if at[-1] + 1 == len(at) else at for at in rows)
    filled = (
        part if at is None else _with_given(step.labels(part, at[-1] + 1), part, at)
        for part, at in zip(times, given, strict=True)
    )
    return TimeGrid(step, tuple(filled), given)


def _stated_step(labels: pd.Index) -> Step | None:
    if isinstance(labels, pd.RangeIndex) and labels.step > 0:
        return Step(labels.step)
    if isinstance(labels, pd.DatetimeIndex | pd.TimedeltaIndex) and labels.freq is not None:
        return Step.of_frequency(labels.freq) if labels.is_monotonic_increasing else None
    return None


def _end_to_end(times: Sequence[pd.Index], subject: Callable[[int], str]) -> pd.Index:
    first = times[0]
    for position, labels in enumerate(times):
        if labels.dtype != first.dtype and time_kind(labels) != time_kind(first):
            raise ValueError(
                f"The times of {subject(position)} are {time_kind(labels)}, but those of "
                f"{subject(0)} are {time_kind(first)}. Label every trial in the same way."
            )
    return first.append([_in_zone_of(first, part) for part in times[1:]]) if times[1:] else first


def _in_zone_of(model: pd.Index, labels: pd.Index) -> pd.Index:
    zone = getattr(model, "tz", None)
    return labels if zone is None or labels.dtype == model.dtype else labels.tz_convert(zone)


def check_order(labels: pd.Index, within: BoolArray, subject: Callable[[int], str]) -> None:
    """Refuse labels that are missing, repeated or unsorted. ``subject`` names a row's trial."""
    numbers = ticks(labels)
    missing = ~np.isfinite(numbers) if labels.dtype.kind == "f" else labels.isna()
    if missing.any():
        raise ValueError(
            f"A time label of {subject(int(missing.argmax()))} is missing or infinite. "
            "Label that row or drop it."
        )
    faults = (numbers[1:] <= numbers[:-1]) & within
    if not faults.any():
        return
    row = int(faults.argmax()) + 1
    trial = np.r_[0, np.cumsum(~within)]
    own = labels[trial == trial[row]]
    may_be_channel = labels.name == "time" and time_kind(labels) == "numbers"
    aside = " If 'time' is a channel, rename it." if may_be_channel else ""
    if own.has_duplicates:
        raise ValueError(
            f"The times of {subject(row)} hold duplicates: {own[own.duplicated()][0]} appears "
            "more than once. Keep one row for each time; if the rows belong to several trials or "
            f"units, name their column or index level with trial= or entity=.{aside}"
        )
    raise ValueError(
        f"The times of {subject(row)} are not sorted in increasing order: {labels[row]} follows "
        f"{labels[row - 1]}. Sort the rows by time, with sort_index or sort_values.{aside}"
    )


def _irregular(labels: pd.Index, within: BoolArray, subject: Callable[[int], str]) -> ValueError:
    pairs = np.flatnonzero(within)
    distances = np.diff(ticks(labels))[pairs].astype(np.float64)
    ratios = distances / np.sort(distances)[(len(pairs) - 1) // 2]
    odd = np.abs(ratios - np.maximum(np.rint(ratios), 1))
    row = int(pairs[odd.argmax() if odd.any() else ratios.argmax()])
    remedy = "resample, asfreq or to_period" if isinstance(labels, pd.DatetimeIndex) else "reindex"
    return IrregularTimesError(
        f"The times of {subject(row)} are irregular: no one step fits most of them, as from "
        f"{labels[row]} to {labels[row + 1]}",
        f"Put the data on a regular grid with {remedy}, leaving NaN where nothing was observed, "
        f"{_IGNORE}",
    )


def _check_fill(labels: pd.Index, filled: int, widest: int, subject: str) -> None:
    like_codes = time_kind(labels) == "numbers" and labels[0] >= 1000
    if filled > (_MAX_FILL_OF_CODES if like_codes else _MAX_FILL) * len(labels):
        codes = "If they are codes for dates, convert them to dates. " if like_codes else ""
        raise IrregularTimesError(
            f"The times of {subject} are irregular: {len(labels)} rows lie on a grid of "
            f"{filled}, with a jump from {labels[widest - 1]} to {labels[widest]}",
            f"{codes}Pass separate segments as trials or units, add the empty rows yourself with "
            f"reindex, {_IGNORE}",
        )


def _with_given(grid: pd.Index, labels: pd.Index, rows: IntArray) -> pd.Index:
    """The grid, with the user's own labels where they were rounded differently."""
    if grid[rows].equals(labels):
        return grid
    picks = np.arange(len(grid))
    picks[rows] = len(grid) + np.arange(len(rows))
    return grid.append(labels).take(picks).rename(grid.name)


def future(times: pd.Index, step: Step, count: int) -> pd.Index:
    """The ``count`` labels that come after ``times``."""
    return step.labels(times[-1:], count + 1)[1:]


def _future_through(times: pd.Index, step: Step, label: Any) -> pd.Index:
    count = 16
    while (ahead := future(times, step, count))[-1] < label:
        count *= 2
        if count > _MAX_STEPS_AHEAD:
            raise ValueError(
                f"{label} lies more than {_MAX_STEPS_AHEAD} steps after the sample, which ends "
                f"at {times[-1]}. Check the label."
            )
    return ahead


def place_after(times: pd.Index, step: Step, labels: pd.Index) -> TimeGrid:
    """The grid that runs from just after ``times`` through the new labels."""
    plain = "or pass a plain array if the rows follow at once"
    if time_kind(labels) != time_kind(times):
        raise ValueError(
            f"The new rows of endog are labelled with {time_kind(labels)}, but the sample with "
            f"{time_kind(times)}. Label them like the sample, {plain}."
        )
    labels = _in_zone_of(times, labels)
    check_order(labels, np.ones(len(labels) - 1, dtype=bool), lambda _: "the new rows of endog")
    if labels[0] <= times[-1]:
        raise ValueError(
            f"The new rows of endog start at {labels[0]}, but must come after the sample, which "
            f"ends at {times[-1]}. Leave out the rows that overlap, {plain}."
        )
    ahead = future(times, step, len(labels))
    if ahead[-1] < labels[-1]:
        ahead = ahead.append(_future_through(ahead, step, labels[-1]))
    rows = step.matches(ahead, labels)
    strays = np.diff(rows, prepend=-1) <= 0
    if strays.any():
        raise ValueError(
            f"The new rows of endog do not keep the sample's spacing: {labels[strays][0]} is not "
            f"among the times that follow it ({ahead[0]}, ...). Relabel them, {plain}."
        )
    grid = _with_given(ahead[: rows[-1] + 1], labels, rows)
    return TimeGrid(step, (grid,), (None if len(grid) == len(rows) else rows,))


def locate(times: pd.Index, step: Step, key: Any, at_end: bool = False) -> int:
    """Position of a label in or after ``times``.

    Text such as "2001" means its first label, or with ``at_end`` its last.
    """
    first, last = covered_span(times, key)
    needed = last if at_end else first
    known = times if needed <= times[-1] else times.append(_future_through(times, step, needed))
    if isinstance(step.size, float) and first == last:
        position = int(step.matches(known, pd.Index([first]))[0])
    else:
        covered = np.flatnonzero((known >= first) & (known <= last))
        position = int(covered[-1 if at_end else 0]) if len(covered) else -1
    if position < 0:
        where = "lies before" if last < times[0] else "falls between the times of"
        raise ValueError(
            f"{key!r} {where} the sample, which runs from {times[0]} to {times[-1]}. "
            "Give one of its times, a later one, or a position."
        )
    return position


def covered_span(times: pd.Index, key: Any) -> tuple[Any, Any]:
    """The first and last label that a key covers."""
    try:
        if isinstance(times, pd.PeriodIndex):
            # "1960Q4" is a quarter of the sample's own year, which may be a fiscal one.
            if isinstance(key, str) and "Q" in key.upper() and "Q" in times.freqstr:
                key = pd.Period(key, times.freq)
            span = tuple(end.to_period(times.freq) for end in date_span(key, times))
        elif isinstance(times, pd.DatetimeIndex):
            span = date_span(key, times)
        else:
            label = pd.Timedelta(key) if isinstance(times, pd.TimedeltaIndex) else float(key)
            span = label, label
        # The comparison fails for a date with a time zone among dates without one.
        if span[0] <= times[0] or span[0] > times[0]:
            return span[0], span[1]
    except (AttributeError, TypeError, ValueError):
        pass
    raise ValueError(
        f"{key!r} is not a time like those of the sample, which are {time_kind(times)} such as "
        f"{times[-1]}. Give such a time, or an integer position."
    )
