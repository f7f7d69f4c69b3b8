"""The audit: its schedules, its draws, and where it is shown."""

import numpy as np
import pandas as pd
import pytest

import gtorch
from cases import ACCURACY, PERFECT, close, people, pooled, run
from gtorch.data.pooled import sample_of
from gtorch.regression.audit import Simulator
from gtorch.results.fit import store_of
from gtorch.study import Scenario
from gtorch_protocols import Array, CycleThreshold, Dorfman, Halving, Hierarchical, MasterPool, Overlapping, Repeated

pytestmark = pytest.mark.filterwarnings("ignore::gtorch.GtorchWarning")
LAM = np.geomspace(12, 1.5, 6)


def simulator(data, schedule=None, **options):
    engine = store_of(gtorch.fit(data, lam=0, **options)).live
    return Simulator(engine, engine.path.theta[0], schedule)


def listing(records):
    members = pd.Series(records.link_person).groupby(records.link_test).agg(lambda own: tuple(sorted(own)))
    return sorted(zip(members, records.result, np.array(records.assay_names)[records.assay], strict=True))


@pytest.mark.parametrize(
    ("protocol", "named"),
    [
        *((own, False) for own in (MasterPool(4), Dorfman(5), Halving(8), Hierarchical((12, 4, 2, 1)), Repeated(3))),
        *((own, False) for own in (Array(4), Array(4, retest=False), Overlapping(retest=True))),
        (Array(4, master=True), True),
        (Repeated(3, confirm=True), True),
    ],
)
def test_given_the_same_statuses_and_perfect_tests_it_runs_the_same_tests(protocol, named):
    data = gtorch.simulate(protocol, [-2.8, 1], 1008, **PERFECT)
    if named:
        with pytest.raises(gtorch.GtorchError, match="Name the protocol"):
            simulator(data, **PERFECT)
    own = simulator(data, protocol if named else None, **PERFECT)
    own.eta = np.where(data.statuses, 50.0, -50.0)
    assert listing(own.draw(None, 0, 0)[0].data.records) == listing(sample_of(data).records)


def test_retests_follow_the_new_results_and_keep_their_own_accuracy():
    own = simulator(pooled(people(n=3000)), se={"pool": 0.8, "retest": 0.6}, sp=1)
    own.eta[:] = 50.0
    records = own.draw(None, 0, 0)[0].data.records
    pools, retests = records.result[records.size == 3], records.result[records.size == 1]
    assert len(retests) == 3 * pools.sum()
    close([pools.mean(), retests.mean()], [0.8, 0.6], 0.04)


def test_whole_pools_and_readings_are_drawn_at_their_fitted_rates():
    frame = pd.DataFrame({"size": 30, "result": [1, 0, 0, 0] * 500})
    records = simulator(gtorch.PooledData.from_pools(frame), **PERFECT).draw(None, 0, 0)[0].data.records
    close(records.result.mean(), 0.25, 0.03)
    assay = CycleThreshold(25, 2, contamination=0)
    data = gtorch.simulate(assay, [-1, 0], 2000, schedule=MasterPool(1))
    readings = simulator(data, protocol=assay).draw(None, 0, 0)[0].data.records.result
    close(readings[np.isfinite(readings)].mean(), 25, 0.3)


def test_a_validation_study_is_drawn_afresh_at_the_estimate():
    own = simulator(pooled(people()), se={"pool": gtorch.Estimate(900, of=1000), "retest": 0.95}, sp=0.97)
    counts = [own.draw(None, 0, index)[0].settings.se["pool"].correct for index in range(10)]
    assert len(set(counts)) > 3 and abs(np.mean(counts) - 900) < 15


def test_an_audit_is_kept_shown_and_saved(tmp_path):
    fit = gtorch.fit(pooled(people()), lam=LAM, **ACCURACY)
    chosen = fit.choose("aic")
    assert "Audit" not in repr(chosen.summary())
    found = chosen.audit(4)
    assert found["coverage"].dims == ("method", "effect") and list(found["method"].values) == [
        "score",
        "hybrid",
        "naive",
    ]
    close(found["truth"], chosen.infer("naive")["estimate"].fillna(0)[0, 1:], 1e-9)
    chosen.report(tmp_path / "report.html")
    assert "Audit: 4 data sets" in (tmp_path / "report.html").read_text()
    fit.save(tmp_path / "fit.nc")
    loaded = gtorch.load(tmp_path / "fit.nc")
    assert loaded.choose("aic").audit(4).equals(found) and "Audit" in repr(loaded.choose("aic").summary())
    assert "Audit" not in repr(loaded.choose("bic").summary())


@pytest.mark.parametrize(
    ("options", "place"),
    [({"lam": 0, "firth": True}, 0), ({"lam": LAM, "penalty_weights": "adaptive"}, "cv"), ({"link": "probit"}, "bic")],
)
def test_an_audit_repeats_other_analyses(options, place):
    fit = gtorch.fit(gtorch.simulate(MasterPool(2), [-2, 1.2, 0], 600, **ACCURACY), **options, **ACCURACY)
    found = (fit.choose(place) if place else fit.at(0)).audit(2)
    assert not found["failed"].any() and (found["n_intervals"].sel(effect="real") >= 2).all()


def test_the_command_line_audits_and_writes_hybrid(capsys, tmp_path):
    people().to_csv(tmp_path / "people.csv", index=False)
    command = ["fit", tmp_path / "people.csv", "--pool", "pool", "--retest", "retest", "--se", 0.95, "--sp", 0.97]
    files = ["--audit-out", tmp_path / "audit.csv", "--out", tmp_path / "out.csv"]
    code, out, _ = run(capsys, *command, "--audit", "--audit-replicates", 3, *files)
    assert code == 0 and "Audit: 3 data sets" in out and "Adjusted (score)" in out
    assert len(pd.read_csv(tmp_path / "audit.csv")) == 6
    assert set(pd.read_csv(tmp_path / "out.csv")["method"]) == {"hybrid", "naive"}
    assert "need --audit" in run(capsys, *command, *files)[2]


@pytest.mark.slow
def test_an_audit_agrees_with_a_study_of_the_same_truth_and_shows_naive_failing():
    frame = pd.DataFrame(np.random.default_rng(0).standard_normal((1000, 8)), columns=list("abcdefgh"))
    truth = {"protocol": Dorfman(4), "covariates": frame, **ACCURACY}
    fit = gtorch.fit(gtorch.simulate(coef=[-3, 1.2, 0.8, *[0] * 6], **truth), lam=[10], **ACCURACY)
    methods = ("score", "naive")
    audit, refit = fit.at(10).audit(200, method=methods), fit.at(10).infer("naive")["estimate"].fillna(0)[0]
    scenario = Scenario(coef=refit.values.tolist(), **truth, method=methods, at=[10], choose=())
    study = gtorch.study.run(scenario, 200, seed=1, workers=1).isel(rule=0)
    error = np.hypot(audit["coverage_mc_error"], study["pooled_coverage_mc_error"])
    assert (abs(audit["coverage"] - study["pooled_coverage"]) < 3 * error).all()
    close(audit["width"], study["width"].sel(quantile=0.5), rtol=0.1)
    assert audit["coverage"].values[1, 0] < 0.85 < audit["coverage"].values[0, 0]
    assert "too low" in repr(fit.at(10).summary())
