"""Grids of panels: made here, or taken from the caller."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from smkem._plotting.style import plain_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

Cell = tuple[int, int]

# Past this many panels they are drawn small, and laid out by fixed margins: Matplotlib's
# layout engine would take longer than all the drawing.
_CROWD = 30
_SMALL_PANEL = (1.35, 1.1)


def figure_of(ax: Axes) -> Figure:
    """The figure that holds the axes, even if they sit in a subfigure."""
    return cast("Figure", ax.get_figure().figure)  # type: ignore[union-attr]


def single_axes(ax: Axes | None, size: tuple[float, float]) -> Axes:
    """The caller's axes, or new ones in a figure of this size."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.figure(figsize=size, layout="constrained").add_subplot()


def wrapped(count: int, columns: int | None = None) -> list[Cell]:
    """Cells for panels in reading order, in a grid that is about square by default."""
    columns = columns or (count if count <= 3 else math.ceil(math.sqrt(count)))
    return [divmod(number, columns) for number in range(count)]


@dataclass(frozen=True)
class Panels:
    """One axes for each cell. Only a figure made here is given labels and a legend of its own."""

    axes: list[Axes]
    cells: Sequence[Cell]
    is_own: bool
    title_width: int

    @classmethod
    def make(
        cls, cells: Sequence[Cell], axes: Any, size: tuple[float, float] | None = None
    ) -> Panels:
        """Take ``axes`` (one a panel, or the whole grid), or make a figure if it is None."""
        if not cells:
            raise ValueError("There is nothing to draw: this plot needs at least two channels.")
        shape = max(row for row, _ in cells) + 1, max(column for _, column in cells) + 1
        if axes is not None:
            return cls(_given(axes, cells, shape), cells, False, 40)
        import matplotlib.pyplot as plt

        crowded = len(cells) > _CROWD
        if size is None:
            size = _SMALL_PANEL if crowded else (4.4, 3.2) if max(shape) <= 2 else (2.8, 2.0)
        width, height = max(shape[1] * size[0] + 0.9, 6.0), shape[0] * size[1] + 1.0
        if crowded:
            figure = plt.figure(figsize=(width, height), layout="none")
            grid = figure.add_gridspec(
                *shape,
                left=0.95 / width,
                right=1 - 0.15 / width,
                bottom=0.75 / height,
                top=1 - 0.9 / height,
                wspace=0.14,
                hspace=0.7,
            )
        else:
            figure = plt.figure(figsize=(width, height), layout="constrained")
            grid = figure.add_gridspec(*shape)
        made = [figure.add_subplot(grid[cell]) for cell in cells]
        for ax in made:
            ax.spines[["top", "right"]].set_visible(False)
            if crowded:
                ax.tick_params(labelsize="small", length=2)
                ax.locator_params(axis="x", nbins=3, prune="upper")
                ax.locator_params(axis="y", nbins=3)
                ax.set_facecolor("#F5F5F5")
        return cls(made, cells, True, int(size[0] * (14 if crowded else 12)))

    @property
    def figure(self) -> Figure:
        return figure_of(self.axes[0])

    @property
    def is_crowded(self) -> bool:
        return len(self.axes) > _CROWD

    def set_titles(self, titles: Sequence[Sequence[str]]) -> None:
        """Titles as plain text. Each comes in parts, between which it breaks if it is long."""
        widest = max(len(part) for parts in titles for part in parts)
        one_line = all(len(" ".join(parts)) <= self.title_width for parts in titles)
        size, width = "small" if self.is_crowded else "medium", self.title_width
        if widest > width:
            size, width = "xx-small" if self.is_crowded else "small", width * 5 // 4
        for ax, parts in zip(self.axes, titles, strict=True):
            lines = [line for part in parts for line in textwrap.wrap(part, width)]
            title = (" " if one_line else "\n").join(lines)
            # A fixed height spares Matplotlib a search for room above every panel.
            ax.set_title(plain_text(title), fontsize=size, y=1.0, pad=3)

    def finish(self, xlabel: str, ylabel: str, *, same_y: bool) -> None:
        """Add the axis labels and the legend. Every panel has the same horizontal axis."""
        xlabel, ylabel = plain_text(xlabel), plain_text(ylabel)
        entries = {
            label: handle
            for ax in self.axes
            for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)
        }
        if not self.is_own:
            for ax in self.axes:
                ax.set(xlabel=xlabel, ylabel=ylabel)
            if len(entries) > 1:
                self.axes[0].legend(entries.values(), entries.keys(), fontsize="small")
            return
        for ax, (row, column) in zip(self.axes, self.cells, strict=True):
            if any(r > row and c == column for r, c in self.cells):
                self._unlabel(ax.xaxis)
            if same_y and any(r == row and c < column for r, c in self.cells):
                self._unlabel(ax.yaxis)
        size = "x-large" if self.is_crowded else "medium"
        self.figure.supxlabel(xlabel, fontsize=size)
        self.figure.supylabel(ylabel, fontsize=size, **({"x": 0.005} if self.is_crowded else {}))
        if len(entries) > 1:
            self.figure.legend(
                entries.values(),
                entries.keys(),
                loc="upper center" if self.is_crowded else "outside upper center",
                ncols=len(entries) if len(entries) < 6 else 4,
                frameon=False,
                fontsize=size,
            )

    def _unlabel(self, axis: Axis) -> None:
        # Ticks take most of the time that a small panel needs.
        axis.set_visible(not self.is_crowded)
        axis.set_tick_params(which="both", label1On=False)
        axis.get_offset_text().set_visible(False)


def _given(axes: Any, cells: Sequence[Cell], shape: Cell) -> list[Axes]:
    given: Any = np.asarray(axes, dtype=object)
    if given.size == len(cells):
        return list(given.ravel())
    if given.shape != shape:
        grid = f", or a grid of {shape[0]} by {shape[1]}" * (shape[0] * shape[1] > len(cells))
        raise ValueError(
            f"axes holds {given.size} axes, but there are {len(cells)} panels to draw. "
            f"Pass {len(cells)} axes{grid}."
        )
    for cell in set(np.ndindex(shape)) - set(cells):
        given[cell].set_axis_off()
    return [given[cell] for cell in cells]
