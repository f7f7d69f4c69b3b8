"""Device handling, in ways that can fail without a GPU, and against the CPU wherever there is one."""

import pytest
import torch
from torch.overrides import TorchFunctionMode

import gtorch
from cases import ACCURACY, close
from gtorch.likelihood.blocks import elimination as patterns
from gtorch.likelihood.blocks import enumeration
from gtorch.optim import proximal_newton as newton
from gtorch.optim.penalties import elastic_net, penalty
from gtorch_protocols import Array, CycleThreshold, Dilution, Dorfman, Hypercube, Overlapping

CASES = {
    "nested": (Dorfman(4), Dorfman(4), ACCURACY),
    "adam": (Dorfman(4), Dorfman(4), {**ACCURACY, "solver": "adam"}),
    "array": (Array(3), Array(3), ACCURACY),
    "enumeration": (Overlapping(), Overlapping(), ACCURACY),
    "elimination": (Hypercube(3, 3), Hypercube(3, 3), ACCURACY),
    "counts": (Dilution(0.1), Dorfman(4), ACCURACY),
    "readings": (CycleThreshold(30, 3), Dorfman(4), {}),
    "estimated": (Dorfman(4), Dorfman(4), {"se": gtorch.Estimate(90, of=100), "sp": 0.97, "link": "probit"}),
}


def simulated(case):
    return gtorch.simulate(CASES[case][0], [-1.7, 1, 0], 420, schedule=CASES[case][1], **ACCURACY)


def analyse(case, **options):
    found = gtorch.fit(simulated(case), protocol=CASES[case][0], lam=[8, 2], **CASES[case][2], **options)
    intervals = found.choose().infer(["hybrid", "variable", "shen", "split"], covariance="sandwich")
    assert intervals["lower"].sel(term="x1").notnull().all()
    return [*intervals["lower"].values.ravel(), *found.posterior().values.ravel()]


@pytest.mark.parametrize("case", CASES)
def test_no_tensor_is_made_on_the_default_device(case):
    with torch.device("meta"):
        found = analyse(case, device="cpu")
    close(found, analyse(case), 1e-12)


def test_nor_is_one_by_the_sampler(monkeypatch):
    monkeypatch.setattr(enumeration, "MAX_UNITS", 2)
    monkeypatch.setattr(patterns, "MAX_STEPS", 0)
    with torch.device("meta"):
        assert gtorch.fit(simulated("enumeration"), lam=0, **ACCURACY).path["converged"].all()


def test_a_fit_works_where_autograd_is_off():
    with torch.inference_mode():
        found = analyse("nested")
    close(found, analyse("nested"), 1e-12)


class HostReads(TorchFunctionMode):
    """Counts the calls that would wait for a GPU."""

    count = 0

    def __torch_function__(self, function, types, arguments=(), options=None):
        name = getattr(function, "__name__", "")
        masked = name in ("__getitem__", "__setitem__") and getattr(arguments[1], "dtype", None) == torch.bool
        self.count += masked or name in (
            "item",
            "__bool__",
            "__float__",
            "__int__",
            "tolist",
            "numpy",
            "cpu",
            "nonzero",
        )
        return function(*arguments, **(options or {}))


def as_on_a_gpu(monkeypatch, interval):
    for module in (newton, elastic_net, penalty):
        monkeypatch.setattr(module, "polling_interval", lambda device: interval)


# On the CPU alone, elimination looks at its hazards to see whether it can do without rescaling.
@pytest.mark.parametrize("case", sorted(CASES.keys() - {"elimination"}))
def test_newtons_iterations_read_nothing_back_between_polls(case, monkeypatch):
    fitted = gtorch.fit(simulated(case), protocol=CASES[case][0], lam=2, **CASES[case][2])._answers.engine.selection
    as_on_a_gpu(monkeypatch, 50)
    monkeypatch.setattr(newton, "MAX_ITERATIONS", 8)
    start = torch.tensor(fitted.path.theta) * 0.8
    with HostReads() as reads:
        newton.proximal_newton(fitted.problem.likelihood, elastic_net.no_penalty(torch.ones_like(start, dtype=torch.bool)), start)
    assert reads.count == 0


def test_polling_seldom_gives_the_same_answer(monkeypatch):
    expected = analyse("nested")
    as_on_a_gpu(monkeypatch, 4)
    close(analyse("nested"), expected, 1e-6)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")
@pytest.mark.parametrize("case", CASES)
def test_cuda_agrees_with_the_cpu(case):
    close(analyse(case, device="cuda"), analyse(case), 1e-6)
