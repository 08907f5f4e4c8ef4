"""The library's warnings, gathered, with their advice reworded for the command line."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from smkem._warnings import SmkemWarning

_REWORDINGS = {
    "granger_bands()": "its band",
    "those that matter with test_causality()": "them with --test lr",
    "see granger_by_order()": "try a higher --order",
    "noiseless=": "--noiseless",
    "differencing the series": "--diff",
    "trend='ct'": "--trend ct",
    "trend='n'": "--trend n",
    "through exog": "through --exog",
    "Raise maxiter": "Raise --maxiter",
    "ask for more draws": "the bands are rough, so raise --draws",
    "remove_evoked": "--remove-evoked",
    "Drop it.": "Leave it out with --exclude.",
    "Drop them.": "Leave them out with --exclude.",
    "Drop one of them.": "Leave one out with --exclude.",
}


@dataclass(frozen=True)
class Doubt:
    """A warning, by the name of its class."""

    warning: str
    message: str


def reworded(message: str) -> str:
    if re.match(r"Glyph \d+ .* missing from", message):
        # Matplotlib warns once for each character.
        return "No installed font has all the characters of the names in the figures; see --names."
    for python, command_line in _REWORDINGS.items():
        message = message.replace(python, command_line)
    return message


@contextmanager
def collected_doubts() -> Iterator[list[Doubt]]:
    """Gather the block's warnings, each once, in a list that grows as they are issued."""
    doubts: list[Doubt] = []

    def collect(message: Warning | str, category: type[Warning], *_: object) -> None:
        doubt = Doubt(category.__name__, reworded(str(message)))
        if doubt not in doubts:
            doubts.append(doubt)

    with warnings.catch_warnings():
        # A report must hold every doubt, even if the user's environment silences warnings.
        warnings.simplefilter("always", SmkemWarning)
        warnings.showwarning = collect  # type: ignore[assignment]
        yield doubts
