"""Polyhedral selective intervals: centred on the refit, given the selected terms and their signs at a fixed λ.

A change δ in the refit's estimate goes with the change I δ in the score, where I is the information at the refit. The
lasso's solution then moves by H⁻¹ I δ, where H is the Hessian of the penalised objective at the lasso's fit. So keeping
the signs confines the estimate to a polyhedron, and the polyhedral lemma gives each target's truncation limits.
"""

from dataclasses import replace

import numpy as np

from gtorch.likelihood.numerics import to_array
from gtorch.optim.solution import Status
from gtorch.selective.contract import PathMethod
from gtorch.selective.method import Constraints, InferenceRequest, MethodResult, SelectionContext
from gtorch.selective.polyhedron import polyhedral_limits, sign_polyhedron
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
        refits, results = wald_at_refits(context, request)
        submodel = context.refits.submodel(path.active[request.rows])
        lasso_information = context.lasso_information(submodel, request.rows)
        l1 = to_array(context.problem.l1)
        l2 = to_array(context.problem.l2)

        for index, (row, refit, result) in enumerate(zip(request.rows, refits, results, strict=True)):
            if not result.usable or path.lam[row] == 0:
                continue
            kept = refit.kept
            positions = submodel.positions(kept)
            hessian = lasso_information[index][np.ix_(positions, positions)] + np.diag(path.lam[row] * l2[kept])
            if np.linalg.eigvalsh(hessian)[0] <= 0:
                results[index] = MethodResult(Status.NOT_POSITIVE_DEFINITE, result.model)
                continue

            estimate = refit.theta[kept]
            jacobian = np.linalg.solve(hessian, refit.information)
            polyhedron = sign_polyhedron(path.theta[row, kept], estimate, jacobian, is_penalised=l1[kept] > 0)
            contrasts = request.targets.weights[np.ix_(result.targets, kept)]
            truncation_set = polyhedral_limits(polyhedron, estimate, refit.covariance, contrasts)
            constraints = Constraints(polyhedron.A, polyhedron.b, estimate, refit.covariance, kept)
            results[index] = replace(result, truncation_set=truncation_set, polyhedron=constraints)
        return results
