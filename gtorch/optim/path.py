"""The regularisation path: the fit at every λ of a grid."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.likelihood.blocks.gibbs.algorithm import DRAWS, REFERENCES
from gtorch.likelihood.monte_carlo import resample
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.likelihood.objective import Likelihood
from gtorch.optim.batched import solve
from gtorch.optim.em import warm_up
from gtorch.optim.identifiability import InformationOn, path_status
from gtorch.optim.local_optima import OptimumSearch, Starts
from gtorch.optim.look_ahead import solve_ahead, suits_looking_ahead
from gtorch.optim.null_model import NullFit, best_common_risk_point, common_risk_points, default_grid, fit_null
from gtorch.optim.penalties.elastic_net import no_penalty
from gtorch.optim.penalties.penalty import Penalty
from gtorch.optim.problem import Problem, with_lower_order_terms
from gtorch.optim.recorder import NO_RECORDER, Recorder, Step, Trace
from gtorch.optim.screening import MAX_UNSCREENED, needs_screening, solve_screened, with_zeros_elsewhere
from gtorch.optim.separation import Separation
from gtorch.optim.solution import DIVERGING_STEP, Solution, Status
from gtorch.optim.solvers import NEWTON_STEPS, SOLVERS, Solver
from gtorch.progress import progress

# Several λ are solved together, up to this many rows × parameters × λ. Past that, warm starts save more than a batch.
MAX_WAVE_NUMBERS = 2**20
MAX_SCREENED_WAVE = 5
# A grid that ends high is also approached from below: from an unreported fit at this share of its last λ.
AUXILIARY_LAM_SHARE = 0.4
MAX_GRID_EXTENSIONS = 3
# The Monte Carlo likelihood is drawn this many times, each nearer the fits. Only the last round takes every draw.
SAMPLING_ROUNDS = 3


@dataclass(frozen=True)
class Path:
    """The fits at falling values of λ, as arrays that lead with λ.

    Attributes
    ----------
    theta, score, active
        `(lam, parameter)`: the fit, the score of ℓ there, and which parameters are in the model.
    loglik, kkt, status
        ℓ without the penalty, the KKT residual, and a `Status` code.
    multiple_optima
        Whether another local optimum was seen.
    information
        `(lam, parameter, parameter)`, if the solver had it exactly.
    separations
        By index of λ, for the fits in which some terms are infinite.
    solved_by
        The steps that were taken, in words. It is empty if no solver ran.
    trace
        The iterations, if the problem's recorder kept them.
    """

    lam: Floats
    theta: Floats
    score: Floats
    active: Flags
    loglik: Floats
    kkt: Floats
    status: Integers
    multiple_optima: Flags
    information: Floats | None = None
    separations: dict[int, Separation] = field(default_factory=dict)
    solved_by: str = ""
    trace: Trace | None = None

    @classmethod
    def failed(cls, lam: Floats, n_parameters: int, status: Status) -> "Path":
        shape = (len(lam), n_parameters)
        return cls(
            lam=lam,
            theta=np.full(shape, np.nan),
            score=np.full(shape, np.nan),
            active=np.zeros(shape, bool),
            loglik=np.full(len(lam), np.nan),
            kkt=np.full(len(lam), np.nan),
            status=np.full(len(lam), status),
            multiple_optima=np.zeros(len(lam), bool),
        )

    @property
    def usable(self) -> Flags:
        return self.status <= Status.NOTHING_SELECTED

    def limiting_theta(self) -> Floats:
        """Return `theta`, with infinite terms so far out that they give the risks to which they tend."""
        theta = self.theta.copy()
        for index, separation in self.separations.items():
            theta[index] = separation.limit(theta[index])
        return theta

    def criterion(self, cost: float) -> Floats:
        """Return −2ℓ + cost × the number of parameters in the model, as in AIC and BIC. A failed fit's is infinite."""
        return np.where(self.usable, -2 * self.loglik + cost * self.active.sum(-1), np.inf)

    def out_of_basis(self, basis: Floats, hierarchy: Flags | None = None) -> "Path":
        """From a path in φ to the one in θ = `basis` @ φ."""
        inverse = np.linalg.inv(basis)
        separations = {
            index: Separation(basis @ separation.directions, basis @ separation.heading)
            for index, separation in self.separations.items()
        }
        return replace(
            self,
            theta=self.theta @ basis.T,
            score=self.score @ inverse,
            active=with_lower_order_terms(self.active, hierarchy),
            information=None if self.information is None else inverse.T @ self.information @ inverse,
            separations=separations,
            trace=None if self.trace is None else replace(self.trace, theta=self.trace.theta @ basis.T),
        )


def solve_path(problem: Problem, lam: Floats | None) -> Path:
    """Fit at these λ, which are in falling order, or else on the default grid."""
    if problem.basis is not None:
        return solve_path(problem.in_basis(), lam).out_of_basis(to_array(problem.basis), problem.hierarchy)

    problem = problem.with_noise_in_likelihood()
    if lam is not None:
        return _solve_grid(problem, fit_null(problem, maximise=bool(lam.any())), lam)

    null = fit_null(problem)
    path = _solve_grid(problem, null, default_grid(problem, null))
    for _ in range(MAX_GRID_EXTENSIONS):
        # The grid should begin with nothing selected, but above `lam_max` another optimum may beat the null model.
        if path.status[0] != Status.OK:
            break
        path = _solve_grid(problem, null, np.geomspace(2 * path.lam[0], path.lam[-1], len(path.lam)))
    return path


def solve_without_selection(problem: Problem) -> Path:
    """Maximise an objective that needs no λ, such as Firth's. The path's `loglik` is of the blocks alone."""
    likelihood = problem.likelihood
    penalty = problem.penalty(likelihood.zeros(1))
    recorder = problem.recorder.begin(likelihood, 1)
    solution = solve(likelihood, penalty, best_common_risk_point(likelihood)[None], recorder=recorder)
    return Path(
        lam=np.zeros(1),
        theta=to_array(solution.theta),
        score=to_array(solution.score),
        active=np.ones((1, likelihood.layout.size), bool),
        loglik=to_array(likelihood.loglik_of_all_blocks(solution.theta)),
        kkt=to_array(penalty.kkt_residual(solution.theta, solution.score)),
        status=to_array(solution.status).astype(np.int64),
        multiple_optima=np.zeros(1, bool),
        solved_by=NEWTON_STEPS,
        trace=recorder.trace(1),
    )


def solve_sampled_path(problem: Problem, lam: Floats | None, seed: int) -> Path:
    """Alternate Gibbs sampling and fitting, so that the last draws are made near the fits that they serve."""
    likelihood = problem.likelihood
    generator = torch.Generator("cpu").manual_seed(seed)
    references = common_risk_points(likelihood, np.geomspace(0.003, 0.2, REFERENCES))
    for n_draws in [DRAWS // 4] * (SAMPLING_ROUNDS - 1) + [DRAWS]:
        resample(likelihood, references, generator, n_draws)
        path = solve_path(problem, lam)
        fits = to_tensor(path.theta[path.usable], likelihood.device)
        if not len(fits):
            continue
        evenly_spaced = np.linspace(0, len(fits) - 1, REFERENCES).round().astype(int)
        references = fits[evenly_spaced.tolist()]
        # Intervals are centred on refits, which lie beyond the path's end.
        refit = solve(likelihood, no_penalty(fits[-1:] != 0), fits[-1:])
        if refit.status[0] == Status.OK:
            references = torch.cat([references[:-1], refit.theta])
    return path


def keeps_a_term_at(problem: Problem, path: Path, lam: float) -> bool:
    """Whether a fit at this λ selects any term, when it starts from the nearest fit of the path at or below it."""
    row = int(np.argmax(path.lam <= lam))
    if path.status[row] != Status.OK:
        return False

    device = problem.likelihood.device
    start = to_tensor(path.theta[row], device)
    if problem.basis is not None:
        start = torch.linalg.solve(problem.basis, start)
        problem = problem.in_basis()
    problem = problem.with_noise_in_likelihood()
    if needs_screening(problem):
        in_model = ((start != 0) | (problem.l1 == 0)).nonzero()[:, 0]
        start = start[in_model]
        problem = problem.restricted(in_model)
    solver = SOLVERS[problem.solver].off_path
    solution = solver(problem.likelihood, problem.penalty(to_tensor(np.array([lam]), device)), start[None])
    return bool(((solution.theta[0] != 0) & (problem.l1 > 0)).any())


def _solve_grid(problem: Problem, null: NullFit, lam: Floats) -> Path:
    """Go down the grid, look for other optima, and judge each fit."""
    likelihood = problem.likelihood
    # Where all of the grid is one wave, the auxiliary λ rides along with it.
    is_one_wave = _wave_size(likelihood) > len(lam) and not needs_screening(problem)
    auxiliary_lam = _auxiliary_lam(null, lam) if is_one_wave else []
    recorder = problem.recorder.begin(likelihood, len(lam) + len(auxiliary_lam))
    with progress("Fitting", len(lam) + 1) as advance:
        extended_penalty = problem.penalty(to_tensor(np.r_[lam, auxiliary_lam], likelihood.device))
        descent = _descend(problem, null, extended_penalty, advance, recorder)
        auxiliary_fit = descent[len(lam) :] if auxiliary_lam else None
        solution, has_several, information = _search_for_optima(problem, null, lam, descent[: len(lam)], auxiliary_fit)

    penalty = extended_penalty[: len(lam)]
    recorder.take(slice(len(lam))).arrive(Step.RESTART, penalty, solution)
    status, separations = path_status(likelihood, penalty, solution, information)
    active = to_array(penalty.selected(solution.theta)).astype(bool)
    is_empty = ~(active & (to_array(problem.l1) > 0)).any(-1) & (lam > 0)
    information_is_exact = solution.information.numel() > 0 and not likelihood.is_costly
    return Path(
        lam=lam,
        theta=to_array(solution.theta),
        score=to_array(solution.score),
        active=active,
        loglik=to_array(solution.loglik),
        kkt=to_array(penalty.kkt_residual(solution.theta, solution.score)),
        status=np.where((status == Status.OK) & is_empty, Status.NOTHING_SELECTED, status),
        multiple_optima=to_array(has_several).astype(bool),
        information=to_array(solution.information) if information_is_exact else None,
        separations=separations,
        solved_by=_describe_steps(problem),
        trace=recorder.trace(len(lam)),
    )


def _begins_with_em_step(problem: Problem) -> bool:
    """Whether the path begins with one EM step from the null model, whichever solver then takes over."""
    return problem.penalty_at_lam_1.is_lasso and not problem.likelihood.layout.n_random_sds


def _describe_steps(problem: Problem) -> str:
    description = SOLVERS[problem.solver].description
    if description == NEWTON_STEPS and _begins_with_em_step(problem):
        return f"one EM step by proximal Adam, then {description}"
    return description


def _auxiliary_lam(null: NullFit, lam: Floats) -> list[float]:
    """Return a smaller λ from which to climb back up, if the grid ends near the null model."""
    if lam[-1] > AUXILIARY_LAM_SHARE * null.lam_max > 0:
        return [AUXILIARY_LAM_SHARE * min(lam[-1], null.lam_max)]
    return []


def _wave_size(likelihood: Likelihood) -> int:
    """Return how many λ are solved together."""
    n_parameters = likelihood.layout.size
    numbers_per_lam = likelihood.n_passes * likelihood.design.n_rows * min(n_parameters, MAX_UNSCREENED)
    size = max(1, MAX_WAVE_NUMBERS // numbers_per_lam)
    if n_parameters > MAX_UNSCREENED:
        return min(size, MAX_SCREENED_WAVE)
    return 1 if likelihood.is_costly else size


def _descend(
    problem: Problem, null: NullFit, penalty: Penalty, advance: Callable[[int], None], recorder: Recorder
) -> Solution:
    """Go down the grid in waves of λ, each starting from the last sound fit before it."""
    likelihood = problem.likelihood
    solver = SOLVERS[problem.solver].on_path
    is_screened = needs_screening(problem)
    wave_size = _wave_size(likelihood)
    suits_em = _begins_with_em_step(problem)

    last_sound = null.solution
    # The EM step needs the information only for nuisance parameters, but a later wave may start here too.
    needs_information = likelihood.layout.n_nuisance > 0 or wave_size < len(penalty)
    if needs_information and not is_screened and not last_sound.information.numel():
        last_sound = Solution.at(likelihood, penalty[:1], last_sound.theta)

    waves: list[Solution] = []
    solved_ahead: list[Solution] = []
    for first in range(0, len(penalty), wave_size):
        if len(waves) == 1 and suits_looking_ahead(problem):
            solved_ahead = solve_ahead(likelihood, penalty[first:], last_sound, wave_size)
        wave_penalty = penalty[first : first + wave_size]
        if solved_ahead:
            wave = solved_ahead.pop(0)
        else:
            wave_recorder = recorder.take(slice(first, first + wave_size))
            start = last_sound.repeated(len(wave_penalty)).as_start_for(wave_penalty)
            wave_solver: Solver = partial(_after_em_step, solver) if first == 0 and suits_em else solver
            if is_screened:
                wave = solve_screened(wave_solver, likelihood, wave_penalty, start.theta, start.score, wave_recorder)
            else:
                wave = wave_solver(likelihood, wave_penalty, start, recorder=wave_recorder)
        waves.append(wave)
        if wave.status[-1] == Status.OK:
            last_sound = wave[-1:]
        advance(len(wave_penalty))
    return Solution.concatenate(waves)


def _after_em_step(
    solver: Solver,
    likelihood: Likelihood,
    penalty: Penalty,
    start: Tensor | Solution,
    rough_step: float = 0.0,
    recorder: Recorder = NO_RECORDER,
) -> Solution:
    """Solve after one EM step from a start that all λ share. Those at which it is already an optimum stay there."""
    if not isinstance(start, Solution):
        start = Solution.at(likelihood, penalty[:1], start[:1]).repeated(len(start)).as_start_for(penalty)
    recorder.arrive(Step.START, penalty, start)
    should_move = (start.score.abs() > penalty.l1)[:, 1:].any(-1)
    theta = torch.where(should_move[:, None], warm_up(likelihood, penalty, start), start.theta)
    recorder.em_step(likelihood, penalty, theta, should_move)
    return solver(likelihood, penalty, theta, rough_step, recorder)


def _search_for_optima(
    problem: Problem, null: NullFit, lam: Floats, descent: Solution, auxiliary_fit: Solution | None
) -> tuple[Solution, Tensor, InformationOn]:
    """Approach each λ from elsewhere too. Return the best fits, which λ have several optima, and the information."""
    likelihood = problem.likelihood
    solver = SOLVERS[problem.solver].on_path
    grid = to_tensor(lam, likelihood.device)

    if not needs_screening(problem):
        every_parameter = torch.arange(likelihood.layout.size, device=likelihood.device)
        if len(lam) == 1 and lam[0] == 0:  # there is no other side to come from
            has_several = torch.zeros_like(descent.status, dtype=torch.bool)
            return descent, has_several, InformationOn(every_parameter, descent.information)
        search = OptimumSearch(solver, likelihood, problem.penalty(grid), descent)
        search.run(_further_starts(problem, null, null.theta, lam, descent, auxiliary_fit))
        return search.best, search.has_several, InformationOn(every_parameter, search.best.information)

    # With many columns, search among those that were selected or that came nearest to entering first.
    in_play = (descent.theta != 0).any(0) | (problem.l1 == 0) | bool(lam[-1] == 0)
    entry_lam = null.score.abs() / problem.l1.clamp(min=1e-300)
    in_play[entry_lam.topk(MAX_UNSCREENED // 2).indices] = True
    parameters = in_play.nonzero()[:, 0]
    smaller = problem.restricted(parameters)
    penalty = smaller.penalty(grid)
    fits = replace(Solution.at(smaller.likelihood, penalty, descent.theta[:, parameters]), status=descent.status)
    search = OptimumSearch(solver, smaller.likelihood, penalty, fits)
    search.run(_further_starts(smaller, null, null.theta[parameters], lam, fits, auxiliary_fit))

    # A better optimum must meet the KKT conditions on every column too.
    improved = (search.best.theta != fits.theta).any(-1).nonzero()[:, 0]
    if len(improved):
        theta = with_zeros_elsewhere(search.best.theta[improved], parameters, likelihood.layout.size)
        checked = solve_screened(solver, likelihood, problem.penalty(grid[improved]), theta, torch.zeros_like(theta))
        descent.put(improved, checked)
    return descent, search.has_several, InformationOn(parameters, search.best.information)


def _further_starts(
    problem: Problem, null: NullFit, null_theta: Tensor, lam: Floats, fits: Solution, auxiliary_fit: Solution | None
) -> Starts:
    """Return the null model, wherever it is a local optimum that the descent left; and a fit from below the grid."""
    likelihood = problem.likelihood
    grid = to_tensor(lam, likelihood.device)
    has_selection = ((fits.theta != 0) & (problem.l1 > 0)).any(-1)
    lam_index = ((grid >= null.lam_max) & has_selection).nonzero()[:, 0]
    starts = Starts(fits[:0], lam_index)
    if len(lam_index):
        at_null = Solution.at(likelihood, problem.penalty(grid[:1]), null_theta[None])
        starts = Starts(at_null.repeated(len(lam_index)), lam_index)

    auxiliary_lam = _auxiliary_lam(null, lam)
    if auxiliary_fit is None and auxiliary_lam:
        penalty = problem.penalty(grid.new_tensor(auxiliary_lam))
        start = fits[-1:].as_start_for(penalty) if fits.status[-1] == Status.OK else null_theta[None]
        auxiliary_fit = SOLVERS[problem.solver].off_path(likelihood, penalty, start, rough_step=DIVERGING_STEP)
    if auxiliary_fit is not None and auxiliary_fit.status[0] == Status.OK:
        starts = starts.joined(Starts(auxiliary_fit, lam_index.new_full((1,), len(lam) - 1)))
    return starts
