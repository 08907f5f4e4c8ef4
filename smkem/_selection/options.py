"""What the user asks for: the constructor's arguments, checked against the data and each other."""

import math
import warnings
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from smkem._checks import choice, listing, whole_number
from smkem._components.aggregated import Aggregate, differenced, undifferenced
from smkem._components.base import Component
from smkem._components.indicators import Indicators
from smkem._constants import DEFAULT_MAX_NOISE, MOST_SEASONS
from smkem._data import Dataset
from smkem._data.times import time_kind
from smkem._data.variances import constant_variances
from smkem._likelihood.recording import TREND_TERMS, Calendar, Recording
from smkem._notes import Note, argument, number, option
from smkem._selection.capacity import size_problem
from smkem._types import Band
from smkem._warnings import SmkemWarning

# In rows. A shorter one that is still too long is refused with the rate that would do.
_LONGEST_DELAY = 1e6
ONE_SERIES = "coint_rank is for one series of several channels, and not for trials or panels."


@dataclass(frozen=True)
class Options:
    """Holds what the user asked for, checked. None is an option that was left unset."""

    order: int | None = None
    trend: str = "c"
    error_cov_type: str = "unstructured"
    noise_cov_type: str | None = None
    noiseless: tuple[Hashable, ...] = ()
    remove_evoked: bool = False
    noise: str | tuple[Component, ...] | None = None
    band: Band | None = None  # in cycles per observation
    outliers: str | None = None
    trial_effects: bool | None = None
    variance: str | None = None
    integrated: int | None = None
    indicators: Indicators = ()
    max_noise: tuple[float, ...] | None = None  # by channel; infinite where there is no bound
    max_delay: int | None = None  # in rows
    seasonal: int | None = None  # a period, or zero for none
    breaks: str | tuple[tuple[int, str], ...] | None = None  # "auto", or as in `Calendar`
    time_effects: bool | None = None
    pooled: bool | None = None
    aggregates: tuple[Aggregate, ...] = ()
    known_noise: tuple[tuple[int, float], ...] = ()  # a channel and its mean variance
    coint_rank: int | str | None = None

    def __post_init__(self) -> None:
        choice(self.trend, "trend", ("n", "c", "ct"))
        choice(self.error_cov_type, "error_cov_type", ("unstructured", "diagonal"))
        choice(self.noise_cov_type, "noise_cov_type", ("diagonal", "unstructured", None))
        choice(self.outliers, "outliers", ("mask", "keep", None))
        choice(self.variance, "variance", ("constant", "moving", None))
        for name in ("trial_effects", "time_effects", "pooled"):
            if getattr(self, name) not in (True, False, None):
                raise ValueError(f"{name} must be True or False; got {getattr(self, name)!r}.")
        if (self.remove_evoked or self.time_effects) and (self.seasonal or self.breaks):
            raise ValueError(
                Note(
                    "time_effects and {} already take out any seasons and breaks that the series "
                    "share. Leave out seasonal and breaks.",
                    argument("remove_evoked"),
                )
            )
        if self.integrated not in (0, 1, 2, None):
            raise ValueError(f"integrated must be 0, 1 or 2; got {self.integrated!r}.")
        if self.integrated and (self.band not in (None, (0, 0.5)) or self.variance == "moving"):
            raise ValueError(
                Note(
                    "Integrated series cannot be fitted on a band, or with {}. Difference them "
                    "first.",
                    option("variance", "moving"),
                )
            )
        if self.known_noise and self.variance == "moving":
            problem = "{} scales the noise with the signal, so it cannot be combined with {}."
            raise ValueError(Note(problem, option("variance", "moving"), option("noise_variance")))
        if self.coint_rank is not None and self.integrated != 1:
            problem = "{} is for series with one unit root. Leave {} out."
            raise ValueError(Note(problem, argument("coint_rank"), argument("integrated")))
        exclusive = {
            "coint_rank": self.coint_rank is not None,
            "indicators": self.indicators,
            "aggregation": self.aggregates,
            "pooled=False": self.pooled is not None and not self.pooled,
            "a band": self.band not in (None, (0, 0.5)),
        }
        if len(both := [name for name, is_used in exclusive.items() if is_used]) > 1:
            raise ValueError(f"{both[0]} cannot be combined with {both[1]}. Leave one of them out.")
        if not isinstance(self.noise, tuple):
            choice(self.noise, "noise", ("auto", "white", "flexible", None))
        if self.noise_cov_type is not None and self.noise not in (None, "white"):
            raise ValueError(
                Note(
                    "noise_cov_type is the form of white noise, so it cannot be combined with {}. "
                    "Leave one of them out.",
                    option("noise", self.noise),
                )
            )

    def as_given(self) -> "Options":
        """The noise and the band alone, with nothing left to choose."""
        noise = None if self.noise == "auto" else self.noise
        unset = replace(self, outliers=None, variance=None)
        breaks = None if self.breaks == "auto" else self.breaks
        return replace(unset, order=self.order or 1, noise=noise, breaks=breaks, coint_rank=None)

    def source(self, given: object) -> str:
        """Where an option's value comes from, as `NoisyVARResults.assumptions` says it."""
        return "given" if given is not None else "chosen" if self.chooses else "default"

    @property
    def calendar(self) -> Calendar:
        """The terms that need no look at the data."""
        period = self.seasonal or 0
        breaks = self.breaks if isinstance(self.breaks, tuple) else ()
        return Calendar(period * (period <= MOST_SEASONS), breaks)

    @property
    def chooses(self) -> bool:
        """Whether the options that are unset are chosen from the data."""
        return self.order is None or self.noise == "auto"

    @property
    def chooses_noise(self) -> bool:
        is_unset = self.noise is None and self.noise_cov_type is None
        return self.noise == "auto" or (is_unset and self.order is None)


def noise_option(noise: Any) -> Any:
    """A list, or one component alone, as a tuple."""
    listed = [noise] if isinstance(noise, Component) else noise
    if not isinstance(listed, list | tuple):
        return noise
    if not all(isinstance(component, Component) for component in listed):
        raise ValueError(
            "noise must be 'auto', 'white', 'flexible', or a list of components such as "
            f"[smkem.noise.Colored(), smkem.noise.Common()]; got {noise!r}."
        )
    for part in listed:
        if names := [
            x for x in ("variance", "loadings", "ar", "steps") if getattr(part, x, None) is not None
        ]:
            message = (
                f"A fit estimates {type(part).__name__}'s {listing(names)}, and ignores the values "
                "given. For white noise of a known size, use noise_variance=."
            )
            warnings.warn(message, SmkemWarning, stacklevel=3)
    return tuple(listed)


def noise_bounds(given: Any, dataset: Dataset, order: int | None) -> tuple[float, ...] | None:
    """``max_noise`` by channel, infinite where it is 1; None if no channel has a bound."""
    bounds = [DEFAULT_MAX_NOISE if order is None else 1.0] * len(dataset.names)
    named = given if isinstance(given, Mapping) else dict.fromkeys(dataset.names, given)
    for name, share in ({} if given is None else named).items():
        if isinstance(share, bool) or not isinstance(share, Real) or not 0 <= float(share) <= 1:
            raise ValueError(
                "max_noise is the largest share of a channel's variance that may be noise: a "
                f"number from 0 to 1, or a dict of them by channel; got {share!r}."
            )
        bounds[dataset.channel_positions([name], "max_noise")[0]] = float(share)
    return tuple(bound if bound < 1 else np.inf for bound in bounds) if min(bounds) < 1 else None


def delay_in_rows(given: Any, rate: float | None, order: int | None) -> int | None:
    if given is None:
        return None
    if isinstance(given, bool) or not isinstance(given, Real) or not 0 < given < np.inf:  # type: ignore[operator]
        raise ValueError(f"max_delay must be a positive number; got {given!r}.")
    if given > _LONGEST_DELAY / (rate or 1):  # type: ignore[operator]
        unit = "seconds" if rate else "rows"
        raise ValueError(f"max_delay is in {unit}, and takes far more lags than can be fitted.")
    if rate is None and float(given) < 1:
        raise ValueError(f"Without fs, max_delay counts rows; got {given!r}. For seconds give fs.")
    rows = math.ceil(round(float(given) * (rate or 1), 9))
    if order is not None and order < rows:
        raise ValueError(f"max_delay takes {rows} lags, and the order is {order}. Leave one out.")
    return rows


def season_period(given: Any, dataset: Dataset) -> int | None:
    if given is True and not dataset.seasons:
        raise ValueError(
            Note(
                "{} needs dates that have seasons, such as quarters or months. Give the period "
                "instead, as in {}.",
                option("seasonal", True),
                option("seasonal", 12),
            )
        )
    if given is None or isinstance(given, bool):
        return given and dataset.seasons
    if 2 * (period := whole_number(given, "seasonal", 2)) > dataset.nobs:
        problem = "{} needs two whole cycles; there are {nobs} rows."
        raise ValueError(Note(problem, option("seasonal", period), nobs=dataset.nobs))
    return period


def break_dates(given: Any, dataset: Dataset) -> str | tuple[tuple[int, str], ...] | None:
    """Each date's tick and label. A number is a label of the index, or a year."""
    if given is None or given is False:
        return None if given is None else ()
    if given is True or (isinstance(given, str) and given == "auto"):
        if len(dataset.trials) > 1:
            problem = "{} searches one series. Give the dates, or use {}."
            raise ValueError(Note(problem, option("breaks", "auto"), option("time_effects", True)))
        return "auto"
    starts, ticks = dataset.starts, set()
    first, end = int(np.argmin(starts)), max(np.add(starts, list(map(len, dataset.trials))))
    for date in given if np.ndim(given) or isinstance(given, set) else [given]:
        try:
            row = dataset.locate(first, str(date) if isinstance(date, Integral) else date)
        except ValueError:
            raise ValueError(
                f"breaks: {date!r} is not a time of the sample, whose times are "
                f"{time_kind(dataset.times[first])} from {dataset.time_at(starts[first])} to "
                f"{dataset.time_at(end - 1)}. It may lie before the sample, or between two of them."
            ) from None
        if not 0 < row < end - starts[first]:
            raise ValueError(
                f"The break at {date} lies outside the sample: it must be after "
                f"{dataset.time_at(starts[first])}, and no later than {dataset.time_at(end - 1)}."
            )
        ticks.add(starts[first] + row)
    return tuple((tick, dataset.time_at(tick)) for tick in sorted(ticks))


def aggregates(given: Any, dataset: Dataset) -> tuple[Aggregate, ...]:
    if not isinstance(given, Mapping | None):
        raise ValueError(
            f"aggregation must be a dict by channel, such as {{'gdp': 'mean'}}; got {given!r}."
        )
    found = []
    for name, kind in (given or {}).items():
        (channel,) = dataset.channel_positions([name], "aggregation")
        kinds = "mean", "sum", "last", "growth"
        choice(undifferenced(str(kind)), f"aggregation[{name!r}]", kinds)
        rows, is_regular = dataset.spacing(channel)
        found.append(Aggregate(channel, kind, rows))
        if rows > 1 and not is_regular and kind in (*kinds, differenced("mean", 1)):
            spans = np.concatenate([each[1:, 0] for each in dataset.spans(channel)])
            # A month has four or five weeks; twice the least would rather be a missing value.
            if is_regular := kind != "last" and spans.max() < 1.5 * spans.min():
                found[-1] = Aggregate(channel, kind, int(spans.max()), int(spans.min()))
        if rows == 1 or not (is_regular or kind == "last"):
            raise ValueError(
                f"With aggregation, {name!r} must have one value for each period, at the end of "
                "the rows that it covers, and NaN between. Its values "
                f"{'lie in neighbouring rows' if rows == 1 else 'are too unevenly spaced'}."
            )
        depth = len(found[-1].weights)
        if size_problem(len(dataset.names), depth, needs_exact=True):
            raise ValueError(
                f"The model is too large: each value of {name!r} covers {depth} rows, and the "
                f"state would hold them all for {len(dataset.names)} channels. Average the faster "
                "series to a lower frequency first."
            )
    return tuple(sorted(found))


def known_noise(given: Any, dataset: Dataset, exact: list[int]) -> tuple[tuple[int, float], ...]:
    """``noise_variance`` as each channel with its mean variance."""
    constant = constant_variances(given, dataset.names)
    known = mean_variances(dataset) if constant is None else tuple(sorted(constant.items()))
    if constant is None and not known:
        raise ValueError("noise_variance holds no value for any observation.")
    if both := [dataset.names[channel] for channel, size in known if size and channel in exact]:
        raise ValueError(f"{both[0]!r} is named in noiseless, and has a noise_variance.")
    return known


def cointegration_rank(given: Any, dataset: Dataset) -> int | str | None:
    if given is None:
        return None
    if len(dataset.trials) > 1:
        raise ValueError(ONE_SERIES)
    if isinstance(given, str):
        choice(given, "coint_rank, unless it is a number,", ("auto",))
        return given
    if (rank := whole_number(given, "coint_rank", 0)) >= len(dataset.names):
        raise ValueError(
            f"coint_rank must be less than the number of series, {len(dataset.names)}; got {rank}. "
            "With as many relations the series are stationary, so leave it out."
        )
    return rank


def mean_variances(dataset: Dataset) -> tuple[tuple[int, float], ...]:
    """Each channel whose variances differ by row, with their mean."""
    means = pd.DataFrame(np.concatenate(dataset.noise_variance or ())).mean().dropna()
    return tuple((int(channel), float(mean)) for channel, mean in means.items())


def check_mean(options: Options, dataset: Dataset, raw: Recording) -> None:
    """Refuse terms of the mean, and options for panels, that do not suit the data."""
    if options.remove_evoked:
        check_evoked(dataset)
    if (options.time_effects or options.pooled not in (None, True)) and not dataset.is_panel:
        raise ValueError(
            Note(
                "{} and {} need a panel: several units with dates, or a long frame with {}. For "
                "trials, {} takes out what they share.",
                option("time_effects", True),
                option("pooled", False),
                option("entity"),
                option("remove_evoked", True),
            )
        )
    if options.time_effects:
        check_time_effects(dataset, raw)
    if calendar := options.calendar:
        redundant = replace(raw, calendar=calendar).redundant.all(axis=0)
        if redundant.any():
            trend = ("intercept", "drift")[: TREND_TERMS[raw.trend]]
            labels = [*trend, *calendar.names(raw.trend), *dataset.exog_names]
            raise ValueError(
                f"With seasonal and breaks the regressors are collinear: the others explain "
                f"{labels[redundant.argmax()]!r}. Drop it from exog, or leave the option out."
            )


def check_time_effects(dataset: Dataset, raw: Recording) -> None:
    if raw.remove_evoked:
        raise ValueError(
            Note("time_effects cannot be combined with {}.", argument("remove_evoked"))
        )
    if not replace(raw, time_effects=True).trial_weight > 0:
        raise ValueError("time_effects needs at least two units that have periods in common.")
    if columns := absorbed(raw):
        raise ValueError(
            f"time_effects already hold exog's {listing([dataset.exog_names[i] for i in columns])}"
            ", which is the same for all units in each period. Leave one of the two out."
        )


def absorbed(raw: Recording) -> list[int]:
    """The columns of exog of which time effects would leave nothing."""
    if raw.exog is None:
        return []
    bare = replace(raw, trend="n")
    whole, left = (
        each.regressor_products[0].diagonal() for each in (bare, replace(bare, time_effects=True))
    )
    return [int(column) for column in np.flatnonzero(left <= 1e-20 * whole)]


def check_evoked(dataset: Dataset) -> None:
    if len(dataset.trials) < 2 or len({len(trial) for trial in dataset.trials}) > 1:
        raise ValueError(
            Note("{} needs at least two trials, all of the same length.", argument("remove_evoked"))
        )
    if dataset.exog is not None:
        raise ValueError(
            Note(
                "{} cannot be combined with exog: the across-trial mean already holds whatever "
                "the trials share. Use one or the other.",
                argument("remove_evoked"),
            )
        )


def check_known_noise(options: Options, dataset: Dataset, raw: Recording) -> None:
    for channel, variance in options.known_noise:
        if variance > 1.5 * (total := raw.scaling.channel[channel] ** 2):
            raise ValueError(
                f"The noise_variance of {dataset.names[channel]!r} is {number(variance)}, far more "
                f"than its whole variance of {number(total)}. Give it in the data's units, squared."
            )
