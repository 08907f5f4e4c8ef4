import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from statsmodels.tsa.arima_process import arma_acovf
from statsmodels.tsa.vector_ar.var_model import VARProcess

from smkem import NoisyVARProcess, theory
from smkem.paper import reference_systems

pytestmark = pytest.mark.filterwarnings("error")
SYSTEMS = reference_systems()
EXAMPLE = SYSTEMS["paper AR(1)"]
THREE = NoisyVARProcess(
    [[[0.5, 0.2, 0], [0.3, 0.1, -0.4], [0, 0.6, 0.2]], np.diag([-0.3, 0.2, 0])],
    [[1, 0.3, 0], [0.3, 2, 0.5], [0, 0.5, 1]],
    [0.5, 0, 2],
    names=list("abc"),
)
SIZE = 2048


def by_cepstrum(process, noise):
    """Kolmogorov's factorisation: the spectral matrix, each channel's filter and variance."""
    lagged = np.concatenate([np.eye(len(process.names))[None], -process.coefs])
    transfer = np.linalg.inv(np.fft.fft(lagged, SIZE, axis=0))
    spectrum = (
        transfer @ process.sigma_u @ transfer.conj().swapaxes(1, 2) + noise * process.noise_cov
    )
    cepstrum = np.fft.ifft(np.log(np.einsum("fii->fi", spectrum).real), axis=0).real
    causal = (np.arange(SIZE) > 0) & (np.arange(SIZE) < SIZE // 2)
    return spectrum, np.exp(np.fft.fft(cepstrum * causal[:, None], axis=0)), np.exp(cepstrum[0])


def gamma_by_cepstrum(process, noise, first, second):
    spectrum, filters, _ = by_cepstrum(process, noise)
    cross = spectrum[:, first, second] / (filters[:, first] * filters[:, second].conj())
    return np.fft.ifft(cross).real[np.arange(-2, 3)]


@pytest.mark.parametrize(
    ("noise", "ma", "variance", "gamma"),
    [
        (False, [1, -0.0838415], 0.4293817, [0, 0, 0, 0.6, 0.0503049]),
        (
            True,
            [1, -0.1981403, 0.0274700],
            0.5242082,
            [0.1863676, 0.2868572, 0.4415310, 0.6796051, 0.1225283],
        ),
    ],
)
def test_the_example_has_its_known_values_by_both_routes(noise, ma, variance, gamma):
    x, y = theory.univariate_arma(EXAMPLE, noise=noise).values()
    assert_allclose(x.ar, [1, -1.3, 0.36])
    assert_allclose(y.ar, [1, -0.9])
    assert len(y.ma) == 1 + noise
    _, filters, variances = by_cepstrum(EXAMPLE, noise)
    second_ma = lfilter([1, -1.3, 0.36], [1], np.fft.ifft(filters[:, 0]).real)[: len(ma)]
    assert_allclose([x.ma, second_ma], [ma, ma], atol=1e-7)
    assert_allclose([x.sigma2, variances[0]], variance, atol=1e-7)
    found = theory.cross_covariances(EXAMPLE, 2, noise=noise)
    assert list(found.index) == [-2, -1, 0, 1, 2]
    assert_allclose([found, gamma_by_cepstrum(EXAMPLE, noise, 0, 1)], [gamma, gamma], atol=1e-7)


@pytest.mark.parametrize(
    ("caused", "peak", "mean"), [(0, 0.197032, 0.143486), (1, 0.384793, 0.07461)]
)
def test_the_noisy_spectrum_has_its_known_values_by_both_routes(caused, peak, mean):
    observed = EXAMPLE.observed()
    found = (
        observed.granger_spectrum().max().iloc[1 - caused],
        observed.granger().gc.iloc[1 - caused],
    )
    assert_allclose(found, [peak, mean], atol=1e-6, rtol=0)
    # The second route is a VAR of order 60 and the paper's own formula.
    acf = VARProcess(EXAMPLE.coefs, None, EXAMPLE.sigma_u).acf(60)
    acf[0] += EXAMPLE.noise_cov
    past = np.block(
        [[acf[j - i] if j >= i else acf[i - j].T for j in range(60)] for i in range(60)]
    )
    weights = np.linalg.solve(past, np.hstack(acf[1:]).T).T
    cov = acf[0] - weights @ np.hstack(acf[1:]).T
    lagged = np.concatenate([np.eye(2)[None], -weights.reshape(2, 60, 2).swapaxes(0, 1)])
    transfer = np.linalg.inv(np.fft.fft(lagged, SIZE, axis=0))[:, caused, 1 - caused]
    power = by_cepstrum(EXAMPLE, True)[0][:, caused, caused].real
    spectrum = -np.log1p(-np.linalg.det(cov) / cov[caused, caused] * abs(transfer) ** 2 / power)
    assert_allclose([spectrum.max(), spectrum.mean()], [peak, mean], atol=1e-6, rtol=0)


@pytest.mark.parametrize("noise", [False, True])
@pytest.mark.parametrize("process", [*SYSTEMS.values(), THREE], ids=[*SYSTEMS, "three"])
def test_arma_forms_are_invertible_and_have_the_channels_autocovariances(process, noise):
    acf = VARProcess(process.coefs, None, process.sigma_u).acf(11)
    acf[0] += noise * process.noise_cov
    for i, (ar, ma, sigma2) in enumerate(theory.univariate_arma(process, noise=noise).values()):
        assert_allclose(arma_acovf(ar, ma, 12, sigma2), acf[:, i, i], atol=1e-9)
        assert (np.abs(np.roots(ma)) < 1).all()


def test_factors_that_cancel_are_left_out():
    # y1 = 0.5 y2[t-1] + e is white, though it has a state.
    forms = theory.univariate_arma(NoisyVARProcess([[0, 0.5], [0, 0]], [1, 4], [1, 1]), noise=True)
    assert [(list(ar), list(ma)) for ar, ma, _ in forms.values()] == [([1], [1])] * 2
    assert_allclose([form.sigma2 for form in forms.values()], [3, 5])


def test_polynomials_too_long_to_be_accurate_are_refused():
    k = 30
    process = NoisyVARProcess(np.diag(np.linspace(0.95, 0.6, k)) + 0.2 * np.eye(k, k=1), np.ones(k))
    with pytest.raises(ValueError, match="too high"):
        theory.univariate_arma(process)


def test_newbolds_map_carries_clean_covariances_to_noisy_ones_for_any_pair():
    pair = ["c", "a"]
    clean = theory.cross_covariances(THREE, 80, channels=pair)
    assert_allclose(clean.loc[-2:2], gamma_by_cepstrum(THREE, False, 2, 0))
    mapped = np.convolve(clean, theory.newbold_map(THREE, 80, channels=pair), mode="same")
    assert_allclose(mapped[78:83], gamma_by_cepstrum(THREE, True, 2, 0))


def test_results_follow_the_units():
    units = np.array([1e-13, 1e9])
    scaled = NoisyVARProcess(
        EXAMPLE.coefs * units[:, None] / units, [0.04, 1] * units**2, [0.04, 6.25] * units**2
    )
    expected = theory.cross_covariances(EXAMPLE, noise=True) * units.prod()
    assert_allclose(theory.cross_covariances(scaled, noise=True), expected)
    assert_allclose(theory.newbold_map(scaled), theory.newbold_map(EXAMPLE), atol=1e-12)
    assert_allclose(theory.univariate_arma(scaled)["y1"].ma, [1, -0.0838415], atol=1e-7)


def test_bad_requests_are_named():
    with pytest.raises(ValueError, match="exactly two"):
        theory.cross_covariances(THREE)
    with pytest.raises(ValueError, match="maxlag"):
        theory.cross_covariances(EXAMPLE, -1)
    with pytest.raises(ValueError, match="must be a NoisyVARProcess"):
        theory.univariate_arma(EXAMPLE.observed())
    with pytest.raises(ValueError, match="uncorrelated noise"):
        theory.newbold_map(NoisyVARProcess(EXAMPLE.coefs, [1, 1], [[1, 0.5], [0.5, 1]]))
