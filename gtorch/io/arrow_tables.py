"""Polars and Arrow tables as pandas data frames, with no value changed on the way."""

from typing import Any

import narwhals as nw
import pandas as pd
import pyarrow as pa

# What Arrow calls the unnamed index of the pandas data frame that a table was made from. It is not data.
PANDAS_INDEX_PREFIX = "__index_level_"


def is_convertible(table: Any) -> bool:
    """Tell whether `to_pandas` takes this object, without running a lazy query."""
    if isinstance(table, pa.Table | pa.RecordBatch | pa.RecordBatchReader) or _is_arrow_dataset(table):
        return True
    return isinstance(nw.from_native(table, pass_through=True), nw.DataFrame | nw.LazyFrame)


def to_pandas(table: Any) -> pd.DataFrame:
    """Convert a table that `is_convertible`. A lazy table is computed first."""
    arrow_table = _to_arrow(table)
    names = []
    columns = []
    for name, column in zip(arrow_table.column_names, arrow_table.columns, strict=True):
        if not name.startswith(PANDAS_INDEX_PREFIX):
            names.append(name)
            columns.append(to_series(column))
    # Columns are keyed by position, so that a repeated name survives to be reported.
    frame = pd.DataFrame(dict(enumerate(columns)), index=pd.RangeIndex(arrow_table.num_rows), copy=False)
    return frame.set_axis(names, axis="columns")


def _is_arrow_dataset(table: Any) -> bool:
    """Recognise a dataset or a scanner without importing `pyarrow.dataset`, which is slow to load."""
    return type(table).__module__.startswith("pyarrow") and hasattr(table, "to_table")


def _to_arrow(table: Any) -> pa.Table:
    if isinstance(table, pa.Table | pa.RecordBatch | pa.RecordBatchReader):
        return pa.table(table)
    if _is_arrow_dataset(table):
        return table.to_table()
    frame = nw.from_native(table)
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    for name, dtype in frame.schema.items():
        if dtype in (nw.Int128, nw.UInt128):
            # Neither Arrow nor pandas has such integers. As text, every digit is kept.
            frame = frame.with_columns(frame[name].cast(nw.String))
        elif dtype == nw.Categorical:
            # Polars stores these levels in the order in which it met them. The first level is the reference
            # in a regression, and must not depend on the order of the rows. An Enum keeps its declared order.
            text = frame[name].cast(nw.String)
            levels = sorted(text.drop_nulls().unique().to_list())
            frame = frame.with_columns(text.cast(nw.Enum(levels)))
    return frame.to_arrow()


def to_series(column: pa.ChunkedArray) -> pd.Series:
    """Convert one column. Left to itself, Arrow turns integers with nulls into floats, which rounds long ids."""
    if pa.types.is_dictionary(column.type):
        # Older Arrow cannot hand pandas the unsigned codes that Polars writes.
        column = column.cast(pa.dictionary(pa.int64(), column.type.value_type, column.type.ordered))
    elif column.null_count and pa.types.is_boolean(column.type):
        return column.to_pandas(types_mapper=lambda _: pd.BooleanDtype())
    elif column.null_count and pa.types.is_integer(column.type):
        nullable = pd.UInt64Dtype() if pa.types.is_uint64(column.type) else pd.Int64Dtype()
        return column.to_pandas(types_mapper=lambda _: nullable)
    return column.to_pandas(date_as_object=False)
