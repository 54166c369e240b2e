"""Lists, arrays and the frames of pandas, polars and xarray as numbers, dates and text.

Frames are `Any` because those libraries are imported only once one is passed.
"""

import datetime
import unicodedata
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxterm.checks import as_floats, is_traced
from jaxterm.data.dates import Duration, calendar_day, duration_in_years, maturity_label
from jaxterm.deferred import pd
from jaxterm.errors import InputError

Dates: TypeAlias = Shaped[np.ndarray, "..."]  # of datetime64
Rates: TypeAlias = Float[np.ndarray, "_dates _series"]
Vector: TypeAlias = Float[np.ndarray, " _"]
Indices: TypeAlias = Int[np.ndarray, " _"]
Mask: TypeAlias = Bool[np.ndarray, "..."]

_PLAIN_MARKS = str.maketrans(
    dict.fromkeys("\u2010\u2011\u2012\u2013\u2014\u2212", "-") | dict.fromkeys("\u200b\ufeff")
)


def as_pandas(value: Any) -> Any:
    """Any library's frame or series as that of pandas, or None for other things."""
    libraries = {cls.__module__.partition(".")[0] for cls in type(value).__mro__}
    if not libraries & {"pandas", "polars", "xarray", "pyarrow"}:
        return None
    if "polars" in libraries:
        # Its own `to_pandas` needs pyarrow, and `to_numpy` moves times to UTC.
        value = value.collect() if hasattr(value, "collect") else value
        if hasattr(value, "get_columns"):
            return pd.DataFrame({one.name: as_pandas(one) for one in value.get_columns()})
        cells = value.to_numpy() if value.dtype.is_float() else value.to_list()
        return pd.Series(cells, name=value.name)
    if hasattr(value, "data_vars") and "xarray" in libraries:
        if len(value.data_vars) != 1:
            return value.to_dataframe()
        (value,) = value.data_vars.values()
    if "xarray" in libraries and value.ndim > 2:
        return value.to_series()
    if "pandas" not in libraries and hasattr(value, "to_pandas"):
        value = value.to_pandas()
    if isinstance(value, pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(value)
    return value if isinstance(value, pd.DataFrame | pd.Series) else None


def as_numbers(value: object, name: str, days_in_year: float | None = None) -> Float[Any, "..."]:
    """Floats, NaN where missing. With `days_in_year`, durations are accepted and become years."""

    def number(item: object) -> object:
        if isinstance(item, Duration) and days_in_year:
            return duration_in_years(item, days_in_year)
        if isinstance(item, Duration | datetime.date | np.datetime64):
            raise InputError(
                f"{name} holds {item!r}; pass numbers, or give a whole table to jt.read_yields."
            )
        return np.nan if type(item).__name__ in ("NAType", "NaTType") else item

    if (frame := as_pandas(value)) is not None:
        value = (
            frame.T if frame.ndim == 2 and frame.columns.dtype.kind == "M" else frame
        ).to_numpy()
    try:
        array = None if is_traced(value) else np.asanyarray(value)
    except (TypeError, ValueError):
        array = None
    if array is None or array.dtype.kind not in "mMO":
        return as_floats(value, name)
    return as_floats([number(item) for item in array.flat], name).reshape(array.shape)


def as_dates(values: object) -> Dates:
    """The calendar days that are written, whatever their time and zone. NaT where missing."""
    series = as_pandas(values)
    array = np.asarray(column_texts(series) if np.ndim(series) == 1 else values)
    if array.dtype.kind == "M":
        return array.astype("datetime64[D]")
    days = [calendar_day(as_text(item)) for item in array.flat]
    if None in days or (days and array.dtype.kind in "iuf"):
        found = as_text(array.flat[days.index(None) if None in days else 0])
        raise InputError(f"dates must be calendar dates such as '2020-01-31', not {found!r}.")
    return np.array(days, "datetime64[D]").reshape(array.shape)


def plain(text: str) -> str:
    """Text with full-width digits, fixed spaces and typographic dashes made ordinary."""
    return text if text.isascii() else unicodedata.normalize("NFKC", text).translate(_PLAIN_MARKS)


def as_text(value: object) -> str:
    """A value as text that reads back to the same date, maturity or number."""
    if isinstance(value, datetime.date | np.datetime64):
        return str(value)[:10]
    if isinstance(value, Duration):
        with suppress(ValueError):
            return maturity_label(duration_in_years(value))
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    return "" if value is None else plain(str(value)).strip()


def column_texts(values: Any) -> list[str]:
    """The cells of a pandas series or index. A period stands for its last day."""
    if getattr(values.dtype, "numpy_dtype", values.dtype) == "float32":
        return values.to_numpy("float32", na_value=np.nan).astype(str).tolist()
    pairs = zip(values, values.isna(), strict=True)
    return ["" if gap else as_text(getattr(value, "end_time", value)) for value, gap in pairs]
