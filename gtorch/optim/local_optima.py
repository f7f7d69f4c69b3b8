"""Looking for other local optima. The objective is not concave, so each λ is approached from both of its neighbours."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gtorch.likelihood.objective import Likelihood
from gtorch.optim.penalties.penalty import Penalty
from gtorch.optim.solution import Solution, Status
from gtorch.optim.solvers import Solver

# Two optima are distinct if some standardised coefficient differs by this much.
DISTINCT_DISTANCE = 1e-3
# Objectives closer than this are equally good.
DISTINCT_GAIN = 1e-7
# A start whose first Newton step leaves only this share of the way to a known optimum is going there, and is not run.
REMAINING_SHARE = 0.35
MAX_OPTIMA = 4  # for each λ


@dataclass(frozen=True)
class Starts:
    """Points from which to fit, and the index of the λ at which to fit each."""

    solution: Solution
    lam_index: Tensor

    def joined(self, other: "Starts") -> "Starts":
        solution = Solution.concatenate([self.solution, other.solution])
        return Starts(solution, torch.cat([self.lam_index, other.lam_index]))


class OptimumSearch:
    """The optima that are known at each λ.

    Attributes
    ----------
    best
        The highest one at each λ.
    has_several
        `(lam)`: whether another was seen there.
    """

    def __init__(self, solver: Solver, likelihood: Likelihood, penalty: Penalty, path: Solution) -> None:
        self.solver = solver
        self.likelihood = likelihood
        self.penalty = penalty
        self.best = path.copy()
        self.has_several = torch.zeros(len(path), dtype=torch.bool, device=likelihood.device)
        self.known = path.theta[:, None].repeat(1, MAX_OPTIMA, 1)  # (lam, optimum, parameter)
        self.n_known = [1] * len(path)

    def run(self, further_starts: Starts) -> None:
        """Start from each optimum at the λ on either side of its own, and likewise from each new one that turns up."""
        every_lam = torch.arange(len(self.best), device=self.likelihood.device)
        starts = further_starts.joined(self._at_neighbours(Starts(self.best, every_lam)))
        while len(starts.lam_index):
            promising = ~self._leads_to_known_optimum(starts)
            if not promising.any():
                return
            lam_index = starts.lam_index[promising]
            penalty = self.penalty[lam_index]
            fits = self.solver(self.likelihood, penalty, starts.solution[promising].as_start_for(penalty))
            new = [fit for fit, index in enumerate(lam_index.tolist()) if self._record(fits[fit], index)]
            starts = self._at_neighbours(Starts(fits[new], lam_index[new]))

    def _at_neighbours(self, optima: Starts) -> Starts:
        neighbour = torch.cat([optima.lam_index - 1, optima.lam_index + 1])
        is_sound = (optima.solution.status == Status.OK).repeat(2)
        usable = (is_sound & (neighbour >= 0) & (neighbour < len(self.best))).nonzero()[:, 0]
        source = usable % max(1, len(optima.solution))
        return Starts(optima.solution.take(source), neighbour[usable])

    def _leads_to_known_optimum(self, starts: Starts) -> Tensor:
        known = self._canonical(self.known[starts.lam_index])
        landing = starts.solution.newton_target(self.penalty.take(starts.lam_index))
        distance_before = (self._canonical(starts.solution.theta)[:, None] - known).norm(dim=-1)
        distance_after = (self._canonical(landing)[:, None] - known).norm(dim=-1)
        return (distance_after <= REMAINING_SHARE * distance_before + DISTINCT_DISTANCE).any(-1)

    def _record(self, fit: Solution, index: int) -> bool:
        """Take in one fit at the λ with this index, and say whether it is a new optimum."""
        distances = (self._canonical(fit.theta) - self._canonical(self.known[index])).abs().amax(-1)
        is_distinct = bool((distances > DISTINCT_DISTANCE).all())
        gain = float(fit.penalised_loglik - self.best.penalised_loglik[index])
        status = int(fit.status)
        best_status = int(self.best.status[index])

        is_new = is_distinct and status == Status.OK and self.n_known[index] < MAX_OPTIMA
        if is_new:
            # Equally good points, as with duplicated columns, are one ridge and not two optima.
            self.has_several[index] |= abs(gain) > DISTINCT_GAIN and best_status != Status.NOT_CONVERGED
            self.known[index, self.n_known[index]] = fit.theta
            self.n_known[index] += 1

        finishes_the_best = gain > -DISTINCT_GAIN and status == Status.OK and best_status == Status.NOT_CONVERGED
        if gain > DISTINCT_GAIN or finishes_the_best:
            self.has_several[index] |= is_distinct and status == Status.DIVERGED and best_status == Status.OK
            self.best.put(index, fit)
        return is_new

    def _canonical(self, theta: Tensor) -> Tensor:
        """Return θ without the signs of the random intercepts' standard deviations, which mean nothing."""
        layout = self.likelihood.layout
        if not layout.n_random_sds:
            return theta
        return torch.cat([theta[..., layout.fixed], theta[..., layout.random_sds].abs()], -1)
