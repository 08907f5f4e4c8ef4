"""``smkem analyze``: from a user's file to verdicts, a report and tables."""

import argparse
import json
from dataclasses import fields
from typing import Any

from smkem._cli import file_options
from smkem._cli.terminal import (
    add_out,
    add_seed,
    complain,
    paragraph,
    positive_number,
    printable,
    whole_number,
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s FILE [options]"
    parser.epilog = "Give several columns with spaces or commas between them, after FILE."
    add = parser.add_argument
    file_options.add_file(parser)
    add_out(add, "smkem-report", "the report and tables")
    add("--json", action="store_true", help="print the result as JSON instead of words")
    file_options.add_data_options(parser.add_argument_group("choosing the data"))
    _add_model_options(parser.add_argument_group("the model"))
    file_options.add_file_options(parser.add_argument_group("reading a file that leaves a doubt"))


def _add_model_options(group: Any) -> None:
    add = group.add_argument
    several = {"nargs": "+", "action": "extend", "default": [], "metavar": "COLUMN"}
    add("--order", type=whole_number(1), metavar="P", help="lags (default: chosen from the data)")
    add("--fs", type=positive_number(), metavar="HZ", help="sampling rate")
    add(
        "--trend",
        choices=["n", "c", "ct"],
        default="c",
        help="no mean, a constant mean (default), or a constant and a linear trend",
    )
    add("--exog", **several, help="regressors for the mean, such as seasonal dummies")
    add("--noiseless", **several, help="channels that were measured exactly")
    add("--shared-noise", action="store_true", help="let the channels' noise be correlated")
    add("--remove-evoked", action="store_true", help="subtract the mean across trials")
    add("--maxiter", type=whole_number(1), metavar="N", help="the most iterations of the fit")
    add(
        "--test",
        choices=["lr", "wald", "bootstrap"],
        help="the test of each link (default: lr, or wald if that would take too long)",
    )
    add(
        "--alpha",
        type=positive_number(below=1),
        default=0.05,
        help="level of the tests and bands (default: %(default)s)",
    )
    add(
        "--bands",
        action=argparse.BooleanOptionalAction,
        help="draw confidence bands (default: unless the model is large)",
    )
    add("--draws", type=whole_number(20), metavar="N", help="draws behind the bands")
    add_seed(add, "random draws")
    add("--jobs", type=_jobs, metavar="N", help="processes to use, or -1 for one a core")


def _jobs(text: str) -> int:
    return -1 if text == "-1" else whole_number(1)(text)


def _options(kind: Any, args: argparse.Namespace) -> Any:
    return kind(**{field.name: getattr(args, field.name) for field in fields(kind)})


def _show(lines: list[str]) -> None:
    print(printable("\n".join(lines)), flush=True)


def run(args: argparse.Namespace) -> int:
    from smkem._report.output import REPORT_FILES, check_destination

    if not args.file.exists():
        raise ValueError(f"{args.file} does not exist.")
    check_destination(args.out, REPORT_FILES, [args.file])

    notes: list[str] = []
    read_options = file_options.read_options(args)
    recording = file_options.read(args, notes)
    if not args.json:
        # Before the fit, so that a misreading can be stopped without waiting for it.
        channels = paragraph(f"Channels of {args.file.name}: {', '.join(recording.names)}")
        _show([channels, *(paragraph(note, "  ") for note in notes), ""])

    from smkem._report.advice import collected_doubts
    from smkem._report.analysis import FitOptions, analyse
    from smkem._report.report import Report

    with collected_doubts() as doubts:
        analysis = analyse(recording, _options(FitOptions, args))
        report = Report(args.file, read_options, analysis, notes, doubts)
        report.write(args.out)

    if args.json:
        print(json.dumps(report.as_json(args.out), indent=2, allow_nan=False))
    else:
        lines = [
            paragraph(report.headline),
            "",
            str(analysis.verdicts),
            "",
            *([] if analysis.bands else [paragraph(analysis.bands_note)]),
            f"Report: {args.out / REPORT_FILES[0]}",
            f"Tables: {', '.join(REPORT_FILES[1:])} in the same folder",
        ]
        _show(lines)
    for doubt in doubts:
        complain("warning", doubt.message)
    return 0
