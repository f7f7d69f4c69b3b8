"""The short cuts for many columns: skipping those out of the model, and updating a working set's information."""

import numpy as np
import pytest
import torch
from scipy.special import expit

import gtorch
from cases import ACCURACY, close
from gtorch.likelihood.louis import ByAutograd, InClosedForm
from gtorch.optim import screening
from gtorch.results.fit import store_of
from gtorch_protocols import Dorfman, Hierarchical, MasterPool
from simulated_device import simulated_gpu

pytestmark = pytest.mark.filterwarnings("ignore::gtorch.GtorchWarning")

N = 2000
POOL_SIZE = 4
X = np.random.default_rng(0).standard_normal((N, 400))
LAM = np.geomspace(30, 10, 6)


def simulated(schedule):
    coef = [-2.5, 0.8, -0.6, *[0] * (X.shape[1] - 2)]
    return gtorch.simulate(schedule, coef, N, covariates=lambda rng, n: X, **ACCURACY)


def test_a_wide_path_meets_the_kkt_conditions_worked_out_by_hand():
    data = simulated(MasterPool(POOL_SIZE))
    fit = gtorch.fit(data, lam=LAM, standardize=False, **ACCURACY)
    assert N * int(fit.path["df"][-1]) ** 2 > screening.MIN_OPERATIONS_FOR_UPDATES
    is_positive = data.to_frames()[1]["result"].to_numpy()[::POOL_SIZE] == 1
    if_positive = np.where(is_positive, ACCURACY["se"], 1 - ACCURACY["se"])
    if_negative = np.where(is_positive, 1 - ACCURACY["sp"], ACCURACY["sp"])
    for lam, coef in zip(LAM, fit.path["coef"].values, strict=True):
        risk = expit(coef[0] + X @ coef[1:]).reshape(-1, POOL_SIZE)
        all_negative = (1 - risk).prod(1)
        likelihood = if_negative * all_negative + if_positive * (1 - all_negative)
        residuals = (risk * (if_positive / likelihood - 1)[:, None]).ravel()
        score = residuals @ X
        selected = coef[1:] != 0
        close(residuals.sum(), 0, 1e-6)
        close(score[selected], lam * np.sign(coef[1:][selected]), 1e-6)
        assert (np.abs(score[~selected]) <= lam).all()


@pytest.mark.slow
def test_updating_the_information_gives_the_same_path_on_every_device(monkeypatch):
    data = simulated(Dorfman(POOL_SIZE))
    updated = gtorch.fit(data, lam=LAM, **ACCURACY).path["coef"].values
    with simulated_gpu():
        close(gtorch.fit(data, lam=LAM, device="cuda", **ACCURACY).path["coef"].values, updated, 1e-9)
    monkeypatch.setattr(screening, "MIN_OPERATIONS_FOR_UPDATES", np.inf)
    close(updated, gtorch.fit(data, lam=LAM, **ACCURACY).path["coef"].values, 1e-8)


@pytest.mark.parametrize("schedule", [Dorfman(4), Hierarchical([8, 4, 1])], ids=["dorfman", "three stages"])
def test_the_information_of_many_columns_equals_autograd(schedule):
    data = gtorch.simulate(schedule, [-2.5, 0.8, *[0] * 23], 301, **ACCURACY)
    likelihood = store_of(gtorch.fit(data, lam=1e3, **ACCURACY)).regression.likelihood
    theta = torch.tensor(np.random.default_rng(0).normal(0, 0.2, (2, likelihood.layout.size)))
    for batch in likelihood.design.batches:
        expected = ByAutograd(batch, likelihood.link, theta, True).hessian().detach()
        close(InClosedForm(batch, likelihood.link, theta, True).hessian(), expected, 1e-9, 1e-9)
