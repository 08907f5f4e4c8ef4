"""Whether noise that the channels share can explain a link, in data too short to choose the noise.

Such data are fitted with independent noise or none. Further lags then absorb what is shared, so the
residuals look white while a false link appears.
"""

from dataclasses import dataclass, replace
from functools import cached_property

from scipy import stats

from smkem._components.base import Context, resolve_all
from smkem._components.white import White
from smkem._inference import capacity, order
from smkem._inference.fitted import Fitted
from smkem._inference.hypotheses import ratio_tests
from smkem._inference.noise_evidence import LEVEL, without_noise
from smkem._likelihood.stretches import Stretches

REASON = "the data suggest noise that the channels share, and with it the link is not significant"
# With more, a full covariance has too many parameters for a short series.
_MOST_CHANNELS = 4


@dataclass(frozen=True)
class SharedNoise:
    """The check for one fit. Its own fits are made once, and only if a link was found."""

    fitted: Fitted

    @cached_property
    def _rival(self) -> Fitted | None:
        """The fit with a full noise covariance, at its own order, if the data prefer it."""
        fitted = self.fitted
        structure, likelihood = fitted.problem.structure, fitted.likelihood
        noisy = [structure.names[position] for position in structure.noisy]
        if not structure.is_white or len(noisy) < 2 or structure.channels > _MOST_CHANNELS:
            return None
        if capacity.is_ample(Stretches.of(likelihood.recording)):
            return None  # shared noise was among the choices
        white = White(channels=noisy, cov_type="unstructured")
        noise = resolve_all([white], Context(structure.names))
        shared = replace(structure, others=(*noise, *without_noise(structure).others))
        scan = order.scan_orders(shared, likelihood, stop_early=False, progress=False)
        gain = order.score(structure, fitted.point.loglike, likelihood) - scan.score(scan.best)
        own, best = fitted.problem.free[structure.noise_part].sum(), scan.best
        added = best.problem.free[best.problem.structure.noise_part].sum() - own
        if stats.chi2.sf(gain, added) >= LEVEL:
            return None
        return Fitted(best.problem, best.theta, likelihood)

    def explains(self, caused: list[int], causing: list[int]) -> bool:
        if (rival := self._rival) is None:
            return False
        zeros = rival.problem.structure.link_positions(caused, causing)
        (outcome,) = ratio_tests(rival, [zeros], n_jobs=1, progress=False)
        return outcome.pvalue > LEVEL
