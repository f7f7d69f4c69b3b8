"""Device handling, in ways that can fail without a GPU, and against the CPU wherever there is one."""

from typing import NamedTuple

import pytest
import torch
from torch.overrides import TorchFunctionMode

import gtorch
from cases import ACCURACY, close
from gtorch.likelihood.blocks import elimination, enumeration
from gtorch.optim import proximal_newton
from gtorch.optim.penalties import elastic_net, penalty
from gtorch.regression.fit import build_regression
from gtorch.regression.options import FitOptions
from gtorch_protocols import Array, CycleThreshold, Dilution, Dorfman, Hypercube, Overlapping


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


class HostReads(TorchFunctionMode):
    """Counts the calls that would wait for a GPU."""

    READS = ("item", "__bool__", "__float__", "__int__", "tolist", "numpy", "cpu", "nonzero")
    count = 0

    def __torch_function__(self, function, types, arguments=(), options=None):
        name = getattr(function, "__name__", "")
        is_masking = name in ("__getitem__", "__setitem__") and getattr(arguments[1], "dtype", None) == torch.bool
        if is_masking or name in self.READS:
            self.count += 1
        return function(*arguments, **(options or {}))


def poll_as_on_a_gpu(monkeypatch, interval):
    for module in (proximal_newton, elastic_net, penalty):
        monkeypatch.setattr(module, "polling_interval", lambda device: interval)


# On the CPU alone, elimination looks at its hazards to see whether it can do without rescaling.
@pytest.mark.parametrize("name", sorted(CASES.keys() - {"elimination"}))
def test_newtons_iterations_read_nothing_back_between_polls(name, monkeypatch):
    case = CASES[name]
    regression = build_regression(simulated(name), FitOptions(protocol=case.protocol, lam=2, **case.options)).solve()
    poll_as_on_a_gpu(monkeypatch, 50)
    monkeypatch.setattr(proximal_newton, "MAX_ITERATIONS", 8)
    start = torch.tensor(regression.path.theta) * 0.8
    no_penalty = elastic_net.no_penalty(torch.ones_like(start, dtype=torch.bool))
    with HostReads() as reads:
        proximal_newton.proximal_newton(regression.likelihood, no_penalty, start)
    assert reads.count == 0


def test_polling_seldom_gives_the_same_answer(monkeypatch):
    expected = analyse("nested")
    poll_as_on_a_gpu(monkeypatch, 4)
    assert_same_analysis(analyse("nested"), expected, 1e-6)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")
@pytest.mark.parametrize("name", CASES)
def test_cuda_agrees_with_the_cpu(name):
    assert_same_analysis(analyse(name, device="cuda"), analyse(name), 1e-6)
