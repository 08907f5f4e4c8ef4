"""Intervals for Granger causality, and for the difference of two independent estimates of it.

The delta method, to second order, gives the variance and the bias of any measure of a VAR.
"""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import linalg, stats

from smkem._inference.nearby import conditional_links
from smkem._parallel import parallel_map
from smkem._process import NoisyVARProcess
from smkem._process.frequencies import band_edges
from smkem._spectral import companion, stationary_cov
from smkem._types import FloatArray

# In standard errors. Small enough for derivatives, and large enough beside rounding error.
_STEP = 0.02
_SMALLEST_STEP = 1e-4
_DIRECTIONS_PER_TASK = 32
# Of more parameters, so many mixtures give a standard error to within 1 / sqrt(2 * 256), or 4%.
_MOST_DIRECTIONS = 256

Function = Callable[[FloatArray], FloatArray]
# An estimate below this is a link that the fit held at zero.
_ROUNDING = 1e-16
# Its two-sided p-value is about the smallest that a float holds.
_LARGEST_Z = 37.0
Bands = ArrayLike | Mapping[Hashable, ArrayLike]

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)
_BAND_POINTS = 256


@dataclass(frozen=True)
class Moments:
    """An array of estimates, with their sampling variance and bias.

    ``neighbor_cov`` is the covariance of each row with the next, such as the next frequency.
    """

    value: FloatArray
    variance: FloatArray
    bias: FloatArray
    neighbor_cov: FloatArray


def delta_method(
    function: Function, params: FloatArray, cov: FloatArray, *, most: int = _MOST_DIRECTIONS
) -> Moments:
    """The moments of ``function(params)``, for normal ``params``. Two evaluations a direction.

    ``function`` raises ValueError for parameters that are no valid model.
    """
    value, directions = function(params), _directions(cov, most)
    tasks = np.array_split(directions, len(directions) // _DIRECTIONS_PER_TASK + 1)
    parts = parallel_map(partial(_sums, function, params, value), tasks, "Standard errors")
    variance, bias, neighbor_cov = (np.sum(terms, axis=0) for terms in zip(*parts, strict=True))
    return Moments(value, variance, bias, neighbor_cov)


def _directions(cov: FloatArray, most: int) -> FloatArray:
    """Rows ``d`` with ``sum(d d') = cov`` in any units; on average, if ``most`` are too few."""
    deviation = np.sqrt(np.maximum(cov.diagonal(), 0))
    unit = np.where(deviation > 0, deviation, 1)
    cholesky, pivots, rank, _ = linalg.lapack.dpstrf(cov / unit / unit[:, None], tol=1e-12)
    rows = np.triu(cholesky[:rank])
    if rank > most:
        # Hutchinson's estimator, always with the same signs, so that an answer repeats.
        rows = np.random.default_rng(0).choice([-1, 1], (most, rank)) @ rows / np.sqrt(most)
    return np.asarray(rows[:, np.argsort(pivots)] * deviation)


def _sums(
    function: Function, params: FloatArray, value: FloatArray, directions: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    variance, bias = np.zeros_like(value), np.zeros_like(value)
    neighbor_cov = np.zeros_like(value[1:])
    for direction in directions:
        step, above, below = _either_side(function, params, direction)
        slope = (above - below) / (2 * step)
        variance += slope**2
        bias += (above + below - 2 * value) / (2 * step**2)
        neighbor_cov += slope[:-1] * slope[1:]
    return variance, bias, neighbor_cov


def _either_side(
    function: Function, params: FloatArray, direction: FloatArray
) -> tuple[float, FloatArray, FloatArray]:
    step = _STEP
    while True:
        try:
            return step, function(params + step * direction), function(params - step * direction)
        except ValueError as error:
            # The step crossed a unit root, or took a variance below zero.
            step /= 4
            if step < _SMALLEST_STEP:
                raise ValueError(
                    f"The estimate lies on the edge of the valid models, so it has no standard "
                    f"error. Next to it: {error}"
                ) from error


class EffectSize:
    """``sqrt(estimate - shift)`` is normal around ``sqrt(truth + shift)``.

    An estimate is a sum of squares: skewed, and biased upwards by more in noisier data. It is taken
    to be a multiple of a noncentral chi-squared variable, with the variance and the bias that the
    delta method gives. The root of such a variable is close to normal, after a shift (Sankaran
    1963).
    """

    def __init__(self, moments: Moments) -> None:
        self.moments = moments
        value = moments.value
        root_variance = moments.variance / (4 * np.where(value > _ROUNDING, value, np.inf))
        self._deviation = np.sqrt(root_variance)
        self._shift = np.maximum(moments.bias - root_variance, 0) / 2
        self._root = np.sqrt(np.maximum(value - self._shift, 0))

    def at(self, z: float | FloatArray) -> FloatArray:
        """The true value that lies ``z`` standard errors above the estimate."""
        root = np.maximum(self._root + z * self._deviation, 0)
        return np.asarray(np.maximum(root**2 - self._shift, 0))

    def limits(self, alpha: float) -> tuple[FloatArray, FloatArray]:
        z = stats.norm.isf(alpha / 2)
        return self.at(-z), np.maximum(self.at(z), self.moments.value)


def _lowest_difference(a: EffectSize, b: EffectSize, z: float | FloatArray) -> FloatArray:
    """The lower limit of ``a - b``, from each side's own limits (Zou and Donner 2008)."""
    center_a, center_b = a.at(0), b.at(0)
    limit = center_a - center_b - np.hypot(center_a - a.at(-z), b.at(z) - center_b)
    return np.asarray(np.minimum(limit, a.moments.value - b.moments.value))


def difference_limits(a: EffectSize, b: EffectSize, alpha: float) -> tuple[FloatArray, FloatArray]:
    """A ``1 - alpha`` interval for ``a - b``."""
    z = stats.norm.isf(alpha / 2)
    return _lowest_difference(a, b, z), -_lowest_difference(b, a, z)


def difference_z(a: EffectSize, b: EffectSize) -> FloatArray:
    """The normal quantile at which the interval reaches zero, so that test and interval agree."""
    difference = a.moments.value - b.moments.value
    low, high = np.zeros_like(difference), np.full_like(difference, _LARGEST_Z)
    for _ in range(45):
        middle = (low + high) / 2
        apart = np.maximum(_lowest_difference(a, b, middle), _lowest_difference(b, a, middle)) > 0
        low, high = np.where(apart, middle, low), np.where(apart, high, middle)
    return np.where(np.isnan(difference), np.nan, low)


def pvalues_over_curves(z: FloatArray, a: Moments, b: Moments) -> FloatArray:
    """The chance that any of the (frequency, link) differences reaches ``z``, if none is real.

    Neighbouring frequencies are nearly the same test, so a curve counts by the angle through which
    it turns, and not by its number of points (Davies 1987). Links add up, as Bonferroni has it.
    """
    variance = a.variance + b.variance
    product = variance[:-1] * variance[1:]
    varies = product > 0
    correlation = (a.neighbor_cov + b.neighbor_cov)[varies] / np.sqrt(product[varies])
    angle = np.arccos(np.minimum(np.abs(correlation), 1)).sum()
    curves = int(np.sum(variance > 0)) - int(np.sum(varies))
    bound = 2 * max(curves, 1) * stats.norm.sf(z) + angle / np.pi * np.exp(-(z**2) / 2)
    return np.asarray(np.minimum(bound, 1))


@dataclass(frozen=True)
class LinkMeasure:
    """From a process to an array of (row, link): one row, or one a band or frequency.

    ``selection`` holds ``conditional``, ``causing`` and ``caused``, as `granger` takes them.
    """

    links: pd.MultiIndex
    selection: Mapping[str, Any] = field(default_factory=dict)
    rows: pd.Index | None = None
    freqs: FloatArray | None = None
    edges: FloatArray | None = None

    @classmethod
    def overall(cls, process: NoisyVARProcess, **selection: Any) -> "LinkMeasure":
        if len(process.names) < 2:
            raise ValueError("There is one channel, so there are no links.")
        return cls(process.granger(**selection).index, selection)

    def by_frequency(
        self, process: NoisyVARProcess, freqs: ArrayLike | None, periods: ArrayLike | None
    ) -> "LinkMeasure":
        """Those within any band, sorted, so that neighbouring rows are neighbouring frequencies."""
        power = process.power(freqs, periods=periods).dropna()
        if power.empty:
            raise ValueError("None of these frequencies lies in the band of the fit.")
        rows = power.index.unique().sort_values()
        values = rows.to_numpy(dtype=float)
        return replace(self, rows=rows, freqs=values if periods is None else 1 / values)

    def by_band(
        self, process: NoisyVARProcess, freqs: Bands | None, periods: Bands | None
    ) -> "LinkMeasure":
        """One pair of edges, or a mapping from names to pairs."""
        if (freqs is None) == (periods is None):
            raise ValueError("Give the band as freqs or as periods, such as freqs=(8, 12).")
        argument, given = ("freqs", freqs) if periods is None else ("periods", periods)
        bands: list[Any] = list(given.values()) if isinstance(given, Mapping) else [given]
        if not bands:
            raise ValueError(f"{argument} names no band.")
        rate = process.fs or 1.0
        fitted = process.band and (process.band[0] / rate, process.band[1] / rate)
        both = [(band, None) if periods is None else (None, band) for band in bands]
        edges = rate * np.array([band_edges(process.fs, fitted, *band) for band in both])
        names = given if isinstance(given, Mapping) else None
        rows = None if names is None else pd.Index(list(names), name="band", tupleize_cols=False)
        return replace(self, rows=rows, edges=edges)

    @property
    def is_spectrum(self) -> bool:
        return self.freqs is not None

    def near(self, like: NoisyVARProcess, coefs: FloatArray, sigma: FloatArray) -> FloatArray:
        """Of other matrices. It is smooth in them: a band is averaged over fixed frequencies."""
        freqs, weights, rate = self.freqs, None, like.fs or 1.0
        if self.edges is not None:
            freqs = self.edges.mean(axis=1, keepdims=True) + np.diff(self.edges) / 2 * _NODES
            weights = _WEIGHTS / 2
        elif freqs is None and like.band is not None:
            freqs = np.linspace(*like.band, 2 * _BAND_POINTS + 1)[None, 1::2]
            weights = np.full(_BAND_POINTS, 2 * np.ptp(like.band) / rate / _BAND_POINTS)
        is_group = any(self.selection.get(side) is not None for side in ("causing", "caused"))
        if is_group or not (self.selection.get("conditional", True) or len(sigma) == 2):
            process = NoisyVARProcess(coefs, sigma, names=like.names, fs=like.fs, band=like.band)
            if freqs is None:
                return self.exact(process)
            values = process.granger_spectrum(freqs.ravel(), **self.selection).to_numpy()
        else:
            cycles = None if freqs is None else freqs.ravel() / rate
            values = conditional_links(coefs, sigma, cycles)
        if weights is not None:
            values = weights @ values.reshape(-1, len(weights), len(self.links))
        return np.asarray(values)

    def exact(self, process: NoisyVARProcess) -> FloatArray:
        if self.edges is not None:
            return np.array([process.band_granger(band, **self.selection) for band in self.edges])
        if self.freqs is not None:
            return np.array(process.granger_spectrum(self.freqs, **self.selection))
        return np.array(process.granger(**self.selection)).T

    def table(self, columns: Mapping[str, Any]) -> pd.DataFrame:
        """Arrays of (row, link) as columns, indexed by link and then by row."""
        index = self.links
        if self.rows is not None:
            count, names = len(self.rows), [*index.names, self.rows.name]
            codes = [*np.repeat(index.codes, count, axis=1), np.tile(np.arange(count), len(index))]
            index = pd.MultiIndex([*index.levels, self.rows], codes, names=names)
        return pd.DataFrame({name: np.ravel(part, "F") for name, part in columns.items()}, index)


def signal_vector(coefs: FloatArray, sigma_u: FloatArray) -> FloatArray:
    """The lag matrices, then the lower triangle of the innovations' covariance."""
    return np.concatenate([coefs.ravel(), sigma_u[np.tril_indices(len(sigma_u))]])


def signal_matrices(vector: FloatArray, k: int) -> tuple[FloatArray, FloatArray]:
    """The inverse of `signal_vector`."""
    sigma, (i, j) = np.empty((k, k)), np.tril_indices(k)
    sigma[i, j] = sigma[j, i] = vector[-len(i) :]
    return vector[: -len(i)].reshape(-1, k, k), sigma


@dataclass(frozen=True)
class SignalEstimate:
    """An estimated VAR, whichever fit it came from. ``cov`` is that of its `signal_vector`.

    What a prior holds in place is uncertain, and yet does not vary from sample to sample. So the
    bias comes from ``scatter``, the part of ``cov`` that does.
    """

    process: NoisyVARProcess
    cov: FloatArray
    scatter: FloatArray | None = None
    _known: dict[str, Moments] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def least_squares(cls, process: NoisyVARProcess, rows: int) -> "SignalEstimate":
        """A plain VAR, with the textbook covariance of a fit to so many ``rows``."""
        sigma, order, k = process.sigma_u, process.k_ar, len(process.names)
        moment = stationary_cov(companion(process.coefs), np.pad(sigma, (0, (order - 1) * k)))
        unit = np.sqrt(np.outer(moment.diagonal(), moment.diagonal()))
        precision = (np.linalg.inv(moment / unit) / unit).reshape(order, k, order, k)
        of_coefs = np.einsum("ac,lbmd->labmcd", sigma, precision).reshape(order * k * k, -1)
        i, j = np.tril_indices(k)
        of_sigma = sigma[np.ix_(i, i)] * sigma[np.ix_(j, j)]
        of_sigma += sigma[np.ix_(i, j)] * sigma[np.ix_(j, i)]
        return cls(process, linalg.block_diag(of_coefs, of_sigma) / rows)

    def _sizes(self, measure: LinkMeasure, vector: FloatArray) -> FloatArray:
        return measure.near(self.process, *signal_matrices(vector, len(self.process.names)))

    def root_errors(self, measure: LinkMeasure) -> FloatArray:
        """Independent errors of one standard deviation in a measure's root: (error, row, link)."""
        at, sizes = (
            signal_vector(self.process.coefs, self.process.sigma_u),
            partial(self._sizes, measure),
        )
        ends = (_either_side(sizes, at, each) for each in _directions(self.cov, _MOST_DIRECTIONS))
        slopes = np.array([(above - below) / (2 * step) for step, above, below in ends])
        return np.asarray(slopes / (2 * np.sqrt(np.maximum(sizes(at), _ROUNDING))))

    def moments(self, measure: LinkMeasure) -> Moments:
        """Kept for the next call, except those of spectra, which are large."""
        key = repr((measure.selection, None if measure.edges is None else measure.edges.tolist()))
        if not measure.is_spectrum and key in self._known:
            return self._known[key]
        like = self.process
        under = partial(
            delta_method, partial(self._sizes, measure), signal_vector(like.coefs, like.sigma_u)
        )
        found = replace(under(self.cov), value=measure.exact(like))
        if self.scatter is not None:
            found = replace(found, bias=under(self.scatter).bias)
        return found if measure.is_spectrum else self._known.setdefault(key, found)


class Size(NamedTuple):
    """The best model of one class of noise."""

    aic: float
    estimate: SignalEstimate
