"""The normal approximation at a fit, from which most methods start: cᵀθ̂ ~ N(cᵀθ, cᵀΣc)."""

import numpy as np

from gtorch.arraytypes import Flags
from gtorch.errors import GtorchError
from gtorch.optim.screening import MAX_WORKING_SET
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
    covariance = weights @ fit.covariance @ weights.T
    sd = np.sqrt(covariance.diagonal())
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
        fit=fit,
        theta=fit.theta.copy(),
        covariance=covariance,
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


def wald_at_full_fit(
    context: SelectionContext, request: InferenceRequest
) -> tuple[LocalFit | None, list[MethodResult]]:
    """Return the fit of all terms, if they are fewer than the tests, and its approximation for each row's targets."""
    path = context.path
    likelihood = context.problem.likelihood
    n_parameters = likelihood.layout.size
    if n_parameters > MAX_WORKING_SET:
        raise GtorchError(f"This method fits all terms at once, and the limit is {MAX_WORKING_SET:,}. Use 'hybrid'.")
    if n_parameters >= len(likelihood.model.records):
        return None, [MethodResult(Status.DIVERGED, path.active[row]) for row in request.rows]

    full_model = np.ones((1, n_parameters), bool)
    least_penalised_fit = path.theta[path.usable][-1:]
    (full_fit,) = context.refits.fit(full_model, least_penalised_fit, request.covariance)
    return full_fit, [wald(full_fit, path.status[row], path.active[row], request.targets) for row in request.rows]
