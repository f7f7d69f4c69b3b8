"""`read_table`: any supported file, within the limits, as a data frame that knows where it came from."""

from pathlib import Path

import pandas as pd

from gtorch.errors import GtorchError, require_one_of, warn
from gtorch.files import PathLike, protect
from gtorch.io.formats.registry import FORMATS
from gtorch.io.source import Source
from gtorch.io.table import DATE_ORDER, OTHER_SHEETS, SOURCE, SOURCE_PATH, Table


def read_table(
    path: PathLike,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    dates: str | None = None,
) -> pd.DataFrame:
    """Read CSV, TSV (either may be compressed), Excel, Parquet, R, SAS, Stata or SPSS. Rows keep the file's numbers.

    The encoding, separator, decimal mark and header row are found from the file. Where that takes a guess, a
    warning says so, and `encoding` or `decimal` ("." or ",") overrides it. `sheet` names a workbook's sheet or an R
    file's data frame; the default is the first that holds data. `dates` ("dmy", "mdy" or "ymd") gives the order of
    a date such as 01/02/2024, where the file does not show it.
    """
    file, title = Path(path).expanduser(), str(path)
    if decimal is not None:
        require_one_of("decimal mark", decimal, (".", ","))
    if dates is not None:
        require_one_of("order of day, month and year", dates, ("dmy", "mdy", "ymd"))
    try:
        source = Source.open(file, title, sheet=sheet, encoding=encoding, decimal=decimal)
        kind = next(kind for kind in FORMATS if kind.recognises(source))
        if sheet is not None and not kind.has_sheets:
            warn(f"{title} is not a workbook, so the sheet {sheet!r} does not apply to it.")
        frame = kind.read(source)
    except (GtorchError, KeyboardInterrupt, SystemExit):
        raise
    except MemoryError as error:
        raise GtorchError(f"There is not enough memory to read {title}.") from error
    except BaseException as error:  # each library has errors of its own, and a Rust panic is not an Exception
        reason = getattr(error, "strerror", None) or " ".join(str(error).split())[:200] or repr(error)
        raise GtorchError(f"Cannot read {title}: {reason.rstrip('.')}.") from error
    protect(file)
    frame.attrs = {
        SOURCE: title,
        SOURCE_PATH: str(file.resolve()),
        DATE_ORDER: dates,
        OTHER_SHEETS: source.other_sheets,
    }
    return Table.of(frame).frame
