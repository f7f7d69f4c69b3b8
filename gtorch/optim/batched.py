"""Fitting several data sets in step, so that each Newton iteration serves them all.

A routine that needs a solver is a generator. It yields a `Job`, and is sent the `Solution`. `together` runs many
such routines, and solves the jobs that they are all waiting on as one batch. The rows of a batch never affect each
other, so a data set's result does not depend on its company.
"""

from collections import defaultdict
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import dataclass
from itertools import accumulate, islice, pairwise
from typing import Any, TypeVar

import torch
from torch import Tensor

from gtorch.likelihood.marginal import MarginalLikelihood
from gtorch.likelihood.stacked import StackedObjective
from gtorch.optim.problem import GroupPenalty, Penalty, Solution
from gtorch.optim.proximal_newton import is_costly, newton

MAX_SETS, BATCH_NUMBERS = 32, 2**24

Result = TypeVar("Result")
Solver = Callable[[MarginalLikelihood, Penalty, Tensor | Solution], Solution]


@dataclass(frozen=True)
class SolverTask:
    """`roughly` is for Newton's method alone."""

    likelihood: MarginalLikelihood
    penalty: Penalty
    start: Tensor | Solution
    solver: Solver = newton
    roughly: float = 0.0

    def solve(self) -> Solution:
        if self.solver is newton:
            return newton(self.likelihood, self.penalty, self.start, self.roughly)
        return self.solver(self.likelihood, self.penalty, self.start)

    def kind(self) -> Any:
        """Equal among jobs that can share a batch. A costly one gains nothing by it."""
        own = self.likelihood
        if self.solver is not newton or is_costly(own):
            return id(self)
        groups = tuple(self.penalty.group[0].tolist()) if isinstance(self.penalty, GroupPenalty) else None
        return (
            len(own.groupings),
            own.n_parameters,
            own.n_people,
            own.device,
            self.roughly,
            isinstance(self.start, Solution),
            groups,
        )


Steps = Generator[SolverTask, Solution, Result]


def _solve(jobs: list[SolverTask]) -> list[Solution | Exception]:
    """An error goes back to the routine whose job raised it, and spoils no other."""
    try:
        if len(jobs) == 1:
            return [jobs[0].solve()]
        counts, starts = [len(job.penalty) for job in jobs], list[Any](job.start for job in jobs)
        found = newton(
            StackedObjective([job.likelihood for job in jobs], counts),
            type(jobs[0].penalty).stack([job.penalty for job in jobs]),
            Solution.stack(starts) if isinstance(starts[0], Solution) else torch.cat(starts),
            jobs[0].roughly,
        )
    except Exception as error:
        return [error] if len(jobs) == 1 else [own for job in jobs for own in _solve([job])]
    return [found[first:last] for first, last in pairwise([0, *accumulate(counts)])]


def together(routines: Iterable[Steps[Result]]) -> list[Result]:
    """Each routine is started as soon as it has been made."""
    results: dict[int, Result] = {}
    turns: Iterable[tuple[int, Steps[Result], Any]] = ((place, own, None) for place, own in enumerate(routines))
    while turns:
        waiting: dict[Any, list[tuple[int, Steps[Result], SolverTask]]] = defaultdict(list)
        for place, routine, answer in turns:
            try:
                job = routine.throw(answer) if isinstance(answer, Exception) else routine.send(answer)
                waiting[job.kind()].append((place, routine, job))
            except StopIteration as end:
                results[place] = end.value
        turns = [
            (place, routine, found)
            for own in waiting.values()
            for (place, routine, _), found in zip(own, _solve([job for *_, job in own]), strict=True)
        ]
    return [results[place] for place in range(len(results))]


def batch_size(likelihood: MarginalLikelihood) -> int:
    """How many data sets like this one to have under way at a time."""
    return max(1, min(MAX_SETS, BATCH_NUMBERS // (likelihood.n_rows * likelihood.n_parameters)))


def in_batches(routines: Iterable[Steps[Result]], size: int | Callable[[], int]) -> Iterator[Result]:
    """`together`, with only so many under way at a time. A function for `size` is asked once a batch has begun."""
    left = iter(routines)

    def batch(first: Steps[Result]) -> Iterator[Steps[Result]]:
        yield first
        yield from islice(left, (size if isinstance(size, int) else size()) - 1)

    for first in left:
        yield from together(batch(first))


def alone(routine: Steps[Result]) -> Result:
    return together([routine])[0]
