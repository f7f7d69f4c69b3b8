"""One-sided profile-likelihood intervals, for targets whose estimates are infinite because of separation.

The likelihood rises for ever along a direction of separation, so such a target has a sign and only one finite limit:
where twice the drop in the profile likelihood reaches a χ² quantile. That limit does not allow for selection.
"""

import numpy as np

from gtorch.arraytypes import Floats
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.optim.penalties.elastic_net import no_penalty
from gtorch.optim.profile_likelihood import Profile
from gtorch.optim.proximal_newton import proximal_newton
from gtorch.optim.solution import DIVERGING_STEP
from gtorch.selective.method import Limits
from gtorch.selective.refit import LocalFit, Submodel

# The most that one stride of the search moves anyone's linear predictor. Longer ones are fewer, but start fits worse.
STRIDE = 1.5


def one_sided_intervals(fit: LocalFit, weights: Floats, level: float, p_values: bool) -> tuple[Floats, Limits]:
    """Return the estimates (±∞) and limits of the targets `weights @ θ`, which are not finite at this fit.

    A target whose sign the data leave open gets the estimate NaN, and the whole line.
    """
    assert fit.separation is not None
    submodel = Submodel(fit.submodel.likelihood, np.isin(fit.submodel.used, fit.kept))
    likelihood = submodel.likelihood
    device = likelihood.device
    coefficients = likelihood.layout.coefficients

    free = np.ones(len(fit.kept), bool)
    start = to_tensor(fit.theta[None, fit.kept], device)
    maximum = proximal_newton(likelihood, no_penalty(to_tensor(free[None], device)), start, rough_step=DIVERGING_STEP)
    theta = to_array(maximum.theta[0])
    max_loglik = float(maximum.loglik[0])
    directions = fit.separation.directions[fit.kept]
    direction_gram = directions[coefficients].T @ submodel.gram @ directions[coefficients]

    n_targets = len(weights)
    estimate = np.full(n_targets, np.nan)
    limits = Limits(np.full(n_targets, -np.inf), np.full(n_targets, np.inf), p_value=np.full(n_targets, np.nan))
    for target, sign in enumerate(fit.separation.signs(weights)):
        if np.isnan(sign):
            continue
        estimate[target] = sign * np.inf
        if not fit.estimator.assumes_independent_blocks:  # a profile likelihood does assume them
            continue

        # The move that brings this target back from infinity, and changes the linear predictors least.
        contrast = weights[target, fit.kept]
        stride = -sign * directions @ np.linalg.solve(direction_gram, directions.T @ contrast)
        coefficient_move = to_tensor(stride[coefficients], device)
        stride *= STRIDE / max(float((coefficient_move @ batch.x).abs().max()) for batch in likelihood.design.batches)

        profile = Profile(likelihood, theta, max_loglik, free, contrast, stride)
        finite_side = limits.lower if sign > 0 else limits.upper
        finite_side[target] = profile.limit(level)
        if p_values:
            limits.p_value[target] = profile.p_value()
    return estimate, limits
