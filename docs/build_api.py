"""Writes api.md from the docstrings."""

import inspect
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import gtorch
import gtorch_protocols

MODULES = (
    gtorch,
    gtorch.planning,
    gtorch.bayes,
    gtorch.sklearn,
    gtorch.study,
    gtorch.testing,
    gtorch.datasets,
    gtorch_protocols,
)
MADE_FOR_YOU = (
    "Choice",
    "Fit",
    "Lab",
    "PanelChoice",
    "PanelFit",
    "Recommendation",
    "PooledData",
    "SimulatedData",
    "Tests",
    "GtorchError",
    "GtorchWarning",
)
HEAD = """# API

`make tutorials` writes this page from the docstrings. Every name on it is public, and nothing else is.
"""


def call(item: Any) -> str:
    signature = inspect.signature(item)
    kept = [own.replace(annotation=own.empty) for own in signature.parameters.values() if own.name != "self"]
    return str(inspect.Signature(kept)).replace("<factory>", "{}")


def entries(name: str, item: Any) -> Iterator[str]:
    yield f"### {name}"
    if name not in MADE_FOR_YOU:
        yield f"`{name}{call(item)}`"
    yield inspect.cleandoc(item.__doc__)
    if inspect.isclass(item) and item.__module__.startswith("gtorch."):
        inherited = vars(item.__base__) if name.startswith("PanelFit") else {}
        for key in (key for key in {**vars(item), **inherited} if not key.startswith("_")):
            member = getattr(item, key)
            added = key.endswith("_request")  # by scikit-learn
            if not added and (inspect.isroutine(member) or isinstance(member, property)):
                shown = "" if isinstance(member, property) else call(member)
                yield f"**`{name}.{key}{shown}`**\n\n{inspect.cleandoc(member.__doc__)}"


def page() -> str:
    parts = [HEAD.rstrip()]
    for module in MODULES:
        parts.append(f"## {module.__name__}")
        for name in module.__all__:
            parts += entries(name, getattr(module, name))
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(page(), encoding="utf-8")
