"""Named diagnostics of a fit, so that each can be filtered or made an error on its own."""

from statsmodels.tools import sm_exceptions


class SmkemWarning(UserWarning):
    """Base class of every warning that this package issues."""


class ConvergenceWarning(SmkemWarning, sm_exceptions.ConvergenceWarning):
    """A fit, a replicate or a sampler stopped before it had converged."""


class WeakIdentificationWarning(SmkemWarning):
    """The data hardly separate noise from signal: directions may be sound, sizes are not."""


class BoundaryWarning(SmkemWarning):
    """A noise variance is at zero, or the innovation covariance is close to singular."""


class ResidualWarning(SmkemWarning):
    """The model misses something: outliers, a filter, a line, coloured noise, and the like."""


class UnitRootWarning(SmkemWarning):
    """A root of the fitted VAR is near 1: the series may trend."""


class InvalidProcessWarning(SmkemWarning):
    """A moment estimate is not a valid process: unstable, or with a negative variance."""


Diagnostic = tuple[type[SmkemWarning], str]
