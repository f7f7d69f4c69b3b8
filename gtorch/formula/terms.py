"""Parsing a formula into its terms, with nothing evaluated.

formulaic does the algebra of `+`, `*`, `:` and the rest. It sees only stand-ins for the columns and expressions,
never the user's text, and its operators are bounded so that a short formula cannot ask for billions of terms.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Factor, Operator, OrderedSet, Term, Token

from gtorch.data import limits
from gtorch.errors import GtorchError, first_line
from gtorch.formula.coded import PLAIN_USE, ColumnUses
from gtorch.formula.expressions import MAX_QUOTED_LENGTH, Expression

# How many products one operator may form. It is more than the limit on terms, since many coincide, as a:b and b:a do.
MAX_PRODUCTS = 4 * limits.MAX_FORMULA_TERMS
# The tokens that are passed to formulaic as they were written: operators, numbers and brackets.
PLAIN_TOKENS = {Token.Kind.OPERATOR: r"[-+*/:^]+", Token.Kind.VALUE: r"[0-9.]+", Token.Kind.CONTEXT: r"[][()]"}


@dataclass(frozen=True)
class ParsedFormula:
    """A formula's terms in order of degree, and the factors that they multiply.

    A factor is meant in formulaic's sense: a column, or an expression such as `log(age)`.
    """

    terms: list[Term]
    factors: dict[str, Expression | None]  # by name; None if the name is a column's

    def column_uses(self) -> ColumnUses:
        """Return the columns used, each with the functions whose first argument it is."""
        uses: ColumnUses = {}
        for name, expression in self.factors.items():
            factor_uses = expression.column_uses() if expression else [(name, PLAIN_USE)]
            for column, function in factor_uses:
                uses.setdefault(column, set()).add(function)
        return uses


@lru_cache(maxsize=16)
def parse_formula(formula: str) -> ParsedFormula:
    """Parse the right-hand side of a formula. It must keep its intercept."""
    try:
        stand_in_formula, factors = _with_stand_ins(formula)
        parser = DefaultFormulaParser(operator_resolver=_BoundedOperators())
        stand_in_terms = list(parser.get_terms(stand_in_formula))
    except GtorchError:
        raise
    except Exception as error:
        raise GtorchError(f"Cannot read the formula {formula[:MAX_QUOTED_LENGTH]!r}: {first_line(error)}") from error
    limits.require_few_terms(len(stand_in_terms))
    if "1" not in map(str, stand_in_terms):
        raise GtorchError(f"The formula {formula!r} removes the intercept. gtorch always fits one.")

    # With "lookup", formulaic fetches a factor's values by its name, and does not evaluate the name.
    real_factors = {_stand_in(number): Factor(name, eval_method="lookup") for number, name in enumerate(factors)}
    terms = []
    used_factors = {}  # a factor may have been subtracted again
    for stand_in_term in sorted(stand_in_terms, key=lambda term: term.degree):
        term = Term([real_factors.get(factor.expr, factor) for factor in stand_in_term.factors])
        terms.append(term)
        for factor in term.factors:
            if factor.eval_method is Factor.EvalMethod.LOOKUP:
                used_factors[factor.expr] = factors[factor.expr]
    return ParsedFormula(terms, used_factors)


def _stand_in(number: int) -> str:
    return f"f{number}"


def _with_stand_ins(formula: str) -> tuple[str, dict[str, Expression | None]]:
    """Return the formula with f0, f1 and so on for its factors, and those factors in the same order."""
    tokens = list(tokenize(formula.strip().removeprefix("~")))
    if any(token.kind is Token.Kind.OPERATOR and set(token.token) & set("~|") for token in tokens):
        raise GtorchError(f"Give only the right-hand side of the formula {formula!r}. The results are in the data.")
    factors: dict[str, Expression | None] = {}
    stand_ins: dict[str, str] = {}
    words = []
    for token in tokens:
        if token.kind in (Token.Kind.NAME, Token.Kind.PYTHON):
            expression = Expression.parse(token.token) if token.kind is Token.Kind.PYTHON else None
            name = str(expression or token.token)
            if name not in factors:
                stand_ins[name] = _stand_in(len(factors))
                factors[name] = expression
            words.append(stand_ins[name])
        elif token.token == "in":  # the tokeniser strips the percent signs
            words.append("%in%")
        elif token.kind in PLAIN_TOKENS and re.fullmatch(PLAIN_TOKENS[token.kind], token.token) and token.token != ".":
            words.append(token.token)
        else:
            raise ValueError(f"{token.token!r} has no meaning there. Put `backticks` round an unusual name.")
    return " ".join(words), factors


class _BoundedOperators(DefaultOperatorResolver):
    """formulaic's operators, with those that multiply terms checked against the limits."""

    @property
    def operators(self) -> list[Operator]:
        return [_bounded(operator) for operator in super().operators]


def _bounded(operator: Operator) -> Operator:
    to_terms: Callable[..., Any]
    if operator.symbol in ("**", "^"):
        to_terms = _power
    elif operator.symbol in ("*", ":"):
        to_terms = partial(_cross_within_limits, operator.to_terms)
    else:
        return operator
    return Operator(
        operator.symbol,
        arity=2,
        precedence=operator.precedence,
        associativity=operator.associativity,
        to_terms=to_terms,
    )


def _cross_within_limits(cross: Callable[..., Any], left: OrderedSet[Term], right: OrderedSet[Term]) -> Any:
    limits.require_few_terms(len(left) * len(right), MAX_PRODUCTS)
    products = cross(left, right)
    limits.require_few_terms(len(products))
    return products


def _power(terms: OrderedSet[Term], exponent: OrderedSet[Term]) -> OrderedSet[Term]:
    """Return the interactions of n terms up to order k.

    formulaic would list all nᵏ products. Multiplying a step at a time drops the repeats as it goes.
    """
    exponent_text = "+".join(map(str, exponent))
    if not re.fullmatch("0*[1-9][0-9]*", exponent_text):
        raise ValueError("a power must be a whole number from 1 up.")
    products = terms
    for _ in range(min(int(exponent_text) - 1, len(terms))):
        limits.require_few_terms(len(products) * len(terms), MAX_PRODUCTS)
        products = OrderedSet(product * term for product in products for term in terms)
    return products
