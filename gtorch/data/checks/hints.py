"""What a column seems to be, from its name and its values. These are guesses, which only ever choose a message."""

import re
from collections.abc import Hashable
from functools import lru_cache

import numpy as np

from gtorch.arraytypes import Floats
from gtorch.data.parsing import cells
from gtorch.io.table import Table

HOW_MANY = "(n|no|nr|num|number|count|total)(of)?"
POOLS = (
    rf"({HOW_MANY})?(tested)?pools(tested|total|count)?|{HOW_MANY}pool(tested)?|poolcount|({HOW_MANY})?(tested|tests)"
)
POSITIVES = rf".*positives|.*pools|{HOW_MANY}.*pos.*|.*pos.*(count|number)"
SPECIMENS = "(mosquito(e?s)?|ticks?|specimens?|individuals?|females?|flies|animals?|seeds?|nymphs?|inpool|perpool)"
SIZE = (
    "(pool|group|batch)?size|psz|mosquitoe?s|ticks|specimens|numcount|"
    rf"({HOW_MANY})?{SPECIMENS}(inpool|perpool|count)|{HOW_MANY}{SPECIMENS}"
)
POOL_ID = r"id|.*(pool|vial|tube|sample|specimen|accession|barcode|lab)(id|no|nr|num|number|code|name|label)?"
TARGET = r".*(pathogen|target|virus|analyte|infection|disease|organism|agent)(name|acronym|tested|code)?"
READING = r"c[tqp].*|.*(ct|cq)(value)?|.*(cycle|reading|copies|load|density).*"
RETEST = r".*(retest|individual|confirm|repeat|deconvol|followup).*"
LABEL = (
    r".*(code|zip|fips)|(.*(site|trap|clinic|village|region|district|county|farm|herd|hospital|school|cent(re|er)"
    r"|station|plot|lab|plate|batch|cluster|zone|species)(id|no|nr|num|number))|site|trap|clinic|village|region"
    r"|district|county|farm|herd|hospital|school|cent(re|er)|station|plot|cluster|zone|species"
)


@lru_cache(maxsize=2**16)
def is_named(name: Hashable, pattern: str) -> bool:
    return bool(re.fullmatch(pattern, re.sub("[^a-z]", "", re.sub(r"\(.*\)", "", str(name)).lower().replace("#", "n"))))


def named(table: Table, pattern: str) -> list[str]:
    return [name for name in table.dtypes if is_named(name, pattern)]


def whole_numbers(table: Table, name: Hashable) -> Floats | None:
    """The column, if it holds nothing but blanks and whole numbers from 0 up."""
    values, words = cells.as_numbers(table[name])
    given = values[~np.isnan(values)]
    return values if len(given) and not words.any() and ((given >= 0) & (given == np.round(given))).all() else None


def pools_column(table: Table, result: Hashable, *others: Hashable | None) -> str | None:
    """A column that could say of how many pools `result` counts the positive ones."""
    rest = table.without(result, *others)
    names = named(rest, POOLS) or (list(rest.frame.columns) if is_named(result, POSITIVES) else [])
    positives = whole_numbers(table, result) if names else None
    if positives is None:
        return None
    for name in names:
        pools = None if is_named(name, f"{SIZE}|{LABEL}|year|week|month|{POOL_ID}") else whole_numbers(table, name)
        if pools is not None and (pools > 1).any() and not (pools < positives).any():
            return name
    return None


def counts_advice(table: Table, result: Hashable, pools: str | None) -> str:
    flags = f"--pools {pools or 'COLUMN'} --positives {table.name(result)}"
    return f"If a row stands for several pools, use from_counts ({flags}, with --size or --total)."


def pile_in(readings: Floats) -> float | None:
    """A value that far more readings have than chance would give: a code, and no measurement."""
    values, counts = np.unique(readings, return_counts=True)
    if not len(values):
        return None
    top, (second, most) = values[counts.argmax()], np.sort(np.r_[0, counts])[-2:]
    if most >= max(5, 4 * second, 0.1 * len(readings)) and (len(values) > 2 or top not in (0, 1)):
        return float(top)
    # No amplification comes at cycle 0, so among Ct values even one 0 is a code.
    return 0.0 if values[0] == 0 and len(values) > 1 and values[1] >= 10 else None


def for_odd_results(table: Table, name: Hashable) -> str:
    """What to do about results that are not binary. It names only a flag that fits what the column holds."""
    values, words = cells.as_numbers(table[name])
    numbers, n_kinds = values[~np.isnan(values)], len(cells.labels(table[name])[1])
    coding = "Use 0/1, pos/neg, yes/no and the like, or say which value is positive (positive=, --positive)."
    if not len(numbers):
        return coding if n_kinds <= 2 else "Use 0/1, pos/neg, yes/no and the like, or leave rows out (where=, --where)."
    if (pools := pools_column(table, name)) or is_named(name, POSITIVES):
        return counts_advice(table, name, pools)
    if set(numbers) in ({1, 2}, {-1, 1}) and not words.any():
        return coding
    if len(numbers) >= 20 and np.isin(numbers, (0, 1)).mean() > 0.95 and (numbers == 1).any():
        return "Correct it, or leave such rows out (where=, --where)."
    whole = (numbers == np.round(numbers)).all() and not is_named(name, READING)
    advice = "For continuous readings use readings=True (--readings), with a protocol for them."
    if (pile := pile_in(numbers)) is not None and np.median(np.r_[numbers[numbers != pile], 99]) >= 10:
        advice = (
            f"If these are readings, and {pile:g} stands for 'not detected', give not_detected={pile:g} "
            f"(--not-detected {pile:g}). All others then count as positive, unless you add a cut-off, such as '>=38'."
        )
    return f"{counts_advice(table, name, None)} {advice}" if whole else advice
