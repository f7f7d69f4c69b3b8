"""Parquet files."""

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from gtorch.io import grid
from gtorch.io.numerals import MAX_EXACT_INTEGER
from gtorch.io.source import Format, Source, number_rows, require_size

SIGNATURE = b"PAR1"


def recognises(source: Source) -> bool:
    return source.raw.startswith(SIGNATURE) and source.raw.endswith(SIGNATURE)


def read(source: Source) -> pd.DataFrame:
    """Read the table, once its metadata show that it is within the limits. A named index becomes a column."""
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(pa.BufferReader(source.raw))
    metadata = file.metadata
    grid.require_shape(metadata.num_rows, metadata.num_columns, source.title)
    n_bytes = sum(metadata.row_group(group).total_byte_size for group in range(metadata.num_row_groups))
    require_size(n_bytes, source.title)
    table = file.read()
    frame = table.to_pandas()
    index_is_unnamed = frame.index.names == [None]
    frame = frame.reset_index(drop=index_is_unnamed)
    for name, column in zip(table.column_names, table.columns, strict=True):
        if name in frame and _would_be_rounded(column):
            from gtorch.io.arrow_tables import to_series

            frame[name] = to_series(column)
    return number_rows(frame)


def _would_be_rounded(column: pa.ChunkedArray) -> bool:
    """Tell whether a column has integers too long for the floats that Arrow makes of them if there are nulls."""
    if not pa.types.is_integer(column.type) or not column.null_count:
        return False
    extremes = pc.min_max(column).as_py().values()
    return any(abs(extreme or 0) >= MAX_EXACT_INTEGER for extreme in extremes)


FORMAT = Format(recognises, read)
