"""`score` shares its work among data sets and stays on the device, and neither changes an answer."""

from functools import partial

import numpy as np
import pytest
from scipy import interpolate as scipy_interpolate

import gtorch
from cases import close
from gtorch.likelihood.scores import loglik_ceiling
from gtorch.optim.batched import run_in_step
from gtorch.selective.methods.score import sharing, working_model
from gtorch.selective.methods.score.nodes import CENTRE, NODES, ScoreValues, interpolate
from gtorch_protocols import Dorfman, MasterPool
from simulated_device import simulated_gpu

pytestmark = pytest.mark.filterwarnings("ignore::gtorch.GtorchWarning")

ACCURACY = {"se": 0.95, "sp": 0.97}
COVARIATES = np.random.default_rng(0).standard_normal((300, 3)) + 1


def data_set(protocol, seed, shares_covariates=True):
    covariates = COVARIATES if shares_covariates else np.roll(COVARIATES, seed, 0)
    coef = [-3.5, *np.roll([1.2, 0, 0], seed)]
    return gtorch.simulate(protocol, coef, 300, covariates=lambda rng, n: covariates, seed=seed, **ACCURACY)


def fit_of(data, **options):
    return gtorch.fit(data, lam=[6, 1], **ACCURACY, **options)


def numbers(fit, method="score"):
    intervals = fit.at(1).infer(method)
    return np.array([intervals[name].values for name in ("estimate", "lower", "upper", "p_value")])


@pytest.mark.parametrize(
    ("protocol", "shares_covariates"), [(MasterPool(3), True), (MasterPool(3), False), (Dorfman(3), True)]
)
def test_a_data_set_gets_the_same_intervals_in_company(protocol, shares_covariates, monkeypatch):
    data_sets = [data_set(protocol, seed, shares_covariates) for seed in range(3)]
    batch_sizes = []
    with_prior = working_model._with_prior

    def counted(batch, used):
        batch_sizes.append(len(batch))
        return with_prior(batch, used)

    monkeypatch.setattr(working_model, "_with_prior", counted)
    in_company = run_in_step([partial(numbers, fit_of(data)) for data in data_sets])
    assert batch_sizes[:2] == [3, 3]  # the centres, and then the nodes

    monkeypatch.setattr(sharing, "MAX_SHARED_NUMBERS", 0)  # each is then treated as large data are
    alone = [numbers(fit_of(data)) for data in data_sets]
    assert np.isfinite(alone).mean() > 0.7
    close(in_company, alone, 1e-6, equal_nan=True)


@pytest.mark.parametrize("protocol", [MasterPool(3), Dorfman(3)])
def test_a_device_gives_the_same_intervals(protocol):
    data = data_set(protocol, 0)
    with simulated_gpu():
        on_device = numbers(fit_of(data, device="cuda"))
    close(on_device, numbers(fit_of(data)), 1e-6, equal_nan=True)


def test_carving_gets_the_same_intervals_in_company():
    def fits():
        return [fit_of(data_set(MasterPool(3), seed), randomize=0.3) for seed in range(2)]

    in_company = run_in_step([partial(numbers, fit, "carve") for fit in fits()])
    close(in_company, [numbers(fit, "carve") for fit in fits()], 1e-6, equal_nan=True)


def test_the_ceiling_has_each_result_at_its_likeliest():
    data = data_set(MasterPool(3), 0)
    likelihood = fit_of(data)._view.store.regression.likelihood
    n_positive = likelihood.model.records.result.sum()
    close(loglik_ceiling(likelihood), n_positive * np.log(0.95) + (100 - n_positive) * np.log(0.97), 1e-10)


@pytest.mark.parametrize(("segment", "first"), [(CENTRE, CENTRE - 1), (CENTRE + 5, CENTRE + 3), (0, 0)])
def test_interpolation_is_by_lagranges_cubic_or_else_a_line(segment, first):
    table = np.random.default_rng(1).standard_normal((1, len(NODES), 4))
    stencil = np.arange(first, first + 4)
    ends = [segment, segment + 1]
    table[0, np.setdiff1d(stencil, ends)[0], 1] = np.nan
    offset = NODES[ends] @ [0.3, 0.7]
    values = interpolate(ScoreValues(table), np.array([segment]), np.array([offset]))
    close(values.z, [scipy_interpolate.barycentric_interpolate(NODES[stencil], table[0, stencil, 0], offset)], 1e-12)
    close(values.log_sd_ratio, [table[0, ends, 1] @ [0.3, 0.7]], 1e-12)
