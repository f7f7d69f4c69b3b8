"""Proximal Newton steps on the marginal likelihood, for a batch of problems at once.

Each step maximises the second-order expansion of ℓ, with Louis' information, less the penalty. Each problem has its own
line search, which is folded into the main loop: an iteration tries one point for every problem, and a problem whose
point was no better tries a shorter step next time. So the problems in a batch never affect each other.

The vectors and matrices stay on the objective's device. The line search's decisions rest on a few numbers for each
problem, which are read back twice an iteration: the host needs them to know what to do next, and NumPy handles so few
numbers several times faster than torch. Every device therefore takes the same steps.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.likelihood.objective import Objective
from gtorch.optim.accuracy_steps import concave_in_logits, fitted_to_wall
from gtorch.optim.penalties.penalty import Penalty
from gtorch.optim.recorder import NO_RECORDER, Recorder, Step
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


@dataclass
class LineSearch:
    """The state of each unfinished problem's search, `(point)`."""

    problem: Integers  # its position in the whole batch
    step_fraction: Floats  # the multiple of Newton's step to try next
    trust_radius: Floats
    n_flat_iterations: Integers
    rounding: Floats  # a loss this small is taken to be rounding error

    @classmethod
    def begin(cls, objective: Objective, start: Solution) -> "LineSearch":
        n_problems = len(start)
        return cls(
            problem=np.arange(n_problems),
            step_fraction=np.ones(n_problems),
            trust_radius=np.full(n_problems, FIRST_TRUST_RADIUS),
            n_flat_iterations=np.zeros(n_problems, np.int64),
            rounding=1e-13 * (np.abs(to_array(start.penalised_loglik)) + objective.n_individuals) + objective.noise,
        )

    def take(self, points: Integers) -> "LineSearch":
        return LineSearch(*(values[points] for values in vars(self).values()))

    def has_settled(self, is_flat: Flags, step_length: Floats, rough_step: float) -> Flags:
        """Count another iteration, and return which problems are at an optimum, be it finite or not."""
        self.n_flat_iterations = (self.n_flat_iterations + 1) * is_flat
        is_near = step_length <= rough_step if rough_step else is_flat & (step_length <= SETTLED_STEP)
        return is_near | (self.n_flat_iterations > MAX_FLAT_ITERATIONS)

    def fraction_to_try(self, eta_moved: Floats) -> Floats:
        """Return the multiple of Newton's step to try, if the whole step could move a linear predictor this far."""
        fraction_in_radius = self.trust_radius / np.maximum(eta_moved, 1e-100)
        return np.minimum(self.step_fraction, fraction_in_radius * np.minimum(self.step_fraction, 1.0))

    @np.errstate(invalid="ignore", over="ignore")  # a trial may be so far out that ℓ is not finite
    def judge(self, current: Solution, trial: Solution, step: Tensor, eta_moved: Floats) -> Flags:
        """Return which trials are accepted, and prepare the next."""
        objective, trial_objective, loglik, trial_loglik, slope, score_sum = _read(
            current.penalised_loglik,
            trial.penalised_loglik,
            current.loglik,
            trial.loglik,
            torch.linalg.vecdot(current.score, step),
            trial.score.sum(-1),
        )
        gain = trial_objective - objective
        # The gain if ℓ were linear: the slope's share, and the exact change in the penalty.
        promised_gain = slope + gain - (trial_loglik - loglik)
        accepted = (gain + self.rounding >= SUFFICIENT_GAIN * promised_gain) & np.isfinite(score_sum)

        was_held_back = accepted & (eta_moved > self.trust_radius) & (self.step_fraction >= 1)
        self.trust_radius[was_held_back] *= 2
        # Where the objective curves upward the shifted Newton step is too timid, so it is doubled.
        curves_upward = (gain > promised_gain) & (promised_gain > 1e-6)
        self.step_fraction = np.where(accepted, curves_upward + 1.0, self.step_fraction / BACKTRACKING_DIVISOR)
        return accepted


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
    device = objective.device
    status = np.full(len(current), Status.NOT_CONVERGED, np.int64)
    snapshots: list[tuple[Integers, Solution]] = []  # taken whenever some problems finish

    for _ in range(MAX_ITERATIONS):
        information = concave_in_logits(objective.layout, current, tolerance)
        step, kkt_residual = penalty.newton_step(current.theta, current.score, information)
        step_size = step.abs()
        residual, step_length, eta_moved = _read(
            kkt_residual, step_size.amax(-1), step_size.mul_(objective.eta_per_step).amax(-1)
        )

        # Note which problems have finished, and go on with the others alone.
        settled = search.has_settled(residual <= tolerance, step_length, rough_step)
        is_stuck = (search.step_fraction <= SHORTEST_STEP_FRACTION) | np.isnan(step_length)
        (going_on,) = (~(settled | is_stuck)).nonzero()
        if len(going_on) < len(settled) or not len(settled):
            diverges = step_length[settled] > max(DIVERGING_STEP, rough_step)
            status[search.problem[settled]] = np.where(diverges, Status.DIVERGED, Status.OK)
            if not len(going_on):
                break
            snapshots.append((search.problem, current))
            search = search.take(going_on)
            eta_moved = eta_moved[going_on]
            rows = to_tensor(going_on, device)
            objective = objective.take(rows)
            penalty = penalty.take(rows)
            recorder = recorder.take(rows)
            current = current.take(rows)
            step = step.index_select(0, rows)
            kkt_residual = kkt_residual.index_select(0, rows)

        # Try a step, within the trust radius.
        fraction = search.fraction_to_try(eta_moved)
        if (fraction != 1).any():
            step *= to_tensor(fraction[:, None], device)
        step = fitted_to_wall(objective.layout, current.theta, step)
        trial = Solution.at(objective, penalty, current.theta + step, information=not is_costly)
        accepted = search.judge(current, trial, step, eta_moved)
        if is_costly:
            trial = _with_updated_information(objective, penalty, current, trial, kkt_residual)
        current = trial if accepted.all() else trial.where(to_tensor(accepted, device), current)
        recorder.newton_step(penalty, current, accepted)

    snapshots.append((search.problem, current))
    return replace(_last_states(snapshots), status=to_tensor(status, device))


def _read(*by_point: Tensor) -> Floats:
    """Bring several `(point)` tensors to the host in one transfer, as the rows of an array."""
    return to_array(torch.stack(by_point))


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


def _last_states(snapshots: list[tuple[Integers, Solution]]) -> Solution:
    """Return each problem's last state. The first snapshot holds every problem, and each later one some of them."""
    (all_problems, first), *later = snapshots
    if not later:
        return first
    last_row = all_problems.copy()
    n_rows = len(first)
    for problems, _ in later:
        last_row[problems] = np.arange(n_rows, n_rows + len(problems))
        n_rows += len(problems)
    every_state = Solution.concatenate([solution for _, solution in snapshots])
    return every_state.take(to_tensor(last_row, first.theta.device))
