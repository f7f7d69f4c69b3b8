"""The screening designs that `best` tries, family by family."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import Any

import numpy as np
from scipy import special

from gtorch.arraytypes import Floats
from gtorch.data.records import Records
from gtorch.errors import GtorchError
from gtorch.planning import probing
from gtorch.planning.counts import Expected, given_own
from gtorch.planning.options import population
from gtorch.planning.plates import Plate
from gtorch.planning.surveys import binomial, reads
from gtorch.planning.trees import Tree
from gtorch.protocol import Protocol
from gtorch.study.assaying import Assayer

MAX_SIDE, MAX_SPLIT = 60, 150  # no search for the fewest tests goes further, whatever the limit


class Assay:
    """Any pool's chance of reading positive, by its count of positives."""

    def __init__(self, protocol: Protocol, se: Any, sp: Any, largest: int) -> None:
        self.assayer, self.largest = Assayer(protocol, protocol, se, sp, population(np.full(largest, 0.5))), largest
        self.at: Callable[[int], Floats] = cache(self._at)

    def _at(self, stage: int) -> Floats:
        """`(size, count)`. The size 0 stands for a person's own retest."""
        size = np.maximum(np.arange(self.largest + 1), 1)
        test, person = np.nonzero(np.arange(self.largest) < size[:, None])
        blank, assay = np.full(len(size), np.nan), (np.arange(len(size)) == 0).astype(np.int64)
        records = Records(test, person, np.ones(len(size)), assay, ("pool", "retest"), blank, blank, lambda _: "a pool")
        if not (found := probing.chances(self.assayer, self.assayer.at_stage(records, 0 * size + stage))):
            raise GtorchError(
                f"{type(self.assayer.protocol).__name__}'s results are not independent positives and "
                "negatives, so there "
                "is no formula to search with. Compare designs one by one, with `characteristics`."
            )
        return found[0][found[1]]

    def of(self, size: int, stage: int) -> Floats:
        return self.at(stage)[size if size > 1 else 0]


@dataclass(frozen=True)
class Candidate:
    """`name` and `options` make its protocol. `size` is its largest pool."""

    family: str
    name: str
    options: dict[str, Any]
    words: str
    size: int
    stages: int
    parts: Sequence[tuple[Floats, Expected]]
    at_edge: bool


@dataclass(frozen=True)
class Search:
    assay: Assay
    risk: float
    max_size: int
    max_stages: int
    batches: list[Floats]  # for sorting by risk: `(batch, member)`, each row rising

    @property
    def largest(self) -> int:
        return min(self.max_size, MAX_SPLIT)

    def nested(self, layout: Any, risk: Floats | None = None) -> tuple[Floats, Expected]:
        """`layout` is a size, or a list of layouts. A size above 1 is a pool whose members are retested."""
        rows: list[tuple[int, int, int, int]] = []

        def add(own: Any, first: int, stage: int, parent: int) -> int:
            place, end = len(rows), first
            rows.append((0, 0, 0, 0))
            for part in own if isinstance(own, list) else [1] * own * (own > 1):
                end = add(part, end, stage + 1, place)
            rows[place] = (first, max(end, first + 1), stage, parent)
            return rows[place][1]

        people = np.arange(add(layout, 0, 0, -1))
        first, end, stage, parent = np.array(rows).T
        tree = Tree((people >= first[:, None]) & (people < end[:, None]), parent)
        chance = np.array([self.assay.of(*own) for own in zip(end - first, stage, strict=True)])[:, : len(people) + 1]
        risk = np.full((1, len(people)), self.risk) if risk is None else risk
        return risk, tree.expected(risk, np.broadcast_to(chance, (len(risk), *chance.shape)))


def _cheapest(total: int, cost: Callable[[int, int], float], largest: int) -> list[int]:
    """The runs into which to cut so many people, by dynamic programming. `cost` takes a run's first and its size."""
    best: list[tuple[float, list[int]]] = [(0.0, [])]
    for end in range(1, total + 1):
        value, size = min(
            (best[end - size][0] + cost(end - size, size), size) for size in range(1, min(end, largest) + 1)
        )
        best.append((value, [*best[end - size][1], size]))
    return best[-1][1]


def _sizes(sizes: Sequence[int]) -> str:
    if len(set(sizes)) == 1:
        return f"{len(sizes)} pools of {sizes[0]}"
    return f"pools of {', '.join(map(str, sizes[:-1]))} and {sizes[-1]}"


def individual(search: Search) -> Iterator[Candidate]:
    risk = np.full((1, 1), search.risk)
    parts = [(risk, Expected(np.ones(1), search.assay.at(0)[None, 1:2, :2]))]
    yield Candidate("individual", "individual", {}, "each person alone", 1, 1, parts, False)


def dorfman(search: Search) -> Iterator[Candidate]:
    for size in range(2, search.largest + 1):
        words, edge = f"pools of {size}, then the members of positive pools alone", size == search.largest
        yield Candidate("dorfman", "dorfman", {"size": size}, words, size, 2, [search.nested(size)], edge)


def three_stage(search: Search) -> Iterator[Candidate]:
    for size in range(3, search.largest + 1):
        master = search.assay.of(size, 0)

        @cache
        def retests(part: int, size: int = size, master: Floats = master) -> float:
            """A part's own test, and its members', for each pool of `size`."""
            if part == 1:
                return float(reads(master, size, search.risk))
            cap = len(master) - 1
            own, others = (_capped(binomial(count, search.risk), cap) for count in (part, size - part))
            return retests(1) + part * float(own * search.assay.of(part, 1) @ given_own(others[None], master, cap)[0])

        parts = sorted(_cheapest(size, lambda _, part: retests(part), size - 1), reverse=True)
        if parts[0] > 1:
            words = f"pools of {size}, then positive ones as {_sizes(parts)}, then the members of positive pools alone"
            options, edge = {"sizes": [size, parts, 1]}, size > search.largest - parts[-1]
            yield Candidate("three-stage", "hierarchical", options, words, size, 3, [search.nested(parts)], edge)


def _capped(law: Floats, cap: int) -> Floats:
    return np.bincount(np.arange(len(law)).clip(max=cap), law, cap + 1).astype(float)


def more_stages(search: Search) -> Iterator[Candidate]:
    """Each stage splits its pools evenly, in 2 to 5."""
    for stages in range(4, min(search.max_stages, int(np.log2(search.max_size)) + 1) + 1):
        for splits in product(range(2, 6), repeat=stages - 1):
            if (sizes := np.cumprod(splits)[::-1].tolist())[0] <= search.max_size:
                layout: Any = splits[0]
                for count in splits[1:]:
                    layout = [layout] * count
                words = (
                    f"pools of {sizes[0]}, then positive ones in pools of {', then '.join(map(str, sizes[1:]))}, "
                    "then alone"
                )
                options, edge = {"sizes": [*sizes, 1]}, sizes[0] + sizes[1] > search.max_size
                yield Candidate(
                    "more-stages", "hierarchical", options, words, sizes[0], stages, [search.nested(layout)], edge
                )


def _arrays(search: Search, master: bool) -> Iterator[Candidate]:
    widest = int(np.sqrt(search.max_size)) if master else min(search.max_size, MAX_SIDE)
    for side in range(2, widest + 1) if not master or search.assay.at(0).shape[1] == 2 else ():
        tests = [(side**2, 0)] * master + [(side, master)] * (2 * side) + [(1, 1 + master)] * side**2
        risk, chance = (
            np.full((1, side**2), search.risk),
            np.array([[search.assay.of(*own)[: side + 1] for own in tests]]),
        )
        words = f"the rows and columns of {side} by {side} arrays, then those where positive lines cross"
        yield Candidate(
            "array-master" if master else "array",
            "array",
            {"rows": side} | ({"master": True} if master else {}),
            f"pools of {side**2}, then for positive ones {words}" if master else words,
            side ** (1 + master),
            2 + master,
            [(risk, Plate.square(side, master).expected(risk, chance))],
            side == widest,
        )


def informative(search: Search) -> Iterator[Candidate]:
    for batch in search.batches:
        clear, count = np.pad(np.log1p(-batch).cumsum(1), ((0, 0), (1, 0))), batch.shape[1]

        def cost(first: int, size: int, clear: Floats = clear) -> float:
            risk = -np.expm1((clear[:, first + size] - clear[:, first]) / size)  # right unless the test dilutes
            return 1 + (size > 1) * size * float(reads(search.assay.of(size, 0), size, risk).mean())

        sizes = _cheapest(count, cost, search.max_size)
        parts = [search.nested(len(own.T), own) for own in np.split(batch, np.cumsum(sizes)[:-1], 1)]
        words = (
            f"each {count} people, sorted by rising risk, as {_sizes(sizes)}, then the members of positive pools alone"
        )
        edge = search.max_size in (max(sizes), count if len(search.batches) > 1 else 0)
        yield Candidate("informative", "informative-dorfman", {"sizes": sizes}, words, max(sizes), 2, parts, edge)


def ranked_beta(mean: float, shape: float, count: int) -> Floats:
    """The expected risks of so many people in order, if risks follow a beta law with this mean and first shape."""
    steps = np.linspace(-3.2, 3.2, 257)
    logit, rank = np.pi * np.sinh(steps), np.arange(1, count + 1)[:, None]
    logs = rank * special.log_expit(logit) + (count + 1 - rank) * special.log_expit(-logit) + np.log(np.cosh(steps))
    return special.softmax(logs, 1) @ special.betaincinv(shape, shape * (1 - mean) / mean, special.expit(logit))


# Each with its fewest stages.
FAMILIES: dict[str, tuple[Callable[[Search], Iterator[Candidate]], int]] = {
    "individual": (individual, 1),
    "dorfman": (dorfman, 2),
    "informative": (informative, 2),
    "array": (lambda search: _arrays(search, False), 2),
    "array-master": (lambda search: _arrays(search, True), 3),
    "three-stage": (three_stage, 3),
    "more-stages": (more_stages, 4),
}
