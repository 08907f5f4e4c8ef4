"""What users of statsmodels' ``VARResults`` expect: roots, impulse responses and their shares."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tsa.vector_ar.var_model import ma_rep

from smkem._checks import channel_positions, choice, listing, probability, whole_number
from smkem._inference import impulse as delta
from smkem._likelihood.recording import TREND_TERMS
from smkem._model import timeline
from smkem._model.compat import simulation
from smkem._model.compat.results import StatsmodelsResults
from smkem._model.solution import Solution
from smkem._plotting.dynamics import plot_responses
from smkem._spectral import companion
from smkem._types import Channels, ComplexArray, FloatArray

# Room for a factor of sigma_u that was rounded, or found by an optimiser.
_FACTOR_TOLERANCE = 0.01


class ImpulseResponses:
    """The signal's responses to shocks in its innovations, as statsmodels' ``IRAnalysis``.

    Arrays are indexed ``[period, response, impulse]``, from impact to ``periods`` later.
    Orthogonalised shocks are those of a Cholesky factor in the order of ``names``, unless `irf` was
    told otherwise. Standard errors come by the delta method from the results' ``cov_params()``, so
    they follow its ``cov_type`` and count the uncertainty about the noise. On short series the
    bands of `conf_int` cover better than the estimate plus or minus two standard errors.

    Attributes
    ----------
    irfs, orth_irfs : ndarray
        Responses to a unit shock, and to an orthogonalised one of one standard deviation.
    cum_effects, orth_cum_effects : ndarray
        Their running sums.
    periods : int
    names : list

    References
    ----------
    Lütkepohl (2005), *New Introduction to Multiple Time Series Analysis*, section 3.7.

    Pope (1990), Biases of estimators in multivariate non-Gaussian autoregressions.
    """

    def __init__(self, solution: Solution, periods: int, shocks: delta.Identification) -> None:
        self._solution, self._shocks = solution, shocks
        self._coefs, self._cholesky = coefs, cholesky = _system(solution)
        self.periods, self.names = periods, list(solution.setup.signals.names)
        self.irfs: FloatArray = ma_rep(coefs, periods)
        self.orth_irfs = shocks.responses(coefs, cholesky, periods)
        self.cum_effects = self.irfs.cumsum(axis=0)
        self.orth_cum_effects = self.orth_irfs.cumsum(axis=0)

    def __repr__(self) -> str:
        return f"<ImpulseResponses of {self.names} over {self.periods} periods>"

    @cached_property
    def _cov(self) -> FloatArray:
        """Of the lag matrices and the Cholesky factor, end to end."""
        solution = self._solution
        return _approximation(solution, solution.parameters.theta, _covariance(solution)).cov

    @cached_property
    def _for_bands(self) -> list[delta.Approximation]:
        return _for_bands(self._solution)

    def _rotated(self, found: delta.Linearized, orth: bool) -> delta.Linearized:
        return self._shocks.rotated(found, self._coefs, self._cholesky) if orth else found

    def _curves(
        self, coefs: FloatArray, cholesky: FloatArray, orth: bool, cumulative: bool
    ) -> FloatArray:
        periods = self.periods
        values = (
            self._shocks.responses(coefs, cholesky, periods) if orth else ma_rep(coefs, periods)
        )
        return np.asarray(values.cumsum(axis=0) if cumulative else values)

    def _responses(self, orth: bool, cumulative: bool) -> delta.Linearized:
        responses = delta.responses(self._coefs, self._cholesky, self.periods, orth=bool(orth))
        return self._rotated(responses.cumulative() if cumulative else responses, orth)

    def _long_run(self, orth: bool) -> delta.Linearized:
        if self._solution.setup.integrated:
            raise ValueError(
                "The responses of integrated series do not die out, so they have no sum. Their "
                "long-run effect on the level is where irfs levels off."
            )
        return self._rotated(delta.long_run(self._coefs, self._cholesky, orth=bool(orth)), orth)

    def _shares(self, system: tuple[FloatArray, FloatArray] | None = None) -> FloatArray:
        """Of the forecast error variance, as ``[horizon - 1, channel, shock]``."""
        responses = self._shocks.responses(*system, self.periods) if system else self.orth_irfs
        squares = (responses**2).cumsum(axis=0)
        return np.asarray(squares / squares.sum(axis=2, keepdims=True))

    def _share_limits(self, alpha: float) -> delta.Limits:
        alpha = probability(alpha, "alpha")
        bands = (fit.share_limits(self._shocks, self.periods + 1, alpha) for fit in self._for_bands)
        return delta.envelope(self._shares(), bands)

    @property
    def lr_effects(self) -> FloatArray:
        """The sum of `irfs` over all periods to come, as ``[response, impulse]``."""
        return self._long_run(False).value

    @property
    def orth_lr_effects(self) -> FloatArray:
        """The sum of `orth_irfs` over all periods to come."""
        return self._long_run(True).value

    def stderr(self, orth: bool = False) -> FloatArray:
        """Standard errors of `irfs`, or of `orth_irfs`."""
        return self._responses(orth, False).stderr(self._cov)

    def cum_effect_stderr(self, orth: bool = False) -> FloatArray:
        """Standard errors of `cum_effects`, or of `orth_cum_effects`."""
        return self._responses(orth, True).stderr(self._cov)

    def lr_effect_stderr(self, orth: bool = False) -> FloatArray:
        """Standard errors of `lr_effects`, or of `orth_lr_effects`."""
        return self._long_run(orth).stderr(self._cov)

    def conf_int(
        self, orth: bool = False, *, signif: float = 0.05, cumulative: bool = False
    ) -> tuple[FloatArray, FloatArray]:
        """Lower and upper limits of pointwise ``1 - signif`` bands.

        They come by the delta method, about lag matrices that are corrected for their bias toward
        too little persistence. They allow for the pull of the fit's penalty and, while the results
        hold their data, for noise that was set to zero because the data do not show it. So they
        need not be symmetric about the estimate. Nothing is drawn at random.

        Parameters
        ----------
        orth : bool
            Whether the shocks are orthogonalised.
        signif : float
            The bands cover ``1 - signif``.
        cumulative : bool
            Whether they are for the running sums.
        """
        alpha, shocks = probability(signif, "signif"), self._shocks if orth else None
        bands = (each.limits(shocks, self.periods, alpha, cumulative) for each in self._for_bands)
        return delta.envelope(self._curves(self._coefs, self._cholesky, orth, cumulative), bands)

    def plot(
        self,
        orth: bool = False,
        *,
        impulse: Channels | None = None,
        response: Channels | None = None,
        signif: float = 0.05,
        plot_stderr: bool = True,
        cumulative: bool = False,
        figsize: tuple[float, float] | None = None,
        axes: Any = None,
    ) -> Any:
        """A panel for each impulse and response, with its band and the plain VAR's response.

        Parameters
        ----------
        orth : bool
            Whether the shocks are orthogonalised.
        impulse, response : name or list, optional
            The channels to show; by default all.
        signif : float
            The bands cover ``1 - signif``.
        plot_stderr : bool
            Whether to draw the bands.
        cumulative : bool
            Whether to draw the running sums.
        figsize : (width, height), optional
        axes : array of Axes, optional
        """
        rows, columns = (
            channel_positions(self.names, self.names if chosen is None else chosen, argument)
            for chosen, argument in ((response, "response"), (impulse, "impulse"))
        )

        def shown(values: FloatArray) -> FloatArray:
            return np.asarray(values[:, rows][:, :, columns])

        limits, plain = None, _plain_system(self._solution)
        if plot_stderr:
            lower, upper = self.conf_int(orth, signif=signif, cumulative=cumulative)
            limits = shown(lower), shown(upper)
        shock = "an orthogonalised" if orth else "a unit"
        figure = plot_responses(
            shown(self._curves(self._coefs, self._cholesky, orth, cumulative)),
            [self.names[row] for row in rows],
            [self.names[column] for column in columns],
            ylabel=f"{'Cumulative response' if cumulative else 'Response'} to {shock} shock",
            limits=limits,
            alpha=signif,
            plain=None if plain is None else shown(self._curves(*plain, orth, cumulative)),
            axes=axes,
        )
        if figsize is not None:
            figure.set_size_inches(figsize)
        return figure

    def plot_cum_effects(self, orth: bool = False, **options: Any) -> Any:
        """`plot` for the running sums."""
        return self.plot(orth, cumulative=True, **options)


class Dynamics(StatsmodelsResults):
    """The results' roots, impulse responses and variance decompositions."""

    @property
    def roots(self) -> ComplexArray:
        """Roots of ``det(I - A1 z - ... - Ap z^p)``, largest first."""
        eigenvalues = np.linalg.eigvals(companion(self._solution.parameters.coefs))
        inverses = np.divide(
            1, eigenvalues, np.full_like(eigenvalues, np.inf), where=eigenvalues != 0
        )
        return np.asarray(inverses[np.argsort(np.abs(inverses))[::-1]])

    def is_stable(self, verbose: bool = False) -> bool:
        """Whether all `roots` lie outside the unit circle; ``verbose`` prints their inverses."""
        if verbose:
            print(
                "Eigenvalues of the companion matrix, by modulus:", *1 / abs(self.roots), sep="\n"
            )
        return bool((abs(self.roots) > 1).all())

    def irf(
        self, periods: int = 10, var_decomp: Any = None, var_order: Channels | None = None
    ) -> ImpulseResponses:
        """The signal's impulse responses, with standard errors, bands and plots.

        Parameters
        ----------
        periods : int
            The last period after the shock.
        var_decomp : array_like or "long_run", optional
            The orthogonalised shocks' impact ``P``, with ``P @ P.T`` equal to `sigma_u`; by default
            the Cholesky factor. Standard errors take a matrix as a known rotation of that factor.
            With ``"long_run"`` a shock has no lasting effect on the running sum of any earlier
            channel (Blanchard and Quah, 1989).
        var_order : list, optional
            All the channels, in the order for either restriction. Arrays stay in the order of
            `names`, and each shock has its channel's place.

        Returns
        -------
        ImpulseResponses
            With ``irfs``, ``orth_irfs``, ``cum_effects``, ``stderr()`` and ``plot()``.

        Examples
        --------
        >>> res.irf(8).stderr(orth=True).shape
        (9, 2, 2)
        """
        periods = whole_number(periods, "periods", 0)
        shocks = identification(self._solution, var_decomp, var_order)
        return ImpulseResponses(self._solution, periods, shocks)

    def impulse_responses(
        self,
        steps: int = 1,
        impulse: Any = 0,
        orthogonalized: bool = False,
        cumulative: bool = False,
        **kwargs: Any,
    ) -> Any:
        """The signal's response to a shock in its innovations, from impact to ``steps`` later.

        Parameters
        ----------
        steps : int
        impulse : name, position or array_like
            The channel that gets a unit shock, or a size for each channel.
        orthogonalized : bool
            Whether shocks are the uncorrelated ones of a Cholesky factor, in channel order.
        cumulative : bool
            Whether to sum the responses over time.
        """
        return self.model.impulse_responses(
            self._solution.params, steps, impulse, orthogonalized, cumulative, **kwargs
        )

    def fevd(
        self, periods: int = 10, var_decomp: Any = None, var_order: Channels | None = None
    ) -> pd.DataFrame:
        """Forecast error variance decomposition of the signal, by orthogonalised shocks.

        Parameters
        ----------
        periods : int
            The longest horizon.
        var_decomp, var_order
            As in `irf`. By default the shocks are those of a Cholesky factor in channel order.

        Returns
        -------
        DataFrame
            Indexed by (``channel``, ``horizon`` from 1), with each shock's share in a column.

        Examples
        --------
        >>> res.fevd(8).loc[("y1", 8)].idxmax()
        'y2'
        """
        irf = self.irf(whole_number(periods, "periods") - 1, var_decomp, var_order)
        return self._share_table(irf._shares())

    def fevd_bands(
        self,
        periods: int = 10,
        alpha: float = 0.05,
        *,
        var_decomp: Any = None,
        var_order: Channels | None = None,
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Lower and upper limits of ``1 - alpha`` bands for `fevd`, corrected as those of `irf`.

        Parameters
        ----------
        periods, var_decomp, var_order
            As in `fevd`.
        alpha : float
            The level.
        """
        irf = self.irf(whole_number(periods, "periods") - 1, var_decomp, var_order)
        lower, upper = irf._share_limits(alpha)
        return self._share_table(lower), self._share_table(upper)

    def _share_table(self, shares: FloatArray) -> pd.DataFrame:
        channels = timeline.channel_index(self._solution.setup.signals)
        horizons = range(1, len(shares) + 1)
        index = pd.MultiIndex.from_product([channels, horizons], names=["channel", "horizon"])
        rows = shares.swapaxes(0, 1).reshape(-1, len(channels))
        return pd.DataFrame(rows, index=index, columns=channels.rename("shock"))

    def plot_fevd(
        self,
        periods: int = 10,
        alpha: float = 0.05,
        *,
        var_decomp: Any = None,
        var_order: Channels | None = None,
        axes: Any = None,
    ) -> Any:
        """A panel for each shock and channel: `fevd`, its band, and the plain VAR's.

        Parameters
        ----------
        periods, var_decomp, var_order
            As in `fevd`.
        alpha : float
            The level.
        axes : array of Axes, optional
            One for each panel, to draw into.
        """
        irf = self.irf(whole_number(periods, "periods") - 1, var_decomp, var_order)
        plain = _plain_system(self._solution)
        return plot_responses(
            irf._shares(),
            irf.names,
            irf.names,
            ylabel="Share of the forecast error variance",
            limits=irf._share_limits(alpha),
            alpha=alpha,
            plain=None if plain is None else irf._shares(plain),
            are_shares=True,
            axes=axes,
        )


def _system(solution: Solution) -> tuple[FloatArray, FloatArray]:
    """The lag matrices and the innovations' Cholesky factor, in the data's units."""
    setup, parameters = solution.setup, solution.parameters
    return setup.signal_scaling.coefs(parameters.coefs), simulation.impact(setup, parameters)


def _plain_system(solution: Solution) -> tuple[FloatArray, FloatArray] | None:
    if solution.kept is not None or solution.plain is None:
        return None
    scaling, plain = solution.setup.unadjusted.recording.scaling, solution.plain
    return scaling.coefs(plain.coefs), scaling.channel[:, None] * np.linalg.cholesky(plain.sigma)


def _covariance(solution: Solution) -> FloatArray:
    if solution.cov_type == "none":
        raise ValueError("Bands need standard errors. Fit with another cov_type than 'none'.")
    return solution.theta_covariance()


def _approximation(solution: Solution, theta: FloatArray, cov: FloatArray) -> delta.Approximation:
    setup = solution.setup
    return delta.Approximation.at(setup.structure, theta, cov, setup.signal_scaling.channel)


def _for_bands(solution: Solution) -> list[delta.Approximation]:
    """That of the fit and, if its noise was set to zero, that of the fit with the noise."""
    if solution.origin is not None:
        return _for_bands(solution.origin)
    structure, theta, cov = solution.solved, solution.parameters.theta, _covariance(solution)
    if solution.record is None:
        return [_approximation(solution, theta, cov)]
    fits = [(structure, theta, cov)]
    if solution.noise_is_zero and solution.kept is None:
        # Noise that the data do not show may still be there, and it would move the responses.
        noisy = solution.with_noise
        fits.append((noisy.structure, noisy.theta, noisy.fisher_covariance))
    terms = solution.nobs_effective, TREND_TERMS[solution.setup.recording.trend]
    return [_approximation(solution, *delta.corrected(*fit, *terms)) for fit in fits]


def identification(solution: Solution, var_decomp: Any, var_order: Any) -> delta.Identification:
    setup, cholesky = solution.setup, _system(solution)[1]
    names, order = setup.signals.names, np.arange(len(cholesky))
    if var_order is not None:
        order = np.array(channel_positions(names, var_order, "var_order"))
        if len(order) < len(names):
            raise ValueError(f"var_order must name every channel: {listing(names)}.")
    if (var_decomp is not None or var_order is not None) and not cholesky.diagonal().all():
        raise ValueError("var_decomp and var_order need a sigma_u that is not singular.")
    if var_decomp is None:
        return delta.Identification(order)
    if isinstance(var_decomp, str):
        choice(var_decomp, "var_decomp, unless it is a matrix,", ("long_run",))
        if setup.integrated:
            raise ValueError(
                "Long-run restrictions are on the sum of the responses, which integrated series "
                "do not have. Fit their changes, and read the levels' responses in "
                "orth_cum_effects."
            )
        return delta.Identification(order, long_run=True)
    if var_order is not None:
        raise ValueError("A matrix in var_decomp defines the shocks. Leave var_order out.")
    if isinstance(var_decomp, pd.DataFrame) and set(var_decomp.index) == set(names):
        var_decomp = var_decomp.loc[list(names)]
    if np.shape(var_decomp) != cholesky.shape:
        raise ValueError(
            f"var_decomp must have shape {cholesky.shape}; got {np.shape(var_decomp)}."
        )
    rotation = np.linalg.solve(cholesky, np.asarray(var_decomp, dtype=float))
    if not np.allclose(rotation @ rotation.T, np.eye(len(cholesky)), atol=_FACTOR_TOLERANCE):
        raise ValueError(
            "var_decomp must be a matrix P with P @ P.T equal to sigma_u, the covariance of the "
            "signal's innovations in these results."
        )
    return delta.Identification(order, given=rotation)
