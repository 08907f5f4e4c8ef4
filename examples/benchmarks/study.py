"""What the simulation studies share: systems, seeds, parallel runs and Markdown tables."""

import argparse
import json
import warnings
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.linalg import solve_discrete_lyapunov
from tqdm import tqdm

import smkem
from smkem.paper import reference_systems

REFERENCE = reference_systems()


def arguments(description, datasets, cases, seed=0, compared=False):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--datasets", type=int, default=datasets, help="data sets for each case")
    parser.add_argument("--only", nargs="+", choices=cases, default=list(cases), metavar="CASE")
    parser.add_argument("--data", type=Path, help="folder of the outside data sets")
    parser.add_argument("--seed", type=int, default=seed, help="which family of data sets")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--log", type=Path, help="keep rows in this file, and resume from it")
    if compared:
        words = "on so many of the data sets, run the dearer alternatives too"
        parser.add_argument("--compared", type=int, default=0, help=words)
    return parser.parse_args()


def _one(measure, case, number, seed, data):
    # A data set depends on its case, its number and the seed alone, whatever else is run.
    rng = np.random.default_rng([zlib.crc32(case.encode()), number, seed])
    with warnings.catch_warnings(action="ignore", category=smkem.SmkemWarning):
        rows = measure(case, number, rng, data)
    # Plain values, as a log holds them: in a column with gaps, NumPy's booleans would add to True.
    rows = json.loads(json.dumps(rows, default=np.generic.item))
    return [{"case": case, "number": number, "seed": seed, **row} for row in rows]


def run(measure, options, needs_data=()):
    """Rows of ``measure(case, number, rng, data folder)`` for every case and data set."""
    cases = [case for case in options.only if options.data or case not in needs_data]
    if skipped := [case for case in options.only if case not in cases]:
        print(f"Left out, because they need --data: {', '.join(skipped)}\n")
    rows = []
    if options.log and options.log.exists():
        rows = [json.loads(line) for line in options.log.read_text().splitlines()]
        rows = [row for row in rows if row["seed"] == options.seed]
    done = {(row["case"], row["number"]) for row in rows}
    tasks = [(c, n) for n in range(options.datasets) for c in cases if (c, n) not in done]
    calls = (delayed(_one)(measure, *task, options.seed, options.data) for task in tasks)
    finished = Parallel(options.jobs, return_as="generator_unordered")(calls)
    for new in tqdm(finished, total=len(tasks), disable=None):
        rows += new
        if options.log:
            with options.log.open("a") as log:
                log.writelines(json.dumps(row) + "\n" for row in new)
    table = pd.DataFrame(rows).drop(columns="seed")
    table = table.query("case in @cases and number < @options.datasets")
    return table.assign(case=pd.Categorical(table["case"], cases))


def show(title, table, form="{:.1%}"):
    """Print a frame as a Markdown table."""

    def cell(value):
        if isinstance(value, float):
            return "" if np.isnan(value) else form.format(value)
        return str(value)

    table = table.reset_index().astype(object)
    lines = [list(map(str, table.columns)), ["---"] * table.shape[1]]
    lines += [list(map(cell, row)) for row in table.itertuples(index=False)]
    print(title, "", *("| " + " | ".join(line) + " |" for line in lines), "", sep="\n")


def _companion(coefs):
    order, channels, _ = coefs.shape
    return np.vstack([np.hstack(list(coefs)), np.eye((order - 1) * channels, order * channels)])


def with_unequal_noise(coefs, sigma, rng):
    """Each channel's noise variance is drawn from 5% to 100% of its signal's."""
    transition, channels = _companion(coefs), len(sigma)
    shocks = np.pad(sigma, (0, len(transition) - channels))
    variance = solve_discrete_lyapunov(transition, shocks).diagonal()[:channels]
    return smkem.NoisyVARProcess(coefs, sigma, variance * rng.uniform(0.05, 1, channels))


def network(name, data, rng):
    system = json.loads((data / "networks.json").read_text())[f"ding2006_{name}"]
    return with_unequal_noise(np.array(system["coefs"]), np.array(system["sigma_u"]), rng)


def random_system(rng):
    """Two or three channels at order 1 to 3, with y2 driving y1 and y1 not driving y2."""
    channels, order = rng.integers(2, 4), rng.integers(1, 4)
    present = rng.random((channels, channels)) < 0.4
    present[0, 1], present[1, 0] = True, False
    coefs = rng.normal(size=(order, channels, channels)) * np.where(
        np.eye(channels), 1, 0.6 * present
    )
    shrink = rng.uniform(0.6, 0.95) / np.abs(np.linalg.eigvals(_companion(coefs))).max()
    coefs *= shrink ** np.arange(1, order + 1)[:, None, None]
    root = rng.normal(size=(channels, channels + 6))
    return with_unequal_noise(coefs, root @ root.T / (channels + 6), rng)
