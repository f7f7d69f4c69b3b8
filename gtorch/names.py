"""Names of terms and columns, and matching the name that a user typed with the one that they meant."""

from collections.abc import Iterable
from typing import Any

INTERCEPT = "Intercept"


def normalise_name(text: object) -> str:
    """Return text without the differences that users do not mean: letter case and stray spaces."""
    return " ".join(str(text).split()).casefold()


def match(name: object, known: Iterable[Any]) -> list[Any]:
    """Return the known names that equal `name`, or failing that, those that equal it once folded."""
    candidates = list(known)
    exact_matches = [candidate for candidate in candidates if candidate == name]
    if exact_matches:
        return exact_matches
    folded_name = normalise_name(name)
    return [candidate for candidate in candidates if normalise_name(candidate) == folded_name]


def for_infection(infection: str, name: object) -> str:
    """Return the name that a term or a parameter has in a multiplex fit, such as "chlamydia: age"."""
    return f"{infection}: {name}"


def are_intercepts(terms: Iterable[str]) -> list[bool]:
    """Tell for each term whether it is an intercept. A multiplex fit has one for each infection."""
    multiplex_suffix = for_infection("", INTERCEPT)
    return [term == INTERCEPT or term.endswith(multiplex_suffix) for term in terms]
