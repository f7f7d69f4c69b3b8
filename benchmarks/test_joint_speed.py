"""The timings of two infections in docs/speed.md."""

import pytest
from timing import ACCURACY, median_seconds, timed

import gtorch
from gtorch_protocols import Dorfman


@pytest.mark.parametrize("lam", [0, None], ids=["λ = 0", "25 λ"])
def test_a_joint_fit_beside_one_infections(lam, benchmark, record):
    coef = {"A": [-2.7, 0.8, -0.5, 0.4, 0], "B": [-3.4, 0.5, 0, -0.6, 0.7]}
    data = gtorch.simulate(Dorfman(4), coef, 100_000, odds_ratio=4.5, **ACCURACY)
    fit, seconds = timed(benchmark, lambda: gtorch.fit(data, lam=lam, joint=True, **ACCURACY), 4)
    one_infection = data.only("A")
    single_seconds = median_seconds(lambda: gtorch.fit(one_infection, lam=lam, **ACCURACY), 5)
    assert fit.path["converged"].all()
    record(
        f"Two infections, {fit.path.sizes['lam']} λ: {seconds:.2f} s; "
        f"one {single_seconds:.2f} s; {seconds / single_seconds:.1f} times"
    )
