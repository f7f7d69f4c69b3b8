"""Polyhedral selective intervals: centred on the refit, given the selected terms and their signs at a fixed λ.

A change δ in the refit's estimate goes with the change I δ in the score, where I is the information at the refit. The
lasso's solution then moves by H⁻¹ I δ, where H is the Hessian of the penalised objective at the lasso's fit. So keeping
the signs confines the estimate to a polyhedron, and the polyhedral lemma gives each target's truncation limits.
"""

import numpy as np

from gtorch.likelihood.numerics import to_array
from gtorch.optim.solution import Status
from gtorch.selective.contract import PathMethod
from gtorch.selective.method import InferenceRequest, MethodResult, SelectionContext
from gtorch.selective.refit import on_models
from gtorch.selective.signs import given_signs, padded
from gtorch.selective.wald import wald_at_refits


class Polyhedral(PathMethod):
    """The method `polyhedral`."""

    description = (
        "Polyhedral intervals are selective intervals, centred on the unpenalised refit. By the polyhedral lemma, "
        "they condition on the selected terms and their signs at a fixed λ."
    )
    allows_for = ("lasso",)
    truncates = True
    conditions_on_signs = True

    def along_path(self, context: SelectionContext, request: InferenceRequest) -> list[MethodResult]:
        """Return each row's refit, with its truncation limits."""
        path = context.path
        rows = request.rows
        refits, results = wald_at_refits(context, request)
        submodel = context.refits.submodel(path.active[rows])
        used = submodel.used
        is_truncated = np.array([result.usable for result in results]) & (path.lam[rows] > 0)
        models = path.active[rows][:, used] & is_truncated[:, None]

        ridge = path.lam[rows, None, None] * np.diag(to_array(context.problem.l2)[used])
        hessians = on_models(context.lasso_information(submodel, rows) + ridge, models)
        for index in np.flatnonzero(np.linalg.eigvalsh(hessians)[:, 0] <= 0):
            results[index] = MethodResult(Status.NOT_POSITIVE_DEFINITE, results[index].model)
            models[index] = False

        informations = padded([refit.information for refit in refits], models)
        jacobians = np.asarray(np.linalg.solve(on_models(hessians, models), informations), np.float64)
        return given_signs(context, request, submodel, results, jacobians)
