"""Error of the Granger spectrum at the true order, on 100 trials of 50 points."""

import numpy as np
import pandas as pd
import study

import smkem

CASES = [*study.REFERENCE, "random"]


def measure(case, number, rng, data):
    system = study.REFERENCE.get(case) or study.random_system(rng)
    results = smkem.NoisyVAR(system.simulate(50, 100, rng=rng), system.k_ar).fit()
    caused, causing = system.names[:2]
    truth = system.granger_spectrum()[causing, caused].to_numpy()
    row = {"weak": "WeakIdentificationWarning" in set(results.diagnostics()["warning"])}
    for name, fit in (("default", results), ("plain", results.plain_process)):
        spectrum = fit.granger_spectrum()
        error = spectrum[causing, caused].to_numpy() - truth
        row[f"{name} error"] = np.linalg.norm(error) / np.linalg.norm(truth)
        row[f"{name} false"] = spectrum[caused, causing].max()
    return [row]


if __name__ == "__main__":
    by_case = study.run(measure, study.arguments(__doc__, 100, CASES)).groupby(
        "case", observed=True
    )
    table = {
        "data sets": by_case.size(),
        "median error": by_case["default error"].median(),
        "90th percentile": by_case["default error"].quantile(0.9),
        "median false peak": by_case["default false"].median(),
        "plain VAR: error": by_case["plain error"].median(),
        "plain VAR: false peak": by_case["plain false"].median(),
        "weakly identified": by_case["weak"].mean().map("{:.0%}".format),
    }
    study.show("Spectrum error: RMS error over RMS truth", pd.DataFrame(table), "{:.3f}")
