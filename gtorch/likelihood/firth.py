"""Firth's penalised likelihood, ℓ + ½ log det I, where I is the expected information of the results.

It keeps every estimate finite. A block with one binary test, whose result had the chance e, has the expected
information s sᵀ e / (1 − e), where s is its score. So autograd gives I for any such protocol.
"""

import numpy as np
import torch
from torch import Tensor

from gtorch.errors import GtorchError
from gtorch.likelihood.marginal import Evaluation, MarginalLikelihood
from gtorch.likelihood.numerics import LEAST_RISK, LOG_ZERO, backward
from gtorch.likelihood.test_model import TestModel


def require_expected_information(model: TestModel, n_rows: int) -> None:
    problems = {
        "retests or overlapping pools": len(model.records.link_person) > n_rows,
        "continuous readings": not np.isin(model.records.result, (0, 1)).all(),
        "an estimated Se, Sp or protocol parameter": len(model.start) > 0,
    }
    for problem, applies in problems.items():
        if applies:
            raise GtorchError(
                f"firth=True (--firth) needs the expected information, which gtorch does not have with {problem}. "
                "Without it, a level with no positives still gets its one finite limit."
            )


class FirthObjective(MarginalLikelihood):
    in_closed_form = False

    def expected_information(self, theta: Tensor) -> Tensor:
        """`(lam, parameter, parameter)`, differentiable in `theta`."""
        total = self.zeros(len(theta), self.n_parameters, self.n_parameters)
        point = theta if theta.requires_grad else theta.clone().requires_grad_()
        for piece in self.batches:
            eta = piece.eta(point)
            evidence = piece.plan.algorithm(piece.units(self.link.log_negative(eta)), theta[:, :0])
            (slope,) = backward(evidence, [eta], again=True)
            scores = piece.plan.total(slope[:, None] * piece.x).sum(-2)
            # The odds of a result that is certain are huge, and its score tiny: their product is formed early.
            scores = scores * (-evidence.clamp(-600, -LEAST_RISK)).expm1().rsqrt()[:, None]
            total = total + scores @ scores.mT
        return total

    def evaluate(self, theta: Tensor, information: bool = False) -> Evaluation:
        plain, point = super().evaluate(theta, information), theta.clone().requires_grad_()
        factor, failed = torch.linalg.cholesky_ex(self.expected_information(point))
        penalty = factor.diagonal(dim1=1, dim2=2).log().sum(-1)
        (slope,) = backward(penalty, [point], again=information)
        bend = [backward(entry, [point])[0] for entry in slope.unbind(-1)] if information else []
        return Evaluation(
            torch.where(failed > 0, LOG_ZERO, plain.loglik + penalty.detach()),
            plain.score + slope.detach(),
            plain.information - torch.stack(bend, 1) if information else plain.information,
        )
