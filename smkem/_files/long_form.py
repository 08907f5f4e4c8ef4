"""Read a table with one value a row, as SDMX has it, and put its series side by side."""

import re
from itertools import islice

import numpy as np
import pandas as pd

from smkem._checks import listing
from smkem._files.options import (
    Measurements,
    ReadOptions,
    check_extent,
    choose_channels,
    find_names,
    with_aliases,
)
from smkem._files.table import (
    COUNTRY_NAME,
    TRIAL_NAME,
    Table,
    best_clock,
    is_clock,
    read_numbers,
    read_times,
    sdmx_concept,
    tells_time,
    trials_note,
)
from smkem._types import FloatArray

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


def read_long_form(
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
    is_panel = options.trial is None and bool(COUNTRY_NAME.fullmatch(table.concepts[trial[0]]))
    notes.append(trials_note(table.names[trial[0]], kept, is_panel))
    return Measurements(frame, len(channels), {}, is_panel)


def find_value_and_time(table: Table) -> tuple[int, list[int], list[int]] | None:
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
    roles += [i for i, name in enumerate(names) if TRIAL_NAME.fullmatch(name)]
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
        and (i not in passed_over or TRIAL_NAME.fullmatch(names[i]))
        and not _ATTRIBUTE_NAME.search(concepts[i])
        and combinations([i]) > 1
    ]
    if not trial:
        # A country's code must not be taken for the trial when its name names the series.
        patterns = (TRIAL_NAME, COUNTRY_NAME)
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
