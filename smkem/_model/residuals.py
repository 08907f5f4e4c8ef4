"""The denoised signal, the residuals and their tests. No lag reaches across trials or gaps."""

from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.stats.stattools import jarque_bera
from statsmodels.tsa.stattools import breakvar_heteroskedasticity_test

from smkem._checks import choice, whole_number
from smkem._estimation import signals
from smkem._model.core import ResultsCore
from smkem._parallel import one_blas_thread
from smkem._types import FloatArray


class ResidualResults(ResultsCore):
    """Series of one value per point, labelled like the data and computed on demand."""

    def _in_data_units(self, trials: list[FloatArray], with_mean: bool) -> list[FloatArray]:
        recording = self._with_data._recording
        scaled = [trial * recording.scaling.channel for trial in trials]
        if with_mean:
            for position, trial in enumerate(scaled):
                trial += recording.baseline(self._matrices.mean, position, 0, len(trial))
        return scaled

    @cached_property
    def _denoised(self) -> list[FloatArray]:
        with one_blas_thread():
            means = signals.smoothed_signal(self._standard, self._with_data._source)
        return self._in_data_units(means, with_mean=True)

    @cached_property
    def _denoised_se(self) -> list[FloatArray]:
        with one_blas_thread():
            variances = signals.smoothed_variance(self._standard, self._with_data._source)
        errors = self._in_data_units([np.sqrt(trial) for trial in variances], with_mean=False)
        if self.model.k_exog:
            for error, mean in zip(errors, self._denoised, strict=True):
                error[np.isnan(mean)] = np.nan
        return errors

    @cached_property
    def _innovations(self) -> signals.Innovations:
        with one_blas_thread():
            return signals.innovations(self._standard, self._with_data._source)

    def _like_data(self, trials: list[FloatArray]) -> Any:
        return self._with_data._dataset.label([trial.copy() for trial in trials])

    @property
    def denoised(self) -> Any:
        """The mean plus the smoothed signal, shaped and labelled like the data, gaps filled.

        A gap in which ``exog`` is missing too stays NaN.

        It is smoother than the true signal. Do not feed it to another Granger analysis: the
        measures on these results come from the parameters, and are free of that bias.
        """
        return self._like_data(self._denoised)

    @property
    def denoised_se(self) -> Any:
        """Standard errors of `denoised`, taking the parameters as known."""
        return self._like_data(self._denoised_se)

    @property
    def fittedvalues(self) -> Any:
        """One-step predictions of the observations."""
        return self._like_data(self._in_data_units(self._innovations.predicted, with_mean=True))

    @property
    def resid(self) -> Any:
        """One-step prediction errors; NaN in gaps."""
        return self._like_data(self._in_data_units(self._innovations.errors, with_mean=False))

    @property
    def forecasts(self) -> FloatArray:
        """`fittedvalues` as (channels, rows), trial after trial."""
        return np.concatenate(self._in_data_units(self._innovations.predicted, with_mean=True)).T

    @property
    def forecasts_error(self) -> FloatArray:
        """`resid` as (channels, rows), trial after trial."""
        return np.concatenate(self._in_data_units(self._innovations.errors, with_mean=False)).T

    @property
    def standardized_forecasts_error(self) -> FloatArray:
        """`forecasts_error`, whitened across channels; NaN in gaps."""
        return np.concatenate(self._innovations.standardised).T

    @property
    def sse(self) -> float:
        """Sum of squared residuals."""
        return float(np.nansum(self.forecasts_error**2))

    @property
    def mse(self) -> float:
        """`sse` per observed row."""
        return self.sse / self.nobs_effective

    @property
    def mae(self) -> float:
        """Mean absolute residual."""
        return float(np.nanmean(np.abs(self.forecasts_error)))

    def _autocorrelations(self, lags: int) -> tuple[FloatArray, FloatArray]:
        """Of the standardised residuals as (lag from 0, channel), and the pairs behind each."""
        trials = self._innovations.standardised
        # A gap after each trial keeps every lag from pairing two of them.
        spacer = np.full((lags, len(self._names)), np.nan)
        values = np.concatenate([part for trial in trials for part in (trial, spacer)]).T.copy()
        present = np.isfinite(values).astype(float)
        values = np.nan_to_num(values - np.nanmean(values, axis=1, keepdims=True))
        sums, pairs = (
            np.array([[row[lag:] @ row[: len(row) - lag] for row in x] for lag in range(lags + 1)])
            for x in (values, present)
        )
        return sums / sums[0], pairs

    def _default_lags(self) -> int:
        return max(
            min(10, self.nobs_effective // 5, max(self._with_data._recording.lengths) - 1), 1
        )

    def test_serial_correlation(
        self, method: str | None = None, df_adjust: bool = False, lags: Any = None
    ) -> FloatArray:
        """Ljung-Box or Box-Pierce tests of each channel's standardised residuals.

        Parameters
        ----------
        method : {"ljungbox", "boxpierce", None}
        df_adjust : bool
            Whether to take the model's parameters off the degrees of freedom, as statsmodels does.
        lags : int or list of int, optional
            The largest lag, or the lags to report.

        Returns
        -------
        ndarray
            Indexed ``[channel, statistic or p-value, lag]``.
        """
        choice(method, "method", (None, "ljungbox", "boxpierce"))
        lags = self._default_lags() if lags is None else lags
        wanted = np.array([whole_number(lag, "lags") for lag in np.atleast_1d(lags)])
        wanted = wanted if np.ndim(lags) else np.arange(1, wanted[0] + 1)
        if wanted.max() >= max(self._with_data._recording.lengths):
            raise ValueError(f"lags reaches {wanted.max()}, which is longer than any trial.")
        correlation, pairs = self._autocorrelations(int(wanted.max()))
        count, paired = pairs[0], pairs[1:] > 0
        if method == "boxpierce":
            # Exactly the count for one whole series; short trials and gaps leave fewer pairs.
            weight = count * (count - np.arange(1, len(pairs))[:, None])
        else:
            weight = count * (count + 2)
        terms = weight * correlation[1:] ** 2 / np.maximum(pairs[1:], 1)
        statistic = terms.cumsum(axis=0)[wanted - 1]
        df = paired.cumsum(axis=0)[wanted - 1] - (max(self.df_model - 1, 0) if df_adjust else 0)
        return np.stack([statistic.T, stats.chi2.sf(statistic, np.where(df > 0, df, np.nan)).T], 1)

    def test_normality(self, method: str | None = None) -> FloatArray:
        """Jarque-Bera tests: for each channel the statistic, p-value, skewness and kurtosis."""
        choice(method, "method", (None, "jarquebera"))
        errors = self.standardized_forecasts_error
        return np.array([jarque_bera(channel[~np.isnan(channel)]) for channel in errors])

    def test_heteroskedasticity(
        self, method: str | None = None, alternative: str = "two-sided", use_f: bool = True
    ) -> FloatArray:
        """Compare the residual variance in the last and the first third of the trials.

        Returns the statistic and the p-value for each channel.
        """
        choice(method, "method", (None, "breakvar"))
        trials = [(trial, round(len(trial) / 3)) for trial in self._innovations.standardised]
        early = np.concatenate([trial[:third] for trial, third in trials])
        late = np.concatenate([trial[len(trial) - third :] for trial, third in trials])
        output = np.full((len(self._names), 2), np.nan)
        for channel, values in enumerate(np.concatenate([early, late]).T):
            if np.isfinite(values).reshape(2, -1).sum(axis=1).min() >= 2:
                test = breakvar_heteroskedasticity_test(values, len(early), alternative, use_f)
                output[channel] = test.statistic, test.pvalue
        return output

    def plot_diagnostics(
        self,
        variable: Hashable = 0,
        lags: int = 10,
        fig: Any = None,
        figsize: tuple[float, float] | None = None,
    ) -> Any:
        """Draw one channel's standardised residuals, histogram, Q-Q plot and correlogram."""
        from smkem._plotting import plot_residuals

        model = self._with_data
        channel = model._channel(variable, "variable")
        lags = min(whole_number(lags, "lags"), max(model._recording.lengths) - 1)
        correlation, pairs = self._autocorrelations(lags)
        index = model._dataset.index(0) if self.n_trials == 1 else None
        return plot_residuals(
            pd.Series(self.standardized_forecasts_error[channel], index=index),
            pd.Series(correlation[:, channel]),
            self._names[channel],
            int(pairs[0, channel]),
            fig=fig,
            figsize=figsize,
        )
