"""The study engine, and a quick study of coverage."""

import os
import signal
import threading
import time
from dataclasses import replace

import numpy as np
import pytest

import gtorch
from cases import ACCURACY, close
from gtorch.regression import coverage_measures as measures
from gtorch.study import Scenario, paper, rerun_paper, run, runner, summary
from gtorch.study.scenario import plan_of
from gtorch_protocols import Individual, MasterPool

SMALL = Scenario(protocol=MasterPool(2), coef=[-2, 1, 0], n=300, at=[2], choose=(), method=["naive"], **ACCURACY)


@pytest.fixture(scope="module")
def expected():
    return run(SMALL, 60, seed=3, workers=1)


def test_after_bic_hybrid_covers_null_terms_where_naive_does_not():
    scenario = Scenario(
        protocol=Individual(),
        coef=[-1, 1, *[0] * 40],
        n=400,
        fit={"lam": [30, 22, 17, 13]},
        at=[17],
        choose=["bic"],
        **ACCURACY,
    )
    found = run(scenario, 100, workers=1).sel(effect="null")
    hybrid, naive = (found.sel({"method": method}) for method in ("hybrid", "naive"))
    counts = hybrid["n_intervals"].sel(term=found["truth"] == 0).sum("term")
    assert (counts >= 15).all()
    assert (hybrid["pooled_coverage"] > 0.95 - 3 * np.sqrt(0.95 * 0.05 / counts)).all()
    assert (naive["pooled_coverage"] < 0.6).all()


def test_rates_are_those_counted_by_hand():
    lower = np.array([[0.5, -1.0, np.nan], [1.5, 0.2, -1.0], [0.0, np.nan, np.nan], [np.nan] * 3])[:, None, None]
    records = {"lower": lower, "upper": lower + 2, "in_model": ~np.isnan(lower), "lam": np.ones((4, 1))}
    records |= {"status": np.array([0, 0, 0, 3])[:, None, None], "cautioned": np.zeros((4, 1, 1), bool)}
    records |= {"n_tests": np.ones(4), "error": np.array([""] * 4)}
    with pytest.warns(gtorch.GtorchWarning, match=r"1 of 4 replicates gave no intervals .*\(diverged\)"):
        found = measures.measure(plan_of(SMALL, list("abc")), {"a": 1, "b": 0, "c": 0}, records).squeeze()
    close(found["coverage"], [2 / 3, 1 / 2, 1])
    close(found["coverage_mc_error"][0], np.std([1, 0, 1], ddof=1) / np.sqrt(3), 1e-12)
    close([found["type_1_error"], found["type_1_error_per_data_set"], found["failed"]], [1 / 3, 0.5 / 3, 1], 1e-12)
    close(found[["power", "selection"]].to_array(), [[2 / 3, 1 / 3, 0], [1, 2 / 3, 1 / 3]], 1e-12)


def test_results_depend_on_the_seed_and_not_on_the_workers(expected):
    assert run(SMALL, 60, seed=3, workers=2).identical(expected)
    assert not run(SMALL, 10, seed=4, workers=1)["width"].equals(run(SMALL, 10, seed=3, workers=1)["width"])


def test_an_interrupted_study_resumes_without_repeating_work(expected, tmp_path, monkeypatch):
    work, done = runner.replicates_in, []

    def interrupted(scenario, terms, seed, indices):
        done.extend(indices if len(indices) > 1 else ())
        if done.count(40) == 1 and 40 in indices:
            raise KeyboardInterrupt
        return work(scenario, terms, seed, indices)

    monkeypatch.setattr(runner, "replicates_in", interrupted)
    with pytest.raises(KeyboardInterrupt):
        run(SMALL, 60, seed=3, workers=1, checkpoint=tmp_path)
    (tmp_path / "replicates-10-20.npz").write_bytes(b"damaged")
    assert run(SMALL, 60, seed=3, workers=1, checkpoint=tmp_path).identical(expected)
    assert done[50:] == [*range(10, 20), *range(40, 60)]
    with pytest.raises(gtorch.GtorchError, match="another scenario or seed"):
        run(replace(SMALL, se=0.9), 60, seed=3, checkpoint=tmp_path)


def test_a_dask_cluster_that_loses_a_worker_gives_the_same_result(expected, tmp_path):
    from distributed import Client, LocalCluster

    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "scheduler_port": 0}
    with LocalCluster(**options, dashboard_address="127.0.0.1:0") as cluster, Client(cluster) as client:
        victim, left = next(iter(client.run(os.getpid).values())), []

        def kill_midway():
            while not any(tmp_path.glob("replicates-*")):
                time.sleep(0.01)
            os.kill(victim, signal.SIGKILL)
            left.append(6 - len(list(tmp_path.glob("replicates-*"))))

        threading.Thread(target=kill_midway, daemon=True).start()
        assert run(SMALL, 60, seed=3, client=client, checkpoint=tmp_path).identical(expected)
        assert left[0] > 0


def test_failed_replicates_are_counted_and_shown():
    def sometimes_missing(rng, n):
        return rng.standard_normal((n, 2)) * (np.nan if rng.random() < 0.3 else 1) ** np.arange(2)

    with pytest.warns(gtorch.GtorchWarning, match="replicates gave no intervals"):
        found = run(replace(SMALL, covariates=sometimes_missing), 20, workers=1)
    assert 0 < found["failed"].item() == found["statuses"].sel(status="error").item() < 20
    assert f"{found['failed'].item()} × Covariates are missing" in str(summary(found))


def test_assumed_accuracy_is_apart_from_the_true():
    right = replace(SMALL, n=3000, se=0.7, sp=0.8, coef=[-2, 2, 0], at=[0])
    wrong = replace(right, fit={"se": 1.0, "sp": 1.0})
    coverage = [run(own, 10, workers=1)["coverage"].sel(term="x1").item() for own in (right, wrong)]
    assert coverage[0] >= 0.7 and coverage[1] == 0


def test_the_paper_is_rerun_into_tables_and_a_plot(tmp_path, monkeypatch):
    monkeypatch.setattr(paper, "SETTINGS", (paper.SETTINGS[1], paper.SETTINGS[6]))
    table = rerun_paper(tmp_path, 10, workers=1)
    assert table["table"].unique().tolist() == ["1", "2", "split"] and table["coverage"].between(0, 100).all()
    assert table.query("table == '2' and term == 'x2'")["coverage"].max() <= 60
    assert (tmp_path / "type_1_error.png").read_bytes().startswith(b"\x89PNG") and (tmp_path / "tables.csv").exists()
