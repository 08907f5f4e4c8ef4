"""What was assumed and what was found, as tables."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from smkem._components.base import describe_noise
from smkem._constants import DEFAULT_MAX_NOISE
from smkem._likelihood.information import Spectra
from smkem._model.solution import Solution
from smkem._notes import Note, chance, number, option
from smkem._selection.setup import Assumption, Setup
from smkem._types import FloatArray

_OPTIONS = {
    "order": "order",
    "noise": "noise",
    "known noise": "noise_variance",
    "tests": "order",
    "band": "band",
    "outliers": "outliers",
    "trial effects": "trial_effects",
    "variance": "variance",
    "integration": "integrated",
    "cointegration": "coint_rank",
    "largest noise": "max_noise",
    # These are shown only for data that can have them.
    "sinusoids": "noise",
    "trend": "trend",
    "seasons": "seasonal",
    "breaks": "breaks",
    "time effects": "time_effects",
    "coefficients": "pooled",
    "aggregation": "aggregation",
}
_BAND_POINTS = 512


def table(solution: Solution, words_of: Callable[[str], str] = str) -> pd.DataFrame:
    setup, record = solution.setup, solution.record
    known = {"largest noise": _bounds(setup)} | setup.assumptions
    if record is not None and record.noise_pvalue is not None and record.noise_is_zero:
        evidence = Note(
            "the data show no white noise ({p}), so its variances are zero; {} estimates them",
            option("noise", "white"),
            p=chance(record.noise_pvalue),
        )
        known["noise"] = Assumption("none", "chosen", evidence)
    if setup.tested is not None:
        long, noted = setup.tested_model(), known.get("tests")
        used = f"order {long.order}, with noise {describe_noise(long.noise)}"
        used += " beside the known" * bool(long.known_noise)
        known["tests"] = Assumption(used, "chosen", noted.evidence if noted else "")
    dataset = setup.dataset
    if setup.known_noise:
        sizes = (f"{number(size)} in {dataset.names[i]}" for i, size in setup.known_noise)
        used = f"white, of {'mean ' * setup.noise_varies}variance {', '.join(sizes)}"
        known["known noise"] = Assumption(used, "given", "it differs by row" * setup.noise_varies)
        if known["noise"].used == "none":
            known["noise"] = known["noise"]._replace(used="only the known")
    if setup.aggregates:
        words = (
            f"{dataset.names[i]}: the {kind} of {f'{least} to ' * (0 < least < most)}{most} rows"
            for i, kind, most, least in setup.aggregates
        )
        known["aggregation"] = Assumption("; ".join(words), "given")
    shown = [name for name in _OPTIONS if name in known]
    cells = ([*known[name], Note("{}", option(_OPTIONS[name]))] for name in shown)
    rows = [[words_of(cell) for cell in row] for row in cells]
    labels = {"trial effects": f"{dataset.trial_word} effects"}
    index = pd.Index([labels.get(name, name) for name in shown], name="assumption")
    frame = pd.DataFrame(rows, index, ["used", "source", "evidence", "option"])
    if (share := setup.dataset.distinct_share) < 1:
        why = f"the epochs overlap, and {share:.0%} of their samples are distinct"
        frame.loc["overlap"] = [f"each sample counts {share:.2g}", "chosen", why, ""]
    return frame


def _bounds(setup: Setup) -> Assumption:
    if (bounds := setup.max_noise) is None:
        return Assumption("unbounded", "default")
    words = [f"{100 * bound:g}%" if bound < 1 else "all" for bound in bounds]
    each = ", ".join(
        f"{word} of {name}" for word, name in zip(words, setup.dataset.names, strict=True)
    )
    used = each if len(set(words)) > 1 else f"{words[0]} of each channel's variance"
    return Assumption(used, "default" if set(bounds) == {DEFAULT_MAX_NOISE} else "given")


def noise_levels(setup: Setup, theta: FloatArray) -> FloatArray:
    """Each channel's noise variance, and in a second row its share of the channel's variance."""
    at, band = setup.structure.at(theta), setup.band
    if band is None:
        noise, signal = (each.covariance().diagonal() for each in (at.noise, at.blocks[0]))
    else:  # what the components do outside the band is not measured
        freqs, width = np.linspace(*band, _BAND_POINTS), 2 * np.ptp(band) / _BAND_POINTS
        signal, *sources = (
            width * np.einsum("fii->i", Spectra.of(at, [part], freqs).density).real
            for part in setup.structure.parts
            if part.component.is_noise or part is setup.structure.parts[0]
        )
        noise = sum(sources, 0 * signal)
    return np.array([noise * setup.recording.scaling.channel**2, noise / (noise + signal)])
