"""Granger causality under measurement noise.

The names below are the public interface, with the modules ``noise``, ``theory`` and ``paper``.
Each is imported on first use, so that ``import smkem`` costs nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from smkem._version import __version__

_HOMES = {
    "NoisyVAR": "_model",
    "NoisyVARResults": "_model",
    "NoisyVARProcess": "_process",
    "compare": "_study",
    "compare_groups": "_study",
    "group_spectrum": "_study",
    "pierce_haugh_test": "_inference.pierce_haugh",
    "plot_noise_effects": "_plotting",
    "kem": "paper",
    "SmkemWarning": "_warnings",
    "BoundaryWarning": "_warnings",
    "ConvergenceWarning": "_warnings",
    "InvalidProcessWarning": "_warnings",
    "ResidualWarning": "_warnings",
    "UnitRootWarning": "_warnings",
    "WeakIdentificationWarning": "_warnings",
}

__all__ = [
    "BoundaryWarning",
    "ConvergenceWarning",
    "InvalidProcessWarning",
    "NoisyVAR",
    "NoisyVARProcess",
    "NoisyVARResults",
    "ResidualWarning",
    "SmkemWarning",
    "UnitRootWarning",
    "WeakIdentificationWarning",
    "__version__",
    "compare",
    "compare_groups",
    "group_spectrum",
    "kem",
    "noise",
    "paper",
    "pierce_haugh_test",
    "plot_noise_effects",
    "theory",
]

if TYPE_CHECKING:
    from smkem import noise, paper, theory
    from smkem._inference.pierce_haugh import pierce_haugh_test
    from smkem._model import NoisyVAR, NoisyVARResults
    from smkem._plotting import plot_noise_effects
    from smkem._process import NoisyVARProcess
    from smkem._study import compare, compare_groups, group_spectrum
    from smkem._warnings import (
        BoundaryWarning,
        ConvergenceWarning,
        InvalidProcessWarning,
        ResidualWarning,
        SmkemWarning,
        UnitRootWarning,
        WeakIdentificationWarning,
    )
    from smkem.paper import kem
else:

    def __getattr__(name: str) -> Any:
        if name in ("noise", "paper", "theory"):
            return import_module(f"smkem.{name}")
        if name not in _HOMES:
            raise AttributeError(f"module 'smkem' has no attribute {name!r}")
        return getattr(import_module(f"smkem.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return list(__all__)
