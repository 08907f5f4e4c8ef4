"""The compressed, blocked and streamed routes all give the exact pass's answer."""

import pickle

import dense
import numpy as np
import pytest
from numpy.testing import assert_allclose

from smkem import NoisyVARProcess
from smkem._estimation import batches, signals, sweeps
from smkem._estimation.estep import expectations, loglike
from smkem._estimation.information import fisher_information
from smkem._estimation.mstep import maximization
from smkem._estimation.objective import Objective, Problem
from smkem._estimation.parameters import Parameters, Structure
from smkem._estimation.recording import Recording
from smkem._estimation.sample import Source


def setting(lengths, *, radius=0.8, noise_scale=1.0, gaps=(), channels=2, order=2):
    rng = np.random.default_rng(0)
    coefs, sigma, noise = dense.random_system(rng, channels, order, radius)
    process = NoisyVARProcess(coefs, sigma, noise * noise_scale)
    trials = [process.simulate(length, rng=rng).to_numpy() + 3 for length in lengths]
    for trial, rows, channel in gaps:
        trials[trial][rows, channel] = np.nan
    exog = [rng.normal(size=(length, 1)) for length in lengths]
    mean = rng.normal(size=(channels, 3)) / 10
    parameters = Parameters(mean, np.hstack(list(coefs)), sigma, noise * noise_scale)
    return parameters, Source(Recording(trials, "ct", exog))


def assert_same(first, second):
    assert first.loglike == pytest.approx(second.loglike, rel=1e-10)
    assert first.transitions == second.transitions
    assert_allclose(first.state_moment, second.state_moment, rtol=1e-8)
    for part in ("mean", "stacked", "sigma", "noise"):
        expected = getattr(second.score, part)
        assert_allclose(getattr(first.score, part), expected, atol=1e-8 * np.abs(expected).max())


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
    fast = source.sample_for(parameters)
    assert fast.windows is not None
    exact = expectations(parameters, source.exact, moments=True)
    assert_same(expectations(parameters, fast, moments=True), exact)
    assert loglike(parameters, fast) == pytest.approx(exact.loglike, rel=1e-10)


def test_a_slowly_forgetting_model_takes_the_exact_pass():
    _, source = setting([3000], channels=1, order=1)
    slow = Parameters(np.zeros((1, 3)), np.array([[0.999]]), np.array([[1e-5]]), np.eye(1))
    assert source.sample_for(slow).windows is None


def test_the_size_of_a_compressed_sample_does_not_grow_with_the_data():
    def size(lengths):
        parameters, source = setting(lengths)
        return len(pickle.dumps(source.sample_for(parameters)))

    assert size([40000]) < 1.01 * size([4000])
    assert size([8] * 400) < 1.01 * size([8] * 100)


def test_pseudo_trials_agree_with_real_ones(monkeypatch):
    parameters, source = setting([6] * 40)
    assert source.exact.batches[0].columns < 40
    monkeypatch.setattr(batches, "_MAX_SCATTER_SIDE", 0)
    plain = Source(source.recording).exact
    assert plain.batches[0].columns == 40
    assert_same(*(expectations(parameters, s, moments=True) for s in (source.exact, plain)))


def test_streamed_blocks_agree_with_one_stored_pass(monkeypatch):
    parameters, source = setting([150, 150, 97], gaps=[(0, slice(30, 35), 0), (2, 64, 1)])
    whole = expectations(parameters, source.exact, moments=True)
    outputs = (signals.smoothed_signal, signals.smoothed_variance)
    expected = [np.vstack(output(parameters, source)) for output in outputs]
    monkeypatch.setattr(sweeps, "BLOCK_ELEMENTS", 1)
    monkeypatch.setattr(batches, "_STORED_ELEMENTS", 0)
    sample = Source(source.recording).exact
    assert all(isinstance(batch, batches.StreamedBatch) for batch in sample.batches)
    assert_same(expectations(parameters, sample, moments=True), whole)
    for output, values in zip(outputs, expected, strict=True):
        assert_allclose(np.vstack(output(parameters, source)), values, atol=1e-12)


def test_the_m_step_is_the_textbook_one():
    rng = np.random.default_rng(1)
    coefs, sigma, noise = dense.random_system(rng, 2, 1)
    source = Source(Recording([rng.normal(size=(12, 2))], "n"))
    data = source.recording.read(*source.recording.whole_trials)
    mean, cov = dense.smooth(data, coefs, sigma, noise)
    second = (cov + np.outer(mean, mean)).reshape(12, 2, 12, 2)
    past, now, cross = (
        sum(second[t + i, :, t + j] for t in range(11)) for i, j in [(0, 0), (1, 1), (1, 0)]
    )
    transition = cross @ np.linalg.inv(past)
    left = (data - mean).T @ (data - mean) + np.einsum("titj->ij", cov.reshape(12, 2, 12, 2))

    current = Parameters(np.zeros((2, 0)), coefs[0], sigma, noise)
    expected = expectations(current, source.exact, moments=True)
    updated = maximization(current, expected.transition_score, expected)
    assert_allclose(updated.stacked, transition, rtol=1e-9)
    assert_allclose(updated.sigma, (now - transition @ cross.T) / 11, rtol=1e-9)
    assert_allclose(updated.noise, left / 12, rtol=1e-9)


def test_whittle_information_approaches_the_hessian_on_a_long_series():
    coefs, sigma, noise = dense.random_system(np.random.default_rng(2), 2, 2)
    data = NoisyVARProcess(coefs, sigma, noise).simulate(400_000, rng=3).to_numpy()
    source = Source(Recording([data]))
    scale = source.recording.scaling.channel
    units = np.outer(scale, scale)
    stacked = np.hstack(list(coefs * scale / scale[:, None]))
    truth = Parameters(np.zeros((2, 1)), stacked, sigma / units, noise / units)
    structure = Structure(2, 2, 1, (0, 1), diagonal_noise=False)
    objective = Objective(Problem.unconstrained(structure, False), source.sample_for(truth))
    point = objective.at(structure.pack(truth))
    information = fisher_information(structure, point.theta, objective.sample)
    size = np.sqrt(np.outer(information.diagonal(), information.diagonal()))
    assert_allclose(-objective.hessian(point) / size, information / size, atol=0.03)


def test_the_penalty_has_its_documented_value_and_gradient():
    coefs, sigma, noise = dense.random_system(np.random.default_rng(4), 3, 2)
    structure = Structure(3, 2, 0, (0, 1, 2), diagonal_noise=False)
    theta = structure.pack(Parameters(np.zeros((3, 0)), np.hstack(list(coefs)), sigma, noise))
    penalty = Problem.unconstrained(structure, True).penalty
    value, gradient = penalty(theta)
    correlation = sigma / np.sqrt(np.outer(sigma.diagonal(), sigma.diagonal()))
    sizes = np.log(np.linalg.det(np.array([sigma, correlation, noise])))
    ridge = (coefs[0] ** 2).sum() + 4 * (coefs[1] ** 2).sum()
    assert value == pytest.approx(sizes @ [0.25, 2, 0.5] - ridge / 2)
    steps = 1e-6 * np.eye(len(theta))
    numeric = [(penalty(theta + step)[0] - penalty(theta - step)[0]) / 2e-6 for step in steps]
    assert_allclose(gradient, numeric, atol=1e-6)
    as_matrices = penalty.added_to(structure.unpack(0 * theta), structure.unpack(theta))
    assert_allclose(structure.gradient(theta, as_matrices), numeric, atol=1e-6)
