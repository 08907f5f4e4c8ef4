"""Bands, and work that is shared among processes."""

import os
import signal
import subprocess
import sys

import joblib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import smkem
from smkem import NoisyVAR, NoisyVARProcess
from smkem._inference import bands, percentiles
from smkem._parallel import parallel_map, working

pytestmark = pytest.mark.filterwarnings("ignore::smkem.ResidualWarning")

SYSTEM = NoisyVARProcess([[0.7, 0.4], [0, -0.8]], [1, 1], [0.3, 0.5], names=["X", "Y"])
# Its links are tested in neighbourhoods.
NETWORK = NoisyVARProcess(0.7 * np.eye(7) + 0.2 * np.eye(7, k=-1), np.ones(7), np.ones(7))
FREQS = [0.1, 0.4]


@pytest.fixture(scope="module")
def results():
    return NoisyVAR(SYSTEM.simulate(10, 600, rng=0), 1).fit()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "draws"), [("posterior", 300), ("normal", 300), ("trials", 80), ("parametric", 80)]
)
def test_on_ample_data_every_method_agrees_with_the_delta_method(results, method, draws):
    def spectrum(params):
        return results.model.smooth(params).granger_spectrum(FREQS)["Y", "X"].to_numpy()

    steps = np.diag(results.bse) * 1e-3
    slopes = [(spectrum(results.params + s) - spectrum(results.params)) / s.sum() for s in steps]
    error = np.sqrt(np.diag(np.transpose(slopes) @ results.cov_params().to_numpy() @ slopes))
    found = results.granger_bands(FREQS, method=method, draws=draws, alpha=0.3173, rng=0)
    assert found.converged
    assert found.lower.columns.equals(results.granger_spectrum().columns)
    # A percentile of 80 draws is off by about 0.17 standard errors; allow three times that.
    for limit, sign in ((found.lower, -1), (found.upper, 1)):
        assert_allclose((limit["Y", "X"] - spectrum(results.params)) / error, sign, atol=0.5)


def test_the_band_of_an_absent_link_reaches_zero_and_is_drawn(results):
    found = results.granger_bands(periods=[3, 5, 9], alpha=0.01, rng=0)
    assert (found.lower["X", "Y"] == 0).all()
    assert (found.lower["Y", "X"] > 0).all()
    figure = results.plot_granger(found, truth=SYSTEM)
    assert all(ax.collections for ax in figure.axes if ax.lines)
    plt.close(figure)


def test_failed_replicates_are_counted(results, monkeypatch):
    refit, calls = bands._refit, iter(range(100))
    monkeypatch.setattr(bands, "_refit", lambda *a: None if next(calls) < 3 else refit(*a))
    with pytest.warns(smkem.ConvergenceWarning, match="3 of 20"):
        found = results.granger_bands(FREQS, method="trials", draws=20, alpha=0.2, rng=0)
    assert (found.failed, found.draws, found.converged) == (3, 17, False)


@pytest.mark.parametrize("draws", [39, 60, 200])
def test_limits_hold_their_share_however_few_the_draws(draws):
    # For uniform draws, the chance that a further one falls between two limits is their distance.
    uniform = np.random.default_rng(0).random((draws, 20_000))
    lower, upper = percentiles.percentile_limits(uniform, 0.05)
    assert (upper - lower).mean() == pytest.approx(0.95, abs=0.001)


def test_too_few_draws_for_the_level_give_a_warning(results):
    with pytest.warns(smkem.ConvergenceWarning, match="at least 39 draws, so those from 38"):
        results.granger_bands(FREQS, method="trials", draws=38, rng=0)
    assert results.granger_bands(FREQS, method="trials", draws=39, rng=0).draws == 39


def seeded_work(model, n_jobs):
    results = model.fit()
    return [
        results.granger(n_jobs=n_jobs),
        NoisyVAR(NETWORK.simulate(2000, rng=0), 1).fit().granger(n_jobs=n_jobs),
        model.select_order(2, n_jobs=n_jobs).ics,
        *(
            results.granger_bands(FREQS, method=method, draws=20, rng=1, n_jobs=n_jobs).upper
            for method in bands.METHODS
        ),
    ]


@pytest.mark.filterwarnings("ignore::smkem.ConvergenceWarning")
@pytest.mark.slow
def test_processes_and_a_dask_cluster_give_the_same_seeded_results(results):
    distributed = pytest.importorskip("distributed")
    alone, shared = (seeded_work(results.model, n_jobs) for n_jobs in (1, 2))
    settings = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with (
        distributed.LocalCluster(host="127.0.0.1", **settings) as cluster,
        distributed.Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        remote = seeded_work(results.model, -1)
    for expected, *others in zip(alone, shared, remote, strict=True):
        for other in others:
            assert_frame_equal(other, expected, rtol=1e-7)


def test_tasks_run_on_one_blas_thread_and_show_progress(capsys):
    from threadpoolctl import threadpool_info

    def threads(_):
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with working(progress=True):
        assert parallel_map(threads, [0, 1], "Work") == [{1}, {1}]
    assert "Work" in capsys.readouterr().err


@pytest.mark.skipif(os.name != "posix", reason="sends a POSIX signal")
def test_ctrl_c_ends_the_work_and_its_workers():
    code = """
import os, signal, time
from smkem._parallel import parallel_map, working
signal.signal(signal.SIGINT, signal.default_int_handler)
def wait(_):
    os.write(1, b"%d\\n" % os.getpid())
    time.sleep(600)
try:
    with working(None, n_jobs=2):
        parallel_map(wait, range(8), "")
except KeyboardInterrupt:
    print("interrupted")
"""
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE, text=True) as run:
        workers = [int(run.stdout.readline()) for _ in range(2)]
        run.send_signal(signal.SIGINT)
        assert run.communicate(timeout=120)[0].strip() == "interrupted"
    for worker in workers:
        with pytest.raises(ProcessLookupError):
            os.kill(worker, 0)


@pytest.mark.slow
def test_bands_cover_on_the_papers_ridge():
    system = smkem.paper.reference_systems()["paper AR(2)"]
    truth, held = system.granger_spectrum()["Y", "X"].iloc[::16], []
    for seed in range(100, 120):
        with pytest.warns(smkem.WeakIdentificationWarning):
            results = NoisyVAR(system.simulate(50, 100, rng=seed), 2, fs=system.fs).fit()
        found = results.granger_bands(truth.index, draws=100, rng=seed)
        held.append(truth.between(found.lower["Y", "X"], found.upper["Y", "X"]).mean())
    assert np.mean(held) > 0.85
