"""What one fit did, as the methods paragraph of a paper. ``fit`` is a `NoisyVARResults`."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from smkem._checks import choice, probability
from smkem._components.base import Component, describe_noise
from smkem._links.ratio import ADJUSTMENTS, KINDS
from smkem._links.verdicts import checks_mixing
from smkem._notes import number
from smkem._selection import panels
from smkem._selection.outliers import describe_masked
from smkem._selection.setup import Setup
from smkem._version import __version__

# Each is listed if the paragraph cites it.
_REFERENCES = {
    "Barnett and Seth, 2015": "Granger causality for state-space models. Physical Review E 91, "
    "040101",
    "Dumitrescu and Hurlin, 2012": "Testing for Granger non-causality in heterogeneous panels. "
    "Economic Modelling 29, 1450-1460",
    "Durbin and Koopman, 2012": "Time Series Analysis by State Space Methods",
    "Geweke, 1982": "Measurement of linear dependence and feedback between multiple time series. "
    "Journal of the American Statistical Association 77, 304-313",
    "Johansen, 1991": "Estimation and hypothesis testing of cointegration vectors in Gaussian "
    "vector autoregressive models. Econometrica 59, 1551-1580",
    "Mariano and Murasawa, 2003": "A new coincident index of business cycles based on monthly and "
    "quarterly series. Journal of Applied Econometrics 18, 427-443",
    "Nalatore, Ding and Rangarajan, 2007": "Mitigating the effects of measurement noise on Granger "
    "causality. Physical Review E 75, 031123",
    "Nichols and Holmes, 2002": "Nonparametric permutation tests for functional neuroimaging: a "
    "primer with examples. Human Brain Mapping 15, 1-25",
    "Maris and Oostenveld, 2007": "Nonparametric statistical testing of EEG- and MEG-data. Journal "
    "of Neuroscience Methods 164, 177-190",
    "Sims, 1980": "Macroeconomics and reality. Econometrica 48, 1-48",
    "Sykulski et al., 2019": "The debiased Whittle likelihood. Biometrika 106, 251-266",
    "Toda and Yamamoto, 1995": "Statistical inference in vector autoregressions with possibly "
    "integrated processes. Journal of Econometrics 66, 225-250",
    "Whittle, 1953": "The analysis of multiple stationary time series. Journal of the Royal "
    "Statistical Society B 15, 125-139",
    "Wood, 2013": "On p-values for smooth components of an extended generalized additive model. "
    "Biometrika 100, 221-228",
    "Zou and Donner, 2008": "Construction of confidence limits about effect measures: a general "
    "approach. Statistics in Medicine 27, 1693-1702",
}
_LIKELIHOODS = {
    "exact": "exact Gaussian likelihood, from the Kalman filter (Durbin and Koopman, 2012)",
    "spectral": "spectral likelihood (Whittle, 1953; Sykulski et al., 2019)",
}
ADJUSTED = {
    "holm": "Holm's method",
    "bonferroni": "Bonferroni's method",
    "fdr_bh": "Benjamini and Hochberg's false discovery rate",
    "fdr_by": "Benjamini and Yekutieli's false discovery rate",
}
_NOISES = {
    "white": "white noise",
    "shared white": "white noise that may be correlated between channels",
    "colored": "smooth coloured noise",
    "common": "a coloured source that the channels share",
    "rhythms": "narrow peaks in each channel",
    "none": "no noise",
}


def paragraph(fit: Any, kind: str | None, alpha: float, adjust: str | None) -> str:
    choice(kind, "kind", (None, *KINDS))
    choice(adjust, "adjust", ADJUSTMENTS)
    alpha = probability(alpha, "alpha")
    fit._solution.estimated("methods()")
    setup, data = fit._solution.setup, _data(fit)
    sentences = [f"We analysed {data} with smkem {__version__}", *preparation_in_words(setup)]
    sentences += [*model_in_words(fit), _estimate(fit)]
    if links := len(fit.names) * (len(fit.names) - 1):
        how = f"adjusted for {links} links by {ADJUSTED[adjust]}" if adjust else "not adjusted"
        sentences += [
            measure_in_words(fit),
            _test(fit, kind or "lr"),
            *_units_left_out(setup),
            f"P-values were {how}, and judged at the {100 * alpha:g}% level",
        ]
        if checks_mixing(fit._solution.tests("methods()", kind), setup) and setup.pooled:
            sentences.append(
                "A significant link was reported as inconclusive if instantaneous mixing could "
                "explain it: if its two channels were correlated with no lagged part in their "
                "coherency, or if a leak of the opposite link would produce it"
            )
    return with_references(sentences)


def with_references(sentences: list[str]) -> str:
    text = ". ".join(sentences) + "."
    cited = (f"{who}. {work}." for who, work in sorted(_REFERENCES.items()) if who in text)
    return "\n".join([text, "", *cited])


def measure_in_words(fit: Any, *, conditional: bool = True) -> str:
    return (
        "Granger causality (Geweke, 1982) was computed from the parameters of the signal"
        + ", conditional on all other channels" * (conditional and len(fit.names) > 2)
        + ", within the fitted band" * (fit.band is not None)
        + " (Barnett and Seth, 2015)"
    )


def _joined(parts: Iterable[object]) -> str:
    *first, last = map(str, parts)
    return f"{', '.join(first)} and {last}" if first else last


def _data(fit: Any) -> str:
    dataset, count = fit._solution.setup.dataset, len(fit.model.names)
    if dataset.is_panel:
        periods = len(np.unique(np.concatenate(fit._solution.setup.raw.periods)))
        units = f"{count} series in {fit.n_trials:,} units"
        return f"{units} over {periods:,} periods ({fit.nobs:,} observations)"
    if dataset.is_dated:
        first, last = (dataset.time_at(dataset.starts[0] + row) for row in (0, fit.nobs - 1))
        return f"{count} series over {fit.nobs:,} periods, from {first} to {last},"
    words = f"{count} channel{'s' * (count > 1)} and {fit.nobs:,} time points"
    words += f" in {fit.n_trials:,} trials" * (fit.n_trials > 1)
    return f"{words}, sampled at {dataset.fs:g} Hz," if dataset.fs else str(words)


def _noise_in_words(used: str) -> str:
    return " plus ".join(_NOISES.get(kind, f"a {kind}") for kind in used.split(" + "))


def preparation_in_words(setup: Setup) -> list[str]:
    """A sentence for each step that was taken."""
    dataset, trial = setup.dataset, setup.dataset.trial_word
    calendar, rate, unit = (
        setup.calendar,
        dataset.fs or 1.0,
        "Hz" if dataset.fs else "cycles per observation",
    )
    slope = "a drift" if setup.integrated else "a linear trend"
    effect = "a level and a slope" if setup.trial_drifts or setup.detrended else "a level"
    terms = {
        "a constant": setup.fitted_trend != "n" and not setup.trial_effects,
        slope: setup.fitted_trend == "ct",
        "the average over trials at each time": setup.remove_evoked,
        f"{effect} for each {trial}": setup.trial_effects,
        "an effect for each period": setup.time_effects,
        f"dummies for {calendar.period} seasons": calendar.period,
        f"harmonics of a cycle of {calendar.cycle:.5g} periods": calendar.harmonics,
    }
    mean = [words for words, is_used in terms.items() if is_used]
    if calendar.breaks:
        how = ", dated by a test for breaks" * setup.assumptions["breaks"].is_chosen
        mean.append(f"a break at {_joined(label for _, label in calendar.breaks)}{how}")
    if dataset.exog_names:
        mean.append(f"a regression on {_joined(dataset.exog_names)}")
    sentences = [f"The mean included {_joined(mean)}" if mean else "The mean was taken to be zero"]
    form = "Outliers at {times} were treated as missing; they were {percent}% of the time points, "
    masked = dataset, setup.raw, setup.recording, setup.outliers
    sentences += filter(None, [describe_masked(*masked, form + "and held {squares}")])
    if setup.moving_variance:
        sentences.append("The data were rescaled for a variance that changed over time")
    if setup.band is not None:
        low, high = (number(edge * rate) for edge in setup.band)
        sentences.append(f"Only frequencies from {low} to {high} {unit} were used")
    if setup.notches:
        spans = (f"{number(low * rate)} to {number(high * rate)}" for low, high in setup.notches)
        sentences.append(f"The frequencies from {_joined(spans)} {unit} were left out")
    if lines := [number(frequency * rate, 4) for frequency, _ in setup.frequencies.lines]:
        sentences.append(f"Line noise was modelled at {_joined(lines)} {unit}")
    if (share := dataset.distinct_share) < 1:
        sentences.append(f"As the epochs overlapped, each sample had a weight of {share:.2g}")
    for channel, kind, most, least in setup.aggregates:
        what = {"growth": "growth of the mean", "last": "last value"}.get(kind, kind)
        rows = f"{least} to " * (0 < least < most) + str(most)
        sentences.append(
            f"The series {dataset.names[channel]} entered as the {what} over {rows} periods "
            "(Mariano and Murasawa, 2003)"
        )
    return sentences


def _broad_noise(components: Iterable[Component]) -> str:
    return _noise_in_words(describe_noise(tuple(part for part in components if not part.lines)))


def model_in_words(fit: Any, *, says_how_chosen: bool = True) -> list[str]:
    """The estimate's dynamics and noise."""
    solution, setup = fit._solution, fit._solution.setup
    structure, names = setup.structure, setup.dataset.names
    signal = f"The signal was modelled as a vector autoregression (VAR) of order {fit.k_ar}"
    signal += (
        " in levels" * bool(setup.integrated)
        + " with uncorrelated innovations" * structure.signal.diagonal
    )
    if setup.coint_rank is not None:
        how = (
            ", as chosen by trace tests at the 5% level"
            * setup.assumptions["cointegration"].is_chosen
        )
        signal += f", with a cointegration rank of {setup.coint_rank}{how} (Johansen, 1991)"
    sentences = [signal]
    if structure.has_indicators:
        sentences.append(f"The channels were indicators of {len(fit.names)} latent series")
    cited = " (Nalatore, Ding and Rangarajan, 2007)"
    if setup.known_noise:
        known = _joined(names[channel] for channel, _ in setup.known_noise)
        sizes = (
            "known variances that differed by period" if setup.noise_varies else "known variance"
        )
        sentences.append(f"Measurement noise in {known} was taken to be white, with {sizes}{cited}")
    if solution.solved.has_noise:
        noisy = _joined(names[i] for i in structure.noisy)
        words = f"Measurement noise{f' in {noisy}' * (len(structure.noisy) < len(names))}{cited}"
        bound = fit.assumptions.at["largest noise", "used"]
        limit = f", limited to {bound}" * (setup.max_noise is not None)
        sentences.append(f"{words} was modelled as {_broad_noise(setup.noise)}{limit}")
    elif not setup.known_noise:
        sentences.append(
            "No measurement noise was fitted" + ", as the data showed none" * solution.noise_is_zero
        )
    if not says_how_chosen:
        return sentences
    chosen = [name for name in ("order", "noise") if setup.assumptions[name].is_chosen]
    if setup.is_selected and (chosen := chosen if structure.noisy else ["order"]):
        what = _joined(
            {"order": "the order", "noise": "the kind of noise"}[name] for name in chosen
        )
        sentences.append(
            f"We chose {what} by Akaike's criterion"
            + ", given the links that the tests found" * bool(structure.noisy)
        )
    elif "order" in chosen:
        sentences.append("The order was one more than a VAR without noise needed")
    return sentences


def _units_left_out(setup: Setup) -> list[str]:
    words = "" if setup.pooled else panels.left_out(setup.recording, setup.tested_order)
    return [f"Note that {words}"] * bool(words)


def _estimate(fit: Any) -> str:
    text = f"The parameters were estimated by maximising the {_LIKELIHOODS[fit.likelihood]}"
    if fit.mle_retvals["em_iterations"]:
        text += ", by EM with a quasi-Newton finish"
    if fit._solution.solved.penalty:
        text += (
            ", penalised by priors that shrink the coefficients, more at longer lags, and keep "
            "covariances regular"
        )
    held = ", ".join(f"{name} = {value:g}" for name, value in fit._solution.fixed.items())
    return text + f", with {held}" * bool(held) + "; the fit did not converge" * (not fit.converged)


def _test(fit: Any, kind: str) -> str:
    solution, is_wald = fit._solution, kind in ("wald", "f")
    tests, is_robust = solution.tests("methods()", kind), fit.cov_type not in ("approx", "none")
    is_separate = solution.setup.tested is not None
    needs_model = (is_wald and is_robust) or kind == "bootstrap"
    if not solution.setup.pooled:
        text = (
            "the mean of the units' own Wald statistics, without noise (Dumitrescu and Hurlin, "
            "2012), referred to a law that was matched to a wild bootstrap"
        )
    elif tests.is_least_squares and not needs_model:
        text = f"the {KINDS[kind]} test of the least-squares regression"
    elif is_wald:
        law = "an F" if kind == "f" else "a chi-squared"
        text = f"Wald's statistic, with the covariance {fit.cov_type!r}, referred to {law} law"
    elif kind == "bootstrap":
        text = "a likelihood ratio, referred to its values on data simulated without the link"
    else:
        text = "a likelihood ratio" + " that allowed for noise," * (
            solution.noise_is_zero and not is_separate
        )
        text += " with a small-sample correction (Sims, 1980), referred to a "
        text += "chi-squared law"
        text += " whose degrees of freedom allowed for the priors (Wood, 2013)" * bool(
            tests.structure.penalty
        )
    extra = ("", "one extra lag", "two extra lags")[fit.integrated]
    text += f", with {extra} left free for unit roots (Toda and Yamamoto, 1995)" * bool(extra)
    if kind == "lr" and tests.neighbourhoods is not None and not tests.is_least_squares:
        text += (
            ", among the caused channel's strongest causes; its p-value was the larger of that "
            "test's and a plain VAR's of all channels"
        )
    if not is_separate:
        return f"Each link was tested by {text}"
    long = solution.setup.tested_model()
    noise = _broad_noise(long.noise)
    if long.known_noise:
        noise = "the known noise" + f", and elsewhere {noise}" * bool(long.noise)
    return f"Each link was tested in a separate VAR of order {long.order} with {noise}, by {text}"
