"""Every example in the README and the manual runs, and every link leads somewhere."""

import re
import runpy
import shlex
import subprocess
import sys

import pytest

from cases import ROOT, run

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PAGES_WITH_CODE = [page for page in PAGES if "```" in page.read_text("utf-8")]
CODE_BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)
LOCAL_LINK = re.compile(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)")
LONG_SIMULATIONS = ("gtorch paper", "python benchmarks/coverage_studies.py", "python benchmarks/choosing_a_method.py")


def exit_code(line, capsys):
    """Run one line of a shell block."""
    words = shlex.split(line)
    if " ".join(words[:2]) in LONG_SIMULATIONS:
        words += ["--replicates", "1"]  # a later option overrides an earlier one, and cuts hours to seconds
    if words == ["make", "test"]:
        words.append("--dry-run")  # it is the suite that this test belongs to
    program, *arguments = words
    if program == "gtorch":
        return run(capsys, *arguments)[0]
    if program == "python":
        return subprocess.run([sys.executable, ROOT / arguments[0], *arguments[1:]]).returncode
    return subprocess.run(words, cwd=ROOT).returncode


def anchors_of(page):
    headings = re.findall("^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.fixture(scope="module")
def build_api():
    return runpy.run_path(str(ROOT / "docs/build_api.py"))


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES_WITH_CODE, ids=lambda page: page.stem)
def test_every_code_block_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for language, code in CODE_BLOCK.findall(page.read_text("utf-8")):
        if language == "pycon" and page.name == "api.md":
            continue  # a docstring's example, which test_docstrings.py runs
        if language == "text":
            continue  # a diagram, or printed output
        assert language in ("python", "sh")
        if language == "python":
            exec(code, namespace)
        else:
            for line in code.replace("\\\n", "").splitlines():
                assert exit_code(line, capsys) == 0, line


def test_every_link_leads_to_a_file_and_a_heading():
    for page in [*PAGES, *(ROOT / "tutorials").glob("*.md")]:
        prose = CODE_BLOCK.sub("", page.read_text("utf-8"))
        for target, anchor in LOCAL_LINK.findall(prose):
            file = page.parent / target if target else page
            assert file.exists(), f"{page.name} links to {target}"
            if anchor:
                assert anchor in anchors_of(file), f"{page.name} links to {target}#{anchor}"


def test_the_api_page_is_what_the_docstrings_say(build_api):
    assert build_api["page"]() == (ROOT / "docs/api.md").read_text("utf-8")


def test_a_numpydoc_docstring_becomes_markdown(build_api):
    docstring = """Halve ``x``.

    Parameters
    ----------
    x : float
        The number
        to halve.
    **options
        Ignored.

    Returns
    -------
    float
        Its half.

    Examples
    --------
    Of three:

    >>> halve(3)
    1.5
    """
    assert list(build_api["docstring_markdown"](docstring)) == [
        "Halve `x`.",
        "*Parameters*",
        "- `x` (float): The number to halve.\n- `**options`: Ignored.",
        "*Returns*",
        "- `float`: Its half.",
        "*Examples*",
        "Of three:",
        "```pycon\n>>> halve(3)\n1.5\n```",
    ]
