"""A data set's fit does not depend on its company, or on the cores."""

import subprocess
import sys
import traceback
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch

import gtorch
from cases import ACCURACY, DATA, close
from gtorch.likelihood import marginal
from gtorch.likelihood.stacked import StackedObjective
from gtorch.optim import batched
from gtorch.optim.batched import run_in_batches, run_in_step, solve
from gtorch.optim.path import solve_path
from gtorch.regression.fit import build_regression
from gtorch.regression.options import FitOptions
from gtorch.study import Scenario
from gtorch.study.replicates import replicates_in
from gtorch_protocols import Array, Dorfman, MasterPool

LAM = np.geomspace(12, 1, 6)
COVARIATES = pd.DataFrame(np.random.default_rng(0).standard_normal((400, 4)), columns=list("abcd"))


def simulated_problem(protocol, seed, intercept=-2.5):
    data = gtorch.simulate(protocol, [intercept, 1, -0.5, 0, 0], covariates=COVARIATES, seed=seed, **ACCURACY)
    return build_regression(data, FitOptions(**ACCURACY)).problem


@pytest.mark.parametrize(("protocol", "shares_a_pass"), [(MasterPool(4), True), (Dorfman(4), False), (Array(4), True)])
def test_a_path_is_the_same_in_any_batch(protocol, shares_a_pass):
    problems = [simulated_problem(protocol, seed, intercept) for seed, intercept in enumerate((-2.5, -1, -4.5, -2))]
    objective = StackedObjective([problem.likelihood for problem in problems], [1] * 4)
    assert (objective.stacked is not None) == shares_a_pass

    paths_alone = [solve_path(problem, LAM) for problem in problems]
    for batch_size in (2, 4):
        paths = run_in_batches([partial(solve_path, problem, LAM) for problem in problems], batch_size)
        for path, alone in zip(paths, paths_alone, strict=True):
            assert (path.status == alone.status).all()
            assert (path.active == alone.active).all()
            close(path.theta[path.usable], alone.theta[path.usable], 1e-10)


def test_a_replicate_is_the_same_in_any_batch():
    scenario = Scenario(protocol=MasterPool(3), coef=[-2.5, 1, 0], n=300, fit={"lam": LAM}, at=[12], **ACCURACY)
    among_five = replicates_in(scenario, ["x1", "x2"], 5, range(5))
    alone = replicates_in(scenario, ["x1", "x2"], 5, range(3, 4))
    assert np.isfinite(alone["lower"]).any()
    for name in ("estimate", "lower", "upper", "status", "lam"):
        close(among_five[name][3], alone[name][0], 1e-8, equal_nan=True)  # NaN where a term is not selected


def test_one_fits_error_spoils_no_other():
    problem = simulated_problem(MasterPool(4), 0)

    def with_too_few_parameters():
        try:
            solve(problem.likelihood, problem.penalty(torch.ones(1).double()), torch.zeros(1, 2).double())
        except RuntimeError:
            return "caught"

    caught, path = run_in_step([with_too_few_parameters, partial(solve_path, problem, LAM)])
    assert caught == "caught"
    assert path.usable.all()


def test_one_fit_is_a_plain_chain_of_calls(monkeypatch):
    def failing_solver(*arguments):
        raise ZeroDivisionError

    monkeypatch.setattr(batched, "proximal_newton", failing_solver)
    with pytest.raises(ZeroDivisionError) as caught:
        gtorch.fit(gtorch.simulate(MasterPool(4), [-2.5, 1], 200, **ACCURACY), **ACCURACY)
    functions = [frame.name for frame in traceback.extract_tb(caught.tb)]
    assert "fit" in functions
    assert functions[-4:] == ["solve_path", "fit_null", "solve", "failing_solver"]


def test_a_fit_is_the_same_on_one_core_and_two(monkeypatch):
    monkeypatch.setattr(marginal, "MIN_NUMBERS_FOR_THREADS", 0)
    monkeypatch.setattr(marginal, "CPU_CHUNK_NUMBERS", 2**12)
    data = gtorch.simulate(Dorfman(4), [-2.5, 1, 0], 2000, **ACCURACY)
    coefficients = {}
    try:
        for n_threads in (1, 2):
            torch.set_num_threads(n_threads)
            coefficients[n_threads] = gtorch.fit(data, lam=LAM, **ACCURACY).path["coef"].values
            assert torch.get_num_threads() == n_threads
    finally:
        torch.set_num_threads(1)
    assert (coefficients[1] == coefficients[2]).all()


def test_a_plain_prevalence_does_not_import_torch():
    arguments = ["prevalence", str(DATA / "separated_pools.csv"), "--se", "1", "--sp", "1"]
    code = f"from gtorch.cli import main; main({arguments})"
    ran = subprocess.run([sys.executable, "-X", "importtime", "-c", code], capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in ran.stderr.splitlines()}
    assert "pandas" in imported
    assert not imported & {"torch", "matplotlib", "formulaic", "scipy.stats"}
