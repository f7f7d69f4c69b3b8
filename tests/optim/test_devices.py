"""Device handling, in ways that can fail without a GPU, and against the CPU wherever there is one."""

from typing import NamedTuple

import pytest
import torch

import gtorch
from cases import ACCURACY, close
from gtorch.likelihood.blocks import elimination, enumeration
from gtorch.optim import proximal_newton
from gtorch.optim.penalties import elastic_net
from gtorch.optim.solution import Solution
from gtorch.regression.fit import build_regression
from gtorch.regression.options import FitOptions
from gtorch_protocols import Array, CycleThreshold, Dilution, Dorfman, Hypercube, Overlapping
from simulated_device import simulated_gpu


class Case(NamedTuple):
    protocol: gtorch.Protocol
    schedule: gtorch.Protocol
    options: dict


CASES = {
    "nested": Case(Dorfman(4), Dorfman(4), ACCURACY),
    "adam": Case(Dorfman(4), Dorfman(4), {**ACCURACY, "solver": "adam"}),
    "array": Case(Array(3), Array(3), ACCURACY),
    "enumeration": Case(Overlapping(), Overlapping(), ACCURACY),
    "elimination": Case(Hypercube(3, 3), Hypercube(3, 3), ACCURACY),
    "counts": Case(Dilution(0.1), Dorfman(4), ACCURACY),
    "readings": Case(CycleThreshold(30, 3), Dorfman(4), {}),
    "estimated": Case(Dorfman(4), Dorfman(4), {"se": gtorch.Estimate(90, of=100), "sp": 0.97, "link": "probit"}),
}


def simulated(name):
    case = CASES[name]
    return gtorch.simulate(case.protocol, [-1.7, 1, 0], 420, schedule=case.schedule, **ACCURACY)


def analyse(name, **options):
    """Return the lower limits by four methods, and the posterior probabilities."""
    case = CASES[name]
    fit = gtorch.fit(simulated(name), protocol=case.protocol, lam=[8, 2], **case.options, **options)
    intervals = fit.choose().infer(["hybrid", "variable", "shen", "split"], covariance="sandwich")
    assert intervals["lower"].sel(term="x1").notnull().all()
    return [*intervals["lower"].values.ravel(), *fit.posterior().values.ravel()]


def assert_same_analysis(actual, expected, tolerance):
    close(actual, expected, tolerance, equal_nan=True)  # the null covariate has no limit where it is not selected


@pytest.mark.parametrize("name", CASES)
def test_no_tensor_is_made_on_the_default_device(name):
    with torch.device("meta"):
        numbers = analyse(name, device="cpu")
    assert_same_analysis(numbers, analyse(name), 1e-12)


def test_nor_is_one_by_the_sampler(monkeypatch):
    monkeypatch.setattr(enumeration, "MAX_UNITS", 2)
    monkeypatch.setattr(elimination, "MAX_STEPS", 0)
    with torch.device("meta"):
        assert gtorch.fit(simulated("enumeration"), lam=0, **ACCURACY).path["converged"].all()


def test_a_fit_works_where_autograd_is_off():
    with torch.inference_mode():
        numbers = analyse("nested")
    assert_same_analysis(numbers, analyse("nested"), 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(CASES.keys() - {"adam"}))
def test_a_newton_iteration_reads_back_a_fixed_few_times(name, monkeypatch):
    """The solver reads twice for its line search and twice for its step. Elimination looks at its hazards too."""
    case = CASES[name]
    options = {"protocol": case.protocol, "lam": 2, **case.options}
    theta = build_regression(simulated(name), FitOptions(**options)).solve().path.theta
    monkeypatch.setattr(proximal_newton, "MAX_ITERATIONS", 2)
    data = simulated(name)
    with simulated_gpu() as gpu:
        likelihood = build_regression(data, FitOptions(**options, device="cuda")).problem.likelihood
        start = torch.tensor(theta * 0.8, device="cuda")
        no_penalty = elastic_net.no_penalty(torch.ones_like(start, dtype=torch.bool))
        solution = Solution.at(likelihood, no_penalty, start)
        reads_before = gpu.reads
        proximal_newton.proximal_newton(likelihood, no_penalty, solution)
    assert gpu.reads - reads_before <= 1 + 2 * (5 if name == "elimination" else 4)


@pytest.mark.slow
def test_a_simulated_gpu_gives_the_cpus_intervals():
    expected = analyse("nested")
    with simulated_gpu():
        assert_same_analysis(analyse("nested", device="cuda"), expected, 1e-9)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")
@pytest.mark.parametrize("name", CASES)
def test_cuda_agrees_with_the_cpu(name):
    assert_same_analysis(analyse(name, device="cuda"), analyse(name), 1e-6)
