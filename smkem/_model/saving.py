"""Results as a NumPy ``.npz`` archive of plain arrays and JSON text, with nothing pickled.

Format 4 has these entries, beside those of the data set:

``smkem``
    JSON: ``format``, ``version``, ``entries`` (the names of all others), the ``model`` with its
    ``noise`` as a list of ``{kind, channels, settings}``, ``assumptions``, ``outliers``,
    ``trend_offset``, ``param_names``, ``fixed``, ``cov_type``, ``carried_over``, ``fit``,
    ``selection``, and for results without their data ``without_data``.
``params``, ``scaling.offset``, ``scaling.channel``, ``scaling.regressor``, ``scaling.step``
    The parameters in the data's units, which are read by name, and the scaling of their fit.
``objective``, ``covariance``, ``volatility``, ``initial.mean``, ``initial.cov``
    Where they exist: the fit's path, a covariance that the data would not give back, each row's
    scale, and the standardized state from which extended results start.
``doubts``, ``size.<name>.coefs``, ``.sigma``, ``.cov`` and ``.scatter``
    What intervals need once the data are removed: the level at which each link is found, and the
    VAR with its covariance, for the estimate (``own``) and each class of noise in ``by_noise``.

The ``model``'s ``tested`` has the ``order`` and ``noise`` of the tests, if those have their own.
Format 3 had none of that; no harmonics, ``unmasked`` channels, ``known_noise``, ``coint_rank`` or
periods of unequal length; and priors that did not fade.
Format 2 had no ``max_noise``, seasons, breaks, aggregation or settings of a panel; it had
``is_fault`` for an outlier's ``kind`` and ``gap``, and ``loudness`` for ``volatility``.
Format 1 had ``order`` and ``options`` for ``model``, and white noise alone.
"""

import json
import os
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from smkem import _warnings
from smkem._components.aggregated import Aggregate
from smkem._components.base import Component, UnknownKindError, from_settings
from smkem._estimation.fit import FitRecord
from smkem._inference.effect_size import SignalEstimate, Size
from smkem._io.dataset import dataset_from_arrays, dataset_to_arrays, decode_label, encode_label
from smkem._likelihood.recording import TREND_TERMS, Calendar, Recording, Scaling
from smkem._model.solution import Kept, Solution
from smkem._process import NoisyVARProcess
from smkem._replacing import replacing
from smkem._selection.order import OrderSelection
from smkem._selection.outliers import SHOCK, SPIKE, Outlier
from smkem._selection.setup import Assumption, Setup, Tested, recording_of
from smkem._types import FloatArray
from smkem._version import __version__

FORMAT = 4
File = str | os.PathLike[str] | IO[bytes]
# Settings of a model that are stored as they are.
_PLAIN = (
    "order",
    "trend",
    "error_cov_type",
    "remove_evoked",
    "masks_outliers",
    "trial_effects",
    "moving_variance",
    "tests_noise",
    "integrated",
    "has_trend",
    "time_effects",
    "trial_drifts",
    "pooled",
    "detrended",
    "is_selected",
    "noise_is_zero",
    "priors_fade",
    "noise_varies",
    "coint_rank",
)
_SIZE_PARTS = "coefs", "sigma", "cov", "scatter"


def save(solution: Solution, file: File) -> None:
    arrays = _encode(solution)
    if not isinstance(file, str | os.PathLike):
        np.savez(file, **arrays)
        return
    with replacing([Path(file)]) as (draft,), draft.open("wb") as stream:
        np.savez(stream, **arrays)


def _encode(solution: Solution) -> dict[str, Any]:
    setup, record, names = solution.setup, solution.record, solution.setup.dataset.names
    scaling = setup.recording.scaling

    def encoded(noise: tuple[Component, ...]) -> list[dict[str, Any]]:
        return [
            {
                "kind": component.kind(),
                "channels": [names.index(name) for name in component.names],
                "settings": component.settings(),
            }
            for component in noise
        ]

    tested = setup.tested
    description: dict[str, Any] = {
        "format": FORMAT,
        "version": __version__,
        "model": {name: getattr(setup, name) for name in (*_PLAIN, "band", "notches")}
        | {
            "noise": encoded(setup.noise),
            "tested": tested and tested._asdict() | {"noise": encoded(tested.noise)},
            "seasonal": setup.calendar.period,
            "breaks": setup.calendar.breaks,
            "cycle": setup.calendar.cycle,
            "harmonics": setup.calendar.harmonics,
            "unmasked": setup.unmasked,
            "known_noise": setup.known_noise,
            "rank_tests": setup.rank_tests,
            "aggregation": setup.aggregates,
            "max_noise": setup.max_noise and np.minimum(setup.max_noise, 1).tolist(),
            "indicators": [[encode_label(n), own] for n, own in setup.indicators],
        },
        "assumptions": {name: row._asdict() for name, row in setup.assumptions.items()},
        "outliers": [outlier._asdict() for outlier in setup.outliers],
        "trend_offset": setup.raw.trend_offset,
        "param_names": setup.map.names,
        "fixed": {name: float(value) for name, value in solution.fixed.items()},
        "cov_type": solution.cov_type,
        "carried_over": solution.is_carried_over,
    }
    arrays: dict[str, Any] = dataset_to_arrays(setup.dataset) | {"params": solution.params}
    arrays |= {f"scaling.{name}": values for name, values in vars(scaling).items()}
    if record is not None:
        arrays["objective"] = record.objective
        description["fit"] = {name: x for name, x in vars(record).items() if name != "objective"}
    if (selection := setup.selection) is not None:
        description["selection"] = {"order": selection.order, "ics": selection.ics.to_dict("list")}
    is_needed = solution.is_carried_over or solution.kept or "default_covariance" in vars(solution)
    if is_needed and solution.cov_type != "none":
        arrays["covariance"] = solution.default_covariance
    if setup.volatility is not None:
        arrays["volatility"] = np.concatenate(setup.volatility)
    if setup.initial is not None:
        arrays["initial.mean"], arrays["initial.cov"] = setup.initial
    if (kept := solution.kept) is not None:
        found = [(category.__name__, message) for category, message in kept.diagnostics]
        description["without_data"] = kept._asdict() | {"diagnostics": found}
        description["by_noise"] = {noise: size.aic for noise, size in solution.by_noise.items()}
        sizes = {noise: size.estimate for noise, size in solution.by_noise.items()}
        for name, size in (sizes | {"own": solution.own_size}).items():
            if size is not None and (name == "own" or size is not solution.own_size):
                parts = size.process.coefs, size.process.sigma_u, size.cov, size.scatter
                pairs = zip(_SIZE_PARTS, parts, strict=True)
                arrays |= {f"size.{name}.{part}": x for part, x in pairs if x is not None}
        arrays |= {} if solution.doubts is None else {"doubts": solution.doubts}
    description["entries"] = list(arrays)
    return arrays | {"smkem": np.array(json.dumps(description, default=np.generic.item))}


def load(file: File) -> Solution:
    try:
        archive = np.load(file, allow_pickle=False)
        if not isinstance(archive, np.lib.npyio.NpzFile):
            raise ValueError("it holds one bare array")
        with archive:
            arrays = dict(archive)
        description = json.loads(str(arrays["smkem"]))
        is_newer = description["format"] > FORMAT
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(f"{file} is not a whole file of saved smkem results.") from error
    if is_newer:
        raise ValueError(
            f"{file} was saved by smkem {description.get('version')} in format "
            f"{description['format']}; this version reads up to format {FORMAT}. Upgrade smkem."
        )
    try:
        if description["format"] == 1:
            description = _from_format_1(description, len(arrays["scaling.channel"]))
            arrays["scaling.step"] = np.ones(len(arrays["scaling.channel"]))
        if description["format"] <= 2:
            description = _from_format_2(description, arrays)
        if description["format"] <= 3:
            description = _from_format_3(description)
        return _decode(description, arrays)
    except UnknownKindError:
        raise
    except KeyError as error:
        raise ValueError(f"{file} is damaged: its entry {error} is missing.") from error
    except (ValueError, TypeError, IndexError, AttributeError) as error:
        raise ValueError(f"{file} is damaged: {error}") from error


def _from_format_1(description: dict[str, Any], channels: int) -> dict[str, Any]:
    options, order = description["options"], description["order"]
    noisy = [channel for channel in range(channels) if channel not in options["noiseless"]]
    settings = {"label": "white", "cov_type": options["noise_cov_type"]}
    model = {name: options[name] for name in ("trend", "error_cov_type", "remove_evoked")} | {
        "order": order,
        "noise": [{"kind": "White", "channels": noisy, "settings": settings}] if noisy else [],
        "integrated": 0,
        "indicators": [],
        "band": None,
        "notches": [],
        **dict.fromkeys(
            ["masks_outliers", "trial_effects", "moving_variance", "tests_noise"], False
        ),
    }
    used = {
        "order": str(order),
        "noise": "white" if noisy else "none",
        "band": "full",
        "outliers": "keep",
        "trial effects": "none",
        "variance": "constant",
    }
    assumptions = {name: {"used": text, "source": "default"} for name, text in used.items()}
    assumptions["order"]["source"] = "chosen" if "selection" in description else "given"
    migrated = description | {"model": model, "assumptions": assumptions, "outliers": []}
    migrated["entries"] = ["covariance"] * (
        description["carried_over"] or "without_data" in description
    )
    if "fit" in description:
        migrated["fit"] = description["fit"] | {"likelihood": "exact"}
    if kept := description.get("without_data"):
        migrated["without_data"] = kept | {"diagnostics": kept["doubts"]}
    return migrated


def _from_format_2(description: dict[str, Any], arrays: dict[str, Any]) -> dict[str, Any]:
    if "loudness" in arrays:
        arrays["volatility"] = arrays["loudness"]
    for outlier in description["outliers"]:
        is_fault = outlier.pop("is_fault")
        outlier.update(kind=SPIKE if is_fault else SHOCK, gap=int(is_fault))
    added: dict[str, Any] = {"max_noise": None, "seasonal": 0, "breaks": [], "aggregation": []}
    added |= dict.fromkeys(["has_trend", "time_effects", "trial_drifts", "detrended"], False)
    return description | {"model": description["model"] | added | {"pooled": True}}


def _from_format_3(description: dict[str, Any]) -> dict[str, Any]:
    """The default's long model stays its estimate, and is that of its tests too."""
    added: dict[str, Any] = {"cycle": 0.0, "harmonics": [], "unmasked": [], "tested": None}
    added |= dict.fromkeys(["is_selected", "noise_is_zero", "priors_fade", "noise_varies"], False)
    added |= {"known_noise": [], "coint_rank": None, "rank_tests": []}
    model = added | description["model"]
    if any(part["settings"].get("cautious") for part in model["noise"]):
        noise = [part for part in model["noise"] if part["kind"] != "Line"]
        model["tested"] = {"order": model["order"], "noise": noise}
    return description | {"model": model, "by_noise": {}}


def _decode(description: dict[str, Any], arrays: dict[str, Any]) -> Solution:
    if missing := [name for name in description["entries"] if name not in arrays]:
        raise KeyError(missing[0])
    dataset, model = dataset_from_arrays(arrays), description["model"]

    def decoded(noise: list[dict[str, Any]]) -> tuple[Component, ...]:
        return tuple(
            from_settings(
                part["kind"], part["settings"], [dataset.names[i] for i in part["channels"]]
            )
            for part in noise
        )

    tested = model["tested"]
    fields = dict(
        **{name: model[name] for name in _PLAIN},
        noise=decoded(model["noise"]),
        tested=tested and Tested(**tested | {"noise": decoded(tested["noise"])}),
        indicators=tuple((decode_label(name), tuple(own)) for name, own in model["indicators"]),
        max_noise=model["max_noise"] and tuple(x if x < 1 else np.inf for x in model["max_noise"]),
        calendar=Calendar(
            model["seasonal"],
            tuple(map(tuple, model["breaks"])),
            model["cycle"],
            tuple(model["harmonics"]),
        ),
        known_noise=tuple(map(tuple, model["known_noise"])),
        rank_tests=tuple(map(tuple, model["rank_tests"])),
        unmasked=tuple(model["unmasked"]),
        aggregates=tuple(Aggregate(*each) for each in model["aggregation"]),
        band=model["band"] and tuple(model["band"]),
        notches=tuple(tuple(notch) for notch in model["notches"]),
    )

    def entry(name: str, *shape: int) -> FloatArray:
        values = np.asarray(arrays[name], dtype=float)
        if values.shape != shape or (name != "covariance" and not np.isfinite(values).all()):
            raise ValueError(f"its entry {name!r} should hold finite numbers in the shape {shape}.")
        return values

    volatility = selection = record = kept = initial = None
    if "volatility" in arrays:
        ends = np.cumsum([len(trial) for trial in dataset.trials])
        volatility = np.split(entry("volatility", dataset.nobs), ends[:-1])
    outliers = [
        Outlier(**row | {"channels": tuple(row["channels"])}) for row in description["outliers"]
    ]
    if stored := description.get("selection"):
        ics = pd.DataFrame(stored["ics"])
        selection = OrderSelection(ics.set_axis((ics.index + 1).rename("order")), stored["order"])
    if "fit" in description:
        record = FitRecord(
            **description["fit"], objective=entry("objective", arrays["objective"].size)
        )
    if stored := description.get("without_data"):
        found = [(getattr(_warnings, name), text) for name, text in stored["diagnostics"]]
        kept = Kept(
            stored["llf"], stored["nobs"], stored["nobs_effective"], stored["trials"], found
        )
    if "initial.mean" in arrays or "initial.cov" in arrays:
        states = arrays["initial.mean"].size
        initial = entry("initial.mean", states), entry("initial.cov", states, states)
    # Format 1 had no such row, nor has a file of format 1 that was saved again in a later one.
    stationary = Assumption("0", "default", "the series are taken to be stationary")
    assumptions = {"integration": stationary}
    assumptions |= {name: Assumption(**row) for name, row in description["assumptions"].items()}
    channels, size = len(dataset.names), len(description["param_names"])
    # The shape of the scaling follows from the model, which needs no data for that.
    bare = Setup(
        dataset, Recording(dataset.trials), assumptions, initial, kept is not None, **fields
    )
    regressors = TREND_TERMS[bare.fitted_trend] + len(dataset.exog_names)
    regressors += len(bare.calendar.names(bare.fitted_trend))
    scaling = Scaling(
        entry("scaling.offset", channels, regressors),
        entry("scaling.channel", channels),
        entry("scaling.regressor", regressors),
        entry("scaling.step", channels),
    )
    raw = recording_of(dataset, bare, scaling, description["trend_offset"])
    setup = bare.changed(
        raw=raw, outliers=tuple(outliers), volatility=volatility, selection=selection
    )
    order = _positions(description["param_names"], setup.map.names)
    params, fixed = entry("params", size)[order], description["fixed"]
    solution = Solution(setup, params, fixed, record, description["cov_type"], kept=kept)
    solution.is_carried_over = description["carried_over"]
    if "covariance" in arrays:
        solution.default_covariance = entry("covariance", size, size)[np.ix_(order, order)]
    solution.doubts, solution.own_size = arrays.get("doubts"), _size(arrays, "own", setup)
    for noise, aic in description["by_noise"].items() if kept else ():
        if (estimate := _size(arrays, noise, setup) or solution.own_size) is not None:
            solution.by_noise[noise] = Size(aic, estimate)
    return solution


def _size(arrays: dict[str, Any], name: str, setup: Setup) -> SignalEstimate | None:
    if f"size.{name}.coefs" not in arrays:
        return None
    coefs, sigma, cov = (arrays[f"size.{name}.{part}"] for part in _SIZE_PARTS[:3])
    like: dict[str, Any] = {
        "names": setup.signals.names,
        "fs": setup.dataset.fs,
        "band": setup.reported_band,
    }
    process = NoisyVARProcess(coefs, sigma, **like)
    return SignalEstimate(process, cov, arrays.get(f"size.{name}.scatter"))


def _positions(stored: list[str], names: list[str]) -> list[int]:
    """Where each of a model's parameters is stored."""
    if strays := set(names) ^ set(stored):
        raise ValueError(f"The saved parameters do not match their model: {sorted(strays)}.")
    return list(range(len(names))) if names == stored else [stored.index(name) for name in names]
