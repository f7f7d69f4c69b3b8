"""gtorch as users install it, in a new environment outside the checkout."""

import os
import re
import subprocess
import sys
import tomllib

import pytest

from cases import OUTSIDE, ROOT

pytestmark = pytest.mark.slow

MAIN_TESTS = ("release", "io", "data", "results", "cli", "test_datasets.py")
TEST_TOOLS = ("pytest", "hypothesis", "openpyxl", "xlwt", "markdown", "polars")
REAL_FILE_FLAGS = {
    "chlamydia.csv": "--result chlam --se 0.97 --sp 0.99",
    "hivsurv.csv": "--pool gnum --result groupres --covariates AGE,EDUC. --se 0.9 --sp 0.9",
}


@pytest.fixture
def run(tmp_path):
    """A function that runs a command in a scratch folder, checks that it succeeds, and returns its output."""
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}

    def run(*command):
        process = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert process.returncode == 0, process.stdout[-8000:] + process.stderr[-8000:]
        return process.stdout

    return run


def test_the_lowest_versions_declared_pass_the_main_tests(run):
    requirements = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    lowest_pins = [re.sub(r">=([^,]*).*", r"==\1", requirement) for requirement in requirements]
    assert all("==" in pin for pin in lowest_pins)
    run(sys.executable, "-m", "venv", "old")
    run("old/bin/pip", "install", "--no-compile", ROOT, *lowest_pins, *TEST_TOOLS)
    paths = [ROOT / "tests" / name for name in MAIN_TESTS]
    assert " passed" in run("old/bin/pytest", "-m", "not slow", "-q", "--tb=short", "-p", "no:cacheprovider", *paths)


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_a_new_install_runs_the_demo_and_finds_the_protocols(source, run, tmp_path):
    if source == "wheel":
        run(sys.executable, "-m", "pip", "wheel", "--no-deps", "--no-build-isolation", ROOT)
        package = next(tmp_path.glob("*.whl"))
    elif (ROOT / ".git").exists():
        package = f"git+{ROOT.resolve().as_uri()}"
    else:
        pytest.skip("this is not a git checkout")
    run(sys.executable, "-m", "venv", "new")
    run("new/bin/pip", "install", "--no-compile", "--constraint", ROOT / "constraints.txt", package)

    assert "Selective (score)" in run("new/bin/gtorch", "demo", "--report", "report.html")
    assert "dorfman:size=4" in run("new/bin/gtorch", "protocols")
    imported_from = run("new/bin/python", "-c", "import gtorch; print(gtorch.__file__)")
    assert imported_from.startswith(str(tmp_path.resolve()))
    for name, flags in REAL_FILE_FLAGS.items():
        file = OUTSIDE.resolve() / "real" / name
        if file.exists():
            assert "chosen by AIC" in run("new/bin/gtorch", "fit", file, *flags.split())
