"""The timings of fits and prevalences in docs/speed.md."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pytest
import torch
from timing import ACCURACY, DATA, in_new_process, median_seconds, on_linux, timed

import gtorch
from gtorch_protocols import Dorfman, MasterPool

GRID = np.geomspace(7, 1, 25)


def test_path_with_shen_intervals(benchmark, peer, record, target):
    frame = pd.read_csv(DATA / "master_m4.csv")

    def fit_and_infer():
        data = gtorch.PooledData.from_people(frame, pool="pool")
        fit = gtorch.fit(data, lam=GRID, standardize=False, **ACCURACY)
        fit.infer("shen")
        return fit

    fit, seconds = timed(benchmark, fit_and_infer, 15)
    peer_run = peer("aenetgt", DATA / "master_m4.csv")
    gap = np.abs(fit.path["coef"].values[-1] - peer_run["values"]).max()
    assert fit.path["kkt"].max() < 1e-6 and gap < 0.05
    record(
        f"master_m4: {seconds:.3f} s; aenetgt {peer_run['seconds']:.2f} s, off by {gap:.1g}; "
        f"{peer_run['seconds'] / seconds:.0f} times"
    )
    target("master_m4", peer_run["seconds"] / seconds)


@pytest.mark.parametrize("case", ["dorfman", "three_stage", "array_8x12"])
def test_mle_with_standard_errors(case, benchmark, peer, record, target):
    files = [DATA / f"{case}_{name}.csv" for name in ("people", "tests")]
    frames = [pd.read_csv(file) for file in files]
    estimates, seconds = timed(
        benchmark, lambda: gtorch.fit(gtorch.PooledData.from_tests(*frames), lam=0).infer("naive"), 9
    )
    peer_run = peer("groupTesting", *files)
    gap = np.abs(estimates["estimate"].values.ravel() - peer_run["values"]).max()
    assert estimates.attrs["evidence"] == "exact" and gap < 0.05
    record(
        f"{case}: {seconds:.3f} s; groupTesting {peer_run['seconds']:.1f} s, off by {gap:.1g}; "
        f"{peer_run['seconds'] / seconds:.0f} times"
    )
    target(case, peer_run["seconds"] / seconds)


def screening(n, n_covariates, n_non_null):
    """Simulate a screening programme with Dorfman pools of 5."""

    def covariates(rng, n):
        return rng.standard_normal((n, n_covariates)).round(4)

    coef = [-3.3, *np.resize([0.4, -0.3], n_non_null), *[0] * (n_covariates - n_non_null)]
    return gtorch.simulate(Dorfman(5), coef, n, covariates=covariates, **ACCURACY)


def glmnet(peer, data, lam, folder):
    """Time glmnet on the true statuses. It reads the covariates by column, the statuses and λ from one binary file."""
    individuals, _ = data.to_frames()
    covariates = individuals.drop(columns="person").to_numpy()
    with (folder / "x.bin").open("wb") as file:
        for values in (*covariates.T, data.statuses, lam):
            np.ascontiguousarray(values, float).tofile(file)
    return peer("glmnet", folder / "x.bin", *covariates.shape)


def test_many_covariates(benchmark, peer, record, target, tmp_path):
    data = screening(5000, n_covariates=2000, n_non_null=10)
    lam = np.geomspace(110, 33, 25)
    fit, seconds = timed(benchmark, lambda: gtorch.fit(data, lam=lam, **ACCURACY), 3)
    assert fit.path["converged"].all()
    peer_run = glmnet(peer, data, lam, tmp_path)
    terms = f"{int(fit.path['df'][-1]) - 1} terms (glmnet {peer_run['values'][-1]})"
    record(
        f"5,000 by 2,000, {terms}: {seconds:.2f} s; glmnet {peer_run['seconds']:.2f} s; "
        f"{seconds / peer_run['seconds']:.1f} times its time"
    )
    target("covariates", seconds / peer_run["seconds"])


@on_linux
def test_a_million_people(benchmark, peer, record, tmp_path):
    files = [tmp_path / "people.csv", tmp_path / "tests.csv"]

    def write_files(data):
        for frame, file in zip(data.to_frames(), files, strict=True):
            pyarrow.csv.write_csv(pa.Table.from_pandas(frame), file)

    def fit_from_files(n):
        return in_new_process("path_from_files", *files, 0.02 * n)

    write_files(screening(100_000, n_covariates=50, n_non_null=10))
    small = fit_from_files(100_000)
    data = screening(1_000_000, n_covariates=50, n_non_null=10)
    write_files(data)
    large, _ = timed(benchmark, lambda: fit_from_files(1_000_000), 1)
    for name, key, unit in (("seconds", "total", 1), ("GB at the peak", "peak_bytes", 1e9)):
        ratio = large[key] / small[key]
        record(
            f"100,000 to 1,000,000, with reading: {small[key] / unit:.2f} to {large[key] / unit:.2f} {name}; "
            f"{ratio:.1f}-fold"
        )
    peer_run = glmnet(peer, data, 20_000 * np.geomspace(1, 1e-3, 25), tmp_path)
    record(
        f"1,000,000 by 50: {large['fit']:.1f} s; glmnet {peer_run['seconds']:.1f} s; "
        f"{large['fit'] / peer_run['seconds']:.1f} times its time"
    )


@on_linux
def test_ten_million_people(benchmark, record):
    small = in_new_process("simulated_path", 10**6, 20)
    large, _ = timed(benchmark, lambda: in_new_process("simulated_path", 10**7, 20), 1)
    two_cores = in_new_process("simulated_path", 10**6, 20, OMP_NUM_THREADS="2")
    record(
        f"10,000,000 by 20: {large['fit']:.1f} s, {large['peak_bytes'] / 1e9:.2f} GB at the peak; 1,000,000: "
        f"{small['fit']:.1f} s ({two_cores['fit']:.1f} s on two cores); {large['fit'] / small['fit']:.1f}-fold"
    )


@on_linux
def test_a_replicate_beside_the_first_release(benchmark, record, target, first_release):
    now, _ = timed(benchmark, lambda: in_new_process("coverage_study"), 1)
    then = in_new_process("coverage_study", PYTHONPATH=first_release)
    np.testing.assert_allclose(now["coverage"], then["coverage"])
    record(
        f"A replicate: {now['per_replicate']:.3f} s; version 0.1.0 {then['per_replicate']:.3f} s; "
        f"{then['per_replicate'] / now['per_replicate']:.1f} times"
    )
    target("replicate", then["per_replicate"] / now["per_replicate"])


@on_linux
@pytest.mark.parametrize("design", ["hypercube", "p-best"])
def test_a_large_overlapping_design_beside_the_first_release(design, benchmark, record, first_release):
    now, _ = timed(benchmark, lambda: in_new_process("overlapping_pools", design), 1)
    then = in_new_process("overlapping_pools", design, PYTHONPATH=first_release)
    record(
        f"{design}: {now['per_fit']:.1f} s, Monte Carlo error {now['mc_error']:.4f}; "
        f"version 0.1.0 {then['per_fit']:.1f} s, "
        f"{then['mc_error']:.4f}; {then['per_fit'] / now['per_fit']:.1f} times"
    )


def test_start_up(benchmark, record):
    command = [sys.executable, "-m", "gtorch", "prevalence", DATA / "separated_pools.csv", "--se", "1", "--sp", "1"]
    _, seconds = timed(benchmark, lambda: subprocess.run(command, capture_output=True, check=True), 5)
    record(f"gtorch prevalence on a small file, from start to finish: {seconds:.2f} s")


def test_five_thousand_prevalences(benchmark, peer, record):
    frame = pd.read_csv(DATA / "surveillance_groups.csv")
    options = {"se": 1, "sp": 1, "estimator": "firth", "interval": "skew"}
    estimates, seconds = timed(
        benchmark, lambda: gtorch.prevalence(gtorch.PooledData.from_pools(frame), "group", **options), 9
    )
    peer_run = peer("PooledInfRate", DATA / "surveillance_groups.csv")
    np.testing.assert_allclose(estimates["estimate"][:8], peer_run["values"], rtol=1e-5)
    record(
        f"5,000 groups: {seconds:.3f} s; PooledInfRate {peer_run['seconds']:.2f} s; "
        f"{peer_run['seconds'] / seconds:.0f} times"
    )


@on_linux
def test_a_million_pools(benchmark, record, tmp_path):
    n_pools = 1_000_000
    pool = np.arange(n_pools)
    columns = {
        "trap": [f"T{trap:04}" for trap in pool // 500],
        "week": pool // 10 % 50,
        "size": np.full(n_pools, 50),
        "result": np.random.default_rng(0).binomial(1, 0.2, n_pools),
    }
    pyarrow.csv.write_csv(pa.table(columns), tmp_path / "pools.csv")
    measured, _ = timed(benchmark, lambda: in_new_process("prevalences", tmp_path / "pools.csv"), 1)
    assert measured["n_groups"] == 100_000
    record(
        f"1,000,000 pools of 50 in 100,000 groups, with reading: "
        f"{measured['total']:.1f} s, {measured['peak_bytes'] / 1e9:.2f} GB at the peak"
    )


def fresh_fits(data, lam, count):
    """Return `count` fits and the median time of one. A fit caches its intervals, so each round needs a new one."""
    fits = []
    seconds = median_seconds(lambda: fits.append(gtorch.fit(data, lam=lam, **ACCURACY)), count)
    return fits, seconds


@pytest.mark.parametrize(
    ("n_covariates", "n", "lam", "rounds"), [(10, 1000, GRID, 9), (200, 4000, None, 3)], ids=["10", "200"]
)
def test_hybrid_after_aic(n_covariates, n, lam, rounds, benchmark, record):
    data = gtorch.simulate(MasterPool(4), [-5, 2, 1, 1, *[0] * (n_covariates - 3)], n, **ACCURACY)
    fits, path_seconds = fresh_fits(data, lam, rounds + 1)
    intervals, seconds = timed(benchmark, lambda: fits.pop().choose("aic").infer("hybrid"), rounds)
    assert intervals["status"].item() == "ok"
    record(
        f"hybrid, {n_covariates} covariates: {seconds:.2f} s; the path {path_seconds:.2f} s; "
        f"{seconds / path_seconds:.1f} path fits"
    )


@pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")
def test_cuda_against_the_cpu(benchmark, record):
    data = screening(1_000_000, n_covariates=50, n_non_null=10)
    cpu_seconds = median_seconds(lambda: gtorch.fit(data, **ACCURACY), 1)
    fit, seconds = timed(benchmark, lambda: gtorch.fit(data, device="cuda", **ACCURACY), 3)
    assert fit.path["converged"].all()
    record(f"1,000,000 by 50 on {torch.cuda.get_device_name()}: {seconds:.1f} s; one CPU thread {cpu_seconds:.1f} s")


def test_score_after_aic_and_an_audit(benchmark, record):
    data = gtorch.simulate(MasterPool(4), [-5, 2, 1, 1, *[0] * 7], 1000, **ACCURACY)
    fits, path_seconds = fresh_fits(data, GRID, 11)  # a warm-up, nine rounds, and the audit
    intervals, seconds = timed(benchmark, lambda: fits.pop().choose("aic").infer("score"), 9)
    assert intervals["status"].item() == "ok"
    record(f"score: {seconds:.3f} s; the path {path_seconds:.3f} s; {seconds / path_seconds:.1f} path fits")

    def whole_analysis():
        gtorch.fit(data, lam=GRID, **ACCURACY).choose("aic").infer(["score", "hybrid", "naive"])

    analysis_seconds = median_seconds(whole_analysis, 9)
    audit_seconds = median_seconds(lambda: fits.pop().choose("aic").audit(200, workers=1), 1)
    record(
        f"An audit of 200: {audit_seconds:.1f} s; one analysis {analysis_seconds:.3f} s; "
        f"{audit_seconds / analysis_seconds:.0f} analyses"
    )
