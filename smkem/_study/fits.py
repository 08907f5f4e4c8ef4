"""What a comparison needs of each fit: that it is like the others, and how uncertain it is."""

import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from smkem._checks import listing
from smkem._components.base import Component, describe_noise
from smkem._inference.effect_size import delta_method
from smkem._model import NoisyVARResults, assumptions
from smkem._model.sizes import theta_cov
from smkem._model.solution import Solution
from smkem._model.window_fits import settings_of
from smkem._notes import Note, number, option
from smkem._parallel import parallel_map
from smkem._selection.setup import Assumption, Setup
from smkem._types import FloatArray
from smkem._warnings import ConvergenceWarning

Fits = Mapping[str, NoisyVARResults]

# The noise's levels are costly, and only words rest on their standard errors.
_NOISE_DIRECTIONS = 64


def alike(fits: Mapping[str, Any], *, with_noise: bool = True) -> tuple[Fits, list[str]]:
    """The fits under one specification, and a note if they did not come so. Keys name them.

    Noise that each fit alone does not show can still make them differ, so ``with_noise`` has it
    estimated in all.
    """
    _check_comparable(fits)
    own = {name: fit._solution.setup for name, fit in fits.items()}
    is_zero = [fit._solution.noise_is_zero for fit in fits.values()]
    shared, model = shared_setups(
        own, restores_noise=any(is_zero) and (with_noise or not all(is_zero))
    )
    differ, notes = [name for name in fits if shared[name] is not own[name]], []
    if stuck := [name for name in differ if fits[name]._solution.kept or fits[name].fixed_params]:
        problem = (
            f"The fits differ in their order, band or noise, or have none, and {listing(stuck)} "
            f"cannot be refitted, for want of data or for fixed parameters. Fit all with {model}."
        )
        if not all(_same(fit.band, fits[stuck[0]].band) for fit in fits.values()):
            raise ValueError(problem)
        notes.append(f"{problem} Until then a difference may be one between the models.")
    elif differ:
        tasks = [(name, shared[name], settings_of(fits[name]._solution)) for name in differ]
        solutions = parallel_map(_refit, tasks, "Refits")
        fits = {**fits, **dict(zip(differ, map(NoisyVARResults._of, solutions), strict=True))}
        notes.append(
            "The fits differed in their order, band or noise, or had no noise, and a "
            f"link's size moves with each. So all are compared with {model}. Refitted: "
            f"{listing(differ)}."
        )
    if stalled := [name for name, fit in fits.items() if not fit.converged]:
        message = f"The fit of {', '.join(stalled)} did not converge, so the comparison may be off."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return fits, notes


def _refit(task: tuple[str, Setup, dict[str, Any]]) -> Solution:
    name, setup, settings = task
    if problem := setup.order_problem(setup.structure.order):
        raise ValueError(f"{name} is too little for the model of the others. {problem}")
    return Solution.estimate(setup, {}, **settings)


def shared_setups(
    setups: Mapping[str, Setup], *, restores_noise: bool
) -> tuple[dict[str, Setup], str]:
    """With the longest order, the frequencies that all have, the richest noise and the widest
    bounds on it; and those in words.

    A setup that has those already is returned itself. With ``restores_noise`` none keeps the
    noise at zero that it has chosen, or might choose.
    """
    all_of = list(setups.values())
    edges = np.array([each.frequencies.edges for each in all_of])
    low, high = float(edges[:, 0].max()), float(edges[:, 1].min())
    if low >= high:
        problem = "The fits' bands have no frequency in common. Fit all with one {}."
        raise ValueError(Note(problem, option("band")))

    def broad_parameters(setup: Setup) -> int:
        parts = setup.structure.noise_parts
        return sum(span.stop - span.start for part, span, _ in parts if not part.lines)

    richest = max(setups.values(), key=broad_parameters)
    noise: list[Component] = list(richest.noise)
    # Estimates of one line differ a little, by less than the trials can resolve.
    resolution = 1 / max(max(setup.raw.lengths) for setup in setups.values())
    for line in (part for each in all_of for part in each.noise if part.lines):
        place = line.lines[0][0]
        known = (each for part in noise for each in part.lines)
        if all(abs(place - other) >= max(width, resolution) for other, width in known):
            noise.append(line)
    shared: dict[str, Any] = {
        "order": max(each.order for each in all_of),
        "band": None if (low, high) == (0, 0.5) else (low, high),
        "notches": tuple(dict.fromkeys(notch for each in all_of for notch in each.notches)),
        "noise": tuple(noise),
        "noise_is_zero": not restores_noise and all(each.noise_is_zero for each in all_of),
        "max_noise": None,
    }
    if restores_noise:
        shared["tests_noise"] = False
    if all(each.max_noise for each in all_of):
        shared["max_noise"] = tuple(np.max([each.max_noise or () for each in all_of], 0).tolist())
    longest = max(each.tested_order for each in all_of)
    rate = richest.dataset.fs or 1.0
    band = f"{low * rate:g} to {high * rate:g}" if shared["band"] else "full"
    band += "".join(
        f", not {number(a * rate, 4)} to {number(b * rate, 4)}" for a, b in shared["notches"]
    )
    words = {"order": str(shared["order"]), "band": band, "noise": describe_noise(tuple(noise))}
    if shared["noise_is_zero"]:
        words["noise"] = describe_noise(tuple(part for part in noise if part.lines))

    def changed(setup: Setup) -> Setup:
        fields = {name: value for name, value in shared.items() if getattr(setup, name) != value}
        if not fields:
            return setup
        kinds = {"notches": "band", "noise_is_zero": "noise"}
        rows = {
            name: Assumption(words[name], "chosen", "the same for all that are compared")
            for name in {kinds.get(field, field) for field in fields} & set(words)
        }
        tested = setup.tested and setup.tested._replace(order=longest)
        fields |= {"tests_noise": False, "tested": tested, "selection": None, "initial": None}
        return setup.changed(assumptions=setup.assumptions | rows, **fields)

    model = "order {order}, the band ({band}) and the noise ({noise})".format(**words)
    if len({each.max_noise for each in all_of}) > 1:
        model += ", under the widest of their bounds on it"
    return {name: changed(setup) for name, setup in setups.items()}, model


def _check_comparable(fits: Mapping[str, Any]) -> None:
    for name, fit in fits.items():
        if not isinstance(fit, NoisyVARResults):
            advice = " For lists of subjects use compare_groups." * isinstance(fit, list | tuple)
            raise ValueError(
                f"{name} must be what NoisyVAR.fit() returns; got {type(fit).__name__}.{advice}"
            )
        if fit.mle_retvals is None:
            raise ValueError(
                f"The parameters of {name} were not estimated on its data. Use fit(), or "
                "refit=True with append and apply."
            )
    (first, model), *others = fits.items()
    for name, fit in others:
        if fit.names != model.names:
            raise ValueError(
                f"{name} has the channels {listing(fit.names)}, but {first} has "
                f"{listing(model.names)}. Fit both to the same channels, in the same order."
            )
        if not _same(fit.model.fs, model.model.fs):
            raise ValueError(
                f"{name} has the sampling rate fs={fit.model.fs}, but {first} has "
                f"fs={model.model.fs}. Granger causality depends on it; resample to one rate."
            )


def _same(first: Any, second: Any) -> bool:
    if first is None or second is None:
        return first is second
    return bool(np.allclose(first, second, rtol=1e-6, atol=0))


def noise_levels(fit: NoisyVARResults) -> FloatArray:
    """Each channel's noise variance, and in a second row its share of the channel's variance."""
    return assumptions.noise_levels(fit._solution.setup, fit._solution.parameters.theta)


def noise_level_variances(fit: NoisyVARResults, name: str) -> FloatArray:
    """The sampling variance of each of `noise_levels`."""
    levels = partial(assumptions.noise_levels, fit._solution.setup)
    theta, cov = fit._solution.parameters.theta, theta_cov(fit, name)
    return delta_method(levels, theta, cov, most=_NOISE_DIRECTIONS).variance
