"""What is asked of each link: its Granger causality overall, in bands, or by frequency."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from smkem._process import NoisyVARProcess
from smkem._process.frequencies import band_edges
from smkem._types import FloatArray

Bands = ArrayLike | Mapping[Hashable, ArrayLike]

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)


@dataclass(frozen=True)
class LinkMeasure:
    """A function from a process to an array of (row, link): one row, or one a band or frequency.

    ``selection`` holds ``conditional``, ``causing`` and ``caused``, as `granger` takes them.
    """

    links: pd.MultiIndex
    selection: Mapping[str, Any] = field(default_factory=dict)
    rows: pd.Index | None = None
    freqs: FloatArray | None = None
    edges: FloatArray | None = None

    @classmethod
    def overall(cls, process: NoisyVARProcess, **selection: Any) -> "LinkMeasure":
        if len(process.names) < 2:
            raise ValueError("There is one channel, so there are no links.")
        return cls(process.granger(**selection).index, selection)

    def by_frequency(
        self, process: NoisyVARProcess, freqs: ArrayLike | None, periods: ArrayLike | None
    ) -> "LinkMeasure":
        """Those within any band, sorted, so that neighbouring rows are neighbouring frequencies."""
        power = process.power(freqs, periods=periods).dropna()
        if power.empty:
            raise ValueError("None of these frequencies lies in the band of the fit.")
        rows = power.index.unique().sort_values()
        values = rows.to_numpy(dtype=float)
        return replace(self, rows=rows, freqs=values if periods is None else 1 / values)

    def by_band(
        self, process: NoisyVARProcess, freqs: Bands | None, periods: Bands | None
    ) -> "LinkMeasure":
        """One pair of edges, or a mapping from names to pairs."""
        if (freqs is None) == (periods is None):
            raise ValueError("Give the band as freqs or as periods, such as freqs=(8, 12).")
        argument, given = ("freqs", freqs) if periods is None else ("periods", periods)
        bands: list[Any] = list(given.values()) if isinstance(given, Mapping) else [given]
        if not bands:
            raise ValueError(f"{argument} names no band.")
        rate = process.fs or 1.0
        fitted = process.band and (process.band[0] / rate, process.band[1] / rate)
        both = [(band, None) if periods is None else (None, band) for band in bands]
        edges = rate * np.array([band_edges(process.fs, fitted, *band) for band in both])
        names = given if isinstance(given, Mapping) else None
        rows = None if names is None else pd.Index(list(names), name="band", tupleize_cols=False)
        return replace(self, rows=rows, edges=edges)

    @property
    def is_spectrum(self) -> bool:
        return self.freqs is not None

    def __call__(self, process: NoisyVARProcess) -> FloatArray:
        """Smooth in the parameters, for derivatives: a band is averaged over fixed frequencies."""
        if self.edges is None:
            return self.exact(process)
        nodes = self.edges.mean(axis=1, keepdims=True) + np.diff(self.edges) / 2 * _NODES
        spectra = process.granger_spectrum(nodes.ravel(), **self.selection).to_numpy()
        return np.asarray(_WEIGHTS / 2 @ spectra.reshape(*nodes.shape, -1))

    def exact(self, process: NoisyVARProcess) -> FloatArray:
        if self.edges is not None:
            return np.array([process.band_granger(band, **self.selection) for band in self.edges])
        if self.freqs is not None:
            return np.array(process.granger_spectrum(self.freqs, **self.selection))
        return np.array(process.granger(**self.selection)).T

    def table(self, columns: Mapping[str, Any]) -> pd.DataFrame:
        """Arrays of (row, link) as columns, indexed by link and then by row."""
        index = self.links
        if self.rows is not None:
            count = len(self.rows)
            index = pd.MultiIndex(
                levels=[*index.levels, self.rows],
                codes=[
                    *(np.repeat(codes, count) for codes in index.codes),
                    np.tile(np.arange(count), len(index)),
                ],
                names=[*index.names, self.rows.name],
            )
        return pd.DataFrame({name: np.ravel(part, "F") for name, part in columns.items()}, index)
