"""What tables, summaries and saved fits know of an interval method: its name and its claims, and none of its code."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from typing import Any

import msgspec

# The attribute in which a result keeps, as JSON, the notes of the plug-in methods that made it.
ATTRIBUTE = "plug_in_methods"


@dataclass(frozen=True)
class MethodNote:
    """The like-named attributes of a `gtorch.Method`. `settings` is the instance's own state, as text."""

    name: str
    description: str
    full_model: bool
    allows_for: tuple[str, ...]
    settings: str


def notes_as_attributes(notes: Iterable[MethodNote]) -> dict[str, str]:
    """Return the attribute that holds these notes. With none, there is no attribute."""
    fields = [asdict(note) for note in notes]
    return {ATTRIBUTE: json.dumps(fields, ensure_ascii=False)} if fields else {}


def plug_in_notes(attributes: Mapping[Any, Any]) -> dict[str, MethodNote]:
    """Return the notes in a result's attributes, by the methods' names."""
    notes = msgspec.json.decode(attributes.get(ATTRIBUTE, "[]"), type=list[MethodNote])
    return {note.name: note for note in notes}


def ignores_the_lasso(method: str, attributes: Mapping[Any, Any]) -> bool:
    """Return whether one of a result's methods makes no allowance for selection."""
    note = plug_in_notes(attributes).get(method)
    return method == "naive" if note is None else "lasso" not in note.allows_for
