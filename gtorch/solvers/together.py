"""Fitting several data sets in step, so that each Newton iteration serves them all.

A routine that needs a solver is a generator. It yields a `Job`, and is sent the `Solution`. `together` runs many
such routines, and solves the jobs that they are all waiting on as one batch. The rows of a batch never affect each
other, so a data set's result does not depend on its company.
"""

from collections import defaultdict
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, islice, pairwise
from typing import Any, TypeVar

import torch
from torch import Tensor

from gtorch.latent.likelihood import Likelihood
from gtorch.latent.stack import Stack
from gtorch.solvers.newton import is_costly, newton
from gtorch.solvers.problem import Penalty, Solution

MAX_SETS, BATCH_NUMBERS = 32, 2**24

Result = TypeVar("Result")
Solver = Callable[[Likelihood, Penalty, Tensor | Solution], Solution]


@dataclass(frozen=True)
class Job:
    """`roughly` is for Newton's method alone."""

    likelihood: Likelihood
    penalty: Penalty
    start: Tensor | Solution
    solver: Solver = newton
    roughly: bool = False

    def solve(self) -> Solution:
        if self.solver is newton:
            return newton(self.likelihood, self.penalty, self.start, self.roughly)
        return self.solver(self.likelihood, self.penalty, self.start)

    def kind(self) -> Any:
        """Equal among jobs that can share a batch. A costly one gains nothing by it."""
        own = self.likelihood
        if self.solver is not newton or is_costly(own):
            return id(self)
        return own.n_parameters, own.n_people, own.device, self.roughly, isinstance(self.start, Solution)


Steps = Generator[Job, Solution, Result]


def _solve(jobs: list[Job]) -> list[Solution]:
    if len(jobs) == 1:
        return [jobs[0].solve()]
    counts, starts = [len(job.penalty) for job in jobs], list[Any](job.start for job in jobs)
    found = newton(
        Stack([job.likelihood for job in jobs], counts),
        Penalty.stack([job.penalty for job in jobs]),
        Solution.stack(starts) if isinstance(starts[0], Solution) else torch.cat(starts),
        jobs[0].roughly,
    )
    return [found[first:last] for first, last in pairwise([0, *accumulate(counts)])]


def together(routines: Sequence[Steps[Result]]) -> list[Result]:
    results: dict[int, Result] = {}
    answers: dict[int, Any] = dict.fromkeys(range(len(routines)))
    while answers:
        waiting: dict[Any, dict[int, Job]] = defaultdict(dict)
        for place, answer in answers.items():
            try:
                job = routines[place].send(answer)
                waiting[job.kind()][place] = job
            except StopIteration as end:
                results[place] = end.value
        answers = {
            place: found
            for jobs in waiting.values()
            for place, found in zip(jobs, _solve(list(jobs.values())), strict=True)
        }
    return [results[place] for place in range(len(routines))]


def batch_size(likelihood: Likelihood) -> int:
    """How many data sets like this one to have under way at a time."""
    return max(1, min(MAX_SETS, BATCH_NUMBERS // (likelihood.n_rows * likelihood.n_parameters)))


def in_batches(routines: Iterable[Steps[Result]], size: int) -> Iterator[Result]:
    """`together`, with only so many under way at a time."""
    left = iter(routines)
    while batch := list(islice(left, size)):
        yield from together(batch)


def alone(routine: Steps[Result]) -> Result:
    return together([routine])[0]
