"""The closed-form derivatives in estimated accuracies against autograd, which is the definition."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import gtorch
from cases import close
from gtorch.likelihood import validation
from gtorch.likelihood.louis import ByAutograd, InClosedForm, has_closed_form
from gtorch.regression.fit import build_regression
from gtorch.regression.options import FitOptions
from gtorch_protocols import Hierarchical, MasterPool

ONE_INFECTION = [-2, 0.8]
TWO_INFECTIONS = {"A": [-2, 0.8], "B": [-2.5, -0.7]}
BOTH_ESTIMATED = {"se": gtorch.Estimate(45, of=50), "sp": gtorch.Estimate()}
PERFECT_SP = {"se": gtorch.Estimate(), "sp": 1}
PERFECT_SE = {"se": 1, "sp": gtorch.Estimate()}

pytestmark = pytest.mark.filterwarnings("ignore::gtorch.GtorchWarning")


def likelihood_of(coef, sizes, accuracy):
    """The likelihood of simulated data whose last pools are short."""
    schedule = Hierarchical(sizes) if len(sizes) > 1 else MasterPool(*sizes)
    truth = {name: 1 if value == 1 else 0.9 for name, value in accuracy.items()}
    data = gtorch.simulate(schedule, coef, 149, **truth)
    return build_regression(data, FitOptions(joint=isinstance(coef, dict), **accuracy)).likelihood


@pytest.mark.parametrize("coef", [ONE_INFECTION, TWO_INFECTIONS], ids=["one", "two"])
@pytest.mark.parametrize(
    ("sizes", "accuracy", "weight_shape"),
    [
        ([1], BOTH_ESTIMATED, None),
        ([5], BOTH_ESTIMATED, ()),
        ([4, 1], BOTH_ESTIMATED, None),
        ([7, 3, 1], BOTH_ESTIMATED, (4,)),
        ([12, 6, 2], BOTH_ESTIMATED, None),
        ([7, 3, 1], PERFECT_SP, None),
        ([4, 1], PERFECT_SE, ()),
    ],
)
def test_the_closed_form_equals_autograd(coef, sizes, accuracy, weight_shape):
    """The rows of θ run from rare to common, and from poor tests to tests at the wall."""
    likelihood = likelihood_of(coef, sizes, accuracy)
    rng = np.random.default_rng(0)
    theta = torch.tensor(rng.normal(0, 0.3, (4, likelihood.layout.size)))
    theta[:, 0] += torch.tensor([-2, -7, 1, -2])
    theta[:, likelihood.layout.accuracies] += torch.tensor([[2], [3], [0.5], [12]])
    theta[:, likelihood.layout.association] += torch.tensor([[-3], [0], [2], [1.5]])
    for batch in likelihood.design.batches:
        if weight_shape is not None:
            batch = replace(batch, weight=torch.tensor(rng.random((*weight_shape, len(batch.plan.blocks)))))
        assert has_closed_form(batch)
        with torch.no_grad():
            closed_form = InClosedForm(batch, likelihood.link, theta, True)
        autograd = ByAutograd(batch, likelihood.link, theta, True)
        close(closed_form.log_marginal, autograd.log_marginal, 1e-11)
        for quantity in ("score", "hessian", "block_scores", "e_step"):
            close(getattr(closed_form, quantity)(), getattr(autograd, quantity)().detach(), 1e-9, 1e-9)


def test_the_validation_studies_closed_form_equals_autograd():
    model = likelihood_of(TWO_INFECTIONS, [4, 1], BOTH_ESTIMATED).model
    assert validation.has_closed_form(model)
    points = torch.tensor([[2, -1, 0.5, 4, 1], [12.5, 13, -14, 11, -7.5]], dtype=torch.float64)

    def definition(point):
        return model.at(point[None], model.log_validation)[0]

    for point, loglik, score, information in zip(points, *validation.expansion(model, points), strict=True):
        close(loglik, definition(point), 1e-11)
        close(score, torch.autograd.functional.jacobian(definition, point), 1e-11)
        close(information.diag(), -torch.autograd.functional.hessian(definition, point), 1e-11)
