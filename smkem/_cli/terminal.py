"""What the subcommands share: arguments and their types, and text that is safe to print."""

import argparse
import math
import re
import sys
import textwrap
from collections.abc import Callable
from pathlib import Path


def printable(text: str) -> str:
    """Replace control characters, which a file's cells could otherwise send to the terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", text)


def complain(kind: str, message: str) -> None:
    """Write one line to stderr."""
    print(printable(f"smkem: {kind}: {' '.join(message.split())}"), file=sys.stderr)


def paragraph(text: str, indent: str = "") -> str:
    return textwrap.fill(
        text, 100, initial_indent=indent, subsequent_indent=indent, break_on_hyphens=False
    )


def whole_number(least: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not re.fullmatch(r"-?\d+", text) or int(text) < least:
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of {least} or more")
        return int(text)

    return parse


def positive_number(below: float = math.inf) -> Callable[[str], float]:
    def parse(text: str) -> float:
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not 0 < value < below:
            bound = f" and below {below:g}" if math.isfinite(below) else ""
            raise argparse.ArgumentTypeError(f"{text!r} is not a number above 0{bound}")
        return value

    return parse


def add_out(add: Callable[..., object], default: str, contents: str) -> None:
    described = f"folder for {contents} (default: %(default)s)"
    add("--out", type=Path, default=Path(default), metavar="DIR", help=described)


def add_seed(add: Callable[..., object], purpose: str) -> None:
    add("--seed", type=whole_number(0), default=0, help=f"for {purpose} (default: %(default)s)")
