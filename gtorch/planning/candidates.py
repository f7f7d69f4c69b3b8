"""The screening designs that `best` tries, family by family."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import accumulate, product
from typing import Any, TypeAlias

import numpy as np
from scipy import special

from gtorch.arraytypes import Floats
from gtorch.planning.counts import capped_binomial_distribution, mean_given_part
from gtorch.planning.measures import BlockExpectations
from gtorch.planning.plates import Plate
from gtorch.planning.responses import PoolResponses, positive_probability
from gtorch.planning.trees import NO_PARENT, Tree

# No search for the fewest tests goes beyond these, whatever its `max_size`. They bound its time.
MAX_ARRAY_SIDE = 60
MAX_SEARCHED_SIZE = 150
# With four stages or more, a pool is split into one of these numbers of parts. Every combination is tried.
EVEN_SPLITS = range(2, 6)
# The most rounds in the search for the split with the fewest tests for each positive found. Two or three settle it.
MAX_RATIO_ROUNDS = 10
# Tanh-sinh quadrature over a uniform order statistic. More steps would be more exact, and slower.
ORDER_STATISTIC_STEPS = np.linspace(-3.2, 3.2, 257)

# Nested pools. A list is a pool that splits into those parts. A number is a pool of that size whose members are
# retested alone, or, if it is 1, an individual's test.
Layout: TypeAlias = int | Sequence["Layout"]


@dataclass(frozen=True)
class Candidate:
    """A design that the search has worked out."""

    protocol_name: str
    protocol_options: dict[str, Any]
    description: str
    largest_pool: int
    n_stages: int
    expectations: Sequence[BlockExpectations]
    at_edge: bool  # whether the next larger design of its family is outside the search


@dataclass(frozen=True)
class Search:
    """What every family needs to know: the tests, the risks and the limits."""

    responses: PoolResponses
    prevalence: float
    max_size: int
    max_stages: int
    # For informative testing: one array `(batch, member)` for each size of batch to try, with each row rising.
    sorted_risks: list[Floats]
    # Whether pools are split for the fewest tests for each positive found, rather than for each individual.
    per_positive: bool

    @property
    def largest_pool(self) -> int:
        return min(self.max_size, MAX_SEARCHED_SIZE)

    def nested_expectations(self, layout: Layout, risk: Floats | None = None) -> BlockExpectations:
        """Work out nested pools, for individuals with this `risk` `(block, member)` or else at the prevalence."""
        pools: list[NestedPool] = []
        _append_pools(pools, layout, start=0, stage=0, parent=NO_PARENT)
        n_members = pools[0].size
        members = np.zeros((len(pools), n_members), bool)
        for test, pool in enumerate(pools):
            members[test, pool.start : pool.start + pool.size] = True
        tree = Tree(members, np.array([pool.parent for pool in pools]))

        responses = [self.responses.of_pool_or_retest(pool.size, pool.stage) for pool in pools]
        response = np.array(responses)[:, : n_members + 1]
        if risk is None:
            risk = np.full((1, n_members), self.prevalence)
        return tree.expectations(risk, np.broadcast_to(response, (len(risk), *response.shape)))


@dataclass(frozen=True)
class PartYield:
    """The expected numbers of tests and of positives found, in one part of a pool or a batch."""

    tests: float
    detected: float


@dataclass
class NestedPool:
    """A pool of `size` consecutive individuals from `start`."""

    start: int
    size: int
    stage: int
    parent: int


def _append_pools(pools: list[NestedPool], layout: Layout, start: int, stage: int, parent: int) -> int:
    """Append a layout's pools, each parent before its children, and return how many individuals it holds."""
    index = len(pools)
    pools.append(NestedPool(start, 1, stage, parent))
    if layout == 1:
        return 1
    parts = [1] * layout if isinstance(layout, int) else layout
    size = 0
    for part in parts:
        size += _append_pools(pools, part, start + size, stage + 1, parent=index)
    pools[index].size = size
    return size


def individual_designs(search: Search) -> Iterator[Candidate]:
    """Yield testing with no pooling."""
    risk = np.full((1, 1), search.prevalence)
    call_probability = search.responses.of_pool(1)[None, None, :2]
    yield Candidate(
        protocol_name="individual",
        protocol_options={},
        description="each person alone",
        largest_pool=1,
        n_stages=1,
        expectations=[BlockExpectations(risk, np.ones(1), call_probability)],
        at_edge=False,
    )


def dorfman_designs(search: Search) -> Iterator[Candidate]:
    """Yield two-stage testing with each size of pool."""
    for size in range(2, search.largest_pool + 1):
        yield Candidate(
            protocol_name="dorfman",
            protocol_options={"size": size},
            description=f"pools of {size}, then the members of positive pools alone",
            largest_pool=size,
            n_stages=2,
            expectations=[search.nested_expectations(size)],
            at_edge=size == search.largest_pool,
        )


def three_stage_designs(search: Search) -> Iterator[Candidate]:
    """Yield three-stage testing with each size of master pool, split in the best way."""
    for size in range(3, search.largest_pool + 1):
        parts = _best_second_stage(search, size)
        if parts[0] == 1:  # that is Dorfman testing
            continue
        yield Candidate(
            protocol_name="hierarchical",
            protocol_options={"sizes": [size, parts, 1]},
            description=(
                f"pools of {size}, then positive ones as {_describe_pools(parts)}, "
                "then the members of positive pools alone"
            ),
            largest_pool=size,
            n_stages=3,
            expectations=[search.nested_expectations(parts)],
            at_edge=size + parts[-1] > search.largest_pool,
        )


def _best_second_stage(search: Search, size: int) -> list[int]:
    """Return the falling sizes of the parts into which a positive master pool is best split."""
    master_response = search.responses.of_pool(size)
    cap = len(master_response) - 1
    master_positive = float(positive_probability(master_response, size, search.prevalence))

    # A part is tested if the master pool is positive, and its members are if both are.
    expected_tests = {1: master_positive}
    sensitivity = {1: _pool_sensitivity(master_response, size, search.prevalence) * _retest_sensitivity(search, 1)}
    for part_size in range(2, size):
        inside = capped_binomial_distribution(part_size, search.prevalence, cap)
        rest = capped_binomial_distribution(size - part_size, search.prevalence, cap)
        master_given_part = mean_given_part(rest[None], master_response, cap)[0]
        both_positive = search.responses.of_pool(part_size, stage=1) * master_given_part  # by the part's count
        expected_tests[part_size] = master_positive + part_size * float(inside @ both_positive)
        reaches_retest = _pool_sensitivity(both_positive, part_size, search.prevalence)
        sensitivity[part_size] = reaches_retest * _retest_sensitivity(search, 2)

    def part_yield(start: int, part_size: int) -> PartYield:
        if search.per_positive and start == 0 and part_size == 1:
            return PartYield(np.inf, detected=0.0)  # some part must be a pool, or this would be Dorfman testing
        # Each part bears its share of the master pool's test.
        tests = expected_tests[part_size] + part_size / size
        return PartYield(tests, detected=part_size * search.prevalence * float(sensitivity[part_size]))

    return sorted(_best_partition(search, size, part_yield, max_part=size - 1), reverse=True)


def _pool_sensitivity(response: Floats, size: int, risk: Floats | float) -> Floats:
    """Return the chance that a pool reads positive if a given member is, when the others have this risk."""
    return positive_probability(np.append(response[1:], response[-1]), size - 1, risk)


def _retest_sensitivity(search: Search, stage: int) -> float:
    return search.responses.of_pool_or_retest(1, stage)[1]


def many_stage_designs(search: Search) -> Iterator[Candidate]:
    """Yield testing in four stages or more, where each stage splits its pools evenly."""
    max_stages = min(search.max_stages, int(np.log2(search.max_size)) + 1)
    for n_stages in range(4, max_stages + 1):
        for splits in product(EVEN_SPLITS, repeat=n_stages - 1):  # from the last stage back to the first
            sizes = np.cumprod(splits)[::-1].tolist()
            if sizes[0] > search.max_size:
                continue
            layout: Layout = splits[0]
            for n_parts in splits[1:]:
                layout = [layout] * n_parts
            later_sizes = ", then ".join(map(str, sizes[1:]))
            yield Candidate(
                protocol_name="hierarchical",
                protocol_options={"sizes": [*sizes, 1]},
                description=f"pools of {sizes[0]}, then positive ones in pools of {later_sizes}, then alone",
                largest_pool=sizes[0],
                n_stages=n_stages,
                expectations=[search.nested_expectations(layout)],
                at_edge=sizes[0] + sizes[1] > search.max_size,
            )


def array_designs(search: Search) -> Iterator[Candidate]:
    """Yield square arrays of each side."""
    max_side = min(search.max_size, MAX_ARRAY_SIDE)
    for side in range(2, max_side + 1):
        yield Candidate(
            protocol_name="array",
            protocol_options={"rows": side},
            description=_describe_array(side),
            largest_pool=side,
            n_stages=2,
            expectations=[_array_expectations(search, side, has_master=False)],
            at_edge=side == max_side,
        )


def master_array_designs(search: Search) -> Iterator[Candidate]:
    """Yield square arrays that are first tested whole. Under dilution they have no formula, and are left out."""
    if search.responses.depend_on_count:
        return
    max_side = int(np.sqrt(search.max_size))
    for side in range(2, max_side + 1):
        yield Candidate(
            protocol_name="array",
            protocol_options={"rows": side, "master": True},
            description=f"pools of {side**2}, then for positive ones {_describe_array(side)}",
            largest_pool=side**2,
            n_stages=3,
            expectations=[_array_expectations(search, side, has_master=True)],
            at_edge=side == max_side,
        )


def _array_expectations(search: Search, side: int, has_master: bool) -> BlockExpectations:
    line_stage = 1 if has_master else 0
    master = [search.responses.of_pool(side**2)] if has_master else []
    lines = [search.responses.of_pool(side, line_stage)] * (2 * side)
    retests = [search.responses.of_pool_or_retest(1, line_stage + 1)] * side**2
    response = np.array([by_count[: side + 1] for by_count in master + lines + retests])
    risk = np.full((1, side**2), search.prevalence)
    return Plate.square(side, has_master).expectations(risk, response[None])


def informative_designs(search: Search) -> Iterator[Candidate]:
    """Yield Dorfman testing of batches that are sorted by risk, and cut in the best way."""
    for risks in search.sorted_risks:
        batch_size = risks.shape[1]
        sizes = _best_informative_pools(search, risks)
        risks_by_pool = np.split(risks, np.cumsum(sizes)[:-1], axis=1)
        batch_size_is_searched = len(search.sorted_risks) > 1
        yield Candidate(
            protocol_name="informative-dorfman",
            protocol_options={"sizes": sizes},
            description=(
                f"each {batch_size} people, sorted by rising risk, as {_describe_pools(sizes)}, "
                "then the members of positive pools alone"
            ),
            largest_pool=max(sizes),
            n_stages=2,
            expectations=[search.nested_expectations(risk.shape[1], risk) for risk in risks_by_pool],
            at_edge=max(sizes) == search.max_size or (batch_size_is_searched and batch_size == search.max_size),
        )


def _best_informative_pools(search: Search, risks: Floats) -> list[int]:
    """Return the sizes of the pools into which batches with these sorted `(batch, member)` risks are best cut."""
    log_all_negative_before = np.pad(np.log1p(-risks).cumsum(1), ((0, 0), (1, 0)))

    def part_yield(start: int, size: int) -> PartYield:
        positives = risks[:, start : start + size].sum(1)
        if size == 1:
            return PartYield(1.0, detected=positives.mean() * _retest_sensitivity(search, 0))
        # The common risk with the same chance that all are negative. That is exact unless the test dilutes.
        log_all_negative = log_all_negative_before[:, start + size] - log_all_negative_before[:, start]
        common_risk = -np.expm1(log_all_negative / size)
        response = search.responses.of_pool(size)
        tests = 1 + size * float(positive_probability(response, size, common_risk).mean())
        sensitivity = _pool_sensitivity(response, size, common_risk) * _retest_sensitivity(search, 1)
        return PartYield(tests, detected=float(np.mean(positives * sensitivity)))

    return _best_partition(search, risks.shape[1], part_yield, max_part=search.max_size)


def expected_beta_order_statistics(mean: float, shape: float, n: int) -> Floats:
    """Return the expected sorted risks of n individuals, if risks are Beta(shape, shape · (1 − mean) / mean).

    The r-th is E[F⁻¹(U)], where F is that distribution function and U ~ Beta(r, n + 1 − r).
    """
    log_odds = np.pi * np.sinh(ORDER_STATISTIC_STEPS)
    rank = np.arange(1, n + 1)[:, None]
    log_density = rank * special.log_expit(log_odds) + (n + 1 - rank) * special.log_expit(-log_odds)
    weights = special.softmax(log_density + np.log(np.cosh(ORDER_STATISTIC_STEPS)), axis=1)
    return weights @ special.betaincinv(shape, shape * (1 - mean) / mean, special.expit(log_odds))


def _best_partition(search: Search, n: int, part_yield: Callable[[int, int], PartYield], max_part: int) -> list[int]:
    """Cut n individuals into the consecutive parts with the fewest tests, or the fewest for each positive found.

    A ratio is not a sum over parts. So each round minimises tests − price × positives found, where the price is the
    last round's ratio. The ratio then falls until it is least.
    """
    yield_of = cache(part_yield)
    price = 0.0

    def net_cost(start: int, size: int) -> float:
        part = yield_of(start, size)
        return part.tests - price * part.detected

    sizes = _cheapest_partition(n, net_cost, max_part)
    for _ in range(MAX_RATIO_ROUNDS if search.per_positive else 0):
        parts = [yield_of(end - size, size) for end, size in zip(accumulate(sizes), sizes, strict=True)]
        detected = sum(part.detected for part in parts)
        if not detected:
            break
        ratio = sum(part.tests for part in parts) / detected
        if np.isclose(ratio, price, rtol=1e-12):
            break
        price = ratio
        sizes = _cheapest_partition(n, net_cost, max_part)
    return sizes


def _cheapest_partition(n: int, cost: Callable[[int, int], float], max_part: int) -> list[int]:
    """Cut n individuals into consecutive parts with the least total `cost(start, size)`, by dynamic programming."""
    # These are by the number of individuals covered so far.
    least_cost = [0.0]
    best_sizes: list[list[int]] = [[]]
    for end in range(1, n + 1):
        last_sizes = range(1, min(end, max_part) + 1)
        total_cost, last_size = min((least_cost[end - size] + cost(end - size, size), size) for size in last_sizes)
        least_cost.append(total_cost)
        best_sizes.append([*best_sizes[end - last_size], last_size])
    return best_sizes[n]


def _describe_pools(sizes: Sequence[int]) -> str:
    if len(set(sizes)) == 1:
        return f"{len(sizes)} pools of {sizes[0]}"
    return f"pools of {', '.join(map(str, sizes[:-1]))} and {sizes[-1]}"


def _describe_array(side: int) -> str:
    return f"the rows and columns of {side} by {side} arrays, then those where positive lines cross"


@dataclass(frozen=True)
class Family:
    """A family of designs, and the fewest stages that any of them has."""

    designs: Callable[[Search], Iterator[Candidate]]
    min_stages: int


FAMILIES = {
    "individual": Family(individual_designs, min_stages=1),
    "dorfman": Family(dorfman_designs, min_stages=2),
    "informative": Family(informative_designs, min_stages=2),
    "array": Family(array_designs, min_stages=2),
    "array-master": Family(master_array_designs, min_stages=3),
    "three-stage": Family(three_stage_designs, min_stages=3),
    "more-stages": Family(many_stage_designs, min_stages=4),
}
