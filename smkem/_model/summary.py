"""The summary, in statsmodels' form."""

import html
import textwrap
from copy import deepcopy
from typing import TYPE_CHECKING, Any

import numpy as np
from statsmodels.iolib.summary import Summary, summary_params
from statsmodels.iolib.table import SimpleTable
from statsmodels.iolib.tableformatting import fmt_params

from smkem._estimation.parameters import Structure

if TYPE_CHECKING:
    from smkem._model.results import NoisyVARResults

# Tests of each channel's residuals read all of them, which a summary of long data should not.
_MOST_RESIDUALS = 500_000
_LATEX = str.maketrans(
    {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {character: f"\\{character}" for character in "&%$#_{}"}
)


class TextSafeSummary(Summary):
    """statsmodels' summary, whose exports leave channel names and notes as text."""

    def as_html(self) -> str:
        """The summary as HTML tables."""
        escaped = Summary()
        escaped.tables, escaped.extra_txt = deepcopy(self.tables), html.escape(self.extra_txt)
        for table in escaped.tables:
            table.title = html.escape(table.title or "")
            for cell in (cell for row in table for cell in row if isinstance(cell.data, str)):
                cell.data = html.escape(cell.data, quote=False)
        return str(escaped.as_html())

    def as_latex(self) -> str:
        """The summary as LaTeX tables, which need the ``booktabs`` package."""
        parts = []
        for table in deepcopy(self.tables):
            title, table.title = table.title, None
            for cell in (cell for row in table for cell in row if isinstance(cell.data, str)):
                cell.data = cell.data.translate(_LATEX).replace(">", "$>$").replace("|", "$|$")
            if title:
                parts.append(f"\\begin{{center}}{title.translate(_LATEX)}\\end{{center}}")
            parts.append(table.as_latex_tabular(replacements={}))
        return "\n".join([*parts, "", self.extra_txt.translate(_LATEX).replace("\n[", "\n\n[")])


def summarize(results: "NoisyVARResults", alpha: float, title: str) -> Any:
    summary = TextSafeSummary()
    left, right = _facts(results)
    summary.add_table_2cols(results, gleft=left, gright=right, title=title, yname="", xname=[])
    summary.tables += [_channel_table(results), *_parameter_tables(results, alpha)]
    notes = [results.cov_kwds["description"]]
    if results.cov_type != "none" and np.isnan(np.asarray(results.bse)[results._free]).any():
        notes.append("A parameter on its boundary, or in a flat direction, has no standard error.")
    notes += [f"{category.__name__}: {message}" for category, message in results._doubts]
    notes += results.order_selection._notes if results.order_selection else []
    if len(results.names) > 1:
        notes.append(_reversal_note(results))
    numbered = (f"[{number}] {note}" for number, note in enumerate(notes, 1))
    summary.add_extra_txt(["Notes:", *(textwrap.fill(note, 90) for note in numbered)])
    return summary


def _facts(results: "NoisyVARResults") -> list[list[tuple[str, list[Any] | None]]]:
    names, retvals = [str(name) for name in results.names], results.mle_retvals
    channels = ", ".join(names) if len(", ".join(names)) <= 30 else f"{len(names)} channels"
    times = results.model._dataset.index(0)
    ends = [str(end).removesuffix(" 00:00:00") for end in (times[0], times[-1])]
    chosen = "given" if results.order_selection is None else "chosen"
    converged = "not fitted"
    if retvals is not None:
        converged = f"{'yes' if results.converged else 'NO'}, {retvals['iterations']} iterations"
    left: list[tuple[str, list[Any] | None]] = [
        ("Dep. Variable:", [channels]),
        ("Model:", [f"NoisyVAR({results.k_ar}), order {chosen}"]),
        ("Method:", [results.mle_settings["optimizer"] if results.mle_settings else "none"]),
        ("Penalty:", [results.penalty or "none"]),
        ("Converged:", [converged]),
        ("Covariance Type:", [results.cov_type]),
    ]
    if results.n_trials == 1 and results._has_data:
        left += [("Sample:", [ends[0]]), ("", [f"- {ends[1]}"])]
    right: list[tuple[str, list[Any] | None]] = [
        ("No. Observations:", [results.nobs]),
        ("No. Trials:", [results.n_trials]),
        ("Log Likelihood", [f"{results.llf:.3f}"]),
        *(
            (name.upper(), [f"{results.info_criteria(name):.3f}"])
            for name in ("aic", "bic", "hqic")
        ),
    ]
    return [left, right]


def _channel_table(results: "NoisyVARResults") -> Any:
    headers = ["noise share", "noise std", "innovation std"]
    columns = [
        [f"{100 * share:.1f}%" for share in results.noise_share],
        [f"{value:.4g}" for value in np.sqrt(results.noise_cov.diagonal())],
        [f"{value:.4g}" for value in np.sqrt(results.sigma_u.diagonal())],
    ]
    if results._has_data and 10 <= results.nobs_effective <= _MOST_RESIDUALS:
        normality = results.test_normality()
        headers += ["Prob(Q), lag 1", "Prob(JB)", "kurtosis"]
        tests = results.test_serial_correlation(lags=1)[:, 1, 0], normality[:, 1], normality[:, 3]
        columns += [[f"{value:.2f}" for value in test] for test in tests]
    return SimpleTable(
        list(zip(*columns, strict=True)),
        headers,
        [str(name) for name in results.names],
        title="Share of noise in each channel, and tests of its residuals",
        txt_fmt=fmt_params,
    )


def _blocks(structure: Structure, names: list[str]) -> list[tuple[str, Any, str]]:
    """Each table's title, its positions in ``theta``, and the suffix that its names share."""
    everything = np.arange(structure.size)
    means = everything[structure.mean_part].reshape(structure.channels, -1)
    coefs = everything[structure.coef_part].reshape(structure.channels, -1)
    return [
        *((f"Results for equation {n}", row, f".{n}") for n, row in zip(names, coefs, strict=True)),
        ("Mean (measurement equation)", means.ravel(), ""),
        ("Innovation covariance", everything[structure.sigma_part], ""),
        ("Measurement noise", everything[structure.noise_part], ""),
    ]


def _parameter_tables(results: "NoisyVARResults", alpha: float) -> list[Any]:
    columns = results.params, results.bse, results.zvalues, results.pvalues, results.conf_int(alpha)
    tables = []
    for title, positions, suffix in _blocks(
        results._problem.structure, list(map(str, results.names))
    ):
        rows = results.model._map.inverse_positions[positions]
        if len(rows):
            labels = [
                results._param_labels[row].removesuffix(suffix)
                + ("" if results._free[row] else " (fixed)")
                for row in rows
            ]
            values = (results, *(np.asarray(column)[rows] for column in columns))
            tables.append(summary_params(values, "", labels, alpha, use_t=False, title=title))
    return tables


def _reversal_note(results: "NoisyVARResults") -> str:
    table = results.time_reversal()
    # Net values that chance alone could give have no direction to reverse.
    clear = table[table["net_gc"] > 2 * (3 + results.k_ar) / results.nobs_effective]
    stuck = [f"{causing} -> {caused}" for causing, caused in clear.index[~clear["reverses"]]]
    if not stuck:
        return f"Time reversal: {len(clear)} of {len(clear)} clear net links turn around."
    return (
        f"Time reversal: {len(stuck)} of {len(clear)} clear net links do not turn around when time "
        f"runs backwards ({', '.join(stuck[:5])}{', ...' if stuck[5:] else ''}). Their direction "
        "may not reflect a lag; see time_reversal()."
    )
