"""What a large fit would ask of a GPU, counted on the tests' simulated one."""

import numpy as np
from timing import ACCURACY, timed

import gtorch
from gtorch_protocols import Dorfman
from simulated_device import simulated_gpu

MAX_LAUNCHES = 6000


def test_launches_for_a_hundred_thousand_people(benchmark, record):
    def covariates(rng, n):
        return rng.standard_normal((n, 20))

    coef = [-3.3, *np.resize([0.4, -0.3], 10), *[0] * 10]
    data = gtorch.simulate(Dorfman(5), coef, 100_000, covariates=covariates, **ACCURACY)
    on_cpu, _ = timed(benchmark, lambda: gtorch.fit(data, **ACCURACY), 1)
    with simulated_gpu() as gpu:
        on_gpu = gtorch.fit(data, device="cuda", **ACCURACY)
    gap = np.abs(on_gpu.path["coef"].values - on_cpu.path["coef"].values).max()
    record(
        f"100,000 by 20, Dorfman, 25 λ, on a simulated GPU: {gpu.launches:,} launches, {gpu.reads} reads, "
        f"{gpu.peak_bytes / 1e9:.2f} GB at the peak; {gap:.0e} from the CPU's coefficients"
    )
    assert len(on_gpu.path["lam"]) == 25 and on_gpu.path["converged"].all() and gap < 1e-7
    assert gpu.launches <= MAX_LAUNCHES
