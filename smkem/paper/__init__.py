"""The systems and estimators of the paper by Nalatore, Ding and Rangarajan.

The command ``smkem paper`` draws the paper's figures from these.
"""

from smkem.paper._baselines import HOYResults, LWRResults, hoy, lwr
from smkem.paper._bootstrap import BootstrapResults, bootstrap_peaks
from smkem.paper._kem import KEMResults, kem
from smkem.paper._neural import simulate_columns
from smkem.paper._systems import reference_systems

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
