"""Results in categories, such as negative, equivocal and positive. Each is held as its position in the list, from 0.

The list runs from negative to positive, so code 0 is always a negative result.
"""

from collections.abc import Iterable, Mapping, Sequence, Set
from typing import Any

from gtorch.data.parsing.words import NOT_A_RESULT, UNDECIDED, plain_meaning, word_of
from gtorch.errors import GtorchError, as_flag, listed
from gtorch.io.text import clean_cell

Categories = tuple[str, ...]

EXAMPLE = "['negative', 'equivocal', 'positive']"


def as_categories(names: Any, subject: str = "categories= (--categories)") -> Categories:
    """Return a user's categories as tidy text, having checked them. None gives none. `subject` is for messages."""
    if names is None:
        return ()
    if not isinstance(names, Iterable) or isinstance(names, str | bytes | Set | Mapping):
        raise GtorchError(f"{subject} must be a list in order, such as {EXAMPLE}; got {names!r}.")
    categories = []
    for name in names:
        text = None if name is None else clean_cell(str(name))
        if text is None:
            raise GtorchError(f"{subject} lists {name!r}, which stands for a missing result and cannot be a category.")
        categories.append(text)
    if len(categories) < 2:
        raise GtorchError(f"{subject} must list two or more results, such as {EXAMPLE}; got {categories!r}.")
    words = [word_of(category) for category in categories]
    repeated = [category for category, word in zip(categories, words, strict=True) if words.count(word) > 1]
    if repeated:
        raise GtorchError(f"{subject} repeats a result: {listed(repeated)}. Letter case and spaces do not count.")
    _require_negative_to_positive(categories, subject)
    return tuple(categories)


def meaning_of(category: str) -> float:
    """Return 1 or 0 if a name plainly says positive or negative, and else `NOT_A_RESULT`. A digit says nothing."""
    word = word_of(category)
    return NOT_A_RESULT if word.isdigit() else plain_meaning(word)


def first_positive(categories: Sequence[str]) -> int:
    """Return the code from which results are positive: that of a name that plainly says so, or else the last."""
    meanings = [meaning_of(category) for category in categories]
    return meanings.index(1) if 1 in meanings else len(categories) - 1


def as_option(categories: Sequence[str]) -> str:
    """Return the argument and the flag that give these categories, for a message."""
    return f"categories={list(categories)!r} ({as_flag('--categories', ','.join(categories))})"


def _require_negative_to_positive(categories: Sequence[str], subject: str) -> None:
    """Refuse an order that the names themselves contradict."""
    positive_from = first_positive(categories)
    for code, category in enumerate(categories):
        meaning = meaning_of(category)
        is_undecided = bool(UNDECIDED.search(word_of(category)))
        wrongly_first = code == 0 and (meaning == 1 or is_undecided)
        wrongly_late = code > 0 and meaning == 0 and meaning_of(categories[0]) != 0
        wrongly_positive = code >= positive_from and (meaning == 0 or is_undecided)
        if wrongly_first or wrongly_late or wrongly_positive:
            raise GtorchError(
                f"{subject} must run from negative to positive, with any other results between them, as in {EXAMPLE}. "
                f"In {list(categories)!r}, {category!r} is out of order."
            )
