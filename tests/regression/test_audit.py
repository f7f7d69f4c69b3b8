"""The audit: its schedules, its draws, and where it is shown."""

import numpy as np
import pandas as pd
import pytest

import gtorch
from cases import ACCURACY, PERFECT, close, people, pooled, run
from gtorch.data.pooled import sample_of
from gtorch.regression.fit import build_regression
from gtorch.regression.options import FitOptions
from gtorch.regression.simulator import Simulator
from gtorch.study import Scenario
from gtorch_protocols import Array, CycleThreshold, Dorfman, Halving, Hierarchical, MasterPool, Overlapping, Repeated

pytestmark = pytest.mark.filterwarnings("ignore::gtorch.GtorchWarning")
LAM = np.geomspace(12, 1.5, 6)
CERTAIN = 50.0  # a linear predictor at which the risk is 1


def simulator_of(data, schedule=None, **options):
    regression = build_regression(data, FitOptions(lam=0, **options)).solve()
    return Simulator(regression, regression.path.theta[0], schedule)


def draw(simulator, index=0):
    regression, _ = simulator.draw(lam=None, seed=0, index=index)
    return regression


def list_tests(records):
    """Return each test's members, result and assay, in an order that does not depend on the tests' own."""
    members = (
        pd.Series(records.membership_individual).groupby(records.membership_test).agg(lambda pool: tuple(sorted(pool)))
    )
    return sorted(zip(members, records.result, np.array(records.assay_names)[records.assay], strict=True))


@pytest.mark.parametrize(
    ("protocol", "must_be_named"),
    [
        (MasterPool(4), False),
        (Dorfman(5), False),
        (Halving(8), False),
        (Hierarchical((12, 4, 2, 1)), False),
        (Repeated(3), False),
        (Array(4), False),
        (Array(4, retest=False), False),
        (Overlapping(retest=True), False),
        (Array(4, master=True), True),
        (Repeated(3, confirm=True), True),
    ],
)
def test_given_the_same_statuses_and_perfect_tests_it_runs_the_same_tests(protocol, must_be_named):
    data = gtorch.simulate(protocol, [-2.8, 1], 1008, **PERFECT)
    if must_be_named:
        with pytest.raises(gtorch.GtorchError, match="Name the protocol"):
            simulator_of(data, **PERFECT)
    simulator = simulator_of(data, protocol if must_be_named else None, **PERFECT)
    simulator.eta = np.where(data.statuses, CERTAIN, -CERTAIN)
    assert list_tests(draw(simulator).sample.records) == list_tests(sample_of(data).records)


def test_retests_follow_the_new_results_and_keep_their_accuracy():
    simulator = simulator_of(pooled(people(n=3000)), se={"pool": 0.8, "retest": 0.6}, sp=1)
    simulator.eta[:] = CERTAIN
    records = draw(simulator).sample.records
    pool_results = records.result[records.size == 3]
    retest_results = records.result[records.size == 1]
    assert len(retest_results) == 3 * pool_results.sum()
    close([pool_results.mean(), retest_results.mean()], [0.8, 0.6], 0.04)


def test_whole_pools_are_drawn_at_their_fitted_rate():
    data = gtorch.PooledData.from_pools(pd.DataFrame({"size": 30, "result": [1, 0, 0, 0] * 500}))
    records = draw(simulator_of(data, **PERFECT)).sample.records
    close(records.result.mean(), 0.25, 0.03)


def test_readings_are_drawn_from_the_protocol():
    assay = CycleThreshold(25, 2, contamination=0)
    data = gtorch.simulate(assay, [-1, 0], 2000, schedule=MasterPool(1))
    readings = draw(simulator_of(data, protocol=assay)).sample.records.result
    close(readings[np.isfinite(readings)].mean(), 25, 0.3)


def test_a_validation_study_is_drawn_afresh_at_the_estimate():
    se = {"pool": gtorch.Estimate(900, of=1000), "retest": 0.95}
    simulator = simulator_of(pooled(people()), se=se, sp=0.97)
    counts = [draw(simulator, index).settings.se["pool"].correct for index in range(10)]
    assert len(set(counts)) > 3
    assert abs(np.mean(counts) - 900) < 15


@pytest.mark.slow
def test_an_audit_is_kept_shown_and_saved(tmp_path):
    fit = gtorch.fit(pooled(people()), lam=LAM, **ACCURACY)
    chosen = fit.choose("aic")
    assert "Audit" not in repr(chosen.summary())

    audit = chosen.audit(4)
    assert audit["coverage"].dims == ("method", "effect")
    assert list(audit["method"].values) == ["score", "hybrid", "naive"]
    close(audit["truth"], chosen.infer("naive")["estimate"].fillna(0)[0, 1:], 1e-9)
    chosen.report(tmp_path / "report.html")
    assert "Audit: 4 data sets" in (tmp_path / "report.html").read_text()

    fit.save(tmp_path / "fit.nc")
    loaded = gtorch.load(tmp_path / "fit.nc")
    assert loaded.choose("aic").audit(4).equals(audit)
    assert "Audit" in repr(loaded.choose("aic").summary())
    assert "Audit" not in repr(loaded.choose("bic").summary())


@pytest.mark.parametrize(
    ("options", "criterion"),
    [
        ({"lam": 0, "firth": True}, None),
        ({"lam": LAM, "penalty_weights": "adaptive"}, "cv"),
        ({"link": "probit"}, "bic"),
    ],
)
def test_an_audit_repeats_other_analyses(options, criterion):
    data = gtorch.simulate(MasterPool(2), [-2, 1.2, 0], 600, **ACCURACY)
    fit = gtorch.fit(data, **options, **ACCURACY)
    chosen = fit.choose(criterion) if criterion else fit.at(0)
    audit = chosen.audit(2)
    assert not audit["failed"].any()
    assert (audit["n_intervals"].sel(effect="real") >= 2).all()


def test_the_command_line_audits_and_writes_hybrid(capsys, tmp_path):
    people().to_csv(tmp_path / "people.csv", index=False)
    command = ["fit", tmp_path / "people.csv", "--pool", "pool", "--retest", "retest", "--se", 0.95, "--sp", 0.97]
    files = ["--audit-out", tmp_path / "audit.csv", "--out", tmp_path / "out.csv"]
    code, output, _ = run(capsys, *command, "--audit", "--audit-replicates", 3, *files)
    assert code == 0
    assert "Audit: 3 data sets" in output
    assert "Selective (score)" in output
    assert len(pd.read_csv(tmp_path / "audit.csv")) == 6
    assert set(pd.read_csv(tmp_path / "out.csv")["method"]) == {"hybrid", "naive"}

    _, _, errors = run(capsys, *command, *files)
    assert "need --audit" in errors


@pytest.mark.slow
def test_an_audit_agrees_with_a_study_of_the_same_truth_and_shows_naive_failing():
    covariates = pd.DataFrame(np.random.default_rng(0).standard_normal((1000, 8)), columns=list("abcdefgh"))
    design = {"protocol": Dorfman(4), "covariates": covariates, **ACCURACY}
    fit = gtorch.fit(gtorch.simulate(coef=[-3, 1.2, 0.8, *[0] * 6], **design), lam=[10], **ACCURACY)
    methods = ("score", "naive")
    audit = fit.at(10).audit(200, method=methods)

    refit = fit.at(10).infer("naive")["estimate"].fillna(0)[0]
    scenario = Scenario(coef=refit.values.tolist(), **design, method=methods, at=[10], choose=())
    study = gtorch.study.run(scenario, 200, seed=1, workers=1).isel(rule=0)
    mc_error = np.hypot(audit["coverage_mc_error"], study["pooled_coverage_mc_error"])
    assert (abs(audit["coverage"] - study["pooled_coverage"]) < 3 * mc_error).all()
    close(audit["width"], study["width"].sel(quantile=0.5), rtol=0.1)

    score_coverage, naive_coverage = audit["coverage"].sel(effect="null").values
    assert naive_coverage < 0.85 < score_coverage
    assert "too low" in repr(fit.at(10).summary())
