"""The results that users get: the parts put together, carried to other data, and stored."""

from copy import copy
from typing import Any

from smkem._checks import probability
from smkem._data import Dataset
from smkem._estimation.gains import InitialState
from smkem._estimation.signals import state_after
from smkem._model import storage
from smkem._model.covariance import CovarianceResults
from smkem._model.forecasting import ForecastResults
from smkem._model.plots import PlotResults
from smkem._model.summary import summarize

# Cached values that hold the data, or as much again.
_LARGE_CACHES = (
    "_fitted",
    "_denoised",
    "_denoised_se",
    "_innovations",
    "_runs",
    "_origin",
    "smoother_results",
    "llf_obs",
)


class NoisyVARResults(PlotResults, ForecastResults, CovarianceResults):
    """A fitted `NoisyVAR`, in the data's units. Everything is computed when first asked for.

    Granger causality, power and coherence are those of the signal, and come from the parameters.

    Attributes
    ----------
    params : Series or ndarray
        Labelled if the data was, as in statsmodels.
    nobs, n_trials, df_model : int
        Rows in all trials, trials, and free parameters.
    """

    def summary(self, alpha: float = 0.05, *, title: str = "NoisyVAR Results") -> Any:
        """The fit, each channel's noise, the equations, the covariances and any doubts.

        Parameters
        ----------
        alpha : float
            The confidence limits cover ``1 - alpha``.
        title : str

        Returns
        -------
        statsmodels Summary
            With ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.
        """
        return summarize(self, probability(alpha, "alpha"), title)

    def __repr__(self) -> str:
        return (
            f"<NoisyVARResults: order {self.k_ar}, channels {self._names}, {self.nobs} rows in "
            f"{self.n_trials} trial(s), converged={self.converged}>"
        )

    def _repr_html_(self) -> str:
        return str(self.summary().as_html())

    def _carried_to(
        self,
        dataset: Dataset,
        refit: bool,
        fit_kwargs: dict[str, Any] | None,
        initial: InitialState | None = None,
        trend_offset: int = 0,
    ) -> "NoisyVARResults":
        if fit_kwargs and not refit:
            raise ValueError("fit_kwargs is for refit=True.")
        # A refit is a model of its own data, so it borrows neither the units nor the start.
        scaling, initial = (None, None) if refit else (self.model._recording.scaling, initial)
        model = self.model._from_dataset(
            dataset, self.model._options, self.k_ar, scaling, initial, trend_offset
        )
        with model._fixing(self._fixed_params):
            if refit:
                penalty = self.penalty if self._record else "weak"
                settings: dict[str, Any] = {"penalty": penalty, "cov_type": self.cov_type}
                return model.fit(**settings | (fit_kwargs or {}))
            results = NoisyVARResults(model, self._values, None, self.cov_type)
        results._origin = self
        return results

    def apply(
        self,
        endog: Any,
        exog: Any = None,
        refit: bool = False,
        fit_kwargs: dict[str, Any] | None = None,
    ) -> "NoisyVARResults":
        """These parameters on other data with the same channels, in one trial or several.

        Parameters
        ----------
        endog, exog
            As for `NoisyVAR`.
        refit : bool
            Whether to estimate the parameters anew, with the same order, penalty and constraints.
        fit_kwargs : dict, optional
            Keywords for that fit.
        """
        return self._carried_to(self.model._dataset.conform(endog, exog), refit, fit_kwargs)

    def append(
        self,
        endog: Any,
        exog: Any = None,
        refit: bool = False,
        fit_kwargs: dict[str, Any] | None = None,
    ) -> "NoisyVARResults":
        """Like `apply`, on the data with more rows at its end or, if it has trials, more trials."""
        model = self._with_data
        start = model._source.initial, model._recording.trend_offset
        return self._carried_to(model._dataset.appended(endog, exog), refit, fit_kwargs, *start)

    def extend(self, endog: Any, exog: Any = None) -> "NoisyVARResults":
        """Results for new rows alone, which continue the one series from its last state."""
        model = self._with_data
        dataset = model._dataset.following(endog, exog)
        state = state_after(self._standard, model._source, 0, self.nobs)
        return self._carried_to(
            dataset, False, None, state, model._recording.trend_offset + self.nobs
        )

    def remove_data(self) -> None:
        """Drop the observations from these results; other results of the same model keep theirs.

        Parameters, standard errors, criteria, spectra, ``summary`` and ``apply`` go on working.
        """
        if not self._has_data:
            return
        for needs_data in (
            "llf",
            "nobs_effective",
            "_default_covariance",
            "_doubts",
            "_is_carried_over",
        ):
            getattr(self, needs_data)
        self.model, self._has_data = self.model._emptied(), False
        self.data = self.model.data
        for name in _LARGE_CACHES:
            self.__dict__.pop(name, None)

    def save(self, fname: storage.File, remove_data: bool = False) -> None:
        """Write the results and their data to a file that every later version can `load`.

        Parameters
        ----------
        fname : path or binary file
            It becomes a NumPy ``.npz`` archive, whatever its extension. Nothing is pickled.
        remove_data : bool
            Leave the observations out of the file. These results keep them.
        """
        stored = copy(self)
        if remove_data:
            stored.remove_data()
        storage.save(stored, fname)

    @classmethod
    def load(cls, fname: storage.File) -> "NoisyVARResults":
        """Read what `save` wrote. No code in the file is run."""
        return storage.load(fname)
