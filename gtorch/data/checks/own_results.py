"""Recognising a column that holds the members' own results, as in a study where everyone was also tested alone.

A pool is then positive if and only if one of its members is, but for the tests' errors. A risk factor, however strong,
leaves many pools with an exposed member negative, or many without one positive.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from gtorch.arraytypes import Flags, Integers
from gtorch.data.checks.agreement import Agreement
from gtorch.data.parsing import words
from gtorch.data.records import Records
from gtorch.diagnostics import warn
from gtorch.errors import as_flag
from gtorch.io.table import Table

# Whole pools with about so many members are looked at, which keeps a long table quick. A few settle most columns.
MAX_ROWS = 20_000
N_PROBES = 30
MAX_VALUES = 4  # positive, negative, and a word or two for neither

# The least κ between "a member has the value" and "the pool is positive". It trades results from a poor test that are
# missed against a very strong risk factor that is taken for results.
MIN_KAPPA = 0.7
MIN_KAPPA_OF_RESULT_WORDS = 0.4  # where the cells themselves say "positive" or the like
MIN_DEVIANCE = 20  # p is about 0.00001: many columns may be tried
# Of the pools where a member has the value, so many have one without it. A site is shared by a pool's members.
MIN_SHARE_MIXED = 0.4
# Words for a positive that might as well answer any other question.
ANSWERS = frozenset(["1", "y", "yes", "t", "true", "p", "present"])


@dataclass(frozen=True)
class Pools:
    """An evenly spread subset of pools, to hold columns against.

    Attributes
    ----------
    rows, pool
        `(member,)`: each member's row in the table, and its pool's index.
    size, is_positive
        `(pool,)`.
    """

    rows: Integers
    pool: Integers
    size: Integers
    is_positive: Flags

    @classmethod
    def from_codes(cls, pool_codes: Integers, is_positive: Flags) -> "Pools | None":
        """Both arrays are by row. Return None if no pool has two members. A code of -1 is no pool."""
        step = 1 + len(pool_codes) // MAX_ROWS
        rows = np.flatnonzero((pool_codes >= 0) & (pool_codes % step == 0))
        _, pool, size = np.unique(pool_codes[rows], return_inverse=True, return_counts=True)
        if not (size > 1).any():
            return None
        return cls(rows=rows, pool=pool, size=size, is_positive=np.bincount(pool, is_positive[rows]) > 0)

    @classmethod
    def of(cls, records: Records, is_positive: Flags) -> "Pools | None":
        """Return the pools, if each row is an individual who was in just one test. `is_positive` is by row."""
        if records.membership_count is not None or len(records.membership_individual) != len(is_positive):
            return None
        pool_codes = np.full(len(is_positive), -1)
        pool_codes[records.membership_individual] = records.membership_test
        return cls.from_codes(pool_codes, is_positive)

    def follow(self, column: pd.Series | pd.Categorical | np.ndarray) -> bool:
        """Return whether the pools' results follow from a column, as they would from their members' own."""
        cells = column.array if isinstance(column, pd.Series) else column
        if len({str(cell) for cell in cells[:N_PROBES].tolist()}) > MAX_VALUES + 1:  # one more for a blank
            return False
        codes, values = pd.factorize(cells[self.rows])
        if len(values) > MAX_VALUES:
            return False
        return any(self._follow_value(codes == code, str(value)) for code, value in enumerate(values))

    def _follow_value(self, has_value: Flags, value: str) -> bool:
        """Return whether the pools are positive just where a member has a value, which the others often lack."""
        n_with_value = np.bincount(self.pool, has_value)
        has_member = n_with_value > 0
        n_mixed = (has_member & (n_with_value < self.size)).sum()
        if n_mixed < MIN_SHARE_MIXED * has_member.sum():
            return False
        word = words.word_of(value)
        says_positive = word not in ANSWERS and words.plain_meaning(word) == 1
        agreement = Agreement.of(has_member, self.is_positive)
        min_kappa = MIN_KAPPA_OF_RESULT_WORDS if says_positive else MIN_KAPPA
        return agreement.kappa >= min_kappa and agreement.deviance >= MIN_DEVIANCE


def own_result_column(table: Table, pool_codes: Integers, is_positive: Flags) -> str | None:
    """Return a column of the members' own results. The arrays give each row's pool, and whether that was positive."""
    pools = Pools.from_codes(pool_codes, is_positive)
    if pools is None:
        return None
    return next((name for name in table.dtypes if pools.follow(table.frame[name])), None)


def warn_of_left_out(name: str) -> None:
    """Say that a column of members' own results was not taken as a covariate."""
    warn(
        "own_results_left_out",
        f"{_finding(name)} It is not used as a covariate.",
        f"{_advice(name)} If it is a risk factor, name the covariates (--covariates).",
    )


def warn_of_covariate(name: str) -> None:
    """Warn that a covariate which the user named holds the members' own results."""
    warn(
        "own_results_as_covariate",
        f"{_finding(name)} As a covariate it crowds out the others, and can leave the fit without intervals.",
        f"Leave it out of the covariates. {_advice(name)}",
    )


def _finding(name: str) -> str:
    return f"{name!r} looks like the members' own results: it all but settles which pools are positive."


def _advice(name: str) -> str:
    return f"To use it as results, give retest={name!r} ({as_flag('--retest', name)})."
