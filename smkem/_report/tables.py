"""The CSV tables of an analysis, safe to open in a spreadsheet."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from smkem._report.analysis import Analysis
from smkem._report.study import Study

# Where a spreadsheet would begin a formula. Some split cells at semicolons, quoted or not.
_FORMULA_START = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@])")
# What it would turn into a number, a date or a truth value that reads differently.
_RETYPED = re.compile(
    r"(?![1-9]\d{0,10}$|0$)[$€£(]?[\d.,:/ -]*\d(e[+-]?\d+)?[%)]?|true|false"
    r"|(?P<day>\d+[ -]?)?(jan|feb|mar(ch)?|apr|may|jun|jul|aug|sept?|oct|nov|dec)(?(day)|[ -]?\d+)",
    re.IGNORECASE,
)


def spreadsheet_text(label: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would not leave as it is."""
    if not isinstance(label, str):
        return label
    escaped = _FORMULA_START.sub(r"\1'", label)
    return f"'{escaped}" if _RETYPED.fullmatch(escaped) else escaped


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write the table with its index as leading columns."""
    flat = table.reset_index(allow_duplicates=True)
    flat.columns = [spreadsheet_text(name) for name in flat.columns]
    is_ascii = "".join(map(str, flat.columns)).isascii()
    for position, dtype in enumerate(flat.dtypes):
        if pd.api.types.is_string_dtype(dtype):
            column = flat.iloc[:, position]
            labels = {label: spreadsheet_text(label) for label in column.unique()}
            flat.isetitem(position, column.map(labels))
            is_ascii &= "".join(map(str, labels)).isascii()
    # Excel takes a file for UTF-8 only if it has the mark, which other readers may trip on.
    flat.to_csv(path, index=False, encoding="utf-8" if is_ascii else "utf-8-sig")


def study_tables(study: Study) -> dict[str, pd.DataFrame]:
    """By file name. With conditions, each analysis's tables gain a leading column for them."""

    def stacked(table: Callable[[Analysis], Any]) -> pd.DataFrame:
        parts = {name: table(analysis) for name, analysis in study.analyses.items()}
        return parts[""] if study.comparison is None else pd.concat(parts, names=["condition"])

    tables = {
        "links.csv": stacked(lambda analysis: analysis.links),
        "spectra.csv": stacked(spectra_table),
        "denoised.csv": stacked(denoised_table),
    }
    if study.comparison is not None:
        tables["comparison.csv"] = study.comparison.table
        tables["comparison_spectra.csv"] = study.comparison.spectrum()
    if study.options.window is not None:
        tables["windows.csv"] = stacked(lambda analysis: analysis.windows)
    return tables


def spectra_table(analysis: Analysis) -> pd.DataFrame:
    """One row for each link and frequency. Every column is there, empty if it was not computed."""
    spectrum, bands = analysis.results.granger_spectrum(), analysis.bands
    parts = {
        "gc": spectrum,
        "lower": bands and bands.lower,
        "upper": bands and bands.upper,
        "plain_gc": analysis.plain_spectrum,
    }
    rows = [(*link, frequency) for link in spectrum.columns for frequency in spectrum.index]
    return pd.DataFrame(
        {
            name: np.nan if part is None else part.to_numpy().T.ravel()
            for name, part in parts.items()
        },
        index=pd.MultiIndex.from_tuples(rows, names=["causing", "caused", "frequency"]),
    )


def denoised_table(analysis: Analysis) -> pd.DataFrame:
    denoised = analysis.results.denoised
    if isinstance(denoised, pd.DataFrame):
        return denoised
    steps = [range(length) for length in denoised.shape[:-1]]
    index = pd.MultiIndex.from_product(steps, names=["trial", "time"][-len(steps) :])
    return pd.DataFrame(denoised.reshape(len(index), -1), index, analysis.results.names)
