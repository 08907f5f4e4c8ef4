"""The default call where the data are too few for it, and on real data with noise added.

The signal is the oscillator, with its own noise variances.
"""

import numpy as np
import pandas as pd
import study
from scipy.signal import lfilter

import smkem

# The trials, their length, and the noise.
DESIGNS = {
    "correct": (1, 300, "white"),
    "short series, coloured": (1, 300, "coloured"),
    "short series, shared": (1, 300, "shared"),
    "short trials, coloured": (100, 20, "coloured"),
    "heavy tails": (40, 100, "heavy tails"),
}
CASES = [*DESIGNS, "furnace"]
SYSTEM = study.REFERENCE["oscillator"]
FURNACE_DRAWS = 20
FOUND = ("link", "hidden by noise")


def unit_noise(trials, length, kind, rng):
    white = rng.standard_normal((trials, length + 30, 2))
    if kind == "coloured":
        white = lfilter([np.sqrt(0.75)], [1, -0.5], white, axis=1)
    elif kind == "shared":
        white = white @ np.linalg.cholesky([[1, 0.7], [0.7, 1]]).T
    elif kind == "heavy tails":
        white = rng.standard_t(3, white.shape) / np.sqrt(3)
    return white[:, 30:]


def measure(case, number, rng, data):
    if case == "furnace":
        return furnace(rng, data) if number < FURNACE_DRAWS else []
    trials, length, kind = DESIGNS[case]
    frame = SYSTEM.simulate(length, trials, noise=False, rng=rng)
    noise = unit_noise(trials, length, kind, rng).reshape(-1, 2)
    results = smkem.NoisyVAR(frame + noise * np.sqrt(SYSTEM.noise_cov.diagonal())).fit(
        tolerance=1e-3
    )
    absent, real = (row for _, row in results.granger().iterrows())
    return [
        {
            "false links": absent["pvalue"] < 0.05,
            "false verdicts": absent["verdict"] in FOUND,
            "power": real["pvalue"] < 0.05,
            "power of the verdict": real["verdict"] in FOUND,
            "plain VAR: false": absent["plain_pvalue"] < 0.05,
            "any warning": not results.diagnostics().empty,
        }
    ]


def furnace(rng, data):
    frame = pd.read_csv(data / "gas_furnace.csv")
    frame["gas"] += rng.normal(0, 0.7 * frame["gas"].std(), len(frame))
    results = smkem.NoisyVAR(frame).fit()
    table = results.granger()[["pvalue", "plain_pvalue"]] < 0.05
    found = {f"{a} to {b}": table.loc[(a, b), "pvalue"] for a, b in table.index}
    return [found | {"co2 to gas, plain VAR": table.loc[("co2", "gas"), "plain_pvalue"]}]


if __name__ == "__main__":
    rows = study.run(measure, study.arguments(__doc__, 100, CASES, seed=1), needs_data=["furnace"])
    wrong = rows[rows["case"] != "furnace"].dropna(axis=1, how="all")
    if len(wrong):
        table = wrong.drop(columns="number").groupby("case", observed=True).mean()
        study.show("The default call", table.astype(float), "{:.0%}")
    real = rows[rows["case"] == "furnace"].dropna(axis=1, how="all")
    if len(real):
        counts = real.drop(columns=["case", "number"]).sum().astype(int).rename_axis("link")
        study.show("Gas furnace with noise on gas", counts.to_frame(f"called real, of {len(real)}"))
