"""The selective intervals of Shen, Gregory and Huang, given the selected terms and their signs at a fixed λ.

The statistic is a one-step estimate, which undoes the shrinkage of the lasso's fit θ̂ on the selected terms:

    θ̃ = θ̂ + C⁻¹ λ (l1 · sign θ̂ + l2 · θ̂),

where C = XᵀWX is the complete-data information. Its covariance is taken at θ̂. Solving for θ̂ shows that it is affine in
θ̃, with the Jacobian (C + λ diag l2)⁻¹ C, which for the lasso is the identity. So keeping the signs confines θ̃ to a
polyhedron, and the polyhedral lemma gives each target's truncation limits.
"""

from dataclasses import replace

import numpy as np

from gtorch.likelihood.numerics import to_array
from gtorch.optim.solution import Status
from gtorch.selective.contract import PathMethod
from gtorch.selective.method import Constraints, InferenceRequest, MethodResult, SelectionContext
from gtorch.selective.polyhedron import polyhedral_limits, sign_polyhedron
from gtorch.selective.wald import wald


class Shen(PathMethod):
    """The method `shen`."""

    description = (
        "Shen intervals are the selective intervals of Shen, Gregory and Huang, Post-selection Inference in Regression "
        "Models for Group Testing Data (Biometrics). They condition on the selected terms and their signs, and take λ "
        "as fixed."
    )
    allows_for = ("lasso",)
    truncates = True
    conditions_on_signs = True

    def along_path(self, context: SelectionContext, request: InferenceRequest) -> list[MethodResult]:
        """Return each row's one-step estimate, with its truncation limits."""
        path = context.path
        rows = request.rows
        submodel = context.refits.submodel(path.active[rows])
        information = context.lasso_information(submodel, rows)
        fits = submodel.local_fits(
            path.theta[rows], path.active[rows], information, path.loglik[rows], request.covariance
        )
        complete_informations = submodel.complete_information(path.theta[rows])
        l1 = to_array(context.problem.l1)
        l2 = to_array(context.problem.l2)

        results = []
        for row, fit, complete_information in zip(rows, fits, complete_informations, strict=True):
            lam = path.lam[row]
            kept = fit.kept
            positions = submodel.positions(kept)
            complete = complete_information[np.ix_(positions, positions)]
            lasso = path.theta[row, kept]

            one_step = path.theta[row].copy()
            if fit.status == Status.OK:
                one_step[kept] += np.linalg.solve(complete, lam * (l1[kept] * np.sign(lasso) + l2[kept] * lasso))
            result = wald(replace(fit, theta=one_step), path.status[row], path.active[row], request.targets)

            if result.usable and lam > 0:
                jacobian = np.eye(len(kept))
                if l2.any():
                    jacobian = np.linalg.solve(complete + np.diag(lam * l2[kept]), complete)
                polyhedron = sign_polyhedron(lasso, one_step[kept], jacobian, is_penalised=l1[kept] > 0)
                contrasts = request.targets.weights[np.ix_(result.targets, kept)]
                truncation_set = polyhedral_limits(polyhedron, one_step[kept], fit.covariance, contrasts)
                constraints = Constraints(polyhedron.A, polyhedron.b, one_step[kept], fit.covariance, kept)
                result = replace(result, truncation_set=truncation_set, polyhedron=constraints)
            results.append(result)
        return results
