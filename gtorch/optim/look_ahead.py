"""Solving a path's waves of λ all at once, with the answers that they would have one after another.

Each wave starts from the last fit of the wave before it. On a GPU that is a long run of operations too small to fill
it. Wider waves would fill it, but ℓ is not concave, so their different starts might lead to different optima.

So the starts are guessed, by fitting every wave's last λ in one batch. A second batch then solves every wave from its
guessed start. A wave that ends at the guess confirms the next wave's start, and only the waves up to the first that is
not confirmed are kept. That takes about four times the arithmetic, in a small share of the operations.
"""

import torch

from gtorch.likelihood.objective import Likelihood
from gtorch.optim.batched import solve
from gtorch.optim.penalties.penalty import Penalty
from gtorch.optim.problem import Problem
from gtorch.optim.recorder import Recorder
from gtorch.optim.screening import needs_screening
from gtorch.optim.solution import Solution, Status
from gtorch.optim.solvers import SOLVERS

# With more rows × parameters than this, one λ's operations are large, and the extra arithmetic is not worth it.
MAX_DESIGN_NUMBERS = 2**22
# A guess is confirmed if no standardised coefficient is farther off than this, which is ten times the solver's error.
SAME_FIT = 1e-6


def suits_looking_ahead(problem: Problem) -> bool:
    """Whether the path is solved by plain Newton steps on a GPU, with no trace to keep of the steps in their order."""
    likelihood = problem.likelihood
    if likelihood.device.type == "cpu" or problem.recorder is not Recorder:
        return False
    is_plain_newton = SOLVERS[problem.solver].on_path is solve and not (
        likelihood.is_costly or needs_screening(problem)
    )
    is_small = likelihood.design.n_rows * likelihood.layout.size <= MAX_DESIGN_NUMBERS
    return is_plain_newton and is_small and likelihood.n_passes == 1


def solve_ahead(likelihood: Likelihood, penalty: Penalty, start: Solution, wave_size: int) -> list[Solution]:
    """Return as many of the waves as are confirmed, from the first on. That one starts at `start`, a single point."""
    end_penalty = penalty[wave_size - 1 : -1 : wave_size]  # no wave starts from the last one's end
    if not len(end_penalty):
        return []
    guesses = solve(likelihood, end_penalty, start.repeated(len(end_penalty)).as_start_for(end_penalty))
    guesses = guesses[: _n_leading(guesses.status == Status.OK)]

    penalty = penalty[: (len(guesses) + 1) * wave_size]
    wave_of_point = torch.arange(len(penalty), device=likelihood.device) // wave_size
    starts = Solution.concatenate([start, guesses]).take(wave_of_point)
    fits = solve(likelihood, penalty, starts.as_start_for(penalty))

    ends = fits[wave_size - 1 : -1 : wave_size]
    is_confirmed = (ends.status == Status.OK) & ((ends.theta - guesses.theta).abs().amax(-1) <= SAME_FIT)
    return [fits[wave * wave_size : (wave + 1) * wave_size] for wave in range(_n_leading(is_confirmed) + 1)]


def _n_leading(flags: torch.Tensor) -> int:
    """Return how many of the flags are true before the first that is not."""
    return int(flags.cumprod(0).sum())
