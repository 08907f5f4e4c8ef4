"""A model at some parameters, with all that is derived from them, each computed once."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from smkem._components.base import Known
from smkem._components.signal import pulled_inside
from smkem._components.structure import Structure
from smkem._constants import CHOICE_LEVEL
from smkem._data.dataset import Dataset
from smkem._estimation.ascent import maximize
from smkem._estimation.fit import Fit, FitRecord, with_implied
from smkem._estimation.plain import PlainVAR, fit_plain
from smkem._estimation.starts import Starts
from smkem._inference.diagnostics import findings
from smkem._inference.effect_size import SignalEstimate, Size
from smkem._likelihood.kalman.exact import ExactLikelihood
from smkem._links.tests import LinkTests, widened
from smkem._model.compat.covariance import covariance
from smkem._model.compat.residuals import Residuals
from smkem._model.compat.states import States
from smkem._model.method import link_tests, tests_of
from smkem._parallel import one_blas_thread
from smkem._process import NoisyVARProcess
from smkem._process.measures import link_sides
from smkem._selection.estimate import LARGE_SLACK, fit_if_shown, fit_without_noise, is_testable
from smkem._selection.setup import Setup
from smkem._selection.transfer import emptied
from smkem._spectral.var import spectral_radius
from smkem._types import Band, Channels, FloatArray, IntArray, Sides
from smkem._warnings import Diagnostic

# Beyond this the two likelihoods differ anyway.
_START_TOLERANCE = 0.1
# What is left moves an estimate by 4% of its standard error, far less than the choice of its model.
_CHOSEN_TOLERANCE = 1e-3


def _params_of(setup: Setup, estimate: Fit, fixed: Mapping[str, float]) -> FloatArray:
    theta = estimate.theta
    if len(theta) < setup.structure.size:  # the noise has been left out
        theta = setup.structure.carried(estimate.structure, theta, 0.0)
    params = setup.map.to_params(theta)
    for name, value in fixed.items():
        params[setup.map.names.index(name)] = value  # exactly, not by way of standardizing
    return params


def sides_of(dataset: Dataset, caused: Channels | None, causing: Channels | None) -> Sides:
    if caused is None and causing is None:
        raise ValueError("caused and causing each need at least one channel.")
    sources, targets = link_sides(dataset.names, causing, caused)
    return [targets, sources]


class Kept(NamedTuple):
    """What results keep of their data once these are removed."""

    llf: float
    nobs: int
    nobs_effective: int
    trials: int
    diagnostics: list[Diagnostic]


class Solution:
    """Holds a model at some parameters, and all that the results derive from them.

    ``record`` is None unless the parameters were estimated on this data.
    Parameters that were carried over to other data keep the covariance of their ``origin``.
    ``kept`` stands in for what the data would give, if they have been removed.
    """

    def __init__(
        self,
        setup: Setup,
        params: FloatArray,
        fixed: Mapping[str, float],
        record: FitRecord | None = None,
        cov_type: str | None = None,
        *,
        origin: "Solution | None" = None,
        kept: Kept | None = None,
    ) -> None:
        self.setup, self.params, self.fixed, self.record = setup, params, dict(fixed), record
        usual = "approx" if setup.structure.has_room_for_matrices else "none"
        self.cov_type, self.origin, self.kept = cov_type or usual, origin, kept
        self.is_carried_over = origin is not None
        # What intervals need. Each is filled in when it is first wanted, and outlives the data.
        self.own_size: SignalEstimate | None = None
        self.by_noise: dict[str, Size] = {}
        self.doubts: FloatArray | None = None
        self._tests: dict[tuple[bool, bool], LinkTests] = {}
        self.parameters = setup.parameters(params)
        self.structure = setup.constrained(fixed, record is not None and record.penalty is not None)
        self.free = self.structure.free[setup.map.positions]
        self.is_fixed = np.isin(setup.map.names, list(fixed))  # and not implied by a rank

    @classmethod
    def estimate(
        cls,
        setup: Setup,
        fixed: Mapping[str, float],
        start: FloatArray | None = None,
        *,
        method: str | None = None,
        likelihood: str | None = None,
        penalty: str | None = "weak",
        cov_type: str | None = None,
        **settings: Any,
    ) -> "Solution":
        """Fit from ``start``, or else from the standard starts and any that the setup has."""
        if method == "em" and likelihood is None and not setup.is_filtered:
            likelihood = "exact"  # EM runs on the smoother
        warm, used = setup.warm, setup.likelihood(likelihood)
        structure, pvalue = setup.constrained(fixed, penalty is not None), None
        if used.name == "exact" or penalty is None:
            structure.check_room_for_matrices()
        if start is not None:
            settings["starts"] = [setup.map.to_theta(start)]
        elif setup.start is not None and not fixed and structure.restriction is None:
            settings["starts"] = [structure.carried(setup.start.structure, setup.start.theta, 0.0)]
        elif method == "em" and used is setup.exact and setup.likelihood() is setup.spectral:
            settings["starts"] = [
                maximize(structure, setup.spectral, tolerance=_START_TOLERANCE).theta
            ]
        elif warm is not None and structure.restriction is None:
            rest = Starts(structure, used).with_noise(0.6)
            rest[structure.coef_part] = 0
            settings["warm_starts"] = [structure.carried(warm.structure, warm.theta, rest)]
        settings["method"] = method = method or "em"
        may_be_zero = is_testable(structure)
        if setup.is_selected and settings.get("tolerance") is None:
            settings["tolerance"] = max(_CHOSEN_TOLERANCE, LARGE_SLACK * structure.negligible_gain)
        if is_zero := setup.noise_is_zero and may_be_zero:
            estimate = fit_without_noise(structure, used, **settings)
        elif setup.tests_noise and penalty and may_be_zero:
            estimate, pvalue = fit_if_shown(structure, used, **settings)
            is_zero = pvalue is not None and pvalue >= CHOICE_LEVEL
        else:
            estimate = maximize(structure, used, **settings)
        record = FitRecord.of(estimate, method)
        record = replace(record, noise_pvalue=pvalue, noise_is_zero=is_zero)
        return cls(setup, _params_of(setup, estimate, fixed), fixed, record, cov_type)

    @cached_property
    def augmented(self) -> "Solution":
        """The fit whose links are tested: for integrated series it has extra lags."""
        if not self.setup.integrated or self.record is None:
            return self
        setup = self.with_data.with_extra_lags()
        structure = setup.constrained(self.fixed, self.structure.penalised)
        with one_blas_thread():
            if self.noise_is_zero:
                estimate = fit_without_noise(structure, setup.exact, tolerance=1e-3)
            else:
                start = setup.structure.carried(self.setup.structure, self.parameters.theta, 0.0)
                estimate = maximize(
                    structure, setup.exact, starts=[start], tolerance=1e-3, warm=True
                )
        record = replace(self.record, converged=estimate.converged)
        params = _params_of(setup, estimate, self.fixed)
        return Solution(setup, params, self.fixed, record, self.cov_type)

    @property
    def noise_is_zero(self) -> bool:
        """Whether the noise was set to zero because the data show none."""
        return self.record is not None and self.record.noise_is_zero

    @property
    def with_data(self) -> Setup:
        """The setup, for work that reads the observations."""
        return self.setup.with_data

    @cached_property
    def fitted(self) -> Fit:
        """The parameters with their data, for inference."""
        setup, theta = self.with_data, self.parameters.theta
        unfitted = "spectral" if setup.is_filtered else "exact"
        likelihood = setup.likelihood(self.record.likelihood if self.record else unfitted)
        return Fit.at(self.solved.at(theta), likelihood)

    @cached_property
    def solved(self) -> Structure:
        """`structure`, with any noise that was set to zero held there."""
        return (
            self.structure.holding(self.structure.broad_noise)
            if self.noise_is_zero
            else self.structure
        )

    @property
    def with_noise(self) -> Fit:
        """`fitted`, but with the noise estimated even if the data show none."""
        with one_blas_thread():
            return self._own_tests(self, True).fitted if self.noise_is_zero else self.fitted

    def estimated(self, what: str) -> Fit:
        if self.record is None:
            raise ValueError(
                f"{what} needs parameters that were estimated on this data. Use fit(), or "
                "refit=True with append and apply."
            )
        return self.fitted

    def tests(self, what: str, kind: str | None = None, *, of_lags: bool = True) -> LinkTests:
        """Only tests ``of_lags`` need the extra lags of integrated series.

        Noise that the data do not show can still make a link, so a likelihood ratio allows for it.
        """
        self.estimated(what)
        setup, is_ratio = self.setup, kind in (None, "lr")
        if setup.tested is not None:
            if is_ratio and not self.fixed and (of_lags or not setup.integrated):
                return link_tests(self.setup)
            return self.tested.tests(what, kind, of_lags=of_lags)
        return self._own_tests(self.augmented if of_lags else self, self.noise_is_zero and is_ratio)

    def _own_tests(self, source: "Solution", frees_noise: bool) -> LinkTests:
        """In the model of ``source``; if asked, with noise that was set to zero estimated."""
        if (key := (source is self, frees_noise)) in self._tests:
            return self._tests[key]
        setup, structure, likelihood = self.setup, source.fitted.structure, source.fitted.likelihood
        if frees_noise:
            structure, is_quick = source.structure, setup.is_selected and not setup.integrated
            likelihood = setup.quick_likelihood if is_quick else likelihood
        lags, extra = setup.order, structure.order - setup.order
        plain = None if self.fixed else setup.least_squares(lags, extra)
        cov = None if self.cov_type in ("approx", "none") else source.theta_covariance
        tests = tests_of(setup)(structure, likelihood, lags, widened(structure), plain, cov)
        if not frees_noise:
            tests.fitted = source.fitted
        return self._tests.setdefault(key, tests)

    @cached_property
    def tested(self) -> "Solution":
        """The long model as a fit of its own, for tests that need its covariance or constraints."""
        if self.setup.tested is None or self.record is None:
            return self
        long, own = self.with_data.tested_model(), self.setup.structure
        fixed = {name: value for name, value in self.fixed.items() if name in long.map.names}
        # A link that is held at zero is so at the further lags too.
        is_absent = (self.structure.fixed[own.coef_positions] == 0).all(axis=0)
        for position in long.structure.coef_positions[:, is_absent].ravel():
            fixed[long.structure.specs[position].name] = 0.0
        with one_blas_thread():
            return Solution.estimate(
                long, fixed, cov_type=self.cov_type, tolerance=_CHOSEN_TOLERANCE
            )

    @cached_property
    def llf(self) -> float:
        if self.kept is not None:
            return self.kept.llf
        return self.setup.loglike(self.params)

    @property
    def nobs_effective(self) -> int:
        return self.kept.nobs_effective if self.kept else self.setup.recording.observed_rows

    @property
    def band(self) -> Band | None:
        """In the units of ``fs``."""
        return self.setup.reported_band

    @cached_property
    def process(self) -> NoisyVARProcess:
        """Of several indicators, it has the noise of the first."""
        at, scaling = self.parameters, self.setup.signal_scaling
        signal = scaling.coefs(at.stable_coefs), scaling.cov(at.sigma)
        return self._process(signal, at.structure.signal.references, self.setup.signals.names)

    @cached_property
    def noise_process(self) -> NoisyVARProcess:
        """One that has the noise of every channel, whatever its signal."""
        if not self.setup.indicators:
            return self.process
        identity = np.eye(len(names := self.setup.dataset.names))
        return self._process((0 * identity, identity), np.arange(len(names)), names)

    def _process(
        self, signal: tuple[FloatArray, FloatArray], channels: IntArray, names: Sequence[Hashable]
    ) -> NoisyVARProcess:
        """With the noise that reaches these channels."""
        noise, scale = [], self.setup.recording.scaling.channel
        for component, span, positions in self.structure.parts:
            reached = np.flatnonzero(np.isin(channels, positions))
            if component.is_noise and len(rows := np.searchsorted(positions, channels[reached])):
                form = component.blocks(self.parameters.theta[span]).scaled(scale[positions])
                white = form.obs_cov[np.ix_(rows, rows)]
                form = replace(form, design=form.design[rows], obs_cov=white)
                seen = [names[i] for i in reached.tolist()]
                noise.append(Known(form=form, label=component.label, channels=seen))
        fs = self.setup.dataset.fs
        return NoisyVARProcess(*signal, noise=noise, names=names, fs=fs, band=self.band)

    @cached_property
    def plain(self) -> PlainVAR | None:
        return fit_plain(self.with_data.unadjusted, self.setup.tested_order)

    @cached_property
    def plain_for_tests(self) -> PlainVAR | None:
        """That of integrated series has the extra lags and the drift that the other tests have."""
        setup, seen = self.setup, self.with_data.unadjusted
        if not setup.integrated:
            return self.plain
        if setup.fitted_trend == "ct":
            seen = ExactLikelihood(replace(seen.recording, trend="ct", given_scaling=None))
        return fit_plain(seen, setup.tested_order, setup.integrated)

    def required_plain(self) -> PlainVAR:
        if self.plain_for_tests is None:
            raise ValueError(
                f"A plain VAR cannot be fitted: too few runs of "
                f"{self.setup.tested_order + 1} complete rows, or rows that it "
                "predicts exactly."
            )
        return self.plain_for_tests

    @cached_property
    def plain_process(self) -> NoisyVARProcess | None:
        """None if the plain VAR cannot be fitted, or is unstable."""
        if (plain := self.plain) is None:
            return None
        coefs = pulled_inside(plain.coefs) if self.setup.integrated else plain.coefs
        if spectral_radius(coefs) >= 1 - 1e-9:
            return None
        scaling, dataset = self.setup.unadjusted.recording.scaling, self.setup.signals
        system = scaling.coefs(coefs), scaling.cov(plain.sigma)
        return NoisyVARProcess(*system, names=dataset.names, fs=dataset.fs, band=self.band)

    def link_sizes(
        self, conditional: bool, causing: Channels | None, caused: Channels | None
    ) -> tuple[pd.DataFrame, list[Sides]]:
        """``gc`` and ``plain_gc``, and each link's caused and causing channels."""
        which: dict[str, Any] = {"conditional": conditional, "causing": causing, "caused": caused}
        table, plain = self.process.granger(**which), self.plain_process
        table["plain_gc"] = plain.granger(**which)["gc"] if plain else np.nan
        if causing is not None or caused is not None:
            return table, [sides_of(self.setup.signals, caused, causing)]
        return table, [[[int(i)], [int(j)]] for j, i in zip(*table.index.codes, strict=True)]

    @cached_property
    def residuals(self) -> Residuals:
        return Residuals(self.with_data, self.parameters)

    @cached_property
    def states(self) -> States:
        return States(self.with_data, self.parameters)

    def covariance(self, cov_type: str) -> FloatArray:
        if self.origin is not None:
            return self.origin.covariance(cov_type)
        if cov_type == "none" or not self.free.any():
            return np.broadcast_to(np.nan, (len(self.params),) * 2)
        self.setup.structure.check_room_for_matrices()
        fitted = self.fitted if self.record else None
        free = self.solved.free[self.setup.map.positions]
        cov, mapping = (
            covariance(self.with_data, self.params, free, fitted, cov_type),
            self.setup.map,
        )
        if self.setup.structure.restriction is None:
            return cov
        there, back = (
            np.ix_(each, each) for each in (mapping.inverse_positions, mapping.positions)
        )
        units = np.outer(*[mapping.slopes(self.parameters.theta) + 1e-100] * 2)
        return np.asarray(with_implied(self.parameters, (cov / units)[there])[back] * units)

    @cached_property
    def default_covariance(self) -> FloatArray:
        return self.origin.default_covariance if self.origin else self.covariance(self.cov_type)

    def theta_covariance(self) -> FloatArray:
        """`default_covariance` for ``theta``: zero for what is fixed, and NaN where unknown."""
        self.setup.structure.check_room_for_matrices()
        mapping = self.setup.map
        slopes = mapping.slopes(self.parameters.theta)
        slopes[slopes == 0] = np.nan
        cov = self.default_covariance / np.outer(slopes, slopes)
        cov[self.is_fixed] = cov[:, self.is_fixed] = 0
        return cov[np.ix_(mapping.inverse_positions, mapping.inverse_positions)]

    def by_parameter(self, values: FloatArray) -> Any:
        """Label a vector or matrix over the parameters, if the data was labelled."""
        names = self.setup.map.names
        if not self.setup.dataset.use_pandas:
            return values
        if values.ndim == 1:
            return pd.Series(values, index=names)
        return pd.DataFrame(values, index=names, columns=names)

    @cached_property
    def diagnostics(self) -> list[Diagnostic]:
        if self.kept is not None:
            return self.kept.diagnostics
        setup, longest = self.setup, self.fitted
        if setup.is_selected and self.record is not None:
            longest = link_tests(setup).longest_fit  # too short an order harms the tests alone
        return list(findings(self.fitted, longest, setup, self.record))

    def without_data(self) -> "Solution":
        """A new solution, so that no cache can keep the data alive."""
        if self.kept is not None:
            return self
        sizes = self.setup.dataset.nobs, self.nobs_effective, len(self.setup.dataset.trials)
        kept = Kept(self.llf, *sizes, self.diagnostics)
        light = Solution(
            emptied(self.setup), self.params, self.fixed, self.record, self.cov_type, kept=kept
        )
        light.default_covariance, light.is_carried_over = (
            self.default_covariance,
            self.is_carried_over,
        )
        light.own_size, light.by_noise, light.doubts = self.own_size, self.by_noise, self.doubts
        return light
