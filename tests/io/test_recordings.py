"""Recordings and epochs reach the model as MNE objects, with all that their files say."""

import json

import numpy as np
import pandas as pd
import pytest
from brief_report import brief_report
from file_formats import FS, as_raw, read, save_recording
from numpy.testing import assert_allclose

from smkem._cli import main
from smkem._data import prepare
from smkem._files import ReadOptions, read_conditions, recordings

mne = pytest.importorskip("mne")

NAMES = ["Fz", "Cz", "Pz", "EOG", "STI"]
FRAME = pd.DataFrame(np.random.default_rng(0).normal(size=(1000, 5)), columns=NAMES).assign(STI=0.0)


def microvolts(data):
    return 1e6 * np.array(prepare(data.endog).trials)


@pytest.fixture
def raw():
    raw = as_raw(FRAME, ["eeg", "eeg", "eeg", "eog", "stim"])
    raw.info["bads"] = ["Cz"]
    return raw


@pytest.fixture
def fif(tmp_path, raw):
    save_recording(
        tmp_path / "any name.fif", raw.set_eeg_reference(projection=True, verbose="error")
    )
    return tmp_path / "any name.fif"


@pytest.fixture
def epochs(raw):
    events = np.array([[100 * i, 0, 1 + i % 3] for i in range(1, 7)])
    metadata = pd.DataFrame({"hand": ["left"] * 3 + ["right"] * 3})
    types = {"go": 1, "go/late": 2, "stop": 3}
    return mne.Epochs(
        raw, events, types, -0.1, 0.49, metadata=metadata, preload=True, verbose="error"
    )


@pytest.mark.filterwarnings("ignore:.* projectors that are not applied:smkem.SmkemWarning")
def test_channel_types_and_bad_channels(fif):
    data, notes = read(fif)
    assert (data.names, data.fs) == (["Fz", "Pz"], FS)
    assert_allclose(microvolts(data)[0], FRAME[["Fz", "Pz"]])
    for note in (
        "stimulus channels: 'STI'",
        "keeps them): 'EOG'",
        "bad (--columns keeps them): 'Cz'",
    ):
        assert note in notes
    assert "naming conventions" not in notes


@pytest.mark.filterwarnings("ignore:.* projectors that are not applied:smkem.SmkemWarning")
def test_named_channels_are_used_whatever_their_type(fif):
    data, notes = read(fif, columns=["eog", "Cz"], start="1", end="3")
    assert prepare(data.endog).names == ("EOG", "Cz")
    assert_allclose(microvolts(data)[0], FRAME[["EOG", "Cz"]][100:301])
    assert "though marked bad: 'Cz'" in notes
    data, _ = read(fif, names=["a,b,c,d,e"], exog=["d"])
    dataset = prepare(data.endog, exog=data.exog)
    assert (dataset.names, dataset.exog_names) == (("a", "c"), ("d",))
    assert_allclose(1e6 * dataset.exog[0], FRAME[["EOG"]])


@pytest.mark.parametrize("name", ["a_raw.fif", "a.edf", "a.bdf", "a.vhdr", "a.set"])
def test_cuts_and_bad_spans_carry_over(tmp_path, name):
    raw = as_raw(FRAME[["Fz", "Pz"]])
    raw.set_annotations(mne.Annotations([2.0, 7.0], [0.5, 0.0], ["BAD_blink", "boundary"]))
    save_recording(tmp_path / name, raw)
    data, notes = read(tmp_path / name)
    first, second = prepare(data.endog).trials
    assert (len(first), len(second)) == (700, 300)
    assert np.flatnonzero(np.isnan(first[:, 0])).tolist() == list(range(200, 250))
    assert "into 2 trials" in notes


@pytest.mark.parametrize("name", ["a_raw.fif", "a.edf", "a.bdf"])
def test_filter_settings_carry_over(tmp_path, name):
    save_recording(tmp_path / name, as_raw(FRAME[["Fz", "Pz"]]).filter(2, 30, verbose="error"))
    data, notes = read(tmp_path / name)
    assert prepare(data.endog).passband == (2, 30)
    assert "2-30 Hz" in notes


def test_channels_of_an_edf_file_keep_their_own_rate_and_type(tmp_path):
    edfio = pytest.importorskip("edfio")
    rates = {"EEG Fz": 50, "EEG Pz": 50, "ECG chest": 100, "Resp nose": 10}
    signals = [
        edfio.EdfSignal(
            FRAME.iloc[: 10 * rate, i].to_numpy(), rate, label=name, physical_dimension="uV"
        )
        for i, (name, rate) in enumerate(rates.items())
    ]
    edfio.Edf(signals).write(tmp_path / "sleep.edf")
    data, notes = read(tmp_path / "sleep.edf")
    assert (data.names, data.fs) == (["Fz", "Pz"], 50)
    assert_allclose(microvolts(data)[0], FRAME.iloc[:500, :2], atol=2e-4)
    assert "another rate: 'chest', 'nose'" in notes
    with pytest.raises(ValueError, match=r"differ in rate.*'nose' at 10 Hz"):
        read(tmp_path / "sleep.edf", columns=["Fz", "nose"])


@pytest.fixture
def sleep(tmp_path):
    """Channels whose labels name no type, which MNE takes for EEG, stand before the EEG."""
    edfio = pytest.importorskip("edfio")
    channels = {
        "Marker": (1, "HP:0.03Hz LP:0.4Hz"),
        "Position": (1, ""),
        "Snore": (100, "HP:20Hz"),
        "EMG chin": (50, "HP:10Hz LP:16Hz"),
        "EEG Fz": (50, "HP:0.5Hz LP:20Hz N:50Hz"),
        "EEG Pz": (50, "HP: 0,5 Hz; LP: 0.02 kHz"),
    }
    signals = [
        edfio.EdfSignal(FRAME.Fz[: 10 * rate].to_numpy() + i, rate, label=name, prefiltering=band)
        for i, (name, (rate, band)) in enumerate(channels.items())
    ]
    edfio.Edf(signals).write(tmp_path / "sleep.edf")
    return tmp_path / "sleep.edf"


@pytest.mark.parametrize(
    ("options", "names", "fs", "band"),
    [
        ({}, ["Fz", "Pz"], 50, (0.5, 20)),
        ({"columns": ["EEG Pz,EEG Fz"]}, ["Pz", "Fz"], 50, (0.5, 20)),
        ({"exclude": ["Marker"], "exog": ["EMG chin"]}, ["Fz", "Pz"], 50, (0.5, 20)),
        ({"names": list("abcdef")}, ["e", "f"], 50, (0.5, 20)),
        ({"columns": ["Fz", "chin"]}, ["Fz", "chin"], 50, (10, 16)),
        ({"columns": ["Marker", "Position"]}, ["Marker", "Position"], 1, (0.03, 0.4)),
    ],
)
def test_the_rate_and_band_are_those_of_the_chosen_channels(sleep, options, names, fs, band):
    data, notes = read(sleep, **options)
    assert (data.names, data.fs, prepare(data.endog).passband) == (names, fs, band)
    assert data.endog.n_times == 10 * fs
    assert ("filtered differently" in notes) == (band != (0.5, 20))
    assert "MNE remarks" not in notes


@pytest.mark.parametrize("name", ["any name.fif", "a-epo.fif.gz", "a.set"])
def test_epochs(tmp_path, epochs, name):
    save_recording(tmp_path / name, epochs)
    data, notes = read(tmp_path / name, columns=["Pz", "Fz"], start="0")
    expected = epochs.get_data(["Pz", "Fz"], tmin=0).transpose(0, 2, 1)
    assert_allclose(microvolts(data), 1e6 * expected, atol=1e-6)
    assert prepare(data.endog).baseline_corrected == (".fif" in name)
    assert "6 epochs" in notes
    content = (tmp_path / name).read_bytes()
    (tmp_path / name).write_bytes(content[: len(content) * 2 // 3])
    with pytest.raises(ValueError, match="cut short"):
        read(tmp_path / name)


def test_conditions_of_epochs(tmp_path, epochs, fif):
    path = tmp_path / "a-epo.fif"
    save_recording(path, epochs)
    values = 1e6 * epochs.get_data(["Fz", "Pz"]).transpose(0, 2, 1)
    by_event = read_conditions(path, ReadOptions(where=["event=go,stop"]), "event", [])
    assert list(by_event) == ["stop", "go"]
    assert_allclose(microvolts(by_event["go"]), values[[2, 5]])
    by_hand = read_conditions(path, ReadOptions(), "hand", [])
    assert_allclose(microvolts(by_hand["right"]), values[3:])
    with pytest.raises(ValueError, match="choose from 'event', 'hand'"):
        read_conditions(path, ReadOptions(), "colour", [])
    with pytest.raises(ValueError, match="--by needs epochs"):
        read_conditions(fif, ReadOptions(), "event", [])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fs": 50.0}, "not the recording's 100 Hz"),
        ({"diff": []}, "--diff does not apply to a recording"),
        ({"start": "20"}, "times run from 0 to 9.99 s"),
        ({"start": "2001Q1"}, "numbers of seconds"),
        ({"exclude": ["Fz", "Pz"]}, "is left as a channel"),
    ],
)
def test_options_that_do_not_fit(fif, options, message):
    with pytest.raises(ValueError, match=message):
        read(fif, **options)


def test_an_average_is_refused(tmp_path, epochs):
    epochs.average().save(tmp_path / "a-ave.fif", verbose="error")
    with pytest.raises(ValueError, match="holds evoked data, not a recording or its epochs"):
        read(tmp_path / "a-ave.fif")


def test_a_packed_file_is_checked_whole(tmp_path, raw, monkeypatch):
    path = tmp_path / "a_raw.fif.gz"
    save_recording(path, raw)
    with monkeypatch.context() as patch:
        patch.setattr(recordings, "MAX_ARCHIVE_BYTES", 10_000)
        with pytest.raises(ValueError, match="unpacked file is over the limit"):
            read(path)
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)
    with pytest.raises(ValueError, match="damaged"):
        read(path)


def test_a_header_without_its_data(tmp_path):
    save_recording(tmp_path / "a.vhdr", as_raw(FRAME))
    (tmp_path / "a.eeg").unlink()
    with pytest.raises(ValueError, match=r"its data file 'a\.eeg' is not beside it"):
        read(tmp_path / "a.vhdr")


def test_the_command_prints_only_its_result_and_its_own_remedy_for_projectors(
    fif, tmp_path, capsys, recwarn, monkeypatch
):
    brief_report(monkeypatch)
    options = ["--order", "1", "--no-bands", "--test", "wald", "--json"]
    capsys.readouterr()
    assert main(["analyze", str(fif), *options, "--out", str(tmp_path / "out")]) == 0
    printed = capsys.readouterr().out
    result = json.loads(printed)
    assert (result["channels"], result["nobs"], result["fs"]) == (["Fz", "Pz"], 1000, FS)
    assert "The file has projectors" in printed
    assert "apply_proj" not in printed
    assert not [each for each in recwarn if "projectors" in str(each.message)]


@pytest.mark.parametrize(
    ("filters", "low"),
    [
        ("HP:10s", 1 / (20 * np.pi)),
        ("HP: 0,3 sec", 1 / (0.6 * np.pi)),
        ("HP:300ms", 1 / (0.6 * np.pi)),
        ("HP:16mHz", 0.016),
        ("HP:0s", 0),
    ],
)
def test_a_filter_in_seconds_is_a_time_constant(tmp_path, filters, low):
    edfio = pytest.importorskip("edfio")
    signals = [
        edfio.EdfSignal(
            FRAME[name][:500].to_numpy(), 50, label=name, prefiltering=f"{filters} LP:20Hz"
        )
        for name in ("Fz", "Pz")
    ]
    edfio.Edf(signals).write(tmp_path / "a.edf")
    assert prepare(read(tmp_path / "a.edf")[0].endog).passband == pytest.approx((low, 20))
