"""`read_table`: any supported file, within the limits, as a data frame that knows where it came from."""

import gzip
import io
import zipfile
from pathlib import Path
from typing import Any

import pandas as pd

from gtorch.data import delimited, grid
from gtorch.data.cells import tidy
from gtorch.data.table import SOURCE, SOURCE_PATH, Table, match
from gtorch.errors import GtorchError, listed, require_one_of, unknown, warn
from gtorch.files import PathLike, protect

MAX_BYTES = 4 * 2**30
WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
STATISTICAL = {".sas7bdat": "sas7bdat", ".xpt": "xport", ".dta": "dta", ".sav": "sav", ".zsav": "sav", ".por": "por"}


def read_table(
    path: PathLike, *, sheet: str | None = None, encoding: str | None = None, decimal: str | None = None
) -> pd.DataFrame:
    """Read CSV, TSV (either may be gzipped), Excel, Parquet, SAS, Stata or SPSS. Rows keep the file's numbers.

    The encoding, separator, decimal mark and header row are found from the file. Where that takes a guess, a
    warning says so, and `encoding` or `decimal` ("." or ",") overrides it. `sheet` defaults to a workbook's first.
    """
    source, title = Path(path).expanduser(), str(path)
    if decimal is not None:
        require_one_of("decimal mark", decimal, (".", ","))
    try:
        _require_size(source.stat().st_size, title)
        frame = _read(source, title, sheet, encoding, decimal)
    except (GtorchError, MemoryError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # each library has errors of its own, and a Rust panic is not an Exception
        reason = getattr(error, "strerror", None) or " ".join(str(error).split())[:200] or repr(error)
        raise GtorchError(f"Cannot read {title}: {reason.rstrip('.')}.") from error
    protect(source)
    frame.attrs = {SOURCE: title, SOURCE_PATH: str(source.resolve())}
    return Table.of(frame).frame


def _require_size(size: int, title: str) -> None:
    if size > MAX_BYTES:
        raise GtorchError(f"{title} holds more than {MAX_BYTES / 2**30:g} GiB, which is the limit.")


def _read(source: Path, title: str, sheet: str | None, encoding: str | None, decimal: str | None) -> pd.DataFrame:
    if source.suffix.lower() in STATISTICAL:
        return _numbered(_statistical(source, title, encoding))
    # A pipe has no size beforehand, and can be read only once.
    with source.open("rb") as file:
        raw = file.read() if source.is_file() else _bounded(file, title)
    if raw.startswith(b"\x1f\x8b"):
        raw = _bounded(gzip.GzipFile(fileobj=io.BytesIO(raw)), title)
    if raw.startswith(b"PAR1") and raw.endswith(b"PAR1"):
        return _numbered(_parquet(raw, title))
    if raw.startswith(WORKBOOK_MARKS):
        return grid.to_frame(grid.of_rows(_workbook(raw, title, sheet), title), title, decimal)
    if sheet is not None:
        warn(f"{title} is not a workbook, so the sheet {sheet!r} does not apply to it.")
    cells, separator = delimited.read(raw, title, encoding)
    del raw
    return grid.to_frame(cells, title, decimal, comma_likely=separator == ";")


def _bounded(file: Any, title: str) -> bytes:
    buffer = io.BytesIO()
    while piece := file.read(2**24):
        buffer.write(piece)
        _require_size(buffer.tell(), title)
    return buffer.getvalue()


def _numbered(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1)).rename(columns=grid.clean_name)


def _parquet(raw: bytes, title: str) -> pd.DataFrame:
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(io.BytesIO(raw))
    grid.require_shape(file.metadata.num_rows, file.metadata.num_columns, title)
    frame = file.read().to_pandas()
    return frame.reset_index(drop=frame.index.names == [None])


def _workbook(raw: bytes, title: str, sheet: str | None) -> list[list[str]]:
    import python_calamine

    if raw.startswith(WORKBOOK_MARKS[0]):
        _require_size(sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(raw)).infolist()), title)
    book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(raw))
    if sheet is None:
        shown = [item.name for item in book.sheets_metadata if item.visible == python_calamine.SheetVisibleEnum.Visible]
        names = [name for name in shown if book.get_sheet_by_name(name).height] or book.sheet_names[:1]
        if len(names) > 1:
            warn(f"Read the sheet {names[0]!r} of {title}, and not {listed(names[1:])}. Choose with sheet= (--sheet).")
    elif not (names := match(sheet, book.sheet_names)):
        raise unknown("sheet", sheet, book.sheet_names, f" in {title}")
    rows = book.get_sheet_by_name(names[0]).to_python(skip_empty_area=False)
    return [[repr(cell).removesuffix(".0") if isinstance(cell, float) else str(cell) for cell in row] for row in rows]


def _statistical(source: Path, title: str, encoding: str | None) -> pd.DataFrame:
    import pyreadstat

    read = getattr(pyreadstat, f"read_{STATISTICAL[source.suffix.lower()]}")
    options = {"encoding": encoding} if encoding else {}
    _, about = read(str(source), metadataonly=True, **options)
    grid.require_shape(about.number_rows or 0, about.number_columns, title)
    frame, about = read(str(source), **options)
    for name, labels in about.variable_value_labels.items():
        labelled = frame[name].isin(list(labels))
        if not labelled.any():
            continue
        if (labelled | frame[name].isna()).all():
            order = dict.fromkeys(labels[code] for code in sorted(frame[name].dropna().unique()))
            frame[name] = pd.Categorical(frame[name].map(labels), list(order))
        else:
            # An age of 99 that is labelled "refused" must not pass for an age.
            frame[name] = tidy(frame[name]).mask(labelled, frame[name].map(labels))
    return frame
