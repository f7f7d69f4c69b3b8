"""Columns that may say which pathogen a row is for, although their labels do not repeat in step."""

import numpy as np

from gtorch.arraytypes import Integers
from gtorch.data.checks import hints
from gtorch.data.parsing import cells
from gtorch.io.table import Table

# A column with more labels than this is taken for sites or ids.
MAX_PATHOGENS = 40
# Rows that share an id must differ in their label where chance would have given at least this many matches.
MIN_MATCHES_BY_CHANCE = 10
# This share of those matches is allowed, for rows that were entered twice.
MAX_SHARE_OF_CHANCE = 0.05
# A pool is of one size on all its rows, which a week's rows are not. Counts of tests vary a little by pathogen.
MIN_SHARE_OF_ONE_SIZE = 0.5


def possible_target(table: Table, size: str | None) -> str | None:
    """Return a column of labels that is named for pathogens, or that never repeats among the rows of one id.

    `size` is the column that the rows of one pool or sample should share, if there is one.
    """
    codes = {name: cells.labels(table[name])[0] for name in table.dtypes}
    labels = [name for name in codes if table.dtypes[name].kind == "O" and 1 <= codes[name].max() < MAX_PATHOGENS]
    for name in labels:
        if hints.is_named(name, hints.TARGET):
            return name
    if size is None:
        return None
    for name, id_codes in codes.items():
        n_pairs = _n_matching_pairs(id_codes)
        if name == size or not n_pairs or _n_matching_pairs(id_codes, codes[size]) < MIN_SHARE_OF_ONE_SIZE * n_pairs:
            continue
        for label in labels:
            n_by_chance = n_pairs * _n_matching_pairs(codes[label]) / (len(table) * (len(table) - 1) / 2)
            n_matches = _n_matching_pairs(id_codes, codes[label])
            if n_by_chance >= MIN_MATCHES_BY_CHANCE and n_matches <= MAX_SHARE_OF_CHANCE * n_by_chance:
                return label
    return None


def _n_matching_pairs(*columns: Integers) -> int:
    """Count the pairs of rows that agree in all these columns of codes. A blank, -1, agrees with nothing."""
    is_filled = np.all([codes >= 0 for codes in columns], axis=0)
    n_levels = [max(codes.max() + 1, 1) for codes in columns]
    joint_codes = np.ravel_multi_index([codes[is_filled] for codes in columns], n_levels)
    _, n_rows = np.unique(joint_codes, return_counts=True)
    return int((n_rows * (n_rows - 1) // 2).sum())
