"""The significant links as arrows between channels."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from smkem._plotting.panels import figure_of, single_axes
from smkem._plotting.style import BLACK, BLUE, GREY, plain_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_THINNEST, _THICKEST = 0.7, 5.0
# Bent, so that the two directions of a pair lie apart.
_PATH: dict[str, Any] = {"connectionstyle": "arc3,rad=0.12", "shrinkA": 8, "shrinkB": 8}
_INCONCLUSIVE: dict[str, Any] = {
    "arrowstyle": "->",
    "mutation_scale": 10,
    "linestyle": (0, (4, 3)),
    "linewidth": 0.8,
    "color": GREY,
    "zorder": 0.5,
}


def plot_network(table: pd.DataFrame, *, alpha: float = 0.05, ax: Axes | None = None) -> Figure:
    """An arrow for each link whose ``pvalue_adj`` is below ``alpha``, its width growing with
    ``gc``. The table is indexed by (causing, caused). One whose ``verdict`` is inconclusive is
    only a dashed line."""
    from matplotlib.patches import FancyArrowPatch

    if not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1, not {alpha!r}.")
    names = list(dict.fromkeys(name for link in table.index for name in link))
    if not names:
        raise ValueError("There is nothing to draw: this plot needs at least two channels.")
    side = min(4.6 + 0.25 * len(names), 14.0)
    ax = single_axes(ax, (side + 0.8, 3.4 if len(names) == 2 else side))
    # Clockwise from the left.
    angles = np.pi - 2 * np.pi * np.arange(len(names)) / len(names)
    points = dict(zip(names, zip(np.cos(angles), np.sin(angles), strict=True), strict=True))
    ax.scatter(np.cos(angles), np.sin(angles), s=110, c="white", edgecolors=BLACK, zorder=3)
    for name, (x, y) in points.items():
        ax.annotate(
            plain_text(textwrap.fill(str(name), 16)),
            (x, y),
            xytext=(11 * x, 11 * y),
            textcoords="offset points",
            ha="left" if x > 0.2 else "right" if x < -0.2 else "center",
            va="bottom" if y > 0.2 else "top" if y < -0.2 else "center",
        )

    significant = table["pvalue_adj"] < alpha
    inconclusive = significant & (table.get("verdict") == "inconclusive")
    for causing, caused in table.index[inconclusive]:
        tail, head = points[causing], points[caused]
        gid = f"Inconclusive from {causing} to {caused}"
        ax.add_patch(FancyArrowPatch(tail, head, **_PATH, **_INCONCLUSIVE, gid=gid))
    sizes = table.loc[significant & ~inconclusive, "gc"].clip(lower=0).sort_values()
    largest = float(sizes.max()) if len(sizes) and sizes.max() > 0 else 1.0
    for (causing, caused), size in sizes.items():
        width = _width(size / largest)
        arrow = FancyArrowPatch(
            points[causing],
            points[caused],
            arrowstyle=f"simple,tail_width={width},head_width={4 + 2 * width},"
            f"head_length={8 + 1.5 * width}",
            **_PATH,
            mutation_scale=1,
            linewidth=0,
            color=BLUE,
            alpha=0.55 + 0.4 * size / largest,
            gid=f"From {causing} to {caused}",
        )
        ax.add_patch(arrow)
    if len(sizes):
        _add_key(ax, sorted({float(sizes.min()), float(sizes.max())}), largest)

    title = f"{len(sizes)} of {len(table)} links with adjusted p below {alpha:g}"
    if untested := int(table["pvalue_adj"].isna().sum()):
        title += f" ({untested} could not be tested)"
    if inconclusive.any():
        title += f",\nand {inconclusive.sum()} more that are inconclusive (dashed)"
    height = 0.6 if len(names) == 2 else 1.3
    ax.set(xlim=(-1.55, 1.55), ylim=(-height - 0.15, height), aspect="equal")
    ax.set_title(title, fontsize="medium")
    ax.set_axis_off()
    return figure_of(ax)


def _width(share: float) -> float:
    return _THINNEST + (_THICKEST - _THINNEST) * share


def _add_key(ax: Axes, sizes: list[float], largest: float) -> None:
    from matplotlib.lines import Line2D

    lines = [
        Line2D([], [], color=BLUE, linewidth=_width(size / largest), solid_capstyle="butt")
        for size in sizes
    ]
    ax.legend(
        lines,
        [f"{size:.2g}" for size in sizes],
        title="Granger causality",
        loc="lower center",
        bbox_to_anchor=(0.5, -0.04),
        ncols=len(sizes),
        frameon=False,
        fontsize="small",
        title_fontsize="small",
    )
