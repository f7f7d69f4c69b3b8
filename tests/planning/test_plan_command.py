"""`gtorch plan`: its leading sentence, its files and its refusals."""

import pandas as pd
import pytest

from cases import run


@pytest.mark.parametrize(
    ("line", "cause"),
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
def test_an_impossible_request_names_its_cause(line, cause, capsys):
    code, _, errors = run(capsys, "plan", "--se", 0.95, "--sp", 0.98, *line.split())
    assert code == 2
    assert cause in errors


@pytest.mark.parametrize(
    ("line", "sentence"),
    [
        (
            "--prevalence 0.05 --max-stages 2 --designs dorfman",
            "test pools of 5, then the members of positive pools alone",
        ),
        ("--prevalence 0.05,0.1 --protocol dorfman:size=4", "takes 0.443 tests per specimen"),
        ("--prevalence 0.01 --goal precision --cost-person 1 --cost-test 20 --max-size 200", "pools of 51"),
        (
            "--prevalence 0.005 --threshold 0.01 --power 0.9 --protocol master-pool:size=25 --method normal",
            "3,300 specimens",
        ),
    ],
)
def test_the_command_leads_with_a_sentence(line, sentence, capsys, tmp_path):
    outputs = {"--out": tmp_path / "plan.csv"}
    if "threshold" not in line:  # a sample size has no plot
        outputs["--plot"] = tmp_path / "plan.png"
    output_flags = [f"{flag}={path}" for flag, path in outputs.items()]
    code, output, _ = run(capsys, "plan", "--se", 0.95, "--sp", 0.98, *line.split(), *output_flags)

    assert code == 0
    first_paragraph = " ".join(output.partition("\n\n")[0].split())
    assert sentence in first_paragraph
    assert len(pd.read_csv(outputs["--out"])) > 0
    assert set(tmp_path.iterdir()) == set(outputs.values())
