"""Noise whose state-space form is given outright."""

from dataclasses import dataclass, field

from smkem._components.base import Component
from smkem._spectral import Blocks


@dataclass(frozen=True, kw_only=True, eq=False)
class Known(Component):
    """How fitted results, and ``noise_cov=``, hand their noise to a process."""

    form: Blocks = field(repr=False)

    def known(self) -> Blocks:
        return self.form
