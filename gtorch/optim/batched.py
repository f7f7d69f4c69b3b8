"""Fitting many data sets in step, so that each Newton iteration serves them all.

A small fit is dominated by the fixed cost of each torch operation, which a batch shares. Studies, audits and
cross-validation therefore hand their fits to `run_in_step`.

The fits themselves are ordinary functions that call `solve`. Called by itself, `solve` just runs the solver. Under
`run_in_step` each function runs in a greenlet (a coroutine with its own call stack), and `solve` waits until the others
have reached a `solve` too. Their problems are then solved as one batch. The problems in a batch never affect each
other, so a data set's result does not depend on its company. `together` does the same for other work on a list,
such as an interval method's.
"""

import contextvars
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, islice, pairwise
from typing import Any, TypeVar

import greenlet
import torch
from torch import Tensor

from gtorch.likelihood.objective import Likelihood
from gtorch.likelihood.stacked import StackedObjective
from gtorch.optim.penalties.penalty import Penalty
from gtorch.optim.proximal_newton import proximal_newton
from gtorch.optim.recorder import NO_RECORDER, Recorder
from gtorch.optim.solution import Solution

# At most this many data sets are under way at a time, and fewer if their designs would hold more numbers than this.
MAX_DATA_SETS = 32
MAX_DESIGN_NUMBERS = 2**24

Case = TypeVar("Case")
Result = TypeVar("Result")


def solve(
    likelihood: Likelihood,
    penalty: Penalty,
    start: Tensor | Solution,
    rough_step: float = 0.0,
    recorder: Recorder = NO_RECORDER,
) -> Solution:
    """Return what `proximal_newton` does. Under `run_in_step`, the work is shared with the other data sets.

    A shared batch is not recorded: the callers of `run_in_step` keep no trace.
    """
    running = greenlet.getcurrent()
    if isinstance(running, _Routine) and not likelihood.is_costly:  # a costly fit gains nothing from a batch
        return running.wait_for(_Task(likelihood, penalty, start, rough_step))
    return proximal_newton(likelihood, penalty, start, rough_step, recorder)


def together(key: Hashable, function: Callable[[list[Case]], list[Result]], cases: list[Case]) -> list[Result]:
    """Return `function(cases)`, a result for each. Under `run_in_step`, one call serves all who wait with this key."""
    running = greenlet.getcurrent()
    if isinstance(running, _Routine):
        return running.wait_for(_SharedCall(key, function, cases))
    return function(cases)


def run_in_step(functions: Iterable[Callable[[], Result]]) -> list[Result]:
    """Return each function's result, with their calls to `solve` made in batches.

    Each function is started as soon as the iterable has given it. An error in the solver is raised in the function
    whose problem caused it, and spoils no other.
    """
    routines = []
    for function in functions:
        routines.append(_Routine(function))
        routines[-1].advance()

    while waiting := [routine for routine in routines if routine.task is not None]:
        # Those who are still fitting go first, so that they catch up and join the others' shared calls.
        fitting = [routine for routine in waiting if isinstance(routine.task, _Task)]
        batches: dict[Hashable, list[_Routine]] = defaultdict(list)
        for routine in fitting or waiting:
            assert routine.task is not None
            batches[routine.task.batch_key()].append(routine)
        for batch in batches.values():
            tasks: list[Any] = [routine.task for routine in batch]
            outcomes = _solve_together(tasks) if fitting else _call_together(tasks)
            for routine, outcome in zip(batch, outcomes, strict=True):
                routine.advance(outcome)
    return [routine.result for routine in routines]


def in_step(functions: Sequence[Callable[[], Result]]) -> list[Result]:
    """Return each function's result, as `run_in_step` does. A lone one shares its caller's batches."""
    return [functions[0]()] if len(functions) == 1 else run_in_step(functions)


def run_in_batches(functions: Iterable[Callable[[], Result]], size: int | Callable[[], int]) -> Iterator[Result]:
    """As `run_in_step`, with only `size` functions under way at a time.

    If `size` is a function, it is asked once each batch's first function has started.
    """
    remaining = iter(functions)

    def batch_from(first: Callable[[], Result]) -> Iterator[Callable[[], Result]]:
        yield first
        batch_size = size if isinstance(size, int) else size()
        yield from islice(remaining, batch_size - 1)

    for first in remaining:
        yield from run_in_step(batch_from(first))


def batch_size(likelihood: Likelihood) -> int:
    """Return how many data sets like this one to have under way at a time."""
    design_numbers = likelihood.design.n_rows * likelihood.layout.size
    return max(1, min(MAX_DATA_SETS, MAX_DESIGN_NUMBERS // design_numbers))


@dataclass(frozen=True)
class _Task:
    """The arguments of one call to `solve`."""

    likelihood: Likelihood
    penalty: Penalty
    start: Tensor | Solution
    rough_step: float

    def batch_key(self) -> Hashable:
        """Return a key that is equal among tasks that can share a batch."""
        likelihood = self.likelihood
        shape = (likelihood.layout, likelihood.n_individuals, likelihood.device)
        return shape, self.penalty.batch_key(), isinstance(self.start, Solution), self.rough_step


@dataclass(frozen=True)
class _SharedCall:
    """The arguments of one call to `together`."""

    key: Hashable
    function: Callable[[list[Any]], list[Any]]
    cases: list[Any]

    def batch_key(self) -> Hashable:
        return self.key


class _Routine(greenlet.greenlet):
    """A function under way. It is either waiting for the solution to its `task`, or has its `result`."""

    def __init__(self, function: Callable[[], Any]) -> None:
        super().__init__(function)
        self.gr_context = contextvars.copy_context()  # so that its diagnostics go where the caller's do
        self.task: _Task | _SharedCall | None = None
        self.result: Any = None

    def wait_for(self, task: _Task | _SharedCall) -> Any:
        """From inside the function: hand control back to `run_in_step` until the task has been solved."""
        assert self.parent is not None
        outcome = self.parent.switch(task)
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    def advance(self, *outcome: object) -> None:
        """From `run_in_step`: run the function until it next waits, or returns."""
        returned = self.switch(*outcome)
        self.task = None if self.dead else returned
        self.result = returned if self.dead else None


def _solve_together(tasks: list[_Task]) -> list[Solution | Exception]:
    """Return each task's solution, or its error. If the batch fails, each is tried alone to find the one at fault."""
    first = tasks[0]
    n_points = [len(task.penalty) for task in tasks]
    try:
        if len(tasks) == 1:
            return [proximal_newton(first.likelihood, first.penalty, first.start, first.rough_step)]
        objective = StackedObjective([task.likelihood for task in tasks], n_points)
        penalty = type(first.penalty).concatenate([task.penalty for task in tasks])
        starts: list[Any] = [task.start for task in tasks]
        start = Solution.concatenate(starts) if isinstance(first.start, Solution) else torch.cat(starts)
        solution = proximal_newton(objective, penalty, start, first.rough_step)
    except Exception as error:
        if len(tasks) == 1:
            return [error]
        return [_solve_together([task])[0] for task in tasks]
    return [solution[begin:end] for begin, end in pairwise([0, *accumulate(n_points)])]


def _call_together(calls: list[_SharedCall]) -> list[Any]:
    """Return each call's results, or its error. If the batch fails, each is tried alone to find the one at fault."""
    try:
        results = calls[0].function([case for call in calls for case in call.cases])
    except Exception as error:
        if len(calls) == 1:
            return [error]
        return [_call_together([call])[0] for call in calls]
    ends = accumulate(len(call.cases) for call in calls)
    return [results[begin:end] for begin, end in pairwise([0, *ends])]
