"""The paper's Kalman-EM recipe, which denoises and refits a plain VAR, and its trial bootstrap."""

import numbers
import warnings
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from smkem._checks import choice, probability, whole_number
from smkem._data import Dataset
from smkem._estimation import yule_walker
from smkem._estimation.em import textbook_em
from smkem._estimation.yule_walker import lagged_covariance
from smkem._inference.percentiles import percentile_limits, warn_if_too_few
from smkem._likelihood.compression import complete_segments
from smkem._likelihood.recording import Recording
from smkem._notes import number
from smkem._parallel import one_blas_thread, parallel_map, progress_bar, working
from smkem._process import Measures, NoisyVARProcess, System
from smkem._spectral.granger import Influence, StateSpace, link_spectra
from smkem._types import FloatArray, Seed
from smkem._warnings import ConvergenceWarning
from smkem.paper._baselines import checked_data, fit_lwr

# The start's innovation variances are 1 whatever the units. Beyond these limits that start stalls
# EM, or cannot be held in double precision beside the data.
_LARGEST_INNOVATION_VARIANCE = 15
_SMALLEST_DEVIATION = 1e-6
_RESCALE = (
    "Divide each channel by its standard deviation, or use smkem.NoisyVAR, which needs no scaling."
)


@dataclass(frozen=True, eq=False)
class KEMResults(Measures):
    """What `kem` returns. Its measures, such as ``granger_spectrum``, are those of ``process``.

    Attributes
    ----------
    process : NoisyVARProcess
        The plain VAR refitted to the denoised data.
    em_process : NoisyVARProcess
        The signal and the noise as EM left them, which is the model that did the denoising.
    loglike_path : ndarray
        The log-likelihood at the start and after each iteration.
    converged : bool
        Whether the stopping rule was met. That is not a maximum of the likelihood.
    """

    process: NoisyVARProcess
    em_process: NoisyVARProcess
    loglike_path: FloatArray = field(repr=False)
    converged: bool
    _dataset: Dataset = field(repr=False)
    _denoised: list[FloatArray] = field(repr=False)
    _options: dict[str, Any] = field(repr=False)

    @property
    def denoised(self) -> Any:
        """The smoothed signal plus the mean, shaped and labelled like the data."""
        return self._dataset.label(trial.copy() for trial in self._denoised)

    @property
    def iterations(self) -> int:
        """The number of EM iterations."""
        return len(self.loglike_path) - 1

    @property
    def _system(self) -> System:
        return self.process._system


def kem(
    endog: Any,
    order: int | None = None,
    *,
    fs: float | None = None,
    trial: Hashable = None,
    tolerance: float = 1e-5,
    maxiter: int = 5000,
    noise_cov_type: str = "diagonal",
    progress: bool | None = None,
) -> KEMResults:
    """Denoise by the recipe of Nalatore, Ding and Rangarajan, and refit a VAR to the result.

    EM starts from the coefficients of `smkem.paper.lwr`, the identity as innovation covariance and
    half the data's covariance as noise. Each channel's mean is removed first.

    This is for reproducing the paper; use `smkem.NoisyVAR` for analysis. The refit is biased, and
    the result depends on when EM stops and, through the start, on the data's units.

    Parameters
    ----------
    endog, fs, trial
        The data, as `smkem.NoisyVAR` takes it.
    order : int, optional
        By default the order that AIC chooses for a plain VAR, which noise makes too high.
    tolerance : float
        The stopping rule, which the paper leaves open: EM stops once an iteration changes the
        log-likelihood (of channels scaled to unit variance) by less than this share of itself.
    maxiter : int
        The most iterations.
    noise_cov_type : {"diagonal", "unstructured"}
        Whether the M-step keeps the channels' noises uncorrelated, as the paper assumes they are.
    progress : bool, optional
        Whether to show a progress bar; by default on a terminal, if the work is long.

    Returns
    -------
    KEMResults

    Warns
    -----
    ConvergenceWarning
        If ``maxiter`` is reached first, or if the data's units are so large that EM may stall.

    Examples
    --------
    >>> import smkem
    >>> system = smkem.NoisyVARProcess([[0.4, 0.6], [0, 0.9]], [1, 1], [0.5, 3])
    >>> results = smkem.kem(system.simulate(50, trials=40, rng=0), order=1)
    >>> results.process.granger()["gc"].idxmax()
    ('y2', 'y1')
    """
    if not isinstance(tolerance, numbers.Real) or not 0 <= tolerance < 1:
        raise ValueError(f"tolerance must be a relative change from 0 up to 1; got {tolerance!r}.")
    maxiter = whole_number(maxiter, "maxiter")
    choice(noise_cov_type, "noise_cov_type", ("diagonal", "unstructured"))
    dataset = checked_data(endog, fs, trial)
    recording = Recording(dataset.trials)
    mean, scale = recording.scaling.offset[:, 0], recording.scaling.channel
    plain = fit_lwr(dataset, recording, order).process
    _check_units(plain, scale)
    noise_cov = lagged_covariance(recording, 0, "")[0] * np.outer(scale, scale) / 2
    with one_blas_thread(), progress_bar("EM", None, progress) as bar:
        fit = textbook_em(
            [values - mean for values in dataset.trials],
            plain.coefs,
            np.eye(len(scale)),
            noise_cov,
            tolerance=tolerance,
            maxiter=maxiter,
            diagonal_noise=noise_cov_type == "diagonal",
            on_step=bar.update,
        )
    if not fit.converged:
        warnings.warn(
            f"EM stopped at maxiter={maxiter}, before the log-likelihood changed by less than "
            f"tolerance={tolerance:g}. Raise either.",
            ConvergenceWarning,
            stacklevel=2,
        )
    denoised = [signal + mean for signal in fit.smoothed]
    return KEMResults(
        fit_lwr(dataset, Recording(denoised), plain.k_ar).process,
        NoisyVARProcess(fit.coefs, fit.sigma_u, fit.noise_cov, names=dataset.names, fs=dataset.fs),
        fit.loglike_path,
        fit.converged,
        dataset,
        denoised,
        {"tolerance": tolerance, "maxiter": maxiter, "noise_cov_type": noise_cov_type},
    )


def _check_units(plain: NoisyVARProcess, deviations: FloatArray) -> None:
    """Refuse, or warn of, channels for which the identity is no sensible start."""
    if deviations.min() < _SMALLEST_DEVIATION:
        raise ValueError(
            f"Channel {plain.names[deviations.argmin()]!r} has standard deviation "
            f"{deviations.min():.2g}, too small for the recipe's start of 1. {_RESCALE}"
        )
    variances = plain.sigma_u.diagonal()
    if variances.max() > _LARGEST_INNOVATION_VARIANCE:
        warnings.warn(
            f"Channel {plain.names[variances.argmax()]!r} has an innovation variance near "
            f"{number(variances.max(), 2)}, and the recipe starts it at 1. EM may stall there "
            f"and give the wrong direction. {_RESCALE}",
            ConvergenceWarning,
            stacklevel=3,
        )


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
        A confidence interval for ``difference``, from rerunning the whole recipe on halves of the
        trials. It covers sampling error, not the recipe's bias.
    fixed_smoother_interval : tuple of float
        The percentile interval of the paired differences in ``peaks``. Like the bands it treats the
        denoised trials as data, which makes it several times too narrow.
    t_statistic : float
        The paper's two-sample t between the columns of ``peaks``. It grows like the root of the
        number of resamples, so it is not evidence.
    """

    spectra: pd.DataFrame = field(repr=False)
    peaks: pd.DataFrame = field(repr=False)
    difference: float
    interval: tuple[float, float]
    fixed_smoother_interval: tuple[float, float]
    t_statistic: float


def bootstrap_peaks(
    results: KEMResults,
    *,
    causing: Hashable,
    caused: Hashable,
    resamples: int = 1000,
    refits: int = 30,
    alpha: float = 0.05,
    rng: Seed = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> BootstrapResults:
    """Compare one link's plain Granger spectrum before and after `kem`, by resampling trials.

    The paper resamples trials that were denoised once, and its bands and t statistic are made that
    way here. That leaves out the error in the smoother's parameters, which is most of the error. So
    the interval comes from denoising anew.

    Parameters
    ----------
    results : KEMResults
        The recipe's result on at least 10 trials.
    causing, caused : name
        The link, which is conditional on any other channels.
    resamples : int
        Resamples of the trials with replacement, for the bands and the t statistic.
    refits : int
        Runs of the recipe on a random half of the trials, for the interval.
    alpha : float
        One minus the nominal coverage of the bands and the intervals.
    rng : int or numpy.random.Generator, optional
        Source of randomness.
    n_jobs : int, optional
        Processes for the refits, as in joblib.
    progress : bool, optional
        Whether to show a progress bar; by default on a terminal, if the work is long.

    Returns
    -------
    BootstrapResults
    """
    if not isinstance(results, KEMResults):
        raise ValueError(f"results must come from smkem.kem; got {type(results).__name__}.")
    resamples, refits = whole_number(resamples, "resamples", 2), whole_number(refits, "refits", 2)
    alpha = probability(alpha, "alpha")
    dataset, order = results._dataset, results.process.k_ar
    (source,) = dataset.channel_positions([causing], "causing")
    (target,) = dataset.channel_positions([caused], "caused")
    if source == target:
        raise ValueError(f"causing and caused are both {causing!r}; name two different channels.")
    count = len(dataset.trials)
    if count < 10:
        raise ValueError(f"Resampling needs at least 10 trials, and the data has {count}.")
    axis, cycles = results._frequency_axis(None, None)
    link = _Link(order, source, target, cycles)

    # How often each trial is drawn; the first row is the data itself.
    rng = np.random.default_rng(rng)
    drawn = rng.multinomial(count, np.full(count, 1 / count), resamples)
    weights = np.vstack([np.ones(count), drawn])
    spectra = {}
    with one_blas_thread(), progress_bar("Bootstrap", 2 * len(weights), progress) as bar:
        for side, trials in (("noisy", dataset.trials), ("denoised", results._denoised)):
            sums, windows = _sums_by_trial(Recording(trials), order)
            replicates = []
            for weight in weights:
                covariance = np.tensordot(weight, sums, axes=1) / (weight @ windows)
                replicates.append(link.spectrum(covariance))
                bar.update()
            spectra[side] = np.array(replicates)

    half = count // 2
    halves = [[dataset.trials[i] for i in rng.permutation(count)[:half]] for _ in range(refits)]
    refit = partial(link.difference_after_denoising, options=results._options)
    with working(progress, n_jobs):
        differences = parallel_map(refit, halves, "Refits")
    # Halves of a sample vary about as much as whole samples would.
    standard_error = np.std(differences, ddof=1) * np.sqrt(half / (count - half))
    freedom = 1 / (1 / (refits - 1) + 1 / (count - 1))
    warn_if_too_few(resamples, alpha, "resamples")
    margin = float(stats.t.isf(alpha / 2, freedom) * standard_error)

    bands = pd.DataFrame(index=axis)
    for side, rows in spectra.items():
        reach = stats.norm.isf(alpha / 2) * rows[1:].std(axis=0, ddof=1)
        for suffix, sign in (("", 0), ("_lower", -1), ("_upper", 1)):
            bands[side + suffix] = rows[0] + sign * reach
    peaks = pd.DataFrame({side: rows[1:].max(axis=1) for side, rows in spectra.items()})
    lower, upper = percentile_limits((peaks["denoised"] - peaks["noisy"]).to_numpy(), alpha)
    difference = float(bands["denoised"].max() - bands["noisy"].max())
    return BootstrapResults(
        spectra=bands,
        peaks=peaks.rename_axis(index="resample"),
        difference=difference,
        interval=(difference - margin, difference + margin),
        fixed_smoother_interval=(float(lower), float(upper)),
        t_statistic=float(stats.ttest_ind(peaks["denoised"], peaks["noisy"]).statistic),
    )


@dataclass(frozen=True)
class _Link:
    """One link of a plain VAR, by its channels' positions."""

    order: int
    causing: int
    caused: int
    cycles: FloatArray

    def spectrum(self, covariance: FloatArray) -> FloatArray:
        k = len(covariance) // (self.order + 1)
        *_, var = yule_walker.levinson_wiggins_robinson(covariance, k)
        influence = Influence(StateSpace.from_var(*var), [self.causing], [[self.caused]])
        return influence.spectra(self.cycles)[:, 0]

    def difference_after_denoising(self, trials: list[Any], options: dict[str, Any]) -> float:
        denoised = kem(trials, self.order, progress=False, **options).process
        after = link_spectra(denoised.coefs, denoised.sigma_u, self.cycles)
        before = yule_walker.lagged_covariance(Recording(trials), self.order, "")[0]
        return float(after[:, self.caused, self.causing].max() - self.spectrum(before).max())


def _sums_by_trial(recording: Recording, order: int) -> tuple[FloatArray, FloatArray]:
    """Each trial's lagged sums and number of windows: all that a resample needs of it."""
    size = (order + 1) * recording.channels
    sums, windows = np.zeros((len(recording.trials), size, size)), np.zeros(len(recording.trials))
    for segment in complete_segments(recording, order):
        scatter, count = yule_walker.lagged_sums(recording, [segment], order)
        sums[segment.trial] += scatter
        windows[segment.trial] += count
    if not windows.all():
        raise ValueError(
            f"The trial at position {windows.argmin()} has no {order + 1} consecutive complete "
            "rows. Drop it, or use a lower order."
        )
    return sums, windows
