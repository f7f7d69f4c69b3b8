"""Several infections: against `files/multiplex.json`, and against the sum over every joint state."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.optimize import brentq
from scipy.special import expit

import gtorch
from cases import DATA, ByBlock, close, outside, run, tables
from gtorch.results.multiplex import parts_of
from gtorch_protocols import Array, CycleThreshold, Dilution, Dorfman, Hierarchical, Overlapping

RIGHT = json.loads((DATA / "multiplex.json").read_text())
TERMS = ["x1", "x2", "x3", "x4"]
RATES = {"se": {"A": 0.95, "B": 0.92}, "sp": {"A": 0.98, "B": 0.99}}
COEF = {"A": [-2, 0.8, 0], "B": [-2.5, 0.5, -0.7]}
FILES = [DATA / "duplex_people.csv", "--tests", DATA / "duplex_tests.csv", "--infection", "infection"]


def duplex(**options):
    return gtorch.PooledData.from_tests(*tables("duplex"), infection="infection", **options)


def simulated(protocol=None, n=1200, **options):
    return gtorch.simulate(protocol or Dorfman(4), COEF, n, **{"odds_ratio": 4, **RATES, **options})


@pytest.fixture(scope="module")
def joint():
    return gtorch.fit(duplex(), TERMS, joint=True, lam=[20, 8, 3, 0])


def test_the_joint_regression_matches_the_reference(joint):
    right, found, ratio = RIGHT["regression"], joint.at(0).infer("naive").squeeze("method"), joint.at(0).association()
    close(joint.path["coef"].sel(lam=0), [right["coef_A"], right["coef_B"]], 1e-6)
    close(found["sd"], [right["sd_A"], right["sd_B"]], rtol=1e-4)
    close([ratio["estimate"], joint.path["loglik"][-1]], [right["log_odds_ratio"], right["loglik"]], 1e-6)
    close(ratio["sd"], right["sd_log_odds_ratio"], rtol=1e-4)
    close(ratio["statistic"], RIGHT["regression_with_odds_ratio_1"]["lr_statistic"], 1e-6)
    close(
        [ratio["lower"], ratio["upper"]], ratio["estimate"].item() + ratio["sd"].item() * np.array([-1.96, 1.96]), 0.05
    )
    gap = joint.at(0).infer("naive", contrasts={"gap": {"A: x1": 1, "B: x1": -1}})
    variance = right["sd_A"][1] ** 2 + right["sd_B"][1] ** 2 - 2 * right["covariance_of_the_two_x1_coefficients"]
    close(gap["sd"].item(), np.sqrt(variance), rtol=1e-4)


def test_each_persons_states_match_the_reference(joint):
    right, chosen = RIGHT["people"], joint.at(0)
    found = chosen.posterior(states=True)
    close(found.sel(person=right["person"]).T, right["given_results"], 1e-6)
    close(found.sum("person"), right["column_sums_over_everyone"], 1e-5)
    close(chosen.posterior().sel(infection="B"), found.sel(state=["B only", "both"]).sum("state"), 1e-12)
    people = tables("duplex")[0].set_index("person").loc[right["person"]]
    close(chosen.predict(people, states=True).T, right["fitted"], 1e-6)


def test_side_by_side_each_infection_gets_its_own_fit():
    with pytest.warns(gtorch.GtorchWarning, match="called for by another infection's result.*valid if"):
        fit = gtorch.fit(duplex(), TERMS, lam=0)
    right, found = RIGHT["regression_with_odds_ratio_1"], fit.infer("naive").squeeze()
    assert fit.path["coef"].dims == ("infection", "lam", "term") and duplex().n_tests == 1978
    close(found["estimate"], [right["coef_A"], right["coef_B"]], 1e-6)
    close(found["sd"], [right["sd_A"], right["sd_B"]], rtol=1e-4)
    close(fit.path["loglik"].sum(), right["loglik"], 1e-6)


@pytest.mark.parametrize(
    ("key", "where"), [("joint_prevalence", None), ("joint_prevalence_from_pools_only", "assay=pool")]
)
def test_joint_prevalences_match_the_reference(key, where):
    found, right = gtorch.prevalence(duplex(where=where), joint=True).squeeze("group"), RIGHT[key]
    close(
        [*found["joint"], *found["estimate"], found["loglik"]],
        [*right["p"], *right["prevalence_A_B"], right["loglik"]],
        1e-6,
    )
    close(
        [*found["joint_sd"], *found["sd"], found["log_odds_ratio_sd"]],
        [*right["sd"], *right["sd_A_B"], right["sd_log_odds_ratio"]],
        rtol=1e-4,
    )
    close(np.log(found["odds_ratio"]), right["log_odds_ratio"], 1e-6)


def by_every_state(data, eta, ratio, rates, exponent):
    """The log-likelihood of one small data set, from all 4^n states."""

    def chances(a, b):
        def gap(both):
            return both * (1 - a - b + both) - ratio * (a - both) * (b - both)

        both = brentq(gap, max(0, a + b - 1), min(a, b), xtol=1e-300, rtol=1e-15)
        return 1 - a - b + both, a - both, b - both, both

    table = np.array([chances(*own) for own in expit(eta).T])
    states = np.array(list(itertools.product(range(4), repeat=len(table))))
    weight = table[np.arange(len(table)), states].prod(1)
    for (_, name), test in data.to_frames()[1].groupby(["test", "infection"]):
        count = (states[:, test["person"]] >> (name == "B") & 1).sum(1)
        positive = np.where(count, rates["se"][name] * (count / len(test)) ** exponent, 1 - rates["sp"][name])
        weight *= positive if test["result"].iloc[0] else 1 - positive
    return np.log(weight.sum())


@pytest.mark.parametrize("rates", [RATES, {key: {"A": 1, "B": 1} for key in RATES}], ids=["erring", "perfect"])
@pytest.mark.parametrize(
    ("protocol", "schedule", "route"),
    [
        (None, Hierarchical([7, 3, 1]), "nested pairs"),
        (None, Hierarchical([4, 2]), "nested pairs"),
        (Dilution(0.3), Dorfman(4), "enumerated pairs"),
        (ByBlock(), Array(2, 3), "enumerated pairs"),
        (None, Overlapping(), "enumerated pairs"),
    ],
    ids=lambda own: type(own).__name__,
)
def test_each_route_equals_the_sum_over_every_state(protocol, schedule, route, rates):
    from gtorch.prevalences.bivariate import PLAIN
    from gtorch.regression.fit import prepare

    for seed in range(3):
        rng, coef = np.random.default_rng(seed), {"A": [-0.5, 1], "B": [-1, 1]}
        people, tests = gtorch.simulate(schedule, coef, 7, odds_ratio=3, seed=seed, **rates).to_frames()
        untested = (tests["infection"] == "B") & (tests["test"] == tests["test"].max())
        data = gtorch.PooledData.from_tests(people, tests[~untested], infection="infection")
        if not tests[~untested].groupby("infection")["result"].any().all():
            continue
        options = PLAIN | {
            "covariates": ["x1"],
            "lam": 1,
            "cluster": None,
            "cluster_correction": "plain",
            "device": "cpu",
        }
        engine = prepare(data, **options, **rates, protocol=protocol)
        assert route in {piece.plan.algorithm.name for piece in engine.likelihood.design.batches}
        for level in (-9, -1, 2):
            theta = torch.tensor([[level, *rng.standard_normal(3), rng.normal(0, 2)]])
            eta, ratio = engine.likelihood.design.eta(theta).view(2, -1).numpy(), theta[0, -1].exp().item()
            right = by_every_state(data, eta, ratio, rates, getattr(protocol, "exponent", 0))
            close(engine.likelihood.evaluate(theta).loglik, [right], 1e-9)


def test_a_nested_pool_may_be_of_any_size():
    data = gtorch.simulate(Hierarchical([400, 20, 1]), {"A": [-4.5], "B": [-5]}, 40_000, odds_ratio=8, **RATES)
    found = gtorch.prevalence(data, joint=True, **RATES).squeeze()
    assert found["odds_ratio_lower"] < 8 < found["odds_ratio_upper"]
    close(found["estimate"], data.statuses.mean(1), rtol=0.1)


def test_every_layout_gives_the_same_answer():
    people, tests = tables("duplex")
    wide = tests.pivot(index=["test", "person", "assay"], columns="infection", values="result").reset_index()
    pools, retests = (wide[wide["assay"] == own].set_index("person") for own in ("pool", "retest"))
    frame = people.join(pools[["test", "A", "B"]], on="person").join(retests[["A", "B"]].add_suffix("2"), on="person")
    listed = wide.groupby("test").agg(Z1=("A", "max"), Z2=("B", "max"), psz=("A", "size"), members=("person", list))
    members = pd.DataFrame([[*own, -9, -9, -9][:4] for own in listed.pop("members")], listed.index).rename(
        columns=lambda n: f"Indv{n + 1}"
    )
    matrix = listed.assign(Se1=0.95, Se2=0.92, Sp1=0.98, Sp2=0.99).join(members)
    for data, rates in (
        (gtorch.PooledData.from_tests(people, wide, result=["A", "B"]), RATES),
        (gtorch.PooledData.from_people(frame, ["A", "B"], "test", ["A2", "B2"]), RATES),
        (gtorch.PooledData.from_gtdata(people, matrix), {}),
        (gtorch.PooledData.from_multiplex(matrix), {}),
    ):
        assert (data.n_people, data.n_tests) == (3000, 1978)
        close(gtorch.prevalence(data, joint=True, **rates)["joint"].squeeze(), RIGHT["joint_prevalence"]["p"], 1e-6)
    by_pool = pools.groupby("test")[["A", "B"]].max().reset_index()
    for data in (
        gtorch.PooledData.from_pools(by_pool, ["A", "B"], 4),
        gtorch.PooledData.from_pools(by_pool.melt("test"), "value", 4, pool="test", infection="infection"),
    ):
        right = RIGHT["joint_prevalence_from_pools_only"]
        assert (data.n_people, data.n_tests) == (3000, 750)
        close(gtorch.prevalence(data, joint=True, **RATES)["joint"].squeeze(), right["p"], 1e-6)
        close(gtorch.prevalence(data, **RATES)["estimate"].squeeze(), right["prevalence_A_B"], 1e-6)


def test_three_infections_stand_side_by_side_in_groups_that_differ():
    frame = pd.DataFrame({"site": [*"zzaa"] * 5, "a": [1, 0] * 10, "b": [0, 0, None, None] * 5, "c": [1, 0, 0, 0] * 5})
    found = gtorch.prevalence(gtorch.PooledData.from_pools(frame, [*"abc"], 1), "site", se=1, sp=1)
    close(found["estimate"], [[0.5, 0.5], [np.nan, 0], [0, 0.5]], 1e-9)
    assert found["site"].values.tolist() == ["a", "z"] and len(gtorch.plot_prevalence(found).get_yticks()) == 5


def test_accuracy_may_differ_by_infection_and_assay():
    se = {"A": {"pool": 0.8, "retest": 0.99}, "B": 0.9}
    data = simulated(n=20_000, se=se)
    unknown = {"A/pool": gtorch.Estimate(), "A/retest": 0.99, "B": gtorch.Estimate()}
    found = gtorch.fit(data, joint=True, lam=0, se=unknown, sp=RATES["sp"]).at(0).protocol_parameters()
    assert found["parameter"].values.tolist() == ["A: se[pool]", "B: se"]
    close((found["estimate"] - [0.8, 0.9]) / found["sd"], 0, 3)


@pytest.mark.parametrize(
    "options",
    [{}, {"link": "cloglog"}, {"l1_ratio": 0.5}, {"cluster": "cluster"}, {"groups": "terms"}, {"unpenalized": "A: x2"}],
    ids=str,
)
def test_the_lasso_and_the_selective_intervals_work_jointly(options):
    data, formula = (
        simulated(clusters=30, link=options.get("link", "logit")),
        "x1 + poly(x2, 2)" if "groups" in options else "x1 + x2",
    )
    chosen = gtorch.fit(data, formula, joint=True, lam=[40, 16, 6], **options, **RATES).choose("aic")
    found = chosen.infer(["score", "hybrid", "variable", "split"], level=0.999).sel(term="x1")
    assert ((found["lower"].T < [0.8, 0.5]) & (found["upper"].T > [0.8, 0.5]))[:3].all() and (
        found["status"] == "ok"
    ).all()
    assert "x2" in str(chosen.selected["B"]) and ("unpenalized" not in options or "x2" in chosen.selected["A"])
    gap = chosen.infer("score", contrasts={"gap": {"A: x1": 1, "B: x1": -1}}, level=0.999).squeeze()
    assert gap["lower"] < 0.3 < gap["upper"] and "odds ratio" in str(chosen.summary()).lower()


def test_lambda_means_what_it_does_for_one_infection(joint):
    alone = gtorch.fit(duplex(), TERMS, lam=[20, 8, 3, 0])
    close(joint.path["coef"], alone.path["coef"], 0.06)
    assert joint.choose("cv").infer()["method"].item() == "split"


def test_readings_work_jointly():
    data = gtorch.simulate(CycleThreshold(30, 3), COEF, 800, schedule=Dorfman(4), odds_ratio=4)
    found = gtorch.fit(data, protocol=CycleThreshold(30, 3), joint=True, lam=0).at(0).association(level=0.99)
    assert found["odds_ratio_lower"] < 4 < found["odds_ratio_upper"]


def test_with_nobody_co_infected_the_odds_ratio_is_zero_with_an_upper_limit():
    frame = pd.DataFrame({"A": [1] * 20 + [0] * 180, "B": [0] * 185 + [1] * 15})
    with pytest.warns(gtorch.GtorchWarning, match="nobody has both"):
        found = gtorch.prevalence(gtorch.PooledData.from_people(frame, ["A", "B"]), joint=True, se=1, sp=1).squeeze()
    assert found["odds_ratio"] == found["odds_ratio_lower"] == 0 and 0.5 < found["odds_ratio_upper"] < 2
    close(found["joint"], [0.825, 0.1, 0.075, 0], 1e-4)
    assert 0.005 < found["joint_upper"].sel(state="both") < 0.02


@pytest.mark.parametrize("together", [False, True])
def test_it_is_saved_whole_and_reported(together, tmp_path):
    fit, new = gtorch.fit(simulated(), joint=together, **RATES), pd.DataFrame({"x1": [0, 1], "x2": [1, 0]})
    fit.save(tmp_path / "fit.nc")
    loaded = gtorch.load(tmp_path / "fit.nc")
    assert loaded.path.equals(fit.path) and loaded.predict(new).equals(fit.predict(new)) and str(loaded) == str(fit)
    assert str(loaded.choose().summary()) == str(fit.choose().summary()) and all(
        own.engine is None for own in parts_of(loaded).values()
    )
    loaded.choose().report(tmp_path / "report.html")
    assert "B: x2" in (tmp_path / "report.html").read_text()
    assert len(fit.choose().plot().get_yticks()) >= 3 and len(fit.plot().lines) == 5


def test_characteristics_of_a_duplex_assay_are_the_closed_forms():
    found = gtorch.planning.characteristics(Dorfman(5), {"A": 0.08, "B": 0.02}, se=0.9, sp=1)
    quiet = np.prod([0.1 + 0.9 * (1 - own) ** 5 for own in (0.08, 0.02)])
    close(found["tests_per_person"], 1.2 - quiet, 4 * found["tests_per_person_mc_error"].max().item())
    right = 0.9 * (1 - 0.1 * (0.1 + 0.9 * np.array([0.98, 0.92]) ** 5))
    close((found["sensitivity"] - right) / found["sensitivity_mc_error"], 0, 4)


@pytest.mark.parametrize(
    ("work", "said"),
    [
        (lambda: gtorch.fit(duplex(), "x1 + (1 | x3)", joint=True), "joint=True .* random intercepts"),
        (lambda: gtorch.fit(duplex(), joint=True, firth=True), "joint=True .* firth"),
        (lambda: gtorch.fit(duplex().only("A"), joint=True), "takes two infections"),
        (lambda: gtorch.fit(simulated(Array(5), 50), joint=True, **RATES), "no exact route"),
        (lambda: gtorch.fit(duplex(), joint=True, lam=0).at(0).audit(), "one infection at a time"),
        (lambda: gtorch.fit(duplex(), lam=0).association(), "needs a fit with joint=True"),
        (lambda: gtorch.fit(duplex(), se={"A": 0.9}), "not for 'B'"),
        (lambda: gtorch.PooledLikelihood(duplex()), r"data.only\('A'\)"),
        (lambda: gtorch.PooledData.from_tests(*tables("duplex")), "--infection"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(work, said):
    with pytest.raises(gtorch.GtorchError, match=said):
        work()


@pytest.mark.parametrize("flags", [[], ["--joint"]])
def test_the_command_line_fits_saves_and_predicts(flags, capsys, tmp_path):
    outputs = {
        name: tmp_path / f"{name}.{end}"
        for name, end in (("out", "csv"), ("posterior", "csv"), ("save", "nc"), ("report", "html"))
    }
    code, output, _ = run(
        capsys, "fit", *FILES, *flags, *(own for name, file in outputs.items() for own in (f"--{name}", file))
    )
    assert code == 0 and "A: x1" in output and "B: x4" in output and ("go together" in output) == bool(flags)
    assert set(pd.read_csv(outputs["out"])["infection"]) == {"A", "B"}
    assert len(pd.read_csv(outputs["posterior"]).dropna()) == 3000 * (4 if flags else 2)
    assert run(capsys, "summary", outputs["save"])[1].split("Warning")[0] == output.split("Warning")[0]
    assert "B, λ" in run(capsys, "predict", outputs["save"], DATA / "duplex_people.csv")[1]
    code, output, _ = run(capsys, "prevalence", *FILES, *flags, "--out", outputs["out"])
    assert code == 0 and len(pd.read_csv(outputs["out"])) == (6 if flags else 2)


def test_the_command_line_simulates_two_infections(capsys, tmp_path):
    truth = ["--coef", "ct:-2,1;ng:-2.5,0", "--odds-ratio", 5, "--n", 4000, "--se", "ct=0.9,ng=0.95", "--sp", 1]
    assert run(capsys, "simulate", "--protocol", "dorfman", *truth, "--out", tmp_path)[0] == 0
    counts = pd.crosstab(*(pd.read_csv(tmp_path / "truth.csv")[f"status_{name}"] for name in ("ct", "ng"))).to_numpy()
    assert 3 < counts[0, 0] * counts[1, 1] / counts[0, 1] / counts[1, 0] < 6


@pytest.mark.parametrize("flags", [[], ["--layout", "gtdata"]])
def test_the_duplex_field_file_runs_as_it_stands(flags, capsys, tmp_path):
    assert (
        run(capsys, "prevalence", outside("../field/real/duplex_urine_h3.csv"), *flags, "--out", tmp_path / "out.csv")[
            0
        ]
        == 0
    )
    right = json.loads((DATA / "field" / "expected.json").read_text())["real"]["duplex_urine_h3"]
    for _, row in pd.read_csv(tmp_path / "out.csv").iterrows():
        own = [right[row["infection"]][name] for name in ("prevalence", "lower", "upper", "individuals", "tests")]
        close(row[["estimate", "lower", "upper", "n_people", "n_tests"]], own, rtol=1e-6)
