"""Individuals who lack a covariate.

They cannot simply be left out, as in ordinary regression: a pool's result depends on all of its members. They are
refused ("error"), dropped together with their whole blocks ("drop-blocks"), or kept with one shared risk that does
not depend on the covariates ("own-risk").
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from gtorch.arraytypes import Flags, Floats
from gtorch.data.checks.layout import in_positive_test
from gtorch.data.parsing.covariates import Column
from gtorch.data.sample import Sample
from gtorch.diagnostics import warn
from gtorch.errors import GtorchError
from gtorch.io.table import Table

MISSING_OPTIONS = ("error", "drop-blocks", "own-risk")
MISSING_REMEDY = (
    "Leaving one individual out of a pool would change what its result means. Use missing='drop-blocks' "
    "or missing='own-risk' (--missing), or name other covariates (--covariates)."
)
# The z statistic beyond which the dropped blocks are said to differ from the others in how often they are positive.
# A lower one would notice more biased fits, and give more false alarms.
INFORMATIVE_MISSINGNESS_Z = 4


def incomplete_rows(columns: Mapping[str, Column], n_rows: int) -> Flags:
    """Mark the rows in which any of the columns is missing."""
    incomplete = np.zeros(n_rows, bool)
    for column in columns.values():
        incomplete |= pd.isna(column)
    return incomplete


def refuse_missing(table: Table, columns: Mapping[str, Column], remedy: str = "") -> None:
    """Raise an error that lists each column with a missing value, if there is one."""
    complaints = []
    for name, column in columns.items():
        is_missing = pd.isna(column)
        if is_missing.any():
            first_row = table.row(int(np.argmax(is_missing)))
            complaints.append(f"{is_missing.sum():,} in column {table.name(name)!r} (first in {first_row})")
    if complaints:
        raise GtorchError(f"Covariates are missing in {table.title}: {'; '.join(complaints)}. {remedy}".rstrip())


def drop_incomplete_blocks(data: Sample, incomplete: Flags) -> Sample:
    """Return the data without every block that has an `incomplete` row."""
    is_kept = np.bincount(data.block, weights=incomplete) == 0
    if not is_kept.any():
        raise GtorchError("Every block has an individual with a missing covariate. Use missing='own-risk' (--missing).")
    kept = data.keep_blocks(is_kept)
    warn(
        "blocks_dropped",
        f"{data.people_in(incomplete):,} individuals lack a covariate. Dropped their {(~is_kept).sum():,} blocks: "
        f"{data.n_people - kept.n_people:,} individuals and {data.n_tests - kept.n_tests:,} tests.",
    )
    _warn_if_missingness_follows_results(data, is_kept)
    return kept


def _warn_if_missingness_follows_results(data: Sample, is_kept: Flags) -> None:
    """Compare the shares of kept and of dropped blocks that have a positive test, by the two-proportion z test."""
    is_positive = np.bincount(data.block, weights=in_positive_test(data.records, len(data.individuals))) > 0
    kept_share = is_positive[is_kept].mean()
    dropped_share = is_positive[~is_kept].mean()
    overall_share = is_positive.mean()
    variance = overall_share * (1 - overall_share) * (1 / is_kept.sum() + 1 / (~is_kept).sum())
    if (kept_share - dropped_share) ** 2 > INFORMATIVE_MISSINGNESS_Z**2 * variance:
        warn(
            "informative_missingness",
            f"Of the blocks kept {kept_share:.0%} have a positive test, and of those dropped {dropped_share:.0%}.",
            "If a covariate was recorded because of the result, the fit is biased: leave that covariate out.",
        )


def complete_part(column: Column, incomplete: Flags) -> Column:
    """Return a column without its `incomplete` rows, and a factor without the levels that only they have."""
    part = column[~incomplete]
    return part.remove_unused_categories() if isinstance(part, pd.Categorical) else part


def fill_with_mean(complete_values: Floats, incomplete: Flags, row_counts: Floats | None) -> Floats:
    """Put the `incomplete` rows back into a column, each at the mean over the other individuals.

    `row_counts` has the number of individuals that each row stands for, or is None if each is one.
    """
    weights = None if row_counts is None else row_counts[~incomplete]
    column = np.full(len(incomplete), np.average(complete_values, weights=weights))
    column[~incomplete] = complete_values
    return column
