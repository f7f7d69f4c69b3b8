"""Taking in one data set: which rows are used, what their results are, and a count of what was left out."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from gtorch.arraytypes import Flags, Floats
from gtorch.data import conditions
from gtorch.data.checks import hints
from gtorch.data.conditions import Condition, Where
from gtorch.data.layouts.row_groups import RowGroups, shared_value
from gtorch.data.parsing import cells
from gtorch.data.parsing.results import BLANK, GAP_REASONS, Coding, Gap
from gtorch.data.parsing.summary_rows import without_summary_rows
from gtorch.data.provenance import Provenance, ResultColumn, TableShape
from gtorch.data.records import Records
from gtorch.data.sample import Sample
from gtorch.diagnostics import warn
from gtorch.errors import GtorchError, as_flag
from gtorch.io.table import Table


class Intake:
    """The user's options for reading one data set, and a running count of what was left out of it."""

    def __init__(self, coding: Coding, where: Where = None) -> None:
        self.coding = coding
        self.conditions = conditions.parse_all(where)
        self._left_out = Counter[tuple[str, str]]()  # by unit and reason
        self._tables: list[TableShape] = []
        self._results: list[ResultColumn] = []

    def table(self, frame: Any, title: str = "the table") -> Table:
        """Return a user's frame as a table, without any rows of units or totals."""
        whole = Table.of(frame, title)
        table = without_summary_rows(whole, self.coding.categories)
        self._tables.append(TableShape(title, table.title, len(whole), tuple(table.frame.columns.tolist())))
        return table

    def leave_out(self, count: int, unit: str, reason: str) -> None:
        """Count some of a `unit`, "row" or "test", as left out."""
        if count:
            self._left_out[unit, reason] += int(count)

    def finish(self, sample: Sample) -> Sample:
        """Tell the user what was left out, and return the sample with that account."""
        counts = []
        for (unit, reason), count in self._left_out.items():
            noun = f"{unit}s" if count > 1 else unit
            counts.append(f"{count:,} {noun} {reason}")
        account = ", ".join(counts)
        if len(counts) > 1:
            warn("left_out", f"Left out {self._left_out.total():,} in all: {account}.")
        elif counts:
            warn("left_out", f"Left out {account}.")
        provenance = Provenance(
            tables=tuple(self._tables),
            results=tuple(self._results),
            coding=self.coding,
            conditions=tuple(self.conditions),
            infections=sample.infections,
        )
        detections = self.coding.readings and bool(self.coding.codes)
        return replace(sample, left_out=account, detections=detections, provenance=provenance)

    def wanted_rows(self, table: Table, only: list[Condition] | None = None) -> Flags:
        """Flag the rows that meet the user's conditions, or `only` some of those conditions."""
        applied = self.conditions if only is None else only
        is_wanted = conditions.rows_where(table, applied)
        self.leave_out((~is_wanted).sum(), "row", f"outside the conditions given ({'; '.join(map(str, applied))})")
        return is_wanted

    def filtered(self, table: Table, whole: Hashable | None = None, only: list[Condition] | None = None) -> Table:
        """Return the wanted rows. Rows with the same id in the column `whole` must stay or go together."""
        is_wanted = self.wanted_rows(table, only)
        if is_wanted.all():
            return table
        if whole is not None:
            require_unsplit(table, whole, is_wanted)
        return table.take(is_wanted)

    def every_test(
        self, table: Table, column: Hashable, groups: RowGroups, assay: str, optional: bool = False
    ) -> Records:
        """Return a test for each group of rows, with NaN where it has no result.

        If the test is `optional`, as a retest is, a blank means that it was never planned, and is not counted.
        """
        row_results, row_gaps = self.coding.read(table, column)
        result = shared_value(table, column, row_results, groups)
        gap = np.zeros(len(groups), np.int64)
        has_reason = row_gaps != Gap.BLANK
        np.maximum.at(gap, groups.codes[has_reason], row_gaps[has_reason])

        is_blank = np.isnan(result) & (gap == Gap.BLANK)
        if not optional and is_blank.any():
            if BLANK in self.coding.codes:
                result = np.where(is_blank, self.coding.negative, result)
            else:
                self._refuse_only_positives(table, column, result, is_blank)
        for reason, words in GAP_REASONS.items():
            if not (optional and reason == Gap.BLANK):
                self.leave_out((np.isnan(result) & (gap == reason)).sum(), "test", words)
        self._results.append(
            ResultColumn(
                name=table.name(column),
                cells=table[column],
                test_of_row=groups.codes,
                row_result=row_results,
                row_gap=row_gaps,
                result=result,
                optional=optional,
            )
        )
        records = Records.of_assay(groups.codes, np.arange(len(table)), result, assay, groups.describe)
        return replace(records, categories=self.coding.categories)

    def tests(self, table: Table, column: Hashable, groups: RowGroups, assay: str, optional: bool = False) -> Records:
        """Return those of `every_test` that have a result."""
        return self.every_test(table, column, groups, assay, optional).with_results()

    def _refuse_only_positives(self, table: Table, column: Hashable, result: Floats, is_blank: Flags) -> None:
        """Some laboratories write down only what they detect. Leaving out the blanks would then give 100%."""
        written = result[~np.isnan(result)]
        if not len(written) or (written == self.coding.negative).any():
            return
        if self.coding.readings and hints.heaped_value(written) is not None:
            return  # the negatives seem to be written as a code
        name = table.name(column)
        raise GtorchError(
            f"Column {name!r} of {table.title} has {is_blank.sum():,} blank results and no negative one. If a blank "
            "means negative, give not_detected='blank' (--not-detected blank). If it means untested, leave such "
            f"rows out with where='{name}!=' ({as_flag('--where', name + '!=')})."
        )


def require_unsplit(table: Table, column: Hashable, is_kept: Flags) -> None:
    """Refuse to keep only some of the rows that share an id, such as some of a pool's members."""
    codes, ids = cells.ids(table, column, blanks=True)
    split = np.intersect1d(codes[is_kept], codes[~is_kept & (codes >= 0)])
    if len(split):
        raise GtorchError(
            f"The conditions keep only some of the people in {table.name(column)} {str(ids[split[0]])!r} "
            f"({len(split):,} such in all), which would change what its result means. To compare kinds of individuals "
            "who share pools, use by= (--by) or a covariate."
        )
