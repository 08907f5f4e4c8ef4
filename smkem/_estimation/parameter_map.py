"""Between the user's parameters, named and ordered as in ``VARMAX``, and the optimiser's."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit

from smkem._components.base import Parameter
from smkem._components.structure import Structure
from smkem._likelihood.kalman.estep import Expectations
from smkem._likelihood.recording import Scaling
from smkem._types import BoolArray, FloatArray

# A variance's score is its standard deviation's over twice that, so zero is moved to here.
_SMALLEST_DEVIATION = 1e-7


class _Transform(NamedTuple):
    forward: Callable[[Any], Any]
    inverse: Callable[[Any], Any]
    slope: Callable[[Any], Any]
    bend: Callable[[Any], Any]
    is_outside: Callable[[Any], Any]
    rule: str


_TRANSFORMS = {
    "linear": _Transform(
        np.array, np.array, np.ones_like, np.zeros_like, np.isinf, "must be finite"
    ),
    "square": _Transform(
        np.square,
        np.sqrt,
        lambda x: 2 * x,
        lambda x: 0 * x + 2,
        lambda y: y < 0,
        "is a variance and cannot be negative",
    ),
    "exp": _Transform(np.exp, np.log, np.exp, np.exp, lambda y: y <= 0, "must be positive"),
    "logistic": _Transform(
        expit,
        logit,
        lambda x: expit(x) * expit(-x),
        lambda x: expit(x) * expit(-x) * (1 - 2 * expit(x)),
        lambda y: (y <= 0) | (y >= 1),
        "must lie strictly between zero and its upper limit",
    ),
}


class ParameterMap:
    """``params = offset + unit * transform(theta[positions])``."""

    def __init__(
        self, structure: Structure, scaling: Scaling, exog_names: Sequence[Hashable]
    ) -> None:
        self.structure = structure
        trends = structure.regressors - len(exog_names)
        regressors = [*["intercept", "drift"][:trends], *(f"beta.{name}" for name in exog_names)]
        specs = [
            Parameter(f"{regressor}.{name}", scale / size)
            for name, scale in zip(structure.names, scaling.channel, strict=True)
            for regressor, size in zip(regressors, scaling.regressor, strict=True)
        ]
        for component, _, channels in structure.parts:
            specs += component.parameters(scaling.channel[channels])
        offset = np.zeros(structure.size)
        offset[structure.mean_part] = scaling.offset.ravel()

        # VARMAX lists the trend, the lag coefficients, exog's coefficients, then the covariances.
        everything = np.arange(structure.size)
        mean = everything[structure.mean_part].reshape(structure.channels, -1)
        self.positions = np.concatenate(
            [
                mean[:, :trends].ravel(),
                everything[structure.coef_part],
                mean[:, trends:].ravel(),
                everything[structure.coef_part.stop :],
            ]
        )
        self.inverse_positions = np.argsort(self.positions)
        specs = [specs[position] for position in self.positions]
        self.names = [spec.name for spec in specs]
        self.unit = np.array([spec.unit for spec in specs], dtype=float)
        self.offset = offset[self.positions]
        self._kinds = np.array([spec.transform for spec in specs])
        if unknown := set(self._kinds.tolist()) - set(_TRANSFORMS):
            raise ValueError(f"A transform must be one of {list(_TRANSFORMS)}; got {unknown}.")
        self._members = {kind: self._kinds == kind for kind in set(self._kinds.tolist())}
        self.squared: BoolArray = self._kinds == "square"

    def _each(self, function: str, values: FloatArray) -> FloatArray:
        """Apply one of each parameter's transform's functions."""
        result = np.empty(len(values))
        for kind, members in self._members.items():
            result[members] = getattr(_TRANSFORMS[kind], function)(values[members])
        return result

    def to_params(self, theta: FloatArray) -> FloatArray:
        return np.asarray(self.offset + self.unit * self._each("forward", theta[self.positions]))

    def out_of_range(self, params: FloatArray) -> str | None:
        """What is wrong with the first parameter that no ``theta`` gives."""
        outside = np.flatnonzero(self._each("is_outside", (params - self.offset) / self.unit))
        if not len(outside):
            return None
        return f"{self.names[outside[0]]} {_TRANSFORMS[self._kinds[outside[0]]].rule}."

    def to_theta(self, params: FloatArray) -> FloatArray:
        if problem := self.out_of_range(params):
            raise ValueError(problem)
        return self._each("inverse", (params - self.offset) / self.unit)[self.inverse_positions]

    def fixed_theta(self, fixed: Mapping[str, float]) -> FloatArray:
        """``theta`` for the named values, and NaN elsewhere."""
        for name, value in fixed.items():
            if not np.isfinite(value):
                raise ValueError(f"{name} must be fixed at a finite value; got {value!r}.")
        theta = self.to_theta(np.array([fixed.get(name, np.nan) for name in self.names], float))
        for position in self.structure.restriction.implied if self.structure.restriction else ():
            if (name := self.names[self.inverse_positions[position]]) in fixed:
                raise ValueError(
                    f"With coint_rank the other parameters imply {name}, so it cannot be fixed."
                )
        return theta

    def slopes(self, theta: FloatArray) -> FloatArray:
        """The derivative of each parameter with respect to its element of ``theta``."""
        return np.asarray(self.unit * self._each("slope", theta[self.positions]))

    def bends(self, theta: FloatArray) -> FloatArray:
        """The second derivative of the same."""
        return np.asarray(self.unit * self._each("bend", theta[self.positions]))

    def off_zero(self, theta: FloatArray) -> FloatArray:
        """``theta`` at which `score` can be taken: it changes no variance by more than 1e-14."""
        is_small = self.squared[self.inverse_positions] & (np.abs(theta) < _SMALLEST_DEVIATION)
        return np.where(is_small, _SMALLEST_DEVIATION, theta)

    def score(self, theta: FloatArray, expected: Expectations) -> FloatArray:
        """The score of the user's parameters, which exists at a variance of zero too."""
        gradient = self.structure.gradient(theta, expected.mean_score, expected.scores)
        if self.structure.restriction is not None:
            gradient = gradient @ self.structure.restriction.jacobian(theta)
        return np.asarray(gradient[self.positions] / self.slopes(theta))
