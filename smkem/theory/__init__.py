"""What measurement noise does to Granger causality in a known system.

`solve_ar1` and its parts are the closed forms of Nalatore, Ding and Rangarajan for their
two-channel AR(1) system. The other functions are exact, for any `NoisyVARProcess`.
"""

from smkem.theory._claims import verify
from smkem.theory._exact import ARMA, cross_covariances, newbold_map, noise_effects, univariate_arma
from smkem.theory._solvers import AR1Solution, a_prime, d_prime, r_coefficient, solve_ar1

__all__ = [
    "ARMA",
    "AR1Solution",
    "a_prime",
    "cross_covariances",
    "d_prime",
    "newbold_map",
    "noise_effects",
    "r_coefficient",
    "solve_ar1",
    "univariate_arma",
    "verify",
]
