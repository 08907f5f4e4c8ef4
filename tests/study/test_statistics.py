"""The statistics behind the comparisons, against closed forms, SciPy and statsmodels."""

import itertools

import numpy as np
import pytest
from scipy import stats
from statsmodels.tsa.api import VAR

import smkem
from smkem._inference import effect_size
from smkem._inference.effect_size import LinkMeasure, Moments, SignalEstimate, delta_method
from smkem._inference.nearby import conditional_links
from smkem._inference.unconditional import UnconditionalTests
from smkem._spectral import spectral_radius
from smkem._study import groups

# y2 drives y3, which drives y1.
CHAIN = smkem.NoisyVARProcess(
    [[[0.55, 0, 0.3], [0, 0.9, 0], [0, 0.4, 0.3]], np.diag([-0.7, -0.6, -0.4])],
    [[1, 0.2, 0], [0.2, 2, 0], [0, 0, 1]],
)


def test_the_moments_of_a_quadratic_form_in_any_units():
    rng = np.random.default_rng(0)
    root, form, unit = rng.normal(size=(3, 3)), rng.normal(size=(3, 3)), np.array([1e-9, 1, 1e7])
    cov, form, at = root @ root.T, form + form.T, rng.normal(size=3)

    def function(params):
        x = params / unit
        return np.array([x @ form @ x, x[0]])

    found = delta_method(function, at * unit, cov * np.outer(unit, unit))
    slope = 2 * form @ at
    np.testing.assert_allclose(found.variance, [slope @ cov @ slope, cov[0, 0]])
    np.testing.assert_allclose(found.bias, [np.trace(form @ cov), 0], atol=1e-8)
    np.testing.assert_allclose(found.neighbor_cov, [slope @ cov[0]])


def test_mixed_directions_give_the_moments_of_many_parameters():
    rng = np.random.default_rng(0)
    root, slopes = rng.normal(size=(600, 600)), rng.normal(size=(200, 600))
    cov = root @ root.T
    found = delta_method(lambda x: np.append(slopes @ x, x @ x), np.zeros(600), cov)
    ratio = np.sqrt(found.variance[:-1] / np.diag(slopes @ cov @ slopes.T))
    assert np.sqrt(np.mean((ratio - 1) ** 2)) < 0.06
    assert found.bias[-1] == pytest.approx(np.trace(cov), rel=0.02)


@pytest.mark.parametrize(("channels", "order"), [(2, 1), (3, 2), (5, 12)])
def test_the_closed_form_of_the_links_equals_the_riccati_equations(channels, order):
    rng = np.random.default_rng(0)
    coefs, root = rng.normal(size=(order, channels, channels)), rng.normal(size=(channels, 9))
    coefs *= (0.97 / spectral_radius(coefs)) ** np.arange(1, order + 1)[:, None, None]
    unit = np.geomspace(1e-6, 1e3, channels)
    coefs, sigma = coefs * unit[:, None] / unit, root @ root.T * np.outer(unit, unit)
    process, freqs = smkem.NoisyVARProcess(coefs, sigma), np.linspace(0, 0.5, 17)
    np.testing.assert_allclose(
        conditional_links(coefs, sigma, None).T, process.granger(), rtol=1e-6
    )
    expected = process.granger_spectrum(freqs)
    np.testing.assert_allclose(conditional_links(coefs, sigma, freqs), expected, atol=1e-6)


def test_steps_shrink_at_the_edge_of_the_valid_models():
    def positive(params):
        if params[0] < 0:
            raise ValueError("negative")
        return 3 * params

    assert delta_method(positive, np.array([0.002]), np.eye(1)).variance == pytest.approx(9)
    with pytest.raises(ValueError, match="edge of the valid models"):
        delta_method(positive, np.zeros(1), np.eye(1))


def sums_of_squares(truth, deviation, df, rng):
    """Many estimates, with the moments that the delta method would give each."""
    value = deviation**2 * rng.noncentral_chisquare(df, truth / deviation**2, 20_000)
    bias = np.full_like(value, df * deviation**2)
    return effect_size.EffectSize(Moments(value, 4 * deviation**2 * value, bias, value[1:]))


@pytest.mark.parametrize("df", [1, 2, 12])
@pytest.mark.parametrize("truth", [0, 4, 30, 400])
def test_level_when_one_estimate_is_much_noisier_and_so_more_biased(truth, df):
    rng = np.random.default_rng(0)
    a, b = sums_of_squares(truth, 1, df, rng), sums_of_squares(truth, 3, df, rng)
    lower, upper = b.limits(0.05)
    assert 0.94 < np.mean((lower <= truth) & (truth <= upper)) < 0.99
    differs = 2 * stats.norm.sf(effect_size.difference_z(a, b)) < 0.05
    assert 0.01 < differs.mean() < 0.06
    lower, upper = effect_size.difference_limits(a, b, 0.05)
    np.testing.assert_array_equal(differs, (lower > 0) | (upper < 0))


def test_the_correction_over_frequencies_is_the_tail_of_the_largest_difference():
    places = np.linspace(0, 1, 200)
    slopes = np.cos(np.pi * np.arange(6)[:, None] * places)
    largest = np.abs(np.random.default_rng(0).normal(size=(20_000, 6)) @ slopes)
    largest = (largest / np.linalg.norm(slopes, axis=0)).max(axis=1)
    variance, neighbors = (slopes**2).sum(axis=0), (slopes[:, 1:] * slopes[:, :-1]).sum(axis=0)
    half = Moments(places[:, None], variance[:, None] / 2, places[:, None], neighbors[:, None] / 2)
    pvalue = effect_size.pvalues_over_curves(np.quantile(largest, 0.95), half, half)
    assert pvalue == pytest.approx(0.05, abs=0.006)


@pytest.mark.parametrize("paired", [False, True])
def test_permutation_tests_equal_an_enumeration(paired):
    rng = np.random.default_rng(0)
    a, b = rng.normal([0, 1, 3], 1, (6, 3)), rng.normal(0, 2, (6 if paired else 4, 3))
    found = groups.mean_difference(a, b, paired=paired, alpha=0.1, resamples=999, rng=rng)
    if paired:
        observed = stats.ttest_rel(a, b)
        signs = np.array(list(itertools.product([1, -1], repeat=6)))
        null = stats.ttest_1samp(signs[:, :, None] * (a - b), 0, axis=1).statistic
    else:
        observed, pooled = stats.ttest_ind(a, b, equal_var=False), np.vstack([a, b])
        first = [list(chosen) for chosen in itertools.combinations(range(10), 6)]
        second = [sorted(set(range(10)) - set(chosen)) for chosen in first]
        null = stats.ttest_ind(pooled[first], pooled[second], axis=1, equal_var=False).statistic
    reach = np.abs(observed.statistic) - 1e-9
    np.testing.assert_allclose(found.pvalue, (np.abs(null) >= reach).mean(axis=0))
    largest = np.abs(null).max(axis=1, keepdims=True)
    np.testing.assert_allclose(found.pvalue_adj, (largest >= reach).mean(axis=0))
    np.testing.assert_allclose([found.lower, found.upper], observed.confidence_interval(0.9))


def test_a_sample_of_the_relabellings_counts_the_observed_one():
    rng = np.random.default_rng(0)
    a, b = rng.normal(50, 1, (15, 1)), rng.normal(0, 1, (15, 1))
    found = groups.mean_difference(a, b, paired=False, alpha=0.05, resamples=99, rng=rng)
    assert found.pvalue == found.pvalue_adj == 0.01


def least_squares(data, order):
    fit = VAR(np.asarray(data)).fit(order, trend="n")
    process = smkem.NoisyVARProcess(fit.coefs, fit.sigma_u)
    return fit, SignalEstimate.least_squares(process, fit.nobs)


def test_the_plain_covariance_is_statsmodels():
    fit, estimate = least_squares(CHAIN.simulate(20_000, rng=0), 2)
    # statsmodels orders the coefficients by lag, causing and caused.
    order = np.arange(18).reshape(2, 3, 3).transpose(0, 2, 1).ravel()
    expected = fit.cov_params()[np.ix_(order, order)]
    np.testing.assert_allclose(estimate.cov[:18, :18], expected, atol=2e-3 * expected.max())
    variances = 2 * np.array([1, 2]) ** 2 / 20_000
    np.testing.assert_allclose(estimate.cov.diagonal()[[18, 20]], variances, rtol=0.05)


def test_the_unconditional_null_has_the_mean_that_differences_give():
    near_null = CHAIN.coefs
    near_null[0, 1, 0] = 1e-3
    process = smkem.NoisyVARProcess(near_null, CHAIN.sigma_u)
    estimate = SignalEstimate.least_squares(process, 4000)
    moments = estimate.moments(LinkMeasure.overall(process, conditional=False))
    test = UnconditionalTests(estimate).test(caused=[1], causing=[0])
    mean = moments.value[0, 0] * test.df / test.statistic
    assert mean == pytest.approx(moments.bias[0, 0], rel=0.01)


def test_the_unconditional_test_keeps_its_level_and_finds_indirect_paths():
    series = CHAIN.simulate(1000, trials=150, rng=0).to_numpy().reshape(150, 1000, 3)
    tests = [UnconditionalTests(least_squares(data, 2)[1]) for data in series]
    absent = [test.test(caused=[1], causing=[0, 2]).pvalue for test in tests]
    assert stats.kstest(absent, "uniform").pvalue > 0.01
    assert all(test.test(caused=[0], causing=[1]).pvalue < 0.01 for test in tests[:20])
