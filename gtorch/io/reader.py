"""`read_table`: any supported file, within the limits, as a data frame that knows where it came from."""

from pathlib import Path

import pandas as pd

from gtorch.diagnostics import warn
from gtorch.errors import GtorchError, require_one_of
from gtorch.files import PathLike, protect
from gtorch.io.formats.registry import FORMATS
from gtorch.io.source import Source
from gtorch.io.table import DATE_ORDER, OTHER_SHEETS, SOURCE, SOURCE_PATH, TWO_WAY_CELLS, Table

# A library's message may quote much of the file. Only this many characters of it are passed on.
MAX_REASON_LENGTH = 200


def read_table(
    path: PathLike,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    dates: str | None = None,
) -> pd.DataFrame:
    """Read a table from CSV, TSV (either may be compressed), Excel, Parquet, R, SAS, Stata or SPSS.

    The encoding, separator, decimal mark and header row are worked out from the file. Where that takes a guess, a
    warning says so.

    Parameters
    ----------
    path : str or path
        The file to read.
    sheet : str, optional
        The name of a workbook's sheet, or of a data frame in an R file. The default is the first that holds data.
    encoding : str, optional
        The encoding of the file's text, such as ``"cp1252"``.
    decimal : {".", ","}, optional
        The decimal mark.
    dates : {"dmy", "mdy", "ymd"}, optional
        The order of day, month and year in a date such as 01/02/2024, where the file does not show it.

    Returns
    -------
    pandas.DataFrame
        The table. Its index holds each row's number in the file, so that a later error can name the row. Ids that
        would change as numbers, such as 007, stay text.

    Examples
    --------
    >>> with open("traps.csv", "w") as file:
    ...     for line in ["Trap survey", "vial;size;weight", "007;25;1,5", "008;40;2,25"]:
    ...         print(line, file=file)
    >>> gtorch.read_table("traps.csv")
      vial  size  weight
    3  007    25    1.50
    4  008    40    2.25
    """
    file = Path(path).expanduser()
    title = str(path)
    if decimal is not None:
        require_one_of("decimal mark", decimal, (".", ","))
    if dates is not None:
        require_one_of("order of day, month and year", dates, ("dmy", "mdy", "ymd"))
    try:
        source = Source.open(file, title, sheet=sheet, encoding=encoding, decimal=decimal)
        frame = _read_in_its_format(source)
    except (GtorchError, KeyboardInterrupt, SystemExit):
        raise
    except MemoryError as error:
        raise GtorchError(f"There is not enough memory to read {title}.") from error
    except BaseException as error:  # each library raises different errors, and a Rust panic is not an Exception
        raise GtorchError(f"Cannot read {title}: {_reason(error)}.") from error
    protect(file)
    two_way_cells = frame.attrs.get(TWO_WAY_CELLS)
    frame.attrs = {
        SOURCE: title,
        SOURCE_PATH: str(file.resolve()),
        DATE_ORDER: dates,
        OTHER_SHEETS: source.other_sheets,
    }
    if two_way_cells:
        frame.attrs[TWO_WAY_CELLS] = two_way_cells
    return Table.of(frame).frame


def _read_in_its_format(source: Source) -> pd.DataFrame:
    file_format = next(candidate for candidate in FORMATS if candidate.recognises(source))
    if source.sheet is not None and not file_format.has_sheets:
        warn("sheet_ignored", f"{source.title} is not a workbook, so the sheet {source.sheet!r} does not apply to it.")
    return file_format.read(source)


def _reason(error: BaseException) -> str:
    """Return an error's cause as one short line with no full stop."""
    one_line = " ".join(str(error).split())[:MAX_REASON_LENGTH]
    reason = getattr(error, "strerror", None) or one_line or repr(error)
    return reason.rstrip(".")
