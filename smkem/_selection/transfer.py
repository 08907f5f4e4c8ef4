"""A model that was specified for some data, on others: new rows, a part of its own, or none."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from smkem._components.signal import Signal
from smkem._data.dataset import Dataset
from smkem._data.inputs import Layout, stacked
from smkem._data.times import time_kind
from smkem._likelihood.recording import Recording
from smkem._selection.capacity import check_fittable
from smkem._selection.options import ONE_SERIES, check_evoked, check_time_effects, mean_variances
from smkem._selection.outliers import estimate_volatility, find_outliers
from smkem._selection.setup import Assumption, Setup, recording_of

_UNSCREENED: dict[str, Any] = {"outliers": (), "volatility": None, "initial": None}


def carried(
    setup: Setup, dataset: Dataset, *, keep_units: bool, trend_offset: int = 0, **fields: Any
) -> Setup:
    """With ``keep_units`` the data may be too little to fit.

    They are screened as the first were, unless ``fields`` has their outliers and volatility.
    """
    if dataset.noise_variance is not None and not keep_units:
        setup = setup.changed(known_noise=mean_variances(dataset))
    if setup.coint_rank is not None and len(dataset.trials) > 1 and not keep_units:
        raise ValueError(ONE_SERIES)
    raw = recording_of(
        dataset, setup, setup.recording.scaling if keep_units else None, trend_offset
    )
    if setup.remove_evoked:
        check_evoked(dataset)
    if setup.time_effects:
        check_time_effects(dataset, raw)
    kinds = [time_kind(each.times[0]) for each in (dataset, setup.dataset)]
    if setup.calendar and (kinds[0] != kinds[1] or dataset.seasons != setup.dataset.seasons):
        raise ValueError(
            "The model has seasons or breaks, so other data need times like its own: "
            f"{kinds[1]} such as {setup.dataset.times[0][-1]}."
        )
    if not keep_units:
        _check_fittable(setup, dataset, raw)
    rows = {
        name: Assumption(row.used, "given", "as in the fit to other data") if row.is_chosen else row
        for name, row in setup.assumptions.items()
    }
    own = _UNSCREENED | {"selection": None, "is_emptied": False} | fields
    other = setup.changed(dataset=dataset, raw=raw, assumptions=rows, **own)
    if other.masks_outliers and "outliers" not in fields:
        other = other.changed(outliers=tuple(find_outliers(other.recording, other.unmasked)))
    if other.moving_variance and "volatility" not in fields:
        found = estimate_volatility(other.recording)
        other = other.changed(volatility=found and found.scales)
    return other


def _check_fittable(setup: Setup, dataset: Dataset, raw: Recording) -> None:
    """A model that was chosen shrinks its links if other data are too few for them."""
    like = Signal(order=setup.order, shrinkage=float(setup.was_chosen), integrated=setup.integrated)
    check_fittable(dataset, raw, like)


def in_own_units(setup: Setup) -> Setup:
    """From one that took its scaling from an earlier fit."""
    if setup.initial is not None:
        raise ValueError(
            "This model continues another from its last state, and cannot be fitted. Use "
            "append(..., refit=True)."
        )
    raw = setup.raw.with_scaling(None)
    _check_fittable(setup, setup.dataset, raw)
    return setup.changed(raw=raw)


def emptied(setup: Setup) -> Setup:
    """With one missing row in place of its data."""
    dataset = setup.dataset
    exog = None if dataset.exog is None else np.zeros((1, len(dataset.exog_names)))
    row = np.full((1, len(dataset.names)), np.nan)
    labelled = pd.DataFrame(row, columns=list(dataset.names)) if dataset.use_pandas else row
    keys: dict[str, Any] = {"trial_key": dataset.trial_key, "time_key": dataset.time_key}
    empty = replace(replace(dataset, noise_variance=None).conform(labelled, exog), **keys)
    if setup.noise_varies:
        empty = replace(empty, noise_variance=(row,))
    follows_times = setup.fitted_trend == "ct" and len(set(dataset.starts)) == 1
    if setup.calendar or follows_times:  # other data are placed by these times
        empty = replace(empty, times=(dataset.times[0][:1],), step=dataset.step)
    raw = recording_of(empty, setup, setup.recording.scaling, setup.raw.trend_offset)
    return setup.changed(dataset=empty, raw=raw, is_emptied=True, **_UNSCREENED)


def whole_trials(dataset: Dataset, positions: Iterable[int]) -> dict[int, slice]:
    return {int(trial): slice(0, len(dataset.trials[trial])) for trial in positions}


def part_of(whole: Setup, rows: Mapping[int, slice]) -> Setup:
    """Spikes and volatility are those found in the whole recording, which shows them better."""
    positions = {trial: position for position, trial in enumerate(rows)}
    outliers = tuple(
        outlier._replace(trial=positions[outlier.trial], row=outlier.row - part.start)
        for outlier in whole.outliers
        if (part := rows.get(outlier.trial)) and part.start <= outlier.row < part.stop
    )
    volatility = None
    if whole.volatility is not None:
        parts = [whole.volatility[trial][part] for trial, part in rows.items()]
        typical = np.sqrt(np.mean(np.concatenate(parts) ** 2))
        volatility = [part / typical for part in parts]
    dataset = _cut(whole.dataset, rows)
    setup = carried(whole, dataset, keep_units=False, outliers=outliers, volatility=volatility)
    if problem := setup.order_problem(setup.structure.order):
        raise ValueError(problem)
    return setup


def _cut(dataset: Dataset, rows: Mapping[int, slice]) -> Dataset:
    labels = tuple(dataset.trial_labels[trial] for trial in rows)
    times = tuple(dataset.times[trial][part] for trial, part in rows.items())
    if len(dataset.trials) == 1:
        layout = dataset.layout.of_trial(0, times[0])
    elif dataset.use_pandas:
        layout = stacked(labels, times)
    else:
        layout = Layout("list", parts=(Layout("matrix"),) * len(rows))
    return replace(
        dataset,
        trials=tuple(dataset.trials[trial][part] for trial, part in rows.items()),
        exog=dataset.exog and tuple(dataset.exog[trial][part] for trial, part in rows.items()),
        noise_variance=dataset.noise_variance
        and tuple(dataset.noise_variance[trial][part] for trial, part in rows.items()),
        trial_labels=labels,
        times=times,
        layout=layout,
    )
