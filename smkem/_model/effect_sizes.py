"""How uncertain a fit's Granger causality is, from the covariance of its parameters.

``fit`` is a `NoisyVARResults`, of which only the public members are used.
"""

import re
from collections.abc import Callable
from copy import copy
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from smkem._checks import probability
from smkem._inference.delta_method import transformed_cov
from smkem._inference.effect_size import EffectSize
from smkem._inference.link_measure import Bands, LinkMeasure
from smkem._inference.signal_estimate import SignalEstimate, signal_vector
from smkem._inference.unconditional import UnconditionalTests
from smkem._inference.verdicts import adjusted
from smkem._model.answers import GrangerBands
from smkem._process import NoisyVARProcess
from smkem._process.measures import link_sides
from smkem._types import Channels, FloatArray

# A study asks about the same fits many times: by band, and against several others.
_ESTIMATES: WeakKeyDictionary[Any, SignalEstimate] = WeakKeyDictionary()


def _lacks_error(fit: Any) -> str | None:
    """A lag coefficient that is free and yet has no standard error, if there is one."""
    unknown = np.array(fit.model.param_names)[np.isnan(np.asarray(fit.bse))]
    lags = (str(name) for name in unknown if re.match(r"L\d+\.", name))
    return next((name for name in lags if name not in fit.fixed_params), None)


def cov_of(function: Callable[[Any], FloatArray], fit: Any, name: str) -> FloatArray:
    """The sampling covariance of a vector that is a function of the results."""
    if parameter := _lacks_error(fit):
        advice = "another cov_type" if fit.cov_type == "none" else "a lower order, or simpler noise"
        raise ValueError(f"{name} has no standard error for {parameter}. Fit it with {advice}.")
    return transformed_cov(
        lambda params: function(fit.model.smooth(params, includes_fixed=True)),
        np.asarray(fit.params),
        # What is left without one was fixed, or is a part of the noise that has vanished.
        np.nan_to_num(np.asarray(fit.cov_params())),
    )


def signal_estimate(fit: Any, name: str = "The fit") -> SignalEstimate:
    if fit not in _ESTIMATES:
        cov = cov_of(lambda at: signal_vector(at.coefs, at.sigma_u), fit, name)
        _ESTIMATES[fit] = SignalEstimate(fit.process, cov)
    return _ESTIMATES[fit]


def plain_process(fit: Any) -> NoisyVARProcess | None:
    """None if the plain VAR is unstable, cannot be fitted, or went with the data."""
    try:
        process: NoisyVARProcess = fit.plain_process
    except ValueError:
        return None
    return process


def plain_estimate(fit: Any) -> SignalEstimate | None:
    if (plain := plain_process(fit)) is None:
        return None
    if plain not in _ESTIMATES:
        rows = max(fit.nobs_effective - fit.n_trials * fit.k_ar, 1)
        # A copy, since an entry that held its own key would never be dropped.
        _ESTIMATES[plain] = SignalEstimate.least_squares(copy(plain), rows)
    return _ESTIMATES[plain]


def intervals(
    fit: Any,
    freqs: Bands | None,
    periods: Bands | None,
    alpha: float,
    which: dict[str, Any],
    n_jobs: int | None,
    progress: bool | None,
) -> pd.DataFrame:
    alpha, measure = probability(alpha, "alpha"), LinkMeasure.overall(fit.process, **which)
    if freqs is not None or periods is not None:
        measure = measure.by_band(fit.process, freqs, periods)
    return signal_estimate(fit).intervals(measure, alpha, n_jobs=n_jobs, progress=progress)


def delta_bands(fit: Any, pvalues: pd.Series, alpha: float) -> GrangerBands:
    """Like ``granger_bands()``, from the standard errors and without draws."""
    spectrum = fit.granger_spectrum()
    measure = LinkMeasure.overall(fit.process).by_frequency(fit.process, spectrum.index, None)
    lower, upper = EffectSize(signal_estimate(fit).moments(measure)).limits(alpha)
    lower[:, ~(pvalues <= alpha)] = 0
    low, high = (
        pd.DataFrame(limit, measure.rows, spectrum.columns).reindex(spectrum.index)
        for limit in (lower, upper)
    )
    return GrangerBands(low, high, alpha, "delta", 0, 0, np.nan, True)


def with_unconditional_tests(
    fit: Any,
    sizes: pd.DataFrame,
    causing: Channels | None,
    caused: Channels | None,
    adjust: str | None,
) -> pd.DataFrame:
    """The tests are NaN for parameters that have no standard errors from this data.

    So they are for integrated series, whose estimates are not normal enough for them.
    """
    links = [([int(j)], [int(i)]) for j, i in zip(*sizes.index.codes, strict=True)]
    if causing is not None or caused is not None:
        links = [link_sides(tuple(fit.names), causing, caused)]

    def tested(estimate: SignalEstimate | None) -> FloatArray:
        if estimate is None or fit.integrated:
            return np.full((3, len(links)), np.nan)
        tests = UnconditionalTests(estimate)
        outcomes = (tests.test(targets, sources) for sources, targets in links)
        return np.array([(test.statistic, test.df, test.pvalue) for test in outcomes]).T

    is_testable = fit.mle_retvals is not None and not _lacks_error(fit)
    statistic, df, pvalue = tested(signal_estimate(fit) if is_testable else None)
    plain_pvalue = tested(plain_estimate(fit))[2]
    table = sizes.assign(
        statistic=statistic,
        df=df,
        pvalue=pvalue,
        pvalue_adj=adjusted(pvalue, adjust),
        plain_pvalue=plain_pvalue,
        plain_pvalue_adj=adjusted(plain_pvalue, adjust),
    )
    table.attrs.update(test="Wald", adjust=adjust, order=fit.k_ar)
    return table
