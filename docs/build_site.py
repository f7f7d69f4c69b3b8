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
COPIED = (
    "README.md",
    "LICENSE",
    "CITATION.cff",
    "docs/*.md",
    "docs/*.png",
    "docs/*.css",
    "tutorials/*.md",
    "tutorials/figures/*",
)
TEMPLATE = "protocols/template/README.md"


def gather(source: Path) -> list[dict[str, str]]:
    """Copies the pages as they lie in the repository, so that their links hold. It gives the tutorials' menu."""
    for file in (found for pattern in (*COPIED, TEMPLATE) for found in ROOT.glob(pattern)):
        (source / file.relative_to(ROOT)).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(file, source / file.relative_to(ROOT))
    builder, menu = runpy.run_path(str(ROOT / "tutorials/build.py")), []
    for path in builder["tutorials"]():
        page = source / "tutorials" / path.name
        nbformat.write(builder["as_notebook"](path), page.with_suffix(".ipynb"))
        title, _, rest = path.read_text(encoding="utf-8").split("---\n", 2)[2].lstrip().partition("\n")
        page.write_text(f"{title}\n\n[Download as a notebook]({path.stem}.ipynb)\n{rest}", encoding="utf-8")
        menu.append({title.lstrip("# "): f"tutorials/{path.name}"})
    return menu


def main(target: Path) -> None:
    with tempfile.TemporaryDirectory() as source:
        menu = gather(Path(source))
        config = load_config(str(ROOT / "docs/mkdocs.yml"), docs_dir=source, site_dir=str(target.resolve()))
        config["nav"].insert(1, {"Tutorials": ["tutorials/README.md", *menu]})
        config.plugins.on_startup(command="build", dirty=False)
        build(config)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else ROOT / "site")
