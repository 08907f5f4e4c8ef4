"""Turn a text file or a workbook's sheet into rows of text cells, whatever they mean."""

import codecs
import csv
import datetime
import io
import re
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from statistics import median_low
from typing import IO, Any
from xml.etree.ElementTree import iterparse

import pandas as pd

from smkem._checks import listing
from smkem._data.dates import looks_like_date
from smkem._files.options import (
    MAX_TABLE_BYTES,
    ReadOptions,
    check_bytes,
    check_cells,
    find_name,
    reading,
)
from smkem._files.table import readings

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
FORMATS = (
    "CSV and other delimited text, .xlsx, .xls, .ods, .dta, .parquet, .feather, .npy, .npz, .mat, "
    ".fif, .edf, .bdf, .vhdr and .set"
)
# Text that holds numbers and separators, and so could pass for a table.
_OTHER_TEXT = {
    "JSON": r"""\{\s*["']|\[\s*[{\[]|\[\s*(?:-?[\d.]+|"[^"]*")\s*,""",
    "HTML or XML": r"(?i)<(?:\?xml|!doctype|!--|html|head|body|table|div|svg|\w+:\w+|\w+ xmlns)",
    "a PDF, PostScript or RTF document": r"%PDF|%!PS|\{\\rtf",
    "LaTeX": r"\\(?:documentclass|begin)\b",
    "a script": r"#!/|import [\w.]+( as \w+)?\r?\n|from [\w.]+ import ",
    "a BrainVision header or marker file; pass the .vhdr file, with its data beside it": (
        r"Brain ?Vision (?:Data Exchange|Core|V-Amp)"
    ),
}

_SAMPLE_ROWS = 200
_ADVICE = "save it as .xlsx without a password, or as CSV"
_STRAY = "clear the stray ones"
_ABOUT_THE_DATA = re.compile(r"meta ?data|definition|^(read ?me|notes?|about)$", re.IGNORECASE)
# In a worksheet's XML: a cell that holds something, and a formula with or without its result.
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^<>]*?\br="([A-Z]+)(\d+)"[^<>]*(?<!/)>\s*<(?!/)')
_FORMULA = re.compile(
    rb"<(?:\w+:)?f(?:\s[^<>]*)?(?:/>|>[^<]*</(?:\w+:)?f>)\s*(<(?:\w+:)?v>[^<])?",
)
_ODS = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"


@dataclass(frozen=True)
class Cells:
    rows: list[list[str]]
    """Trimmed cells. A blank line has none, unlike a row of empty cells."""
    lines: list[int]
    """Each row's number in the file, for messages."""
    usual_mark: str | None = "."

    def check_widths(self, rows: Sequence[int], width: int, needed: int) -> None:
        """Refuse a row that reaches past the table, or ends before its ``needed`` cells."""
        for i in rows:
            row = self.rows[i]
            if len(row) != width and any(row) and (any(row[width:]) or len(row) < needed):
                raise ValueError(
                    f"Row {self.lines[i]} has {len(row)} cell(s) where the table has {width} "
                    "column(s); correct it, or see --delimiter and --header-row."
                )

    def above(self, header: int, notes: list[str]) -> "Cells":
        """The rows above the header of a second table."""
        line = self.lines[header]
        notes.append(f"Another table begins at row {line}; --header-row {line} would read it.")
        return Cells(self.rows[:header], self.lines[:header], self.usual_mark)


def read_text(path: Path, options: ReadOptions, notes: list[str]) -> Cells:
    text = _decode(path.read_bytes(), options.encoding, notes).lstrip("\ufeff").rstrip("\x1a")
    for kind, start in _OTHER_TEXT.items():
        if re.match(start, text[:1000].lstrip()):
            raise ValueError(f"This is not a table of measurements: it is {kind}.")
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
            f"This is not a text table. The formats read are {FORMATS}; for text in an unusual "
            "encoding, pass --encoding."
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
        if delimiter == "\t" and _tabs_suffice(rows):
            return delimiter
        if 2 * sum(len(row) > 1 for row in rows) > len(rows):
            cells = [cell for row in rows for cell in row if cell]
            words = [cell for cell in cells if not readings(cell)]
            unsplit = sum(bool(re.search(r"[\t;|,]|\d +[\d-]", word)) for word in words)
            # Labels may hold other delimiters, but a split that yields no number is no table.
            scores[delimiter] = (len(words) == len(cells), unsplit, len(words) / max(len(cells), 1))
    # Whatever is not in the file will do for a single column.
    return min(scores, key=scores.__getitem__, default="\t" if "," in "".join(sample) else ",")


def _tabs_suffice(rows: list[list[str]]) -> bool:
    """Whether tabs make a table by themselves, so that commas and spaces belong to its cells."""
    width = median_low(map(len, rows)) if rows else 0
    body = [row for row in rows if len(row) == width]
    words = [cell for row in body for cell in row if not (readings(cell) or looks_like_date(cell))]
    # A tab may also pad a comma, or align some of the columns that spaces divide.
    unsplit = any(re.search(r"^[;|,]|[;|,]$|\d[;|, ]+-?\d", word) for word in words)
    return width > 1 and 2 * len(body) >= len(rows) and not unsplit


def as_text(value: object) -> str:
    """Spell a typed value so that it reads back exactly and in one way only."""
    if value is None or value is pd.NA or value != value:
        return ""
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        # 3.581 could be thousands; 3.5810 cannot.
        return f"{text}0" if text[-4:-3] == "." else text
    if isinstance(value, datetime.timedelta):
        return as_text(value.total_seconds())
    return str(value).strip()


def read_workbook(path: Path, options: ReadOptions, notes: list[str]) -> Cells:
    from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum

    with reading("workbook", CalamineError, advice=_ADVICE), path.open("rb") as file:
        uncalculated = _inspect(path) if zipfile.is_zipfile(path) else {}
        book = CalamineWorkbook.from_filelike(file)
    titles = [sheet.name for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    if not titles:
        raise ValueError("The workbook has no worksheet.")
    if options.sheet is not None:
        titles = [titles[find_name(options.sheet, titles, "--sheet")]]
    with reading("workbook", CalamineError, advice=_ADVICE):
        sheets = [book.get_sheet_by_name(title) for title in titles]
    for sheet in sheets:
        last_row, last_column = sheet.end or (0, 0)
        check_cells((last_row + 1) * (last_column + 1), f"Sheet {sheet.name!r}", _STRAY)
    filled = [sheet for sheet in sheets if _holds_numbers(sheet)]
    filled = [sheet for sheet in filled if not _ABOUT_THE_DATA.search(sheet.name)] or filled
    if len(filled) > 1:
        names = listing([sheet.name for sheet in filled])
        raise ValueError(f"The sheets {names} all hold numbers; choose one with --sheet.")
    sheet = (filled or sheets)[0]
    if sheet.name in uncalculated:
        raise ValueError(
            f"Row {uncalculated[sheet.name]} has a formula that was never calculated; "
            "open the workbook in a spreadsheet and save it."
        )
    rows = [list(map(as_text, row)) for row in sheet.to_python(skip_empty_area=False)]
    others = [title for title in titles if title != sheet.name]
    aside = f", and not {listing(others)}; see --sheet" if others else ""
    notes.append(f"Sheet {sheet.name!r} was read{aside}.")
    return Cells(rows, list(range(1, len(rows) + 1)))


def _holds_numbers(sheet: Any) -> bool:
    rows = sheet.to_python(nrows=_SAMPLE_ROWS)
    return sum(any(readings(as_text(value)) for value in row if value != "") for row in rows) > 2


def _inspect(path: Path) -> dict[str, int]:
    """Check a zipped workbook's size, and return the sheet and row of uncalculated formulas.

    calamine makes room for every cell up to the last filled one, and ends the process if there is
    not enough memory. It also reads a formula without a result, as scripts write them, as a gap.
    """
    with zipfile.ZipFile(path) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
        check_bytes(unpacked, MAX_TABLE_BYTES, "The unpacked workbook")
        if "content.xml" in archive.namelist():
            with archive.open("content.xml") as content:
                sheets = _inspect_ods(content)
        else:
            sheets = {title: _inspect_xlsx(xml) for title, xml in _xlsx_sheets(archive)}
    check_cells(sum(cells for cells, _ in sheets.values()), "The workbook", _STRAY)
    return {title: line for title, (_, line) in sheets.items() if line}


def _xlsx_sheets(archive: zipfile.ZipFile) -> Iterator[tuple[str, bytes]]:
    """Each sheet's title and its XML."""
    with archive.open("xl/_rels/workbook.xml.rels") as file:
        targets = {link.get("Id"): link.get("Target", "") for _, link in iterparse(file)}
    with archive.open("xl/workbook.xml") as file:
        sheets = [item for _, item in iterparse(file) if item.tag.endswith("}sheet")]
    for sheet in sheets:
        for link in (value for key, value in sheet.items() if key.endswith("}id") and value):
            member = "xl/" + targets[link].lstrip("/").removeprefix("xl/")
            yield sheet.get("name", ""), archive.read(member)


def _inspect_xlsx(xml: bytes) -> tuple[int, int]:
    """Return the cells spanned, and the first formula's row if none has a result (else 0)."""
    letters, height = set(), 0
    for cell in _FILLED_CELL.finditer(xml):
        letters.add(cell[1])
        height = max(height, int(cell[2]))
    last = max(letters, key=lambda name: (len(name), name), default=b"")
    width = sum((letter - 64) * 26**place for place, letter in enumerate(reversed(last)))
    first = _FORMULA.search(xml)
    if first is None or any(formula[1] for formula in _FORMULA.finditer(xml)):
        return width * height, 0
    before = _FILLED_CELL.findall(xml, max(0, first.start() - 200), first.end())
    return width * height, int(before[-1][1]) if before else 1


def _inspect_ods(content: IO[bytes]) -> dict[str, tuple[int, int]]:
    """The same for each sheet of an .ods file, in which one element can stand for many cells."""
    sheets, is_filled = {}, False
    row = column = height = width = uncalculated = 0
    for _, item in iterparse(content):
        tag = item.tag.removeprefix(_ODS)
        if tag in ("table-cell", "covered-table-cell"):
            column += int(item.get(f"{_ODS}number-columns-repeated", 1))
            if len(item) or any(key.endswith("}value-type") for key in item.attrib):
                width, is_filled = max(width, column), True
            elif f"{_ODS}formula" in item.attrib:
                uncalculated = uncalculated or row + 1
        elif tag == "table-row":
            row, column = row + int(item.get(f"{_ODS}number-rows-repeated", 1)), 0
            height, is_filled = row if is_filled else height, False
            item.clear()
        elif tag == "table":
            sheets[item.get(f"{_ODS}name", "")] = width * height, uncalculated
            row = height = width = uncalculated = 0
    return sheets
