"""Read a user's file into series, and say in ``notes`` whatever was inferred or left out.

Tables pass through ``cells`` (bytes to cells), ``layout`` (header and body) and ``roles`` (times,
trials and channels), with ``numerals`` and ``dates`` for single columns. Arrays pass
through ``arrays``. Both end in ``transform``.
"""

from dataclasses import replace
from pathlib import Path

from smkem._io.reading import arrays
from smkem._io.reading.cells import read_text, read_workbook
from smkem._io.reading.layout import find_table
from smkem._io.reading.options import FileData, ReadOptions
from smkem._io.reading.roles import read_table
from smkem._io.reading.transform import transform

__all__ = ["FileData", "ReadOptions", "read_file"]

_TEXT_OPTIONS = ("encoding", "delimiter")
_TABLE_OPTIONS = ("decimal", "header_row", "missing", "empty_rows", "day_first", "date_format")
_ARRAY_OPTIONS = ("variable", "axes")
_OLE_SIGNATURE = b"\xd0\xcf\x11\xe0"


def read_file(path: Path, options: ReadOptions, notes: list[str]) -> FileData:
    recording = _read(path, options, notes)
    fs = options.fs or recording.fs
    if recording.fs is not None:
        replaced = f", but --fs {fs:g} was used" if fs != recording.fs else ""
        notes.append(f"The file gives a sampling rate of {recording.fs:g} Hz{replaced}.")
    return transform(replace(recording, fs=fs), options, notes)


def _read(path: Path, options: ReadOptions, notes: list[str]) -> FileData:
    if not path.is_file():
        problem = "is not a regular file" if path.exists() else "does not exist"
        raise ValueError(f"{path} {problem}.")
    with path.open("rb") as file:
        signature = file.read(6)
    suffix = path.suffix.lower()
    if not signature:
        raise ValueError("The file is empty.")

    if suffix in (".npy", ".npz", ".mat"):
        options.refuse((*_TEXT_OPTIONS, *_TABLE_OPTIONS, "sheet"), f"a {suffix} file")
        if suffix == ".mat":
            return arrays.read_entries(arrays.load_mat(path), options, notes, from_matlab=True)
        if signature == b"\x93NUMPY":
            return arrays.read_entries(arrays.load_npy(path), options, notes)
        return arrays.read_entries(arrays.load_npz(path, notes), options, notes)

    options.refuse(_ARRAY_OPTIONS, "a table")
    if signature.startswith(_OLE_SIGNATURE) or suffix in (".ods", ".xlsb", ".numbers"):
        raise ValueError(
            "This kind of workbook is not read; save it as .xlsx without a password, or as CSV."
        )
    if suffix in (".xlsx", ".xlsm"):
        options.refuse(_TEXT_OPTIONS, "a workbook")
        grid = read_workbook(path, options, notes)
    else:
        options.refuse(("sheet",), "a text file")
        grid = read_text(path, options, notes)
    return read_table(find_table(grid, options, notes), options, notes)
