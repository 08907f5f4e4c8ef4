"""A link's size and p-value against the noise that is assumed."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from smkem._plotting.panels import Panels
from smkem._plotting.style import GREY, NOISY, SIGNAL

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SMALLEST_PVALUE = 1e-12
_RULED_OUT: dict[str, Any] = {"color": GREY, "alpha": 0.25, "linewidth": 0, "antialiased": False}


def plot_sensitivity(table: pd.DataFrame, *, axes: Any = None) -> Figure:
    """The two panels of a table from ``noise_sensitivity``."""
    about = table.attrs
    panels = Panels.make([(0, 0), (0, 1)], axes, (4.0, 2.8))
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
    link = f"{about['causing']} → {about['caused']}"
    panels.set_titles([(f"{link}:", "effect size (nats)"), (f"{link}:", "p-value")])
    panels.finish(f"Noise assumed in {about['series']} (% of {about['of']})", "", same_y=False)
    return panels.figure
