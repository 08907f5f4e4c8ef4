"""What speaks against a fit and its residuals, each as a warning class and a message."""

import warnings
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
from scipy import stats
from statsmodels.tsa.adfvalues import mackinnoncrit

from smkem._components.signal import by_lag, var_blocks
from smkem._components.structure import Parameters
from smkem._components.white import White
from smkem._constants import (
    FINDING_LEVEL,
    NEARLY_SINGULAR,
    NEIGHBOURHOOD,
    OUTLIER_SHARE,
    SCREENING_LAGS,
    WEAK_IDENTIFICATION,
)
from smkem._data import Dataset
from smkem._estimation.fit import Fit, FitRecord
from smkem._inference import faults
from smkem._likelihood.information import adjoint
from smkem._likelihood.kalman.exact import ExactLikelihood, ExactStatistics
from smkem._likelihood.kalman.filter import Filter, forward, last_step_weights
from smkem._likelihood.kalman.signals import whitened
from smkem._likelihood.recording import Recording, bundles
from smkem._likelihood.segments import solve_yule_walker
from smkem._likelihood.whittle import SpectralLikelihood, SpectralStatistics
from smkem._notes import RAISE_MAXITER, Note, Remedy, argument, chance, number, option
from smkem._selection.outliers import SHOCK, Outlier, find_outliers, time_of
from smkem._selection.setup import Setup
from smkem._spectral import companion
from smkem._types import Band, BoolArray, FloatArray
from smkem._warnings import (
    BoundaryWarning,
    ConvergenceWarning,
    Diagnostic,
    ResidualWarning,
    SmkemWarning,
    UnitRootWarning,
    WeakIdentificationWarning,
)

_GRAVEST_FIRST = (
    ConvergenceWarning,
    ResidualWarning,
    UnitRootWarning,
    WeakIdentificationWarning,
    BoundaryWarning,
)


def findings(
    fitted: Fit, longest: Fit, setup: Setup, record: FitRecord | None
) -> Iterator[Diagnostic]:
    """Only the residuals can speak against parameters that were not estimated on this data.

    ``longest`` is the fit whose order the tests of links have.
    """
    recording = fitted.likelihood.recording
    if record is not None:
        yield from _of_estimate(fitted, record, setup)
        for message in faults.unmodelled(fitted, setup):
            yield ResidualWarning, message
    yield from _of_residuals(longest, order_was_chosen=setup.selection is not None)
    if not setup.masks_outliers:
        yield from _of_outliers(recording)
    elif not setup.moving_variance:  # which gives large shocks little weight
        yield from _of_shocks(setup.outliers, setup.dataset, recording.observed.sum())


def _of_estimate(fitted: Fit, record: FitRecord, setup: Setup) -> Iterator[Diagnostic]:
    structure, tested_for_roots = (
        fitted.structure,
        setup.assumptions["integration"].is_chosen,
    )
    integrated = structure.signal.integrated
    if not record.converged:
        message = Note(
            "The fit stopped after {steps} iterations without converging, so these are "
            "not the estimates. {}, or lower the order.",
            RAISE_MAXITER,
            steps=len(record.objective) - 1,
        )
        yield ConvergenceWarning, message
    # Smooth noise is never well told from signal, and a chosen model's intervals allow for other
    # noise. Neither is a warning: the shares of noise have ranges.
    if structure.is_white and structure.has_room_for_matrices and not setup.is_selected:
        yield from _identification(fitted)
    if integrated or not tested_for_roots:
        yield from _roots(fitted, setup.frequencies.edges)
    if integrated and tested_for_roots:
        message = Note(
            "The series seem to trend or wander, so they were fitted in levels, and the tests "
            "have {integrated} extra lag(s), which costs power. Say {} or {} if you know.",
            option("integrated", integrated),
            option("integrated", 0),
            integrated=integrated,
        )
        yield UnitRootWarning, message


def _listed(names: Sequence[Hashable], chosen: BoolArray) -> str:
    return ", ".join(repr(name) for name, is_chosen in zip(names, chosen, strict=True) if is_chosen)


def _variances(fitted: Fit, part: slice, owners: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Each channel's sum of squares of its Cholesky entries in this part, with standard errors."""
    entries, cov = fitted.theta[part], fitted.fisher_covariance[part, part]
    slopes = 2 * owners * entries
    # The second term matters for an entry near zero, where the variance is its square.
    spread = np.einsum("ip,pq,iq->i", slopes, cov, slopes) + 2 * owners @ cov.diagonal() ** 2
    return owners @ entries**2, np.sqrt(spread)


def _noise_errors(fitted: Fit) -> tuple[FloatArray, FloatArray]:
    """White noise's variances, and their standard errors."""
    structure = fitted.structure
    owners = np.zeros((structure.channels, structure.size))
    for component, span, positions in structure.noise_parts:
        assert isinstance(component, White)
        owners[positions[component.cholesky.entries[0]], np.arange(span.start, span.stop)] = 1
    return _variances(fitted, structure.noise_part, owners[:, structure.noise_part])


def _identification(fitted: Fit) -> Iterator[Diagnostic]:
    parameters, structure = fitted.parameters, fitted.structure
    part, first = structure.sigma_part, structure.signal.references
    innovation = parameters.sigma.diagonal()
    names = [structure.names[channel] for channel in first]
    noise, errors = (values[first] for values in _noise_errors(fitted))
    owners = structure.signal.cholesky.entries[0] == np.arange(len(innovation))[:, None]
    _, own_errors = _variances(fitted, part, 1.0 * owners)
    # An innovation variance has a sampling error even without noise, which is no sign of this.
    excess = own_errors - innovation * np.sqrt(2 / fitted.likelihood.recording.observed[first])
    weak = (np.maximum(errors, excess) > WEAK_IDENTIFICATION * innovation) & (errors > 0)
    if weak.any():
        message = Note(
            "The noise in {names} is weakly identified: the data hardly tell it from the "
            "signal's own innovations. The direction of a link may be sound while its size is "
            "not, so report {} with any size.",
            Remedy("granger_bands()", "its band"),
            names=_listed(names, weak),
        )
        yield WeakIdentificationWarning, message
    if (absent := (noise < 1.5 * errors) & (noise < 0.1 * innovation) & ~weak).any():
        message = Note(
            "The noise variance of {names} is at its boundary: it cannot be told from zero, "
            "and its standard error means little. If such a channel is measured exactly, name "
            "it in {}.",
            option("noiseless"),
            names=_listed(names, absent),
        )
        yield BoundaryWarning, message
    total = np.sqrt(noise + innovation)
    if np.linalg.eigvalsh(parameters.sigma / np.outer(total, total))[0] < NEARLY_SINGULAR:
        advice = "Try another order" if fitted.structure.penalised else "Use the default penalty"
        yield (
            BoundaryWarning,
            "The innovation covariance is at its boundary: it is nearly singular, and Granger "
            f"values can collapse or blow up there. {advice}, and look for redundant channels.",
        )


def _of_residuals(fitted: Fit, *, order_was_chosen: bool) -> Iterator[Diagnostic]:
    structure = fitted.structure
    lags = default_lags(structure.order, fitted.likelihood.recording)
    pvalue = portmanteau(fitted, lags)[2]
    if pvalue < FINDING_LEVEL:
        advice = "Leave the order unset, or try a higher order"
        if order_was_chosen:
            advice = Note(
                "Give {} if a link may take longer, or resample to a lower rate",
                option("max_delay"),
            )
        elif structure.is_white:
            advice = Note(
                advice + ", or {} if the noise is coloured or shared", option("noise", "flexible")
            )
        message = Note(
            "The residuals are not white (portmanteau test to lag {lags}, {p}): order "
            "{order} is too short for the data, which can make false links. {advice}.",
            lags=lags,
            p=chance(pvalue),
            order=structure.order,
            advice=advice,
        )
        yield ResidualWarning, message


def _of_outliers(recording: Recording) -> Iterator[Diagnostic]:
    """For data that were not screened, or whose spikes were kept. They are read in parts."""
    parts = map(recording.cut, bundles(recording.pieces()))
    sizes = np.array([each.size for part in parts for each in find_outliers(part) if each.gap])
    if sizes @ sizes > OUTLIER_SHARE * recording.observed.sum():
        message = Note(
            "The data have outliers: {count} row(s) lie far from what their neighbours "
            "predict, by up to {size:.1f} standard deviations. Outliers that hit several "
            "channels make false links. If they are faults of measurement, use {}, or mark "
            "them as missing.",
            option("outliers", "mask"),
            count=len(sizes),
            size=sizes.max(),
        )
        yield ResidualWarning, message


def _of_shocks(outliers: Sequence[Outlier], dataset: Dataset, values: int) -> Iterator[Diagnostic]:
    """For the outliers that screening has left in."""
    shocks = [each for each in outliers if each.kind == SHOCK and not each.gap]
    if sum(shock.size**2 for shock in shocks) > OUTLIER_SHARE * values:
        largest = max(shocks, key=lambda shock: shock.size)
        size, time = largest.size, time_of(dataset, largest)
        yield (
            ResidualWarning,
            f"The data have {len(shocks)} large shock(s), the largest of {size:.0f} standard "
            f"deviations at {time}. They are not isolated "
            "faults, so they were kept as signal, and they weigh heavily in the tests. See "
            "results.outliers, and check the links without those rows.",
        )


def _roots(fitted: Fit, band: Band) -> Iterator[Diagnostic]:
    roots = np.linalg.eigvals(companion(fitted.parameters.coefs))
    recording = fitted.likelihood.recording
    # Near a unit root, nobs * (1 - root) is twice the square of Dickey and Fuller's t.
    _, at_five_percent, _ = mackinnoncrit(regression=recording.trend)
    reach = 2 * at_five_percent**2 / recording.observed_rows
    distance = np.abs(roots - 1)
    if fitted.structure.signal.integrated:
        if (largest := np.abs(roots).max()) > 1 + 5 / max(recording.lengths):
            yield (
                UnitRootWarning,
                f"A root is explosive (modulus {largest:.3f}), which no test here allows for. "
                "Series that grow by a rate need their logarithms taken.",
            )
        return
    if band[0] > 0:  # the fit has seen nothing of the slowest waves
        return
    if distance.min() < np.clip(reach, 0.04 * band[1], 0.15):
        message = Note(
            "A root is near 1 (modulus {modulus:.3f}): the data trends or wanders, and the "
            "tests assume that it does not. Use {}, {}, or try {}.",
            option("integrated", 1),
            Remedy("difference the series", "use --diff"),
            option("trend", "ct"),
            modulus=abs(roots[np.argmin(distance)]),
        )
        yield UnitRootWarning, message
    elif np.abs(roots).max() > 0.999:
        period = 2 * np.pi / abs(np.angle(roots[np.argmax(np.abs(roots))]))
        message = Note(
            "A root is near 1 in modulus: a cycle of {period} observations does not die out. "
            "Remove it, by seasonal differencing or through {}.",
            argument("exog"),
            period=number(period),
        )
        yield UnitRootWarning, message


def time_reversed(parameters: Parameters) -> tuple[FloatArray, FloatArray]:
    """Coefficients and innovation covariance of the same signal with time running backwards.

    A Gaussian likelihood is the same both ways, so this is also the fit to the reversed data.
    """
    channels, order = len(parameters.sigma), len(parameters.coefs)
    blocks = np.arange((order + 1) * channels).reshape(order + 1, channels)[::-1].ravel()
    longer = np.pad(np.hstack(list(parameters.stable_coefs)), ((0, 0), (0, channels)))
    cov = var_blocks(longer, parameters.sigma).start_cov()[np.ix_(blocks, blocks)]
    error, _ = solve_yule_walker(cov, channels)
    return by_lag(-error[:, channels:]), error @ cov[:, :channels]


def default_lags(order: int, recording: Recording) -> int:
    return min(order + SCREENING_LAGS, max(recording.lengths) - 1, recording.observed_rows // 4)


def portmanteau(fitted: Fit, lags: int) -> tuple[float, int, float]:
    """The test of white residuals: statistic, degrees of freedom, and p-value or NaN."""
    structure, parameters, likelihood = fitted.structure, fitted.parameters, fitted.likelihood
    if isinstance(likelihood, SpectralLikelihood):
        statistic, count = _in_frequency(parameters, likelihood.statistics_for(), lags)
    else:
        assert isinstance(likelihood, ExactLikelihood)
        statistic, count = _in_time(parameters, likelihood, lags)
    # A parameter uses up only the share of its freedom that the prior leaves it.
    used = 1.0 * structure.free
    if structure.penalty is not None and structure.channels <= NEIGHBOURHOOD:
        used -= structure.penalty.curvature(fitted.theta) * fitted.fisher_covariance.diagonal()
    df = round(count - used[structure.coef_part].sum() - used[structure.noise_part].sum())
    return statistic, df, float(stats.chi2.sf(statistic, df)) if df > 0 else np.nan


def smooth_part(
    scores: FloatArray, freqs: FloatArray, weights: FloatArray, count: int, *, odd: bool = False
) -> tuple[float, int]:
    """The sum of squares that ``count`` cosines or sines over the band explain, and its freedom.

    Each column of ``scores`` has the variance ``1 / weights``.
    """
    places = np.pi * (np.arange(len(freqs)) + 0.5) / len(freqs)
    if freqs[-1] - freqs[0] > 0.4:
        places = 2 * np.pi * freqs
    turns = np.outer(places, np.arange(odd, min(count, len(freqs)) + odd))
    basis = np.linalg.qr((np.sin if odd else np.cos)(turns) * np.sqrt(weights)[:, None])[0]
    explained = (basis.T * np.sqrt(weights)) @ scores
    return float(np.sum(explained**2)), explained.size


def _in_frequency(
    parameters: Parameters, sufficient: SpectralStatistics, lags: int
) -> tuple[float, int]:
    """Autocorrelations are the smooth part of the whitened periodogram, less its mean."""
    seen, channels = sufficient.periodogram, parameters.structure.channels
    cholesky = np.linalg.cholesky(seen.expected(sufficient.spectra(parameters).density))
    whiten = np.asarray(np.linalg.inv(cholesky), dtype=complex)
    excess = whiten @ seen.matrices @ adjoint(whiten) - np.eye(channels)
    between = np.sqrt(2) * excess[:, *np.tril_indices(channels, -1)]
    real = np.hstack([np.einsum("fii->fi", excess).real, between.real])
    even, count = smooth_part(real, seen.freqs, seen.weights, lags + 1)
    odd, further = smooth_part(between.imag, seen.freqs, seen.weights, lags, odd=True)
    return even + odd, count + further - real.shape[1]


def _in_time(parameters: Parameters, exact: ExactLikelihood, lags: int) -> tuple[float, int]:
    kalman = Filter.of(parameters, exact.initial)
    sums, pairs = _lagged_sums(kalman, exact.any_statistics_for(kalman, 2 * lags), lags)
    variance = sums[0].diagonal() / np.maximum(pairs[0].diagonal(), 1)
    paired = pairs[1:] > 0.25
    expected = pairs[1:] * np.outer(variance, variance)
    statistic = float(np.sum(sums[1:][paired] ** 2 / expected[paired]))
    return statistic * exact.recording.distinct_share, int(paired.sum())


def _lagged_sums(
    kalman: Filter, sufficient: ExactStatistics, lags: int
) -> tuple[FloatArray, FloatArray]:
    """Sums of products of whitened innovations by lag, and the number of products in each."""
    channels = kalman.channels
    sums, pairs = np.zeros((2, lags + 1, channels, channels))
    for batch in sufficient.batches:
        for block in forward(kalman, batch):
            rows = len(block.scaled)
            white = np.ascontiguousarray(whitened(block, kalman).transpose(1, 0, 2))
            present = np.ones((rows, channels)) if block.missing is None else 1.0 - block.missing
            for lag in range(min(lags + 1, rows)):
                later, earlier = white[:, lag:], white[:, : rows - lag]
                sums[lag] += (
                    batch.sign * later.reshape(channels, -1) @ earlier.reshape(channels, -1).T
                )
                pairs[lag] += batch.sign * batch.count * present[lag:].T @ present[: rows - lag]
    if (windows := sufficient.windows) is not None:
        weights, _ = last_step_weights(kalman, windows.past)
        cov = np.linalg.inv(kalman.gains(windows.past + 1).precision[-1])
        weights = np.asarray(np.linalg.solve(np.linalg.cholesky(cov), weights))
        cross, width = weights @ windows.scatter, weights.shape[1] // (windows.past + 1)
        for lag in range(lags + 1):
            # An earlier innovation has the same weights, shifted; those cut off have died out.
            sums[lag] += cross[:, : cross.shape[1] - lag * width] @ weights[:, lag * width :].T
        pairs += windows.count
    return sums, pairs


class _Several(SmkemWarning):
    """One warning that stands for several findings."""

    findings: Sequence[Diagnostic]

    def __reduce__(self) -> tuple[Any, ...]:
        return _joined, (self.findings,)


def _joined(findings: Sequence[Diagnostic]) -> _Several:
    """It is named after the first finding's class, and is an instance of the class of each."""
    classes = tuple(dict.fromkeys(category for category, _ in findings))
    joint = type(classes[0].__name__, (*classes, _Several), {"findings": findings})
    warning: _Several = joint("\nAlso: ".join(message for _, message in findings))
    return warning


def _is_ignored(category: type[SmkemWarning], message: str) -> bool:
    for action, pattern, filtered, module, line in warnings.filters:
        applies = issubclass(category, filtered) and not (module or line)
        if applies and (pattern is None or pattern.match(message)):
            return action == "ignore"
    return False


def warn_once(findings: Sequence[Diagnostic], stacklevel: int) -> None:
    """Issue a fit's findings as one warning, the gravest first."""
    # A filter that ignores one finding would otherwise silence those that are joined to it.
    shown = [finding for finding in findings if not _is_ignored(*finding)]
    shown.sort(key=lambda finding: _GRAVEST_FIRST.index(finding[0]))
    if shown:
        category, message = shown[0]
        warning = _joined(shown) if len(shown) > 1 else category(message)
        warnings.warn(warning, stacklevel=stacklevel + 1)


def findings_of(
    warning: Warning | str, category: type[Warning]
) -> Sequence[tuple[type[Warning], Warning | str]]:
    """Take apart what `warn_once` has joined."""
    return warning.findings if isinstance(warning, _Several) else [(category, warning)]
