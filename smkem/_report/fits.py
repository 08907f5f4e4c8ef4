"""From the flags and a file's data to fitted models."""

import re
import warnings
from argparse import Namespace
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import pandas as pd

from smkem._components.aggregated import differenced
from smkem._files.options import FileData, find_names
from smkem._model.model import NoisyVAR
from smkem._model.results import NoisyVARResults
from smkem._report.advice import about
from smkem._study.fits import shared_setups
from smkem._warnings import SmkemWarning


def limit(options: Namespace) -> dict[str, Any]:
    return {} if options.maxiter is None else {"maxiter": options.maxiter}


def fit_conditions(
    conditions: Mapping[str, FileData], options: Namespace
) -> dict[str, NoisyVARResults]:
    """All with one order, band and kind of noise, whatever each would choose alone."""
    models, own = {}, {}
    for name, data in conditions.items():
        with about(name):
            models[name] = _model(data, options)
            own[name] = models[name]._setup
    if len(models) > 1:
        shared, words = shared_setups(
            own, restores_noise=any(s.noise_is_zero for s in own.values())
        )
        if len({setup.band for setup in own.values()}) > 1:
            message = (
                "The conditions have different usable bands, so both were fitted to the part that "
                f"they share, with {words}. Give --band to choose another."
            )
            warnings.warn(message, SmkemWarning, stacklevel=2)
        for name, setup in shared.items():
            if problem := setup.order_problem(setup.structure.order):
                raise ValueError(f"{name} is too little for the order of the other. {problem}")
            models[name] = NoisyVAR(setup)
    fits = {}
    for name, model in models.items():
        with about(name):
            fits[name] = model.fit(cov_type=options.cov_type, **limit(options))
    return fits


def _by_channel(pairs: Sequence[str], names: list[str], flag: str, example: str) -> dict[Any, str]:
    found: dict[Any, str] = {}
    for pair in pairs:
        column, _, value = pair.rpartition("=")
        if not (column and value):
            raise ValueError(f"Give {flag} as in {names[0]}={example}, not {pair!r}.")
        found |= {names[i]: value for i in find_names([column], names, flag)}
    return found


def _noise_bounds(given: Sequence[str], names: list[str]) -> Any:
    def share(text: str) -> float:
        if not re.fullmatch(r"0?\.\d+|0|1(\.0*)?", text):
            raise ValueError(f"--max-noise takes shares from 0 to 1, not {text!r}.")
        return float(text)

    if len(given) == 1 and "=" not in given[0]:
        return share(given[0])
    pairs = _by_channel(given, names, "--max-noise", "0.2")
    return {name: share(text) for name, text in pairs.items()} or None


def _model(data: FileData, options: Namespace) -> NoisyVAR:
    names = data.names
    indicators: dict[Hashable, Any] = {
        signal: [names[i] for i in find_names(columns, names, "--indicators")]
        for signal, columns in options.indicators
    }
    if len(indicators) < len(options.indicators):
        raise ValueError("--indicators names a signal twice. Give all of its columns at once.")
    breaks = options.breaks
    if isinstance(breaks, Sequence):
        dates = ",".join(breaks).split(",")
        breaks = "auto" if dates == ["auto"] else dates
    known, exog = _variances_and_exog(data, options)
    return NoisyVAR(
        data.endog,
        options.order,
        fs=data.fs,
        trend=options.trend,
        exog=exog,
        noise_variance=known,
        coint_rank=options.coint_rank,
        noise_cov_type="unstructured" if options.shared_noise else None,
        noiseless=[names[i] for i in find_names(options.noiseless, names, "--noiseless")],
        remove_evoked=options.remove_evoked,
        noise=options.noise,
        band=options.band,
        outliers=options.outliers,
        trial_effects=options.trial_effects,
        variance=options.variance,
        integrated=options.integrated,
        indicators=indicators,
        max_noise=_noise_bounds(options.max_noise, names),
        max_delay=options.max_delay,
        seasonal=options.seasonal,
        breaks=breaks,
        entity="trial" if options.entity or data.is_panel else None,  # the reader's name for it
        time_effects=options.time_effects,
        pooled=options.pooled,
        aggregation={
            name: differenced(kind, data.differences.get(name, 0))
            for name, kind in _by_channel(
                options.aggregation, names, "--aggregation", "mean"
            ).items()
        },
    )


def _is_number(text: str) -> bool:
    return re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", text, re.IGNORECASE) is not None


def variance_columns(options: Namespace) -> list[str]:
    """Those that --noise-variance names."""
    values = (pair.rpartition("=")[2] for pair in options.noise_variance)
    return [value for value in values if not _is_number(value)]


def _variances_and_exog(data: FileData, options: Namespace) -> tuple[dict[str, Any], Any]:
    known: dict[str, Any] = _by_channel(
        options.noise_variance, data.names, "--noise-variance", "0.2"
    )
    if both := [name for name in known if data.differences.get(name)]:
        raise ValueError(
            f"The noise of {both[0]!r} is not white once it is differenced. Leave out --diff, "
            "or --noise-variance."
        )
    if variance_columns(options) and not isinstance(data.exog, pd.DataFrame):
        raise ValueError("--noise-variance takes columns from tables only. Give a number.")
    taken = []
    for name, text in known.items():
        if _is_number(text):
            known[name] = float(text)
        else:
            (column,) = find_names([text], list(data.exog), "--noise-variance")
            known[name] = data.exog.iloc[:, column]
            taken.append(data.exog.columns[column])
    if not taken:
        return known, data.exog
    exog = data.exog.drop(columns=taken)
    return known, None if exog.columns.empty else exog
