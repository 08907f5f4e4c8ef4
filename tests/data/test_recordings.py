"""Real MNE objects."""

import subprocess
import sys
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from smkem import SmkemWarning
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


@pytest.mark.parametrize(
    ("text", "onset"),
    [("boundary", 0.9975), ("boundary", 1.0), ("New Segment/", 1.0), ("Comment/boundary", 1.0)],
)
def test_a_cut_starts_a_new_trial(raw, text, onset):
    marks = [text, "New Segment/", "boundary crossed"]
    raw.set_annotations(mne.Annotations([onset, 0.0, 2.0], 0.0, marks))
    dataset = prepare(raw)
    assert [len(trial) for trial in dataset.trials] == [200, 400]
    assert dataset.label(dataset.trials).index[200] == (1, 1.0)


def test_filter_settings_carry_over(raw):
    assert prepare(raw).passband is None
    assert prepare(VOLTS.T, fs=200).passband is None
    low, high, band = (
        raw.copy().filter(*edges, verbose="error") for edges in [(None, 8), (10, None), (5, 40)]
    )
    assert prepare(low).passband == (0, 8)
    assert prepare(high).passband == (10, 100)
    dataset = dataset_from_arrays(dataset_to_arrays(prepare(epochs_of(band))))
    assert dataset.passband == (5, 40)
    assert prepare([high, band]).passband == prepare(high).appended(band).passband == (10, 40)
    assert dataset.appended(epochs_of(high)).passband == (10, 40)
    assert dataset.conform(raw).passband is None
    with pytest.raises(ValueError, match="share no frequency"):
        prepare([low, high])


@pytest.mark.parametrize("preload", [False, True])
def test_detrending_carries_over(raw, preload):
    datasets = [prepare(epochs_of(raw, detrend=kind, preload=preload)) for kind in (None, 0, 1)]
    found = [(dataset.baseline_corrected, dataset.detrended) for dataset in datasets]
    assert found == [(False, False), (True, False), (True, True)]
    assert dataset_from_arrays(dataset_to_arrays(datasets[2])).detrended
    assert datasets[0].appended(epochs_of(raw, detrend=1)).detrended


def test_the_line_frequency_carries_over(raw):
    unknown, other = raw.copy(), raw.copy()
    raw.info["line_freq"], other.info["line_freq"] = 50, 60
    assert prepare(unknown).line_frequency is None
    for recording in (raw, epochs_of(raw), [raw, unknown]):
        assert dataset_from_arrays(dataset_to_arrays(prepare(recording))).line_frequency == 50
    assert prepare([raw, other]).line_frequency is None


def test_projectors_that_are_not_applied_are_named(raw):
    raw.set_eeg_reference(projection=True, verbose="error")
    for recording in (raw, epochs_of(raw, proj=False)):
        with pytest.warns(SmkemWarning, match=r"Average EEG reference.*apply_proj\(\)"):
            prepare(recording)
    with warnings.catch_warnings(action="error", category=SmkemWarning):
        prepare(epochs_of(raw))
        prepare(raw.copy().pick(["EOG"]))
        prepare(raw.apply_proj(verbose="error"))


def test_baseline_correction_carries_over(raw):
    plain = epochs_of(raw, preload=True)
    corrected = plain.copy().apply_baseline((None, 0), verbose="error")
    assert not prepare(plain).baseline_corrected
    assert dataset_from_arrays(dataset_to_arrays(prepare(corrected))).baseline_corrected
    assert prepare(plain).appended(corrected).baseline_corrected


@pytest.mark.parametrize("options", [{}, {"decim": 2}, {"baseline": (None, None), "detrend": 1}])
def test_overlapping_epochs_count_each_sample_once(raw, options):
    events = np.array([[1000 + start, 0, 1] for start in (0, 20, 40, 300, 350)])
    options = {"baseline": None, "verbose": "error"} | options
    dataset = prepare(mne.Epochs(raw, events, tmin=0, tmax=0.495, **options))
    share = (140 + 150) / 500
    assert dataset_from_arrays(dataset_to_arrays(dataset)).distinct_share == pytest.approx(share)
    longer = dataset.appended(np.ones((5, *dataset.trials[0].shape)))
    assert longer.distinct_share == pytest.approx((share + 1) / 2)


@pytest.mark.parametrize("spacing", [1, 10])
def test_made_up_events_are_no_overlap(raw, spacing):
    evoked = 1e-4 * np.sin(np.arange(30) / 9)
    events = np.array([[spacing * i, 0, 1] for i in range(20)])
    data = VOLTS.reshape(20, 5, 30) + evoked
    assert prepare(mne.EpochsArray(data, raw.info, events, verbose="error")).distinct_share == 1
    assert prepare(epochs_of(raw)).distinct_share == 1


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
