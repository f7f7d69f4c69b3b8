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
from gtorch.selective.method import InferenceRequest, MethodResult, SelectionContext
from gtorch.selective.refit import on_models
from gtorch.selective.signs import given_signs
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
        # These are `(row, parameter)`, on the submodel's parameters. A row whose fit is not sound has an empty model.
        used = submodel.used
        is_sound = np.array([fit.status == Status.OK for fit in fits])
        models = path.active[rows][:, used] & is_sound[:, None]
        lasso = np.where(models, path.theta[rows][:, used], 0.0)
        l1 = path.lam[rows, None] * np.where(models, to_array(context.problem.l1)[used], 0.0)
        l2 = path.lam[rows, None] * np.where(models, to_array(context.problem.l2)[used], 0.0)
        complete = on_models(submodel.complete_information(path.theta[rows]), models)

        one_step = path.theta[rows]
        one_step[:, used] += np.linalg.solve(complete, (l1 * np.sign(lasso) + l2 * lasso)[..., None])[..., 0]
        results = [
            wald(replace(fit, theta=theta), path.status[row], path.active[row], request.targets)
            for row, fit, theta in zip(rows, fits, one_step, strict=True)
        ]

        identity = np.eye(len(used))
        jacobians = np.broadcast_to(identity, complete.shape)
        if l2.any():
            jacobians = np.asarray(np.linalg.solve(complete + l2[..., None] * identity, complete), np.float64)
        return given_signs(context, request, submodel, results, jacobians)
