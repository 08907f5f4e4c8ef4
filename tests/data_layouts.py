"""The same numbers in every supported layout."""

import numpy as np
import pandas as pd

NAMES = ["gas", "co2"]


def time_indexes(length):
    """Regular indexes of every kind, built by pandas itself."""

    def dates(start, freq, **options):
        return pd.date_range(start, periods=length, freq=freq, **options)

    steps = np.arange(length)
    return {
        "days": dates("2020-02-20", "D", name="date"),
        "days over spring DST": dates("2021-03-20", "D", tz="Europe/Berlin"),
        "days at noon over autumn DST": dates("2021-10-25 12:00", "D", tz="America/New_York"),
        "hours over DST": dates("2021-10-30 20:00", "h", tz="Europe/Berlin"),
        "24 hours over DST": dates("2021-03-20", "24h", tz="UTC").tz_convert("Europe/Berlin"),
        "6 local hours over DST": dates("2021-03-26", "6h").tz_localize("Europe/Berlin"),
        "fixed offset": dates("2021-01-01T00:00+05:30", "15min"),
        "9 seconds": dates("2021-01-01", "9s", unit="s"),
        "business days": dates("2020-01-01", "B"),
        "weeks": dates("2020-01-01", "W-FRI"),
        "four weeks": dates("2020-01-03", "4W-FRI"),
        "month starts": dates("2019-07-01", "MS"),
        "month ends": dates("2019-07-01", "ME"),
        "mid-months": dates("2019-07-15", pd.DateOffset(months=1)),
        "business month starts": dates("2019-07-01", "BMS"),
        "business month ends": dates("2019-07-01", "BME"),
        "quarter starts": dates("1960-01-01", "QS"),
        "quarter ends": dates("1960-01-01", "QE"),
        "half years": dates("1900-01-01", "6MS"),
        "year ends": dates("1800-01-01", "YE"),
        "quarters": pd.period_range("1960Q2", periods=length, freq="Q", name="quarter"),
        "fiscal quarters": pd.period_range("1960Q2", periods=length, freq="Q-MAR"),
        "months": pd.period_range("1960-05", periods=length, freq="M"),
        "weekday periods": dates("2020-01-01", "B").to_period("D"),
        "timedeltas": pd.timedelta_range("0s", periods=length, freq="5ms"),
        "seconds": pd.Index((steps - 20) / 200, name="time"),
        "years": pd.Index(1930 + steps, name="year"),
        "every fifth year": pd.Index(1500 + 5 * steps),
        "rows": pd.RangeIndex(length),
    }


def without_freq(index):
    return (
        type(index)(index, freq=None) if index.dtype.kind in "mM" else index[np.arange(len(index))]
    )


def assert_same_index(found, expected):
    """Equal labels, types and names, whether or not ``freq`` is set."""
    pd.testing.assert_frame_equal(found.to_frame(index=False), expected.to_frame(index=False))


def series_layouts(values):
    """One (time, 2) series, whose values float32 holds exactly."""
    frame = pd.DataFrame(values, columns=NAMES)
    quarters = pd.period_range("1960Q1", periods=len(values), freq="Q")
    layouts = {
        "array": values,
        "Fortran array": np.asfortranarray(values),
        "float32 array": values.astype(np.float32),
        "masked array": np.ma.masked_equal(np.nan_to_num(values, nan=-999), -999),
        "nested lists": values.tolist(),
        "frame": frame,
        "nullable": frame.astype("Float64"),
        "float32": frame.astype(np.float32),
        "objects": frame.astype(object),
        "integer names": frame.set_axis([7, 3], axis="columns"),
        "non-ASCII names": frame.set_axis(["température", "温度 $"], axis="columns"),
        "named columns": frame.rename_axis(columns="series"),
        "time column": frame.assign(time=quarters)[["gas", "time", "co2"]],
        "text quarters": frame.set_axis(quarters.astype(str)),
        "date objects": frame.set_axis(pd.Index(quarters.to_timestamp().date)),
        "row names": frame.set_axis([f"row {row}" for row in range(len(values))]),
    }
    for name, index in time_indexes(len(values)).items():
        layouts[name] = frame.set_axis(without_freq(index))
    return layouts


def long_frame(trials, labels=None):
    frames = [pd.DataFrame(trial, columns=NAMES) for trial in trials]
    return pd.concat(frames, keys=labels or range(len(frames)), names=["trial", "time"])


def trial_layouts(trials):
    """Several (time, 2) trials, each layout with the keywords that it needs."""
    long = long_frame(trials, [f"s{9 - number}" for number in range(len(trials))])
    columns = long.reset_index()
    interleaved = columns.sort_values("time", kind="stable")
    days = pd.date_range("2020-01-01", periods=max(map(len, trials)), tz="Asia/Tokyo")
    dated = [pd.DataFrame(trial, days[: len(trial)], NAMES) for trial in trials]
    sessions = pd.date_range("2001", periods=len(trials), tz="Europe/Paris")
    layouts = {
        "list of arrays": (list(trials), {}),
        "tuple of frames": (tuple(pd.DataFrame(trial, columns=NAMES) for trial in trials), {}),
        "list of dated frames": (dated, {}),
        "levels": (long, {}),
        "levels swapped": (long.swaplevel(), {}),
        "trial level alone": (long.droplevel("time"), {}),
        "further level": (pd.concat({"rest": long}, names=["task"]), {}),
        "named level": (long.rename_axis(["run", None]), {"trial": "run"}),
        "columns": (columns, {}),
        "trial column alone": (columns.drop(columns="time"), {}),
        "named column": (columns.rename(columns={"trial": 5}), {"trial": 5}),
        "categorical": (columns.astype({"trial": "category"}), {}),
        "trial column, dated": (pd.concat(d.assign(trial=n) for n, d in enumerate(dated)), {}),
        "dates as trials": (pd.concat(dated, keys=sessions, names=["trial"]), {}),
        "interleaved": (interleaved, {}),
        "interleaved levels": (interleaved.set_index(["time", "trial"]), {}),
        "interleaved rows": (interleaved.drop(columns="time").reset_index(drop=True), {}),
    }
    if len({len(trial) for trial in trials}) == 1:
        layouts["3-D array"] = (np.stack(trials), {})
    return layouts


def assert_labelled_alike(result, given, *, values=False):
    """The same container, shape and labels; on request the same numbers too."""
    if isinstance(given, list | tuple) and np.ndim(given[0]) == 2:
        assert isinstance(result, list)
        for pair in zip(result, given, strict=True):
            assert_labelled_alike(*pair, values=values)
    elif isinstance(given, pd.DataFrame):
        assert_same_index(result.index, given.index)
        assert list(result.columns) == list(given.columns)
        assert result.columns.name == given.columns.name
        for name in given:
            if name in ("trial", "time", 5):
                pd.testing.assert_series_equal(result[name], given[name], check_freq=False)
            elif values:
                numbers = given[name].to_numpy(dtype=float, na_value=np.nan)
                np.testing.assert_array_equal(result[name], numbers)
    else:
        assert type(result) is np.ndarray
        assert result.shape == np.shape(given)
        if values:
            np.testing.assert_array_equal(result, np.ma.filled(given, np.nan))
