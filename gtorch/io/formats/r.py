"""R's `.rds`, which holds one object, and `.rda`, which holds several by name. Nothing in them is run."""

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from gtorch.errors import GtorchError, listed, unknown, warn
from gtorch.io import grid
from gtorch.io.source import Format, Source, numbered
from gtorch.names import match

SEVERAL, ONE = rb"RD[XA][23]\r?\n", rb"X\n\0\0\0[\2\3]|A\r?\n[23]\r?\n[0-9]{6}\r?\n"


def _floats(values: Any) -> Any:
    return np.ma.filled(np.ma.asarray(values).astype(np.float64), np.nan)


def _dates(values: Any, attributes: Any) -> Any:
    return pd.to_datetime(_floats(values), unit="D").to_numpy()


def _times(values: Any, attributes: Any) -> Any:
    """The time on the clock where it was recorded, which decides its date."""
    zone = str(np.ravel(attributes.get("tzone", [""]))[0]) or "UTC"
    return pd.to_datetime(_floats(values), unit="s", utc=True).tz_convert(zone).tz_localize(None).to_numpy()


def _long_integers(values: Any, attributes: Any) -> Any:
    numbers = np.asarray(values, np.float64).view(np.int64)
    return pd.arrays.IntegerArray(numbers, numbers == np.iinfo(np.int64).min)


def _as_frame(value: Any) -> pd.DataFrame | None:
    if len(getattr(value, "shape", ())) != 2:
        return None
    if isinstance(value, pd.DataFrame):
        return value
    frame = value.to_pandas() if hasattr(value, "to_pandas") else pd.DataFrame(value)
    return frame.rename(columns=lambda name: name + 1) if isinstance(frame.columns, pd.RangeIndex) else frame


def read(source: Source) -> pd.DataFrame:
    import rdata

    several = bool(re.match(SEVERAL, source.raw))
    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "Date": _dates, "POSIXct": _times, "integer64": _long_integers}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of each class, such as a tibble, that it reads as its parent
        parsed = rdata.parser.parse_data(source.release(), extension=".rda" if several else ".rds")
        found = rdata.conversion.convert(parsed, classes, default_encoding=source.encoding)
    objects = found if isinstance(found, dict) else {source.path.stem: found}
    frames = {str(name): frame for name, own in objects.items() if (frame := _as_frame(own)) is not None}
    if not frames:
        raise GtorchError(f"{source.title} holds no data frame or matrix.")
    names = list(frames) if source.sheet is None else match(source.sheet, frames)
    if not names:
        raise unknown("data frame", source.sheet, frames, f" in {source.title}")
    if len(names) > 1:
        warn(f"Read {names[0]!r} from {source.title}, and not {listed(names[1:])}. Choose with sheet= (--sheet).")
    source.other_sheets = names[1:]
    grid.require_shape(len(frames[names[0]]), len(frames[names[0]].columns), source.title)
    return numbered(frames[names[0]])


FORMAT = Format(lambda source: bool(re.match(SEVERAL + b"|" + ONE, source.raw)), read, has_sheets=True)
