"""How a link fares when the white noise of one channel is held at each of several sizes.

Where the noise is weakly identified, one estimate of it says little. The curve shows how much noise
would explain the link away, and its profile likelihood whether the data allow that much. Channels
have unit variance here, so a noise variance is a share.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from smkem._components.structure import Structure
from smkem._components.white import White
from smkem._constants import FAULT_LEVEL, FINDING_LEVEL
from smkem._estimation.ascent import finished, maximize
from smkem._estimation.starts import Starts
from smkem._links.ratio import likelihood_ratios
from smkem._links.tests import LinkTests
from smkem._spectral.granger import Influence, StateSpace
from smkem._types import FloatArray, Sides

_POINTS = 9
_TOLERANCE = 0.03
# Only a share that the data rule out takes more steps than this.
_MAXITER = 80


@dataclass(frozen=True)
class Curve:
    """The link and the fit of the model at each share of noise in one channel."""

    channel: int
    shares: FloatArray
    sizes: FloatArray
    pvalues: FloatArray
    share_pvalues: FloatArray

    def threat(self, alpha: float) -> tuple[bool, float, float]:
        """Larger for a channel whose noise makes the difference, and more plausibly so."""
        gone = self.pvalues > alpha
        plausible = self.share_pvalues[gone].max(initial=-1)
        return bool(gone.any() and not gone[0]), float(plausible), float(self.pvalues.max())


def _with_white_noise(own: Structure) -> Structure:
    """Unbounded and on every channel, but held at zero where the model has no noise."""
    white = own.with_noise([White(channels=own.names, label="white")])
    rest = np.full(white.size, np.nan)
    rest[white.parts[1].span] = np.where(np.isin(range(own.channels), own.noisy), np.nan, 0)
    return replace(white, max_noise=None, held=white.carried(own, own.fixed, rest))


def curve(tests: LinkTests, link: Sides, channel: int, given: FloatArray | None) -> Curve:
    """``given`` are the shares, if not the default ones."""
    base, likelihood = _with_white_noise(tests.structure), tests.likelihood
    zeros, starts, white = tests.positions(link), Starts(base, likelihood), base.parts[1].span
    pivot, ceiling = np.array([white.start + channel]), starts.ceiling[channel]
    freed = base.holding(pivot, np.nan)
    noisy = np.isnan(freed.fixed[white])
    tried = [starts.with_noise(share * noisy) for share in (0.8, 0.15)]
    likeliest = maximize(freed, likelihood, starts=tried, tolerance=_TOLERANCE)
    estimated = float(likeliest.theta[pivot[0]] ** 2)
    shares = _default_shares(ceiling, estimated) if given is None else given
    theta, best, rows = likeliest.theta, likeliest.loglike, []
    for share in shares:
        # A fresh start with this much noise competes with the neighbour's estimate.
        fresh = 0.5 * noisy
        fresh[channel] = min(share / ceiling, 0.95)
        structure, tried = base.holding(pivot, np.sqrt(share)), [starts.with_noise(fresh), theta]
        estimate = maximize(
            structure, likelihood, starts=tried, tolerance=_TOLERANCE, warm=True, maxiter=_MAXITER
        )
        theta, best = estimate.theta, max(best, estimate.loglike)
        plausibility = stats.chi2.sf(2 * (best - estimate.loglike), 1)
        # Fresh starts are for shares that the data allow, if other noise is left to estimate.
        is_open = noisy.sum() > 1 and plausibility > FINDING_LEVEL
        (ratio,) = likelihood_ratios(estimate, [zeros], starts=None if is_open else ())
        form = StateSpace.from_var(estimate.parameters.stable_coefs, estimate.parameters.sigma)
        size = Influence(form, link[1], [link[0]]).sizes()[0]
        rows.append((size, ratio.pvalue, estimate.loglike))
        if given is None and share > estimated and plausibility < FAULT_LEVEL:
            break
    sizes, pvalues, loglikes = np.transpose(rows)
    deviance = 2 * finished(estimate).sims_factor * (best - loglikes)
    return Curve(channel, shares[: len(rows)], sizes, pvalues, stats.chi2.sf(deviance, 1))


def _default_shares(ceiling: float, estimate: float) -> FloatArray:
    """Round steps to just beyond the most that the channel has room for, and the estimate."""
    power = 10 ** np.floor(np.log10(ceiling / _POINTS))
    step = power * min(m for m in (1, 1.5, 2, 3, 4, 5, 7.5, 10) if m * power >= ceiling / _POINTS)
    shares = np.round(step * np.arange(np.ceil(1.2 * ceiling / step) + 1), 14)
    return np.union1d(shares[shares < 1], [float(f"{estimate:.3g}")])
