"""The weights of the signal's prior. More channels give chance more to fit, so they grow."""

from typing import NamedTuple

from smkem._constants import (
    ABSENT_LINK_WEIGHT,
    CORRELATION_WEIGHT,
    CROWDED_PRECISION,
    CROWDED_SIGMA_WEIGHT,
    LAGS_CORRELATION_WEIGHT,
    MANY_CHANNELS,
    ROWS_PER_COEFFICIENT,
    SIGMA_WEIGHT,
)


class Weights(NamedTuple):
    sigma: float  # of the innovations' log determinant
    correlation: float  # of the log determinant of their correlations
    link: float  # added to the precision of each coefficient between two channels
    noise: float  # added to the weight of each noise's log standard deviation

    @classmethod
    def of(cls, channels: int, order: int, rows: float, *, cautious: bool) -> "Weights":
        """With infinite ``rows`` the lack of data adds nothing."""
        others = max(channels - 2, 0)
        crowding = others**2 / rows
        # Beyond what a regression bears, a weaker ridge would let the rows be fitted exactly.
        excess = max(ROWS_PER_COEFFICIENT * channels * order / rows, 1)
        further_lags = max(channels - 1 - MANY_CHANNELS, 0) * order * cautious
        # The noise's weight pushes the innovations down, and among many channels too far.
        of_sigma = CROWDED_SIGMA_WEIGHT * crowding + ABSENT_LINK_WEIGHT * further_lags * order / 2
        most = rows / 10  # the likelihood's own weight is minus half of the rows
        return cls(
            SIGMA_WEIGHT[cautious] + min(of_sigma, most),
            CORRELATION_WEIGHT + min(LAGS_CORRELATION_WEIGHT * further_lags, most),
            CROWDED_PRECISION * crowding * excess**2,
            ABSENT_LINK_WEIGHT * others * order**2 * cautious,
        )
