"""From the user's options to a model: each option left unset is chosen from the data, or defaulted.

Faults are dealt with in the order in which they hide one another: trial means, spikes, loudness,
filters, lines, and only then the order and the noise.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

from smkem._components.base import Component, Context, resolve_all
from smkem._components.cycles import Line
from smkem._components.structure import Parameters, Structure, check_distinct
from smkem._components.trial_effects import TrialEffects
from smkem._data import Dataset
from smkem._estimation.objective import Problem
from smkem._inference import capacity, noise_choice, order, unit_roots
from smkem._inference.noise_evidence import LEVEL as NOISE_LEVEL
from smkem._inference.noise_evidence import is_testable, mixture_pvalue, without_noise
from smkem._inference.screening import filters, lines, trials
from smkem._inference.screening.loudness import estimate_loudness
from smkem._inference.screening.spikes import find_spikes
from smkem._inference.specification import Adjustments, Assumption, Options, Specification
from smkem._likelihood.interface import Likelihood
from smkem._likelihood.kalman.exact import ExactLikelihood
from smkem._likelihood.periodogram import resolution_problem
from smkem._likelihood.recording import Recording, Segment
from smkem._likelihood.stretches import Stretches
from smkem._likelihood.whittle import SpectralLikelihood
from smkem._types import Band

# In less data a moving variance cannot be followed well enough to help.
ROWS_FOR_VARIANCE = 500
# Rows after a shock that are left out with it when the order is chosen.
_AFTERMATH = 2
_LONG_STRETCH = 64


@dataclass(frozen=True)
class Settled:
    specification: Specification
    adjustments: Adjustments = field(default_factory=Adjustments)
    assumptions: dict[str, Assumption] = field(default_factory=dict)
    selection: order.OrderSelection | None = None
    warm: Parameters | None = None  # the estimate that the choosing ended on


def adjustments_for(raw: Recording, specification: Specification) -> Adjustments:
    """Screen other data as a settled specification says."""
    adjustments = Adjustments()
    if specification.masks_outliers:
        adjustments = Adjustments(tuple(find_spikes(adjustments.applied(raw, specification))))
    if specification.moving_variance:
        loudness = estimate_loudness(adjustments.applied(raw, specification))
        adjustments = replace(adjustments, loudness=loudness.scales if loudness else None)
    return adjustments


def describe_noise(components: tuple[Component, ...]) -> str:
    kinds: dict[str, list[str]] = {}
    for component in components:
        kind = "shared " * getattr(component, "shared", False) + type(component).__name__.lower()
        places = kinds.setdefault(kind, [])
        if (frequency := getattr(component, "frequency", None)) is not None:
            places.append(f"{frequency:.4g}" if component.lines else f"{frequency:.2g}")
    words = (
        f"{kind} at {', '.join(dict.fromkeys(places))}" if places else kind
        for kind, places in kinds.items()
    )
    return " + ".join(words) or "none"


class Settler:
    """The choices for one data set, made in turn."""

    def __init__(self, dataset: Dataset, raw: Recording, options: Options) -> None:
        self.dataset, self.raw, self.options = dataset, raw, options
        self.specification = Specification(
            options.order or 1,
            (),
            options.trend,
            options.error_cov_type,
            options.remove_evoked,
            indicators=options.indicators,
        )
        self.adjustments = Adjustments()
        self.assumptions: dict[str, Assumption] = {}
        self.recording = raw

    def settle(self, *, n_jobs: int | None = None, progress: bool | None = None) -> Settled:
        for step in (self._trial_effects, self._outliers, self._integration, self._variance):
            step()
            self.recording = self.adjustments.applied(self.raw, self.specification)
        self._band()
        selection, warm = self._order_and_noise(n_jobs, progress)
        return Settled(self.specification, self.adjustments, self.assumptions, selection, warm)

    def _note(self, name: str, given: object, used: str, evidence: str = "") -> None:
        source = "given" if given is not None else "chosen" if self.options.chooses else "default"
        self.assumptions[name] = Assumption(used, source, evidence)

    def _set(self, **fields: object) -> None:
        self.specification = replace(self.specification, **fields)  # type: ignore[arg-type]

    def _trial_effects(self) -> None:
        given, evidence = self.options.trial_effects, ""
        used = bool(given)
        if given is None and self.options.chooses:
            if len(self.raw.trials) == 1:
                evidence = "there is one series"
            elif self.dataset.baseline_corrected:
                used, evidence = True, "the epochs are baseline-corrected"
            else:
                pvalue = trials.offsets_pvalue(self.raw)
                used = pvalue < trials.LEVEL
                evidence = f"test of equal trial means: p = {pvalue:.2g}"
        self._set(trial_effects=used)
        self._note("trial effects", given, "a mean for each trial" if used else "none", evidence)

    def _outliers(self) -> None:
        given = self.options.outliers
        if given is None and not self.options.chooses:
            self._note("outliers", None, "keep")
            return
        found = find_spikes(self.recording)
        faults = sum(outlier.is_fault for outlier in found)
        self.adjustments = Adjustments(tuple(found))
        self._set(masks_outliers=given != "keep")
        evidence = f"{faults} isolated spike(s)" if found else "none found"
        if shocks := [outlier for outlier in found if not outlier.is_fault]:
            largest = max(shocks, key=lambda outlier: outlier.size)
            evidence += (
                f"; {len(shocks)} large shock(s) kept as signal, the largest at "
                f"{self.dataset.times[largest.trial][largest.row]}"
            ).removesuffix(" 00:00:00")
        self._note("outliers", given, given or "mask", evidence)

    def _integration(self) -> None:
        options, given = self.options, self.options.integrated
        used, evidence = int(given or 0), "the series are taken to be stationary" * (given is None)
        # Whoever filters, or expects coloured noise, takes slow waves for noise and not for trends.
        is_recording = (
            options.band not in (None, (0, 0.5))
            or self.dataset.passband is not None
            or options.variance == "moving"
            or options.noise not in (None, "auto", "white")
        )
        if given is None and options.chooses and not is_recording:
            found = unit_roots.find_unit_roots(self.recording.trials, options.trend)
            if found is not None:
                used, evidence = max(found.orders), found.evidence(self.dataset.names)
            if used and self._looks_recorded():
                used, evidence = 0, "the series drift, but have a filter's or the mains' marks"
        self._set(integrated=used)
        words = f"{used}, with a drift" if used and self.recording.trend == "c" else str(used)
        self._note("integration", given, words, evidence)

    def _looks_recorded(self) -> bool:
        stretches = Stretches.of(self.recording)
        if not capacity.shows_detail(stretches):
            return False
        return filters.find_band(stretches)[1] < 0.5 or bool(lines.find_lines(stretches))

    def _variance(self) -> None:
        given, evidence, loudness = self.options.variance, "", None
        may_choose = given is None and self.options.chooses and not self.specification.integrated
        if given == "moving" or (may_choose and self.raw.observed_rows >= ROWS_FOR_VARIANCE):
            loudness = estimate_loudness(self.recording)
        if given == "moving" and loudness is None:
            raise ValueError("There are too few complete rows to follow a moving variance.")
        if loudness is not None and (given or loudness.is_needed):
            self.adjustments = replace(self.adjustments, loudness=loudness.scales)
            self._set(moving_variance=True)
            over = "each trial" if loudness.width is None else f"{2 * loudness.width - 1} rows"
            evidence = f"the scale, taken over {over}, varies {loudness.spread:.1f}-fold"
        elif may_choose:
            evidence = "a moving scale fits no better" if loudness else "too few rows to tell"
        used = "moving" if self.specification.moving_variance else "constant"
        self._note("variance", given, used, evidence)

    @cached_property
    def _stretches(self) -> Stretches:
        return Stretches.of(self.recording)

    @cached_property
    def _is_ample(self) -> bool:
        """Whether the spectrum can guide the choices."""
        return not self.specification.needs_exact and capacity.is_ample(self._stretches)

    @cached_property
    def _shows_detail(self) -> bool:
        return self._is_ample and capacity.shows_detail(self._stretches)

    def _band(self) -> None:
        given, rate = self.options.band, self.dataset.fs or 1.0
        band, notches, evidence = given or (0.0, 0.5), [], ""
        if given is None and self.options.chooses and not self.specification.needs_exact:
            band, evidence = self._found_band()
            if self._shows_detail:
                notches = filters.find_notches(self._stretches, band)
        evidence += "; the spectrum has a notch" * bool(notches)
        self._set(band=None if band == (0, 0.5) else band)
        if skirts := [(f - reach, min(f + reach, 0.5)) for f, reach in self._lines if reach]:
            notches, evidence = [*notches, *skirts], f"{evidence}; a line wanders".lstrip("; ")
        self._set(notches=tuple(notches))
        used = "full" if band == (0, 0.5) else f"{band[0] * rate:.3g} to {band[1] * rate:.3g}"
        used += "".join(f", not {low * rate:.3g} to {high * rate:.3g}" for low, high in notches)
        self._note("band", given, used, evidence)

    @cached_property
    def _lines(self) -> list[lines.Hum]:
        """Those that are to be modelled: in the band, or near enough to leak into it."""
        if not (self.options.chooses_noise and self._shows_detail):
            return []
        low, high = self.specification.frequencies.edges
        found = lines.find_lines(self._stretches)
        return sorted(line for line in found if low / 2 < line.frequency < high + 0.05)

    def _found_band(self) -> tuple[Band, str]:
        full = (0.0, 0.5)
        seen = filters.find_band(self._stretches) if self._shows_detail else full
        evidence = (
            "the spectrum falls as a filter's does" if seen != full else "no sign of a filter"
        )
        if self.dataset.passband is None or not self._stretches.segments:
            return seen, evidence if self._shows_detail else "too few rows to tell"
        low, high = (edge / (self.dataset.fs or 1) for edge in self.dataset.passband)
        if high >= 0.5 and low * self._stretches.typical_length < 0.25:
            return seen, evidence
        # An IIR filter's stated edge is well down its slope, and then the spectrum knows better.
        band = seen[0] if seen[0] > 1.6 * low else low, seen[1] if seen[1] < 0.8 * high else high
        frequencies = replace(self.specification, band=band).frequencies
        if resolution_problem(self._stretches, frequencies, self._structure()):
            return seen, "the recording was filtered, but its trials are too short to allow for it"
        return band, "the recording's filter settings" + " and spectrum" * (band != (low, high))

    def _structure(self) -> Structure:
        return self.specification.structure(self.dataset.names, self.recording)

    @cached_property
    def _context(self) -> Context:
        band = self.specification.frequencies.edges
        return Context(
            self.dataset.names,
            self.dataset.fs or 1.0,
            band,
            max(self.raw.lengths),
            lambda: lines.strongest_peak(self._stretches, band),
            lambda: lines.strongest_line(self._stretches),
        )

    def _first_noise(self) -> tuple[Component, ...]:
        """The noise that was asked for; or, to choose from, white noise and any lines."""
        options, context = self.options, self._context
        noisy: list[Hashable] = [name for name in context.names if name not in options.noiseless]
        if isinstance(options.noise, tuple):
            components = [
                replace(component, channels=noisy) if component.channels is None else component
                for component in options.noise
            ]
        elif options.noise == "flexible":
            components = noise_choice.flexible_noise(noisy)
        else:
            components = noise_choice.white_noise(noisy, options.noise_cov_type)
        if noisy:
            components += [
                Line(line.frequency * context.fs, channels=noisy) for line in self._lines
            ]
        resolved = resolve_all(components, context)
        check_distinct(resolved)
        if clash := [name for part in resolved for name in part.names if name not in noisy]:
            raise ValueError(f"{clash[0]!r} is named in noiseless, and by a component of noise.")
        reached = {name for part in resolved for name in part.names}
        for signal, positions in options.indicators:
            if sum(context.names[position] not in reached for position in positions) > 1:
                raise ValueError(
                    f"At most one indicator of {signal!r} can be without noise, since they differ."
                )
        return resolved

    def _order_and_noise(
        self, n_jobs: int | None, progress: bool | None
    ) -> tuple[order.OrderSelection | None, Parameters | None]:
        options, scan, evidence = self.options, None, ""
        self._set(noise=self._first_noise())
        frequencies = self.specification.frequencies
        if self.specification.is_filtered and (
            problem := resolution_problem(self._stretches, frequencies, self._structure())
        ):
            if options.band is None:
                problem = f"The data look filtered, to {self.assumptions['band'].used}. {problem}"
            raise ValueError(problem)
        if options.chooses_noise and self._is_ample and self.specification.noise:
            likelihood = SpectralLikelihood(self._calm, frequencies)
            largest = self._largest(likelihood)
            choice = noise_choice.choose_noise(
                replace(largest, signal=replace(largest.signal, steps=())),
                likelihood,
                self._context,
                order_is_given=options.order is not None,
                n_jobs=n_jobs,
                progress=progress,
            )
            others = choice.scan.best.problem.structure.others
            self._set(noise=tuple(part for part in others if not isinstance(part, TrialEffects)))
            scan = choice.scan if choice.gain > choice.price else None
            evidence = (
                f"coloured and shared noise add {max(choice.gain, 0):.0f} to twice the "
                f"log-likelihood, and need {choice.price:.0f}"
            )
        elif options.chooses_noise and self.specification.needs_exact:
            evidence = "only white noise is tried on integrated series, and with indicators"
        elif options.chooses_noise:
            evidence = (
                f"too little data to tell the noise's colour, which takes {capacity.AMPLE_ROWS} "
                f"rows in stretches of {capacity.ample_length(self.raw.channels)}"
            )
        is_given = options.noise is not None or options.noise_cov_type or options.noiseless
        given = True if is_given and not options.chooses_noise else None
        self._note("noise", given, describe_noise(self.specification.noise), evidence)
        is_assumed = options.noise not in (None, "auto") or options.noise_cov_type is not None
        is_assumed |= bool(options.indicators)  # two measurements that differ show noise
        self._set(tests_noise=not is_assumed and not self.specification.is_filtered)

        if options.order is None:
            if scan is None:
                chosen = likelihood_for(
                    self.specification,
                    self._structure(),
                    self._calm,
                    self.adjustments,
                    self.assumptions,
                )
                largest = self._largest(chosen)
                scan = self._scan(largest, chosen, n_jobs, progress)
            self._set(order=scan.best.problem.structure.order)
            evidence = f"the best of orders 1 to {len(scan.estimates)}"
            evidence += ", with the large shocks left out" * (self._calm is not self.recording)
        used = str(self.specification.order)
        self._note("order", options.order, used, "" if options.order else evidence)
        selection = scan.selection() if scan and options.order is None else None
        return selection, scan.best.parameters if scan else None

    def _scan(
        self, largest: Structure, likelihood: Likelihood, n_jobs: int | None, progress: bool | None
    ) -> order.Scan:
        """In a short series noise can stand in for lags, so it must beat the best plain VAR."""
        scan = partial(
            order.scan_orders,
            likelihood=likelihood,
            stop_early=True,
            n_jobs=n_jobs,
            progress=progress,
        )
        may_be_plain = self.specification.tests_noise and not self._is_ample
        if not (may_be_plain and is_testable(Problem.unconstrained(largest, True))):
            return scan(largest)
        plain = scan(without_noise(largest))
        # A model with noise needs no more lags than one without.
        noisy = scan(largest.with_order(min(plain.best.problem.structure.order + 1, largest.order)))
        gain = plain.score(plain.best) - noisy.score(noisy.best)
        return noisy if mixture_pvalue(gain, len(largest.noisy)) < NOISE_LEVEL else plain

    def _largest(self, likelihood: Likelihood) -> Structure:
        structure = self._structure()
        return structure if self.options.order else order.largest_structure(structure, likelihood)

    @cached_property
    def _calm(self) -> Recording:
        """Cut at each large shock, which the criteria would otherwise explain with many lags."""
        recording, pieces = self.recording, []
        shocks = [outlier for outlier in self.adjustments.outliers if not outlier.is_fault]
        # What shocks leave to chance matters less the more rows there are.
        weight = sum(shock.size**2 for shock in shocks) / recording.observed.sum()
        if weight < 0.05:
            return recording
        for trial, length in enumerate(recording.lengths):
            start = 0
            for row in [*(shock.row for shock in shocks if shock.trial == trial), length]:
                pieces += [Segment(trial, start, row)] if row - start > 4 else []
                start = row + 1 + _AFTERMATH
        calm = recording.cut(pieces) if pieces else recording
        enough = calm.observed_rows > 0.6 * recording.observed_rows
        return (
            calm
            if enough and capacity.is_ample(Stretches.of(calm)) >= self._is_ample
            else recording
        )


def likelihood_for(
    specification: Specification,
    structure: Structure,
    recording: Recording,
    adjustments: Adjustments,
    assumptions: dict[str, Assumption],
) -> Likelihood:
    """The spectral likelihood where it is needed, or faster and as good; else the exact one."""
    spectral = SpectralLikelihood(recording, specification.frequencies)
    masked = (
        sum(outlier.is_fault for outlier in adjustments.outliers) * specification.masks_outliers
    )
    if specification.needs_exact:
        return ExactLikelihood(recording)
    # Choosing the noise was done on it, and long stretches lose little to the taper.
    is_chosen = assumptions["noise"].is_chosen and recording.exog is None
    is_long = is_chosen and spectral.stretches.typical_length >= _LONG_STRETCH
    if (
        is_long
        and capacity.is_ample(spectral.stretches)
        and not capacity.fit_problem(structure, spectral)
    ):
        return spectral
    if specification.is_filtered or capacity.prefers_spectral(structure, spectral, masked):
        return spectral
    return ExactLikelihood(recording)
