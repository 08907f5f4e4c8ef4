"""Mathematics of a known system, on bare arrays.

Coefficients are ``coefs[lag, caused, causing]`` and frequencies are in cycles per observation.
"""

from smkem._spectral.granger import link_sizes, link_spectra
from smkem._spectral.simulate import simulate_noise, simulate_signal
from smkem._spectral.var import Blocks, companion, spectral_radius, stationary_cov

__all__ = [
    "Blocks",
    "companion",
    "link_sizes",
    "link_spectra",
    "simulate_noise",
    "simulate_signal",
    "spectral_radius",
    "stationary_cov",
]
