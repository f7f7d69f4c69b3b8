"""Random intercepts in a formula, written as in lme4: `age + (1 | clinic)` or `(1 | village/site)`."""

import re
from collections.abc import Sequence

from gtorch.errors import GtorchError
from gtorch.io.table import Table

# For each grouping with random intercepts, such as "village:site", the columns that define it.
Groupings = dict[str, list[str]]

QUOTED_TEXT = r"`[^`]*`|'[^']*'|\"[^\"]*\""
# A column's name, perhaps in backticks, and perhaps inside a function such as week(collected).
COLUMN = r"(?:`[^`]+`|\w+\((?:`[^`]+`|[\w.]+)\)|[\w.]+)"
RANDOM_INTERCEPT = rf"\(\s*1\s*\|\s*(?P<columns>{COLUMN}(?:\s*[/:]\s*{COLUMN})*)\s*\)"


def split_random_intercepts(
    table: Table, covariates: str | Sequence[str] | None
) -> tuple[str | Sequence[str] | None, Groupings]:
    """Split a formula or a list of covariates into its fixed part and its random intercepts.

    A name that is a column of `table` is never taken for a random intercept.
    """
    if covariates is None:
        return None, {}
    if isinstance(covariates, str):
        return (covariates, {}) if table.find(covariates) else split_random(covariates)
    fixed_covariates = []
    groupings: Groupings = {}
    for name in covariates:
        may_be_random = "|" in str(name) and not table.find(name)
        new_groupings = split_random(name)[1] if may_be_random else {}
        groupings |= new_groupings
        if not new_groupings:
            fixed_covariates.append(name)
    return fixed_covariates, groupings


def split_random(formula: str) -> tuple[str, Groupings]:
    """Return a formula without its random intercepts, and their groupings."""
    spans = _random_term_spans(formula)
    groupings: Groupings = {}
    # Working from the right leaves the earlier spans where they are.
    for start, end in reversed(spans):
        term = formula[start:end]
        text_before = formula[:start].rstrip()
        text_after = formula[end:].lstrip()
        intercept = re.fullmatch(RANDOM_INTERCEPT, term)
        is_added = text_before[-1:] in ("", "+", "~") and text_after[:1] in ("", "+", "-")
        if not intercept or not is_added:
            raise GtorchError(
                f"Cannot use {term}: only random intercepts can be added, as in age + (1 | clinic) or "
                "(1 | village/site). There are no random slopes."
            )
        groupings = _expand_nesting(intercept["columns"]) | groupings
        formula = f"{text_before} 1 {text_after}"  # the 1 keeps the formula well formed
    if spans:
        formula = re.sub(r"\+ 1 (?=$|\+|-)", "", formula).strip()
    return formula, groupings


def _random_term_spans(formula: str) -> list[tuple[int, int]]:
    """Return the start and end of each outermost pair of brackets that holds a bar, and is not a function's."""
    masked = re.sub(QUOTED_TEXT, lambda quoted: "".ljust(len(quoted[0]), "x"), formula)
    spans = []
    open_brackets: list[int] = []
    for position, character in enumerate(masked):
        if character == "(":
            open_brackets.append(position)
        elif character == ")" and open_brackets:
            start = open_brackets.pop()
            if open_brackets or "|" not in masked[start:position]:
                continue
            follows_a_function_name = re.search(r"[\w.]\s*$", masked[:start])
            if not follows_a_function_name:
                spans.append((start, position + 1))
    return spans


def _expand_nesting(text: str) -> Groupings:
    """Return the groupings right of a bar: a:b is one grouping, and a/b is the two groupings a and a:b."""
    columns = []
    groupings = {}
    for name, next_operator in re.findall(rf"({COLUMN})\s*([/:]?)", text):
        columns.append(name.replace("`", ""))
        if next_operator != ":":
            groupings[":".join(columns)] = list(columns)
    return groupings
