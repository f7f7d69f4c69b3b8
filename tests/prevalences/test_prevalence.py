"""Prevalences, against `files/prevalence.json`: PooledInfRate 1.6, and an independent calculation."""

import itertools
import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from scipy import optimize, stats

import gtorch
from cases import ACCURACY, DATA, PERFECT, brute_force, close, people, pooled, run
from gtorch import GtorchError, GtorchWarning, PooledData
from gtorch_protocols import Dilution, MasterPool

REFERENCE = json.loads((DATA / "prevalence.json").read_text())
CASES = REFERENCE["perfect_test"]["cases"]


def counts(*names):
    parts = [pd.DataFrame({key: CASES[name][key] for key in ("size", "pools", "positive")}) for name in names]
    return PooledData.from_counts(pd.concat(parts, keys=names, names=["case"]).reset_index(0), positives="positive")


def assert_figures(data, right, **options):
    for name, value in right.items():
        if name in ("mle", "firth", "mir"):
            close(gtorch.prevalence(data, estimator=name, **options)["estimate"], [value], rtol=1e-6)
        else:
            found = gtorch.prevalence(data, interval=name.replace("lr", "profile"), **options)
            close([found["lower"].item(), found["upper"].item()], value, rtol=1e-6)


@pytest.mark.parametrize("name", CASES)
def test_each_estimator_and_interval_equals_the_reference(name):
    right = {key: own for key, own in CASES[name]["peer"].items() if own not in (None, [None, None])}
    right |= CASES[name].get("independent_where_different", {})
    if right.pop("exact_upper_one_sided", None):
        right["lr"] = right["skew"] = [0, right.pop("exact_upper_two_sided")]
    assert_figures(counts(name), right, **PERFECT)


@pytest.mark.parametrize("protocol", [None, MasterPool()], ids=["default", "named"])
@pytest.mark.parametrize("case", REFERENCE["imperfect_test"]["cases"], ids=lambda case: case["case"])
def test_with_imperfect_tests_too(case, protocol):
    assert_figures(counts(case["case"]), case["independent"], se=case["se"], sp=case["sp"], protocol=protocol)


@pytest.mark.parametrize("case", REFERENCE["difference"]["cases"], ids=lambda case: case["second"])
def test_a_difference_equals_the_reference(case):
    def found(**options):
        data = counts(case["first"], case["second"])
        own = gtorch.prevalence_difference(data, "case", reference=case["second"], **PERFECT, **options)
        return [own[name].item() for name in ("estimate", "lower", "upper")]

    right = case["independent"]
    close(found(), [right["mle_difference"], *right["lr"]], 1e-7)
    close(found(estimator="firth")[0], case["peer"]["firth_difference"], 1e-7)
    if "score" in right:
        close(found(interval="score")[1:], right["score"], 1e-7)
        close(found(interval="skew")[1:], case["peer"]["skew"], 1e-4)


def test_five_thousand_groups_equal_the_reference():
    right, data = REFERENCE["many_groups"], PooledData.from_pools(pd.read_csv(DATA / "surveillance_groups.csv"))
    found = gtorch.prevalence(data, "group", estimator="firth", interval="skew", **PERFECT).to_dataframe()
    mixed = found[(found["n_positive_pools"] > 0) & (found["caution"] == "")][["estimate", "lower", "upper"]]
    assert (len(found), len(mixed), (found["caution"] != "").sum()) == (5000, 2991, 19)
    close(mixed.sum(), right["independent_sums_of_firth_lower_upper_over_mixed_groups"], rtol=1e-6)
    for group, peer in enumerate(right["peer_firth_lower_upper_groups_1_to_8"], 1):
        exact = [0, 0, 1 - 0.025 ** (1 / found["n_people"][str(group)])]
        close(found.loc[str(group), list(mixed)], peer if peer[0] else exact, rtol=1e-6)
    hard = [str(group) for group in right["peer_faults"]["group"]]
    close(found["upper"][hard], right["peer_faults"]["independent_upper"], rtol=1e-6)
    profile = gtorch.prevalence(data, "group", **PERFECT)["upper"].sel(group=hard)
    close(profile, right["peer_faults"]["independent_lr_upper"], rtol=1e-6)


@pytest.mark.parametrize("design", REFERENCE["coverage"]["designs"], ids=lambda design: str(design["size"]))
def test_the_default_interval_covers_as_pooledinfrates_profile_does(design):
    outcomes = np.array(list(itertools.product(*(range(pools + 1) for pools in design["pools"]))))
    rows = [
        (at, *own) for at, row in enumerate(outcomes) for own in zip(design["size"], design["pools"], row, strict=True)
    ]
    data = PooledData.from_counts(pd.DataFrame(rows, columns=["outcome", "size", "pools", "positives"]))
    found, truth = gtorch.prevalence(data, "outcome", **PERFECT), np.geomspace(0.001, 0.02, 400)[:, None]
    truth = np.vstack([np.array(REFERENCE["coverage"]["prevalence"])[:, None], truth])
    chance = stats.binom.pmf(outcomes, design["pools"], 1 - (1 - truth[..., None]) ** np.array(design["size"])).prod(-1)
    coverage = (chance * ((found["lower"].values <= truth) & (truth <= found["upper"].values))).sum(-1)
    close(coverage[:5], design["peer_lr"]["coverage"], 1.5e-4)
    assert coverage[5:].min() > 0.89


def test_the_vector_index_equals_pooledinfrates():
    right = REFERENCE["vector_index"]
    data = PooledData.from_pools(pd.DataFrame(right["data"]))
    with pytest.warns(GtorchWarning, match="--collection"):
        found = gtorch.vector_index(data, "species", nights="nights", **PERFECT)
    close(found["estimate"], [right["index"]], rtol=1e-6)
    close(found["per_night"][0], right["per_night_a_b"])
    close(gtorch.vector_index(data, "species", **PERFECT)["estimate"], [right["index_with_nights_omitted"]], rtol=1e-6)


def test_a_trap_night_counts_once_and_empty_and_untested_catches_count_too():
    rows = [("T1", "a", 50, "pos"), ("T1", "a", 50, "neg"), ("T2", "a", 50, "neg"), ("T2", "a", 30, "pending")]
    frame = pd.DataFrame([*rows, ("T3", "b", 0, None)], columns=["trap", "species", "size", "result"])
    data = PooledData.from_pools(frame.assign(nights=2))
    found = gtorch.vector_index(data, "species", collection="trap", nights="nights", estimator="mle", **PERFECT)
    close(found["estimate"], [180 / 6 * (1 - (2 / 3) ** (1 / 50))], rtol=1e-9)
    close(found["upper"], 30 * gtorch.prevalence(data, interval="skew", **PERFECT)["upper"], rtol=1e-9)


def limits(loglik, level=0.95):
    """The estimate and profile limits of a likelihood with one peak inside (0, 1)."""
    best = optimize.minimize_scalar(lambda p: -loglik(p), bounds=(1e-6, 0.9), options={"xatol": 1e-10})
    floor = -best.fun - stats.chi2.ppf(level, 1) / 2
    return [best.x, *(optimize.brentq(lambda p: loglik(p) - floor, *ends) for ends in ((1e-9, best.x), (best.x, 0.99)))]


def dorfman_loglik(frame):
    kinds = frame.groupby("pool").agg(result=("result", "first"), n=("retest", "sum")).value_counts()

    def one(result, n, p):
        pools, results = ([[0, 1, 2], [0], [1], [2]], [1, *(np.arange(3) < n)]) if result else ([[0, 1, 2]], [0])
        return brute_force(pools, results, np.full(3, np.log(p / (1 - p))), lambda k, m: np.where(k, 0.95, 0.03))[0]

    return lambda p: sum(count * one(*kind, p) for kind, count in kinds.items())


def test_with_retests_each_of_hundreds_of_groups_equals_brute_force():
    frame = people(n=18000).assign(site=lambda own: own["pool"] // 20)
    found = gtorch.prevalence(pooled(frame), "site", **ACCURACY)
    assert found.sizes["group"] == 300 and (found["n_pools"] == 20).all()
    for site in (0, 150, 299):
        right = limits(dorfman_loglik(frame[frame["site"] == site]))
        close([found[name][site] for name in ("estimate", "lower", "upper")], right, 1e-7)


def test_with_retests_a_difference_inverts_the_profile_likelihood():
    frame = people().assign(site=lambda own: own["pool"] % 2)
    found = gtorch.prevalence_difference(pooled(frame), "site", **ACCURACY)
    first, second = (dorfman_loglik(own) for _, own in frame.groupby("site"))

    def profile(gap):
        bounds = (max(0, -gap) + 1e-4, 0.5)
        return -optimize.minimize_scalar(lambda p: -first(p + gap) - second(p), bounds=bounds).fun

    drops = [profile(found["estimate"].item()) - profile(found[end].item()) for end in ("lower", "upper")]
    close(drops, [stats.chi2.ppf(0.95, 1) / 2] * 2, 1e-5)


def test_groups_that_share_pools_leave_the_others_as_they_were():
    frame = people(n=7560).assign(site=lambda own: own["pool"] // 12)
    frame.loc[0, "site"] = 1
    found, apart = (gtorch.prevalence(pooled(own), "site", **ACCURACY) for own in (frame, frame[frame["site"] > 1]))
    close(found["upper"][2:], apart["upper"], 1e-9)
    close(found["upper"][:2], gtorch.prevalence(pooled(frame[frame["site"] < 2]), "site", **ACCURACY)["upper"], 1e-9)


def test_dilution_on_a_row_per_pool_equals_the_binomial_sum():
    case, k = CASES["unequal_sizes"], np.arange(51)

    def loglik(p):
        t = [stats.binom.pmf(k, m, p) @ np.where(k, 0.95 * (k / m) ** 0.1, 0.03) for m in case["size"]]
        return stats.binom.logpmf(case["positive"], case["pools"], t).sum()

    found = gtorch.prevalence(counts("unequal_sizes"), protocol=Dilution(0.1), **ACCURACY)
    close([found[name].item() for name in ("estimate", "lower", "upper")], limits(loglik), 1e-7)


def test_the_minimum_infection_rate_is_corrected_for_test_error_and_scaled():
    found = gtorch.prevalence(counts("equal_sizes"), estimator="mir", per=1000, **ACCURACY)
    close(found["estimate"], [1000 * (7 - 50 * 0.03) / 0.92 / 500], rtol=1e-12)
    with pytest.warns(GtorchWarning, match="minimum infection rate is below"):
        gtorch.prevalence(counts("all_but_one_positive"), estimator="mir", **PERFECT)


@pytest.mark.parametrize("interval", ["profile", "score", "skew"])
@pytest.mark.parametrize("seed", range(3))
def test_intervals_hold_their_estimate_and_nest(interval, seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"site": rng.integers(0, 150, 1500), "size": rng.integers(1, 100, 1500)})
    se, sp = [(1, 1), (0.9, 0.99), (0.99, 0.9)][seed]
    true = rng.random(1500) > (1 - 10 ** rng.uniform(-4, -1, 150)[frame["site"]]) ** frame["size"]
    data = PooledData.from_pools(frame.assign(result=rng.random(1500) < np.where(true, se, 1 - sp)))
    wide, narrow = (gtorch.prevalence(data, "site", se=se, sp=sp, interval=interval, level=own) for own in (0.95, 0.8))
    assert (wide["lower"] <= narrow["lower"] + 1e-9).all() and (narrow["upper"] <= wide["upper"] + 1e-9).all()
    assert (wide["lower"] <= wide["estimate"]).all() and (wide["estimate"] <= wide["upper"]).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda data: gtorch.prevalence(data, estimator="firth", **ACCURACY), "estimator='firth' can be used only if"),
        (lambda data: gtorch.prevalence(data, "odd", interval="skew", **ACCURACY), "interval='skew' can be used only"),
        (lambda data: gtorch.prevalence(data, "own", se=gtorch.Estimate(9, 10), sp=0.9), "201 groups share an"),
        (lambda data: gtorch.prevalence_difference(data, "odd", **ACCURACY), "groups that share no pool"),
        (lambda data: gtorch.vector_index(data, "odd", **ACCURACY), "needs a row for each pool"),
        (lambda data: gtorch.prevalence(data, per=0, **ACCURACY), "per must be"),
    ],
)
def test_what_does_not_apply_is_refused_by_name(call, message):
    with pytest.raises(GtorchError, match=message):
        call(pooled(people(n=603).assign(odd=np.arange(603) % 2, own=np.arange(603) // 3)))


@pytest.mark.parametrize("analyse", [gtorch.prevalence, lambda data, **rates: gtorch.fit(data, "x", lam=0, **rates)])
def test_a_row_per_pool_costs_one_row(analyse):
    frame = pd.DataFrame({"x": np.linspace(0, 1, 1000), "result": np.arange(1000) % 3 == 0})
    analyse(PooledData.from_pools(frame, size=2), **PERFECT)
    tracemalloc.start()
    analyse(PooledData.from_pools(frame, size=10_000), **PERFECT)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10_000_000  # under a byte a specimen


def test_a_plot_over_time_has_a_line_for_each_place_and_the_result_can_be_written(tmp_path):
    frame = pd.read_csv(DATA / "field" / "dates.csv")
    found = gtorch.prevalence(
        PooledData.from_pools(frame), ["year(collected)", "month(collected)"], per=1000, **PERFECT
    )
    ax = gtorch.plot_prevalence(found, Figure().subplots())
    assert [text.get_text() for text in ax.get_legend().texts] == ["2022", "2023"] and "per 1,000" in ax.get_ylabel()
    close(ax.lines[1].get_ydata(), found["estimate"][4:])
    close(ax.lines[1].get_xdata(), [6, 7, 8, 9], 0.2)
    gtorch.write_table(found, tmp_path / "out.nc")
    close(xr.load_dataset(tmp_path / "out.nc")["month(collected)"], found["month(collected)"])


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--by week --where trap=T01,T02 --estimator firth --interval skew --per 1000", "per 1,000"),
        ("--by trap --reference t01", "T25 - T01"),
        ("--by trap --difference --within week --where trap=T01,T02", "24: T01 - T02"),
        ("--by week --vector-index --species trap --collection trap", "per trap night"),
    ],
)
def test_each_kind_of_estimate_is_printed_drawn_and_written(flags, words, capsys, tmp_path):
    files = ["--plot", tmp_path / "a.png", "--out", tmp_path / "a.json"]
    line = [DATA / "field" / "many_groups.csv", "--size", "size", "--se", 1, "--sp", 1, *flags.split(), *files]
    code, output, errors = run(capsys, "prevalence", *line)
    assert code == 0 and words in output, errors
    assert (tmp_path / "a.png").read_bytes()[1:4] == b"PNG" and json.loads((tmp_path / "a.json").read_text())["rows"]
