"""The proximal-Adam step, by which EM's M-step climbs the penalised complete-data log-likelihood."""

import torch
from torch import Tensor

from gtorch.optim.penalties.elastic_net import soft_threshold

# The columns are standardised, so one learning rate suits every problem.
LEARNING_RATE = 0.25
# The decay of the two moving averages. They are shorter than Adam's usual (0.9, 0.999), since the gradient is exact.
BETAS = (0.8, 0.99)
# The longest step, times the curvature. With this much momentum, steps up to 18 / curvature are stable.
MAX_STEP_TIMES_CURVATURE = 5.0


class ProximalAdam:
    """Adam (Kingma and Ba, arXiv:1412.6980) for ascent, followed by the lasso's proximal operator.

    With m and v the bias-corrected moving averages of the gradient and of its square,

        step = min(learning rate / √v, c / curvature),     θ ← soft_threshold(θ + step · m, step · l1).

    The threshold takes the same step as the gradient, coordinate by coordinate, so the fixed points are exactly those
    that meet the KKT conditions, and zeros are exact. Near an optimum the gradients vanish and Adam's own steps would
    not, which is why the curvature caps them. c rises from 1 to `MAX_STEP_TIMES_CURVATURE` as the momentum builds.
    """

    def __init__(self, theta: Tensor) -> None:
        self.exp_avg = torch.zeros_like(theta)
        self.exp_avg_sq = torch.zeros_like(theta)
        self.n_steps = 0

    def step(self, theta: Tensor, gradient: Tensor, l1: Tensor, curvature: Tensor) -> Tensor:
        """Return the next θ. All are `(point, parameter)`. `gradient` and `curvature` are of the smooth part."""
        beta1, beta2 = BETAS
        self.n_steps += 1
        self.exp_avg = self.exp_avg.lerp(gradient, 1 - beta1)
        self.exp_avg_sq = self.exp_avg_sq.lerp(gradient.square(), 1 - beta2)
        bias_correction1 = 1 - beta1**self.n_steps
        bias_correction2 = 1 - beta2**self.n_steps

        root_mean_square = (self.exp_avg_sq / bias_correction2).sqrt()
        cap = min(self.n_steps, MAX_STEP_TIMES_CURVATURE)
        step_size = 1 / torch.maximum(root_mean_square / LEARNING_RATE, curvature / cap)
        return soft_threshold(theta + step_size * self.exp_avg / bias_correction1, step_size * l1)

    def keep(self, points: Tensor) -> None:
        """Drop the state of all but these points."""
        self.exp_avg = self.exp_avg[points]
        self.exp_avg_sq = self.exp_avg_sq[points]
