"""The paper's analytic claims, each put to a computation.

The closed forms are never their own witness: d', r and a' are taken here from Riccati and Lyapunov
equations, which know nothing of the paper's algebra.
"""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from smkem._notes import number
from smkem._process import NoisyVARProcess
from smkem._spectral import stationary_cov
from smkem._types import FloatArray
from smkem.theory import _solvers
from smkem.theory._exact import cross_covariances, newbold_map, univariate_arma

_CLAIMS = {
    "d' formula": "d' is the root of d' + 1/d' = s that lies inside the unit circle",
    "s bound": "|s| > 2",
    "d' bounds": "d' has the sign of d, and |d'| < |d|",
    "d' as d -> 0": "d' tends to 0 with d",
    "d' as d -> 1": "As d tends to 1, d' tends to 1 + q/2 - (q/2) sqrt(1 + 4/q), for q = "
    "var_eta / var_noise",
    "d' as noise grows": "d' tends to d as q tends to 0",
    "d' as noise fades": "d' tends to 0 as q tends to infinity",
    "r formula": "The formula for r gives the lag-1 autocorrelation of (1 - aB) X",
    "r bounds": "r has the sign of d, and |r| < |d|",
    "r limits": "r tends to 1 with d, and to 0 with d or with b",
    "lag-1 equation": "As printed, the lag-1 autocovariance of (1 - aB) X is var_xi / (1 - r^2)",
    "X is AR(2)": "(1 - rB)(1 - aB) X is white",
    "a' equations": "Given r, (a1', a2') is the invertible solution of the appendix's "
    "two equations",
    "a2' bounds": "a2' has the sign of a d, and |a2'| < |a r| < |a d|",
    "a' as noise grows": "As a and d tend to 1 and var_xi / var_noise to 0, a1' tends to -2 "
    "and a2' to 1",
    "a' as printed": "As a and d tend to 1 and var_xi / var_noise to 0, a1' tends to 1, as printed",
    "a2' as a, d -> 1": "|a2'| tends to 1 with |a| and |d|, at any noise level",
    "a' as noise fades": "a1' and a2' tend to 0 as var_xi / var_noise tends to infinity",
    "a1' and b, fixed ratio": "a1' barely depends on b (from 0.1 to 2, with var_xi / "
    "var_noise fixed)",
    "a2' and b, fixed ratio": "a2' levels off beyond b = 0.5 (with var_xi / var_noise fixed)",
    "a1' and b, fixed noise": "a1' barely depends on b (from 0.1 to 2, with var_noise fixed)",
    "a2' and b, fixed noise": "a2' levels off beyond b = 0.5 (with var_noise fixed)",
    "a2' as b -> 0": "a2' tends to 0 with b",
    "no false link without noise": "Without noise, gamma12(k) is zero at every negative lag",
    "Newbold's map": "Noise convolves gamma12 with a two-sided filter",
    "Newbold's map from P3 and P4": "That filter is 1 / (P3(z) P4(1/z))",
    "false link scales with d'": "Each false term gamma12(-k) carries a factor d'",
    "false link needs a noisy driver": "With no noise on Y, no amount on X makes X cause Y",
    "false link grows with d": "False causality grows as d tends to 1",
    "false covariance grows with noise": "The false term gamma12(-1) grows with the noise on Y",
    "false link grows with noise": "False Granger causality grows with the noise on Y, however "
    "large that gets",
    "true link shrinks": "Noise on either channel lowers the true causality",
    "faint noise is harmless": "The noisy gamma12 tends to the clean one as the noise fades",
    "reversal of peaks": "In the AR(1) example noise reverses the direction, judged by the "
    "spectra's peaks",
    "reversal of totals": "In the AR(1) example noise reverses the direction, judged by the "
    "spectra's totals",
    "sigmoid threshold": "The neural model's sigmoid reaches its floor of -1 at the "
    "printed threshold",
}
_EXACT, _APPROXIMATE = 1e-5, 0.25
_EXAMPLE = {
    "a": 0.4,
    "b": 0.6,
    "d": 0.9,
    "var_eps": 0.04,
    "var_eta": 1.0,
    "var_noise_x": 0.04,
    "var_noise_y": 6.25,
}
_COEFFICIENTS = (-0.95, -0.3, 0.2, 0.9)
_RATIOS = (0.01, 1, 100)


class _Row(NamedTuple):
    name: str
    claim: str
    verdict: str
    error: float
    evidence: str


def verify() -> pd.DataFrame:
    """Check each analytic claim of the paper by a route that does not use its algebra.

    Returns
    -------
    DataFrame
        A row for each claim, indexed by a short ``name``, with the ``claim``, the ``verdict``, an
        ``error`` and the ``evidence``. For an equality or a limit the error is the largest gap,
        relative to the largest claimed value (absolute if that is zero): the claim ``"holds"``
        below 1e-5, ``"holds approximately"`` below 0.25, and otherwise ``"does not hold"``. For an
        inequality it is the share of cases that break it, and one is enough.
    """
    groups = (_d_prime_claims, _r_claims, _a_prime_claims, _b_claims, _causality_claims, _others)
    return pd.DataFrame([row for group in groups for row in group()]).set_index("name")


def _equality(name: str, found: ArrayLike, claimed: ArrayLike, evidence: str) -> _Row:
    error = float(np.abs(np.subtract(found, claimed)).max() / (np.abs(claimed).max() or 1))
    approximate = "holds approximately" if error < _APPROXIMATE else "does not hold"
    return _Row(name, _CLAIMS[name], "holds" if error < _EXACT else approximate, error, evidence)


def _inequality(name: str, satisfied: ArrayLike, evidence: str) -> _Row:
    broken = 1 - float(np.mean(np.asarray(satisfied)))
    return _Row(name, _CLAIMS[name], "does not hold" if broken else "holds", broken, evidence)


def _listed(values: ArrayLike) -> str:
    return ", ".join(number(value, 4) for value in np.ravel(values))


def _system(**changes: float) -> NoisyVARProcess:
    """The paper's AR(1) example, with some of its parameters changed."""
    a, b, d, *variances = (_EXAMPLE | changes).values()
    return NoisyVARProcess([[a, b], [0, d]], variances[:2], variances[2:], names=["X", "Y"])


def _riccati_ma(roots: list[float], ratio: float) -> FloatArray:
    """The moving average of an autoregression plus noise, at this innovation-to-noise ratio."""
    process = NoisyVARProcess(-np.poly(roots)[1:, None, None], [ratio], [1])
    form = process.observed()._system.form
    return np.array(np.poly(form.transition - form.gain @ form.design)[1:].real, dtype=float)


def _d_prime(d: float, ratio: float) -> float:
    return -float(_riccati_ma([d], ratio)[0])


def _autocovariances(b: float, d: float) -> FloatArray:
    """Those of ``(1 - aB) X`` at lags 0, 1 and 2, which is X itself when ``a`` is zero."""
    process = _system(a=0, b=b, d=d)
    transition = process.coefs[0]
    cov = stationary_cov(transition, process.sigma_u)
    return np.array([(np.linalg.matrix_power(transition, lag) @ cov)[0, 0] for lag in range(3)])


def _r(b: float, d: float) -> float:
    variance, first, _ = _autocovariances(b, d)
    return float(first / variance)


def _gc(causing: str, caused: str, **changes: float) -> float:
    return float(_system(**changes).observed().granger().loc[(causing, caused), "gc"])


def _closed_form(**changes: ArrayLike) -> _solvers.AR1Solution:
    return _solvers.solve_ar1(**{**_EXAMPLE, **changes})


def _d_prime_claims() -> Iterator[_Row]:
    d, ratio = np.array(list(product(_COEFFICIENTS, _RATIOS))).T
    found = np.array([_d_prime(*case) for case in zip(d, ratio, strict=True)])
    cases = f"Riccati equation, {len(d)} pairs of d and variance ratio"
    s = 1 / d + d + ratio / d
    root = (s - np.sign(d) * np.sqrt(s**2 - 4)) / 2
    yield _equality("d' formula", [found, _solvers.d_prime(d, ratio, 1)], root, cases)
    yield _inequality("s bound", np.abs(found + 1 / found) > 2, cases)
    yield _inequality("d' bounds", (found / d > 0) & (found / d < 1), cases)
    found = np.array([_d_prime(1e-7, ratio) for ratio in _RATIOS])
    yield _equality("d' as d -> 0", found, 0, f"{_listed(found)} at d = 1e-7")
    ratio = np.array(_RATIOS)
    found = np.array([_d_prime(1 - 1e-8, each) for each in ratio])
    evidence = f"{_listed(found)} at d = 1 - 1e-8 and q = {_listed(ratio)}"
    claimed = 1 + ratio / 2 - ratio / 2 * np.sqrt(1 + 4 / ratio)
    yield _equality("d' as d -> 1", found, claimed, evidence)
    for trend, q, limit in (("grows", 1e-9, _COEFFICIENTS), ("fades", 1e9, 0)):
        found = np.array([_d_prime(each, q) for each in _COEFFICIENTS])
        evidence = f"{_listed(found)} at q = {q:g} and d = {_listed(_COEFFICIENTS)}"
        yield _equality(f"d' as noise {trend}", found, limit, evidence)


def _r_claims() -> Iterator[_Row]:
    b, d = np.array(list(product((-2, 0.05, 0.6), _COEFFICIENTS))).T
    found = np.array([_r(*case) for case in zip(b, d, strict=True)])
    cases = f"Lyapunov equation, {len(b)} pairs of b and d"
    claimed = _solvers.r_coefficient(b, d, _EXAMPLE["var_eps"], _EXAMPLE["var_eta"])
    yield _equality("r formula", found, claimed, cases)
    yield _inequality("r bounds", (found / d > 0) & (found / d < 1), cases)
    found = np.array([_r(0.6, 1 - 1e-8), _r(0.6, 1e-8), _r(1e-5, 0.9)])
    evidence = f"{_listed(found)} at d = 1 - 1e-8, at d = 1e-8 and at b = 1e-5"
    yield _equality("r limits", found, [1, 0, 0], evidence)
    paper, example = _closed_form(), _autocovariances(_EXAMPLE["b"], _EXAMPLE["d"])
    swept = _closed_form(b=b, d=d)
    variance = paper.var_xi / (1 - paper.r**2)
    found = np.array([_autocovariances(*case)[1] for case in zip(b, d, strict=True)])
    evidence = f"A factor r is missing: in the example it is {example[1]:.4f}, not {variance:.4f}"
    yield _equality("lag-1 equation", found, swept.var_xi / (1 - swept.r**2), evidence)
    exact = univariate_arma(_system())["X"]
    evidence = (
        f"X is ARMA({len(exact.ar) - 1}, {len(exact.ma) - 1}). In the example (1 - aB) X has lag-2 "
        f"autocorrelation {example[2] / example[0]:.4f}, not {paper.r**2:.4f}, and var_xi "
        f"is {exact.sigma2:.4f}, not {paper.var_xi:.4f}"
    )
    yield _equality("X is AR(2)", example, variance * paper.r ** np.arange(3), evidence)


def _a_prime_claims() -> Iterator[_Row]:
    a, d, ratio = np.array(list(product(_COEFFICIENTS, _COEFFICIENTS, _RATIOS))).T
    r = np.array([_r(_EXAMPLE["b"], each) for each in d])
    found = np.array([_riccati_ma(roots, q) for *roots, q in zip(a, r, ratio, strict=True)])
    cases = f"Riccati equation, {len(a)} sets of a, d and variance ratio"
    yield _equality("a' equations", found.T, _solvers.a_prime(a, r, ratio, 1), cases)
    smaller = (np.abs(found[:, 1]) < np.abs(a * r)) & (np.abs(r) < np.abs(d))
    yield _inequality("a2' bounds", (found[:, 1] * a * d > 0) & smaller, cases)
    near_one = [1 - 1e-6, _r(_EXAMPLE["b"], 1 - 1e-6)]
    a1, a2 = _solvers.a_prime(near_one[0], near_one[1], 1e-24, 1)
    # Here the Riccati equation is too ill-conditioned, so the closed form checked above stands in.
    corner = f"a1' = {a1:.6f} and a2' = {a2:.6f} at a = d = 1 - 1e-6, variance ratio 1e-24"
    yield _equality("a' as noise grows", [a1, a2], [-2, 1], corner)
    yield _equality("a' as printed", a1, 1, corner)
    a2 = _riccati_ma([0.999, _r(_EXAMPLE["b"], 0.999)], 1)[1]
    evidence = f"a2' = {a2:.4f} at a = d = 0.999, variance ratio 1: the ratio must also tend to 0"
    yield _equality("a2' as a, d -> 1", a2, 1, evidence)
    found = _riccati_ma([_EXAMPLE["a"], float(_closed_form().r)], 1e9)
    yield _equality("a' as noise fades", found, 0, f"{_listed(found)} at a ratio of 1e9")


def _b_claims() -> Iterator[_Row]:
    """The paper does not say what stays fixed as b varies, so both readings are tried."""
    b = np.array([1e-5, 0.1, 0.25, 0.5, 1, 2])
    readings = {
        "ratio": np.full(len(b), _closed_form().var_xi / _EXAMPLE["var_noise_x"]),
        "noise": _closed_form(b=b).var_xi / _EXAMPLE["var_noise_x"],
    }
    roots = [[_EXAMPLE["a"], _r(each, _EXAMPLE["d"])] for each in b]
    for held, ratios in readings.items():
        a1, a2 = np.array([_riccati_ma(*case) for case in zip(roots, ratios, strict=True)]).T
        evidence = f"a1' = {_listed(a1[1:])} at b = {_listed(b[1:])}"
        yield _equality(f"a1' and b, fixed {held}", a1[1:], a1[3], evidence)
        evidence = f"a2' = {_listed(a2[3:])} at b = {_listed(b[3:])}"
        yield _equality(f"a2' and b, fixed {held}", a2[3:], a2[3], evidence)
    yield _equality("a2' as b -> 0", a2[0], 0, f"{a2[0]:.3g} at b = 1e-5")


def _causality_claims() -> Iterator[_Row]:
    from scipy.signal import lfilter  # Slow to import, and the solvers have no need of it.

    paper, process, reach = _closed_form(), _system(), 60
    clean, noisy = (cross_covariances(process, reach, noise=noise) for noise in (False, True))
    evidence = f"gamma12(-2..2) = {_listed(clean.loc[-2:2].round(12) + 0)}"
    yield _equality("no false link without noise", clean.loc[:-1], 0, evidence)
    evidence = f"Against the noisy series' own gamma12(-2..2) = {_listed(noisy.loc[-2:2])}"
    mapped = np.convolve(clean, newbold_map(process, reach), mode="same")
    yield _equality("Newbold's map", mapped, noisy, evidence)
    mapped = lfilter([1], paper.p4, lfilter([1], paper.p3, clean)[::-1])[::-1]
    middle = _listed(mapped[reach - 2 : reach + 3])
    evidence = f"It gives gamma12(-2..2) = {middle}, as P3 rests on r"
    yield _equality("Newbold's map from P3 and P4", mapped, noisy, evidence)
    found = noisy.loc[-5:-1].to_numpy() / noisy.loc[-4:0].to_numpy()
    evidence = f"gamma12(-k) / gamma12(1 - k) = {found[-1]:.7f} for k = 1 to 5"
    yield _equality("false link scales with d'", found, paper.d_prime, evidence)
    found = np.array([_gc("X", "Y", var_noise_y=0, var_noise_x=each) for each in (0.04, 1, 1e4)])
    evidence = f"Granger causality at most {found.max():.1g}, for noise variances up to 1e4 on X"
    yield _equality("false link needs a noisy driver", found, 0, evidence)
    d = [0.1, 0.5, 0.9, 0.99, 0.999]
    found = np.array([_gc("X", "Y", d=each) for each in d])
    evidence = f"Granger causality {_listed(found)} at d = {_listed(d)}"
    yield _inequality("false link grows with d", np.diff(found) > 0, evidence)
    noises = [0.1, 1, 10, 100, 1000]
    at_noises = f"at noise variances {_listed(noises)}"
    systems = [_system(var_noise_y=each) for each in noises]
    found = np.array([cross_covariances(each, 1, noise=True)[-1] for each in systems])
    evidence = f"{_listed(found)} {at_noises}"
    yield _inequality("false covariance grows with noise", np.diff(found) > 0, evidence)
    found = np.array([_gc("X", "Y", var_noise_y=each) for each in noises])
    evidence = f"{_listed(found)} {at_noises}: in the end Y is all noise, which nothing predicts"
    yield _inequality("false link grows with noise", np.diff(found) > 0, evidence)
    truth = _gc("Y", "X", var_noise_x=0, var_noise_y=0)
    on_x, on_y = _gc("Y", "X", var_noise_y=0), _gc("Y", "X", var_noise_x=0)
    evidence = f"{truth:.4f} falls to {on_x:.4f} with noise on X alone, {on_y:.4f} on Y alone"
    yield _inequality("true link shrinks", np.less([on_x, on_y], truth * (1 - _EXACT)), evidence)
    faint = cross_covariances(_system(var_noise_x=1e-9, var_noise_y=1e-9), reach, noise=True)
    yield _equality("faint noise is harmless", faint, clean, "Both noise variances 1e-9")


def _others() -> Iterator[_Row]:
    observed = _system().observed()
    measures = {"peaks": observed.granger_spectrum().max(), "totals": observed.granger()["gc"]}
    for name, measure in measures.items():
        evidence = f"X to Y {measure['X', 'Y']:.6f}, Y to X {measure['Y', 'X']:.6f}"
        yield _inequality(f"reversal of {name}", measure["X", "Y"] > measure["Y", "X"], evidence)
    ceiling = 5
    printed = -np.log(1 + np.log(1 + 1 / ceiling))
    at_threshold = ceiling * (1 - np.exp(-np.expm1(-printed) / ceiling))
    evidence = f"It is {at_threshold:.4f} there, at x = {-printed:.4f}, so that Q(0) would be -1"
    yield _equality("sigmoid threshold", at_threshold, -1, evidence)
