"""A test of Granger causality that ignores the other channels, from the fit to all of them.

Some channels of a VAR are no VAR of finite order, so the null hypothesis sets no parameter to
zero, and a refit of those channels alone would have the wrong order. But near the null, the measure
is the sum over lags of the squared correlations between the two sides' innovations. These are
linear in the estimate's errors, so the measure is a weighted sum of chi-squared variables.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats

from smkem._inference.effect_size import SignalEstimate
from smkem._spectral import spectral_radius
from smkem._spectral.directed import transfer_function
from smkem._spectral.granger import Influence, StateSpace
from smkem._types import ComplexArray, FloatArray

_FEWEST_LAGS, _MOST_LAGS = 32, 512


class ScaledTest(NamedTuple):
    """A statistic that is about chi-squared, on degrees of freedom that need not be whole."""

    statistic: float
    df: float
    pvalue: float


class UnconditionalTests:
    """What the tests of one estimate share, in the standard units of its state-space form."""

    def __init__(self, estimate: SignalEstimate) -> None:
        coefs = estimate.process.coefs
        self._form = form = StateSpace.from_var(coefs, estimate.process.sigma_u)
        self._order, scale = len(coefs), form.scale
        i, j = np.tril_indices(form.k)
        units = np.concatenate(
            [np.tile(np.outer(scale, 1 / scale).ravel(), self._order), scale[i] * scale[j]]
        )
        self._cov = estimate.cov / units / units[:, None]
        # Enough lags for the slowest root to have faded to 1%.
        fading = np.log(0.01) / np.log(max(spectral_radius(coefs), 0.5)) + 2 * self._order
        self._lags = int(np.clip(fading, _FEWEST_LAGS, _MOST_LAGS))
        self._freqs = np.linspace(0, 0.5, self._lags + 1)
        self._transfer = transfer_function(form, self._freqs)
        self._spectrum = self._transfer @ form.cov @ self._transfer.conj().swapaxes(1, 2)

    def test(self, caused: list[int], causing: list[int]) -> ScaledTest:
        kept, count = caused + causing, len(caused)
        pair = self._form.marginal(kept)
        size = Influence(pair, range(count, pair.k), [range(count)]).sizes()[0]
        # From the channels to white innovations, the caused side's first.
        whiten = np.linalg.inv(transfer_function(pair, self._freqs) @ np.linalg.cholesky(pair.cov))
        filters = [
            (row @ self._transfer[:, kept], row @ self._spectrum[:, kept])
            for row in whiten.transpose(1, 0, 2)[:, :, None]
        ]
        slopes = np.vstack([self._slopes(a, b) for a in filters[:count] for b in filters[count:]])
        weights = slopes @ self._cov @ slopes.T
        # Match the first two moments of the weighted sum, after Satterthwaite.
        total, squares = np.trace(weights), np.sum(weights**2)
        if not total > 1e-16:  # the fit rules the link out
            return ScaledTest(np.nan, 0.0, np.nan)
        statistic, df = size * total / squares, total**2 / squares
        return ScaledTest(statistic, df, stats.chi2.sf(statistic, df))

    def _slopes(
        self, later: tuple[ComplexArray, ComplexArray], earlier: tuple[ComplexArray, ComplexArray]
    ) -> FloatArray:
        """Derivatives of two innovations' correlation at lags 1, 2, ..., as (lag, parameter).

        With ``S = H sigma H*``, a change is ``dS = H dA S + S dA* H* + H dsigma H*``.
        """
        (a_transfer, a_spectrum), (b_transfer, b_spectrum) = later, earlier

        def by_lag(left: ComplexArray, right: ComplexArray) -> FloatArray:
            return np.asarray(np.fft.irfft(left.swapaxes(1, 2) * right, axis=0))

        lags, delays = np.arange(1, self._lags)[:, None], np.arange(1, self._order + 1)
        forward = by_lag(a_transfer, b_spectrum.conj())
        backward = by_lag(b_transfer.conj(), a_spectrum)
        of_coefs = forward[lags - delays] + backward[(lags + delays) % len(backward)]
        shocks = by_lag(a_transfer, b_transfer.conj())[1 : self._lags]
        i, j = np.tril_indices(self._form.k)
        of_sigma = shocks[:, i, j] + (i != j) * shocks[:, j, i]
        return np.hstack([of_coefs.reshape(len(lags), -1), of_sigma])
