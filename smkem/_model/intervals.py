"""Limits for the links' sizes: the fitted model's own, or their union over the classes of noise.

``fit`` is a `NoisyVARResults`.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from smkem._inference.effect_size import EffectSize, LinkMeasure, SignalEstimate
from smkem._likelihood.recording import Scaling
from smkem._model import sizes
from smkem._model.answers import GrangerBands
from smkem._parallel import parallel_map
from smkem._process import NoisyVARProcess
from smkem._process.measures import link_index, link_sides
from smkem._selection.estimate import Candidates, candidates
from smkem._types import BoolArray, FloatArray

Limits = tuple[FloatArray, FloatArray]


def is_found(fit: Any, measure: LinkMeasure, alpha: float) -> BoolArray:
    """By link. One between groups is found if any pair of theirs is."""
    which = measure.selection
    found = sizes.found_pairs(fit._solution, alpha, which.get("conditional", True))
    if which.get("causing") is None and which.get("caused") is None:
        return np.asarray(found[*measure.links.codes])
    groups = link_sides(tuple(fit.names), which.get("causing"), which.get("caused"))
    return np.array([found[np.ix_(*groups)].any()])


def _union(estimates: list[SignalEstimate], measure: LinkMeasure, alpha: float) -> Limits:
    each = np.array([EffectSize(one.moments(measure)).limits(alpha) for one in estimates])
    return np.fmin.reduce(each[:, 0]), np.fmax.reduce(each[:, 1])


def limits(fit: Any, measure: LinkMeasure, alpha: float, robust: bool) -> Limits:
    """As (row, link)."""
    structure, which = fit._solution.setup.structure, measure.selection
    is_pairwise = which["conditional"] and which["causing"] is None and which["caused"] is None
    if is_pairwise and not structure.has_room_for_matrices:
        return _in_neighbourhoods(fit, measure, alpha, robust)
    estimates = [sizes.own_size(fit)]
    if robust:
        estimates = [size.estimate for size in sizes.by_noise(fit).values()]
    lower, upper = _union(estimates, measure, alpha)
    return lower * is_found(fit, measure, alpha), upper


def _in_neighbourhoods(fit: Any, measure: LinkMeasure, alpha: float, robust: bool) -> Limits:
    """For the links that are found. Each holds the whole model's estimate too."""
    solution, value = fit._solution, measure.exact(fit.process)
    neighbourhoods, setup = solution.tests("An interval").neighbourhoods, solution.setup
    if neighbourhoods is None:
        setup.structure.check_room_for_matrices()
    members: dict[tuple[int, ...], list[int]] = {}
    causing, caused = measure.links.codes
    for link in np.flatnonzero(is_found(fit, measure, alpha)):
        own = neighbourhoods.around([[int(caused[link])], [int(causing[link])]])
        members.setdefault(own, []).append(int(link))
    among = candidates(setup)
    classes = list(among.structures) if robust else [sizes.noise_class(solution.solved)]
    tasks = [
        (among.of_channels(channels), setup.signal_scaling.of(channels))
        for channels in map(np.array, members)
    ]
    task = partial(_of_neighbourhood, classes, fit.process, measure, alpha)
    found = parallel_map(task, tasks, "Intervals")
    lower, upper = np.zeros(value.shape), np.full(value.shape, np.nan)
    for links, (names, low, high) in zip(members.values(), found, strict=True):
        own = [names.index(measure.links[link]) for link in links]
        lower[:, links], upper[:, links] = low[:, own], high[:, own]
    return np.minimum(lower, value), np.maximum(upper, value)


def _of_neighbourhood(
    classes: list[str],
    like: NoisyVARProcess,
    measure: LinkMeasure,
    alpha: float,
    task: tuple[Candidates, Scaling],
) -> tuple[list[Any], FloatArray, FloatArray]:
    among, scaling = task
    estimates = [sizes.size_of(among.best(c), among, scaling, like).estimate for c in classes]
    own = replace(measure, links=link_index(tuple(estimates[0].process.names)))
    return list(own.links), *_union(estimates, own, alpha)


def _delta_limits(
    fit: Any, estimates: list[SignalEstimate], like: pd.DataFrame, alpha: float
) -> list[pd.DataFrame]:
    """Shaped like a spectrum."""
    axis = (None, like.index) if like.index.name == "period" else (like.index, None)
    measure = LinkMeasure.overall(fit.process).by_frequency(fit.process, *axis)
    found = _union(estimates, measure, alpha)
    return [pd.DataFrame(each, measure.rows, like.columns).reindex(like.index) for each in found]


def reported_bands(fit: Any, own: GrangerBands, robust: bool) -> GrangerBands:
    """The model's own bands, widened for the other classes of noise if ``robust``.

    Every draw's spectrum is positive, so percentiles alone could never hold an absent link.
    """
    found = is_found(fit, LinkMeasure.overall(fit.process), own.alpha)
    classes = sizes.by_noise(fit).values() if robust else ()
    own = replace(own, lower=own.lower * found)
    others = [size.estimate for size in classes if size.estimate is not sizes.own_size(fit)]
    if not others or own.upper.isna().all(axis=None):
        return own
    lower, upper = _delta_limits(fit, others, own.lower, own.alpha)
    lower, upper = (
        own.lower.mask(lower < own.lower, lower),
        own.upper.mask(upper > own.upper, upper),
    )
    return replace(own, lower=lower, upper=upper, _own=(own.lower, own.upper))


def delta_bands(fit: Any, alpha: float) -> GrangerBands:
    """Like ``granger_bands()``, from the standard errors and without draws."""
    estimate = sizes.signal_estimate(fit)
    lower, upper = _delta_limits(fit, [estimate], fit.granger_spectrum(), alpha)
    own = GrangerBands(lower, upper, alpha, "delta", 0, 0, np.nan, True)
    return reported_bands(fit, own, sizes.is_robust(fit._solution, None))
