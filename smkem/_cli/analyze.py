"""``smkem analyze``: from a user's file to verdicts, a report and tables."""

import argparse
import json
from dataclasses import fields
from pathlib import Path
from typing import Any

from smkem._cli.terminal import (
    add_out,
    add_seed,
    complain,
    paragraph,
    positive_number,
    printable,
    whole_number,
)

_DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " ", "pipe": "|"}
_DECIMALS = {"point": ".", "comma": ",", ".": ".", ",": ","}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s FILE [options]"
    parser.epilog = "Give several columns with spaces or commas between them, after FILE."
    add = parser.add_argument
    add("file", type=Path, metavar="FILE", help="a CSV, TSV, .xlsx, .npy, .npz or .mat file")
    add_out(add, "smkem-report", "the report and tables")
    add("--json", action="store_true", help="print the result as JSON instead of words")
    _add_data_options(parser.add_argument_group("choosing the data"))
    _add_model_options(parser.add_argument_group("the model"))
    _add_file_options(parser.add_argument_group("reading a file that leaves a doubt"))


def _add_data_options(group: Any) -> None:
    add = group.add_argument
    several = {"nargs": "+", "action": "extend", "default": [], "metavar": "COLUMN"}
    add("--columns", **several, help="the channels (default: every measurement in the file)")
    add("--exclude", **several, help="columns to leave out")
    times = group.add_mutually_exclusive_group().add_argument
    times("--time", metavar="COLUMN", help="the column of dates or times (default: detected)")
    times(
        "--no-time", action="store_true", help="take the rows as equal steps, whatever their dates"
    )
    add("--trial", metavar="COLUMN", help="the column that tells trials apart")
    add("--start", metavar="TIME", help="the first time to use, such as 1960Q2")
    add("--end", metavar="TIME", help="the last time to use")
    optional = {"nargs": "*", "action": "extend", "metavar": "COLUMN"}
    add("--log", **optional, help="take natural logs of these columns, or of every channel")
    add("--diff", **optional, help="then take first differences of these, or of every channel")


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


def _add_file_options(group: Any) -> None:
    add = group.add_argument
    add("--sheet", metavar="NAME", help="the worksheet of a workbook")
    add("--variable", metavar="NAME", help="the array in a .npz or .mat file")
    add("--axes", metavar="ORDER", help="an array's axes, such as trial,channel,time")
    several = {"nargs": "+", "action": "extend", "default": []}
    add("--names", **several, metavar="NAME", help="a name for each column of the file")
    add("--header-row", type=whole_number(0), metavar="N", help="the row of names; 0 for none")
    add("--encoding", metavar="NAME", help="such as cp1250 or shift_jis")
    add("--delimiter", type=_delimiter, metavar="CHAR", help="a character, 'tab' or 'space'")
    add("--decimal", type=_decimal, metavar="{point,comma}", help="the decimal mark")
    add("--missing", **several, metavar="CODE", help="further codes for a gap, such as -999")
    add("--empty-rows", choices=["gap", "skip"], help="what they mean if there is no time column")
    dates = group.add_mutually_exclusive_group().add_argument
    order = {"dest": "day_first", "action": "store_const"}
    dates("--day-first", **order, const=True, help="01/02/2024 is 1 February")
    dates("--month-first", **order, const=False, help="01/02/2024 is 2 January")
    dates("--date-format", metavar="FORMAT", help="strftime codes, such as %%d.%%m.%%Y")


def _jobs(text: str) -> int:
    return -1 if text == "-1" else whole_number(1)(text)


def _delimiter(text: str) -> str:
    delimiter = _DELIMITERS.get(text, text)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise argparse.ArgumentTypeError(f"{text!r} is not one character, 'tab' or 'space'")
    return delimiter


def _decimal(text: str) -> str:
    if text not in _DECIMALS:
        raise argparse.ArgumentTypeError(f"{text!r} is neither 'point' nor 'comma'")
    return _DECIMALS[text]


def _options(kind: Any, args: argparse.Namespace) -> Any:
    return kind(**{field.name: getattr(args, field.name) for field in fields(kind)})


def _show(lines: list[str]) -> None:
    print(printable("\n".join(lines)), flush=True)


def run(args: argparse.Namespace) -> int:
    from smkem._report.output import REPORT_FILES, check_destination

    if not args.file.exists():
        raise ValueError(f"{args.file} does not exist.")
    check_destination(args.out, REPORT_FILES, [args.file])

    from smkem._report.reading import ReadOptions, read_file

    notes: list[str] = []
    read_options = _options(ReadOptions, args)
    recording = read_file(args.file, read_options, notes)
    if len(recording.names) < 2:
        raise ValueError(
            f"Links need two channels, and only {recording.names[0]!r} was found. {' '.join(notes)}"
        )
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
