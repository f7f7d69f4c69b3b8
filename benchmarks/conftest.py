"""The R peers, and the table of ratios at the end of a run."""

import json
import shutil
import subprocess
from pathlib import Path

import pytest

SUMMARY_LINES = []
FIRST_RELEASE = "73e4797"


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
    for line in SUMMARY_LINES:
        terminalreporter.write_line(line)
