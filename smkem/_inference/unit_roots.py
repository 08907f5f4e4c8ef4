"""How many unit roots to allow for, from augmented Dickey-Fuller tests of each channel.

Allowing for a root that is not there costs a little power, and missing one makes false links. So a
channel counts as integrated until the test rejects that.
"""

import warnings
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats
from statsmodels.tools.sm_exceptions import SingularMatrixWarning
from statsmodels.tsa.stattools import adfuller

from smkem._checks import listing
from smkem._types import FloatArray

LEVEL = 0.05
# With this many trials the tests' distributions come from their number, whatever the roots.
MANY_TRIALS = 10
_FEWEST_ROWS = 20
# A unit root survives thinning, so a longer series is read at every few rows.
_MOST_ROWS = 2000
# Below this correlation of neighbours a channel does not wander, and needs no test.
_LEAST_PERSISTENCE = 0.3


@dataclass(frozen=True)
class UnitRoots:
    """For each channel, its number of unit roots and the p-value of a unit root in its level."""

    orders: tuple[int, ...]
    pvalues: tuple[float, ...]

    def evidence(self, names: Sequence[Hashable]) -> str:
        most = max(self.orders)
        if not most:
            return "no series has a unit root, by Dickey-Fuller tests"
        which = [name for name, order in zip(names, self.orders, strict=True) if order == most]
        roots = "a unit root" if most == 1 else "two unit roots"
        return f"Dickey-Fuller tests leave {roots} in {listing(which, 4)}"


def find_unit_roots(trials: Sequence[FloatArray], trend: str) -> UnitRoots | None:
    """Test each channel, and the changes of those that wander; None if the data do not suit."""
    if len(trials) >= MANY_TRIALS:
        return None
    thinned = [np.asarray(t[:: -(-len(t) // _MOST_ROWS)], dtype=float) for t in trials]
    orders, pvalues = [], []
    for channel in range(trials[0].shape[1]):
        present = [t[np.isfinite(t[:, channel]), channel] for t in thinned]
        series = [values for values in present if len(values) >= _FEWEST_ROWS]
        if not series:
            return None
        pvalues.append(_pooled_pvalue(series, "ct" if trend == "ct" else "c"))
        wanders = pvalues[-1] > LEVEL
        twice = wanders and _pooled_pvalue([np.diff(values) for values in series], "c") > LEVEL
        orders.append(int(wanders) + int(twice))
    return UnitRoots(tuple(orders), tuple(pvalues))


def _pooled_pvalue(series: list[FloatArray], regression: str) -> float:
    """Fisher's combination of the trials' p-values."""
    logs = np.log([max(_pvalue(values, regression), 1e-300) for values in series])
    return float(stats.chi2.sf(-2 * logs.sum(), 2 * len(series)))


def _pvalue(values: FloatArray, regression: str) -> float:
    centered = values - values.mean()
    if centered[1:] @ centered[:-1] <= _LEAST_PERSISTENCE * (centered @ centered):
        return 0.0
    longest = int(min(12 * (len(values) / 100) ** 0.25, len(values) / 8))
    # An exact recursion, such as a sinusoid, makes the longer regressions singular.
    with warnings.catch_warnings(action="ignore", category=SingularMatrixWarning):
        test = adfuller(centered / centered.std(), longest, regression, result_object=True)
    return float(test.pvalue)
