"""The compressed, blocked and streamed routes all give the exact pass's answer."""

import pickle
from dataclasses import replace

import dense
import numpy as np
import pytest
from numpy.testing import assert_allclose

from smkem import NoisyVARProcess
from smkem._components.base import Context
from smkem._components.signal import Signal
from smkem._components.structure import Structure
from smkem._components.white import White
from smkem._estimation.em import Matrices, e_step, m_step
from smkem._estimation.objective import Objective
from smkem._likelihood import compression
from smkem._likelihood.kalman import signals
from smkem._likelihood.kalman.exact import ExactLikelihood
from smkem._likelihood.kalman.filter import Filter
from smkem._likelihood.recording import Recording


def white_model(mean, stacked, sigma, noise):
    """The parameters of a VAR with unstructured white noise."""
    context = Context(tuple(range(len(sigma))))
    signal = Signal(order=stacked.shape[1] // len(sigma)).resolved(context)
    white = White(cov_type="unstructured").resolved(context)
    root = white.cholesky.values(noise) if noise.any() else white.start(noise.diagonal())
    structure = Structure(context.names, mean.shape[1], signal, (white,))
    return structure.at(np.concatenate([mean.ravel(), signal.values(stacked, sigma), root]))


def expectations(parameters, sample, moments=False):
    return sample.expectations(parameters, moments=moments)


def setting(lengths, *, radius=0.8, noise_scale=1.0, gaps=(), channels=2, order=2):
    rng = np.random.default_rng(0)
    coefs, sigma, noise = dense.random_system(rng, channels, order, radius)
    process = NoisyVARProcess(coefs, sigma, noise * noise_scale)
    trials = [process.simulate(length, rng=rng).to_numpy() + 3 for length in lengths]
    for trial, rows, channel in gaps:
        trials[trial][rows, channel] = np.nan
    exog = [rng.normal(size=(length, 1)) for length in lengths]
    mean = rng.normal(size=(channels, 3)) / 10
    parameters = white_model(mean, np.hstack(list(coefs)), sigma, noise * noise_scale)
    return parameters, ExactLikelihood(Recording(trials, "ct", exog))


def assert_same(first, second):
    assert first.loglike == pytest.approx(second.loglike, rel=1e-10)
    assert first.transitions == second.transitions
    assert_allclose(first.state_moment, second.state_moment, rtol=1e-8)

    def scores(expected):
        signal = expected.scores[0]
        top = signal.transition[: len(signal.state_cov)]
        return expected.mean_score, top, signal.state_cov, signal.obs_cov

    for found, expected in zip(scores(first), scores(second), strict=True):
        assert_allclose(found, expected, atol=1e-8 * np.abs(expected).max())


@pytest.mark.parametrize(
    "arguments",
    [
        {"lengths": [3000]},
        {"lengths": [900, 5, 1300, 40, 701]},
        {"lengths": [4000], "radius": 0.9995},
        {"lengths": [9000], "gaps": [(0, 3, 0), (0, slice(900, 930), 1), (0, 935, 0), (0, -1, 1)]},
        {"lengths": [2000], "channels": 1, "order": 1},
        {"lengths": [2000], "noise_scale": 0.0},
    ],
    ids=["long", "ragged", "unit root", "gaps", "one channel", "no noise"],
)
def test_windows_agree_with_the_exact_pass(arguments):
    parameters, source = setting(**arguments)
    fast = source.statistics_for(parameters)
    assert fast.windows is not None
    exact = expectations(parameters, source.whole, moments=True)
    assert_same(expectations(parameters, fast, moments=True), exact)
    assert source.loglike(parameters) == pytest.approx(exact.loglike, rel=1e-10)


def test_a_slowly_forgetting_model_takes_the_exact_pass():
    _, source = setting([3000], channels=1, order=1)
    slow = white_model(np.zeros((1, 3)), np.array([[0.999]]), np.array([[1e-5]]), np.eye(1))
    assert source.statistics_for(slow).windows is None


def test_the_size_of_a_compressed_sample_does_not_grow_with_the_data():
    def size(lengths):
        parameters, source = setting(lengths)
        return len(pickle.dumps(source.statistics_for(parameters)))

    assert size([40000]) < 1.01 * size([4000])
    assert size([8] * 400) < 1.01 * size([8] * 100)


def test_pseudo_trials_agree_with_real_ones(monkeypatch):
    parameters, source = setting([6] * 40)
    assert source.whole.batches[0].columns < 40
    monkeypatch.setattr(compression, "_MAX_SCATTER_SIDE", 0)
    plain = ExactLikelihood(source.recording).whole
    assert plain.batches[0].columns == 40
    assert_same(*(expectations(parameters, s, moments=True) for s in (source.whole, plain)))


def test_streamed_blocks_agree_with_one_stored_pass(monkeypatch):
    parameters, source = setting([150, 150, 97], gaps=[(0, slice(30, 35), 0), (2, 64, 1)])
    whole = expectations(parameters, source.whole, moments=True)
    outputs = (signals.smoothed_mean, signals.smoothed_variance)
    arguments = Filter.of(parameters), source.recording, signals.signal_design(parameters)
    expected = [np.vstack(output(*arguments)) for output in outputs]
    monkeypatch.setattr("smkem._likelihood.kalman.filter.BLOCK_ELEMENTS", 1)
    monkeypatch.setattr(compression, "_STORED_ELEMENTS", 0)
    sample = ExactLikelihood(source.recording).whole
    assert all(isinstance(batch, compression.StreamedBatch) for batch in sample.batches)
    assert_same(expectations(parameters, sample, moments=True), whole)
    for output, values in zip(outputs, expected, strict=True):
        assert_allclose(np.vstack(output(*arguments)), values, atol=1e-12)


def test_the_m_step_is_the_textbook_one():
    rng = np.random.default_rng(1)
    coefs, sigma, noise = dense.random_system(rng, 2, 1)
    source = ExactLikelihood(Recording([rng.normal(size=(12, 2))], "n"))
    data = source.recording.read(*source.recording.whole_trials)
    mean, cov = dense.smooth(data, coefs, sigma, noise)
    second = (cov + np.outer(mean, mean)).reshape(12, 2, 12, 2)
    past, now, cross = (
        sum(second[t + i, :, t + j] for t in range(11)) for i, j in [(0, 0), (1, 1), (1, 0)]
    )
    transition = cross @ np.linalg.inv(past)
    left = (data - mean).T @ (data - mean) + np.einsum("titj->ij", cov.reshape(12, 2, 12, 2))

    current = white_model(np.zeros((2, 0)), coefs[0], sigma, noise)
    expected = expectations(current, source.whole, moments=True)
    new = m_step(e_step(expected, Matrices(coefs[0], sigma, noise)))
    assert_allclose(new.stacked, transition, rtol=1e-9)
    assert_allclose(new.sigma, (now - transition @ cross.T) / 11, rtol=1e-9)
    assert_allclose(new.noise, left / 12, rtol=1e-9)


def test_whittle_information_approaches_the_hessian_on_a_long_series():
    coefs, sigma, noise = dense.random_system(np.random.default_rng(2), 2, 2)
    data = NoisyVARProcess(coefs, sigma, noise).simulate(400_000, rng=3).to_numpy()
    source = ExactLikelihood(Recording([data]))
    scale = source.recording.scaling.channel
    units = np.outer(scale, scale)
    stacked = np.hstack(list(coefs * scale / scale[:, None]))
    truth = white_model(np.zeros((2, 1)), stacked, sigma / units, noise / units)
    objective = Objective.near(replace(truth.structure, penalised=False), source, truth.theta)
    point = objective.at(truth.theta)
    information = objective.sufficient.information(point)
    size = np.sqrt(np.outer(information.diagonal(), information.diagonal()))
    assert_allclose(-objective.hessian(point) / size, information / size, atol=0.03)


def test_the_penalty_has_the_gradient_of_its_value():
    coefs, sigma, noise = dense.random_system(np.random.default_rng(4), 3, 2)
    parameters = white_model(np.zeros((3, 0)), np.hstack(list(coefs)), sigma, noise)
    penalty, theta = parameters.structure.penalty, parameters.theta
    gradient = penalty(theta)[1]
    steps = 1e-6 * np.eye(len(theta))
    numeric = [(penalty(theta + step)[0] - penalty(theta - step)[0]) / 2e-6 for step in steps]
    assert_allclose(gradient, numeric, atol=1e-6)
