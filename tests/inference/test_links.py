"""The test of a link: rhythms in the noise, the curve from the plain VAR, and series in levels."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, signal

import smkem
from smkem import NoisyVAR, NoisyVARProcess
from smkem.noise import Peak, White

OSCILLATOR = smkem.paper.reference_systems()["oscillator"]
REAL, ABSENT = ("Y", "X"), ("X", "Y")


@pytest.fixture(scope="module")
def series():
    return OSCILLATOR.simulate(3000, rng=0).reset_index(drop=True)


def links(data, **options):
    return NoisyVAR(data, **options).fit().granger(sensitivity=False)


@pytest.mark.slow
def test_a_rhythm_in_the_causes_sensor_makes_no_link():
    """At a level of 5%, three or more of eight has a chance of 0.6%."""
    noise = [White(variance=[0.8, 2]), Peak(0.06, 0.01, channels="Y", variance=3)]
    system = NoisyVARProcess(OSCILLATOR.coefs, [1, 1], noise=noise, names=["X", "Y"])
    tables = [links(system.simulate(8000, rng=seed)) for seed in range(8)]
    assert all(table["plain_pvalue"][ABSENT] < 0.05 for table in tables)
    assert sum(table["pvalue"][ABSENT] < 0.05 for table in tables) <= 2
    assert all(table["pvalue"][REAL] < 0.05 for table in tables)


def test_a_link_that_noise_cancels_in_the_plain_var_is_hidden():
    shocks, noise = [[1, 0.6], [0.6, 1]], [4, 1]

    def plain_coefficient(link):
        coefs = np.array([[0.9, link], [0, 0.9]])
        cov = linalg.solve_discrete_lyapunov(coefs, shocks)
        return (coefs @ cov @ np.linalg.inv(cov + np.diag(noise)))[0, 1]

    coefs = [[0.9, optimize.brentq(plain_coefficient, -0.2, 0)], [0, 0.9]]
    for variances, verdicts in [
        (noise, ["made up by noise", "hidden by noise"]),
        ([0, 0], ["no link", "link"]),
    ]:
        data = NoisyVARProcess(coefs, shocks, variances, names=["X", "Y"]).simulate(50_000, rng=0)
        table = NoisyVAR(data, 1).fit().granger(alpha=0.01, sensitivity=False)
        assert table.loc[[ABSENT, REAL], "verdict"].tolist() == verdicts


def test_a_smooth_spectrum_has_no_rhythms():
    red = signal.lfilter([1], [1, -0.9], np.random.default_rng(0).normal(size=(8000, 2)), axis=0)
    assert "rhythms" not in NoisyVAR(red).fit().assumptions["used"]["tests"]


@pytest.mark.parametrize("band", [None, (0.05, 0.4)])
@pytest.mark.slow
def test_the_statistic_falls_from_the_plain_vars_as_the_bound_rises(series, band):
    bounds = 0, 1e-4, 0.05, 0.2, 0.9
    curve = [links(series, max_noise=x, band=band)["statistic"][ABSENT] for x in bounds]
    assert curve[1] == pytest.approx(curve[0], rel=0.15)
    assert curve[1] > curve[2] > curve[3] > curve[4]


@pytest.mark.slow
def test_a_channels_sign_changes_nothing(series):
    table, flipped = (NoisyVAR(series * sign).fit().granger() for sign in ([1, 1], [1, -1]))
    numbers = ["gc", "statistic", "noise_needed"]
    assert_allclose(flipped[numbers], table[numbers], rtol=0.02, atol=1e-4)
    assert flipped[["verdict", "survives"]].equals(table[["verdict", "survives"]])


def test_an_infinite_share_is_over_ninety_percent(series):
    summary = NoisyVAR(series).fit().granger_summary()
    assert "over 90%" in " ".join(str(summary).split())
    assert r"over 90\%" in summary.as_latex()


def test_a_step_of_preparation_that_removes_a_link_is_named():
    rng = np.random.default_rng(0)
    wave = 3 * np.sin(np.pi * (np.arange(200)[:, None] - [0, 1]) / 6)
    values = signal.lfilter([1], [1, -0.5], rng.normal(size=(200, 2)), axis=0) + wave
    table = NoisyVAR(values, seasonal=12).fit().granger()
    row = table.loc[table["plain_pvalue"].idxmin()]
    assert (row["verdict"], row["plain_pvalue"] < 1e-3) == ("inconclusive", True)
    assert row["reason"].endswith("seasonal means")


@pytest.mark.filterwarnings("ignore::smkem.UnitRootWarning")
@pytest.mark.slow
def test_noisy_walks_keep_their_level_and_their_link():
    """At a level of 5%, four or more of twelve has a chance of 0.2%."""
    tables = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        steps = rng.normal(size=(400, 2))
        steps[1:, 1] += 0.9 * steps[:-1, 0]
        tables.append(links(steps.cumsum(axis=0) + [0.8, 0.3] * rng.normal(size=(400, 2))))
    assert sum(table["pvalue"]["y2", "y1"] < 0.05 for table in tables) <= 3
    assert sum(table["pvalue"]["y1", "y2"] < 0.05 for table in tables) >= 10


@pytest.mark.parametrize("order", [2, None])
@pytest.mark.slow
def test_the_level_holds(order):
    """At a true rate of 5%, 7 or more of 40 have a chance of 0.3%."""
    fits = (NoisyVAR(OSCILLATOR.simulate(50, 100, rng=seed), order).fit() for seed in range(40))
    assert sum(fit.test_causality(caused="Y", causing="X").pvalue < 0.05 for fit in fits) < 7
