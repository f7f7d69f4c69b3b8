"""Tables as surveillance programmes keep them, from the command line.

`files/field` holds made-up ones. The public ones may not be redistributed. `expected.json` was computed with NumPy
and SciPy alone.
"""

import json
import re
from dataclasses import dataclass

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

# The output's column for each key of expected.json.
PREVALENCE_COLUMNS = {
    "prevalence": "estimate",
    "lower": "lower",
    "upper": "upper",
    "upper_exact": "upper",
    "individuals": "n_people",
    "pools": "n_pools",
    "positive_pools": "n_positive_pools",
    "tests": "n_tests",
}


@dataclass
class Outcome:
    """The table that a command wrote, or None if it stopped, and all that it printed as one line."""

    table: pd.DataFrame | None
    text: str


@pytest.fixture
def command(capsys, tmp_path):
    """A function that runs a command on a field file. Tests are perfect unless the line says otherwise."""

    def command(verb, line):
        name, *flags = line.split()
        file = DATA / "field" / name
        if not file.exists():
            file = outside(f"../field/real/{name}")
        if "--se" not in flags and "--protocol" not in flags:
            flags += ["--se", 1, "--sp", 1]
        code, output, errors = run(capsys, verb, file, *flags, "--out", tmp_path / "out.csv")
        table = pd.read_csv(tmp_path / "out.csv") if code == 0 else None
        return Outcome(table, text=" ".join((output + errors).split()))

    return command


def reference_for(line, key=""):
    """The entry of expected.json for the file that starts `line`, or the part of that entry named `key`."""
    file_stem = line.partition(".")[0]
    entry = (EXPECTED["cases"] | EXPECTED["real"])[file_stem]
    return entry[key] if key else entry


def assert_prevalence_matches(row, reference):
    keys = PREVALENCE_COLUMNS.keys() & reference.keys()
    assert "prevalence" in keys
    close([row[PREVALENCE_COLUMNS[key]] for key in keys], [reference[key] for key in keys], rtol=1e-6)


def assert_says(text, pattern):
    """With no pattern, there must be no warning at all."""
    if pattern is None:
        assert "Warning" not in text
    else:
        assert re.search(pattern, text), text


@pytest.mark.parametrize(
    ("line", "key", "pattern"),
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
def test_a_field_file_gives_its_prevalence(line, key, pattern, command):
    outcome = command("prevalence", line)
    assert_prevalence_matches(outcome.table.iloc[0], reference_for(line, key))
    assert_says(outcome.text, pattern)


@pytest.mark.parametrize(
    ("line", "key", "pattern"),
    [
        ("pool_by_pathogen.csv --size size --pool pool --by pathogen", "", None),
        ("none_or_all_positive.csv --size size --by site", "", "'quay'.* Only the lower limit means .* 1.01%"),
        ("dates.csv --size size --by year(collected)", "", None),
        (f"{CHICAGO} --by Species", "by_species", "more alike within each 'Trap'"),
        (f"{CHICAGO} --by year(Date)", "by_year", "more alike within each 'Trap'"),
        (f"{NEON} --by testPathogenName", "", "'West Nile virus' was tested only .* confirmations"),
    ],
)
def test_a_field_file_gives_each_groups_prevalence(line, key, pattern, command):
    outcome = command("prevalence", line)
    by_group = reference_for(line, key)
    for _, row in outcome.table.astype({"group": str}).iterrows():
        assert_prevalence_matches(row, by_group[str(row["group"])])
    assert_says(outcome.text, pattern)


def test_hundreds_and_thousands_of_groups_each_get_a_row(command):
    table = command("prevalence", "many_groups.csv --size size --by trap,week").table
    reference = reference_for("many_groups.csv")
    assert len(table) == 300
    assert (table["estimate"] == 0).sum() == 131
    assert (table["estimate"] == 1).sum() == 11
    close(table["estimate"].sum(), reference["sum_of_prevalences"], rtol=1e-6)
    for position, (group, group_reference) in enumerate(reference["first_groups"].items()):
        row = table.iloc[position]
        assert f"{row['trap']},{row['week']}" == group
        assert_prevalence_matches(row, group_reference)
    assert len(command("prevalence", f"{CHICAGO} --by Trap,year(Date),week(Date)").table) == 4012
    assert len(command("prevalence", f"{COLLINS} --by trap_id,year,week").table) == 8212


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
    reference = reference_for(line, key)
    formula = reference["formula"].replace(" ", "").replace("days", "collected").replace("year", "year(Date)")
    table = command("fit", f"{line} --formula {formula} --link cloglog --lam 0").table
    finite_terms = table.dropna(subset="sd")
    close(finite_terms["estimate"], list(reference["coefficients"].values()), rtol=1e-6)
    close(finite_terms["sd"], list(reference["sd"].values()), rtol=1e-6)


def test_with_an_empty_reference_level_the_other_levels_are_compared(command):
    outcome = command("fit", f"{CHICAGO} --formula Species --link cloglog --lam 0")
    reference = reference_for(CHICAGO, "species_with_positives")
    finite_terms = outcome.table.dropna(subset="sd")
    close(finite_terms["estimate"], list(reference["coefficients"].values())[1:], rtol=1e-6)
    close(finite_terms["sd"], list(reference["sd"].values())[1:], rtol=1e-6)
    assert "Species 'CULEX ERRATICUS', 'CULEX SALINARIUS', 'CULEX TARSALIS', 'CULEX TERRITANS'" in outcome.text


@pytest.mark.parametrize(
    ("verb", "line", "stops", "pattern"),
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
def test_a_misreading_is_stopped_or_named_with_the_flag_that_mends_it(verb, line, stops, pattern, command):
    outcome = command(verb, line)
    assert (outcome.table is None) == stops, outcome.text
    assert_says(outcome.text, pattern)


# Files with nothing wrong in them, and the flags that read them.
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
    file = DATA / name if (DATA / name).exists() else outside(name).resolve()
    flags = CLEAN[name]
    accuracy = [] if "--tests" in flags else ["--se", 0.95, "--sp", 0.97]  # a table of tests holds Se and Sp
    is_clustered = name.startswith("pooltestr")
    harmless = ("At λ", "Dropped the constant column 'intercept'", "Not used as covariates: 'group' (ids).")
    if is_clustered:
        harmless += ("Results are more alike within each 'Village'",)

    _, output, _ = run(capsys, "fit", file, *flags.split(), *accuracy, "--lam", 1, "--method", "naive")
    assert "Term " in output or "No covariate" in output
    warnings = output.split("Warning: ")[1:]
    assert [warning for warning in warnings if not warning.startswith(harmless)] == []

    data_flags = flags.partition("--covariates")[0]
    code, _, errors = run(capsys, "prevalence", file, *data_flags.split(), *accuracy)
    assert code == 0
    if is_clustered:
        assert "more alike" in errors
    else:
        assert errors == ""


@pytest.mark.parametrize(
    ("line", "key"),
    [
        ("clustered.csv --size size --cluster village", ""),
        (f"{CHICAGO} --cluster Trap", "latitude"),
        (f"{COLLINS} --cluster trap_id", "regression"),
    ],
)
def test_clustered_errors_are_the_sandwichs(command, line, key):
    reference = reference_for(line, key)
    formula = reference["formula"].replace(" ", "")
    table = command("fit", f"{line} --formula {formula} --link cloglog --lam 0 --cluster-correction plain").table
    close(table["sd"], list(reference["sd_clustered"].values()), rtol=1e-5)


def test_ignoring_villages_draws_a_notice(command):
    outcome = command("fit", "clustered.csv --size size --formula sprayed --lam 0")
    assert "cluster='village' (--cluster village)" in outcome.text
