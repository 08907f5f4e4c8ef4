"""Percentile limits from a finite number of draws."""

import math
import warnings

import numpy as np

from smkem._types import FloatArray
from smkem._warnings import ConvergenceWarning


def percentile_limits(values: FloatArray, alpha: float) -> FloatArray:
    """Limits along the first axis that hold a further draw with probability ``1 - alpha``."""
    # A further draw lies below the k-th of n with probability k / (n + 1), which is Weibull's
    # rule. NumPy's default would make 95% limits from 60 draws hold 92%.
    return np.asarray(np.quantile(values, [alpha / 2, 1 - alpha / 2], axis=0, method="weibull"))


def warn_if_too_few(count: int, alpha: float, argument: str) -> None:
    """Warn where even the extremes of ``count`` values hold less than ``1 - alpha``."""
    if count < (needed := math.ceil(2 / alpha) - 1):
        message = (
            f"Percentiles at alpha={alpha:g} need at least {needed} {argument}, so those from "
            f"{count} are too narrow; ask for more {argument}."
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
