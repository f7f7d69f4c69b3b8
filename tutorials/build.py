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
OUTPUT_REGION = re.compile(r"\n<!-- #region output=true -->\n.*?<!-- #endregion -->\n", re.DOTALL)
CODE_CELL = re.compile(r"^```python\n.*?^```\n", re.DOTALL | re.MULTILINE)
# As Python shows a warning: the kernel's file name and line, the warning itself, and then the line of code.
SHOWN_WARNING = re.compile(r"^\S+:\d+: (?P<warning>\w+Warning: .*)\n.*", re.MULTILINE)
WARNING_WIDTH = 100
CELL_TIMEOUT_SECONDS = 600


def tutorial_number(path: Path) -> int:
    return int(path.stem.partition("-")[0])


def tutorials() -> list[Path]:
    """Return the tutorials in their order of reading."""
    return sorted(FOLDER.glob("[0-9]*-*.md"), key=tutorial_number)


def text_without_outputs(path: Path) -> str:
    return OUTPUT_REGION.sub("", path.read_text(encoding="utf-8"))


def as_notebook(path: Path) -> nbformat.NotebookNode:
    """Return a tutorial as a notebook, without the stored outputs, which would show twice once the cells are run."""
    return jupytext.reads(text_without_outputs(path), "md")


def text_output_markdown(text: str) -> str:
    """Return printed text as a block, with warnings wrapped and without the kernel's file names."""
    text = SHOWN_WARNING.sub(lambda match: textwrap.fill(match["warning"], WARNING_WIDTH), text)
    text = re.sub(r"(?m) +$", "", text.rstrip())
    return f"```text\n{text}\n```\n"


def output_region(cell: nbformat.NotebookNode, path: Path, figures: dict[str, bytes]) -> str:
    """Return the Markdown that follows an executed cell, and add the cell's images to `figures`."""
    blocks = []
    for output in cell.outputs:
        image = output.get("data", {}).get("image/png")
        if image:
            name = f"figures/{tutorial_number(path)}-{len(figures) + 1}.png"
            figures[name] = base64.b64decode(image)
            blocks.append(f"\n![The figure that the cell above draws]({name})\n\n")
        elif text := output.get("text") or output["data"]["text/plain"]:  # a finished progress bar leaves none
            blocks.append(text_output_markdown(text))
    if not blocks:
        return ""
    joined = "".join(blocks).replace("```\n```text\n", "")  # neighbouring blocks of text become one
    return f"\n<!-- #region output=true -->\n{joined}<!-- #endregion -->\n"


def run(path: Path) -> tuple[str, dict[str, bytes]]:
    """Run a tutorial. Return its text with fresh outputs, and its figures by file name."""
    notebook = as_notebook(path)
    with tempfile.TemporaryDirectory() as scratch:
        nbclient.execute(notebook, cwd=scratch, timeout=CELL_TIMEOUT_SECONDS, extra_arguments=["--log-level=ERROR"])

    figures: dict[str, bytes] = {}
    regions = [output_region(cell, path, figures) for cell in notebook.cells if cell.cell_type == "code"]
    text = CODE_CELL.sub(lambda cell: cell[0] + regions.pop(0), text_without_outputs(path))
    return text, figures


def main(paths: list[Path]) -> None:
    (FOLDER / "figures").mkdir(exist_ok=True)
    for path in paths:
        text, figures = run(path)
        path.write_text(text, encoding="utf-8")
        for name, image in figures.items():
            (FOLDER / name).write_bytes(image)


if __name__ == "__main__":
    main([Path(name) for name in sys.argv[1:]] or tutorials())
