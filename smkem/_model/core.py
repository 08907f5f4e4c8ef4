"""What every part of the results shares: parameters, likelihood and the record of the fit."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.tsa.base.tsa_model import TimeSeriesModelResults
from statsmodels.tsa.statespace.mlemodel import MLEResults

from smkem._checks import choice
from smkem._estimation.fit import Estimate
from smkem._estimation.objective import Problem
from smkem._inference.fitted import Fitted
from smkem._inference.order import OrderSelection
from smkem._process import NoisyVARProcess
from smkem._types import FloatArray

if TYPE_CHECKING:
    from smkem._model.model import NoisyVAR


@dataclass(frozen=True)
class FitRecord:
    """How an estimate was reached."""

    method: str
    penalty: str | None
    converged: bool
    objective: FloatArray
    em_steps: int
    starts: int
    selection: OrderSelection | None

    @classmethod
    def of(
        cls, estimate: Estimate, method: str, log_jacobian: float, selection: OrderSelection | None
    ) -> "FitRecord":
        return cls(
            method,
            "weak" if estimate.problem.penalised else None,
            estimate.converged,
            estimate.path + log_jacobian,
            estimate.em_steps,
            estimate.starts,
            selection,
        )


class ResultsCore(MLEResults):
    """``MLEResults.__init__`` is passed over: it wants a whole smoother run, and a covariance."""

    model: "NoisyVAR"

    def __init__(
        self, model: "NoisyVAR", params: FloatArray, record: FitRecord | None, cov_type: str | None
    ) -> None:
        self._values, self._record = params, record
        self._standard = model._standard(params)
        self._matrices = model._recording.scaling.to_data_units(self._standard)
        self._names, self._fs = model.names, model.fs
        self._use_pandas, self._param_labels = model._dataset.use_pandas, model.param_names
        self._fixed_params: dict[str, float] = dict(model._fixed_params or {})
        self._problem: Problem = model._problem(record is not None and record.penalty is not None)
        self._theta = model._map.to_theta(params)
        self._free = self._problem.free[model._map.positions]
        self._has_data = True
        TimeSeriesModelResults.__init__(self, model, self._by_parameter(params.copy()), None)
        self.fixed_params = list(self._fixed_params)
        self.param_names = [
            name if free else f"{name} (fixed)"
            for name, free in zip(self._param_labels, self._free, strict=True)
        ]
        self.cov_type = cov_type or "approx"
        self.nobs: int = model.nobs
        self.n_trials: int = model.n_trials
        self.nobs_diffuse = self.k_diffuse_states = 0
        self.df_model = int(self._free.sum())

    @property
    def _with_data(self) -> "NoisyVAR":
        """The model, for work that reads the observations."""
        if not self._has_data:
            raise ValueError("This needs the data, which remove_data has dropped from the results.")
        return self.model

    def _by_parameter(self, values: FloatArray) -> Any:
        """Label a vector or matrix over the parameters, if the data was labelled."""
        if not self._use_pandas:
            return values
        if values.ndim == 1:
            return pd.Series(values, index=self._param_labels)
        return pd.DataFrame(values, index=self._param_labels, columns=self._param_labels)

    @property
    def _channel_index(self) -> pd.Index:
        return pd.Index(self._names, tupleize_cols=False)

    @cached_property
    def _fitted(self) -> Fitted:
        """The estimate with its data, for inference."""
        return Fitted(self._problem, self._theta, self._with_data._source)

    def _estimated(self, what: str) -> Fitted:
        if self._record is None:
            raise ValueError(
                f"{what} needs parameters that were estimated on this data. Use fit(), or "
                "refit=True with append and apply."
            )
        return self._fitted

    @property
    def names(self) -> list[Hashable]:
        """Channel names."""
        return list(self._names)

    @property
    def k_ar(self) -> int:
        """Order of the VAR."""
        return self._problem.structure.order

    @property
    def coefs(self) -> FloatArray:
        """Lag matrices of the signal, indexed ``[lag, caused, causing]``."""
        return self._matrices.coefs.copy()

    @property
    def sigma_u(self) -> FloatArray:
        """Covariance matrix of the signal's innovations."""
        return self._matrices.sigma.copy()

    @property
    def noise_cov(self) -> FloatArray:
        """Covariance matrix of the measurement noise."""
        return self._matrices.noise.copy()

    @cached_property
    def process(self) -> NoisyVARProcess:
        """The estimated system, without its mean."""
        return NoisyVARProcess(
            self.coefs, self.sigma_u, self.noise_cov, names=self._names, fs=self._fs
        )

    @property
    def noise_share(self) -> pd.Series:
        """The share of each channel's variance that is measurement noise."""
        return pd.Series(self._standard.noise_share, index=self._channel_index, name="noise_share")

    @property
    def penalty(self) -> str | None:
        """The penalty that the fit used."""
        return None if self._record is None else self._record.penalty

    @property
    def converged(self) -> bool:
        """Whether these parameters are a converged fit to this data."""
        return self._record is not None and self._record.converged

    @property
    def order_selection(self) -> OrderSelection | None:
        """The comparison that chose the order; None if the order was given."""
        return None if self._record is None else self._record.selection

    @property
    def mle_retvals(self) -> dict[str, Any] | None:
        """``converged``, ``iterations``, ``em_iterations``, ``starts`` and ``objective``.

        ``objective`` is the log-likelihood plus any penalty, at the best start and after each of
        its iterations. All is None for results that were not fitted.
        """
        if self._record is None:
            return None
        record = self._record
        return {
            "converged": record.converged,
            "iterations": len(record.objective) - 1,
            "em_iterations": record.em_steps,
            "starts": record.starts,
            "objective": record.objective.copy(),
        }

    @property
    def mle_settings(self) -> dict[str, Any] | None:
        """The ``optimizer`` and the ``penalty`` of the fit."""
        if self._record is None:
            return None
        return {"optimizer": self._record.method, "penalty": self._record.penalty}

    @cached_property
    def llf(self) -> float:
        """The log-likelihood at the parameters, without any penalty."""
        return self._with_data.loglike(self._values, includes_fixed=True)

    @cached_property
    def llf_obs(self) -> FloatArray:
        """Each row's share of `llf`, trial after trial."""
        return self._with_data.loglikeobs(self._values, includes_fixed=True)

    @cached_property
    def nobs_effective(self) -> int:
        """Rows in which something was observed; the information criteria count these."""
        return self._with_data._recording.observed_rows

    @property
    def df_resid(self) -> int:
        """`nobs_effective` less the number of free parameters."""
        return self.nobs_effective - self.df_model

    @property
    def loglikelihood_burn(self) -> int:
        """Zero: every observation counts."""
        return 0

    def info_criteria(self, criteria: str, method: str = "standard") -> float:
        """``"aic"``, ``"bic"`` or ``"hqic"``, from the likelihood."""
        choice(criteria, "criteria", ("aic", "bic", "hqic"))
        if method != "standard":
            raise NotImplementedError(
                "Only method='standard' is supported: Lütkepohl's form ignores measurement noise."
            )
        return float(np.asarray(getattr(self, criteria)))
