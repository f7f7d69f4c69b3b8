"""The EM algorithm for the penalised likelihood.

The E-step replaces each latent status by its posterior mean (see `likelihood/louis.py`). That gives Q, the expected
complete-data log-likelihood, which is an ordinary binary regression's with fractional responses. The M-step takes a few
proximal-Adam steps up Q less the penalty.
"""

from dataclasses import replace

import torch
from torch import Tensor

from gtorch.likelihood.marginal import marginal_of
from gtorch.likelihood.objective import Likelihood
from gtorch.optim.penalties.penalty import Penalty
from gtorch.optim.proximal_adam import ProximalAdam
from gtorch.optim.recorder import NO_RECORDER, Recorder, Step
from gtorch.optim.solution import DIVERGING_STEP, Solution, Status, kkt_tolerance

# Q need only be raised, not maximised, and it changes with the next E-step.
ADAM_STEPS_PER_M_STEP = 5
WARM_UP_ADAM_STEPS = 3
# Steps are divided by the curvature, which is 0 for a parameter on which the data are silent.
LEAST_CURVATURE = 1e-8
# Convergence is judged from the information, which costs many E-steps. So it is judged only between rounds.
EM_STEPS_PER_ROUND = 25
MAX_ROUNDS = 200


def em(
    likelihood: Likelihood,
    penalty: Penalty,
    start: Tensor | Solution,
    rough_step: float = 0.0,
    recorder: Recorder = NO_RECORDER,
) -> Solution:
    """Run EM from each start until the KKT conditions hold for the marginal likelihood itself.

    Newton's step is never taken, but its length says how far off the optimum is. Within `rough_step`, a fit ends.
    """
    current = start.as_start_for(penalty) if isinstance(start, Solution) else Solution.at(likelihood, penalty, start)
    recorder.arrive(Step.START, penalty, current)
    solution = current.copy()
    unfinished = torch.arange(len(current), device=likelihood.device)
    adam = ProximalAdam(current.theta)
    for _ in range(MAX_ROUNDS):
        is_stationary = penalty.kkt_residual(current.theta, current.score) <= kkt_tolerance(likelihood)
        newton_step_length = (current.newton_target(penalty) - current.theta).abs().amax(-1)
        is_stationary |= newton_step_length < rough_step
        verdict = torch.where(newton_step_length > max(DIVERGING_STEP, rough_step), Status.DIVERGED, Status.OK)
        solution.put(unfinished, replace(current, status=torch.where(is_stationary, verdict, current.status)))

        going_on = (~is_stationary & current.penalised_loglik.isfinite()).nonzero()[:, 0]
        if not len(going_on):
            break
        unfinished = unfinished[going_on]
        current = current[going_on]
        penalty = penalty[going_on]
        recorder = recorder.take(going_on)
        adam.keep(going_on)

        theta = current.theta
        curvature = _curvature_bound(likelihood, current)
        for _ in range(EM_STEPS_PER_ROUND):
            theta = em_step(likelihood, penalty, theta, adam, curvature, ADAM_STEPS_PER_M_STEP)
            recorder.em_step(likelihood, penalty, theta)
        current = Solution.at(likelihood, penalty, theta)
    return solution


def warm_up(likelihood: Likelihood, penalty: Penalty, start: Solution) -> Tensor:
    """Take one short EM step from a start that all points share, so that one E-step serves them all."""
    curvature = _curvature_bound(likelihood, start[:1])
    adam = ProximalAdam(start.theta)
    return em_step(likelihood, penalty, start.theta, adam, curvature, WARM_UP_ADAM_STEPS, points_are_equal=True)


def em_step(
    likelihood: Likelihood,
    penalty: Penalty,
    theta: Tensor,
    adam: ProximalAdam,
    curvature: Tensor,
    n_adam_steps: int,
    points_are_equal: bool = False,
) -> Tensor:
    """Take one E-step and one M-step. If every row of `theta` is the same, one E-step serves them all."""
    marginal = marginal_of(likelihood)
    layout = marginal.layout

    # The E-step. In the assay model's parameters Q is replaced by a quadratic with Q's own slope, which by Fisher's
    # identity is the observed score.
    e_step_theta = theta[:1] if points_are_equal else theta
    posterior_means = marginal.e_step(e_step_theta)
    if layout.n_assay_model:
        assay_model_slope = marginal.evaluate(e_step_theta).score[:, layout.assay_model]
    else:
        assay_model_slope = theta.new_empty(len(theta), 0)

    # The M-step.
    before = theta
    for _ in range(n_adam_steps):
        coefficient_score = marginal.complete_score(theta[:, layout.coefficients], posterior_means)
        assay_model_score = assay_model_slope - (curvature * (theta - before))[:, layout.assay_model]
        score = torch.cat([coefficient_score, assay_model_score], -1)
        theta = adam.step(theta, penalty.smooth_gradient(theta, score), penalty.l1, curvature + penalty.l2)
    return theta


def _curvature_bound(likelihood: Likelihood, solution: Solution) -> Tensor:
    """Return a diagonal bound on Q's curvature, `(point, parameter)`: the absolute row sums of its information."""
    bound = likelihood.complete_information(solution.theta).abs().sum(-1)
    if likelihood.layout.n_assay_model:
        assay_model = likelihood.layout.assay_model
        bound[:, assay_model] = solution.information[:, assay_model].abs().sum(-1)
    return bound + LEAST_CURVATURE
