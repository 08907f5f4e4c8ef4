"""White noise: estimated, or of known variances."""

from collections.abc import Collection, Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from smkem._checks import choice
from smkem._components.base import Component, Parameter, Spectrum
from smkem._components.signal import CholeskyFactor
from smkem._constants import NOISE_WEIGHT
from smkem._spectral import Blocks
from smkem._types import BoolArray, FloatArray


@dataclass(frozen=True, kw_only=True)
class White(Component):
    """White noise: ``v[t] ~ N(0, R)``, independent from one time to the next.

    Its parameters are ``measurement_variance.<channel>``, as in ``VARMAX``.

    Parameters
    ----------
    channels : name or list, optional
        The channels that it reaches; by default all.
    cov_type : {"diagonal", "unstructured"}
        Form of ``R``. The second lets channels share noise, and its parameters are the entries of
        the Cholesky factor.
    variance : float or list, optional
        Its size in a `NoisyVARProcess`. A `NoisyVAR` estimates it, or takes ``noise_variance``.

    Examples
    --------
    >>> import smkem
    >>> white = smkem.noise.White(channels="y2", variance=4)
    >>> process = smkem.NoisyVARProcess([[0.4, 0.6], [0, 0.9]], [1, 1], noise=[white])
    >>> process.noise_cov.diagonal().tolist()
    [0.0, 4.0]
    """

    cov_type: str = "diagonal"
    variance: Any = None

    start_share: ClassVar[float] = 1.0
    holds_white: ClassVar[bool] = True

    def __post_init__(self) -> None:
        choice(self.cov_type, "cov_type", ("diagonal", "unstructured"))

    @cached_property
    def cholesky(self) -> CholeskyFactor:
        return CholeskyFactor(len(self.names), self.cov_type == "diagonal")

    def parameters(self, scale: FloatArray) -> list[Parameter]:
        names = "measurement_variance", "measurement."
        return self.cholesky.parameters(self.names, scale, *names, 2 * NOISE_WEIGHT)

    def start(self, variance: FloatArray) -> FloatArray:
        return np.asarray(np.diag(np.sqrt(variance))[self.cholesky.entries])

    def blocks(self, values: FloatArray) -> Blocks:
        return Blocks.white(self.cholesky.covariance(values))

    def known(self) -> Blocks:
        return Blocks.white(np.diag(self.per_channel(self.variance, "variance")))

    def spectrum(self, values: FloatArray, freqs: FloatArray) -> Spectrum:
        cholesky, (rows, columns) = self.cholesky.matrix(values), self.cholesky.entries
        density = np.broadcast_to(cholesky @ cholesky.T, (len(freqs), *cholesky.shape))
        gains = np.ones((len(freqs), len(rows)))
        return Spectrum(density, gains, np.eye(len(cholesky))[:, rows], cholesky[:, columns])

    def gradient(self, values: FloatArray, score: Blocks) -> FloatArray:
        return self.cholesky.gradient(values, score.obs_cov)

    def cholesky_curvature(self, score: Blocks) -> FloatArray:
        return self.cholesky.curvature(score.obs_cov)

    def canonical(self, values: FloatArray, movable: BoolArray) -> FloatArray:
        return self.cholesky.with_positive_pivots(values, movable)


@dataclass(frozen=True, kw_only=True)
class KnownWhite(Component):
    """White noise of known variances, on standardized channels. It has nothing to estimate."""

    variances: tuple[float, ...]

    start_share: ClassVar[float] = 0.0

    def parameters(self, scale: FloatArray) -> list[Parameter]:
        return []

    def start(self, variance: FloatArray) -> FloatArray:
        return np.zeros(0)

    def blocks(self, values: FloatArray) -> Blocks:
        return Blocks.white(np.diag(self.variances))

    def _within(self, names: Collection[Hashable]) -> Self | None:
        kept = {
            name: x for name, x in zip(self.names, self.variances, strict=True) if name in names
        }
        return replace(self, channels=tuple(kept), variances=tuple(kept.values())) if kept else None
