"""Tables as surveillance programmes keep them, from the command line.

`files/field` holds made-up ones. The public ones may not be redistributed. `expected.json` was computed with NumPy
and SciPy alone.
"""

import json
import re
from functools import reduce

import pandas as pd
import pytest

from cases import DATA, close, outside, run

EXPECTED = json.loads((DATA / "field" / "expected.json").read_text())
CT = "--readings --protocol cycle-threshold:mean=30,sd=2.5"
DORFMAN = "--pool pool --se 0.9 --sp 0.97"
CHICAGO = "chicago_train.csv.gz --size NumMosquitos --result WnvPresent"
COLLINS = "fort_collins_wnv.csv.gz --size total --result test_code --pool csu_id"
HENDRA = "hendra_under_roost.csv.gz --size nbff_over_sheet --result ct_hev"
NEON = "neon_ster_mosquito_pathogens.csv --size poolSize --result testResult"
VECTORSURV = "vectorsurv_sample_pools.rda --size num_count --result test_status_name"


@pytest.fixture
def command(capsys, tmp_path):
    def command(verb, line):
        name, *flags = line.split()
        file = DATA / "field" / name if (DATA / "field" / name).exists() else outside(f"../field/real/{name}")
        rates = [] if "--se" in flags or "--protocol" in flags else ["--se", 1, "--sp", 1]
        code, output, errors = run(capsys, verb, file, *flags, *rates, "--out", tmp_path / "out.csv")
        return None if code else pd.read_csv(tmp_path / "out.csv"), " ".join((output + errors).split())

    return command


def expected(line, key):
    own = (EXPECTED["cases"] | EXPECTED["real"])[line.partition(".")[0]]
    return reduce(dict.get, key.split(), own)


def assert_matches(row, right):
    columns = {"prevalence": "estimate", "lower": "lower", "upper": "upper", "upper_exact": "upper"}
    columns |= {"individuals": "n_people", "pools": "n_pools", "positive_pools": "n_positive_pools", "tests": "n_tests"}
    shared = columns.keys() & right.keys()
    assert "prevalence" in shared
    close([row[columns[name]] for name in shared], [right[name] for name in shared], rtol=1e-6)


@pytest.mark.parametrize(
    ("line", "key", "said"),
    [
        (f"ct_zero.csv --size size --result ct --not-detected 0 {CT}", "readings", None),
        ("ct_zero.csv --size size --result ct --not-detected 0", "zero_is_negative", None),
        ("ct_zero.csv --size size --result ct --not-detected 0 --readings", "zero_is_negative", "No protocol for"),
        ("counts_by_size.csv --size size --pools pools --positives positives", "", None),
        ("counts_by_size_rare.csv --layout counts", "", None),
        ("pool_by_pathogen.csv --size size --pool pool --where pathogen=borrelia", "Borrelia", "160 rows outside"),
        (f"retest_zero.csv {DORFMAN} --retest retest", "if_zeros_were_tests", "275 tests.*--not-retested 0"),
        (f"retest_zero.csv {DORFMAN} --retest retest --not-retested 0", "", None),
        (f"retest_forgotten.csv {DORFMAN}", "if_retests_are_ignored", "--retest retest"),
        (f"retest_forgotten.csv {DORFMAN} --retest retest", "", None),
        (
            "pending_and_empty.csv --size size",
            "",
            "11 in all: 4 rows with no specimens, 3 tests with a blank result, 4",
        ),
        ("pooled_and_single.csv --pool pool", "", "40 people .* tested alone"),
        ("constant_size.csv --size 10", "", None),
        ("totals_row.csv --size size", "", "row 52 .* for totals"),
        ("units_row.csv --size size", "", "row 2 .* units"),
        ("abbreviated_results.csv --size size", "", None),
        ("merged_pool_id.xlsx --pool pool", "", None),
        ("second_sheet.xlsx --size size", "", "sheet 'Pools'"),
        ("dates.csv --size size --where year(collected)>=2023", "2023", "104 rows outside"),
        (CHICAGO, "overall", "more alike within each 'Trap'"),
        (COLLINS, "overall", "5,689 rows with no specimens"),
        (f"{HENDRA} --not-detected 0", "zero_is_negative", "1,364 in all"),
        (f"{VECTORSURV} --where test_target_acronym=WNV", "WNV", "1,662 rows outside"),
    ],
)
def test_a_field_file_gives_its_prevalence(line, key, said, command):
    found, text = command("prevalence", line)
    assert_matches(found.iloc[0], expected(line, key))
    assert re.search(said, text) if said else "Warning" not in text


@pytest.mark.parametrize(
    ("line", "key", "said"),
    [
        ("pool_by_pathogen.csv --size size --pool pool --by pathogen", "", None),
        ("none_or_all_positive.csv --size size --by site", "", "'quay'.* Only the lower limit means .* 1.01%"),
        ("dates.csv --size size --by year(collected)", "", None),
        (f"{CHICAGO} --by Species", "by_species", "more alike within each 'Trap'"),
        (f"{CHICAGO} --by year(Date)", "by_year", "more alike within each 'Trap'"),
        (f"{NEON} --by testPathogenName", "", "'West Nile virus' was tested only .* confirmations"),
    ],
)
def test_a_field_file_gives_each_groups_prevalence(line, key, said, command):
    found, text = command("prevalence", line)
    for _, row in found.astype({"group": str}).iterrows():
        assert_matches(row, expected(line, key)[str(row["group"])])
    assert re.search(said, text) if said else "Warning" not in text


def test_hundreds_and_thousands_of_groups_each_get_a_row(command):
    found, right = command("prevalence", "many_groups.csv --size size --by trap,week")[0], expected("many_groups", "")
    assert [len(found), *((found["estimate"] == end).sum() for end in (0, 1))] == [300, 131, 11]
    close(found["estimate"].sum(), right["sum_of_prevalences"], rtol=1e-6)
    for (_, row), (name, own) in zip(found.iterrows(), right["first_groups"].items(), strict=False):
        assert f"{row['trap']},{row['week']}" == name
        assert_matches(row, own)
    assert len(command("prevalence", f"{CHICAGO} --by Trap,year(Date),week(Date)")[0]) == 4012
    assert len(command("prevalence", f"{COLLINS} --by trap_id,year,week")[0]) == 8212


@pytest.mark.parametrize(
    ("line", "key"),
    [
        ("level_without_positives.csv --size size", "other_terms"),
        ("automatic_covariates.csv --size size", ""),
        ("clustered.csv --size size", ""),
        ("dates.csv --size size", "trend_in_days_from_2022_06_01"),
        (CHICAGO, "latitude"),
        (CHICAGO, "year"),
        (COLLINS, "regression"),
    ],
)
def test_a_field_file_gives_its_regression(line, key, command):
    right = expected(line, key)
    formula = right["formula"].replace(" ", "").replace("days", "collected").replace("year", "year(Date)")
    found = command("fit", f"{line} --formula {formula} --link cloglog --lam 0")[0].dropna(subset="sd")
    close(found["estimate"], list(right["coefficients"].values()), rtol=1e-6)
    close(found["sd"], list(right["sd"].values()), rtol=1e-6)


def test_with_an_empty_reference_level_the_other_levels_are_compared(command):
    found, text = command("fit", f"{CHICAGO} --formula Species --link cloglog --lam 0")
    right, finite = expected(CHICAGO, "species_with_positives"), found.dropna(subset="sd")
    close(finite["estimate"], list(right["coefficients"].values())[1:], rtol=1e-6)
    close(finite["sd"], list(right["sd"].values())[1:], rtol=1e-6)
    assert "Species 'CULEX ERRATICUS', 'CULEX SALINARIUS', 'CULEX TARSALIS', 'CULEX TERRITANS'" in text


@pytest.mark.parametrize(
    ("verb", "line", "stops", "said"),
    [
        ("prevalence", f"ct_zero.csv --size size --result ct {CT}", True, "--not-detected 0"),
        ("prevalence", "ct_zero.csv --size size --result ct", True, "--not-detected 0"),
        ("prevalence", "counts_by_size_rare.csv --size size --result positives", True, "--pools pools --positives"),
        ("prevalence", "counts_by_size.csv --size size --result positives", True, "--pools pools --positives"),
        ("prevalence", "pool_by_pathogen.csv --size size", False, "'K001' comes twice.*--by pathogen"),
        ("prevalence", "pool_by_pathogen.csv --size size --pool pool", True, "--by pathogen"),
        ("prevalence", "none_or_all_positive.csv", False, "--size size"),
        ("prevalence", "dates.csv --size size --by week(collected)", False, r"mixes the years.*isoyear\(collected\)"),
        ("fit", "pool_by_pathogen.csv --size size --pool pool", True, "twice in one fit.*--where pathogen="),
        ("fit", f"retest_forgotten.csv {DORFMAN}", False, "--retest retest"),
        ("fit", "level_without_positives.csv --size size", False, r"temperature +1\.\d+ .*habitat 'urban'"),
        ("fit", "automatic_covariates.csv --size size", False, r"'ct' \(it restates.*C\(site_code\).*within 'region'"),
        ("fit", "automatic_covariates.csv --size size --covariates ct --lam 0", False, "'ct' alone tells"),
        ("prevalence", HENDRA, True, "--not-detected 0"),
        ("prevalence", f"{HENDRA} --result Nml_hev --readings", True, "--not-detected blank"),
        ("prevalence", f"{COLLINS} --result cq", True, "--result test_code"),
        ("prevalence", f"{COLLINS} --result cq --not-detected 55.55", False, "--result test_code"),
        ("prevalence", NEON, False, "comes twice.*--by testPathogenName"),
        ("prevalence", VECTORSURV, False, "--by test_target_acronym"),
    ],
)
def test_a_misreading_is_stopped_or_named_with_the_flag_that_mends_it(verb, line, stops, said, command):
    found, text = command(verb, line)
    assert (found is None) == stops and re.search(said, text), text


CLEAN = {
    **{f"{case}_people.csv": f"--tests {case}_tests.csv" for case in ("dorfman", "halving", "three_stage", "overlap")},
    **{f"array_{case}_people.csv": f"--tests array_{case}_tests.csv" for case in ("4x4", "8x12")},
    **dict.fromkeys(["master_m1.csv", "master_m4.csv"], "--pool pool"),
    "separated_pools.csv": "--size size --covariates temp",
    "surveillance_groups.csv": "--size size",
    "real/chlamydia.csv": "--result chlam",
    "real/hivsurv.csv": "--pool gnum --result groupres --covariates AGE,EDUC.,PAR.,MA.ST.",
    "pooltestr_example.csv": "--size NumInPool --result Result --covariates Region,Year",
    "pooltestr_clustered.csv": "--size NumInPool --result Result --covariates Region,Year",
}


@pytest.mark.parametrize("name", CLEAN)
def test_a_clean_file_raises_no_suspicion(name, capsys, monkeypatch):
    monkeypatch.chdir(DATA)
    flags = [DATA / name if (DATA / name).exists() else outside(name).resolve(), *CLEAN[name].split()]
    rates = ["--se", 0.95, "--sp", 0.97] * ("--tests" not in flags)
    output = run(capsys, "fit", *flags, *rates, "--lam", 1, "--method", "naive")[1]
    usual = ("At λ", "Dropped the constant column 'intercept'", "Not used as covariates: 'group' (ids).")
    clustered = name.startswith("pooltestr")
    usual += ("Results are more alike within each 'Village'",) * clustered
    assert "Term " in output or "No covariate" in output
    assert [own for own in output.split("Warning: ")[1:] if not own.startswith(usual)] == []
    code, _, errors = run(capsys, "prevalence", *flags[: (*flags, "--covariates").index("--covariates")], *rates)
    assert code == 0 and ("more alike" in errors if clustered else not errors)


@pytest.mark.parametrize(
    ("line", "key"),
    [
        ("clustered.csv --size size --cluster village", ""),
        (f"{CHICAGO} --cluster Trap", "latitude"),
        (f"{COLLINS} --cluster trap_id", "regression"),
    ],
)
def test_clustered_errors_are_the_sandwichs(command, line, key):
    right = expected(line, key)
    flags = f"--formula {right['formula'].replace(' ', '')} --link cloglog --lam 0 --cluster-correction plain"
    close(command("fit", f"{line} {flags}")[0]["sd"], list(right["sd_clustered"].values()), rtol=1e-5)


def test_ignoring_villages_draws_a_notice(command):
    assert "cluster='village' (--cluster)" in command("fit", "clustered.csv --size size --formula sprayed --lam 0")[1]
