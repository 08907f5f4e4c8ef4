"""Figures for judging a fit: its convergence and its residuals."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from smkem._plotting.panels import figure_of, single_axes
from smkem._plotting.series import draw_series, time_axis
from smkem._plotting.style import BAND, BLACK, BLUE, GREY, NOISY, SIGNAL, VERMILION, plain_text
from smkem._types import FloatArray, IntArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_QUANTILES = 2000


def plot_convergence(objective: ArrayLike, em_steps: int, *, ax: Axes | None = None) -> Figure:
    """How far the objective lies below its best: at the start, after each of ``em_steps`` EM
    steps, and after each quasi-Newton step.

    The scale is logarithmic down to 0.001, where differences cease to matter: the first steps
    gain so much that on a plain scale all later ones would look alike.
    """
    path = np.asarray(objective, dtype=float)
    if path.ndim != 1 or not np.isfinite(path).any():
        raise ValueError("There is no path of the objective to draw: the model was not fitted.")
    from matplotlib.ticker import MaxNLocator

    ax = single_axes(ax, (6.4, 4.0))
    best = path[np.isfinite(path)].max()
    steps, shortfall = np.arange(len(path)), best - path
    joint = min(max(em_steps, 0), len(path) - 1)
    if joint or len(path) == 1:
        em = slice(joint + 1)
        ax.plot(steps[em], shortfall[em], "o-", color=BLUE, markersize=3, label="EM")
    if joint < len(path) - 1:
        # The line starts from the last EM value, which keeps its own marker.
        ax.plot(
            steps[joint:],
            shortfall[joint:],
            "s--",
            color=VERMILION,
            markersize=3,
            markevery=slice(min(joint, 1), None),
            label="Quasi-Newton",
        )
    ax.set_yscale("symlog", linthresh=1e-3)
    ax.set_ylim(-2e-4, max(2 * shortfall[np.isfinite(shortfall)].max(), 1e-2))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="Iteration", ylabel="Distance below the best value")
    ax.set_title(f"The objective reaches {best:.3f}", fontsize="medium")
    ax.legend(frameon=False)
    return figure_of(ax)


def plot_residuals(
    residuals: pd.Series,
    autocorrelation: pd.Series,
    name: Hashable,
    nobs: int,
    *,
    fig: Figure | None = None,
    figsize: tuple[float, float] | None = None,
) -> Figure:
    """Standardised residuals against time, their histogram, Q-Q plot and correlogram.

    ``autocorrelation`` is indexed by lag, and ``nobs`` sets its 95% limits under whiteness.
    """
    values = residuals.to_numpy(dtype=float, na_value=np.nan)
    ordered = np.sort(values[np.isfinite(values)])
    if len(ordered) < 2 or ordered[0] == ordered[-1]:
        raise ValueError(f"Channel {name!r} has too few distinct residuals to draw.")
    if fig is None:
        import matplotlib.pyplot as plt

        fig = plt.figure(figsize=figsize or (9.0, 6.4), layout="constrained")
    course, histogram, quantiles, correlogram = (fig.add_subplot(2, 2, n) for n in range(1, 5))

    times, xlabel = time_axis(residuals.index)
    # The times of several trials start afresh, and would be drawn over each other.
    if not (times[1:] > times[:-1]).all():
        times, xlabel = np.arange(len(values), dtype=float), "Observation"
    draw_series(course, times, values, color=BLUE)
    course.axhline(0, color=BLACK, linewidth=0.6)
    course.set(title=plain_text(f"Standardised residuals of {name}"), xlabel=plain_text(xlabel))
    _draw_histogram(histogram, ordered)
    _draw_quantiles(quantiles, ordered)
    _draw_correlogram(correlogram, autocorrelation, nobs)
    return fig


def _draw_histogram(ax: Axes, ordered: FloatArray) -> None:
    from scipy import stats

    bins = int(np.clip(np.sqrt(len(ordered)), 8, 50))
    ax.hist(ordered, bins=bins, density=True, color=GREY, alpha=0.45, label="Histogram")
    points = np.linspace(min(ordered[0], -3.5), max(ordered[-1], 3.5), 300)
    density = stats.gaussian_kde(ordered[_evenly_spread(len(ordered), 10 * _MAX_QUANTILES)])
    ax.plot(points, density(points), label="Density", **SIGNAL)
    ax.plot(points, stats.norm.pdf(points), label="N(0, 1)", **NOISY)
    ax.set_title("Histogram and estimated density")
    ax.legend(frameon=False, fontsize="small")


def _draw_quantiles(ax: Axes, ordered: FloatArray) -> None:
    from scipy import stats

    count = len(ordered)
    # The tails are kept whole, since that is where the plot is read.
    tail = np.arange(min(count, _MAX_QUANTILES // 4))
    ranks = np.unique(np.r_[tail, _evenly_spread(count, _MAX_QUANTILES), count - 1 - tail])
    normal = stats.norm.ppf((ranks + 1) / (count + 1))
    ax.plot(normal, ordered[ranks], "o", color=BLUE, markersize=3)
    ax.plot(normal[[0, -1]], normal[[0, -1]], **NOISY)
    ax.set(title="Normal Q-Q", xlabel="Theoretical quantiles", ylabel="Sample quantiles")


def _evenly_spread(count: int, limit: int) -> IntArray:
    size = min(count, limit)
    return ((np.arange(size) + 0.5) * count / size).astype(np.intp)


def _draw_correlogram(ax: Axes, autocorrelation: pd.Series, nobs: int) -> None:
    from matplotlib.ticker import MaxNLocator

    # Lag 0 is always 1, and would flatten the rest.
    lagged = autocorrelation[autocorrelation.index > 0]
    limit = 1.96 / np.sqrt(nobs)
    ax.axhspan(-limit, limit, **BAND)
    ax.axhline(0, color=BLACK, linewidth=0.6)
    ax.vlines(lagged.index, 0, lagged.to_numpy(), color=BLUE)
    ax.plot(lagged.index, lagged.to_numpy(), "o", color=BLUE, markersize=4)
    reach = 1.2 * np.fmax.reduce(np.abs(lagged.to_numpy(dtype=float)), initial=1.5 * limit)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(title="Correlogram", xlabel="Lag", ylim=(-reach, reach))
