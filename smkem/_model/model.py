"""The model that users construct and fit."""

import warnings
from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from smkem._checks import choice, whole_number
from smkem._data import Dataset, check_estimable, prepare
from smkem._estimation.ascent import MAXITER, TOLERANCE
from smkem._estimation.fit import fit
from smkem._estimation.gains import InitialState
from smkem._estimation.optimizers import OPTIMIZERS
from smkem._estimation.parameters import Parameters
from smkem._estimation.recording import Scaling
from smkem._estimation.starts import Starts, admissible
from smkem._inference.order import OrderSelection, scan_orders, suitable_maximum
from smkem._model import options as check
from smkem._model.core import FitRecord
from smkem._model.covariance import COV_TYPES
from smkem._model.options import Options
from smkem._model.results import NoisyVARResults
from smkem._model.simulation import ModelSimulation
from smkem._parallel import one_blas_thread, progress_bar
from smkem._types import Channels, FloatArray


class NoisyVAR(ModelSimulation):
    """A vector autoregression that is seen through white measurement noise. ::

        x[t] = A1 x[t-1] + ... + Ap x[t-p] + e[t]      e ~ N(0, sigma_u)
        y[t] = mean[t] + x[t] + v[t]                   v ~ N(0, noise_cov)

    Trials are independent, share all parameters, and start from the stationary distribution.

    Parameters
    ----------
    endog : DataFrame, Series, array_like, list, or MNE Epochs or Raw
        One series as (time, channels). Trials as a (trials, time, channels) array, a list of
        tables, or a long frame. NaN marks a gap. Unnamed channels are ``y1``, ``y2``, ...
    order : int, optional
        The number of lags. By default `select_order` chooses it, when it is first needed.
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
    noise_cov_type : {"diagonal", "unstructured"}
        Form of ``noise_cov``; the second allows noise that channels share.
    noiseless : name or list
        Channels that are measured exactly.
    remove_evoked : bool
        Take the across-trial mean at each time as the mean, in place of ``trend``.

    Notes
    -----
    Parameter names follow ``VARMAX``. But ``intercept``, ``drift`` and ``beta`` belong to the
    measurement equation here, so ``intercept`` is the channel's mean.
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
        noise_cov_type: str = "diagonal",
        noiseless: Channels = (),
        remove_evoked: bool = False,
    ) -> None:
        order = None if order is None else whole_number(order, "order")
        dataset = prepare(endog, fs=fs, trial=trial, exog=exog)
        exact = tuple(dataset.channel_positions(noiseless, "noiseless"))
        options = Options(trend, error_cov_type, noise_cov_type, exact, bool(remove_evoked))
        self._build(dataset, options, order)
        self._check_fittable()

    def _build(self, dataset: Dataset, options: Options, order: int | None, *state: Any) -> None:
        if options.remove_evoked:
            check.check_evoked(dataset)
        self._given_order = order
        self._setup(dataset, options, *state)

    @classmethod
    def _from_dataset(
        cls,
        dataset: Dataset,
        options: Options,
        order: int,
        scaling: Scaling | None = None,
        initial: InitialState | None = None,
        trend_offset: int = 0,
    ) -> "NoisyVAR":
        """With a ``scaling`` the data may be too little to fit: one new row, say."""
        model = cls.__new__(cls)
        model._build(dataset, options, order, scaling, initial, trend_offset)
        if scaling is None:
            model._check_fittable()
        return model

    def _order_problem(self, order: int) -> str | None:
        structure = self._options.structure(self._recording, order)
        return check.order_problem(structure, self._recording, self._dataset)

    def _check_fittable(self) -> None:
        order = self._given_order or 1
        if problem := check.size_problem(self._options.structure(self._recording, order)):
            raise ValueError(problem)
        # An empty channel has too few points as well, but deserves its own message.
        problem = self._order_problem(order) if self._recording.observed.all() else None
        if problem:
            raise ValueError(problem)
        check_estimable(self._dataset)
        check.check_regressors(self._recording, self._dataset)

    def clone(self, endog: Any, exog: Any = None, **kwargs: Any) -> "NoisyVAR":
        """The same model for other data; keywords replace the constructor's arguments."""
        options: dict[str, Any] = vars(self._options) | {
            "noiseless": [self.names[channel] for channel in self._options.noiseless],
            "order": self.k_ar,
            "fs": self.fs,
        }
        if not kwargs:
            dataset = self._dataset.conform(endog, exog)
            return self._from_dataset(dataset, self._options, self.k_ar)
        return type(self)(endog, exog=exog, **(options | kwargs))

    @cached_property
    def k_ar(self) -> int:
        """The order: as given, or as chosen by `select_order`."""
        return self._given_order or self._selection.order

    @cached_property
    def _selection(self) -> OrderSelection:
        return self.select_order()

    def select_order(
        self, maxlags: int | None = None, *, n_jobs: int | None = None, progress: bool | None = None
    ) -> OrderSelection:
        """Compare orders by information criteria on this model's own likelihood.

        Parameters
        ----------
        maxlags : int, optional
            Try every order up to this one. By default the maximum suits the sample, and the scan
            ends sooner once two further lags have not helped and the residuals are white.
        n_jobs : int, optional
            Processes to use; by default as ``joblib.parallel_config`` says, which is one.
        progress : bool, optional
            Whether to show a bar; by default only on a terminal or in a notebook.

        Returns
        -------
        OrderSelection
            With ``aic``, ``bic`` and ``hqic`` (the orders that they choose), ``order`` (the one
            that ``order=None`` takes), ``ics`` (a DataFrame by order) and ``summary()``.
        """
        if maxlags is None:
            largest = suitable_maximum(self._recording)
            while largest > 1 and self._order_problem(largest):
                largest -= 1
        else:
            largest = whole_number(maxlags, "maxlags")
        if problem := self._order_problem(largest):
            raise ValueError(problem)
        return scan_orders(
            self._options.structure(self._recording, largest),
            self._source,
            stop_early=maxlags is None,
            n_jobs=n_jobs,
            progress=progress,
        )

    @property
    def start_params(self) -> FloatArray:
        """The first of the starts that `fit` tries."""
        start = Starts(self._structure, self._source).first()[0]
        return self._map.to_params(admissible(self._problem(True), start))

    def fit(
        self,
        start_params: ArrayLike | None = None,
        *,
        method: str = "em",
        penalty: str | None = "weak",
        maxiter: int = MAXITER,
        tolerance: float = TOLERANCE,
        cov_type: str | None = None,
        progress: bool | None = None,
        transformed: bool = True,
        includes_fixed: bool = False,
        disp: bool | int = False,
    ) -> NoisyVARResults:
        """Estimate the parameters.

        Parameters
        ----------
        start_params : array_like, optional
            The one start to climb from. By default there are two, and more if they disagree.
        method : str
            ``"em"`` is EM with a quasi-Newton finish. statsmodels' optimisers work too:
            ``"lbfgs"``, ``"bfgs"``, ``"cg"``, ``"ncg"``, ``"newton"``, ``"nm"``, ``"powell"``,
            ``"basinhopping"`` and ``"minimize"``.
        penalty : {"weak", None}
            The weak penalty keeps the estimate away from singular covariances. None is plain
            maximum likelihood.
        maxiter : int
            The most iterations from each start.
        tolerance : float
            ``"em"`` stops when the objective is predicted to rise by less than this.
        cov_type : {"approx", "oim", "opg", "robust", "robust_oim", "robust_approx", "none"}
            How standard errors are computed, when they are first needed. The default, ``"approx"``,
            inverts the Hessian of the objective; the others are statsmodels', without the penalty.
        progress : bool, optional
            Whether to show a bar; by default only on a terminal or in a notebook.
        transformed, includes_fixed : bool
            How to read ``start_params``, as in statsmodels.
        disp : bool
            statsmodels' name for showing progress.

        Returns
        -------
        NoisyVARResults

        Warns
        -----
        SmkemWarning
            One of its subclasses for each of `NoisyVARResults.diagnostics`.
        """
        choice(method, "method", ("em", *OPTIMIZERS))
        choice(penalty, "penalty", ("weak", None))
        choice(cov_type, "cov_type", (None, *COV_TYPES))
        maxiter = whole_number(maxiter, "maxiter", 0)
        if not isinstance(tolerance, Real) or not 0 < tolerance < np.inf:
            raise ValueError(f"tolerance must be a positive number; got {tolerance!r}.")
        progress = True if disp else progress
        if self._given_order is None and "_selection" not in vars(self):
            self._selection = self.select_order(progress=progress)
        start = None
        if start_params is not None:
            start = self._all_params(start_params, transformed, includes_fixed)
            self._standard(start)  # an unstable start is refused, not repaired
        model = self._in_own_units()
        with one_blas_thread(), model._fixing(self._fixed_params or {}):
            with progress_bar("Fitting", None, progress) as bar:
                settings = {"maxiter": maxiter, "tolerance": tolerance, "on_step": bar.update}
                results = model._estimate(start, method, penalty, cov_type, **settings)
            for category, message in results._doubts:
                warnings.warn(message, category, stacklevel=2)
        return results

    def _estimate(
        self,
        start: FloatArray | None,
        method: str,
        penalty: str | None,
        cov_type: str | None,
        **settings: Any,
    ) -> NoisyVARResults:
        selection = None if self._given_order else self._selection
        if start is not None:
            settings["starts"] = [self._map.to_theta(start)]
        elif selection is not None:
            settings["warm_starts"] = selection._warm_starts(self.k_ar)
        estimate = fit(self._problem(penalty is not None), self._source, method=method, **settings)
        params = self._map.to_params(estimate.theta)
        for name, value in (self._fixed_params or {}).items():
            params[self._map.names.index(name)] = value  # exactly, not by way of standard units
        record = FitRecord.of(estimate, method, self._recording.log_jacobian, selection)
        return NoisyVARResults(self, params, record, cov_type)

    def _at_order(self, order: int, near: Parameters, penalty: str | None) -> NoisyVARResults:
        """A quiet fit of the same data at another order, which also starts from ``near``."""
        if problem := self._order_problem(order):
            raise ValueError(problem)
        model = self._from_dataset(self._dataset, self._options, order, self._recording.scaling)
        model._recording, model._source = self._recording, self._source
        # Off the boundary, where a covariance has no Cholesky factor.
        inside = 1e-8 * np.eye(self.k_endog)
        near = replace(near.with_order(order), sigma=near.sigma + inside, noise=near.noise + inside)
        with one_blas_thread():
            warm = [model._structure.pack(near)]
            return model._estimate(None, "em", penalty, None, warm_starts=warm)

    def _emptied(self) -> "NoisyVAR":
        """The same model with one missing row in place of its data."""
        dataset = self._dataset
        exog = None if dataset.exog is None else np.zeros((1, self.k_exog))
        row = np.full((1, self.k_endog), np.nan)
        labelled = pd.DataFrame(row, columns=self.names) if dataset.use_pandas else row
        nothing = dataset.conform(labelled, exog)
        model = type(self).__new__(type(self))
        model._given_order = self.k_ar
        model._setup(nothing, self._options, self._recording.scaling)
        return model

    def _in_own_units(self) -> "NoisyVAR":
        """This model, or a copy that is rescaled if it took its scaling from an earlier fit."""
        if self._recording.given_scaling is None:
            return self
        if self._source.initial is not None:
            raise ValueError(
                "This model continues another from its last state, and cannot be fitted. Use "
                "append(..., refit=True)."
            )
        offset = self._recording.trend_offset
        return self._from_dataset(self._dataset, self._options, self.k_ar, trend_offset=offset)

    def smooth(
        self,
        params: ArrayLike,
        transformed: bool = True,
        includes_fixed: bool = False,
        *,
        cov_type: str | None = None,
    ) -> NoisyVARResults:
        """Results at given parameters, without fitting. Smoothing happens on demand."""
        choice(cov_type, "cov_type", (None, *COV_TYPES))
        values = self._all_params(params, transformed, includes_fixed)
        return NoisyVARResults(self, values, None, cov_type)

    filter = smooth
