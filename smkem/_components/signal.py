"""The signal: a vector autoregression.

Its part of the weak penalty, on channels scaled to unit variance, is

    b log|Sigma| + c log|corr(Sigma)| - 0.5 sum(lag^2 w[causing] A[lag, caused, causing]^2)

Where noise and signal are hard to tell apart, the likelihood has a flat ridge that ends at a
singular Sigma, and Granger causality collapses there. The penalty keeps the estimate off that end.
A prior that leans to more noise pushes toward it, so ``b`` is then larger.
A smooth channel's lags are nearly alike, so its links need large coefficients of either sign. Its
weight ``w`` is therefore the variance of its changes, if that is less than one.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.linalg import lapack

from smkem._components.base import Component, Parameter, Penalty
from smkem._constants import CORRELATION_WEIGHT, SIGMA_WEIGHT
from smkem._spectral import Blocks, spectral_radius
from smkem._types import BoolArray, ComplexArray, FloatArray, IntArray


class Table(NamedTuple):
    """Parameters that are cells of matrices ``X[lag]``, laid out by row, lag and column.

    Moving them changes the spectrum by ``left (sum of X[lag] z^lag) right`` and its adjoint.
    """

    span: slice  # in ``theta``
    cells: IntArray | slice
    left: ComplexArray
    right: ComplexArray
    lags: range
    shifts: ComplexArray  # ``z^lag``, as (frequency, lag)

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.left.shape[2], len(self.lags), self.right.shape[1]

    @classmethod
    def at_lag_zero(
        cls, start: int, cells: tuple[IntArray, IntArray], left: ComplexArray, right: ComplexArray
    ) -> "Table":
        flat, shifts = cells[0] * right.shape[1] + cells[1], np.ones((len(right), 1), complex)
        return cls(slice(start, start + len(flat)), flat, left, right, range(1), shifts)


def delays(freqs: FloatArray, first: int, count: int) -> ComplexArray:
    """``z^lag`` as (frequency, lag), for ``count`` lags from ``first`` on."""
    factors = np.exp(-2j * np.pi * freqs[:, None] * [first, 1]).repeat([1, count - 1], axis=1)
    return np.asarray(factors.cumprod(axis=1))


def var_blocks(stacked: FloatArray, sigma: FloatArray) -> Blocks:
    """The companion form, from the lag matrices side by side."""
    channels, states = stacked.shape
    transition = np.eye(states, k=-channels)
    transition[:channels] = stacked
    return Blocks(transition, sigma, np.eye(channels, states), np.zeros((channels, channels)))


def by_lag(stacked: FloatArray) -> FloatArray:
    """Lag matrices that stand side by side, as ``[lag, caused, causing]``."""
    return stacked.reshape(len(stacked), -1, len(stacked)).transpose(1, 0, 2)


def pulled_inside(coefs: FloatArray, radius: float = 0.999) -> FloatArray:
    """The lag matrices with every root shrunk by one factor, if any lies beyond ``radius``."""
    factor = radius / max(spectral_radius(coefs), radius)
    return np.asarray(coefs * factor ** np.arange(1, len(coefs) + 1)[:, None, None])


@dataclass(frozen=True)
class CholeskyFactor:
    """A covariance that enters through the free entries of its Cholesky factor, row by row.

    A variance of zero is then an ordinary point, at which a maximum on the boundary converges as
    fast as any other.
    """

    size: int
    diagonal: bool

    @cached_property
    def entries(self) -> tuple[IntArray, IntArray]:
        if self.diagonal:
            return np.arange(self.size), np.arange(self.size)
        rows, columns = np.tril_indices(self.size)
        return rows, columns

    def parameters(
        self,
        names: Sequence[Hashable],
        scale: FloatArray,
        variance: str,
        prefix: str,
        barrier: float,
    ) -> list[Parameter]:
        """Named as in ``VARMAX``: variances if it is diagonal, and else the factor's entries."""
        if self.diagonal:
            return [
                Parameter(f"{variance}.{name}", unit**2, "square", barrier=barrier)
                for name, unit in zip(names, scale, strict=True)
            ]
        return [
            Parameter(f"{prefix}sqrt.var.{names[row]}", scale[row], barrier=barrier)
            if row == column
            else Parameter(f"{prefix}sqrt.cov.{names[column]}.{names[row]}", scale[row])
            for row, column in zip(*self.entries, strict=True)
        ]

    def matrix(self, values: FloatArray) -> FloatArray:
        cholesky = np.zeros((self.size, self.size))
        cholesky[self.entries] = values
        return cholesky

    def covariance(self, values: FloatArray) -> FloatArray:
        cholesky = self.matrix(values)
        return cholesky @ cholesky.T

    def values(self, covariance: FloatArray) -> FloatArray:
        """The inverse of `covariance`; raises ``LinAlgError`` unless that is definite."""
        lower = np.zeros((self.size, self.size))
        lower[self.entries] = covariance[self.entries]
        return np.asarray(np.linalg.cholesky(lower)[self.entries], dtype=float)

    def nearest(self, covariance: FloatArray, like: FloatArray) -> FloatArray:
        """`values` with the signs of ``like``; or ``like`` itself if there are none."""
        variances, (rows, columns) = covariance.diagonal(), self.entries
        if self.diagonal:
            return np.where(variances > 0, np.copysign(np.sqrt(np.abs(variances)), like), like)
        cholesky, failed = lapack.dpotrf(covariance, lower=True)
        return like if failed else cholesky[rows, columns] * np.sign(like[rows == columns])[columns]

    def moment(self, values: FloatArray, slope: FloatArray) -> FloatArray:
        """What a sum of squares must gain for its log-likelihood to gain this slope by it."""
        cholesky = self.matrix(values)
        lower = np.tril(cholesky.T @ self.matrix(slope))
        return np.asarray(cholesky @ (lower + np.tril(lower, -1).T) @ cholesky.T)

    def gradient(self, values: FloatArray, score: FloatArray) -> FloatArray:
        return np.asarray(2 * (score @ self.matrix(values))[self.entries])

    def curvature(self, score: FloatArray) -> FloatArray:
        """The part of the negative Hessian that the score of the covariance makes positive."""
        rows, columns = self.entries
        values, vectors = np.linalg.eigh(score[np.ix_(rows, rows)] * (columns[:, None] == columns))
        return np.asarray(-2 * (vectors * np.minimum(values, 0)) @ vectors.T)

    def with_positive_pivots(self, values: FloatArray, movable: BoolArray) -> FloatArray:
        """Flip the columns whose pivot is negative, which changes no covariance."""
        values, (rows, columns) = values.copy(), self.entries
        for column in columns[(rows == columns) & (values < 0)]:
            if movable[columns == column].all():
                values[columns == column] *= -1
        return values


@dataclass(frozen=True, kw_only=True)
class Signal(Component):
    """Its values are each equation's coefficients by lag, then the innovations' Cholesky factor.

    An ``integrated`` signal need not be stable. Its first state has a covariance that is fixed: the
    level varies as the data do about their trend, and the lags differ by the data's own steps.
    """

    order: int
    diagonal: bool = False
    integrated: int = 0
    steps: tuple[float, ...] = ()  # the variance of each series' changes; by default one
    beside_strong_noise: bool = False  # whether the noise's prior leans to more of it
    keeps_ridge: bool = False  # without noise too, as on a band, beyond which nothing else holds it
    fades: bool = True  # whether its prior does, with the bound on the noise
    shrinkage: float = 0.0  # further precision between channels, if the rows are too few for them

    is_noise: ClassVar[bool] = False

    @property
    def is_divisible(self) -> bool:
        """Whether each channel is a series of the VAR, so that some of them make a model too."""
        return type(self) is Signal

    @property
    def signal_names(self) -> tuple[Hashable, ...]:
        """The series of the VAR. Here each channel is one."""
        return self.names

    @property
    def references(self) -> IntArray:
        """For each of those, the channel whose units and mean it has."""
        return np.arange(len(self.names))

    @property
    def depth(self) -> int:
        """The rows of the signal that the state holds."""
        return self.order

    @property
    def further(self) -> int:
        """The number of its values after those of the VAR."""
        return 0

    def loadings(self, values: FloatArray) -> FloatArray:
        """(channel, signal)."""
        return np.eye(len(self.names))

    @cached_property
    def var_size(self) -> int:
        """The number of coefficients and of entries in the Cholesky factor."""
        return self.coefficients + len(self.cholesky.entries[0])

    @cached_property
    def cholesky(self) -> CholeskyFactor:
        return CholeskyFactor(len(self.signal_names), self.diagonal)

    @cached_property
    def coefficients(self) -> int:
        return len(self.signal_names) ** 2 * self.order

    @cached_property
    def _ridge(self) -> FloatArray:
        """The penalty's precision for each coefficient, laid out as `stacked`."""
        of_lags = np.outer(np.arange(1.0, self.order + 1) ** 2, self._steps).ravel()
        between = np.tile(1 - np.eye(len(self.signal_names)), self.order)
        return np.asarray(of_lags + self.shrinkage * between)

    @cached_property
    def _steps(self) -> FloatArray:
        return np.minimum(self.steps or np.ones(len(self.signal_names)), 1.0)

    def stacked(self, values: FloatArray) -> FloatArray:
        return values[: self.coefficients].reshape(len(self.signal_names), -1)

    def sigma(self, values: FloatArray) -> FloatArray:
        return self.cholesky.covariance(values[self.coefficients : self.var_size])

    def values(self, stacked: FloatArray, sigma: FloatArray) -> FloatArray:
        return np.concatenate([stacked.ravel(), self.cholesky.values(sigma), np.ones(self.further)])

    def parameters(self, scale: FloatArray) -> list[Parameter]:
        names, count = self.signal_names, len(self.signal_names)
        coefs = [
            Parameter(
                f"L{column // count + 1}.{names[column % count]}.{caused}",
                scale[row] / scale[column % count],
                precision=precision,
            )
            for row, caused in enumerate(names)
            for column, precision in enumerate(self._ridge[row].tolist())
        ]
        # Both log-determinants are sums of log pivots; `joint_penalty` has the rest.
        barrier = 2 * (SIGMA_WEIGHT[self.beside_strong_noise] + CORRELATION_WEIGHT)
        return coefs + self.cholesky.parameters(names, scale, "sigma2", "", barrier)

    def blocks(self, values: FloatArray) -> Blocks:
        blocks = var_blocks(self.stacked(values), self.sigma(values))
        return replace(blocks, initial_cov=self._initial_cov) if self.integrated else blocks

    @cached_property
    def _initial_cov(self) -> FloatArray:
        lags, count = np.arange(self.depth), len(self._steps)
        memory = (1 - self._steps / 2) ** np.abs(lags[:, None] - lags)[:, :, None]
        cov = np.einsum("lmi,ij->limj", memory, np.eye(count))
        return np.asarray(cov.reshape(self.depth * count, -1))

    def tables(
        self, values: FloatArray, freqs: FloatArray, start: int
    ) -> tuple[ComplexArray, list[Table]]:
        """The spectrum and its derivatives, with the values from ``start`` on in ``theta``."""
        count, split = len(self.signal_names), start + self.coefficients
        shifts = delays(freqs, 1, self.order)
        lagged = shifts @ by_lag(self.stacked(values)).reshape(self.order, -1)
        polynomial = np.eye(count) - lagged.reshape(-1, count, count)
        transfer = np.asarray(np.linalg.inv(polynomial), dtype=complex)
        cholesky = self.cholesky.matrix(values[self.coefficients : self.var_size])
        shaped = (transfer.reshape(-1, count) @ cholesky).reshape(transfer.shape)
        back, lags = shaped.conj().swapaxes(1, 2), range(1, self.order + 1)
        density = shaped @ back
        return density, [
            Table(slice(start, split), slice(None), transfer, density, lags, shifts),
            Table.at_lag_zero(split, self.cholesky.entries, transfer, back),
        ]

    def gradient(self, values: FloatArray, score: Blocks) -> FloatArray:
        cholesky = self.cholesky.gradient(
            values[self.coefficients : self.var_size], score.state_cov
        )
        return np.concatenate(
            [score.transition[: len(self.signal_names)].ravel(), cholesky, np.zeros(self.further)]
        )

    def joint_penalty(self, values: FloatArray) -> Penalty:
        (rows, columns), cholesky = self.cholesky.entries, values[self.coefficients : self.var_size]
        variances = np.bincount(rows, cholesky**2)
        if not variances.all():
            raise np.linalg.LinAlgError("The penalty is infinite at a singular covariance.")
        gradient, curvature = np.zeros((2, len(values)))
        bend = 2 * CORRELATION_WEIGHT / variances[rows]
        gradient[self.coefficients : self.var_size] = -bend * cholesky
        curvature[self.coefficients : self.var_size] = np.where(rows == columns, -bend, bend)
        return Penalty(-CORRELATION_WEIGHT * float(np.log(variances).sum()), gradient, curvature)

    def cholesky_curvature(self, score: Blocks) -> FloatArray:
        return np.pad(self.cholesky.curvature(score.state_cov), (0, self.further))

    def canonical(self, values: FloatArray, movable: BoolArray) -> FloatArray:
        values, own = values.copy(), slice(self.coefficients, self.var_size)
        values[own] = self.cholesky.with_positive_pivots(values[own], movable[own])
        return values
