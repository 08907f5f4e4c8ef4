"""Colours and text, the same in every figure."""

from typing import Any

# From Okabe and Ito's palette for colour-blind readers. Lines differ in their dashes too.
BLUE = "#0072B2"
VERMILION = "#D55E00"
GREY = "#8C8C8C"
BLACK = "#000000"

SIGNAL: dict[str, Any] = {"color": BLUE, "linewidth": 1.6, "zorder": 3}
NOISY: dict[str, Any] = {"color": VERMILION, "linewidth": 1.3, "linestyle": "--", "zorder": 2}
TRUTH: dict[str, Any] = {"color": BLACK, "linewidth": 1.3, "linestyle": ":", "zorder": 4}
BAND: dict[str, Any] = {"color": BLUE, "alpha": 0.22, "linewidth": 0, "zorder": 1}
PERIODOGRAM: dict[str, Any] = {"color": "#B8B8B8", "linewidth": 2.4, "zorder": 1}
TOTAL: dict[str, Any] = {"color": BLACK, "linewidth": 1.0, "zorder": 4}
SOURCES: list[dict[str, Any]] = [
    {"color": color, "linewidth": 1.3, "linestyle": dashes, "zorder": 2}
    for color, dashes in (
        (VERMILION, "--"),
        ("#009E73", "-."),
        ("#CC79A7", ":"),
        ("#E69F00", (0, (6, 2))),
        ("#56B4E9", (0, (1, 1))),
    )
]

_ZERO_WIDTH_SPACE = "\u200b"
_TEX_ESCAPES = str.maketrans(
    {character: "\\" + character for character in "#$%&_{}"}
    | {"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}"}
)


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
