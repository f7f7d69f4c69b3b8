"""Planning, against `files/design.json`, against simulations of each schedule, and against studies."""

import importlib.util
import json

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from test_protocols import REQUIRED_OPTIONS

import gtorch
from cases import ACCURACY, DATA, ROOT, close, run
from gtorch import planning
from gtorch.planning.surveys import logit_normal
from gtorch_protocols import Array, Dilution, Dorfman, Hierarchical, InformativeDorfman, MasterPool

RIGHT = json.loads((DATA / "design.json").read_text())
SCREENING, SURVEYS = RIGHT["operating_characteristics"], RIGHT["estimating_prevalence"]
MEASURES = ["tests_per_person", "sensitivity", "specificity", "ppv", "npv"]
MADE = {
    "dorfman": lambda case: Dorfman(case["size"]),
    "three_stage": lambda case: Hierarchical([sum(case["subpools"]), case["subpools"], 1]),
    "array": lambda case: Array(case["side"]),
    "array_with_master": lambda case: Array(case["side"], master=True),
    "informative_dorfman": lambda case: InformativeDorfman(case["pools"]),
}


def rates(case):
    return {"se": case["se"], "sp": case["sp"]}


def template():
    spec = importlib.util.spec_from_file_location("own", ROOT / "protocols/template/src/gtorch_template/__init__.py")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module.IndependentDetection()


@pytest.mark.parametrize("kind", MADE)
def test_characteristics_match_the_reference(kind):
    for case in SCREENING[kind]:
        who = {"prevalence": case["p"]} if "p" in case else {"risks": SCREENING["risks_for_informative_dorfman"][::-1]}
        found = planning.characteristics(MADE[kind](case), **who, **rates(case), specimens=100)
        assert found.attrs["method"] == "exact"
        close([found[name] for name in MEASURES], case["values"], 1e-8)


@pytest.mark.parametrize("case", RIGHT["best_configuration"]["cases"], ids=lambda case: case["protocol"])
def test_the_best_configuration_matches_the_reference(case):
    kind, largest = case["protocol"], case["searched"][1]
    family = {"array_with_master": "array-master", "informative_dorfman": "informative"}.get(
        kind, kind.replace("_", "-")
    )
    who = {"risks": case["risks"]} if "p" not in case else {"prevalence": case["p"], "risk_shape": 2}

    def search(limit):
        found = planning.best(**who, **rates(case), designs=family, max_size=limit ** (1 + (family == "array-master")))
        own = found.protocol
        return found, getattr(own, "parts", None) or getattr(own, "sizes", None) or getattr(
            own, "rows", None
        ) or own.size

    found, design = search(largest)
    assert design == case["best"] and found.at_edge == ("best_in_a_wider_range" in case)
    close(found.designs["tests_per_person"][0], case["tests_per_person"], 1e-8)
    if found.at_edge:
        found, design = search(30)
        assert design == case["best_in_a_wider_range"]
        close(found.designs["tests_per_person"][0], case["its_tests_per_person"], 1e-8)


def test_a_pools_information_and_best_size_match_the_reference():
    for case in SURVEYS["information"]["cases"]:
        found = planning.characteristics(MasterPool(case["size"]), case["p"], **rates(case))
        close(found["information_per_test"], case["information"], rtol=1e-8)
    for case in SURVEYS["best_pool_size"]["cases"]:
        costs = {name: case[name] for name in ("cost_person", "cost_test")}
        found = planning.best(case["p"], goal="precision", max_size=case["largest"], **costs, **rates(case))
        assert found.protocol.size == case["best_size"] and found.at_edge == (case["best_size"] == case["largest"])
        close(found.designs["cost_times_variance"][0], case["cost_times_variance"], rtol=1e-8)


def test_cluster_designs_match_the_reference():
    for case in SURVEYS["design_effect"]["cases"]:
        options = {"pools": case["pools"], "correlation": case["correlation"], **rates(case)}
        form = case["form"].replace("logitnorm", "logit-normal")
        close(
            planning.design_effect(MasterPool(case["size"]), case["p"], form=form, **options),
            case["design_effect"],
            rtol=1e-5,
        )
    for case in SURVEYS["best_cluster_design"]["cases"]:
        options = {name: case[name] for name in ("cost_person", "cost_test", "cost_cluster", "correlation", "se", "sp")}
        top = planning.best(case["p"], goal="precision", max_size=50, **options).designs.isel(rank=0)
        assert (top["size"], top["pools"]) == (case["best_size"], case["best_pools"])
        close(top["cost_times_variance"], case["cost_times_variance"], rtol=1e-5)


@pytest.mark.parametrize("case", SURVEYS["sample_size"]["cases"], ids=lambda case: str(case["clusters"]))
def test_sample_sizes_match_the_reference(case):
    options = {"prevalence": case["p1"], "threshold": case["p0"], "pools": case["pools"], **rates(case)}
    options["correlation"], pool = case["correlation"], MasterPool(case["size"])
    found = planning.sample_size(pool, power=case["target_power"], **options)
    assert found["n"] == case["clusters"] * case["pools"] * case["size"]
    close([found["power"], planning.power(pool, int(found["n"]), **options)["power"]], case["power"], 1e-5)
    if "enumerated_power" in case:  # every outcome of a study of that size
        chance = (
            case["se"] - (case["se"] + case["sp"] - 1) * (1 - np.array([case["p1"], found["critical"]])) ** case["size"]
        )
        below = stats.binom.cdf(case["clusters"] * chance[1], case["clusters"], chance[0])
        close(below if case["p1"] < case["p0"] else 1 - below, case["enumerated_power"], 1e-8)
        close(case["enumerated_power"], found["power"], 0.03)


def everything():
    for name in gtorch.list_protocols():
        own = gtorch.get_protocol(
            name, **REQUIRED_OPTIONS.get(name, {}) | ({"sensitivity": {"a": 0.9, "b": 0.7}} if "spec" in name else {})
        )
        yield pytest.param(own, None if type(own).schedule is not gtorch.Protocol.schedule else Dorfman(4), id=name)
    yield pytest.param(template(), None, id="template")
    yield pytest.param(Dilution(0.2), Array(3, 4), id="diluted array")
    yield pytest.param(Dilution(0.2), Array(3, master=True), id="diluted master")
    yield pytest.param(Dilution(0.2), Hierarchical([8, 4, 1]), id="diluted stages")
    yield pytest.param(Array(4, master=True, retest=False), None, id="no retests")


@pytest.mark.parametrize("unequal", [False, True], ids=["prevalence", "risks"])
@pytest.mark.parametrize(("protocol", "schedule"), list(everything()))
def test_characteristics_agree_with_a_simulation_of_the_schedule(protocol, schedule, unequal):
    rng, n = np.random.default_rng(5), 45_360 + 5 * unequal
    frame = pd.DataFrame({"x": rng.standard_normal(n) * unequal, "specimen": rng.choice(["a", "b"], n)})
    options = {"schedule": schedule, "se": {"pool": 0.9, "retest": 0.97}, "sp": 0.96}
    data = gtorch.simulate(protocol, {"Intercept": -2.7, "x": 1}, covariates=frame, seed=1, **options)
    who = {"risks": data.risks} if unequal else {"prevalence": data.risks[0]}
    people = {"people": frame} if protocol.columns and not isinstance(protocol, Array) else {}
    found = planning.characteristics(protocol, **who, **people, **options, specimens=3000 if unequal else 20_000)
    tests = data.to_frames()[1]
    tests["positive"] = protocol.is_positive(torch.tensor(tests["result"].to_numpy())).numpy()
    own = tests[tests["assay"] == "retest"].set_index("person")["positive"].reindex(range(n), fill_value=False)
    called, status = (tests.groupby("person")["positive"].all() | own).to_numpy(), data.statuses
    for name, hits in zip(
        MEASURES[1:], (called[status], ~called[~status], status[called], ~status[~called]), strict=True
    ):
        error = np.hypot(2 * hits.std() / np.sqrt(len(hits)), found[f"{name}_mc_error"])  # blocks' calls go together
        close(found[name], hits.mean(), 4 * float(error) + 1e-4)
    by_block = tests.groupby(data.blocks[tests["person"]])["test"].nunique()
    error = np.hypot(by_block.std() * np.sqrt(len(by_block)) / n, found["tests_per_person_mc_error"])
    close(found["tests_per_person"], data.n_tests / n, 4 * float(error) + 1e-9)


@pytest.mark.parametrize("protocol", [Dorfman(6), Hierarchical([8, 4, 1]), Array(3), template()], ids=str)
def test_the_information_is_that_of_a_large_survey(protocol):
    data = gtorch.simulate(protocol, [np.log(0.06 / 0.94)], 144_000, **ACCURACY)
    interval = gtorch.prevalence(data, protocol=protocol, **ACCURACY)
    found = planning.characteristics(protocol, [0.02, interval["estimate"].item()], **ACCURACY).isel(prevalence=1)
    observed = (2 * 1.96 / (interval["upper"] - interval["lower"]).item()) ** 2 / data.n_tests
    close(found["information_per_test"], observed, 0.02 * observed + 4 * float(found["information_per_test_mc_error"]))
    assert (found["information_per_test_mc_error"] > 0) == isinstance(protocol, Array)


def test_a_schedule_that_only_looks_nested_is_simulated():
    class Sometimes(Dorfman):
        def schedule(self, lab):
            pools = lab.groups(4)
            positive = lab.test(pools)
            lab.retest(pools[positive][:, :3])
            lab.retest(pools[:, 3])

    found = planning.characteristics(Sometimes(), 0.1, se=1, sp=1, specimens=40_000)
    assert found.attrs["method"] == "simulated"
    close(found["tests_per_person"], (2 + 3 * (1 - 0.9**4)) / 4, 4 * float(found["tests_per_person_mc_error"]))


@pytest.mark.parametrize("model", [None, Dilution(0.15)], ids=["plain", "diluted"])
def test_each_familys_figures_are_those_of_its_protocol(model):
    options = {"se": {"pool": 0.95, "retest": 0.99}, "sp": 0.98}
    found = planning.best(0.01, protocol=model, max_size=16, max_stages=4, **options)
    frame = found.designs.to_dataframe()
    assert frame["tests_per_person"].is_monotonic_increasing and frame["family"].nunique() == (5 if model else 6)
    for _, row in frame.groupby("family").first().iterrows():
        design = gtorch.cli.parsing.protocol(row["protocol"])
        own = planning.characteristics(model or design, 0.01, schedule=design, specimens=100, **options)
        close([own[name] for name in MEASURES], row[MEASURES], 1e-10)
    close(planning.characteristics(found.protocol, 0.01, specimens=100)["ppv"], frame["ppv"].iloc[0], 1e-10)
    assert gtorch.simulate(found.protocol, [-4.6], 1600).n_tests < 400


def test_limits_bind_the_search():
    found = planning.best(0.01, max_size=12, max_stages=2, min_sensitivity=0.9, **ACCURACY).designs
    assert found["size"].max() == 12 and found["stages"].max() == 2 and found["sensitivity"].min() >= 0.9


def test_a_sample_for_a_precision_gives_it():
    found = planning.sample_size(Dorfman(8), prevalence=0.03, half_width=0.003, **ACCURACY)
    interval = gtorch.prevalence(gtorch.simulate(Dorfman(8), [np.log(3 / 97)], int(found["n"]), **ACCURACY), **ACCURACY)
    close((interval["upper"] - interval["lower"]) / 2, 0.003, rtol=0.06)


@pytest.mark.slow
def test_a_clustered_survey_of_the_size_returned_has_its_power():
    options = {"prevalence": 0.02, "threshold": 0.01, "pools": 5, "correlation": 0.01, "se": 1, "sp": 1}
    found, (centre, sd) = planning.sample_size(MasterPool(10), **options), logit_normal(0.02, 0.01)
    rng, cluster, passed = np.random.default_rng(0), np.arange(int(found["clusters"])).repeat(5), []
    for _ in range(1000):
        clear = 1 / (1 + np.exp(centre + sd * rng.standard_normal(cluster[-1] + 1)))[cluster]
        data = gtorch.PooledData.from_pools(
            pd.DataFrame({"result": rng.random(len(clear)) > clear**10, "c": cluster}), size=10
        )
        passed.append(
            gtorch.fit(data, "1 + (1 | c)", lam=0, se=1, sp=1).predict(pd.DataFrame({"x": [0]})).item()
            > found["critical"]
        )
    print("stated", float(found["power"]), "found", np.mean(passed))
    close(np.mean(passed), found["power"], 0.03)


@pytest.mark.slow
@pytest.mark.parametrize("clusters", [{}, {"cluster_size": 40, "cluster_sd": 0.7}], ids=["plain", "clustered"])
def test_a_regression_of_the_size_returned_has_its_power(clusters):
    truth = {"protocol": Dorfman(4), "coef": [-2.8, 0.35, 0.5], **ACCURACY}
    found = planning.sample_size(**truth, **clusters)
    more = (
        {"clusters": int(found["clusters"]), "cluster_sd": 0.7, "fit": {"covariates": "x1 + x2 + (1 | cluster)"}}
        if clusters
        else {}
    )
    scenario = gtorch.study.Scenario(**truth, n=int(found["n"]), at=[0], choose=(), method="naive", **more)
    power = gtorch.study.run(scenario, 1000, workers=1)["power"].sel(term="x1").item()
    print("stated", float(found["power"]), "found", power)
    close(power, found["power"], 0.03)


def test_a_coefficients_sd_is_logistic_regressions_with_perfect_tests_of_one():
    frame = pd.DataFrame({"x": [0, 1]})
    found = planning.power("individual", 1000, coef={"Intercept": -1, "x": 0.5}, covariates=frame, se=1, sp=1)
    risk = 1 / (1 + np.exp([1, 0.5]))
    sd = np.sqrt((1 / (500 * risk * (1 - risk))).sum())
    close([found["sd"], found["power"]], [sd, stats.norm.sf(1.96 - 0.5 / sd)], rtol=0.01)


def test_selection_costs_power():
    options = {"coef": [-2, 0.6, 0, 0], **ACCURACY}
    plain, selected = (
        planning.power(MasterPool(2), 600, choose=own, replicates=60, **options) for own in (None, "bic")
    )
    assert 0.1 < selected["power"] < plain["power"] and selected["power_mc_error"] > 0.03


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("--prevalence 0.02 --se 0.4 --sp 0.5", "Se + Sp must exceed 1"),
        ("--prevalence 0.02 --se 0.4 --sp 0.5 --protocol dorfman", "Se + Sp must exceed 1"),
        ("--prevalence 2", "0.02, not 2"),
        ("--prevalence 0.02 --min-sensitivity 0.99", "the most is 0.95"),
        ("--prevalence 0.02 --threshold 0.02 --protocol dorfman", "equals the threshold"),
        ("--prevalence 0.02 --threshold 0.01 --protocol dorfman --power 1", "power must lie between"),
        ("--prevalence 0.02 --threshold 0.01", "Name the design with --protocol"),
        ("--prevalence 0.02 --half-width 1e-8 --protocol dorfman", "cannot be reached"),
        ("--prevalence 0.02 --half-width 0.01 --protocol master-pool --correlation 0.1", "One pool from each"),
        ("--prevalence 0.02 --half-width 0.01 --protocol dorfman --correlation 0.1 --pools 3", "tested once"),
        ("--prevalence 0.9 --half-width 0.01 --protocol master-pool:size=500", "no information"),
        ("--coef -2,0 --protocol dorfman", "the effect of 'x1' is 0"),
        ("--coef -2,1 --protocol dorfman --threshold 0.1", "threshold= is for a prevalence"),
    ],
)
def test_an_impossible_request_names_its_cause(line, said, capsys):
    code, _, errors = run(capsys, "plan", "--se", 0.95, "--sp", 0.98, *line.split())
    assert code == 2 and said in errors


@pytest.mark.parametrize(
    ("line", "sentence"),
    [
        (
            "--prevalence 0.05 --max-stages 2 --designs dorfman",
            "test pools of 5, then the members of positive pools alone",
        ),
        ("--prevalence 0.05,0.1 --protocol dorfman:size=4", "takes 0.443 tests a person"),
        ("--prevalence 0.01 --goal precision --cost-person 1 --cost-test 20 --max-size 200", "pools of 51"),
        ("--prevalence 0.005 --threshold 0.01 --power 0.9 --protocol master-pool:size=25", "3,300 specimens"),
    ],
)
def test_the_command_leads_with_a_sentence(line, sentence, capsys, tmp_path):
    files = ["--out", tmp_path / "plan.csv", *(["--plot", tmp_path / "plan.png"] * ("threshold" not in line))]
    code, output, _ = run(capsys, "plan", "--se", 0.95, "--sp", 0.98, *line.split(), *files)
    assert code == 0 and sentence in " ".join(output.partition("\n\n")[0].split())
    assert len(pd.read_csv(tmp_path / "plan.csv")) and len(list(tmp_path.iterdir())) == len(files) // 2
