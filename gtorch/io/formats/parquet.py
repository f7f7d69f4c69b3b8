"""Parquet."""

import pandas as pd
import pyarrow as pa

from gtorch.io import grid
from gtorch.io.source import Format, Source, numbered, require_size


def read(source: Source) -> pd.DataFrame:
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(pa.BufferReader(source.raw))
    about = file.metadata
    grid.require_shape(about.num_rows, about.num_columns, source.title)
    require_size(sum(about.row_group(group).total_byte_size for group in range(about.num_row_groups)), source.title)
    frame = file.read().to_pandas()
    return numbered(frame.reset_index(drop=frame.index.names == [None]))


FORMAT = Format(lambda source: source.raw.startswith(b"PAR1") and source.raw.endswith(b"PAR1"), read)
