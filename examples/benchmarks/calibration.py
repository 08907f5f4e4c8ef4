"""How often the tests call an absent link real at the 5% level, and how often they find a real one.

Every data set tests up to four absent links, at the true order and at the chosen one. The first
fifty also test one real link, run the Wald test, and try the order of each criterion.
"""

import numpy as np
import pandas as pd
import study

import smkem

NETWORKS = ["ex2a", "ex2b", "ex3"]
CASES = [*study.REFERENCE, "one series", *NETWORKS, "random"]
THOROUGH = 50


def simulate(case, rng, data):
    if case in study.REFERENCE:
        return study.REFERENCE[case], study.REFERENCE[case].simulate(50, 100, rng=rng)
    if case == "one series":
        return study.REFERENCE["oscillator"], study.REFERENCE["oscillator"].simulate(200, rng=rng)
    system = study.random_system(rng) if case == "random" else study.network(case, data, rng)
    return system, system.simulate(30, 100, rng=rng)


def measure(case, number, rng, data):
    system, frame = simulate(case, rng, data)
    present, others = system.coefs.any(axis=0), ~np.eye(len(system.names), dtype=bool)
    links = list(rng.permutation(np.argwhere(~present & others))[:4])
    # P-values need far less precision than the default tolerance gives.
    chosen = smkem.NoisyVAR(frame).fit(tolerance=1e-3)
    orders = {"given": system.k_ar, "chosen": chosen.k_ar}
    if number < THOROUGH:
        links.append(rng.choice(np.argwhere(present & others)))
        orders |= chosen.order_selection.selected_orders
    fits, rows = {chosen.k_ar: chosen}, []
    for rule, order in orders.items():
        if order not in fits:
            fits[order] = smkem.NoisyVAR(frame, order).fit(tolerance=1e-3)
        for caused, causing in links:
            real = present[caused, causing]
            if real and rule not in ("given", "chosen"):
                continue
            sides = {"caused": system.names[caused], "causing": system.names[causing]}
            row = {"rule": rule, "real": real, "excess": order - system.k_ar}
            row["lr"] = fits[order].test_causality(**sides).pvalue
            row["plain"] = fits[order].plain_causality(**sides).pvalue
            if rule == "given" and number < THOROUGH and np.isfinite(fits[order].bse).all():
                row["wald"] = fits[order].test_causality(**sides, kind="wald").pvalue
            rows.append(row)
    return rows


def rate(rows, test, query):
    chosen = rows.query(query).dropna(subset=test)
    return (chosen[test] < 0.05).groupby(chosen["case"], observed=True).mean()


if __name__ == "__main__":
    rows = study.run(measure, study.arguments(__doc__, 400, CASES), needs_data=NETWORKS)
    size = {
        "data sets": rows.groupby("case", observed=True)["number"].nunique(),
        "order given": rate(rows, "lr", "rule == 'given' and not real"),
        "order chosen": rate(rows, "lr", "rule == 'chosen' and not real"),
        "Wald": rate(rows, "wald", "rule == 'given' and not real"),
        "plain VAR": rate(rows, "plain", "rule == 'given' and not real"),
        "power, given": rate(rows, "lr", "rule == 'given' and real"),
        "power, chosen": rate(rows, "lr", "rule == 'chosen' and real"),
        "power, plain VAR": rate(rows, "plain", "rule == 'given' and real"),
    }
    study.show("Absent links called real, and real links found", pd.DataFrame(size))
    rules, first = {}, rows[rows["number"] < THOROUGH]
    for rule in ("chosen", "aic", "hqic", "bic"):
        rules[f"{rule.upper()}: false links"] = rate(first, "lr", f"rule == '{rule}' and not real")
        excess = (
            first[first["rule"] == rule]
            .groupby(["case", "number"], observed=True)["excess"]
            .first()
        )
        for name, wrong in (("low", excess < 0), ("high", excess > 0)):
            rules[f"{rule.upper()}: too {name}"] = wrong.groupby("case", observed=True).mean()
    study.show("Rules for the order", pd.DataFrame(rules), "{:.0%}")
