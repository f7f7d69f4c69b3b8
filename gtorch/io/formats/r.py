"""R's `.rds`, which holds one object, and `.rda`, which holds several by name. Nothing in them is run."""

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from gtorch.diagnostics import warn
from gtorch.errors import GtorchError, listed, unknown
from gtorch.io import grid
from gtorch.io.source import Format, Source, number_rows
from gtorch.names import match

# How each kind of file begins, in its binary (X) and its ASCII (A) form.
RDA_SIGNATURE = re.compile(rb"RD[XA][23]\r?\n")
RDS_SIGNATURE = re.compile(rb"X\n\0\0\0[\2\3]|A\r?\n[23]\r?\n[0-9]{6}\r?\n")


def recognises(source: Source) -> bool:
    return bool(RDA_SIGNATURE.match(source.raw) or RDS_SIGNATURE.match(source.raw))


def read(source: Source) -> pd.DataFrame:
    """Read the data frame or matrix that `source.sheet` names, or else the first."""
    frames = {}
    for name, r_object in _read_objects(source).items():
        if len(getattr(r_object, "shape", ())) == 2:
            frames[str(name)] = _as_frame(r_object)
    if not frames:
        raise GtorchError(f"{source.title} holds no data frame or matrix.")
    names = list(frames) if source.sheet is None else match(source.sheet, frames)
    if not names:
        raise unknown("data frame", source.sheet, frames, f" in {source.title}")
    source.other_sheets = names[1:]
    if source.other_sheets:
        warn(
            "sheets_not_read",
            f"Read {names[0]!r} from {source.title}, and not {listed(source.other_sheets)}.",
            "Choose with sheet= (--sheet).",
        )
    frame = frames[names[0]]
    grid.require_shape(len(frame), len(frame.columns), source.title)
    return number_rows(frame)


def _read_objects(source: Source) -> dict[Any, Any]:
    """Return the file's objects by name. A lone object is named after the file."""
    import rdata

    extension = ".rda" if RDA_SIGNATURE.match(source.raw) else ".rds"
    converters = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "Date": _convert_dates,
        "POSIXct": _convert_times,
        "integer64": _convert_long_integers,
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # rdata warns of each class, such as a tibble, that it reads as its parent
        parsed = rdata.parser.parse_data(source.release(), extension=extension)
        content = rdata.conversion.convert(parsed, converters, default_encoding=source.encoding)
    return content if isinstance(content, dict) else {source.path.stem: content}


def _as_frame(r_object: Any) -> pd.DataFrame:
    """Return a data frame as it is, and a matrix as a data frame. Columns without names are numbered from 1."""
    if isinstance(r_object, pd.DataFrame):
        return r_object
    frame = r_object.to_pandas() if hasattr(r_object, "to_pandas") else pd.DataFrame(r_object)
    if isinstance(frame.columns, pd.RangeIndex):
        return frame.set_axis(frame.columns + 1, axis="columns")
    return frame


def _as_floats(values: Any) -> Any:
    """Return a vector as floats, with NaN for R's NA."""
    return np.ma.filled(np.ma.asarray(values).astype(np.float64), np.nan)


def _convert_dates(days: Any, attributes: Any) -> Any:
    return pd.to_datetime(_as_floats(days), unit="D").to_numpy()


def _convert_times(seconds: Any, attributes: Any) -> Any:
    """Return each time as the clock showed it where it was recorded, since that decides its date."""
    time_zone = str(np.ravel(attributes.get("tzone", [""]))[0]) or "UTC"
    in_utc = pd.to_datetime(_as_floats(seconds), unit="s", utc=True)
    return in_utc.tz_convert(time_zone).tz_localize(None).to_numpy()


def _convert_long_integers(values: Any, attributes: Any) -> Any:
    """Return bit64's integers. It stores their bits in doubles, and uses the smallest for NA."""
    integers = np.asarray(values, np.float64).view(np.int64)
    return pd.arrays.IntegerArray(integers, mask=integers == np.iinfo(np.int64).min)


FORMAT = Format(recognises, read, has_sheets=True)
