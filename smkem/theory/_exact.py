"""Exact results for a known system: ARMA forms, cross-covariances, and the effects of noise."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.polynomial.polynomial import polyval
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from smkem._checks import channel_positions, real_array, whole_number
from smkem._parallel import progress_bar
from smkem._process import NoisyVARProcess
from smkem._spectral import stationary_cov
from smkem._spectral.granger import StateSpace
from smkem._types import Channels, FloatArray

# In standard units, a direction of the state that is reached more weakly than this is rounding.
_UNREACHED = 1e-11
_POLYNOMIAL_ACCURACY = 1e-6

# Granger causality below this is the rounding error of a link that is absent.
_ABSENT = 1e-12


class ARMA(NamedTuple):
    """``ar(B) x = ma(B) e`` with ``var(e) = sigma2``, as statsmodels' ``ArmaProcess`` writes it.

    Both polynomials start with 1 and hold rising powers of the lag ``B``; ``ma`` is invertible.
    """

    ar: FloatArray
    ma: FloatArray
    sigma2: float


class _Filter(NamedTuple):
    """``s[t+1] = transition s + loading u``, with the one output ``design s + direct u``."""

    transition: FloatArray
    loading: FloatArray
    design: FloatArray
    direct: FloatArray


def univariate_arma(process: NoisyVARProcess, *, noise: bool = False) -> dict[Hashable, ARMA]:
    """The exact ARMA model that each channel follows when the others are ignored.

    Parameters
    ----------
    process : NoisyVARProcess
        The system.
    noise : bool
        Whether to describe the noisy channels rather than the signal.

    Returns
    -------
    dict of ARMA
        By channel name, with factors common to both polynomials cancelled.

    Raises
    ------
    ValueError
        If a polynomial's degree is too high for its coefficients to carry the spectrum accurately.
    """
    form = _form(process, noise)
    return {name: _as_arma(form.marginal([i]), name) for i, name in enumerate(process.names)}


def cross_covariances(
    process: NoisyVARProcess,
    maxlag: int = 10,
    *,
    channels: Sequence[Hashable] | None = None,
    noise: bool = False,
) -> pd.Series:
    """Pierce and Haugh's ``gamma12(k) = cov(xi[t], eta[t-k])``, exactly.

    ``xi`` and ``eta`` are the errors in predicting the first and the second channel, each from its
    own past. The second causes the first if and only if ``gamma12(k)`` is not zero for some
    ``k > 0``; the first causes the second likewise for ``k < 0``.

    Parameters
    ----------
    process : NoisyVARProcess
        The system.
    maxlag : int
        Lags run from ``-maxlag`` to ``maxlag``.
    channels : pair, optional
        The first and the second channel. Needed if there are more than two.
    noise : bool
        Whether to describe the noisy channels rather than the signal.

    Returns
    -------
    Series
        Indexed by ``lag``.
    """
    form = _form(process, noise)
    filters = []
    for channel in _pair(process, channels):
        predictor, scale = form.predictor([channel]), form.scale[channel]
        outputs = scale * predictor.design, scale * form.factor[[channel]]
        filters.append(_Filter(predictor.closed_loop, predictor.error_loading, *outputs))
    return _covariances_by_lag(filters, maxlag).rename("gamma12")


def newbold_map(
    process: NoisyVARProcess, maxlag: int = 10, *, channels: Sequence[Hashable] | None = None
) -> pd.Series:
    """The weights with which noise smears `cross_covariances` over lags (Newbold 1978). ::

        noisy gamma12(k) = sum over j of weight(j) * clean gamma12(k - j)

    Noise on the second channel gives weight to negative lags, which turns its influence on the
    first into an apparent influence back. Where both channels are pure autoregressions the weights
    are the coefficients of ``1 / (P3(z) P4(1/z))``.

    Parameters
    ----------
    process : NoisyVARProcess
        The system. The noise on the two channels must be uncorrelated.
    maxlag, channels
        As in `cross_covariances`.

    Returns
    -------
    Series
        Indexed by ``lag``.
    """
    first, second = _pair(process, channels)
    if not process.has_white_noise:
        raise ValueError("Newbold's map needs white noise, and this process has coloured noise.")
    if process.noise_cov[first, second]:
        raise ValueError(
            "Newbold's map needs uncorrelated noise on the two channels, and this noise_cov has a "
            "covariance between them. Use cross_covariances(process, noise=True) instead."
        )
    filters = []
    for channel in (first, second):
        clean, noisy = (_form(process, noise).marginal([channel]) for noise in (False, True))
        # Colour the clean innovation into the signal, then whiten that as if it were noisy.
        whitening = noisy.transition - noisy.gain @ noisy.design
        transition = np.block(
            [[clean.transition, np.zeros_like(whitening)], [noisy.gain @ clean.design, whitening]]
        )
        loading = np.vstack([clean.gain, noisy.gain])
        design = np.hstack([clean.design, -noisy.design])
        filters.append(_Filter(transition, loading, design, np.eye(1)))
    return _covariances_by_lag(filters, maxlag).rename("weight")


def _require_process(process: object) -> None:
    """Refuse anything but a known system."""
    if not isinstance(process, NoisyVARProcess):
        raise ValueError(
            f"process must be a NoisyVARProcess, not {type(process).__name__}. "
            "For a fitted model, pass results.process."
        )


def _form(process: NoisyVARProcess, noise: bool) -> StateSpace:
    _require_process(process)
    return (process.observed() if noise else process)._system.form


def _pair(process: NoisyVARProcess, channels: Sequence[Hashable] | None) -> list[int]:
    _require_process(process)
    names = process.names
    pair = channel_positions(names, names if channels is None else channels, "channels")
    if len(pair) != 2:
        raise ValueError(f"channels must name exactly two of {names}.")
    return pair


def _covariances_by_lag(filters: Sequence[_Filter], maxlag: int) -> pd.Series:
    """Return ``cov(first[t], second[t-k])`` of two filters of the same white noise."""
    maxlag = whole_number(maxlag, "maxlag", minimum=0)
    transitions, loadings, designs, directs = zip(*filters, strict=True)
    transition, design = block_diag(*transitions), block_diag(*designs)
    loading, direct = np.vstack(loadings), np.vstack(directs)
    state_cov = stationary_cov(transition, loading @ loading.T)
    covariances = np.empty(2 * maxlag + 1)
    covariances[maxlag] = (design @ state_cov @ design.T + direct @ direct.T)[0, 1]
    with_state = transition @ state_cov @ design.T + loading @ direct.T
    for lag in range(1, maxlag + 1):
        (_, covariances[maxlag + lag]), (covariances[maxlag - lag], _) = design @ with_state
        with_state = transition @ with_state
    return pd.Series(covariances, index=pd.RangeIndex(-maxlag, maxlag + 1, name="lag"))


def _as_arma(form: StateSpace, name: Hashable) -> ARMA:
    transition, gain, design = form.transition, form.gain[:, 0], form.design[0]
    # Drop the states that the channel never shows, then those that its innovation never moves.
    for _ in range(2):
        basis = _krylov_basis(transition.T, design)
        transition, gain, design = basis.T @ transition.T @ basis, design @ basis, gain @ basis
    ar, ma = _lag_polynomial(transition), _lag_polynomial(transition - np.outer(gain, design))

    freqs = np.linspace(0, 0.5, 129)
    lag = np.exp(-2j * np.pi * freqs)
    exact = form.spectral_factor(freqs)[:, 0, 0] / form.factor[0, 0]
    error = np.abs(polyval(lag, ma) / polyval(lag, ar) - exact) / np.maximum(np.abs(exact), 1)
    if not error.max() < _POLYNOMIAL_ACCURACY:
        raise ValueError(
            f"The ARMA form of channel {name!r} has degree {len(transition)}, too high for its "
            "coefficients to be accurate. Use process.power() and cross_covariances(), which need "
            "no polynomials."
        )
    return ARMA(ar, ma, float(form.cov[0, 0] * form.scale[0] ** 2))


def _krylov_basis(matrix: FloatArray, vector: FloatArray) -> FloatArray:
    """Return an orthonormal basis of the span of ``vector``, ``matrix @ vector``, and so on."""
    basis = np.empty((len(vector), 0))
    for _ in range(len(vector)):
        for _ in range(2):  # The second pass removes what rounding left of the first.
            vector = vector - basis @ (basis.T @ vector)
        size = np.linalg.norm(vector)
        if size < _UNREACHED:
            break
        basis = np.column_stack([basis, vector / size])
        vector = matrix @ basis[:, -1]
    return basis


def _lag_polynomial(transition: FloatArray) -> FloatArray:
    """Return ``det(I - transition B)``, without the trailing coefficients that are rounding."""
    coefficients = np.atleast_1d(np.poly(np.linalg.eigvals(transition))).real
    last = np.flatnonzero(np.abs(coefficients) > 1e-13)[-1]
    return np.array(coefficients[: last + 1], dtype=float)


def noise_effects(
    process: NoisyVARProcess,
    levels: ArrayLike = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3, 10),
    *,
    channels: Channels | None = None,
    conditional: bool = True,
    progress: bool | None = None,
) -> pd.DataFrame:
    """What an analysis that ignores noise would find, with unlimited data, at each noise level.

    Parameters
    ----------
    process : NoisyVARProcess
        The signal. Its own ``noise_cov`` is set aside in favour of ``levels``.
    levels : array_like
        Variances of the noise, as multiples of each channel's signal variance.
    channels : name or list, optional
        The channels that get the noise; all by default.
    conditional : bool
        As in `NoisyVARProcess.granger`.
    progress : bool, optional
        Whether to show a progress bar; by default on a terminal, if the work is long.

    Returns
    -------
    DataFrame
        Indexed by (``level``, ``causing``, ``caused``). ``true_gc`` and ``observed_gc`` are the
        Granger causality of the signal and of the noisy series. ``false_gc`` is what the noise
        adds, ``lost_gc`` is what it takes away, and ``lost_share`` is that as a share of the truth
        (NaN for an absent link). ``true_peak`` and ``observed_peak`` are the spectra's maxima.

    See Also
    --------
    smkem.plot_noise_effects : Draws this table.
    """
    _require_process(process)
    ratios = np.unique(real_array(levels, "levels"))
    if ratios.size == 0 or ratios[0] < 0:
        raise ValueError("levels must hold at least one ratio of variances, and none negative.")
    names = process.names
    if len(names) < 2:
        raise ValueError("process has one channel, so no links; give a system of two or more.")
    noisy = channel_positions(names, names if channels is None else channels, "channels")
    form = _form(process, noise=False)
    state_cov = stationary_cov(form.transition, form.gain @ form.cov @ form.gain.T)
    variances = state_cov.diagonal()[: form.k] * form.scale**2 * np.isin(range(form.k), noisy)

    true_gc = process.granger(conditional=conditional)["gc"].mask(lambda gc: gc < _ABSENT, 0)
    true_peak = process.granger_spectrum(conditional=conditional).max()
    tables = []
    with progress_bar("Noise levels", len(ratios), progress) as bar:
        for ratio in ratios:
            system = NoisyVARProcess(process.coefs, process.sigma_u, ratio * variances, names=names)
            observed = system.observed()
            observed_gc = observed.granger(conditional=conditional)["gc"]
            change = (observed_gc - true_gc).mask(lambda gc: gc.abs() < _ABSENT, 0)
            lost_gc = change.clip(upper=0).abs()
            columns = {
                "true_gc": true_gc,
                "observed_gc": observed_gc,
                "false_gc": change.clip(lower=0),
                "lost_gc": lost_gc,
                "lost_share": lost_gc / true_gc.where(true_gc > 0),
                "true_peak": true_peak,
                "observed_peak": observed.granger_spectrum(conditional=conditional).max(),
            }
            tables.append(pd.DataFrame(columns))
            bar.update()
    return pd.concat(tables, keys=ratios, names=["level"])
