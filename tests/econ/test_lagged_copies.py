import numpy as np
import pandas as pd
import pytest

from smkem import NoisyVAR


@pytest.fixture
def frame():
    return pd.DataFrame(np.random.default_rng(0).normal(size=(120, 2)), columns=["gdp", "rate"])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda x: x.shift(1), "'new' is a lagged copy of 'gdp', by 1 row"),
        (lambda x: 1e6 * x.shift(12) + 3, "'new' is a lagged copy of 'gdp', by 12 row"),
        (lambda x: x.shift(-2), "'gdp' is a lagged copy of 'new', by 2 row"),
        (lambda x: x.diff(4), "'new' is made from lagged copies of 'gdp'"),
        (lambda x: x.rolling(3).mean(), "'new' is made from lagged copies of 'gdp'"),
    ],
)
def test_a_column_made_from_the_past_of_another_is_named(frame, make, message):
    frame["new"] = make(frame["gdp"])
    for data in (frame, frame.dropna()):
        with pytest.raises(ValueError, match=message):
            NoisyVAR(data)


def test_it_is_found_in_a_panel_and_among_gaps(frame):
    panel = np.random.default_rng(1).normal(size=(40, 11))
    with pytest.raises(ValueError, match="'y2' is a lagged copy of 'y1'"):
        NoisyVAR(np.stack([panel[:, 1:], panel[:, :-1]], axis=2), 1)
    frame["new"] = frame["gdp"].shift(1)
    frame.iloc[::15, 0] = np.nan
    with pytest.raises(ValueError, match="lagged copy"):
        NoisyVAR(frame, 1)


def test_a_delayed_measurement_with_noise_of_its_own_is_accepted(frame):
    frame["rate"] = frame["gdp"].shift(1) + 0.01 * frame["rate"]
    assert NoisyVAR(frame, 1).names == ["gdp", "rate"]
