"""Granger causality, power and coherence of one system, labelled by channel and frequency."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from smkem._checks import channel_positions
from smkem._process.frequencies import band_edges, frequency_axis, within
from smkem._spectral import directed
from smkem._spectral.granger import (
    Influence,
    StateSpace,
    conditional_influences,
    pairwise_influences,
)
from smkem._types import Band, Channels, FloatArray, IntArray

_BAND_POINTS = 512
_LINK_LEVELS = ["causing", "caused"]
_PAIR_LEVELS = ["first", "second"]


@dataclass(frozen=True)
class System:
    """A process in innovations form, with the labels that its tables carry."""

    form: StateSpace
    names: tuple[Hashable, ...]
    fs: float | None
    band: Band | None = None  # in cycles per observation

    @cached_property
    def conditional(self) -> list[Influence]:
        return conditional_influences(self.form)

    @cached_property
    def pairwise(self) -> list[Influence]:
        return pairwise_influences(self.form)


def link_index(names: Sequence[Hashable]) -> pd.MultiIndex:
    """All ordered pairs of channels, causing-major."""
    causing, caused = np.nonzero(~np.eye(len(names), dtype=bool))
    return _pair_index(names, causing, caused, _LINK_LEVELS)


def _pair_index(
    names: Sequence[Hashable], left: IntArray, right: IntArray, levels: list[str]
) -> pd.MultiIndex:
    """Label pairs of positions. Levels stay in channel order, so pandas sees them as sorted."""
    level = pd.Index(list(names), tupleize_cols=False)
    return pd.MultiIndex(levels=[level, level], codes=[left, right], names=levels)


class Measures:
    """The measures shared by a known process, its noisy counterpart and a fitted model."""

    if TYPE_CHECKING:

        @property
        def _system(self) -> System: ...

    def granger(
        self,
        *,
        conditional: bool = True,
        causing: Channels | None = None,
        caused: Channels | None = None,
    ) -> pd.DataFrame:
        """Time-domain Granger causality, ``log(restricted / full prediction error variance)``.

        Parameters
        ----------
        conditional : bool
            Whether both predictions also use the past of all other channels. If False the other
            channels are ignored, so that an indirect path counts as a link.
        causing, caused : name or list, optional
            Ask for the one link from a group to a group, labelled like ``"a+b"``. If only one
            side is given, the other is all the remaining channels.

        Returns
        -------
        DataFrame
            Indexed by (``causing``, ``caused``), with the column ``gc``, in nats. With a ``band``
            it is the part of that value which the spectrum has within the band.

        Examples
        --------
        >>> process.granger()["gc"].round(2).to_dict()
        {('X', 'Y'): 0.0, ('Y', 'X'): 2.37}
        """
        return self._gc(conditional, causing, caused).to_frame()

    def granger_spectrum(
        self,
        freqs: ArrayLike | None = None,
        *,
        periods: ArrayLike | None = None,
        conditional: bool = True,
        causing: Channels | None = None,
        caused: Channels | None = None,
    ) -> pd.DataFrame:
        """Geweke's decomposition of Granger causality by frequency.

        Parameters
        ----------
        freqs : array_like, optional
            From 0 to Nyquist, in the units of ``fs``, or in cycles per observation without it.
            By default 257 evenly spaced values, both ends included.
        periods : array_like, optional
            Lengths of cycles, ``1 / freqs``, in place of ``freqs``.
        conditional, causing, caused
            As in `granger`.

        Returns
        -------
        DataFrame
            Indexed by ``frequency`` (or ``period``), with columns (``causing``, ``caused``).

        Notes
        -----
        The mean over frequency equals the time-domain value if the filter from the caused channel's
        own innovation to its restricted prediction error is invertible (Geweke's condition), and is
        smaller otherwise. Strongly correlated innovations or strong feedback can break it.

        Examples
        --------
        >>> process.granger_spectrum([0, 0.5])["Y", "X"].round(2).tolist()
        [6.8, 1.25]
        """
        axis, cycles = self._frequency_axis(freqs, periods)
        links, influences = self._influences(conditional, causing, caused)
        spectra = within(self._system.band, cycles, _spectra(influences, cycles))
        return pd.DataFrame(spectra, index=axis, columns=links)

    def band_granger(
        self,
        freqs: ArrayLike | None = None,
        *,
        periods: ArrayLike | None = None,
        conditional: bool = True,
        causing: Channels | None = None,
        caused: Channels | None = None,
    ) -> pd.Series:
        """The mean of the Granger spectrum over a band, by adaptive quadrature.

        Parameters
        ----------
        freqs, periods : pair of float
            The two edges of the band, as frequencies or as periods. Either way the mean is taken
            over frequency.
        conditional, causing, caused
            As in `granger`.

        Returns
        -------
        Series
            Indexed by (``causing``, ``caused``).
        """
        from scipy.integrate import quad_vec

        edges = band_edges(self._system.fs, self._system.band, freqs, periods)
        links, influences = self._influences(conditional, causing, caused)

        def along_band(share: float) -> FloatArray:
            cycles = edges.min() + share * np.ptp(edges, keepdims=True)
            return np.asarray(_spectra(influences, cycles)[0])

        means = quad_vec(along_band, 0, 1, epsabs=1e-12, limit=200)[0] if influences else []
        return pd.Series(means, index=links, name="gc", dtype=float)

    def net_granger(self, *, conditional: bool = True) -> pd.Series:
        """Granger causality along each link minus that in the opposite direction.

        Parameters
        ----------
        conditional : bool
            As in `granger`.

        Returns
        -------
        Series
            Indexed by (``causing``, ``caused``); positive where that direction is the stronger.
        """
        sizes = self._gc(conditional, None, None)
        causing, caused = sizes.index.codes
        opposite = sizes.to_numpy()[np.lexsort((causing, caused))]
        return (sizes - opposite).rename("net_gc")

    def instantaneous_causality(self, *, conditional: bool = True) -> pd.Series:
        """Geweke's instantaneous causality, ``-log(1 - rho**2)`` of two channels' innovations.

        Parameters
        ----------
        conditional : bool
            Whether the innovations are those given the past of all channels, or of the pair alone.

        Returns
        -------
        Series
            Indexed by (``first``, ``second``): each pair once, in channel order.
        """
        form = self._system.form
        first, second = np.triu_indices(form.k, 1)
        values = []
        for pair in np.column_stack([first, second]).tolist():
            factor = form.factor[pair] if conditional else form.marginal(pair).factor
            (_, shared), (_, own) = np.linalg.qr(factor.T, mode="r")
            values.append(np.log1p((shared / own) ** 2))
        index = _pair_index(self._system.names, first, second, _PAIR_LEVELS)
        return pd.Series(values, index=index, name="instantaneous", dtype=float)

    def power(
        self, freqs: ArrayLike | None = None, *, periods: ArrayLike | None = None
    ) -> pd.DataFrame:
        """One-sided power spectral density: its integral from 0 to Nyquist is the variance.

        Parameters
        ----------
        freqs, periods : array_like, optional
            As in `granger_spectrum`.

        Returns
        -------
        DataFrame
            Indexed by ``frequency`` (or ``period``), with a column for each channel, in squared
            data units per unit of frequency.
        """
        system = self._system
        axis, cycles = self._frequency_axis(freqs, periods)
        standard = (np.abs(system.form.spectral_factor(cycles)) ** 2).sum(axis=2)
        density = 2 * standard * system.form.scale**2 / (system.fs or 1)
        columns = pd.Index(list(system.names), tupleize_cols=False)
        return pd.DataFrame(within(system.band, cycles, density), index=axis, columns=columns)

    def coherence(
        self, freqs: ArrayLike | None = None, *, periods: ArrayLike | None = None
    ) -> pd.DataFrame:
        """Ordinary (not partial) squared coherence, ``|S_ab|**2 / (S_aa S_bb)``, from 0 to 1.

        Parameters
        ----------
        freqs, periods : array_like, optional
            As in `granger_spectrum`.

        Returns
        -------
        DataFrame
            Indexed by ``frequency`` (or ``period``), with columns (``first``, ``second``): each
            pair once, in channel order.
        """
        system = self._system
        axis, cycles = self._frequency_axis(freqs, periods)
        factor = system.form.spectral_factor(cycles)
        factor /= np.linalg.norm(factor, axis=2, keepdims=True)
        first, second = np.triu_indices(system.form.k, 1)
        coherency = (factor @ factor.conj().swapaxes(1, 2))[:, first, second]
        columns = _pair_index(system.names, first, second, _PAIR_LEVELS)
        values = within(system.band, cycles, np.minimum(np.abs(coherency) ** 2, 1))
        return pd.DataFrame(values, index=axis, columns=columns)

    def partial_directed_coherence(
        self,
        freqs: ArrayLike | None = None,
        *,
        periods: ArrayLike | None = None,
        generalized: bool = False,
    ) -> pd.DataFrame:
        """Squared partial directed coherence, from 0 to 1. It is zero without a direct link. ::

            |A[caused, causing]|**2 / sum over k of |A[k, causing]|**2

        Here ``A(f) = I - A1 z - ... - Ap z**p`` with ``z = exp(-2 pi i f)``.

        Parameters
        ----------
        freqs, periods : array_like, optional
            As in `granger_spectrum`.
        generalized : bool
            Count each channel in units of its innovations' standard deviation. The original form
            depends on the channels' units, so it suits only channels of like size.

        Returns
        -------
        DataFrame
            Shaped like `granger_spectrum`.

        References
        ----------
        Baccalá and Sameshima (2001), "Partial directed coherence: a new concept in neural structure
        determination", Biological Cybernetics 84.
        """
        return self._by_link(directed.partial_directed_coherence, freqs, periods, generalized)

    def directed_transfer_function(
        self,
        freqs: ArrayLike | None = None,
        *,
        periods: ArrayLike | None = None,
        generalized: bool = False,
    ) -> pd.DataFrame:
        """The squared directed transfer function, from 0 to 1. Indirect paths count too. ::

            |H[caused, causing]|**2 / sum over k of |H[caused, k]|**2

        Here ``H`` is the inverse of ``A`` in `partial_directed_coherence`, whose arguments it
        takes. The ``generalized`` form is also called directed coherence.

        Parameters
        ----------
        freqs, periods : array_like, optional
            As in `granger_spectrum`.
        generalized : bool
            As in `partial_directed_coherence`.

        References
        ----------
        Kamiński and Blinowska (1991), "A new method of the description of the information flow in
        the brain structures", Biological Cybernetics 65.
        """
        return self._by_link(directed.directed_transfer_function, freqs, periods, generalized)

    def _by_link(
        self,
        measure: Callable[[StateSpace, FloatArray, bool], FloatArray],
        freqs: ArrayLike | None,
        periods: ArrayLike | None,
        generalized: bool,
    ) -> pd.DataFrame:
        system, links = self._system, link_index(self._system.names)
        axis, cycles = self._frequency_axis(freqs, periods)
        causing, caused = links.codes
        values = measure(system.form, cycles, bool(generalized))[:, caused, causing]
        return pd.DataFrame(within(system.band, cycles, values), index=axis, columns=links)

    def _gc(
        self, conditional: bool, causing: Channels | None, caused: Channels | None
    ) -> pd.Series:
        links, influences = self._influences(conditional, causing, caused)
        if self._system.band is None:
            sizes = [size for influence in influences for size in influence.sizes()]
        else:
            low, high = self._system.band
            cycles = low + (high - low) * (np.arange(_BAND_POINTS) + 0.5) / _BAND_POINTS
            sizes = list(2 * (high - low) * _spectra(influences, cycles).mean(axis=0))
        return pd.Series(sizes, index=links, name="gc", dtype=float)

    def _influences(
        self, conditional: bool, causing: Channels | None, caused: Channels | None
    ) -> tuple[pd.MultiIndex, list[Influence]]:
        system = self._system
        if causing is None and caused is None:
            every_link = system.conditional if conditional or system.form.k < 3 else system.pairwise
            return link_index(system.names), every_link
        sources, targets = link_sides(system.names, causing, caused)
        labels = [_group_label(system.names, side) for side in (sources, targets)]
        link = pd.MultiIndex(levels=labels, codes=[[0], [0]], names=_LINK_LEVELS)
        if conditional:
            return link, [Influence(system.form, sources, [targets])]
        alone = system.form.marginal(sources + targets)
        return link, [Influence(alone, range(len(sources)), [range(len(sources), alone.k)])]

    def _frequency_axis(
        self, freqs: ArrayLike | None, periods: ArrayLike | None
    ) -> tuple[pd.Index, FloatArray]:
        """Return the index that the user asked for, and the same in cycles per observation."""
        return frequency_axis(self._system.fs, freqs, periods)


def _spectra(influences: list[Influence], cycles: FloatArray) -> FloatArray:
    no_links = np.empty((len(cycles), 0))
    return np.hstack([no_links, *(influence.spectra(cycles) for influence in influences)])


def link_sides(
    names: tuple[Hashable, ...], causing: Channels | None, caused: Channels | None
) -> tuple[list[int], list[int]]:
    """Return the positions on each side of a link; a side left out is the remaining channels."""
    sources = [] if causing is None else channel_positions(names, causing, "causing")
    targets = [] if caused is None else channel_positions(names, caused, "caused")
    if both := [names[position] for position in sources if position in targets]:
        raise ValueError(f"{both} cannot be both caused and causing; name each on one side only.")
    rest = [position for position in range(len(names)) if position not in sources + targets]
    if not (rest or (sources and targets)):
        raise ValueError("causing and caused each need a channel, but one of them names them all.")
    return sources or rest, targets or rest


def _group_label(names: tuple[Hashable, ...], positions: list[int]) -> pd.Index:
    members = [names[position] for position in positions]
    label = members[0] if len(members) == 1 else "+".join(map(str, members))
    return pd.Index([label], tupleize_cols=False)
