"""Rows and columns, with retests where positive lines cross, or along a positive line that none crosses."""

from dataclasses import dataclass

import numpy as np

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.planning.counts import Expected, given_own, law


@dataclass(frozen=True)
class Plate:
    """Its tests are any `master` pool, the rows, the columns, and then any retests in the members' order.

    `row` and `column` are by member, from 0. A chance is `(block, test, count)`.
    """

    master: bool
    row: Integers
    column: Integers
    retest: bool

    @classmethod
    def square(cls, side: int, master: bool) -> "Plate":
        return cls(master, *np.divmod(np.arange(side**2), side), True)

    @classmethod
    def of(cls, members: Flags, own: Flags) -> "Plate | None":
        """`own` says which tests are one person's retest."""
        lines, master = members[~own], bool(members[0].all())
        lines = lines[master:]
        split = int(np.argmax(lines.cumsum(0).all(1))) + 1 if len(lines) else 0
        rows, columns = lines[:split], lines[split:]
        in_order = not own.any() or np.array_equal(members[-len(members.T) :], np.eye(len(members.T), dtype=bool))
        if not in_order or (rows.sum(0) != 1).any() or (columns.sum(0) != 1).any() or (rows * 1 @ columns.T > 1).any():
            return None
        return cls(master, rows.argmax(0), columns.argmax(0), bool(own.any()))

    def _split(self, by_test: Floats | Flags) -> list[Floats]:
        return np.split(by_test, np.cumsum([self.master, self.row.max() + 1, self.column.max() + 1]), 1)

    def tested(self, positive: Flags) -> Flags:
        master, rows, columns, _ = (own.astype(bool) for own in self._split(positive))
        row, column, going = rows[:, self.row], columns[:, self.column], master.all(1, keepdims=True)
        again = (row & (column | ~columns.any(1, keepdims=True))) | (column & ~rows.any(1, keepdims=True))
        parts = (master | True, going & (rows | True), going & (columns | True), going & again)
        return np.hstack(parts if self.retest else parts[:-1])

    def _suspected(self, risk: Floats, rows: Floats, columns: Floats) -> Floats:
        """Each member's chance of a retest given their status, `(block, member, status)`."""
        grid = np.zeros((len(risk), rows.shape[1], columns.shape[1]))
        grid[:, self.row, self.column] = risk
        in_row, in_column = _reads(grid, 1 - grid, rows), _reads(grid.mT, 1 - grid.mT, columns).swapaxes(1, 2)
        found = in_row * in_column
        if self.retest:
            found += _uncrossed(grid, rows, 1 - in_column)
            found += _uncrossed(grid.mT, columns, 1 - in_row.swapaxes(1, 2)).swapaxes(1, 2)
        return found[:, self.row, self.column]

    def expected(self, risk: Floats, chance: Floats) -> Expected:
        """With a master pool, its test must ask only whether any member is positive."""
        master, rows, columns, alone = self._split(chance)
        suspected, lines = self._suspected(risk, rows, columns), np.full(len(risk), rows.shape[1] + columns.shape[1])
        if self.master:
            if_any, gap = master[:, :, 1], master[:, :, 1] - master[:, :, 0]
            clear = np.prod(1 - risk, 1, keepdims=True)
            suspected = if_any[..., None] * suspected
            suspected[..., 0] -= gap * clear / (1 - risk) * self._suspected(0 * risk, rows, columns)[..., 0]
            lines = 1 + lines * (if_any - gap * clear)[:, 0]
        if not self.retest:
            return Expected(lines.astype(float), suspected)
        retests = (suspected * np.stack([1 - risk, risk], -1)).sum((1, 2))
        return Expected(lines + retests, suspected * alone[..., :2])


def _reads(positive: Floats, negative: Floats, chance: Floats) -> Floats:
    """A line's chance of reading positive, given each member's status and over the others' weights."""
    others = law(negative, positive, ~np.eye(positive.shape[-1], dtype=bool), chance.shape[-1] - 1)
    return given_own(others, chance, 1)


def _uncrossed(risk: Floats, chance: Floats, quiet: Floats) -> Floats:
    """The line reads positive, and none across it does. Given its members' statuses, those are independent."""
    return quiet * _reads(risk * quiet[..., 1], (1 - risk) * quiet[..., 0], chance)
