"""Proximal Newton steps on the marginal likelihood, for a batch of problems at once.

Each step maximises the second-order expansion of ℓ, with Louis' information, less the penalty. Each problem has its own
line search, which is folded into the main loop: an iteration tries one point for every problem, and a problem whose
point was no better tries a shorter step next time. So the problems in a batch never affect each other.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gtorch.likelihood.objective import Objective
from gtorch.optim.penalties.penalty import Penalty
from gtorch.optim.polling import polling_interval
from gtorch.optim.recorder import NO_RECORDER, Recorder, Step
from gtorch.optim.rows import Rows
from gtorch.optim.solution import DIVERGING_STEP, Solution, Status, kkt_tolerance

MAX_ITERATIONS = 200
# At first, one coefficient's step may move a linear predictor this far. It doubles when it holds back a good step.
FIRST_TRUST_RADIUS = 8.0
# A fit has converged when it meets the KKT tolerance and its next step is no longer than this.
SETTLED_STEP = 1e-7
# Toward infinity the slope vanishes but the steps do not. A fit stops after so many flat iterations.
MAX_FLAT_ITERATIONS = 4
# A step is accepted if it gains this share of what its slope promised (Armijo's rule). If not, it is cut to a third.
SUFFICIENT_GAIN = 1e-4
BACKTRACKING_DIVISOR = 3
SHORTEST_STEP_FRACTION = 1e-12
# ℓ is always level where a random intercept's standard deviation is 0, so a start nearer than this is moved away.
LEAST_STARTING_SD = 0.05


@dataclass(frozen=True)
class LineSearch(Rows):
    """The state of each unfinished problem's search, `(point)`."""

    problem: Tensor  # its position in the whole batch
    step_fraction: Tensor  # the multiple of Newton's step to try next
    trust_radius: Tensor
    n_flat_iterations: Tensor
    rounding: Tensor  # a loss this small is taken to be rounding error

    @classmethod
    def begin(cls, objective: Objective, start: Solution) -> "LineSearch":
        ones = torch.ones_like(start.loglik)
        return cls(
            problem=torch.arange(len(start), device=objective.device),
            step_fraction=ones,
            trust_radius=FIRST_TRUST_RADIUS * ones,
            n_flat_iterations=torch.zeros_like(ones),
            rounding=1e-13 * (start.penalised_loglik.abs() + objective.n_individuals) + objective.noise,
        )


def proximal_newton(
    objective: Objective,
    penalty: Penalty,
    start: Tensor | Solution,
    rough_step: float = 0.0,
    recorder: Recorder = NO_RECORDER,
) -> Solution:
    """Climb from each start to a local maximum of the objective less the penalty.

    With a `rough_step` above 0, a fit ends as soon as its next step is that short, whatever its KKT residual.
    """
    if objective.layout.n_random_sds:
        start = _with_sds_off_zero(objective, penalty, start)
    if not objective.in_closed_form:
        return _iterate(objective, penalty, start, rough_step, recorder)
    with torch.inference_mode():  # it spares each of many small operations autograd's bookkeeping
        solution = _iterate(objective, penalty, start, rough_step, recorder)
    return solution.copy()


def _iterate(
    objective: Objective, penalty: Penalty, start: Tensor | Solution, rough_step: float, recorder: Recorder
) -> Solution:
    current = start if isinstance(start, Solution) else _evaluate_start(objective, penalty, start)
    recorder.arrive(Step.START, penalty, current)
    search = LineSearch.begin(objective, current)
    tolerance = kkt_tolerance(objective)
    is_costly = objective.is_costly
    interval = polling_interval(objective.device)
    snapshots: list[tuple[Tensor, Solution]] = []  # taken whenever some problems finish

    for iteration in range(1, MAX_ITERATIONS + 1):
        gradient = penalty.smooth_gradient(current.theta, current.score)
        kkt_residual = penalty.kkt_violation(current.theta, gradient)
        step = penalty.quadratic_step(current.theta, gradient, current.information) - current.theta

        # Which problems have finished?
        step_length = step.abs().amax(-1)
        is_flat = kkt_residual <= tolerance
        search.n_flat_iterations.add_(1.0).mul_(is_flat)
        settled = step_length <= rough_step if rough_step else is_flat & (step_length <= SETTLED_STEP)
        settled |= search.n_flat_iterations > MAX_FLAT_ITERATIONS
        finished = settled | ~(search.step_fraction > SHORTEST_STEP_FRACTION) | step_length.isnan()
        should_drop = bool(finished.any()) if interval == 1 else iteration % interval == 0
        if should_drop or interval > 1:
            verdict = (step_length > max(DIVERGING_STEP, rough_step)) * int(Status.DIVERGED)  # or else OK, which is 0
            current = replace(current, status=torch.where(settled, verdict, current.status))
            finished |= current.status != Status.NOT_CONVERGED

        # Go on with the others alone.
        if should_drop:
            going_on = (~finished).nonzero()[:, 0]
            if not len(going_on):
                break
            if len(going_on) < len(current):
                snapshots.append((search.problem, current))
                objective = objective.take(going_on)
                penalty = penalty.take(going_on)
                recorder = recorder.take(going_on)
                current = current.take(going_on)
                search = search.take(going_on)
                step = step.index_select(0, going_on)
                kkt_residual = kkt_residual.index_select(0, going_on)
                finished = finished.index_select(0, going_on)

        # Try a step, within the trust radius.
        fraction = search.step_fraction
        fraction_in_radius = search.trust_radius / step.abs().mul_(objective.eta_per_step).amax(-1)
        step *= torch.minimum(fraction, fraction_in_radius * fraction.clamp(max=1))[:, None]
        trial = Solution.at(objective, penalty, current.theta + step, information=not is_costly)
        gain = trial.penalised_loglik - current.penalised_loglik
        # The gain if ℓ were linear: the slope's share, and the exact change in the penalty.
        promised_gain = (current.score * step).sum(-1).add_(gain).sub_(trial.loglik - current.loglik)
        has_finite_score = trial.score.sum(-1).abs_() < torch.inf
        accepted = (gain + search.rounding >= SUFFICIENT_GAIN * promised_gain) & has_finite_score & ~finished
        if is_costly:
            trial = _with_updated_information(objective, penalty, current, trial, kkt_residual)

        # Prepare the next. Where the objective curves upward the shifted Newton step is too timid, so it is doubled.
        was_held_back = accepted & (fraction_in_radius < 1) & (fraction >= 1)
        search.trust_radius.addcmul_(search.trust_radius, was_held_back)
        curves_upward = (gain > promised_gain) & (promised_gain > 1e-6)
        next_fraction = curves_upward.double().add_(1.0)
        if interval == 1 and accepted.all():
            current = trial
        else:
            current = trial.where(accepted, current)
            next_fraction = torch.where(accepted, next_fraction, fraction / BACKTRACKING_DIVISOR)
        search = replace(search, step_fraction=next_fraction)
        recorder.newton_step(penalty, current, accepted, finished)

    snapshots.append((search.problem, current))
    return _last_states(snapshots)


def _with_sds_off_zero(objective: Objective, penalty: Penalty, start: Tensor | Solution) -> Tensor | Solution:
    theta = (start.theta if isinstance(start, Solution) else start).clone()
    sds = objective.layout.random_sds
    too_near_zero = (theta[:, sds].abs() < LEAST_STARTING_SD) & penalty.free[:, sds]
    theta[:, sds].masked_fill_(too_near_zero, 2 * LEAST_STARTING_SD)
    return theta if too_near_zero.any() else start


def _evaluate_start(objective: Objective, penalty: Penalty, theta: Tensor) -> Solution:
    """Where the information is costly, an approximation stands in for it until that proves too far off."""
    approximation = objective.approximate_information(theta) if objective.is_costly else None
    if approximation is None:
        return Solution.at(objective, penalty, theta)
    return replace(Solution.at(objective, penalty, theta, information=False), information=approximation)


def _with_updated_information(
    objective: Objective, penalty: Penalty, current: Solution, trial: Solution, kkt_residual: Tensor
) -> Solution:
    """Carry the information over to the trial by BFGS while that converges fast, and recompute it when it does not."""
    information = current.information
    known_part = objective.known_information(torch.cat([current.theta, trial.theta]))
    if known_part is not None:
        at_current, at_trial = known_part.chunk(2)
        information = information + at_trial - at_current

    step = (trial.theta - current.theta)[..., None]
    fall_in_score = (current.score - trial.score)[..., None]
    predicted_fall = information @ step
    curvature = fall_in_score.mT @ step
    predicted_curvature = predicted_fall.mT @ step

    is_slow = penalty.kkt_residual(trial.theta, trial.score) > kkt_residual / objective.required_progress
    if is_slow.any() or (torch.minimum(curvature, predicted_curvature) <= 0).any():
        return Solution.at(objective, penalty, trial.theta)
    learnt = fall_in_score @ fall_in_score.mT / curvature
    forgotten = predicted_fall @ predicted_fall.mT / predicted_curvature
    return replace(trial, information=information + learnt - forgotten)


def _last_states(snapshots: list[tuple[Tensor, Solution]]) -> Solution:
    """Return each problem's last state. The first snapshot holds every problem, and each later one some of them."""
    (all_problems, first), *later = snapshots
    if not later:
        return first
    last_row = all_problems.clone()
    n_rows = len(first)
    for problems, _ in later:
        last_row[problems] = torch.arange(n_rows, n_rows + len(problems), device=last_row.device)
        n_rows += len(problems)
    return Solution.concatenate([solution for _, solution in snapshots]).take(last_row)
