"""What was assumed and what was found, as tables."""

import numpy as np
import pandas as pd

from smkem._inference.specification import Assumption
from smkem._model.setup import Setup
from smkem._model.solution import Solution
from smkem._types import FloatArray

_OPTIONS = {
    "order": "order=",
    "noise": "noise=",
    "band": "band=",
    "outliers": "outliers=",
    "trial effects": "trial_effects=",
    "variance": "variance=",
    "integration": "integrated=",
}
_STATIONARY = Assumption("0", "default", "the series are taken to be stationary")
_BAND_POINTS = 512


def table(solution: Solution) -> pd.DataFrame:
    setup, record = solution.setup, solution.record
    known = {"integration": _STATIONARY} | setup.settled.assumptions
    if record is not None and record.noise_is_zero:
        evidence = (
            f"the data show no white noise (p = {record.noise_pvalue:.2g}), so its variances are "
            "zero; noise='white' estimates them"
        )
        known["noise"] = Assumption("none", "chosen", evidence)
    rows = [[*known[name], option] for name, option in _OPTIONS.items()]
    index = pd.Index(list(_OPTIONS), name="assumption")
    frame = pd.DataFrame(rows, index, ["used", "source", "evidence", "option"])
    if (share := setup.dataset.distinct_share) < 1:
        evidence = f"the epochs overlap, and {share:.0%} of their samples are distinct"
        frame.loc["overlap"] = [f"each sample counts {share:.2g}", "chosen", evidence, ""]
    return frame


def outliers(setup: Setup) -> pd.DataFrame:
    dataset = setup.dataset
    rows = [
        (
            dataset.trial_labels[trial],
            dataset.times[trial][row],
            tuple(dataset.names[channel] for channel in channels),
            size,
            "spike" if is_fault else "shock",
            is_fault and setup.specification.masks_outliers,
        )
        for trial, row, channels, size, is_fault in setup.settled.adjustments.outliers
    ]
    frame = pd.DataFrame(rows, columns=["trial", "time", "channels", "size", "kind", "masked"])
    return frame.astype({"size": float, "masked": bool})


def noise_share(solution: Solution) -> FloatArray:
    parameters, band = solution.parameters, solution.setup.specification.band
    if band is None:
        return parameters.noise_share
    freqs = np.linspace(*band, _BAND_POINTS)
    signal, noise = (
        np.einsum("fii->i", blocks.spectrum(freqs)).real
        for blocks in (parameters.blocks[0], parameters.noise)
    )
    return np.asarray(noise / (signal + noise))
