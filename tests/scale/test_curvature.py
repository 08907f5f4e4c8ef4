"""The routes for many channels, against differences and against dense matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from smkem import NoisyVAR, noise
from smkem._estimation.implicit import ImplicitCurvature
from smkem._estimation.objective import Inverse, Objective, invert_in_place
from smkem._estimation.starts import Starts
from smkem._likelihood.whittle import stability_barrier
from smkem._spectral import companion

NOISES = {
    "white": {},
    "shared": {"noise_cov_type": "unstructured", "noiseless": "y3"},
    "diagonal": {"error_cov_type": "diagonal"},
    "flexible": {
        "noise": [
            noise.Colored(),
            noise.Common(channels=["y1", "y4", "y6"]),
            noise.Peak(0.1, channels=["y2"]),
        ]
    },
}


@pytest.fixture(params=NOISES)
def standing(request, small_network):
    setup = NoisyVAR(small_network[1], 2, **NOISES[request.param])._setup
    theta = Starts(setup.structure, setup.spectral).with_noise(0.6)
    theta += 0.01 * np.random.default_rng(0).normal(size=len(theta))
    objective = Objective.near(setup.structure, setup.spectral)
    return objective, objective.at(objective.structure.constrain(theta))


def test_the_gradient_is_the_slope_of_the_value(standing):
    objective, point = standing
    for move in 1e-6 * np.random.default_rng(1).normal(size=(3, len(point.parameters.theta))):
        rise = (
            objective.at(point.parameters.theta + move).value
            - objective.at(point.parameters.theta - move).value
        )
        assert rise / 2 == pytest.approx(point.gradient @ move, rel=1e-5)


def test_the_information_is_its_definition(standing):
    objective, point = standing
    structure, freqs = objective.structure, np.array([0.02, 0.11, 0.3, 0.47])
    weights = np.arange(1.0, 5)

    def density(theta):
        return sum(blocks.spectrum(freqs) for blocks in structure.at(theta).blocks)

    inverse = np.linalg.inv(density(point.parameters.theta))
    steps = 1e-6 * np.eye(structure.size)
    slopes = [
        inverse @ (density(point.parameters.theta + h) - density(point.parameters.theta - h)) / 2e-6
        for h in steps
    ]
    expected = np.einsum("f,afij,bfji->ab", weights, slopes, slopes, optimize=True).real
    spectra = objective.sufficient.spectra(point.parameters, freqs)
    assert_allclose(spectra.information(inverse, weights), expected, atol=1e-6 * expected.max())


def test_the_implicit_curvature_is_the_matrix(standing, monkeypatch):
    def on_the_grid(sample, evaluation):
        return evaluation.spectra, sample.periodogram.weights @ sample.periodogram.even

    monkeypatch.setattr(type(standing[0].sufficient), "coarse_spectra", on_the_grid)
    move = np.random.default_rng(2).normal(size=len(standing[1].gradient))
    expected = standing[0].curvature(standing[1]) @ move
    found = ImplicitCurvature(*standing).times(move)
    assert_allclose(found, expected, atol=1e-4 * np.abs(expected).max())


def test_the_barrier_has_the_roots_of_the_companion_matrix(standing):
    structure = standing[0].structure.with_order(7)
    theta = np.random.default_rng(3).normal(scale=0.03, size=structure.size)
    radius = np.abs(np.linalg.eigvals(companion(structure.at(theta).coefs))).max()
    theta[structure.coef_positions] *= (0.999 / radius) ** np.arange(1, 8)[:, None, None]

    def barrier(values):
        distances = 1 - np.abs(np.linalg.eigvals(companion(structure.at(values).coefs)))
        return np.sum(np.log(0.02 / distances[distances < 0.02]) ** 2)

    loss, gradient = stability_barrier(structure.at(theta), 0.02)
    move = 1e-8 * np.random.default_rng(4).normal(size=len(theta))
    assert loss == pytest.approx(barrier(theta))
    assert gradient @ move == pytest.approx(
        (barrier(theta + move) - barrier(theta - move)) / 2, 1e-4
    )


@pytest.mark.parametrize("fixed", [{}, {"L1.y2.y5": 0, "L2.y1.y1": -0.3}])
@pytest.mark.filterwarnings("ignore::smkem.ResidualWarning")
def test_conjugate_gradients_reach_the_optimum_without_the_matrix(
    small_network, monkeypatch, fixed
):
    model = NoisyVAR(small_network[1], 2)
    dense = model.fit_constrained(fixed)
    monkeypatch.setattr("smkem._estimation.ascent._FACTORED_PARAMETERS", 0)
    monkeypatch.delattr("smkem._estimation.ascent.DenseCurvature")
    implicit = model.fit_constrained(fixed)
    assert implicit.converged
    assert_allclose(implicit.params, dense.params, atol=1e-4)


def test_the_list_of_moves_is_the_textbook_bfgs_update():
    rng = np.random.default_rng(0)
    hessian, matrix = (np.cov(rng.normal(size=(6, 20))) for _ in range(2))
    inverse = Inverse(matrix.dot)
    for move, gradient in rng.normal(size=(4, 2, 6)):
        change = hessian @ move
        inverse.update(move, gradient, gradient - change)
        keep = np.eye(6) - np.outer(move, change) / (move @ change)
        matrix = keep @ matrix @ keep.T + np.outer(move, move) / (move @ change)
        assert_allclose(inverse.times(gradient), matrix @ gradient)


def test_inverting_in_place():
    matrix = np.cov(np.random.default_rng(0).normal(size=(300, 900)))
    assert_allclose(invert_in_place(np.array(matrix, order="F")), np.linalg.inv(matrix), atol=1e-10)
    indefinite = np.array([[1.0, 2], [2, 1]])
    assert_allclose(
        invert_in_place(np.array(indefinite, order="F")), np.linalg.inv([[2, 1], [1, 2]])
    )
