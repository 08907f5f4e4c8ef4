"""Regressors line up with the rows of the data, or are refused."""

import numpy as np
import pandas as pd
import pytest
from data_layouts import long_frame, trial_layouts
from numpy.testing import assert_array_equal

from smkem._data import prepare

RNG = np.random.default_rng(0)
Y, X = RNG.normal(size=(2, 30, 2))
QUARTERS = pd.period_range("2000Q1", periods=34, freq="Q")
ENDOG = pd.DataFrame(Y, QUARTERS[:30], ["a", "b"])
EXOG = pd.DataFrame(X, QUARTERS[:30], ["u", "v"])
LAYOUTS = trial_layouts(list(Y.reshape(3, 10, 2)))
EXOG_LAYOUTS = trial_layouts(list(X.reshape(3, 10, 2)))


@pytest.mark.parametrize("name", LAYOUTS)
def test_exog_in_the_layout_of_endog_or_shared(name):
    endog, options = LAYOUTS[name]
    own = prepare(endog, exog=EXOG_LAYOUTS[name][0], **options)
    assert_array_equal(np.concatenate(own.exog), X)
    for table in (X[:10], pd.DataFrame(X[:10])):
        assert_array_equal(prepare(endog, exog=table, **options).exog, [X[:10]] * 3)


@pytest.mark.parametrize("name", ["levels", "columns", "interleaved", "interleaved levels"])
def test_exog_row_for_row_with_a_long_frame(name):
    table = EXOG_LAYOUTS[name][0][["gas", "co2"]]
    for exog in (table, table.to_numpy()):
        assert_array_equal(np.concatenate(prepare(LAYOUTS[name][0], exog=exog).exog), X)


def test_dummies_and_unlabelled_rows():
    dataset = prepare(ENDOG, exog=pd.get_dummies(ENDOG.index.quarter, drop_first=True))
    assert dataset.exog_names == (2, 3, 4)
    assert_array_equal(dataset.exog[0][:4], np.eye(4)[:, 1:])


def test_exog_at_skipped_times():
    endog = ENDOG.drop(QUARTERS[5])
    assert_array_equal(prepare(endog, exog=EXOG).exog[0], X)
    expected = np.where(np.arange(30)[:, None] == 5, np.nan, X)
    for exog in (EXOG.drop(QUARTERS[5]), np.delete(X, 5, axis=0), expected):
        assert_array_equal(prepare(endog, exog=exog).exog[0], expected)


@pytest.mark.parametrize(
    ("endog", "exog", "message"),
    [
        (ENDOG, X[1:], "29 rows, but endog has 30"),
        (ENDOG, EXOG.iloc[::-1], "not aligned"),
        (ENDOG, EXOG.set_axis(QUARTERS[1:31]), "not aligned.*2000Q2 in place of 2000Q1"),
        (ENDOG, EXOG.to_timestamp(), "not aligned"),
        (pd.DataFrame(Y, range(1, 31)), pd.DataFrame(X), "not aligned"),
        (ENDOG, EXOG.assign(v=EXOG.v.shift()), "'v' of exog is missing.*2000Q1"),
        (ENDOG, EXOG.assign(v=np.inf), "'v' of exog"),
        (ENDOG, EXOG.assign(v="x"), "'v' of exog holds text"),
        ([Y, Y], [X, X, X], "3 trials"),
        ([Y, Y[:20]], X, "trial 1 of endog has 20"),
        (long_frame([Y, Y], ["p", "q"]), long_frame([X, X], ["q", "p"]), "not aligned"),
        (LAYOUTS["interleaved"][0], pd.DataFrame(X), "not aligned"),
    ],
)
def test_refused(endog, exog, message):
    with pytest.raises(ValueError, match=message):
        prepare(endog, exog=exog)


def test_future_exog():
    dataset = prepare(ENDOG, exog=EXOG)
    ahead = pd.DataFrame(X[:4], QUARTERS[30:], ["u", "v"])
    for exog in (ahead, ahead[["v", "u"]], X[:4], ahead.reset_index(drop=True)):
        assert_array_equal(dataset.future_exog(0, 4, exog), X[:4])
    assert_array_equal(dataset.future_exog(0, 1, [1, 2]), [[1, 2]])
    for exog, message in ((None, "Pass exog"), (X[:3], "4 steps"), (EXOG[:4], "not aligned")):
        with pytest.raises(ValueError, match=message):
            dataset.future_exog(0, 4, exog)
    with pytest.raises(ValueError, match="no regressors"):
        prepare(ENDOG).future_exog(0, 4, ahead)


def test_new_rows_bring_their_exog():
    start = prepare(ENDOG[:20], exog=EXOG[:20])
    for endog in (ENDOG[20:], Y[20:]):
        for exog in (EXOG[20:][["v", "u"]], X[20:]):
            assert_array_equal(start.appended(endog, exog).exog[0], X)
        with pytest.raises(ValueError, match="not aligned"):
            start.appended(endog, EXOG[:10])
        with pytest.raises(ValueError, match="Pass exog"):
            start.appended(endog)
