import pandas as pd
import pytest
from statsmodels.datasets import macrodata


@pytest.fixture(scope="session")
def macro():
    """The data of Stock and Watson's textbook VAR."""
    frame = macrodata.load_pandas().data[["infl", "unemp", "tbilrate"]]
    return frame.set_axis(pd.period_range("1959Q1", periods=len(frame), freq="Q"))["1960":"2000"]
