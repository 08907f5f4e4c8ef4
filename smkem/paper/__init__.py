"""The systems and estimators of the paper by Nalatore, Ding and Rangarajan.

The command ``smkem paper`` draws the paper's figures from these.
"""

from smkem.paper._baselines import HOYResults, LWRResults, hoy, lwr
from smkem.paper._kem import BootstrapResults, KEMResults, bootstrap_peaks, kem
from smkem.paper._systems import reference_systems, simulate_columns

__all__ = [
    "BootstrapResults",
    "HOYResults",
    "KEMResults",
    "LWRResults",
    "bootstrap_peaks",
    "hoy",
    "kem",
    "lwr",
    "reference_systems",
    "simulate_columns",
]
