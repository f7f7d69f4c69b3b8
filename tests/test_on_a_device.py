"""`device=` outside `fit`, and running out of a device's memory, on the simulated GPU."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

import gtorch
from cases import ACCURACY, DATA, close, run
from gtorch.sklearn import PooledClassifier
from gtorch.study import Scenario, runner
from gtorch_protocols import Dilution, Dorfman, MasterPool
from simulated_device import simulated_gpu

OUT_OF_MEMORY = r"ran out of memory\. Use device='cpu'"
SCENARIO = Scenario(protocol=Dorfman(4), coef=[-2, 1, 0], n=200, at=[2], choose=(), method="naive", **ACCURACY)


def screening(protocol=None):
    """160 individuals, in 2 sites and 10 clinics."""
    position = np.arange(160)
    covariates = pd.DataFrame(np.random.default_rng(0).standard_normal((160, 2)), columns=["x1", "x2"])
    individuals, tests = gtorch.simulate(
        protocol or Dorfman(4), [-2, 1, 0], covariates=covariates, **ACCURACY
    ).to_frames()
    individuals = individuals.assign(site=position // 80, clinic=position // 16)
    return gtorch.PooledData.from_tests(individuals, tests)


def choice(**options):
    return gtorch.fit(screening(), "x1 + x2", lam=2, **ACCURACY, **options).at(2)


class Greedy(gtorch.Method):
    name = "greedy"

    def intervals(self, selection):
        raise torch.OutOfMemoryError("CUDA out of memory.")


class GreedyAssay(Dorfman):
    def outcome(self, *arguments):
        raise torch.OutOfMemoryError("CUDA out of memory.")


@pytest.mark.parametrize(
    ("function", "options"),
    [
        (gtorch.prevalence, {"by": "site"}),
        pytest.param(gtorch.prevalence, {"cluster": "clinic"}, marks=pytest.mark.slow),
        pytest.param(gtorch.prevalence, {"protocol": Dilution(0.1)}, marks=pytest.mark.slow),
        pytest.param(gtorch.prevalence, {"se": gtorch.Estimate(95, of=100)}, marks=pytest.mark.slow),
        pytest.param(gtorch.prevalence_difference, {"by": "site"}, marks=pytest.mark.slow),
    ],
)
def test_a_prevalence_is_computed_on_the_device(function, options):
    data = screening()
    with simulated_gpu() as gpu:
        on_gpu = function(data, device="cuda", **ACCURACY | options)
    assert gpu.launches > 100
    xr.testing.assert_allclose(on_gpu, function(data, **ACCURACY | options), atol=1e-6)


def test_a_closed_form_stays_on_the_host_and_the_flag_is_passed_on(capsys):
    data = screening(MasterPool(4))
    with simulated_gpu():
        on_gpu = gtorch.prevalence(data, "site", device="cuda", **ACCURACY)
    xr.testing.assert_allclose(on_gpu, gtorch.prevalence(data, "site", **ACCURACY))
    flags = ["--se", 1, "--sp", 1, "--device", "abacus"]
    exit_code, _, errors = run(capsys, "prevalence", DATA / "separated_pools.csv", *flags)
    assert exit_code == 2 and "The device 'abacus' is not available" in errors


@pytest.mark.slow
def test_an_audit_runs_on_the_fits_device_unless_it_is_given_another():
    expected = choice().audit(2, method="naive")
    launches = {}
    for fit_device, audit_device in (("cuda", None), ("cpu", "cuda"), ("cuda", "cpu")):
        with simulated_gpu() as gpu:
            chosen = choice(device=fit_device)
            chosen.infer("naive")
            before = gpu.launches
            audit = chosen.audit(2, method="naive", device=audit_device)
        launches[fit_device, audit_device] = gpu.launches - before
        xr.testing.assert_allclose(audit, expected, atol=1e-6)
    assert min(launches["cuda", None], launches["cpu", "cuda"]) > 5 * launches["cuda", "cpu"]


@pytest.mark.slow
def test_a_study_on_a_gpu_has_one_process_and_resumes_anywhere(tmp_path, monkeypatch):
    monkeypatch.setattr(runner, "CHUNK_SIZE", 1)
    with simulated_gpu() as gpu:
        on_gpu = gtorch.study.run(SCENARIO, 2, device="cuda", checkpoint=tmp_path)
    with simulated_gpu() as one_replicate:
        gtorch.study.run(SCENARIO, 1, device="cuda")
    assert gpu.launches > one_replicate.launches > 0  # another process's launches would not be counted
    xr.testing.assert_allclose(on_gpu, gtorch.study.run(SCENARIO, 2, workers=1), atol=1e-6)
    for fit_options in ({}, {"device": "cpu"}, {"device": torch.device("cpu", 0)}):
        assert gtorch.study.run(replace(SCENARIO, fit=fit_options), 2, checkpoint=tmp_path).equals(on_gpu)
    with pytest.raises(gtorch.GtorchError, match="another scenario"):
        gtorch.study.run(replace(SCENARIO, fit={"device": "cpu", "l1_ratio": 0.5}), 2, checkpoint=tmp_path)
    with pytest.raises(gtorch.GtorchError, match="^The device 'abacus' is not available"):
        gtorch.study.run(SCENARIO, 2, device="abacus")


def test_the_estimator_takes_a_device_and_noise_and_keeps_its_choice():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((150, 2))
    y = (rng.logistic(size=150) < X[:, 0]).astype(int)
    options = {"lam": 2, "randomize": 0.5, "seed": 3, **ACCURACY}
    with simulated_gpu() as gpu:
        on_gpu = PooledClassifier(device="cuda", **options).fit(X, y)
    assert gpu.launches > 0
    data = gtorch.PooledData.from_people(pd.DataFrame({"x0": X[:, 0], "x1": X[:, 1], "result": y}))
    direct = gtorch.fit(data, **options)
    close(on_gpu.coef_[0], direct.path["coef"].values[0, 1:], 1e-6)

    classifier = PooledClassifier(**options).fit(X, y)
    classifier.choice_.infer("naive")  # what inference keeps must pickle too
    assert pickle.loads(pickle.dumps(classifier)).choice_.infer().equals(direct.at(2).infer())


@pytest.mark.parametrize("memory_bytes", [0, 4000])
def test_a_full_device_gives_advice(memory_bytes):
    data = screening()
    for work in (
        lambda: choice(device="cuda"),
        lambda: gtorch.prevalence(data, device="cuda", **ACCURACY),
        lambda: choice().audit(2, method="naive", device="cuda"),
        lambda: gtorch.study.run(SCENARIO, 2, device="cuda"),
    ):
        with simulated_gpu(memory_bytes), pytest.raises(gtorch.GtorchError, match=f"^The device {OUT_OF_MEMORY}"):
            work()


def test_running_out_in_a_plug_in_is_no_failed_replicate():
    for work in (
        lambda: choice().audit(2, method=Greedy()),
        lambda: gtorch.study.run(replace(SCENARIO, method=Greedy()), 1, workers=1),
        lambda: choice(protocol=GreedyAssay(4)),
    ):
        with pytest.raises(gtorch.GtorchError, match=f"^The device {OUT_OF_MEMORY}"):
            work()


def test_nor_is_a_fit_saved_without_the_results_that_ran_out(tmp_path, monkeypatch):
    def run_out(*arguments):
        raise torch.OutOfMemoryError("CUDA out of memory.")

    fit = gtorch.fit(screening(), "x1 + x2", lam=2, **ACCURACY)
    monkeypatch.setattr("gtorch.results.view.intervals_dataset", run_out)
    with pytest.raises(gtorch.GtorchError, match=OUT_OF_MEMORY):
        fit.save(tmp_path / "fit.nc")
    assert not list(tmp_path.iterdir())
