"""Random intercepts in a formula, as lme4 writes them."""

import re
from collections.abc import Sequence

from gtorch.errors import GtorchError
from gtorch.io.table import Table

QUOTED = r"`[^`]*`|'[^']*'|\"[^\"]*\""
COLUMN = r"(?:`[^`]+`|\w+\((?:`[^`]+`|[\w.]+)\)|[\w.]+)"


def _bracketed(text: str) -> list[tuple[int, int]]:
    """The spans of the outermost brackets that hold a bar of their own and are no function's."""
    bare, spans, opened = re.sub(QUOTED, lambda found: "x" * len(found[0]), text), [], list[int]()
    for place, mark in enumerate(bare):
        if mark == "(":
            opened.append(place)
        elif mark == ")" and opened:
            first = opened.pop()
            if not opened and "|" in bare[first:place] and not re.search(r"[\w.]\s*$", bare[:first]):
                spans.append((first, place + 1))
    return spans


def split_random(text: str) -> tuple[str, dict[str, list[str]]]:
    """The formula without its random intercepts, and the columns that make each grouping. a/b gives a and a:b."""
    groupings, spans = dict[str, list[str]](), _bracketed(text)
    for first, last in reversed(spans):
        term, before, after = text[first:last], text[:first].rstrip(), text[last:].lstrip()
        found = re.fullmatch(rf"\(\s*1\s*\|\s*({COLUMN}(?:\s*[/:]\s*{COLUMN})*)\s*\)", term)
        if not found or before[-1:] not in "+~" or after[:1] not in "+-":
            raise GtorchError(
                f"Cannot use {term}: only random intercepts can be added, as in age + (1 | clinic) or "
                "(1 | village/site). There are no random slopes."
            )
        columns, own = [], {}
        for name, mark in re.findall(rf"({COLUMN})\s*([/:]?)", found[1]):
            columns.append(name.replace("`", ""))
            if mark != ":":
                own[":".join(columns)] = list(columns)
        groupings, text = own | groupings, f"{before} 1 {after}"
    if spans:
        text = re.sub(r"\+ 1 (?=$|\+|-)", "", text).strip()
    return text, groupings


def without_random(
    table: Table, covariates: str | Sequence[str] | None
) -> tuple[str | Sequence[str] | None, dict[str, list[str]]]:
    """The covariates without any random intercepts, and each grouping's columns."""
    if covariates is None or isinstance(covariates, str):
        return (covariates, {}) if covariates is None or table.find(covariates) else split_random(covariates)
    parts = {name: split_random(name)[1] if "|" in str(name) and not table.find(name) else {} for name in covariates}
    random = {name: columns for own in parts.values() for name, columns in own.items()}
    return [name for name in covariates if not parts[name]], random
