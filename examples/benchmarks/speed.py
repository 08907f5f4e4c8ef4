"""Time this package beside an earlier release and beside other tools, on the same data.

Times are the processor's, with one BLAS thread. ``--released`` is a checkout of that release.
"""

import argparse
import json
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import resonant
import study
from statsmodels.datasets import macrodata
from statsmodels.tsa.statespace.varmax import VARMAX
from threadpoolctl import threadpool_limits

import smkem

OSCILLATOR = study.REFERENCE["oscillator"]
# Of a job's limit, at most this many seconds go to imports.
STARTING = 10


def timed(function, repeats=1):
    """The median time, and the last result."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        result = function()
        times.append(time.process_time() - start)
    return float(np.median(times)), result


def row(work, ours, other=np.nan, note="", *, stopped=False):
    ratio = "" if np.isnan(other) else f"{'over ' * stopped}{other / ours:.2g}"
    if ratio and other / ours >= 10:
        ratio = f"{'over ' * stopped}{other / ours:.0f}"
    return {"work": work, "smkem (s)": ours, "other (s)": other, "ratio": ratio, "note": note}


def job(options, name, data, tool="smkem", order=None, tests=True, **keywords):
    """What speed_jobs.py reports, or what the log holds of it."""
    key, known = f"{tool}: {name}", {}
    if options.log and options.log.exists():
        known = dict(json.loads(line) for line in options.log.read_text().splitlines())
    if key in known:
        return known[key]
    environment, limit = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}, 0
    if tool != "smkem":
        limit = options.limit
    if tool == "released":
        if options.released is None:
            return {"seconds": np.nan}
        environment["PYTHONPATH"], tool = str(options.released.resolve()), "smkem"
    settings = {"tool": tool, "order": order, "tests": tests, "limit": limit} | keywords
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "data.pickle")).write_bytes(pickle.dumps(data))
        script = Path(__file__).with_name("speed_jobs.py")
        command = [sys.executable, script, file, json.dumps(settings)]
        done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=False)
    if done.returncode == -signal.SIGXCPU:
        found = {"seconds": float(limit - STARTING), "stopped": True}
    else:
        done.check_returncode()
        found = json.loads(done.stdout)
    if options.log:
        with options.log.open("a") as log:
            log.write(json.dumps([key, found]) + "\n")
    return found


def compared(work, ours, other, note=""):
    stopped = other.get("stopped", False)
    note = "; ".join(filter(None, [note, "the other was stopped" * stopped]))
    return row(work, ours["seconds"], other["seconds"], note, stopped=stopped)


def against_varmax(options):
    for nobs in (300, 5000, 100_000):
        if nobs > options.longest:
            continue
        data = OSCILLATOR.simulate(nobs, rng=0).to_numpy()
        ours, fit = timed(lambda data=data: smkem.NoisyVAR(data, 2).fit(penalty=None), 5)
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
    ours, other = (job(options, "neural", noisy, tool, 7, False) for tool in ("smkem", "released"))
    work = "neural model, 1.2 million points, order 7, against the release"
    yield compared(work, ours, other, f"peak memory {ours['memory'] / 1e6:.0f} MB")


def network(channels, number=0, order=2):
    """Which links are real, and 100 trials of 200 points.

    Each channel is an oscillator that one or two others drive, under noise of 5% to 100% of it.
    """
    rng = np.random.default_rng([channels, number, 1])
    while True:
        radius, angle = rng.uniform(0.6, 0.9, channels), rng.uniform(0.3, 2.2, channels)
        coefs = np.zeros((order, channels, channels))
        coefs[0], coefs[1] = np.diag(2 * radius * np.cos(angle)), np.diag(-(radius**2))
        for caused in range(channels):
            others = np.delete(np.arange(channels), caused)
            for causing in rng.choice(others, rng.integers(1, 3), replace=False):
                size = rng.choice([-1, 1]) * rng.uniform(0.1, 0.3)
                coefs[rng.integers(order), caused, causing] = size
        companion = np.vstack([np.hstack(coefs), np.eye((order - 1) * channels, order * channels)])
        if np.abs(np.linalg.eigvals(companion)).max() < 0.97:
            system = study.with_unequal_noise(coefs, np.eye(channels), rng)
            trials = system.simulate(200, 100, rng=rng).to_numpy().reshape(100, 200, channels)
            return coefs.any(axis=0), trials


def findings(real, *found):
    """Pooled over networks, if ``real`` is a stack of them."""
    if "pvalues" not in found[0]:
        return ""
    called = np.array([each["pvalues"] for each in found]).reshape(real.shape) < 0.05
    links = real & ~np.eye(real.shape[-1], dtype=bool)
    return f"false links {called[~real].mean():.1%}, power {called[links].mean():.0%}"


def networks(options):
    for channels in (16, 32):
        (real, trials), name = network(channels), f"{channels} channels"
        ours = job(options, name, trials, order=2)
        work = f"{name}: fit and {channels * (channels - 1)} tests"
        released = job(options, name, trials, "released", 2, tests=False)
        note = f"the fit takes {ours['fit']:.1f} s; {findings(real, ours)}"
        yield compared(f"{work}, against the release's fit alone", ours, released, note)


def peers(options):
    for channels in (16, 32):
        (real, trials), name = network(channels), f"{channels} channels"
        ours, plain, pairwise = (
            job(options, name, trials, tool, 2) for tool in ("smkem", "statsmodels", "mne")
        )
        yield compared(f"{name}, against statsmodels' VAR", ours, plain, findings(real, plain))
        note = ""
        if "sizes" in pairwise:
            sizes, links = np.array(pairwise["sizes"]), real & ~np.eye(channels, dtype=bool)
            largest = sizes >= np.sort(sizes, axis=None)[-links.sum()]
            note = (
                f"no test; of its {links.sum()} largest values {(largest & ~real).sum()} are false"
            )
        yield compared(f"{name}, against mne-connectivity", ours, pairwise, note)


def against_dynamax(options):
    for channels in (16, 32):
        trials, name = network(channels)[1], f"{channels} channels"
        ours, other = (job(options, name, trials, tool, 2) for tool in ("smkem", "dynamax"))
        yield compared(f"{name}, against one EM iteration of dynamax", ours, other)


def whole_cap(options):
    (real, trials), half = network(64), job(options, "32 channels", network(32)[1], order=2)
    ours = job(options, "64 channels", trials, order=2)
    note = (
        f"{ours['seconds'] / half['seconds']:.0f} times 32 channels; the fit takes "
        f"{ours['fit']:.0f} s; peak memory {ours['memory'] / 1e9:.1f} GB; {findings(real, ours)}"
    )
    yield row("64 channels: fit and 4,032 tests", ours["seconds"], note=note)


def level(options):
    for channels, count in ((16, options.networks), (32, max(options.networks // 4, 1))):
        real, found = [], []
        for number in range(count):
            links, trials = network(channels, number)
            real.append(links)
            found.append(
                job(options, f"{channels} channels" + f" {number}" * bool(number), trials, order=2)
            )
        seconds = float(np.median([each["seconds"] for each in found]))
        work = f"{channels} channels: the median of {count} networks"
        yield row(work, seconds, note=findings(np.array(real), *found))


def default_level(options):
    """The default call, with pink and shared noise of a fifth of each channel's variance added."""
    real, found = [], []
    for number in range(options.networks):
        links, trials = network(8, number)
        noise = resonant.NOISES["pink and shared"](trials.shape, np.random.default_rng(number))
        real.append(links)
        noisy = trials + noise * np.sqrt(trials.var(axis=(0, 1)) / 5)
        found.append(job(options, f"8 channels, coloured {number}", noisy))
    seconds = float(np.median([each["seconds"] for each in found]))
    work = f"8 channels under coloured noise, all chosen: the median of {len(found)} networks"
    yield row(work, seconds, note=findings(np.array(real), *found))


def choosing(options):
    trials = network(16)[1]
    given = job(options, "16 channels", trials, order=2)
    ours = job(options, "16 channels, all chosen", trials, tests=False)
    note = f"order {ours['order']}; the other is the fit at the true order"
    yield row("16 channels: choose order and noise, and fit", ours["seconds"], given["fit"], note)


def short_trials(options):
    if options.data is None:
        return
    trials = np.load(options.data / "bsmart_trials.npz")["data"]
    ours, other = (job(options, "BSMART", trials, tool) for tool in ("smkem", "released"))
    note = f"order {ours['order']}; choosing and fitting take {ours['fit']:.0f} s"
    yield compared(
        "BSMART, 15 channels: order, fit and 210 tests, against the release", ours, other, note
    )


def awkward_data():
    """By name: data, the order, and whether bands are drawn in place of tests."""
    rng = np.random.default_rng(0)
    yield "bands on white noise", rng.standard_normal((500, 2)), 2, True
    lengths = rng.integers(10, 60, 300)
    yield (
        "300 trials of 10 to 59 points",
        [OSCILLATOR.simulate(n, rng=rng) for n in lengths],
        2,
        False,
    )
    gapped = OSCILLATOR.simulate(20_000, rng=rng).to_numpy()
    gapped = np.where(rng.random(gapped.shape) < 0.02, np.nan, gapped)
    yield "20,000 points, 2% of them missing", gapped, 2, False
    yield "order 20 for 2, 2,000 points", OSCILLATOR.simulate(2000, rng=rng), 20, False


def cliffs(options):
    for name, data, order, bands in awkward_data():
        ours, other = (
            job(options, name, data, tool, order, "bands" if bands else True)
            for tool in ("smkem", "released")
        )
        yield compared(f"{name}, against the release", ours, other)


def eeg(options):
    if options.data is None:
        return
    sample = np.load(options.data / "eeg_sample.npz")
    values, names = sample["data"].astype(float), sample["channels"].tolist()
    pair = values[:, [names.index(name) for name in ("FPz", "PO7")]]
    released = job(options, "EEG, raw", pair, "released")
    filtered = mne.filter.filter_data(pair.T, 128, 1, 40, verbose="error").T
    for name, data in (("raw", pair), ("1 to 40 Hz", filtered), ("8 channels", values[:, ::2])):
        ours = job(options, f"EEG, {name}", data)
        work = f"EEG, {name}, all chosen, against the release on two raw channels"
        yield compared(work, ours, released, f"order {ours['order']}")


def economic(options):
    levels = np.log(macrodata.load_pandas().data[["realgdp", "realcons", "realinv"]]).to_numpy()
    # Four markets with heavy tails and correlated returns, of which one leads another a little.
    rng = np.random.default_rng(0)
    returns = 0.01 * rng.standard_t(6, (1900, 4)) @ np.linalg.cholesky(0.4 * np.eye(4) + 0.6).T
    returns[1:, 2] += 0.06 * returns[:-1, 0]
    for name, data, order, keywords in (
        ("three quarterly series in levels, 12 lags", levels, 12, {"integrated": 1}),
        ("four daily returns, 1,900 points, all chosen", returns, None, {}),
        ("their prices, all chosen", (returns + 4e-4).cumsum(axis=0), None, {}),
    ):
        ours = job(options, name, data, order=order, **keywords)
        other = job(options, name, data, "released", order)
        yield compared(f"{name}, against the release", ours, other)


PARTS = {
    part.__name__: part
    for part in (
        against_varmax,
        against_pykalman,
        neural,
        networks,
        peers,
        against_dynamax,
        level,
        default_level,
        whole_cap,
        choosing,
        short_trials,
        eeg,
        economic,
        cliffs,
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--longest", type=int, default=100_000, help="the most points for a peer")
    parser.add_argument("--networks", type=int, default=8, help="of 16 channels, for the level")
    parser.add_argument("--data", type=Path, help="folder of the outside data sets")
    parser.add_argument("--released", type=Path, help="checkout of the release to compare with")
    parser.add_argument("--limit", type=int, default=0, help="stop another tool after so many s")
    parser.add_argument("--log", type=Path, help="keep the long jobs here, and resume from it")
    options = parser.parse_args()
    with warnings.catch_warnings(action="ignore"), threadpool_limits(1):
        smkem.NoisyVAR(OSCILLATOR.simulate(100, rng=0), 2).fit()  # imports are not timed
        rows = [line for name in options.only for line in PARTS[name](options)]
        study.show("Speed", pd.DataFrame(rows).set_index("work"), "{:.3g}")
