"""From a formula's text to its terms, with nothing evaluated.

formulaic does the algebra, but it sees only stand-ins for the columns and expressions, never the user's text.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Factor, Operator, OrderedSet, Term, Token

from gtorch.data import limits
from gtorch.errors import GtorchError, first_line
from gtorch.formula.expressions import Expression

MAX_PRODUCTS = 4 * limits.MAX_FORMULA_TERMS  # many coincide, as a:b and b:a do
PLAIN = {Token.Kind.OPERATOR: r"[-+*/:^]+", Token.Kind.VALUE: r"[0-9.]+", Token.Kind.CONTEXT: r"[][()]"}


@dataclass(frozen=True)
class Terms:
    """`factors` has each factor's expression by its name, or None if the name is a column's."""

    terms: list[Term]
    factors: dict[str, Expression | None]

    def columns(self) -> dict[str, set[str]]:
        """The columns used, each with the functions that take it. An empty name stands for any other use."""
        found: dict[str, set[str]] = {}
        for name, expression in self.factors.items():
            for column, function in expression.columns() if expression else [(name, "")]:
                found.setdefault(column, set()).add(function)
        return found


def _power(terms: OrderedSet[Term], exponent: OrderedSet[Term]) -> OrderedSet[Term]:
    """formulaic lists every one of the n^k products. Multiplying a step at a time drops the repeats as it goes."""
    if not re.fullmatch("0*[1-9][0-9]*", text := "+".join(map(str, exponent))):
        raise ValueError("a power must be a whole number from 1 up.")
    found = terms
    for _ in range(min(int(text) - 1, len(terms))):
        limits.require_few_terms(len(found) * len(terms), MAX_PRODUCTS)
        found = OrderedSet(left * right for left in found for right in terms)
    return found


def _bounded(cross: Callable[..., Any]) -> Callable[..., Any]:
    def checked(left: OrderedSet[Term], right: OrderedSet[Term]) -> Any:
        limits.require_few_terms(len(left) * len(right), MAX_PRODUCTS)
        found = cross(left, right)
        limits.require_few_terms(len(found))
        return found

    return checked


class _BoundedOperators(DefaultOperatorResolver):
    @property
    def operators(self) -> list[Operator]:
        return [self._bound(own) for own in super().operators]

    @staticmethod
    def _bound(own: Operator) -> Operator:
        if own.symbol not in ("**", "^", "*", ":"):
            return own
        to_terms = _power if own.symbol in ("**", "^") else _bounded(own.to_terms)
        return Operator(
            own.symbol, arity=2, precedence=own.precedence, associativity=own.associativity, to_terms=to_terms
        )


def _with_stand_ins(text: str) -> tuple[str, dict[str, Expression | None]]:
    """The text with `f0`, `f1` and so on for its factors, and those factors in order."""
    tokens = list(tokenize(text.strip().removeprefix("~")))
    places, factors = dict[str, int](), dict[str, Expression | None]()
    if any(token.kind is Token.Kind.OPERATOR and set(token.token) & set("~|") for token in tokens):
        raise GtorchError(f"Give only the right-hand side of the formula {text!r}. The results are in the data.")
    words = []
    for token in tokens:
        if token.kind in (Token.Kind.NAME, Token.Kind.PYTHON):
            expression = Expression.parse(token.token) if token.kind is Token.Kind.PYTHON else None
            name = str(expression or token.token)
            factors.setdefault(name, expression)
            words.append(f"f{places.setdefault(name, len(places))}")
        elif token.token == "in":
            words.append("%in%")
        elif token.kind in PLAIN and re.fullmatch(PLAIN[token.kind], token.token) and token.token != ".":
            words.append(token.token)
        else:
            raise ValueError(f"{token.token!r} has no meaning there. Put `backticks` round an unusual name.")
    return " ".join(words), factors


@lru_cache(maxsize=16)
def parse(text: str) -> Terms:
    try:
        plain, factors = _with_stand_ins(text)
        found = list(DefaultFormulaParser(operator_resolver=_BoundedOperators()).get_terms(plain))
    except GtorchError:
        raise
    except Exception as error:
        raise GtorchError(f"Cannot read the formula {text[:200]!r}: {first_line(error)}") from error
    limits.require_few_terms(len(found))
    if "1" not in map(str, found):
        raise GtorchError(f"The formula {text!r} removes the intercept. gtorch always fits one.")
    named = {f"f{place}": Factor(name, eval_method="lookup") for place, name in enumerate(factors)}
    terms = [Term([named.get(own.expr, own) for own in term.factors]) for term in sorted(found, key=lambda t: t.degree)]
    used = dict.fromkeys(own.expr for term in terms for own in term.factors if own.eval_method.value == "lookup")
    return Terms(terms, {name: factors[name] for name in used})
