"""An estimate with its data, how it was reached, and the curvature that all inference shares."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from smkem._components.structure import Parameters, Structure
from smkem._estimation.objective import Inverse, Objective, invert_in_place
from smkem._likelihood.interface import Evaluation, Likelihood
from smkem._parallel import one_blas_thread
from smkem._types import FloatArray


@dataclass(eq=False)
class Fit:
    """Holds an objective at a value of ``theta``, and the steps by which that was reached.

    It is on standardized channels, and each matrix covers all of ``theta``.
    """

    objective: Objective
    point: Evaluation
    earlier: tuple[float, ...] = ()  # the objective before each step
    em_steps: int = 0
    converged: bool = False
    starts: int = 1
    inverse: Inverse | None = None  # BFGS's, while an ascent may go on
    left: float = 0.0  # the gain that was predicted when it converged

    @classmethod
    def at(cls, parameters: Parameters, likelihood: Likelihood) -> "Fit":
        objective = Objective.near(parameters.structure, likelihood, parameters.theta)
        return cls(objective, objective.at_valid(parameters.theta))

    def after(self, point: Evaluation, **changes: Any) -> "Fit":
        """One step further."""
        return replace(self, point=point, earlier=(*self.earlier, self.value), **changes)

    def for_workers(self) -> "Fit":
        """With its sufficient statistics and its covariance, and without the data."""
        light = replace(self, objective=replace(self.objective, likelihood=cast(Likelihood, None)))
        light.fisher_covariance = self.fisher_covariance
        return light

    @property
    def structure(self) -> Structure:
        return self.objective.structure

    @property
    def likelihood(self) -> Likelihood:
        return self.objective.likelihood

    @property
    def parameters(self) -> Parameters:
        return self.point.parameters

    @property
    def theta(self) -> FloatArray:
        return self.point.parameters.theta

    @property
    def value(self) -> float:
        return self.point.value

    @property
    def loglike(self) -> float:
        return self.point.loglike

    def _inverted(self, matrix: FloatArray) -> FloatArray:
        """With zeros for what is fixed. In place, since a copy can take gigabytes."""
        fixed = np.flatnonzero(~self.structure.free)
        matrix[fixed] = matrix[:, fixed] = 0
        matrix[fixed, fixed] = 1
        matrix = invert_in_place(matrix.T).T
        matrix[fixed] = matrix[:, fixed] = 0
        return with_implied(self.parameters, matrix)

    @cached_property
    def fisher_covariance(self) -> FloatArray:
        """Cheap, and always positive definite."""
        if not self.structure.free.any():
            return np.zeros((len(self.theta),) * 2)
        return self._inverted(self.objective.curvature(self.point))

    @cached_property
    def prior_precision(self) -> FloatArray:
        penalty = self.structure.penalty
        return np.zeros(len(self.theta)) if penalty is None else penalty.curvature(self.theta)

    @cached_property
    def effective_parameters(self) -> float:
        """The free parameters, less the share of their precision that the prior supplies."""
        shrunk = self.prior_precision @ self.fisher_covariance.diagonal()
        return float(self.structure.free.sum() - shrunk)

    @property
    def sims_factor(self) -> float:
        """Sims' (1980) correction: each equation's parameters use up as many observations."""
        values = self.structure.channels * self.objective.sufficient.nobs
        return max(1 - self.effective_parameters / values, 0.1)

    @cached_property
    def open_covariance(self) -> FloatArray:
        """`fisher_covariance`, with nothing taken from the priors on the variances.

        Where the data cannot tell noise from signal, those priors alone place the estimate.
        """
        information, penalty = (
            self.objective.sufficient.information(self.point),
            self.structure.penalty,
        )
        np.einsum("ii->i", information)[:] += 1e-6 + (penalty.precision if penalty else 0)
        return self._inverted(information)

    @cached_property
    def covariance(self) -> FloatArray:
        """From the Hessian of the objective, unless its two scores for each parameter are slow."""
        if not self.structure.is_small:
            return self.fisher_covariance
        cov, free = np.zeros((len(self.theta),) * 2), self.structure.free
        with one_blas_thread():
            cov[np.ix_(free, free)] = invert_information(-self.objective.hessian(self.point))
        return cov


def with_implied(at: Parameters, cov: FloatArray) -> FloatArray:
    """A covariance of ``theta``, filled in by the delta method for what a rank implies."""
    if (tied := at.structure.restriction) is None:
        return cov
    slopes, is_unknown = tied.jacobian(at.theta), np.isnan(cov.diagonal())
    is_unknown[tied.implied] = False
    filled = slopes @ np.nan_to_num(cov) @ slopes.T
    filled[is_unknown] = filled[:, is_unknown] = np.nan
    return np.asarray(filled)


def invert_information(information: FloatArray) -> FloatArray:
    """The inverse, with NaN for the parameters along which the objective is flat or not concave."""
    if not np.isfinite(information).all():
        return np.full(information.shape, np.nan)
    size = np.sqrt(np.abs(information.diagonal()))
    size[size == 0] = 1
    values, vectors = np.linalg.eigh(information / np.outer(size, size))
    sound = values > 1e-11
    scaled = vectors[:, sound] / size[:, None]
    inverse: FloatArray = (scaled / values[sound]) @ scaled.T
    unknown = (vectors[:, ~sound] ** 2).sum(axis=1) > 1e-8
    inverse[unknown] = inverse[:, unknown] = np.nan
    return inverse


@dataclass(frozen=True)
class FitRecord:
    """How an estimate was reached, as results keep and save it."""

    method: str
    likelihood: str
    penalty: str | None
    converged: bool
    objective: FloatArray  # in the data's units, at the start and after each iteration
    em_steps: int
    starts: int
    noise_pvalue: float | None = None  # of the test for any noise, if the fit made one
    noise_is_zero: bool = False  # whether that test has set the noise to zero

    @property
    def finished_by(self) -> str:
        return "bfgs" if self.method in ("em", "scoring") else self.method

    @classmethod
    def of(cls, estimate: Fit, method: str) -> "FitRecord":
        return cls(
            "scoring" if method == "em" and not estimate.objective.suits_em else method,
            estimate.likelihood.name,
            "weak" if estimate.structure.penalised else None,
            estimate.converged,
            np.array([*estimate.earlier, estimate.value])
            + estimate.likelihood.recording.log_jacobian,
            estimate.em_steps,
            estimate.starts,
        )
