"""A recording reduced to what the exact likelihood needs of it: batches and windows.

A batch holds segments with one length and one pattern of gaps, which can share their gains. And
once the filter has forgotten its start after ``K`` steps, an observation's density depends on the
last ``K`` points alone, so long complete segments count only through the scatter of their windows.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from smkem._likelihood.recording import Recording, Segment, bundles, chunks
from smkem._likelihood.rows import RowTerms
from smkem._types import BoolArray, FloatArray

_MAX_COLUMNS = 256
_MAX_SCATTER_SIDE = 2048
_STORED_ELEMENTS = 1 << 23
_ROW_BLOCK = 16


@dataclass(frozen=True)
class StoredBatch:
    """A batch held in memory, as real trials or as pseudo-trials with the same scatter."""

    values: FloatArray  # (time, channels + regressors, columns), zero where missing
    missing: BoolArray | None
    count: float  # how many real trials the columns stand for
    sign: float = 1.0
    row_terms: RowTerms | None = None

    def terms(self, start: int, stop: int) -> RowTerms | None:
        return self.row_terms and self.row_terms.rows(start, stop)

    @property
    def length(self) -> int:
        return len(self.values)

    @property
    def columns(self) -> int:
        return int(self.values.shape[2])

    def read(self, start: int, stop: int) -> tuple[FloatArray, BoolArray | None]:
        return self.values[start:stop], None if self.missing is None else self.missing[start:stop]


@dataclass(frozen=True)
class StreamedBatch:
    """A batch that is read from the recording whenever it is needed."""

    recording: Recording
    segments: list[Segment]
    sign: float = 1.0

    @property
    def length(self) -> int:
        return self.segments[0].stop - self.segments[0].start

    @property
    def columns(self) -> int:
        return len(self.segments)

    @property
    def count(self) -> float:
        return self.columns * self.recording.trial_weight

    def stored(self) -> StoredBatch:
        values, missing = self.read(0, self.length)
        return StoredBatch(values, missing, self.count, self.sign, self.terms(0, self.length))

    def terms(self, start: int, stop: int) -> RowTerms | None:
        trial, first, _ = self.segments[0]
        return self.recording.terms(trial, first + start, first + stop)

    def read(self, start: int, stop: int) -> tuple[FloatArray, BoolArray | None]:
        parts = [Segment(trial, first + start, first + stop) for trial, first, _ in self.segments]
        rows = self.recording.read(*parts).reshape(self.columns, stop - start, -1)
        values = np.ascontiguousarray(rows.transpose(1, 2, 0))
        missing = np.isnan(values[:, : self.recording.channels, 0])
        return (np.nan_to_num(values), missing) if missing.any() else (values, None)


Batch = StoredBatch | StreamedBatch


def group_by_pattern(recording: Recording, segments: Iterable[Segment]) -> list[list[Segment]]:
    groups = defaultdict(list)
    for segment in segments:
        rows, patterns = recording.gaps[segment.trial]
        pattern = b"", b""
        if len(rows):
            inside = slice(*np.searchsorted(rows, segment[1:]))
            pattern = (rows[inside] - segment.start).tobytes(), patterns[inside].tobytes()
        terms = recording.terms(*segment)
        own = terms and terms.variance.tobytes() + terms.weights.tobytes()
        groups[segment.stop - segment.start, pattern, own].append(segment)
    return list(groups.values())


def streamed(recording: Recording, group: list[Segment], sign: float = 1.0) -> list[StreamedBatch]:
    return [
        StreamedBatch(recording, group[first:last], sign)
        for first, last in chunks(0, len(group), _MAX_COLUMNS)
    ]


def make_batches(
    recording: Recording, groups: list[list[Segment]], sign: float = 1.0
) -> list[Batch]:
    """Compress the groups that have more trials than dimensions, and store what memory allows."""
    batches: list[Batch] = []
    room = _STORED_ELEMENTS
    width = recording.channels + recording.regressors
    for group in groups:
        parts = streamed(recording, group, sign)
        length = parts[0].length
        if length * recording.channels < len(group) and length * width <= _MAX_SCATTER_SIDE:
            batches.append(_pseudo_trials(parts, width))
            continue
        for part in parts:
            room -= length * width * part.columns
            batches.append(part.stored() if room >= 0 else part)
    return batches


def _pseudo_trials(parts: list[StreamedBatch], width: int) -> StoredBatch:
    """The likelihood sees trials only through their scatter, so any square root of it serves."""
    length = parts[0].length
    scatter = np.zeros((length * width, length * width))
    for part in parts:
        values, missing = part.read(0, length)
        flat = values.reshape(length * width, -1)
        scatter += flat @ flat.T
    eigenvalues, vectors = np.linalg.eigh(scatter)
    kept = eigenvalues > 1e-15 * eigenvalues[-1]
    factor = vectors[:, kept] * np.sqrt(eigenvalues[kept])
    count = sum(part.count for part in parts)
    values = np.ascontiguousarray(factor).reshape(length, width, -1)
    return StoredBatch(values, missing, count, parts[0].sign, parts[0].terms(0, length))


@dataclass(frozen=True)
class Windows:
    """The scatter of ``count`` windows of ``past + 1`` rows of (channels, regressors)."""

    past: int
    scatter: FloatArray
    count: float

    def of_channels(self, channels: int) -> FloatArray:
        """The scatter of the channels alone, with the newest row first."""
        kept = np.arange(len(self.scatter)).reshape(self.past + 1, -1)[::-1, :channels].ravel()
        return self.scatter[np.ix_(kept, kept)]


def complete_segments(recording: Recording, past: int) -> list[Segment]:
    """The longest runs without a gap that hold at least one window."""
    segments = []
    for trial, length in enumerate(recording.lengths):
        edges = [-1, *recording.gaps[trial][0].tolist(), length]
        segments += [Segment(trial, a + 1, b) for a, b in pairwise(edges) if b - a - 1 > past]
    return segments


def remainders(
    recording: Recording, segments: list[Segment], past: int
) -> tuple[list[Segment], list[Segment]]:
    """Segments whose log-likelihoods, added and subtracted, cover what the windows do not.

    A segment around a gap is led in by ``past`` rows that the windows have already counted.
    """
    added, subtracted = [], []
    covered = [0] * len(recording.lengths)

    def cover(trial: int, stop: int) -> None:
        start = covered[trial]
        if start < stop:
            added.append(Segment(trial, max(start - past, 0), stop))
            if start:
                subtracted.append(Segment(trial, start - past, start))

    for trial, start, stop in segments:
        cover(trial, start + past)
        covered[trial] = stop
    for trial, length in enumerate(recording.lengths):
        cover(trial, length)
    return added, subtracted


def window_pieces(segments: list[Segment], past: int) -> Iterator[Segment]:
    """Short, overlapping segments that between them hold each window once."""
    for trial, start, stop in segments:
        for first, last in chunks(start, stop - past, 1 << 12):
            yield Segment(trial, first, last + past)


def window_scatter(recording: Recording, segments: list[Segment], past: int) -> Windows:
    """One pass gives the first block row; the others differ from it at the segments' ends."""
    width = recording.channels + recording.regressors
    # Lagged sums as one large matrix product: far faster than a thin product for each lag.
    products = np.zeros((_ROW_BLOCK * width, (_ROW_BLOCK + past) * width))
    edge_change = np.zeros((past * width, past * width))
    for bundle in bundles(window_pieces(segments, past), 1 << 12):
        rows = recording.read(*bundle)
        leading = rows.copy()  # the rows at which a window begins
        ends = np.cumsum([stop - start for _, start, stop in bundle])
        leading[ends[:, None] - np.arange(1, past + 1)] = 0
        products += _block_products(leading, rows, past)
    for group in chunks(0, len(segments), 256):
        some = segments[slice(*group)]
        head = recording.read(*(s._replace(stop=s.start + past) for s in some))
        tail = recording.read(*(s._replace(start=s.stop - past) for s in some))
        head, tail = head.reshape(len(some), -1), tail.reshape(len(some), -1)
        edge_change += tail.T @ tail - head.T @ head
    scatter = np.empty(((past + 1) * width, (past + 1) * width))
    scatter[:width] = sum(
        products[row * width : (row + 1) * width, row * width : (row + past + 1) * width]
        for row in range(_ROW_BLOCK)
    )
    scatter[:, :width] = scatter[:width].T
    for row in range(0, past * width, width):
        above, below = slice(row, row + width), slice(row + width, row + 2 * width)
        scatter[below, width:] = scatter[above, :-width] + edge_change[above]
    count = sum(stop - start - past for _, start, stop in segments)
    return Windows(past, scatter, count * recording.trial_weight)


def _block_products(leading: FloatArray, rows: FloatArray, past: int) -> FloatArray:
    length, width = rows.shape
    padded_length = -(-length // _ROW_BLOCK) * _ROW_BLOCK
    left, right = np.zeros((padded_length, width)), np.zeros((padded_length + past, width))
    left[:length], right[:length] = leading, rows
    step = _ROW_BLOCK * width
    overlapping = sliding_window_view(right.ravel(), step + past * width)[::step]
    return np.asarray(left.reshape(-1, step).T @ np.ascontiguousarray(overlapping))
