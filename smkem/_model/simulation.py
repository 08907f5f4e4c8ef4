"""Simulated paths and impulse responses at given parameters."""

from collections.abc import Hashable
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.tsa.vector_ar.var_model import ma_rep

from smkem._checks import whole_number
from smkem._estimation.gains import InitialState, System
from smkem._estimation.parameters import Parameters
from smkem._estimation.recording import trend_regressors
from smkem._estimation.sweeps import accumulate
from smkem._model.likelihood import ModelLikelihood
from smkem._spectral.var import cov_factor
from smkem._types import FloatArray, Seed


class ModelSimulation(ModelLikelihood):
    """Methods that place rows in time, in or after a trial."""

    def _trial(self, trial: Hashable, what: str) -> int:
        """Position of the trial with this label, which may be left out if there is only one."""
        if trial is not None:
            return self._dataset.trial_position(trial)
        if self.n_trials > 1:
            raise ValueError(
                f"{what} describes one trial, and there are {self.n_trials}. Say which with "
                f"trial=, for example trial={self._dataset.trial_labels[0]!r}."
            )
        return 0

    def _row(self, trial: int, time: Any) -> int:
        """The row of a position or a date; refuses an integer that looks like a year instead."""
        own = self._dataset.index(trial)
        numbered = isinstance(time, Integral) and own.dtype.kind in "iu"
        if numbered and 2 * len(own) < own[0] <= time:
            raise ValueError(
                f"An integer is a position, but {time} looks like a label of this index, which "
                f"starts at {own[0]}. Pass the label as text: '{time}'."
            )
        return self._dataset.locate(trial, time)

    def _times(self, trial: int, start: int, stop: int) -> pd.Index:
        own = self._dataset.index(trial)
        if stop <= len(own):
            return own[start:stop]
        future = self._dataset.future_index(trial, stop - len(own))
        if start >= len(own):
            return future[start - len(own) :]
        return own[start:].append(future).rename(own.name)

    def _baseline(
        self, standard: Parameters, trial: int, start: int, stop: int, exog: Any
    ) -> FloatArray:
        """The mean of these rows in the data's units; ``exog`` covers those after the sample."""
        recording, length = self._recording, self._recording.lengths[trial]
        mean = recording.scaling.to_data_units(standard).mean
        inside = recording.baseline(mean, trial, min(start, length), min(stop, length))
        if stop <= length:
            if exog is not None:
                raise ValueError("exog is for rows after the sample, and none was asked for.")
            return inside
        if recording.remove_evoked:
            raise ValueError("With remove_evoked the mean is unknown after a trial's end.")
        offset = recording.trend_offset
        design = trend_regressors(recording.trend, length + offset, stop + offset)
        future = self._dataset.future_exog(trial, stop - length, exog)
        if future is not None:
            design = np.hstack([design, future])
        return np.vstack([inside, (design @ mean.T)[max(start - length, 0) :]])

    def _table(self, values: FloatArray, index: pd.Index) -> Any:
        """(rows, channels) as statsmodels returns it: labelled if the data was, and squeezed."""
        if not self._dataset.use_pandas:
            return values[:, 0] if self.k_endog == 1 else values
        table = pd.DataFrame(values, index=index, columns=pd.Index(self.names, tupleize_cols=False))
        return table.iloc[:, 0] if self.k_endog == 1 else table

    def _anchor(self, anchor: Any, trial: Hashable) -> tuple[int, int]:
        """The trial and the row at which a simulation begins."""
        at_start = anchor is None or (isinstance(anchor, str) and anchor == "start")
        if at_start and trial is None and not self.k_exog:
            return 0, 0
        position = self._trial(trial, "This simulation")
        length = self._recording.lengths[position]
        if at_start or (isinstance(anchor, str) and anchor == "end"):
            return position, 0 if at_start else length
        row = self._row(position, anchor)
        if row > length:
            raise ValueError("anchor lies beyond the end of the sample.")
        return position, row

    def simulate(
        self,
        params: ArrayLike,
        nsimulations: int,
        measurement_shocks: ArrayLike | None = None,
        state_shocks: ArrayLike | None = None,
        initial_state: ArrayLike | None = None,
        anchor: Any = None,
        repetitions: int | None = None,
        exog: Any = None,
        *,
        trial: Hashable = None,
        transformed: bool = True,
        includes_fixed: bool = False,
        rng: Seed = None,
    ) -> Any:
        """Draw observations at ``params``; the arguments are those of `NoisyVARResults.simulate`.

        An ``anchor`` after the start needs an ``initial_state``.
        """
        standard = self._standard(self._all_params(params, transformed, includes_fixed))
        position, row = self._anchor(anchor, trial)
        if row and initial_state is None:
            raise ValueError("An anchor after the start of the sample needs an initial_state.")
        return self._simulate(
            standard,
            self._source.initial,
            (position, row, nsimulations, repetitions),
            (measurement_shocks, state_shocks, initial_state),
            exog,
            rng,
        )

    def _simulate(
        self,
        standard: Parameters,
        initial: InitialState | None,
        extent: tuple[int, int, int, int | None],
        given: tuple[ArrayLike | None, ArrayLike | None, ArrayLike | None],
        exog: Any,
        rng: Seed,
    ) -> Any:
        trial, start, rows, repetitions = extent
        rows = whole_number(rows, "nsimulations")
        count = 1 if repetitions is None else whole_number(repetitions, "repetitions")
        baseline = self._baseline(standard, trial, start, start + rows, exog)
        generator, system = np.random.default_rng(rng), System(standard, initial)
        channels, scale = self.k_endog, self._recording.scaling.channel[:, None]

        def shocks(values: ArrayLike | None, cov: FloatArray, argument: str) -> FloatArray:
            if values is None:
                return np.asarray(cov_factor(cov) @ generator.normal(size=(rows, channels, count)))
            if np.size(values) != rows * channels or np.shape(values)[0] != rows:
                raise ValueError(f"{argument} must have shape ({rows}, {channels}).")
            return np.asarray(np.reshape(values, (rows, channels, 1)) / scale, dtype=float)

        states = np.zeros((rows + 1, system.states, count))
        if given[2] is None:
            draws = generator.standard_normal((system.states, count))
            states[0] = system.initial_mean[:, None] + cov_factor(system.initial_cov) @ draws
        elif np.shape(given[2]) in {(system.states,), (system.states, 1), (system.states, count)}:
            first = np.asarray(given[2], dtype=float).reshape(system.states, -1)
            states[0] = first / np.tile(scale, (self.k_ar, 1))
        else:
            raise ValueError(f"initial_state must have {system.states} values, as state_names.")
        states[1:, :channels] = shocks(given[1], standard.sigma, "state_shocks")
        accumulate(np.broadcast_to(system.transition, (rows, *system.transition.shape)), states)
        noise = shocks(given[0], standard.noise, "measurement_shocks")
        paths = (states[:-1, :channels] + noise) * scale + baseline[:, :, None]

        index = self._times(trial, start, start + rows)
        if repetitions is None:
            return self._table(paths[:, :, 0], index)
        if not self._dataset.use_pandas:
            return paths
        columns = pd.MultiIndex.from_product([self.names, range(count)])
        return pd.DataFrame(paths.reshape(rows, -1), index=index, columns=columns)

    def _responses(self, params: FloatArray, steps: int, orthogonalized: bool) -> FloatArray:
        """Responses as ``[step, channel, impulse]``."""
        scale = self._recording.scaling.channel
        responses = scale[:, None] * ma_rep(self._standard(params).coefs, steps)
        if not orthogonalized:
            return np.asarray(responses / scale)
        root = self._structure.roots(self._map.to_theta(params))[0]
        return np.asarray(responses @ (root * np.where(root.diagonal() < 0, -1, 1)))

    def impulse_responses(
        self,
        params: ArrayLike,
        steps: int = 1,
        impulse: Any = 0,
        orthogonalized: bool = False,
        cumulative: bool = False,
        *,
        transformed: bool = True,
        includes_fixed: bool = False,
    ) -> Any:
        """The signal's responses at ``params``; see `NoisyVARResults.impulse_responses`."""
        values = self._all_params(params, transformed, includes_fixed)
        if np.ndim(impulse) == 0:
            shock = np.eye(self.k_endog)[self._channel(impulse, "impulse")]
        elif np.shape(impulse) == (self.k_endog,):
            shock = np.asarray(impulse, dtype=float)
        else:
            raise ValueError(f"impulse must be a channel, or {self.k_endog} sizes of shocks.")
        responses = self._responses(values, whole_number(steps, "steps", 0), orthogonalized) @ shock
        responses = responses.cumsum(axis=0) if cumulative else responses
        return self._table(responses, pd.RangeIndex(steps + 1))

    def _channel(self, name: Hashable, argument: str) -> int:
        """A channel by name. As in statsmodels, the default of 0 means the first."""
        if isinstance(name, int) and name == 0 and name not in self.names:
            return 0
        return self._dataset.channel_positions([name], argument)[0]
