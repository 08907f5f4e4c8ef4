"""False links where the model is wrong, and on real data with noise added.

The signal is the oscillator in 40 trials of 50 points, with its own noise variances.
"""

import numpy as np
import pandas as pd
import study
from scipy.signal import lfilter

import smkem

CASES = ["correct", "coloured", "shared", "shared, modelled", "heavy tails", "outliers", "furnace"]
SYSTEM = study.REFERENCE["oscillator"]
FURNACE_DRAWS = 20


def unit_noise(case, rng):
    white = rng.standard_normal((40, 80, 2))
    if case == "coloured":
        white = lfilter([np.sqrt(0.75)], [1, -0.5], white, axis=1)
    elif case.startswith("shared"):
        white = white @ np.linalg.cholesky([[1, 0.7], [0.7, 1]]).T
    elif case == "heavy tails":
        white = rng.standard_t(3, white.shape) / np.sqrt(3)
    elif case == "outliers":  # one row in a hundred is hit in both channels at once
        white += 8 * (rng.random((40, 80, 1)) < 0.01) * rng.choice([-1, 1], (40, 80, 1))
    return white[:, 30:]


def measure(case, number, rng, data):
    if case == "furnace":
        return furnace(rng, data) if number < FURNACE_DRAWS else []
    frame = SYSTEM.simulate(50, 40, noise=False, rng=rng)
    frame += unit_noise(case, rng).reshape(-1, 2) * np.sqrt(SYSTEM.noise_cov.diagonal())
    kind = "unstructured" if case.endswith("modelled") else "diagonal"
    rows = []
    for order in (2, None):
        fits = {
            each: smkem.NoisyVAR(frame, order, noise_cov_type=each).fit(tolerance=1e-3)
            for each in ("diagonal", "unstructured")
        }
        results = fits[kind]
        noise, link = results.noise_cov, {"caused": "Y", "causing": "X"}
        doubts = results.diagnostics()["message"]
        rows.append(
            {
                "order": "given" if order else "chosen",
                "false links": results.test_causality(**link).pvalue < 0.05,
                "plain VAR": results.plain_causality(**link).pvalue < 0.05,
                "not white": any("not white" in doubt for doubt in doubts),
                "outliers": any("outliers" in doubt for doubt in doubts),
                "any warning": not doubts.empty,
                "AIC prefers shared": fits["unstructured"].aic < fits["diagonal"].aic,
                "size over truth": results.process.granger().loc[("Y", "X"), "gc"]
                / SYSTEM.granger().loc[("Y", "X"), "gc"],
                "noise correlation": noise[0, 1] / np.sqrt(noise[0, 0] * noise[1, 1]),
            }
        )
    return rows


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
        table = wrong.drop(columns="number").groupby(["case", "order"], observed=True).mean()
        study.show("Where the model is wrong", table.astype(float), "{:.0%}")
    real = rows[rows["case"] == "furnace"].dropna(axis=1, how="all")
    if len(real):
        counts = real.drop(columns=["case", "number"]).sum().astype(int).rename_axis("link")
        study.show("Gas furnace with noise on gas", counts.to_frame(f"called real, of {len(real)}"))
