"""Links against the level of noise: that which a fit assumes, or that which a known system gets."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from smkem._plotting.panels import (
    BLACK,
    COLOURS,
    GREY,
    NOISY,
    SIGNAL,
    Panels,
    plain_text,
    wrapped,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SMALLEST_PVALUE = 1e-12
_RULED_OUT: dict[str, Any] = {"color": GREY, "alpha": 0.25, "linewidth": 0, "antialiased": False}

_LEVELS = ["level", "causing", "caused"]
_NAMED_LINES = list(zip([*COLOURS[:5], BLACK], "os^Dvx", strict=True))


def plot_sensitivity(table: pd.DataFrame, *, axes: Any = None) -> Figure:
    """The two panels of a table from ``noise_sensitivity``."""
    about = table.attrs
    link = f"{about['causing']} → {about['caused']}:"
    panels = Panels(wrapped(2), [(link, "effect size (nats)"), (link, "p-value")], axes, (4.0, 2.8))
    size, chance = panels.axes
    percent = 100 * table.index.to_numpy(dtype=float)
    # Each share stands for those that are nearer to it than to its neighbours.
    edges = np.concatenate([percent[:1], (percent[1:] + percent[:-1]) / 2, percent[-1:]])
    pvalues = np.maximum(table["pvalue"].to_numpy(), _SMALLEST_PVALUE)
    for ax, values in ((size, table["gc"].to_numpy()), (chance, pvalues)):
        ax.plot(percent, values, marker="o", markersize=3, **SIGNAL)
        for row in np.flatnonzero(~table["allowed"].to_numpy()):
            ax.axvspan(edges[row], edges[row + 1], label="Ruled out by the data", **_RULED_OUT)
        ax.margins(x=0)
    size.set_ylim(bottom=0)
    chance.axhline(about["alpha"], label=f"p = {about['alpha']:g}", **NOISY)
    chance.set(yscale="log", ylim=(None, 1))
    return panels.finish(f"Noise assumed in {about['series']} (% of {about['of']})")


def plot_noise_effects(table: pd.DataFrame, *, axes: Any = None) -> Figure:
    """Draw how much causality each level of noise makes up, and how much it hides.

    Parameters
    ----------
    table : DataFrame
        From `smkem.theory.noise_effects`. The six links most affected are named in each panel.
    axes : sequence of two matplotlib Axes, optional
        Where to draw; a new figure by default.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if not (
        isinstance(table, pd.DataFrame)
        and list(table.index.names) == _LEVELS
        and {"false_gc", "lost_share"} <= set(table.columns)
        and len(table)
    ):
        raise ValueError("table must be the DataFrame that smkem.theory.noise_effects returns.")
    titles = [["Causality made up by noise"], ["True causality hidden by noise"]]
    panels = Panels(wrapped(2), titles, axes, (4.6, 3.0))
    made_up, hidden = panels.axes
    _draw_links(made_up, table["false_gc"], "No link is made up")
    _draw_links(hidden, 100 * table["lost_share"], "No link is weakened")
    made_up.set_ylabel("False Granger causality")
    made_up.set_ylim(bottom=0)
    hidden.set(ylabel=plain_text("Share of the true link lost (%)"), ylim=(0, 102))
    levels = table.index.get_level_values("level")
    for ax in panels.axes:
        ax.set_xlabel("Noise variance / signal variance")
        # An empty panel gets the same range as a full one.
        ax.update_datalim([(levels.min(), 0), (levels.max(), 0)], updatey=False)
        if levels.min() > 0:
            ax.set_xscale("log")
        elif levels.max() > 0:
            ax.set_xscale("symlog", linthresh=levels[levels > 0].min(), linscale=0.5)
            ax.set_xlim(left=0)
    return panels.figure


def _draw_links(ax: Axes, values: pd.Series, if_none: str) -> None:
    curves = [
        curve for _, curve in values.groupby(level=_LEVELS[1:], sort=False) if curve.max() > 0
    ]
    curves.sort(key=lambda curve: -curve.sum())
    for rank, curve in enumerate(curves):
        style: dict[str, Any]
        if rank < len(_NAMED_LINES):
            _, causing, caused = curve.index[0]
            color, marker = _NAMED_LINES[rank]
            label = plain_text(f"{causing} to {caused}")
            style = {"color": color, "marker": marker, "markersize": 4, "label": label}
        else:
            style = {"color": GREY, "linewidth": 0.6, "zorder": 1}
            style["label"] = "other links" if rank == len(_NAMED_LINES) else None
        ax.plot(curve.index.get_level_values("level"), curve.to_numpy(), **style)
    if curves:
        ax.legend(frameon=False, fontsize="small")
    else:
        ax.text(0.5, 0.5, if_none, ha="center", transform=ax.transAxes)
