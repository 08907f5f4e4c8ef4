"""Short series, levels, panels, impulse responses and indicators, as economists have them.

A link counts as found, or as false, when its unadjusted p-value is below 0.05. Verdicts use Holm's
adjustment, as ``granger()`` does.
"""

import numpy as np
import pandas as pd
import study
from scipy.signal import lfilter
from statsmodels.datasets import macrodata
from statsmodels.tsa.api import VAR
from statsmodels.tsa.vector_ar.var_model import ma_rep, var_acf

import smkem

SHORT = ["macro", "macro, order chosen", "noisy macro", "noisy macro, order chosen", "random"]
LEVELS = ["walks", "walks with drift", "linked walks", "cointegrated, noisy"]
PANELS = ["40 by 10", "40 by 30", "40 by 10, noisy", "40 by 5 to 30"]
RESPONSES = ["oscillator", "correlated", "macro responses"]
CASES = [*SHORT, *LEVELS, *PANELS, *RESPONSES, "indicators"]
TOLERANCE = 1e-3


def macro_system(noise=0.0, absent=()):
    """Least squares for inflation, unemployment and the interest rate, 1960-2000, at four lags.

    The (caused, causing) pairs in ``absent`` are held at zero, and each channel gets noise of
    ``noise`` times its signal's variance.
    """
    data = macrodata.load_pandas().data.query("1960 <= year <= 2000")
    values = data[["infl", "unemp", "tbilrate"]].to_numpy()
    lagged = np.hstack([values[4 - lag : -lag] for lag in range(1, 5)])
    lagged, present = lagged - lagged.mean(axis=0), values[4:] - values[4:].mean(axis=0)
    stacked = np.zeros((3, 12))
    for caused in range(3):
        kept = [(caused, column % 3) not in absent for column in range(12)]
        stacked[caused, kept] = np.linalg.lstsq(lagged[:, kept], present[:, caused])[0]
    coefs = stacked.reshape(3, 4, 3).transpose(1, 0, 2)
    sigma = np.cov((present - lagged @ stacked.T).T, ddof=13)
    return smkem.NoisyVARProcess(coefs, sigma, noise * signal_variance(coefs, sigma))


def signal_variance(coefs, sigma):
    return var_acf(coefs, sigma, len(coefs))[0].diagonal()


def link_rows(results, present, plain=None):
    """A row for each link; ``present`` is indexed [caused, causing]."""
    names, rows = results.names, []
    for (causing, caused), link in results.granger().iterrows():
        rows.append(
            {
                "real": present[names.index(caused), names.index(causing)],
                "found": link["pvalue"] < 0.05,
                "verdict": link["verdict"],
                "plain": (plain or results).plain_causality(caused, causing).pvalue < 0.05,
                "plain verdict": link["plain_pvalue_adj"] <= 0.05,
                "noise share": results.noise_share.max(),
                "integrated": results.integrated > 0,
            }
        )
    return rows


def short(case, rng):
    if case == "random":
        system, nobs = study.random_system(rng), 200
    else:
        # The two links that the plain VAR does not find in the data are the absent ones.
        noisy = case.startswith("noisy")
        system, nobs = macro_system(0.5, [(0, 2), (1, 2)]) if noisy else macro_system(), 164
    data = system.simulate(nobs, rng=rng)
    order = None if case.endswith("chosen") else system.k_ar
    results = smkem.NoisyVAR(data, order).fit(tolerance=TOLERANCE)
    rows = link_rows(results, system.coefs.any(axis=0))
    # The yardstick is statsmodels' VAR at the true order, whatever was chosen here.
    peer, links = VAR(data.to_numpy()).fit(system.k_ar), results.granger().index
    pvalues = [peer.test_causality(*map(system.names.index, link[::-1])).pvalue for link in links]
    ranked = np.argsort(pvalues)
    stepped = np.maximum.accumulate(np.sort(pvalues) * np.arange(len(links), 0, -1))
    for row, adjusted in zip(ranked, stepped, strict=True):
        rows[row] |= {"plain": pvalues[row] < 0.05, "plain verdict": adjusted <= 0.05}
    return rows


def levels(case, rng):
    """200 points. Where there is a link, y2 drives y1."""
    shocks = rng.normal(size=(200, 2)) + (0.5 if "drift" in case else 0)
    if case == "linked walks":
        shocks[1:, 0] += 0.3 * shocks[:-1, 1]
    data = shocks.cumsum(axis=0)
    if case.startswith("cointegrated"):
        # Each period y1 closes half of its gap to y2. The noise is as large as a shock.
        data[:, 0] = lfilter([1], [1, -0.5], shocks[:, 0] + 0.5 * np.append(0, data[:-1, 1]))
        data += rng.normal(size=data.shape)
    results = smkem.NoisyVAR(data).fit(tolerance=TOLERANCE)
    rows = link_rows(results, np.array([[1, not case.startswith("walks")], [0, 1]], bool))
    peer = VAR(data).fit(max(VAR(data).select_order(8).aic, 1))
    for row, link in zip(rows, [(1, 0), (0, 1)], strict=True):
        row["plain"] = peer.test_causality(*link).pvalue < 0.05
    return rows


def panel(case, rng):
    """y2 drives y1, and the units' means of the two are related."""
    noise = [0.3, 0.7] if "noisy" in case else [0, 0]
    system = smkem.NoisyVARProcess([[0.5, 0.3], [0, 0.6]], [[1, 0.3], [0.3, 1]], noise)
    lengths = rng.integers(5, 31, 40) if "to" in case else [int(case[6:8])] * 40
    units = [
        system.simulate(n, rng=rng).to_numpy() + rng.normal() * np.array([2, 1]) for n in lengths
    ]
    results = smkem.NoisyVAR(units).fit(tolerance=TOLERANCE)
    # The yardstick is least squares after each unit's mean is removed, which has Nickell's bias.
    within = [unit - unit.mean(axis=0) for unit in units]
    plain = smkem.NoisyVAR(within, 1, noiseless=system.names).fit(tolerance=TOLERANCE)
    return link_rows(results, system.coefs.any(axis=0), plain)


def responses(case, rng):
    """The share of 95% bands that hold the true response, over periods 1 to 8."""
    if case in study.REFERENCE:
        system, nobs = study.REFERENCE[case], 400
    else:
        system, nobs = macro_system(0.1), 164
    data = system.simulate(nobs, rng=rng).to_numpy()
    irf, peer = smkem.NoisyVAR(data, system.k_ar).fit().irf(8), VAR(data).fit(system.k_ar).irf(8)
    truth, row = ma_rep(system.coefs, 8), {}
    for orth, name in ((False, "unit"), (True, "orthogonalised")):
        true = truth @ np.linalg.cholesky(system.sigma_u) if orth else truth
        for label, fit in ((name, irf), (f"plain VAR, {name}", peer)):
            error = (fit.orth_irfs if orth else fit.irfs) - true
            row[label] = (np.abs(error) <= 1.96 * fit.stderr(orth))[1:].mean()
    return [row]


def indicators(rng):
    """The error of the spectrum of y1 to y2, with y1 measured once and twice, in 200 points."""
    system = smkem.NoisyVARProcess([[0.6, 0], [0.4, 0.5]], [1, 1], [0, 0])
    signal = system.simulate(200, rng=rng).to_numpy()
    values = signal[:, [0, 0, 1]] * [1, 0.8, 1] + rng.normal(size=(200, 3)) * [1, 0.8, 0.5]
    data = pd.DataFrame(values, columns=["first", "second", "y2"])
    truth, row = system.granger_spectrum()["y1", "y2"].to_numpy(), {}
    for name, columns in (("one", ["first"]), ("two", ["first", "second"])):
        model = smkem.NoisyVAR(data[[*columns, "y2"]], 1, indicators={"y1": columns})
        results = model.fit(tolerance=TOLERANCE)
        error = results.granger_spectrum()["y1", "y2"].to_numpy() - truth
        row[f"{name}: spectrum"] = np.linalg.norm(error) / np.linalg.norm(truth)
        row[f"{name}: signal"] = np.std(results.denoised["y1"] - signal[:, 0]) / signal[:, 0].std()
    return [row]


def measure(case, number, rng, data):
    for cases, make in ((SHORT, short), (LEVELS, levels), (PANELS, panel), (RESPONSES, responses)):
        if case in cases:
            return make(case, rng)
    return indicators(rng)


def mean_by_case(rows, column):
    return rows[column].astype(float).groupby(rows["case"], observed=True).mean()


def rates(rows):
    real = rows["real"].astype(bool)
    return {
        "data sets": rows.groupby("case", observed=True)["number"].nunique(),
        "false links": mean_by_case(rows[~real], "found"),
        "false, plain VAR": mean_by_case(rows[~real], "plain"),
        "power": mean_by_case(rows[real], "found"),
        "power, plain VAR": mean_by_case(rows[real], "plain"),
    }


def verdicts(rows):
    real = rows[rows["real"].astype(bool)]
    real = real.assign(
        link=real["verdict"].isin(["link", "hidden by noise"]),
        open=real["verdict"] == "inconclusive",
        blamed=real["verdict"] == "made up by noise",
    )
    found = real[real["plain verdict"].astype(bool)]
    return {
        "called links": mean_by_case(real, "link"),
        "by the plain VAR": mean_by_case(real, "plain verdict"),
        "of those: link": mean_by_case(found, "link"),
        "inconclusive": mean_by_case(found, "open"),
        "made up by noise": mean_by_case(found, "blamed"),
        "largest noise share": mean_by_case(rows, "noise share"),
    }


if __name__ == "__main__":
    table = study.run(measure, study.arguments(__doc__, 100, CASES))
    groups = (SHORT, LEVELS, PANELS, RESPONSES, ["indicators"])
    series, walks, panels, bands, twice = (table[table["case"].isin(group)] for group in groups)
    if len(series):
        study.show("Short series", pd.DataFrame(rates(series)))
        study.show("Verdicts on their real links", pd.DataFrame(verdicts(series)))
    if len(walks):
        chosen = {"taken as integrated": mean_by_case(walks, "integrated")}
        study.show("Levels", pd.DataFrame(rates(walks) | chosen))
    if len(panels):
        study.show("Panels with fixed effects", pd.DataFrame(rates(panels)))
    if len(bands):
        names = ["unit", "orthogonalised", "plain VAR, unit", "plain VAR, orthogonalised"]
        coverage = {"data sets": bands.groupby("case", observed=True).size()}
        coverage |= {name: mean_by_case(bands, name) for name in names}
        study.show("Coverage of impulse-response bands", pd.DataFrame(coverage))
    if len(twice):
        errors = {
            what: {count: twice[f"{count}: {what}"].median() for count in ("one", "two")}
            for what in ("spectrum", "signal")
        }
        study.show("Median errors", pd.DataFrame(errors).rename_axis("indicators"), "{:.3f}")
