"""Fits of the working model, which supply the nuisance parameters at which an efficient score is taken.

The working model has the terms that BIC chooses, and the target's. A weak normal prior keeps its fit finite: it takes
from ℓ half the variance of the linear predictor among individuals, which does not depend on how the terms are coded.
"""

import numpy as np
import torch
from torch import Tensor

from gtorch.arraytypes import Flags, Floats
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.likelihood.objective import Likelihood
from gtorch.likelihood.prior import WithNormalPrior
from gtorch.optim.penalties.elastic_net import no_penalty
from gtorch.optim.proximal_newton import proximal_newton
from gtorch.optim.solution import Status
from gtorch.selective.refit import Submodel

# A Newton step this short is the last, and is taken unchecked: the efficient score is insensitive to what is left.
LAST_STEP = 0.03


def fit_working_models(
    submodel: Submodel, starts: Floats, models: Flags, held: Floats | None = None
) -> tuple[Floats, Flags]:
    """Return each model's fit, and whether it converged. The arguments are `(fit, parameter of the submodel)`.

    With `held`, each fit keeps the combination `held @ θ` at its starting value. Either each row of `held` is a single
    parameter, or all of the rows are the same.
    """
    used = np.asarray(models.any(0))
    likelihood = Submodel(submodel.likelihood, used).likelihood
    device = likelihood.device
    precision = _prior_precision(likelihood)
    start = starts[:, used]
    free = models[:, used]
    to_theta = np.eye(used.sum())

    if held is not None:
        contrasts = held[:, used]
        has_intercept = contrasts[0, 0] != 0
        pivots = np.zeros(len(contrasts), np.int64) if has_intercept else np.abs(contrasts).argmax(-1)
        free[np.arange(len(free)), pivots] = False
        if np.count_nonzero(contrasts[0]) > 1:
            # Change variables, so that the pivot parameter is the contrast itself.
            pivot = int(pivots[0])
            contrast = contrasts[0] / contrasts[0, pivot]
            likelihood = likelihood.with_contrast(pivot, to_tensor(contrast, device))
            start[:, pivot] = start @ contrast
            to_theta[pivot] = -contrast
            to_theta[pivot, pivot] = 1.0
            precision = to_tensor(to_theta.T @ to_array(precision) @ to_theta, device)

    # The score's variance does depend on the random intercepts' standard deviations, so their fits must be exact.
    rough_step = 0.0 if likelihood.groupings else LAST_STEP
    penalty = no_penalty(to_tensor(free, device))
    objective = WithNormalPrior(likelihood, precision)
    solution = proximal_newton(objective, penalty, to_tensor(start, device), rough_step=rough_step)
    final = torch.where(solution.status[:, None] == Status.OK, solution.newton_target(penalty), solution.theta)

    theta = np.zeros_like(starts)
    theta[:, used] = to_array(final) @ to_theta.T
    converged = to_array(solution.status != Status.NOT_CONVERGED).astype(bool) & np.isfinite(theta).all(-1)
    return theta, converged


def _prior_precision(likelihood: Likelihood) -> Tensor:
    """Return the covariance of the columns, on the slopes. They are centred, so it is their Gram matrix."""
    layout = likelihood.layout
    slopes = slice(1, layout.coefficients.stop)
    precision = likelihood.zeros(layout.size, layout.size)
    precision[slopes, slopes] = likelihood.design.gram()[slopes, slopes]
    return precision
