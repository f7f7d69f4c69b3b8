"""Builds the manual as a site, with search, the API, and the tutorials as pages and as notebooks.

python docs/build_site.py [FOLDER]
"""

import runpy
import shutil
import sys
import tempfile
from pathlib import Path

import nbformat
from mkdocs.commands.build import build
from mkdocs.config import load_config

ROOT = Path(__file__).parent.parent
SITE_FILES = (
    "README.md",
    "LICENSE",
    "CITATION.cff",
    "docs/*.md",
    "docs/*.png",
    "docs/*.css",
    "tutorials/*.md",
    "tutorials/figures/*",
    "protocols/template/README.md",
)


def copy_pages(staging: Path) -> None:
    """Copy the site's files as they lie in the repository, so that the links between them hold."""
    for pattern in SITE_FILES:
        for file in ROOT.glob(pattern):
            copy = staging / file.relative_to(ROOT)
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(file, copy)


def add_notebooks(staging: Path) -> list[dict[str, str]]:
    """Write each tutorial as a notebook, link to that from its page, and return the tutorials' menu."""
    builder = runpy.run_path(str(ROOT / "tutorials/build.py"))
    menu = []
    for tutorial in builder["tutorials"]():
        page = staging / "tutorials" / tutorial.name
        nbformat.write(builder["as_notebook"](tutorial), page.with_suffix(".ipynb"))
        _, _front_matter, text = tutorial.read_text(encoding="utf-8").split("---\n", 2)
        heading, _, body = text.lstrip().partition("\n")
        page.write_text(f"{heading}\n\n[Download as a notebook]({tutorial.stem}.ipynb)\n{body}", encoding="utf-8")
        menu.append({heading.lstrip("# "): f"tutorials/{tutorial.name}"})
    return menu


def main(site_folder: Path) -> None:
    with tempfile.TemporaryDirectory() as staging:
        copy_pages(Path(staging))
        menu = add_notebooks(Path(staging))
        config = load_config(str(ROOT / "docs/mkdocs.yml"), docs_dir=staging, site_dir=str(site_folder.resolve()))
        config["nav"].insert(1, {"Tutorials": ["tutorials/README.md", *menu]})
        config.plugins.on_startup(command="build", dirty=False)
        build(config)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else ROOT / "site")
