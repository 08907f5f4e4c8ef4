"""The library's warnings, gathered, in the words of the command line."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from smkem._inference.diagnostics import findings_of
from smkem._notes import Note, for_command_line
from smkem._warnings import SmkemWarning


@dataclass(frozen=True)
class Notice:
    """A warning, by the name of its class."""

    warning: str
    message: str


@contextmanager
def about(subject: str) -> Iterator[None]:
    """Begin the block's warnings, and its error, with what they are about."""
    prefix, show = f"{subject}: " if subject else "", warnings.showwarning

    def labelled(message: Exception | str) -> Note:
        return Note("{prefix}{message}", prefix=prefix, message=message)

    def show_each(warning: Warning | str, category: type[Warning], *place: Any) -> None:
        for kind, message in findings_of(warning, category):
            show(labelled(message), kind, *place)

    with warnings.catch_warnings():
        warnings.showwarning = show_each  # type: ignore[assignment]
        try:
            yield
        except ValueError as error:
            raise ValueError(labelled(error)) from error


@contextmanager
def collected_warnings() -> Iterator[list[Notice]]:
    """Gather the block's warnings, each once, in a list that grows as they are issued."""
    notices: list[Notice] = []

    def collect(warning: Warning | str, category: type[Warning], *_: object) -> None:
        for kind, message in findings_of(warning, category):
            if (notice := Notice(kind.__name__, for_command_line(message))) not in notices:
                notices.append(notice)

    with warnings.catch_warnings():
        # A report must hold every warning, even if the user's environment silences warnings.
        warnings.simplefilter("always", SmkemWarning)
        warnings.showwarning = collect  # type: ignore[assignment]
        yield notices
