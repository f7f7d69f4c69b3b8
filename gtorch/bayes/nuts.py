"""The No-U-Turn sampler (NUTS), with multinomial sampling along each trajectory.

A trajectory of leapfrog steps doubles, forwards or backwards at random, until its ends turn towards each other. The
next draw is one of its points, chosen by their densities.

A chain never calls the posterior. It is a generator, which yields each position whose density it needs and is sent the
answer. So the positions of several chains can be evaluated as one batch, though their trajectories differ in length.
Pyro's NUTS cannot do that, and its bookkeeping in torch costs as much as the likelihood of a thousand people.
"""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from gtorch.arraytypes import Floats
from gtorch.bayes.tuning import StepSizeTuner, mass_matrix_windows, matching_scale
from gtorch.errors import GtorchError

# A trajectory doubles at most this often, which bounds the time of a draw.
MAX_DOUBLINGS = 10
# A trajectory has diverged once its energy has risen by this much.
MAX_ENERGY_ERROR = 1000
# So many starts are tried before the posterior is taken to have no density there.
MAX_STARTS = 100
# The search for a first step size halves or doubles it, at most this often, until one step's acceptance crosses this.
MAX_STEP_SIZE_TRIALS = 40
TRIAL_ACCEPTANCE = 0.8


class Point(NamedTuple):
    """A position, with the log density there and its gradient."""

    position: Floats
    log_density: float
    score: Floats


Result = TypeVar("Result")
# A computation that yields positions, and is sent the `Point` at each.
Asking = Generator[Floats, Point, Result]


class State(NamedTuple):
    """A point with a momentum. Momenta are in the coordinates in which the mass matrix is the identity."""

    point: Point
    momentum: Floats

    @property
    def energy(self) -> float:
        return float(self.momentum @ self.momentum) / 2 - self.point.log_density


class Trajectory(NamedTuple):
    """Consecutive states, which grow from `last`. `log_weight` is log Σ exp(−energy error) over them."""

    first: State
    last: State
    proposal: Point
    log_weight: float
    total_momentum: Floats
    has_turned: bool = False


@dataclass
class Transition:
    """The record of one iteration."""

    initial_energy: float
    n_steps: int = 0
    total_acceptance: float = 0.0
    diverged: bool = False


class Chain:
    """One chain. Running `sample` fills `positions` `(draw, parameter)` and `diverged` `(draw)`."""

    def __init__(self, centre: Floats, draws: int, warmup: int, rng: np.random.Generator) -> None:
        self.centre = centre
        self.warmup = warmup
        self.rng = rng
        self.positions = np.empty((draws, len(centre)))
        self.diverged = np.zeros(draws, bool)
        self.step_size = 1.0
        self.scale = np.ones(len(centre))  # L, or its diagonal, where L Lᵀ is the inverse mass matrix

    def sample(self, advance: Callable[[int], None]) -> Asking[None]:
        """Warm up and then draw, and `advance` a progress bar at each iteration."""
        point = yield from self._start()
        point = yield from self._warm_up(point, advance)
        for draw in range(len(self.positions)):
            point, transition = yield from self._iterate(point)
            self.positions[draw] = point.position
            self.diverged[draw] = transition.diverged
            advance(1)

    def _start(self) -> Asking[Point]:
        """Return a point within ±½ of the centre, so that chains begin apart."""
        for _ in range(MAX_STARTS):
            point = yield self.centre + self.rng.uniform(-0.5, 0.5, len(self.centre))
            if math.isfinite(point.log_density) and np.isfinite(point.score).all():
                return point
        raise GtorchError("The posterior has no finite density where the chains begin. Check the priors and protocol.")

    def _warm_up(self, point: Point, advance: Callable[[int], None]) -> Asking[Point]:
        window_ending_at = {window[-1]: window for window in mass_matrix_windows(self.warmup)}
        positions = np.empty((self.warmup, len(self.centre)))
        scores = np.empty_like(positions)
        tuner = yield from self._restart_step_size(point)
        for iteration in range(self.warmup):
            point, transition = yield from self._iterate(point)
            positions[iteration] = point.position
            scores[iteration] = point.score
            self.step_size = tuner.update(transition.total_acceptance / transition.n_steps)
            if iteration in window_ending_at:
                window = window_ending_at[iteration]
                scale = matching_scale(positions[window], scores[window])
                if scale is not None:
                    self.scale = scale
                    tuner = yield from self._restart_step_size(point)
            advance(1)
        self.step_size = tuner.tuned
        return point

    def _restart_step_size(self, point: Point) -> Asking[StepSizeTuner]:
        """Find a step size of the right order, and return a tuner that begins there."""
        was_too_small = None
        for _ in range(MAX_STEP_SIZE_TRIALS):
            state = self._with_momentum(point)
            moved = yield from self._leapfrog(state, self.step_size)
            is_too_small = state.energy - moved.energy > math.log(TRIAL_ACCEPTANCE)
            if was_too_small is not None and is_too_small != was_too_small:
                break
            was_too_small = is_too_small
            self.step_size *= 2 if is_too_small else 0.5
        return StepSizeTuner(self.step_size)

    def _with_momentum(self, point: Point) -> State:
        return State(point, self.rng.standard_normal(len(self.centre)))

    def _leapfrog(self, state: State, step: float) -> Asking[State]:
        momentum = state.momentum + step / 2 * _times(self.scale.T, state.point.score)
        point = yield state.point.position + step * _times(self.scale, momentum)
        return State(point, momentum + step / 2 * _times(self.scale.T, point.score))

    def _iterate(self, point: Point) -> Asking[tuple[Point, Transition]]:
        """Return the next draw."""
        state = self._with_momentum(point)
        transition = Transition(state.energy)
        trajectory = Trajectory(state, state, point, 0.0, state.momentum)
        step = self.step_size
        for depth in range(MAX_DOUBLINGS):
            if self.rng.random() < 0.5:
                step = -step
                trajectory = Trajectory(trajectory.last, trajectory.first, *trajectory[2:])
            extension = yield from self._extend(trajectory.last, step, depth, transition)
            if extension is None:
                break
            trajectory = self._join(trajectory, extension, favour_later=True)
            if trajectory.has_turned:
                break
        return trajectory.proposal, transition

    def _extend(self, state: State, step: float, depth: int, transition: Transition) -> Asking[Trajectory | None]:
        """Return the 2^depth states after `state`, or None if they diverge or turn."""
        if depth == 0:
            moved = yield from self._leapfrog(state, step)
            energy_error = moved.energy - transition.initial_energy
            transition.n_steps += 1
            if not math.isfinite(energy_error) or energy_error > MAX_ENERGY_ERROR:
                transition.diverged = True
                return None
            transition.total_acceptance += math.exp(min(0.0, -energy_error))
            return Trajectory(moved, moved, moved.point, -energy_error, moved.momentum)
        earlier = yield from self._extend(state, step, depth - 1, transition)
        if earlier is None:
            return None
        later = yield from self._extend(earlier.last, step, depth - 1, transition)
        if later is None:
            return None
        joined = self._join(earlier, later, favour_later=False)
        return None if joined.has_turned else joined

    def _join(self, earlier: Trajectory, later: Trajectory, *, favour_later: bool) -> Trajectory:
        """Join two halves, and choose one's proposal by their weights.

        When the earlier half holds the current draw, favouring the later one is valid too, and moves further.
        """
        log_weight = float(np.logaddexp(earlier.log_weight, later.log_weight))
        log_chance = later.log_weight - (earlier.log_weight if favour_later else log_weight)
        chosen = later if self.rng.random() < math.exp(min(0.0, log_chance)) else earlier
        total_momentum = earlier.total_momentum + later.total_momentum
        # The last two checks catch a turn at the join, which the ends miss if they have come full circle.
        has_turned = (
            _turns(earlier.first, later.last, total_momentum)
            or _turns(earlier.first, later.first, earlier.total_momentum + later.first.momentum)
            or _turns(earlier.last, later.last, later.total_momentum + earlier.last.momentum)
        )
        return Trajectory(earlier.first, later.last, chosen.proposal, log_weight, total_momentum, has_turned)


def _turns(first: State, last: State, total_momentum: Floats) -> bool:
    """Whether going on from either end would bring the ends closer."""
    return bool(first.momentum @ total_momentum <= 0 or last.momentum @ total_momentum <= 0)


def _times(matrix: Floats, vector: Floats) -> Floats:
    """Multiply by a matrix, which may be given as its diagonal."""
    return matrix * vector if matrix.ndim == 1 else matrix @ vector
