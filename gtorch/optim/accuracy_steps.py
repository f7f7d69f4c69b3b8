"""Newton's steps for an estimated Se or Sp that is near 1.

There ℓ is nearly linear in the accuracy, and so is a constant less c e⁻ˣ in its logit x. Plain steps creep in two ways.

- If c < 0, the maximum lies back toward the middle and ℓ is convex. The shift that makes the whole information positive
  definite is far larger than this tiny curvature, so that x hardly moves. `concave_in_logits` turns its sign instead.
- If c > 0, each step adds 1 to x, until one overshoots the wall at `LOGIT_WALL`, whose curvature cannot be seen from
  inside. The line search then only ever gets a part of the way there. `fitted_to_wall` lengthens the early steps,
  and ends the last one on the wall.

Neither changes the objective, or the conditions for its optimum.
"""

import torch
from torch import Tensor

from gtorch.likelihood.assay_model import LOGIT_WALL
from gtorch.likelihood.parameters import ParameterLayout
from gtorch.optim.solution import Solution

# From this logit on, an accuracy of 0.98, the curvature in it can be smaller than the least shift of the information.
TAIL_LOGIT = 4.0
# A convexity above this is no longer tiny, and is left to that shift.
MAX_CONVEXITY = 1.0
# From this logit on, a step toward the wall is lengthened, to at most this. A step too far takes several to undo.
STRETCH_LOGIT = 5.0
LONGEST_STRETCH = 3.0
# A step ends this far beyond the wall: enough to meet its curvature, and too little to cost anything.
WALL_OVERSHOOT = 1e-9


def concave_in_logits(layout: ParameterLayout, current: Solution, tolerance: float) -> Tensor:
    """Return the information for a step, with the convexity that is due to the logit scale turned into concavity.

    That scale adds score · tanh(x / 2) to the information about x. The change therefore vanishes at an optimum, and
    none is made where the score is within the `tolerance`.
    """
    if not layout.n_accuracies:
        return current.information
    logits = current.theta[:, layout.accuracies]
    convexity = -current.score[:, layout.accuracies] * (logits / 2).tanh()
    is_in_tail = (logits.abs() > TAIL_LOGIT) & (logits.abs() < LOGIT_WALL)
    is_slight = (convexity > tolerance) & (convexity < MAX_CONVEXITY)
    information = current.information.clone()
    diagonal = information.diagonal(dim1=1, dim2=2)
    diagonal[:, layout.accuracies] += torch.where(is_in_tail & is_slight, 2 * convexity, 0.0)
    return information


def fitted_to_wall(layout: ParameterLayout, theta: Tensor, step: Tensor) -> Tensor:
    """Return each step, lengthened on the way to an accuracy's wall, and ending where one first reaches its wall.

    To first order, a move of d in the logit takes the share d from the error rate. A move of −log(1 − d) does that
    exactly, and ℓ is nearly linear in the error rate.
    """
    if not layout.n_accuracies:
        return step
    logits = theta[:, layout.accuracies]
    moves = step[:, layout.accuracies]
    room = LOGIT_WALL + WALL_OVERSHOOT - logits * moves.sign()
    fraction = torch.where(logits.abs() < LOGIT_WALL, room / moves.abs(), 1.0)
    step = step * fraction.amin(-1, keepdim=True).clamp(max=1)

    moves = step[:, layout.accuracies]
    stretched = (-moves.clamp(0, 1)).log1p().neg().clamp(max=LONGEST_STRETCH).minimum(room)
    should_stretch = (logits > STRETCH_LOGIT) & (moves > 0)
    step[:, layout.accuracies] = torch.where(should_stretch, stretched.maximum(moves), moves)
    return step
