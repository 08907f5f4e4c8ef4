"""Decide which columns of a table are the times, the trials, the regressors and the channels."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from smkem._io.reading.dates import parse_dates, periods
from smkem._io.reading.layout import Table
from smkem._io.reading.numerals import NumberReader, is_missing
from smkem._io.reading.options import (
    FileData,
    ReadOptions,
    check_extent,
    find_name,
    find_names,
    quoted,
)
from smkem._types import FloatArray

_CALENDAR = "year|yr|jahr|quarter|qtr|month|week|day|hour|date|datum|period|time|zeit"
_CALENDAR_WORD = re.compile(rf"(?<![a-z])({_CALENDAR})(?![a-z])", re.IGNORECASE)
_TIME_NAME = re.compile(
    rf"({_CALENDAR}|times|timestamp|datetime|.*[ _]date)([ _]?[(\[]?(m?s|sec|min)[)\]]?)?",
    re.IGNORECASE,
)
_COUNTER_NAME = re.compile(r"t|sample|frame|index|obs|row|rownames|no\.?|#", re.IGNORECASE)
_TRIAL_NAME = re.compile(r"(trial|epoch)s?([ _]?(id|no|number))?", re.IGNORECASE)
_GROUP_NAME = re.compile(
    r"id|(subject|participant|session|run|block|condition|group)([ _]?id)?", re.IGNORECASE
)


def read_table(table: Table, options: ReadOptions, notes: list[str]) -> FileData:
    return _Roles(table, options, notes).recording()


def counts_rows(values: FloatArray) -> bool:
    """Whether values rise or fall in equal steps, up to rounding and restarts between trials."""
    steps = np.diff(values)
    if len(steps) < 4 or np.isnan(steps).any() or (step := np.median(steps)) == 0:
        return False
    forward = steps / step > 0
    exact = np.isclose(steps, step, rtol=1e-6, atol=0)
    if exact[forward].all():
        restarts = values[1:][~forward]
        return bool(forward.mean() >= 0.75 and (restarts == values[0]).all())
    # Times rounded for printing still keep far closer to a line than a trending series does.
    line = np.linspace(values[0], values[-1], len(values))
    return bool(len(steps) >= 20 and np.abs(values - line).max() < 0.25 * abs(step))


class _Roles:
    def __init__(self, table: Table, options: ReadOptions, notes: list[str]) -> None:
        self.table, self.options, self.notes = table, options, notes
        self.names = table.names
        numeric = [table.columns[i] for i, kind in enumerate(table.kinds) if kind == "number"]
        self._reader = NumberReader(numeric, table.lines, table.usual_mark, options, notes)
        self._numbers: dict[int, FloatArray] = {}
        self.chosen = find_names(options.columns, self.names, "--columns")
        self.exog = find_names(options.exog, self.names, "--exog")
        self.excluded = find_names(options.exclude, self.names, "--exclude")
        self.trial = self._named(options.trial, "--trial")
        self.time = self._named(options.time, "--time")
        taken = [*self.chosen, *self.exog, *self.excluded, *self.trial, *self.time]
        if twice := [self.names[i] for i in set(taken) if taken.count(i) > 1]:
            raise ValueError(f"Column {twice[0]!r} is named by two options; give it one role.")
        self.free = [i for i in range(len(self.names)) if i not in taken]

    def _named(self, name: str | None, flag: str) -> list[int]:
        return [] if name is None else [find_name(name, self.names, flag)]

    def numbers(self, position: int) -> FloatArray:
        if position not in self._numbers:
            self._numbers[position] = self._reader.read(
                self.table.columns[position], self.names[position]
            )
        return self._numbers[position]

    def recording(self) -> FileData:
        self._find_trial()
        clocks = [i for i in self.free if self._is_clock(i)]
        if not self.time and not self.options.no_time:
            self.time = self._best_clock(clocks)
        channels = self._channels(clocks)
        check_extent(len(channels), len(self.table.lines), " (each series must be a column)")
        rows, index = self._index()

        def frame(positions: list[int]) -> pd.DataFrame:
            values = np.column_stack([self.numbers(i)[rows] for i in positions])
            return pd.DataFrame(values, index=index, columns=[self.names[i] for i in positions])

        return FileData(frame(channels), frame(self.exog) if self.exog else None)

    def _find_trial(self) -> None:
        for pattern in (_TRIAL_NAME, _GROUP_NAME):
            for i in [i for i in self.free if pattern.fullmatch(self.names[i])]:
                name, count = self.names[i], len(set(self.table.columns[i]) - {""})
                if count == 1:
                    self.free.remove(i)
                    self.notes.append(f"Left out as one label for every row: {name!r}.")
                elif not 1 < count <= len(self.table.lines) / 2:
                    continue
                elif self.trial:
                    self.free.remove(i)
                    self.notes.append(f"Left out as labels of groups: {name!r}.")
                elif pattern is _TRIAL_NAME:
                    self.trial = [i]
                    self.free.remove(i)
                    self.notes.append(f"Column {name!r} marks {count:,} trials.")
                else:
                    raise ValueError(
                        f"Column {name!r} seems to divide the rows into separate series; pass "
                        f"--trial {name!r} if it does, or --exclude {name!r} if it does not."
                    )

    def _is_clock(self, position: int) -> bool:
        """Whether the column tells when a row was measured, and is no measurement itself."""
        name, kind = self.names[position], self.table.kinds[position]
        if kind == "date" or (kind != "empty" and _TIME_NAME.fullmatch(name)):
            return True
        if kind != "number":
            return False
        # A fault in a column that was not asked for must not stop the run, so read it leniently.
        cells = pd.Series([cell.replace(",", ".") for cell in self.table.columns[position] if cell])
        values = pd.to_numeric(cells, errors="coerce").to_numpy(float)
        if counts_rows(values):
            return True
        steps = np.diff(values)
        if _CALENDAR_WORD.search(name) or _COUNTER_NAME.fullmatch(name):
            usual = np.isclose(steps, np.median(steps)) if len(steps) else steps == 0
            return bool(len(steps) and (usual | (steps == 0)).mean() >= 0.7)
        return False

    def _best_clock(self, clocks: list[int]) -> list[int]:
        """Prefer dates, then a year with its parts, then the column that tells most rows apart."""
        columns, kinds = self.table.columns, self.table.kinds
        dates = [i for i in clocks if kinds[i] == "date"]
        if len(dates) == 2 and sum(":" in columns[i][0][:3] for i in dates) == 1:
            return sorted(dates, key=lambda i: ":" in columns[i][0][:3])  # A day and its hour.
        parts = {self.names[i].lower(): i for i in clocks if kinds[i] == "number"}
        if not dates and "hour" not in parts:
            for wanted in (("year", "month", "day"), ("year", "month"), ("year", "quarter")):
                if all(name in parts for name in wanted):
                    return [parts[name] for name in wanted]

        def merit(i: int) -> tuple[bool, bool, int]:
            labels = zip(*(columns[j] for j in (*self.trial, i)), strict=True)
            distinct = len({label for label in labels if label[-1]})
            # Repeats in the best column are reported; a row number must not hide them.
            fine = distinct > 0.9 * sum(map(bool, columns[i]))
            timely = kinds[i] == "date" or _CALENDAR_WORD.search(self.names[i]) is not None
            return fine and timely, fine and kinds[i] == "date", distinct

        return [max(clocks, key=merit)] if clocks else []

    def _channels(self, clocks: list[int]) -> list[int]:
        rest = [i for i in self.free if i not in self.time]
        left_out: dict[str, list[int]] = {"as asked": self.excluded}
        if self.chosen:
            left_out["as not in --columns"] = rest
        else:
            others = [i for i in rest if i not in clocks]
            left_out |= {
                "as dates or row numbers (--columns keeps them)": [i for i in rest if i in clocks],
                "as text": [i for i in others if self.table.kinds[i] == "text"],
                "as empty": [i for i in others if self.table.kinds[i] == "empty"],
            }
        for reason, positions in left_out.items():
            if positions:
                self.notes.append(
                    f"Left out {reason}: {quoted([self.names[i] for i in positions])}."
                )
        dropped = {i for positions in left_out.values() for i in positions}
        channels = self.chosen or [i for i in rest if i not in dropped]
        if not channels:
            raise ValueError(f"None of {quoted(self.names)} is left as a channel; see --columns.")
        names = [self.names[i] for i in channels]
        if len(set(names)) < len(names):
            twice = next(name for name in names if names.count(name) > 1)
            raise ValueError(f"Two columns are headed {twice!r}; rename them, or pass --names.")
        return channels

    def _index(self) -> tuple[NDArray[Any], pd.Index]:
        """Return the rows to use, in order, and their labels."""
        rows = self._rows_in_use()
        labels = self._trial_labels(rows) if self.trial else np.zeros(len(rows))
        if self.time:
            times = self._times(rows)
            order = self._order(rows, times, labels)
            rows, labels, times = rows[order], labels[order], times[order]
            names = quoted([self.names[i] for i in self.time])
            self.notes.append(f"Times come from {names}, {times.min()} to {times.max()}.")
        else:
            times = pd.Index(pd.Series(labels).groupby(labels).cumcount(), name="time")
            self.notes.append("Rows are taken as equal steps of time; see --time.")
        if not self.trial:
            return rows, times
        return rows, pd.MultiIndex.from_arrays([labels, times], names=["trial", "time"])

    def _rows_in_use(self) -> NDArray[Any]:
        columns, lines = self.table.columns, self.table.lines
        filled = np.array([any(row) for row in zip(*columns, strict=True)])
        labelled = self.time or self.trial
        if empty := int((~filled).sum()):
            skip = labelled or self.options.empty_rows == "skip"
            fate = "skipped" if skip else "taken as gaps in time; see --empty-rows"
            self.notes.append(f"{empty:,} empty row(s) within the data were {fate}.")
            filled |= not skip
        rows = np.flatnonzero(filled)
        for position in (*self.trial, *self.time):
            for row in rows.tolist():
                if is_missing(columns[position][row]):
                    raise ValueError(
                        f"Row {lines[row]} has no {self.names[position]!r}; fill it in or remove "
                        f"the row{'' if position in self.trial else ', or pass --no-time'}."
                    )
        return rows

    def _trial_labels(self, rows: NDArray[Any]) -> NDArray[Any]:
        cells = np.array(self.table.columns[self.trial[0]], dtype=object)[rows]
        whole = all(re.fullmatch(r"0|[1-9]\d{0,17}", cell) for cell in set(cells))
        return np.asarray(cells, dtype=np.int64 if whole else object)

    def _times(self, rows: NDArray[Any]) -> pd.Index:
        columns, first = self.table.columns, self.time[0]
        name, options = self.names[first], self.options
        parts = (np.array(columns[i], dtype=object)[rows] for i in self.time)
        cells = list(map(" ".join, zip(*parts, strict=True)))
        if self.table.kinds[first] == "number" and options.date_format is None:
            values = [self.numbers(i)[rows] for i in self.time]
            whole = all((part == np.round(part)).all() for part in values)
            if len(values) == 1 and _are_serial_dates(values[0], name):
                days = pd.to_datetime(values[0], unit="D", origin="1899-12-30").round("s")
                self.notes.append(f"Column {name!r} was read as a spreadsheet's day numbers.")
                return days.rename(name)
            if len(values) == 1 and not (form := _packed_date_format(cells)):
                return pd.Index(values[0].astype(np.int64) if whole else values[0], name=name)
            if len(values) == 2:
                per_year = 4 if self.names[self.time[1]].lower() == "quarter" else 12
                if not whole or not np.isin(values[1], range(1, per_year + 1)).all():
                    raise ValueError(
                        f"Column {self.names[self.time[1]]!r} does not run from 1 to {per_year}; "
                        "name the time column with --time, or pass --no-time."
                    )
                return periods(values[0], values[1], per_year).rename("date")
            options = replace(options, date_format=form if len(values) == 1 else "%Y %m %d")
        lines = [self.table.lines[row] for row in rows]
        times = parse_dates(cells, lines, name, options, self.notes)
        return times.rename(name if len(self.time) == 1 else "date")

    def _order(self, rows: NDArray[Any], times: pd.Index, labels: NDArray[Any]) -> NDArray[Any]:
        """Accept rows that run forwards or backwards in time; any other order may be a slip."""
        lines, name = np.asarray(self.table.lines)[rows], self.names[self.time[0]]
        trials, ranks = pd.factorize(labels)[0], pd.factorize(times, sort=True)[0]
        repeated = pd.MultiIndex.from_arrays([trials, ranks]).duplicated()
        if repeated.any():
            row = int(repeated.argmax())
            raise ValueError(
                f"Row {lines[row]} repeats the {name!r} {times[row]}; if the file holds several "
                "series, name their column with --trial, or else see --time and --no-time."
            )
        by_trial = np.argsort(trials, kind="stable")
        steps = np.sign(np.diff(ranks[by_trial])) * (np.diff(trials[by_trial]) == 0)
        if (steps < 0).any() and (steps > 0).any():
            row = by_trial[1:][steps == (-1 if steps.sum() >= 0 else 1)][0]
            raise ValueError(
                f"Row {lines[row]}: the {name!r} {times[row]} is out of order; sort the file by "
                "time, or see --time and --no-time."
            )
        if (steps < 0).any():
            if not self.options.time and not self._tells_time(self.time[0]):
                raise ValueError(
                    f"Column {name!r} counts down; pass --time {name!r} if the newest row comes "
                    "first, or --no-time to take the rows as they are."
                )
            self.notes.append("The newest row came first, so the rows were reversed.")
        return np.lexsort((ranks, trials))

    def _tells_time(self, position: int) -> bool:
        dated = self.table.kinds[position] == "date"
        return dated or _CALENDAR_WORD.search(self.names[position]) is not None


def _are_serial_dates(values: FloatArray, name: str) -> bool:
    """Recognise dates that lost their format; as numbers, months would be unevenly spaced."""
    return "date" in name.lower() and bool(((values > 10_000) & (values < 80_000)).all())


def _packed_date_format(cells: list[str]) -> str | None:
    """Recognise 19991231 and 199912, which as plain numbers would jump at each year's end."""
    month = r"(1[89]|20)\d\d(0[1-9]|1[0-2])"
    for pattern, form in ((month, "%Y%m"), (rf"{month}[0-3]\d", "%Y%m%d")):
        if all(re.fullmatch(pattern, cell) for cell in cells):
            return form
    return None
