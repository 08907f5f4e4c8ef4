"""The model that users construct and fit."""

import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.tsa.statespace.mlemodel import MLEModel

from smkem._checks import choice, frequency_band, whole_number
from smkem._components.base import Component
from smkem._components.indicators import checked_indicators
from smkem._components.signal import Signal
from smkem._components.white import White
from smkem._data import prepare
from smkem._data.dataset import VARIANCES_NEEDED
from smkem._estimation.ascent import MAXITER
from smkem._estimation.objective import seen_by
from smkem._estimation.optimizers import OPTIMIZERS
from smkem._estimation.starts import Starts, admissible
from smkem._inference.diagnostics import warn_once
from smkem._model.compat.covariance import COV_TYPES
from smkem._model.compat.model import StatsmodelsModel, check_further
from smkem._model.method import chosen_model
from smkem._model.plots import frequency_unit
from smkem._model.results import NoisyVARResults
from smkem._model.rolling import RollingResults, fit_windows, moving_windows
from smkem._model.solution import Solution
from smkem._notes import Note, option
from smkem._parallel import one_blas_thread, progress_bar, working
from smkem._selection.capacity import check_fittable, fit_problem
from smkem._selection.long_model import plain_order
from smkem._selection.options import (
    Options,
    aggregates,
    break_dates,
    check_known_noise,
    check_mean,
    cointegration_rank,
    delay_in_rows,
    known_noise,
    noise_bounds,
    noise_option,
    season_period,
)
from smkem._selection.order import OrderSelection, largest_order, noisy_criteria
from smkem._selection.setup import Setup, recording_of
from smkem._selection.transfer import carried, in_own_units
from smkem._types import Band, Channels, FloatArray
from smkem._warnings import SmkemWarning

_OF_NOISE = "noise", "noise_cov_type"


class NoisyVAR(StatsmodelsModel):
    """A vector autoregression that is seen through measurement noise. ::

        x[t] = A1 x[t-1] + ... + Ap x[t-p] + e[t]      e ~ N(0, sigma_u)
        y[t] = mean[t] + x[t] + v1[t] + v2[t] + ...    each v an independent source of noise

    Trials are independent, share all parameters, and start from the stationary distribution.

    Without an ``order``, every option that is left unset is ours to choose, and
    `NoisyVARResults.assumptions` says how. Links are tested in a long VAR under any noise. The
    estimate is the least noise that explains those tests, at the order that AIC picks; for white
    noise that is the paper's estimator, by EM. With an order, an unset option means white noise on
    the data as they are, in the tests too, and the fit warns of what speaks against that.

    Parameters
    ----------
    endog : DataFrame, Series, array_like, list, or MNE Epochs or Raw
        One series as (time, channels). Trials as a (trials, time, channels) array, a list of
        tables, or a long frame. NaN marks a gap. Unnamed channels are ``y1``, ``y2``, ...
    order : int, optional
        The number of lags. By default the tests take one more than the plain VAR needs, and the
        estimate as many as AIC picks with the noise modelled.
    fs : float, optional
        Sampling rate. Without it frequencies are in cycles per observation.
    trial : name, optional
        The column or index level of a long frame that tells trials apart; ``"trial"`` if present.
    trend : {"c", "n", "ct"}
        A constant mean, none, or a constant and a linear trend that counts from 1 in each trial.
    exog : like ``endog``, optional
        Further regressors of the mean, such as seasonal dummies.
    error_cov_type : {"unstructured", "diagonal"}
        Form of ``sigma_u``.
    noise : {"auto", "white", "flexible"} or list of components, optional
        ``"flexible"`` is smooth coloured noise on each channel, plus one source that they share.
        Without an order it is estimated in the tests' long VAR. ``"auto"`` chooses among none,
        white and flexible, and adds any lines that are found; at a given order it has the other
        unset options chosen too. Or a list from `smkem.noise`.
    noise_cov_type : {"diagonal", "unstructured"}, optional
        White noise of this form; the second allows noise that channels share.
    noiseless : name or list
        Channels that are measured exactly.
    remove_evoked : bool
        Take the across-trial mean at each time as the mean, in place of ``trend``.
    band : (low, high) or "full", optional
        Fit and report on these frequencies only, for data that were filtered. Give the part that
        the filter leaves flat, in the units of ``fs``; None is an open end.
    outliers : {"mask", "keep"}, optional
        Whether isolated spikes, and shocks that are huge beside the whole sample, become gaps.
        Spikes that drive another channel are events, and are always kept. Unless ``"mask"`` is
        given, so are all values of an exact channel.
    trial_effects : bool, optional
        Whether each trial has a mean of its own: fixed effects, or baseline-corrected epochs.
    variance : {"constant", "moving"}, optional
        Whether signal and noise share a scale that changes between trials, or slowly in time. The
        parameters then describe the process at its mean square.
    integrated : {0, 1, 2}, optional
        The most unit roots that a series may have. With any, the VAR is fitted in levels, needs no
        stationary start and has a drift, and links are tested with as many extra lags (Toda and
        Yamamoto, 1995). That is valid with and without cointegration.
    indicators : dict, optional
        Signals that are measured more than once, such as ``{"output": ["GDP", "GDI"]}``. Each takes
        the units of its first indicator, and the others have loadings. Links are between signals.
        ``noise_cov_type="unstructured"`` lets the errors be correlated.
    max_noise : float or dict, optional
        The largest share of a channel's variance that may be noise, lines aside: one number, or a
        dict by channel. 0 is the plain VAR. By default 0.9, and with an order given no bound.
    max_delay : float, optional
        The longest delay that a link may have, in seconds with ``fs`` and else in rows. The order
        that is chosen spans it.
    seasonal : int or bool, optional
        A mean for each season: their number, or True for that of the dates. Over 60 seasons are
        fitted by the harmonics that the data show.
    breaks : dates, "auto" or False, optional
        The first dates after shifts in the mean, and in any trend or drift; or have them found.
    entity, time : name, optional
        The columns or index levels of a long frame that hold a panel's units and its periods.
    time_effects : bool, optional
        Whether each period of a panel has a mean of its own: a shock to all units.
    pooled : bool, optional
        Whether the tests take a panel's units to have the same coefficients. If not, they are
        Dumitrescu and Hurlin's (2012), and allow for no noise. The estimate is always pooled.
    aggregation : dict, optional
        Channels that are seen only every few rows, as the ``"mean"``, ``"sum"`` or ``"last"`` of
        the rows since their previous value, such as ``{"gdp": "mean"}`` among monthly series.
        ``"growth"`` is the growth of such a mean, where the signal is each row's growth (Mariano
        and Murasawa, 2003). Periods may differ in length, as months of four or five weeks do.
    noise_variance : float, dict, array_like or DataFrame, optional
        Known variances of white noise, such as a survey's squared standard errors: one number, a
        dict by channel of numbers or columns, or a table shaped like the data, in which NaN marks
        a channel whose noise is not known. Such a channel has no other noise, in the tests too.
    coint_rank : int or "auto", optional
        The signal is a VECM with this many cointegrating relations, or as many as Johansen's tests
        find; see `NoisyVARResults.cointegration`. ``order`` counts lags in levels. ``trend="c"``,
        ``"ct"`` and ``"n"`` are statsmodels' ``"co"``, ``"coli"`` and ``"n"``. Links are tested
        as with ``integrated=1``, which holds whatever the rank.

    Notes
    -----
    Parameter names follow ``VARMAX``. But ``intercept``, ``drift`` and ``beta`` belong to the
    measurement equation here, so ``intercept`` is the channel's mean.

    References
    ----------
    Nalatore, Ding and Rangarajan. Mitigating the effects of measurement noise on Granger causality.

    Examples
    --------
    >>> import smkem
    >>> coefs = [[[0.55, 0.25], [0, 0.55]], [[-0.8, 0], [0, -0.8]]]
    >>> system = smkem.NoisyVARProcess(coefs, sigma_u=[1, 1], noise_cov=[1, 3])
    >>> data = system.simulate(100, trials=40, rng=0)
    >>> results = smkem.NoisyVAR(data, order=2).fit()
    >>> results.granger()["verdict"].to_dict()
    {('y1', 'y2'): 'made up by noise', ('y2', 'y1'): 'link'}
    """

    def __init__(
        self,
        endog: Any,
        order: int | None = None,
        *,
        fs: float | None = None,
        trial: Hashable = None,
        trend: str = "c",
        exog: Any = None,
        error_cov_type: str = "unstructured",
        noise_cov_type: str | None = None,
        noiseless: Channels = (),
        remove_evoked: bool = False,
        noise: str | Sequence[Component] | None = None,
        band: Band | str | None = None,
        outliers: str | None = None,
        trial_effects: bool | None = None,
        variance: str | None = None,
        integrated: int | None = None,
        indicators: Mapping[Hashable, Channels] | None = None,
        max_noise: float | Mapping[Hashable, float] | None = None,
        max_delay: float | None = None,
        seasonal: int | bool | None = None,
        breaks: Any = None,
        entity: Hashable = None,
        time: Hashable = None,
        time_effects: bool | None = None,
        pooled: bool | None = None,
        aggregation: Mapping[Hashable, str] | None = None,
        noise_variance: Any = None,
        coint_rank: int | str | None = None,
    ) -> None:
        self._specified: Setup | Callable[[], Setup]
        if isinstance(endog, Setup):  # how results get a model for other data
            super().__init__(endog.dataset)
            self._specified = endog
            self.data.param_names = endog.map.names
            return
        order = None if order is None else whole_number(order, "order")
        dataset = prepare(
            endog,
            fs=fs,
            trial=trial,
            exog=exog,
            entity=entity,
            time=time,
            noise_variance=noise_variance,
        )
        bounds = noise_bounds(max_noise, dataset, order)
        exact = dataset.channel_positions(noiseless, "noiseless")
        known = () if noise_variance is None else known_noise(noise_variance, dataset, exact)
        exact += [i for i, _ in known if i not in exact]
        integrated = 1 if integrated is None and coint_rank is not None else integrated
        exact += [i for i, bound in enumerate(bounds or ()) if not bound and i not in exact]
        options = Options(
            order,
            trend,
            error_cov_type,
            noise_cov_type,
            tuple(dataset.names[i] for i in exact),
            bool(remove_evoked),
            noise_option(noise),
            None if band is None else frequency_band(band, dataset.fs) or (0.0, 0.5),
            outliers,
            trial_effects,
            variance,
            integrated,
            () if indicators is None else checked_indicators(indicators, dataset.names),
            bounds,
            delay_in_rows(max_delay, dataset.fs, order),
            season_period(seasonal, dataset),
            break_dates(breaks, dataset),
            time_effects,
            pooled,
            aggregates(aggregation, dataset),
            known,
            cointegration_rank(coint_rank, dataset),
        )
        super().__init__(dataset)
        raw = recording_of(dataset, options)
        check_mean(options, dataset, raw)
        like = Signal(order=order or 1, shrinkage=1.0 * options.chooses, integrated=integrated or 0)
        check_fittable(dataset, raw, like)
        check_known_noise(options, dataset, raw)
        # What was given is refused now if it cannot be fitted; choosing waits until it is needed.
        if options.chooses:
            chosen_model(dataset, raw, options.as_given())
        specify = partial(chosen_model, dataset, raw, options)
        self._specified = specify if options.chooses else specify()

    @property
    def _setup(self) -> Setup:
        if not isinstance(self._specified, Setup):
            with one_blas_thread():
                self._specified = self._specified()
        return self._specified

    @property
    def names(self) -> list[Hashable]:
        """Channel names."""
        return list(self._dataset.names)

    @property
    def fs(self) -> float | None:
        """Sampling rate, if known."""
        return self._dataset.fs

    @property
    def n_trials(self) -> int:
        """Number of trials."""
        return len(self._dataset.trials)

    @property
    def k_ar(self) -> int:
        """The estimate's order: as given, or as chosen."""
        return self._setup.structure.order

    @property
    def noise(self) -> list[Component]:
        """The components of the noise: as given, or as chosen."""
        return list(self._setup.noise)

    def clone(self, endog: Any, exog: Any = None, **kwargs: Any) -> "NoisyVAR":
        """The same model for other data; keywords replace the constructor's arguments.

        Parameters
        ----------
        endog : data
            As for `NoisyVAR`, with the same channels.
        exog : array_like, optional
            The regressors for those rows.
        """
        if set(kwargs) <= ({"noise_variance"} if self._dataset.noise_variance else set()):
            dataset = self._dataset.conform(endog, exog, kwargs.get("noise_variance"))
            return type(self)(carried(self._setup, dataset, keep_units=False))
        own, arguments = self._setup, _arguments(self._setup, kwargs)
        if own.tested is None or "order" in kwargs:
            return type(self)(endog, exog=exog, **arguments)
        # A chosen estimate is too short to test in, so its tests go along, or all is chosen anew.
        if not set(kwargs) & {
            *_OF_NOISE,
            "fs",
            "band",
            "max_noise",
            "noiseless",
            "indicators",
            "noise_variance",
        }:
            other = type(self)(endog, exog=exog, **arguments)._setup
            if other.dataset.names == self._dataset.names:
                kept = {
                    name: getattr(own, name) for name in ("tested", "is_selected", "noise_is_zero")
                }
                return type(self)(other.changed(**kept))
        chosen = [
            "order",
            *(_OF_NOISE if self._setup.assumptions["noise"].is_chosen else ()),
        ]
        arguments |= dict.fromkeys(chosen)
        return type(self)(endog, exog=exog, **arguments | kwargs)

    def select_order(
        self, maxlags: int | None = None, *, n_jobs: int | None = None, progress: bool | None = None
    ) -> OrderSelection:
        """Compare orders by information criteria on this model's own likelihood.

        They find the shortest model that fits. That suits data known to be a short VAR, and on
        other data it makes false links, so the tests of ``order=None`` take a longer one.

        Parameters
        ----------
        maxlags : int, optional
            Try every order up to this one. By default the maximum suits the sample, and the scan
            ends sooner once eight further lags have not lowered the AIC.
        n_jobs : int, optional
            Has no effect: each order starts from the one below.
        progress : bool, optional
            Whether to show a bar; by default only on a terminal or in a notebook.

        Returns
        -------
        OrderSelection
            With ``aic``, ``bic`` and ``hqic`` (the orders that they choose), ``order`` (the one
            that ``order=None`` tests at), ``ics`` (a DataFrame by order) and ``summary()``.

        Examples
        --------
        >>> smkem.NoisyVAR(data, noise="white").select_order(4).bic
        2
        """
        largest = None if maxlags is None else whole_number(maxlags, "maxlags")
        setup = self._setup.with_data
        likelihood = setup.likelihood()
        structure = setup.structure.with_order(
            largest or largest_order(setup.structure, likelihood)
        )
        if refusal := fit_problem(structure, likelihood):
            raise ValueError(refusal)
        with working(progress, n_jobs):
            table = noisy_criteria(structure, likelihood, stop_early=largest is None)
        return OrderSelection(table, (setup.selection or plain_order(setup)).order)

    @property
    def start_params(self) -> FloatArray:
        """The first of the starts that `fit` tries."""
        setup = self._setup.with_data
        likelihood = setup.likelihood()
        structure = seen_by(setup.constrained(self._fixed_params or {}, True), likelihood)
        start = Starts(setup.structure, likelihood).first()[0]
        if setup.start is not None and setup.structure.restriction is None:
            start = setup.structure.carried(setup.start.structure, setup.start.theta, 0.0)
        return setup.map.to_params(admissible(structure, start))

    def fit(
        self,
        start_params: ArrayLike | None = None,
        *,
        method: str | None = None,
        penalty: str | None = "weak",
        maxiter: int = MAXITER,
        tolerance: float | None = None,
        cov_type: str | None = None,
        progress: bool | None = None,
        transformed: bool = True,
        includes_fixed: bool = False,
        disp: bool | int = False,
        likelihood: str | None = None,
        **kwargs: Any,
    ) -> NoisyVARResults:
        """Estimate the parameters.

        Parameters
        ----------
        start_params : array_like, optional
            The one start to maximize from. By default the data suggest one or two.
        method : str, optional
            ``"em"`` is EM on the Kalman smoother, with a quasi-Newton finish. By default it runs
            wherever the exact likelihood is used, and Fisher scoring on the spectral one. Asked
            for by name it takes the exact likelihood, and warns where a band rules that out.
            statsmodels' optimisers work too:
            ``"lbfgs"``, ``"bfgs"``, ``"cg"``, ``"ncg"``, ``"newton"``, ``"nm"``, ``"powell"``,
            ``"basinhopping"`` and ``"minimize"``.
        penalty : {"weak", None}
            The weak penalty keeps the estimate away from singular covariances, and sets white
            noise that the data do not show to zero, unless ``noise`` was given. None is plain
            maximum likelihood.
        maxiter : int
            The most iterations from each start.
        tolerance : float, optional
            The fit stops when the objective is predicted to rise by less than this. By default
            1e-9; 0.001 for a model that was chosen; at least 0.01 for one of over 250 parameters.
        cov_type : {"approx", "oim", "opg", "robust", "robust_oim", "robust_approx", "none"}
            Or ``"cluster"``, which allows for any dependence and variance within each trial.
            How standard errors are computed, when they are first needed. The default, ``"approx"``,
            inverts the Hessian of the objective, and ``"robust_approx"`` is a sandwich about it.
            The others are statsmodels', without the penalty.
        progress : bool, optional
            Whether to show a bar; by default on a terminal or in a notebook. Where output is piped,
            long work writes a plain line now and then.
        transformed, includes_fixed : bool
            How to read ``start_params``, as in statsmodels.
        disp : bool
            statsmodels' name for showing progress.
        likelihood : {"exact", "spectral"}, optional
            By default the spectral one where there is a band, or where it is faster and as good.

        Returns
        -------
        NoisyVARResults

        Warns
        -----
        SmkemWarning
            At most one, which holds all of `NoisyVARResults.diagnostics`, the gravest first. It is
            an instance of the subclass of each, and leaves out those that a filter ignores.

        Examples
        --------
        >>> results = smkem.NoisyVAR(data, order=2).fit(method="em")
        >>> results.converged, results.likelihood
        (True, 'exact')
        """
        check_further(MLEModel.fit, kwargs)
        if isinstance(start_params, int):
            raise ValueError(
                f"The order belongs to the model: NoisyVAR(data, {start_params}).fit(). The first "
                "argument of fit is start_params."
            )
        choice(method, "method", (None, "em", *OPTIMIZERS))
        choice(likelihood, "likelihood", ("exact", "spectral", None))
        choice(penalty, "penalty", ("weak", None))
        choice(cov_type, "cov_type", (None, *COV_TYPES))
        if cov_type == "cluster" and self.n_trials < 2:
            refusal = "{} needs several trials or units, and there is one."
            raise ValueError(Note(refusal, option("cov_type", "cluster")))
        maxiter = whole_number(maxiter, "maxiter", 0)
        if tolerance is not None and not (isinstance(tolerance, Real) and 0 < tolerance < np.inf):
            raise ValueError(f"tolerance must be a positive number; got {tolerance!r}.")
        progress = True if disp else progress
        with working(progress):
            setup, start = self._setup.with_data, None
        setup = setup if setup.raw.given_scaling is None else in_own_units(setup)
        if isinstance(start_params, pd.Series) and set(start_params.index) > set(setup.map.names):
            start_params = start_params[setup.map.names]  # from a fit with more kinds of noise
        if start_params is not None:
            start = self._all_params(start_params, transformed, includes_fixed)
            setup.parameters(start)  # an unstable start is refused, not repaired
        if likelihood == "spectral" and (problem := fit_problem(setup.structure, setup.spectral)):
            raise ValueError(problem)
        if method == "em" and (likelihood == "spectral" or setup.is_filtered):
            message = (
                "method='em' needs the exact likelihood. This fit takes the spectral one, as asked "
                "or for a band, so it runs Fisher scoring, which has the same maximum."
            )
            warnings.warn(message, SmkemWarning, stacklevel=2)
        elif method == "em" and setup.structure.restriction is not None:
            message = "EM's regression cannot impose coint_rank, so this fit runs Fisher scoring."
            warnings.warn(message, SmkemWarning, stacklevel=2)
        elif method in OPTIMIZERS and tolerance is not None:
            message = f"method={method!r} stops by a rule of its own, and ignores tolerance."
            warnings.warn(message, SmkemWarning, stacklevel=2)
        with one_blas_thread(), working(progress):
            with progress_bar("Fitting", None) as bar:
                solution = Solution.estimate(
                    setup,
                    self._fixed_params or {},
                    start,
                    method=method,
                    likelihood=likelihood,
                    penalty=penalty,
                    cov_type=cov_type,
                    maxiter=maxiter,
                    tolerance=tolerance,
                    on_step=bar.update,
                )
            warn_once(solution.diagnostics, stacklevel=2)
        return NoisyVARResults(self if setup is self._setup else type(self)(setup), solution)

    def rolling(
        self,
        window: int,
        step: int | None = None,
        *,
        penalty: str | None = "weak",
        maxiter: int = MAXITER,
        progress: bool | None = None,
    ) -> RollingResults:
        """Fit the model in moving windows: across trials at each time, or along one series.

        All windows share this model's order, kinds of noise and band. Each has its own parameters,
        those of the noise included, and starts from its neighbour's.

        Parameters
        ----------
        window : int
            Time points in each window.
        step : int, optional
            Time points from one window to the next; by default a quarter of a window.
        penalty, maxiter, progress
            As in `fit`.

        Returns
        -------
        RollingResults
            With ``granger()``, ``granger_spectrum()``, ``noise_share`` and ``plot()``, by time.

        Examples
        --------
        >>> import smkem
        >>> system = smkem.paper.reference_systems()["oscillator"]
        >>> model = smkem.NoisyVAR(system.simulate(80, trials=50, rng=0), order=2)
        >>> model.rolling(40, step=20).windows.index.tolist()
        [20, 40, 60]
        """
        choice(penalty, "penalty", ("weak", None))
        settings = {"penalty": penalty, "maxiter": whole_number(maxiter, "maxiter", 0)}
        setup, fixed = self._setup.with_data, self._fixed_params or {}
        windows = moving_windows(self._dataset, window, step)
        solutions = fit_windows(setup, windows, fixed, progress, settings)
        fits = [NoisyVARResults(type(self)(s.setup), s) if s else None for s in solutions]
        return RollingResults(windows.table, fits, frequency_unit(next(filter(None, solutions))))

    def smooth(
        self,
        params: ArrayLike,
        transformed: bool = True,
        includes_fixed: bool = False,
        *,
        cov_type: str | None = None,
        **kwargs: Any,
    ) -> NoisyVARResults:
        """Results at given parameters, without fitting. Smoothing happens on demand.

        Parameters
        ----------
        params : array_like
            In the order of `param_names`.
        transformed : bool
            False if they are the optimiser's, as from `untransform_params`.
        includes_fixed : bool
            Whether they include any that `fix_params` holds.
        cov_type : str, optional
            As in `fit`.
        """
        choice(cov_type, "cov_type", (None, *COV_TYPES))
        check_further(MLEModel.filter, kwargs)
        values = self._all_params(params, transformed, includes_fixed)
        return NoisyVARResults(
            self, Solution(self._setup, values, self._fixed_params or {}, None, cov_type)
        )

    filter = smooth


def _arguments(setup: Setup, changes: dict[str, Any]) -> dict[str, Any]:
    """The constructor's arguments that give this model, with some replaced."""
    names, rate = setup.dataset.names, setup.dataset.fs
    own: dict[str, Any] = {
        "order": setup.order,
        "fs": rate,
        "trend": "ct" if setup.has_trend else setup.trend,
        "error_cov_type": setup.error_cov_type,
        "remove_evoked": setup.remove_evoked,
        "band": setup.band and tuple(edge * (rate or 1) for edge in setup.band),
        "outliers": "mask" if setup.masks_outliers and not setup.unmasked else None,
        "trial_effects": setup.trial_effects or None,
        "variance": "moving" if setup.moving_variance else None,
        "max_noise": setup.max_noise
        and {name: min(bound, 1) for name, bound in zip(names, setup.max_noise, strict=True)},
        "integrated": setup.integrated or None,
        "indicators": {signal: [names[i] for i in own] for signal, own in setup.indicators},
        "seasonal": setup.calendar.period or int(setup.calendar.cycle) or None,
        "breaks": [label for _, label in setup.calendar.breaks] or None,
        "time_effects": setup.time_effects or None,
        "pooled": None if setup.pooled else False,
        "aggregation": {names[each.channel]: each.kind for each in setup.aggregates},
        "noise_variance": {names[i]: variance for i, variance in setup.known_noise},
        "coint_rank": setup.coint_rank,
    }
    if setup.noise_varies and "noise_variance" not in changes:
        raise ValueError(VARIANCES_NEEDED)
    if setup.dataset.has_entities and not {"trial", "entity", "time"} & set(changes):
        own |= {"entity": setup.dataset.trial_key, "time": setup.dataset.time_key}
    noise = setup.noise
    if len(noise) < 2 and setup.structure.is_white:
        noisy = {*setup.structure.noisy, *setup.structure.known_noise}
        own["noiseless"] = [name for i, name in enumerate(names) if i not in noisy]
        if "noise" not in changes and not setup.tests_noise:
            own["noise_cov_type"] = next((w.cov_type for w in noise if isinstance(w, White)), None)
    elif "noise_cov_type" not in changes:
        own["noise"] = [
            replace(part, channels=None) if part.names == names else part for part in noise
        ]
    return own | changes


NoisyVARResults._model_of = NoisyVAR
