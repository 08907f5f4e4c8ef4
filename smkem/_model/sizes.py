"""A fit's VAR with its covariance, and the same under each class of noise.

``fit`` is a `NoisyVARResults`.
"""

from copy import copy
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import shortest_path

from smkem._components.structure import Parameters, Structure
from smkem._components.white import White
from smkem._constants import CHOICE_LEVEL
from smkem._estimation.fit import Fit
from smkem._estimation.objective import Objective, seen_by
from smkem._inference.effect_size import SignalEstimate, Size
from smkem._likelihood.recording import Scaling
from smkem._links.ratio import adjusted
from smkem._links.verdicts import mixing_objections
from smkem._model.solution import Solution
from smkem._parallel import one_blas_thread
from smkem._process import NoisyVARProcess
from smkem._process.measures import link_index
from smkem._selection.estimate import NONE, SMOOTH, WHITE, Candidate, Candidates, candidates
from smkem._types import FloatArray

# A study asks about the same fits many times: by band, and against several others.
_ESTIMATES: WeakKeyDictionary[Any, SignalEstimate] = WeakKeyDictionary()


def _is_usual(solution: Solution) -> bool:
    """Whether it was fitted to data that it still has, with the default kind of covariance."""
    return solution.cov_type == "approx" and solution.record is not None and solution.kept is None


def _covariance(solution: Solution) -> FloatArray:
    """Of ``theta``; NaN where it is unknown."""
    # Along the ridges of coloured noise, and at a bound on it, the Hessian need not be definite.
    is_regular = solution.setup.structure.is_white and solution.structure.max_noise is None
    if _is_usual(solution) and not (is_regular and solution.structure.is_small):
        return solution.fitted.fisher_covariance
    return solution.theta_covariance()


def lacks_error(solution: Solution) -> str | None:
    """A lag coefficient that is free and yet has no standard error, if there is one."""
    structure, variances = solution.setup.structure, _covariance(solution).diagonal()
    lags = structure.coef_positions.ravel()
    return next((structure.specs[i].name for i in lags[np.isnan(variances[lags])]), None)


def theta_cov(fit: Any, name: str) -> FloatArray:
    if parameter := lacks_error(fit._solution):
        advice = "another cov_type" if fit.cov_type == "none" else "a lower order, or simpler noise"
        raise ValueError(f"{name} has no standard error for {parameter}. Fit it with {advice}.")
    # What is left without one is a part of the noise that has vanished.
    return np.nan_to_num(_covariance(fit._solution))


def _signal_slopes(at: Parameters, scaling: Scaling) -> Any:
    """The sparse derivative of `signal_vector`, in the data's units, with respect to ``theta``."""
    structure, theta = at.structure, at.theta
    identity = sparse.identity(structure.size, format="csr")
    units = scaling.coefs(np.ones(structure.coef_positions.shape)).ravel()
    steps, lower = identity[structure.sigma_part], np.tril_indices(len(scaling.channel))
    # The covariance is quadratic in its Cholesky factor, so central differences are exact.
    of_sigma = [
        scaling.cov(structure.at(theta + step).sigma - structure.at(theta - step).sigma)[lower] / 2
        for step in steps.toarray()
    ]
    of_coefs = sparse.diags(units) @ identity[structure.coef_positions.ravel()]
    return sparse.vstack([of_coefs, sparse.csr_matrix(np.transpose(of_sigma)) @ steps])


def _estimate(
    process: NoisyVARProcess,
    at: Parameters,
    scaling: Scaling,
    structure: Structure,
    cov: FloatArray,
) -> SignalEstimate:
    slopes, scatter = _signal_slopes(at, scaling), None
    with_theta = slopes @ cov
    cov = slopes @ with_theta.T
    if structure.penalty is not None:
        scatter = cov - (with_theta * structure.penalty.curvature(at.theta)) @ with_theta.T
    return SignalEstimate(process, cov, scatter)


def _opened(estimate: SignalEstimate, fitted: Fit, scaling: Scaling) -> SignalEstimate:
    """Between two fits the prior's share of the variance cancels. For one it must be shown."""
    if noise_class(fitted.structure) != SMOOTH:
        return estimate
    slopes = _signal_slopes(fitted.parameters, scaling)
    cov = slopes @ (slopes @ fitted.open_covariance).T
    return SignalEstimate(estimate.process, cov, estimate.scatter)


def signal_estimate(fit: Any, name: str = "The fit") -> SignalEstimate:
    if fit not in _ESTIMATES:
        solution = fit._solution
        at = solution.parameters, solution.setup.signal_scaling, solution.solved
        _ESTIMATES[fit] = _estimate(fit.process, *at, theta_cov(fit, name))
    return _ESTIMATES[fit]


def plain_process(fit: Any) -> NoisyVARProcess | None:
    """None if the plain VAR is unstable, cannot be fitted, or went with the data."""
    try:
        process: NoisyVARProcess = fit.plain_process
    except ValueError:
        return None
    return process


def plain_estimate(fit: Any) -> SignalEstimate | None:
    if (plain := plain_process(fit)) is None:
        return None
    if plain not in _ESTIMATES:
        rows = max(fit.nobs_effective - fit.n_trials * plain.k_ar, 1)
        # A copy, since an entry that held its own key would never be dropped.
        _ESTIMATES[plain] = SignalEstimate.least_squares(copy(plain), rows)
    return _ESTIMATES[plain]


def noise_class(structure: Structure) -> str:
    broad = [part for part, _, _ in structure.noise_parts if not part.lines]
    if not structure.has_noise:
        return NONE
    return WHITE if all(isinstance(part, White) for part in broad) else SMOOTH


def own_size(fit: Any) -> SignalEstimate:
    """The estimate as its own intervals take it."""
    solution: Solution = fit._solution
    if solution.own_size is None:
        solution.own_size = estimate = signal_estimate(fit)
        if _is_usual(solution):
            solution.own_size = _opened(estimate, solution.fitted, solution.setup.signal_scaling)
    return solution.own_size


def size_of(candidate: Candidate, among: Candidates, scaling: Scaling, like: Any) -> Size:
    """``like`` has the sampling rate and the band."""
    fitted = Fit.at(candidate.at, among.likelihood)
    at, names = fitted.parameters, fitted.structure.signal.signal_names
    system = scaling.coefs(at.stable_coefs), scaling.cov(at.sigma)
    process = NoisyVARProcess(*system, names=names, fs=like.fs, band=like.band)
    estimate = _estimate(process, at, scaling, fitted.structure, fitted.fisher_covariance)
    return Size(candidate.aic, _opened(estimate, fitted, scaling))


def by_noise(fit: Any) -> dict[str, Size]:
    """The estimate for its own class of noise, and the best model by AIC for each other."""
    solution: Solution = fit._solution
    if not solution.by_noise:
        solution.estimated("A comparison of classes of noise")
        setup, own = solution.setup, noise_class(solution.solved)
        among = candidates(setup)
        with one_blas_thread():
            solution.by_noise = {
                noise: Size(_own_aic(solution, among), own_size(fit))
                if noise == own
                else size_of(among.best(noise), among, setup.signal_scaling, fit.process)
                for noise in dict.fromkeys([*among.structures, own])
            }
    return solution.by_noise


def _own_aic(solution: Solution, among: Candidates) -> float:
    """On the likelihood of the others."""
    structure, at = seen_by(solution.solved, among.likelihood), solution.parameters
    if solution.setup.is_selected and not solution.fixed:
        return among.at(noise_class(structure), at.structure.order).aic
    objective = Objective(structure, among.likelihood, among.likelihood.statistics_for(at))
    point = objective.at(structure.constrain(at.theta))
    return np.nan if point is None else float(2 * structure.free.sum() - 2 * point.loglike)


def noise_lead(solution: Solution) -> float:
    """In AIC, of the estimate over the best VAR without noise."""
    among = candidates(solution.setup)
    with one_blas_thread():
        return (
            among.best(NONE).aic - _own_aic(solution, among) if NONE in among.structures else np.inf
        )


def is_robust(solution: Solution, robust: bool | None) -> bool:
    if robust not in (True, False, None):
        raise ValueError(f"robust must be True, False or None; got {robust!r}.")
    was_chosen = solution.setup.is_selected and solution.record is not None
    return bool(was_chosen and not solution.fixed if robust is None else robust)


def link_doubts(solution: Solution) -> FloatArray:
    """As (causing, caused): the least level at which `granger` finds a link; 0 without tests."""
    if solution.origin is not None:
        return link_doubts(solution.origin)
    names = solution.setup.signals.names
    if solution.doubts is None:
        doubts = np.zeros((len(names),) * 2)
        if solution.record is not None and solution.kept is None and len(names) > 1:
            causing, caused = link_index(names).codes
            links = [[[int(i)], [int(j)]] for j, i in zip(causing, caused, strict=True)]
            with one_blas_thread():
                tests = solution.tests("An interval")
                pvalues = adjusted(tests.numbers(links, "lr")[2], "holm")
                objections = mixing_objections(
                    tests, solution.setup, links, pvalues <= CHOICE_LEVEL
                )
            doubts[causing, caused] = np.where(np.array(objections) == "", pvalues, 1)
        solution.doubts = doubts
    return solution.doubts


def found_pairs(solution: Solution, alpha: float, conditional: bool) -> Any:
    """As (causing, caused). If other channels are ignored, a path or a common cause counts too."""
    found = link_doubts(solution) <= alpha
    if conditional or len(found) == 2:
        return found
    reaches = np.isfinite(shortest_path(found))
    return reaches.T @ (reaches & ~np.eye(len(found), dtype=bool))


def without_data(fit: Any) -> Solution:
    """With all that its intervals need, so that they stay as they are."""
    solution: Solution = fit._solution
    has_errors = solution.kept is None and solution.setup.structure.has_room_for_matrices
    if has_errors and len(fit.names) > 1 and not lacks_error(solution):
        own_size(fit)
        solution.doubts = link_doubts(solution)
        if is_robust(solution, None):
            by_noise(fit)
    return solution.without_data()
