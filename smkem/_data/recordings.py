"""Reading MNE Epochs and Raw objects."""

from typing import Any

import numpy as np
import pandas as pd

from smkem._data.input_trials import InputTrials
from smkem._data.layout import Layout, stacked
from smkem._data.values import array_values

_BRAIN_TYPES = ("meg", "eeg", "csd", "seeg", "ecog", "dbs", "fnirs")


def is_recording(data: object) -> bool:
    """Whether the object comes from MNE, found out without importing it."""
    return any(base.__module__.partition(".")[0] == "mne" for base in type(data).__mro__)


def read_recording(recording: Any, argument: str) -> InputTrials:
    import mne

    if not isinstance(recording, mne.BaseEpochs | mne.io.BaseRaw):
        raise ValueError(
            f"{argument} is an MNE {type(recording).__name__}. Pass the Epochs or the Raw "
            "recording: the model needs single trials in time."
        )
    picks = _good_channels(recording, argument)
    names = tuple(str(recording.ch_names[pick]) for pick in picks)
    fs = float(recording.info["sfreq"])
    times = pd.Index(np.array(recording.times), name="time")
    if isinstance(recording, mne.BaseEpochs):
        # Reading epochs that are not loaded drops the bad ones in place, so read from a copy.
        epochs = recording if recording.preload else recording.copy()
        if not len(epochs.events) or not len(data := epochs.get_data(picks, verbose="error")):
            raise ValueError(f"{argument} is empty: all its epochs were dropped.")
        trials = tuple(array_values(data.transpose(0, 2, 1), argument))
        return InputTrials(
            argument,
            trials,
            lambda grid: stacked(range(len(trials)), grid.times),
            has_trials=True,
            names=names,
            times=(times,) * len(trials),
            fs=fs,
        )
    data = recording.get_data(picks, reject_by_annotation="NaN", verbose="error")
    seams = _seams(recording)
    return InputTrials(
        argument,
        tuple(np.split(array_values(data.T, argument), seams)),
        lambda _: Layout("frame", times),
        has_trials=bool(seams),
        names=names,
        times=tuple(times[a:b] for a, b in zip([0, *seams], [*seams, None], strict=True)),
        fs=fs,
    )


def _good_channels(recording: Any, argument: str) -> list[int]:
    """The brain channels; in a recording that has none, all but the triggers."""
    import mne

    brain = dict.fromkeys(_BRAIN_TYPES, True)
    picks = list(mne.pick_types(recording.info, **brain, ref_meg=False, exclude=()))
    if not picks:
        picks = [pick for pick, kind in enumerate(recording.get_channel_types()) if kind != "stim"]
    good = [int(pick) for pick in picks if recording.ch_names[pick] not in recording.info["bads"]]
    if not good:
        raise ValueError(
            f"{argument} has no good data channels. Check info['bads'] and the channel types."
        )
    return good


def _seams(raw: Any) -> list[int]:
    """Samples at which recordings were joined: the two sides are not neighbours in time."""
    notes = raw.annotations
    onsets = [
        onset
        for onset, text in zip(notes.onset, notes.description, strict=True)
        if text.upper().startswith(("EDGE", "BAD BOUNDARY"))
    ]
    samples = {round((onset - raw.first_time) * raw.info["sfreq"]) for onset in onsets}
    return sorted(int(sample) for sample in samples if 0 < sample < raw.n_times)
