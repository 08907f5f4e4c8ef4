"""The report's figures, as images that live inside the page."""

import base64
import io
from pathlib import Path
from typing import Any

from smkem._plotting import plot_network
from smkem._report.analysis import Analysis

_CSS_PIXELS_PER_INCH = 96
# Figures wider than this are shown small, and at full size on request.
_PAGE_INCHES = 13


def embedded_figures(analysis: Analysis) -> dict[str, dict[str, Any]]:
    from matplotlib import rc_context

    results = analysis.results
    with rc_context({"font.family": fonts_for("".join(map(str, results.names)))}):
        figures = {
            "granger": _embedded(results.plot_granger(analysis.bands)),
            "denoised": _embedded(results.plot_denoised()),
            "power": _embedded(results.plot_power()),
        }
        if len(results.names) > 2:
            figures["network"] = _embedded(
                plot_network(analysis.links, alpha=analysis.options.alpha)
            )
    return figures


def fonts_for(text: str) -> list[str]:
    """Matplotlib's own font, then installed ones for what it lacks, such as Chinese."""
    from matplotlib import font_manager, rcParams

    def characters(path: str) -> set[int]:
        return set(font_manager.get_font(path).get_charmap())

    families = list(rcParams["font.family"])
    lacking = set(map(ord, text)) - characters(font_manager.findfont(font_manager.FontProperties()))
    for font in font_manager.fontManager.ttflist:
        # The Last Resort font has a placeholder for every character.
        regular = (font.style, font.weight) == ("normal", 400) and "Last Resort" not in font.name
        if lacking and regular and Path(font.fname).exists():
            found = lacking & characters(font.fname)
            families += [font.name] if found else []
            lacking -= found
    return families


def _embedded(figure: Any) -> dict[str, Any]:
    import matplotlib.pyplot as plt

    width, height = figure.get_size_inches()
    is_wide = bool(width > _PAGE_INCHES)
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=_CSS_PIXELS_PER_INCH * (1 if is_wide else 2))
    plt.close(figure)
    return {
        "uri": f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}",
        "width": round(width * _CSS_PIXELS_PER_INCH),
        "height": round(height * _CSS_PIXELS_PER_INCH),
        "is_wide": is_wide,
    }
