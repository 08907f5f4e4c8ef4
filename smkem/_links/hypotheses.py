"""The tests besides the default one: Wald's, a parametric bootstrap, and those of the noise."""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special, stats

from smkem._components.structure import Structure
from smkem._estimation.ascent import finished, maximize
from smkem._estimation.fit import Fit
from smkem._inference.replicates import Simulator, replicate
from smkem._likelihood.interface import Likelihood
from smkem._links.ratio import Outcome, likelihood_ratios, wald_statistic
from smkem._parallel import one_blas_thread
from smkem._types import FloatArray, IntArray, Seed


def wald_test(fitted: Fit, zeros: IntArray, covariance: FloatArray | None, kind: str) -> Outcome:
    """``covariance`` is that of ``theta``; by default it comes from the objective's curvature."""
    cov = (fitted.covariance if covariance is None else covariance)[np.ix_(zeros, zeros)]
    if not np.isfinite(cov).all() or np.linalg.cond(cov) > 1e12:
        raise ValueError(
            "The Wald test needs standard errors, and these parameters have none: the likelihood "
            "is flat along them, or the clusters are too few. Use kind='lr'."
        )
    statistic, df = wald_statistic(fitted.theta[zeros], cov), len(zeros)
    if kind == "wald":
        return Outcome.chi_squared(statistic, df)
    values = fitted.structure.channels * fitted.objective.sufficient.nobs
    df_resid = round(values * finished(fitted).sims_factor)
    pvalue = float(special.fdtrc(df, df_resid, statistic / df))
    return Outcome(statistic / df, df, pvalue, df_resid=df_resid)


def _statistic_under_null(structure: Structure, zeros: IntArray, drawn: Likelihood) -> float | None:
    (ratio,) = likelihood_ratios(maximize(structure, drawn, tolerance=1e-3), [zeros])
    return ratio.statistic if ratio.converged else None


def bootstrap_test(fitted: Fit, zeros: IntArray, count: int, rng: Seed) -> Outcome:
    """The likelihood ratio, against its values on data simulated from the restricted fit."""
    (ratio,) = likelihood_ratios(fitted, [zeros])
    # Fixed values are in the real data's scaling, which the draws must then share.
    keep_units = bool(np.nan_to_num(fitted.structure.fixed).any())
    at = fitted.structure.at(ratio.null)
    source = Simulator.like(fitted.likelihood, at, keep_units=keep_units)
    null = np.array(
        replicate(source, partial(_statistic_under_null, fitted.structure, zeros), count, rng)
    )
    pvalue = (1 + np.sum(null >= ratio.statistic)) / (1 + len(null))
    return Outcome(
        ratio.statistic, ratio.df, float(pvalue), ratio.converged, null, count - len(null)
    )


def noise_test(fitted: Fit, pivot: int) -> Outcome:
    """The ratio for one noise variance against zero, which the penalty would forbid.

    A variance cannot be negative, so under the null the ratio is zero half of the time.
    """
    structure, likelihood = replace(fitted.structure, penalised=False), fitted.likelihood
    without, tolerance = structure.holding(np.array([pivot])), 1e-3
    with one_blas_thread():
        null = maximize(without, likelihood, warm_starts=[fitted.theta], tolerance=tolerance)
        starts = [fitted.theta, null.theta]
        full = maximize(structure, likelihood, starts=starts, tolerance=tolerance, warm=True)
    statistic = 2 * (full.loglike - null.loglike)
    statistic *= statistic > 4 * tolerance  # as near to zero as the two ascents can tell
    pvalue = float(stats.chi2.sf(statistic, 1) / 2) if statistic else 1.0
    return Outcome(statistic, 1, pvalue, null.converged and full.converged, on_boundary=True)


def components_test(fitted: Fit, channel: Hashable) -> Outcome:
    """That no component reaches a channel, lines aside.

    Without noise its colour means nothing, so the ratio has no known law. Counting every
    parameter that goes as a degree of freedom errs on the safe side.
    """
    structure = fitted.structure
    others = [
        replace(other, channels=tuple(name for name in other.names if name != channel))
        if other.is_noise and not other.lines
        else other
        for other in structure.others
    ]
    others = [other for other in others if other.names]
    smaller = structure.with_parts(others=tuple(others), penalised=True)
    if not (df := int(structure.free.sum() - smaller.free.sum())):
        raise ValueError(
            f"No free parameter of the noise reaches {channel!r}, so there is no test."
        )
    warm = smaller.carried(structure, fitted.theta, 0.0)
    null = maximize(smaller, fitted.likelihood, warm_starts=[warm], tolerance=0.01)
    statistic = max(2 * (fitted.loglike - null.loglike), 0.0)
    return Outcome.chi_squared(statistic, df, null.converged)
