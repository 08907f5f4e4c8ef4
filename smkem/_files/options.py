"""What every reader shares: its options, its result, its limits, and how it reports a failure."""

import configparser
import re
import struct
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from importlib import import_module
from typing import Any, NamedTuple

import pandas as pd

from smkem._checks import listing
from smkem._data.inputs import numbered
from smkem._selection.capacity import MAX_CHANNELS

MEGABYTE = 10**6
# Tables are parsed cell by cell, which takes about ten times their size in memory.
MAX_TABLE_BYTES = 250 * MEGABYTE
# A workbook or a compressed table can span far more cells than its size on disk suggests.
MAX_CELLS = 20_000_000
# Archives are unpacked into memory. A .npy file is mapped, so only its selected values count.
MAX_ARCHIVE_BYTES = 2000 * MEGABYTE
MAX_VALUES = 100_000_000

# A code within a longer name: "Output [NY.GDP]", "Output (GDPC1)", or SDMX's "B1GQ: Output".
_BRACKETED = re.compile(r"[(\[]([^()\[\]]+)[)\]]")
_CODE_AND_LABEL = re.compile(r"([\w.@$-]+): ?(.+)")

# Few readers check their input. A damaged file makes them fail wherever a value is first used.
_FAILURES = (
    *(ValueError, TypeError, LookupError, AttributeError, ArithmeticError, AssertionError),
    *(OSError, EOFError, RuntimeError, StopIteration, SyntaxError, UnboundLocalError),
    *(struct.error, zlib.error, zipfile.BadZipFile, configparser.Error),
)


@dataclass(frozen=True)
class ReadOptions:
    """The command line's options of the same names; ``None`` leaves the choice to the reader."""

    columns: Sequence[str] = ()
    exclude: Sequence[str] = ()
    exog: Sequence[str] = ()
    names: Sequence[str] = ()
    time: str | None = None
    no_time: bool = False
    trial: str | None = None
    fs: float | None = None
    start: str | None = None
    end: str | None = None
    log: Sequence[str] | None = None
    """As with ``diff``, no names stand for every channel."""
    diff: Sequence[str] | None = None
    apply_codes: bool | None = None
    where: Sequence[str] = ()
    layout: str | None = None
    series: Sequence[str] = ()
    value: str | None = None
    sheet: str | None = None
    variable: str | None = None
    axes: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header_row: int | None = None
    missing: Sequence[str] = ()
    empty_rows: str | None = None
    day_first: bool | None = None
    date_format: str | None = None

    def given(self) -> dict[str, Any]:
        """The options that were set. A bare --log or --diff is an empty list, and is one."""
        unset = vars(ReadOptions())
        return {
            name: value
            for name, value in vars(self).items()
            if value != unset[name] and (value != [] or unset[name] is None)
        }

    def refuse(self, fields: Sequence[str], kind: str) -> None:
        """Stop at an option that would otherwise be ignored for this kind of file."""
        if misplaced := [name for name in fields if name in self.given()]:
            flag = "month_first" if getattr(self, misplaced[0]) is False else misplaced[0]
            raise ValueError(f"--{flag.replace('_', '-')} does not apply to {kind}.")


class Measurements(NamedTuple):
    """What a table or an array holds, before it is cut and transformed."""

    frame: pd.DataFrame
    channels: int
    """The leading columns that are channels. The others are regressors."""
    codes: Mapping[str, str]
    """How the file says that each series is to be transformed."""
    is_panel: bool = False


@dataclass(frozen=True)
class FileData:
    """Series in a form that ``NoisyVAR`` takes."""

    endog: Any
    """A frame, an array on disk, or MNE's Raw or Epochs."""
    exog: Any = None
    fs: float | None = None
    is_panel: bool = False
    """Whether the trials were found to be countries."""
    differences: Mapping[str, int] = field(default_factory=dict)
    """How often each series was differenced."""

    @property
    def names(self) -> list[str]:
        if isinstance(self.endog, pd.DataFrame):
            return list(self.endog.columns)
        if hasattr(self.endog, "ch_names"):
            return list(self.endog.ch_names)
        return numbered(self.endog.shape[-1])


class FileError(ValueError):
    """A fault of the file that is already put into words, which `reading` lets pass."""


def check_bytes(size: int, limit: int, what: str) -> None:
    if size > limit:
        raise FileError(
            f"{what} is {size / MEGABYTE:,.0f} MB, over the limit of {limit // MEGABYTE:,} MB; "
            "save the channels that you need as a .npy file."
        )


def check_cells(cells: int, what: str, advice: str) -> None:
    if cells > MAX_CELLS:
        raise FileError(f"{what} spans {cells:,} cells, over the limit of {MAX_CELLS:,}; {advice}.")


def check_extent(channels: int, rows: int, advice: str = "") -> None:
    if channels > MAX_CHANNELS:
        raise ValueError(
            f"{channels:,} channels are over the limit of {MAX_CHANNELS}; "
            f"choose some with --columns{advice}."
        )
    if channels * rows > MAX_VALUES:
        raise ValueError(
            f"{channels * rows:,} values are over the limit of {MAX_VALUES:,}; "
            "choose fewer channels with --columns, or a span of a recording with --start and "
            "--end, or fit the data from Python."
        )


def excerpt(*cells: str) -> str:
    """Quote the start of a cell or a row, which may be a whole paragraph."""
    text = " ".join(filter(None, cells))
    return repr(text if len(text) <= 70 else f"{text[:67]}...")


def find_names(wanted: Sequence[str], names: Sequence[str], flag: str) -> list[int]:
    """Return the positions of names given with spaces or commas between them, in any case."""
    positions = []
    for word in wanted:
        parts = [word] if _matches(word, names) else filter(None, map(str.strip, word.split(",")))
        for part in parts:
            found = _matches(part, names)
            if len(alike := list(dict.fromkeys(names[i] for i in found))) > 1:
                raise ValueError(f"{flag}: {part!r} fits {listing(alike)}; give one in full.")
            if len(found) > 1:
                raise ValueError(f"{flag}: {part!r} names {len(found)} columns; see --names.")
            if not found:
                close = get_close_matches(part, names, n=1) or [
                    name for name in names if part.casefold() in name.casefold()
                ]
                hint = (
                    f"did you mean {listing(close)}?" if close else f"choose from {listing(names)}."
                )
                raise ValueError(f"{flag}: there is no {part!r}; {hint}")
            positions += found
    return list(dict.fromkeys(positions))


def _matches(word: str, names: Sequence[str]) -> list[int]:
    """The names that are this word; else those that are in another case; else that hold it."""
    folded = word.casefold()
    return (
        [i for i, name in enumerate(names) if name == word]
        or [i for i, name in enumerate(names) if name.casefold() == folded]
        or [i for i, name in enumerate(names) if folded in _short_forms(name.casefold())]
    )


def _short_forms(name: str) -> list[str]:
    coded = _CODE_AND_LABEL.fullmatch(name)
    return [*_BRACKETED.findall(name), name.partition(" [")[0], *(coded.groups() if coded else ())]


def with_aliases(options: ReadOptions, aliases: Mapping[str, str]) -> ReadOptions:
    """Replace the other names by which the options may call a series."""
    changes: dict[str, Any] = {"columns": [], "exclude": [], "exog": []}
    for option, names in changes.items():
        for word in getattr(options, option):
            is_list = word not in aliases and set(word.split(",")) & set(aliases)
            names += [aliases.get(part, part) for part in (word.split(",") if is_list else [word])]
    return replace(options, **changes)


def find_name(wanted: str, names: Sequence[str], flag: str) -> int:
    positions = find_names([wanted], names, flag)
    if len(positions) != 1:
        raise ValueError(f"{flag} takes one name; choose from {listing(names)}.")
    return positions[0]


def choose_channels(names: Sequence[str], options: ReadOptions) -> tuple[list[int], list[int]]:
    """Return the positions of the channels and of the regressors among named series."""
    exog = find_names(options.exog, names, "--exog")
    dropped = {*find_names(options.exclude, names, "--exclude"), *exog}
    chosen = find_names(options.columns, names, "--columns")
    if twice := dropped.intersection(chosen):
        raise ValueError(f"{names[min(twice)]!r} is named by two options; give it one role.")
    return leave_out(chosen or range(len(names)), names, {"as asked": sorted(dropped)}, []), exog


def leave_out(
    channels: Sequence[int],
    names: Sequence[str],
    reasons: Mapping[str, Sequence[int]],
    notes: list[str],
) -> list[int]:
    """Return the channels that no reason speaks against, and note the others."""
    for reason, positions in reasons.items():
        if positions:
            notes.append(f"Left out {reason}: {listing([names[i] for i in positions])}.")
    dropped = {i for positions in reasons.values() for i in positions}
    if not (kept := [i for i in channels if i not in dropped]):
        raise ValueError(f"None of {listing(names)} is left as a channel; see --columns.")
    return kept


def given_names(options: ReadOptions, own: Sequence[str]) -> list[str]:
    """Return the names of ``--names``, which must be one for each column, or else the file's."""
    names = list(options.names or own)
    if len(names) != len(own):
        names = [part.strip() for name in names for part in name.split(",") if part.strip()]
    if len(names) != len(own):
        raise ValueError(f"--names gives {len(names)} names, but the file has {len(own)} columns.")
    return names


def require(module: str, extra: str, files: str) -> Any:
    """Import a module that one of the package's extras installs."""
    try:
        return import_module(module)
    except ImportError as error:
        raise FileError(
            f"Reading {files} needs {module.partition('.')[0]}; install it with: "
            f'pip install "smkem[{extra}]"'
        ) from error


def damaged(kind: str, cause: object, advice: str = "save or copy it again") -> FileError:
    detail = " ".join(str(cause).split()).rstrip(".")[:200] or type(cause).__name__
    return FileError(
        f"This is not a readable {kind} ({detail}). It may be cut short or damaged; {advice}."
    )


@contextmanager
def reading(
    kind: str, *failures: type[Exception], advice: str = "save or copy it again"
) -> Iterator[None]:
    """Report a reader's failure within the block as a fault of the file."""
    caught: tuple[type[Exception], ...] = (*_FAILURES, *failures)
    try:
        yield
    except (FileError, PermissionError, MemoryError):
        raise
    except caught as error:
        raise damaged(kind, error, advice) from error
