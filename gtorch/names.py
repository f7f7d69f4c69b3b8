"""Matching the names that users type with those that they mean."""

from collections.abc import Iterable
from typing import Any

INTERCEPT = "Intercept"


def fold(text: object) -> str:
    """Text without the differences that people do not mean: letter case and stray spaces."""
    return " ".join(str(text).split()).casefold()


def match(name: object, known: Iterable[Any]) -> list[Any]:
    """The names equal to `name`, or failing that, equal to it once folded."""
    options = list(known)
    return [item for item in options if item == name] or [item for item in options if fold(item) == fold(name)]


def for_infection(infection: str, name: object) -> str:
    """A term's or parameter's name, where infections stand side by side."""
    return f"{infection}: {name}"


def are_intercepts(terms: Iterable[str]) -> list[bool]:
    return [term == INTERCEPT or term.endswith(for_infection("", INTERCEPT)) for term in terms]
