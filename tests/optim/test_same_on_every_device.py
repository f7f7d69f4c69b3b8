"""The reference fits and the hard ones give the CPU's answers on a simulated GPU, in few launches and reads."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pytest

import gtorch
from cases import ACCURACY, close, fit, people, pooled
from gtorch.likelihood import objective
from gtorch.likelihood.blocks import elimination, enumeration, structure
from gtorch.optim import look_ahead, path
from gtorch.optim.batched import solve
from gtorch_protocols import Dilution, Dorfman, Hypercube, MasterPool, Overlapping
from simulated_device import simulated_gpu

FRAME = people(n=300, coef=(-1.5, 1.0, -0.7, 0.0)).assign(level=np.arange(300) % 4, site=np.arange(300) // 30)


def on_frame(covariates="x1 + x2 + x3", frame=FRAME, **options):
    return gtorch.fit(pooled(frame), covariates, **{"lam": [6, 2], **ACCURACY, **options})


def on_simulated(schedule, coef, n, seed=0, **options):
    data = gtorch.simulate(schedule, coef, n, seed=seed, **ACCURACY)
    return gtorch.fit(data, **{"lam": [6, 2], **ACCURACY, **options})


def polynomial(**options):
    """Six raw powers of one covariate. They are so nearly collinear that a step needs over eight exchanges."""
    frame = people(seed=1, n=300, coef=(-1.5, 1.0))
    x = frame.pop("x1") + 4
    powers = {f"x{power}": x**power for power in range(1, 7)}
    return on_frame(list(powers), frame.assign(**powers), lam=0.002, **options)


def separated(**options):
    """No pool of one level is positive."""
    frame = FRAME.assign(spared=(FRAME["result"] == 0) & (FRAME["pool"] % 3 == 0))
    return on_frame("x1 + spared", frame, lam=0, **options)


class Case(NamedTuple):
    """A fit, and bounds on its work that are about a third above what it needs."""

    run: Callable
    launches: int
    reads: int


QUICK = {
    "master_m4": Case(partial(fit, "master_m4", np.geomspace(7, 1, 25)), 4800, 240),
    "dorfman": Case(partial(fit, "dorfman", 0), 1600, 70),
    "group lasso": Case(partial(on_frame, "x1 + C(level)", groups="terms"), 4300, 140),
}
SLOW = {
    "polynomial": Case(polynomial, 20000, 640),
    "three_stage": Case(partial(fit, "three_stage", 0), 2000, 70),
    "array_4x4": Case(partial(fit, "array_4x4", 0), 17700, 80),
    "array_8x12": Case(partial(fit, "array_8x12", 0), 8200, 130),
    "overlap": Case(partial(fit, "overlap", 0), 26000, 90),
    "elimination": Case(partial(on_simulated, Hypercube(3, 3), [-3, 1], 270), 7200, 120),
    "dilution": Case(partial(on_simulated, Dorfman(4), [-2, 1], 300, protocol=Dilution(0.1)), 4100, 100),
    "separated": Case(separated, 5000, 180),
    "duplicated column": Case(partial(on_frame, "x1 + x2 + x4", FRAME.assign(x4=FRAME["x1"])), 2200, 90),
    "adaptive elastic net": Case(partial(on_frame, penalty_weights="adaptive", l1_ratio=0.5), 4200, 150),
    "screened": Case(
        partial(on_simulated, Dorfman(3), [-2, *[0] * 68, 1, -1], 300, lam=np.geomspace(20, 6, 7)), 4100, 150
    ),
    "em": Case(partial(on_frame, "x1", lam=6, solver="adam"), 18600, 80),
    "firth": Case(partial(on_simulated, MasterPool(3), [-2, 1], 150, lam=0, firth=True), 9100, 80),
    "estimated accuracy": Case(partial(on_frame, lam=2, se=gtorch.Estimate(95, of=100)), 10000, 100),
    "random intercept": Case(partial(on_frame, "x1 + (1 | site)", lam=0), 8600, 150),
}


def on_both(run, atol=1e-9):
    """Assert that the two devices' paths agree. Return the GPU's path, and the record of its work."""
    expected = run().path
    with simulated_gpu() as gpu:
        actual = run(device="cuda").path
    assert gpu.refusals == 0
    for name in ("status", "converged", "multiple_optima", "df"):
        assert actual[name].equals(expected[name]), name
    close(actual["coef"], expected["coef"], atol, equal_nan=True)
    np.testing.assert_allclose(actual["loglik"], expected["loglik"], rtol=0, atol=atol)  # it is NaN if it is sampled
    return actual, gpu


@pytest.mark.parametrize("name", [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW)])
def test_a_gpu_gives_the_cpus_fit_in_few_launches_and_reads(name):
    case = (QUICK | SLOW)[name]
    fitted, gpu = on_both(case.run)
    assert fitted["converged"].all()
    assert gpu.launches <= case.launches, gpu.busiest("launch")
    assert gpu.reads <= case.reads, gpu.busiest("read")


def test_a_costly_information_is_updated_by_bfgs_on_both(monkeypatch):
    monkeypatch.setattr(objective, "COSTLY_OPERATIONS", 0)
    expected = on_frame(trace=True).trace
    with simulated_gpu():
        actual = on_frame(trace=True, device="cuda").trace
    close(actual["coef"], expected["coef"], 1e-12, equal_nan=True)


@pytest.mark.slow
def test_a_seed_gives_the_same_draws_on_both(monkeypatch):
    monkeypatch.setattr(enumeration, "MAX_UNITS", 2)
    monkeypatch.setattr(elimination, "MAX_STEPS", 0)
    monkeypatch.setattr(path, "SAMPLING_ROUNDS", 2)
    monkeypatch.setattr(path, "DRAWS", 32)
    on_both(partial(on_simulated, Overlapping(), [-1.7, 1], 96, lam=0))


@pytest.fixture
def as_if_large(monkeypatch):
    """Makes small data take several batches and waves. It gives the number of waves that each look ahead kept."""
    monkeypatch.setattr(structure, "BATCH_INDIVIDUALS", 256)
    monkeypatch.setattr(path, "MAX_WAVE_NUMBERS", 1)
    solve_ahead = path.solve_ahead
    n_kept = []

    def counted(*arguments):
        waves = solve_ahead(*arguments)
        n_kept.append(len(waves))
        return waves

    monkeypatch.setattr(path, "solve_ahead", counted)
    return n_kept


@pytest.mark.parametrize(("wave_size", "n_waves"), [(1, 25), pytest.param(4, 7, marks=pytest.mark.slow)])
def test_a_gpu_solves_the_waves_of_large_data_at_once(wave_size, n_waves, as_if_large, monkeypatch):
    monkeypatch.setattr(path, "_wave_size", lambda likelihood: wave_size)
    _, gpu = on_both(partial(on_frame, lam=None), atol=1e-7)
    assert as_if_large == [n_waves - 1]
    assert gpu.launches <= 4200 and gpu.reads <= 180


@pytest.mark.slow
def test_looking_ahead_ends_at_the_same_one_of_several_optima(as_if_large):
    run = partial(on_simulated, MasterPool(6), [-3.5, 1.5, 1, 0, 0], 300, seed=8, lam=np.geomspace(2.2, 0.8, 12))
    fitted, _ = on_both(run, atol=1e-7)
    assert fitted["multiple_optima"].any() and as_if_large


@pytest.mark.parametrize("field", ["theta", "status"])
def test_the_waves_after_a_wrong_or_failed_guess_are_solved_in_turn(field, as_if_large, monkeypatch):
    expected = on_frame(lam=[9, 7, 5, 3, 2, 1]).path
    solutions = []

    def spoil_the_second_guess(*arguments):
        solutions.append(solve(*arguments))
        if len(solutions) == 1:
            getattr(solutions[0], field)[1] += 3
        return solutions[-1]

    monkeypatch.setattr(look_ahead, "solve", spoil_the_second_guess)
    monkeypatch.setattr(path, "suits_looking_ahead", lambda problem: True)
    close(on_frame(lam=[9, 7, 5, 3, 2, 1]).path["coef"], expected["coef"], 1e-10)
    assert as_if_large == [2]
