"""Choosing a route for each block, and gathering like blocks into batches."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
import torch
from torch import Tensor

from gtorch.data.cells import Flags, Integers
from gtorch.data.records import rank_within
from gtorch.errors import GtorchError
from gtorch.latent import arrays, counts, enumeration, sampling
from gtorch.latent.nested import Nested
from gtorch.latent.numerics import LOG_ZERO, distinct_rows, to_array, to_tensor
from gtorch.latent.route import Part, Route, sum_into
from gtorch.latent.shortcut import Shortcut
from gtorch.latent.structure import Structure
from gtorch.latent.testmodel import CountTable, TestModel, any_positive_tests
from gtorch.protocol import has_shortcut, overrides

BATCH_PEOPLE = 2**14  # small enough that a batch's covariates stay in the processor's cache
BATCH_NUMBERS = 2**22
COMMON_SHAPE_PEOPLE = 2**12  # a shape this common gets batches to itself
MAX_COUNT_POOL = 2000
MAX_SHORTCUT_LINKS = 2**28


class Way(IntEnum):
    SHORTCUT = 0
    NESTED = 1
    ARRAY = 2
    COUNTS = 3
    ENUMERATION = 4
    SAMPLING = 5


@dataclass(frozen=True)
class Batch:
    """Blocks on one route. `cell` is each person's `(slot, block)`; None if people lie as `(member, slot, block)`."""

    route: Route
    blocks: Integers
    people: Integers
    shape: tuple[int, int]
    cell: Tensor | None

    @classmethod
    def of(cls, route: Route, part: Part) -> "Batch":
        cell, shape = part.cell(part.structure.unit[part.people]), (part.n_slots, len(part.blocks))
        if np.ptp(np.bincount(cell, minlength=shape[0] * shape[1])) == 0:
            return cls(route, part.blocks, part.people[np.lexsort((cell, rank_within(cell)))], shape, None)
        return cls(route, part.blocks, part.people, shape, to_tensor(cell, route.model.device))

    def total(self, values: Tensor) -> Tensor:
        """Add up by unit: `(..., person)` to `(..., slot, block)`."""
        if self.cell is not None:
            return sum_into(values, self.cell, self.shape[0] * self.shape[1]).unflatten(-1, self.shape)
        members = values.unflatten(-1, (-1, *self.shape))
        return members[..., 0, :, :] if members.shape[-3] == 1 else members.sum(-3)

    def total_of_product(self, first: Tensor, second: Tensor) -> Tensor:
        """`total(first * second)`, without holding the product for every person where that can be avoided."""
        n_members = len(self.people) // (self.shape[0] * self.shape[1])
        if self.cell is not None or n_members > 8:
            return self.total(first * second)
        left, right = (values.unflatten(-1, (-1, *self.shape)).unbind(-3) for values in (first, second))
        total = left[0] * right[0]
        for member in range(1, n_members):
            total.addcmul_(left[member], right[member])
        return total

    def spread(self, values: Tensor) -> Tensor:
        """Give each person their unit's value: `(lam, slot, block)` to `(lam, person)`."""
        flat = values.flatten(-2)
        if self.cell is not None:
            return flat.gather(-1, self.cell.expand(len(flat), -1))
        return flat[:, None].expand(-1, len(self.people) // flat.shape[-1], -1).flatten(-2)


def parts_of(structure: Structure, keys: list[Integers], per_batch: Integers, chosen: Flags) -> Iterator[Part]:
    """Cut the chosen blocks into parts that agree on `keys` and have at most `per_batch` blocks."""
    _, group = distinct_rows([key[chosen] for key in keys])
    limit = np.full(group.max() + 1, structure.n_blocks)
    np.minimum.at(limit, group, per_batch[chosen].clip(min=1))
    batch = np.zeros(structure.n_blocks, np.int64)  # 0 holds the blocks not chosen
    batch[chosen] = 1 + distinct_rows([group, rank_within(group) // limit[group]])[1]
    place = rank_within(batch)
    owners = (
        np.arange(structure.n_blocks),
        structure.unit_block[structure.unit],
        structure.unit_block,
        structure.pool_block[structure.pool],
        structure.unit_block[structure.test_links[1]],
    )
    pieces = [
        np.split(np.argsort(batch[owner], kind="stable"), np.cumsum(np.bincount(batch[owner]))[:-1])[1:]
        for owner in owners
    ]
    for blocks, people, units, tests, links in zip(*pieces, strict=True):
        yield Part(structure, blocks, people, units, tests, links, place)


class Planner:
    """Finds the cheapest exact route for each block."""

    def __init__(self, model: TestModel, block: Integers, exact: bool) -> None:
        self.model, self.block, self.exact = model, block, exact
        records = model.records
        self.test_block = np.empty(len(records), np.int64)
        self.test_block[records.link_test] = block[records.link_person]
        self.n_people, self.n_tests = np.bincount(block), np.bincount(self.test_block)
        self.by_counts = not overrides(model.protocol, "log_likelihood")

    def batches(self) -> list[Batch]:
        left = np.ones(len(self.n_people), bool)
        any_positive = ~left
        if self.by_counts:
            any_positive = np.bincount(self.test_block, ~any_positive_tests(self.model)) == 0
            self._refuse_contradictions(any_positive)
        found = self._shortcuts() if has_shortcut(self.model.protocol) else []
        for batch in found:
            left[batch.blocks] = False
        if left.any():
            found += self._general(any_positive, left)
        self._refuse_impossible(
            [batch for batch in found if not isinstance(batch.route, Nested | arrays.Arrays | sampling.Sampled)]
        )
        return found

    def _shortcuts(self) -> list[Batch]:
        links = self.n_people * self.n_tests
        if links.sum() > MAX_SHORTCUT_LINKS:
            return []
        structure = Structure(self.model.records, self.block, links < 0)
        parts = parts_of(structure, [self.n_people, self.n_tests], BATCH_PEOPLE // self.n_people, links > 0)
        routes = [(Shortcut(self.model, part), part) for part in parts]
        return [Batch.of(route, part) for route, part in routes if route.applies()]

    def _general(self, any_positive: Flags, left: Flags) -> list[Batch]:
        model, structure = self.model, Structure(self.model.records, self.block, any_positive)
        n_units, nesting = structure.n_units, structure.nesting()
        way = np.full(len(left), Way.SAMPLING)
        way[n_units <= (enumeration.MAX_UNITS_ESTIMATED if len(model.start) else enumeration.MAX_UNITS)] = (
            Way.ENUMERATION
        )
        way[nesting.holds & (n_units <= MAX_COUNT_POOL) & self.by_counts] = Way.COUNTS
        way[nesting.holds & any_positive] = Way.NESTED
        if (any_positive & ~nesting.holds).any():
            grid = structure.grid(any_positive & ~nesting.holds)
            way[grid.holds & (grid.rows <= arrays.MAX_ROWS)] = Way.ARRAY
        way[~left] = Way.SHORTCUT
        self._keep_tables_in_budget(way, n_units)
        self._refuse_unsampleable(way == Way.SAMPLING, n_units)

        batches, per_batch = [], BATCH_PEOPLE // self.n_people
        if (chosen := way == Way.NESTED).any():
            _, shape = distinct_rows([n_units, self.n_people, chosen])
            common = np.bincount(shape, self.n_people)[shape] >= COMMON_SHAPE_PEOPLE
            # Rarer shapes share a batch, padded at most fourfold, since every batch has a fixed cost.
            keys = [np.where(common, shape, -1), np.ceil(np.log2(n_units) / 2).astype(np.int64)]
            batches += [
                Batch.of(Nested(model, part, nesting), part) for part in parts_of(structure, keys, per_batch, chosen)
            ]
        if (chosen := way == Way.ARRAY).any():
            limit = BATCH_NUMBERS // arrays.footprint(grid.rows.clip(1, arrays.MAX_ROWS), grid.columns)  # type: ignore[arg-type]
            parts = parts_of(structure, [grid.rows], np.minimum(per_batch, limit), chosen)
            batches += [Batch.of(arrays.Arrays(model, part, grid), part) for part in parts]
        if (chosen := way == Way.COUNTS).any():
            place, first = counts.line_up(structure, nesting)
            keys = [n_units, counts.tree_keys(structure, first)]
            parts = parts_of(structure, keys, np.minimum(per_batch, BATCH_NUMBERS // n_units**2), chosen)
            batches += [Batch.of(counts.Counts(model, part, place, first), part) for part in parts]
        if (chosen := way == Way.ENUMERATION).any():
            limit = BATCH_NUMBERS // (
                2 ** n_units.clip(max=enumeration.MAX_UNITS) * (self.n_tests if len(model.start) else 1)
            )
            parts = parts_of(structure, [n_units, self.n_tests], np.minimum(per_batch, limit), chosen)
            batches += [Batch.of(enumeration.Enumeration(model, part), part) for part in parts]
        if (chosen := way == Way.SAMPLING).any():
            keys = [np.ceil(np.log2(n_units)).astype(np.int64)] if self.by_counts else [n_units, self.n_tests]
            parts = parts_of(structure, keys, per_batch // 8, chosen)
            batches += [Batch.of(sampling.Sampled(model, part, self.by_counts), part) for part in parts]
        return batches

    def _keep_tables_in_budget(self, way: Integers, n_units: Integers) -> None:
        """Send the largest blocks to the sampler while the tables would outgrow their limit."""
        for size in range(enumeration.MAX_UNITS, 8, -1):
            listed = way == Way.ENUMERATION
            if 8 * (2.0 ** n_units[listed]).sum() > enumeration.MAX_TABLE_BYTES:
                way[listed & (n_units == size)] = Way.SAMPLING

    def _name(self, block: int) -> str:
        test = int(np.argmax(self.test_block == block))
        return f"the block of {self.n_people[block]:,} people with {self.model.records.describe(test)}"

    def _refuse_unsampleable(self, sampled: Flags, n_units: Integers) -> None:
        if not sampled.any():
            return
        largest = int(np.argmax(n_units * sampled))
        reasons = {
            "exact=True (--exact) forbids sampling": self.exact,
            "the sampler cannot estimate Se, Sp or a protocol's parameters": len(self.model.start) > 0,
            f"the sampler's limit is {sampling.MAX_UNITS} people a block": n_units[largest] > sampling.MAX_UNITS,
            f"the sampler's limit is {sampling.MAX_TOTAL_UNITS:,} people in all": n_units[sampled].sum()
            > sampling.MAX_TOTAL_UNITS,
        }
        for reason, applies in reasons.items():
            if applies:
                raise GtorchError(
                    f"No exact route covers {self._name(largest)}: it is too large to enumerate (the limits are "
                    f"{enumeration.MAX_UNITS} people, or {enumeration.MAX_UNITS_ESTIMATED} with estimated parameters, "
                    f"and {enumeration.MAX_TABLE_BYTES // 2**30} GiB of tables), and {reason}. "
                    "If blocks should be smaller, check that test ids are not reused."
                )

    def _refuse_contradictions(self, any_positive: Flags) -> None:
        """A test that cannot be a false positive needs a member whom no other test has cleared."""
        records = self.model.records
        table = CountTable(self.model, self.model.examples, most=1)
        ruled_out = to_array(table.values()) <= LOG_ZERO
        if not ruled_out.any():
            return
        needs_positive, clears = (
            ruled_out[table.start[self.model.kind] + count] & any_positive[self.test_block] for count in (0, 1)
        )
        cleared = np.bincount(records.link_person, clears[records.link_test]) > 0
        unexplained = needs_positive & (np.bincount(records.link_test, ~cleared[records.link_person]) == 0)
        if unexplained.any():
            raise GtorchError(
                f"The results are impossible with an Se or Sp of 1: {records.describe(int(np.argmax(unexplained)))} "
                f"must hold a positive, but other results rule out all of its members ({unexplained.sum():,} such "
                "tests). Correct the results, or use an Se or Sp below 1."
            )

    def _refuse_impossible(self, batches: list[Batch]) -> None:
        for batch in batches:
            even = torch.full((1, *batch.shape), np.log(0.5), dtype=torch.float64, device=self.model.device)
            evidence = to_array(batch.route(even, self.model.start[None]))[0]
            for wrong, problem in (
                (~(evidence < np.inf), "have no defined likelihood under this protocol: it returned NaN or infinity"),
                (
                    evidence < LOG_ZERO / 1e6,
                    "are impossible under this protocol, whoever is positive. Is an Se or Sp 1",
                ),
            ):
                if wrong.any():
                    raise GtorchError(f"The results of {self._name(int(batch.blocks[np.argmax(wrong)]))} {problem}.")
