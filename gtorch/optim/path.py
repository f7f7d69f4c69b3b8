"""The fit at every λ of a grid."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.likelihood.blocks.gibbs import algorithm as sampling
from gtorch.likelihood.marginal import MarginalLikelihood
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.optim import identifiability as diagnosis
from gtorch.optim.batched import Solver, SolverTask, Steps, alone
from gtorch.optim.local_optima import explore
from gtorch.optim.null_model import NullFit, best_level_point, default_grid, fit_null, level_points
from gtorch.optim.problem import Penalty, Problem, Solution, Status
from gtorch.optim.proximal_adam import adam, warm_up
from gtorch.optim.proximal_newton import RUNAWAY_STEP, is_costly, newton, repriced, solution_at
from gtorch.optim.screening import NARROW, is_narrow, screened, widen
from gtorch.optim.separation import Separation
from gtorch.progress import progress

SOLVERS: dict[str, Solver] = {"adam-newton": newton, "adam": adam}
WAVE_NUMBERS = 2**20  # people × parameters × λ that are solved together
HELPER = 0.4  # an unreported λ, this far below the others, from which to climb back up
SAMPLING_ROUNDS = 3


@dataclass(frozen=True)
class Path:
    """By λ, falling. `theta`, `score` and `active` are `(lam, parameter)`; `status` holds `Status` codes."""

    lam: Floats
    theta: Floats
    score: Floats
    active: Flags
    loglik: Floats
    kkt: Floats
    status: Integers
    multiple: Flags
    information: Floats | None  # (lam, parameter, parameter), where the solver has it exactly
    separations: dict[int, Separation] = field(default_factory=dict)  # for the rows at which some terms are infinite

    @classmethod
    def failed(cls, lam: Floats, n_parameters: int, status: Status) -> "Path":
        blank, none = np.full((len(lam), n_parameters), np.nan), np.zeros((len(lam), n_parameters), bool)
        return cls(lam, blank, blank, none, blank[:, 0], blank[:, 0], np.full(len(lam), status), none[:, 0], None)

    @property
    def usable(self) -> Flags:
        return self.status <= Status.NOTHING_SELECTED

    def settled(self) -> Floats:
        """`theta`, with infinite terms so far out that they give the risks which they tend to."""
        theta = self.theta.copy()
        for row, separation in self.separations.items():
            theta[row] = separation.far(theta[row])
        return theta

    def unmixed(self, mixing: Floats) -> "Path":
        """From the parameters φ to θ = `mixing` @ φ."""
        inverse = np.linalg.inv(mixing)
        return replace(
            self,
            theta=self.theta @ mixing.T,
            score=self.score @ inverse,
            information=None if self.information is None else inverse.T @ self.information @ inverse,
            separations={
                row: Separation(mixing @ own.basis, mixing @ own.heading) for row, own in self.separations.items()
            },
        )

    def criterion(self, cost: float) -> Floats:
        """−2ℓ + cost × the number of parameters in the model; infinite where the fit failed."""
        return np.where(self.usable, -2 * self.loglik + cost * self.active.sum(-1), np.inf)


def solve_path(problem: Problem, lam: Floats | None) -> Steps[Path]:
    """Fit at these λ, in falling order, or on the default grid."""
    if problem.groups is None:
        return (yield from _solve_path(problem, lam))
    mixed = replace(problem, likelihood=problem.likelihood.mixed(problem.groups.mixing))
    return (yield from _solve_path(mixed, lam)).unmixed(to_array(problem.groups.mixing))


def _solve_path(problem: Problem, lam: Floats | None) -> Steps[Path]:
    null = yield from fit_null(problem, climb=lam is None or bool(lam.any()))
    path = yield from _solve(problem, null, default_grid(problem, null) if lam is None else lam)
    for _ in range(3 if lam is None else 0):
        # The null model's KKT bound can lie below the λ at which it is best.
        if path.status[0] != Status.OK:
            break
        path = yield from _solve(problem, null, np.geomspace(2 * path.lam[0], path.lam[-1], len(path.lam)))
    return path


def solve_firth(problem: Problem) -> Path:
    """The one fit of a `Jeffreys` likelihood. The path's `loglik` is without the penalty."""
    likelihood = problem.likelihood
    penalty = problem.penalty(likelihood.zeros(1))
    found = newton(likelihood, penalty, best_level_point(likelihood)[None])
    theta, score, kkt = (to_array(own) for own in (found.theta, found.score, penalty.kkt(found.theta, found.score)))
    loglik, status = to_array(likelihood.block_loglik(found.theta)), to_array(found.status).astype(np.int64)
    return Path(np.zeros(1), theta, score, np.ones_like(theta, bool), loglik, kkt, status, np.zeros(1, bool), None)


def solve_sampled_path(problem: Problem, lam: Floats | None, seed: int) -> Path:
    """Alternate sampling and fitting, so that the last draws are made near the fits that they serve."""
    likelihood = problem.likelihood
    generator = torch.Generator(likelihood.device).manual_seed(seed)
    references = level_points(likelihood, np.geomspace(0.003, 0.2, sampling.REFERENCES))
    for draws in [sampling.DRAWS // 4] * (SAMPLING_ROUNDS - 1) + [sampling.DRAWS]:
        likelihood.resample(references, generator, draws)
        path = alone(solve_path(problem, lam))
        theta = to_tensor(path.theta[path.usable], likelihood.device)
        if len(theta):
            refit = newton(likelihood, Penalty.none(theta[-1:] != 0), theta[-1:])
            spaced = theta[np.linspace(0, len(theta) - 1, sampling.REFERENCES).round().astype(int).tolist()]
            references = torch.cat([spaced[:-1], refit.theta]) if refit.status[0] == Status.OK else spaced
    return path


def _solve(problem: Problem, null: NullFit, lam: Floats) -> Steps[Path]:
    likelihood, penalty = problem.likelihood, problem.penalty(to_tensor(lam, problem.l1.device))
    with progress("Fitting", len(lam) + 1) as advance:
        # A small problem takes all of its λ in one wave, and a helper rides along.
        helper = _helper(null, lam) if _width(likelihood) > len(lam) and is_narrow(problem) else []
        found = yield from _descend(
            problem, null, problem.penalty(to_tensor(np.r_[lam, helper], likelihood.device)), advance
        )
        below = found[len(lam) :] if helper else None
        found, multiple, known = yield from _cross_check(problem, null, lam, found[: len(lam)], below)
    active = to_array((penalty.sizes(found.theta) != 0) | (penalty.l1 == 0)).astype(bool)
    exact = found.information.numel() and not is_costly(likelihood)
    status, separations = diagnosis.path_status(problem, penalty, found, known)
    selected = (active & to_array(problem.l1 > 0).astype(bool)).any(-1) | (lam == 0)
    return Path(
        lam,
        to_array(found.theta),
        to_array(found.score),
        active,
        to_array(found.loglik),
        to_array(penalty.kkt(found.theta, found.score)),
        np.where((status == Status.OK) & ~selected, Status.NOTHING_SELECTED, status),
        to_array(multiple).astype(bool),
        to_array(found.information) if exact else None,
        separations,
    )


def _helper(null: NullFit, lam: Floats) -> list[float]:
    return [HELPER * min(lam[-1], null.bound)] if lam[-1] > HELPER * null.bound > 0 else []


def _width(likelihood: MarginalLikelihood) -> int:
    """How many λ are solved together."""
    width = max(1, WAVE_NUMBERS // (likelihood.passes * likelihood.n_rows * min(likelihood.n_parameters, NARROW)))
    return min(width, 5) if likelihood.n_parameters > NARROW else 1 if is_costly(likelihood) else width


def _warmed(solver: Solver, likelihood: MarginalLikelihood, penalty: Penalty, start: Tensor | Solution) -> SolverTask:
    """From a start that all rows share. Those at which it is already an optimum stay there."""
    at = start if isinstance(start, Solution) else solution_at(likelihood, penalty[:1], start[:1])[[0] * len(start)]
    moving = (at.score.abs() > penalty.l1)[:, 1:].any(-1, keepdim=True)
    return SolverTask(likelihood, penalty, torch.where(moving, warm_up(likelihood, penalty, at), at.theta), solver)


def _descend(problem: Problem, null: NullFit, penalty: Penalty, advance: Callable[[int], None]) -> Steps[Solution]:
    """Down the grid in waves of λ, each starting from the last sound fit of the wave before."""
    likelihood, solver, waves = problem.likelihood, SOLVERS[problem.solver], list[Solution]()
    narrow, width, last = is_narrow(problem), _width(likelihood), null.at
    # Warming up needs the information only for a protocol's parameters.
    if narrow and not last.information.numel() and (len(likelihood.start) > 0 or width < len(penalty)):
        last = solution_at(likelihood, penalty[:1], last.theta)
    for first in range(0, len(penalty), width):
        part = penalty[first : first + width]
        start = repriced(last.take(last.status.new_zeros(len(part))), part)
        pose = (
            partial(SolverTask, solver=solver)
            if waves or problem.groups or likelihood.groupings
            else partial(_warmed, solver)
        )
        if narrow:
            wave = yield pose(likelihood, part, start)
        else:
            wave = yield from screened(pose, likelihood, part, start.theta, start.score)
        waves.append(wave)
        last = wave[-1:] if wave.status[-1] == Status.OK else last
        advance(len(part))
    return Solution.stack(waves)


def _cross_check(
    problem: Problem, null: NullFit, lam: Floats, found: Solution, below: Solution | None
) -> Steps[tuple[Solution, Tensor, tuple[Tensor, Tensor]]]:
    """Try the other approaches to each λ, on the columns that are in play. `below` is the helper, if it was fitted.

    It gives the fits, which λ have several optima, and those columns with the information on them.
    """
    if len(lam) == 1 and lam[0] == 0 and is_narrow(problem):  # there is no other side to come from
        return (
            found,
            torch.zeros_like(found.status, dtype=torch.bool),
            (torch.arange(len(null.theta), device=null.theta.device), found.information),
        )
    size, solve, device = len(null.theta), SOLVERS[problem.solver], null.theta.device
    in_play = (found.theta != 0).any(0) | (problem.l1 == 0) | is_narrow(problem) | bool(lam[-1] == 0)
    in_play[(null.score.abs() / problem.l1.clamp(min=1e-300)).topk(min(size, NARROW // 2)).indices] = True
    kept = in_play.nonzero()[:, 0]
    small, grid = problem.restricted(kept), to_tensor(lam, device)
    penalty = small.penalty(grid)
    local = found
    if not is_narrow(problem):
        local = replace(solution_at(small.likelihood, penalty, found.theta[:, kept]), status=found.status)

    # Further starts: the null model wherever it is a local optimum but was not found, and a fit at a smaller λ.
    targets = ((grid >= null.bound) & ((local.theta != 0) & (small.l1 > 0)).any(-1)).nonzero()[:, 0]
    seeds = local[:0]
    if len(targets):
        seeds = solution_at(small.likelihood, penalty[:1], null.theta[None, kept])[[0] * len(targets)]
    if below is None and _helper(null, lam):
        helper = small.penalty(grid.new_tensor(_helper(null, lam)))
        start = repriced(local[-1:], helper) if local.status[-1] == Status.OK else null.theta[None, kept]
        below = yield SolverTask(small.likelihood, helper, start, roughly=RUNAWAY_STEP)
    if below is not None and below.status[0] == Status.OK:
        seeds, targets = Solution.stack([seeds, below]), torch.cat([targets, targets.new_full((1,), len(lam) - 1)])
    best, multiple = yield from explore(solve, small.likelihood, penalty, local, seeds, targets)
    if is_narrow(problem):
        return best, multiple, (kept, best.information)

    changed = (best.theta != local.theta).any(-1).nonzero()[:, 0]
    if len(changed):
        theta = widen(best.theta[changed], kept, size)
        again = screened(
            partial(SolverTask, solver=solve), problem.likelihood, problem.penalty(grid[changed]), theta, 0 * theta
        )
        found.put(changed, (yield from again))
    return found, multiple, (kept, best.information)
