"""CPU seconds from the call to the table of links, on series in levels and on daily series.

To compare with another version, run this again with that version on ``PYTHONPATH``.
"""

import argparse
import inspect
import time
import warnings

import numpy as np
from statsmodels.datasets import macrodata

import smkem


def cases():
    levels = np.log(macrodata.load_pandas().data[["realgdp", "realcons", "realinv"]])
    knows_levels = "integrated" in inspect.signature(smkem.NoisyVAR).parameters
    yield "levels", levels, {"order": 12} | ({"integrated": 1} if knows_levels else {})
    # Four markets with heavy tails and correlated returns, of which one leads another a little.
    rng = np.random.default_rng(0)
    returns = 0.01 * rng.standard_t(6, (1900, 4)) @ np.linalg.cholesky(0.4 * np.eye(4) + 0.6).T
    returns[1:, 2] += 0.06 * returns[:-1, 0]
    yield "returns", returns, {}
    yield "prices", (returns + 4e-4).cumsum(axis=0), {}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", default=["levels", "returns", "prices"])
    wanted = parser.parse_args().only
    warnings.simplefilter("ignore", smkem.SmkemWarning)
    for name, data, options in cases():
        if name in wanted:
            start = time.process_time()
            smkem.NoisyVAR(data, **options).fit().granger()
            print(f"{name}: {time.process_time() - start:.1f} s", flush=True)
