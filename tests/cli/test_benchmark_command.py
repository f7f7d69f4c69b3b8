"""`gtorch benchmark`, on the CPU and on the simulated GPU."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from cases import run
from gtorch.cli import benchmark, device_checks
from gtorch.cli.device_checks import CHECKS, largest_difference
from simulated_device import simulated_gpu


@pytest.fixture
def waits(monkeypatch):
    """Stand in for the driver's own calls, and list the times that the host waits for the device."""
    calls = []
    properties = SimpleNamespace(name="Simulated", total_memory=2**33)
    monkeypatch.setattr(torch.cuda, "synchronize", calls.append)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda device: properties)
    return calls


def test_a_gpu_is_checked_and_timed(waits, capsys):
    with simulated_gpu() as gpu:
        exit_code, output, _ = run(capsys, "benchmark", "--device", "cuda", "--n", 400, "--only", "stages")
    assert exit_code == 0 and gpu.launches > 0 and len(waits) == 2
    assert f"PyTorch {torch.__version__}" in output and "GPU: Simulated, 8 GiB" in output
    assert "| agree " in output and "1 of 1 checks agree" in output


@pytest.mark.slow
@pytest.mark.parametrize("check", CHECKS, ids=lambda check: check.name)
def test_each_check_has_answers_to_compare(check):
    data = check.simulate(device_checks.FEWEST_INDIVIDUALS)
    assert all(np.isfinite(numbers).any() for numbers in check.analyse(check, data, torch.device("cpu")))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["selective", "carve", "joint", "audit"])
def test_a_check_agrees_on_the_simulated_gpu(name):
    (check,) = [replace(check, n_lams=2) for check in CHECKS if check.name == name]
    data = check.simulate(device_checks.FEWEST_INDIVIDUALS)
    with simulated_gpu() as gpu:
        actual = check.analyse(check, data, torch.device("cuda"))
    assert gpu.launches > 0
    for numbers, expected in zip(actual, check.analyse(check, data, torch.device("cpu")), strict=True):
        np.testing.assert_allclose(numbers, expected, rtol=1e-5, atol=1e-5)


def test_a_wrong_answer_or_an_error_fails_the_command_and_still_gives_the_table(waits, capsys, monkeypatch):
    def off_by_a_little(check, data, device):
        return [np.array([1.0, 2.001 if device.type == "cuda" else 2.0])]

    def unimplemented(check, data, device):
        raise NotImplementedError("no kernel")

    checks = [
        device_checks.Check("wrong", "", off_by_a_little),
        device_checks.Check("broken", "", unimplemented),
        device_checks.Check("empty", "", lambda *_: [np.array([np.nan])]),
    ]
    monkeypatch.setattr(device_checks, "CHECKS", checks)
    with simulated_gpu():
        exit_code, output, _ = run(capsys, "benchmark", "--n", 400)
    assert exit_code == 1
    assert "| 5e-04      | DISAGREE |" in output and output.count("FAILED") == 2
    assert "broken: NotImplementedError: no kernel" in output and "0 of 3 checks agree" in output


def test_the_cpu_can_be_set_beside_itself_and_late_checks_are_small(capsys, monkeypatch):
    monkeypatch.setattr(benchmark, "FULL_SIZE_SECONDS", 0)
    exit_code, output, _ = run(capsys, "benchmark", "--device", "cpu", "--only", "prevalence")
    assert exit_code == 0 and "| 400 " in output


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--device", "cuda:99"], "The device 'cuda:99' is not available"),
        (["--only", "arrays"], "Did you mean 'array'?"),
        (["--n", 10], "--n must be a whole number from 400 up"),
    ],
)
def test_mistakes_are_named(flags, message, capsys):
    exit_code, output, errors = run(capsys, "benchmark", *flags)
    assert (exit_code, output) == (2, "") and message in errors


def test_missing_and_infinite_numbers_must_match():
    expected = np.array([0.5, 100, np.nan, np.inf])
    assert largest_difference(np.array([0.5, 101, np.nan, np.inf]), expected) == 0.01
    for actual in ([np.nan, 100, np.nan, np.inf], [0.5, 100, 0, np.inf], [0.5, 100, np.nan, -np.inf], [0.5]):
        assert largest_difference(np.array(actual), expected) == np.inf
