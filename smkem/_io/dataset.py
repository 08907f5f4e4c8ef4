"""A data set as plain arrays and JSON text, which later versions can still read.

Format 1 has these entries:

``data``
    JSON: ``format``, ``channels``, ``regressors``, ``fs``, ``trials``, ``trial_key``, ``step``,
    ``times`` and ``layout``; and ``passband``, ``baseline_corrected``, ``distinct_share``,
    ``detrended``, ``line_frequency``, ``time_key`` and ``has_entities``, which a file may lack.
``data.values``, ``data.exog``, ``data.noise_variance``, ``data.lengths``
    The trials end to end, and the rows in each.
``data.0``, ``data.1``, ...
    Arrays to which the JSON refers by name, such as the integers behind dates.
"""

import datetime as dt
import hashlib
import json
from collections.abc import Mapping
from dataclasses import asdict, fields
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from smkem._data.dataset import Dataset
from smkem._data.inputs import Layout, Preprocessing
from smkem._data.times import Step

_FORMAT = 1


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


def dataset_to_arrays(dataset: Dataset) -> dict[str, NDArray[Any]]:
    """Plain arrays, which ``numpy.savez`` stores without pickling."""
    shelf = Shelf()
    description = {
        "format": _FORMAT,
        "channels": list(dataset.names),
        "regressors": list(dataset.exog_names),
        "fs": dataset.fs,
        "trials": [encode_label(label) for label in dataset.trial_labels],
        "trial_key": encode_label(dataset.trial_key),
        "time_key": encode_label(dataset.time_key),
        "has_entities": dataset.has_entities,
        "step": {
            "size": encode_label(dataset.step.size),
            "wall_clock": dataset.step.wall_clock,
        },
        "times": [encode_index(times, shelf) for times in dataset.times],
        "layout": _encode_layout(dataset.layout, shelf),
        **asdict(dataset.preprocessing),
    }
    trials = dataset.trials
    arrays = {
        "data": np.array(json.dumps(description)),
        # A lone trial is passed on as it is, so that a memory map is written in pieces.
        "data.values": trials[0] if len(trials) == 1 else np.concatenate(trials),
        "data.lengths": np.array([len(trial) for trial in trials], dtype=np.int64),
    }
    if dataset.exog is not None:
        arrays["data.exog"] = np.concatenate(dataset.exog)
    if dataset.noise_variance is not None:
        arrays["data.noise_variance"] = np.concatenate(dataset.noise_variance)
    return arrays | shelf.arrays


def dataset_from_arrays(arrays: Mapping[str, NDArray[Any]]) -> Dataset:
    """The inverse of ``dataset_to_arrays``. Entries that it did not write are ignored."""
    description = json.loads(str(arrays["data"]))
    if description["format"] > _FORMAT:
        raise ValueError("The data was saved by a newer version of smkem. Upgrade to read it.")
    starts = np.cumsum(arrays["data.lengths"])[:-1]

    def split(name: str) -> tuple[NDArray[Any], ...]:
        return tuple(np.split(np.array(arrays[name], dtype=np.float64), starts))

    # Each look-up in an .npz file reads it anew, and trials share their arrays.
    shelf = {name: arrays[name] for name in arrays if Shelf.holds(name)}
    step, passband = description["step"], description.get("passband")
    known = {f.name: description.get(f.name, f.default) for f in fields(Preprocessing)}
    known["passband"] = passband and tuple(passband)
    return Dataset(
        trials=split("data.values"),
        names=tuple(description["channels"]),
        fs=description["fs"],
        exog=split("data.exog") if description["regressors"] else None,
        exog_names=tuple(description["regressors"]),
        trial_labels=tuple(decode_label(label) for label in description["trials"]),
        times=tuple(decode_index(times, shelf) for times in description["times"]),
        step=Step(decode_label(step["size"]), step["wall_clock"]),
        layout=_decode_layout(description["layout"], shelf),
        trial_key=decode_label(description["trial_key"]),
        preprocessing=Preprocessing(**known),
        time_key=decode_label(description.get("time_key", encode_label(None))),
        has_entities=description.get("has_entities", False),
        noise_variance=split("data.noise_variance") if "data.noise_variance" in arrays else None,
    )


def _encode_layout(layout: Layout, shelf: Shelf) -> dict[str, Any]:
    if layout.kind == "list":
        return {"kind": "list", "items": [_encode_layout(part, shelf) for part in layout.parts]}
    if layout.index is None:
        return {"kind": layout.kind}
    return {
        "kind": layout.kind,
        "index": encode_index(layout.index, shelf),
        "label_columns": [[position, encode_index(key, shelf)] for position, key in layout.keys],
        "row_order": None if layout.order is None else shelf.put(layout.order),
        "title": encode_label(layout.title),
    }


def _decode_layout(entry: dict[str, Any], shelf: Mapping[str, NDArray[Any]]) -> Layout:
    if "index" not in entry:
        parts = tuple(_decode_layout(item, shelf) for item in entry.get("items", ()))
        return Layout(entry["kind"], parts=parts)
    return Layout(
        entry["kind"],
        decode_index(entry["index"], shelf),
        tuple((position, decode_index(key, shelf)) for position, key in entry["label_columns"]),
        None if entry["row_order"] is None else shelf[entry["row_order"]],
        decode_label(entry["title"]),
    )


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
