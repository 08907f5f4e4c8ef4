"""Named columns of text cells, the form that every kind of table takes, and what they hold.

Numbers come with decimal commas, thousands separators, signs and many spellings of NA. Times come
as dates, as their parts in several columns, or as counts.
"""

import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any, Literal

import numpy as np
import pandas as pd

from smkem._checks import listing
from smkem._data.dates import DateError, are_packed_dates, looks_like_date, parse_dates, periods
from smkem._files.options import ReadOptions, excerpt, find_name, find_names
from smkem._types import BoolArray, FloatArray, IntArray

Kind = Literal["number", "date", "text", "empty"]

_SAMPLE = 200
# What follows a code. The colons within a time of day stand before digits.
_LABEL = re.compile(r":(?!\d\d(\D|$)).*", re.DOTALL)
_SDMX_NUMBERS = ("TIME_PERIOD", "UNIT_MULT")

_MISSING = frozenset(
    (
        *("", "na", "n/a", "n.a.", "n.a", "<na>", "nan", "-nan", "nat", "null", "none", "nil"),
        *("missing", "nd", "n.d.", "\\n", ".", "..", "...", ":", "?", "-", "--", "---"),
        *("#n/a", "#na", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"),
    )
)
# Unicode's hyphens, dashes and minus sign, and the apostrophe that Swiss thousands use.
_PLAIN_MARKS = str.maketrans(dict.fromkeys([*range(0x2010, 0x2016), 0x2212], "-") | {0x2019: "'"})
_UNIT = re.compile(r" ?[%$€£¥₹] ?")
_POWERS = {"k": "e3", "K": "e3", "M": "e6", "B": "e9", "T": "e12"}
_POWER = re.compile(rf"(?<=\d) ?([{''.join(_POWERS)}])$")
# Alone, 3M is rather a maturity or a label. Among numbers it is still read as three million.
_LIKE_A_LABEL = re.compile(rf"\d+{_POWER.pattern}")

_CALENDAR = "year|yr|jahr|quarter|qtr|month|week|day|hour|date|datum|period|time|zeit"
_CALENDAR_WORD = re.compile(rf"(?<![a-z])({_CALENDAR})(?![a-z])", re.IGNORECASE)
TRIAL_NAME = re.compile(r"(trial|epoch)s?([ _]?(id|no|number))?", re.IGNORECASE)
COUNTRY_NAME = re.compile(
    r"(country|ref(erence)?[ _]area|geo|economy|nation|location|region|state)([ _]?(name|code|id))?"
    r"|iso[23]?c?([ _]code)?",
    re.IGNORECASE,
)
TIME_NAME = re.compile(
    rf"({_CALENDAR}|times|time[ _]period|timestamp|datetime|.*[ _]date)"
    r"([ _]?[(\[]?(m?s|sec|min)[)\]]?)?",
    re.IGNORECASE,
)
_COUNTER_NAME = re.compile(r"t|sample|frame|index|obs|row|rownames|no\.?|#", re.IGNORECASE)


@dataclass
class Table:
    names: list[str]
    columns: Sequence[Sequence[str]]
    lines: list[int]
    """Each row's number in the file, for messages."""
    usual_mark: str | None
    """The decimal mark to assume for 1.234 when the file's format implies one."""
    options: ReadOptions
    codes: Mapping[str, str] = field(default_factory=dict)
    """The row of transformation codes, by column name."""
    fs: float | None = None
    value_name: str | None = None
    """The column of values, in a table that is known to have one value a row."""
    segments: Sequence[int] = ()
    """Once rows were picked: a number for each, which changes wherever others were left out."""

    def __post_init__(self) -> None:
        concepts = list(map(sdmx_concept, self.names))
        self.columns = list(self.columns)
        for i, column in enumerate(self.columns):
            # SDMX may write "code: label" everywhere. Only in the names of series is that of use.
            if "OBS_VALUE" in concepts and concepts[i] in _SDMX_NUMBERS:
                self.columns[i] = list(map(_code, column))
            elif not "".join(column).isascii():
                # An accent may be a character of its own, or part of its letter.
                self.columns[i] = [unicodedata.normalize("NFC", cell) for cell in column]

    @cached_property
    def kinds(self) -> list[Kind]:
        return [column_kind(column, self.options) for column in self.columns]

    @cached_property
    def concepts(self) -> list[str]:
        """The names by which a column's role is known: in SDMX, without their labels."""
        is_sdmx = "OBS_VALUE" in map(sdmx_concept, self.names)
        return list(map(_code, self.names)) if is_sdmx else self.names

    @property
    def filled(self) -> BoolArray:
        """Which rows have a cell that is not empty."""
        return np.array([any(row) for row in zip(*self.columns, strict=True)])

    def rows(self, positions: Iterable[int]) -> Iterator[tuple[str, ...]]:
        """Each row's cells in these columns."""
        return zip(*(self.columns[i] for i in positions), strict=True)

    def find(self, name: str | None, flag: str) -> list[int]:
        """The column that an option names, if it was given."""
        return [] if name is None else [find_name(name, self.names, flag)]

    def listing(self, positions: Iterable[int]) -> str:
        return listing(self.names[i] for i in positions)

    def place(self, row: int, position: int) -> str:
        return f"Row {self.lines[row]}, column {self.names[position]!r}"

    def check_spellings(self, position: int) -> None:
        """Refuse labels that differ only as typing slips do, which would split a series in two."""
        column, seen = self.columns[position], dict[str, str]()
        for label in dict.fromkeys(column):
            plain = " ".join(unicodedata.normalize("NFKC", label).casefold().split()).rstrip(".")
            if (other := seen.setdefault(plain, label)) != label:
                raise ValueError(
                    f"Column {self.names[position]!r} has {other!r} in row "
                    f"{self.lines[column.index(other)]} and {label!r} in row "
                    f"{self.lines[column.index(label)]}; spell them alike, or more differently."
                )

    def take(self, rows: list[int]) -> "Table":
        breaks = np.diff(rows) > 1
        if self.segments:
            breaks |= np.diff(np.asarray(self.segments)[rows]) > 0
        return replace(
            self,
            columns=[[column[row] for row in rows] for column in self.columns],
            lines=[self.lines[row] for row in rows],
            segments=[0, *np.cumsum(breaks).tolist()],
        )

    def rows_with(self, position: int, values: Sequence[str]) -> "Table":
        """The rows in which a column has one of these values; without it, if there is only one."""
        wanted = set(values)
        table = self.take([i for i, cell in enumerate(self.columns[position]) if cell in wanted])
        kept = [i for i in range(len(self.names)) if i != position or len(wanted) > 1]
        names, columns = [table.names[i] for i in kept], [table.columns[i] for i in kept]
        return replace(table, names=names, columns=columns)


def sdmx_concept(name: str) -> str:
    return _code(name).upper().replace(" ", "_")


def _code(text: str) -> str:
    return _LABEL.sub("", text)


def select_rows(table: Table, notes: list[str]) -> Table:
    """Keep the rows that ``--where`` asks for."""
    for condition in table.options.where:
        name, wanted = split_condition(condition)
        position = find_name(name, table.names, "--where")
        name, present = table.names[position], list(dict.fromkeys(table.columns[position]))
        table.check_spellings(position)
        values = [present[i] for i in find_names([wanted], present, f"--where {name}")]
        table = table.rows_with(position, values)
        notes.append(f"Only the rows whose {name!r} is {listing(values)} were used.")
    return table


def split_condition(condition: str) -> tuple[str, str]:
    name, _, wanted = (part.strip() for part in condition.partition("="))
    if not name or not wanted.strip(", "):
        raise ValueError(f"--where: write {condition!r} as COLUMN=VALUE or COLUMN=VALUE,VALUE.")
    return name, wanted


def cell_kind(cell: str, options: ReadOptions) -> Kind:
    return "empty" if cell in options.missing else _spelled_kind(cell)


# Labels and dates recur in row after row, and each step of reading asks for their kind.
@lru_cache(maxsize=10_000)
def _spelled_kind(cell: str) -> Kind:
    if is_missing(cell):
        return "empty"
    if _LIKE_A_LABEL.fullmatch(cell):
        return "text"
    return "number" if readings(cell) else "date" if looks_like_date(cell) else "text"


def column_kind(cells: Sequence[str], options: ReadOptions) -> Kind:
    """Judge by the majority, so that a stray word is an error and does not hide a channel."""
    present = [cell for cell in cells if cell]
    for step in (max(1, len(present) // _SAMPLE), 1):
        kinds = [cell_kind(cell, options) for cell in present[::step]]
        if set(kinds) - {"empty"}:
            candidates: tuple[Kind, ...] = ("number", "date", "text")
            return max(candidates, key=kinds.count)
    return "empty"


def _grammar(decimal: str, thousands: str) -> re.Pattern[str]:
    point = re.escape(decimal)
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands} ']\d{{3}})+"
    if decimal == ".":
        grouped += r"|[1-9]\d?(?:,\d\d)+,\d{3}"  # India's lakhs and crores
    digits = rf"(?:{grouped}|\d+)(?:{point}\d*)?|{point}\d+"
    return re.compile(rf"[+-]?(?:(?:{digits})(?:e[+-]?\d+)?|inf|infinity)", re.IGNORECASE)


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_NOT_PLAIN = re.compile(r"[^0-9.eE+\-]")


def _plain(cell: str) -> str:
    return cell if cell.isascii() else unicodedata.normalize("NFKC", cell).translate(_PLAIN_MARKS)


def is_missing(cell: str, codes: Sequence[str] = ()) -> bool:
    return cell in codes or _plain(cell).lower() in _MISSING


def readings(cell: str) -> dict[str, float]:
    """Return the cell's value under each decimal mark that makes it a number."""
    text = _UNIT.sub("", _plain(cell), count=1)
    if text.startswith("(") and text.endswith(")"):
        text = f"-{text[1:-1].strip()}"
    elif text.endswith("-"):
        text = f"-{text[:-1]}"
    text = _POWER.sub(lambda letter: _POWERS[letter[1]], text)
    return {
        mark: float(re.sub("[, ']" if mark == "." else "[. ']", "", text).replace(",", "."))
        for mark, grammar in _GRAMMARS.items()
        if grammar.fullmatch(text)
    }


def read_numbers(table: Table, position: int, notes: list[str]) -> FloatArray:
    cells = table.columns[position]
    mark = table.options.decimal or _shown_mark(cells) or _implied_mark(table, position, notes)
    values = _read_plain(cells) if mark == "." else None
    if values is None:
        values = _read_spelled(table, position, mark, notes)
    for code in table.options.missing:
        values[values == readings(code).get(mark, np.nan)] = np.nan
    if np.isinf(values).any():
        row = int(np.isinf(values).argmax())
        raise ValueError(
            f"{table.place(row, position)}: {cells[row]!r} is infinite; correct it, "
            f"or pass --missing={cells[row]} to make it a gap."
        )
    return values


def _implied_mark(table: Table, position: int, notes: list[str]) -> str:
    """Where a column does not show its decimal mark, take the others', or else the format's."""
    cells = table.columns[position]
    marked = (cell for cell in cells if "." in cell or "," in cell)
    ambiguous = next((cell for cell in marked if len(set(readings(cell).values())) == 2), None)
    if ambiguous is None:
        return "."
    numeric = (table.columns[i] for i, kind in enumerate(table.kinds) if kind == "number")
    if len(shown := set(map(_shown_mark, numeric)) - {""}) == 1:
        return shown.pop()
    if table.usual_mark is None:
        values = readings(ambiguous)
        raise ValueError(
            f"{table.place(cells.index(ambiguous), position)}: {ambiguous!r} may be "
            f"{values['.']:g} or {values[',']:g}; pass --decimal point for the first, or "
            "--decimal comma."
        )
    if table.usual_mark not in ambiguous:
        notes.append(
            f"In column {table.names[position]!r}, the comma of {ambiguous!r} was taken to "
            "separate thousands; see --decimal."
        )
    return table.usual_mark


def _read_spelled(table: Table, position: int, mark: str, notes: list[str]) -> FloatArray:
    cells, name = table.columns[position], table.names[position]
    values, gaps, units = {}, [], set[str]()
    for cell in dict.fromkeys(cells):
        if is_missing(cell, table.options.missing):
            values[cell] = np.nan
            gaps += [cell] if cell else []
        elif mark in (found := readings(cell)):
            values[cell] = found[mark]
            units.update(unit.strip() for unit in _UNIT.findall(cell))
        else:
            fault = (
                f"does not fit the decimal mark {mark!r} (see --decimal); correct it"
                if found
                else "is not a number; correct it, or see --missing and --exclude"
            )
            place = table.place(cells.index(cell), position)
            raise ValueError(f"{place}: {excerpt(cell)} {fault}.")
    if len(units) > 1:
        raise ValueError(f"Column {name!r} mixes the units {listing(sorted(units))}; use one.")
    if units:
        notes.append(f"The sign {units.pop()} was dropped from column {name!r}.")
    if scaled := next((c for c in values if _POWER.search(c) and values[c] == values[c]), None):
        notes.append(
            f"In column {name!r}, {scaled!r} was read as {values[scaled]:,.10g}, and so on."
        )
    if gaps:
        notes.append(f"In column {name!r}, {listing(gaps)} was read as missing.")
    if mark == "," and (note := "Numbers were read with a decimal comma.") not in notes:
        notes.append(note)
    return np.array([values[cell] for cell in cells], dtype=float)


def _shown_mark(cells: Sequence[str]) -> str:
    """Return the decimal mark of the first cell that allows only one, or ''."""
    for cell in cells:
        if cell and not cell.isdigit() and len(found := readings(cell)) == 1:
            return next(iter(found))
    return ""


def _read_plain(cells: Sequence[str]) -> FloatArray | None:
    """Read a column of ordinary numbers quickly; None if it holds anything else."""
    if _NOT_PLAIN.search("".join(cells)):
        return None
    try:
        return np.array([cell or "nan" for cell in cells], dtype=float)
    except ValueError:
        return None


def counts_rows(values: FloatArray) -> bool:
    """Whether values rise or fall in equal steps, up to rounding and restarts between trials."""
    if len(values) < 5 or not np.isfinite(values).all():
        return False
    steps = np.diff(values)
    if (step := np.median(steps)) == 0:
        return False
    forward = np.sign(steps) == np.sign(step)
    exact = np.isclose(steps, step, rtol=1e-6, atol=0)
    if exact[forward].all():
        restarts = values[1:][~forward]
        return bool(forward.mean() >= 0.75 and (restarts == values[0]).all())
    # Times rounded for printing still keep far closer to a line than a trending series does.
    line = np.linspace(values[0], values[-1], len(values))
    return bool(len(steps) >= 20 and np.abs(values - line).max() < 0.25 * abs(step))


def is_clock(table: Table, position: int) -> bool:
    """Whether the column tells when a row was measured, and is no measurement itself."""
    name, kind = table.concepts[position], table.kinds[position]
    if _holds_dates(table, position) or (kind != "empty" and TIME_NAME.fullmatch(name)):
        return True
    if kind != "number":
        return False
    # A fault in a column that was not asked for must not stop the run, so read it leniently.
    cells = pd.Series([cell.replace(",", ".") for cell in table.columns[position] if cell])
    values = pd.to_numeric(cells, errors="coerce").to_numpy(float)
    if counts_rows(values):
        return True
    if len(values) < 2 or not (_CALENDAR_WORD.search(name) or _COUNTER_NAME.fullmatch(name)):
        return False
    steps = np.diff(values)
    return bool((np.isclose(steps, np.median(steps)) | (steps == 0)).mean() >= 0.7)


def _holds_dates(table: Table, position: int) -> bool:
    cells = [cell for cell in table.columns[position] if cell]
    return table.kinds[position] == "date" or (are_packed_dates(cells) and len(set(cells)) > 3)


def best_clock(table: Table, clocks: list[int], trial: list[int]) -> list[int]:
    """Prefer dates, then a year with its parts, then the column that tells most rows apart."""
    columns, kinds = table.columns, table.kinds
    dates = [i for i in clocks if kinds[i] == "date"]
    if len(dates) == 2 and sum(":" in columns[i][0][:3] for i in dates) == 1:
        return sorted(dates, key=lambda i: ":" in columns[i][0][:3])  # A day and its hour.
    parts = {table.names[i].lower(): i for i in clocks if kinds[i] == "number"}
    if not dates and "hour" not in parts:
        for wanted in (("year", "month", "day"), ("year", "month"), ("year", "quarter")):
            if all(name in parts for name in wanted):
                return [parts[name] for name in wanted]

    def merit(i: int) -> tuple[bool, bool, int]:
        distinct = len({label for label in table.rows([*trial, i]) if label[-1]})
        # Repeats in the best column are reported; a row number must not hide them.
        fine = distinct > 0.9 * sum(map(bool, columns[i]))
        return fine and tells_time(table, i), fine and kinds[i] == "date", distinct

    return [max(clocks, key=merit)] if clocks else []


def tells_time(table: Table, position: int) -> bool:
    """Whether a column holds dates or is named after a unit of time, unlike a row number."""
    return _holds_dates(table, position) or _CALENDAR_WORD.search(table.names[position]) is not None


def read_times(table: Table, time: list[int], rows: IntArray, notes: list[str]) -> pd.Index:
    """The times of these rows, from one column or from a date's parts in several."""
    first, name, date_format = time[0], table.names[time[0]], table.options.date_format
    cells = np.array(list(map(" ".join, table.rows(time))), dtype=object)[rows].tolist()
    if table.kinds[first] == "number" and date_format is None and not are_packed_dates(cells):
        values = [read_numbers(table, i, notes)[rows] for i in time]
        whole = all((part == np.round(part)).all() for part in values)
        # Dates may have lost their format; as numbers, months would be unevenly spaced.
        are_days = "date" in name.lower() and ((values[0] > 10_000) & (values[0] < 80_000)).all()
        if len(values) == 1 and are_days:
            days = pd.to_datetime(values[0], unit="D", origin="1899-12-30").round("s")
            notes.append(f"Column {name!r} was read as a spreadsheet's day numbers.")
            return days.rename(name)
        if len(values) == 1:
            return pd.Index(values[0].astype(np.int64) if whole else values[0], name=name)
        if len(values) == 2:
            per_year = 4 if table.names[time[1]].lower() == "quarter" else 12
            if not whole or not np.isin(values[1], range(1, per_year + 1)).all():
                raise ValueError(
                    f"Column {table.names[time[1]]!r} does not run from 1 to {per_year}; "
                    "name the time column with --time, or pass --no-time."
                )
            return periods(values[0], values[1], per_year).rename("date")
        date_format = "%Y %m %d"
    try:
        times = parse_dates(cells, date_format, table.options.day_first)
    except DateError as error:
        row = error.row
        subject = f"{table.place(rows[row], first)}: {excerpt(cells[row])}"
        if error.readings:
            choices = " or ".join(f"{date:%d %B}" for date in error.readings)
            raise ValueError(
                f"{subject} may be {choices}; pass --day-first or --month-first."
            ) from error
        raise ValueError(
            f"{subject} is not a date{f' like {cells[0]!r}' if row else ''}; correct it, describe "
            "the dates with --date-format, or pass --no-time."
        ) from error
    if times.dtype.kind != "m" and not str(times[-1]).startswith(cells[-1][:10]):
        read_as = f"{cells[-1]!r} is {_in_words(times[-1])}"
        notes.append(f"Dates were read so that {read_as}; see --date-format.")
    return times.rename(name if len(time) == 1 else "date")


def _in_words(time: Any) -> str:
    if isinstance(time, float):
        return f"{time:.3f}, in years of 52 weeks"
    return f"{time:%d %B %Y}" if isinstance(time, pd.Timestamp) else str(time)


def trials_note(name: str, members: list[str], is_panel: bool) -> str:
    verb = "makes a panel of" if is_panel else "marks"
    return (
        f"Column {name!r} {verb} {len(members):,} trials ({listing(members, 4)}); "
        f"--where {f'{name}={members[0]}'!r} would keep one."
    )
