"""Sources of measurement noise, for ``NoisyVAR(..., noise=[...])`` and `NoisyVARProcess`.

A model's observations are its mean, its signal, and the sum of these independent components.
`Component`, `Parameter` and `Blocks` are what a new kind is written with, and `Spectrum` makes it
faster.
"""

from smkem._components.base import Component, Parameter, Spectrum
from smkem._components.cycles import Line, Peak
from smkem._components.smooth import Colored, Common
from smkem._components.white import White
from smkem._spectral import Blocks

__all__ = [
    "Blocks",
    "Colored",
    "Common",
    "Component",
    "Line",
    "Parameter",
    "Peak",
    "Spectrum",
    "White",
]
