"""Standard errors, computed when first needed and in coordinates that are free of units."""

from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.formula._manager import FormulaManager

from smkem._checks import probability
from smkem._inference.fitted import invert_information
from smkem._model.base import refusal
from smkem._model.core import ResultsCore
from smkem._types import FloatArray

_SANDWICH = "a sandwich of the observed information matrix and the outer product of gradients"
COV_TYPES = {
    "approx": "the Hessian of the objective, by differences of the exact score",
    "oim": "Harvey's observed information matrix",
    "opg": "the outer product of gradients",
    "robust": _SANDWICH,
    "robust_oim": _SANDWICH,
    "robust_approx": "a sandwich of the Hessian and the outer product of gradients",
    "none": "nothing: they were not computed",
}


class CovarianceResults(ResultsCore):
    """The covariance of the parameters. Fixed ones, and variances at zero, have none."""

    # Results that were carried over to other data keep the covariance of the original fit.
    _origin: "CovarianceResults | None" = None

    def _covariance(self, cov_type: str) -> FloatArray:
        if self._origin is not None:
            return self._origin._covariance(cov_type)
        covariance: FloatArray = np.full((len(self._values),) * 2, np.nan)
        if cov_type == "none" or not self._free.any():
            return covariance
        model, free = self._with_data, np.ix_(self._free, self._free)
        mapping = model._map
        if cov_type == "approx" and self._record is not None:
            ordered = self._fitted.covariance[np.ix_(mapping.positions, mapping.positions)]
            slopes = mapping.slopes(self._theta)
            # The delta method would call a variance of zero certain.
            size = np.abs(self._theta[mapping.positions])
            slopes[mapping.squared & (size < 0.05 * np.sqrt(ordered.diagonal()))] = np.nan
            covariance[free] = (ordered * np.outer(slopes, slopes))[free]
            return covariance

        def information(method: str) -> FloatArray:
            return np.asarray(-self.nobs * model.hessian(self._values, method=method)[free])

        method = cov_type.removeprefix("robust_").replace("robust", "oim")
        inverse = invert_information(information(method))
        robust = cov_type.startswith("robust")
        covariance[free] = inverse @ information("opg") @ inverse if robust else inverse
        return covariance

    @cached_property
    def _default_covariance(self) -> FloatArray:
        if self._origin is not None:
            return self._origin._default_covariance
        return self._covariance(self.cov_type)

    @property
    def cov_kwds(self) -> dict[str, str]:
        """Holds the ``description`` of the standard errors."""
        description = f"Standard errors come from {COV_TYPES[self.cov_type]}."
        if self._is_carried_over:
            description += " They and the parameters were estimated on other data."
        return {"description": description}

    @cached_property
    def _is_carried_over(self) -> bool:
        return self._origin is not None

    @property
    def cov_params_default(self) -> Any:
        """The covariance of the kind ``cov_type``."""
        return self._by_parameter(self._default_covariance.copy())

    @cached_property
    def cov_params_approx(self) -> Any:
        """The covariance from the Hessian of the objective."""
        return self._by_parameter(self._covariance("approx"))

    @cached_property
    def cov_params_oim(self) -> Any:
        """The covariance from Harvey's observed information matrix."""
        return self._by_parameter(self._covariance("oim"))

    @cached_property
    def cov_params_opg(self) -> Any:
        """The covariance from the outer product of gradients."""
        return self._by_parameter(self._covariance("opg"))

    @cached_property
    def cov_params_robust_oim(self) -> Any:
        """The sandwich covariance around the observed information matrix."""
        return self._by_parameter(self._covariance("robust_oim"))

    @cached_property
    def cov_params_robust_approx(self) -> Any:
        """The sandwich covariance around the Hessian."""
        return self._by_parameter(self._covariance("robust_approx"))

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """The covariance of the parameters, of some ``column``, or of ``r_matrix @ params``."""
        cov = np.array(self._default_covariance if cov_p is None else cov_p) * (scale or 1)
        if column is not None:
            return cov[np.ix_(column, column)] if np.ndim(column) else cov[column, column]
        if r_matrix is None:
            return self._by_parameter(cov)
        left = np.asarray(r_matrix)
        right = left if other is None else np.asarray(other)
        # A parameter without a covariance spoils only the combinations that use it.
        unknown = (left != 0) @ np.isnan(cov) @ (right != 0).T
        return np.where(unknown, np.nan, left @ np.nan_to_num(cov) @ right.T)

    @property
    def bse(self) -> Any:
        """Standard errors of the parameters."""
        return self._by_parameter(np.sqrt(self._default_covariance.diagonal()))

    @property
    def zvalues(self) -> Any:
        """The parameters over their standard errors."""
        return self._by_parameter(self._values / np.asarray(self.bse))

    tvalues = zvalues

    @property
    def pvalues(self) -> Any:
        """Two-sided p-values of `zvalues`."""
        return self._by_parameter(2 * stats.norm.sf(np.abs(np.asarray(self.zvalues))))

    def conf_int(self, alpha: float = 0.05) -> Any:
        """Normal confidence limits of the parameters: lower in column 0, upper in column 1."""
        reach = stats.norm.isf(probability(alpha, "alpha") / 2) * np.asarray(self.bse)
        limits = np.column_stack([self._values - reach, self._values + reach])
        return pd.DataFrame(limits, index=self._param_labels) if self._use_pandas else limits

    def _with_plain_params(self) -> "CovarianceResults":
        """statsmodels' tests expect the bare array that its results wrappers hide."""
        plain = copy(self)
        plain.params = self._values
        plain._default_covariance = self._default_covariance
        return plain

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """statsmodels' test of each of some linear restrictions on the parameters."""
        return ResultsCore.t_test(self._with_plain_params(), r_matrix, cov_p, use_t)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> Any:
        """statsmodels' joint Wald test of linear restrictions on the parameters."""
        if invcov is None:
            # statsmodels' pseudo-inverse would drop the restrictions whose units are small.
            constraints = FormulaManager().get_linear_constraints(r_matrix, self._param_labels)
            cov = self.cov_params(constraints.constraint_matrix, cov_p=cov_p)
            size = np.outer(np.sqrt(cov.diagonal()), np.sqrt(cov.diagonal()))
            if not (size > 0).all():
                raise ValueError("The restrictions involve a parameter with no standard error.")
            invcov = np.linalg.pinv(cov / size, hermitian=True) / size
            df_constraints = df_constraints or int(np.linalg.matrix_rank(cov / size))
        plain = self._with_plain_params()
        return ResultsCore.wald_test(plain, r_matrix, cov_p, invcov, use_f, df_constraints, scalar)

    t_test_pairwise = refusal("t_test_pairwise", "the model has no formula terms")
    wald_test_terms = refusal("wald_test_terms", "use test_causality or wald_test")
