"""What the parser of formulas and the coders of terms hand to one another."""

from dataclasses import dataclass
from typing import Any

from gtorch.arraytypes import Floats

# For each column that a model uses, the functions whose first argument it is, such as "C" or "week".
ColumnUses = dict[str, set[str]]
# The use of a column that is not a function's first argument.
PLAIN_USE = ""


@dataclass(frozen=True)
class CodedTerms:
    """The design matrix without its intercept."""

    columns: dict[str, Floats]  # by term, each of shape (row,)
    sources: dict[str, list[str]]  # the terms that each covariate, or each term of the formula, gives rise to
    state: Any = None  # what a formula learnt from the data, such as knots and means, as JSON values
