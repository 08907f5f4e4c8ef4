"""Labels and pandas indexes as JSON and plain arrays."""

import datetime as dt
import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray


class Shelf:
    """Arrays that the JSON refers to by name. Equal ones are kept once."""

    def __init__(self) -> None:
        self.arrays: dict[str, NDArray[Any]] = {}
        self._names: dict[tuple[str, bytes], str] = {}

    def put(self, array: NDArray[Any]) -> str:
        content = (array.dtype.str, hashlib.sha256(array.tobytes()).digest())
        name = self._names.setdefault(content, f"data.{len(self._names)}")
        self.arrays.setdefault(name, np.array(array))
        return name

    @staticmethod
    def holds(name: str) -> bool:
        return name.startswith("data.") and name.removeprefix("data.").isdigit()


def encode_label(label: Any) -> Any:
    """JSON for one label: text and numbers as they are, others as ``{type: content}``."""
    if isinstance(label, np.datetime64 | np.timedelta64):
        label = pd.Index([label])[0]
    elif isinstance(label, np.generic):
        label = label.item()
    if label is None or isinstance(label, str | int | float):
        return label
    if label is pd.NA or label is pd.NaT:
        return None
    if isinstance(label, tuple):
        return {"tuple": [encode_label(item) for item in label]}
    if isinstance(label, dt.datetime):
        return {"datetime": [label.isoformat(), _encode_zone(label.tzinfo)]}
    if isinstance(label, dt.date):
        return {"date": label.isoformat()}
    if isinstance(label, dt.time):
        return {"time": label.isoformat()}
    if isinstance(label, dt.timedelta):
        return {"nanoseconds": pd.Timedelta(label).as_unit("ns").value}
    if isinstance(label, pd.Period):
        return {"period": [label.ordinal, label.freqstr]}
    if isinstance(label, pd.Interval):
        return {"interval": encode_label((label.left, label.right, label.closed))}
    if isinstance(label, pd.offsets.BaseOffset):
        return {"offset": _encode_offset(label)}
    raise ValueError(
        f"The label {label!r} cannot be saved. Label the data with text, numbers or dates."
    )


def decode_label(entry: Any) -> Any:
    if not isinstance(entry, dict):
        return entry
    match next(iter(entry.items())):
        case "tuple", items:
            return tuple(decode_label(item) for item in items)
        case "datetime", [text, zone]:
            stamp = pd.Timestamp(text)
            return stamp if zone is None else stamp.tz_convert(_decode_zone(zone))
        case "date", text:
            return dt.date.fromisoformat(text)
        case "time", text:
            return dt.time.fromisoformat(text)
        case "nanoseconds", count:
            return pd.Timedelta(count, "ns")
        case "period", [ordinal, freq]:
            return pd.Period(ordinal=ordinal, freq=freq)
        case "interval", ends:
            return pd.Interval(*decode_label(ends))
        case "offset", [name, count, options] if _is_offset(name):
            keywords = {key: decode_label(value) for key, value in options.items()}
            return getattr(pd.offsets, name)(count, **keywords)
    raise ValueError(f"The saved data holds an unknown kind of label: {entry}.")


def _is_offset(name: str) -> bool:
    found = getattr(pd.offsets, name, None)
    return isinstance(found, type) and issubclass(found, pd.offsets.BaseOffset)


def _encode_offset(offset: Any) -> list[Any]:
    """By class and arguments: frequency strings omit holidays, and change between versions."""
    options = dict(offset.kwds)
    if (calendar := options.pop("calendar", None)) is not None:
        options["weekmask"] = "".join(str(int(day)) for day in calendar.weekmask)
        options["holidays"] = tuple(str(day) for day in calendar.holidays)
    if offset.normalize:
        options["normalize"] = True
    encoded = {key: encode_label(value) for key, value in options.items()}
    return [type(offset).__name__, offset.n, encoded]


def _encode_zone(zone: Any) -> str | float | None:
    """A zone's name, or else its fixed offset in seconds."""
    if zone is None:
        return None
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    if name is None and "zoneinfo/" in (path := getattr(zone, "_filename", "")):
        name = "dateutil/" + path.rpartition("zoneinfo/")[2]
    if name is not None:
        return str(name)
    if (offset := zone.utcoffset(None)) is None:
        raise ValueError(
            f"The time zone {zone!r} has no name to be saved under. Convert the dates to a "
            "named zone, such as tz_convert('Europe/Paris')."
        )
    return float(offset.total_seconds())


def _decode_zone(entry: str | float) -> Any:
    return entry if isinstance(entry, str) else dt.timezone(dt.timedelta(seconds=entry))


def encode_index(index: pd.Index, shelf: Shelf) -> dict[str, Any]:
    if isinstance(index, pd.MultiIndex):
        return {
            "type": "levels",
            "levels": [encode_index(level, shelf) for level in index.levels],
            "codes": [shelf.put(codes) for codes in index.codes],
        }
    entry: dict[str, Any] = {"name": encode_label(index.name)}
    if isinstance(index, pd.RangeIndex):
        return entry | {"type": "range", "range": [index.start, index.stop, index.step]}
    if isinstance(index, pd.PeriodIndex):
        return entry | {"type": "periods", "values": shelf.put(index.asi8), "freq": index.freqstr}
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        zone = getattr(index, "tz", None)
        return entry | {
            "type": "times",
            "values": shelf.put((index if zone is None else index.tz_convert(None)).to_numpy()),
            "zone": _encode_zone(zone),
            "freq": encode_label(index.freq),
        }
    if isinstance(index, pd.CategoricalIndex):
        return entry | {
            "type": "categories",
            "values": shelf.put(index.codes),
            "categories": encode_index(index.categories, shelf),
            "ordered": bool(index.ordered),
        }
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "iufb":
        return entry | {"type": "numbers", "values": shelf.put(index.to_numpy())}
    codes, distinct = index.factorize(use_na_sentinel=False)
    return entry | {
        "type": "labels",
        "values": shelf.put(codes),
        "labels": [encode_label(label) for label in distinct],
        "dtype": str(index.dtype),
    }


def decode_index(entry: dict[str, Any], shelf: Mapping[str, NDArray[Any]]) -> pd.Index:
    kind = entry["type"]
    if kind == "levels":
        levels = [decode_index(level, shelf) for level in entry["levels"]]
        codes = [shelf[name] for name in entry["codes"]]
        return pd.MultiIndex(levels, codes, names=[level.name for level in levels])
    name = decode_label(entry["name"])
    if kind == "range":
        return pd.RangeIndex(*entry["range"], name=name)
    values = shelf[entry["values"]]
    if kind == "periods":
        return pd.PeriodIndex.from_ordinals(values, freq=entry["freq"], name=name)
    if kind == "categories":
        categories = decode_index(entry["categories"], shelf)
        return pd.Index(pd.Categorical.from_codes(values, categories, entry["ordered"]), name=name)
    if kind == "labels":
        labels = [decode_label(label) for label in entry["labels"]]
        # "str" is pandas 3's own type for text; older versions choose theirs.
        dtype = None if entry["dtype"] == "str" else entry["dtype"]
        return pd.Index(labels, dtype=dtype, name=name, tupleize_cols=False)[values]
    index = pd.Index(values, name=name)
    if kind == "times":
        if entry["zone"] is not None:
            index = index.tz_localize("UTC").tz_convert(_decode_zone(entry["zone"]))
        if entry["freq"] is not None:
            index = type(index)(index, freq=decode_label(entry["freq"]))
    return index
