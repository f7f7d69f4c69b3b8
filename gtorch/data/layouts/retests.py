"""A column of individual retests, in a table with a row for each individual."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gtorch.arraytypes import Flags
from gtorch.data.checks.retests import warn_of_filled_retests
from gtorch.data.intake import Intake
from gtorch.data.layouts.row_groups import RowGroups
from gtorch.data.parsing import cells, results
from gtorch.data.records import Records, join
from gtorch.diagnostics import warn
from gtorch.errors import GtorchError
from gtorch.io.table import Table


def with_retests(
    table: Table, pool_tests: list[Records], retest: Hashable | None, intake: Intake, not_retested: Any
) -> Records:
    """Return the pools' tests, and then the retests if there is a column of them."""
    pools = join(pool_tests)
    if retest is None:
        if not_retested is not None:
            raise GtorchError("not_retested= (--not-retested) needs retest= (--retest).")
        return pools
    negative = intake.coding.negative
    n_tests = np.bincount(pools.membership_individual, minlength=len(table))
    n_negative = np.bincount(pools.membership_individual, pools.result[pools.membership_test] == negative, len(table))
    is_cleared = (n_tests > 0) & (n_negative == n_tests)  # nothing called for their retest
    if not_retested is not None:
        table = _without_filler(table, retest, not_retested, is_cleared, intake)
    retests = intake.every_test(table, retest, RowGroups.rows(table, "retest"), "retest", optional=True)
    if np.isnan(retests.result).all():
        warn("blank_retests", f"Column {table.name(retest)!r} of {table.title} is blank, so nobody counts as retested.")
    warn_of_filled_retests(table, retest, retests.result == negative, is_cleared)
    return join([pools, retests.with_results()])


def _without_filler(table: Table, retest: Hashable, filler: Any, is_cleared: Flags, intake: Intake) -> Table:
    """Blank what was typed for no retest. A filler that also means negative, such as 0, stays in positive pools."""
    filler_word = results.word_of(str(filler))
    codes, texts = cells.distinct(table[retest])
    is_filler = np.array([pd.notna(text) and results.word_of(text) == filler_word for text in texts])[codes]
    also_means_negative = results.guess(pd.Series([filler]))[0] == 0 or filler_word in intake.coding.codes
    if intake.coding.categories:
        also_means_negative = filler_word == results.word_of(intake.coding.categories[0])
    if also_means_negative:
        is_filler &= is_cleared
    blanked = table[retest].astype(object).mask(is_filler)
    return Table(table.frame.assign(**{table.name(retest): blanked}), table.title)


def assays_by_size(records: Records) -> Records:
    """Name the assays as a table of individuals would: "retest" for one member of a pool alone, and else "pool"."""
    return replace(records, assay=records.is_retest().astype(np.int64), assay_names=("pool", "retest"))
