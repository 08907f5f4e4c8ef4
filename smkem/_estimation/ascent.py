"""Maximize an objective from several starts: EM or Fisher scoring, then BFGS. It never falls.

SciPy's BFGS is not used because it cannot step back from an unstable VAR, cannot renew its
curvature from the Fisher information, and stops on a gradient norm, which depends on units.
"""

from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from smkem._components.structure import Structure
from smkem._estimation.em import em_steps
from smkem._estimation.fit import Fit
from smkem._estimation.implicit import ImplicitCurvature
from smkem._estimation.objective import DenseCurvature, Inverse, Objective, seen_by
from smkem._estimation.optimizers import by_optimizer
from smkem._estimation.starts import Starts, admissible
from smkem._likelihood.interface import Evaluation, Likelihood
from smkem._types import FloatArray

MAXITER = 1000
TOLERANCE = 1e-9
# EM goes on until two steps gain less than this. A ridge is then the quicker for BFGS.
_EM_GAIN, _EM_STEPS = 0.2, 20
_LARGEST_MOVE = 0.5
# With more than this to gain, the curvature is still changing and is worth renewing.
_FAR_GAIN = 3.0
# A gain this small changes no inference, whatever the Fisher information says is left.
_NEGLIGIBLE_GAIN = 1e-4
# Scoring converges only linearly along a bent ridge, so BFGS takes over below this gain, or after
# so many steps. With half as many, smooth noise is left too rough to be chosen where it should be.
_SCORING_GAIN, _MOST_SCORING_STEPS = 0.05, 40
# Beyond this many parameters the same steps come quicker from conjugate gradients.
_FACTORED_PARAMETERS = 800
# Starts are compared after a rough ascent; only the best is finished.
_ROUGH_TOLERANCE = 1e-3
_SAME_OPTIMUM = 0.05
# In log-likelihood; what is left to gain changes no test.
_TEST_TOLERANCE = 0.02

# A gain that is too small to go on for, at a value of the objective.
Slack = Callable[[float], float]


def maximize(
    structure: Structure,
    likelihood: Likelihood,
    *,
    starts: Sequence[FloatArray] | None = None,
    warm_starts: Sequence[FloatArray] = (),
    method: str = "em",
    warm: bool = False,
    maxiter: int = MAXITER,
    tolerance: float | None = None,
    on_step: Callable[[], object] = lambda: None,
    slack: Slack = lambda value: 0.0,
) -> Fit:
    """From ``starts``, or else from the standard ones, and from ``warm_starts``.

    ``warm`` says that all starts are near an optimum already, where EM steps would gain nothing.
    """
    structure = seen_by(structure, likelihood)
    tolerance = tolerance or max(TOLERANCE, structure.negligible_gain)
    standard = Starts(structure, likelihood) if starts is None else None
    first = standard.first()[: 1 + structure.is_small] if standard else starts or ()
    first = [*first, *warm_starts]
    seen, rough = [admissible(structure, first[0])], max(tolerance, _ROUGH_TOLERANCE)

    def climb(objective: Objective, start: FloatArray) -> Fit:
        if method != "em" and structure.free.any():
            fit = begin(objective, start)
            fit = by_optimizer(fit, method, maxiter, on_step) if maxiter else fit
            left = _gain(fit, _curvature(objective, fit.point).inverse())
            return replace(fit, converged=left < _ROUGH_TOLERANCE)
        has_em = objective.suits_em and bool(structure.free.any()) and not warm
        fit = begin(objective, start, moments=has_em)
        fit = _last(fit, _by_em(fit), maxiter, on_step) if has_em else fit
        return _last(fit, _steps(fit, rough, slack), maxiter, on_step)

    while True:
        objective, fits = Objective.near(structure, likelihood, *seen), list[Fit]()
        pending, further = list(first), standard if structure.noisy else None
        while pending:
            fits.append(climb(objective, pending.pop(0)))
            best = max(fits, key=lambda each: each.value)
            if best is fits[-1] and not objective.sufficient.suffices(best.parameters):
                break
            if further and not pending and _optima_compete(fits):
                pending, further = further.further(), None
        else:
            # The earliest of equals, so that rounding error does not choose the reported path.
            best = next(each for each in fits if each.value > best.value - _ROUGH_TOLERANCE)
            if method == "em" and (tolerance < rough or not best.converged):
                best = _last(best, _steps(best, tolerance, slack), maxiter, on_step)
            if objective.sufficient.suffices(best.parameters):
                return replace(_with_reported_signs(best), starts=len(fits), inverse=None)
        # Start over on a longer window, so that the reported path is of one objective.
        seen.append(best.theta)


def _with_reported_signs(fit: Fit) -> Fit:
    if np.array_equal(theta := fit.structure.canonical(fit.theta), fit.theta):
        return fit
    return replace(fit, point=fit.objective.at_valid(theta)._replace(value=fit.value))


def _optima_compete(fits: list[Fit]) -> bool:
    """Whether the starts ended apart or, with no penalty to prevent it, on a boundary."""
    if np.ptp([fit.value for fit in fits]) > _SAME_OPTIMUM:
        return True
    structure, pivots = fits[0].structure, fits[0].structure.pivots
    sizes = np.abs(fits[0].theta[pivots[structure.free[pivots]]])
    return not structure.penalised and bool(len(sizes)) and bool(sizes.min() < 0.1 * sizes.max())


def ascend(fit: Fit, tolerance: float, slack: Slack = lambda value: 0.0) -> Fit:
    """Go on until the objective is predicted to rise by less than ``tolerance``."""
    return _last(fit, _steps(fit, tolerance, slack), MAXITER, lambda: None)


def top_near(objective: Objective, theta: FloatArray) -> Fit:
    """As near to the top as a test needs."""
    tolerance = max(_TEST_TOLERANCE, objective.structure.negligible_gain)
    return replace(ascend(begin(objective, theta), tolerance), inverse=None)


def finished(fit: Fit) -> Fit:
    """The fit itself, or where it leads if its ascent stopped early."""
    left = fit.point.gradient @ fit.fisher_covariance @ fit.point.gradient / 2
    is_short = left > 2 * _TEST_TOLERANCE + 10 * fit.structure.negligible_gain
    return top_near(fit.objective, fit.theta) if is_short else fit


def _last(fit: Fit, steps: Iterator[Fit], maxiter: int, on_step: Callable[[], object]) -> Fit:
    for following in steps:
        if len(following.earlier) > maxiter:
            return replace(fit, converged=False)
        if following.point is not fit.point:
            on_step()
        fit = following
    return fit


def _by_em(fit: Fit) -> Iterator[Fit]:
    """EM's steps, while they pay. The fit's point must carry its state moments."""
    for point in islice(em_steps(fit.objective, fit.point), _EM_STEPS):
        yield (fit := fit.after(point, em_steps=fit.em_steps + 1))
        if fit.em_steps > 1 and fit.value - fit.earlier[-2] < _EM_GAIN:
            return


def _steps(fit: Fit, tolerance: float, slack: Slack) -> Iterator[Fit]:
    structure = fit.structure
    if not structure.free.any():
        yield replace(fit, converged=True)
        return
    # EM has brought a white model on the exact likelihood near enough for BFGS.
    if fit.inverse is None and not (fit.objective.suits_em and structure.is_white):
        fit = yield from _by_scoring(fit, max(tolerance, _SCORING_GAIN), slack)
        is_rough = slack(fit.value) > _SCORING_GAIN
        # Damping hides what is left to gain, as it does beside a tight bound.
        if is_rough and fit.inverse and _gain(fit, fit.inverse) < 10 * slack(fit.value):
            yield replace(fit, converged=True)
            return
    yield from _by_bfgs(replace(fit, converged=False), tolerance, slack)


def _by_scoring(fit: Fit, tolerance: float, slack: Slack) -> Generator[Fit, None, Fit]:
    """Fisher scoring, damped as by Levenberg and Marquardt, with Nielsen's rule."""
    objective, free, damping = fit.objective, fit.structure.free, 0.0
    # In a large model a curvature costs many evaluations, so BFGS takes over sooner.
    for _ in range(_MOST_SCORING_STEPS // (1 if fit.structure.is_small else 2)):
        gradient, curvature = fit.point.gradient[free], _curvature(objective, fit.point)
        for attempt in range(30):
            step, failed = curvature.solve(gradient, damping)
            gain = float(step @ (gradient + damping * step)) / 2
            if not failed and gain < max(tolerance, slack(fit.value)):
                return replace(fit, inverse=curvature.inverse())
            trial = None
            if not failed and np.abs(step).max() <= 4 * _LARGEST_MOVE:
                theta = fit.theta.copy()
                theta[free] += step
                trial = objective.at(theta)
            if trial is not None and (ratio := (trial.value - fit.value) / gain) > 0:
                damping *= max(0.2, 1 - (2 * ratio - 1) ** 3)
                yield (fit := fit.after(trial))
                break
            # The first damping is the curvature along the step that failed, which halves it.
            along = 0.0 if failed else float(step @ gradient / (step @ step))
            damping = max(2 ** (attempt + 1) * damping, min(along, 4 * abs(gain)), 1e-3)
        else:
            break
    return fit


def _by_bfgs(fit: Fit, tolerance: float, slack: Slack) -> Iterator[Fit]:
    """The gain that it predicts is in units of log-likelihood, so no scaling changes the end."""
    objective, free = fit.objective, fit.structure.free
    # Rounding error in the objective hides any smaller gain.
    resolution = 2e-15 * (abs(fit.value) + objective.sufficient.nobs)
    # Steps between renewals of the curvature, which cost more as the model grows.
    patience = 2 + min(len(free) // 30, 13)
    # An inverse that was handed over at the start is cheaper than a new one.
    age, inverse = 1 if fit.earlier else -2 * patience, fit.inverse
    while True:
        is_new = inverse is None
        if inverse is None:
            age, inverse = 0, _curvature(objective, fit.point).inverse()
        gradient = fit.point.gradient[free]
        direction = inverse.times(gradient)
        gain = float(gradient @ direction) / 2
        if 0 <= gain < max(tolerance, resolution, slack(fit.value)):
            yield replace(fit, converged=True, left=gain, inverse=inverse)
            return
        following, step = _line_search(fit, direction, gain, resolution)
        if following is None and is_new:
            yield replace(fit, converged=gain < _NEGLIGIBLE_GAIN, inverse=inverse)
            return
        if following is not None:
            inverse.update(step * direction, gradient, following.gradient[free])
            yield (fit := fit.after(following, inverse=inverse))
            age += 1
        is_stale = gain > _FAR_GAIN and age >= patience
        if following is None or is_stale or age >= 100 + 5 * len(gradient):
            inverse = None


def _line_search(
    fit: Fit, direction: FloatArray, gain: float, resolution: float
) -> tuple[Evaluation | None, float]:
    move = np.zeros(len(fit.theta))
    move[fit.structure.free] = direction
    step = _LARGEST_MOVE / max(np.abs(move[fit.structure.mean_part.stop :]).max(), _LARGEST_MOVE)
    for _ in range(40):
        if not step * gain > resolution / 4:
            break
        trial = fit.objective.at(fit.theta + step * move)
        if trial is None:
            step /= 3
            continue
        rise, slope = trial.value - fit.value, 2 * gain * step
        if rise >= 1e-4 * slope:
            return trial, step
        step *= max(slope / (2 * (slope - rise)), 0.1)  # the top of the parabola through both
    return None, 0.0


def _curvature(objective: Objective, point: Evaluation) -> DenseCurvature | ImplicitCurvature:
    """Fisher's, in whichever form is the cheaper to solve."""
    structure, free = objective.structure, objective.structure.free
    # For the implicit form no variance may end at zero.
    is_interior = structure.penalty or not free[structure.noise_part].any()
    if point.spectra is not None and is_interior and free.sum() > _FACTORED_PARAMETERS:
        return ImplicitCurvature(objective, point)
    return DenseCurvature(objective.curvature(point)[free][:, free])


def _gain(fit: Fit, inverse: Inverse) -> float:
    """What one Newton step is predicted to add."""
    gradient = fit.point.gradient[fit.structure.free]
    return float(gradient @ inverse.times(gradient) / 2)


def begin(objective: Objective, start: FloatArray, *, moments: bool = False) -> Fit:
    """At the admissible point that is nearest to ``start``."""
    point = objective.at_valid(admissible(objective.structure, start), moments=moments)
    if len(point.bounds) and objective.structure.max_noise is not None:
        point = objective.at_valid(_on_bounds(objective, point), moments=moments)
    return Fit(objective, point)


def _on_bounds(objective: Objective, point: Evaluation) -> FloatArray:
    """With the noise's amplitudes shrunk to meet the bounds, which saves an ascent many steps."""
    structure, theta = objective.structure, point.parameters.theta
    assert structure.max_noise is not None
    shares, slopes = objective.sufficient.noise_shares(point)
    factors = np.sqrt(np.minimum(structure.max_noise / np.maximum(shares, 1e-300), 1))
    theta = theta.copy()
    for component, span, positions in structure.noise_parts:
        # An amplitude is a parameter whose unit is a channel's.
        units = [
            [spec.unit for spec in component.parameters(np.full(len(positions), scale))]
            for scale in (1, 2)
        ]
        theta[span] *= np.where(
            np.not_equal(units[0], units[1]), factors[np.abs(slopes[:, span]).argmax(0)], 1
        )
    return structure.constrain(theta)
