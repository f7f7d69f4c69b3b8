"""The array algorithm's closed-form derivatives, against autograd and against listing every set of statuses."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.special import expit

import gtorch
from cases import ACCURACY, brute_force, close, from_design, likelihood_of
from gtorch.likelihood.louis import ByAutograd, InClosedForm, has_closed_form
from gtorch.likelihood.stacked import StackedObjective
from gtorch.results.fit import store_of
from gtorch_protocols import Array, Standard
from simulated_device import simulated_gpu

pytestmark = pytest.mark.filterwarnings("ignore::gtorch.GtorchWarning")


def plate(n_rows, n_columns, rng):
    """An array with a master pool and everyone retested, so that the shape of its tests does not depend on them."""
    wells = np.arange(n_rows * n_columns).reshape(n_rows, n_columns)
    pools = [list(members) for members in (*wells, *wells.T, wells.ravel(), *wells.reshape(-1, 1))]
    results = rng.integers(0, 2, len(pools))
    data = from_design(pools, results, np.arange(wells.size, dtype=float))
    return pools, results, likelihood_of(data, Standard(), se=0.9, sp=0.97)


@pytest.mark.parametrize("mean_eta", [-25, -3, 0, 12])
@pytest.mark.parametrize("shape", [(2, 5), (3, 4)], ids=str)
def test_the_closed_form_equals_brute_force(shape, mean_eta):
    rng = np.random.default_rng(0)
    pools, results, likelihood = plate(*shape, rng)
    assert likelihood.in_closed_form and likelihood.design.batches[0].plan.algorithm.name == "array"
    eta = rng.normal(mean_eta, 1, np.prod(shape))
    loglik, mean, covariance = brute_force(pools, results, eta, lambda k, m: np.where(k > 0, 0.9, 0.03))
    evaluation = likelihood.evaluate(torch.tensor(eta)[None], information=True)
    close(evaluation.loglik[0], loglik, 1e-11)
    close(evaluation.score[0], mean - expit(eta), 1e-12)
    close(evaluation.information[0], np.diag(expit(eta) * expit(-eta)) - covariance, 1e-12)


@pytest.mark.parametrize("link", ["logit", "cloglog"])
@pytest.mark.parametrize(
    ("schedule", "accuracy", "n_covariates"),
    [
        (Array(5, 7), ACCURACY, 10),  # more directions than one sweep takes
        (Array(3, 3), ACCURACY, 12),  # more directions than wells
        (Array(4, 6, master=True), {"se": 1, "sp": 1}, 2),
        (Array(6, 3, retest=False), ACCURACY, 2),
    ],
    ids=["5x7", "3x3", "perfect", "no retests"],
)
def test_the_closed_form_equals_autograd(schedule, accuracy, n_covariates, link):
    """The last plate is partly filled, and each point has its own weights for the blocks, some of them 0."""
    data = gtorch.simulate(schedule, [-2.5, 0.7, *[0] * (n_covariates - 1)], 131, **accuracy)
    likelihood = store_of(gtorch.fit(data, lam=1e3, link=link, **accuracy)).regression.likelihood
    rng = np.random.default_rng(0)
    theta = torch.tensor(rng.normal(0, 0.3, (3, likelihood.layout.size)))
    theta[:, 0] = torch.tensor([-12, -3, 0])
    batches = [batch for batch in likelihood.design.batches if batch.plan.algorithm.name == "array"]
    assert batches
    for batch in batches:
        assert has_closed_form(batch)
        for weight in (None, torch.tensor(rng.normal(1, 1, (3, len(batch.plan.blocks))).clip(min=0))):
            closed_form = InClosedForm(replace(batch, weight=weight), likelihood.link, theta, True)
            autograd = ByAutograd(replace(batch, weight=weight), likelihood.link, theta, True)
            close(closed_form.log_marginal, autograd.log_marginal, 1e-11)
            for quantity in ("score", "hessian", "block_scores", "e_step"):
                close(getattr(closed_form, quantity)(), getattr(autograd, quantity)().detach(), 1e-9, 1e-9)


def test_data_sets_that_share_a_pass_keep_their_own_results():
    rng = np.random.default_rng(1)
    members = [plate(3, 4, rng)[2] for _ in range(3)]
    theta = torch.tensor(rng.normal(-2, 1, (3, 12)))
    objective = StackedObjective(members, [1, 1, 1])
    assert objective.stacked is not None
    together = objective.evaluate(theta, information=True)
    for index, member in enumerate(members):
        alone = member.evaluate(theta[index, None], information=True)
        for quantity in ("loglik", "score", "information"):
            close(getattr(together, quantity)[index], getattr(alone, quantity)[0], 1e-12)


def test_a_simulated_gpu_gives_the_same_standard_errors():
    data = gtorch.simulate(Array(4, 5), [-2.5, 0.7], 200, **ACCURACY)
    on_cpu = gtorch.fit(data, lam=0, **ACCURACY).infer("naive")
    with simulated_gpu():
        on_gpu = gtorch.fit(data, lam=0, device="cuda", **ACCURACY).infer("naive")
    close(on_gpu["upper"].values, on_cpu["upper"].values, 1e-9)
