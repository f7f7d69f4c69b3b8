"""gtorch as users install it, in a new environment outside the checkout."""

import re
import subprocess
import sys
import tomllib

import pytest

from cases import OUTSIDE, ROOT

pytestmark = pytest.mark.slow


@pytest.fixture
def run(tmp_path):
    def run(*command):
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout[-8000:] + done.stderr[-8000:]
        return done.stdout

    return run


def test_the_lowest_versions_declared_pass_the_main_tests(run):
    needs = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    lowest = [re.sub(r">=([^,]*).*", r"==\1", need) for need in needs]
    assert all("==" in need for need in lowest)
    run(sys.executable, "-m", "venv", "old")
    run("old/bin/pip", "install", "--no-compile", ROOT, *lowest, "pytest", "hypothesis", "openpyxl", "xlwt", "markdown")
    main = [ROOT / "tests" / name for name in ("release", "reading", "data", "results", "cli", "test_datasets.py")]
    assert " passed" in run("old/bin/pytest", "-m", "not slow", "-q", "--tb=short", "-p", "no:cacheprovider", *main)


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_a_new_install_runs_the_demo_and_finds_the_protocols(source, run, tmp_path):
    if source == "wheel":
        run(sys.executable, "-m", "pip", "wheel", "--no-deps", "--no-build-isolation", ROOT)
    elif not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    package = next(tmp_path.glob("*.whl")) if source == "wheel" else f"git+{ROOT.resolve().as_uri()}"
    run(sys.executable, "-m", "venv", "new")
    run("new/bin/pip", "install", "--no-compile", "--constraint", ROOT / "constraints.txt", package)
    assert "Adjusted (score)" in run("new/bin/gtorch", "demo", "--report", "report.html")
    assert "dorfman:size=4" in run("new/bin/gtorch", "protocols")
    assert run("new/bin/python", "-c", "import gtorch; print(gtorch.__file__)").startswith(str(tmp_path.resolve()))
    real = {
        "chlamydia.csv": "--result chlam --se 0.97 --sp 0.99",
        "hivsurv.csv": "--pool gnum --result groupres --covariates AGE,EDUC. --se 0.9 --sp 0.9",
    }
    for name, options in real.items():
        if (file := OUTSIDE.resolve() / "real" / name).exists():
            assert "chosen by AIC" in run("new/bin/gtorch", "fit", file, *options.split())
