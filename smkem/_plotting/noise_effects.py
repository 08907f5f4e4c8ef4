"""False and lost causality against the level of noise."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

from smkem._plotting.panels import Panels
from smkem._plotting.style import BLACK, BLUE, GREY, VERMILION, plain_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LEVELS = ["level", "causing", "caused"]
_NAMED_LINES = [
    (BLUE, "o"),
    (VERMILION, "s"),
    ("#009E73", "^"),
    ("#CC79A7", "D"),
    ("#E69F00", "v"),
    (BLACK, "x"),
]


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
    panels = Panels.make([(0, 0), (0, 1)], axes, size=(4.6, 3.0))
    made_up, hidden = panels.axes
    _draw_links(made_up, table["false_gc"], "No link is made up")
    _draw_links(hidden, 100 * table["lost_share"], "No link is weakened")
    panels.set_titles([["Causality made up by noise"], ["True causality hidden by noise"]])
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
