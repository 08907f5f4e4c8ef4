"""The results' parameters, or their model, on other data."""

from typing import Any, Self, cast

import numpy as np

from smkem._likelihood.kalman.signals import state_after
from smkem._model.compat.results import StatsmodelsResults
from smkem._model.solution import Solution
from smkem._selection.setup import Setup
from smkem._selection.transfer import carried


class OtherData(StatsmodelsResults):
    """``apply``, ``append`` and ``extend``, as in statsmodels."""

    def _check_start(self, copy_initialization: bool, refit: bool) -> None:
        """At the same parameters a fresh start is a copy of this one, unless this was extended."""
        if copy_initialization and (refit or self._solution.setup.initial is not None):
            raise NotImplementedError(
                "copy_initialization is not supported with refit=True, or for the results of "
                "extend: other data start from the distribution that their parameters give."
            )

    def _carried(self, setup: Setup, refit: bool, fit_kwargs: dict[str, Any] | None) -> Self:
        params, fixed = self._solution.params, self._solution.fixed
        if fit_kwargs and not refit:
            raise ValueError("fit_kwargs is for refit=True.")
        if not refit:
            solution = Solution(setup, params, fixed, None, self.cov_type, origin=self._solution)
            return cast(Self, self._of(solution))
        penalty = self.penalty if self._solution.record else "weak"
        settings = {"penalty": penalty, "cov_type": self.cov_type} | (fit_kwargs or {})
        refitted: Self = type(self)._model_of(setup).fit_constrained(fixed, **settings)
        return refitted

    def apply(
        self,
        endog: Any,
        exog: Any = None,
        refit: bool = False,
        fit_kwargs: dict[str, Any] | None = None,
        copy_initialization: bool = False,
        *,
        noise_variance: Any = None,
    ) -> Self:
        """These parameters on other data with the same channels, in one trial or several.

        A trend goes by the time labels, if both samples have them at one step and ``fs`` is not
        set. Otherwise it starts afresh.

        Parameters
        ----------
        endog, exog
            As for `NoisyVAR`.
        refit : bool
            Whether to estimate the parameters anew, with the same model, penalty and constraints.
        fit_kwargs : dict, optional
            Keywords for that fit.
        copy_initialization : bool
            As in statsmodels. At the same parameters the start is the same either way.
        noise_variance : optional
            That of the new rows, if the model's differs by row.
        """
        self._check_start(copy_initialization, refit)
        setup = self._solution.setup
        dataset = setup.dataset.conform(endog, exog, noise_variance)
        steps = setup.dataset.steps_until(dataset)
        offset = 0 if refit or steps is None else setup.raw.trend_offset + steps
        other = carried(setup, dataset, keep_units=not refit, trend_offset=offset)
        return self._carried(other, refit, fit_kwargs)

    def append(
        self,
        endog: Any,
        exog: Any = None,
        refit: bool = False,
        fit_kwargs: dict[str, Any] | None = None,
        copy_initialization: bool = False,
        *,
        noise_variance: Any = None,
    ) -> Self:
        """Like `apply`, on the data with more rows at its end or, if it has trials, more trials.

        Parameters
        ----------
        endog : data
            As for `NoisyVAR`, with the same channels.
        exog : array_like, optional
            The regressors for those rows.
        refit : bool
            As in `apply`.
        fit_kwargs, copy_initialization, noise_variance
            As in `apply`.
        """
        self._check_start(copy_initialization and refit, refit)
        setup = self._solution.with_data
        # A refit is a model of its own data, so it borrows neither the units nor the start.
        other = carried(
            setup,
            setup.dataset.appended(endog, exog, noise_variance),
            keep_units=not refit,
            trend_offset=setup.raw.trend_offset,
            initial=None if refit else setup.initial,
        )
        return self._carried(other, refit, fit_kwargs)

    def extend(
        self,
        endog: Any,
        exog: Any = None,
        fit_kwargs: dict[str, Any] | None = None,
        *,
        noise_variance: Any = None,
    ) -> Self:
        """Results for new rows alone, which continue the one series from its last state.

        Parameters
        ----------
        endog : data
            As for `NoisyVAR`, with the same channels.
        exog : array_like, optional
            The regressors for those rows.
        fit_kwargs : dict, optional
            Must be empty, since nothing is fitted.
        noise_variance : optional
            As in `apply`.
        """
        setup = self._solution.with_data
        dataset = setup.dataset.following(endog, exog, noise_variance)
        recording, rows = setup.recording, setup.dataset.nobs
        mean, cov = state_after(self._solution.parameters, setup.exact, 0, rows)
        # The new rows are not screened, and have the last row's volatility.
        volatility = recording.volatility and [np.full(dataset.nobs, recording.volatility[0][-1])]
        other = carried(
            setup,
            dataset,
            keep_units=True,
            trend_offset=recording.trend_offset + rows,
            initial=(mean := mean.copy(), cov),
            outliers=(),
            volatility=volatility or None,
        )
        if recording.trial_effects:
            # The new rows are centred on their own mean; the effect's state takes up the change.
            change = recording.trial_means[0] - other.recording.trial_means[0]
            mean[-recording.channels :] += change / recording.row_scale(0, rows, rows + 1)[0]
        return self._carried(other, False, fit_kwargs)
