"""What can be said of a term whose estimate is infinite: which way it runs, and its one finite limit."""

import numpy as np

from gtorch.arraytypes import Floats
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.optim.penalties.elastic_net import no_penalty
from gtorch.optim.profile_likelihood import Profile
from gtorch.optim.proximal_newton import proximal_newton
from gtorch.optim.solution import DIVERGING_STEP
from gtorch.selective.refit import LocalFit, Submodel

STRIDE = 1.5  # in η


def one_sided(point: LocalFit, weights: Floats, level: float, p_values: bool) -> Floats:
    """`(4, target)`: the estimate, the ends and the p-value, by profile likelihood, of targets that are not finite."""
    assert point.separation is not None
    free = np.ones(len(point.kept), bool)
    frame = Submodel(point.submodel.likelihood, np.isin(point.submodel.used, point.kept))
    likelihood, n_columns = frame.likelihood, frame.likelihood.layout.n_coefficients
    start = to_tensor(point.theta[None, point.kept], likelihood.device)
    best = proximal_newton(
        likelihood, no_penalty(to_tensor(free[None], likelihood.device)), start, rough_step=DIVERGING_STEP
    )
    theta, top, basis = to_array(best.theta[0]), float(best.loglik[0]), point.separation.directions[point.kept]
    metric = basis[:n_columns].T @ frame.gram @ basis[:n_columns]
    found = np.tile([[np.nan], [-np.inf], [np.inf], [np.nan]], len(weights))
    for place, (own, sign) in enumerate(zip(weights[:, point.kept], point.separation.signs(weights), strict=True)):
        if np.isnan(sign):
            continue
        found[0, place] = sign * np.inf
        if not point.estimator.assumes_independent_blocks:  # the profile takes people to be independent
            continue
        # The move that brings this target back, and changes as few other risks as it can.
        back = -sign * basis @ np.linalg.solve(metric, basis.T @ own)
        shift = to_tensor(back[:n_columns], likelihood.device)
        back *= STRIDE / max(float((shift @ piece.x).abs().max()) for piece in likelihood.design.batches)
        profile = Profile(likelihood, theta, top, free, own, back)
        found[1 if sign > 0 else 2, place] = profile.limit(level)
        found[3, place] = profile.p_value() if p_values else np.nan
    return found
