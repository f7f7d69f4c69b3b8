"""The R peers, and the tables of ratios and targets at the end of a run."""

import json
import os
import shutil
import subprocess
from pathlib import Path
from typing import NamedTuple

import pytest

FIRST_RELEASE = "73e4797"
SECOND_RELEASE = "3d76997"


class Target(NamedTuple):
    work: str
    bound: float
    is_upper_bound: bool = False

    def row(self, measured):
        """Return a row of the table. A benchmark that was skipped has measured None."""
        wanted = f"{'at most' if self.is_upper_bound else 'at least'} {self.bound:,}"
        if measured is None:
            return f"| {self.work} | | {wanted} | not measured |"
        is_met = measured <= self.bound if self.is_upper_bound else measured >= self.bound
        decimals = 0 if measured >= 20 else 2
        return f"| {self.work} | {measured:,.{decimals}f} | {wanted} | {'met' if is_met else 'MISSED'} |"


TARGETS = {
    "launches": Target("Launches for 100,000 people, 20 covariates, Dorfman, 25 λ", 6000, is_upper_bound=True),
    "master_m4": Target("master_m4, 25 λ with shen: times as fast as aenetgt", 100),
    "dorfman": Target("Dorfman: times as fast as groupTesting", 700),
    "array_8x12": Target("8 by 12 arrays: times as fast as groupTesting", 150),
    "covariates": Target("2,000 covariates: times as long as glmnet", 1.5, is_upper_bound=True),
    "audit": Target(f"An audit of 200 data sets: times as fast as {SECOND_RELEASE}", 2.5),
    "replicate": Target(f"A study's replicate: times as fast as {FIRST_RELEASE}", 5),
    "joint": Target(f"Two infections jointly, with estimated accuracy: times as fast as {SECOND_RELEASE}", 10),
    "bayes": Target(f"A Bayesian fit, per effective draw: times as fast as {SECOND_RELEASE}", 3),
}
SUMMARY_LINES = []
MEASURED = {}


@pytest.fixture
def target():
    """A function that takes a name in `TARGETS`, and what was measured for it."""
    return MEASURED.__setitem__


@pytest.fixture
def record():
    """A function that adds a line to the table of ratios."""
    return SUMMARY_LINES.append


def has_r_package(package):
    if not shutil.which("Rscript"):
        return False
    return subprocess.run(["Rscript", "-e", f"library({package})"], capture_output=True).returncode == 0


@pytest.fixture
def peer():
    """A function that returns an R package's `seconds` and `values`, or skips the rest if that is not installed."""

    def run_peer(package, *arguments):
        if not has_r_package(package):
            pytest.skip(f"R's {package} is not installed, so there is no ratio")
        command = ["Rscript", Path(__file__).with_name("peers.R"), package, *map(str, arguments)]
        process = subprocess.run(command, capture_output=True, text=True, check=True)
        return json.loads(process.stdout.splitlines()[-1])

    return run_peer


def export_release(commit, folder):
    """Unpack a release from the repository's history, and return a PYTHONPATH that gives it."""
    archive = subprocess.run(["git", "archive", commit], cwd=Path(__file__).parent.parent, capture_output=True)
    if archive.returncode:
        pytest.skip(f"the repository's history does not hold release {commit}")
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return f"{folder}{os.pathsep}{folder / 'protocols'}"


@pytest.fixture(scope="session")
def first_release(tmp_path_factory):
    """A PYTHONPATH that gives version 0.1.0."""
    return export_release(FIRST_RELEASE, tmp_path_factory.mktemp(FIRST_RELEASE))


@pytest.fixture(scope="session")
def second_release(tmp_path_factory):
    """A PYTHONPATH that gives release 3d76997."""
    return export_release(SECOND_RELEASE, tmp_path_factory.mktemp(SECOND_RELEASE))


def pytest_terminal_summary(terminalreporter):
    terminalreporter.section("ratios")
    for line in SUMMARY_LINES:
        terminalreporter.write_line(line)
    terminalreporter.section("targets")
    terminalreporter.write_line("| Work | Measured | Target | |\n|---|---|---|---|")
    for name, goal in TARGETS.items():
        terminalreporter.write_line(goal.row(MEASURED.get(name)))
