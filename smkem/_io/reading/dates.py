"""Dates as people write them: 1960Q1, 1960:1, 1960M01, 31.12.1999, Jan 1960, 12:00:05."""

import re
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.tseries.api import guess_datetime_format

from smkem._io.reading.options import ReadOptions, quoted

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
_MONTH_NAME = re.compile(
    r"(?=.*\d\d)[\d ,./-]*(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?"
    r"|sep(tember)?|oct(ober)?|nov(ember)?|dec(ember)?)[\d ,.:/-]*([ap]m)?$",
    re.IGNORECASE,
)
# pandas guesses no format with a two-digit year, and few without a day.
_UNGUESSED = (
    *(f"%{a}{mark}%{b}{mark}%y" for mark in "./-" for a, b in ("dm", "md")),
    *("%b-%y", "%b %Y", "%b-%Y", "%d-%b-%y", "%Y %b", "%Y-%b", "%Y%m"),
)


def looks_like_date(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in (*_PERIODS, _WEEK, _CLOCK)) or any(
        pattern.match(cell) for pattern in (_NUMERIC_DATE, _MONTH_NAME)
    )


def periods(years: ArrayLike, parts: ArrayLike, per_year: int) -> pd.PeriodIndex:
    """Return quarters (``per_year`` 4) or months (12) from years and their 1-based parts."""
    ordinals = (np.asarray(years, int) - 1970) * per_year + np.asarray(parts, int) - 1
    return pd.PeriodIndex.from_ordinals(ordinals, freq="Q" if per_year == 4 else "M")


def parse_dates(
    cells: Sequence[str], lines: Sequence[int], name: str, options: ReadOptions, notes: list[str]
) -> pd.Index:
    """Parse a column in the one format that fits all of it."""
    if options.date_format is None:
        for pattern, per_year in _PERIODS.items():
            if all(map(pattern.fullmatch, cells)):
                found = pd.Series(cells).str.extract(pattern).astype(int)
                return periods(found["year"], found["part"], per_year)
        if all(map(_CLOCK.fullmatch, cells)):
            spans = [f"{cell}:00" if cell.count(":") == 1 else cell for cell in cells]
            return pd.to_timedelta([span.replace(",", ".") for span in spans])
        if all(map(_WEEK.fullmatch, cells)):
            mondays = [_WEEK.sub(r"\1-\2-1", cell) for cell in cells]
            return pd.to_datetime(mondays, format="%G-%V-%u")

    attempts = {form: _parse(cells, form) for form in _formats(cells[0], options)}
    fitting = {form: dates for form, dates in attempts.items() if not dates.hasnans}
    if not fitting:
        row = _first_misfit(cells, list(attempts.values()))
        raise ValueError(
            f"Row {lines[row]}, column {name!r}: {quoted([cells[row]])} is not a date"
            f"{f' like {cells[0]!r}' if row else ''}; correct it, describe the dates with "
            "--date-format, or pass --no-time."
        )
    form = _choose(fitting, cells, lines, name)
    if form != "ISO8601":
        example = fitting[form][-1]
        notes.append(f"Dates were read so that {cells[-1]!r} is {example:%d %B %Y}.")
    return fitting[form]


def _formats(first: str, options: ReadOptions) -> list[str]:
    if options.date_format is not None:
        return [options.date_format]
    if _ISO.match(first):
        return ["ISO8601"]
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
    day_first = True if dotted and options.day_first is None else options.day_first
    if day_first is not None:
        formats = [
            form for form in formats if not re.match("%m.%d" if day_first else "%d.%m", form)
        ]
    return list(dict.fromkeys(formats))


def _parse(cells: Sequence[str], form: str) -> pd.DatetimeIndex:
    # Offsets change with daylight saving, and only UTC keeps such times evenly spaced.
    utc = re.search(r":\d\d(\.\d+)? ?(Z|[+-]\d\d:?\d\d)$", cells[0]) is not None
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


def _choose(
    fitting: dict[str, pd.DatetimeIndex], cells: Sequence[str], lines: Sequence[int], name: str
) -> str:
    """Settle 01/02/2024 by the order that alone makes the dates regular."""
    (form, dates), *others = fitting.items()
    rival = next((other for _, other in others if not other.equals(dates)), None)
    if rival is None:
        return form
    regular = [form for form, dates in fitting.items() if _is_regular(dates)]
    if len(regular) == 1:
        return regular[0]
    row = int((rival != dates).argmax())
    raise ValueError(
        f"Row {lines[row]}, column {name!r}: {cells[row]!r} may be {dates[row]:%d %B} or "
        f"{rival[row]:%d %B}; pass --day-first or --month-first."
    )


def _is_regular(dates: pd.DatetimeIndex) -> bool:
    distinct = dates.unique().sort_values()
    months = distinct.year * 12 + distinct.month
    monthly = distinct.day.nunique() == 1 and len(set(np.diff(months))) == 1
    return monthly or len(set(np.diff(distinct))) == 1 or all(distinct.day == 1)
