"""What speaks against a fit, each as a warning class and a message."""

from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from smkem._components.signal import by_lag, var_blocks
from smkem._components.structure import Parameters
from smkem._components.white import White
from smkem._constants import (
    DICKEY_FULLER,
    FINDING_LEVEL,
    NEARLY_SINGULAR,
    OUTLIER_SHARE,
    WEAK_IDENTIFICATION,
)
from smkem._inference.fitted import Fitted
from smkem._inference.whiteness import default_lags, portmanteau
from smkem._likelihood.recording import Recording, bundles
from smkem._notes import Note, Remedy, argument, number, option
from smkem._selection.outliers import SHOCK, Outlier, find_outliers
from smkem._spectral import companion
from smkem._types import BoolArray, FloatArray
from smkem._warnings import (
    BoundaryWarning,
    Diagnostic,
    ResidualWarning,
    UnitRootWarning,
    WeakIdentificationWarning,
)


def of_estimate(fitted: Fitted, *, tested_for_roots: bool) -> list[Diagnostic]:
    """What holds only of parameters that were estimated on this data.

    Smooth noise is never well told from signal. That is no warning: its shares are given as ranges.
    """
    structure = fitted.problem.structure
    found = [*_identification(fitted)] if structure.is_white else []
    return (
        found if tested_for_roots and not structure.signal.integrated else [*found, *_roots(fitted)]
    )


def _listed(names: Sequence[Hashable], chosen: BoolArray) -> str:
    return ", ".join(repr(name) for name, is_chosen in zip(names, chosen, strict=True) if is_chosen)


def _variance_errors(
    fitted: Fitted, part: slice, slopes: FloatArray, owners: FloatArray
) -> FloatArray:
    """Standard errors of each channel's variance; zero where it is not estimated."""
    cov = fitted.posterior.block(np.arange(part.start, part.stop))
    # The second term matters for a root near zero, where the variance is its square.
    second = 2 * owners @ cov.diagonal() ** 2
    return np.asarray(np.sqrt(np.einsum("ip,pq,iq->i", slopes, cov, slopes) + second))


def _noise_errors(fitted: Fitted) -> tuple[FloatArray, FloatArray]:
    """White noise's variances, and their standard errors."""
    structure = fitted.problem.structure
    owners = np.zeros((structure.channels, structure.size))
    for component, span, positions in structure.noise_parts:
        assert isinstance(component, White)
        owners[positions[component.root.entries[0]], np.arange(span.start, span.stop)] = 1
    part, slopes = structure.noise_part, 2 * owners * fitted.theta
    return owners @ fitted.theta**2, _variance_errors(
        fitted, part, slopes[:, part], owners[:, part]
    )


def _identification(fitted: Fitted) -> Iterator[Diagnostic]:
    parameters, structure = fitted.parameters, fitted.problem.structure
    part, innovation, first = (
        structure.sigma_part,
        parameters.sigma.diagonal(),
        structure.signal.references,
    )
    names = [structure.names[channel] for channel in first]
    noise, errors = (values[first] for values in _noise_errors(fitted))
    owners = structure.signal.root.entries[0] == np.arange(len(innovation))[:, None]
    own_errors = _variance_errors(fitted, part, 2 * fitted.theta[part] * owners, 1.0 * owners)
    # An innovation variance has a sampling error even without noise, which is no sign of this.
    excess = own_errors - innovation * np.sqrt(2 / fitted.likelihood.recording.observed[first])
    if (
        weak := (np.maximum(errors, excess) > WEAK_IDENTIFICATION * innovation) & (errors > 0)
    ).any():
        yield (
            WeakIdentificationWarning,
            Note(
                "The noise in {names} is weakly identified: the data hardly tell it from the "
                "signal's own innovations. The direction of a link may be sound while its size is "
                "not, so report {} with any size.",
                Remedy("granger_bands()", "its band"),
                names=_listed(names, weak),
            ),
        )
    if (absent := (noise < 1.5 * errors) & (noise < 0.1 * innovation) & ~weak).any():
        yield (
            BoundaryWarning,
            Note(
                "The noise variance of {names} is at its boundary: it cannot be told from zero, "
                "and its standard error means little. If such a channel is measured exactly, name "
                "it in {}.",
                option("noiseless"),
                names=_listed(names, absent),
            ),
        )
    total = np.sqrt(noise + innovation)
    if np.linalg.eigvalsh(parameters.sigma / np.outer(total, total))[0] < NEARLY_SINGULAR:
        advice = "Try another order" if fitted.problem.penalised else "Use the default penalty"
        yield (
            BoundaryWarning,
            "The innovation covariance is at its boundary: it is nearly singular, and Granger "
            f"values can collapse or blow up there. {advice}, and look for redundant channels.",
        )


def of_residuals(fitted: Fitted, *, order_was_chosen: bool) -> Iterator[Diagnostic]:
    structure = fitted.problem.structure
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
        yield (
            ResidualWarning,
            Note(
                "The residuals are not white (portmanteau test to lag {lags}, p = {p:.2g}): order "
                "{order} is too short for the data, which can make false links. {advice}.",
                lags=lags,
                p=pvalue,
                order=structure.order,
                advice=advice,
            ),
        )


def of_outliers(recording: Recording) -> Iterator[Diagnostic]:
    """For data that were not screened, or whose spikes were kept. They are read in parts."""
    parts = map(recording.cut, bundles(recording.pieces()))
    sizes = np.array([each.size for part in parts for each in find_outliers(part) if each.gap])
    if sizes @ sizes > OUTLIER_SHARE * recording.observed.sum():
        yield (
            ResidualWarning,
            Note(
                "The data have outliers: {count} row(s) lie far from what their neighbours "
                "predict, by up to {size:.1f} standard deviations. Outliers that hit several "
                "channels make false links. If they are faults of measurement, use {}, or mark "
                "them as missing.",
                option("outliers", "mask"),
                count=len(sizes),
                size=sizes.max(),
            ),
        )


def of_shocks(
    outliers: Sequence[Outlier], times: Sequence[Sequence[Hashable]], values: int
) -> Iterator[Diagnostic]:
    """For the outliers that screening has left in."""
    shocks = [each for each in outliers if each.kind == SHOCK and not each.gap]
    if sum(shock.size**2 for shock in shocks) > OUTLIER_SHARE * values:
        trial, row, _, size, *_ = max(shocks, key=lambda shock: shock.size)
        time = str(times[trial][row]).removesuffix(" 00:00:00")
        yield (
            ResidualWarning,
            f"The data have {len(shocks)} large shock(s), the largest of {size:.0f} standard "
            f"deviations at {time}{f' in trial {trial}' * (len(times) > 1)}. They are not isolated "
            "faults, so they were kept as signal, and they weigh heavily in the tests. See "
            "results.outliers, and check the links without those rows.",
        )


def of_chosen_levels(integrated: int) -> Diagnostic:
    return (
        UnitRootWarning,
        Note(
            "The series seem to trend or wander, so they were fitted in levels, and the tests "
            "have {integrated} extra lag(s), which costs power. Say {} or {} if you know.",
            option("integrated", integrated),
            option("integrated", 0),
            integrated=integrated,
        ),
    )


def _roots(fitted: Fitted) -> Iterator[Diagnostic]:
    roots = np.linalg.eigvals(companion(fitted.parameters.coefs))
    recording = fitted.likelihood.recording
    reach = DICKEY_FULLER[recording.trend] / recording.observed_rows
    distance = np.abs(roots - 1)
    if fitted.problem.structure.signal.integrated:
        if (largest := np.abs(roots).max()) > 1 + 5 / max(recording.lengths):
            yield (
                UnitRootWarning,
                f"A root is explosive (modulus {largest:.3f}), which no test here allows for. "
                "Series that grow by a rate need their logarithms taken.",
            )
        return
    if fitted.band[0] > 0:  # the fit has seen nothing of the slowest waves
        return
    if distance.min() < np.clip(reach, 0.04 * fitted.band[1], 0.15):
        yield (
            UnitRootWarning,
            Note(
                "A root is near 1 (modulus {modulus:.3f}): the data trends or wanders, and the "
                "tests assume that it does not. Use {}, {}, or try {}.",
                option("integrated", 1),
                Remedy("difference the series", "use --diff"),
                option("trend", "ct"),
                modulus=abs(roots[np.argmin(distance)]),
            ),
        )
    elif np.abs(roots).max() > 0.999:
        period = 2 * np.pi / abs(np.angle(roots[np.argmax(np.abs(roots))]))
        yield (
            UnitRootWarning,
            Note(
                "A root is near 1 in modulus: a cycle of {period} observations does not die out. "
                "Remove it, by seasonal differencing or through {}.",
                argument("exog"),
                period=number(period),
            ),
        )


def time_reversed(parameters: Parameters) -> tuple[FloatArray, FloatArray]:
    """Coefficients and innovation covariance of the same signal with time running backwards.

    A Gaussian likelihood is the same both ways, so this is also the fit to the reversed data.
    """
    channels, order = len(parameters.sigma), len(parameters.coefs)
    blocks = np.arange((order + 1) * channels).reshape(order + 1, channels)[::-1].ravel()
    longer = np.pad(np.hstack(list(parameters.stable_coefs)), ((0, 0), (0, channels)))
    cov = var_blocks(longer, parameters.sigma).start_cov()[np.ix_(blocks, blocks)]
    cross = cov[channels:, :channels]
    stacked = np.asarray(np.linalg.lstsq(cov[channels:, channels:], cross, rcond=None)[0].T)
    sigma = cov[:channels, :channels] - stacked @ cross
    return by_lag(stacked), sigma
