"""Decide which columns of a table are the times, the trials, the regressors and the channels.

A table has one series a column, or one value a row as SDMX has it.
"""

import re
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from smkem._checks import listing
from smkem._data.times import find_step, ticks
from smkem._files.options import (
    Measurements,
    ReadOptions,
    check_extent,
    choose_channels,
    find_names,
    leave_out,
    with_aliases,
)
from smkem._files.table import (
    TIME_NAME,
    Table,
    best_clock,
    is_clock,
    is_missing,
    read_numbers,
    read_times,
    sdmx_concept,
    tells_time,
)
from smkem._types import FloatArray

_TRIAL_NAME = re.compile(r"(trial|epoch)s?([ _]?(id|no|number))?", re.IGNORECASE)
_GROUP_NAME = re.compile(
    r"id|(subject|participant|session|run|block|condition|group)([ _]?id)?", re.IGNORECASE
)
_COUNTRY_NAME = re.compile(
    r"(country|ref(erence)?[ _]area|geo|economy|nation|location|region|state)([ _]?(name|code|id))?"
    r"|iso[23]?c?([ _]code)?",
    re.IGNORECASE,
)

_VALUE_NAME = re.compile(r"values?|observation value", re.IGNORECASE)
_SERIES_NAME = re.compile(
    r"(?!unit).*(measure|indicator|series|variable|item|channel|ticker|transaction)", re.IGNORECASE
)
# Remarks on single values, which do not tell series apart.
_ATTRIBUTE_NAME = re.compile(
    r"^obs_|status|flag|comment|\bnotes?\b|footnote|^decimals$", re.IGNORECASE
)
_MULTIPLIER_NAME = re.compile(r"unit[_ ]mult(iplier)?|power ?code( code)?", re.IGNORECASE)
_FREQUENCY_NAME = re.compile(r"freq(uency)?", re.IGNORECASE)
# As a share of the time, and in seconds. Both allow for a clock that shows only whole seconds.
_CLOCK_ERROR, _LONGEST_PACKET = 0.1, 2.0


def read_table(table: Table, notes: list[str]) -> Measurements:
    if table.options.layout == "columns":
        table.options.refuse(("series", "value"), "--layout columns")
    elif found := _find_value_and_time(table):
        return _read_long_form(table, *found, notes)
    return _Roles(table, notes).read()


def _trials_note(name: str, members: list[str], is_panel: bool) -> str:
    verb = "makes a panel of" if is_panel else "marks"
    return (
        f"Column {name!r} {verb} {len(members):,} trials ({listing(members, 4)}); "
        f"--where {f'{name}={members[0]}'!r} would keep one."
    )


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
        for pattern in (_TRIAL_NAME, _GROUP_NAME):
            for i in [i for i in self.free if pattern.fullmatch(self.names[i])]:
                name, count = self.names[i], len(set(self.table.columns[i]) - {""})
                if count == 1:
                    self.notes.append(f"Left out as one label for every row: {name!r}.")
                elif not 1 < count <= len(self.table.lines) / 2:
                    continue
                elif self.trial:
                    self.notes.append(f"Left out as labels of groups: {name!r}.")
                elif pattern is _TRIAL_NAME:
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
        for i in [i for i in self.free if _COUNTRY_NAME.fullmatch(self.names[i])]:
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
                self.notes.append(_trials_note(self.names[i], [*dict.fromkeys(columns[i])], True))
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


def _read_long_form(
    table: Table, value: int, time: list[int], clocks: list[int], notes: list[str]
) -> Measurements:
    """Put the series side by side."""
    options = table.options
    others = [i for i in range(len(table.names)) if i not in (value, *time)]
    labels = pd.DataFrame({i: pd.Categorical(table.columns[i]) for i in others})
    # The power of ten may come with a second column that spells it out.
    multipliers = [i for i in others if _MULTIPLIER_NAME.fullmatch(table.concepts[i])]
    power = next((i for i in multipliers if table.kinds[i] == "number"), None)
    passed_over = clocks if power is None else [*clocks, *multipliers]
    trial, naming = _find_dimensions(table, labels, passed_over)
    for position in (*trial, *naming):
        table.check_spellings(position)
    series = labels[naming[0]].astype(object)
    for i in naming[1:]:
        series = series + " " + labels[i].astype(object)
    notes.append(f"The series are named by {table.listing(naming)}; see --series.")

    filled = table.filled
    names = series[filled].unique().tolist()
    channels, exog = choose_channels(names, _with_aliases(options, labels, series))
    check_extent(len(channels), 1, f" from {listing(names, 4)}, or see --where")
    if len(channels) + len(exog) < len(names):
        notes.append(f"{len(channels)} of the {len(names):,} series were used.")
    used = [names[i] for i in (*channels, *exog)]
    rows = np.flatnonzero(series.isin(used) & filled)
    for position in (*trial, *naming, *time):
        if blank := [row for row in rows.tolist() if not table.columns[position][row]]:
            raise ValueError(
                f"Row {table.lines[blank[0]]} has no {table.names[position]!r}; fill it in or "
                "remove the row."
            )
    for i in labels:
        if _FREQUENCY_NAME.fullmatch(table.concepts[i]) and labels[i].iloc[rows].nunique() > 1:
            example = _example(table, labels.iloc[rows], i)
            raise ValueError(f"The series differ in frequency; keep one, as in {example}.")
    # A fault in a series that was not asked for must not stop the run.
    chosen = table.take(rows.tolist())
    times = read_times(chosen, time, np.arange(len(rows)), notes)
    members = labels[trial[0]].to_numpy(object)[rows] if trial else np.zeros(len(rows), int)
    keys = pd.MultiIndex.from_arrays([members, times, series.to_numpy(object)[rows]])
    if keys.has_duplicates:
        row = int(keys.duplicated().argmax())
        raise ValueError(
            f"Row {chosen.lines[row]} gives {keys[row][2]!r} a second value at {times[row]}; keep "
            "one with --where, or name the columns that tell the series apart with --series."
        )
    values = pd.Series(read_numbers(chosen, value, notes), keys)
    if power is not None:
        values *= _unit_factors(chosen, power, values, notes)
    wide = values.unstack().sort_index()[used]
    frame = _panel(wide, list(dict.fromkeys(members)), len(channels), options, notes)
    first, last = (pick(frame.index.get_level_values(1)) for pick in (min, max))
    sources = table.listing(time)
    notes.append(
        f"Rows are sorted by {sources} and taken as equal steps of time."
        if options.no_time
        else f"Times come from {sources}, {first} to {last}."
    )
    if len(kept := frame.index.unique(0).tolist()) == 1:
        frame = frame.droplevel(0).rename_axis("time" if options.no_time else times.name)
        return Measurements(frame, len(channels), {})
    is_panel = options.trial is None and bool(_COUNTRY_NAME.fullmatch(table.concepts[trial[0]]))
    notes.append(_trials_note(table.names[trial[0]], kept, is_panel))
    return Measurements(frame, len(channels), {}, is_panel)


def _find_value_and_time(table: Table) -> tuple[int, list[int], list[int]] | None:
    """With one value a row: its column, those of the time, and all that count times or rows."""
    names, kinds, columns, options = table.names, table.kinds, table.columns, table.options
    stated = [i for i, name in enumerate(names) if sdmx_concept(name) == "OBS_VALUE"]
    if table.value_name in names:
        stated = [names.index(table.value_name)]
    stated = table.find(options.value, "--value") or stated
    is_asked = bool(options.series or options.value or options.layout)
    if not (is_asked or (stated and len(names) > 2) or "text" in kinds):
        return None
    roles = find_names(options.series, names, "--series") + table.find(options.trial, "--trial")
    roles += [i for i, name in enumerate(names) if _TRIAL_NAME.fullmatch(name)]
    time = table.find(options.time, "--time")
    free = [i for i in range(len(names)) if i not in (*stated, *roles)]
    if not (is_asked or stated or any(map(_VALUE_NAME.fullmatch, names))):
        # Most tables are told by their first two measurements, without reading the others.
        numeric = (i for i in free if kinds[i] == "number" and i not in time)
        if len(list(islice((i for i in numeric if not is_clock(table, i)), 2))) == 2:
            return None
    clocks = [i for i in free if is_clock(table, i)]
    if not time:
        # A row number tells every row apart, and so would pass for the best clock.
        repeating = [i for i in clocks if len(set(columns[i])) < len(table.lines)]
        timely = [i for i in clocks if tells_time(table, i)]
        time = best_clock(table, timely or repeating, [])
    measured = [i for i in free if kinds[i] == "number" and i not in (*clocks, *time)]
    values = stated or _only_measurement(table, measured)
    # Beside another measurement, a column called OBS_VALUE may be just one of the channels.
    is_sole = stated and all(len(set(columns[i])) == 1 for i in measured)
    if not (is_asked or is_sole or table.value_name):
        if not values or not time:
            return None
        # Several series repeat each time. A few repeats are a slip, which is reported elsewhere.
        moments = [key for key in table.rows([*roles, *time]) if key[-1]]
        if 4 * len(set(moments)) > 3 * len(moments):
            return None
    if not values:
        raise ValueError(f"Name the column of values with --value; choose from {listing(names)}.")
    if not time:
        raise ValueError(f"Name the column of times with --time; choose from {listing(names)}.")
    return values[0], time, clocks


def _only_measurement(table: Table, numeric: list[int]) -> list[int]:
    """The one numeric column, or the one called value if the others only describe the series."""
    if len(numeric) < 2:
        return numeric
    named = [i for i in numeric if _VALUE_NAME.fullmatch(table.names[i])][:1]
    texts = [i for i, kind in enumerate(table.kinds) if kind == "text"]
    rest = [i for i in numeric if i not in named]
    if named and len(set(table.rows(texts + rest))) <= len(set(table.rows(texts))):
        return named
    return []


def _find_dimensions(
    table: Table, labels: pd.DataFrame, passed_over: list[int]
) -> tuple[list[int], list[int]]:
    """Return the column that tells trials apart, if any, and those that name the series."""
    names, concepts, options = table.names, table.concepts, table.options
    naming = find_names(options.series, names, "--series")
    trial = table.find(options.trial, "--trial")
    for i in (*naming, *trial):
        if i not in labels or (*naming, *trial).count(i) > 1:
            raise ValueError(f"Column {names[i]!r} is named for two roles; give it one.")
    labels = labels[(labels != "").any(axis="columns")]

    def combinations(positions: list[int]) -> int:
        return len(labels[positions].drop_duplicates()) if positions else 1

    varying = [
        i
        for i in labels
        if i not in (*naming, *trial)
        and (i not in passed_over or _TRIAL_NAME.fullmatch(names[i]))
        and not _ATTRIBUTE_NAME.search(concepts[i])
        and combinations([i]) > 1
    ]
    if not trial:
        # A country's code must not be taken for the trial when its name names the series.
        patterns = (_TRIAL_NAME, _COUNTRY_NAME)
        trial = [i for pattern in patterns for i in varying if pattern.fullmatch(concepts[i])][:1]
        if trial and naming and combinations([*naming, *trial]) == combinations(naming):
            trial = []
    if naming:
        return trial, naming

    # Drop each column that the others determine, such as a code beside its name, or a unit.
    naming = [i for i in varying if i not in trial]
    total = combinations([*trial, *naming])
    if trial and options.trial is None and total == combinations(trial):
        return [], trial
    is_series = {i: bool(_SERIES_NAME.match(concepts[i])) for i in naming}
    for i in sorted(naming, key=lambda i: (is_series[i], -combinations([i]), -i)):
        if combinations([j for j in (*trial, *naming) if j != i]) == total:
            naming.remove(i)
    if not naming:
        raise ValueError(
            "The table holds one series only, and links need two; if a column tells several "
            "apart, name it with --series."
        )
    if len(naming) > 1:
        fewest = min(naming, key=lambda i: (combinations([i]), is_series[i]))
        raise ValueError(
            f"The series differ in {table.listing(naming)}. Keep one value of a "
            f"column, as in {_example(table, labels, fewest)}; name the series by some of them "
            "with --series; or name a column of separate trials with --trial."
        )
    return trial, naming


def _example(table: Table, labels: pd.DataFrame, position: int) -> str:
    values = labels[position].unique().tolist()
    return f"--where {f'{table.names[position]}={values[0]}'!r} (of {listing(values, 6)})"


def _with_aliases(options: ReadOptions, labels: pd.DataFrame, series: pd.Series) -> ReadOptions:
    """Let a series be chosen by its code as well as by its name."""
    if not (options.columns or options.exclude or options.exog):
        return options
    names = set(series)
    aliases: dict[str, str] = {}
    for _, column in labels.items():
        pairs = set(zip(column, series, strict=True))
        if len(pairs) == len(names) == column.nunique():
            aliases |= {alias: name for alias, name in pairs if alias not in names}
    return with_aliases(options, aliases)


def _unit_factors(table: Table, position: int, values: pd.Series, notes: list[str]) -> FloatArray:
    """What brings each value to the smallest unit of its series, in whichever country or year."""
    name = table.names[position]
    powers = pd.Series(read_numbers(table, position, []), values.index).where(values.notna())
    lowest = powers.groupby(level=-1).transform("min")
    if (unknown := (values.notna() & powers.isna() & lowest.notna()).to_numpy()).any():
        raise ValueError(
            f"Row {table.lines[unknown.argmax()]} has no {name!r}, though other values of its "
            "series have one; fill it in."
        )
    for series, power in lowest[powers > lowest].groupby(level=-1).first().items():
        notes.append(f"The {name!r} of {series!r} varies, so all values were brought to {power:g}.")
    return np.asarray(10.0 ** (powers - lowest).fillna(0))


def _panel(
    wide: pd.DataFrame, members: list[str], channels: int, options: ReadOptions, notes: list[str]
) -> pd.DataFrame:
    """Keep the members that have every channel, each from its first value to its last."""
    parts, lacking = {}, []
    for member in members:
        part = wide.loc[member]
        present = part.iloc[:, :channels].notna()
        if not present.any().all():
            lacking.append(member)
            continue
        observed = np.flatnonzero(present.any(axis="columns"))
        part = part.iloc[observed[0] : observed[-1] + 1]
        parts[member] = part.reset_index(drop=True) if options.no_time else part
    if not parts:
        counts = wide.iloc[:, :channels].count()
        cause = (
            f"{listing(counts.index[counts == 0].tolist())} has no values"
            if (counts == 0).any()
            else f"None of {listing(members, 4)} has values for every series"
        )
        raise ValueError(f"{cause}; choose others with --columns, --exclude or --where.")
    if lacking:
        notes.append(f"Left out as lacking a whole series: {listing(lacking)}.")
    return pd.concat(parts, names=["trial", "time"])
