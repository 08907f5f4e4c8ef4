"""Checks on single arguments, which every layer words alike."""

from collections.abc import Collection, Hashable, Iterable, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from smkem._types import Band, Channels, FloatArray


def listing(items: Iterable[object], limit: int = 12) -> str:
    """Quote names for a message, cutting a long list short."""
    quoted = [repr(item) for item in items]
    if len(quoted) > limit:
        return f"{', '.join(quoted[:limit])} and {len(quoted) - limit} more"
    return ", ".join(quoted)


def choice(value: Any, argument: str, allowed: Collection[Any]) -> None:
    if not (isinstance(value, str | None) and value in allowed):
        raise ValueError(f"{argument} must be one of {listing(allowed)}; got {value!r}.")


def whole_number(value: object, argument: str, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{argument} must be an integer of at least {minimum}; got {value!r}.")
    return int(value)


def probability(value: Any, argument: str) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise ValueError(f"{argument} must lie between 0 and 1; got {value!r}.")
    return float(value)


def sampling_rate(fs: Any) -> float | None:
    if fs is None:
        return None
    if isinstance(fs, bool) or not isinstance(fs, Real) or not 0 < float(fs) < np.inf:
        raise ValueError(f"fs must be a positive number of samples per unit of time; got {fs!r}.")
    return float(fs)


def frequency_band(band: Any, fs: float | None) -> Band | None:
    """A band in cycles per observation; None if it holds every frequency."""
    if band is None or (isinstance(band, str) and band == "full"):
        return None
    rate = fs or 1.0
    edges = list(band) if isinstance(band, list | tuple | np.ndarray) else []
    if len(edges) == 2:
        edges = [edges[0] or 0.0, rate / 2 if edges[1] is None else edges[1]]
    numeric = len(edges) == 2 and all(isinstance(edge, Real) for edge in edges)
    if not numeric or not 0 <= edges[0] < edges[1] <= rate / 2 * (1 + 1e-12):
        unit = "cycles per observation; give fs for other units" if fs is None else f"fs={fs:g}"
        raise ValueError(
            f"band must be 'full', or (low, high) with 0 <= low < high <= the Nyquist frequency "
            f"{rate / 2:g} ({unit}); got {band!r}."
        )
    low, high = float(edges[0]) / rate, min(float(edges[1]) / rate, 0.5)
    return None if (low, high) == (0, 0.5) else (low, high)


def channel_positions(
    names: Sequence[Hashable], chosen: Channels, argument: str, *, allow_none: bool = False
) -> list[int]:
    """Positions of one channel or several. Integers are positions if no name is a number."""
    listed: list[Any] = [chosen]
    # A tuple may itself be a channel's name.
    is_name = isinstance(chosen, str) or (isinstance(chosen, tuple) and chosen in names)
    if isinstance(chosen, Iterable) and not is_name:
        listed = list(chosen)
    by_position = all(isinstance(name, str) for name in names)
    positions: list[int] = []
    for name in listed:
        is_number = isinstance(name, Integral) and not isinstance(name, bool)
        if isinstance(name, Hashable) and name in names:
            positions.append(names.index(name))
        elif by_position and is_number and name in range(len(names)):
            positions.append(int(name))
        else:
            raise ValueError(
                f"{argument} names {name!r}, which is not a channel. "
                f"The channels are {listing(names)}."
            )
        if positions[-1] in positions[:-1]:
            raise ValueError(f"{argument} names channel {name!r} twice. Name it once.")
    if not (positions or allow_none):
        raise ValueError(f"{argument} must name at least one channel.")
    return positions


def real_array(values: ArrayLike, argument: str, *, allow_inf: bool = False) -> FloatArray:
    """Return a float copy of ``values``, refusing text, complex numbers and NaN."""
    try:
        if np.iscomplexobj(values):
            raise TypeError("it is complex")
        array = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{argument} must be real numbers in a regular array: {error}.") from None
    if np.isnan(array).any() or (not allow_inf and np.isinf(array).any()):
        raise ValueError(f"{argument} must be finite, but it holds NaN or infinity.")
    return array
