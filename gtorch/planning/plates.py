"""Exact formulas for array testing.

Rows and columns, the *lines*, are tested. A member is a *suspect* where positive lines cross, or, if there are retests,
anywhere along a positive line that none crosses. A `response` is each test's P(positive | its number of positive
members), with counts capped as in `counts`.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.planning.counts import count_distribution, mean_given_part
from gtorch.planning.measures import BlockExpectations


class ByKindOfTest(NamedTuple):
    """An array `(block, test, ...)`, cut along its tests. `master` and `retests` may have none."""

    master: NDArray[Any]
    rows: NDArray[Any]
    columns: NDArray[Any]
    retests: NDArray[Any]


@dataclass(frozen=True)
class Plate:
    """One block's array. Its tests are any master pool, the rows, the columns, then any retests by member."""

    has_master: bool
    row: Integers  # (member,), from 0
    column: Integers  # (member,), from 0
    has_retests: bool

    @classmethod
    def square(cls, side: int, has_master: bool) -> "Plate":
        """Return a full square array with retests."""
        row, column = np.divmod(np.arange(side**2), side)
        return cls(has_master, row, column, has_retests=True)

    @classmethod
    def from_membership(cls, members: Flags, is_retest: Flags) -> "Plate | None":
        """Return the array of these `(test, member)` pools, or None if they are not one. `is_retest` is by test."""
        n_members = members.shape[1]
        has_master = bool(members[0].all())
        has_retests = bool(is_retest.any())
        pools = members[~is_retest]
        lines = pools[1:] if has_master else pools

        # The rows are the first lines, up to the one by which every member has been tested.
        n_rows = int(np.argmax(lines.cumsum(0).all(1))) + 1 if len(lines) else 0
        rows = lines[:n_rows]
        columns = lines[n_rows:]

        if has_retests and not np.array_equal(members[-n_members:], np.eye(n_members, dtype=bool)):
            return None
        if (rows.sum(0) != 1).any() or (columns.sum(0) != 1).any():
            return None
        members_at_crossing = rows.astype(np.int64) @ columns.T
        if (members_at_crossing > 1).any():
            return None
        return cls(has_master, rows.argmax(0), columns.argmax(0), has_retests)

    def tests_run(self, positive: Flags) -> Flags:
        """Say which tests are run, given what each would read. Both are `(block, test)`."""
        results = self._by_kind(positive)
        lines_are_run = results.master.all(1, keepdims=True)  # True with no master pool
        is_run = [
            np.ones_like(results.master),
            np.broadcast_to(lines_are_run, results.rows.shape),
            np.broadcast_to(lines_are_run, results.columns.shape),
        ]
        if self.has_retests:
            row_positive = results.rows[:, self.row]
            column_positive = results.columns[:, self.column]
            at_crossing = row_positive & column_positive
            in_uncrossed_row = row_positive & ~results.columns.any(1, keepdims=True)
            in_uncrossed_column = column_positive & ~results.rows.any(1, keepdims=True)
            is_run.append(lines_are_run & (at_crossing | in_uncrossed_row | in_uncrossed_column))
        return np.hstack(is_run)

    def expectations(self, risk: Floats, response: Floats) -> BlockExpectations:
        """Return the expected tests and calls, from `risk` `(block, member)` and `response` `(block, test, count)`.

        The test of a master pool must ask only whether any member is positive.
        """
        responses = self._by_kind(response)
        suspect_probability = self._suspect_probability(risk, responses)
        n_pool_tests = np.full(len(risk), float(responses.rows.shape[1] + responses.columns.shape[1]))

        if self.has_master:
            # The master pool reads positive with probability Se, less Se + Sp − 1 if every member is negative.
            sensitivity = responses.master[:, :, 1]
            youden_index = sensitivity - responses.master[:, :, 0]
            all_negative = np.prod(1 - risk, axis=1, keepdims=True)
            suspect_if_all_negative = self._suspect_probability(np.zeros_like(risk), responses)[..., 0]
            suspect_probability = sensitivity[..., None] * suspect_probability
            suspect_probability[..., 0] -= youden_index * all_negative / (1 - risk) * suspect_if_all_negative
            n_pool_tests = 1 + n_pool_tests * (sensitivity - youden_index * all_negative)[:, 0]

        if not self.has_retests:
            return BlockExpectations(risk, n_pool_tests, suspect_probability)
        n_retests = (suspect_probability * np.stack([1 - risk, risk], -1)).sum((1, 2))
        return BlockExpectations(risk, n_pool_tests + n_retests, suspect_probability * responses.retests[..., :2])

    def _by_kind(self, by_test: NDArray[Any]) -> ByKindOfTest:
        ends = np.cumsum([int(self.has_master), self.row.max() + 1, self.column.max() + 1])
        return ByKindOfTest(*np.split(by_test, ends, axis=1))

    def _suspect_probability(self, risk: Floats, responses: ByKindOfTest) -> Floats:
        """Return P(a member is a suspect | their status) if the lines are tested, as `(block, member, status)`."""
        # An empty well is a member with no risk.
        by_row = np.zeros((len(risk), responses.rows.shape[1], responses.columns.shape[1]))
        by_row[:, self.row, self.column] = risk
        by_column = by_row.mT

        # These are `(block, row, column, status)`. Given a member's status, their row and column are independent.
        row_positive = _line_positive(by_row, 1 - by_row, responses.rows)
        column_positive = _line_positive(by_column, 1 - by_column, responses.columns).swapaxes(1, 2)
        suspect = row_positive * column_positive
        if self.has_retests:
            row_negative = 1 - row_positive.swapaxes(1, 2)
            suspect += _line_positive_and_uncrossed(by_row, responses.rows, 1 - column_positive)
            suspect += _line_positive_and_uncrossed(by_column, responses.columns, row_negative).swapaxes(1, 2)
        return suspect[:, self.row, self.column]


def _line_positive(positive: Floats, negative: Floats, response: Floats) -> Floats:
    """Return P(a line reads positive | one member's status), as `(block, line, member, status)`.

    The line's other members have the weights `positive` and `negative`, `(block, line, member)`.
    """
    other_members = ~np.eye(positive.shape[-1], dtype=bool)
    rest = count_distribution(negative, positive, other_members, cap=response.shape[-1] - 1)
    return mean_given_part(rest, response, max_count=1)


def _line_positive_and_uncrossed(risk: Floats, response: Floats, crossing_negative: Floats) -> Floats:
    """Return P(a line reads positive and none across it does | one member's status).

    `crossing_negative` is P(the line that crosses at a member reads negative | that member's status). Both are
    `(block, line, member, status)`. Given the statuses along the line, the crossing lines are independent, so each
    just reweights its member's two statuses.
    """
    positive = risk * crossing_negative[..., 1]
    negative = (1 - risk) * crossing_negative[..., 0]
    return crossing_negative * _line_positive(positive, negative, response)
