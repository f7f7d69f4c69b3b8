"""The null model, which has no penalised term, and the default grid of λ that it suggests."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from gtorch.arraytypes import Floats
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.likelihood.objective import Likelihood
from gtorch.optim.penalties.elastic_net import no_penalty
from gtorch.optim.problem import Problem
from gtorch.optim.randomization import Randomization
from gtorch.optim.screening import needs_screening
from gtorch.optim.solution import DIVERGING_STEP, Solution, Status
from gtorch.optim.solvers import SOLVERS

GRID_SIZE = 25
# A fit starts from the best of these common risks.
TRIAL_RISKS = np.array([1e-5, 1e-4, 1e-3, 0.005, 0.02, 0.05, 0.12, 0.3, 0.6, 0.9])
# A log-likelihood within this of the best is about as good: roughly a 95% likelihood interval.
NEARLY_BEST = 2.0
# The default grid ends where noise alone would select a term for every two positives, but within these bounds.
FEWEST_TOLERATED_TERMS = 10
MOST_TOLERATED_TERMS = 100
# However few the columns, it goes no lower than this many standard deviations of the score: little is shrunk there.
LOWEST_Z = 0.1
# Columns may differ in their noise. The end is set by this quantile, so that nearly all of them can enter.
QUIET_COLUMN_QUANTILE = 0.1
# It starts a little above the λ at which the first term enters, and no lower than a score that noise seldom reaches.
TOP_MARGIN = 1.05
HIGHEST_Z = 4


@dataclass(frozen=True)
class NullFit:
    """The null model's fit, as one point in all of the parameters.

    Below `lam_max`, the KKT conditions fail there. The solution has its information only if that is cheap.
    """

    solution: Solution
    lam_max: float

    @property
    def theta(self) -> Tensor:
        return self.solution.theta[0]

    @property
    def score(self) -> Tensor:
        return self.solution.score[0]


def common_risk_points(likelihood: Likelihood, risks: Floats) -> Tensor:
    """Return θ with everyone at about each of these risks, `(risk, parameter)`."""
    theta = likelihood.zeros(len(risks), likelihood.layout.size)
    theta[:, 0] = to_tensor(likelihood.link.eta_of_risk(risks), likelihood.device) - likelihood.design.mean_offset
    theta[:, likelihood.layout.nuisance] = likelihood.start
    return theta


def best_common_risk_point(likelihood: Likelihood) -> Tensor:
    trials = common_risk_points(likelihood, TRIAL_RISKS)
    return trials[likelihood.evaluate(trials).loglik.argmax()]


def fit_null(problem: Problem, maximise: bool = True) -> NullFit:
    """Fit the unpenalised coefficients. Ancillary parameters stay at their starts: often only covariates identify them.

    If that fit diverges, every score vanishes there, so the highest common risk that is nearly as good as the best
    stands in for it. So it does if there is no need to `maximise`.
    """
    likelihood = problem.likelihood
    unpenalised = (problem.l1 == 0).nonzero()[:, 0]
    null_likelihood = likelihood.restricted(unpenalised)
    trials = common_risk_points(null_likelihood, TRIAL_RISKS)
    if likelihood.is_costly or likelihood.n_passes > 1:
        trial_loglik = _loglik_near_peak(null_likelihood, trials)
    else:
        trial_loglik = null_likelihood.loglik_of_all_blocks(trials)

    nearly_best = (trial_loglik >= trial_loglik.max() - NEARLY_BEST).nonzero()[:, 0]
    null_theta = trials[nearly_best[-1]]
    if maximise:
        is_coefficient = (
            torch.arange(len(unpenalised), device=likelihood.device) < null_likelihood.layout.n_coefficients
        )
        start = trials[trial_loglik.argmax()][None]
        solve = SOLVERS[problem.solver].off_path
        maximum = solve(null_likelihood, no_penalty(is_coefficient[None]), start, rough_step=DIVERGING_STEP)
        if maximum.status[0] == Status.OK:
            null_theta = maximum.theta[0]

    theta = likelihood.zeros(1, likelihood.layout.size)
    theta[0, unpenalised] = null_theta
    information_is_cheap = not needs_screening(problem) and not likelihood.is_costly
    solution = Solution.at(likelihood, problem.penalty(likelihood.zeros(1)), theta, information_is_cheap)
    entry_lam = problem.penalty_at_lam_1.entry_ratio(solution.score)
    return NullFit(solution, lam_max=float(entry_lam.max()))


def randomized(problem: Problem, scale: float, seed: int) -> Problem:
    """Return the problem with noise on its score, of `scale` standard deviations under the null model."""
    randomization = Randomization.at(problem.likelihood, fit_null(problem).theta, to_array(problem.l1), scale, seed)
    return replace(problem, randomization=randomization, perturbation=randomization.perturbation(problem.likelihood))


def _loglik_near_peak(likelihood: Likelihood, trials: Tensor) -> Tensor:
    """Return ℓ at the trials, from the middle outward until it has clearly fallen. The others get −∞."""
    loglik = likelihood.zeros(len(trials)) - torch.inf
    middle = len(trials) // 2
    for outward in (range(middle, len(trials)), range(middle - 1, -1, -1)):
        for trial in outward:
            loglik[trial] = likelihood.loglik_of_all_blocks(trials[trial, None])[0]
            if loglik[trial] < loglik.max() - NEARLY_BEST:
                break
    return loglik


def default_grid(problem: Problem, null: NullFit) -> Floats:
    """Return a geometric grid from where nothing is selected down to where λ is small beside the score's own noise.

    With many columns it stops before noise alone would select more of them than the data can carry. The ends are
    rounded to powers of √2, so that the grid, which selective inference takes as fixed, seldom moves with the results.
    """
    layout = problem.likelihood.layout
    l1 = to_array(problem.l1)
    penalised = l1 > 0
    score_sd = torch.nn.functional.pad(problem.likelihood.score_sd(null.theta), (0, layout.n_nuisance))
    noise_size = to_array(problem.sizes(score_sd))[penalised]
    root_group_size = to_array(problem.sizes(torch.ones_like(score_sd)))[penalised]
    # The λ at which each null covariate would enter if its score were one standard deviation.
    noise_lam = noise_size.clip(min=1e-3) / l1[penalised]

    # A standardised column's score has a variance of about the number of positives.
    effective_positives = np.median((noise_size / root_group_size).clip(min=1e-3)) ** 2
    tolerated_terms = np.clip(effective_positives / 2, FEWEST_TOLERATED_TERMS, MOST_TOLERATED_TERMS)
    entry_probability = min(0.5, tolerated_terms / (2 * len(noise_lam)))  # in each tail
    lowest_z = max(LOWEST_Z, -ndtri(entry_probability))

    largest = max(TOP_MARGIN * null.lam_max, HIGHEST_Z * noise_lam.max())
    smallest = lowest_z * np.quantile(noise_lam, QUIET_COLUMN_QUANTILE)
    rounded_largest = 2 ** (np.ceil(2 * np.log2(largest)) / 2)
    rounded_smallest = 2 ** (np.round(2 * np.log2(smallest)) / 2)
    return np.geomspace(rounded_largest, rounded_smallest, GRID_SIZE)
