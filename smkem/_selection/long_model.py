"""The model in which links are tested: its band, its noise, and last its order.

Each option that is unset is chosen from the prepared data, or defaulted. Nothing here fits a model.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import stats

from smkem._components.base import Component, Context, describe_noise, resolve_all
from smkem._components.cycles import Line
from smkem._components.smooth import Colored, Common
from smkem._components.structure import check_distinct, on_channels
from smkem._components.white import White
from smkem._constants import CHOICE_LEVEL, FINDING_LEVEL, LINE_REACH
from smkem._data.dataset import Dataset
from smkem._estimation.johansen import rank_tests
from smkem._likelihood.kalman.exact import ExactLikelihood
from smkem._likelihood.periodogram import Frequencies, resolution_problem
from smkem._likelihood.recording import Recording
from smkem._likelihood.segments import Segments
from smkem._likelihood.whittle import SpectralLikelihood
from smkem._notes import Note, chance, number
from smkem._parallel import progress_bar
from smkem._selection import panels
from smkem._selection.capacity import order_problem, shows_detail
from smkem._selection.options import Options
from smkem._selection.order import OrderSelection, generous_order, largest_order
from smkem._selection.setup import Setup, Tested
from smkem._selection.spectrum import (
    Sinusoid,
    confirmed_band,
    find_band,
    find_lines,
    find_notches,
    find_rhythms,
    strongest_line,
    strongest_peak,
)
from smkem._types import Band


def long_model(setup: Setup, options: Options) -> Setup:
    """At a given order it is the estimate's model too."""
    with progress_bar("Choosing the model", 4) as bar:
        setup, sinusoids = _band(setup, options)
        for step in (partial(_noise, sinusoids=sinusoids), _order, _pooling, _tested):
            setup = step(setup, options)
            bar.update()
    return setup if options.coint_rank is None else _rank(setup, options.coint_rank)


def smooth_noise(channels: list[Hashable], cautious: bool) -> list[Component]:
    """Coloured noise on each channel, and one coloured source that they share."""
    shared = [Common(channels=channels, cautious=cautious)] * (len(channels) > 1)
    return [Colored(channels=channels, cautious=cautious), *shared]


def _band(setup: Setup, options: Options) -> tuple[Setup, list[Sinusoid]]:
    """With the lines that are to be modelled."""
    given, dataset, rate = options.band, setup.dataset, setup.dataset.fs or 1.0
    band, notches, why, sinusoids = given or (0.0, 0.5), [], "", []
    if options.chooses and not setup.needs_exact:
        is_detailed = shows_detail(segments := setup.spectral.segments)
        if given is None:
            band, why = _found_band(setup, is_detailed)
            notches = find_notches(segments, band) if is_detailed else []
        if is_detailed and (options.chooses_noise or _is_smooth(options)):
            sinusoids = _lines(dataset, segments, band)
    why += "; the spectrum has a notch" * bool(notches)
    if sidebands := [(f - reach, min(f + reach, 0.5)) for f, reach, _ in sinusoids if reach]:
        notches, why = [*notches, *sidebands], f"{why}; a line wanders".lstrip("; ")
    # No VAR can bridge a gap that has no further side, so the band ends where that begins.
    for low, high in sorted(notches, reverse=True) * (given is None):
        band = (band[0], low) if band[0] < low < band[1] <= high else band
    notches = [notch for notch in notches if notch[0] < band[1]]
    spans = [f"{number(low * rate)} to {number(high * rate)}" for low, high in (band, *notches)]
    used = ", not ".join(["full" if band == (0, 0.5) else spans[0], *spans[1:]])
    fields = {"band": None if band == (0, 0.5) else band, "notches": tuple(notches)}
    setup = setup.noting("band", used, options.source(given), why, **fields)
    if others := [number(f * rate, 4) for f, _, mains in sinusoids if not (mains and dataset.fs)]:
        why = "it keeps its phase, as a machine or a stimulus does, but is not known as mains"
        setup = setup.noting("sinusoids", f"a sinusoid at {', '.join(others)}", "chosen", why)
    return setup, sinusoids


def _lines(dataset: Dataset, segments: Segments, band: Band) -> list[Sinusoid]:
    """Those in the band, or near enough to leak into it."""
    found = find_lines(segments, dataset.fs)
    if (mains := dataset.line_frequency) and dataset.fs:
        # The recording names it, so it is left out even where it is too weak to be found.
        stated, near = mains / dataset.fs, max(2 / segments.typical_length, LINE_REACH)
        if stated < 0.5 and all(abs(line.frequency - stated) > near for line in found):
            found.append(Sinusoid(stated, 0.0))
    return sorted(line for line in found if band[0] / 2 < line.frequency < band[1] + 0.05)


def _found_band(setup: Setup, is_detailed: bool) -> tuple[Band, str]:
    full, segments, dataset = (0.0, 0.5), setup.spectral.segments, setup.dataset
    seen = find_band(segments) if is_detailed else full
    why = "the spectrum falls as a filter's does" if seen != full else "no sign of a filter"
    if dataset.passband is None or not segments.spans:
        return seen, why if is_detailed else "too few rows to tell"
    low, high = (edge / (dataset.fs or 1) for edge in dataset.passband)
    low, high = confirmed_band(segments, (low, high))
    if high >= 0.5 and low * segments.typical_length < 0.25:
        return seen, why
    # The spectrum supplies only an edge that the settings leave open.
    band = (low or seen[0] * (seen[0] < high / 2), high if high < 0.5 else seen[1])
    band = band if band[0] < band[1] else (low, high)
    if resolution_problem(segments, replace(setup.frequencies, band=band), setup.structure):
        return seen, "the recording was filtered, but its trials are too short to allow for it"
    return band, "the recording's filter settings" + " and spectrum" * (band != (low, high))


def _is_smooth(options: Options) -> bool:
    return options.noise == "flexible" or (options.chooses_noise and not options.indicators)


def _components(
    setup: Setup, options: Options, noisy: list[Hashable], sinusoids: Sequence[Sinusoid] = ()
) -> tuple[Component, ...]:
    """The noise that was asked for; or else smooth noise and any lines."""
    names, rate, band = setup.dataset.names, setup.dataset.fs or 1.0, setup.frequencies.edges
    if isinstance(options.noise, tuple):
        components = [
            replace(component, channels=noisy) if component.channels is None else component
            for component in options.noise
        ]
    elif not noisy:
        components = []
    elif _is_smooth(options):
        components = smooth_noise(noisy, cautious=options.chooses)
    else:
        components = [White(channels=noisy, cov_type=options.noise_cov_type or "diagonal")]
    components += [Line(line.frequency * rate, channels=noisy) for line in sinusoids if noisy]
    context = Context(
        names,
        rate,
        band,
        max(setup.raw.lengths),
        lambda: strongest_peak(setup.spectral.segments, band),
        lambda: strongest_line(setup.spectral.segments),
    )
    check_distinct(resolved := resolve_all(components, context))
    known = [names[channel] for channel, _ in setup.known_noise]
    reached = [name for part in resolved for name in part.names]
    if clash := [name for name in reached if name not in noisy]:
        option = "noise_variance" if clash[0] in known else "noiseless"
        raise ValueError(f"{clash[0]!r} is named in {option}, and by a component of noise.")
    for signal, positions in options.indicators:
        if sum(names[position] not in known + reached for position in positions) > 1:
            raise ValueError(
                f"At most one indicator of {signal!r} can be without noise, since they differ."
            )
    return resolved


def _noise(setup: Setup, options: Options, sinusoids: list[Sinusoid]) -> Setup:
    noisy = [name for name in setup.dataset.names if name not in options.noiseless]
    noise = _components(setup, options, noisy, sinusoids)
    is_assumed = bool(options.noise is not None or options.noise_cov_type)
    is_given = (is_assumed or options.noiseless) and not options.chooses_noise
    # Two measurements that differ show noise.
    is_assumed |= bool(options.indicators or options.max_noise or options.chooses)
    setup = setup.noting(
        "noise",
        describe_noise(noise),
        options.source(is_given or None),
        noise=noise,
        tested=Tested(setup.order, ()) if options.chooses else None,  # until the order is known
        tests_noise=not (is_assumed or setup.is_filtered),
    )
    if setup.is_filtered and (
        problem := resolution_problem(setup.spectral.segments, setup.frequencies, setup.structure)
    ):
        if options.band is None:
            band = setup.assumptions["band"].used
            problem = Note("The data look filtered, to {band}. {why}", band=band, why=problem)
        raise ValueError(problem)
    return setup


def _order(setup: Setup, options: Options) -> Setup:
    if (given := options.order) is not None:
        tested = setup.tested and Tested(given, (), given)
        return setup.noting("order", str(given), "given", tested=tested)
    plain, shortest = plain_order(setup), options.max_delay or 1
    order, why = plain.order, f"one more than the plain VAR needs, of orders 1 to {len(plain.ics)}"
    if order == len(plain.ics):
        why = "the most that these data allow; the plain VAR would take more"
    if setup.aggregates:
        why = "it spans the time that the plain VAR of the complete rows needs"
    elif _needs_a_year(setup, plain):
        order, why = (
            setup.dataset.seasons,
            "the plain VAR needs the lag of a whole cycle of seasons",
        )
        shortest = max(shortest, order)
    if shortest > order:
        order, why = shortest, "it spans max_delay"
        _check_delay(setup, order)
    fields = {"order": order, "tested": Tested(order, (), shortest), "selection": plain}
    return setup.noting("order", str(order), "chosen", why, **fields)


def _needs_a_year(setup: Setup, plain: OrderSelection) -> bool:
    """The seasonal lag is tested alone, since the idle lags before it would outweigh it."""
    period, llf = setup.dataset.seasons, plain.ics["llf"]
    if not plain.order < period <= len(llf):
        return False
    ratio = 2 * (llf[period] - llf[period - 1])
    return bool(stats.chi2.sf(ratio, setup.raw.channels**2) < FINDING_LEVEL)


def _check_delay(setup: Setup, delay: int) -> None:
    if problem := order_problem(setup.structure.with_order(delay), setup.recording):
        if (rate := setup.dataset.fs) is not None:
            most_lags = largest_order(setup.structure, setup.exact)
            problem += f" Resampled to {int(rate * most_lags / delay)} Hz they would do."
        raise ValueError(f"max_delay takes {delay} lags. {problem}")


def _pooling(setup: Setup, options: Options) -> Setup:
    if not setup.dataset.is_panel:
        return setup
    given, used, why = options.pooled, options.pooled is None or bool(options.pooled), ""
    for lags in range(setup.order, (options.order or options.max_delay or 1) - 1, -1):
        units = list(panels.unit_regressions(setup.recording, lags))
        if units := units * (len(units) > len(setup.raw.trials) / 2):
            break
    is_plain = not (setup.indicators or setup.aggregates or setup.band)
    if given is None and options.chooses and is_plain:
        why = "the units have too few periods to tell"
        if units:
            used = (pvalue := panels.pooling_pvalue(units)) >= FINDING_LEVEL
            why = f"test of equal coefficients in {len(units)} units: {chance(pvalue)}"
    if not used and units and lags < setup.order:
        most = "the most that the units allow, each alone"
        setup = setup.noting("order", str(lags), "chosen", most, order=lags)
    if not used:
        why = "; ".join(filter(None, [why, panels.left_out(setup.recording, setup.order)]))
    words = "the same in all units" if used else "each unit's own in the tests, without noise"
    return setup.noting("coefficients", words, options.source(given), why, pooled=used)


def _tested(setup: Setup, options: Options) -> Setup:
    """The tests keep this long model, whichever is estimated. Any noise includes rhythms."""
    if setup.tested is None:
        return setup
    names, known = setup.dataset.names, dict(setup.known_noise)
    noisy = [
        names[channel]
        for channel, bound in enumerate(setup.max_noise or [1.0] * len(names))
        if channel not in known and not (bound and names[channel] in options.noiseless)
    ]
    noise = [part for part in _components(setup, options, noisy) if not part.lines]
    if _is_smooth(options) and isinstance(seen := setup.quick_likelihood, SpectralLikelihood):
        rhythms = find_rhythms(seen.periodogram, names)
        noise += on_channels([rhythms], noisy) if rhythms else ()
    tested = Tested(setup.order, tuple(noise), min(setup.tested.shortest, setup.order))
    selection = setup.selection and OrderSelection(setup.selection.ics, setup.order)
    return setup.noting("tests", *setup.assumptions["order"], tested=tested, selection=selection)


def _rank(setup: Setup, given: int | str) -> Setup:
    """At too short an order, noise makes Johansen's test find relations that are not there."""
    lags = max(plain_order(setup).order, setup.order)
    tests = rank_tests(setup.recording, lags)
    found = next((i for i, (_, _, p) in enumerate(tests) if p > CHOICE_LEVEL), len(tests))
    rank, source = (given, "given") if isinstance(given, int) else (found, "chosen")
    why = f"Johansen's trace tests at order {lags} give {found}"
    why += ", so no series wanders" * (found == len(tests))
    fields = {"coint_rank": rank, "rank_tests": tests}
    return setup.noting("cointegration", f"rank {rank}", source, why, **fields)


def plain_order(setup: Setup) -> OrderSelection:
    """The plain VAR sees what the fit will see: the band, without any lines."""
    if setup.aggregates:
        return _aggregated_order(setup)
    largest = largest_order(setup.structure, setup.spectral if setup.is_filtered else setup.exact)
    if setup.dataset.is_panel and setup.trial_effects:
        # Centring a short unit correlates its rows at every lag, so that all lags seem needed.
        lags = int(np.ceil(max(setup.raw.lengths) ** (1 / 3)))  # with any extra lags
        largest = min(largest, max(lags - setup.integrated, 1))
    is_whole = setup.frequencies == Frequencies()
    return generous_order(setup.exact if is_whole else setup.spectral, largest)


def _aggregated_order(setup: Setup) -> OrderSelection:
    """The lags span as much time as the plain VAR of the slowest channel's rows needs.

    BIC judges that, since aggregation adds a weak moving average that the model explains itself.
    """
    recording = setup.recording
    channel, _, step, is_uneven = max(setup.aggregates, key=lambda each: each.rows)
    units = [recording.read(each)[:, : recording.channels] for each in recording.whole_trials]
    seen = [np.isfinite(rows[:, channel]) for rows in units]
    kept = [own if is_uneven else slice(own.argmax(), None, step) for own in seen]
    slow = ExactLikelihood(Recording([rows[own] for rows, own in zip(units, kept, strict=True)]))
    largest = largest_order(setup.structure, setup.exact)
    found = generous_order(slow, largest // step + 1)
    return OrderSelection(found.ics, min(step * found.bic, largest))
