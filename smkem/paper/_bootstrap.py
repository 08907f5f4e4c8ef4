"""The paper's trial bootstrap of noisy against denoised Granger spectra."""

import numbers
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from smkem._data import Dataset
from smkem._estimation import yule_walker
from smkem._estimation.recording import Recording
from smkem._estimation.windows import complete_stretches
from smkem._parallel import one_blas_thread, progress_bar
from smkem._process.checks import whole_number
from smkem._spectral.granger import Influence
from smkem._spectral.state_space import StateSpace
from smkem._types import FloatArray, Seed
from smkem.paper._baselines import checked_data, fit_lwr

_SIDES = ("noisy", "denoised")


@dataclass(frozen=True, eq=False)
class BootstrapResults:
    """What `bootstrap_peaks` found.

    Attributes
    ----------
    spectra : DataFrame
        Indexed by ``frequency``. For each of ``noisy`` and ``denoised`` the spectrum, and with the
        suffixes ``_lower`` and ``_upper`` its band: plus and minus 1.96 bootstrap standard
        deviations at the default ``alpha``.
    peaks : DataFrame
        The peaks of the ``noisy`` and the ``denoised`` spectrum, with a row for each resample.
    difference : float
        The denoised peak minus the noisy one, in the data itself.
    interval : tuple of float
        The percentile interval for ``difference``, from resamples of the same trials on both sides.
    t_statistic : float
        The paper's two-sample t between the columns of ``peaks``. It grows like the root of the
        number of resamples, so it is not evidence.
    """

    spectra: pd.DataFrame = field(repr=False)
    peaks: pd.DataFrame = field(repr=False)
    difference: float
    interval: tuple[float, float]
    t_statistic: float


def bootstrap_peaks(
    noisy: Any,
    denoised: Any,
    order: int,
    *,
    causing: Hashable,
    caused: Hashable,
    fs: float | None = None,
    trial: Hashable = None,
    resamples: int = 1000,
    alpha: float = 0.05,
    rng: Seed = None,
    progress: bool | None = None,
) -> BootstrapResults:
    """Compare one link's plain Granger spectrum before and after denoising, by resampling trials.

    As in the paper the denoising is not repeated, so the bands and the interval are those for the
    smoother that was used: they leave out the uncertainty of its parameters, and its bias. For
    bands around the signal's own spectrum use `smkem.NoisyVARResults.granger_bands`.

    Parameters
    ----------
    noisy, denoised
        The same trials before and after denoising, as `smkem.NoisyVAR` takes them.
    order : int
        The order of the plain VAR.
    causing, caused : name
        The link, which is conditional on any other channels.
    fs, trial
        As in `smkem.NoisyVAR`.
    resamples : int
        The number of resamples.
    alpha : float
        One minus the coverage of the bands and the interval.
    rng : int or numpy.random.Generator, optional
        Source of randomness.
    progress : bool, optional
        Whether to show a progress bar; by default on a terminal, if the work is long.

    Returns
    -------
    BootstrapResults
    """
    order, resamples = whole_number(order, "order"), whole_number(resamples, "resamples", 2)
    if not isinstance(alpha, numbers.Real) or not 0 < alpha < 1:
        raise ValueError(f"alpha must lie strictly between 0 and 1; got {alpha!r}.")
    before, after = (checked_data(data, fs, trial) for data in (noisy, denoised))
    if _outline(before) != _outline(after):
        raise ValueError("noisy and denoised must hold the same channels and trials, in one order.")
    source = before.channel_positions([causing], "causing")
    target = before.channel_positions([caused], "caused")
    if source == target:
        raise ValueError(f"causing and caused are both {causing!r}; name two different channels.")
    count, k = len(before.trials), len(before.names)
    if count < 10:
        raise ValueError(f"Resampling needs at least 10 trials, and noisy has {count}.")

    # How often each trial is drawn; the first row is the data itself.
    drawn = np.random.default_rng(rng).multinomial(count, np.full(count, 1 / count), resamples)
    weights = np.vstack([np.ones(count), drawn])
    spectra = {}
    with one_blas_thread(), progress_bar("Bootstrap", 2 * len(weights), progress) as bar:
        for side, dataset in zip(_SIDES, (before, after), strict=True):
            recording = Recording(dataset.trials)
            axis, cycles = fit_lwr(dataset, recording, order)._frequency_axis(None, None)
            sums, windows = _sums_by_trial(recording, order)
            replicates = []
            for weight in weights:
                covariance = np.tensordot(weight, sums, axes=1) / (weight @ windows)
                *_, var = yule_walker.levinson_wiggins_robinson(covariance, k)
                link = Influence(StateSpace.from_var(*var), source, [target])
                replicates.append(link.spectra(cycles)[:, 0])
                bar.update()
            spectra[side] = np.array(replicates)
    return _summarise(spectra, axis, alpha)


def _outline(dataset: Dataset) -> tuple[object, ...]:
    return dataset.names, dataset.trial_labels, [len(trial) for trial in dataset.trials]


def _sums_by_trial(recording: Recording, order: int) -> tuple[FloatArray, FloatArray]:
    """Each trial's lagged sums and number of windows: all that a resample needs of it."""
    size = (order + 1) * recording.channels
    sums, windows = np.zeros((len(recording.trials), size, size)), np.zeros(len(recording.trials))
    for stretch in complete_stretches(recording, order):
        scatter, count = yule_walker.lagged_sums(recording, [stretch], order)
        sums[stretch.trial] += scatter
        windows[stretch.trial] += count
    if not windows.all():
        raise ValueError(
            f"The trial at position {windows.argmin()} has no {order + 1} consecutive complete "
            "rows. Drop it, or use a lower order."
        )
    return sums, windows


def _summarise(spectra: dict[str, FloatArray], axis: pd.Index, alpha: float) -> BootstrapResults:
    columns: dict[str, FloatArray] = {}
    for side, rows in spectra.items():
        reach = stats.norm.isf(alpha / 2) * rows[1:].std(axis=0, ddof=1)
        columns |= {
            side: rows[0],
            f"{side}_lower": rows[0] - reach,
            f"{side}_upper": rows[0] + reach,
        }
    peaks = pd.DataFrame({side: rows[1:].max(axis=1) for side, rows in spectra.items()})
    lower, upper = np.quantile(peaks["denoised"] - peaks["noisy"], [alpha / 2, 1 - alpha / 2])
    return BootstrapResults(
        spectra=pd.DataFrame(columns, index=axis),
        peaks=peaks.rename_axis(index="resample"),
        difference=float(columns["denoised"].max() - columns["noisy"].max()),
        interval=(float(lower), float(upper)),
        t_statistic=float(stats.ttest_ind(peaks["denoised"], peaks["noisy"]).statistic),
    )
