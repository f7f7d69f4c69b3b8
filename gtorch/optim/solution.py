"""What a solver returns, and when it counts as converged."""

from dataclasses import dataclass, replace
from enum import IntEnum

import torch
from torch import Tensor

from gtorch.likelihood.objective import Objective
from gtorch.optim.penalties.penalty import Penalty
from gtorch.optim.rows import Rows

# The KKT residual that counts as converged, for up to this many individuals. It grows in proportion beyond that.
KKT_TOLERANCE = 1e-7
INDIVIDUALS_AT_TOLERANCE = 2000
# If the slope has vanished and Newton's step is still this long, the maximum is at infinity.
DIVERGING_STEP = 1e-3


class Status(IntEnum):
    """How a fit went at one λ. From `NO_POSITIVES` on, the numbers are withheld."""

    OK = 0
    NOTHING_SELECTED = 1
    NO_POSITIVES = 2
    DIVERGED = 3
    NOT_CONVERGED = 4
    NOT_POSITIVE_DEFINITE = 5
    COLLINEAR = 6
    UNIDENTIFIED = 7
    MONTE_CARLO_ERROR = 8


@dataclass(frozen=True)
class Solution(Rows):
    """Where a solver stands in each of its problems.

    `penalised_loglik` is `loglik` less the penalty. `information` may be approximate, or empty.
    """

    theta: Tensor
    loglik: Tensor
    score: Tensor
    information: Tensor
    penalised_loglik: Tensor
    status: Tensor

    @classmethod
    def at(cls, objective: Objective, penalty: Penalty, theta: Tensor, information: bool = True) -> "Solution":
        """Evaluate the objective at `theta`, which is not yet known to be an optimum."""
        evaluation = objective.evaluate(theta, information)
        return cls(
            theta=theta,
            loglik=evaluation.loglik,
            score=evaluation.score,
            information=evaluation.information,
            penalised_loglik=evaluation.loglik - penalty.value(theta),
            status=torch.full_like(evaluation.loglik, Status.NOT_CONVERGED, dtype=torch.int64),
        )

    def as_start_for(self, penalty: Penalty) -> "Solution":
        """Return the same points as starts under another penalty. The likelihood need not be evaluated again."""
        status = torch.full_like(self.status, Status.NOT_CONVERGED)
        return replace(self, penalised_loglik=self.loglik - penalty.value(self.theta), status=status)

    def newton_target(self, penalty: Penalty) -> Tensor:
        """Return where a full proximal Newton step from here would land."""
        return self.theta + penalty.newton_step(self.theta, self.score, self.information).step


def kkt_tolerance(objective: Objective) -> float:
    """Return the KKT residual that counts as converged. The score is a sum over individuals, and so is its rounding."""
    return KKT_TOLERANCE * max(1.0, objective.n_individuals / INDIVIDUALS_AT_TOLERANCE)
