"""The prepared data, with the model that is specified for them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from smkem._components.aggregated import Aggregate, AggregatedSignal
from smkem._components.base import Component, Context
from smkem._components.cointegrated import CointegratedSignal
from smkem._components.indicators import IndicatedSignal, Indicators
from smkem._components.signal import Signal
from smkem._components.smooth import Colored
from smkem._components.structure import Parameters, Structure, on_channels
from smkem._components.trial_effects import TrialEffects
from smkem._components.white import KnownWhite, White
from smkem._constants import MANY_STATES, MANY_STEPS, NEIGHBOURHOOD
from smkem._data import Dataset
from smkem._estimation.parameter_map import ParameterMap
from smkem._estimation.plain import PlainVAR, fit_plain
from smkem._likelihood.interface import Likelihood
from smkem._likelihood.kalman.exact import ExactLikelihood
from smkem._likelihood.kalman.filter import InitialState
from smkem._likelihood.periodogram import Frequencies
from smkem._likelihood.recording import TREND_TERMS, Calendar, Recording, Scaling
from smkem._likelihood.rows import row_terms
from smkem._likelihood.whittle import SpectralLikelihood
from smkem._notes import Note, number, option
from smkem._selection.capacity import covers_data, fit_problem
from smkem._selection.options import Options
from smkem._selection.order import OrderSelection
from smkem._selection.outliers import Outlier, without
from smkem._spectral import spectral_radius
from smkem._types import Band, FloatArray

# A change of these leaves the prepared data as they are.
_OF_THE_MODEL = {
    *("order", "noise", "band", "notches", "coint_rank", "rank_tests", "pooled", "tests_noise"),
    *("tested", "is_selected", "noise_is_zero", "is_for_tests", "assumptions", "selection"),
}


class Assumption(NamedTuple):
    """A row of ``results.assumptions``."""

    used: str
    source: str  # "given", "chosen" from the data, or the "default" at a given order
    evidence: str = ""

    @property
    def is_chosen(self) -> bool:
        return self.source == "chosen"


class Tested(NamedTuple):
    """The model in which links are tested, where that is not the one that is estimated."""

    order: int
    noise: tuple[Component, ...]  # lines aside; also on channels whose ``max_noise`` is zero
    shortest: int = 1  # the fewest lags that an estimate may have


def recording_of(
    dataset: Dataset,
    asked: "Options | Setup",
    scaling: Scaling | None = None,
    offset: int = 0,
) -> Recording:
    """The across-trial mean holds any constant and trend, so it takes their place."""
    trials = [np.asanyarray(trial) for trial in dataset.trials]
    trend, share = "n" if asked.remove_evoked else asked.trend, dataset.distinct_share
    form = trend, dataset.exog, asked.remove_evoked, scaling, offset
    terms = None
    if dataset.noise_variance or any(each.shortest for each in asked.aggregates):
        terms = row_terms(dataset, dict(asked.known_noise), asked.aggregates, TREND_TERMS[trend])
        trials = [trial - own.shift for trial, own in zip(trials, terms, strict=True)]
    return Recording(trials, *form, distinct_share=share, starts=dataset.starts, row_terms=terms)


@dataclass(eq=False)
class Setup:
    """Holds the data as they came, what is done to them, and the model that is specified for them.

    ``raw`` has the data as they came, and `recording` as they are fitted. Each step of the method
    takes a setup and gives a `changed` one.
    """

    dataset: Dataset
    raw: Recording
    assumptions: dict[str, Assumption] = field(default_factory=dict)  # why each step was taken
    initial: InitialState | None = None  # from which the one series continues another
    is_emptied: bool = False  # whether one missing row stands in for data that were removed

    # The mean.
    trend: str = "c"
    has_trend: bool = False  # whether one was found beside ``trend``
    calendar: Calendar = field(default_factory=Calendar)
    remove_evoked: bool = False
    time_effects: bool = False
    trial_effects: bool = False
    trial_drifts: bool = False
    detrended: bool = False

    # What is masked, rescaled or left out.
    outliers: tuple[Outlier, ...] = ()
    masks_outliers: bool = False
    unmasked: tuple[int, ...] = ()  # the exact channels, which keep all their values
    volatility: list[FloatArray] | None = None
    moving_variance: bool = False
    band: Band | None = None  # in cycles per observation, as are the notches
    notches: tuple[Band, ...] = ()

    # The signal.
    order: int = 1
    error_cov_type: str = "unstructured"
    integrated: int = 0
    coint_rank: int | None = None  # of the estimate; the tests of links impose none
    rank_tests: tuple[tuple[float, float, float], ...] = ()
    indicators: Indicators = ()
    aggregates: tuple[Aggregate, ...] = ()

    # The noise.
    noise: tuple[Component, ...] = ()
    max_noise: tuple[float, ...] | None = None
    priors_fade: bool = True  # with ``max_noise``; those of an estimate saved by 0.3 did not
    known_noise: tuple[tuple[int, float], ...] = ()  # a channel and its mean variance
    noise_varies: bool = False  # whether the data hold that variance for each row
    tests_noise: bool = False  # whether the noise is set to zero unless the data show it

    # The tests, and the choice of the estimate.
    tested: Tested | None = None
    selection: OrderSelection | None = None  # why the tests have their order
    pooled: bool = True  # whether they take the units' coefficients to be the same
    is_for_tests: bool = False  # whether this is the ``tested`` model of another
    is_selected: bool = False  # whether the order and the noise are the best of several candidates
    noise_is_zero: bool = False  # whether that was the plain VAR

    # Work that was done for this very model, and that `changed` does not pass on.
    tests: Any = field(default=None, init=False)
    candidates: Any = field(default=None, init=False)
    start: Parameters | None = field(default=None, init=False)  # the fit by which it was chosen
    warm: Parameters | None = field(default=None, init=False)  # a like model's, as a further start

    def changed(self, **fields: Any) -> "Setup":
        """Another model of the same prepared data shares their sufficient statistics."""
        other = replace(self, **fields)
        if set(fields) <= _OF_THE_MODEL:
            other.recording, other.exact = self.recording, self.exact
            if other.frequencies == self.frequencies:
                other.spectral = self.spectral
        return other

    def noting(self, name: str, used: str, source: str, why: str = "", **fields: Any) -> "Setup":
        """`changed`, with a row of the assumptions that says so."""
        rows = self.assumptions | {name: Assumption(used, source, why)}
        return self.changed(assumptions=rows, **fields)

    @property
    def with_data(self) -> "Setup":
        """This setup, for work that reads the observations."""
        if self.is_emptied:
            raise ValueError("This needs the data, which remove_data has dropped from the results.")
        return self

    @property
    def tested_order(self) -> int:
        """That of the tests, and of the plain VAR beside them."""
        return self.tested.order if self.tested else self.order

    @property
    def lines(self) -> tuple[Component, ...]:
        return tuple(component for component in self.noise if component.lines)

    @property
    def needs_exact(self) -> bool:
        """Whether only the exact likelihood can fit it."""
        return bool(self.integrated or self.indicators or self.aggregates or self.noise_varies)

    @property
    def fitted_trend(self) -> str:
        """The constant of an integrated series is that of its changes: a drift."""
        if self.remove_evoked or self.time_effects:
            return "n"
        drifts = self.has_trend or (self.integrated and not self.trial_drifts)
        return "ct" if drifts and self.trend == "c" else self.trend

    @property
    def frequencies(self) -> Frequencies:
        lines = tuple(line for component in self.noise for line in component.lines)
        return Frequencies(self.band, self.notches, lines, self.detrended)

    @property
    def is_filtered(self) -> bool:
        """Whether only the spectral likelihood can fit it."""
        return self.band is not None or bool(self.notches) or self.detrended

    @property
    def was_chosen(self) -> bool:
        return self.tested is not None or self.is_for_tests or self.is_selected

    @property
    def reported_band(self) -> Band | None:
        """In the units of ``fs``."""
        band, rate = self.band, self.dataset.fs or 1.0
        return None if band is None else (band[0] * rate, band[1] * rate)

    @cached_property
    def recording(self) -> Recording:
        """The prepared data; ``raw`` itself if nothing is done to them."""
        recording = self.raw
        if self.fitted_trend != recording.trend or self.calendar:
            recording = replace(recording, trend=self.fitted_trend, calendar=self.calendar)
        if self.time_effects:
            recording = replace(recording, remove_evoked=True, time_effects=True)
        if self.trial_effects or self.volatility is not None:
            recording = replace(
                recording, trial_effects=self.trial_effects, volatility=self.volatility
            )
        if self.trial_drifts:
            recording = replace(recording, trial_drifts=True)
        return without(recording, self.outliers * self.masks_outliers, self.unmasked)

    @cached_property
    def structure(self) -> Structure:
        names, recording, context = self.dataset.names, self.recording, Context(self.dataset.names)
        diagonal = self.error_cov_type == "diagonal"
        signal = Signal(order=self.order, diagonal=diagonal, integrated=self.integrated)
        if self.indicators:
            signal = IndicatedSignal(**vars(signal), indicators=self.indicators)
        if self.aggregates:
            signal = AggregatedSignal(**vars(signal), aggregates=self.aggregates)
        scaling, known, others = recording.scaling, dict(self.known_noise), self.noise
        if self.coint_rank is not None:
            # As in statsmodels' VECM with a constant, the series drift and their relations do not.
            drifts: Any = ()
            if self.trend == "c" and recording.trend == "ct":
                drifts = scaling.offset[:, 1] * scaling.regressor[1] / scaling.channel
            signal = CointegratedSignal(**vars(signal), rank=self.coint_rank, drifts=tuple(drifts))
        if known:
            variances = tuple(float(x / scaling.channel[i] ** 2) for i, x in known.items())
            channels = tuple(names[i] for i in known)
            others += (KnownWhite(channels=channels, variances=variances, label="known"),)
        if self.trial_effects:
            others += (TrialEffects(drifts=self.trial_drifts).resolved(context),)
        signal = signal.resolved(context)
        priors: dict[str, Any] = {
            "beside_strong_noise": any(
                isinstance(other, Colored) and other.cautious for other in others
            ),
            "fades": self.priors_fade or self.is_for_tests,
            "keeps_ridge": self.band is not None or bool(self.notches),
        }
        is_white = all(isinstance(component, White) for component in self.noise)
        if self.integrated or (is_white and not self.is_filtered):
            priors["steps"] = tuple(scaling.step[signal.references].tolist())
        lags = len(names) * self.order
        rows = recording.observed.min() * recording.trial_weight
        rows -= self.order * len(recording.trials)
        if self.was_chosen and rows < len(names) + lags + recording.regressors + 3:
            priors["shrinkage"] = float(lags)  # an equation's squared coefficients add up to one
        bounds = None if self.max_noise is None else np.array(self.max_noise)
        return Structure(
            names, recording.regressors, replace(signal, **priors), others, True, bounds
        )

    @cached_property
    def map(self) -> ParameterMap:
        recording = self.recording
        names = (*recording.calendar.names(recording.trend), *self.dataset.exog_names)
        return ParameterMap(self.structure, recording.scaling, names)

    @cached_property
    def signals(self) -> Dataset:
        """Each signal's first indicator, under the signal's name. Links are between these."""
        signal = self.structure.signal
        if not self.structure.has_indicators:
            return self.dataset
        trials = tuple(trial[:, signal.references] for trial in self.dataset.trials)
        return replace(self.dataset, trials=trials, names=signal.signal_names)

    @property
    def signal_scaling(self) -> Scaling:
        return self.recording.scaling.of(self.structure.signal.references)

    @cached_property
    def unadjusted(self) -> ExactLikelihood:
        """The data as the usual tools would take them: of several indicators, the first."""
        if self.structure.has_indicators:
            first = [np.asanyarray(trial) for trial in self.signals.trials]
            return ExactLikelihood(
                replace(self.raw, trials=first, given_scaling=None, row_terms=None)
            )
        if self.recording is self.raw:
            return self.exact
        has_terms = self.recording.regressors != self.raw.regressors  # as any given scaling has
        return ExactLikelihood(self.raw.with_scaling(None) if has_terms else self.raw)

    def least_squares(self, lags: int, extra_lags: int = 0) -> PlainVAR | None:
        """The regression on the prepared data, if that is this model without its noise."""
        structure, recording = self.structure, self.recording
        if structure.known_noise:
            return None
        if structure.has_indicators:  # which cannot all be exact, so the first of each stands in
            return fit_plain(self.unadjusted, lags, extra_lags)
        is_other = structure.signal.diagonal or recording.trial_effects
        if is_other or self.frequencies != Frequencies():
            return None
        has_gaps = self.raw.observed.min() < self.dataset.nobs
        if has_gaps or recording.distinct_share < 1:
            return None
        return fit_plain(self.exact, lags, extra_lags)

    @property
    def masks_spikes(self) -> bool:
        return bool((self.recording.observed < self.raw.observed).any())

    @cached_property
    def state_scale(self) -> FloatArray:
        """The signal's states have their channels' units, and all others have none."""
        own = np.tile(self.signal_scaling.channel, self.structure.signal.depth)
        return np.concatenate([own, np.ones(self.structure.states - len(own))])

    @cached_property
    def exact(self) -> ExactLikelihood:
        return ExactLikelihood(self.recording, self.initial)

    @cached_property
    def spectral(self) -> SpectralLikelihood:
        return SpectralLikelihood(self.recording, self.frequencies)

    def likelihood(self, name: str | None = None) -> Likelihood:
        """By name, or else the one that suits the model."""
        name = name or ("spectral" if self._suits_spectral else "exact")
        if name == "exact" and self.is_filtered:
            raise ValueError(
                Note(
                    "The exact likelihood sees every frequency, so it cannot fit a band. Use "
                    "likelihood='spectral', or {}.",
                    option("band", "full"),
                )
            )
        if name == "spectral" and self.needs_exact:
            raise ValueError(
                "Integrated series, indicators, aggregation and variances that differ by row need "
                "likelihood='exact'."
            )
        if name == "exact" and self.coint_rank is not None:
            return self._given_first_rows
        return self.exact if name == "exact" else self.spectral

    @property
    def _suits_spectral(self) -> bool:
        """Where a band needs it, or where it resolves the model and is the faster."""
        if self.needs_exact or self.is_filtered:
            return not self.needs_exact
        structure, recording = self.structure, self.recording
        masked = sum(outlier.gap > 0 for outlier in self.outliers) * self.masks_outliers
        steps = max(recording.trial_effects * max(recording.lengths), 64 * masked)
        is_slow = steps > MANY_STEPS or structure.channels > NEIGHBOURHOOD
        is_slow |= self.was_chosen and structure.channels * structure.order > MANY_STATES
        is_faster = not structure.is_white or (is_slow and recording.exog is None)
        is_faster = is_faster and covers_data(self.spectral.segments)
        return is_faster and not fit_problem(structure, self.spectral)

    @cached_property
    def _given_first_rows(self) -> ExactLikelihood:
        """Johansen's likelihood, which does not depend on where wandering series start."""
        return ExactLikelihood(self.recording, self.initial, self.order)

    @cached_property
    def quick_likelihood(self) -> Likelihood:
        """For many fits: the spectral one wherever it serves, of integrated series' changes."""
        if self.is_filtered:
            return self.spectral
        spectral, longest = self.spectral, self.structure.with_order(self.order + self.integrated)
        if self.noise_varies or not (
            longest.signal.is_divisible and covers_data(spectral.segments)
        ):
            return self.exact
        if self.integrated:
            frequencies = replace(self.frequencies, differences=self.integrated)
            spectral = SpectralLikelihood(self.recording, frequencies)
        return self.exact if fit_problem(longest, spectral) else spectral

    def constrained(self, fixed: Mapping[str, float], penalised: bool) -> Structure:
        return replace(self.structure, penalised=penalised, held=self.map.fixed_theta(fixed))

    def is_valid(self, params: FloatArray) -> bool:
        if self.map.out_of_range(params):
            return False
        return spectral_radius(self.structure.at(self.map.to_theta(params)).stable_coefs) < 1

    def parameters(self, params: FloatArray) -> Parameters:
        """Refuses parameters that are no valid process."""
        parameters = self.structure.at(self.map.to_theta(params))
        if (radius := spectral_radius(parameters.stable_coefs)) >= 1:
            raise ValueError(
                f"The parameters describe an unstable VAR: a root has modulus {number(radius, 6)}."
            )
        return parameters

    def loglike(self, params: FloatArray) -> float:
        """The exact one in the data's units; minus infinity where there is none."""
        if not self.is_valid(params):
            return -np.inf
        try:
            return self.exact.loglike(self.parameters(params)) + self.recording.log_jacobian
        except np.linalg.LinAlgError:  # the observations would have a singular covariance
            return -np.inf

    def tested_model(self, *, widest: bool = False) -> "Setup":
        """The tests' long model; with ``widest``, also with the noise that bounds rule out."""
        if self.tested is None:
            return self
        bounds, names = self.max_noise or [1.0] * len(self.dataset.names), self.dataset.names
        noisy = [name for name, bound in zip(names, bounds, strict=True) if bound or widest]
        noise = (*on_channels(self.tested.noise, noisy), *self.lines)
        roles = {"tested": None, "is_selected": False, "noise_is_zero": False, "is_for_tests": True}
        return self.changed(order=self.tested.order, noise=noise, coint_rank=None, **roles)

    def order_problem(self, order: int) -> str | None:
        """Why the estimate at this order, or its tests, cannot be fitted, if they cannot."""
        order = max(order, self.tested.order if self.tested else 0) + self.integrated
        likelihood = self.spectral if self.is_filtered else self.exact
        return fit_problem(self.changed(order=order).structure, likelihood)

    def with_extra_lags(self) -> "Setup":
        """With the lags that the tests of integrated series leave free."""
        if self.integrated and (problem := self.order_problem(self.order)):
            raise ValueError(f"The tests of integrated series need further lags. {problem}")
        return self.changed(order=self.order + self.integrated, coint_rank=None, tested=None)
