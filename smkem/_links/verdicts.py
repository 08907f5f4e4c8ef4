"""From the tests of every link to a word for each.

A test that fails to reject is no evidence that noise made a link up. That verdict needs a noisy
model without the link that predicts the data better than the plain VAR. And a link that is found is
doubted if instantaneous mixing, such as volume conduction, can explain it.
"""

from collections import ChainMap
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from smkem._constants import (
    AIC_MARGIN,
    CLEAR_Z,
    DEFAULT_MAX_NOISE,
    FEW_CHANNELS,
    FINDING_LEVEL,
    MIXING_BIN,
    MIXING_SINES,
)
from smkem._estimation.fit import Fit
from smkem._estimation.plain import PlainVAR, fit_plain
from smkem._inference.diagnostics import smooth_part
from smkem._likelihood.periodogram import Frequencies, Periodogram
from smkem._likelihood.recording import Calendar
from smkem._likelihood.whittle import SpectralLikelihood
from smkem._links.ratio import adjusted, f_pvalues, warn_about
from smkem._links.tests import ANY_NOISE, NO_NOISE, WHITE_NOISE, LinkTests, assumption_of
from smkem._parallel import one_blas_thread
from smkem._selection.capacity import covers_data
from smkem._selection.setup import Setup
from smkem._types import BoolArray, FloatArray, Sides

LINK, HIDDEN, MADE_UP, NO_LINK = "link", "hidden by noise", "made up by noise", "no link"
INCONCLUSIVE = "inconclusive"


_PREPARATION = "it stands only without this step of preparation: "
_KNOWN = "it stands only if the known noise is ignored"
_PLAIN_ALONE = "it stands only in the plain VAR, and there by a small margin"
_UNIT_ROOT = "it stands if the series are stationary, which the data do not show"
_NO_NOISE = "it stands if there is no noise; tests by unit allow for none"
_NOTHING_LAGS = "it stands if there is no instantaneous mixing, for the cross-spectrum shows no lag"
_LEAK = "it stands if there is no instantaneous mixing, which the opposite link would turn into it"


class Evidence(NamedTuple):
    """What decides about one link."""

    is_found: bool
    plain_finds: bool
    survives: str
    noise_needed: float
    beats_plain: bool  # whether noise, with the link only if it is found, is the better model
    objection: str  # why a link that is found may be none, or one that is not may be there


def with_verdicts(
    table: pd.DataFrame,
    tests: LinkTests,
    setup: Setup,
    links: list[Sides],
    has_shrunk: BoolArray,
    sensitivity: bool | None,
) -> pd.DataFrame:
    """Only a link whose estimate ``has_shrunk`` for noise may be called made up."""
    with one_blas_thread():
        if setup.pooled:
            evidence = _evidence(table, tests, setup, links, has_shrunk, sensitivity)
        else:
            evidence = _evidence_by_unit(table, tests, links)
    words = [verdict(each) for each in evidence]
    return table.assign(
        verdict=[word for word, _ in words],
        reason=[reason for _, reason in words],
        survives=[each.survives for each in evidence],
        noise_needed=np.array([each.noise_needed for each in evidence]),
    )


def verdict(evidence: Evidence) -> tuple[str, str]:
    """The verdict, and the reason for an inconclusive one."""
    if evidence.objection:
        return INCONCLUSIVE, evidence.objection
    if evidence.is_found:
        return HIDDEN if evidence.beats_plain and not evidence.plain_finds else LINK, ""
    if not evidence.plain_finds:
        return NO_LINK, ""
    if evidence.beats_plain:
        return MADE_UP, ""
    stands = "the noise is white" if evidence.survives == WHITE_NOISE else "there is no noise"
    return INCONCLUSIVE, f"it stands if {stands}; {explained_away(evidence.noise_needed)}"


def _evidence(
    table: pd.DataFrame,
    tests: LinkTests,
    setup: Setup,
    links: list[Sides],
    has_shrunk: BoolArray,
    seeks: bool | None,
) -> list[Evidence]:
    structure, pvalues = tests.structure, table["pvalue"].to_numpy()
    alpha, adjust = table.attrs["alpha"], table.attrs["adjust"]
    found = (table["pvalue_adj"] <= alpha).to_numpy()
    plain_finds = (table["plain_pvalue_adj"] <= alpha).to_numpy() & np.isfinite(pvalues)
    levels = np.full(len(links), np.nan)
    for row in np.flatnonzero(found | plain_finds):
        levels[row] = own_level(pvalues, int(row), alpha, adjust)

    def of_rows(rows: BoolArray, values: Callable[[list[Sides]], Sequence[float]]) -> FloatArray:
        spread = np.full(len(links), np.nan)
        spread[rows] = values([links[row] for row in np.flatnonzero(rows)])
        return spread

    def under(assumption: str, rows: BoolArray) -> FloatArray:
        return of_rows(rows, lambda some: [x.pvalue for x in tests.under(assumption, some, alpha)])

    def lead(rows: BoolArray, *, without: bool) -> FloatArray:
        return of_rows(rows, partial(tests.locally, partial(LinkTests.leads, without=without)))

    # The widest assumption under which each link stands, of those that are tried.
    seeks = structure.channels <= FEW_CHANNELS if seeks is None else seeks
    widest, is_own = assumption_of(tests.widest.structure), tests.widest is tests
    always = found if is_own else under(widest, found & seeks) <= levels
    is_open = (found | plain_finds) & ~always
    # Several indicators cannot all be exact, so only least squares on the first can say.
    can_be_exact = bool(tests.least_squares) or not structure.has_indicators
    noise_free = under(NO_NOISE, is_open & can_be_exact)
    stands = noise_free <= levels
    is_tried = (stands | found) & is_open & (widest == ANY_NOISE) & (is_own or seeks)
    cases = [always, under(WHITE_NOISE, is_tried) <= levels, stands]
    # Where all noise is known, no other was tried.
    known = structure.known_noise
    is_all_known = len(known) == structure.channels
    widest, seeks = (WHITE_NOISE, False) if is_all_known else (widest, seeks)
    survives = np.select(cases, [widest, WHITE_NOISE, NO_NOISE], "").tolist()

    needed = np.where(always & plain_finds & (not is_all_known), np.inf, np.nan)
    for row in np.flatnonzero(is_open & plain_finds & seeks):
        work = partial(_noise_needed, noise_free[row], levels[row])
        (share,) = tests.locally(work, [links[row]])
        # The search interpolates, and must not contradict the model's own test.
        bounds = structure.bounds if structure.has_noise else np.zeros(1)
        needed[row] = max(share, bounds.min()) if found[row] else min(share, bounds.max())

    # Noise makes a link out of another; without one it takes more to blame it.
    linked = {channel for row in np.flatnonzero(found) for side in links[row] for channel in side}
    is_beside = np.array([bool(linked & {*link[0], *link[1]}) for link in links], dtype=bool)
    is_hidden = found & ~plain_finds & table["plain_pvalue"].notna().to_numpy()
    is_gone = plain_finds & stands & has_shrunk & (pvalues > 2 * alpha) & ~found
    shows_noise = bool(known) or (setup.masks_spikes and not _is_economic(setup))
    leads = lead(is_hidden & (not shows_noise), without=False)
    leads = np.where(is_gone, lead(is_gone, without=True), leads)
    beats_plain = leads > np.where(is_gone & is_beside, 0, AIC_MARGIN)
    beats_plain |= is_hidden & shows_noise

    objections = mixing_objections(tests, setup, links, found)
    if setup.integrated and setup.assumptions["integration"].is_chosen:
        if_stationary = f_pvalues(fit_plain(setup.unadjusted, tests.lags), links)
        for row in np.flatnonzero(
            (adjusted(if_stationary, adjust) <= alpha) & ~found & ~plain_finds
        ):
            objections[row] = _UNIT_ROOT
    removed = np.flatnonzero(plain_finds & ~found & ~stands)
    steps = list(_plain_by_step(setup, tests.lags)) if len(removed) else []
    for row in removed:
        after = (
            step for step, plain in steps if not f_pvalues(plain, [links[row]])[0] <= levels[row]
        )
        objections[row] = next((_PREPARATION + step for step in after), "")
        if not objections[row] and known and has_shrunk[row] and pvalues[row] > 2 * alpha:
            beats_plain[row] = True
        elif not objections[row]:
            objections[row] = _KNOWN if known else _PLAIN_ALONE
    columns = found, plain_finds, survives, needed, beats_plain, objections
    return [Evidence(*each) for each in zip(*columns, strict=True)]


def _evidence_by_unit(table: pd.DataFrame, tests: LinkTests, links: list[Sides]) -> list[Evidence]:
    """Noise is ruled out as the cause of a link if the pooled model, which has it, agrees."""
    alpha, structure, pooled = table.attrs["alpha"], tests.structure, np.ones(len(links))
    found = (table["pvalue_adj"] <= alpha).to_numpy()
    if structure.has_noise:
        warn_about(outcomes := tests.under(None, [links[row] for row in np.flatnonzero(found)]))
        pooled[found] = [each.pvalue for each in outcomes]
    stands = adjusted(pooled, table.attrs["adjust"]) <= alpha
    survives = np.select([stands, found], [assumption_of(structure), NO_NOISE], "").tolist()
    objections = np.where(found & ~stands & structure.has_noise, _NO_NOISE, "").tolist()
    rows = zip(found, table["plain_pvalue_adj"] <= alpha, survives, objections, strict=True)
    return [Evidence(own, plain, widest, np.nan, False, why) for own, plain, widest, why in rows]


def _noise_needed(
    noise_free: float, level: float, tests: LinkTests, links: list[Sides]
) -> list[float]:
    return [tests.noise_needed(link, noise_free, level) for link in links]


def _plain_by_step(setup: Setup, lags: int) -> Iterator[tuple[str, PlainVAR | None]]:
    """Each step of preparation that was taken, with the plain VAR of the data so far."""
    calendar, seasons = setup.calendar, replace(setup.calendar, breaks=())
    # Each with the fields that undo it.
    steps: dict[str, dict[str, Any]] = {
        "time effects": {"time_effects": False},
        "a mean for each trial": {"trial_effects": False, "trial_drifts": False},
        "seasonal means": {"calendar": Calendar()} if seasons else {},
        "masking outliers": {"masks_outliers": False},
        "a trend": {"has_trend": False},
        "breaks": {"calendar": seasons} if calendar.breaks else {},
        "a moving variance": {"volatility": None} if setup.moving_variance else {},
    }
    for words, undone in list(steps.items()):
        del steps[words]
        if any(getattr(setup, name) for name in undone):
            so_far = setup.changed(**ChainMap(*steps.values()))
            yield words, fit_plain(so_far.exact, lags, setup.integrated)
    if setup.frequencies != Frequencies():
        yield "leaving out frequencies, for a band or lines", None


def own_level(pvalues: FloatArray, row: int, alpha: float, method: str | None) -> float:
    """The largest p-value at which one link is significant, the others being as they are."""
    others = np.sort(np.delete(pvalues, row))
    others = others[np.isfinite(others)]
    count = len(others) + 1
    if method in (None, "bonferroni"):
        return alpha / count if method else alpha
    if method == "holm":  # each of the others that is rejected first leaves this one more room
        rejected = np.cumprod(others <= alpha / np.arange(count, 1, -1)).sum()
        return float(alpha / (count - rejected))
    step = alpha / count / (np.sum(1 / np.arange(1, count + 1)) if method == "fdr_by" else 1)
    ranks = np.arange(2, count + 1)
    return float(step * ranks[others <= step * ranks].max(initial=1))


def explained_away(share: float) -> str:
    if not np.isfinite(share):
        return "noise can explain it"
    return f"noise of {in_percent(share)} of a channel's variance can explain it"


def in_percent(share: float) -> str:
    """A value of ``noise_needed``."""
    if np.isinf(share):
        return f"over {DEFAULT_MAX_NOISE:.0%}"
    return f"{share:.0%}" if share >= 0.01 else "under 1%"


def _is_economic(setup: Setup) -> bool:
    return setup.dataset.is_dated or setup.dataset.is_panel or bool(setup.aggregates)


def checks_mixing(tests: LinkTests, setup: Setup) -> bool:
    """Sensors may mix their sources, which the periodogram of stationary channels can show."""
    is_bounded = setup.max_noise is not None and max(setup.max_noise) < DEFAULT_MAX_NOISE
    is_other = _is_economic(setup) or setup.integrated or setup.indicators
    return tests.structure.has_noise and not (is_bounded or is_other)


def mixing_objections(
    tests: LinkTests, setup: Setup, links: list[Sides], found: BoolArray
) -> list[str]:
    """How mixing can explain each link that is found, if it can."""
    words, rows = [""] * len(links), np.flatnonzero(found & checks_mixing(tests, setup))
    linked = [links[row] for row in rows]
    for both_ways in (False, True):
        own = [row for row in rows if (links[row][::-1] in linked) == both_ways]
        reasons = tests.locally(partial(_mixing, both_ways), [links[row] for row in own])
        for row, reason in zip(own, reasons, strict=True):
            words[row] = reason
    return words


def _mixing(both_ways: bool, tests: LinkTests, links: list[Sides]) -> list[str]:
    """Mixed sources that do not interact have a real cross-spectrum, since nothing lags.

    Where one source does drive another, a leak between their sensors makes the opposite link too.
    """
    spectral = tests.likelihood
    if not isinstance(spectral, SpectralLikelihood):
        spectral = SpectralLikelihood(spectral.recording, Frequencies())
        if not covers_data(spectral.segments):
            return [""] * len(links)

    def reason(caused: int, causing: int) -> str:
        coherency, freqs, weights = _coherency(spectral.periodogram, caused, causing)
        # Both scores have the variance 1 / weights if the channels are unrelated.
        instant = np.sqrt(2) * coherency.real
        is_mixed = abs(weights @ instant) >= CLEAR_Z * np.sqrt(weights.sum())
        if not (is_mixed or _is_smooth(instant, freqs, weights, odd=False, level=1e-6)):
            return ""
        lagged = np.sqrt(2) * coherency.imag / np.sqrt(np.maximum(1 - coherency.real**2, 1e-12))
        if not _is_smooth(lagged, freqs, weights, odd=True, level=FINDING_LEVEL):
            return _NOTHING_LAGS
        return _LEAK if both_ways and _leak_explains(tests.fitted, caused, causing) else ""

    # Between groups one must hold for every pair.
    of_pairs = ([reason(i, j) for i in caused for j in causing] for caused, causing in links)
    return [reasons[0] if all(reasons) else "" for reasons in of_pairs]


def _leak_explains(fitted: Fit, caused: int, causing: int) -> bool:
    """Whether the link is gone once some of the cause's source is taken out of its effect.

    Leaks between two sensors have one sign, so the innovations' regression bounds them.
    """
    coefs, sigma = fitted.parameters.coefs, fitted.parameters.sigma
    pair = [caused, causing]
    positions = fitted.structure.coef_positions[:, pair][:, :, pair].reshape(len(coefs), 4)
    cov = fitted.fisher_covariance[np.ix_(positions.ravel(), positions.ravel())]
    for leak in np.linspace(0, 1.25 * sigma[caused, causing] / sigma[causing, causing], 41):
        # The link's coefficients in the unmixed system, from the pair's four at each lag.
        weights = np.kron(np.eye(len(coefs)), [leak, 1, -(leak**2), -leak])
        left = weights @ fitted.theta[positions.ravel()]
        statistic = left @ np.linalg.pinv(weights @ cov @ weights.T, hermitian=True) @ left
        if stats.chi2.sf(statistic, len(coefs)) > FINDING_LEVEL:
            return True
    return False


def _coherency(
    seen: Periodogram, first: int, second: int
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """In bins that are pooled until each has enough frequencies for its own power to be known."""
    groups = np.floor(np.cumsum(seen.weights) / max(MIXING_BIN, 1.01 * seen.weights.max()))
    starts = np.flatnonzero(np.diff(groups, prepend=-1))
    pair = seen.matrices[:, [first, second]][:, :, [first, second]]
    sums = np.add.reduceat(pair * seen.weights[:, None, None], starts)
    weights = np.add.reduceat(seen.weights, starts)
    coherency = sums[:, 0, 1] / np.sqrt((sums[:, 0, 0] * sums[:, 1, 1]).real)
    return coherency, np.add.reduceat(seen.weights * seen.freqs, starts) / weights, weights


def _is_smooth(
    scores: FloatArray, freqs: FloatArray, weights: FloatArray, *, odd: bool, level: float
) -> bool:
    """Whether the scores have a part that few waves explain, or that more do."""
    tests = (smooth_part(scores[:, None], freqs, weights, count, odd=odd) for count in MIXING_SINES)
    return bool(min(stats.chi2.sf(*test) for test in tests) < level / len(MIXING_SINES))
