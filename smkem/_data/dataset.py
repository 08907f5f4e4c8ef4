"""Checked, labelled trials."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from smkem._checks import channel_positions, listing, sampling_rate
from smkem._data.frames import is_default_index, own_key
from smkem._data.inputs import (
    InputTrials,
    Layout,
    Preprocessing,
    Values,
    numbered,
    read_only,
    row_chunks,
    spread,
    stacked,
)
from smkem._data.reading import (
    aligned,
    as_pandas,
    check_finite,
    check_labels,
    check_orientation,
    read,
    read_beside,
    with_columns,
)
from smkem._data.times import (
    Step,
    TimeGrid,
    first_tick,
    future,
    locate,
    place_after,
    seasons_of,
    time_kind,
)
from smkem._data.variances import constant_variances, row_variances
from smkem._types import Channels, FloatArray, IntArray

VARIANCES_NEEDED = "The model's noise_variance differs by row, so pass it for the new data too."


@dataclass(frozen=True, eq=False)
class Dataset:
    """Trials of numbers, with all that is needed to label results like the input.

    Each of ``trials`` is (time, channels), with NaN for gaps: a private read-only float64
    array, or a view of a memory-mapped file in its own dtype. ``exog`` may be NaN on rows
    where no channel is observed. ``noise_variance`` holds known ones that differ by row.
    """

    trials: tuple[Values, ...] = field(repr=False)
    names: tuple[Hashable, ...]
    fs: float | None
    exog: tuple[FloatArray, ...] | None = field(repr=False)
    exog_names: tuple[Hashable, ...]
    trial_labels: tuple[Hashable, ...] = field(repr=False)
    times: tuple[pd.Index, ...] = field(repr=False)
    step: Step = field(repr=False)
    layout: Layout = field(repr=False)
    trial_key: Hashable = None
    preprocessing: Preprocessing = field(default=Preprocessing(), repr=False)
    time_key: Hashable = None
    has_entities: bool = False  # whether the trials were declared to be a panel's units
    noise_variance: tuple[FloatArray, ...] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "trials", read_only(self.trials))
        object.__setattr__(self, "exog", self.exog and read_only(self.exog))

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self.__post_init__()

    @property
    def use_pandas(self) -> bool:
        """Whether the input carried labels."""
        return self.layout.is_pandas

    @property
    def nobs(self) -> int:
        """Rows in all trials, gaps included."""
        return sum(len(trial) for trial in self.trials)

    @property
    def is_dated(self) -> bool:
        """Whether the rows are days or longer periods of the calendar, as in economic data."""
        times = self.times[0]
        if isinstance(times, pd.DatetimeIndex) and len(times) > 1:
            return bool(times[1] - times[0] >= pd.Timedelta(hours=23))
        return isinstance(times, pd.PeriodIndex)

    @property
    def is_panel(self) -> bool:
        """Whether the trials are units that were followed over the same periods."""
        return len(self.trials) > 1 and (self.has_entities or self.is_dated)

    @property
    def trial_word(self) -> str:
        """What messages call a trial."""
        return "unit" if self.is_panel else "trial"

    @property
    def seasons(self) -> int:
        """The period that the dates suggest; zero if there is none."""
        return seasons_of(self.times[0], self.step)

    @cached_property
    def starts(self) -> tuple[int, ...]:
        """The tick of each trial's first row, on a count of steps that other samples share."""
        return tuple(first_tick(times, self.step) for times in self.times)

    def steps_until(self, other: "Dataset") -> int | None:
        """From these trials' first row to that of the others, if their labels tell."""
        own, new = self.times[0], other.times[0]
        is_counted = is_default_index(own) or is_default_index(new) or self.fs is not None
        if is_counted or self.step.size is None or time_kind(own) != time_kind(new):
            return None
        if len(new) > 1 and self.step.matches(self.step.labels(new, 2), new[1:2])[0] != 1:
            return None
        firsts = {first_tick(times, self.step) for times in other.times}
        return firsts.pop() - self.starts[0] if len(firsts) == len(set(self.starts)) == 1 else None

    def time_at(self, tick: int) -> str:
        """The label of a tick that is not before the sample."""
        first = int(np.argmin(self.starts))
        labels = self.step.labels(self.times[first], tick - self.starts[first] + 1)
        return str(labels[-1]).removesuffix(" 00:00:00")

    def spacing(self, channel: int) -> tuple[int, bool]:
        """The least step between a channel's values, and whether all are multiples of it."""
        gaps = np.concatenate(
            [np.diff(np.flatnonzero(~np.isnan(t[:, channel]))) for t in self.trials]
        )
        return (int(gaps.min()), not (gaps % gaps.min()).any()) if len(gaps) else (1, False)

    def spans(self, channel: int) -> list[IntArray]:
        """By trial, the rows in the period of each of a channel's values, and in the period before.

        Periods end at the values or, if all of those lie at the ends of months, quarters or years,
        at each such end. The first is taken to begin with the trial, and has none before it.
        """
        spans = []
        for trial, times in zip(self.trials, self.times, strict=True):
            ends = seen = np.flatnonzero(~np.isnan(trial[:, channel]))
            if self.is_dated and len(times) > 1:
                dates = times.end_time if isinstance(times, pd.PeriodIndex) else times
                months = np.asarray(12 * dates.year + dates.month - 1)
                for length in (1, 3, 12):
                    last = np.flatnonzero(np.diff(months // length, append=-1))
                    ends = last if np.isin(seen, last).all() else ends
            rows = np.diff(ends, prepend=[-1, -1])
            spans.append(np.column_stack([rows[1:], rows[:-1]])[np.isin(ends, seen)])
        return spans

    @property
    def passband(self) -> tuple[float, float] | None:
        """The frequencies that the recording's filters kept; None if no filter is on record."""
        return self.preprocessing.passband

    @property
    def baseline_corrected(self) -> bool:
        """Whether each trial had a mean of its own subtracted: its baseline's, or its whole one."""
        return self.preprocessing.baseline_corrected

    @property
    def detrended(self) -> bool:
        """Whether each trial had its own least-squares line subtracted."""
        return self.preprocessing.detrended

    @property
    def line_frequency(self) -> float | None:
        """The frequency of the mains, in Hz; None if it is not on record."""
        return self.preprocessing.line_frequency

    @property
    def distinct_share(self) -> float:
        """Distinct samples over all samples: below 1 if the trials overlap."""
        return self.preprocessing.distinct_share

    def index(self, trial: int) -> pd.Index:
        """Time labels of the trial at this position, with skipped ones filled in."""
        return self.times[trial].copy()

    def label(self, arrays: Iterable[Any]) -> Any:
        """Shape and label one (time, channels) array a trial like the input.

        Trial and time columns come back too, and each skipped time adds a row.
        """
        arrays = list(arrays)
        if [np.shape(array) for array in arrays] != [trial.shape for trial in self.trials]:
            raise ValueError("Labelling takes one array for each trial, in that trial's shape.")
        return self.layout.build(arrays, self.names)

    def future_index(self, trial: int, steps: int) -> pd.Index:
        """The labels of the ``steps`` times that follow a trial."""
        return future(self.times[trial], self.step, steps)

    def future_exog(self, trial: int, steps: int, exog: Any) -> FloatArray | None:
        """Checked regressors for the ``steps`` times that follow a trial."""
        self._check_exog_given(exog, f"the {steps} steps after the sample")
        if exog is None:
            return None
        exog = as_pandas(exog, "exog")
        if not isinstance(exog, pd.DataFrame | pd.Series) and np.ndim(exog) < 2:
            exog = np.reshape(exog, (1, -1) if steps == 1 else (-1, 1))
        source = self._with_own_exog(read(exog, "exog"))
        values = np.array(source.trials[0], dtype=np.float64)
        if len(source.trials) > 1 or len(values) != steps or not np.isfinite(values).all():
            raise ValueError(
                f"exog must be one table of finite values, with a row for each of the {steps} "
                f"steps after the sample; it has {sum(map(len, source.trials))} rows."
            )
        if source.times and self.use_pandas:
            check_labels(source.times[0], self.future_index(trial, steps), "the forecast", True)
        return values

    def locate(self, trial: int, key: Any, last: bool = False) -> int:
        """Position of a time in or after a trial. An integer is a position already.

        A partial date such as "1962" means its first time, or with ``last`` its last.
        """
        if not isinstance(key, Integral):
            return locate(self.times[trial], self.step, key, last)
        position, length = int(key), len(self.trials[trial])
        if position < -length:
            raise ValueError(f"Position {position} lies before the sample of {length} rows.")
        return position + length if position < 0 else position

    def trial_position(self, label: Hashable) -> int:
        """Position of the trial with this label."""
        if label not in self.trial_labels:
            raise ValueError(
                f"There is no trial {label!r}. The trials are {listing(self.trial_labels)}."
            )
        return self.trial_labels.index(label)

    def channel_positions(self, names: Channels, argument: str) -> list[int]:
        """Positions of one channel or several. Integers are positions if no name is a number."""
        return channel_positions(self.names, names, argument, allow_none=True)

    def conform(self, endog: Any, exog: Any = None, variances: Any = None) -> "Dataset":
        """Other data with the same channels and regressors."""
        source = self._read_alike(endog)
        return self._alike(source, source.grid(), exog, variances)

    def following(self, endog: Any, exog: Any = None, variances: Any = None) -> "Dataset":
        """New rows that continue the series. Times skipped before them are rows of NaN."""
        return self._following(self._read_alike(endog), exog, variances)

    def appended(self, endog: Any, exog: Any = None, variances: Any = None) -> "Dataset":
        """One series with new rows at its end, or several trials with further ones."""
        source = self._read_alike(endog)
        is_other_trial = source.trial_labels not in (None, self.trial_labels)
        is_several = len(source.trials) > 1 or is_other_trial
        holds_trials = self.layout.kind in ("cube", "list") or self.trial_key is not None
        if len(self.trials) > 1 or (holds_trials and is_several):
            return self._with_trials(source, exog, variances)
        new = self._following(source, exog, variances)
        times = self.times[0].append(new.times[0]).rename(self.times[0].name)
        layout = self.layout.joined(new.layout) or self.layout.of_trial(0, times)
        return replace(
            self,
            trials=(np.concatenate([self.trials[0], new.trials[0]], dtype=np.float64),),
            exog=self.exog and new.exog and (np.concatenate([self.exog[0], new.exog[0]]),),
            noise_variance=self.noise_variance
            and new.noise_variance
            and (np.concatenate(self.noise_variance + new.noise_variance),),
            times=(times,),
            layout=layout,
            preprocessing=self._pooled_with(new),
        )

    def _pooled_with(self, new: "Dataset") -> Preprocessing:
        return Preprocessing.pooled([self.preprocessing, new.preprocessing], [self.nobs, new.nobs])

    def _read_alike(self, endog: Any) -> InputTrials:
        endog = as_pandas(endog, "endog")
        # With several channels, a bare vector can only be one row.
        if len(self.names) > 1 and isinstance(endog, np.ndarray) and endog.ndim == 1:
            endog = endog[None] if len(endog) == len(self.names) else endog
        source = read(endog, "endog", own_key(endog, self.trial_key), own_key(endog, self.time_key))
        return with_columns(source, self.names, "the model's data", is_named=self.use_pandas)

    def _check_exog_given(self, exog: Any, rows: str) -> None:
        if exog is None and self.exog is not None:
            raise ValueError(
                f"The model has regressors ({listing(self.exog_names)}). Pass exog for {rows}."
            )
        if exog is not None and self.exog is None:
            raise ValueError("The model has no regressors. Leave exog out.")

    def _with_own_exog(self, source: InputTrials) -> InputTrials:
        is_named = list(self.exog_names) != numbered(len(self.exog_names), "x")
        return with_columns(source, self.exog_names, "the model's exog", is_named=is_named)

    def _alike(self, source: InputTrials, grid: TimeGrid, exog: Any, variances: Any) -> "Dataset":
        self._check_exog_given(exog, "the new data too")
        if (variances is None) != (self.noise_variance is None):
            raise ValueError(
                VARIANCES_NEEDED
                if variances is None
                else "noise_variance is for models in which it differs by row. Leave it out."
            )
        regressors = None if exog is None else self._with_own_exog(read_beside(exog, source))
        return _assemble(
            source, grid, _sampling_rate(self.fs, source), regressors, self.has_entities, variances
        )

    def _following(self, source: InputTrials, exog: Any, variances: Any) -> "Dataset":
        if len(self.trials) > 1 or len(source.trials) > 1:
            raise ValueError(
                "Only a single series can be continued, and only by a single series. "
                "For other trials, use apply."
            )
        labels = source.times and source.times[0]
        if labels is not None and self._continues_by_label(source, labels):
            return self._alike(
                source, place_after(self.times[0], self.step, labels), exog, variances
            )
        grid = source.grid()
        times = self.future_index(0, len(grid.times[0]))
        if labels is None:
            grid = TimeGrid(self.step, (times,), (None,))
            if (exog is not None or variances is not None) and self.use_pandas:
                source = replace(source, times=(times,))
        new = self._alike(source, grid, exog, variances)
        has_row_names = labels is None and source.index is not None
        layout = new.layout if has_row_names else self.layout.of_trial(0, times)
        return replace(new, times=(times,), step=self.step, layout=layout)

    def _continues_by_label(self, source: InputTrials, labels: pd.Index) -> bool:
        """Whether the new labels say where the rows belong, rather than merely count them."""
        if not self.use_pandas or source.fs is not None:
            return False
        return not is_default_index(labels) or self.times[0].dtype.kind in "iu"

    def _with_trials(self, source: InputTrials, exog: Any, variances: Any) -> "Dataset":
        new = self._alike(source, source.grid(), exog, variances)
        labels = source.trial_labels
        if labels is None:
            numbers = [label for label in self.trial_labels if isinstance(label, int)]
            first = max([len(self.trials) - 1, *numbers]) + 1
            labels = tuple(range(first, first + len(new.trials)))
        if taken := set(labels) & set(self.trial_labels):
            raise ValueError(
                f"The data already has trials {listing(x for x in labels if x in taken)}. "
                "Give the new trials labels of their own."
            )
        new_times = new.times
        if source.times is None or not self.use_pandas:
            new_times = tuple(self.step.labels(self.times[0], len(t)) for t in new.trials)
        elif time_kind(new_times[0]) != time_kind(self.times[0]):
            raise ValueError(
                f"The new trials are labelled with {time_kind(new_times[0])}, but the "
                f"sample with {time_kind(self.times[0])}. Label them alike."
            )
        trials, times = self.trials + new.trials, self.times + new_times
        labels = self.trial_labels + labels
        if self.layout.index is not None:
            joined = self.layout.joined(new.layout) if source.trial_labels else None
            layout = joined or stacked(labels, times)
        elif self.layout.kind == "cube" and len({len(trial) for trial in trials}) == 1:
            layout = self.layout
        else:
            added = [self.layout.of_trial(0, part) for part in new_times]
            own = self.layout.parts or (Layout("matrix"),) * len(self.trials)
            layout = Layout("list", parts=(*own, *added))
        exog = self.exog and new.exog and self.exog + new.exog
        return replace(
            self,
            trials=trials,
            exog=exog,
            noise_variance=self.noise_variance and self.noise_variance + (new.noise_variance or ()),
            trial_labels=labels,
            times=times,
            layout=layout,
            preprocessing=self._pooled_with(new),
        )


def prepare(
    endog: Any,
    *,
    fs: float | None = None,
    trial: Hashable = None,
    exog: Any = None,
    entity: Hashable = None,
    time: Hashable = None,
    noise_variance: Any = None,
) -> Dataset:
    """Read the user's data and check its form. ``check_estimable`` checks its content."""
    if entity is not None and trial is not None:
        raise ValueError("entity and trial are the same argument. Pass one of them.")
    option, key = ("trial", trial) if entity is None else ("entity", entity)
    source = read(endog, "endog", key, time, option)
    check_orientation(source)
    names = source.names or tuple(numbered(source.trials[0].shape[1]))
    grid, fs = source.grid(), _sampling_rate(fs, source)
    regressors = None if exog is None else read_beside(exog, source)
    if regressors is not None and regressors.names is None:
        width = regressors.trials[0].shape[1]
        regressors = replace(regressors, names=tuple(numbered(width, "x")))
    has_entities = entity is not None or (time is not None and fs is None)
    is_by_row = noise_variance is not None and constant_variances(noise_variance, names) is None
    variances = noise_variance if is_by_row else None
    return _assemble(replace(source, names=names), grid, fs, regressors, has_entities, variances)


def _sampling_rate(fs: Any, source: InputTrials) -> float | None:
    if (rate := sampling_rate(fs)) is None:
        return source.fs
    if source.fs is not None and not np.isclose(rate, source.fs, rtol=1e-6, atol=0):
        raise ValueError(
            f"fs={fs} conflicts with the recording's sampling rate of {source.fs} Hz. "
            "Leave fs out, or resample the recording."
        )
    return rate


def _assemble(
    source: InputTrials,
    grid: TimeGrid,
    fs: float | None,
    exog: InputTrials | None,
    of_units: bool,
    variances: Any,
) -> Dataset:
    names, exog_names = source.names or (), (exog and exog.names) or ()
    trials = tuple(spread(*pair) for pair in zip(source.trials, grid.rows, strict=True))
    for trial, values in enumerate(trials):
        for start, chunk in row_chunks(values):
            if np.isinf(chunk).any():
                row, column = np.argwhere(np.isinf(chunk))[0]
                raise ValueError(
                    f"Channel {names[column]!r} is infinite at {grid.times[trial][start + row]} in "
                    f"{source.subject(trial)}. Correct the value, or mark it as a gap with NaN."
                )
    regressors = None if exog is None else aligned(exog, source, grid)
    for trial, table in enumerate(regressors or ()):
        if not np.isfinite(table).all():
            check_finite(table, exog_names, trials[trial], grid.times[trial], source.subject(trial))
    return Dataset(
        trials=trials,
        names=names,
        fs=fs,
        exog=regressors,
        exog_names=exog_names,
        trial_labels=source.labels,
        times=grid.times,
        step=grid.step,
        layout=source.layout(grid),
        trial_key=source.trial_key,
        preprocessing=source.preprocessing,
        time_key=source.time_key,
        has_entities=of_units,
        noise_variance=None
        if variances is None
        else row_variances(variances, source, grid, trials),
    )
