"""``smkem demo``: a system whose truth is known, seen by a plain VAR and by the corrected fit."""

import argparse
from typing import Any

from smkem._cli.terminal import add_out, add_seed, complain, paragraph

_TRIALS, _POINTS = 100, 50
_FIGURE = "granger.png"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_out(parser.add_argument, "smkem-demo", "the figure")
    add_seed(parser.add_argument, "the simulation")


def run(args: argparse.Namespace) -> int:
    from smkem._report.output import check_destination, staged_folder

    check_destination(args.out, [_FIGURE])
    introduction = (
        f"Simulating {_TRIALS} trials of {_POINTS} points from the AR(1) system of Nalatore, "
        "Rangarajan and Ding. Y drives X, X does not drive Y, and Y is measured with heavy noise."
    )
    print(paragraph(introduction), end="\n\n", flush=True)

    import matplotlib.pyplot as plt

    from smkem._model import NoisyVAR
    from smkem._report.advice import collected_warnings
    from smkem.paper import reference_systems

    truth = reference_systems()["paper AR(1)"]
    data = truth.simulate(_POINTS, _TRIALS, rng=args.seed)
    with collected_warnings() as notices:
        results = NoisyVAR(data, truth.k_ar, fs=truth.fs).fit()
        comparison = _comparison(truth, results)
        figure = results.plot_granger(truth=truth)
        with staged_folder(args.out) as folder:
            figure.savefig(folder / _FIGURE, dpi=150)
        plt.close(figure)
    caveat = (
        "With noise this heavy, the data say more about a link's direction than about its size."
    )
    print(comparison, caveat, f"Figure: {args.out / _FIGURE}", sep="\n\n", flush=True)
    for notice in notices:
        complain("warning", notice.message)
    return 0


def _comparison(truth: Any, results: Any) -> str:
    links, true_sizes = results.granger(), truth.granger()["gc"]
    spectra = [source.granger_spectrum() for source in (truth, results.plain_process, results)]
    rows: list[tuple[str, ...]] = [("", "truth", "plain VAR", "corrected")]
    for link in (("Y", "X"), ("X", "Y")):
        fitted = links.loc[link]
        sizes = true_sizes[link], fitted["plain_gc"], fitted["gc"]
        pvalues = fitted["plain_pvalue_adj"], fitted["pvalue_adj"]
        found = sizes[0] > 1e-9, *(pvalue < 0.05 for pvalue in pvalues)
        rows += [
            (f"From {link[0]} to {link[1]}", *("link" if real else "no link" for real in found)),
            ("  Granger causality", *(f"{size:.3f}" for size in sizes)),
            ("  peak of its spectrum", *(f"{spectrum[link].max():.3f}" for spectrum in spectra)),
            ("  adjusted p-value", "", *("<0.001" if p < 0.001 else f"{p:.3f}" for p in pvalues)),
        ]
    return "\n".join(f"{a:<24}{b:>10}{c:>12}{d:>12}" for a, b, c, d in rows)
