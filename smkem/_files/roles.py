"""Decide which columns of a table are the times, the trials, the regressors and the channels.

A table has one series a column, or else one value a row, which ``long_form`` reads.
"""

import re
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from smkem._data.times import find_step, ticks
from smkem._files.long_form import find_value_and_time, read_long_form
from smkem._files.options import (
    Measurements,
    check_extent,
    find_names,
    leave_out,
)
from smkem._files.table import (
    COUNTRY_NAME,
    TIME_NAME,
    TRIAL_NAME,
    Table,
    best_clock,
    is_clock,
    is_missing,
    read_numbers,
    read_times,
    tells_time,
    trials_note,
)

_GROUP_NAME = re.compile(
    r"id|(subject|participant|session|run|block|condition|group)([ _]?id)?", re.IGNORECASE
)

# As a share of the time, and in seconds. Both allow for a clock that shows only whole seconds.
_CLOCK_ERROR, _LONGEST_PACKET = 0.1, 2.0


def read_table(table: Table, notes: list[str]) -> Measurements:
    if table.options.layout == "columns":
        table.options.refuse(("series", "value"), "--layout columns")
    elif found := find_value_and_time(table):
        return read_long_form(table, *found, notes)
    return _Roles(table, notes).read()


class _Roles:
    """Reads a table that has one series a column."""

    def __init__(self, table: Table, notes: list[str]) -> None:
        options = table.options
        self.table, self.names, self.options, self.notes = table, table.names, options, notes
        self.chosen = find_names(options.columns, self.names, "--columns")
        self.exog = find_names(options.exog, self.names, "--exog")
        self.excluded = find_names(options.exclude, self.names, "--exclude")
        self.trial = table.find(options.trial, "--trial")
        self.time = table.find(options.time, "--time")
        taken = [*self.chosen, *self.exog, *self.excluded, *self.trial, *self.time]
        if twice := [self.names[i] for i in set(taken) if taken.count(i) > 1]:
            raise ValueError(f"Column {twice[0]!r} is named by two options; give it one role.")
        self.free = [i for i in range(len(self.names)) if i not in taken]

    def read(self) -> Measurements:
        self._find_trial()
        clocks = [i for i in self.free if is_clock(self.table, i)]
        is_panel = not self.trial and self._find_countries(
            self.time or [i for i in clocks if tells_time(self.table, i)]
        )
        clocks = [i for i in clocks if i in self.free]
        if not self.time and not self.options.no_time:
            self.time = best_clock(self.table, self._without_wrapping(clocks), self.trial)
        channels = self._channels(clocks)
        check_extent(len(channels), len(self.table.lines), " (each series must be a column)")
        rows, index = self._index()
        used = [*channels, *self.exog]
        values = np.column_stack([read_numbers(self.table, i, self.notes) for i in used])[rows]
        frame = pd.DataFrame(values, index, [self.names[i] for i in used])
        return Measurements(frame, len(channels), self.table.codes, is_panel)

    @property
    def stream_rate(self) -> float | None:
        """The sampling rate, if it is stated and the rows are one series."""
        return None if self.trial or any(self.table.segments) else self.options.fs or self.table.fs

    def _without_wrapping(self, clocks: list[int]) -> list[int]:
        """Beside a stream's clock, a counter that repeats has merely wrapped around."""
        table = self.table
        timely = [i for i in clocks if tells_time(table, i) or TIME_NAME.fullmatch(self.names[i])]
        if not (timely and self.stream_rate):
            return clocks
        return [i for i in clocks if i in timely or len(set(table.columns[i])) == len(table.lines)]

    def _find_trial(self) -> None:
        for pattern in (TRIAL_NAME, _GROUP_NAME):
            for i in [i for i in self.free if pattern.fullmatch(self.names[i])]:
                name, count = self.names[i], len(set(self.table.columns[i]) - {""})
                if count == 1:
                    self.notes.append(f"Left out as one label for every row: {name!r}.")
                elif not 1 < count <= len(self.table.lines) / 2:
                    continue
                elif self.trial:
                    self.notes.append(f"Left out as labels of groups: {name!r}.")
                elif pattern is TRIAL_NAME:
                    self.trial = [i]
                    self.notes.append(f"Column {name!r} marks {count:,} trials.")
                else:
                    raise ValueError(
                        f"Column {name!r} seems to divide the rows into separate series; pass "
                        f"--trial {name!r} if it does, or --exclude {name!r} if it does not."
                    )
                self.free.remove(i)

    def _find_countries(self, times: list[int]) -> bool:
        """Several countries, one below the other, are a panel."""
        columns = self.table.columns
        for i in [i for i in self.free if COUNTRY_NAME.fullmatch(self.names[i])]:
            count = len(set(columns[i]) - {""})
            # A "state" or a "location" may as well change in the course of one series.
            if times:
                dated = set(self.table.rows([i, *times]))
                divides = len(dated) > len({row[1:] for row in dated})
            else:
                divides = self.names[i].lower().startswith("country")
            if divides and 1 < count <= len(self.table.lines) / 2:
                self.table.check_spellings(i)
                self.trial = [i]
                self.free.remove(i)
                self.notes.append(trials_note(self.names[i], [*dict.fromkeys(columns[i])], True))
                return True
        return False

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
        channels = leave_out(self.chosen or rest, self.names, left_out, self.notes)
        names = [self.names[i] for i in channels]
        if len(set(names)) < len(names):
            twice = next(name for name in names if names.count(name) > 1)
            raise ValueError(f"Two columns are headed {twice!r}; rename them, or pass --names.")
        return channels

    def _index(self) -> tuple[NDArray[Any], pd.Index]:
        """Return the rows to use, in order, and their labels."""
        rows = self._rows_in_use()
        labels = self._trial_labels(rows) if self.trial else np.zeros(len(rows))
        segments = self.table.segments
        is_cut = not (self.trial or self.time) and len(segments) and segments[-1] > 0
        if is_cut:
            labels = np.asarray(segments)[rows]
            self.notes.append(f"The rows lie in {segments[-1] + 1:,} segments, taken as trials.")
        if self.time:
            times = read_times(self.table, self.time, rows, self.notes)
            names = self.table.listing(self.time)
            if self.stream_rate and _stamps_packets(times, self.stream_rate):
                self.notes.append(
                    f"The times in {names} are uneven but keep up with the sampling rate, as those "
                    "of packets do, so rows are taken as equal steps of time."
                )
                return rows, pd.RangeIndex(len(rows), name="time")
            order = self._order(rows, times, labels)
            rows, labels, times = rows[order], labels[order], times[order]
            self.notes.append(f"Times come from {names}, {times.min()} to {times.max()}.")
        else:
            times = pd.Index(pd.Series(labels).groupby(labels).cumcount(), name="time")
            self.notes.append("Rows are taken as equal steps of time; see --time.")
        if not self.trial and not is_cut:
            return rows, times
        return rows, pd.MultiIndex.from_arrays([labels, times], names=["trial", "time"])

    def _rows_in_use(self) -> NDArray[Any]:
        columns, lines, filled = self.table.columns, self.table.lines, self.table.filled
        if empty := int((~filled).sum()):
            skip = self.time or self.trial or self.options.empty_rows == "skip"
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
            if not self.options.time and not tells_time(self.table, self.time[0]):
                raise ValueError(
                    f"Column {name!r} counts down; pass --time {name!r} if the newest row comes "
                    "first, or --no-time to take the rows as they are."
                )
            self.notes.append("The newest row came first, so the rows were reversed.")
        return np.lexsort((ranks, trials))


def _stamps_packets(times: pd.Index, fs: float) -> bool:
    """Whether a clock has no step of its own, and yet runs at this rate without a pause."""
    elapsed = (ticks(times) - ticks(times)[0]).astype(float)
    distinct = times.unique().sort_values()
    found = find_step(distinct, np.ones(len(distinct) - 1, bool))
    # With about a step for each row, the odd repeat is a slip and a skipped time is a gap.
    if elapsed[-1] <= 0 or (found and 0.9 < (found[1].sum() + 1) / len(times) < 2):
        return False
    seconds = np.arange(len(times)) / fs
    # Whatever the clock's unit, it is a power of a thousand of seconds.
    unit = seconds[-1] / elapsed[-1]
    is_in_step = abs(unit / 1000 ** np.rint(np.log10(unit) / 3) - 1) < _CLOCK_ERROR
    return bool(is_in_step and np.ptp(unit * elapsed - seconds) < _LONGEST_PACKET)
