"""Stand-ins for inherited methods that would otherwise give a wrong answer."""

from collections.abc import Callable
from typing import Any, NoReturn


def refusal(name: str, reason: str) -> Callable[..., NoReturn]:
    def refuse(*args: Any, **kwargs: Any) -> NoReturn:
        raise NotImplementedError(f"{name} is not supported: {reason}.")

    refuse.__name__, refuse.__doc__ = name, f"Not supported: {reason}."
    return refuse
