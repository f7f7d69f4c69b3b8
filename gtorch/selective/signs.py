"""Truncating the results along a path to the polyhedra of the lasso's signs, with every λ in one batch.

The models differ from one λ to the next, so their arrays are padded with zeros to the parameters of a `Submodel`.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gtorch.arraytypes import Flags, Floats
from gtorch.likelihood.numerics import to_array
from gtorch.selective.method import Constraints, InferenceRequest, MethodResult, SelectionContext
from gtorch.selective.polyhedron import polyhedral_limits, sign_polyhedra
from gtorch.selective.refit import Submodel


def padded(matrices: Sequence[Floats], models: Flags) -> Floats:
    """Return each model's own matrix as `(row, parameter, parameter)`. A row with an empty model has only zeros."""
    stacked = np.zeros((*models.shape, models.shape[1]))
    entries = [matrices[row].ravel() for row in np.flatnonzero(models.any(-1)).tolist()]
    if entries:
        stacked[models[:, :, None] & models[:, None, :]] = np.concatenate(entries)
    return stacked


def given_signs(
    context: SelectionContext,
    request: InferenceRequest,
    submodel: Submodel,
    results: list[MethodResult],
    jacobians: Floats,
) -> list[MethodResult]:
    """Return the `wald` result of each of the request's rows, with its polyhedron and truncation set if λ > 0.

    `jacobians` is `(row, parameter, parameter)`: how the lasso's solution moves with the estimate.
    """
    path = context.path
    fits = {
        index: result.fit
        for index, result in enumerate(results)
        if result.fit is not None and result.usable and path.lam[request.rows[index]] > 0
    }
    if not fits:
        return results
    used = submodel.used
    rows = request.rows[list(fits)]
    models = path.active[rows][:, used]
    is_penalised = models & (to_array(context.problem.l1)[used] > 0)
    lasso = np.where(models, path.theta[rows][:, used], 0.0)
    estimates = np.where(models, np.array([fit.theta[used] for fit in fits.values()]), 0.0)
    covariances = padded([fit.covariance for fit in fits.values()], models)
    targets = np.flatnonzero(np.bincount(np.concatenate([results[index].targets for index in fits])))

    polyhedra = sign_polyhedra(lasso, estimates, jacobians[list(fits)], is_penalised)
    with np.errstate(divide="ignore", invalid="ignore"):  # a target has no variance in a row that lacks it
        limits = polyhedral_limits(polyhedra, estimates, covariances, request.targets.weights[targets][:, used])

    truncated = list(results)
    for position, (index, fit) in enumerate(fits.items()):
        constraints = Constraints(
            A=polyhedra.A[position][is_penalised[position]][:, models[position]],
            b=polyhedra.b[position][is_penalised[position]],
            estimate=fit.theta[fit.kept],
            covariance=fit.covariance,
            parameters=fit.kept,
        )
        truncation_set = limits[position][targets.searchsorted(results[index].targets)]
        truncated[index] = replace(results[index], truncation_set=truncation_set, polyhedron=constraints)
    return truncated
