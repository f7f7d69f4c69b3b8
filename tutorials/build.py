"""Runs tutorials, and writes their outputs back into them.

    python tutorials/build.py [TUTORIAL.md ...]

A tutorial is a Jupytext Markdown notebook. Each cell's output follows it, in a region that is remade on every run.
"""

import base64
import re
import sys
import tempfile
import textwrap
from pathlib import Path

import jupytext
import nbclient
import nbformat

FOLDER = Path(__file__).parent
OUTPUT = re.compile(r"\n<!-- #region output=true -->\n.*?<!-- #endregion -->\n", re.DOTALL)
CELL = re.compile(r"^```python\n.*?^```\n", re.DOTALL | re.MULTILINE)


def tutorials() -> list[Path]:
    return sorted(FOLDER.glob("[0-9]*-*.md"), key=lambda path: int(path.stem.partition("-")[0]))


def as_notebook(path: Path) -> nbformat.NotebookNode:
    """Without the outputs kept, which would otherwise show twice once the cells are run."""
    return jupytext.reads(OUTPUT.sub("", path.read_text(encoding="utf-8")), "md")


def run(path: Path) -> tuple[str, dict[str, bytes]]:
    """The tutorial with fresh outputs, and its figures by file name."""
    source, figures = OUTPUT.sub("", path.read_text(encoding="utf-8")), {}
    notebook = as_notebook(path)
    with tempfile.TemporaryDirectory() as scratch:
        nbclient.execute(notebook, cwd=scratch, timeout=600, extra_arguments=["--log-level=ERROR"])
    cells = (cell for cell in notebook.cells if cell.cell_type == "code")

    def shown(output: dict) -> str:
        if image := output.get("data", {}).get("image/png"):
            name = f"figures/{path.stem.partition('-')[0]}-{len(figures) + 1}.png"
            figures[name] = base64.b64decode(image)
            return f"\n![The figure that the cell above draws]({name})\n\n"
        text = output.get("text") or output["data"]["text/plain"]
        # Warnings are wrapped, and lose the kernel's own file names.
        text = re.sub(r"(?m)^\S+:\d+: (\w+Warning: .*)\n.*", lambda found: textwrap.fill(found[1], 100), text)
        return "```text\n" + re.sub(r"(?m) +$", "", text.rstrip()) + "\n```\n"

    def with_outputs(match: re.Match) -> str:
        outputs = "".join(map(shown, next(cells).outputs)).replace("```\n```text\n", "")
        return match[0] + (f"\n<!-- #region output=true -->\n{outputs}<!-- #endregion -->\n" if outputs else "")

    return CELL.sub(with_outputs, source), figures


if __name__ == "__main__":
    (FOLDER / "figures").mkdir(exist_ok=True)
    for path in [Path(name) for name in sys.argv[1:]] or tutorials():
        text, figures = run(path)
        path.write_text(text, encoding="utf-8")
        for name, image in figures.items():
            (FOLDER / name).write_bytes(image)
