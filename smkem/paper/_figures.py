"""Draw the paper's figures."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from smkem._plotting.style import BLACK, BLUE, GREY, VERMILION
from smkem.paper._bootstrap import BootstrapResults
from smkem.paper._experiments import Comparison

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_GREEN, _PURPLE, _ORANGE = "#009E73", "#CC79A7", "#E69F00"
# As in the paper, the truth is solid, noisy and denoised estimates dashed, and HOY dotted.
_CURVES: dict[str, dict[str, Any]] = {
    "true": {"label": "true", "color": BLACK},
    "clean": {"label": "data without noise", "color": BLACK},
    "noisy": {"label": "noisy data", "color": VERMILION, "linestyle": "--"},
    "noisy_exact": {"label": "noisy series, exact", "color": GREY, "linewidth": 1},
    "kem": {"label": "KEM recipe", "color": _GREEN, "linestyle": "--"},
    "hoy": {"label": "HOY", "color": _PURPLE, "linestyle": ":"},
    "hoy_overdetermined": {"label": "overdetermined HOY", "color": _ORANGE, "linestyle": ":"},
    "default": {"label": "NoisyVAR", "color": BLUE, "linestyle": "-."},
}
_AXIS_LABELS = {"xlabel": "Frequency (Hz)", "ylabel": "Granger causality"}


def draw_comparison(number: int, comparison: Comparison) -> Figure:
    """A panel for each direction."""
    figure = _new_figure(f"Figure {number}. {comparison.title}", width=9.5)
    reference = next(iter(comparison.spectra.values()))
    axes = figure.subplots(1, 2)
    highest = max(spectra.max(axis=None) for spectra in comparison.spectra.values())
    for letter, ax, (causing, caused) in zip("ab", axes, reference.columns, strict=True):
        for method, spectra in comparison.spectra.items():
            style = dict(_CURVES[method])
            if method in comparison.orders:
                style["label"] += f", order {comparison.orders[method]}"
            ax.plot(spectra[causing, caused], clip_on=False, **style)
        is_real = reference[causing, caused].max() == reference.max(axis=None)
        kind = "the real link" if is_real else "no link (finer scale)"
        ax.set(title=f"({letter}) {causing} to {caused}: {kind}", xmargin=0, **_AXIS_LABELS)
        # At most tenfold magnified, so that a harmless residue does not fill its panel.
        ax.set_ylim(0, max(ax.get_ylim()[1], 0.105 * highest))
        ax.spines[["top", "right"]].set_visible(False)
    handles, labels = axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=len(labels), frameon=False)
    return figure


def draw_bootstrap(number: int, bootstrap: BootstrapResults) -> Figure:
    """The real link before and after denoising, each with its band."""
    figure = _new_figure(
        f"Figure {number}. Neural model, x1 to x2, with the paper's 95% bands", width=6.5
    )
    ax, spectra = figure.subplots(), bootstrap.spectra
    styles = {"denoised": {**_CURVES["kem"], "linestyle": "-"}, "noisy": _CURVES["noisy"]}
    for side, style in styles.items():
        ax.plot(spectra[side], **{**style, "linewidth": 1})
        band = spectra[f"{side}_lower"], spectra[f"{side}_upper"]
        ax.fill_between(spectra.index, *band, color=style["color"], alpha=0.3, linewidth=0)
    lower, upper = bootstrap.interval
    ax.set_title(
        f"The peaks differ by {bootstrap.difference:.3f}; with the denoising repeated, "
        f"{lower:.3f} to {upper:.3f}",
        fontsize="medium",
    )
    ax.set(xmargin=0, **_AXIS_LABELS)
    ax.set_ylim(bottom=0)
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False)
    return figure


def _new_figure(title: str, width: float) -> Figure:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(width, 4.2), layout="constrained")
    figure.suptitle(title)
    return figure
