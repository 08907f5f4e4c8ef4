"""The periodogram and the spectral fit, against dense algebra and against the exact likelihood."""

from dataclasses import replace

import dense
import numpy as np
import pytest
from numpy.testing import assert_allclose

from smkem import NoisyVAR, NoisyVARProcess, theory
from smkem._likelihood.periodogram import Frequencies
from smkem._likelihood.recording import Recording
from smkem._likelihood.whittle import SpectralLikelihood, stability_barrier
from smkem.noise import Colored, Common, Line, Peak, White

COEFS = np.array([[[1.1, 0.3], [0, 0.2]], [[-0.8, 0], [0, -0.75]]])


def spectrum(freqs, noise=0.0):
    shifts = np.exp(-2j * np.pi * np.outer(freqs, [1, 2]))
    transfer = np.linalg.inv(np.eye(2) - np.tensordot(shifts, COEFS, 1))
    return transfer @ transfer.conj().swapaxes(1, 2) + noise * np.eye(2)


def periodogram_of(trials, **frequencies):
    as_given = replace(Recording(trials, "n").scaling, channel=np.ones(2))
    recording = Recording(trials, "n", given_scaling=as_given)
    return SpectralLikelihood(recording, Frequencies(**frequencies)).periodogram


@pytest.mark.parametrize("lines", [(), ((0.3, 1e-4),)])
def test_the_blurred_spectrum_is_the_periodograms_exact_mean(lines):
    # The columns of a covariance's root, taken as trials, have exactly that covariance.
    root = np.linalg.cholesky(dense.signal_covariance(COEFS, np.eye(2), 100)) * np.sqrt(200)
    seen = periodogram_of(list(root.T.reshape(200, 100, 2)), lines=lines)
    assert_allclose(seen.expected(spectrum(seen.grid)), seen.matrices, rtol=1e-4)
    assert not np.allclose(spectrum(seen.freqs), seen.matrices, rtol=0.01)


def test_filled_gaps_leave_the_periodogram_unbiased():
    values = NoisyVARProcess(COEFS, [1, 1], [1, 1]).simulate(200_000, rng=0).to_numpy(copy=True)
    whole = periodogram_of([values])
    values[np.random.default_rng(0).random(values.shape) < 0.08] = np.nan

    def level(seen):
        ratios = np.linalg.solve(seen.expected(spectrum(seen.grid, 1)), seen.matrices)
        quiet = seen.freqs > 0.35  # where interpolation takes out most
        return np.average(np.einsum("fii->f", ratios).real[quiet], weights=seen.weights[quiet]) / 2

    assert level(whole) == pytest.approx(1, abs=0.015)
    assert level(periodogram_of([values])) == pytest.approx(1, abs=0.025)


@pytest.mark.parametrize("noise", ["white", "flexible"])
def test_both_likelihoods_give_the_same_answer(noise):
    data = NoisyVARProcess(COEFS, [1, 1], [1, 1]).simulate(60, 60, rng=0) + 5
    model = NoisyVAR(data, 2, noise=noise)
    spectral = model.fit(likelihood="spectral")
    exact = model.fit(spectral.params, likelihood="exact", tolerance=1e-2)
    assert (spectral.likelihood, exact.likelihood) == ("spectral", "exact")
    assert spectral.converged
    assert exact.converged
    assert exact.llf > spectral.llf
    signal = spectral.params.index[:13]
    assert (np.abs(spectral.params - exact.params) / spectral.bse)[signal].max() < 1.5
    assert_allclose(spectral.bse[:10], exact.bse[:10], rtol=0.3)


def test_the_barrier_at_the_unit_circle_has_its_gradient():
    model = NoisyVAR(np.random.default_rng(0).normal(size=(50, 2)), 2)
    structure = model._setup.structure
    theta = structure.start(np.hstack(list(COEFS)), np.eye(2), np.ones(2))
    value, gradient = stability_barrier(structure.at(theta), 0.2)
    distances = 1 - np.sqrt([0.8, 0.75])
    assert value == pytest.approx(2 * np.sum(np.log(0.2 / distances) ** 2))
    steps = 1e-6 * np.eye(len(theta))
    ends = np.array(
        [[stability_barrier(structure.at(theta + x), 0.2)[0] for x in (s, -s)] for s in steps]
    )
    assert_allclose(gradient, (ends[:, 0] - ends[:, 1]) / 2e-6, atol=1e-5)


def test_a_known_process_has_the_closed_form_of_its_noise():
    noise = [
        Colored(variance=[1, 3], ar=0.8),
        Common(loadings=[1, -2]),
        White(variance=0.5, channels="y1"),
    ]
    process = NoisyVARProcess(COEFS, [1, 1], noise=noise)
    freqs = np.linspace(0, 0.5, 41)
    red = 0.36 / np.abs(1 - 0.8 * np.exp(-2j * np.pi * freqs)) ** 2
    total = spectrum(freqs) + red[:, None, None] * np.diag([1, 3]) + np.array([[1.5, -2], [-2, 4]])
    power = np.einsum("fii->fi", total).real
    assert_allclose(process.observed().power(freqs), 2 * power, rtol=1e-9)
    coherence = np.abs(total[:, 0, 1]) ** 2 / power.prod(axis=1)
    assert_allclose(process.observed().coherence(freqs).squeeze(), coherence, atol=1e-9)
    assert_allclose(process.noise_spectrum(freqs)["colored", "y2"], 6 * red)
    assert_allclose(process.noise_cov, [[2.5, -2], [-2, 7]])
    assert (
        process.granger()["gc"]["y1", "y2"]
        < 1e-12
        < 1e-3
        < process.observed().granger()["gc"].min()
    )
    with pytest.raises(ValueError, match="needs white noise"):
        theory.newbold_map(process)


@pytest.mark.parametrize(
    ("component", "message"),
    [
        (Colored(), "needs variance="),
        (Colored(variance=[1, 2, 3]), "one for each of its 2 channels"),
        (Colored(variance=1, ar=1.2), "stable autoregression"),
        (Peak(variance=1), "frequency must lie"),
        (Line(0.1, variance=-1), "at least zero"),
    ],
)
def test_known_noise_needs_its_values(component, message):
    with pytest.raises(ValueError, match=message):
        NoisyVARProcess(COEFS, [1, 1], noise=[component])
