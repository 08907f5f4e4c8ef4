"""An analysis as a folder of files, with one self-contained HTML page, and as JSON."""

import math
import platform
from dataclasses import asdict, dataclass
from importlib import metadata, resources
from pathlib import Path
from typing import Any

import pandas as pd

from smkem._io.reading import ReadOptions
from smkem._report import tables
from smkem._report.advice import Doubt
from smkem._report.analysis import Analysis
from smkem._report.figures import embedded_figures
from smkem._report.output import REPORT_FILES, staged_folder
from smkem._version import __version__

_LIBRARIES = ("statsmodels", "numpy", "scipy", "pandas", "matplotlib")


@dataclass(frozen=True)
class Report:
    source: Path
    read_options: ReadOptions
    analysis: Analysis
    notes: list[str]
    doubts: list[Doubt]

    @property
    def headline(self) -> str:
        results = self.analysis.results
        trials = f" in {results.n_trials:,} trials" if results.n_trials > 1 else ""
        origin = "as asked" if results.order_selection is None else "chosen from the data"
        return (
            f"Fitted to {len(results.names)} channels and {results.nobs:,} time points{trials}, at "
            f"order {results.k_ar}, {origin}."
        )

    @property
    def name(self) -> str:
        # A name that the locale cannot decode holds surrogates, which no file can store.
        return self.source.name.encode(errors="surrogateescape").decode(errors="replace")

    @property
    def settings(self) -> dict[str, Any]:
        """Every option of the fit, and those of the reader that were given."""
        unset = asdict(ReadOptions())
        given = {
            name: value
            for name, value in asdict(self.read_options).items()
            if value != unset[name] and (value != [] or unset[name] is None)
        }
        return given | asdict(self.analysis.options)

    def write(self, folder: Path) -> None:
        page, *names = REPORT_FILES
        analysis = self.analysis
        contents = analysis.links, tables.spectra_table(analysis), tables.denoised_table(analysis)
        html = self.as_html()
        with staged_folder(folder, [self.source]) as staged:
            (staged / page).write_text(html, encoding="utf-8", errors="replace")
            for name, table in zip(names, contents, strict=True):
                tables.write_csv(table, staged / name)

    def as_json(self, folder: Path) -> dict[str, Any]:
        analysis, results = self.analysis, self.analysis.results
        return {
            "file": str(self.source),
            "channels": list(results.names),
            "trials": int(results.n_trials),
            "nobs": int(results.nobs),
            "fs": results.model.fs,
            "order": int(results.k_ar),
            "converged": bool(results.converged),
            "test": analysis.links.attrs["test"],
            "links": [_finite(link) for link in _records(analysis.links)],
            "noise_share": _finite(results.noise_share.to_dict()),
            "bands": analysis.bands is not None,
            "warnings": [asdict(doubt) for doubt in self.doubts],
            "notes": self.notes,
            "settings": self.settings,
            "versions": _versions(),
            "files": [str(folder / name) for name in REPORT_FILES],
        }

    def as_html(self) -> str:
        from jinja2 import Environment, StrictUndefined

        environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True)
        environment.filters |= {"size": _size, "pvalue": _pvalue, "setting": _setting}
        template = resources.files(__package__).joinpath("report.html.jinja").read_text("utf-8")
        analysis, results = self.analysis, self.analysis.results
        selection = results.order_selection
        return environment.from_string(template).render(
            report=self,
            analysis=analysis,
            # The library escapes the names in it.
            verdicts=analysis.verdicts._repr_html_(),
            links=_records(analysis.links),
            figures=embedded_figures(analysis),
            noise_share=results.noise_share,
            summary=str(results.summary()),
            orders=None if selection is None else str(selection.summary()),
            versions=_versions(),
        )


def _versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in _LIBRARIES}
    return {"smkem": __version__, "python": platform.python_version(), **libraries}


def _records(links: pd.DataFrame) -> list[dict[str, Any]]:
    return list(links.reset_index().to_dict("records"))


def _finite(record: dict[str, Any]) -> dict[str, Any]:
    """JSON has no NaN."""
    return {
        key: None if isinstance(value, float) and not math.isfinite(value) else value
        for key, value in record.items()
    }


def _size(value: float) -> str:
    return "n/a" if math.isnan(value) else f"{value:.4f}"


def _pvalue(value: float) -> str:
    return "<0.0001" if value < 1e-4 else _size(value)


def _setting(value: object) -> str:
    if isinstance(value, list | tuple):
        return ", ".join(map(repr, value)) or "none"
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "default" if value is None else repr(value)
