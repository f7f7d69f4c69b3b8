"""Looking for other optima. The objective is not concave, so each λ is approached from both of its neighbours."""

import torch
from torch import Tensor

from gtorch.likelihood.marginal import MarginalLikelihood
from gtorch.optim.batched import Solver, SolverTask, Steps
from gtorch.optim.problem import Penalty, Solution, Status
from gtorch.optim.proximal_newton import repriced
from gtorch.optim.quadratic_lasso import newton_target

DISTINCT = 1e-3  # between two optima, in standardised coefficients
CLOSE = 0.35  # a first step that leaves this share of the way to a known optimum is going there
MAX_OPTIMA = 4


def explore(
    solver: Solver, likelihood: MarginalLikelihood, penalty: Penalty, found: Solution, seeds: Solution, targets: Tensor
) -> Steps[tuple[Solution, Tensor]]:
    """The best optimum at each λ, and whether it has more than one.

    Each optimum seeds the λ on either side, and so does each new one that this turns up. `seeds` are further
    starts, for the rows `targets`.
    """
    n_rows, device = len(found), likelihood.device
    rows = torch.arange(n_rows, device=device)
    known = found.theta[:, None].repeat(1, MAX_OPTIMA, 1)
    counts, multiple = [1] * n_rows, torch.zeros_like(rows, dtype=torch.bool)
    first_sd = found.theta.shape[1] - len(likelihood.groupings)

    def folded(theta: Tensor) -> Tensor:
        """The sign of a random intercept's sd means nothing."""
        return torch.cat([theta[..., :first_sd], theta[..., first_sd:].abs()], -1) if likelihood.groupings else theta

    best, fresh = found.take(rows), found
    while True:
        usable = (fresh.status == Status.OK).repeat(2)
        beside = torch.cat([rows - 1, rows + 1])
        usable &= (beside >= 0) & (beside < n_rows)
        usable = usable.nonzero()[:, 0]
        seeds, targets = (
            Solution.stack([seeds, fresh.take(usable % max(1, len(fresh)))]),
            torch.cat([targets, beside[usable]]),
        )
        if not len(targets):
            return best, multiple
        there = penalty.take(targets)
        landing = newton_target(seeds.theta, there.gradient(seeds.theta, seeds.score), seeds.information, there)
        before, after = (
            (folded(point)[:, None] - folded(known[targets])).norm(dim=-1) for point in (seeds.theta, landing)
        )
        wanted = ~(after <= CLOSE * before + DISTINCT).any(-1)
        if not wanted.any():
            return best, multiple
        targets = targets[wanted]
        tried = yield SolverTask(likelihood, penalty[targets], repriced(seeds[wanted], penalty[targets]), solver)

        new = []
        for place, (row, status) in enumerate(zip(targets.tolist(), tried.status.tolist(), strict=True)):
            distinct = bool(((folded(tried.theta[place]) - folded(known[row])).abs().amax(-1) > DISTINCT).all())
            gain = float(tried.objective[place] - best.objective[row])
            if distinct and status == Status.OK and counts[row] < MAX_OPTIMA:
                # Equally good points with duplicated columns are one ridge, not two optima.
                multiple[row] |= abs(gain) > 1e-7 and best.status[row] != Status.NOT_CONVERGED
                known[row, counts[row]] = tried.theta[place]
                counts[row] += 1
                new.append(place)
            if gain > 1e-7 or (gain > -1e-7 and status == Status.OK and best.status[row] == Status.NOT_CONVERGED):
                multiple[row] |= distinct and status == Status.DIVERGED and best.status[row] == Status.OK
                best.put(row, tried[place])
        fresh, rows, seeds, targets = tried[new], targets[new], seeds[:0], targets[:0]
