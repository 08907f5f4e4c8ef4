"""Every layout gives the same trials, and gets its own shape back."""

import copy
import io
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from data_layouts import NAMES, assert_labelled_alike, long_frame, series_layouts, trial_layouts
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from smkem._data import check_estimable, prepare
from smkem._io.dataset import dataset_from_arrays, dataset_to_arrays

VALUES = np.random.default_rng(0).normal(size=(30, 2)).astype(np.float32).astype(float)
VALUES[4, 1] = np.nan
RAGGED = [VALUES[:12], VALUES[12:19], VALUES[19:]]
EQUAL = list(VALUES.reshape(3, 10, 2))
CASES = {name: (data, {}, [VALUES]) for name, data in series_layouts(VALUES).items()}
CASES |= {f"ragged {name}": (*case, RAGGED) for name, case in trial_layouts(RAGGED).items()}
CASES |= {f"equal {name}": (*case, EQUAL) for name, case in trial_layouts(EQUAL).items()}


def saved(dataset):
    file = io.BytesIO()
    np.savez(file, other=np.zeros(1), **dataset_to_arrays(dataset))
    file.seek(0)
    return dataset_from_arrays(np.load(file, allow_pickle=False))


@pytest.mark.parametrize("case", CASES)
def test_layout_is_read_labelled_and_stored(case):
    data, options, expected = CASES[case]
    before = copy.deepcopy(data)
    original = prepare(data, fs=4, **options)
    for dataset in (original, saved(original), pickle.loads(pickle.dumps(original))):
        for trial, values in zip(dataset.trials, expected, strict=True):
            assert_array_equal(trial, values)
            assert trial.dtype == np.float64
            assert not trial.flags.writeable
        assert_labelled_alike(dataset.label(dataset.trials), data, values=True)
        assert (dataset.fs, dataset.nobs, dataset.exog) == (4.0, 30, None)
        assert (dataset.names, dataset.trial_labels) == (original.names, original.trial_labels)
        assert dataset.use_pandas == original.use_pandas
        pd.testing.assert_index_equal(dataset.future_index(-1, 3), original.future_index(-1, 3))
    assert_labelled_alike(original.label(original.trials), before, values=True)


def test_data_is_neither_shared_nor_frozen():
    array = VALUES.copy()
    frame = pd.DataFrame(VALUES.copy())
    datasets = prepare(array), prepare(frame)
    array[0, 0] = frame.iloc[0, 0] = 99.0
    for dataset in datasets:
        labelled = dataset.label(dataset.trials)
        getattr(labelled, "iloc", labelled)[1, 0] = 99.0
        assert_array_equal(dataset.trials[0], VALUES)


def test_one_channel():
    assert prepare(VALUES[:, 0]).label([VALUES[:, :1]]).shape == (30,)
    for name, expected in (("gdp", "gdp"), (None, "y1"), (0, 0), ("time", "time")):
        series = pd.Series(VALUES[:, 0], name=name)
        dataset = saved(prepare(series))
        assert dataset.names == (expected,)
        pd.testing.assert_series_equal(dataset.label(dataset.trials), series)
    in_trials = long_frame(RAGGED)["gas"]
    dataset = prepare(in_trials)
    assert [len(trial) for trial in dataset.trials] == [12, 7, 11]
    pd.testing.assert_series_equal(dataset.label(dataset.trials), in_trials)


def test_names_and_labels():
    bare = prepare(VALUES)
    assert (bare.names, bare.use_pandas) == (("y1", "y2"), False)
    dataset = prepare(long_frame(RAGGED, ["c", "a", "b"]))
    assert dataset.use_pandas
    assert dataset.trial_position("a") == 1
    assert dataset.channel_positions("co2", "caused") == [1]
    assert dataset.channel_positions(np.array(["co2", "gas"]), "caused") == [1, 0]
    assert dataset.channel_positions([0], "caused") == [0]
    numbered = prepare(pd.DataFrame(VALUES, columns=[1, 5]))
    assert numbered.channel_positions(1, "caused") == [0]
    with pytest.raises(ValueError, match="caused names 0, which is not a channel"):
        numbered.channel_positions(0, "caused")
    with pytest.raises(ValueError, match="'gas' twice"):
        dataset.channel_positions(["gas", "gas"], "noiseless")
    with pytest.raises(ValueError, match="no trial 'z'"):
        dataset.trial_position("z")


def test_missing_values_of_every_spelling():
    frame = pd.DataFrame(
        {
            "a": pd.array([1, None, 3], dtype="Int64"),
            "b": pd.array([True, False, None], dtype="boolean"),
            "c": pd.Series([None, pd.NA, 2.5], dtype=object),
        }
    )
    expected = [[1, 1, np.nan], [np.nan, 0, np.nan], [3, np.nan, 2.5]]
    assert_array_equal(prepare(frame).trials[0], expected)
    masked = np.ma.masked_invalid([[1.0, np.inf], [2.0, 3.0]])
    assert_array_equal(prepare([masked, masked]).trials[1], [[1, np.nan], [2, 3]])


def test_vector_of_trials():
    dataset = prepare(np.array(RAGGED, dtype=object))
    assert_array_equal(dataset.trials[1], RAGGED[1])


def test_listed_frames_are_matched_by_name():
    first, second = (pd.DataFrame(trial, columns=NAMES) for trial in RAGGED[:2])
    assert_array_equal(prepare([first, second[NAMES[::-1]]]).trials[1], RAGGED[1])


def test_dropped_row_of_a_long_frame_without_times_is_a_gap():
    frame = long_frame(RAGGED).reset_index().drop(columns="time")
    shuffled = pd.concat([frame.iloc[19:], frame.iloc[:19]]).drop(14)
    dataset = prepare(shuffled)
    assert dataset.trial_labels == (2, 0, 1)
    assert np.isnan(dataset.trials[2][2]).all()
    assert list(dataset.label(dataset.trials).index) == [*range(19, 30), *range(19)]


@settings(max_examples=25)
@given(st.integers(0, 2**32 - 1), st.booleans())
def test_interleaved_trials_with_skipped_times(seed, as_levels):
    rng = np.random.default_rng(seed)
    full = long_frame(RAGGED, ["c", "a", "b"]).reset_index()
    # Any order that keeps each trial's own rows in sequence.
    slots = np.argsort(rng.permutation(full["trial"].factorize()[0]), kind="stable")
    dropped = [rng.integers(1, 11), rng.integers(20, 29)]
    frame = full.iloc[np.argsort(slots)].drop(dropped)
    dataset = saved(prepare(frame.set_index(["trial", "time"]) if as_levels else frame))
    full.loc[dropped, NAMES] = np.nan
    for label, rows in full.groupby("trial"):
        assert_array_equal(dataset.trials[dataset.trial_position(label)], rows[NAMES])
    labelled = dataset.label(dataset.trials).reset_index(drop=not as_levels)
    assert len(labelled) == 30
    kept = labelled.dropna(subset=NAMES, how="all")
    pd.testing.assert_frame_equal(kept.reset_index(drop=True), frame.reset_index(drop=True))
    assert_array_equal(prepare(labelled).trials[0], dataset.trials[0])


@pytest.mark.parametrize("shape", [(1_000_000, 4), (100, 10_000, 4)])
def test_memory_map_is_only_scanned(tmp_path, shape):
    path = tmp_path / "recording.npy"
    np.save(path, np.random.default_rng(1).integers(-99, 99, shape, dtype=np.int16))
    mapped = np.load(path, mmap_mode="r+")
    tracemalloc.start()
    dataset = prepare(mapped)
    check_estimable(dataset)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < mapped.nbytes
    assert isinstance(dataset.trials[0], np.memmap)
    assert np.shares_memory(dataset.trials[0], mapped)
    assert mapped.flags.writeable
    assert not dataset.trials[0].flags.writeable


def test_stored_format_stays_readable():
    description = """{"format": 1, "channels": ["a", 2], "regressors": [], "fs": 4.0,
        "trials": [0], "trial_key": null,
        "step": {"size": {"offset": ["QuarterBegin", 1, {"startingMonth": 1}]}, "wall_clock": true},
        "times": [{"name": null, "type": "times", "values": "data.0", "zone": null, "freq": null}],
        "layout": {"kind": "matrix"}}"""
    arrays = {
        "data": np.array(description),
        "data.values": np.eye(2),
        "data.lengths": np.array([2]),
        "data.0": np.array(["2000-01-01", "2000-04-01"], dtype="datetime64[s]"),
    }
    dataset = dataset_from_arrays(arrays)
    assert dataset.names == ("a", 2)
    assert (dataset.passband, dataset.baseline_corrected, dataset.distinct_share) == (
        None,
        False,
        1,
    )
    assert dataset.future_index(0, 1)[0] == pd.Timestamp("2000-07-01")
    arrays["data"] = np.array(description.replace('"format": 1', '"format": 2'))
    with pytest.raises(ValueError, match="newer version"):
        dataset_from_arrays(arrays)


@pytest.mark.parametrize(
    "freq",
    [
        pd.offsets.CustomBusinessDay(holidays=["2020-01-06", "2020-02-03"], weekmask="Sun Mon Tue"),
        pd.offsets.BusinessHour(start="10:00", end="15:00"),
        pd.offsets.SemiMonthEnd(),
        pd.offsets.WeekOfMonth(week=2, weekday=4),
    ],
)
def test_stated_calendar_is_kept_and_stored(freq):
    index = pd.date_range("2020-01-01", periods=30, freq=freq)
    dataset = saved(prepare(pd.DataFrame(VALUES[:10], index[:10]), exog=VALUES[:10, 0]))
    assert dataset.future_index(0, 20).equals(index[10:])
    assert dataset.exog_names == ("x1",)
    assert_array_equal(dataset.exog[0], VALUES[:10, :1])
