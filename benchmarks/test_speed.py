"""The timings of fits and prevalences in docs/speed.md."""

import subprocess
import sys
import timeit

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pytest
import torch
from timing import ACCURACY, DATA, alone, on_linux, timed

import gtorch
from gtorch_protocols import Dorfman, MasterPool

GRID = np.geomspace(7, 1, 25)


def master_m4(frame):
    return gtorch.fit(gtorch.PooledData.from_people(frame, pool="pool"), lam=GRID, standardize=False, **ACCURACY)


def test_path_with_shen_intervals(benchmark, peer, record):
    frame = pd.read_csv(DATA / "master_m4.csv")

    def work():
        found = master_m4(frame)
        return found, found.infer("shen")

    (found, _), seconds = timed(benchmark, work, 15)
    theirs = peer("aenetgt", DATA / "master_m4.csv")
    gap = np.abs(found.path["coef"].values[-1] - theirs["values"]).max()
    assert found.path["kkt"].max() < 1e-6 and gap < 0.05
    record(
        f"master_m4: {seconds:.3f} s; aenetgt {theirs['seconds']:.2f} s, off by {gap:.1g}; "
        f"{theirs['seconds'] / seconds:.0f} times"
    )


@pytest.mark.parametrize("case", ["dorfman", "three_stage", "array_8x12"])
def test_mle_with_standard_errors(case, benchmark, peer, record):
    files = [DATA / f"{case}_{name}.csv" for name in ("people", "tests")]
    frames = [pd.read_csv(file) for file in files]
    found, seconds = timed(
        benchmark, lambda: gtorch.fit(gtorch.PooledData.from_tests(*frames), lam=0).infer("naive"), 9
    )
    theirs = peer("groupTesting", *files)
    gap = np.abs(found["estimate"].values.ravel() - theirs["values"]).max()
    assert found.attrs["evidence"] == "exact" and gap < 0.05
    record(
        f"{case}: {seconds:.3f} s; groupTesting {theirs['seconds']:.1f} s, off by {gap:.1g}; "
        f"{theirs['seconds'] / seconds:.0f} times"
    )


def screening(n, width, real):
    def covariates(rng, n):
        return rng.standard_normal((n, width)).round(4)

    coef = [-3.3, *np.resize([0.4, -0.3], real), *[0] * (width - real)]
    return gtorch.simulate(Dorfman(5), coef, n, covariates=covariates, **ACCURACY)


def glmnet(peer, data, lam, folder):
    x = data.to_frames()[0].drop(columns="person").to_numpy()
    with (folder / "x.bin").open("wb") as file:
        for values in (*x.T, data.statuses, lam):
            np.ascontiguousarray(values, float).tofile(file)
    return peer("glmnet", folder / "x.bin", *x.shape)


def test_many_covariates(benchmark, peer, record, tmp_path):
    data, lam = screening(5000, 2000, 10), np.geomspace(110, 33, 25)
    found, seconds = timed(benchmark, lambda: gtorch.fit(data, lam=lam, **ACCURACY), 3)
    assert found.path["converged"].all()
    theirs = glmnet(peer, data, lam, tmp_path)
    terms = f"{int(found.path['df'][-1]) - 1} terms (glmnet {theirs['values'][-1]})"
    record(
        f"5,000 by 2,000, {terms}: {seconds:.2f} s; glmnet {theirs['seconds']:.2f} s; "
        f"{seconds / theirs['seconds']:.1f} times its time"
    )


@on_linux
def test_a_million_people(benchmark, peer, record, tmp_path):
    def from_files(data):
        files = [tmp_path / "people.csv", tmp_path / "tests.csv"]
        for frame, file in zip(data.to_frames(), files, strict=True):
            pyarrow.csv.write_csv(pa.Table.from_pandas(frame), file)
        return lambda: alone("files", *files, 0.02 * data.n_people)

    small, data = from_files(screening(100_000, 50, 10))(), screening(1_000_000, 50, 10)
    large, _ = timed(benchmark, from_files(data), 1)
    for name, key, unit in (("seconds", "all", 1), ("GB at the peak", "peak", 1e9)):
        ratio = large[key] / small[key]
        record(
            f"100,000 to 1,000,000, with reading: {small[key] / unit:.2f} to {large[key] / unit:.2f} {name}; "
            f"{ratio:.1f}-fold"
        )
    theirs = glmnet(peer, data, 20_000 * np.geomspace(1, 1e-3, 25), tmp_path)
    record(
        f"1,000,000 by 50: {large['fit']:.1f} s; glmnet {theirs['seconds']:.1f} s; "
        f"{large['fit'] / theirs['seconds']:.1f} times its time"
    )


@on_linux
def test_ten_million_people(benchmark, record):
    small = alone("simulated", 10**6, 20)
    large, _ = timed(benchmark, lambda: alone("simulated", 10**7, 20), 1)
    cores = alone("simulated", 10**6, 20, OMP_NUM_THREADS="2")
    record(
        f"10,000,000 by 20: {large['fit']:.1f} s, {large['peak'] / 1e9:.2f} GB at the peak; 1,000,000: "
        f"{small['fit']:.1f} s ({cores['fit']:.1f} s on two cores); {large['fit'] / small['fit']:.1f}-fold"
    )


@on_linux
def test_a_replicate_beside_the_first_release(benchmark, record, first_release):
    now, _ = timed(benchmark, lambda: alone("study"), 1)
    then = alone("study", PYTHONPATH=first_release)
    np.testing.assert_allclose(now["coverage"], then["coverage"])
    record(
        f"A replicate: {now['each']:.3f} s; version 0.1.0 {then['each']:.3f} s; {then['each'] / now['each']:.1f} times"
    )


@on_linux
@pytest.mark.parametrize("design", ["hypercube", "p-best"])
def test_a_large_overlapping_design_beside_the_first_release(design, benchmark, record, first_release):
    now, _ = timed(benchmark, lambda: alone("overlapping", design), 1)
    then = alone("overlapping", design, PYTHONPATH=first_release)
    record(
        f"{design}: {now['each']:.1f} s, Monte Carlo error {now['error']:.4f}; version 0.1.0 {then['each']:.1f} s, "
        f"{then['error']:.4f}; {then['each'] / now['each']:.1f} times"
    )


def test_start_up(benchmark, record):
    command = [sys.executable, "-m", "gtorch", "prevalence", DATA / "separated_pools.csv", "--se", "1", "--sp", "1"]
    _, seconds = timed(benchmark, lambda: subprocess.run(command, capture_output=True, check=True), 5)
    record(f"gtorch prevalence on a small file, from start to finish: {seconds:.2f} s")


def test_five_thousand_prevalences(benchmark, peer, record):
    frame = pd.read_csv(DATA / "surveillance_groups.csv")
    options = {"se": 1, "sp": 1, "estimator": "firth", "interval": "skew"}
    found, seconds = timed(
        benchmark, lambda: gtorch.prevalence(gtorch.PooledData.from_pools(frame), "group", **options), 9
    )
    theirs = peer("PooledInfRate", DATA / "surveillance_groups.csv")
    np.testing.assert_allclose(found["estimate"][:8], theirs["values"], rtol=1e-5)
    record(
        f"5,000 groups: {seconds:.3f} s; PooledInfRate {theirs['seconds']:.2f} s; "
        f"{theirs['seconds'] / seconds:.0f} times"
    )


@on_linux
def test_a_million_pools(benchmark, record, tmp_path):
    rng, place = np.random.default_rng(0), np.arange(1_000_000)
    columns = {
        "trap": [f"T{own:04}" for own in place // 500],
        "week": place // 10 % 50,
        "size": np.full(len(place), 50),
    }
    pyarrow.csv.write_csv(pa.table(columns | {"result": rng.binomial(1, 0.2, len(place))}), tmp_path / "pools.csv")
    found, _ = timed(benchmark, lambda: alone("pools", tmp_path / "pools.csv"), 1)
    assert found["groups"] == 100_000
    record(
        f"1,000,000 pools of 50 in 100,000 groups, with reading: "
        f"{found['all']:.1f} s, {found['peak'] / 1e9:.2f} GB at the peak"
    )


@pytest.mark.parametrize("width", [10, 200])
def test_hybrid_after_aic(width, benchmark, record):
    data = gtorch.simulate(MasterPool(4), [-5, 2, 1, 1, *[0] * (width - 3)], 1000 if width == 10 else 4000, **ACCURACY)
    fits, rounds = [], 9 if width == 10 else 3
    lam = GRID if width == 10 else None
    path = np.median(
        timeit.repeat(lambda: fits.append(gtorch.fit(data, lam=lam, **ACCURACY)), number=1, repeat=rounds + 1)
    )
    found, seconds = timed(benchmark, lambda: fits.pop().choose("aic").infer("hybrid"), rounds)
    assert found["status"].item() == "ok"
    record(f"hybrid, {width} covariates: {seconds:.2f} s; the path {path:.2f} s; {seconds / path:.1f} path fits")


@pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")
def test_cuda_against_the_cpu(benchmark, record):
    data = screening(1_000_000, 50, 10)
    cpu = timeit.timeit(lambda: gtorch.fit(data, **ACCURACY), number=1)
    found, seconds = timed(benchmark, lambda: gtorch.fit(data, device="cuda", **ACCURACY), 3)
    assert found.path["converged"].all()
    record(f"1,000,000 by 50 on {torch.cuda.get_device_name()}: {seconds:.1f} s; one CPU thread {cpu:.1f} s")


def test_score_after_aic_and_an_audit(benchmark, record):
    data = gtorch.simulate(MasterPool(4), [-5, 2, 1, 1, *[0] * 7], 1000, **ACCURACY)
    fits = []
    path = np.median(timeit.repeat(lambda: fits.append(gtorch.fit(data, lam=GRID, **ACCURACY)), number=1, repeat=11))
    found, seconds = timed(benchmark, lambda: fits.pop().choose("aic").infer("score"), 9)
    assert found["status"].item() == "ok"
    record(f"score: {seconds:.3f} s; the path {path:.3f} s; {seconds / path:.1f} path fits")
    methods = ["score", "hybrid", "naive"]
    single = np.median(
        timeit.repeat(lambda: gtorch.fit(data, lam=GRID, **ACCURACY).choose("aic").infer(methods), number=1, repeat=9)
    )
    audit = timeit.timeit(lambda: fits.pop().choose("aic").audit(200), number=1)
    record(f"An audit of 200: {audit:.1f} s; one analysis {single:.3f} s; {audit / single:.0f} analyses")
