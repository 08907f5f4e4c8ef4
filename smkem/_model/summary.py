"""The summary, in statsmodels' form."""

import textwrap
from typing import Any

import numpy as np
from statsmodels.iolib.summary import summary_params
from statsmodels.iolib.table import SimpleTable
from statsmodels.iolib.tableformatting import fmt_params

from smkem._components.structure import Structure
from smkem._model.answers import TextSafeSummary, TextSafeTable
from smkem._model.effect_sizes import net_both_ways
from smkem._model.solution import Solution
from smkem._notes import number

# Tests of each channel's residuals read all of them, which a summary of long data should not.
_MOST_RESIDUALS = 500_000


def summarize(results: Any, solution: Solution, alpha: float, title: str) -> Any:
    """``results`` are the `NoisyVARResults` of the solution."""
    summary = TextSafeSummary()
    left, right = _facts(results, solution)
    summary.add_table_2cols(results, gleft=left, gright=right, title=title, yname="", xname=[])
    tables = [_assumptions_table(results), _channel_table(results, solution)]
    is_listed = solution.setup.structure.has_room_for_matrices
    tables += _parameter_tables(results, solution, alpha) if is_listed else []
    summary.tables = [TextSafeTable.of(table) for table in (*summary.tables, *tables)]
    notes = [results.cov_kwds["description"]]
    if not is_listed:
        notes = [f"The {len(results.params):,} parameters are too many to list; see params."]
    if results.cov_type != "none" and np.isnan(np.asarray(results.bse)[solution.free]).any():
        notes.append(
            "A parameter on its boundary, in a flat direction, or found by least squares alone has "
            "no standard error."
        )
    if results.likelihood == "spectral":
        why = "EM runs on the exact likelihood, which is slower here; method='em' asks for it"
        if solution.setup.is_filtered:
            why = "EM runs on the exact likelihood, which cannot leave frequencies out"
        notes.append(
            f"The fit maximized the spectral likelihood. {why}. The log-likelihood shown is the "
            "exact one."
        )
    notes += [f"{category.__name__}: {message}" for category, message in solution.diagnostics]
    if len(results.names) > 1:
        notes.append(_reversal_note(results, solution))
    numbered = (f"[{number}] {note}" for number, note in enumerate(notes, 1))
    summary.add_extra_txt(["Notes:", *(textwrap.fill(note, 90) for note in numbered)])
    return summary


def _assumptions_table(results: Any) -> Any:
    rows = []
    for name, (used, source, evidence, option) in results.assumptions.iterrows():
        lines = textwrap.wrap(f"{used} ({source}{': ' * bool(evidence)}{evidence})", 48)
        rows += [[name, lines[0], option], *(["", line, ""] for line in lines[1:])]
    style = fmt_params | {"data_aligns": "lll", "header_align": "l", "colsep": "  "}
    return SimpleTable(rows, ["assumption", "used", "option"], title="Assumptions", txt_fmt=style)


def _facts(results: Any, solution: Solution) -> list[list[tuple[str, list[Any] | None]]]:
    names, retvals = [str(name) for name in results.names], results.mle_retvals
    channels = ", ".join(names) if len(", ".join(names)) <= 30 else f"{len(names)} channels"
    times = solution.setup.dataset.index(0)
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
    if results.n_trials == 1 and solution.kept is None:
        left += [("Sample:", [ends[0]]), ("", [f"- {ends[1]}"])]
    right: list[tuple[str, list[Any] | None]] = [
        ("No. Observations:", [results.nobs]),
        ("No. Trials:", [results.n_trials]),
        ("Likelihood:", [results.likelihood or "exact"]),
        ("Log Likelihood", [f"{results.llf:.3f}"]),
        *(
            (name.upper(), [f"{results.info_criteria(name):.3f}"])
            for name in ("aic", "bic", "hqic")
        ),
    ]
    return [left, right]


def _channel_table(results: Any, solution: Solution) -> Any:
    headers = ["noise share", "noise std", "innovation std"]
    columns = [
        [f"{100 * share:.1f}%" for share in results.noise_share],
        [number(value, 4) for value in np.sqrt(results.noise_cov.diagonal())],
        [number(value, 4) for value in np.sqrt(results.loadings**2 @ results.sigma_u.diagonal())],
    ]
    has_errors = solution.kept is None and solution.setup.structure.has_room_for_matrices
    if solution.record is not None and has_errors and solution.structure.has_noise:
        limits = results.noise_share_interval()
        headers.insert(1, "95% range")
        columns.insert(1, [f"{row.lower:.0%} to {row.upper:.0%}" for row in limits.itertuples()])
    # The residuals of filtered data are not meant to be white.
    is_testable = solution.kept is None and not solution.setup.is_filtered
    if is_testable and 10 <= results.nobs_effective <= _MOST_RESIDUALS:
        normality = results.test_normality()
        headers += ["Prob(Q), lag 1", "Prob(JB)", "kurtosis"]
        tests = results.test_serial_correlation(lags=1)[:, 1, 0], normality[:, 1], normality[:, 3]
        columns += [[f"{value:.2f}" for value in test] for test in tests]
    return SimpleTable(
        list(zip(*columns, strict=True)),
        headers,
        [str(name) for name in results.noise_share.index],
        title="Share of noise in each channel, and tests of its residuals",
        txt_fmt=fmt_params,
    )


def _blocks(structure: Structure, names: list[str]) -> list[tuple[str, Any, str]]:
    """Each table's title, its positions in ``theta``, and the suffix that its names share."""
    everything = np.arange(structure.size)
    means = everything[structure.mean_part].reshape(structure.channels, -1)
    coefs = everything[structure.coef_part].reshape(len(names), -1)
    return [
        *((f"Results for equation {n}", row, f".{n}") for n, row in zip(names, coefs, strict=True)),
        ("Mean (measurement equation)", means.ravel(), ""),
        ("Innovation covariance", everything[structure.sigma_part], ""),
        (
            "Cointegrating relations" if structure.restriction else "Loadings",
            everything[structure.loading_part],
            "",
        ),
        ("Measurement noise", everything[structure.noise_part], ""),
    ]


def _parameter_tables(results: Any, solution: Solution, alpha: float) -> list[Any]:
    columns = results.params, results.bse, results.zvalues, results.pvalues, results.conf_int(alpha)
    tables = []
    for title, positions, suffix in _blocks(
        solution.setup.structure, list(map(str, results.names))
    ):
        rows = solution.setup.map.inverse_positions[positions]
        if len(rows):
            labels = [
                solution.setup.map.names[row].removesuffix(suffix)
                + (" (fixed)" if solution.is_fixed[row] else "")
                for row in rows
            ]
            values = (results, *(np.asarray(column)[rows] for column in columns))
            tables.append(summary_params(values, "", labels, alpha, use_t=False, title=title))
    return tables


def _reversal_note(results: Any, solution: Solution) -> str:
    table = net_both_ways(solution)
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
