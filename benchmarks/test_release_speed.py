"""Work that is timed beside release 3d76997, and the count of what a fit asks of a GPU."""

import numpy as np
import pytest
from timing import ACCURACY, in_new_process, on_linux, run_script, timed

import gtorch
from gtorch_protocols import Dorfman
from simulated_device import simulated_gpu


def test_launches(record, target):
    coef = [-3.3, *np.resize([0.4, -0.3], 10), *[0] * 10]
    data = gtorch.simulate(Dorfman(5), coef, 100_000, **ACCURACY)
    with simulated_gpu() as gpu:
        fit = gtorch.fit(data, device="cuda", **ACCURACY)
    assert fit.path.sizes["lam"] == 25 and fit.path["converged"].all()
    record(f"100,000 by 20 on the simulated GPU: {gpu.launches:,} launches and {gpu.reads:,} reads")
    target("launches", gpu.launches)


@on_linux
def test_an_audit(benchmark, record, target, second_release):
    now, _ = timed(benchmark, lambda: in_new_process("audit"), 1)
    then = in_new_process("audit", PYTHONPATH=second_release)
    assert now["methods"] == then["methods"]
    record(f"An audit of 200: {now['seconds']:.1f} s; release 3d76997 {then['seconds']:.1f} s")
    target("audit", then["seconds"] / now["seconds"])


def test_two_infections_with_estimated_accuracy(benchmark, record, target, second_release):
    now, _ = timed(benchmark, lambda: run_script("joint_accuracy.py"), 1)
    then = run_script("joint_accuracy.py", PYTHONPATH=second_release)
    record(f"Jointly, with estimated accuracy: {now['seconds']:.1f} s; release 3d76997 {then['seconds']:.1f} s")
    target("joint", then["seconds"] / now["seconds"])


def test_a_bayesian_fit(benchmark, record, target, second_release):
    pytest.importorskip("pyro")
    now, _ = timed(benchmark, lambda: run_script("bayes_draws.py"), 1)
    then = run_script("bayes_draws.py", PYTHONPATH=second_release)
    record(
        f"A Bayesian fit: {now['ess']:,.0f} effective draws in {now['seconds']:.1f} s; "
        f"release 3d76997 {then['ess']:,.0f} in {then['seconds']:.1f} s"
    )
    target("bayes", (now["ess"] / now["seconds"]) / (then["ess"] / then["seconds"]))
