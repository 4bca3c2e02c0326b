"""Columns as version 0.1.0 read them. Checkpoints store digests of these, so what this file does must not change."""

from typing import Any

import numpy as np
import pandas as pd

from elsurvey.tables.sources import library_of


def released_series(values: Any) -> pd.Series:
    """Return the series that version 0.1.0 made of a column from any library."""
    if isinstance(values, pd.Series):
        return values
    if np.ma.isMaskedArray(values):
        return pd.Series(values.data).mask(np.ma.getmaskarray(values))

    if library_of(values) in ("polars", "pyarrow"):
        import narwhals

        is_polars_series_or_chunked_array = hasattr(values, "to_frame") or hasattr(values, "chunks")
        if not is_polars_series_or_chunked_array:
            return values.to_pandas()
        series = narwhals.from_native(values, series_only=True)
        if series.dtype in (narwhals.Enum, narwhals.Categorical):
            series = series.cast(narwhals.String)
        values = series.to_numpy()
    elif hasattr(values, "__array__") and not isinstance(values, pd.api.extensions.ExtensionArray | pd.Index):
        values = np.asarray(values)
    return pd.Series(values, copy=False)
