import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import smkem
from smkem import theory

EXAMPLE = smkem.paper.reference_systems()["paper AR(1)"]


def test_a_level_is_a_multiple_of_the_signals_variance():
    table = theory.noise_effects(EXAMPLE, [0, 6.25 * (1 - 0.9**2)], channels="Y")
    same = smkem.NoisyVARProcess(EXAMPLE.coefs, EXAMPLE.sigma_u, [0, 6.25]).observed()
    false, true = same.granger()["gc"]
    assert_allclose(table["false_gc"], [0, 0, false, 0])
    assert_allclose(table["lost_gc"], [0, 0, 0, 2.373467 - true], atol=1e-6)
    assert_allclose(table["lost_share"], [np.nan, 0, np.nan, 1 - true / 2.373467], atol=1e-6)
    assert_allclose(table["observed_peak"].iloc[2:], same.granger_spectrum().max())


def test_noise_on_the_target_hides_causality_but_invents_none():
    table = theory.noise_effects(EXAMPLE, channels=["X"])
    assert (table["false_gc"] == 0).all()
    assert (np.diff(table["lost_share"].dropna()) > 0).all()


def test_the_plot_shows_the_table():
    table = theory.noise_effects(EXAMPLE, [0, 0.1, 1])
    figure = smkem.plot_noise_effects(table)
    (made_up,), (hidden,) = (ax.lines for ax in figure.axes)
    assert (made_up.get_label(), hidden.get_label()) == ("X to Y", "Y to X")
    assert_allclose(made_up.get_ydata(), table["false_gc"].iloc[::2])
    assert_allclose(hidden.get_ydata(), 100 * table["lost_share"].iloc[1::2])
    assert smkem.plot_noise_effects(table, axes=figure.axes) is figure
    plt.close(figure)


def test_bad_requests_are_named():
    with pytest.raises(ValueError, match="levels"):
        theory.noise_effects(EXAMPLE, [-1])
    with pytest.raises(ValueError, match="one channel"):
        theory.noise_effects(smkem.NoisyVARProcess([[0.5]], [1]))
    with pytest.raises(ValueError, match="noise_effects returns"):
        smkem.plot_noise_effects(EXAMPLE.granger())
