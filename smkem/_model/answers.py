"""What the tests, verdicts and bands return, and tables whose exports leave names as text."""

import csv
import html
import io
import re
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Iterator
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable
from statsmodels.tsa.vector_ar.hypothesis_test_results import HypothesisTestResults

from smkem._links import verdicts
from smkem._links.tests import ANY_NOISE, NO_NOISE, WHITE_NOISE
from smkem._links.verdicts import HIDDEN, INCONCLUSIVE, LINK, MADE_UP, NO_LINK
from smkem._notes import chance, number

_LISTED_LINKS = 12
_JOINT = ("test_statistic", "pvalue", "df", "crit_value", "signif", "conclusion", "summary")
_LATEX = str.maketrans(
    {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {character: f"\\{character}" for character in "&%$#_{}"}
    | {character: f"${character}$" for character in "<>|"}
    # At the start of a row these would be read as arguments of the line break before it.
    | {character: f"{{{character}}}" for character in "[*"}
)
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+|inf|nan)(e[-+]?\d+)?%?", re.IGNORECASE)


class HypothesisTest(HypothesisTestResults):
    """A test, with statsmodels' fields and ``summary()``.

    Attributes
    ----------
    test_statistic, pvalue, df, crit_value, signif, conclusion
        As in statsmodels.
    converged : bool
        Whether the fits behind the statistic converged.
    failed : int
        Bootstrap replicates that were dropped because their fits did not converge.
    causing, caused : list
        The channels on each side, for tests of causality.
    """

    converged: bool = True
    failed: int = 0
    causing: list[Hashable]
    caused: list[Hashable]

    def summary(self) -> Any:
        """statsmodels' table of the test."""
        return TextSafeTable.of(super().summary())

    def __repr__(self) -> str:
        return (
            f"<{self.title}. {self.h0}: {self.conclusion}{self.signif_str}. Statistic "
            f"{number(self.test_statistic, 4)}, df {self.df}, p-value {self.pvalue:.3g}>"
        )

    __str__ = __repr__


@dataclass(frozen=True, eq=False)
class GrangerBands:
    """Pointwise limits for the Granger spectrum.

    Attributes
    ----------
    lower, upper : DataFrame
        Shaped like ``granger_spectrum()``.
    alpha : float
    method : str
    draws, failed : int
        The draws or replicates that were used, and those dropped because their fits failed.
    r_hat : float
        1 for ``"posterior"``, whose draws are independent; NaN for the other methods.
    converged : bool
        Whether at most 5% of the replicates failed.
    """

    lower: pd.DataFrame = field(repr=False)
    upper: pd.DataFrame = field(repr=False)
    alpha: float
    method: str
    draws: int
    failed: int
    r_hat: float
    converged: bool
    # The fitted model's own limits, if those above are a union.
    _own: tuple[pd.DataFrame, pd.DataFrame] | None = field(default=None, repr=False)


class InWords(ABC):
    """A table's links by their verdicts, and notes: as text, and as HTML in a notebook."""

    table: pd.DataFrame
    notes: Any  # sentences

    @abstractmethod
    def _title(self) -> str: ...

    @abstractmethod
    def _headings(self) -> dict[str, str]:
        """By verdict. The last is for links where nothing was found."""

    @abstractmethod
    def _line(self, row: pd.Series) -> str: ...

    def _sections(self) -> Iterator[tuple[str, list[str]]]:
        *_, nothing = headings = self._headings()
        for verdict, heading in headings.items():
            rows = self.table[self.table["verdict"] == verdict]
            if verdict == nothing and len(rows) > _LISTED_LINKS:
                yield heading, [f"the other {len(rows)} pairs"]
            elif len(rows):
                yield heading, [f"{a} -> {b}: {self._line(row)}" for (a, b), row in rows.iterrows()]

    def __repr__(self) -> str:
        parts = [textwrap.fill(self._title(), 90)]
        for heading, lines in self._sections():
            parts.append("\n  ".join([f"{heading}:", *lines]))
        return "\n\n".join([*parts, *(textwrap.fill(f"Note: {note}", 90) for note in self.notes)])

    def _repr_html_(self) -> str:
        parts = [f"<p>{html.escape(self._title())}</p>"]
        for heading, lines in self._sections():
            items = "".join(f"<li>{html.escape(line)}</li>" for line in lines)
            parts.append(f"<p><b>{html.escape(heading)}</b></p><ul>{items}</ul>")
        return "".join([*parts, *(f"<p>Note: {html.escape(note)}</p>" for note in self.notes)])


@dataclass(frozen=True, eq=False, repr=False)
class GrangerSummary(InWords):
    """The verdicts in words: print it, or show it in a notebook. ``table`` has the numbers."""

    table: pd.DataFrame
    notes: tuple[str, ...] = ()

    def _headings(self) -> dict[str, str]:
        return {
            LINK: "Links",
            HIDDEN: "Links that the noise hid (a plain VAR misses them)",
            MADE_UP: "Links that the noise made up (only a plain VAR finds them)",
            INCONCLUSIVE: "Inconclusive",
            NO_LINK: "No evidence of a link",
        }

    def _line(self, row: pd.Series) -> str:
        def evidence(size: float, pvalue: float) -> str:
            if pd.isna(pvalue):
                return "cannot be fitted"
            return chance(pvalue) if pd.isna(size) else f"size {number(size)}, {chance(pvalue)}"

        own, words = evidence(row["gc"], row["pvalue_adj"]), row["reason"] or _standing(row)
        plain = evidence(row["plain_gc"], row["plain_pvalue_adj"])
        return f"{own} (plain VAR: {plain})" + (f": {words}" if words else "")

    def _title(self) -> str:
        settings = self.table.attrs
        if self.table.empty:
            return "There is one channel, so there are no links to test."
        return (
            f"Granger causality of the signal at order {settings['order']}: {settings['test']} "
            f"tests at the {100 * settings['alpha']:g}% level, p-values adjusted by "
            f"{settings['adjust']!r} for {len(self.table)} links."
        )

    def as_latex(self) -> str:
        """A row for each link, with adjusted p-values. The table needs the booktabs package."""

        def decimals(value: float) -> str:
            return "" if pd.isna(value) else "<0.001" if value < 0.0005 else f"{value:.3f}"

        def share(value: float) -> str:
            if not 0.001 <= value <= 1:
                return (
                    "" if pd.isna(value) else verdicts.in_percent(value) if value > 1 else "<0.1%"
                )
            return f"{value:.1%}"

        rows = [
            [
                *map(str, link),
                *map(decimals, row[["gc", "pvalue_adj", "plain_pvalue_adj"]]),
                row["verdict"],
                row["survives"],
                share(row["noise_needed"]),
            ]
            for link, row in self.table.iterrows()
        ]
        headers = ["From", "To", "Size", "p", "Plain p", "Verdict", "Survives", "Noise needed"]
        head, *body = (" & ".join(map(latex_text, row)) + r" \\" for row in [headers, *rows])
        lines = [r"\begin{table}", r"\centering", rf"\caption{{{latex_text(self._title())}}}"]
        lines += [r"\begin{tabular}{llrrrllr}", r"\toprule", head, r"\midrule", *body]
        return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", r"\end{table}"])


def _standing(row: pd.Series) -> str:
    """``survives`` and ``noise_needed`` in words."""
    survives, needed = row["survives"], row["noise_needed"]
    words = ["it survives coloured and shared noise"] * (survives == ANY_NOISE)
    words += ["it survives white noise"] * (survives == WHITE_NOISE)
    words += ["it stands if there is no noise"] * (survives == NO_NOISE)
    if needed > 1:
        words.append(f"explaining it would take noise of {verdicts.in_percent(needed)}")
    elif needed >= 0:
        words.append(verdicts.explained_away(needed))
    return "; ".join(words)


class NormalityTests(np.ndarray[Any, np.dtype[np.float64]]):
    """A row for each channel, as in ``MLEResults``, with the joint test of ``VARResults``."""

    @classmethod
    def of(cls, rows: Any, signif: float) -> "NormalityTests":
        """The residuals are whitened across channels, so their statistics add up."""
        table = np.array(rows, dtype=float).view(cls)
        statistic, df = float(table[:, 0].sum()), 2 * len(table)
        joint = HypothesisTest(
            statistic,
            stats.chi2.isf(signif, df),
            stats.chi2.sf(statistic, df),
            df,
            signif,
            "jarquebera",
            "Normality test by skewness and kurtosis",
            "H_0: the residuals are normally distributed",
        )
        vars(table).update({name: getattr(joint, name) for name in _JOINT})
        return table

    def __getitem__(self, key: Any) -> Any:
        return np.asarray(self)[key]

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def latex_text(text: str) -> str:
    return text.translate(_LATEX)


def _as_csv(rows: Iterable[Iterable[object]]) -> str:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe leads it."""

    def cell(value: object) -> str:
        text = str(value).strip()
        return (
            f"'{text}" if text.startswith(tuple("=+-@")) and not _NUMBER.fullmatch(text) else text
        )

    output = io.StringIO()
    csv.writer(output, lineterminator="\n").writerows(map(cell, row) for row in rows)
    return output.getvalue().removesuffix("\n")


class TextSafeTable(SimpleTable):
    """statsmodels' table, escaped in each of its exports."""

    @classmethod
    def of(cls, table: Any) -> "TextSafeTable":
        safe: TextSafeTable = cls.__new__(cls)
        safe.extend(table)
        safe.__dict__ = dict(vars(table))
        return safe

    def _escaped(self, escape: Callable[[str], str]) -> Any:
        table = deepcopy(self)
        table.title = table.title and escape(table.title)
        for cell in (cell for row in table for cell in row if isinstance(cell.data, str)):
            cell.data = escape(cell.data)
        return table

    def as_html(self, **options: Any) -> str:
        return str(
            SimpleTable.as_html(self._escaped(lambda text: html.escape(text, False)), **options)
        )

    def as_csv(self, **options: Any) -> str:
        return _as_csv(
            [*[[self.title]] * bool(self.title), *([cell.data for cell in row] for row in self)]
        )

    def as_latex_tabular(self, center: bool = True, **options: Any) -> str:
        table = self._escaped(latex_text)
        title, table.title = table.title, None
        body = SimpleTable.as_latex_tabular(table, center, **options | {"replacements": {}})
        return f"\\begin{{center}}{title}\\end{{center}}\n{body}" if title else str(body)


class TextSafeSummary(Summary):
    """statsmodels' summary, for tables that are all `TextSafeTable`."""

    def as_html(self) -> str:
        """The summary as HTML tables."""
        notes = html.escape(self.extra_txt).replace("\n", "<br/>")
        return "\n".join(table.as_html() for table in self.tables) + f"<br/><br/>{notes}"

    def as_csv(self) -> str:
        """The summary as comma-separated values."""
        notes = _as_csv([line] for line in self.extra_txt.splitlines())
        return "\n".join([*(table.as_csv() for table in self.tables), "", notes])

    def as_latex(self) -> str:
        """The summary as LaTeX tables, which need the ``booktabs`` package."""
        notes = latex_text(self.extra_txt.replace("\n[", "\n\n["))
        return "\n".join([*(table.as_latex_tabular() for table in self.tables), "", notes])
