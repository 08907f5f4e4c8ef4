"""Turn a text file or a worksheet into rows of text cells, with no view yet of what they mean."""

import codecs
import csv
import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from smkem._io.reading.numerals import readings
from smkem._io.reading.options import (
    MAX_TABLE_BYTES,
    MAX_VALUES,
    ReadOptions,
    check_bytes,
    find_name,
    quoted,
)

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = [f"cp{number}" for number in (*range(1250, 1258), 932, 949, 950)] + ["gb18030"]
_DELIMITERS = "\t;|, "
_SAMPLE_LINES = 200


@dataclass(frozen=True)
class Cells:
    rows: list[list[str]]
    """Trimmed cells. A blank line has none, unlike a row of empty cells."""
    lines: list[int]
    """Each row's number in the file, for messages."""
    usual_mark: str | None = "."


def read_text(path: Path, options: ReadOptions, notes: list[str]) -> Cells:
    check_bytes(path.stat().st_size, MAX_TABLE_BYTES, "The file")
    text = _decode(path.read_bytes(), options.encoding, notes).lstrip("\ufeff").rstrip("\x1a")
    lines = io.StringIO(text.replace("\r\r\n", "\n"), newline=None).readlines()
    delimiter = options.delimiter
    if lines and (declared := re.match(r'"?sep=(.)"?[,;\t]*$', lines[0], re.IGNORECASE)):
        delimiter, lines[0] = delimiter or declared[1], "\n"
    delimiter = delimiter or _find_delimiter(lines)
    rows, numbers = [], [1]
    try:
        for cells, last_line in _split(lines, delimiter):
            rows.append(cells)
            numbers.append(last_line + 1)
    except csv.Error as error:
        raise ValueError(f"Row {numbers[-1]} has a quotation mark that is not closed.") from error
    # Spreadsheets that write decimal commas separate with semicolons or tabs.
    return Cells(rows, numbers[:-1], None if delimiter in ";\t" else ".")


def _decode(raw: bytes, encoding: str | None, notes: list[str]) -> str:
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if raw.startswith(mark)), None)
    if encoding := encoding or marked or _unmarked_utf16(raw[:1000]):
        try:
            return raw.decode(encoding)
        except LookupError as error:
            raise ValueError(f"--encoding: {encoding!r} is not a known text encoding.") from error
        except UnicodeError as error:
            raise ValueError(f"The file is not in {encoding}; name its --encoding.") from error
    if re.search(rb"[\x00-\x08]", raw[:10_000]):
        raise ValueError(
            "This is not a text table. The formats read are CSV, TSV, .xlsx, .npy, .npz and .mat; "
            "for text in an unusual encoding, pass --encoding."
        )
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        encoding = _guess_code_page(raw)
    notes.append(
        f"The file is not UTF-8 and was read as {encoding}; see --encoding if names are odd."
    )
    return _decode(raw, encoding, notes)


def _unmarked_utf16(head: bytes) -> str | None:
    """Digits in UTF-16 have a zero in every other byte."""
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _guess_code_page(raw: bytes) -> str:
    from charset_normalizer import from_bytes

    # Digits say nothing about the code page, and would drown the few words that do.
    lines = (line for line in raw.splitlines() if not line.isascii())
    sample = b"\n".join(islice(lines, _SAMPLE_LINES))[:20_000]
    # A few accents among Latin letters fit most code pages, and are most often Western.
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", sample):
        return "cp1252"
    best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    if best is None:
        raise ValueError("The file is not text in a known encoding; name it with --encoding.")
    return best.encoding


def _split(lines: Sequence[str], delimiter: str) -> Iterator[tuple[list[str], int]]:
    """Yield each row's cells and the number of its last line."""
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() + "\n" for line in lines]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    for cells in reader:
        blank = len(cells) == 1 and lines[reader.line_num - 1].isspace()
        yield [] if blank else list(map(str.strip, cells)), reader.line_num


def _find_delimiter(lines: Sequence[str]) -> str:
    """Choose the delimiter that leaves the fewest cells unsplit and the most numbers.

    ``csv.Sniffer`` counts characters, so titles and decimal commas mislead it.
    """
    middle = max(0, (len(lines) - _SAMPLE_LINES) // 2)
    sample = [line[:5000] for line in lines[middle : middle + _SAMPLE_LINES] if line.strip()]
    scores = {}
    for delimiter in _DELIMITERS:
        rows = [next(_split([line], delimiter))[0] for line in sample]
        if 2 * sum(len(row) > 1 for row in rows) > len(rows):
            cells = [cell for row in rows for cell in row if cell]
            words = [cell for cell in cells if not readings(cell)]
            unsplit = sum(bool(re.search(r"[\t;|,]|\d +[\d-]", word)) for word in words)
            scores[delimiter] = (unsplit, len(words) / max(len(cells), 1))
    # Whatever is not in the file will do for a single column.
    return min(scores, key=scores.__getitem__, default="\t" if "," in "".join(sample) else ",")


def read_workbook(path: Path, options: ReadOptions, notes: list[str]) -> Cells:
    from xml.etree.ElementTree import ParseError

    try:
        with zipfile.ZipFile(path) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        check_bytes(unpacked, MAX_TABLE_BYTES, "The unpacked workbook")
        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions that it would lose on saving.
            warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
            sheet, rows = _read_sheet(path, options.sheet, values=True)
            if any("" in row for row in rows):
                _check_calculated(rows, _read_sheet(path, sheet, values=False)[1])
    except (zipfile.BadZipFile, KeyError, ParseError) as error:
        raise ValueError("This is not a readable .xlsx workbook; save it again.") from error
    notes.append(f"Sheet {sheet!r} was read.")
    width = max(map(len, rows), default=0)
    if width * len(rows) > MAX_VALUES:
        raise ValueError(f"Sheet {sheet!r} spans over {MAX_VALUES:,} cells; clear the stray ones.")
    return Cells([row + [""] * (width - len(row)) for row in rows], list(range(1, len(rows) + 1)))


def _read_sheet(path: Path, name: str | None, *, values: bool) -> tuple[str, list[list[str]]]:
    from openpyxl import load_workbook

    with path.open("rb") as file:
        sheets = load_workbook(file, read_only=True, data_only=values).worksheets
        for sheet in sheets:
            # Some programs record the used range wrongly.
            sheet.reset_dimensions()
        if name is not None:
            sheets = [sheets[find_name(name, [sheet.title for sheet in sheets], "--sheet")]]
        filled = [sheet for sheet in sheets if _holds_numbers(sheet)]
        if len(filled) > 1:
            titles = quoted([sheet.title for sheet in filled])
            raise ValueError(f"The sheets {titles} all hold numbers; choose one with --sheet.")
        sheet = (filled or sheets)[0]
        return sheet.title, [list(map(as_text, row)) for row in sheet.iter_rows(values_only=True)]


def _holds_numbers(sheet: Any) -> bool:
    rows = islice(sheet.iter_rows(values_only=True), _SAMPLE_LINES)
    return sum(any(readings(as_text(value)) for value in row) for row in rows) > 2


def _check_calculated(values: list[list[str]], formulas: list[list[str]]) -> None:
    """A workbook written by a script holds formulas without results, which look like gaps."""
    results = [
        (line, value)
        for line, rows in enumerate(zip(values, formulas, strict=True), start=1)
        for value, formula in zip(*rows, strict=True)
        if formula.startswith("=") and formula != value
    ]
    if results and not any(value for _, value in results):
        raise ValueError(
            f"Row {results[0][0]} has a formula that was never calculated; "
            "open the workbook in a spreadsheet and save it."
        )


def as_text(value: object) -> str:
    """Spell a typed value so that it reads back exactly and in one way only."""
    if value is None or value != value:
        return ""
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        # 3.581 could be thousands; 3.5810 cannot.
        return f"{text}0" if text[-4:-3] == "." else text
    if isinstance(value, datetime.timedelta):
        return as_text(value.total_seconds())
    return str(value).strip()
