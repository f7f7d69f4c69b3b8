"""Finding the classes that installed packages register under an entry point."""

import sys
from functools import cache
from importlib.metadata import entry_points
from typing import TypeVar, cast

from gtorch.errors import GtorchError, unknown

Base = TypeVar("Base")


def installed_names(group: str) -> list[str]:
    """Return the names that are registered in a group. Nothing is imported."""
    return sorted(entry_points(group=group).names)


def load_class(group: str, name: str, base: type[Base]) -> type[Base]:
    """Return the subclass of `base` that is registered under this name."""
    return cast(type[Base], _load_class(group, name, cast(type, base), search_path=tuple(sys.path)))


@cache
def _load_class(group: str, name: str, base: type, search_path: tuple[str, ...]) -> type:
    """Load a registered class, once for each `sys.path`: reading every entry point takes longer than a small fit."""
    kind = base.__name__.lower()
    entries = list(entry_points(group=group, name=name))
    if not entries:
        raise unknown(kind, name, installed_names(group), " installed")
    if len({entry.value for entry in entries}) > 1:
        claims = " and ".join(entry.value for entry in entries)
        raise GtorchError(f"The {kind} name {name!r} is claimed by {claims}. Uninstall one, or pass an instance.")

    entry = entries[0]
    try:
        loaded = entry.load()
    except (Exception, SystemExit) as error:
        raise GtorchError(f"The {kind} {name!r} ({entry.value}) failed to load: {error!r}") from error
    if not (isinstance(loaded, type) and issubclass(loaded, base)):
        raise GtorchError(f"The {kind} {name!r} ({entry.value}) is not a subclass of gtorch.{base.__name__}.")
    return loaded
