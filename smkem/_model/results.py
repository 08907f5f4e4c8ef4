"""The results that users get: the estimate and its links. Their base classes hold the rest."""

from collections.abc import Callable, Hashable
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats
from statsmodels.tsa.statespace.mlemodel import MLEResults

from smkem._checks import choice, probability
from smkem._constants import MADE_UP_SIZE
from smkem._links.ratio import ADJUSTMENTS, KINDS, adjusted, f_pvalues
from smkem._links.verdicts import with_verdicts
from smkem._model import assumptions, methods, saving, sizes, timeline
from smkem._model.cointegration import Cointegration, cointegration_of
from smkem._model.compat.model import check_further
from smkem._model.effect_sizes import EffectSizes, with_unconditional_tests
from smkem._model.forecasting import Forecasts
from smkem._model.frequencies import ByFrequency
from smkem._model.history import History
from smkem._model.impulse import Dynamics
from smkem._model.links import LinkTables
from smkem._model.other_data import OtherData
from smkem._model.plots import Figures
from smkem._model.sensitivity import Sensitivity
from smkem._model.solution import Solution
from smkem._model.summary import summarize
from smkem._model.testing import HypothesisTests
from smkem._parallel import working
from smkem._process import Measures, NoisyVARProcess, System
from smkem._selection.order import OrderSelection
from smkem._selection.setup import Setup
from smkem._types import Band, Channels, FloatArray, Seed


class NoisyVARResults(
    LinkTables,
    HypothesisTests,
    OtherData,
    Dynamics,
    History,
    ByFrequency,
    EffectSizes,
    Sensitivity,
    Forecasts,
    Figures,
    Measures,
):
    """A fitted `NoisyVAR`, in the data's units. Everything is computed when first asked for.

    Granger causality, power and coherence are those of the signal, and come from the parameters.

    Attributes
    ----------
    params : Series or ndarray
        Labelled if the data was, as in statsmodels.
    nobs, n_trials, df_model : int
        Rows in all trials, trials, and free parameters.

    References
    ----------
    Barnett and Seth (2015), for Granger causality from a state-space model.

    Examples
    --------
    The examples of the methods go on from this fit, in which ``y2`` drives ``y1``.

    >>> import smkem
    >>> system = smkem.NoisyVARProcess([[0.4, 0.6], [0, 0.9]], [1, 1], [0.5, 3])
    >>> res = smkem.NoisyVAR(system.simulate(1000, rng=0), order=1).fit()
    >>> res.granger()["verdict"].to_dict()
    {('y1', 'y2'): 'made up by noise', ('y2', 'y1'): 'link'}
    """

    # The model's class, which its own module supplies, since that imports this one.
    _model_of: ClassVar[Callable[[Setup], Any]]

    @classmethod
    def _of(cls, solution: Solution) -> "NoisyVARResults":
        return cls(cls._model_of(solution.setup), solution)

    @property
    def _system(self) -> System:
        return self.process._system

    def __repr__(self) -> str:
        return (
            f"<NoisyVARResults: order {self.k_ar}, channels {self.names}, {self.nobs} rows in "
            f"{self.n_trials} trial(s), converged={self.converged}>"
        )

    def _repr_html_(self) -> str:
        return str(self.summary().as_html())

    # The estimate.

    @property
    def names(self) -> list[Hashable]:
        """Names of the signals, which are the channels unless there are ``indicators``."""
        return list(self._solution.setup.signals.names)

    @property
    def k_ar(self) -> int:
        """Order of the estimated VAR. That of the tests is ``granger().attrs["order"]``."""
        return self._solution.setup.structure.order

    @property
    def integrated(self) -> int:
        """The number of unit roots that are allowed for: as given, or as chosen.

        With any, power is infinite at frequency zero. Spectra and `process` are then those of a
        stationary VAR whose roots are pulled in to 0.999, and say nothing of cycles that are longer
        than the sample.
        """
        return self._solution.setup.integrated

    @property
    def cointegration(self) -> Cointegration | None:
        """The relations, their loadings and the tests of their number; None without ``coint_rank``.

        Examples
        --------
        >>> import numpy as np
        >>> rng = np.random.default_rng(0)
        >>> levels = rng.normal(size=(300, 1)).cumsum(axis=0) * [2, 1] + rng.normal(size=(300, 2))
        >>> found = smkem.NoisyVAR(levels, 2, coint_rank="auto").fit().cointegration
        >>> found.rank, found.relations["ec1"].round(1).tolist()
        (1, [1.0, -2.0])
        """
        return cointegration_of(self._solution)

    @property
    def coefs(self) -> FloatArray:
        """Lag matrices of the signal, indexed ``[lag, caused, causing]``.

        Examples
        --------
        >>> res.coefs.shape
        (1, 2, 2)
        """
        return self._solution.setup.signal_scaling.coefs(self._solution.parameters.coefs)

    @property
    def sigma_u(self) -> FloatArray:
        """Covariance matrix of the signal's innovations."""
        return self._solution.setup.signal_scaling.cov(self._solution.parameters.sigma)

    @property
    def loadings(self) -> pd.DataFrame:
        """How much each channel, in a row, moves with each signal. A first indicator has 1."""
        setup = self._solution.setup
        units = np.outer(setup.recording.scaling.channel, 1 / setup.signal_scaling.channel)
        labels = (timeline.channel_index(each) for each in (setup.dataset, setup.signals))
        return pd.DataFrame(self._solution.parameters.loadings * units, *labels)

    @property
    def noise_cov(self) -> FloatArray:
        """Covariance matrix of all the measurement noise together."""
        return self._solution.setup.recording.scaling.cov(
            self._solution.parameters.noise.covariance()
        )

    @property
    def process(self) -> NoisyVARProcess:
        """The estimated system, without its mean."""
        return self._solution.process

    @property
    def noise_share(self) -> pd.Series:
        """The share of each channel's variance that is measurement noise, within any band.

        Examples
        --------
        >>> res.noise_share.idxmax()
        'y2'
        """
        setup, parameters = self._solution.setup, self._solution.parameters
        share = parameters.noise_share
        if self.band is not None:
            share = assumptions.noise_levels(setup, parameters.theta)[1]
        return pd.Series(share, timeline.channel_index(setup.dataset), name="noise_share")

    def noise_share_interval(self, alpha: float = 0.05) -> pd.DataFrame:
        """`noise_share` with a ``1 - alpha`` range, which is wide where the data do not pin it.

        Parameters
        ----------
        alpha : float

        Returns
        -------
        DataFrame
            By channel, with ``noise_share``, ``lower`` and ``upper``, by the delta method.
        """
        solution, alpha = self._solution, probability(alpha, "alpha")
        solution.estimated("noise_share_interval()")
        fitted, share = solution.with_noise, self.noise_share.to_numpy()
        _, slopes = fitted.objective.sufficient.noise_shares(fitted.point)
        errors = np.sqrt(np.abs(np.sum(slopes @ fitted.open_covariance * slopes, axis=1)))
        # Where the noise was set to zero, the fit that estimates it says how much there may be.
        estimated, reach = fitted.parameters.noise_share, stats.norm.isf(alpha / 2) * errors
        bounds = np.clip(solution.setup.max_noise or 1, share, 1)
        upper = np.minimum((estimated if solution.noise_is_zero else share) + reach, bounds)
        columns = {"noise_share": share, "lower": np.maximum(share - reach, 0), "upper": upper}
        return pd.DataFrame(columns, timeline.channel_index(solution.setup.dataset))

    def noise_spectrum(
        self, freqs: ArrayLike | None = None, *, periods: ArrayLike | None = None
    ) -> pd.DataFrame:
        """What was called noise: each component's power on each channel, in the units of `power`.

        Parameters
        ----------
        freqs, periods : array_like, optional
            As in `granger_spectrum`.

        Returns
        -------
        DataFrame
            Indexed by ``frequency`` (or ``period``), with columns (``component``, ``channel``).
            `plot_noise` draws it.

        Examples
        --------
        >>> res.noise_spectrum([0.1, 0.2])["white"].shape
        (2, 2)
        """
        return self._solution.noise_process.noise_spectrum(freqs, periods=periods)

    @property
    def band(self) -> Band | None:
        """The frequencies that were fitted, in the units of ``fs``; None for all of them."""
        return self._solution.band

    @property
    def likelihood(self) -> str | None:
        """The likelihood that the fit maximized: ``"exact"`` or ``"spectral"``."""
        return None if self._solution.record is None else self._solution.record.likelihood

    @property
    def penalty(self) -> str | None:
        """The penalty that the fit used."""
        return None if self._solution.record is None else self._solution.record.penalty

    @property
    def converged(self) -> bool:
        """Whether these parameters are a converged fit to this data."""
        return self._solution.record is not None and self._solution.record.converged

    @property
    def order_selection(self) -> OrderSelection | None:
        """The comparison that chose the order; None if the order was given."""
        return None if self._solution.record is None else self._solution.setup.selection

    @property
    def assumptions(self) -> pd.DataFrame:
        """What the model assumes, and why. Nothing is done to the data that is not a row here.

        Indexed by ``order`` and ``noise``, which are the estimate's; ``tests``, if those have a
        model of their own; ``band``, ``outliers``, ``trial effects``, ``variance``,
        ``integration``, ``largest noise``, and any further step that these data took. The columns
        are what was ``used``; its ``source``, which is ``"given"``, ``"chosen"`` from the data, or
        the ``"default"``; the ``evidence`` for a choice; and the ``option`` that overrides it.

        Examples
        --------
        >>> res.assumptions.loc["order", ["used", "source"]].tolist()
        ['1', 'given']
        """
        return assumptions.table(self._solution)

    @property
    def outliers(self) -> pd.DataFrame:
        """The rows that lie far from what their neighbours predict, if the data were screened.

        Each has its ``trial``, ``time`` and ``channels``, and its ``size`` in standard deviations.
        Its ``kind`` is ``"spike"``, a fault of measurement; ``"event"``, a spike that drives
        another channel, and so stays; or ``"shock"``, which the dynamics carry on. ``masked`` says
        whether it became a gap.
        """
        setup = self._solution.with_data
        dataset = setup.dataset
        rows = [
            (
                dataset.trial_labels[trial],
                dataset.times[trial][row],
                tuple(dataset.names[channel] for channel in channels),
                size,
                kind,
                gap > 0 and setup.masks_outliers,
            )
            for trial, row, channels, size, kind, gap in setup.outliers
        ]
        frame = pd.DataFrame(rows, columns=["trial", "time", "channels", "size", "kind", "masked"])
        return frame.astype({"size": float, "masked": bool})

    def diagnostics(self) -> pd.DataFrame:
        """What speaks against this fit, as `NoisyVAR.fit` warns and `summary` repeats.

        Returns
        -------
        DataFrame
            A row for each finding, with the class of its ``warning`` and its ``message``.

        Examples
        --------
        >>> res.diagnostics()["message"].tolist()
        []
        """
        rows = [
            (category.__name__, str(message)) for category, message in self._solution.diagnostics
        ]
        return pd.DataFrame(rows, columns=["warning", "message"])

    def summary(
        self, alpha: float = 0.05, *, title: str | None = "NoisyVAR Results", **kwargs: Any
    ) -> Any:
        """The fit, its assumptions, each channel's noise, the parameters and the diagnostics.

        Parameters
        ----------
        alpha : float
            The confidence limits cover ``1 - alpha``.
        title : str

        Returns
        -------
        statsmodels Summary
            With ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.

        Examples
        --------
        >>> "L1.y2" in res.summary().as_text()
        True
        """
        check_further(MLEResults.summary, kwargs)
        title = "NoisyVAR Results" if title is None else title
        return summarize(self, self._solution, probability(alpha, "alpha"), title)

    @property
    def denoised(self) -> Any:
        """The mean plus the smoothed signal, shaped and labelled like the data, gaps filled.

        A gap in which ``exog`` is missing too stays NaN. With ``indicators`` there is a column for
        each signal, in the units of its first indicator.

        It is smoother than the true signal. Do not feed it to another Granger analysis: the
        measures on these results come from the parameters, and are free of that bias.

        Examples
        --------
        >>> res.denoised.shape
        (1000, 2)
        """
        return self._solution.residuals.labelled_signals(self._solution.residuals.denoised)

    @property
    def denoised_se(self) -> Any:
        """Standard errors of `denoised`, taking the parameters as known."""
        return self._solution.residuals.labelled_signals(self._solution.residuals.denoised_se)

    # Links.

    @property
    def plain_process(self) -> NoisyVARProcess:
        """The least-squares VAR of the tests' order, which takes the noise for signal."""
        if self._solution.plain_process is None:
            self._solution.required_plain()
            raise ValueError("The plain VAR is unstable, so it has no spectra. Try differencing.")
        return self._solution.plain_process

    def granger(
        self,
        *,
        kind: str | None = None,
        alpha: float = 0.05,
        adjust: str | None = "holm",
        causing: Channels | None = None,
        caused: Channels | None = None,
        conditional: bool = True,
        sensitivity: bool | None = None,
        draws: int = 199,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Every link's size and test, beside those of the plain VAR. ::

            gc = log(var(caused | past of all but causing) / var(caused | past of all))

        Parameters
        ----------
        kind : {"lr", "f", "wald", "bootstrap"}, optional
            As in `test_causality`. By default the likelihood ratio.
        alpha : float
            The level at which ``verdict`` reads the adjusted p-values.
        adjust : {"holm", "bonferroni", "fdr_bh", "fdr_by", None}
            The adjustment for testing all links.
        causing, caused : name or list, optional
            Ask for the one link from a group to a group.
        conditional : bool
            If False, with more than two channels, links ignore the other channels, so that an
            indirect path counts. Their test is of Wald's kind whatever ``kind`` says, with a ``df``
            that need not be whole, and the table has no verdicts.
        sensitivity : bool, optional
            Whether to find ``noise_needed``, which takes several refits a link. By default it is
            found for up to four channels.
        draws, rng, n_jobs, progress
            As in `test_causality`; the links are shared among ``n_jobs`` processes.

        Returns
        -------
        DataFrame
            Indexed by (``causing``, ``caused``), with ``gc`` (in nats), ``statistic``, ``df``,
            ``pvalue``, ``pvalue_adj``, ``plain_gc``, ``plain_pvalue``, ``plain_pvalue_adj``,
            ``verdict``, ``reason``, ``survives`` and ``noise_needed``. The plain columns are NaN
            where that VAR cannot be fitted, and ``plain_gc`` where it is unstable.

        Notes
        -----
        The ``verdict`` is one of these:

        - ``"link"``: this model finds it.
        - ``"hidden by noise"``: only this model finds it, and the data show the noise.
        - ``"made up by noise"``: only the plain VAR finds it. The p-value is over twice ``alpha``,
          the size is under three quarters of the plain one, and the noisy model without the link
          predicts the data better than the plain VAR.
        - ``"no link"``: neither finds it.
        - ``"inconclusive"``: only the plain VAR finds it, without that evidence; or something else,
          such as mixed sources, could explain the answer. ``reason`` says which.

        ``survives`` is the widest assumption that was tried and under which the link stands:
        ``"any noise"`` that is smooth, shared or rhythmic, ``"white noise"``, ``"no noise"``, or
        ``""`` for none. Noise may there be 90% of a channel, whatever the fit's own bound.

        ``noise_needed`` is the smallest ``max_noise`` at which a link that the plain VAR finds is
        no longer significant. It is ``inf`` if that is over 90%, and NaN where the plain VAR finds
        no link or it was not sought.

        Of more than six channels, a link is tested among the caused channel's strongest causes. Its
        p-value is the larger of that test's and the plain VAR's on the prepared data.

        References
        ----------
        Geweke (1982), for the size; Barnett and Seth (2015), for its computation.

        Examples
        --------
        >>> res.granger().loc[("y2", "y1"), ["verdict", "survives"]].tolist()
        ['link', 'white noise']
        """
        solution, alpha = self._solution, probability(alpha, "alpha")
        choice(adjust, "adjust", ADJUSTMENTS)
        choice(kind, "kind", (None, *KINDS))
        sizes, pairs = solution.link_sizes(conditional, causing, caused)
        with working(progress, n_jobs):
            if not conditional and len(self.names) > 2:
                return with_unconditional_tests(self, sizes, pairs, adjust)
            tests, setup = solution.tests("granger()", kind), solution.setup
            statistic, df, pvalue = tests.numbers(pairs, kind or "lr", alpha, draws, rng)
            plain_pvalue = f_pvalues(solution.plain_for_tests, pairs)
            table = sizes[["gc"]].assign(
                statistic=statistic,
                df=df.astype(int),
                pvalue=pvalue,
                pvalue_adj=adjusted(pvalue, adjust),
                plain_gc=sizes["plain_gc"],
                plain_pvalue=plain_pvalue,
                plain_pvalue_adj=adjusted(plain_pvalue, adjust),
            )
            name = tests.name(kind or "lr")
            table.attrs.update(test=name, alpha=alpha, adjust=adjust, order=tests.lags, faded=[])
            # An estimate that is the plain VAR's has not shrunk any link.
            is_plain = solution.noise_is_zero and setup.is_selected and not setup.known_noise
            is_kept = is_plain | (sizes["gc"] > MADE_UP_SIZE * sizes["plain_gc"]).to_numpy()
            return with_verdicts(table, tests, setup, pairs, ~is_kept, sensitivity)

    def methods(
        self, *, kind: str | None = None, alpha: float = 0.05, adjust: str | None = "holm"
    ) -> str:
        """A paragraph for a paper that says what this fit did, and then its references.

        Parameters
        ----------
        kind, alpha, adjust
            Those with which you call `granger`.

        Examples
        --------
        >>> "likelihood ratio" in res.methods()
        True
        """
        return methods.paragraph(self, kind, alpha, adjust)

    # Files.

    def remove_data(self) -> None:
        """Drop the observations from these results; other results of the same model keep theirs.

        Parameters, standard errors, criteria, spectra, intervals, ``summary`` and ``apply`` go on
        working. For the intervals the links are tested first, if they have not been.
        """
        self._solution = sizes.without_data(self)
        self.model = type(self)._model_of(self._solution.setup)
        self.data = self.model.data

    def save(self, fname: saving.File, remove_data: bool = False) -> None:
        """Write the results and their data to a file that every later version can `load`.

        Parameters
        ----------
        fname : path or binary file
            It becomes a NumPy ``.npz`` archive, whatever its extension. Nothing is pickled.
        remove_data : bool
            Leave the observations out of the file. These results keep them.
        """
        saving.save(sizes.without_data(self) if remove_data else self._solution, fname)

    @classmethod
    def load(cls, fname: saving.File) -> "NoisyVARResults":
        """Read what `save` wrote. No code in the file is run.

        Parameters
        ----------
        fname : path or binary file
            The archive.
        """
        return cls._of(saving.load(fname))
