"""A VAR's dynamics: responses, variance shares, forecasts and residual correlations."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from smkem._plotting.panels import Panels, wrapped
from smkem._plotting.series import draw_series, time_axis
from smkem._plotting.style import BAND, BLACK, BLUE, GREY, NOISY, SIGNAL
from smkem._types import FloatArray

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Limits = tuple[FloatArray, FloatArray]


def _grid(rows: Sequence[Hashable], columns: Sequence[Hashable], axes: Any) -> Panels:
    """A panel for each pair, whose title reads from the column to the row."""
    from matplotlib.ticker import MaxNLocator

    panels = Panels.make(list(np.ndindex(len(rows), len(columns))), axes)
    panels.set_titles([(f"{columns[j]} →", str(rows[i])) for i, j in panels.cells])
    for ax in panels.axes:
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    return panels


def plot_responses(
    values: FloatArray,
    responses: Sequence[Hashable],
    impulses: Sequence[Hashable],
    *,
    ylabel: str,
    limits: Limits | None = None,
    alpha: float = 0.05,
    plain: FloatArray | None = None,
    are_shares: bool = False,
    axes: Any = None,
) -> Figure:
    """Arrays are ``[period, response, impulse]``, from impact or, for shares, from horizon 1."""
    panels = _grid(responses, impulses, axes)
    periods = are_shares + np.arange(len(values))
    for ax, (row, column) in zip(panels.axes, panels.cells, strict=True):
        ax.axhline(0, color=BLACK, linewidth=0.6)
        ax.plot(periods, values[:, row, column], label="Signal", **SIGNAL)
        if limits is not None:
            lower, upper = (limit[:, row, column] for limit in limits)
            ax.fill_between(periods, lower, upper, label=f"{100 * (1 - alpha):g}% band", **BAND)
        if plain is not None:
            ax.plot(periods, plain[:, row, column], label="Plain VAR", **NOISY)
        ax.margins(x=0)
        if are_shares:
            ax.set_ylim(0, 1.02)
    panels.finish("Horizon" if are_shares else "Periods after the shock", ylabel, same_y=are_shares)
    return panels.figure


def plot_correlations(
    correlations: FloatArray, limits: FloatArray, names: Sequence[Hashable], *, axes: Any = None
) -> Figure:
    """Correlations as ``[lag - 1, later channel, earlier channel]``, and their 95% limits."""
    panels = _grid(names, names, axes)
    lags = 1 + np.arange(len(correlations))
    edges = np.append(lags - 0.5, lags[-1] + 0.5)
    reach = 1.2 * np.nanmax([np.abs(correlations), limits])
    for ax, (row, column) in zip(panels.axes, panels.cells, strict=True):
        limit = limits[:, row, column]
        ax.stairs(limit, edges, baseline=-limit, fill=True, **BAND)
        ax.axhline(0, color=BLACK, linewidth=0.6)
        ax.vlines(lags, 0, correlations[:, row, column], color=BLUE, linewidth=2)
        ax.set(xlim=edges[[0, -1]], ylim=(-reach, reach))
    panels.finish("Lag", "Correlation of residuals", same_y=True)
    return panels.figure


def plot_forecast(
    observed: pd.DataFrame,
    forecast: pd.DataFrame,
    limits: Limits | None,
    alpha: float,
    *,
    axes: Any = None,
) -> Figure:
    """One panel for each channel: the end of the data, and what is expected after it."""
    channels = list(forecast.columns)
    panels = Panels.make(wrapped(len(channels), -(-len(channels) // 6)), axes, (7.0, 1.9))
    times, xlabel = time_axis(observed.index.append(forecast.index))
    past, future = times[: len(observed)], times[len(observed) :]
    marker: dict[str, Any] = {"marker": "o", "markersize": 3} if len(future) <= 24 else {}
    for position, ax in enumerate(panels.axes):
        values = observed.iloc[:, position].to_numpy(dtype=float)
        draw_series(ax, past, values, color=GREY, label="Observed")
        ax.plot(future, forecast.iloc[:, position].to_numpy(), label="Forecast", **SIGNAL, **marker)
        if limits is not None:
            lower, upper = (limit[:, position] for limit in limits)
            label = f"{100 * (1 - alpha):g}% interval"
            if len(future) > 1:
                ax.fill_between(future, lower, upper, label=label, **BAND)
            else:
                ax.vlines(future, lower, upper, label=label, color=BLUE, alpha=0.22, linewidth=5)
    panels.set_titles([(str(channel),) for channel in channels])
    panels.finish(xlabel, "", same_y=False)
    return panels.figure
