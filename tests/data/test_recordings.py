"""Real MNE objects."""

import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from smkem._data import prepare
from smkem._io.dataset import dataset_from_arrays, dataset_to_arrays

mne = pytest.importorskip("mne")

VOLTS = 1e-6 * np.random.default_rng(0).normal(size=(5, 600))


@pytest.fixture
def raw():
    kinds = ["eeg", "stim", "eeg", "eog", "eeg"]
    info = mne.create_info(["Fz", "STI", "Cz", "EOG", "Pz"], 200.0, kinds)
    info["bads"] = ["Cz"]
    return mne.io.RawArray(VOLTS.copy(), info, first_samp=1000, verbose="error")


def epochs_of(raw, **options):
    events = np.array([[1100, 0, 1], [1250, 0, 1], [1400, 0, 1]])
    return mne.Epochs(raw, events, tmin=-0.1, tmax=0.2, baseline=None, verbose="error", **options)


def test_raw(raw):
    raw.set_annotations(mne.Annotations([1.0, 2.0], [0.25, 0.5], ["BAD_blink", "stimulus"]))
    dataset = prepare(raw, fs=200)
    expected = VOLTS[[0, 4]].T.copy()
    expected[200:250] = np.nan
    assert (dataset.names, dataset.fs, dataset.use_pandas) == (("Fz", "Pz"), 200.0, True)
    assert_array_equal(dataset.trials[0], expected)
    assert_array_equal(dataset.label(dataset.trials).index, raw.times)
    assert_allclose(dataset.future_index(0, 2), [3.0, 3.005])
    assert_array_equal(raw.get_data(), VOLTS)
    assert dataset.appended(raw).nobs == 1200


def test_joined_recordings_are_separate_trials(raw):
    joined = mne.concatenate_raws([raw.copy(), raw.copy().crop(0, 1)], verbose="error")
    dataset = prepare(joined)
    assert [len(trial) for trial in dataset.trials] == [600, 201]
    assert_array_equal(dataset.label(dataset.trials), joined.get_data(["Fz", "Pz"]).T)
    longer = dataset.appended(raw)
    assert len(longer.label(longer.trials)) == 1401


@pytest.mark.parametrize("preload", [False, True])
def test_epochs(raw, preload):
    raw.set_annotations(mne.Annotations([1.25], [0.05], ["BAD_blink"]))
    epochs = epochs_of(raw, preload=preload)
    events = epochs.events.copy()
    dataset = dataset_from_arrays(dataset_to_arrays(prepare(epochs)))
    assert (dataset.names, dataset.fs) == (("Fz", "Pz"), 200.0)
    assert_array_equal(dataset.trials, [VOLTS[[0, 4], 80:141].T, VOLTS[[0, 4], 380:441].T])
    labelled = dataset.label(dataset.trials)
    assert labelled.index.names == ["trial", "time"]
    assert_array_equal(labelled.loc[1].index, epochs.times)
    assert_array_equal(epochs.events, events)


def test_channels_of_no_stated_type_are_used():
    info = mne.create_info(["a", "b", "STI"], 100.0, ["misc", "misc", "stim"])
    epochs = mne.EpochsArray(VOLTS[:3].reshape(10, 3, 60), info, verbose="error")
    assert prepare(epochs).names == ("a", "b")


def test_refusals(raw):
    with pytest.raises(ValueError, match=r"fs=100 conflicts.*200"):
        prepare(raw, fs=100)
    with pytest.raises(ValueError, match="Evoked"):
        prepare(epochs_of(raw).average())
    with pytest.raises(ValueError, match="dropped"):
        prepare(epochs_of(raw, reject={"eeg": 1e-9}))
    raw.info["bads"] = ["Fz", "Cz", "Pz"]
    with pytest.raises(ValueError, match="no good data channels"):
        prepare(raw)


def test_other_data_does_not_import_mne():
    code = "import sys, smkem._data as d; d.prepare([1., 2.]); sys.exit('mne' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
