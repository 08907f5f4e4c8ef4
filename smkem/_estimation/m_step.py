"""The M-step of a component that has no closed form for one.

It is one Newton step on the expected complete-data log-likelihood (Lange, 1995). The gradient of
that is the smoother's score, and its curvature is the information that the component would give if
it were seen by itself.
"""

import numpy as np

from smkem._components.base import Component
from smkem._estimation.objective import Objective, Point
from smkem._likelihood.information import Spectra, regular_inverse
from smkem._types import FloatArray

_FREQS = (np.arange(64) + 0.5) / 128
# A source that channels share is singular, and by itself would fix its loadings exactly. So each
# component is taken to be seen beside this share of the whole spectrum.
_BACKGROUND = 0.1


def has_m_step(component: Component) -> bool:
    return type(component).em_step is not Component.em_step


def gradient_m_step(objective: Objective, point: Point) -> FloatArray:
    """The move in ``theta``; zero for the components that have an M-step of their own."""
    problem, move = objective.problem, np.zeros(len(point.theta))
    parts = [part for part in problem.structure.parts if problem.free[part.span].any()]
    if all(has_m_step(part.component) for part in parts):
        return move
    weights = np.full(len(_FREQS), objective.sample.nobs / (2 * len(_FREQS)))
    prior = (
        np.ones(len(move)) if problem.penalty is None else problem.penalty.curvature(point.theta)
    )
    background = _BACKGROUND * Spectra.of(point.parameters, problem.structure.parts, _FREQS).density
    for part in parts:
        own = np.arange(part.span.start, part.span.stop)[problem.free[part.span]]
        if not has_m_step(part.component):
            alone = Spectra.of(point.parameters, [part], _FREQS)
            information = alone.information(regular_inverse(alone.density + background), weights)
            curvature = (
                information[np.ix_(own, own)] + point.bounds[:, own].T @ point.bounds[:, own]
            )
            move[own] = np.linalg.solve(curvature + np.diag(prior[own] + 1e-6), point.gradient[own])
    return move
