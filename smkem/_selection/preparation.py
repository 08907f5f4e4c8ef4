"""Choose the mean, the outliers, the integration and the variance, before any model is fitted.

Faults are dealt with in the order in which they hide one another. Each step sees the data as the
steps before it have left them.
"""

from dataclasses import replace

from smkem._constants import (
    CHOICE_LEVEL,
    DETAILED_LENGTH,
    FAULT_LEVEL,
    FINDING_LEVEL,
    MANY_TRIALS,
    MOST_SEASONS,
    SCREENING_ROWS,
)
from smkem._data.dataset import Dataset
from smkem._likelihood.recording import Recording
from smkem._likelihood.segments import Segments
from smkem._notes import chance
from smkem._parallel import progress_bar
from smkem._selection import panels, trends
from smkem._selection.capacity import covers_data, shows_detail
from smkem._selection.options import Options, absorbed
from smkem._selection.outliers import (
    EVENT,
    describe_masked,
    estimate_volatility,
    find_outliers,
    time_of,
    without,
)
from smkem._selection.setup import Setup
from smkem._selection.spectrum import find_band, find_lines
from smkem._selection.trends import Course, Series


def prepare_data(dataset: Dataset, raw: Recording, options: Options) -> Setup:
    """The data without their faults. Nothing is done at a given order that was not asked for."""
    setup = Setup(
        dataset,
        raw,
        trend=options.trend,
        calendar=options.calendar,
        remove_evoked=options.remove_evoked,
        order=options.order or 1,
        error_cov_type=options.error_cov_type,
        indicators=options.indicators,
        aggregates=options.aggregates,
        max_noise=options.max_noise,
        known_noise=options.known_noise,
        noise_varies=dataset.noise_variance is not None,
    )
    steps = _time_effects, _trial_effects, _seasons, _outliers, _integration, _variance
    with progress_bar("Preparing the data", len(steps)) as bar:
        for step in steps:
            setup = step(setup, options)
            bar.update()
    return setup


def _time_effects(setup: Setup, options: Options) -> Setup:
    if not setup.dataset.is_panel:
        return setup
    given, used, why = options.time_effects, bool(options.time_effects), ""
    has_terms = setup.calendar or options.remove_evoked or absorbed(setup.raw)
    if given is None and options.chooses and has_terms:
        why = "the mean has other terms"
    elif given is None and options.chooses:
        pvalue = panels.common_shocks_pvalue(setup.raw)
        used, why = pvalue < CHOICE_LEVEL, f"test of shocks that the units share: {chance(pvalue)}"
    words = "a mean for each period" if used else "none"
    return setup.noting("time effects", words, options.source(given), why, time_effects=used)


def _trial_effects(setup: Setup, options: Options) -> Setup:
    dataset, raw, given, why = setup.dataset, setup.raw, options.trial_effects, ""
    used, is_several, trial = bool(given), len(raw.trials) > 1, dataset.trial_word
    # MNE forgets that epochs were detrended once they are saved or joined, but they show it.
    removed = panels.removed_terms(raw) if is_several and options.chooses else 0
    if given is None and options.chooses:
        if not is_several:
            why = "there is one series"
        elif dataset.baseline_corrected:
            used, why = True, "the epochs are baseline-corrected"
        elif removed:
            used, why = True, f"each {trial} has lost its own mean"
        else:
            pvalue = panels.offsets_pvalue(setup.recording)
            used, why = pvalue < FAULT_LEVEL, f"test of equal {trial} means: {chance(pvalue)}"
    # Only the spectral likelihood allows for the lines.
    is_seen = removed == 2 and min(raw.lengths) >= DETAILED_LENGTH
    is_seen &= not (dataset.is_panel or setup.needs_exact or options.integrated)
    if used and (dataset.detrended or is_seen) and covers_data(Segments.of(raw)):
        setup, why = setup.changed(detrended=True), "the epochs are detrended"
    words = f"a {'line' if setup.detrended else 'mean'} for each {trial}" if used else "none"
    return setup.noting("trial effects", words, options.source(given), why, trial_effects=used)


def _seasons(setup: Setup, options: Options) -> Setup:
    given, period, why = options.seasonal, setup.dataset.seasons, ""
    if given is None and (not period or len(setup.raw.trials) > 1):
        return setup
    calendar, year = setup.calendar, trends.YEAR.get(period, 0.0)
    is_chosen = given is None and options.chooses
    cycle = year * is_chosen
    if given and given > MOST_SEASONS:
        cycle = year if abs(given - year) < 1 else given
    if cycle and (harmonics := trends.find_harmonics(setup.recording, cycle, not is_chosen)):
        calendar = replace(calendar, cycle=cycle, harmonics=harmonics)
    if is_chosen:
        pvalue = trends.seasons_pvalue(replace(setup.recording, calendar=calendar), period)
        why = f"test of {period} seasonal means: {chance(pvalue)}"
        why += f"; tests of yearly harmonics at {FAULT_LEVEL:.1%}" * bool(year)
        calendar = replace(calendar, period=period * (pvalue < CHOICE_LEVEL))
    used = [f"a mean for each of {calendar.period} seasons"] * bool(calendar.period)
    if numbers := ", ".join(map(str, calendar.harmonics)):
        used.append(f"harmonic(s) {numbers} of a cycle of {cycle:.5g} rows")
    words = ", and ".join(used) or "none"
    return setup.noting("seasons", words, options.source(given), why, calendar=calendar)


def _outliers(setup: Setup, options: Options) -> Setup:
    given, dataset = options.outliers, setup.dataset
    if given is None and not options.chooses:
        return setup.noting("outliers", "keep", "default")
    exact = tuple(map(dataset.names.index, options.noiseless if given is None else ()))
    found = tuple(find_outliers(setup.recording, exact))
    masks = given != "keep" and len(set(exact)) < len(dataset.names)
    setup = setup.changed(outliers=found, masks_outliers=masks, unmasked=exact * masks)
    parts = [describe_masked(dataset, setup.raw, setup.recording, found)]
    if given is None and not masks:
        parts.append("every channel is exact" + " or of known noise" * bool(options.known_noise))
    if events := sum(each.kind == EVENT for each in found):
        parts.append(f"{events} event(s) that drive another channel, kept")
    if kept := [each for each in found if each.kind != EVENT and not (masks and each.gap)]:
        largest = time_of(dataset, max(kept, key=lambda each: each.size))
        parts.append(f"{len(kept)} large value(s) kept as signal, the largest at {largest}")
    why = "; ".join(filter(None, parts)) or "none found"
    return setup.noting("outliers", "mask" if masks else "keep", options.source(given), why)


def _integration(setup: Setup, options: Options) -> Setup:
    """With the trend and the breaks, which a unit root mimics."""
    given, dataset, recording = options.integrated, setup.dataset, setup.recording
    used, why = int(given or 0), "the series are taken to be stationary" * (given is None)
    # Whoever filters, or expects coloured noise, takes slow waves for noise and not for trends.
    is_recording = (
        options.band not in (None, (0, 0.5))
        or dataset.passband is not None
        or setup.detrended
        or options.variance == "moving"
        or options.noise not in (None, "auto", "white")
    )
    found = _unit_roots(setup) if given is None and options.chooses and not is_recording else None
    if found is not None:
        used, why = max(found.orders), found.evidence(dataset.names)
        if used and _looks_recorded(setup):
            used, found, why = 0, None, "the series drift, but have a filter's or the mains' marks"
    course, seeks_breaks = Course(), _seeks_breaks(dataset, options)
    own = (setup.trend == "ct",)
    seeks_trend = bool(found and (used or dataset.is_dated)) and setup.trend == "c"
    if len(dataset.trials) == 1 and (found or not used) and (seeks_trend or seeks_breaks):
        tried = (False, True) if seeks_trend else own
        course = trends.find_course(Series.of(recording), tried, seeks_breaks)
    if used and course != Course():
        series, known = Series.of(recording), len(recording.calendar.breaks)
        if trends.is_stationary_about(series, course, setup.trend, known):
            used, why = 0, "no series has a unit root about its trend or breaks"
    if used:  # a wandering series seems to break anywhere, so only its changes are searched
        changes = seeks_breaks and trends.find_course(Series.of(recording).changes(), own, True)
        course = Course(False, changes.breaks if changes else ())
    setup = _with_course(setup, options, course)
    # The constant of an integrated series is a drift, so a unit's own constant is one too.
    has_effects = dataset.is_panel and bool(used) and options.trial_effects in (None, True)
    if has_effects and (options.chooses or options.trial_effects or options.pooled is False):
        words, source = "a level and a drift for each unit", options.source(options.trial_effects)
        setup = setup.noting("trial effects", words, source, trial_effects=True, trial_drifts=True)
    words = f"{used}, with a drift" if used and recording.trend == "c" else str(used)
    return setup.noting("integration", words, options.source(given), why, integrated=used)


def _unit_roots(setup: Setup) -> trends.UnitRoots | None:
    """Of the data less the other terms of their mean."""
    recording = setup.recording
    if setup.dataset.is_panel and len(recording.trials) >= MANY_TRIALS:
        pvalues = tuple(panels.unit_root_pvalues(recording))
        orders = tuple(int(pvalue > CHOICE_LEVEL) for pvalue in pvalues)
        return trends.UnitRoots(orders, pvalues, test="variance-ratio tests")
    units = recording.trials
    if recording.calendar or recording.time_effects:
        units = [recording.read(t)[:, : recording.channels] for t in recording.whole_trials]
    return trends.find_unit_roots(units, setup.trend, len(recording.calendar.breaks))


def _looks_recorded(setup: Setup) -> bool:
    if not shows_detail(segments := setup.spectral.segments):
        return False
    return find_band(segments)[1] < 0.5 or bool(find_lines(segments, setup.dataset.fs))


def _seeks_breaks(dataset: Dataset, options: Options) -> bool:
    is_dated = dataset.is_dated and len(dataset.trials) == 1
    return options.breaks == "auto" or (options.breaks is None and options.chooses and is_dated)


def _with_course(setup: Setup, options: Options, course: Course) -> Setup:
    dataset = setup.dataset
    if course.has_trend and setup.trend == "c":
        why = "it lowers the plain VAR's BIC"
        setup = setup.noting("trend", "linear", options.source(None), why, has_trend=True)
    breaks = setup.calendar.breaks + tuple((tick, dataset.time_at(tick)) for tick in course.breaks)
    used = ", ".join(label for _, label in breaks) or "none"
    if _seeks_breaks(dataset, options):
        why = f"tests of a shift at an unknown date, at {FINDING_LEVEL:.0%}"
        calendar = replace(setup.calendar, breaks=breaks)
        return setup.noting("breaks", used, "chosen", why, calendar=calendar)
    is_shown = options.breaks is not None or (dataset.is_dated and len(dataset.trials) == 1)
    return setup.noting("breaks", used, options.source(options.breaks)) if is_shown else setup


def _variance(setup: Setup, options: Options) -> Setup:
    given, why, found = options.variance, "", None
    may_choose = given is None and options.chooses and not (setup.integrated or setup.known_noise)
    if given == "moving" or (may_choose and setup.raw.observed_rows >= SCREENING_ROWS):
        found = estimate_volatility(setup.recording)
    if given == "moving" and found is None:
        raise ValueError("There are too few complete rows to follow a moving variance.")
    is_needed = found is not None and found.is_needed
    if is_needed and (large := [each._replace(gap=1) for each in setup.outliers]):
        # Rare jumps that fall close together by chance are no moving scale.
        rest = estimate_volatility(without(setup.recording, large))
        is_needed = rest is None or rest.is_needed
    if found is not None and (given or is_needed):
        setup = setup.changed(volatility=found.scales, moving_variance=True)
        over = f"{2 * found.width - 1} rows" if found.width else f"each {setup.dataset.trial_word}"
        why = f"the scale, taken over {over}, varies {found.spread:.1f}-fold"
    elif may_choose:
        why = "a moving scale fits no better" if found else "too few rows to tell"
    used = "moving" if setup.moving_variance else "constant"
    return setup.noting("variance", used, options.source(given), why)
