"""Impulse responses and variance decompositions of a VAR, with errors by the delta method.

Plain delta-method bands are too narrow on short series, for three reasons. Estimates understate
persistence (`lag_bias`). A penalty pulls them away from the truth (`corrected`). And where
noise leaves the size of an innovation uncertain, the response to one unit of it is a ratio with an
uncertain denominator (`Approximation.limits`).
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import stats
from statsmodels.tsa.vector_ar.var_model import ma_rep

from smkem._components.signal import by_lag, pulled_inside
from smkem._components.structure import Structure
from smkem._constants import PRIOR_WIDTH
from smkem._spectral.var import companion, spectral_radius, stationary_cov
from smkem._types import FloatArray, IntArray

Limits = tuple[FloatArray, FloatArray]


@dataclass(frozen=True)
class Linearized:
    """An estimate, and its derivatives by some parameters along a further, last axis."""

    value: FloatArray
    slopes: FloatArray

    def stderr(self, cov: FloatArray) -> FloatArray:
        """From the parameters' covariance; NaN where the estimate uses one that has none."""
        unknown = np.isnan(cov.diagonal())
        variance = (self.slopes @ np.nan_to_num(cov) * self.slopes).sum(axis=-1)
        spoiled = self.slopes[..., unknown].any(axis=-1)
        return np.where(spoiled, np.nan, np.sqrt(np.maximum(variance, 0)))

    def cumulative(self) -> "Linearized":
        return Linearized(self.value.cumsum(axis=0), self.slopes.cumsum(axis=0))


@dataclass(frozen=True)
class Identification:
    """Which uncorrelated shocks are meant: their impact is the Cholesky factor times a rotation.

    No shock moves a channel that comes earlier in ``order``: on impact or, with ``long_run``,
    summed over all periods (Blanchard and Quah, 1989). A ``given`` rotation is taken as known.
    """

    order: IntArray
    long_run: bool = False
    given: FloatArray | None = None

    @property
    def is_cholesky(self) -> bool:
        return self.given is None and not self.long_run and bool((np.diff(self.order) > 0).all())

    def rotation(self, coefs: FloatArray, cholesky: FloatArray) -> FloatArray:
        if self.given is not None or self.is_cholesky:
            return np.eye(len(cholesky)) if self.given is None else self.given
        effects = _multiplier(coefs) @ cholesky if self.long_run else cholesky
        rotation, triangle = np.linalg.qr(effects[self.order].T)
        return np.asarray((rotation * np.sign(triangle.diagonal()))[:, np.argsort(self.order)])

    def responses(self, coefs: FloatArray, cholesky: FloatArray, periods: int) -> FloatArray:
        """As ``[period, response, shock]``."""
        return np.asarray(ma_rep(coefs, periods) @ cholesky @ self.rotation(coefs, cholesky))

    def rotated(self, ordered: Linearized, coefs: FloatArray, cholesky: FloatArray) -> Linearized:
        """Responses to these shocks, from those to the Cholesky factor's."""
        if self.is_cholesky:
            return ordered
        rotation = self.rotation(coefs, cholesky)
        value, slopes = ordered.value @ rotation, rotation.T @ ordered.slopes
        if self.given is None:
            # The rotation turns by the skew matrix that keeps the restricted effects at zero.
            effects = (
                long_run(coefs, cholesky, orth=True) if self.long_run else _impact(coefs, cholesky)
            )
            inverse = np.linalg.inv(effects.value @ rotation)
            drift = np.tensordot(inverse, rotation.T @ effects.slopes, axes=1)
            rank = np.argsort(self.order)
            drift *= (rank[:, None] < rank)[:, :, None]
            slopes += np.tensordot(value, drift.swapaxes(0, 1) - drift, axes=1)
        return Linearized(value, slopes)


def responses(coefs: FloatArray, cholesky: FloatArray, periods: int, *, orth: bool) -> Linearized:
    """Responses as ``[period, response, impulse]``, from impact to ``periods`` later.

    The parameters are ``coefs.ravel()`` and then ``cholesky.ravel()``, where that is the lower
    factor of the innovation covariance. With noise their estimates are correlated, so the textbook
    formulas, which add a term for each, do not hold.
    """
    order, channels, _ = coefs.shape
    identity = np.eye(channels)
    value = np.zeros((periods + 1, channels, channels))
    slopes = np.zeros((*value.shape, order + 1, channels, channels))
    value[0] = cholesky if orth else identity
    if orth:
        slopes[0, :, :, order] = np.einsum("ia,jb->ijab", identity, identity)
    for period in range(1, periods + 1):
        for lag in range(min(order, period)):
            earlier = period - lag - 1
            value[period] += coefs[lag] @ value[earlier]
            slopes[period] += np.tensordot(coefs[lag], slopes[earlier], axes=1)
            slopes[period, :, :, lag] += np.einsum("ia,bj->ijab", identity, value[earlier])
    return Linearized(value, slopes.reshape(*value.shape, -1))


def _impact(coefs: FloatArray, cholesky: FloatArray) -> Linearized:
    first = responses(coefs, cholesky, 0, orth=True)
    return Linearized(first.value[0], first.slopes[0])


def _multiplier(coefs: FloatArray) -> FloatArray:
    return np.asarray(np.linalg.inv(np.eye(coefs.shape[1]) - coefs.sum(axis=0)))


def long_run(coefs: FloatArray, cholesky: FloatArray, *, orth: bool) -> Linearized:
    """The sum of all `responses` of a stable VAR, as ``[response, impulse]``."""
    order, channels, _ = coefs.shape
    multiplier = _multiplier(coefs)
    value = multiplier @ cholesky if orth else multiplier
    by_lag = np.einsum("ia,bj->ijab", multiplier, value)
    by_cholesky = orth * np.einsum("ia,bj->ijab", multiplier, np.eye(channels))
    slopes = np.stack([*[by_lag] * order, by_cholesky], axis=2)
    return Linearized(value, slopes.reshape(channels, channels, -1))


def variance_shares(orthogonal: Linearized) -> Linearized:
    """Each shock's share of the forecast error variance, as ``[horizon - 1, channel, shock]``."""
    value = orthogonal.value
    parts = Linearized(value**2, 2 * value[..., None] * orthogonal.slopes).cumulative()
    total = parts.value.sum(axis=2, keepdims=True)
    shares = parts.value / total
    slopes = parts.slopes - shares[..., None] * parts.slopes.sum(axis=2, keepdims=True)
    return Linearized(shares, slopes / total[..., None])


def lag_bias(coefs: FloatArray, sigma: FloatArray, nobs: int, trend_terms: int) -> FloatArray:
    """The bias of a stable VAR's least-squares lag matrices, to order ``1 / nobs`` (Pope, 1990).

    With the companion matrix ``F``, its eigenvalues ``l`` and the state's covariance ``G``, it is

        -sigma [trend_terms (I - F')^-1 + F' (I - F'^2)^-1 + sum l (I - l F')^-1] G^-1 / nobs

    for the first block row of the bracket. That of ``(I - z F')^-1`` is ``z^lag A(z)'^-1``.
    """
    order, channels, _ = coefs.shape
    transition = companion(coefs)
    eigenvalues = np.linalg.eigvals(transition)
    points = np.append([1, -1], eigenvalues)
    weights = np.append([trend_terms + 0.5, -0.5], eigenvalues)
    powers = points[:, None] ** np.arange(order + 1)
    transfer = np.linalg.inv(np.eye(channels) - np.tensordot(powers[:, 1:], coefs, axes=1))
    bracket = np.einsum("z,zl,zji->ilj", weights, powers[:, :-1], transfer).real
    state_cov = stationary_cov(transition, np.pad(sigma, (0, len(transition) - channels)))
    stacked = sigma @ bracket.reshape(channels, -1) @ np.linalg.pinv(state_cov, hermitian=True)
    return by_lag(-stacked / nobs)


@dataclass(frozen=True)
class Approximation:
    """A normal distribution of the lag matrices and the Cholesky factor, end to end."""

    coefs: FloatArray
    cholesky: FloatArray
    cov: FloatArray

    @classmethod
    def at(
        cls, structure: Structure, theta: FloatArray, cov: FloatArray, scale: FloatArray
    ) -> "Approximation":
        """From that of ``theta``, for signals of this ``scale``."""
        entries = structure.signal.cholesky.entries
        cholesky = structure.signal.cholesky.matrix(theta[structure.sigma_part])
        # Each entry is a multiple of one element of theta, or else it is zero.
        places, units = np.zeros(cholesky.shape, np.intp), np.zeros(cholesky.shape)
        places[entries] = np.arange(structure.size)[structure.sigma_part]
        units[entries] = np.outer(scale, np.where(cholesky.diagonal() < 0, -1, 1))[entries]
        ratios = np.tile(np.outer(scale, 1 / scale), (structure.order, 1, 1))
        positions, factors = np.append(structure.coef_positions, places), np.append(ratios, units)
        products = np.outer(factors, factors)
        cov = np.where(products, cov[np.ix_(positions, positions)] * products, 0)
        return cls(theta[structure.coef_positions] * ratios, cholesky * units, cov)

    def limits(
        self, shocks: Identification | None, periods: int, alpha: float, cumulative: bool
    ) -> Limits:
        """Of the responses to these shocks, or with None to a unit of each innovation.

        The data tell the response to an innovation of its usual size. That to a unit is its ratio
        to this size, and gets the limits of Fieller (1954).
        """
        found = responses(self.coefs, self.cholesky, periods, orth=shocks is not None)
        found = shocks.rotated(found, self.coefs, self.cholesky) if shocks else found
        found = found.cumulative() if cumulative else found
        quantile = stats.norm.isf(alpha / 2)
        reach = quantile * found.stderr(self.cov)
        if shocks:
            lower, upper = found.value - reach, found.value + reach
            # A shock's own impact is a standard deviation, so its error is taken on its logarithm.
            own = np.flatnonzero(found.value[0].diagonal() > 0)
            size, factor = found.value[0, own, own], reach[0, own, own] / found.value[0, own, own]
            lower[0, own, own] = size * np.exp(-factor)
            return lower, upper
        cov, size = quantile**2 * np.nan_to_num(self.cov), self._log_size_slopes()
        margin = np.sqrt(np.maximum((size @ cov * size).sum(axis=1), 0))
        # A size is positive, so its lower limit is taken on the scale of its reciprocal.
        size, margin = size / (1 + margin[:, None]), margin / (1 + margin)
        skew = np.einsum("tijp,jp->tij", found.slopes, size @ cov)
        spread = np.sqrt(skew**2 + (1 - margin**2) * reach**2)
        lower, upper = (found.value + (side * spread - skew) / (1 - margin**2) for side in (-1, 1))
        return lower, upper

    def _log_size_slopes(self) -> FloatArray:
        """Those of the logarithm of each innovation's deviation, given the other innovations."""
        slopes = np.zeros((len(self.cholesky), len(self.cov)))
        if self.cholesky.diagonal().all():  # a variance that is fixed at zero leaves no such size
            inverse = np.linalg.inv(self.cholesky)
            precision = inverse.T @ inverse
            by_cholesky = np.einsum("ja,bj,j->jab", precision, inverse, 1 / precision.diagonal())
            slopes[:, self.coefs.size :] = by_cholesky.reshape(len(slopes), -1)
        return slopes

    def share_limits(self, shocks: Identification, horizons: int, alpha: float) -> Limits:
        """Normal limits for ``arcsin(sqrt(share))``, whose error does not vanish at zero."""
        ordered = responses(self.coefs, self.cholesky, horizons - 1, orth=True)
        shares = variance_shares(shocks.rotated(ordered, self.coefs, self.cholesky))
        value = np.clip(shares.value, 0, 1)
        spread = 2 * np.sqrt(value * (1 - value))
        reach = stats.norm.isf(alpha / 2) * shares.stderr(self.cov) / np.where(spread, spread, 1)
        angle = np.arcsin(np.sqrt(value))
        lower, upper = (np.sin(np.clip(angle + s * reach, 0, np.pi / 2)) ** 2 for s in (-1, 1))
        return lower, upper


def corrected(
    structure: Structure, theta: FloatArray, cov: FloatArray, nobs: int, trend_terms: int
) -> tuple[FloatArray, FloatArray]:
    """An estimate less its bias, and its covariance plus the square of a penalty's bias.

    With the penalty's curvature ``P``, the share ``cov P`` of an estimate comes from the penalty's
    centre and not from the data. That share has no bias of least squares, but errs by the truth's
    distance from the centre, whose variance ``cov`` takes to be the inverse of ``P``.
    """
    known = np.nan_to_num(cov)
    pull = known * (structure.penalty.curvature(theta) if structure.penalty else 0)
    parameters, bias = structure.at(theta), np.zeros(len(theta))
    coefs = parameters.coefs
    bias[structure.coef_positions] = lag_bias(
        pulled_inside(coefs), parameters.sigma, nobs, trend_terms
    )
    bias *= structure.free * (structure.restriction is None)  # which would move the unit roots
    bias -= pull @ bias
    # As in Kilian (1998), the correction stops short of making the VAR explosive.
    shift = bias[structure.coef_positions]
    shares = (s for s in np.arange(20, 0, -1) / 20 if spectral_radius(coefs - s * shift) < 1)
    return theta - next(shares, 0.0) * bias, cov + (PRIOR_WIDTH**2 - 1) * pull @ known


def envelope(estimate: FloatArray, bands: Iterable[Limits]) -> Limits:
    """The narrowest band that holds the estimate and each of these."""
    lower, upper = zip(*bands, strict=True)
    return np.min([estimate, *lower], axis=0), np.max([estimate, *upper], axis=0)
