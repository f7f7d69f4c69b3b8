"""A data set's fit does not depend on its company, or on the cores."""

import subprocess
import sys
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch

import gtorch
from cases import ACCURACY, DATA, close
from gtorch.likelihood import marginal as likelihood
from gtorch.likelihood.stacked import StackedObjective
from gtorch.optim.batched import run_in_batches, run_in_step, solve
from gtorch.optim.path import solve_path
from gtorch.results.fit import store_of
from gtorch.study import Scenario
from gtorch.study.replicates import replicates_in
from gtorch_protocols import Array, Dorfman, MasterPool

LAM = np.geomspace(12, 1, 6)
X = pd.DataFrame(np.random.default_rng(0).standard_normal((400, 4)), columns=list("abcd"))


def problem(protocol, seed, intercept=-2.5):
    data = gtorch.simulate(protocol, [intercept, 1, -0.5, 0, 0], covariates=X, seed=seed, **ACCURACY)
    return store_of(gtorch.fit(data, lam=1e3, **ACCURACY)).live.problem


@pytest.mark.parametrize(("protocol", "fused"), [(MasterPool(4), True), (Dorfman(4), False), (Array(4), False)])
def test_a_path_is_the_same_in_any_batch(protocol, fused):
    problems = [problem(protocol, seed, intercept) for seed, intercept in enumerate((-2.5, -1, -4.5, -2))]
    assert (StackedObjective([own.likelihood for own in problems], [1] * 4).stacked is not None) == fused
    single = [solve_path(own, LAM) for own in problems]
    for size in (2, 4):
        for found, expected in zip(run_in_batches((partial(solve_path, own, LAM) for own in problems), size), single, strict=True):
            assert (found.status == expected.status).all() and (found.active == expected.active).all()
            close(found.theta[found.usable], expected.theta[found.usable], 1e-10)


def test_a_replicate_is_the_same_in_any_batch():
    scenario = Scenario(protocol=MasterPool(3), coef=[-2.5, 1, 0], n=300, fit={"lam": LAM}, at=[12], **ACCURACY)
    whole, part = (replicates_in(scenario, ["x1", "x2"], 5, own) for own in (range(5), range(3, 4)))
    assert np.isfinite(part["lower"]).any()
    for name in ("estimate", "lower", "upper", "status", "lam"):
        close(whole[name][3], part[name][0], 1e-8)


def test_one_jobs_error_spoils_no_other():
    sound = problem(MasterPool(4), 0)

    def broken():
        try:
            solve(sound.likelihood, sound.penalty(torch.ones(1).double()), torch.zeros(1, 2).double())
        except RuntimeError:
            return "caught"

    caught, path = run_in_step([broken, partial(solve_path, sound, LAM)])
    assert caught == "caught" and path.usable.all()


def test_a_fit_is_the_same_on_one_core_and_two(monkeypatch):
    monkeypatch.setattr(likelihood, "MIN_NUMBERS_FOR_THREADS", 0)
    monkeypatch.setattr(likelihood, "CPU_CHUNK_NUMBERS", 2**12)
    data, found = gtorch.simulate(Dorfman(4), [-2.5, 1, 0], 2000, **ACCURACY), []
    try:
        for threads in (1, 2):
            torch.set_num_threads(threads)
            found.append(gtorch.fit(data, lam=LAM, **ACCURACY).path["coef"].values)
            assert torch.get_num_threads() == threads
    finally:
        torch.set_num_threads(1)
    assert (found[0] == found[1]).all()


def test_a_plain_prevalence_does_not_import_torch():
    arguments = ["prevalence", str(DATA / "separated_pools.csv"), "--se", "1", "--sp", "1"]
    code = f"from gtorch.cli import main; main({arguments})"
    ran = subprocess.run([sys.executable, "-X", "importtime", "-c", code], capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in ran.stderr.splitlines()}
    assert "pandas" in imported and not imported & {"torch", "matplotlib", "formulaic", "scipy.stats"}
