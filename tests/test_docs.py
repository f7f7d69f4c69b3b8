"""Every example in the README and the manual runs, and every link leads somewhere."""

import re
import runpy
import shlex
import subprocess
import sys

import pytest

from cases import ROOT, run

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)
# Hours of simulation are cut to seconds. A later option overrides an earlier one.
BRIEFLY = {"gtorch paper": ["--replicates", "1"], "python benchmarks/coverage_studies.py": ["--replicates", "1"]}


def shell(line, capsys):
    words = shlex.split(line)
    words += BRIEFLY.get(" ".join(words[:2]), [])
    if words[0] == "gtorch":
        return run(capsys, *words[1:])[0]
    if words[0] == "python":
        return subprocess.run([sys.executable, ROOT / words[1], *words[2:]]).returncode
    # `make test` is the suite that this test belongs to.
    return subprocess.run(words + ["--dry-run"] * (words == ["make", "test"]), cwd=ROOT).returncode


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```" in page.read_text("utf-8")], ids=lambda page: page.stem
)
def test_every_code_block_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        assert language in ("python", "sh")
        if language == "python":
            exec(code, names)
        else:
            for line in code.replace("\\\n", "").splitlines():
                assert shell(line, capsys) == 0, line


def test_every_link_leads_to_a_file_and_a_heading():
    for page in [*PAGES, *(ROOT / "tutorials").glob("*.md")]:
        for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", BLOCK.sub("", page.read_text("utf-8"))):
            file = page.parent / target if target else page
            assert file.exists(), f"{page.name} links to {target}"
            headings = re.findall("^#+ (.*)", file.read_text("utf-8"), re.MULTILINE) if anchor else [""]
            assert anchor in [re.sub(r"[^\w -]", "", own.lower()).replace(" ", "-") for own in headings]


def test_the_api_page_is_what_the_docstrings_say():
    assert runpy.run_path(str(ROOT / "docs/build_api.py"))["page"]() == (ROOT / "docs/api.md").read_text("utf-8")
