"""What estimation and inference ask of a likelihood, whichever it is."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from smkem._components.structure import Parameters, Structure
from smkem._likelihood.information import Spectra
from smkem._likelihood.kalman.estep import Expectations
from smkem._likelihood.recording import Recording
from smkem._types import FloatArray, IntArray


class Evaluation(NamedTuple):
    """A log-likelihood of standardized data, and the value and gradient of what is maximized.

    An objective adds its penalty and bounds. The gradient covers the fixed parameters too.
    """

    parameters: Parameters
    loglike: float
    value: float
    gradient: FloatArray
    bounds: FloatArray  # a row for each active bound or barrier; their Gram matrix is its curvature
    expected: Expectations | None = None  # the E-step's output, on the exact likelihood
    spectra: Spectra | None = None  # on the spectral one


class SufficientStatistics(Protocol):
    """They are small enough to send to another process."""

    @property
    def nobs(self) -> float:
        """What the data count for, in values per channel."""

    def evaluate(self, parameters: Parameters, *, moments: bool = False) -> Evaluation:
        """Raises ``LinAlgError`` where the parameters are no valid process."""

    def information(self, evaluation: Evaluation) -> FloatArray:
        """The Fisher information on ``theta``."""

    def noise_shares(self, evaluation: Evaluation) -> tuple[FloatArray, FloatArray]:
        """The noise's power over each channel's observed power, lines aside; and its slopes."""

    def suffices(self, parameters: Parameters, *, roughly: bool = False) -> bool:
        """Whether the statistics are still sufficient at these parameters."""


class Likelihood(Protocol):
    """A recording, seen in the time domain or in the frequency domain."""

    name: str
    recording: Recording

    @property
    def nobs(self) -> float:
        """The fewest values that a channel has."""

    @property
    def longest(self) -> int:
        """The rows of the longest trial."""

    def of_channels(self, channels: IntArray) -> "Likelihood":
        """The same for these channels alone, in the same units."""

    def statistics_for(self, *estimates: Parameters, margin: int = 0) -> SufficientStatistics:
        """The cheapest that suffice for the estimates, with room for others nearby."""

    @property
    def factory(self) -> Callable[[Recording], "Likelihood"]:
        """Makes the same kind of likelihood for other data, and holds none of these."""

    def held(self, structure: Structure) -> FloatArray:
        """Moment estimates of the parameters that it says nothing about; NaN for the others."""

    def lagged_covariance(self, order: int) -> FloatArray:
        """The covariance of (y[t], y[t-1], ..., y[t-order]), to start from."""
