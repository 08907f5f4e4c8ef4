"""The tests of one model's links, with the refits that they need under each assumption.

Noise and signal cannot always be told apart, so the answer is nested: a link may stand if there is
no noise, if the noise is white, or under any noise; and it takes some least share of noise to
explain it away (compare Cinelli and Hazlett, 2020).
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import permutations
from typing import TypeVar

import numpy as np
from scipy import stats

from smkem._checks import choice, whole_number
from smkem._components.smooth import Colored
from smkem._components.structure import Structure
from smkem._components.white import White
from smkem._constants import CHOICE_LEVEL, DEFAULT_MAX_NOISE, NEIGHBOURHOOD
from smkem._estimation.ascent import finished, maximize
from smkem._estimation.fit import Fit
from smkem._estimation.objective import seen_by
from smkem._estimation.plain import PlainVAR, plain_of_likelihood
from smkem._estimation.starts import Starts, admissible
from smkem._likelihood.interface import Likelihood
from smkem._links import hypotheses
from smkem._links.in_bands import band_pvalues
from smkem._links.neighbourhoods import Neighbourhoods
from smkem._links.ratio import (
    KINDS,
    Outcome,
    adjusted,
    f_pvalues,
    least_squares_test,
    likelihood_ratios,
    warn_about,
)
from smkem._parallel import one_blas_thread, parallel_map, progress_bar
from smkem._selection.estimate import Links
from smkem._types import FloatArray, IntArray, Seed, Sides

Answer = TypeVar("Answer")
ANY_NOISE, WHITE_NOISE, NO_NOISE = "any noise", "white noise", "no noise"
_TOLERANCE = 0.01
# The bounds between which `noise_needed` is interpolated. Links share the full fit at each.
_SHARES = (0.0, 0.005, 0.02, 0.06, 0.12, 0.2, 0.33, 0.55, DEFAULT_MAX_NOISE)


class LinkTests:
    """Holds a model's fits with and without each link. Each is made when first needed, and once.

    The tests are of the first ``lags`` lags. ``widest`` is the same model with as much noise as
    `noise_needed` looks for, unless ``structure`` has that already. ``least_squares`` is the model
    without its noise, if that is a regression. ``covariance`` gives that of ``theta``, if another
    kind than the usual was asked for. Of many channels, only neighbourhoods are fitted.
    """

    def __init__(
        self,
        structure: Structure,
        likelihood: Likelihood,
        lags: int,
        widest: Structure | None = None,
        least_squares: PlainVAR | None = None,
        covariance: Callable[[], FloatArray] | None = None,
    ) -> None:
        self.structure, self.likelihood = seen_by(structure, likelihood), likelihood
        self.lags, self.least_squares = lags, least_squares
        self._widest, self._covariance = widest, covariance
        self._ratios: dict[frozenset[int], Outcome] = {}
        self._bounded: dict[float, LinkTests] = {}
        self._parts: dict[tuple[int, ...], LinkTests] = {}

    def name(self, kind: str) -> str:
        return KINDS[kind]

    @cached_property
    def fitted(self) -> Fit:
        tolerance = max(_TOLERANCE, self.structure.negligible_gain)
        with progress_bar("Fitting the tests' model", None) as bar:
            return maximize(
                self.structure,
                self.likelihood,
                tolerance=tolerance,
                warm=not self.structure.has_noise,
                on_step=bar.update,
            )

    @cached_property
    def top(self) -> Fit:
        return finished(self.fitted)

    def positions(self, link: Sides) -> IntArray:
        """The coefficients that are zero if the link is absent."""
        positions = self.structure.link_positions(link[0], link[1], self.lags)
        return self.structure.testable(positions)

    def ratios(self, restrictions: Sequence[IntArray]) -> list[Outcome]:
        keys = list(map(frozenset, restrictions))
        if new := {k: z for k, z in zip(keys, restrictions, strict=True) if k not in self._ratios}:
            found = likelihood_ratios(self.top, list(new.values()))
            self._ratios.update(zip(new, found, strict=True))
        return [self._ratios[key] for key in keys]

    # The same data and order, under other assumptions about the noise.

    def _in(self, structure: Structure) -> "LinkTests":
        return LinkTests(structure, self.likelihood, self.lags)

    @cached_property
    def widest(self) -> "LinkTests":
        return self if self._widest is None else self._in(self._widest)

    @cached_property
    def _white(self) -> "LinkTests":
        return self._in(_with_white_noise(self.widest.structure))

    @cached_property
    def _without_noise(self) -> "LinkTests":
        return self._in(self.structure.with_noise(()))

    @cached_property
    def _shrunk_plain(self) -> Fit:
        """Under the same prior on the lags, which by itself improves a long VAR."""
        plain = self.structure.with_noise(())
        return self._in(replace(plain, signal=replace(plain.signal, keeps_ridge=True))).top

    def _refits(self, links: list[Sides], assumption: str | None) -> list[Outcome]:
        tests = self.widest
        if assumption is None or (assumption == NO_NOISE and not self.structure.has_noise):
            tests = self
        elif assumption == NO_NOISE:
            tests = self._without_noise
        elif assumption == WHITE_NOISE and assumption_of(tests.structure) == ANY_NOISE:
            tests = self._white
        return tests.ratios(list(map(tests.positions, links)))

    def leads(self, links: list[Sides], *, without: bool) -> list[float]:
        """In AIC, over the VAR without noise: of the full model, or of that ``without`` a link."""
        if not self.structure.has_noise or self.structure.has_indicators:
            # Two indicators that differ cannot both be exact.
            return [np.inf if self.structure.has_noise else -np.inf] * len(links)
        full, plain = self.top, self._shrunk_plain
        rival = plain.loglike - plain.effective_parameters + full.effective_parameters
        if not without:
            return [2 * (full.loglike - rival)] * len(links)
        return [2 * (each.null_loglike + each.df - rival) for each in self._refits(links, None)]

    def noise_needed(self, link: Sides, noise_free: float, level: float) -> float:
        """The bound on the noise at which a link's p-value rises from ``noise_free`` to ``level``.

        A bisection of fixed bounds finds it, so the model's own bound plays no part. Each has fits
        of its own: from a neighbour's estimate an ascent stays on that one's ridge.
        """

        def margin(pvalue: float) -> float:
            return float(np.subtract(*np.sqrt(stats.chi2.isf([max(pvalue, 1e-300), level], 1))))

        def margin_in(tests: LinkTests) -> float:
            return margin(tests._refits([link], None)[0].pvalue)

        low, high = 0, len(_SHARES) - 1
        margins = {low: margin(noise_free), high: margin_in(self.widest)}
        if margins[high] > 0 or not margins[low] > 0:
            return np.inf if margins[high] > 0 else 0.0
        while high - low > 1:
            middle = (low + high + 1) // 2
            bounded = self._in(bounded_by(self.widest.structure, _SHARES[middle]))
            margins[middle] = margin_in(self._bounded.setdefault(_SHARES[middle], bounded))
            low, high = (middle, high) if margins[middle] > 0 else (low, middle)
        roots = np.sqrt([_SHARES[high], _SHARES[low]])
        return float(f"{np.interp(0, [margins[high], margins[low]], roots) ** 2:.2g}")

    # Many channels.

    @cached_property
    def _plain(self) -> PlainVAR:
        order = self.structure.order
        return self.least_squares or plain_of_likelihood(self.likelihood, self.lags, order)

    @cached_property
    def neighbourhoods(self) -> Neighbourhoods | None:
        """None if the links are tested in the whole model."""
        structure = self.structure
        is_divisible = structure.signal.is_divisible and structure.free[structure.sigma_part].all()
        is_many = is_divisible and structure.channels > NEIGHBOURHOOD
        return Neighbourhoods(self._plain) if is_many else None

    @property
    def longest_fit(self) -> Fit:
        """A fit of all channels at the tests' order: of many channels, the Yule-Walker one."""
        if self.neighbourhoods is None:
            return self.fitted
        plain = self.structure.with_noise(())
        start = admissible(plain, Starts(plain, self.likelihood).with_noise(0))
        return Fit.at(plain.at(start), self.likelihood)

    def locally(
        self, work: Callable[["LinkTests", list[Sides]], Sequence[Answer]], links: list[Sides]
    ) -> list[Answer]:
        """``work`` gets the tests of each neighbourhood and its links, in its own numbering."""
        if self.neighbourhoods is None:
            with one_blas_thread():
                return list(work(self, links)) if links else []
        rows: dict[tuple[int, ...], list[int]] = {}
        for row, link in enumerate(links):
            rows.setdefault(self.neighbourhoods.of(link), []).append(row)
        tasks = []
        for channels, members in rows.items():
            local = [[list(map(channels.index, side)) for side in links[row]] for row in members]
            tasks.append((self._parts.get(channels) or self._part(np.array(channels)), local))
        done = parallel_map(partial(_with_tests, work), tasks, "Neighbourhoods")
        answers: dict[int, Answer] = {}
        for (channels, members), (part, found) in zip(rows.items(), done, strict=True):
            self._parts[channels] = part  # a worker's copy has the fits
            answers.update(zip(members, found, strict=True))
        return [answers[row] for row in range(len(links))]

    def _part(self, channels: IntArray) -> "LinkTests":
        own = self.structure.of_channels(channels), self.likelihood.of_channels(channels)
        return LinkTests(*own, self.lags, self._widest and self._widest.of_channels(channels))

    # The tests.

    @property
    def is_least_squares(self) -> bool:
        """Whether the tests are those of a regression."""
        return self.least_squares is not None and not self.structure.has_noise

    def under(
        self, assumption: str | None, links: list[Sides], alpha: float = CHOICE_LEVEL
    ) -> list[Outcome]:
        """The likelihood ratios under an assumption about the noise; None is the model's own."""
        exact = self.least_squares
        if exact and (assumption or assumption_of(self.structure)) == NO_NOISE:
            return [least_squares_test(exact, link[0], link[1], "lr") for link in links]
        work = partial(LinkTests._refits, assumption=assumption)
        if self.neighbourhoods is None:
            return self.locally(work, links)
        outcomes = [least_squares_test(self._plain, link[0], link[1], "lr") for link in links]
        rows = [row for row, each in enumerate(outcomes) if each.pvalue <= max(alpha, CHOICE_LEVEL)]
        for row, refit in zip(rows, self.locally(work, [links[row] for row in rows]), strict=True):
            outcomes[row] = max(refit, outcomes[row], key=lambda each: each.pvalue)
        return outcomes

    def of_links(
        self,
        links: list[Sides],
        kind: str,
        alpha: float = CHOICE_LEVEL,
        draws: int = 199,
        rng: Seed = None,
    ) -> list[Outcome]:
        """Without noise the tests are those of least squares, as in statsmodels."""
        choice(kind, "kind", KINDS)
        restrictions, plain = list(map(self.positions, links)), self.least_squares
        if kind == "lr":
            warn_about(outcomes := self.under(None, links, alpha))
            return outcomes
        if plain and self.is_least_squares and not (self._covariance or kind == "bootstrap"):
            return [least_squares_test(plain, link[0], link[1], kind) for link in links]
        return self.outcomes(restrictions, kind, draws, rng)

    def outcomes(
        self, restrictions: list[IntArray], kind: str, draws: int, rng: Seed
    ) -> list[Outcome]:
        """The test that each set of positions in the whole model is zero."""
        choice(kind, "kind", KINDS)
        fitted = self.fitted
        restrictions = [fitted.structure.testable(zeros) for zeros in restrictions]
        if kind == "lr":
            outcomes = self.ratios(restrictions)
        elif kind == "bootstrap":
            count, rng = whole_number(draws, "draws", 19), np.random.default_rng(rng)
            outcomes = [
                hypotheses.bootstrap_test(fitted, each, count, rng) for each in restrictions
            ]
        else:
            cov = self._covariance() if self._covariance else None
            outcomes = [hypotheses.wald_test(fitted, zeros, cov, kind) for zeros in restrictions]
        warn_about(outcomes)
        return outcomes

    def numbers(
        self,
        links: list[Sides],
        kind: str,
        alpha: float = CHOICE_LEVEL,
        draws: int = 199,
        rng: Seed = None,
    ) -> FloatArray:
        """Statistics, degrees of freedom and p-values. A link that is held at zero has no test."""
        structure, numbers = self.structure, np.tile([np.nan, 0, np.nan], (len(links), 1))
        rows = [
            row
            for row, link in enumerate(links)
            if (structure.fixed[structure.link_positions(link[0], link[1])] != 0).any()
        ]
        outcomes = self.of_links([links[row] for row in rows], kind, alpha, draws, rng)
        for row, outcome in zip(rows, outcomes, strict=True):
            numbers[row] = outcome.statistic, outcome.df, outcome.pvalue
        return numbers.T

    def in_bands(self, links: list[Sides], edges: FloatArray, adjust: str | None) -> FloatArray:
        """P-values and adjusted ones, as (band, link). None is smaller than the whole link's."""
        whole = self.numbers(links, "lr")[2]
        pvalues, rows = np.tile(whole, (len(edges), 1)), np.flatnonzero(np.isfinite(whole))
        if self.neighbourhoods is not None:  # where only links that are found have been fitted
            rows = np.flatnonzero(whole <= CHOICE_LEVEL)
        found = self.locally(partial(_band_pvalues, edges), [links[row] for row in rows])
        pvalues[:, rows] = np.maximum(np.reshape(found, (-1, len(edges))).T, whole[rows])
        of_all = adjusted(pvalues.ravel(), adjust).reshape(pvalues.shape)
        return np.array([pvalues, np.maximum(of_all, adjusted(whole, adjust))])

    def absent_links(self) -> tuple[Links, bool]:
        """Those that the tests do not find, and whether the plain VAR finds one of them.

        Among many channels there are always such links, so none is named.
        """
        pairs = list(permutations(range(len(self.structure.signal.signal_names)), 2))
        if self.neighbourhoods is not None or not pairs:
            return (), False
        links = [[[caused], [causing]] for caused, causing in pairs]
        is_absent = np.array([each.pvalue > CHOICE_LEVEL for each in self.under(None, links)])
        plain_finds = adjusted(f_pvalues(self._plain, links), "holm") <= CHOICE_LEVEL
        absent = tuple(pairs[row] for row in np.flatnonzero(is_absent))
        return absent, bool((is_absent & plain_finds).any())


def _with_tests(
    work: Callable[[LinkTests, list[Sides]], Sequence[Answer]], task: tuple[LinkTests, list[Sides]]
) -> tuple[LinkTests, Sequence[Answer]]:
    return task[0], work(*task)


def _band_pvalues(edges: FloatArray, tests: LinkTests, links: list[Sides]) -> list[FloatArray]:
    return band_pvalues(edges, tests.top, tests.lags, links)


def assumption_of(structure: Structure) -> str:
    """The widest assumption that a model covers."""
    if not structure.has_noise:
        return NO_NOISE
    is_smooth = any(isinstance(other, Colored) for other in structure.others)
    return ANY_NOISE if is_smooth else WHITE_NOISE


def _with_white_noise(structure: Structure) -> Structure:
    """On the channels that have any noise; if none has, on all whose noise is not known."""
    noisy = structure.noisy if structure.has_noise else range(structure.channels)
    names = tuple(structure.names[i] for i in noisy if i not in structure.known_noise)
    return structure.with_noise([White(channels=names, label="white")] if names else [])


def bounded_by(structure: Structure, share: float) -> Structure:
    return replace(structure, max_noise=np.full(structure.channels, share))


def widened(structure: Structure) -> Structure | None:
    """With as much noise as ``noise_needed`` looks for; None if it has that already."""
    if structure.has_noise and structure.bounds.min() >= DEFAULT_MAX_NOISE:
        return None
    noisy = structure if structure.has_noise else _with_white_noise(structure)
    return bounded_by(noisy, DEFAULT_MAX_NOISE) if noisy.has_noise else None
