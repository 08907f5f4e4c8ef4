"""Two conditions' or groups' Granger spectra, and where they differ."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from smkem._plotting.panels import Panels
from smkem._plotting.spectra import link_cells, set_horizontal
from smkem._plotting.style import BAND, BLACK, SIGNAL, plain_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# From Okabe and Ito's palette. Vermilion is kept for the plain VAR.
_SECOND = {"color": "#E69F00", "linewidth": 1.6, "linestyle": (0, (5, 1.5)), "zorder": 3}


def plot_comparison(
    spectrum: pd.DataFrame, labels: tuple[str, str], alpha: float, *, unit: str, axes: Any = None
) -> Figure:
    """One panel for each link of a table as `Comparison.spectrum` returns it, all on one scale."""
    links = list(spectrum.index.droplevel(-1).unique())
    axis = spectrum.index.unique(-1)
    places = axis.to_numpy(dtype=float)
    columns = {name: part.to_numpy().reshape(len(links), -1) for name, part in spectrum.items()}
    top = np.nanmax([columns["upper_a"], columns["upper_b"]], initial=0.0) or 1.0
    panels = Panels.make(link_cells(links), axes)
    for number, ax in enumerate(panels.axes):
        for side, label, style in zip("ab", labels, (SIGNAL, _SECOND), strict=True):
            curve, lower, upper = (columns[f"{n}_{side}"][number] for n in ("gc", "lower", "upper"))
            ax.plot(places, curve, label=plain_text(label), **style)
            ax.fill_between(places, lower, upper, **BAND | {"color": style["color"]})
        differs = columns["pvalue_adj"][number] <= alpha
        ax.plot(
            places,
            np.where(differs, -0.05 * top, np.nan),
            color=BLACK,
            linewidth=3,
            # A marker, so that one frequency alone shows too.
            marker="s",
            markersize=2,
            label=f"They differ (corrected p < {alpha:g})",
        )
        ax.set_ylim(-0.1 * top, 1.05 * top)
    panels.set_titles([(f"From {causing}", f"to {caused}") for causing, caused in links])
    panels.finish(set_horizontal(panels, axis, unit), "Granger causality", same_y=True)
    return panels.figure
