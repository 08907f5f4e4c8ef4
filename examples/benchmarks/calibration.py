"""How often the tests call an absent link real at the 5% level, and how often they find a real one.

Every data set tests up to four absent links, at the true order and at the chosen one. The first
hundred also test one real link and run the Wald test. The first ``--compared`` also give the test
each rule's order as if it were known, which leaves out the check with a further lag.
"""

from functools import partial

import numpy as np
import pandas as pd
import study

import smkem

NETWORKS = ["ex2a", "ex2b", "ex3"]
CASES = [*study.REFERENCE, "one series", *NETWORKS, "random"]
RULES = {"default": "default rule", "aic": "AIC", "hqic": "HQIC", "bic": "BIC"}
WITH_POWER = 100
# P-values need far less precision than the default tolerance gives.
TOLERANCE = 1e-3


def simulate(case, rng, data):
    if case in study.REFERENCE:
        return study.REFERENCE[case], study.REFERENCE[case].simulate(50, 100, rng=rng)
    if case == "one series":
        return study.REFERENCE["oscillator"], study.REFERENCE["oscillator"].simulate(200, rng=rng)
    system = study.random_system(rng) if case == "random" else study.network(case, data, rng)
    return system, system.simulate(30, 100, rng=rng)


def has_lag_errors(results):
    """Noise that was set to zero has no standard error, and the Wald test needs none of it."""
    return results.bse.filter(regex=r"^L\d").notna().all()


def measure(compared, case, number, rng, data):
    system, frame = simulate(case, rng, data)
    present, others = system.coefs.any(axis=0), ~np.eye(len(system.names), dtype=bool)
    links = list(rng.permutation(np.argwhere(~present & others))[:4])
    if number < WITH_POWER:
        links.append(rng.choice(np.argwhere(present & others)))
    chosen = smkem.NoisyVAR(frame).fit(tolerance=TOLERANCE)
    orders = {"given": system.k_ar}
    if number < compared:
        orders |= {"default": chosen.k_ar, **chosen.order_selection.selected_orders}
    given = {
        order: smkem.NoisyVAR(frame, order).fit(tolerance=TOLERANCE)
        for order in set(orders.values())
    }
    rows = []
    for rule, results in {"chosen": chosen, **{r: given[o] for r, o in orders.items()}}.items():
        for caused, causing in links:
            real = present[caused, causing]
            if real and rule in RULES:
                continue
            sides = {"caused": system.names[caused], "causing": system.names[causing]}
            row = {"rule": rule, "real": real, "excess": results.k_ar - system.k_ar}
            row["lr"] = results.test_causality(**sides).pvalue
            row["plain"] = results.plain_causality(**sides).pvalue
            if rule == "given" and number < WITH_POWER and has_lag_errors(results):
                row["wald"] = results.test_causality(**sides, kind="wald").pvalue
            rows.append(row)
    return rows


def rate(rows, test, rule, real=False):
    chosen = rows[(rows["rule"] == rule) & (rows["real"] == real)].dropna(subset=test)
    return (chosen[test] < 0.05).groupby(chosen["case"], observed=True).mean()


def wrong_orders(rows, rule):
    """The shares of data sets in which a rule's order is too low and too high, as text."""
    excess = rows[rows["rule"] == rule].groupby(["case", "number"], observed=True)["excess"].first()
    by_case = excess.groupby("case", observed=True)
    return by_case.agg(lambda lags: f"{(lags < 0).mean():.0%}, {(lags > 0).mean():.0%}")


if __name__ == "__main__":
    options = study.arguments(__doc__, 400, CASES, seed=1, compared=True)
    rows = study.run(partial(measure, options.compared), options, needs_data=NETWORKS)
    size = {
        "data sets": rows.groupby("case", observed=True)["number"].nunique(),
        "order given": rate(rows, "lr", "given"),
        "order chosen": rate(rows, "lr", "chosen"),
        "Wald": rate(rows, "wald", "given"),
        "plain VAR": rate(rows, "plain", "given"),
        "power, given": rate(rows, "lr", "given", real=True),
        "power, chosen": rate(rows, "lr", "chosen", real=True),
        "power, plain VAR": rate(rows, "plain", "given", real=True),
    }
    study.show("Absent links called real, and real links found", pd.DataFrame(size))
    if len(first := rows[rows["number"] < options.compared]):
        names = {"chosen": "default rule, checked"} | RULES
        false = pd.DataFrame({name: rate(first, "lr", rule) for rule, name in names.items()})
        study.show("Absent links called real, by the rule for the order", false, "{:.0%}")
        wrong = {name: wrong_orders(first, rule) for rule, name in RULES.items()}
        study.show("Orders too low, too high", pd.DataFrame(wrong))
