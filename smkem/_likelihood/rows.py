"""What differs from row to row in the measurement equation."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from smkem._components.aggregated import Aggregate
from smkem._data.dataset import Dataset
from smkem._types import FloatArray, IntArray


class RowTerms(NamedTuple):
    """For one trial, with time and the channels as the first two axes."""

    variance: FloatArray  # of a channel's known noise, beyond its mean
    weights: FloatArray  # by lag: of an aggregate's own signal, beyond those of its longest period
    shift: FloatArray  # of an aggregate's mean, which a shorter period has less of

    def rows(self, start: int, stop: int) -> "RowTerms":
        """Those after the trial's end are usual ones."""
        parts = (each[start:stop] for each in self)
        return RowTerms(
            *(np.concatenate([x, np.zeros((stop - start - len(x), *x.shape[1:]))]) for x in parts)
        )

    def of_channels(self, channels: IntArray) -> "RowTerms":
        return RowTerms(*(each[:, channels] for each in self))

    def design(self, states: int) -> FloatArray:
        """What each row adds to the design, whose first states are the channels by lag."""
        rows, channels, lags = self.weights.shape
        own = np.einsum("til,ij->tilj", self.weights, np.eye(channels)).reshape(
            rows, channels, channels * lags
        )
        return np.pad(own, ((0, 0), (0, 0), (0, states - channels * lags)))

    def noise_factors(self, usual: FloatArray) -> FloatArray:
        """What turns white noise of the ``usual`` variances into each row's."""
        return np.asarray(np.sqrt(np.maximum(1 + self.variance / np.where(usual, usual, 1), 0)))


def row_terms(
    dataset: Dataset, known: Mapping[int, float], aggregates: Sequence[Aggregate], terms: int
) -> list[RowTerms]:
    """In the data's units. The trend has so many ``terms``."""
    uneven = [each for each in aggregates if each.shortest]
    depth = max((len(each.weights) for each in uneven), default=0)
    found = [
        RowTerms(np.zeros(t.shape), np.zeros((*t.shape, depth)), np.zeros(t.shape))
        for t in dataset.trials
    ]
    for own, variances in zip(found, dataset.noise_variance or (), strict=False):
        for channel, mean in known.items():
            own.variance[:, channel] = np.nan_to_num(variances[:, channel] - mean)
    for each in uneven:
        channel, usual = each.channel, each.weights
        for own, trial, spans in zip(found, dataset.trials, dataset.spans(channel), strict=True):
            rows = np.flatnonzero(~np.isnan(trial[:, channel]))
            spans = np.where((each.shortest <= spans) & (spans <= each.rows), spans, each.rows)
            for row, (span, before) in zip(rows, spans, strict=True):
                weights = each.weights_over(span, before)
                own.weights[row, channel, : len(weights)] = weights
                own.weights[row, channel, : len(usual)] -= usual
            # The mean grows with the weights' sum. Least squares finds that small part of it.
            excess, trend = (
                own.weights[rows, channel].sum(axis=1) / usual.sum(),
                np.vander(rows, terms),
            )
            fitted = np.linalg.lstsq(
                trend * (1 + excess[:, None]), trial[rows, channel], rcond=None
            )[0]
            own.shift[rows, channel] = excess * (trend @ fitted)
    return found
