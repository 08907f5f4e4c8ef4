"""A VAR with measurement noise whose parameters are known."""

from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from smkem._checks import frequency_band, real_array, sampling_rate, whole_number
from smkem._components.base import Component, Context, resolve_all
from smkem._notes import number
from smkem._process.frequencies import frequency_axis, within
from smkem._process.measures import Measures, System
from smkem._spectral import Blocks, simulate_noise, simulate_signal, spectral_radius
from smkem._spectral.granger import StateSpace
from smkem._spectral.var import summed
from smkem._types import Band, FloatArray, Seed

# A computed root this near the unit circle cannot be told from one on it.
_STABILITY_MARGIN = 1e-12
# Asymmetry or a negative eigenvalue of this size, in a correlation matrix, is put down to rounding.
_ROUNDING = 1e-8


class NoisyVARProcess(Measures):
    """A known system: a stable VAR ``x`` that is seen through measurement noise. ::

        x[t] = A1 x[t-1] + ... + Ap x[t-p] + e[t]      e ~ N(0, sigma_u)
        y[t] = x[t] + v[t]                             v the sum of independent sources

    Its measures are those of the signal ``x``; `observed` has those of ``y``. A process does not
    change: make a new one for other parameters.

    Parameters
    ----------
    coefs : array_like
        Lag matrices, indexed ``[lag, caused, causing]``. One square matrix is a VAR(1).
    sigma_u : array_like
        Covariance of the innovations, or a vector of variances. It may be singular.
    noise_cov : array_like, optional
        Covariance of white measurement noise, or a vector of variances. None by default.
    noise : list of components, optional
        Further noise from `smkem.noise`, each with its size, such as
        ``Colored(variance=1, ar=0.8)`` or ``Common(loadings=[1, 2])``.
    names : list, optional
        Channel names; ``y1``, ``y2``, ... by default.
    fs : float, optional
        Sampling rate. Without it frequencies are in cycles per observation.
    band : pair of float, optional
        Report on these frequencies only, as a fit with the same ``band`` does.

    Examples
    --------
    >>> process = NoisyVARProcess([[0.4, 0.6], [0, 0.9]], [0.04, 1], names=["X", "Y"])
    >>> round(float(process.granger().loc[("Y", "X"), "gc"]), 4)
    2.3735
    """

    def __init__(
        self,
        coefs: ArrayLike,
        sigma_u: ArrayLike,
        noise_cov: ArrayLike | None = None,
        *,
        names: Iterable[Hashable] | None = None,
        fs: float | None = None,
        noise: Sequence[Component] = (),
        band: Band | None = None,
    ) -> None:
        self._coefs = lag_matrices(coefs)
        k = self._coefs.shape[1]
        self._names = tuple(channel_names(names, k))
        self._sigma_u = covariance(sigma_u, "sigma_u", self._names)
        self._fs = sampling_rate(fs)
        self._band = frequency_band(band, self._fs)
        self._sources: list[tuple[str, Blocks]] = []
        if noise_cov is not None:
            white = covariance(noise_cov, "noise_cov", self._names)
            self._sources.append(("white", Blocks.white(white)))
        for component in resolve_all(noise, Context(self._names, self._fs or 1.0)):
            positions = np.array([self._names.index(name) for name in component.names])
            self._sources.append((component.label, component.known().placed(positions, k)))
        self._noise = summed([Blocks.white(np.zeros((k, k))), *(b for _, b in self._sources)])
        radius = spectral_radius(self._coefs)
        if radius >= 1 - _STABILITY_MARGIN:
            raise ValueError(
                "coefs describe an unstable system: its largest root has modulus "
                f"{number(radius, 6)}, and a stationary process needs all below 1. Check that "
                "coefs is indexed [lag, caused, causing], with the signs of x[t] = A1 x[t-1] + ..."
            )

    @property
    def coefs(self) -> FloatArray:
        """Lag matrices, indexed ``[lag, caused, causing]``."""
        return self._coefs.copy()

    @property
    def sigma_u(self) -> FloatArray:
        """Covariance matrix of the signal's innovations."""
        return self._sigma_u.copy()

    @property
    def noise_cov(self) -> FloatArray:
        """Covariance matrix of all the measurement noise together."""
        return self._noise.covariance()

    @property
    def has_white_noise(self) -> bool:
        """Whether the noise, if there is any, is independent from one time to the next."""
        return not self._noise.design.any()

    @property
    def band(self) -> Band | None:
        """The frequencies on which it reports; None for all."""
        rate = self._fs or 1.0
        return None if self._band is None else (self._band[0] * rate, self._band[1] * rate)

    @property
    def names(self) -> list[Hashable]:
        """Channel names."""
        return list(self._names)

    @property
    def fs(self) -> float | None:
        """Sampling rate, if one was given."""
        return self._fs

    @property
    def k_ar(self) -> int:
        """Order of the VAR."""
        return len(self._coefs)

    @cached_property
    def _system(self) -> System:
        form = StateSpace.from_var(self._coefs, self._sigma_u)
        return System(form, self._names, self._fs, self._band)

    def noise_spectrum(
        self, freqs: ArrayLike | None = None, *, periods: ArrayLike | None = None
    ) -> pd.DataFrame:
        """Each component's power on each channel, in the units of `power`.

        Parameters
        ----------
        freqs, periods : array_like, optional
            As in `granger_spectrum`.

        Returns
        -------
        DataFrame
            Indexed by ``frequency`` (or ``period``), with columns (``component``, ``channel``). A
            component has zeros on the channels that it does not reach.
        """
        axis, cycles = frequency_axis(self._fs, freqs, periods)
        labels = list(dict.fromkeys(label for label, _ in self._sources))
        power = np.zeros((len(cycles), len(labels), len(self._names)))
        for label, blocks in self._sources:
            power[:, labels.index(label)] += np.einsum("fii->fi", blocks.spectrum(cycles)).real
        levels = [labels, pd.Index(self.names, tupleize_cols=False)]
        columns = pd.MultiIndex.from_product(levels, names=["component", "channel"])
        density = 2 * power.reshape(len(cycles), -1) / (self._fs or 1)
        return pd.DataFrame(within(self._band, cycles, density), index=axis, columns=columns)

    def observed(self) -> "ObservedProcess":
        """The noisy series ``y``, with the same measures, computed exactly.

        They are what a plain VAR of unlimited order would find in unlimited data.
        """
        noisy = self._system.form.with_noise(self._noise)
        return ObservedProcess(System(noisy, self._names, self._fs, self._band))

    def simulate(
        self, nobs: int, trials: int | None = None, *, noise: bool = True, rng: Seed = None
    ) -> pd.DataFrame:
        """Draw data, each trial starting from the stationary distribution.

        Parameters
        ----------
        nobs : int
            Points in each trial.
        trials : int, optional
            Number of independent trials. By default one series.
        noise : bool
            Whether to add the measurement noise. A seed gives the same signal either way.
        rng : int or numpy.random.Generator, optional
            Source of randomness.

        Returns
        -------
        DataFrame
            A column for each channel, indexed by ``time`` (0, 1, ...) or by (``trial``, ``time``).

        Examples
        --------
        >>> process.simulate(100, trials=3, rng=0).shape
        (300, 2)
        """
        nobs = whole_number(nobs, "nobs")
        count = 1 if trials is None else whole_number(trials, "trials")
        rng = np.random.default_rng(rng)
        signal = simulate_signal(self._coefs, self._sigma_u, nobs, count, rng)
        if noise:
            signal += simulate_noise(self._noise, nobs, count, rng)
        frame = trials_frame(signal, self.names)
        if trials is None:
            frame.index = pd.RangeIndex(nobs, name="time")
        return frame

    def __repr__(self) -> str:
        return f"NoisyVARProcess(order={self.k_ar}, names={self.names}, fs={self._fs})"


class ObservedProcess(Measures):
    """Signal plus noise, as `NoisyVARProcess.observed` returns it: a VARMA process."""

    def __init__(self, system: System) -> None:
        self._noisy_system = system

    @property
    def _system(self) -> System:
        return self._noisy_system

    def __repr__(self) -> str:
        return f"ObservedProcess(names={list(self._system.names)}, fs={self._system.fs})"


def trials_frame(values: FloatArray, names: list[Hashable]) -> pd.DataFrame:
    """Label ``(trials, time, channels)`` values as one long frame."""
    trials, nobs, k = values.shape
    index = pd.MultiIndex.from_product([range(trials), range(nobs)], names=["trial", "time"])
    columns = pd.Index(names, tupleize_cols=False)
    return pd.DataFrame(values.reshape(-1, k), index=index, columns=columns)


def lag_matrices(coefs: ArrayLike) -> FloatArray:
    """Return ``coefs`` as (lags, channels, channels); one square matrix is one lag."""
    array = real_array(coefs, "coefs")
    lags = array[None] if array.ndim == 2 else array
    if lags.ndim != 3 or lags.shape[1] != lags.shape[2] or lags.size == 0:
        raise ValueError(
            "coefs must have shape (lags, channels, channels), indexed [lag, caused, causing], "
            f"with at least one lag; got shape {array.shape}."
        )
    return lags


def covariance(values: ArrayLike, argument: str, names: Sequence[Hashable]) -> FloatArray:
    """Return a symmetric positive semi-definite matrix; a vector is taken as its diagonal."""
    array, k = real_array(values, argument), len(names)
    cov = np.diag(np.atleast_1d(array)) if array.ndim < 2 else array
    if cov.shape != (k, k):
        raise ValueError(
            f"{argument} must be a {k} x {k} matrix or {k} variances, one for each channel; "
            f"got shape {array.shape}."
        )
    for name, variance, row in zip(names, cov.diagonal(), cov, strict=True):
        if variance < 0:
            raise ValueError(
                f"{argument} gives channel {name!r} a negative variance ({variance:g}); "
                "variances must be zero or more."
            )
        if variance == 0 and row.any():
            raise ValueError(
                f"{argument} is not positive semi-definite: channel {name!r} has no variance, "
                "so its covariances must be zero."
            )
    unit = np.sqrt(np.where(cov.diagonal() > 0, cov.diagonal(), 1))
    correlation = cov / unit / unit[:, None]
    if np.abs(correlation - correlation.T).max() > _ROUNDING:
        raise ValueError(f"{argument} must be symmetric: pass a covariance, not a factor of one.")
    if np.linalg.eigvalsh(correlation)[0] < -_ROUNDING:
        raise ValueError(
            f"{argument} is not positive semi-definite: its covariances are too large for its "
            "variances."
        )
    return (cov + cov.T) / 2


def channel_names(names: Iterable[Hashable] | None, k: int) -> list[Hashable]:
    """Return ``k`` distinct names; ``y1``, ``y2``, ... by default."""
    if names is None:
        return [f"y{number}" for number in range(1, k + 1)]
    several = isinstance(names, Iterable) and not isinstance(names, str)
    listed: list[Hashable] = list(names) if several else []
    if len(listed) != k or len(set(listed)) != k:
        raise ValueError(f"names must be a list of {k} distinct channel names; got {names!r}.")
    return listed
