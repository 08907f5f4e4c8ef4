"""Dates as people write them, in files and in frames: 1960Q1, 1960M01, 31.12.1999, Jan 1960."""

import re
import warnings
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.tseries.api import guess_datetime_format

_YEAR = r"(?P<year>\d{4})"
_PERIODS = {
    re.compile(pattern, re.IGNORECASE): per_year
    for pattern, per_year in {
        rf"{_YEAR}[ :./-]?Q0?(?P<part>[1-4])": 4,
        rf"Q(?P<part>[1-4])[ :./-]?{_YEAR}": 4,
        rf"(?P<part>[1-4])Q[ :./-]?{_YEAR}": 4,
        rf"{_YEAR}(?:[ :./-]?M|[/-])(?P<part>1[0-2]|0?[1-9])": 12,
        rf"(?P<part>1[0-2]|0?[1-9])[/-]{_YEAR}": 12,
        # As gretl and RATS write them: one digit for a quarter, two for a month.
        rf"{_YEAR}:(?P<part>[1-4])": 4,
        rf"{_YEAR}:(?P<part>1[0-2]|0?[1-9])": 12,
    }.items()
}
_WEEK = re.compile(r"(\d{4})-?W(\d\d)")
_CLOCK = re.compile(r"\d{1,3}:\d\d(:\d\d([.,]\d+)?)?")
_ISO = re.compile(r"\d{4}-\d\d-\d\d")
_NUMERIC_DATE = re.compile(r"\d{1,4}([./-])\d{1,2}\1\d{1,4}\b")
_MONTH = (
    "(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    "|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)"
)
_MONTH_NAME = re.compile(rf"(?=.*\d\d)[\d ,./-]*{_MONTH}[\d ,.:/-]*([ap]m)?$", re.IGNORECASE)
_WITH_ZONE = re.compile(r":\d\d(?:\.\d+)? ?(?:Z|UTC|[+-]\d\d:?\d\d)$")
# Wider than what can be parsed: text that begins so must not pass for a mere name.
STARTS_LIKE_A_DATE = (
    r"(?i)^\s*(?:\d{1,4}[./-]\d{1,2}[./-]\d|\d{4}[ ./:-]?[mqw]?\d|\d{1,2}[./-]\d{4}|\d{1,2}:\d\d"
    rf"|q[1-4][ /-]?\d\d|{_MONTH}[ .,/-]+\d|\d+[ ./-]*{_MONTH}\b)"
)
ISO = "ISO8601"
# pandas guesses no format with a two-digit year, and few without a day.
_UNGUESSED = (
    *(f"%{a}{mark}%{b}{mark}%y" for mark in "./-" for a, b in ("dm", "md")),
    *("%b-%y", "%b %Y", "%b-%Y", "%d-%b-%y", "%Y %b", "%Y-%b", "%Y%m"),
)


class DateError(ValueError):
    """The text in ``row`` is no date, or else has two ``readings``."""

    def __init__(self, row: int, readings: tuple[pd.Timestamp, ...] = ()) -> None:
        super().__init__(row, readings)
        self.row, self.readings = row, readings


def looks_like_date(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in (*_PERIODS, _WEEK, _CLOCK)) or any(
        pattern.match(cell) for pattern in (_NUMERIC_DATE, _MONTH_NAME)
    )


def periods(years: ArrayLike, parts: ArrayLike, per_year: int) -> pd.PeriodIndex:
    """Return quarters (``per_year`` 4) or months (12) from years and their 1-based parts."""
    ordinals = (np.asarray(years, int) - 1970) * per_year + np.asarray(parts, int) - 1
    return pd.PeriodIndex.from_ordinals(ordinals, freq="Q" if per_year == 4 else "M")


def parse_dates(
    cells: Sequence[str], date_format: str | None = None, day_first: bool | None = None
) -> tuple[pd.Index, str | None]:
    """Parse text in the one format that fits all of it.

    Return the times and that format, which is None for periods, weeks and times of day.
    """
    if date_format is None:
        if (found := _parse_periods(cells)) is not None:
            return found, None
        if all(map(_CLOCK.fullmatch, cells)):
            spans = [f"{cell}:00" if cell.count(":") == 1 else cell for cell in cells]
            return pd.to_timedelta([span.replace(",", ".") for span in spans]), None
        if all(map(_WEEK.fullmatch, cells)):
            mondays = [_WEEK.sub(r"\1-\2-1", cell) for cell in cells]
            return pd.to_datetime(mondays, format="%G-%V-%u"), None

    formats = [date_format] if date_format else _formats(cells[0], day_first)
    attempts = {form: _parse(cells, form) for form in formats}
    fitting = {form: dates for form, dates in attempts.items() if not dates.hasnans}
    if not fitting:
        raise DateError(_first_misfit(cells, list(attempts.values())))
    form = _choose(fitting)
    return fitting[form], form


def date_span(key: Any, zone: Any) -> tuple[pd.Timestamp, pd.Timestamp]:
    """The first and last instant that a date covers, in a time zone: "1978" is a whole year."""
    if isinstance(key, Real):
        raise TypeError("A number is not a date.")
    if isinstance(key, str) and not _WITH_ZONE.search(key):
        key = pd.Period(key) if (found := _parse_periods([key])) is None else found[0]
    if isinstance(key, pd.Period):
        first, last = key.start_time, key.end_time
    else:
        first = last = pd.Timestamp(key)
    if first.tz is not None or zone is None:
        return first, last
    first, last = (
        end.tz_localize(zone, ambiguous=True, nonexistent="shift_forward") for end in (first, last)
    )
    return first, last


def _parse_periods(cells: Sequence[str]) -> pd.PeriodIndex | None:
    for pattern, per_year in _PERIODS.items():
        if all(map(pattern.fullmatch, cells)):
            found = pd.Series(cells, dtype=object).str.extract(pattern).astype(int)
            return periods(found["year"], found["part"], per_year)
    return None


def _formats(first: str, day_first: bool | None) -> list[str]:
    if _ISO.match(first):
        return [ISO]
    with warnings.catch_warnings():
        # It warns when a date can be read only in the other order, and both are asked for here.
        warnings.simplefilter("ignore", UserWarning)
        guesses = [guess_datetime_format(first, dayfirst=order) for order in (False, True)]
    formats = [form for form in guesses if form and not re.match("%Y.?%d", form)]
    formats = formats or [form for form in _UNGUESSED if not _parse([first], form).hasnans]
    # "May" is both a month's name and its abbreviation.
    formats += [form.replace("%B", "%b") for form in formats]
    formats += [form.replace("%b", "%B") for form in formats]
    # Wherever dates are written with points, the day comes first.
    dotted = re.match(r"\d{1,2}\.\d{1,2}\.", first) is not None
    day_first = True if dotted and day_first is None else day_first
    if day_first is not None:
        formats = [
            form for form in formats if not re.match("%m.%d" if day_first else "%d.%m", form)
        ]
    return list(dict.fromkeys(formats))


def _parse(cells: Sequence[str], form: str) -> pd.DatetimeIndex:
    # Offsets change with daylight saving, and only UTC keeps such times evenly spaced.
    utc = any(map(_WITH_ZONE.search, cells))
    dates = pd.to_datetime(list(cells), format=form, errors="coerce", utc=utc)
    if "%y" in form and {1969, 2068} <= set(dates.year):
        # Two-digit years run from 1969 to 2068, which tears a series that passes 1968.
        last = max(set(range(1968, 2069)) - set(dates.year))
        dates = dates.where(dates.year <= last, dates - pd.DateOffset(years=100))
    return dates


def _first_misfit(cells: Sequence[str], attempts: Sequence[pd.DatetimeIndex]) -> int:
    """Return the row at which the format that held longest fails."""
    rows = [int(dates.isna().argmax()) for dates in attempts]
    for pattern in (*_PERIODS, _WEEK, _CLOCK):
        rows.append(next((i for i, cell in enumerate(cells) if not pattern.fullmatch(cell)), 0))
    return max(rows)


def _choose(fitting: dict[str, pd.DatetimeIndex]) -> str:
    """Settle 01/02/2024 by the order that alone makes the dates regular."""
    (form, dates), *others = fitting.items()
    rival = next((other for _, other in others if not other.equals(dates)), None)
    if rival is None:
        return form
    regular = [form for form, dates in fitting.items() if _is_regular(dates)]
    if len(regular) == 1:
        return regular[0]
    row = int((rival != dates).argmax())
    raise DateError(row, (dates[row], rival[row]))


def _is_regular(dates: pd.DatetimeIndex) -> bool:
    distinct = dates.unique().sort_values()
    months = distinct.year * 12 + distinct.month
    monthly = distinct.day.nunique() == 1 and len(set(np.diff(months))) == 1
    return monthly or len(set(np.diff(distinct))) == 1 or all(distinct.day == 1)
