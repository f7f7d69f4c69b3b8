"""Writes api.md from the public names' numpydoc docstrings."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import Any

from numpydoc.docscrape import NumpyDocString, Parameter

import gtorch
import gtorch_protocols

MODULES = (
    gtorch,
    gtorch.planning,
    gtorch.selective,
    gtorch.bayes,
    gtorch.sklearn,
    gtorch.study,
    gtorch.testing,
    gtorch.datasets,
    gtorch_protocols,
)
# Users get these from gtorch and never call their constructors, so no signature is shown.
NOT_CONSTRUCTED_BY_USERS = (
    "Choice",
    "Fit",
    "Lab",
    "MethodResult",
    "Selection",
    "PanelChoice",
    "PanelFit",
    "Recommendation",
    "PooledData",
    "SimulatedData",
    "Tests",
    "GtorchError",
    "GtorchWarning",
)
LIST_SECTIONS = ("Parameters", "Other Parameters", "Attributes", "Methods", "Returns", "Yields", "Raises", "Warns")
PROSE_SECTIONS = ("Warnings", "Notes", "References", "Examples")
INTRODUCTION = """# API

`make tutorials` writes this page from the docstrings. Every name on it is public, and nothing else is."""


def inline_markdown(text: str) -> str:
    """Convert reStructuredText's literals, roles and citations."""
    text = re.sub(r"(?<!`)``([^`]+)``(?!`)", r"`\1`", text)
    text = re.sub(r":\w+:`~?([^`]+)`", r"`\1`", text)
    text = re.sub(r"(?m)^\.\. \[(\w+)\]", r"- [\1]", text)
    text = re.sub(r"(?m)::$", ":", text)
    return re.sub(r"\[(\d+)\]_", r"[\1]", text)


def paragraphs(lines: list[str]) -> Iterator[str]:
    """Yield the runs of lines between blank ones."""
    for has_text, run in groupby(lines, key=lambda line: bool(line.strip())):
        if has_text:
            yield "\n".join(run)


def prose(lines: list[str]) -> Iterator[str]:
    """Yield a section's paragraphs as Markdown, with each doctest in a `pycon` block."""
    for paragraph in paragraphs(lines):
        prompt = re.search(r"(?m)^ *>>>", paragraph)
        if prompt is None:
            yield inline_markdown(paragraph)
            continue
        lead_in = paragraph[: prompt.start()].rstrip()
        if lead_in:
            yield inline_markdown(lead_in)
        doctest = textwrap.dedent(paragraph[prompt.start() :]).replace("<BLANKLINE>", "")
        yield f"```pycon\n{doctest}\n```"


def list_entry(entry: Parameter) -> str:
    """Return a parameter or a returned value as "- `name` (type): description"."""
    name = entry.name.replace("\\", "")
    label = f"`{name}` ({entry.type})" if name and entry.type else f"`{name or entry.type.replace('`', '')}`"
    description = " ".join(line.strip() for line in entry.desc if line.strip())
    return inline_markdown(f"- {label}: {description}" if description else f"- {label}")


def docstring_markdown(docstring: str) -> Iterator[str]:
    """Yield a numpydoc docstring as Markdown paragraphs."""
    sections = NumpyDocString(inspect.cleandoc(docstring))
    if sections["Signature"]:  # numpydoc takes a first line that looks like a call out of the summary
        yield f"`{sections['Signature']}`"
    yield from prose(sections["Summary"])
    yield from prose(sections["Extended Summary"])
    for title in LIST_SECTIONS:
        if sections[title]:
            yield f"*{title}*"
            yield "\n".join(list_entry(entry) for entry in sections[title])
    if sections["See Also"]:
        yield "*See also*"
        yield "\n".join(see_also_entry(targets, description) for targets, description in sections["See Also"])
    for title in PROSE_SECTIONS:
        if sections[title]:
            yield f"*{title}*"
            yield from prose(sections[title])


def see_also_entry(targets: list[tuple[str, str | None]], description: list[str]) -> str:
    names = ", ".join(name for name, _role in targets)
    return list_entry(Parameter(names, "", description))


def signature_text(function: Any) -> str:
    """Return a signature without `self` and without annotations."""
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self"
    ]
    return str(inspect.Signature(parameters)).replace("<factory>", "{}")


def public_members(name: str, cls: type) -> Iterator[tuple[str, Any]]:
    """Yield the methods and properties that a class defines, by name."""
    member_names = dict(vars(cls))
    if name == "PanelFit":  # its base class is not on the page
        member_names |= vars(cls.__base__)
    for member_name in member_names:
        added_by_sklearn = member_name.endswith("_request")
        if member_name.startswith("_") or added_by_sklearn:
            continue
        member = getattr(cls, member_name)
        if inspect.isroutine(member) or isinstance(member, property):
            yield member_name, member


def api_entry(name: str, definition: Any) -> Iterator[str]:
    """Yield the paragraphs about one public function or class."""
    yield f"### {name}"
    if name not in NOT_CONSTRUCTED_BY_USERS:
        yield f"`{name}{signature_text(definition)}`"
    yield from docstring_markdown(definition.__doc__)
    if inspect.isclass(definition) and definition.__module__.startswith("gtorch."):
        for member_name, member in public_members(name, definition):
            signature = "" if isinstance(member, property) else signature_text(member)
            yield f"**`{name}.{member_name}{signature}`**"
            yield from docstring_markdown(inspect.getdoc(member) or "")


def page() -> str:
    """Return the whole page."""
    parts = [INTRODUCTION]
    for module in MODULES:
        parts.append(f"## {module.__name__}")
        for name in module.__all__:
            parts.extend(api_entry(name, getattr(module, name)))
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(page(), encoding="utf-8")
