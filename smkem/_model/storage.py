"""Results as a NumPy ``.npz`` archive of plain arrays and JSON text, with nothing pickled.

Format 1 has these entries, beside those of the data set:

``smkem``
    JSON: ``format``, ``version``, the model's ``options`` and ``order``, ``trend_offset``,
    ``param_names``, ``fixed``, ``cov_type``, ``fit``, ``selection``, and for results without their
    data ``without_data``.
``params``, ``scaling.offset``, ``scaling.channel``, ``scaling.regressor``
    The parameters in the data's units, and the scaling in which they were estimated.
``objective``, ``covariance``, ``initial.mean``, ``initial.cov``
    Where they exist: the fit's path, a covariance that the data would not give back, and the state
    from which extended results start, in standard units.
"""

import json
import os
import tempfile
import zipfile
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from smkem import _warnings
from smkem._estimation.recording import Scaling
from smkem._inference.order import OrderSelection
from smkem._io.dataset import dataset_from_arrays, dataset_to_arrays
from smkem._model.core import FitRecord
from smkem._model.options import Options
from smkem._version import __version__

if TYPE_CHECKING:
    from smkem._model.results import NoisyVARResults

FORMAT = 1
File = str | os.PathLike[str] | IO[bytes]


def save(results: "NoisyVARResults", file: File) -> None:
    arrays = _encode(results)
    if not isinstance(file, str | os.PathLike):
        np.savez(file, **arrays)
        return
    # Written beside the target and then moved, so that a failure leaves any older file whole.
    target = Path(file)
    with tempfile.TemporaryDirectory(dir=target.parent, prefix=".smkem-") as folder:
        draft = Path(folder, "results.npz")
        np.savez(draft, **arrays)
        draft.replace(target)


def _encode(results: "NoisyVARResults") -> dict[str, Any]:
    model, record = results.model, results._record
    options, scaling = model._options, model._recording.scaling
    description: dict[str, Any] = {
        "format": FORMAT,
        "version": __version__,
        "order": results.k_ar,
        "options": {
            "trend": options.trend,
            "error_cov_type": options.error_cov_type,
            "noise_cov_type": options.noise_cov_type,
            "noiseless": list(options.noiseless),
            "remove_evoked": options.remove_evoked,
        },
        "trend_offset": model._recording.trend_offset,
        "param_names": results._param_labels,
        "fixed": {name: float(value) for name, value in results._fixed_params.items()},
        "cov_type": results.cov_type,
        "carried_over": results._is_carried_over,
    }
    arrays: dict[str, Any] = dataset_to_arrays(model._dataset) | {
        "params": results._values,
        "scaling.offset": scaling.offset,
        "scaling.channel": scaling.channel,
        "scaling.regressor": scaling.regressor,
    }
    if record is not None:
        arrays["objective"] = record.objective
        description["fit"] = {
            "method": record.method,
            "penalty": record.penalty,
            "converged": record.converged,
            "em_steps": record.em_steps,
            "starts": record.starts,
        }
        if record.selection is not None:
            ics = record.selection.ics.to_dict("list")
            description["selection"] = {"order": record.selection.order, "ics": ics}
    if results._is_carried_over or not results._has_data or "_default_covariance" in vars(results):
        arrays["covariance"] = results._default_covariance
    if model._source.initial is not None:
        arrays["initial.mean"], arrays["initial.cov"] = model._source.initial
    if not results._has_data:
        description["without_data"] = {
            "llf": results.llf,
            "nobs": results.nobs,
            "nobs_effective": results.nobs_effective,
            "trials": results.n_trials,
            "doubts": [(category.__name__, message) for category, message in results._doubts],
        }
    return arrays | {"smkem": np.array(json.dumps(description))}


def load(file: File) -> "NoisyVARResults":
    try:
        archive = np.load(file, allow_pickle=False)
        if not isinstance(archive, np.lib.npyio.NpzFile):
            raise ValueError("it holds one bare array")
        with archive:
            arrays = dict(archive)
        description = json.loads(str(arrays["smkem"]))
    except (ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise ValueError(f"{file} is not a whole file of saved smkem results.") from error
    if description["format"] > FORMAT:
        raise ValueError(
            f"{file} was saved by smkem {description['version']} in format "
            f"{description['format']}; this version reads up to format {FORMAT}. Upgrade smkem."
        )
    return _decode(description, arrays)


def _decode(description: dict[str, Any], arrays: dict[str, Any]) -> "NoisyVARResults":
    from smkem._model.model import NoisyVAR
    from smkem._model.results import NoisyVARResults

    options = description["options"]
    model = NoisyVAR._from_dataset(
        dataset_from_arrays(arrays),
        Options(**options | {"noiseless": tuple(options["noiseless"])}),
        description["order"],
        Scaling(*(arrays[f"scaling.{part}"] for part in ("offset", "channel", "regressor"))),
        (arrays["initial.mean"], arrays["initial.cov"]) if "initial.mean" in arrays else None,
        description["trend_offset"],
    )
    record = selection = None
    if stored := description.get("selection"):
        ics = pd.DataFrame(stored["ics"])
        selection = OrderSelection(ics.set_axis((ics.index + 1).rename("order")), stored["order"])
    if "fit" in description:
        record = FitRecord(**description["fit"], objective=arrays["objective"], selection=selection)
    with model._fixing(description["fixed"]):
        results = NoisyVARResults(model, arrays["params"], record, description["cov_type"])
    results._is_carried_over = description["carried_over"]
    if "covariance" in arrays:
        results._default_covariance = arrays["covariance"]
    if kept := description.get("without_data"):
        results._has_data = False
        results.llf, results.nobs_effective = kept["llf"], kept["nobs_effective"]
        results.nobs, results.n_trials = kept["nobs"], kept["trials"]
        results._doubts = [(getattr(_warnings, name), text) for name, text in kept["doubts"]]
    return results
