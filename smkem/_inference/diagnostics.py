"""Doubts about a fit, each as a warning class and a message."""

from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from smkem._estimation.parameters import Parameters
from smkem._inference.fitted import Fitted
from smkem._inference.outliers import find_outliers
from smkem._inference.whiteness import default_lags, portmanteau
from smkem._spectral import companion
from smkem._types import BoolArray, FloatArray, IntArray
from smkem._warnings import (
    BoundaryWarning,
    ResidualWarning,
    SmkemWarning,
    UnitRootWarning,
    WeakIdentificationWarning,
)

Doubt = tuple[type[SmkemWarning], str]

# A variance's standard error over the innovation variance, which sets the size of Granger values.
_WEAK = 0.3
_WHITENESS_LEVEL = 0.01
# Of the squared errors; long recordings always have a few stray rows, which do no harm.
_OUTLIER_SHARE = 0.02
_NEARLY_SINGULAR = 0.005
# Dickey and Fuller's 5% points of nobs * (1 - root), by the number of trend terms.
_DICKEY_FULLER = {"n": 8.1, "c": 14.1, "ct": 21.8}


def doubts(fitted: Fitted, names: Sequence[Hashable], *, estimated: bool) -> list[Doubt]:
    """Only the residuals can speak against parameters that were not ``estimated`` on this data."""
    if not estimated:
        return list(_residuals(fitted))
    return [*_identification(fitted, names), *_residuals(fitted), *_roots(fitted)]


def _listed(names: Sequence[Hashable], chosen: BoolArray) -> str:
    return ", ".join(repr(name) for name, is_chosen in zip(names, chosen, strict=True) if is_chosen)


def _variance_errors(fitted: Fitted, part: slice, rows: IntArray) -> FloatArray:
    """Standard errors of a covariance's diagonal, from its root; zero where it is not estimated."""
    structure = fitted.problem.structure
    slopes = 2 * fitted.theta[part] * (rows == np.arange(structure.channels)[:, None])
    cov = fitted.rough_covariance[part, part]
    # The second term matters for a root near zero, where the variance is its square.
    second = 2 * np.bincount(rows, cov.diagonal() ** 2, structure.channels)
    return np.asarray(np.sqrt(np.einsum("ip,pq,iq->i", slopes, cov, slopes) + second))


def _identification(fitted: Fitted, names: Sequence[Hashable]) -> Iterator[Doubt]:
    parameters, structure = fitted.parameters, fitted.problem.structure
    errors = _variance_errors(fitted, structure.noise_part, structure.noise_entries[0])
    own_errors = _variance_errors(fitted, structure.sigma_part, structure.sigma_entries[0])
    noise, innovation = parameters.noise.diagonal(), parameters.sigma.diagonal()
    # An innovation variance has a sampling error even without noise, which is no sign of this.
    excess = own_errors - innovation * np.sqrt(2 / fitted.source.recording.observed)
    if (weak := (np.maximum(errors, excess) > _WEAK * innovation) & (errors > 0)).any():
        yield (
            WeakIdentificationWarning,
            f"The noise in {_listed(names, weak)} is weakly identified: the data hardly tell it "
            "from the signal's own innovations. The direction of a link may be sound while its "
            "size is not, so report granger_bands() with any size.",
        )
    if (absent := (noise < 1.5 * errors) & (noise < 0.1 * innovation) & ~weak).any():
        yield (
            BoundaryWarning,
            f"The noise variance of {_listed(names, absent)} is at its boundary: it cannot be told "
            "from zero, and its standard error means little. If such a channel is measured "
            "exactly, name it in noiseless=.",
        )
    total = np.sqrt(noise + innovation)
    if np.linalg.eigvalsh(parameters.sigma / np.outer(total, total))[0] < _NEARLY_SINGULAR:
        advice = "Try another order" if fitted.problem.penalised else "Use the default penalty"
        yield (
            BoundaryWarning,
            "The innovation covariance is at its boundary: it is nearly singular, and Granger "
            f"values can collapse or blow up there. {advice}, and look for redundant channels.",
        )


def _residuals(fitted: Fitted) -> Iterator[Doubt]:
    lags = default_lags(fitted.problem.structure.order, fitted.source)
    pvalue = portmanteau(fitted.problem, fitted.parameters, fitted.source, lags)[2]
    if pvalue < _WHITENESS_LEVEL:
        yield (
            ResidualWarning,
            f"The residuals are not white (portmanteau test to lag {lags}, p = {pvalue:.2g}), "
            "which can make false links. Try a higher order, or noise_cov_type='unstructured' if "
            "the channels share noise.",
        )
    outliers = find_outliers(fitted.source, fitted.problem.structure.order)
    if outliers.share > _OUTLIER_SHARE:
        yield (
            ResidualWarning,
            f"The data have outliers: {outliers.count} row(s) lie far from what their past "
            f"predicts, by up to {outliers.farthest:.1f} standard deviations. Outliers that hit "
            "several channels make false links. If they are faults of measurement, mark them as "
            "missing.",
        )


def _roots(fitted: Fitted) -> Iterator[Doubt]:
    roots = np.linalg.eigvals(companion(fitted.parameters.coefs))
    recording = fitted.source.recording
    reach = _DICKEY_FULLER[recording.trend] / recording.observed_rows
    distance = np.abs(roots - 1)
    if distance.min() < np.clip(reach, 0.02, 0.15):
        yield (
            UnitRootWarning,
            f"A root is near 1 (modulus {abs(roots[np.argmin(distance)]):.3f}): the data trends or "
            "wanders, and the tests assume that it does not. Try differencing the series, or "
            "trend='ct'.",
        )
    elif np.abs(roots).max() > 0.999:
        period = 2 * np.pi / abs(np.angle(roots[np.argmax(np.abs(roots))]))
        yield (
            UnitRootWarning,
            f"A root is near 1 in modulus: a cycle of {period:.3g} observations does not die out. "
            "Remove it, by seasonal differencing or through exog.",
        )


def time_reversed(parameters: Parameters) -> tuple[FloatArray, FloatArray]:
    """Coefficients and innovation covariance of the same signal with time running backwards.

    A Gaussian likelihood is the same both ways, so this is also the fit to the reversed data.
    """
    channels, order = len(parameters.sigma), len(parameters.coefs)
    blocks = np.arange((order + 1) * channels).reshape(order + 1, channels)[::-1].ravel()
    cov = parameters.with_order(order + 1).state_cov()[np.ix_(blocks, blocks)]
    cross = cov[channels:, :channels]
    stacked = np.asarray(np.linalg.lstsq(cov[channels:, channels:], cross, rcond=None)[0].T)
    sigma = cov[:channels, :channels] - stacked @ cross
    return Parameters(parameters.mean, stacked, sigma, parameters.noise).coefs, sigma
