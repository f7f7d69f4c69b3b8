"""Simulation studies: their measures, their workers and checkpoints, and a quick study of coverage."""

import copy
import os
import pickle
import signal
import threading
import time
from dataclasses import replace

import numpy as np
import pytest

import gtorch
from cases import ACCURACY, close
from gtorch.diagnostics import from_attributes
from gtorch.regression.coverage_measures import measure
from gtorch.study import Scenario, paper, rerun_paper, run, runner, summary
from gtorch.study.scenario import plan_of
from gtorch_protocols import Dorfman, Individual, MasterPool

SMALL = Scenario(protocol=MasterPool(2), coef=[-2, 1, 0], n=300, at=[2], choose=(), method=["naive"], **ACCURACY)


@pytest.fixture(scope="module")
def serial_study():
    """The small scenario, run in this process without interruption."""
    return run(SMALL, 60, seed=3, workers=1)


@pytest.mark.slow
def test_after_bic_hybrid_covers_null_covariates_where_naive_does_not():
    scenario = Scenario(
        protocol=Individual(),
        coef=[-1, 1, *[0] * 40],
        n=400,
        fit={"lam": [30, 22, 17, 13]},
        at=[17],
        choose=["bic"],
        **ACCURACY,
    )
    null = run(scenario, 100, workers=1).sel(effect="null")
    hybrid = null.sel({"method": "hybrid"})
    naive = null.sel({"method": "naive"})
    n_intervals = hybrid["n_intervals"].sel(term=null["truth"] == 0).sum("term")
    standard_error = np.sqrt(0.95 * 0.05 / n_intervals)
    assert (n_intervals >= 15).all()
    assert (hybrid["pooled_coverage"] > 0.95 - 3 * standard_error).all()
    assert (naive["pooled_coverage"] < 0.6).all()


def test_measures_are_those_counted_by_hand():
    # Four replicates of three terms. NaN is a term that was not selected, and the last replicate diverged.
    lower = np.array([[0.5, -1.0, np.nan], [1.5, 0.2, -1.0], [0.0, np.nan, np.nan], [np.nan] * 3])[:, None, None]
    records = {
        "lower": lower,
        "upper": lower + 2,
        "in_model": ~np.isnan(lower),
        "lam": np.ones((4, 1)),
        "status": np.array([0, 0, 0, 3])[:, None, None],
        "cautioned": np.zeros((4, 1, 1), bool),
        "n_tests": np.ones(4),
        "error": np.array([""] * 4),
    }
    true_slopes = {"a": 1, "b": 0, "c": 0}
    with pytest.warns(gtorch.GtorchWarning, match=r"1 of 4 replicates gave no intervals .*\(diverged\)"):
        measures = measure(plan_of(SMALL, list(true_slopes)), true_slopes, records).squeeze()
    close(measures["coverage"], [2 / 3, 1 / 2, 1])
    close(measures["coverage_mc_error"][0], np.std([1, 0, 1], ddof=1) / np.sqrt(3), 1e-12)
    close(measures["type_1_error"], 1 / 3, 1e-12)
    close(measures["type_1_error_per_data_set"], 0.5 / 3, 1e-12)
    close(measures["failed"], 1, 1e-12)
    close(measures["power"], [2 / 3, 1 / 3, 0], 1e-12)
    close(measures["selection"], [1, 2 / 3, 1 / 3], 1e-12)


@pytest.mark.slow
def test_results_depend_on_the_seed_and_not_on_the_workers(serial_study):
    assert run(SMALL, 60, seed=3, workers=2).identical(serial_study)
    widths = run(SMALL, 10, seed=3, workers=1)["width"]
    other_seeds_widths = run(SMALL, 10, seed=4, workers=1)["width"]
    assert not other_seeds_widths.equals(widths)


def test_an_interrupted_study_resumes_without_repeating_work(serial_study, tmp_path, monkeypatch):
    replicates_in = runner.replicates_in
    requested = []

    def interrupt_once_at_replicate_40(scenario, terms, seed, indices):
        if len(indices) > 1:  # a single replicate is the trial that comes before every study
            requested.extend(indices)
        if 40 in indices and requested.count(40) == 1:
            raise KeyboardInterrupt
        return replicates_in(scenario, terms, seed, indices)

    monkeypatch.setattr(runner, "replicates_in", interrupt_once_at_replicate_40)
    with pytest.raises(KeyboardInterrupt):
        run(SMALL, 60, seed=3, workers=1, checkpoint=tmp_path)
    (tmp_path / "replicates-10-20.npz").write_bytes(b"damaged")
    assert run(SMALL, 60, seed=3, workers=1, checkpoint=tmp_path).identical(serial_study)
    assert requested[50:] == [*range(10, 20), *range(40, 60)]
    with pytest.raises(gtorch.GtorchError, match="another scenario or seed"):
        run(replace(SMALL, se=0.9), 60, seed=3, checkpoint=tmp_path)


@pytest.mark.slow
def test_a_dask_cluster_that_loses_a_worker_gives_the_same_result(serial_study, tmp_path):
    from distributed import Client, LocalCluster

    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "scheduler_port": 0}
    with LocalCluster(**options, dashboard_address="127.0.0.1:0") as cluster, Client(cluster) as client:
        worker_pid = next(iter(client.run(os.getpid).values()))
        chunks_left_at_kill = []

        def kill_worker_after_first_chunk():
            while not any(tmp_path.glob("replicates-*")):
                time.sleep(0.01)
            os.kill(worker_pid, signal.SIGKILL)
            chunks_left_at_kill.append(6 - len(list(tmp_path.glob("replicates-*"))))

        threading.Thread(target=kill_worker_after_first_chunk, daemon=True).start()
        assert run(SMALL, 60, seed=3, client=client, checkpoint=tmp_path).identical(serial_study)
        assert chunks_left_at_kill[0] > 0


def test_failed_replicates_are_counted_and_shown():
    def second_column_sometimes_missing(rng, n):
        covariates = rng.standard_normal((n, 2))
        if rng.random() < 0.3:
            covariates[:, 1] = np.nan
        return covariates

    with pytest.warns(gtorch.GtorchWarning, match="replicates gave no intervals") as warned:
        study = run(replace(SMALL, covariates=second_column_sometimes_missing), 20, workers=1)
    n_failed = study["failed"].item()
    assert 0 < n_failed < 20
    assert n_failed == study["statuses"].sel(status="error").item()
    assert f"{n_failed} x Covariates are missing" in str(summary(study))

    shown = [warning.message.diagnostic for warning in warned if warning.category is gtorch.GtorchWarning]
    assert from_attributes(study.attrs) == shown
    assert f"{n_failed} of 20 replicates" in str(summary(study))


def test_assumed_accuracy_is_apart_from_the_true():
    def coverage_of_x1(scenario):
        return run(scenario, 10, workers=1)["coverage"].sel(term="x1").item()

    well_specified = replace(SMALL, n=3000, se=0.7, sp=0.8, coef=[-2, 2, 0], at=[0])
    assuming_perfect_tests = replace(well_specified, fit={"se": 1.0, "sp": 1.0})
    assert coverage_of_x1(well_specified) >= 0.7
    assert coverage_of_x1(assuming_perfect_tests) == 0


def test_the_paper_is_rerun_into_tables_and_a_plot(tmp_path, monkeypatch):
    with_splitting = paper.SETTINGS[1]
    misspecified = paper.SETTINGS[6]
    monkeypatch.setattr(paper, "SETTINGS", (with_splitting, misspecified))
    table = rerun_paper(tmp_path, 10, workers=1)
    assert table["table"].unique().tolist() == ["1", "2", "split"]
    assert table["coverage"].between(0, 100).all()
    assert table.query("table == '2' and term == 'x2'")["coverage"].max() <= 60
    assert (tmp_path / "type_1_error.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "tables.csv").exists()


def copies_of(original):
    return [pickle.loads(pickle.dumps(original)), copy.deepcopy(original)]


def test_a_pickled_or_copied_scenario_gives_the_same_study():
    scenario = replace(SMALL, fit={"se": gtorch.Estimate(95, of=100)})
    study = run(scenario, 2, workers=1)
    for duplicate in copies_of(scenario):
        assert run(duplicate, 2, workers=1).identical(study)


@pytest.mark.parametrize("coef", [[-2, 1], {"chlamydia": [-2, 1], "gonorrhoea": [-3, 0]}], ids=["one", "multiplex"])
def test_pickled_or_copied_data_keep_their_results_and_their_truth(coef):
    data = gtorch.simulate(Dorfman(4), coef, 40, **ACCURACY)
    for duplicate in copies_of(data):
        assert np.array_equal(duplicate.statuses, data.statuses)
        assert np.array_equal(duplicate.risks, data.risks)
        for frame, original_frame in zip(duplicate.to_frames(), data.to_frames(), strict=True):
            assert frame.equals(original_frame)
