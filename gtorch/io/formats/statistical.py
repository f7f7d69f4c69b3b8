"""SAS, Stata and SPSS, which are known by the endings of their names."""

import pandas as pd

from gtorch.io import grid
from gtorch.io.source import Format, Source, numbered
from gtorch.io.text import tidy

READERS = {".sas7bdat": "sas7bdat", ".xpt": "xport", ".dta": "dta", ".sav": "sav", ".zsav": "sav", ".por": "por"}


def read(source: Source) -> pd.DataFrame:
    import pyreadstat

    source.release()
    load = getattr(pyreadstat, f"read_{READERS[source.path.suffix.lower()]}")
    options = {"encoding": source.encoding} if source.encoding else {}
    _, about = load(str(source.path), metadataonly=True, **options)
    grid.require_shape(about.number_rows or 0, about.number_columns, source.title)
    frame, about = load(str(source.path), **options)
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
    return numbered(frame)


FORMAT = Format(lambda source: source.path.suffix.lower() in READERS, read)
