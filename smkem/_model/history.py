"""What happened in the sample: the shocks, and what each of them did to each series."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tsa.tsatools import lagmat

from smkem._data.dataset import Dataset
from smkem._data.inputs import Layout, stacked
from smkem._inference.replicates import seen_signal
from smkem._likelihood.kalman.filter import Filter
from smkem._likelihood.kalman.signals import smoothed_mean
from smkem._model import timeline
from smkem._model.compat import simulation
from smkem._model.compat.results import StatsmodelsResults
from smkem._model.impulse import identification
from smkem._model.solution import Solution
from smkem._parallel import one_blas_thread
from smkem._plotting.dynamics import plot_history
from smkem._spectral.simulate import run_recursion
from smkem._types import Channels, FloatArray

_OTHER_PARTS = "noise", "baseline"


class History(StatsmodelsResults):
    """The results' smoothed shocks, and their historical decomposition."""

    def structural_shocks(
        self, var_decomp: Any = None, var_order: Channels | None = None
    ) -> pd.DataFrame:
        """The signal's orthogonalised shocks given all the data, in standard deviations. ::

            shock[t] = inverse(P) @ E[x[t] - A1 x[t-1] - ... - Ap x[t-p] | data]

        Under noise they vary less than the true ones, since it takes part of each surprise.

        Parameters
        ----------
        var_decomp, var_order
            As in `irf`.

        Returns
        -------
        DataFrame
            Indexed like the data, with a column for each shock. Each trial's first ``k_ar`` rows
            are its initial conditions, and are NaN.

        Examples
        --------
        >>> res.structural_shocks().dropna().shape
        (999, 2)
        """
        setup = self._solution.with_data
        shocks, _ = _shocks(self._solution, var_decomp, var_order)
        return _table(setup.dataset, shocks, timeline.channel_index(setup.signals).rename("shock"))

    def historical_decomposition(
        self, var_decomp: Any = None, var_order: Channels | None = None
    ) -> pd.DataFrame:
        """Each observation as the sum of what each shock has done, the noise and a baseline. ::

            y[t] = baseline[t] + sum over s <= t of orth_irfs[t-s] @ shock[s] + noise[t]

        Parameters
        ----------
        var_decomp, var_order
            As in `irf`.

        Returns
        -------
        DataFrame
            Indexed like the data, with columns (``channel``, ``part``). The parts are each of
            `structural_shocks`; ``"noise"``, which is the observation less `denoised`; and
            ``"baseline"``, which is the mean plus what is left of the initial conditions. In a gap
            the noise is zero, and the parts add up to `denoised`.

        Examples
        --------
        >>> res.historical_decomposition()["y1"].columns.tolist()
        ['y1', 'y2', 'noise', 'baseline']
        """
        return _table(
            self._solution.with_data.dataset, *_parts(self._solution, var_decomp, var_order)
        )

    def plot_historical_decomposition(
        self,
        var_decomp: Any = None,
        var_order: Channels | None = None,
        *,
        trial: Hashable = None,
        start: Any = None,
        end: Any = None,
        axes: Any = None,
    ) -> Any:
        """A panel for each channel: its distance from the baseline, and the parts as stacked bars.

        Parameters
        ----------
        var_decomp, var_order
            As in `irf`.
        trial : label, optional
            The trial, if there are several; by default the first.
        start, end : int, str or date, optional
            The first and the last time to show, as positions or dates.
        axes : array of Axes, optional
            One for each panel, to draw into.
        """
        dataset = self._solution.with_data.dataset
        position = 0 if trial is None else dataset.trial_position(trial)
        first = 0 if start is None else timeline.row_position(dataset, position, start)
        stop = None if end is None else timeline.row_position(dataset, position, end, last=True) + 1
        parts, columns = _parts(self._solution, var_decomp, var_order)
        table = pd.DataFrame(parts[position], dataset.index(position), columns).iloc[first:stop]
        if len(table) < 2:
            raise ValueError("start and end must hold at least two rows of the sample.")
        return plot_history(table, axes=axes)


def _shocks(
    solution: Solution, var_decomp: Any, var_order: Any
) -> tuple[list[FloatArray], FloatArray]:
    """By trial, and their impact on the standardized signal."""
    setup, at = solution.setup, solution.parameters
    cholesky, scaling = simulation.impact(setup, at), setup.signal_scaling
    shocks = identification(solution, var_decomp, var_order)
    impact = shocks.responses(scaling.coefs(at.coefs), cholesky, 0)[0] / scaling.channel[:, None]
    kalman, order, found = Filter.of(at, setup.initial), len(at.coefs), []
    with one_blas_thread():
        paths = smoothed_mean(
            kalman, setup.recording, np.eye(len(impact), kalman.states), by_row=False
        )
    for path in paths:
        errors = np.full(path.shape, np.nan)
        if len(path) > order:
            past, present = lagmat(path, order, trim="both", original="sep")
            errors[order:] = present - past @ at.stacked.T
        found.append(errors @ np.linalg.pinv(impact).T)
    return found, impact


def _parts(
    solution: Solution, var_decomp: Any, var_order: Any
) -> tuple[list[FloatArray], pd.MultiIndex]:
    setup, at, found = solution.setup, solution.parameters, []
    if taken := set(_OTHER_PARTS) & set(setup.signals.names):
        raise ValueError(
            f"The channel {taken.pop()!r} has the name of a part of history. Rename it."
        )
    shocks, impact = _shocks(solution, var_decomp, var_order)
    for trial, own, denoised in zip(
        setup.recording.whole_trials, shocks, solution.residuals.denoised, strict=True
    ):
        impulses = np.einsum("ts,is->sti", np.nan_to_num(own), impact)
        paths = run_recursion(
            at.coefs, np.zeros((len(impact), len(at.coefs), len(impact))), impulses
        )
        terms, scale = setup.recording.terms(*trial), setup.recording.row_scale(*trial)
        effects = [seen_signal(at, path, len(path), terms) * scale for path in paths]
        noise = np.nan_to_num(setup.dataset.trials[trial.trial] - denoised)
        found.append(np.dstack([*effects, noise, denoised - sum(effects)]).reshape(len(own), -1))
    levels = (
        timeline.channel_index(setup.dataset),
        pd.Index([*setup.signals.names, *_OTHER_PARTS], tupleize_cols=False),
    )
    # In this order, and not sorted, so that pandas finds a channel's parts side by side.
    codes = np.indices(tuple(map(len, levels))).reshape(2, -1)
    return found, pd.MultiIndex(levels, codes, names=["channel", "part"])


def _table(dataset: Dataset, trials: list[FloatArray], columns: pd.Index) -> pd.DataFrame:
    """With the index of the user's frame; else by time, and by trial if there are several."""
    layout = dataset.layout
    if layout.index is None:
        is_single = len(trials) == 1
        layout = (
            Layout("frame", dataset.index(0))
            if is_single
            else stacked(dataset.trial_labels, dataset.times)
        )
    values = np.concatenate(trials)
    return pd.DataFrame(
        values if layout.order is None else values[layout.order], layout.index, columns
    )
