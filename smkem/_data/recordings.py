"""Reading MNE Epochs and Raw objects."""

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from smkem._checks import listing
from smkem._data.inputs import InputTrials, Layout, Preprocessing, Values, array_values, stacked
from smkem._notes import Note, Remedy
from smkem._warnings import SmkemWarning

_BRAIN_TYPES = ("meg", "eeg", "csd", "seeg", "ecog", "dbs", "fnirs")
# How MNE marks a join of two recordings, and how EEGLAB and BrainVision mark a cut or a pause.
# BrainVision files keep other programs' marks as comments.
_JOIN = re.compile(r"edge|bad boundary", re.IGNORECASE)
_CUT = re.compile(r"(comment/)?(boundary$|new segment)|comment/(edge|bad) boundary", re.IGNORECASE)
_PAIRS_COMPARED = 50


def read_recording(recording: Any, argument: str) -> InputTrials:
    import mne

    if not isinstance(recording, mne.BaseEpochs | mne.io.BaseRaw):
        raise ValueError(
            f"{argument} is an MNE {type(recording).__name__}. Pass the Epochs or the Raw "
            "recording: the model needs single trials in time."
        )
    picks = _good_channels(recording, argument)
    names = tuple(str(recording.ch_names[pick]) for pick in picks)
    _warn_of_projectors(recording.info, names, argument)
    fs, mains = float(recording.info["sfreq"]), recording.info["line_freq"]
    # Headers write a frequency that they do not know as zero, or as NaN.
    mains = float(mains) if mains and mains > 0 else None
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
            preprocessing=Preprocessing(
                _passband(epochs.info),
                baseline_corrected=epochs.baseline is not None or epochs.detrend is not None,
                distinct_share=_distinct_share(epochs, trials),
                detrended=epochs.detrend == 1,
                line_frequency=mains,
            ),
        )
    data = recording.get_data(picks, reject_by_annotation="NaN", verbose="error")
    cuts = _marked_samples(recording, _CUT)
    seams = sorted(cuts | _marked_samples(recording, _JOIN))
    return InputTrials(
        argument,
        tuple(np.split(array_values(data.T, argument), seams)),
        lambda grid: (
            stacked(range(len(grid.times)), grid.times) if cuts else Layout("frame", times)
        ),
        has_trials=bool(seams),
        names=names,
        times=tuple(times[a:b] for a, b in zip([0, *seams], [*seams, None], strict=True)),
        fs=fs,
        preprocessing=Preprocessing(_passband(recording.info), line_frequency=mains),
    )


def data_channels(recording: Any) -> list[int]:
    """The brain channels; in a recording that has none, all but the triggers."""
    import mne

    brain = dict.fromkeys(_BRAIN_TYPES, True)
    picks = mne.pick_types(recording.info, **brain, ref_meg=False, exclude=()).tolist()
    return picks or [i for i, kind in enumerate(recording.get_channel_types()) if kind != "stim"]


def _good_channels(recording: Any, argument: str) -> list[int]:
    picks = data_channels(recording)
    good = [int(pick) for pick in picks if recording.ch_names[pick] not in recording.info["bads"]]
    if not good:
        raise ValueError(
            f"{argument} has no good data channels. Check info['bads'] and the channel types."
        )
    return good


def _warn_of_projectors(info: Any, names: tuple[str, ...], argument: str) -> None:
    """MNE's plots show the data as if these were applied, so it is easy to think that they are."""
    waiting = [
        str(projector["desc"])
        for projector in info["projs"]
        if not projector["active"] and set(projector["data"]["col_names"]) & set(names)
    ]
    if waiting:
        message = Note(
            "{} has projectors that are not applied ({names}), so the data still hold what they "
            "would remove. {}.",
            Remedy(argument, "The file"),
            Remedy(
                "Call apply_proj() before picking channels, or del_proj() to keep the data as they "
                "are",
                "If that is not meant, apply them in the program that wrote the file, and save it "
                "again",
            ),
            names=listing(waiting, 3),
        )
        warnings.warn(message, SmkemWarning, stacklevel=2)


def _marked_samples(raw: Any, mark: re.Pattern[str]) -> set[int]:
    """The first sample after each annotation of a kind, unless it is the recording's first."""
    annotations = raw.annotations
    onsets = annotations.onset[[bool(mark.match(text)) for text in annotations.description]]
    # EEGLAB puts its mark halfway between two samples, and the others put it on the later one.
    samples = np.ceil((onsets - raw.first_time) * raw.info["sfreq"] - 0.25)
    return {int(sample) for sample in samples if 0 < sample < raw.n_times}


def _passband(info: Any) -> tuple[float, float] | None:
    nyquist = float(info["sfreq"]) / 2
    # Headers leave these empty, or keep the amplifier's settings after the rate was lowered.
    low, high = (float(info[edge] or 0) for edge in ("highpass", "lowpass"))
    high = high if 0 < high < nyquist * (1 - 1e-6) else nyquist
    low = low if 0 < low < high else 0.0
    return None if (low, high) == (0, nyquist) else (low, high)


def _distinct_share(epochs: Any, trials: tuple[Values, ...]) -> float:
    """The share of samples that are not repeats of those in an earlier epoch."""
    rate, length = epochs.info["sfreq"], len(trials[0])
    order = np.argsort(epochs.events[:, 0])
    # Events count samples at the rate before any decimation, which has no public name in MNE.
    event_rate = np.ravel(getattr(epochs, "_raw_sfreq", rate))[0]
    shifts = np.diff(epochs.events[order, 0]) * rate / event_rate
    pairs = [
        (trials[earlier], trials[later], round(shift))
        for earlier, later, shift in zip(order[:-1], order[1:], shifts, strict=True)
        if round(shift) < length - 1
    ]
    if not pairs or not _share_samples(pairs[:: len(pairs) // _PAIRS_COMPARED + 1]):
        return 1.0
    return float((length + np.minimum(shifts, length).sum()) / (length * len(trials)))


def _share_samples(pairs: list[tuple[Values, Values, int]]) -> bool:
    """Whether pairs of epochs agree where their events say that they overlap.

    Epochs made from an array have made-up events, by default one sample apart. Real neighbours
    agree far better when shifted than side by side. Differences in time remove their baselines.
    """
    shifted, side_by_side = [], []
    for earlier, later, shift in pairs:
        head = later[: len(later) - shift]
        shifted.append(np.diff(earlier[shift:] - head, axis=0))
        side_by_side.append(np.diff(earlier[: len(head)] - head, axis=0))
    near, far = (np.nansum(np.concatenate(part) ** 2, axis=0) for part in (shifted, side_by_side))
    return bool(np.mean(near <= far / 2) > 0.5)
