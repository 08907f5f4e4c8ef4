"""Two conditions, each with one fit and its own noise."""

import math
import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import stats

from smkem._checks import choice, probability, whole_number
from smkem._data.inputs import Layout
from smkem._inference.effect_size import (
    EffectSize,
    LinkMeasure,
    Moments,
    difference_limits,
    difference_z,
    pvalues_over_curves,
)
from smkem._links.ratio import ADJUSTMENTS, adjusted
from smkem._model import NoisyVARResults
from smkem._model.methods import ADJUSTED
from smkem._model.sizes import plain_estimate, signal_estimate
from smkem._model.solution import Solution
from smkem._model.window_fits import estimate_near, settings_of
from smkem._parallel import one_blas_thread, parallel_map, working
from smkem._selection.setup import Setup
from smkem._selection.transfer import carried, part_of, whole_trials
from smkem._study import fits
from smkem._study.clusters import cluster_sentence
from smkem._study.comparison import Comparison, Difference, checked_labels
from smkem._study.groups import t_ratio
from smkem._types import Channels, FloatArray, IntArray, Seed
from smkem._warnings import ConvergenceWarning

# Each side's lag matrices and innovation covariance.
Pair = list[tuple[FloatArray, FloatArray]]
_DRAWS = 1999


def compare(
    a: NoisyVARResults,
    b: NoisyVARResults,
    *,
    kind: str = "wald",
    labels: Sequence[Hashable] = ("a", "b"),
    alpha: float = 0.05,
    adjust: str | None = "holm",
    conditional: bool = True,
    causing: Channels | None = None,
    caused: Channels | None = None,
    permutations: int = 199,
    rng: Seed = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Is a link stronger in one condition than in another?

    Two conditions that differ only in their noise differ in their plain Granger causality too.
    Here each has its own noise, and the links of the two signals are compared.

    Parameters
    ----------
    a, b : NoisyVARResults
        Fits to separate data, with the same channels and sampling rate. If their models differ,
        they are refitted with the longer order, the frequencies that both have and the richer kind
        of noise, and ``notes`` says so. Noise that a fit has set to zero is then estimated.
    kind : {"wald", "permutation"}
        The p-values come from the standard errors, or from refits with the trials exchanged between
        the conditions. The second needs no standard errors to be right, but trials that are
        independent, and it is exact only if the conditions are alike in their noise too.
    labels : pair of str
        Names for the two, in verdicts and figures.
    alpha : float
        The level of the limits and the verdicts.
    adjust : {"holm", "bonferroni", "fdr_bh", "fdr_by", None}
        The adjustment for testing all links. For permutations any but None is by the largest
        statistic over the links.
    conditional, causing, caused
        As in `NoisyVARResults.granger`.
    permutations : int
        Exchanges of the trials to draw. Each takes two fits, which start from that to all trials.
    rng : int or numpy.random.Generator, optional
        Source of randomness for those, and for clusters. The result does not depend on ``n_jobs``.
    n_jobs : int, optional
        Processes to use; by default as ``joblib.parallel_config`` says, which is one.
    progress : bool, optional
        Whether to show a bar.

    Returns
    -------
    Comparison
        With ``table``, ``noise``, ``by_band()``, ``spectrum()``, ``clusters()``,
        ``plot()`` and ``methods()``.

    Notes
    -----
    The limits, and the tests of the plain VARs and of the noise, are always those of the delta
    method, as in `NoisyVARResults.granger_interval`.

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
    choice(kind, "kind", ("wald", "permutation"))
    permutations = whole_number(permutations, "permutations", 19)
    with working(progress, n_jobs):
        both, notes = fits.alike(dict(zip(names, (a, b), strict=True)))
        like, which = both[names[0]], {"causing": causing, "caused": caused}
        measure = LinkMeasure.overall(like.process, conditional=conditional, **which)
        exchanged = _exchanged(both, permutations, alpha, rng) if kind == "permutation" else None
    # One seed serves every call, so that asking twice gives the same answer.
    seed = 0 if rng is None else int(np.random.default_rng(rng).integers(2**63))
    design = _Conditions(both, alpha, adjust, exchanged, seed)
    return Comparison(
        design, like, measure, names, alpha, notes, partial(working, progress, n_jobs)
    )


@dataclass(frozen=True)
class _Conditions:
    both: Mapping[str, NoisyVARResults]
    alpha: float
    adjust: str | None
    exchanged: list[Pair] | None
    seed: int

    @property
    def description(self) -> str:
        how = f"adjusted by {self.adjust!r}" if self.adjust else "not adjusted"
        if self.exchanged:
            how = "adjusted by the largest statistic" if self.adjust else how
            how = f"from {len(self.exchanged) - 1} exchanges of trials, {how}"
        return f"each condition with its own noise, p-values {how}"

    def signal(self, measure: LinkMeasure) -> Difference:
        estimates = (signal_estimate(fit, name) for name, fit in self.both.items())
        a, b = (estimate.moments(measure) for estimate in estimates)
        found = self._difference(a, b, measure)
        if self.exchanged is None:
            return found
        pvalue, largest = _pvalues_of_first(self._exchanged_roots(measure, self.exchanged))
        return replace(found, pvalue=pvalue, pvalue_adj=largest if self.adjust else pvalue)

    def _exchanged_roots(self, measure: LinkMeasure, pairs: list[Pair]) -> FloatArray:
        """The root of a size is nearly normal, with a spread that hardly depends on the size."""
        like = next(iter(self.both.values())).process
        sizes = np.array([[measure.near(like, *fit) for fit in pair] for pair in pairs])
        return np.asarray(-np.diff(np.sqrt(np.maximum(sizes, 0)), axis=1)[:, 0])

    def curves(self, measure: LinkMeasure) -> tuple[Iterable[FloatArray], float]:
        threshold = float(stats.norm.isf(self.alpha / 2))
        if self.exchanged is not None:
            roots = self._exchanged_roots(measure, self.exchanged)
            return t_ratio(roots - roots.mean(axis=0), roots.var(axis=0)).transpose(
                2, 0, 1
            ), threshold
        a, b = (signal_estimate(fit, name) for name, fit in self.both.items())
        first, second = (EffectSize(each.moments(measure)) for each in (a, b))
        observed = difference_z(first, second) * np.sign(first.moments.value - second.moments.value)
        errors = np.concatenate([each.root_errors(measure) for each in (a, b)])
        errors /= np.maximum(np.linalg.norm(errors, axis=0), 1e-100)
        draws = np.random.default_rng(self.seed).standard_normal((_DRAWS, len(errors)))
        links = zip(observed.T, errors.transpose(2, 0, 1), strict=True)
        return (np.vstack([own, draws @ error]) for own, error in links), threshold

    def methods(self) -> list[str]:
        sentences = [
            "Each condition was fitted with its own parameters, those of the noise included"
        ]
        how = f"adjusted by {ADJUSTED[self.adjust]}" if self.adjust else "not adjusted"
        if self.exchanged is None:
            test = "by the delta method, from each condition's own limits (Zou and Donner, 2008)"
            null = f"{_DRAWS} draws from the normal distribution of the estimates' errors"
        else:
            null = f"{len(self.exchanged) - 1} exchanges of the trials between the conditions"
            test = f"by refitting both models in {null}"
            how = "adjusted by the largest statistic over the links" if self.adjust else how
        return [
            *sentences,
            f"Each link's difference was tested {test}, and p-values were {how}",
            cluster_sentence(null),
        ]

    def plain(self, measure: LinkMeasure) -> Difference | None:
        first, second = map(plain_estimate, self.both.values())
        if first is None or second is None:
            return None
        a, b = (estimate.moments(measure) for estimate in (first, second))
        return self._difference(a, b, measure)

    def noise(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        a, b = map(fits.noise_levels, self.both.values())
        deviation = np.sqrt(sum(map(fits.noise_level_variances, self.both.values(), self.both)))
        z = np.abs(a - b) / np.where(deviation > 0, deviation, np.inf)
        return a, b, np.array([self._adjusted(row) for row in 2 * stats.norm.sf(z)])

    def _adjusted(self, pvalues: FloatArray) -> FloatArray:
        return adjusted(pvalues.ravel(), self.adjust).reshape(pvalues.shape)

    def _difference(self, a: Moments, b: Moments, measure: LinkMeasure) -> Difference:
        first, second = EffectSize(a), EffectSize(b)
        z = difference_z(first, second)
        pvalue = 2 * stats.norm.sf(z)
        return Difference(
            a.value,
            b.value,
            a.value - b.value,
            *difference_limits(first, second, self.alpha),
            pvalue,
            pvalues_over_curves(z, a, b) if measure.is_spectrum else self._adjusted(pvalue),
            *first.limits(self.alpha),
            *second.limits(self.alpha),
        )


def _exchanged(both: fits.Fits, count: int, alpha: float, rng: Seed) -> list[Pair]:
    """Refits with the trials dealt out anew. The true labels come first, and are fitted alike."""
    a, b = (fit._solution for fit in both.values())
    first, second = (len(each.with_data.dataset.trials) for each in (a, b))
    if min(first, second) < 2 or min(math.comb(first + second, first) / 2, count + 1) < 1 / alpha:
        raise ValueError(
            f"With {first} and {second} trials and {count} permutations no p-value can reach "
            f"alpha={alpha:g}. Cut the data into more epochs, draw more, or use kind='wald'."
        )
    if min(each.setup.dataset.distinct_share for each in (a, b)) < 1:
        raise ValueError("Epochs that overlap cannot be exchanged. Use kind='wald'.")
    known = {(each.known_noise, each.noise_varies) for each in (a.setup, b.setup)}
    if len(known) > 1 and not all(varies for _, varies in known):
        raise ValueError("Trials can be exchanged only under one noise_variance. Use kind='wald'.")
    if a.fixed != b.fixed or a.setup.map.names != b.setup.map.names:
        raise ValueError(
            "Trials can be exchanged only between fits with the same parameters, fixed alike. Give "
            "both the same trend=, exog= and trial_effects=."
        )
    with one_blas_thread():
        pooled = Solution.estimate(_pooled(a.setup, b.setup), a.fixed, **settings_of(a))
    generator = np.random.default_rng(rng)
    deals = [np.arange(first + second)]
    deals += [generator.permutation(first + second) for _ in range(count)]
    found = parallel_map(partial(_refit, pooled, first), deals, "Permutations")
    if stalled := sum(not converged for _, converged in found):
        message = f"The fits of {stalled} permutation(s) did not converge; p-values may be off."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return [pair for pair, _ in found]


def _pooled(a: Setup, b: Setup) -> Setup:
    """Each condition's own mean goes first: mixed with the other's, it would pass for signal."""
    trials: list[FloatArray] = []
    for setup in (a, b):
        own = setup.dataset.trials
        mean = np.nanmean(np.concatenate(own), axis=0) * (setup.trend != "n")
        if setup.remove_evoked:
            mean = np.ma.masked_invalid(np.stack(own)).mean(axis=0).filled(0)
        trials += [trial - mean for trial in own]
    dataset = replace(
        a.dataset,
        trials=tuple(trials),
        exog=a.dataset.exog and b.dataset.exog and a.dataset.exog + b.dataset.exog,
        noise_variance=a.dataset.noise_variance
        and a.dataset.noise_variance + (b.dataset.noise_variance or ()),
        trial_labels=tuple(range(len(trials))),
        times=a.dataset.times + b.dataset.times,
        layout=Layout("list", parts=(Layout("matrix"),) * len(trials)),
    )
    return carried(a, dataset, keep_units=False)


def _refit(pooled: Solution, first: int, deal: IntArray) -> tuple[Pair, bool]:
    whole, pair, converged = pooled.setup, [], True
    for hand in np.split(deal, [first]):
        setup = part_of(whole, whole_trials(whole.dataset, np.sort(hand)))
        fit = estimate_near(setup, pooled.fixed, pooled, settings_of(pooled))
        pair.append((fit.parameters.stable_coefs, fit.parameters.sigma))
        converged &= bool(fit.record and fit.record.converged)
    return pair, converged


def _pvalues_of_first(differences: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The observed labels come first. Two-sided p-values, alone and by the largest statistic."""
    z = np.abs(t_ratio(differences - differences.mean(axis=0), differences.var(axis=0)))
    largest = z.max(axis=tuple(range(1, z.ndim)), keepdims=True)
    return (z >= z[0]).mean(axis=0), (largest >= z[0]).mean(axis=0)
