"""Load a MATLAB file's variables, under names such as data.trial, and find FieldTrip's trials."""

import faulthandler
import struct
import warnings
import zlib
from collections.abc import Iterator, Mapping
from concurrent.futures.process import BrokenProcessPool, ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from smkem._files.options import MAX_ARCHIVE_BYTES, check_bytes, damaged, reading, require
from smkem._types import FloatArray

_KIND = ".mat file"
_ADVICE = "in MATLAB, save it again with save(file, '-v7')"
_COMPRESSED = 15


def load_mat(path: Path) -> dict[str, Any]:
    """Read in a process of its own, since damaged bytes can crash the compiled readers."""
    try:
        with ProcessPoolExecutor(1, initializer=faulthandler.disable) as process:
            return process.submit(_variables, path).result()
    except (BrokenProcessPool, MemoryError) as error:
        raise damaged(_KIND, "its reader crashed or ran out of memory", _ADVICE) from error


def _variables(path: Path) -> dict[str, Any]:
    """Refuse a file that would unpack past the limit, and load any other."""
    from scipy.io import loadmat, matlab

    check_bytes(path.stat().st_size, MAX_ARCHIVE_BYTES, "The file")
    with reading(_KIND, matlab.MatReadError, advice=_ADVICE), warnings.catch_warnings():
        # Both readers warn of strings and objects, which are listed among the entries not used.
        warnings.simplefilter("ignore", UserWarning)
        major, _ = matlab.matfile_version(path)
        if major:  # Version 4 is never compressed.
            size = _hdf5_bytes(path) if major == 2 else _v5_bytes(path)
            check_bytes(size, MAX_ARCHIVE_BYTES, "The unpacked file")
        if major == 2:
            read_mat = require("pymatreader", "matlab", "MATLAB's v7.3 format").read_mat
            variables = dict(sorted(read_mat(path, ignore_fields=["#subsystem#"]).items()))
        else:
            variables = loadmat(path, simplify_cells=True)
    return dict(_flatten({name: value for name, value in variables.items() if name[:2] != "__"}))


def _v5_bytes(path: Path) -> int:
    """Add up the lengths in the variables' tags, which count all that a structure holds."""
    total, position, end = 0, 128, path.stat().st_size
    with path.open("rb") as file:
        tag = struct.Struct("<II" if file.read(position).endswith(b"IM") else ">II")
        while position + tag.size <= end:
            file.seek(position)
            kind, length = tag.unpack(file.read(tag.size))
            position += tag.size + length
            if kind == _COMPRESSED:
                _, length = tag.unpack(zlib.decompressobj().decompress(file.read(4096), tag.size))
            total += length
    if position > end:
        raise damaged(_KIND, "its last variable is incomplete", _ADVICE)
    return total


def _hdf5_bytes(path: Path) -> int:
    h5py = require("h5py", "matlab", "MATLAB's v7.3 format")
    sizes = []
    with h5py.File(path, "r") as file:
        file.visititems(lambda _, item: sizes.append(getattr(item, "nbytes", 0)))
    return int(sum(sizes))


def _flatten(struct: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    from scipy.io import matlab

    for name, value in struct.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{name}.")
        elif isinstance(value, matlab.MatlabOpaque):
            # Older SciPy calls every such variable None, and keeps its name in the first field.
            own = value.flat[0][0] if name == "None" else name
            yield f"{prefix}{own.decode() if isinstance(own, bytes) else own}", None
        elif isinstance(value, matlab.MatlabObject | matlab.MatlabFunction):
            yield f"{prefix}{name}", None
        elif isinstance(value, list):
            # A cell array, in the form that SciPy gives it.
            yield f"{prefix}{name}", np.fromiter(value, object, len(value))
        else:
            yield f"{prefix}{name}", value


def fieldtrip_times(entries: Mapping[str, Any], entry: str) -> list[FloatArray]:
    """If an entry holds FieldTrip's trials: the seconds of each, or one axis for all."""
    prefix = entry.removesuffix("trial")
    time = entries.get(f"{prefix}time")
    if entry.rpartition(".")[2] != "trial" or f"{prefix}label" not in entries:
        return []
    if not (isinstance(entries[entry], np.ndarray) and isinstance(time, np.ndarray) and time.size):
        return []
    times = list(time.flat) if time.dtype == object else [time]
    if not all(isinstance(part, np.ndarray) and part.ndim == 1 for part in times):
        return []
    rises = len(times[0]) > 1 and times[0].dtype.kind in "iuf" and times[0][-1] > times[0][0]
    return times if rises else []
