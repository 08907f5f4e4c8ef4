"""The paper's seven figures, and the numbers behind them."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from smkem._inference.diagnostics import findings_of
from smkem._model import NoisyVAR
from smkem._parallel import parallel_map
from smkem._plotting.panels import BLACK, BLUE, GREEN, GREY, ORANGE, PURPLE, VERMILION
from smkem._process import Measures, NoisyVARProcess
from smkem._types import Seed
from smkem._warnings import SmkemWarning
from smkem.paper._baselines import checked_data, fit_hoy, lwr
from smkem.paper._kem import BootstrapResults, bootstrap_peaks, kem
from smkem.paper._systems import SAMPLING_RATE, reference_systems, simulate_columns

_VAR_NOBS, _VAR_TRIALS = 50, 100
_NEURAL_TRIALS, _NEURAL_ORDER = 200, 7
# The paper does not say how many equations its overdetermined estimator had.
_SPARE_EQUATIONS = 4

# As in the paper, the truth is solid, noisy and denoised estimates dashed, and HOY dotted.
_CURVES: dict[str, dict[str, Any]] = {
    "true": {"label": "true", "color": BLACK},
    "clean": {"label": "data without noise", "color": BLACK},
    "noisy": {"label": "noisy data", "color": VERMILION, "linestyle": "--"},
    "noisy_exact": {"label": "noisy series, exact", "color": GREY, "linewidth": 1},
    "kem": {"label": "KEM recipe", "color": GREEN, "linestyle": "--"},
    "hoy": {"label": "HOY", "color": PURPLE, "linestyle": ":"},
    "hoy_overdetermined": {"label": "overdetermined HOY", "color": ORANGE, "linestyle": ":"},
    "default": {"label": "NoisyVAR's default", "color": BLUE, "linestyle": "-."},
}
_AXIS_LABELS = {"xlabel": "Frequency (Hz)", "ylabel": "Granger causality"}


@dataclass(frozen=True)
class Sizes:
    """How much work to do."""

    neural_nobs: int
    resamples: int
    refits: int
    data_sets: int


FULL = Sizes(neural_nobs=6000, resamples=1000, refits=30, data_sets=20)
QUICK = Sizes(neural_nobs=300, resamples=50, refits=3, data_sets=1)


@dataclass
class Comparison:
    """Granger spectra of one system by several methods, and what there is to say about them."""

    title: str
    spectra: dict[str, pd.DataFrame]
    orders: dict[str, int] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def add(self, method: str, process: NoisyVARProcess) -> None:
        self.spectra[method], self.orders[method] = process.granger_spectrum(), process.k_ar

    def add_default(self, data: pd.DataFrame, progress: bool | None) -> None:
        """Fit `NoisyVAR`, whose warnings are reported beside the figure that they concern."""
        with warnings.catch_warnings(record=True, action="always", category=SmkemWarning) as caught:
            results = NoisyVAR(data, fs=SAMPLING_RATE).fit(progress=progress)
        self.add("default", results.process)
        for each in caught:
            if issubclass(each.category, SmkemWarning):
                found = findings_of(each.message, each.category)
                self.notes += [f"NoisyVAR warns: {message}" for _, message in found]
            else:
                warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)

    def table(self) -> pd.DataFrame:
        """Every curve, with columns (``method``, ``causing``, ``caused``)."""
        return pd.concat(self.spectra, axis=1, names=["method"])


def var_figures(name: str, rng: Seed, *, with_hoy: bool) -> tuple[Comparison, Comparison]:
    """One data set from one of the paper's VARs: what noise does, and what undoes it."""
    process = reference_systems()[name]
    data, order = process.simulate(_VAR_NOBS, _VAR_TRIALS, rng=rng), process.k_ar
    truth = {"true": process.granger_spectrum()}
    system = name.removeprefix("paper ")
    noisy = Comparison(f"{system} system: noise reverses the peaks", dict(truth))
    noisy.add("noisy", lwr(data, order, fs=SAMPLING_RATE).process)
    noisy.spectra["noisy_exact"] = process.observed().granger_spectrum()

    restored = Comparison(f"{system} system after denoising", dict(truth))
    restored.add("kem", kem(data, order, fs=SAMPLING_RATE, progress=False).process)
    if with_hoy:
        for method, estimate in _hoy_estimates(data, order).items():
            if isinstance(estimate, str):
                restored.notes.append(f"{method} has no spectrum: {estimate}.")
            else:
                restored.spectra[method] = estimate.granger_spectrum()
    restored.add_default(data, progress=False)
    return noisy, restored


def neural_figures(sizes: Sizes, rng: Seed) -> tuple[Comparison, Comparison, BootstrapResults]:
    """The two columns: noisy, denoised, and the bootstrap of the one against the other."""
    rng = np.random.default_rng(rng)
    clean, data = simulate_columns(sizes.neural_nobs, _NEURAL_TRIALS, rng=rng)
    noisy = Comparison("Neural model: noise hides the link", {})
    restored = Comparison("Neural model after denoising", {})
    reference = lwr(clean, _NEURAL_ORDER, fs=SAMPLING_RATE).process
    noisy.add("clean", reference)
    noisy.add("noisy", lwr(data, _NEURAL_ORDER, fs=SAMPLING_RATE).process)
    recipe = kem(data, _NEURAL_ORDER, fs=SAMPLING_RATE)
    restored.add("clean", reference)
    restored.add("kem", recipe.process)
    restored.add_default(data, progress=None)
    bootstrap = bootstrap_peaks(
        recipe, causing="x1", caused="x2", resamples=sizes.resamples, refits=sizes.refits, rng=rng
    )
    return noisy, restored, bootstrap


def estimator_study(sizes: Sizes, rng: Seed) -> pd.DataFrame:
    """Medians over fresh data sets, since one figure cannot rank estimators."""
    names = ["paper AR(1)", "paper AR(2)"] * sizes.data_sets
    tasks = list(zip(names, np.random.default_rng(rng).spawn(len(names)), strict=True))
    scores = pd.concat(parallel_map(_score, tasks, "Estimators"))
    groups = scores.groupby(["system", "method"], sort=False)
    counts = {"data_sets": groups.size(), "valid": groups["error"].count()}
    restored = (scores["true_link_peak"] > scores["false_link_peak"]).groupby(scores.index).sum()
    return pd.DataFrame(counts).assign(right_direction=restored).join(groups.median())


def _score(task: tuple[str, np.random.Generator]) -> pd.DataFrame:
    name, rng = task
    process = reference_systems()[name]
    data, order = process.simulate(_VAR_NOBS, _VAR_TRIALS, rng=rng), process.k_ar
    # Weak identification is the rule on these systems; the errors below show its effect.
    with warnings.catch_warnings(action="ignore", category=SmkemWarning):
        estimates: dict[str, Measures | str] = {
            "noisy": lwr(data, order, fs=SAMPLING_RATE),
            **_hoy_estimates(data, order),
            "kem": kem(data, order, fs=SAMPLING_RATE, progress=False),
            "default": NoisyVAR(data, fs=SAMPLING_RATE).fit(progress=False),
        }
    truth = process.granger_spectrum()["Y", "X"]
    index = pd.MultiIndex.from_product([[name], estimates], names=["system", "method"])
    scores = pd.DataFrame(np.nan, index, ["error", "true_link_peak", "false_link_peak"])
    for row, estimate in enumerate(estimates.values()):
        if not isinstance(estimate, str):
            spectrum = estimate.granger_spectrum()
            error = np.linalg.norm(spectrum["Y", "X"] - truth) / np.linalg.norm(truth)
            scores.iloc[row] = [error, spectrum["Y", "X"].max(), spectrum["X", "Y"].max()]
    return scores


def _hoy_estimates(data: pd.DataFrame, order: int) -> dict[str, Measures | str]:
    """Both higher-order estimates; in place of one that has no spectrum, the reason."""
    dataset = checked_data(data, SAMPLING_RATE)
    equations = {"hoy": order, "hoy_overdetermined": order + _SPARE_EQUATIONS}
    fits = {method: fit_hoy(dataset, order, count) for method, count in equations.items()}
    return {method: "; ".join(fit._signal_problems) or fit for method, fit in fits.items()}


def draw_comparison(number: int, comparison: Comparison) -> Figure:
    """A panel for each direction."""
    figure = _new_figure(f"Figure {number}. {comparison.title}", width=9.5)
    reference = next(iter(comparison.spectra.values()))
    axes = figure.subplots(1, 2)
    highest = max(spectra.max(axis=None) for spectra in comparison.spectra.values())
    for letter, ax, (causing, caused) in zip("ab", axes, reference.columns, strict=True):
        for method, spectra in comparison.spectra.items():
            style = dict(_CURVES[method])
            if method in comparison.orders:
                style["label"] += f", order {comparison.orders[method]}"
            ax.plot(spectra[causing, caused], clip_on=False, **style)
        is_real = reference[causing, caused].max() == reference.max(axis=None)
        kind = "the real link" if is_real else "no link (finer scale)"
        ax.set(title=f"({letter}) {causing} to {caused}: {kind}", xmargin=0, **_AXIS_LABELS)
        # At most tenfold magnified, so that a harmless residue does not fill its panel.
        ax.set_ylim(0, max(ax.get_ylim()[1], 0.105 * highest))
        ax.spines[["top", "right"]].set_visible(False)
    handles, labels = axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=len(labels), frameon=False)
    return figure


def draw_bootstrap(bootstrap: BootstrapResults) -> Figure:
    """The real link before and after denoising, each with its band."""
    figure = _new_figure("Figure 7. Neural model, x1 to x2, with the paper's 95% bands", width=6.5)
    ax, spectra = figure.subplots(), bootstrap.spectra
    styles = {"denoised": {**_CURVES["kem"], "linestyle": "-"}, "noisy": _CURVES["noisy"]}
    for side, style in styles.items():
        ax.plot(spectra[side], **{**style, "linewidth": 1})
        band = spectra[f"{side}_lower"], spectra[f"{side}_upper"]
        ax.fill_between(spectra.index, *band, color=style["color"], alpha=0.3, linewidth=0)
    lower, upper = bootstrap.interval
    ax.set_title(
        f"The peaks differ by {bootstrap.difference:.3f}; with the denoising repeated, "
        f"{lower:.3f} to {upper:.3f}",
        fontsize="medium",
    )
    ax.set(xmargin=0, **_AXIS_LABELS)
    ax.set_ylim(bottom=0)
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False)
    return figure


def _new_figure(title: str, width: float) -> Figure:
    figure = Figure(figsize=(width, 4.2), layout="constrained")
    figure.suptitle(title)
    return figure
