"""Signs that retests were misread: a filler taken for results, or a column of retests that was not named."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from gtorch.arraytypes import Flags
from gtorch.data.checks import hints
from gtorch.data.checks.layout import MIN_ROWS_FOR_PATTERN, in_positive_test
from gtorch.data.parsing import cells, results
from gtorch.data.records import Records
from gtorch.diagnostics import warn
from gtorch.errors import as_flag
from gtorch.io.table import Table

# A column of retests is filled in for most members of positive pools, and for few others. These allow for slips.
MIN_FILLED_IN_POSITIVE_POOLS = 0.5
MAX_FILLED_IN_NEGATIVE_POOLS = 0.1
# One that is named like retests may be filled in for all, if it is hardly ever positive in a negative pool.
MAX_POSITIVE_IN_NEGATIVE_POOLS = 0.02


def warn_of_filled_retests(table: Table, retest: Hashable, is_negative: Flags, is_cleared: Flags) -> None:
    """Warn if all who were in no positive pool, and so `is_cleared`, have a negative retest all the same."""
    if is_cleared.sum() >= MIN_ROWS_FOR_PATTERN and is_negative[is_cleared].all():
        _, texts = cells.distinct(table[retest][is_cleared])
        filler = texts.iloc[0]
        warn(
            "filled_retests",
            f"Everyone in the negative pools has a {table.name(retest)!r} of {filler}, which counts as "
            f"{is_cleared.sum():,} tests.",
            f"If they were not retested, give not_retested={filler!r} ({as_flag('--not-retested', filler)}).",
        )


def unused_retests(people: Table, records: Records) -> list[str]:
    """Return the columns that look like retests, in data where each individual is in just one pool."""
    if (
        records.membership_count is not None
        or len(records.membership_individual) != len(people)
        or len(records) == len(people)
    ):
        return []
    in_positive = in_positive_test(records, len(people))
    if in_positive.all() or not in_positive.any():
        return []
    probes = np.flatnonzero(~in_positive)[:MIN_ROWS_FOR_PATTERN]
    names = []
    for name in people.dtypes:
        has_retest_name = hints.is_named(name, hints.RETEST)
        numbers = people.plain_numbers(name)
        probed = people.frame[name].array[probes] if numbers is None else numbers[probes]
        if not has_retest_name and not pd.isna(probed).any():  # spares a wide table the full test
            continue
        meaning = results.guess(people.frame[name])
        is_filled = meaning >= 0
        filled_as_retests = (
            is_filled[~in_positive].mean() < MAX_FILLED_IN_NEGATIVE_POOLS
            and is_filled[in_positive].mean() > MIN_FILLED_IN_POSITIVE_POOLS
        )
        is_positive = meaning == 1
        positive_as_retests = (
            is_positive[in_positive].any() and is_positive[~in_positive].mean() < MAX_POSITIVE_IN_NEGATIVE_POOLS
        )
        if filled_as_retests or (has_retest_name and positive_as_retests):
            names.append(name)
    return names


def warn_of_unused_retests(people: Table, records: Records) -> None:
    for name in unused_retests(people, records):
        warn(
            "unused_retests",
            f"{name!r} looks like retests, and is not being used as such.",
            f"If it is, give retest={name!r} ({as_flag('--retest', name)}).",
        )
