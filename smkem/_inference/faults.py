"""Faults of a recording that the model does not allow for, each with the option that would."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import stats

from smkem._components.base import Component, Context, resolve_all
from smkem._components.smooth import Colored
from smkem._components.white import White
from smkem._constants import (
    EDGE_FACTOR,
    FAULT_LEVEL,
    FINDING_LEVEL,
    NEIGHBOURHOOD,
    OVERSAMPLED,
    SCREENED_VALUES,
    SCREENING_ROWS,
)
from smkem._data import Dataset
from smkem._estimation.fit import Fit
from smkem._likelihood.recording import Recording, Segment
from smkem._likelihood.whittle import SpectralLikelihood
from smkem._notes import Note, Remedy, chance, number, option
from smkem._selection import panels, trends
from smkem._selection.capacity import covers_data, shows_detail
from smkem._selection.outliers import estimate_volatility
from smkem._selection.setup import Setup
from smkem._selection.spectrum import find_band, find_lines, find_notches


def unmodelled(fitted: Fit, setup: Setup) -> Iterator[str]:
    """What was chosen from the data has been looked at already."""
    dataset, assumptions = setup.dataset, setup.assumptions
    if (top := setup.frequencies.edges[1]) < OVERSAMPLED:
        share = 2.5 * top
        rate = f"{share:.0%} of their rate"
        if dataset.fs:
            rate = f"about {math.ceil(share * dataset.fs)} Hz"
        yield (
            "The data are oversampled: their band ends far below the Nyquist frequency, so the "
            f"lags span little time and links can be missed. Resample them to {rate}."
        )
    recording = _head(fitted.likelihood.recording)
    unchosen = {name for name, assumption in assumptions.items() if not assumption.is_chosen}
    yield from _of_trials(recording, setup, "trial effects" in unchosen)
    defaults = {name for name, row in assumptions.items() if row.source == "default"}
    yield from _of_calendar(fitted.likelihood.recording, setup, defaults)
    if recording.observed_rows < SCREENING_ROWS or setup.needs_exact:
        return
    if "variance" in unchosen and not setup.moving_variance:
        volatility = estimate_volatility(recording)
        if volatility is not None and volatility.is_needed:
            spread = f"{volatility.spread:.1f}-fold between {dataset.trial_word}s or in time"
            what = f"The data's variance moves: their scale varies {spread}"
            yield _fault(what, option("variance", "moving"))
    spectral = SpectralLikelihood(recording, setup.frequencies)
    if not covers_data(spectral.segments):
        return
    detailed = shows_detail(spectral.segments)
    filtered = list(_of_filters(spectral, dataset)) if "band" in unchosen and detailed else []
    yield from filtered
    if "noise" in unchosen:
        sinusoids = list(_of_lines(spectral, dataset.fs)) if detailed else []
        yield from sinusoids
        if not (filtered or sinusoids):
            yield from _of_colour(fitted, spectral)


def _fault(what: str, remedy: Remedy) -> Note:
    return Note("{what}, which makes false links. Use {}.", remedy, what=what)


def _head(recording: Recording) -> Recording:
    room = SCREENED_VALUES // recording.channels
    if sum(recording.lengths) <= room:
        return recording
    longest = max(room // min(len(recording.trials), 10), 1)
    pieces = [
        Segment(trial, 0, min(length, longest)) for trial, length in enumerate(recording.lengths)
    ]
    count = np.searchsorted(np.cumsum([piece.stop for piece in pieces]), room) + 1
    return recording.cut(pieces[:count])


def _of_trials(recording: Recording, setup: Setup, check_means: bool) -> Iterator[str]:
    dataset = setup.dataset
    if len(recording.trials) < 2:
        return
    if check_means and not setup.trial_effects:
        if dataset.baseline_corrected:
            what = "The epochs are baseline-corrected, which shifts each. Use {}."
            yield Note(what, option("trial_effects", True))
        elif panels.removed_terms(recording) == 2:
            yield _fault(f"Each {dataset.trial_word} is detrended", option("noise", "auto"))
        elif (pvalue := panels.offsets_pvalue(recording)) < FAULT_LEVEL:
            what = f"The {dataset.trial_word}s have different means ({chance(pvalue)})"
            yield _fault(what, option("trial_effects", True))
    is_open = not (setup.remove_evoked or dataset.is_panel)
    if is_open and (pvalue := panels.evoked_pvalue(recording)) < FAULT_LEVEL:
        what = "The trials share an evoked response, or a common course in time"
        yield _fault(f"{what} ({chance(pvalue)})", option("remove_evoked", True))


def _of_calendar(recording: Recording, setup: Setup, defaults: set[str]) -> Iterator[str]:
    """What is ordinary in economic data. ``defaults`` were neither chosen nor given."""
    dataset, declared = setup.dataset, [each.channel for each in setup.aggregates]
    for channel in np.flatnonzero(recording.observed <= (dataset.nobs + len(dataset.trials)) / 2):
        rows, is_regular = dataset.spacing(int(channel))
        if rows > 1 and is_regular and channel not in declared:
            name = dataset.names[channel]
            yield Note(
                "{name!r} has a value only every {rows} rows. If each is a mean or a sum of those "
                "rows, that makes false links. Use {}, or 'sum' or 'last'.",
                option("aggregation", {name: "mean"}),
                name=name,
                rows=rows,
            )
    if dataset.is_panel:
        yield from _of_panel(recording, setup, defaults)
    if len(dataset.trials) > 1 or not dataset.is_dated:
        return
    pvalue = trends.seasons_pvalue(recording, dataset.seasons) if "seasons" in defaults else 1
    if pvalue < FAULT_LEVEL:
        what = "The series have seasons ({p}), which make false links. Use {}."
        yield Note(what, option("seasonal", True), p=chance(pvalue))
    year = trends.YEAR.get(dataset.seasons)
    if "seasons" in defaults and year and trends.find_harmonics(recording, year, is_given=False):
        yield _fault("The series have a yearly cycle", option("seasonal", round(year)))
    series = trends.Series.of(recording)
    if "breaks" in defaults and not setup.integrated:
        course = trends.find_course(series, (False, True), seeks_breaks=True)
        if course.breaks and trends.is_stationary_about(series, course, recording.trend):
            dates = ", ".join(map(dataset.time_at, course.breaks))
            yield _fault(f"The mean shifts at {dates}", option("breaks", "auto"))
            return
    pvalue, tick = trends.change_in_dynamics(series)
    if pvalue < FINDING_LEVEL:
        yield Note(
            "The dynamics change at about {time} ({p}), so a link may hold in only a "
            "part of the sample. See {}, or fit each part alone.",
            Remedy("model.rolling()", "--window"),
            time=dataset.time_at(tick),
            p=chance(pvalue),
        )


def _of_panel(recording: Recording, setup: Setup, defaults: set[str]) -> Iterator[str]:
    pvalue = 1 if recording.remove_evoked else panels.common_shocks_pvalue(recording)
    if pvalue < FAULT_LEVEL:
        what = "The units share shocks or a drift ({p}), which can make false links."
        yield Note(what + " Use {}.", option("time_effects", True), p=chance(pvalue))
    lags = setup.order
    if not setup.pooled and (left_out := panels.left_out(recording, lags)):
        yield Note("{what}. Use {} to test all.", option("pooled", True), what=left_out)
    units = list(panels.unit_regressions(recording, lags)) if "coefficients" in defaults else []
    if len(units) > 1 and (pvalue := panels.pooling_pvalue(units)) < FAULT_LEVEL:
        what = f"The units differ in their coefficients ({chance(pvalue)})"
        yield _fault(what, option("pooled", False))


def _of_filters(spectral: SpectralLikelihood, dataset: Dataset) -> Iterator[str]:
    rate, (low, high) = dataset.fs or 1.0, spectral.frequencies.edges
    first, last = find_band(spectral.segments)
    if dataset.passband is not None and (first, last) != (0, 0.5):
        first = first and max(first, dataset.passband[0] / rate)
        last = min(last, dataset.passband[1] / rate)
    if first > EDGE_FACTOR * low or EDGE_FACTOR * last < high or (last < high == 0.5):
        yield Note(
            "The data have been filtered, which makes false links outside the filter's flat band. "
            "Use {}.",
            option("band", (max(first, low) * rate, min(last, high) * rate)),
        )
    elif not spectral.frequencies.notches and (
        notches := find_notches(spectral.segments, (low, high))
    ):
        yield Note(
            "The data have a notch near {frequency}, which makes false links. Use {} {}, or a "
            "band that leaves it out.",
            option("noise", "auto"),
            Remedy("with band unset", "without --band"),
            frequency=number(np.mean(notches[0]) * rate),
        )


def _of_lines(spectral: SpectralLikelihood, rate: float | None) -> Iterator[str]:
    found = np.array([line.frequency for line in find_lines(spectral.segments, rate)])
    if len(found := found[spectral.frequencies.used(found, spectral.segments.typical_length)]):
        yield Note(
            "The data hold a sinusoid, such as the mains, at {frequency}, which makes false "
            "links. Use {}{}.",
            option("noise", "auto"),
            Remedy(", or add smkem.noise.Line to noise", ""),
            frequency=number(found[0] * (rate or 1), 4),
        )


def _of_colour(fitted: Fit, spectral: SpectralLikelihood) -> Iterator[str]:
    """Score tests of white, independent noise, which need no further fit."""
    structure, sufficient = fitted.structure, spectral.statistics_for()
    white = [other for other in structure.others if isinstance(other, White)]
    if not (structure.is_white and white) or structure.channels > NEIGHBOURHOOD:
        return
    if white[0].cov_type != "diagonal" or not fitted.structure.free[structure.coef_part].all():
        return
    names = white[0].names
    noisy = [structure.names.index(name) for name in names]
    variance = fitted.parameters.noise.covariance().diagonal()[noisy]
    context = Context(structure.names, band=spectral.frequencies.edges)

    def gain(noise: Component) -> tuple[float, int]:
        (resolved,) = resolve_all([noise], context)
        larger = structure.with_parts(others=(resolved,))
        theta = np.append(fitted.theta[: structure.sigma_part.stop], resolved.start(variance))
        evaluation, own = (
            sufficient.evaluate(larger.at(theta)),
            slice(structure.mean_part.stop, None),
        )
        information = sufficient.information(evaluation)[own, own]
        score = evaluation.gradient[own]
        return float(score @ np.linalg.solve(information + np.eye(len(score)), score)), len(score)

    base, count = gain(White(channels=names))
    rivals = {
        "coloured": Colored(channels=names),
        "shared": White(channels=names, cov_type="unstructured"),
    }
    tests = {kind: gain(noise) for kind, noise in rivals.items()}
    pvalues = {k: stats.chi2.sf(s - base, df - count) for k, (s, df) in tests.items() if df > count}
    if (pvalue := min(pvalues.values())) < FAULT_LEVEL / 2:
        yield Note(
            "The noise seems to be {kind} (score test, {p}), or the order is too low; "
            "either makes false links. Use {}.",
            option("noise", "flexible"),
            kind=min(pvalues, key=pvalues.__getitem__),
            p=chance(pvalue),
        )
