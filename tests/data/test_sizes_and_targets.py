"""Pool sizes and pathogens are known by what their columns hold, and sound tables draw no warning."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest

import gtorch
from cases import DATA, close, outside
from gtorch import PooledData
from gtorch.data.checks.sizes import size_candidates
from gtorch.data.checks.targets import target_column
from gtorch.diagnostics import collect_diagnostics
from gtorch.io.table import Table


def table_in(name):
    path = DATA / "reading" / name
    return gtorch.read_table(path if path.exists() else outside(f"../field/real/{name}"))


def said_of(read, frame, by=None, **options):
    """What reading a table and estimating its prevalence says, by code."""
    with collect_diagnostics() as diagnostics:
        gtorch.prevalence(read(frame, **options), se=1, sp=1, by=by)
    return {diagnostic.code: str(diagnostic) for diagnostic in diagnostics}


@pytest.mark.parametrize(
    ("name", "result", "pool", "flag"),
    [
        ("size_named_n.csv", "positive", None, "--size n"),
        ("spanish_pools.csv", "resultado", None, "--size ejemplares"),
        ("size_lost_to_pool_id.csv", "result", "pool_id", "--size pool_size"),
        ("bat_coronaviruses.csv.gz", "variant_positive", None, "--size n"),
        ("bumblebee_viruses.csv", "Slow bee paralysis virus", None, "--size Number"),
        ("bristol_pools.csv.gz", "Result", "Pool ID", "--size 'Pool Size'"),
    ],
)
def test_a_missing_size_is_named_whatever_its_heading(name, result, pool, flag):
    frame = table_in(name)
    renamed = frame.rename(columns={shlex.split(flag)[1]: "zq"})
    for table, expected in [(frame, flag), (renamed, "--size zq")]:
        with collect_diagnostics() as diagnostics:
            PooledData.from_people(table, result=result, pool=pool)
        assert any(f"({expected})" in str(diagnostic) for diagnostic in diagnostics)


def test_the_likelihood_ratio_is_that_of_a_table_worked_by_hand():
    # At q = 1/2, pools of 1 and 2 are positive with probability 1/2 and 3/4, which are the observed shares.
    is_positive = np.array([1, 1, 0, 0, 1, 1, 1, 0, np.nan])
    (candidate,) = size_candidates(Table.of({"zq": [1, 1, 1, 1, 2, 2, 2, 2, 2]}), is_positive, [])
    with_sizes = 4 * np.log(1 / 2) + 3 * np.log(3 / 4) + np.log(1 / 4)
    close(candidate.log_likelihood_ratio, with_sizes - 5 * np.log(5 / 8) - 3 * np.log(3 / 8), rtol=1e-6)
    assert not candidate.is_likely


@pytest.mark.parametrize("risk_factor", ["age", "births", "pregnancies"])
def test_a_risk_factor_is_no_size(risk_factor):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"age": rng.integers(18, 70, 2000), "births": rng.poisson(2, 2000)})
    frame["pregnancies"] = frame["births"] + 1
    frame["result"] = rng.binomial(1, 0.02 + 0.15 * frame[risk_factor] / frame[risk_factor].mean())
    frame.columns = ["zq", "zr", "zs", "result"]
    assert "unused_sizes" not in said_of(PooledData.from_people, frame, pool=None)


def test_a_size_that_counts_the_listed_members_is_sound():
    sizes = np.resize([2, 5, 8], 30)
    pool = np.repeat(np.arange(30), sizes)
    frame = pd.DataFrame({"pool": pool, "size": sizes[pool], "result": (pool % 4 == 0).astype(int)})
    assert "unused_sizes" not in said_of(PooledData.from_people, frame, pool="pool")
    assert "unused_sizes" in said_of(PooledData.from_people, frame.assign(size=10 * sizes[pool]), pool="pool")


@pytest.mark.parametrize("order", ["interleaved", "stacked", "shuffled", "with gaps"])
def test_pathogens_are_known_in_any_order(order):
    frame = table_in("pathogen_named_type.csv").set_axis(["zq", "zr", "zs", "zt"], axis="columns")
    arranged = {
        "interleaved": frame,
        "stacked": frame.sort_values("zs", kind="stable"),
        "shuffled": frame.sample(frac=1, random_state=0),
        "with gaps": frame.sample(frac=0.95, random_state=0),
    }[order]
    assert target_column(Table.of(arranged), ["zt"]) == "zs"
    assert "--by zs" in said_of(PooledData.from_pools, arranged, size="zr", result="zt")["mixed_targets"]
    assert "mixed_targets" not in said_of(PooledData.from_pools, arranged, by="zs", size="zr", result="zt")


def test_pathogens_are_known_in_a_table_of_individuals():
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"zq": [f"P{number}" for number in range(80)], "zr": rng.integers(18, 70, 80)})
    frame = people.merge(pd.DataFrame({"zs": ["CT", "NG"]}), how="cross").assign(result=rng.binomial(1, 0.1, 160))
    assert "--by zs" in said_of(PooledData.from_people, frame, pool=None)["mixed_targets"]


def test_sites_that_are_visited_every_week_are_no_pathogens():
    rng = np.random.default_rng(0)
    weeks = pd.DataFrame({"zq": range(15, 45), "zr": rng.integers(12, 30, 30)})  # with each week's temperature
    frame = weeks.merge(pd.DataFrame({"zs": ["marsh", "farm", "town"]}), how="cross")
    assert target_column(Table.of(frame), []) is None
    assert target_column(Table.of(frame.assign(size=rng.integers(1, 50, 90))), []) is None


def test_an_id_does_not_come_twice_because_its_row_counts_several_pools():
    assert not said_of(PooledData.from_counts, table_in("counts_with_sample_id.csv"), size=10)


@pytest.mark.slow
def test_counts_for_several_pathogens_are_named_until_they_are_parted():
    frame = table_in("neon_ticks.rda").iloc[:3000]
    options = {"size": 1, "pools": "n_tests", "positives": "n_positive_tests"}
    assert "--by taxon_" in said_of(PooledData.from_counts, frame, **options)["mixed_targets"]
    parted = said_of(PooledData.from_counts, frame, by="taxon_name", **options)
    assert not {"mixed_targets", "repeated_pools"} & parted.keys()


def test_advice_can_be_pasted():
    frame = table_in("advice_with_a_space.csv").replace({"USUV": "Usutu, Africa 3"})
    advice = said_of(PooledData.from_pools, frame, size="pool_size")["mixed_targets"]
    by, where = [shlex.split(flag)[1] for flag in re.findall(r"--(?:by|where) [^)]*", advice)]
    assert by == "Target Name"
    with collect_diagnostics():
        assert PooledData.from_pools(frame, size="pool_size", where=where).n_tests == 60
