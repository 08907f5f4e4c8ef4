"""Frames and series of polars, Arrow and other libraries, converted to pandas through narwhals."""

from typing import Any

import numpy as np
import pandas as pd


def as_pandas(data: Any, argument: str) -> Any:
    """Another library's frame or series as one of pandas; any other object as it is."""
    if data is None or isinstance(data, np.ndarray | pd.DataFrame | pd.Series | list | tuple):
        return data
    import narwhals.stable.v2 as nw

    try:
        found = nw.from_native(data, allow_series=True, pass_through=True)
    except nw.exceptions.DuplicateError as error:
        raise ValueError(
            f"{argument} has duplicate column names. Give each column a name of its own."
        ) from error
    if isinstance(found, nw.LazyFrame):
        raise ValueError(
            f"{argument} is a lazy frame. Collect it first, as in {argument}.collect()."
        )
    if isinstance(found, nw.Series):
        return _column(found).rename(found.name or None)
    if not isinstance(found, nw.DataFrame):
        return data
    # Column by column, since polars needs pyarrow to convert a whole frame.
    frame = pd.DataFrame({column.name: _column(column) for column in found.iter_columns()})
    # These frames have no index, so their dates are in a column of any name.
    dated = [name for name, dtype in found.schema.items() if dtype.is_temporal()]
    if "time" in frame.columns or not dated:
        return frame
    if len(dated) > 1:
        raise ValueError(
            f"{argument} has several columns of dates or times: {', '.join(map(repr, dated))}. "
            "Keep the one that says when each row was measured."
        )
    return frame.set_index(dated[0])


def _column(column: Any) -> pd.Series:
    if zone := getattr(column.dtype, "time_zone", None):
        instants = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return pd.Series(instants).dt.tz_localize("UTC").dt.tz_convert(zone)
    if column.dtype.is_numeric() or column.dtype.is_temporal():
        return pd.Series(column.to_numpy())
    return pd.Series(column.to_list())
