"""The normal approximation at a fit, from which most methods start: cᵀθ̂ ~ N(cᵀθ, cᵀΣc)."""

import numpy as np

from gtorch.arraytypes import Flags
from gtorch.optim.solution import Status
from gtorch.selective.method import InferenceRequest, MethodResult, SelectionContext, Targets
from gtorch.selective.refit import LocalFit

# In standard errors. Numbers with more Monte Carlo error than this are withheld.
MAX_MC_ERROR = 0.1


def wald(fit: LocalFit, lasso_status: int, model: Flags, targets: Targets) -> MethodResult:
    """Return the estimate and standard error, before any truncation, of each finite target in the selected `model`."""
    if fit.status != Status.OK:
        return MethodResult(fit.status, model)
    estimable = targets.within(model)
    if fit.separation:
        estimable = estimable[fit.separation.signs(targets.weights[estimable]) == 0]
    degrees_of_freedom = None
    one_cluster_estimates = {}
    if not fit.estimator.assumes_independent_blocks:
        degrees_of_freedom = fit.degrees_of_freedom(targets.weights[estimable])
        for target in estimable[degrees_of_freedom == 0].tolist():
            one_cluster_estimates[target] = float(targets.weights[target, fit.kept] @ fit.theta[fit.kept])
        estimable = estimable[degrees_of_freedom > 0]
        degrees_of_freedom = degrees_of_freedom[degrees_of_freedom > 0]
    weights = targets.weights[estimable[:, None], fit.kept]
    sd = np.sqrt(((weights @ fit.covariance) * weights).sum(-1))
    mc_error = fit.mc_error(weights)
    if fit.chain_deviations is not None and (mc_error > MAX_MC_ERROR * sd).any():
        return MethodResult(Status.MONTE_CARLO_ERROR, model)
    return MethodResult(
        status=lasso_status,
        model=model,
        targets=estimable,
        estimate=weights @ fit.theta[fit.kept],
        sd=sd,
        mc_error=mc_error,
        at_boundary=fit.at_boundary,
        separated_fit=fit if fit.separation else None,
        degrees_of_freedom=degrees_of_freedom,
        one_cluster_estimates=one_cluster_estimates,
    )


def wald_at_refits(context: SelectionContext, request: InferenceRequest) -> tuple[list[LocalFit], list[MethodResult]]:
    """Return the unpenalised refit of each row's model, and the normal approximation there."""
    path = context.path
    refits = context.refit(request.rows, request.covariance)
    results = [
        wald(refit, path.status[row], path.active[row], request.targets)
        for refit, row in zip(refits, request.rows, strict=True)
    ]
    return refits, results
