"""Taking in one data set: which rows are used, what their results are, and a count of what was left out."""

from collections import Counter
from collections.abc import Hashable
from typing import Any

import numpy as np

from gtorch.arraytypes import Flags
from gtorch.data import conditions
from gtorch.data.checks import hints
from gtorch.data.conditions import Condition, Where
from gtorch.data.layouts.shared_values import Groups, shared_value
from gtorch.data.parsing import cells
from gtorch.data.parsing.results import BLANK, GAPS, Coding, Gap
from gtorch.data.parsing.summary_rows import without_margins
from gtorch.data.records import Records
from gtorch.errors import GtorchError, warn
from gtorch.io.table import Table


class Intake:
    def __init__(self, coding: Coding, where: Where = None) -> None:
        self.coding, self.conditions, self.left_out = coding, conditions.parse_all(where), Counter[str]()

    def table(self, frame: Any, title: str = "the table") -> Table:
        return without_margins(Table.of(frame, title))

    def leave_out(self, count: int, unit: str, reason: str) -> None:
        if count:
            self.left_out[f"{unit}(s) {reason}"] += int(count)

    def account(self) -> str:
        """What was left out, by reason."""
        return ", ".join(f"{n:,} {what.replace('(s)', 's' * (n > 1))}" for what, n in self.left_out.items())

    def announce(self) -> None:
        if self.left_out:
            total = f"{self.left_out.total():,} in all: " * (len(self.left_out) > 1)
            warn(f"Left out {total}{self.account()}.")

    def wanted(self, table: Table, only: list[Condition] | None = None) -> Flags:
        """The rows that meet the conditions."""
        kept = conditions.rows_where(table, self.conditions if only is None else only)
        self.leave_out((~kept).sum(), "row", "outside the conditions given")
        return kept

    def filtered(self, table: Table, whole: Hashable | None = None, only: list[Condition] | None = None) -> Table:
        """Those rows. Rows with the same id in the column `whole` must stay or go together."""
        kept = self.wanted(table, only)
        if kept.all():
            return table
        if whole is not None:
            require_unsplit(table, whole, kept)
        return table.take(kept)

    def every_test(self, table: Table, column: Hashable, groups: Groups, assay: str, optional: bool = False) -> Records:
        """A test for each group of rows, with NaN where it has no result. If `optional`, a blank was never planned."""
        values, gaps = self.coding.read(table, column)
        result, gap = shared_value(table, column, values, groups), np.zeros(groups.codes.max() + 1, np.int64)
        np.maximum.at(gap, groups.codes[gaps > 0], gaps[gaps > 0])
        blank = np.isnan(result) & (gap == Gap.BLANK)
        if not optional and blank.any():
            if BLANK in self.coding.codes:
                result = np.where(blank, self.coding.negative, result)
            else:
                self._refuse_only_positives(table, column, result, blank)
        for reason in list(Gap)[optional:]:
            self.leave_out((np.isnan(result) & (gap == reason)).sum(), "test", GAPS[reason])
        return Records.of_assay(groups.codes, np.arange(len(table)), result, assay, groups.describe)

    def tests(self, table: Table, column: Hashable, groups: Groups, assay: str, optional: bool = False) -> Records:
        """Those of them that have a result."""
        return self.every_test(table, column, groups, assay, optional).with_results()

    def _refuse_only_positives(self, table: Table, column: Hashable, result: np.ndarray, blank: Flags) -> None:
        """Some laboratories write down only what they detect. Leaving out the blanks would then give 100%."""
        written = result[~np.isnan(result)]
        coded = self.coding.readings and hints.pile_in(written) is not None
        if len(written) and not (written == self.coding.negative).any() and not coded:
            name = table.name(column)
            raise GtorchError(
                f"Column {name!r} of {table.title} has {blank.sum():,} blank results and no negative one. If a blank "
                "means negative, give not_detected='blank' (--not-detected blank). If it means untested, leave such "
                f"rows out with where='{name}!=' (--where)."
            )


def require_unsplit(table: Table, column: Hashable, kept: Flags) -> None:
    codes, names = cells.ids(table, column, blanks=True)
    split = np.intersect1d(codes[kept], codes[~kept & (codes >= 0)])
    if len(split):
        raise GtorchError(
            f"The conditions keep only some of the people in {table.name(column)} {str(names[split[0]])!r} "
            f"({len(split):,} such in all), which would change what its result means. To compare kinds of people "
            "who share pools, use by= (--by) or a covariate."
        )
