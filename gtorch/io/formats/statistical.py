"""SAS, Stata and SPSS files, which are recognised by their suffixes."""

from typing import Any

import pandas as pd

from gtorch.io import grid
from gtorch.io.source import Format, Source, number_rows
from gtorch.io.text import clean_cells

# The function of pyreadstat's that reads each suffix.
READERS = {
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
    ".dta": "read_dta",
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".por": "read_por",
}


def recognises(source: Source) -> bool:
    return source.path.suffix.lower() in READERS


def read(source: Source) -> pd.DataFrame:
    """Read the table, with each labelled code replaced by its label."""
    import pyreadstat

    source.release()  # pyreadstat opens the file itself
    read_file = getattr(pyreadstat, READERS[source.path.suffix.lower()])
    options = {"encoding": source.encoding} if source.encoding else {}
    _, metadata = read_file(str(source.path), metadataonly=True, **options)
    grid.require_shape(metadata.number_rows or 0, metadata.number_columns, source.title)
    frame, metadata = read_file(str(source.path), **options)
    for name, labels in metadata.variable_value_labels.items():
        frame[name] = _with_labels(frame[name], labels)
    return number_rows(frame)


def _with_labels(codes: pd.Series, labels: dict[Any, str]) -> pd.Series | pd.Categorical:
    """Return a fully labelled column as a factor in the order of its codes, and a partly labelled one as text."""
    has_label = codes.isin(list(labels))
    if not has_label.any():
        return codes
    if (has_label | codes.isna()).all():
        levels = dict.fromkeys(labels[code] for code in sorted(codes.dropna().unique()))
        return pd.Categorical(codes.map(labels), list(levels))
    # An age of 99 that is labelled "refused" must not pass for an age.
    return clean_cells(codes).mask(has_label, codes.map(labels))


FORMAT = Format(recognises, read)
