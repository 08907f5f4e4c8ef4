"""Granger spectra in moving windows."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from smkem._plotting.dynamics import label_dates, time_axis
from smkem._plotting.panels import BLACK, link_panels
from smkem._plotting.spectra import frequency_label

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The strip under each map that marks the windows with a link, as a share of its height.
_STRIP = 0.06


def plot_time_frequency(
    spectra: pd.DataFrame, linked: pd.DataFrame | None, *, unit: str, axes: Any = None
) -> Figure:
    """One map for each link, all on one scale of colour.

    ``spectra`` is indexed by (time, frequency or period) and ``linked`` by time. Both have columns
    (causing, caused).
    """
    from matplotlib.colors import Normalize

    links, windows, axis = list(spectra.columns), spectra.index.unique(0), spectra.index.unique(1)
    values = spectra.to_numpy(dtype=float).reshape(len(windows), len(axis), len(links))
    heights = axis.to_numpy(dtype=float)
    shown = np.flatnonzero(np.isfinite(heights) & np.isfinite(values).any(axis=(0, 2)))
    shown = shown[np.argsort(heights[shown])]
    if len(windows) < 2 or len(shown) < 2:
        raise ValueError("A map needs at least two windows and two frequencies.")
    values, heights = values[:, shown], heights[shown]
    times, xlabel = time_axis(windows)
    scale = Normalize(0, np.nanmax(values) or 1)
    panels = link_panels(links, axes)
    for number, (ax, link) in enumerate(zip(panels.axes, links, strict=True)):
        mesh = ax.pcolormesh(times, heights, values[:, :, number].T, norm=scale, cmap="Blues")
        mesh.set_rasterized(True)
        ax.set_ylim(heights[0] - (linked is not None) * _STRIP * np.ptp(heights), heights[-1])
        if linked is not None:
            edges = np.asarray(mesh.get_coordinates())[0, :, 0]
            changes = np.flatnonzero(np.diff(np.pad(linked[link].to_numpy(dtype=bool), 1)))
            for first, last in edges[changes].reshape(-1, 2):
                ax.axvspan(first, last, 0, 0.6 * _STRIP, color=BLACK, linewidth=0)
        if times.dtype.kind == "M":
            label_dates(ax, 3 if panels.is_crowded else 6)
    if linked is not None:
        xlabel += ", with a black bar under the windows that hold a link"
    figure = panels.finish(xlabel, frequency_label(axis, unit), same_y=True)
    bar: dict[str, Any] = {"fraction": 0.03, "pad": 0.02, "shrink": 0.4 if panels.is_crowded else 1}
    figure.colorbar(mesh, ax=panels.axes, label="Granger causality", **bar)
    return figure
