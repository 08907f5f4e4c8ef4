"""polars and Arrow frames are read like their pandas twins."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from smkem import NoisyVAR
from smkem._data import prepare

pl = pytest.importorskip("polars")
pa = pytest.importorskip("pyarrow")

VALUES = np.random.default_rng(0).normal(size=(40, 2))
FRAME = pd.DataFrame(VALUES, columns=["a", "b"])
MONTHS = pd.date_range("2020-01-01", periods=40, freq="MS")


@pytest.fixture(params=["polars", "arrow"])
def convert(request):
    if request.param == "polars":
        return pl.from_pandas
    return lambda frame: pa.Table.from_pandas(frame, preserve_index=False)


@pytest.mark.parametrize("name", ["time", "Date"])
@pytest.mark.parametrize(
    "times",
    [
        MONTHS,
        pd.date_range("2021-03-20", periods=40, tz="Europe/Berlin"),
        pd.timedelta_range("0s", periods=40, freq="5ms"),
        pd.Index(MONTHS.date),
    ],
)
def test_names_dates_and_gaps(convert, name, times):
    dataset = prepare(convert(FRAME.assign(**{name: times}).drop(5)))
    assert dataset.names == ("a", "b")
    assert dataset.index(0).tolist() == (MONTHS if times.dtype == object else times).tolist()
    assert np.isnan(dataset.trials[0][5]).all()
    assert_array_equal(dataset.trials[0][6:], VALUES[6:])


def test_nulls_are_gaps(convert):
    columns = {"n": pd.array([1, None, 3], "Int64"), "on": pd.array([True, False, None], "boolean")}
    assert_array_equal(
        prepare(convert(pd.DataFrame(columns))).trials[0].T, [[1, np.nan, 3], [1, 0, np.nan]]
    )


def test_trials_regressors_and_new_rows(convert):
    long = FRAME.assign(unit=pd.Categorical(["p"] * 20 + ["q"] * 20), day=[*MONTHS[:20]] * 2)
    dataset = prepare(
        convert(long[["unit", "day", "a"]]), trial="unit", exog=convert(long[["unit", "day", "b"]])
    )
    assert (dataset.trial_labels, dataset.exog_names) == (("p", "q"), ("b",))
    assert_array_equal(dataset.exog[1], VALUES[20:, 1:])
    assert_array_equal(
        prepare([convert(FRAME[:20]), convert(FRAME[20:][["b", "a"]])]).trials[1], VALUES[20:]
    )
    dated = FRAME.assign(day=MONTHS)
    assert prepare(convert(dated[:30])).appended(convert(dated[32:])).nobs == 40


def test_a_model_forecasts_with_dates(convert):
    results = NoisyVAR(convert(FRAME.assign(day=MONTHS)), 1).fit()
    assert list(results.denoised.columns) == ["a", "b"]
    assert results.forecast(1).index[0] == pd.Timestamp("2023-05-01")


def test_a_series_keeps_its_name():
    assert prepare(pl.Series("gdp", VALUES[:, 0])).names == ("gdp",)


def test_refusals(convert):
    with pytest.raises(ValueError, match="several columns of dates or times: 'sent', 'paid'"):
        prepare(convert(FRAME.assign(sent=MONTHS, paid=MONTHS)))
    with pytest.raises(ValueError, match="'note' of endog holds text"):
        prepare(convert(FRAME.assign(note="x")))
    with pytest.raises(ValueError, match="not sorted"):
        prepare(convert(FRAME.assign(day=MONTHS[::-1])))
    with pytest.raises(ValueError, match="lazy frame"):
        prepare(pl.from_pandas(FRAME).lazy())
    with pytest.raises(ValueError, match="duplicate column names"):
        prepare(pa.table([VALUES[:, 0], VALUES[:, 1]], names=["a", "a"]))
