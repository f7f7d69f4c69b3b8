"""Recording a solver's iterations.

A solver tells a `Recorder` of each step, and never asks whether anything is kept. The base class keeps nothing and runs
no tensor operation. `TraceRecorder` keeps every step, and reads nothing back from the device until the path is solved.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.likelihood.objective import Objective
from gtorch.optim.penalties.penalty import Penalty
from gtorch.optim.solution import Solution


class Step(IntEnum):
    """How a solver came to a point."""

    NONE = 0  # this problem took no step: it had finished, or had no need to move
    START = 1
    EM = 2  # an E-step and a proximal-Adam M-step
    NEWTON = 3
    REJECTED = 4  # a Newton step that the line search turned down, so the point is the one before
    RESTART = 5  # a better optimum, which was reached from another start


@dataclass(frozen=True)
class Trace:
    """The iterations at each λ. `theta` is `(lam, iteration, parameter)`, and the others are `(lam, iteration)`.

    `objective` is ℓ less the penalty. After a λ's last iteration, `step` is `Step.NONE` and the numbers are NaN.
    """

    theta: Floats
    objective: Floats
    kkt: Floats
    step: Integers

    @classmethod
    def blank(cls, n_lams: int, n_iterations: int, n_parameters: int) -> "Trace":
        shape = (n_lams, n_iterations)
        return cls(
            theta=np.full((*shape, n_parameters), np.nan),
            objective=np.full(shape, np.nan),
            kkt=np.full(shape, np.nan),
            step=np.full(shape, Step.NONE),
        )


class Recorder:
    """What a solver reports to. This one ignores it all."""

    @classmethod
    def begin(cls, objective: Objective, n_points: int) -> "Recorder":
        """Return a recorder for so many problems, in all of the objective's parameters."""
        return cls()

    def take(self, points: Tensor | slice) -> "Recorder":
        """Return the recorder of these problems alone. It writes to the same record."""
        return self

    def restricted(self, parameters: Tensor) -> "Recorder":
        """Return the recorder of a solver that sees only these parameters. The others are 0."""
        return self

    def arrive(self, step: Step, penalty: Penalty, solution: Solution) -> None:
        """Note where each problem stands."""

    def em_step(self, objective: Objective, penalty: Penalty, theta: Tensor, moved: Tensor | None = None) -> None:
        """Note where an EM step led. EM does not evaluate the objective, so a recorder that wants it must."""

    def newton_step(self, penalty: Penalty, solution: Solution, accepted: Flags) -> None:
        """Note where each problem stands after a Newton step was tried."""

    def trace(self, n_points: int) -> Trace | None:
        """Return what was kept of the first so many problems."""
        return None


NO_RECORDER = Recorder()


@dataclass(frozen=True)
class _Entry:
    """One report from a solver. `theta` is `(point, len(parameters))`, and the tensors after it are `(point)`."""

    parameters: Tensor
    theta: Tensor
    points: Tensor
    objective: Tensor
    kkt: Tensor
    step: Tensor


class _Iterate(NamedTuple):
    """One problem's part of an entry, in all of the parameters."""

    point: int
    theta: Floats
    objective: float
    kkt: float
    step: int


@dataclass(frozen=True)
class TraceRecorder(Recorder):
    """Keeps every step. `points` and `parameters` say which of the whole path's the solver is working on."""

    points: Tensor
    parameters: Tensor
    entries: list[_Entry] = field(default_factory=list)

    @classmethod
    def begin(cls, objective: Objective, n_points: int) -> Recorder:
        points = torch.arange(n_points, device=objective.device)
        return cls(points, torch.arange(objective.layout.size, device=objective.device))

    def take(self, points: Tensor | slice) -> Recorder:
        return replace(self, points=self.points[points])

    def restricted(self, parameters: Tensor) -> Recorder:
        return replace(self, parameters=self.parameters[parameters])

    def arrive(self, step: Step, penalty: Penalty, solution: Solution) -> None:
        self._keep(torch.full_like(self.points, step), penalty, solution)

    def em_step(self, objective: Objective, penalty: Penalty, theta: Tensor, moved: Tensor | None = None) -> None:
        step = torch.full_like(self.points, Step.EM)
        if moved is not None:
            step = step.masked_fill(~moved, Step.NONE)
        self._keep(step, penalty, Solution.at(objective, penalty, theta, information=False))

    def newton_step(self, penalty: Penalty, solution: Solution, accepted: Flags) -> None:
        step = np.where(accepted, Step.NEWTON, Step.REJECTED)
        self._keep(to_tensor(step, self.points.device), penalty, solution)

    def _keep(self, step: Tensor, penalty: Penalty, solution: Solution) -> None:
        entry = _Entry(
            parameters=self.parameters,
            theta=solution.theta.clone(),  # a solution's rows may be written over later
            points=self.points,
            objective=solution.penalised_loglik.clone(),
            kkt=penalty.kkt_residual(solution.theta, solution.score),
            step=step,
        )
        self.entries.append(entry)

    def trace(self, n_points: int) -> Trace:
        histories: list[list[_Iterate]] = [[] for _ in range(n_points)]
        for iterate in self._iterates():
            if iterate.point < n_points and _is_news(iterate, histories[iterate.point]):
                histories[iterate.point].append(iterate)

        trace = Trace.blank(n_points, max(map(len, histories)), len(self.parameters))
        for point, history in enumerate(histories):
            for iteration, iterate in enumerate(history):
                trace.theta[point, iteration] = iterate.theta
                trace.objective[point, iteration] = iterate.objective
                trace.kkt[point, iteration] = iterate.kkt
                trace.step[point, iteration] = iterate.step
        return trace

    def _iterates(self) -> Iterator[_Iterate]:
        for entry in self.entries:
            theta = np.zeros((len(entry.points), len(self.parameters)))
            theta[:, entry.parameters.tolist()] = to_array(entry.theta)
            columns = (entry.points.tolist(), theta, entry.objective.tolist(), entry.kkt.tolist(), entry.step.tolist())
            yield from map(_Iterate, *columns)


def _is_news(iterate: _Iterate, history: list[_Iterate]) -> bool:
    """Whether an iterate belongs in a trace. A start from where the last solver stopped does not."""
    if history and iterate.step in (Step.START, Step.RESTART):
        return not np.array_equal(iterate.theta, history[-1].theta, equal_nan=True)
    return iterate.step != Step.NONE
