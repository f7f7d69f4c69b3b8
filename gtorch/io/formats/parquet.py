"""Parquet files."""

import pandas as pd
import pyarrow as pa

from gtorch.io import grid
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
    frame = file.read().to_pandas()
    index_is_unnamed = frame.index.names == [None]
    return number_rows(frame.reset_index(drop=index_is_unnamed))


FORMAT = Format(recognises, read)
