"""Further rows, further trials, and other data for the same model."""

import numpy as np
import pandas as pd
import pytest
from data_layouts import NAMES, assert_labelled_alike, long_frame, series_layouts, trial_layouts
from numpy.testing import assert_array_equal

from smkem._data import prepare

VALUES = np.random.default_rng(0).normal(size=(40, 2))
TRIALS = list(VALUES.reshape(4, 10, 2))
SERIES = series_layouts(VALUES)
DATED = SERIES["days"]


@pytest.mark.parametrize(
    "name", ["array", "frame", "time column", "text quarters", "row names", "date objects"]
)
def test_appending_rows_equals_reading_them_at_once(name):
    data = SERIES[name]
    dataset = prepare(data[:30]).appended(data[30:39]).appended(data[39:])
    assert_labelled_alike(dataset.label(dataset.trials), data, values=True)
    assert dataset.index(0).equals(prepare(data).index(0))


@pytest.mark.parametrize("name", trial_layouts(TRIALS))
def test_appending_trials(name):
    whole, options = trial_layouts(TRIALS)[name]
    start = prepare(trial_layouts(TRIALS[:3])[name][0], **options)
    dataset = start.appended(TRIALS[3][:7])
    assert_array_equal(np.concatenate(dataset.trials), VALUES[:37])
    assert len(set(dataset.trial_labels)) == 4
    labelled = dataset.label(dataset.trials)
    assert_array_equal(np.concatenate(prepare(labelled).trials), VALUES[:37])
    assert_array_equal(np.concatenate(start.conform(whole).trials), VALUES)


def test_appended_long_frame_keeps_its_layout():
    whole = long_frame(TRIALS, list("wxyz")).reset_index()
    dataset = prepare(whole[:20]).appended(whole[20:])
    pd.testing.assert_frame_equal(dataset.label(dataset.trials), whole)
    with pytest.raises(ValueError, match="already has trials 'z'"):
        dataset.appended(whole[30:])


def test_unlabelled_rows_continue_the_index():
    start = prepare(DATED[:30])
    for rows in (VALUES[30:], DATED[30:].reset_index(drop=True)):
        new = start.following(rows)
        assert_labelled_alike(new.label(new.trials), DATED[30:], values=True)
    assert list(prepare(VALUES).following(VALUES[:2]).index(0)) == [40, 41]


def test_one_row_as_a_vector():
    assert_array_equal(prepare(DATED[:39]).appended(VALUES[39]).trials[0], VALUES)


def test_conform_matches_names():
    dataset = prepare(DATED, fs=7).conform(SERIES["quarters"][NAMES[::-1]])
    assert_array_equal(dataset.trials[0], VALUES)
    assert (dataset.names, dataset.fs) == (tuple(NAMES), 7)
    assert prepare(DATED).conform(VALUES).names == tuple(NAMES)
    assert prepare(VALUES).conform(DATED).names == ("y1", "y2")


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (DATED[29:], "must come after"),
        (DATED[30:][::-1], "not sorted"),
        (DATED[30:].shift(freq="3h"), "spacing"),
        (SERIES["quarters"], "labelled with periods"),
        (DATED[30:].rename(columns={"co2": "o2"}), "lacks 'co2' and has 'o2'"),
        (VALUES[:, :1], "1 columns"),
        (TRIALS, "single series"),
        (VALUES * np.inf, "infinite"),
    ],
)
def test_rows_that_do_not_follow(rows, message):
    with pytest.raises(ValueError, match=message):
        prepare(DATED[:30]).appended(rows)
