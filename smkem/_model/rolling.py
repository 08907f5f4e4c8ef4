"""One model in moving windows: the fits, and what `NoisyVAR.rolling` returns."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from smkem._checks import choice, probability, whole_number
from smkem._data import Dataset
from smkem._data.moving_windows import MovingWindows
from smkem._links import verdicts
from smkem._links.ratio import ADJUSTMENTS, adjusted
from smkem._links.tests import NO_NOISE
from smkem._model.plots import found_links
from smkem._model.results import NoisyVARResults
from smkem._model.solution import Solution
from smkem._model.window_fits import estimate_near, has_converged
from smkem._notes import RAISE_MAXITER, Note
from smkem._parallel import one_blas_thread, progress_bar
from smkem._plotting.time_frequency import plot_time_frequency
from smkem._selection.setup import Setup
from smkem._selection.transfer import part_of
from smkem._warnings import ConvergenceWarning, SmkemWarning

_ONLY_ALONE = "it holds in this window alone, but not after the adjustment for all of them"


class RollingResults:
    """A fit in each of many windows. Every table is indexed first by ``time``.

    Attributes
    ----------
    windows : DataFrame
        Each window's first and last time, ``start`` and ``end``, indexed by its middle ``time``.
    results : list of NoisyVARResults
        Each window's fit, in that order; None where a window cannot be fitted.
    """

    def __init__(
        self, windows: pd.DataFrame, results: Sequence[NoisyVARResults | None], unit: str
    ) -> None:
        self.windows, self.results, self._unit = windows, list(results), unit

    def __len__(self) -> int:
        return len(self.results)

    def __repr__(self) -> str:
        fit, seconds = next(filter(None, self.results)), self.seconds
        times = self.windows.index if seconds is None else [f"{time:g} s" for time in seconds]
        return (
            f"<RollingResults: {len(self)} windows from {times[0]} to {times[-1]}, order "
            f"{fit.k_ar}, channels {fit.names}>"
        )

    @cached_property
    def seconds(self) -> pd.Series | None:
        """Each window's middle in seconds, by ``time``; `plot` uses these.

        None without ``fs``, or if the data's times are neither seconds nor counts of samples.
        """
        dataset = next(filter(None, self.results))._solution.setup.dataset
        times = self.windows.index
        if dataset.fs is None or times.dtype.kind not in "iuf":
            return None
        step = np.diff(max(dataset.times, key=len)).mean()
        if not np.isclose(step, [1, 1 / dataset.fs], rtol=1e-3, atol=0).any():
            return None
        return pd.Series(times / (dataset.fs if step == 1 else 1), times, name="seconds")

    @cached_property
    def table(self) -> pd.DataFrame:
        """`granger` with its defaults."""
        return self.granger()

    def granger(
        self,
        *,
        alpha: float = 0.05,
        adjust: str | None = "holm",
        progress: bool | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        """`NoisyVARResults.granger` of every window, by (``time``, ``causing``, ``caused``).

        It takes the same keywords. P-values are adjusted over all windows and links together.
        """
        alpha = probability(alpha, "alpha")
        choice(adjust, "adjust", ADJUSTMENTS)
        options = {"sensitivity": False} | options
        table = self._stacked(
            lambda fit: fit.granger(alpha=alpha, adjust=None, progress=False, **options), progress
        )
        for column in ("pvalue", "plain_pvalue"):
            table[f"{column}_adj"] = adjusted(table[column].to_numpy(dtype=float), adjust)
        table.attrs = {"alpha": alpha, "adjust": adjust}
        return _with_adjusted_verdicts(table, alpha) if "verdict" in table else table

    def granger_spectrum(self, freqs: ArrayLike | None = None, **options: Any) -> pd.DataFrame:
        """`NoisyVARResults.granger_spectrum` of every window, by (``time``, ``frequency``)."""
        return self._stacked(lambda fit: fit.granger_spectrum(freqs, **options))

    def band_granger(self, freqs: ArrayLike | None = None, **options: Any) -> pd.DataFrame:
        """`NoisyVARResults.band_granger` of every window, with a column for each link."""
        return self._rows(lambda fit: fit.band_granger(freqs, **options))

    @property
    def noise_share(self) -> pd.DataFrame:
        """The share of each channel's variance that is noise, with a column for each channel."""
        return self._rows(lambda fit: fit.noise_share)

    def diagnostics(self) -> pd.DataFrame:
        """`NoisyVARResults.diagnostics` of every window. `NoisyVAR.rolling` does not look."""
        return self._stacked(NoisyVARResults.diagnostics).droplevel(1).dropna()

    def plot(
        self,
        links: pd.DataFrame | bool = True,
        *,
        freqs: ArrayLike | None = None,
        periods: ArrayLike | None = None,
        axes: Any = None,
    ) -> Any:
        """A map of each link by time and frequency, as a matplotlib Figure.

        Parameters
        ----------
        links : DataFrame or bool
            A bar marks the windows that hold a link, by `table` or by this table from `granger`.
            False leaves out the bars, and so the tests behind them.
        freqs, periods : array_like, optional
            As in `NoisyVARResults.granger_spectrum`.
        axes : array of Axes, optional
        """
        spectra, linked = self.granger_spectrum(freqs, periods=periods), None
        if links is not False:
            table = self.table if links is True else links
            found = found_links(table, len(self) * spectra.shape[1])
            linked = pd.DataFrame(found.reshape(len(self), -1), columns=spectra.columns)
        if self.seconds is not None:
            spectra = spectra.rename(index=self.seconds, level=0)
            spectra.index = spectra.index.set_names("Time (s)", level=0)
        return plot_time_frequency(spectra, linked, unit=self._unit, axes=axes)

    def _each(self, function: Callable[[Any], Any], progress: bool | None = None) -> list[Any]:
        """A table for each window, with NaN for one that was not fitted."""
        tables = []
        with progress_bar("Windows", len(self), progress) as bar:
            for fit in self.results:
                tables.append(None if fit is None else function(fit))
                bar.update()
        like = next(table for table in tables if table is not None)
        empty = like.iloc[:0].reindex(like.index)
        return [empty if table is None else table for table in tables]

    def _stacked(
        self, function: Callable[[Any], pd.DataFrame], progress: bool | None = None
    ) -> pd.DataFrame:
        return pd.concat(self._each(function, progress), keys=self.windows.index)

    def _rows(self, function: Callable[[Any], pd.Series]) -> pd.DataFrame:
        rows = self._each(function)
        return pd.DataFrame(np.array(rows), self.windows.index, rows[0].index)


def _with_adjusted_verdicts(table: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """Each window's own verdicts, weakened where the adjustment takes their evidence away."""
    own, plain_pvalue = table["verdict"].fillna(verdicts.INCONCLUSIVE), table["plain_pvalue_adj"]
    real, was_link = table["pvalue_adj"] <= alpha, own.isin([verdicts.LINK, verdicts.HIDDEN])
    neither = ~real & ~(plain_pvalue <= alpha) & table["gc"].notna()
    verdict = np.select(
        [neither, was_link & ~real, was_link & (plain_pvalue > alpha)],
        [verdicts.NO_LINK, verdicts.INCONCLUSIVE, verdicts.HIDDEN],
        own.to_numpy(dtype=str),
    )
    reason = table["reason"].fillna("the window cannot be fitted").mask(was_link, _ONLY_ALONE)
    is_plain = plain_pvalue <= alpha
    survives = table["survives"].fillna("").mask(was_link & ~real, NO_NOISE)
    return table.assign(
        verdict=verdict,
        reason=reason.where(verdict == verdicts.INCONCLUSIVE, ""),
        survives=survives.where(real | is_plain, ""),
        noise_needed=table["noise_needed"].where(is_plain),
    )


def moving_windows(dataset: Dataset, window: Any, step: Any) -> MovingWindows:
    for value, argument in ((window, "window"), (step, "step")):
        if isinstance(value, float) and dataset.fs is not None:
            raise ValueError(
                f"{argument} counts time points, so it must be an integer; got {value!r}. At "
                f"fs={dataset.fs:g}, a duration of {value:g} is {value * dataset.fs:.0f} points."
            )
    length = whole_number(window, "window", 2)
    stride = max(length // 4, 1) if step is None else whole_number(step, "step")
    return MovingWindows(dataset, length, stride)


def fit_windows(
    whole: Setup,
    windows: MovingWindows,
    fixed: Mapping[str, float],
    progress: bool | None,
    settings: dict[str, Any],
) -> list[Solution | None]:
    """None for a window that cannot be fitted, such as one that a gap fills."""
    solutions: list[Solution | None] = []
    problems, neighbor, times = [], None, windows.table.index
    with one_blas_thread(), progress_bar("Windows", len(windows), progress) as bar:
        for number in range(len(windows)):
            try:
                setup = part_of(whole, windows.rows(number))
            except ValueError as error:
                problems.append(
                    Note("In the window at {time}: {error}", time=times[number], error=error)
                )
                solutions.append(None)
            else:
                neighbor = estimate_near(setup, fixed, neighbor, settings)
                solutions.append(neighbor)
            bar.update()
    if neighbor is None:
        raise ValueError(
            Note("No window can be fitted; it may be too short. {why}", why=problems[0])
        )
    if problems:
        message = Note(
            "{failed} of {count} windows cannot be fitted, and are NaN. {why}",
            failed=len(problems),
            count=len(windows),
            why=problems[0],
        )
        warnings.warn(message, SmkemWarning, stacklevel=3)
    if stalled := [t for t, s in zip(times, solutions, strict=True) if s and not has_converged(s)]:
        message = Note(
            "The fits of {count} window(s) did not converge, the first at {time}. {}, "
            "or lengthen the window.",
            RAISE_MAXITER,
            count=len(stalled),
            time=stalled[0],
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return solutions
