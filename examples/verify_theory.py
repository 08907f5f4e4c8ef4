"""Check the paper's analytic claims, and set its closed forms beside the exact answers.

Run it as ``python examples/verify_theory.py``. With ``--size`` it measures instead how often
the Pierce-Haugh test calls an absent link real, which takes a few minutes.
"""

import sys
import textwrap

import numpy as np
import pandas as pd

import smkem
from smkem import theory


def main() -> None:
    for verdict, claims in theory.verify().groupby("verdict", sort=False):
        print(f"\n{verdict.upper()} ({len(claims)})")
        for row in claims.itertuples():
            text = f"{row.claim}. {row.evidence}."
            print(textwrap.fill(text, 100, initial_indent="- ", subsequent_indent="  "))

    process = smkem.paper.reference_systems()["paper AR(1)"]
    (a, b), (_, d) = process.coefs[0]
    var_eps, var_eta = process.sigma_u.diagonal()
    noise_x, noise_y = process.noise_cov.diagonal()
    paper = theory.solve_ar1(
        a=a, b=b, d=d, var_eps=var_eps, var_eta=var_eta, var_noise_x=noise_x, var_noise_y=noise_y
    )
    clean, noisy = theory.univariate_arma(process), theory.univariate_arma(process, noise=True)
    rows = {
        "d'": (paper.d_prime, -noisy["Y"].ma[1]),
        "innovation variance of noisy Y": (paper.var_eta_noisy, noisy["Y"].sigma2),
        "innovation variance of X": (paper.var_xi, clean["X"].sigma2),
        "innovation variance of noisy X": (paper.var_xi_noisy, noisy["X"].sigma2),
    }
    print("\nThe AR(1) example: Y is solved exactly, X approximately")
    print(pd.DataFrame(rows, index=["paper", "exact"]).T.to_string())

    print("\nCross-covariances of the innovations; negative lags are X causing Y")
    gamma = {
        "clean": theory.cross_covariances(process, 3),
        "noisy": theory.cross_covariances(process, 3, noise=True),
    }
    print(pd.DataFrame(gamma).round(6).to_string())


def pierce_haugh_size(data_sets: int = 1000) -> None:
    systems = smkem.paper.reference_systems()
    systems["independent"] = smkem.NoisyVARProcess(np.diag([0.4, 0.9]), [1, 1])
    cases = [
        ("independent", 1, 1000),
        ("paper AR(1)", 1, 1000),
        ("paper AR(1)", 1, 100),
        ("paper AR(1)", 20, 50),
        ("paper AR(2)", 1, 1000),
        ("correlated", 1, 1000),
        ("oscillator", 1, 1000),
        ("oscillator", 40, 18),
    ]
    for name, trials, nobs in cases:
        draws = systems[name].simulate(nobs, data_sets * trials, noise=False, rng=7).to_numpy()
        pvalues = [
            smkem.pierce_haugh_test(draw).table[["pvalue", "haugh_pvalue"]]
            for draw in draws.reshape(data_sets, trials, nobs, 2)
        ]
        (size, haugh_size), (power, _) = (np.array(pvalues) < 0.05).mean(axis=0)
        print(
            f"{name}, {trials} x {nobs}: first to second {size:.1%} (Haugh's {haugh_size:.1%}), "
            f"second to first {power:.1%}",
            flush=True,
        )


if __name__ == "__main__":
    if "--size" in sys.argv[1:]:
        pierce_haugh_size()
    else:
        main()
