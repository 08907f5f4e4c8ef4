"""Simulated paths and impulse responses at given parameters."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from smkem._checks import whole_number
from smkem._components.structure import Parameters
from smkem._likelihood.kalman.filter import Filter, InitialState
from smkem._likelihood.kalman.signals import signal_design
from smkem._likelihood.recording import Scaling
from smkem._model import timeline
from smkem._selection.setup import Setup
from smkem._spectral.simulate import run_recursion
from smkem._spectral.var import cov_factor
from smkem._types import FloatArray, Seed


class Request(NamedTuple):
    """statsmodels' arguments to ``simulate``, but for the anchor."""

    nsimulations: int
    measurement_shocks: ArrayLike | None
    state_shocks: ArrayLike | None
    initial_state: ArrayLike | None
    repetitions: int | None
    exog: Any
    rng: Seed


def anchor_position(setup: Setup, anchor: Any, trial: Hashable) -> tuple[int, int]:
    """The trial and the row at which a simulation begins."""
    at_start = anchor is None or (isinstance(anchor, str) and anchor == "start")
    if at_start and trial is None and setup.dataset.exog is None:
        return 0, 0
    position = timeline.trial_position(setup.dataset, trial, "This simulation")
    length = setup.recording.lengths[position]
    if at_start or (isinstance(anchor, str) and anchor == "end"):
        return position, 0 if at_start else length
    row = timeline.row_position(setup.dataset, position, anchor)
    if row > length:
        raise ValueError("anchor lies beyond the end of the sample.")
    return position, row


def simulate(
    setup: Setup,
    parameters: Parameters,
    initial: InitialState | None,
    trial: int,
    start: int,
    request: Request,
) -> Any:
    """Given ``measurement_shocks`` are all of the noise, and ``state_shocks`` the signal's."""
    dataset, rows = setup.dataset, whole_number(request.nsimulations, "nsimulations")
    count = 1 if request.repetitions is None else whole_number(request.repetitions, "repetitions")
    baseline = timeline.baseline(setup, parameters, trial, start, start + rows, request.exog)
    generator, kalman = np.random.default_rng(request.rng), Filter.of(parameters, initial)
    signals = len(parameters.sigma)

    def drawn(cov: FloatArray) -> FloatArray:
        return np.asarray(cov_factor(cov) @ generator.normal(size=(rows, len(cov), count)))

    def given(values: ArrayLike, argument: str, scaling: Scaling) -> FloatArray:
        channels, scale = len(scaling.channel), scaling.channel[:, None]
        if np.size(values) != rows * channels or np.shape(values)[0] != rows:
            raise ValueError(f"{argument} must have shape ({rows}, {channels}).")
        return np.asarray(np.reshape(values, (rows, channels, 1)) / scale, dtype=float)

    first = _first_state(setup, kalman, request.initial_state, count, generator, start == 0)
    shocks = np.zeros((rows, kalman.states, count))
    if request.state_shocks is None or len(kalman.driven) > signals:
        shocks[:, kalman.driven] = drawn(kalman.state_cov)
    if request.state_shocks is not None:
        shocks[:, :signals] = given(request.state_shocks, "state_shocks", setup.signal_scaling)
    later = run_recursion(kalman.transition[None], first.T[:, None], shocks.transpose(2, 0, 1))
    states = np.concatenate([first[None], later[:, :-1].transpose(1, 2, 0)])
    terms = setup.recording.terms(trial, start, start + rows)
    design = kalman.measurement(terms)[0]
    if request.measurement_shocks is None:
        factors = terms.noise_factors(kalman.obs_cov.diagonal())[:, :, None] if terms else 1
        paths = design @ states + factors * drawn(kalman.obs_cov)
    else:
        paths = (design - kalman.design + signal_design(parameters)) @ states + given(
            request.measurement_shocks, "measurement_shocks", setup.recording.scaling
        )
    paths = (
        paths * setup.recording.row_scale(trial, start, start + rows)[:, :, None]
        + baseline[:, :, None]
    )

    index = timeline.times(dataset, trial, start, start + rows)
    if request.repetitions is None:
        return timeline.table(dataset, paths[:, :, 0], index)
    if not dataset.use_pandas:
        return paths
    columns = pd.MultiIndex.from_product([list(dataset.names), range(count)])
    return pd.DataFrame(paths.reshape(rows, -1), index=index, columns=columns)


def _first_state(
    setup: Setup,
    kalman: Filter,
    given: ArrayLike | None,
    count: int,
    rng: np.random.Generator,
    is_start: bool,
) -> FloatArray:
    """(states, paths). A given state may be the signal's alone, and the rest is then drawn."""
    own = kalman.spans[0].stop
    size = 0 if given is None else len(np.atleast_1d(given))
    if given is not None and (
        size not in (own, kalman.states) or np.shape(given)[1:] not in {(), (1,), (count,)}
    ):
        raise ValueError(f"initial_state must have {kalman.states} values, as state_names.")
    first = np.zeros((kalman.states, count))
    if size < kalman.states:
        first += kalman.initial_mean[:, None]
        first += cov_factor(kalman.initial_cov) @ rng.standard_normal(first.shape)
        if setup.trial_effects and is_start and setup.initial is None:
            first[kalman.spans[-1]] = 0  # nothing but the trial's own mean is known of its effect
    if given is not None:
        first[:size] = (
            np.asarray(given, dtype=float).reshape(size, -1) / setup.state_scale[:size, None]
        )
    return first


def impact(setup: Setup, parameters: Parameters) -> FloatArray:
    """The Cholesky factor of the innovation covariance, in the data's units."""
    cholesky = setup.structure.signal.cholesky.matrix(parameters.theta[setup.structure.sigma_part])
    signs = np.where(cholesky.diagonal() < 0, -1, 1)
    return np.asarray(setup.signal_scaling.channel[:, None] * cholesky * signs)
