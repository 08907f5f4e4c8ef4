"""The estimate's model: the least noise that explains the tests, at the order that AIC picks.

A test must doubt, and an estimate must commit. In a long model with any smooth noise the sizes are
not identified, so the priors would place them. And by AIC alone smooth noise wins too often, since
a channel's own background passes for noise.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from smkem._components.base import Component, Context, describe_noise, resolve_all
from smkem._components.structure import Parameters, Structure
from smkem._components.white import White
from smkem._constants import AIC_MARGIN, CHOICE_LEVEL, MANY_TRIALS, MATRIX_COEFFICIENTS
from smkem._estimation.ascent import finished, maximize
from smkem._estimation.fit import Fit
from smkem._estimation.starts import Starts
from smkem._likelihood.interface import Likelihood
from smkem._likelihood.periodogram import Frequencies
from smkem._likelihood.whittle import SpectralLikelihood
from smkem._parallel import progress_bar
from smkem._selection.long_model import plain_order, smooth_noise
from smkem._selection.options import Options
from smkem._selection.setup import Assumption, Setup
from smkem._spectral.granger import Influence, StateSpace
from smkem._types import IntArray

NONE, WHITE, SMOOTH = CLASSES = "none", "white", "smooth"
# Each is about a third more than the last, and neighbours in between would differ little.
ORDERS = (1, 2, 3, 4, 6, 8, 11, 15, 20, 27)
# Criteria differ by whole units, so a rough ascent is enough.
_TOLERANCE = 0.06
# In a large model they differ by hundreds. A parameter is then off by 8% of its standard error.
LARGE_SLACK = 30

# The caused channel and the causing one.
Links = tuple[tuple[int, int], ...]


def estimated_model(prepared: Setup, options: Options, absent: Links, plain_errs: bool) -> Setup:
    """The tests did not find the ``absent`` links; ``plain_errs`` if the plain VAR finds one."""
    classes = open_classes(prepared, options)
    chosen, why = candidates(prepared).choose(classes, absent, plain_errs)

    rows = prepared.assumptions
    noise = (*_noise_of(prepared, SMOOTH if chosen.noise == SMOOTH else WHITE), *prepared.lines)
    if options.order is None:
        evidence = f"the best by AIC for this noise, of orders up to the tests' {prepared.order}"
        rows = rows | {"order": Assumption(str(chosen.order), "chosen", evidence)}
    if len(classes) > 1:
        used = describe_noise(prepared.lines if chosen.noise == NONE else noise)
        rows = rows | {"noise": Assumption(used, "chosen", why)}
    fields = {"order": chosen.order, "noise": noise, "noise_is_zero": chosen.noise == NONE}
    setup = prepared.changed(assumptions=rows, is_selected=True, **fields)
    setup.tests, setup.candidates = prepared.tests, prepared.candidates
    setup.start = chosen.at
    return setup


def open_classes(prepared: Setup, options: Options) -> tuple[str, ...]:
    """Those among which the estimate is chosen; none if it is the long model itself."""
    structure = prepared.structure
    if not structure.noisy:
        return (NONE,) * bool(structure.known_noise and options.order is None)
    if options.chooses_noise and not structure.has_indicators:
        return tuple(candidates(prepared).structures)
    return (WHITE,) * (structure.is_white and options.order is None)


class Candidate(NamedTuple):
    noise: str
    at: Parameters
    aic: float

    @property
    def order(self) -> int:
        return self.at.structure.order

    def size(self, links: Links) -> float:
        """Their Granger causality, summed."""
        form = StateSpace.from_var(self.at.stable_coefs, self.at.sigma)
        return float(sum(Influence(form, [j], [[i]]).sizes()[0] for i, j in links))


def _slack(par: float, least: float, value: float) -> float:
    """What may be left to gain. A fit that is far below ``par``, the plain VAR's, may be rough."""
    return max(_TOLERANCE, least, (par - value) / 30 - 1)


class Candidates:
    """A structure for each possible class of noise, and the orders to try. Each is fitted once."""

    def __init__(
        self,
        structures: Mapping[str, Structure],
        orders: Mapping[str, Sequence[int]],
        likelihood: Likelihood,
    ) -> None:
        self.structures, self.orders, self.likelihood = structures, orders, likelihood
        self._fits: dict[tuple[str, int, Links], Candidate] = {}

    def of_channels(self, channels: IntArray) -> "Candidates":
        structures = {name: each.of_channels(channels) for name, each in self.structures.items()}
        return Candidates(structures, self.orders, self.likelihood.of_channels(channels))

    def at(
        self, noise: str, order: int, absent: Links = (), near: Candidate | None = None
    ) -> Candidate:
        """From ``near``, or else the fit with every link. A large one starts an order lower."""
        if (key := (noise, order, absent)) in self._fits:
            return self._fits[key]
        structure = self.structures[noise].with_order(order)
        for caused, causing in absent:
            structure = structure.holding(structure.link_positions([caused], [causing]))
        below = max((each for each in self.orders[noise] if each < order), default=0)
        near = near or self._fits.get((noise, order, ()))
        if near := near or (None if structure.is_small else self._fits.get((noise, below, absent))):
            starts = [structure.carried(near.at.structure, near.at.theta, 0.0)]
        else:  # the shortest models are cheap, and the ones whose optima compete
            starts = Starts(structure, self.likelihood).first()
            starts = starts[: 1 + (structure.is_small and order < 3)]
        rival = self._plain_aic if noise != NONE else np.inf
        slack = partial(
            _slack, structure.free.sum() - rival / 2, LARGE_SLACK * structure.negligible_gain
        )
        estimate = maximize(
            structure, self.likelihood, starts=starts, tolerance=_TOLERANCE, warm=True, slack=slack
        )
        aic = float(2 * estimate.structure.free.sum() - 2 * estimate.loglike)
        return self._fits.setdefault(key, Candidate(noise, estimate.parameters, aic))

    @property
    def _plain_aic(self) -> float:
        return self.best(NONE).aic if NONE in self.structures else np.inf

    def best(self, noise: str, absent: Links = (), shortest: int = 1) -> Candidate:
        """By AIC. The scan ends once longer orders lose, unless the plain VAR is ahead of all."""
        plain, tried = self._plain_aic if noise != NONE else np.inf, []
        orders = [order for order in self.orders[noise] if order >= shortest]
        with progress_bar("Orders", len(orders)) as bar:
            for order in orders:
                tried.append(self.at(noise, order, absent))
                best = min(tried, key=lambda each: each.aic)
                bar.update()
                if tried[-1].aic - best.aic > AIC_MARGIN / 2 and best.aic < plain + AIC_MARGIN:
                    break
        return best

    def choose(
        self, classes: Sequence[str], absent: Links, plain_errs: bool
    ) -> tuple[Candidate, str]:
        """The estimate among these classes, and why.

        The tests did not find the ``absent`` links; ``plain_errs`` if the plain VAR finds one.
        """
        reason = "its order has the lowest AIC"
        if WHITE not in classes:
            return self.best(NONE), reason
        chosen = white = self.best(WHITE)
        if NONE in classes:
            # Where the plain VAR does no harm, noise must show clearly before it is corrected for.
            lead, margin = self.best(NONE).aic - white.aic, AIC_MARGIN / 2 * (not plain_errs)
            chosen = white if lead > margin else self.best(NONE)
            place = "leads" if lead > 0 else "trails"
            reason = f"white noise {place} the plain VAR by {abs(lead):.1f} in AIC"
            reason += f", and needs {margin:g}" * (0 < lead <= margin)
        if not (plain_errs or (absent and chosen.noise == WHITE)):
            return chosen, reason
        without = self.best(WHITE, absent, white.order)
        if without.aic < chosen.aic:
            # A short model that needs a false link to fit is passed over.
            return self.at(WHITE, without.order) if chosen.noise == WHITE else chosen, reason
        if SMOOTH in classes and plain_errs:
            smooth = self.best(SMOOTH, absent)
            if smooth.aic < min(without.aic, chosen.aic + AIC_MARGIN):
                free = self.at(SMOOTH, smooth.order, near=smooth)
                # Noise that leaves those links larger has only taken the channels' own background.
                if free.size(absent) < self.best(NONE).size(absent):
                    return free, (
                        "the plain VAR finds a link that the tests do not, white noise does not "
                        f"explain it, and this leads by {without.aic - smooth.aic:.1f} in AIC"
                    )
        return chosen, reason


def _noise_of(setup: Setup, noise: str) -> tuple[Component, ...]:
    """The components of a class, on the channels that may have any."""
    dataset, structure = setup.dataset, setup.structure
    noisy = [dataset.names[channel] for channel in structure.noisy]
    if noise == NONE or not noisy:
        return ()
    if noise == WHITE and structure.is_white:
        return setup.noise
    band, length = setup.frequencies.edges, max(setup.raw.lengths)
    parts = [White(channels=noisy)] if noise == WHITE else smooth_noise(noisy, cautious=False)
    return resolve_all(parts, Context(dataset.names, dataset.fs or 1.0, band, length))


def candidates(setup: Setup) -> Candidates:
    """The models of each class of noise for these data. An order that was given holds for all."""
    if isinstance(setup.candidates, Candidates):
        return setup.candidates
    longest, long = setup.tested_order, setup.tested_model()
    shortest = setup.tested.shortest if setup.tested else longest
    classes = CLASSES[: 1 + 2 * bool(setup.structure.noisy)]
    structures = {
        noise: setup.changed(
            order=longest, coint_rank=None, noise=(*_noise_of(setup, noise), *setup.lines)
        ).structure
        for noise in ((WHITE,) if setup.structure.has_indicators else classes)
    }
    noisy = [shortest, *(order for order in (*ORDERS, longest) if shortest < order <= longest)]
    plain = noisy = sorted(set(noisy))
    if shortest < longest and long.structure.signal.is_divisible and not setup.known_noise:
        needed = (setup.selection or plain_order(long)).aic
        plain = [int(np.clip(needed, shortest, longest))]
        if setup.structure.channels**2 * plain[0] > MATRIX_COEFFICIENTS:
            noisy = plain  # each ascent takes long, and one at too short an order longest
    orders = {NONE: plain, WHITE: noisy, SMOOTH: noisy}
    likelihood = long.quick_likelihood
    # The estimate will see each trial's slowest waves, which in short trials tell most about noise.
    is_plain = (
        isinstance(likelihood, SpectralLikelihood) and likelihood.frequencies == Frequencies()
    )
    if is_plain and len(setup.raw.trials) >= MANY_TRIALS and not setup.trial_effects:
        likelihood = SpectralLikelihood(setup.recording, Frequencies(keeps_means=True))
    setup.candidates = among = Candidates(structures, orders, likelihood)
    return among


def is_testable(structure: Structure) -> bool:
    """Whether some variance of the noise is free, and none is fixed above zero."""
    fixed = structure.fixed[structure.broad_noise]
    return bool(np.isnan(fixed).any()) and not np.nan_to_num(fixed).any()


def fit_without_noise(structure: Structure, likelihood: Likelihood, **settings: Any) -> Fit:
    """The fit of the structure without its noise, whose starts leave no room for any."""
    bare = structure.with_noise(())
    for name in {"starts", "warm_starts"} & set(settings):
        settings[name] = [bare.carried(structure, start, 0.0) for start in settings[name]]
    return maximize(bare, likelihood, **settings)


def mixture_pvalue(statistic: float, variances: int) -> float:
    """Under the null each variance's estimate is zero half of the time (Self and Liang, 1987)."""
    if statistic <= 0:
        return 1.0
    positive = np.arange(1, variances + 1)
    return float(stats.binom.pmf(positive, variances, 0.5) @ stats.chi2.sf(statistic, positive))


def fit_if_shown(
    structure: Structure, likelihood: Likelihood, **settings: Any
) -> tuple[Fit, float | None]:
    """The fit with noise if the data show it, and else the fit without; and the test's p-value.

    In a short series an estimate of noise that is not there is large, and distorts the rest. The
    likelihood ratios allow for it all the same. A fit that did not converge is not tested.
    """
    estimate = maximize(structure, likelihood, **settings)
    if not estimate.converged:
        return estimate, None
    null = fit_without_noise(structure, likelihood, tolerance=0.01, warm=True)
    factor = 1.0  # a model without room for its covariance has rows by the thousand
    if structure.has_room_for_matrices:
        factor = finished(estimate).sims_factor
    count = int(structure.free[structure.noise_part].sum())
    pvalue = mixture_pvalue(2 * factor * (estimate.loglike - null.loglike), count)
    if pvalue < CHOICE_LEVEL:
        return estimate, pvalue
    own = {name: value for name, value in settings.items() if not name.endswith("starts")}
    return fit_without_noise(structure, likelihood, **own), pvalue
