"""What the parser of formulas and the coders of terms hand to one another."""

from dataclasses import dataclass
from typing import Any

from gtorch.arraytypes import Floats

# For each column that a model uses, the functions whose first argument it is, such as "C" or "week".
ColumnUses = dict[str, set[str]]
# The use of a column that is not a function's first argument.
PLAIN_USE = ""


@dataclass(frozen=True)
class Product:
    """One term of a formula, such as `age:site`: the factors that it multiplies, and the matrix's terms for it."""

    factors: frozenset[str]  # in formulaic's sense: columns and expressions
    categorical: frozenset[str]  # those of them that have levels
    terms: list[str]

    def spans(self, margin: frozenset[str]) -> bool:
        """Whether summing over the levels of some of its factors leaves the product of those in `margin`."""
        return margin <= self.factors and self.factors - margin <= self.categorical


@dataclass(frozen=True)
class CodedTerms:
    """The design matrix without its intercept."""

    columns: dict[str, Floats]  # by term, each of shape (row,)
    sources: dict[str, list[str]]  # the terms that each covariate, or each term of the formula, gives rise to
    state: Any = None  # what a formula learnt from the data, such as knots and means, as JSON values
    products: tuple[Product, ...] = ()  # a formula's terms, in order of degree
