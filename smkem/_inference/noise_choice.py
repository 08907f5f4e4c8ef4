"""Choose the order and the noise together.

A white model with one more lag and a false link fits nearly as well as the truth, so an information
criterion would keep it far too often. So the flexible model pays a third of AIC's price.
"""

from dataclasses import dataclass, replace
from functools import partial

from smkem._components.base import Component, Context, resolve_all
from smkem._components.colored import Colored
from smkem._components.common import Common
from smkem._components.structure import Structure
from smkem._components.white import White
from smkem._estimation.fit import Estimate, fit
from smkem._estimation.objective import Problem
from smkem._estimation.starts import Starts
from smkem._inference import order, peaks
from smkem._likelihood.whittle import MANY_CHANNELS, SpectralLikelihood
from smkem._types import Channels

# What the flexible model must add to twice the log-likelihood, for each channel.
_FLEXIBLE_PRICE = 4.0


def white_noise(channels: Channels, cov_type: str | None = None) -> list[Component]:
    return [White(channels=channels, cov_type=cov_type or "diagonal")] if channels else []


def flexible_noise(channels: list[object]) -> list[Component]:
    shared = [Common(channels=channels)] if len(channels) > 1 else []
    return [Colored(channels=channels), *shared] if channels else []


@dataclass(frozen=True)
class NoiseChoice:
    """The winner's scan, and by how much the flexible model beat the white one before its price."""

    scan: order.Scan
    gain: float
    price: float


def choose_noise(
    largest: Structure,
    likelihood: SpectralLikelihood,
    context: Context,
    *,
    order_is_given: bool,
    n_jobs: int | None,
    progress: bool | None,
) -> NoiseChoice:
    """``largest`` has white noise, beside any components that every candidate shares."""
    shared = [other for other in largest.others if not isinstance(other, White)]
    noisy = [name for other in largest.others if isinstance(other, White) for name in other.names]
    flexible = replace(largest, others=(*resolve_all(flexible_noise(noisy), context), *shared))
    refine = partial(_with_peaks, likelihood, context)
    tolerance, is_wide = order.tolerance_for(largest), largest.channels >= MANY_CHANNELS
    if order_is_given:
        problem = Problem.unconstrained(flexible, True)
        scan = order.Scan([refine(fit(problem, likelihood, tolerance=tolerance))], likelihood)
    else:
        scan = order.scan_orders(
            flexible, likelihood, stop_early=True, refine=refine, n_jobs=n_jobs, progress=progress
        )
        scan = scan if is_wide else _reconsidered(scan, likelihood)
    best = scan.best.problem.structure.order
    reach = 0 if order_is_given or is_wide else 1
    near = range(max(best - reach, 1), min(best + reach, largest.order) + 1)
    rivals = []
    for lags in near:
        structure = largest.with_order(lags)
        start = Starts(structure, likelihood).single()
        problem = Problem.unconstrained(structure, True)
        rivals.append(
            fit(
                problem,
                likelihood,
                starts=[start],
                tolerance=tolerance,
                rival=scan.best.value,
            )
        )
        # A further lag cannot make up for so much.
        if lags == best and scan.score(rivals[-1]) - scan.score(scan.best) > 200 * len(noisy):
            break
    white = order.Scan(rivals, likelihood)
    gain, price = white.score(white.best) - scan.score(scan.best), _FLEXIBLE_PRICE * len(noisy)
    return NoiseChoice(scan if gain > price else white, gain, price)


def _with_peaks(likelihood: SpectralLikelihood, context: Context, estimate: Estimate) -> Estimate:
    # At order 1 a peak would only stand in for the second lag.
    if estimate.problem.structure.order < 2:
        return estimate
    tolerance = order.tolerance_for(estimate.problem.structure)
    return peaks.with_peaks(estimate, likelihood, context, tolerance)


def _reconsidered(scan: order.Scan, likelihood: SpectralLikelihood) -> order.Scan:
    """Peaks that were found at one order may be needless at a higher one, or do for a lower."""
    best, estimates = scan.best, list(scan.estimates)
    structure = best.problem.structure
    if not peaks.peaks_price(structure):
        return scan
    others = [
        structure.with_order(lags) for lags in range(max(structure.order - 2, 1), structure.order)
    ]
    for other in [*others, peaks.without_peaks(structure)]:
        if other == estimates[other.order - 1].problem.structure:
            continue
        start = Starts(other, likelihood).single()
        starts = [other.carried(structure, best.theta, start), start]
        problem = Problem.unconstrained(other, True)
        rival = fit(problem, likelihood, starts=starts, tolerance=order.TOLERANCE, warm=True)
        estimates[other.order - 1] = min(estimates[other.order - 1], rival, key=scan.score)
    return order.Scan(estimates, likelihood)
