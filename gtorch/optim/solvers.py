"""What each value of `solver=` runs."""

from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

from gtorch.likelihood.objective import Likelihood
from gtorch.optim.batched import solve
from gtorch.optim.em import em
from gtorch.optim.penalties.penalty import Penalty
from gtorch.optim.recorder import NO_RECORDER, Recorder
from gtorch.optim.solution import Solution


class Solver(Protocol):
    """Climbs from each start to a local maximum. A fit may end once Newton's step is no longer than `rough_step`."""

    def __call__(
        self,
        likelihood: Likelihood,
        penalty: Penalty,
        start: Tensor | Solution,
        rough_step: float = 0.0,
        recorder: Recorder = NO_RECORDER,
    ) -> Solution: ...


@dataclass(frozen=True)
class SolverChoice:
    """The solvers of one regression.

    Attributes
    ----------
    on_path
        Takes the fit at each λ to convergence.
    off_path
        Fits the null model, the adaptive lasso's first estimate, further starts, and the refits of selected models.
    description
        For summaries.
    """

    on_path: Solver
    off_path: Solver
    description: str


NEWTON_STEPS = "proximal Newton steps"
EM_STEPS = "EM with proximal-Adam M-steps"
SOLVERS = {
    "adam-newton": SolverChoice(solve, solve, NEWTON_STEPS),
    "adam": SolverChoice(em, solve, f"{EM_STEPS}, from a null model fitted by Newton steps"),
    "plain": SolverChoice(em, em, EM_STEPS),
}
