"""What all figures share: colours, text, and grids of panels, made here or given by the caller."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Hashable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

# From Okabe and Ito's palette for colour-blind readers. Lines differ in their dashes too.
COLOURS = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"
BLUE, VERMILION, GREEN, PURPLE, ORANGE = COLOURS[:5]
GREY, BLACK = "#8C8C8C", "#000000"

SIGNAL: dict[str, Any] = {"color": BLUE, "linewidth": 1.6, "zorder": 3}
NOISY: dict[str, Any] = {"color": VERMILION, "linewidth": 1.3, "linestyle": "--", "zorder": 2}
BAND: dict[str, Any] = {"color": BLUE, "alpha": 0.22, "linewidth": 0, "zorder": 1}

_ZERO_WIDTH_SPACE = "\u200b"
_TEX_ESCAPES = str.maketrans(
    {character: "\\" + character for character in "#$%&_{}"}
    | {"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}"}
)

Cell = tuple[int, int]
Size = tuple[float, float]
Titles = Sequence[Sequence[str]]

# Past this many panels they are drawn small, and laid out by fixed margins: Matplotlib's
# layout engine would take longer than all the drawing.
_CROWD = 30
_SMALL_PANEL = (1.35, 1.1)


def plain_text(name: object) -> str:
    """A name, or a whole label, escaped so that Matplotlib shows it as it is written."""
    from matplotlib import rcParams

    text = str(name)
    if rcParams["text.usetex"]:
        return text.translate(_TEX_ESCAPES)
    if rcParams["text.parse_math"]:
        text = text.replace("$", r"\$")
    # Legends leave out labels that start with an underscore.
    return _ZERO_WIDTH_SPACE + text if text.startswith("_") else text


def figure_of(ax: Axes) -> Figure:
    """The figure that holds the axes, even if they sit in a subfigure."""
    return cast("Figure", ax.get_figure().figure)  # type: ignore[union-attr]


def single_axes(ax: Axes | None, size: Size) -> Axes:
    """The caller's axes, or new ones in a figure of this size."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.figure(figsize=size, layout="constrained").add_subplot()


def link_panels(links: Sequence[tuple[Hashable, Hashable]], axes: Any) -> Panels:
    """With three channels or more, a row has the links from one, and a column those to one."""
    names, cells = channels_of(links), wrapped(len(links))
    if len(names) > 2 and len(links) == len(names) * (len(names) - 1):
        cells = [(names.index(causing), names.index(caused)) for causing, caused in links]
    return Panels(cells, [(f"From {_words(a)}", f"to {_words(b)}") for a, b in links], axes)


def _words(channels: Hashable) -> str:
    return ", ".join(map(str, channels)) if isinstance(channels, tuple) else str(channels)


def channels_of(pairs: Iterable[tuple[Hashable, Hashable]]) -> list[Hashable]:
    return list(dict.fromkeys(name for pair in pairs for name in pair))


def wrapped(count: int, columns: int | None = None) -> list[Cell]:
    """Cells for panels in reading order, in a grid that is about square by default."""
    columns = columns or (count if count <= 3 else math.ceil(math.sqrt(count)))
    return [divmod(number, columns) for number in range(count)]


class Panels:
    """One axes for each cell. Only a figure made here is given labels and a legend of its own."""

    def __init__(
        self, cells: Sequence[Cell], titles: Titles, axes: Any, size: Size | None = None
    ) -> None:
        """Take ``axes`` (one a panel, or the whole grid), or make a figure if it is None."""
        if not cells:
            raise ValueError("There is nothing to draw: this plot needs at least two channels.")
        self.cells, self.is_own, self.is_crowded = cells, axes is None, len(cells) > _CROWD
        shape = max(row for row, _ in cells) + 1, max(column for _, column in cells) + 1
        if size is None and self.is_crowded:
            size = _SMALL_PANEL
        size = size or ((4.4, 3.2) if max(shape) <= 2 else (2.8, 2.0))
        self.axes = _made(cells, shape, size) if self.is_own else _given(axes, cells, shape)
        self.figure = figure_of(self.axes[0])
        if titles:
            width = int(size[0] * (14 if self.is_crowded else 12)) if self.is_own else 40
            self._set_titles(titles, width)

    def _set_titles(self, titles: Titles, width: int) -> None:
        """Titles as plain text. Each comes in parts, between which it breaks if it is long."""
        widest = max(len(part) for parts in titles for part in parts)
        one_line = all(len(" ".join(parts)) <= width for parts in titles)
        size = "small" if self.is_crowded else "medium"
        if widest > width:
            size, width = "xx-small" if self.is_crowded else "small", width * 5 // 4
        for ax, parts in zip(self.axes, titles, strict=True):
            lines = [line for part in parts for line in textwrap.wrap(part, width)]
            title = (" " if one_line else "\n").join(lines)
            # A fixed height spares Matplotlib a search for room above every panel.
            ax.set_title(plain_text(title), fontsize=size, y=1.0, pad=3)

    def finish(self, xlabel: str, ylabel: str = "", *, same_y: bool = False) -> Figure:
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
            return self.figure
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
        return self.figure

    def _unlabel(self, axis: Axis) -> None:
        # Ticks take most of the time that a small panel needs.
        axis.set_visible(not self.is_crowded)
        axis.set_tick_params(which="both", label1On=False)
        axis.get_offset_text().set_visible(False)


def _made(cells: Sequence[Cell], shape: Cell, size: Size) -> list[Axes]:
    import matplotlib.pyplot as plt

    crowded = len(cells) > _CROWD
    width, height = max(shape[1] * size[0] + 0.9, 6.0), shape[0] * size[1] + 1.0
    figure = plt.figure(figsize=(width, height), layout="none" if crowded else "constrained")
    grid = figure.add_gridspec(*shape)
    if crowded:
        grid.update(left=0.95 / width, right=1 - 0.15 / width, wspace=0.14)
        grid.update(bottom=0.75 / height, top=1 - 0.9 / height, hspace=0.7)
    made = [figure.add_subplot(grid[cell]) for cell in cells]
    for ax in made:
        ax.spines[["top", "right"]].set_visible(False)
        if crowded:
            ax.tick_params(labelsize="small", length=2)
            ax.locator_params(axis="x", nbins=3, prune="upper")
            ax.locator_params(axis="y", nbins=3)
            ax.set_facecolor("#F5F5F5")
    return made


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
