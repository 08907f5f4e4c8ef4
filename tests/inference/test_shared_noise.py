"""In data too short to choose the noise, a link that shared noise explains is inconclusive."""

import numpy as np
import pytest

import smkem
from smkem._inference.shared_noise import REASON

pytestmark = pytest.mark.filterwarnings("ignore::smkem.SmkemWarning")
COEFS = [[[0.55, 0.25], [0, 0.55]], [[-0.8, 0], [0, -0.8]]]
ABSENT, REAL = ("y1", "y2"), ("y2", "y1")


def fits(correlation, count, **options):
    scale = np.sqrt([0.6, 3])
    noise = np.array([[1, correlation], [correlation, 1]]) * np.outer(scale, scale)
    system = smkem.NoisyVARProcess(COEFS, [1, 1], noise)
    return [
        smkem.NoisyVAR(system.simulate(300, rng=seed), **options).fit(tolerance=1e-3)
        for seed in range(count)
    ]


def test_most_false_links_become_inconclusive_and_the_real_one_stays(tmp_path):
    results = fits(0.7, 10)
    tables = [each.granger() for each in results]
    false = [table.loc[ABSENT] for table in tables if table["pvalue_adj"][ABSENT] < 0.05]
    objected = [row for row in false if row["reason"] == REASON]
    assert len(false) >= 3
    assert len(objected) > len(false) / 2
    assert {row["verdict"] for row in objected} == {"inconclusive"}
    # In 300 points the true model's own test misses the real link now and then.
    assert sum(table["verdict"][REAL] in ("link", "hidden by noise") for table in tables) >= 8

    first = next(n for n, table in enumerate(tables) if table["reason"][ABSENT] == REASON)
    results[first].save(tmp_path / "fit.npz")
    loaded = smkem.NoisyVARResults.load(tmp_path / "fit.npz")
    assert loaded.granger()["reason"][ABSENT] == REASON


@pytest.mark.parametrize(("correlation", "options"), [(0, {}), (0.7, {"noise": "white"})])
def test_no_objection_to_independent_noise_or_to_noise_that_was_given(correlation, options):
    for results in fits(correlation, 3, **options):
        assert REASON not in set(results.granger()["reason"])
