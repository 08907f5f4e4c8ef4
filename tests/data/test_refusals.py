"""Bad input is refused by name, and awkward but sound input is not."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from smkem._data import check_estimable, prepare

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(RNG.normal(size=(200, 4)), columns=list("abcd"))
VALUES = FRAME.to_numpy()
TRIALS = np.repeat(range(4), 50)


def check(data, **options):
    check_estimable(prepare(data, **options))


def with_cell(value):
    frame = FRAME.astype(type(value) if isinstance(value, float) else object)
    frame.loc[60, "c"] = value
    return frame


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (with_cell(np.inf), {}, "'c' is infinite at 60"),
        (with_cell(-np.inf).assign(trial=TRIALS), {}, "'c' is infinite.*trial 1"),
        (with_cell("n/a"), {}, "'c' of endog holds text.*'n/a'"),
        (FRAME.astype({"b": str}), {}, "'b' of endog holds text"),
        (VALUES.astype(str), {}, "holds text"),
        (FRAME.assign(e=pd.Categorical(TRIALS)), {}, "'e' of endog is categorical"),
        (FRAME.assign(e=pd.date_range("2000", periods=200)), {}, "'e'.*set_index"),
        (FRAME.assign(b=1j * FRAME.b), {}, "'b' of endog holds complex"),
        (VALUES * 1j, {}, "complex"),
        (FRAME.set_axis(list("abca"), axis=1), {}, "duplicate column names: 'a'"),
        (FRAME.set_axis([1, "1", 2, 3], axis=1), {}, "duplicate column names: '1'"),
        (pd.concat({"x": FRAME}, axis=1), {}, "text or numbers"),
        (FRAME.iloc[:0], {}, "no rows"),
        (FRAME[[]], {}, "no channels"),
        ([], {}, "empty"),
        ([VALUES, VALUES[:0]], {}, "trial 1 of endog is empty"),
        (None, {}, "not NoneType"),
        ("data.csv", {}, "not str"),
        ({"a": VALUES[:, 0]}, {}, "mapping"),
        (FRAME.to_records(), {}, "structured"),
        ([[1.0, 2.0], [3.0]], {}, "differ in length"),
        (VALUES.reshape(2, 2, 50, 4), {}, "4 dimensions"),
        (VALUES.T, {}, r"looks like \(channels, time\)"),
        (VALUES.reshape(4, 2, 100), {}, r"looks like \(trials, channels, time\)"),
        ([VALUES.T, VALUES.T], {}, r"looks like \(trials, channels, time\)"),
        ([VALUES.T, VALUES.T[:, :150]], {}, r"150 columns.*\(time, channels\)"),
        ([VALUES, VALUES[:, :3]], {}, "3 columns in trial 1"),
        ([FRAME, FRAME.rename(columns={"a": "z"})], {}, "trial 1.*lacks 'a' and has 'z'"),
        ([FRAME, VALUES], {}, "mixes"),
        ([VALUES.reshape(4, 50, 4)], {}, "must be one trial"),
        (FRAME, {"trial": "run"}, "trial='run' is neither"),
        (FRAME, {"trial": TRIALS}, "name of one column"),
        (VALUES, {"trial": "run"}, "not a single DataFrame"),
        (FRAME.assign(trial=np.where(TRIALS, TRIALS, np.nan)), {}, "missing in row 0"),
        (FRAME.assign(trial=TRIALS).sample(frac=1, random_state=0), {}, "not sorted"),
        (FRAME.assign(trial=TRIALS, run=TRIALS), {"trial": "run"}, "column called 'trial'"),
        (FRAME.set_index([TRIALS, FRAME.index]), {}, "trial="),
        (FRAME.rename(columns={"a": "time"}), {}, "not sorted.*rename"),
        (FRAME, {"fs": 0}, "fs must be"),
        (FRAME, {"fs": np.nan}, "fs must be"),
        (FRAME, {"fs": "200"}, "fs must be"),
        (FRAME.iloc[:2], {}, "too few"),
        (FRAME.assign(b=np.nan), {}, "'b' is empty"),
        (FRAME.assign(b=None), {}, "'b' is empty"),
        (FRAME.assign(b=0.0, d=0.1), {}, "'b', 'd' is constant"),
        (FRAME.assign(b=(FRAME.a + 1e3) - FRAME.a), {}, "'b' is constant"),
        (FRAME.assign(b=np.where(FRAME.a > 0, 3, np.nan)), {}, "'b' is constant"),
        (FRAME.assign(trial=TRIALS, b=TRIALS), {}, "'b' is constant within every trial"),
        (FRAME.assign(b=1960 + np.arange(200) / 12), {}, "'b' is a straight line"),
    ],
)
def test_refused(data, options, message):
    with pytest.raises(ValueError, match=message):
        check(data, **options)


def gappy(frame, share):
    return frame.mask(np.random.default_rng(1).random(frame.shape) < share)


@pytest.mark.parametrize("share", [0, 0.1, 0.5])
@pytest.mark.parametrize(
    ("extra", "culprits", "word"),
    [
        (FRAME.b, "be", "duplicates"),
        (1e6 - 1e-3 * FRAME.b, "be", "duplicates"),
        (1e-13 * (FRAME.a - 3 * FRAME.d), "ade", "collinear"),
        ((FRAME.a + FRAME.b).astype(np.float32), "abe", "collinear"),
    ],
)
def test_dependent_channels_are_named_in_any_order(extra, culprits, word, share):
    frame = gappy(FRAME.assign(e=extra), share)
    for order in itertools.islice(itertools.permutations("abcde"), 0, None, 17):
        with pytest.raises(ValueError, match=word) as caught:
            check(frame[list(order)])
        assert {name for name in "abcde" if f"'{name}'" in str(caught.value)} == set(culprits)


def test_collinearity_beside_channels_that_never_meet():
    frame = FRAME.assign(e=FRAME.a + FRAME.b, c=FRAME.c[:100], d=FRAME.d[100:])
    with pytest.raises(ValueError, match="'a', 'b', 'e' are collinear"):
        check(frame)


def test_collinearity_across_blocks():
    values = RNG.normal(size=(100_000, 3)) + np.linspace(0, 50, 100_000)[:, None]
    check(values)
    with pytest.raises(ValueError, match="collinear"):
        check(values - values.mean(axis=1, keepdims=True))


@pytest.mark.parametrize("share", [0, 0.1, 0.7])
@pytest.mark.parametrize(
    "frame",
    [
        FRAME * [1e-13, 1, 1e9, 1e-150],
        FRAME + np.array([1e6, 0, -1e9, 0]),
        FRAME.cumsum(),
        FRAME.assign(b=FRAME.a + 1e-3 * FRAME.b),
        FRAME.assign(b=FRAME.b > 0),
        # Equal, but only on the rows where a third channel is observed.
        FRAME.assign(b=FRAME.b.where(FRAME.index > 50, FRAME.a), c=FRAME.c[:50]),
        FRAME.assign(trial=TRIALS, b=FRAME.b.where(TRIALS > 1, 0), c=FRAME.c.where(TRIALS > 0)),
    ],
)
def test_sound_data_passes(frame, share):
    check(frame.assign(**gappy(frame[list("abcd")].astype(float), share)))


@pytest.mark.parametrize("shape", [(137, 18, 15), (200, 10, 12), (300, 12, 32), (25, 5, 6)])
@pytest.mark.parametrize("spatial", [0, 0.9])
def test_short_trials_of_many_channels_pass(shape, spatial):
    values = lfilter([1], [1, -0.6], RNG.normal(size=shape), axis=1)
    check(lfilter([1], [1, -spatial], values, axis=2))


def test_frames_vouch_for_their_orientation():
    check([pd.DataFrame(trial) for trial in RNG.normal(size=(100, 5, 20))])


def test_real_short_trials_pass_only_the_right_way_round(data_dir):
    trials = np.load(data_dir / "bsmart_trials.npz")["data"]
    check(trials)
    check(trials[:, :10])
    with pytest.raises(ValueError, match=r"looks like \(trials, channels, time\)"):
        check(trials.transpose(0, 2, 1))
