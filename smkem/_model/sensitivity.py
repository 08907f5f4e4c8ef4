"""A link's sensitivity to noise, as a table and in a sentence."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from smkem._checks import listing, probability
from smkem._constants import FEW_CHANNELS
from smkem._links import sensitivity
from smkem._model.compat.results import StatsmodelsResults
from smkem._model.solution import sides_of
from smkem._notes import number
from smkem._parallel import one_blas_thread
from smkem._plotting.sensitivity import plot_sensitivity
from smkem._types import Channels, FloatArray


class Sensitivity(StatsmodelsResults):
    """How much noise would explain a link away."""

    def noise_sensitivity(
        self,
        caused: Channels,
        causing: Channels | None = None,
        *,
        series: Hashable = None,
        shares: ArrayLike | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """How much white noise would explain a link away, and whether the data allow that much.

        The model is refitted with one series' noise held at each share of that series' variance.
        Other noise is estimated anew, unless the fit has none.

        Parameters
        ----------
        caused, causing : name or list
            As in `test_causality`.
        series : name, optional
            The channel that is assumed noisy. By default the one whose noise explains the link most
            easily, among the link's own channels or, up to four, among all.
        shares : array_like, optional
            By default about ten, from zero to the most that the series could hold, the likeliest
            among them.
        alpha : float
            The level of the link's test, and of the test of each share.

        Returns
        -------
        DataFrame
            Indexed by ``noise_share``, with the link's ``gc`` and ``pvalue``; ``noise_std``, in the
            data's units; ``noise_pvalue``, the test of that share against the likeliest; and
            ``allowed``, whether that is above ``alpha``.
            ``attrs["summary"]`` is the answer in a sentence, and ``attrs["series"]``
            names the noisy channel.

        References
        ----------
        Anderson, Deistler and Dufour (2019). On the sensitivity of Granger causality to
        errors-in-variables, linear transformations and subsampling.

        Examples
        --------
        >>> res.noise_sensitivity(caused="y2", causing="y1", shares=[0, 0.2]).index.tolist()
        [0.0, 0.2]
        """
        solution = self._solution
        setup, alpha, given = solution.with_data, probability(alpha, "alpha"), _checked(shares)
        names, link = setup.dataset.names, sides_of(setup.signals, caused, causing)
        tests = solution.tests("noise_sensitivity()")
        if series is not None:
            tried = setup.dataset.channel_positions([series], "series")
        else:
            is_own = solution.parameters.loadings[:, link[0] + link[1]].any(axis=1)
            tried = np.flatnonzero(is_own | (len(names) <= FEW_CHANNELS)).tolist()
        if not (
            tried := [channel for channel in tried if channel not in setup.structure.known_noise]
        ):
            raise ValueError(
                "noise_variance gives the size of this noise, so there is none to vary."
            )
        with one_blas_thread():
            curves = [sensitivity.curve(tests, link, channel, given) for channel in tried]
        curve = max(curves, key=lambda each: each.threat(alpha))
        columns = {"gc": curve.sizes, "pvalue": curve.pvalues, "noise_pvalue": curve.share_pvalues}
        frame = pd.DataFrame(columns, pd.Index(curve.shares, name="noise_share"))
        frame.insert(
            2, "noise_std", np.sqrt(curve.shares) * setup.recording.scaling.channel[curve.channel]
        )
        frame["allowed"] = frame["noise_pvalue"] > alpha
        to, source = ("+".join(str(setup.signals.names[i]) for i in side) for side in link)
        of = "its variance" + " about its trend" * (setup.recording.trend == "ct")
        frame.attrs.update(
            causing=source, caused=to, series=names[curve.channel], alpha=alpha, of=of
        )
        words = _sentence(frame, [names[channel] for channel in tried])
        if not tests.structure.is_white:
            words += " granger() allows for coloured and shared noise too."
        frame.attrs["summary"] = words
        return frame

    def plot_noise_sensitivity(
        self, caused: Channels, causing: Channels | None = None, *, axes: Any = None, **options: Any
    ) -> Any:
        """The link's size and p-value against the noise; takes `noise_sensitivity`'s keywords.

        Parameters
        ----------
        caused, causing : name or list
            As in `test_causality`.
        axes : array of Axes, optional
            One for each panel, to draw into.
        """
        return plot_sensitivity(self.noise_sensitivity(caused, causing, **options), axes=axes)


def _checked(shares: ArrayLike | None) -> FloatArray | None:
    if shares is None:
        return None
    values = np.unique(np.asarray(shares, dtype=float))
    if not len(values) or not ((values >= 0) & (values < 1)).all():
        raise ValueError(f"shares must be numbers from 0 up to, but not, 1; got {shares!r}.")
    return values


def _percent(share: float) -> str:
    return f"{number(100 * share)}%"


def _sentence(frame: pd.DataFrame, tried: list[Hashable]) -> str:
    about = frame.attrs
    link, series = f"{about['causing']} -> {about['caused']}", about["series"]
    gone, allowed = frame["pvalue"] > about["alpha"], frame.index[frame["allowed"]]
    if not gone.any():
        return f"No white noise in {listing(tried)} that the data allow would explain {link} away."
    first = frame.index[gone][0]
    room = "the data allow none of the shares that were tried"
    if len(allowed):
        room = f"the data allow {_percent(allowed[0])} to {_percent(allowed[-1])}"
        room = f"the data allow about {_percent(allowed[0])}" if len(allowed) == 1 else room
    if gone.iloc[0]:
        return (
            f"{link} is not significant even with {_percent(first)} of noise in {series!r}; {room}."
        )
    ending = (
        "so they cannot rule that out" if (gone & frame["allowed"]).any() else "so the link stands"
    )
    return (
        f"Noise of {_percent(first)} of the variance of {series!r} (a standard deviation of "
        f"{number(frame.at[first, 'noise_std'], 2)}) would explain {link} away; {room}, {ending}."
    )
