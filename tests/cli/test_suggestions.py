"""A suggested command gives the right answer, or the right one is among those that a question offers.

The right answers were computed without gtorch.
"""

import json
import re
import shlex
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

import gtorch
from cases import DATA, outside, run

FOLDER = DATA / "reading"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())


@dataclass
class Case:
    """The right prevalences, and the column that a question must name. `size` is given where the file lacks it."""

    right: list[float]
    column: str
    size: int | None = None


def made_up(name, column, size=None, key=None):
    right = EXPECTED[name][key] if key else EXPECTED[name]
    groups = [right] if "estimate" in right else right.values()
    return Case([group["estimate"] for group in groups], column, size)


CASES = {
    name: made_up(name, *details)
    for name, details in {
        "size_lost_to_pool_id.csv": ("pool_size", None, "with_repeats"),
        "size_named_n.csv": ("n",),
        "spanish_pools.csv": ("ejemplares",),
        "pathogen_named_type.csv": ("type",),
        "advice_with_a_space.csv": ("Target Name",),
        "standard_wells.csv": ("Task", 25),
        "call_named_for_virus.csv": ("lyssa", 5),
        "findings_in_a_cell.csv": ("virus",),
        "counts_with_sample_id.csv": ("pools", 10),
        "repeated_header.csv": ("swabs",),
        "panel_no_suggestion.csv": ("Moor virus",),
        "weekly_totals.csv": ("Total_Insects",),
        "percent_positive.csv": ("infected (%)",),
        "exact_interval.csv": ("size",),
    }.items()
}
# These need a second file, so no command can be given.
HALVES = {"register.csv": "--detections", "register_hits.csv": "--detections", "members_across.csv": "--members"}
# In percent, to three figures.
PUBLIC = {
    "bristol_pools.csv.gz": Case([0.190], "Pool Size"),
    "bat_coronaviruses.csv.gz": Case([0.119, 3.53], "n"),
    "bumblebee_viruses.csv": Case([18.7], "Number"),
    "hendra_roosts.csv.gz": Case([6.43], "hev"),
    "neon_ticks.rda": Case([17.8], "n_tests"),
    "chicago_train.csv.gz": Case([0.431], "NumMosquitos"),
    "fort_collins_wnv.csv.gz": Case([0.267], "total"),
    "hendra_under_roost.csv.gz": Case([2.88], "nbff_over_sheet"),
    "neon_ster_mosquito_pathogens.csv": Case([2.18], "poolSize"),
    "vectorsurv_sample_pools.rda": Case([0.214], "num_count"),
}


@dataclass
class Suggestion:
    text: str
    commands: list[str]

    @property
    def asks(self):
        return "try this" not in self.text


@pytest.fixture
def suggest(capsys):
    def suggest(*arguments):
        code, _, errors = run(capsys, *arguments)
        assert code == 2
        # The error's own list of the columns is no part of a question.
        text = re.sub(r"^Error: .*?(?=From the file|The file's|Which of|Do ')", "", errors)
        return Suggestion(text, re.findall(r"(?m)(?:: |^  )gtorch (.*)$", errors))

    return suggest


@pytest.fixture
def follow(capsys, tmp_path):
    """A function that runs a command with a perfect test, and returns its table, or None if it stops."""

    def follow(command, *more):
        words = ["1" if word in ("SE", "SP") else word for word in shlex.split(command)]
        code, _, _ = run(capsys, *words, *more, "--out", tmp_path / "out.csv")
        return pd.read_csv(tmp_path / "out.csv") if code == 0 else None

    return follow


def gives(table, prevalences, rtol=1e-4):
    return table is not None and all(np.isclose(table["estimate"], right, rtol, 0).any() for right in prevalences)


def assert_right_or_asks(suggestion, case, follow, rtol=1e-4):
    if suggestion.asks:
        assert repr(case.column) in suggestion.text
    answer = []
    if case.size:
        assert "as in --size" in suggestion.text
        answer = ["--size", case.size]
    assert any(gives(follow(command, *answer), case.right, rtol) for command in suggestion.commands), suggestion.text


def test_every_made_up_file_is_tried():
    regressions = {"own_result_column.csv", "members_people.csv"}
    assert {file.name for file in FOLDER.glob("*.csv")} == {*CASES, *HALVES, *regressions}


@pytest.mark.parametrize("name", CASES)
def test_a_suggestion_is_right_or_asks(name, suggest, follow):
    assert_right_or_asks(suggest("prevalence", FOLDER / name), CASES[name], follow)


@pytest.mark.parametrize("name", ["size_lost_to_pool_id.csv", "pathogen_named_type.csv", "weekly_totals.csv"])
def test_a_plain_file_draws_no_question(name, suggest):
    assert not suggest("prevalence", FOLDER / name).asks


@pytest.mark.parametrize("name", HALVES)
def test_half_of_the_data_draws_a_question_about_the_other(name, suggest):
    suggestion = suggest("prevalence", FOLDER / name)
    assert HALVES[name] in suggestion.text
    assert suggestion.commands == []


def test_a_table_of_covariates_alone_draws_a_question(suggest):
    assert suggest("fit", FOLDER / "members_people.csv").asks


def test_members_own_results_do_not_become_a_covariate(suggest, follow):
    as_retests, left_out = suggest("fit", FOLDER / "own_result_column.csv").commands
    assert "--retest HBV" in as_retests
    table = follow(left_out, "--lam", 0).set_index("term")
    for term, right in EXPECTED["own_result_column.csv"].items():
        assert np.exp(table["estimate"][term]) == pytest.approx(right["odds_ratio"], rel=1e-3)


def test_a_regression_is_offered_one_pathogen(suggest, follow):
    suggestion = suggest("fit", FOLDER / "advice_with_a_space.csv")
    assert "'USUV', 'WNV'" in suggestion.text
    assert follow(suggestion.commands[0], "--lam", 0) is not None


def test_the_users_flags_are_kept(suggest):
    flags = ["--by", "sampled", "--where", "pool_size>1", "--per", "1000.0", "--difference", "--se", "0.9"]
    (command,) = suggest("prevalence", FOLDER / "pathogen_named_type.csv", *flags).commands
    for kept in ("--by type,sampled", "--where 'pool_size>1'", "--per 1000.0", "--difference", "--se 0.9 --sp SP"):
        assert kept in command


def test_inspect_is_offered_no_accuracy(suggest, capsys):
    (command,) = suggest("inspect", FOLDER / "weekly_totals.csv").commands
    assert "--se" not in command
    assert run(capsys, *shlex.split(command))[0] == 0


def test_untested_pools_are_not_negative_for_each_finding(suggest, follow, tmp_path):
    calls = ["pos"] * 3 + ["neg"] * 7 + [None] * 5
    frame = pd.DataFrame({"size": 1, "call": calls, "agent": ["a", "a", "a, b"] + [None] * 12})
    frame.to_csv(tmp_path / "pools.csv", index=False)
    commands = suggest("prevalence", tmp_path / "pools.csv").commands
    each_pathogen = next(command for command in commands if "--found agent" in command)
    assert gives(follow(each_pathogen), [0.3, 0.1])


def test_pools_and_retests_are_known_without_their_names(suggest, tmp_path):
    frame = gtorch.datasets.simulate_screening().head(1000)
    frame.rename(columns={"pool": "qz", "result": "xv", "retest": "jw"}).to_csv(tmp_path / "lab.csv", index=False)
    assert "--result xv --pool qz --retest jw" in suggest("fit", tmp_path / "lab.csv").commands[0]


def with_nonsense_names(name, seed, folder):
    """Write a case with its columns renamed and shuffled. Return the file, and the new name of each column."""
    generator = np.random.default_rng(seed)
    frame = gtorch.read_table(FOLDER / name)
    new_names = {column: "".join(generator.choice(list("bdfgjkqvwxz "), 6)).strip() + "x" for column in frame}
    new_names = {column: " ".join(nonsense.split()) for column, nonsense in new_names.items()}
    frame[generator.permutation(frame.columns)].rename(columns=new_names).to_csv(folder / name, index=False)
    return folder / name, new_names


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", CASES)
def test_with_nonsense_names_the_right_command_is_still_offered(name, seed, suggest, follow, tmp_path):
    file, new_names = with_nonsense_names(name, seed, tmp_path)
    case = CASES[name]
    assert_right_or_asks(suggest("prevalence", file), Case(case.right, new_names[case.column], case.size), follow)


@pytest.mark.parametrize("name", [*HALVES, "members_people.csv", "own_result_column.csv"])
def test_with_nonsense_names_the_other_files_still_draw_a_question(name, suggest, tmp_path):
    file, _ = with_nonsense_names(name, 0, tmp_path)
    assert suggest("fit", file).asks


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_files_suggestion_is_right_or_asks(name, suggest, follow):
    case = PUBLIC[name]
    suggestion = suggest("prevalence", outside(f"../field/real/{name}"))
    assert_right_or_asks(suggestion, Case(np.divide(case.right, 100), case.column), follow, rtol=5e-3)


@pytest.mark.slow
def test_a_multiplex_matrix_needs_no_suggestion(follow):
    file = outside("../field/real/duplex_urine_h3.csv")
    assert gives(follow(shlex.join(["prevalence", str(file)])), [0.0848, 0.0103], rtol=5e-3)
