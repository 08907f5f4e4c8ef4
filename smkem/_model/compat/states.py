"""Plain statsmodels runs in the data's units, for output with a covariance matrix per point."""

from dataclasses import dataclass
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tsa.statespace.simulation_smoother import SimulationSmoother

from smkem._components.structure import Parameters
from smkem._likelihood.kalman.filter import Filter, InitialState
from smkem._likelihood.recording import Segment
from smkem._likelihood.rows import RowTerms
from smkem._model import timeline
from smkem._selection.setup import Setup
from smkem._types import FloatArray

_MAX_COVARIANCE_ELEMENTS = 50_000_000


def state_names(setup: Setup) -> list[str]:
    structure, counts = setup.structure, dict[str, int]()
    prefixes = ["", *(f"L{lag}." for lag in range(1, structure.signal.depth))]
    names = [f"{prefix}{name}" for prefix in prefixes for name in structure.signal.signal_names]
    for component in structure.others:
        blocks = component.blocks(component.start(np.ones(len(component.names))))
        label = component.label
        first, counts[label] = counts.get(label, 0), counts.get(label, 0) + len(blocks.transition)
        names += [f"{label}.state{number + 1}" for number in range(first, counts[label])]
    return names


@dataclass(frozen=True)
class States:
    """Output that holds a covariance matrix for every point, so only for data of moderate size."""

    setup: Setup
    parameters: Parameters

    def centred(self, trial: int, start: int, stop: int) -> FloatArray:
        """Standardized rows of a trial, less their mean."""
        rows = self.setup.recording.read(Segment(trial, start, stop))
        channels = self.setup.structure.channels
        return np.asarray(rows[:, :channels] - rows[:, channels:] @ self.parameters.mean.T)

    @cached_property
    def _runs(self) -> list[Any]:
        setup = self.setup
        check_affordable(setup.dataset.nobs, setup.structure.states)
        return [
            smooth_centred(
                self.parameters,
                self.centred(trial, 0, length),
                setup.initial,
                setup.recording.terms(trial, 0, length),
            )
            for trial, length in enumerate(setup.recording.lengths)
        ]

    def array(self, name: str) -> FloatArray:
        """One of the smoother's arrays, time last."""
        recording, scale = self.setup.recording, self.setup.state_scale[:, None]
        if name.startswith("predicted") and len(recording.trials) > 1:
            raise ValueError(
                f"{name} has a row after the series' end, and there are {len(recording.trials)} "
                "trials. Use get_prediction(trial=...)."
            )
        values = np.concatenate([getattr(run, name) for run in self._runs], axis=-1)
        if "state_disturbance" in name:
            scale = scale[Filter.of(self.parameters).driven]
        elif "state" not in name:
            scale = np.concatenate(
                [recording.row_scale(*trial) for trial in recording.whole_trials]
            ).T
        return np.asarray(values * (scale if values.ndim == 2 else scale[:, None] * scale))

    def labelled(self) -> SimpleNamespace:
        dataset = self.setup.dataset
        if len(dataset.trials) > 1:
            raise ValueError(
                f"states describes one series, and there are {len(dataset.trials)} trials. Use "
                "denoised, or smoothed_state, which lists the trials one after another."
            )
        names, states = state_names(self.setup), SimpleNamespace()
        for kind in ("predicted", "filtered", "smoothed"):
            mean: Any = self.array(f"{kind}_state").T
            cov: Any = self.array(f"{kind}_state_cov").transpose(2, 0, 1)
            if dataset.use_pandas:
                times = timeline.times(dataset, 0, 0, len(mean))
                pairs = pd.MultiIndex.from_product([times, names]).swaplevel()
                mean = pd.DataFrame(mean, index=times, columns=names)
                cov = pd.DataFrame(cov.reshape(-1, len(names)), index=pairs, columns=names)
            vars(states).update({kind: mean, f"{kind}_cov": cov})
        return states

    @cached_property
    def smoother_results(self) -> Any:
        require_plain_filter(self.setup, "smoother_results")
        ssm = blank(self.setup)
        update(ssm, self.setup, self.parameters)
        return ssm.smooth()


def representation(kalman: Filter, endog: FloatArray | None) -> Any:
    """A statsmodels state space with these matrices, whose filter never freezes."""
    ssm = SimulationSmoother(kalman.channels, kalman.states, len(kalman.driven), tolerance=0.0)
    if endog is not None:
        ssm.bind(np.array(endog, dtype=float, order="C"))
    ssm["selection"] = np.eye(kalman.states)[:, kalman.driven]
    _fill(ssm, kalman, np.ones(kalman.channels), np.ones(kalman.states))
    return ssm


def _fill(ssm: Any, kalman: Filter, scale: FloatArray, state_scale: FloatArray) -> None:
    ssm["design"] = kalman.design * np.outer(scale, 1 / state_scale)
    ssm["obs_cov"] = kalman.obs_cov * np.outer(scale, scale)
    ssm["transition"] = kalman.transition * np.outer(state_scale, 1 / state_scale)
    ssm["state_cov"] = kalman.state_cov * np.outer(*[state_scale[kalman.driven]] * 2)
    if kalman.starts_afresh and all(part.initial_cov is None for part in kalman.parts):
        ssm.initialize_stationary()
    else:
        cov = kalman.initial_cov * np.outer(state_scale, state_scale)
        ssm.initialize_known(kalman.initial_mean * state_scale, cov)


def _by_row(
    ssm: Any, kalman: Filter, terms: RowTerms, scale: Any = 1, state_scale: Any = 1
) -> None:
    design, obs_cov = kalman.measurement(terms)
    design, obs_cov = design * np.outer(scale, 1 / state_scale), obs_cov * np.outer(scale, scale)
    ssm["design"], ssm["obs_cov"] = (
        np.asfortranarray(x.transpose(1, 2, 0)) for x in (design, obs_cov)
    )


def blank(setup: Setup) -> Any:
    """The model's state space in the data's units, before `update`; bound if it is one series."""
    structure, trials = setup.structure, setup.recording.trials
    count = len(structure.signal.signal_names)
    theta = structure.start(
        np.zeros((count, count * structure.order)), np.eye(count), np.ones(structure.channels)
    )
    kalman = Filter.of(structure.at(theta), setup.initial)
    ssm = representation(kalman, trials[0] if len(trials) == 1 else None)
    _fill(ssm, kalman, setup.recording.scaling.channel, setup.state_scale)
    return ssm


def update(ssm: Any, setup: Setup, parameters: Parameters) -> None:
    """Write the parameters into a `blank` state space."""
    recording, rows = setup.recording, setup.dataset.nobs
    _fill(ssm, Filter.of(parameters, setup.initial), recording.scaling.channel, setup.state_scale)
    mean, is_single = recording.scaling.mean(parameters.mean), len(recording.trials) == 1
    is_constant = recording.trend == "c" and recording.regressors == 1
    terms = recording.terms(0, 0, rows) if is_single else None
    if is_constant and not (recording.trial_effects and is_single):
        ssm["obs_intercept"] = mean[:, 0]
    elif is_single:
        baseline = recording.baseline(mean, 0, 0, rows) - (terms.shift if terms else 0)
        ssm["obs_intercept"] = np.asfortranarray(baseline.T)
    if terms is not None:
        _by_row(ssm, Filter.of(parameters), terms, recording.scaling.channel, setup.state_scale)
    if is_single and recording.volatility is not None:
        ssm["design"] = np.asfortranarray(ssm.design * recording.volatility[0])
        ssm["obs_cov"] = np.asfortranarray(ssm.obs_cov * recording.volatility[0] ** 2)


def require_plain_filter(setup: Setup, what: str) -> None:
    if (trials := len(setup.dataset.trials)) > 1:
        raise ValueError(
            f"{what} describes one series, and this model has {trials} trials. Apply "
            "the results to one trial first."
        )
    if setup.recording.scaling.channel.min() < 1e-3:
        raise ValueError(
            f"{what} runs statsmodels' filter in the data's units, which are too small for its "
            "absolute thresholds. Rescale the data."
        )
    check_affordable(setup.dataset.nobs, setup.structure.states)


def check_affordable(rows: int, states: int) -> None:
    if rows * states**2 > _MAX_COVARIANCE_ELEMENTS:
        raise ValueError(
            f"This needs covariance matrices of {states} states at each of {rows} points, which is "
            "too much memory. Use denoised, denoised_se and resid, or ask for a shorter span."
        )


def smooth_centred(
    parameters: Parameters,
    centred: FloatArray,
    initial: InitialState | None,
    terms: RowTerms | None,
) -> Any:
    """statsmodels' smoother output for standardized data from which the mean has been taken."""
    check_affordable(len(centred), parameters.structure.states)
    ssm = representation(kalman := Filter.of(parameters, initial), centred)
    if terms is not None:
        _by_row(ssm, kalman, terms)
    return ssm.smooth()
