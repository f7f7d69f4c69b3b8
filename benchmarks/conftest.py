"""The R peers, and the table of ratios at the end of a run."""

import json
import shutil
import subprocess
from pathlib import Path

import pytest

LINES = []
FIRST_RELEASE = "73e4797"


@pytest.fixture
def record():
    return LINES.append


@pytest.fixture
def peer():
    """Times an R package. If that is not installed, the rest of the benchmark is skipped."""

    def run(package, *arguments):
        if (
            not shutil.which("Rscript")
            or subprocess.run(["Rscript", "-e", f"library({package})"], capture_output=True).returncode
        ):
            pytest.skip(f"R's {package} is not installed, so there is no ratio")
        command = ["Rscript", Path(__file__).with_name("peers.R"), package, *map(str, arguments)]
        return json.loads(subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()[-1])

    return run


@pytest.fixture
def first_release(tmp_path):
    """A PYTHONPATH that gives version 0.1.0, from the repository's history."""
    archive = subprocess.run(["git", "archive", FIRST_RELEASE], cwd=Path(__file__).parent.parent, capture_output=True)
    if archive.returncode:
        pytest.skip("the repository's history does not hold version 0.1.0")
    subprocess.run(["tar", "-x", "-C", tmp_path], input=archive.stdout, check=True)
    return f"{tmp_path}:{tmp_path / 'protocols'}"


def pytest_terminal_summary(terminalreporter):
    terminalreporter.section("ratios")
    for line in LINES:
        terminalreporter.write_line(line)
