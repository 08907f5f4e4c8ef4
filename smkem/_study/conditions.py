"""Two conditions, each with one fit and its own noise."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from smkem._checks import choice, probability
from smkem._inference import effect_size
from smkem._inference.delta_method import Moments
from smkem._inference.link_measure import LinkMeasure
from smkem._inference.verdicts import ADJUSTMENTS, adjusted
from smkem._model import NoisyVARResults
from smkem._model.effect_sizes import plain_estimate, signal_estimate
from smkem._study import fits
from smkem._study.comparison import Comparison, Difference, checked_labels
from smkem._types import Channels, FloatArray


def compare(
    a: NoisyVARResults,
    b: NoisyVARResults,
    *,
    labels: Sequence[Hashable] = ("a", "b"),
    alpha: float = 0.05,
    adjust: str | None = "holm",
    conditional: bool = True,
    causing: Channels | None = None,
    caused: Channels | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Is a link stronger in one condition than in another?

    Two conditions that differ only in their noise differ in their plain Granger causality too.
    Here each has its own noise, and the links of the two signals are compared.

    Parameters
    ----------
    a, b : NoisyVARResults
        Fits to separate data, with the same channels, sampling rate and band.
    labels : pair of str
        Names for the two, in verdicts and figures.
    alpha : float
        The level of the limits and the verdicts.
    adjust : {"holm", "bonferroni", "fdr_bh", "fdr_by", None}
        The adjustment for testing all links.
    conditional, causing, caused
        As in `NoisyVARResults.granger`.
    n_jobs : int, optional
        Processes to use; by default as ``joblib.parallel_config`` says, which is one.
    progress : bool, optional
        Whether to show a bar.

    Returns
    -------
    Comparison
        With ``table``, ``noise``, ``by_band()``, ``spectrum()`` and ``plot()``.

    Notes
    -----
    Each fit's ``cov_params()`` gives the variance and the bias of its Granger causality, by the
    delta method. Nothing is refitted, and nothing is random.

    References
    ----------
    Zou and Donner (2008), "Construction of confidence limits about effect measures: a general
    approach", Statistics in Medicine 27.

    Examples
    --------
    >>> import smkem
    >>> def fit(link, noise, seed):
    ...     coefs = [[[0.55, link], [0, 0.55]], [[-0.8, 0], [0, -0.8]]]
    ...     process = smkem.NoisyVARProcess(coefs, [1, 1], noise)
    ...     return smkem.NoisyVAR(process.simulate(100, 40, rng=seed), order=2).fit()
    >>> quiet, weak = fit(0.3, [0.2, 1], seed=0), fit(0.15, [0.2, 1], seed=1)
    >>> smkem.compare(quiet, weak).table.loc[("y2", "y1"), "verdict"]
    'stronger in a'
    """
    names, alpha = checked_labels(labels), probability(alpha, "alpha")
    choice(adjust, "adjust", ADJUSTMENTS)
    both = dict(zip(names, (a, b), strict=True))
    fits.check_alike(both)
    measure = LinkMeasure.overall(
        a.process, conditional=conditional, causing=causing, caused=caused
    )
    design = _Conditions(both, alpha, adjust, {"n_jobs": n_jobs, "progress": progress})
    return Comparison(design, a, measure, names, alpha, fits.model_notes(both))


@dataclass(frozen=True)
class _Conditions:
    both: Mapping[str, NoisyVARResults]
    alpha: float
    adjust: str | None
    work: Mapping[str, Any]

    @property
    def description(self) -> str:
        how = f"adjusted by {self.adjust!r}" if self.adjust else "not adjusted"
        return f"each condition with its own noise, p-values {how}"

    def signal(self, measure: LinkMeasure) -> Difference:
        estimates = (signal_estimate(fit, name) for name, fit in self.both.items())
        a, b = (estimate.moments(measure, **self.work) for estimate in estimates)
        return self._difference(a, b, measure)

    def plain(self, measure: LinkMeasure) -> Difference | None:
        first, second = map(plain_estimate, self.both.values())
        if first is None or second is None:
            return None
        a, b = (estimate.moments(measure, **self.work) for estimate in (first, second))
        return self._difference(a, b, measure)

    def noise(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        a, b = map(fits.noise_levels, self.both.values())
        deviation = np.sqrt(sum(map(fits.noise_level_variances, self.both.values(), self.both)))
        z = np.abs(a - b) / np.where(deviation > 0, deviation, np.inf)
        return a, b, np.array([self._adjusted(row) for row in 2 * stats.norm.sf(z)])

    def _adjusted(self, pvalues: FloatArray) -> FloatArray:
        return adjusted(pvalues.ravel(), self.adjust).reshape(pvalues.shape)

    def _difference(self, a: Moments, b: Moments, measure: LinkMeasure) -> Difference:
        first, second = effect_size.EffectSize(a), effect_size.EffectSize(b)
        z = effect_size.difference_z(first, second)
        pvalue = 2 * stats.norm.sf(z)
        return Difference(
            a.value,
            b.value,
            a.value - b.value,
            *effect_size.difference_limits(first, second, self.alpha),
            pvalue,
            effect_size.pvalues_over_curves(z, a, b)
            if measure.is_spectrum
            else self._adjusted(pvalue),
            *first.limits(self.alpha),
            *second.limits(self.alpha),
        )
