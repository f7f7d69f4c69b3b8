"""Checking that the data and the protocol mean the same by each result's code."""

from collections.abc import Callable

from torch.distributions import Categorical, Distribution

from gtorch.data.categories import Categories, as_option, meaning_of
from gtorch.data.parsing.words import NOT_A_RESULT, word_of
from gtorch.diagnostics import warn
from gtorch.errors import GtorchError, listed
from gtorch.protocol import Protocol, categories_of, overrides


def check_categories(protocol: Protocol, in_data: Categories, outcome: Callable[[], Distribution]) -> None:
    """Refuse results that the protocol would misread. `outcome` gives its distribution for one of the tests."""
    name = type(protocol).__name__
    declared = categories_of(protocol)
    if declared and in_data:
        _require_same_order(name, declared, in_data)
    elif len(declared) > 2:
        raise GtorchError(
            f"{name} models results in the categories {listed(declared)}, but the data were read without any. Read "
            f"them with {as_option(declared)}, spelled as in the table."
        )
    elif len(in_data) > 2 and (overrides(protocol, "log_likelihood") or not isinstance(outcome(), Categorical)):
        raise GtorchError(
            f"The results are in the categories {listed(in_data)}, which {name} does not model. Use a protocol that "
            f"declares them, as in `result_categories = {in_data!r}`. Or read the data without categories=, and say "
            "what to do with the results in between: undecided='drop', 'positive' or 'negative' (--undecided)."
        )


def _require_same_order(name: str, declared: Categories, in_data: Categories) -> None:
    """Match the two lists by position. Their spellings may differ, but no name may be in two positions."""
    remedy = f"Read them with {as_option(declared)}, spelled as in the table, and list even those that never occur."
    if len(declared) != len(in_data):
        raise GtorchError(
            f"{name} models {len(declared)} categories of result, but the data were read with {len(in_data)}: "
            f"{listed(in_data)}. {remedy}"
        )
    declared_words = [word_of(category) for category in declared]
    renamed = []
    for data_name, declared_name in zip(in_data, declared, strict=True):
        if word_of(data_name) == word_of(declared_name):
            continue
        meanings = {meaning_of(data_name), meaning_of(declared_name)}
        if word_of(data_name) in declared_words or meanings == {0, 1}:
            raise GtorchError(
                f"The data's categories are in another order than {name}'s: {data_name!r} would be taken as "
                f"{declared_name!r}. {remedy}"
            )
        if NOT_A_RESULT in meanings:
            renamed.append(f"{data_name!r} as {declared_name!r}")
    if renamed:
        warn("categories_by_position", f"By their order, {name} takes {', '.join(renamed)}.")
