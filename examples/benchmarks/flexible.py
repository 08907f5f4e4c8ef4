"""noise="flexible" at the true order, and with the band given for filtered data."""

import pandas as pd
import recordings
import resonant
import study

ROWS = [*resonant.NOISES, *recordings.FILTERS]
CASES = [f"{design}: {row}" for design in resonant.DESIGNS for row in ROWS]
# The white model is timed on the first so many data sets of each row.
TIMED = 10


def measure(case, number, rng, data):
    system, values, band = recordings.simulate(case, rng)
    _, row = recordings.analyse(system, values, 2, noise="flexible", band=band)
    if number < TIMED:
        row["ratio"] = row["time"] / recordings.analyse(system, values, 2, band=band)[1]["time"]
    return [row]


if __name__ == "__main__":
    rows = study.run(measure, study.arguments(__doc__, 100, CASES, seed=2))
    by_case = rows.groupby("case", observed=True)
    columns = {
        "data sets": by_case.size(),
        "false links": by_case["false"].mean(),
        "mean statistic": by_case["statistic"].mean().map("{:.2f}".format),
        "power": by_case["power"].mean(),
        "error": by_case["error"].median().map("{:.2f}".format),
        "time over the white model's": by_case["ratio"].median().map("{:.1f}".format),
    }
    study.show("The flexible model", pd.DataFrame(columns))
