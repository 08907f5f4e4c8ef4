"""Time this package beside statsmodels' VARMAX and pykalman, in one process and on the same data.

Times are the processor's, with one BLAS thread, except in the two rows that say "two cores".
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import study
from statsmodels.tsa.statespace.varmax import VARMAX
from threadpoolctl import threadpool_limits

import smkem

OSCILLATOR = study.REFERENCE["oscillator"]


def timed(function, repeats=1, clock=time.process_time):
    """The median time, and the last result."""
    times = []
    for _ in range(repeats):
        start = clock()
        result = function()
        times.append(clock() - start)
    return float(np.median(times)), result


def row(work, ours, other=np.nan, note=""):
    ratio = "" if np.isnan(other) else f"{other / ours:.1f}"
    return {"work": work, "smkem (s)": ours, "other (s)": other, "ratio": ratio, "note": note}


def against_varmax(options):
    for nobs in (300, 5000, 100_000):
        if nobs > options.longest:
            continue
        data = OSCILLATOR.simulate(nobs, rng=0).to_numpy()
        ours, fit = timed(lambda data=data: smkem.NoisyVAR(data, 2).fit(penalty=None), 3)
        peer = VARMAX(data, order=(2, 0), measurement_error=True)
        other, reached = timed(lambda peer=peer: peer.fit(maxiter=2000, disp=0, cov_type="none"))
        note = f"log-likelihood {fit.llf:.4f} against {reached.llf:.4f}"
        note += "" if reached.mle_retvals["converged"] else ", where VARMAX did not converge"
        yield row(f"oscillator, {nobs:,} points, against VARMAX", ours, other, note)


def against_pykalman(options):
    from pykalman import KalmanFilter

    data = OSCILLATOR.simulate(min(5000, options.longest), rng=0).to_numpy()
    results = smkem.NoisyVAR(data, 2, trend="n").fit()
    fitted = results._solution.fitted

    def iteration():
        point = fitted.objective.at(fitted.theta, moments=True)
        expected = point.expected
        steps = zip(fitted.problem.structure.parts, expected.scores, expected.moments, strict=True)
        return [p.component.em_step(point.theta[p.span], *e, 1.0, False) for p, *e in steps]

    results.model.update(results.params)
    peer = KalmanFilter(
        results.model["transition"],
        results.model["design"],
        np.pad(results.sigma_u, (0, 2)),
        results.noise_cov,
    )
    learnt = ["transition_matrices", "transition_covariance", "observation_covariance"]
    other, _ = timed(lambda: peer.em(data, n_iter=1, em_vars=learnt))
    work = f"one EM iteration, {len(data):,} points, against pykalman"
    yield row(work, timed(iteration, 50)[0], other, "compression, done once a fit, not counted")


def neural(options):
    noisy = smkem.paper.simulate_columns(rng=0)[1].to_numpy().reshape(200, 6000, 2)
    whole, results = timed(lambda: smkem.NoisyVAR(noisy, 7).fit(), 3)
    tenth, _ = timed(lambda: smkem.NoisyVAR(noisy[:20], 7).fit(), 3)

    def smoother_pass():
        for trial in noisy:
            peer = VARMAX(trial, order=(7, 0), trend="n", measurement_error=True)
            peer.smooth(results.params[2:], return_ssm=True)

    with tempfile.TemporaryDirectory() as folder:
        np.save(file := Path(folder, "noisy.npy"), noisy)
        child = [sys.executable, __file__, "--peak-memory-of", file]
        note = (
            f"peak memory of a fresh process: {subprocess.check_output(child, text=True).strip()}"
        )
    work = "neural model, 1.2 million points, order 7, against one smoother pass"
    yield row(work, whole, timed(smoother_pass)[0], note)
    yield row("120,000 of those points, against all of them", tenth, whole)


def many_channels(options):
    if options.data is None:
        return
    trials = np.load(options.data / "bsmart_trials.npz")["data"]
    fit, results = timed(lambda: smkem.NoisyVAR(trials, 3).fit(), clock=time.perf_counter)
    tests, table = timed(lambda: results.granger(n_jobs=2), clock=time.perf_counter)
    note = f"the fit takes {fit:.0f} s; {table.attrs['test']} tests"
    yield row("BSMART, 15 channels, order 3: fit and 210 tests, two cores", fit + tests, note=note)


def whole_analysis(options):
    data = study.REFERENCE["paper AR(1)"].simulate(50, 100, rng=0)

    def analyse():
        results = smkem.NoisyVAR(data).fit()
        return results.granger(), results.granger_bands(rng=0, n_jobs=2)

    seconds, _ = timed(analyse, clock=time.perf_counter)
    yield row("paper AR(1): order, fit, tests and bands, two cores", seconds)


def peak_memory():
    """Linux carries ``ru_maxrss`` over from the parent process, so ask for this one's own."""
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


PARTS = {
    part.__name__: part
    for part in (against_varmax, against_pykalman, neural, many_channels, whole_analysis)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--longest", type=int, default=100_000, help="the most points for a peer")
    parser.add_argument("--data", type=Path, help="folder of the outside data sets")
    parser.add_argument("--peak-memory-of", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    with warnings.catch_warnings(action="ignore"), threadpool_limits(1):
        if options.peak_memory_of:
            smkem.NoisyVAR(np.load(options.peak_memory_of), 7).fit()
            print(f"{peak_memory() / 1e6:.0f} MB")
        else:
            smkem.NoisyVAR(OSCILLATOR.simulate(100, rng=0), 2).fit()  # imports are not timed
            rows = [line for name in options.only for line in PARTS[name](options)]
            study.show("Speed", pd.DataFrame(rows).set_index("work"), "{:.3g}")
