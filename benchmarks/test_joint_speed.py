"""The timings of two infections in docs/speed.md."""

import timeit

import numpy as np
import pytest
from timing import ACCURACY, timed

import gtorch
from gtorch_protocols import Dorfman


@pytest.mark.parametrize("lam", [0, None], ids=["λ = 0", "25 λ"])
def test_a_joint_fit_beside_one_infections(lam, benchmark, record):
    coef = {"A": [-2.7, 0.8, -0.5, 0.4, 0], "B": [-3.4, 0.5, 0, -0.6, 0.7]}
    data = gtorch.simulate(Dorfman(4), coef, 100_000, odds_ratio=4.5, **ACCURACY)
    found, seconds = timed(benchmark, lambda: gtorch.fit(data, lam=lam, joint=True, **ACCURACY), 4)
    first = data.only("A")
    alone = np.median(timeit.repeat(lambda: gtorch.fit(first, lam=lam, **ACCURACY), number=1, repeat=5))
    assert found.path["converged"].all()
    record(
        f"Two infections, {found.path.sizes['lam']} λ: {seconds:.2f} s; one {alone:.2f} s; {seconds / alone:.1f} times"
    )
