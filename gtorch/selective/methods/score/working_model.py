"""Fits of the working model, which supply the nuisance parameters at which an efficient score is taken.

The working model has the terms that BIC chooses, and the target's. A weak normal prior keeps its fit finite: it takes
from ℓ half the variance of the linear predictor among individuals, which does not depend on how the terms are coded.
"""

from dataclasses import dataclass

import numpy as np
import torch

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.likelihood.objective import Objective
from gtorch.likelihood.prior import InBases, WithNormalPrior
from gtorch.likelihood.stacked import StackedObjective
from gtorch.optim.penalties.elastic_net import no_penalty
from gtorch.optim.proximal_newton import proximal_newton
from gtorch.optim.solution import Status
from gtorch.selective.methods.score.sharing import consecutive_slices, shared
from gtorch.selective.refit import Submodel

# A Newton step this short is the last, and is taken unchecked: the efficient score is insensitive to what is left.
LAST_STEP = 0.03


@dataclass(frozen=True)
class _Problems:
    """One data set's arguments to `fit_working_models`. A row of `held` is 0 where nothing is held."""

    submodel: Submodel
    starts: Floats
    models: Flags
    held: Floats


def fit_working_models(
    submodel: Submodel, starts: Floats, models: Flags, held: Floats | None = None
) -> tuple[Floats, Flags]:
    """Return each model's fit, and whether it converged. The arguments are `(fit, parameter of the submodel)`.

    With `held`, each fit keeps the combination `held @ θ` at its starting value.
    """
    problems = _Problems(submodel, starts, models, np.zeros_like(starts) if held is None else held)
    return shared(_fit_together, problems, submodel.likelihood)


def _fit_together(data_sets: list[_Problems]) -> list[tuple[Floats, Flags]]:
    """Solve all of these data sets' problems in one batch, on the parameters that any of them has."""
    first = data_sets[0].submodel.likelihood
    device = first.device
    models = np.concatenate([problems.models for problems in data_sets])
    used = np.flatnonzero(models.any(0))
    start = np.concatenate([problems.starts for problems in data_sets])[:, used]
    contrasts = np.concatenate([problems.held for problems in data_sets])[:, used]
    free = models[:, used]
    objective = _with_prior(data_sets, used)

    # Each contrast is held by fixing one parameter, its pivot.
    holding = np.flatnonzero(contrasts.any(-1))
    pivots = np.where(contrasts[holding, 0] != 0, 0, np.abs(contrasts[holding]).argmax(-1))
    free[holding, pivots] = False
    if (np.count_nonzero(contrasts, axis=-1) > 1).any():
        # Change variables, so that the pivot is the contrast itself.
        scaled = contrasts[holding] / contrasts[holding, pivots][:, None]
        start[holding, pivots] = (start[holding] * scaled).sum(-1)
        bases = np.tile(np.eye(len(used)), (len(start), 1, 1))
        bases[holding, pivots] = -scaled
        bases[holding, pivots, pivots] = 1.0
        objective = InBases(objective, to_tensor(bases, device))

    # The score's variance does depend on the random intercepts' standard deviations, so their fits must be exact.
    rough_step = 0.0 if first.groupings else LAST_STEP
    penalty = no_penalty(to_tensor(free, device))
    solution = proximal_newton(objective, penalty, to_tensor(start, device), rough_step=rough_step)
    final = torch.where(solution.status[:, None] == Status.OK, solution.newton_target(penalty), solution.theta)

    theta = np.zeros(models.shape)
    theta[:, used] = to_array(objective.to_theta(final) if isinstance(objective, InBases) else final)
    converged = to_array(solution.status != Status.NOT_CONVERGED).astype(bool) & np.isfinite(theta).all(-1)
    parts = consecutive_slices([len(problems.starts) for problems in data_sets])
    return [(theta[part], converged[part]) for part in parts]


def _with_prior(data_sets: list[_Problems], used: Integers) -> Objective:
    """Return the objective of the parameters `used`, in which each fit has its own data set's likelihood and prior."""
    likelihoods = [problems.submodel.likelihood for problems in data_sets]
    device = likelihoods[0].device
    parameters = to_tensor(used, device)
    precisions = np.array([_prior_precision(problems.submodel)[used[:, None], used] for problems in data_sets])
    if len(data_sets) == 1:
        return WithNormalPrior(likelihoods[0].restricted(parameters), to_tensor(precisions, device))
    n_fits = [len(problems.starts) for problems in data_sets]
    stacked = StackedObjective(likelihoods, n_fits).restricted(parameters)
    return WithNormalPrior(stacked, to_tensor(precisions.repeat(n_fits, 0), device))


def _prior_precision(submodel: Submodel) -> Floats:
    """Return the covariance of the columns, on the slopes. They are centred, so it is their Gram matrix."""
    layout = submodel.likelihood.layout
    slopes = slice(1, layout.coefficients.stop)
    precision = np.zeros((layout.size, layout.size))
    precision[slopes, slopes] = submodel.gram[slopes, slopes]
    return precision
