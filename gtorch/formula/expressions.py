"""An expression in a formula, such as `log(age)` or `bs(age, df=4)`.

A formula may come from a stranger's saved fit, so its text is never handed to Python's `eval`. It is parsed,
checked against the vocabulary, and worked out here node by node.
"""

import ast
import copy
import operator
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from gtorch.data.parsing import dates
from gtorch.errors import GtorchError
from gtorch.formula import functions as vocabulary

MAX_LENGTH = 20_000
OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.BitXor: operator.xor,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
    ast.Invert: operator.invert,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
SYNTAX = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple, ast.Constant, ast.Load, *OPERATORS)
STRING_OR_NAME = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`""")


@dataclass(frozen=True)
class Expression:
    """`quoted` maps the stand-ins in `tree` to the names that were in backticks."""

    tree: ast.expr
    quoted: dict[str, str]

    @classmethod
    def parse(cls, text: str) -> "Expression":
        prefix, quoted = "_" * (2 + max(map(len, re.findall("_+", text)), default=0)), dict[str, str]()

        def stand_in(found: re.Match[str]) -> str:
            if found[1]:
                return found[1]
            quoted[f"{prefix}{len(quoted)}"] = found[2]
            return f" {prefix}{len(quoted) - 1} "

        try:
            if len(text) > MAX_LENGTH:
                raise ValueError
            expression = cls(ast.parse(STRING_OR_NAME.sub(stand_in, text).strip(), mode="eval").body, quoted)
            expression.columns()
            str(expression)
        except GtorchError:
            raise
        except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
            raise GtorchError(f"Cannot read {text[:200]!r}. Put `backticks` round an unusual name.") from error
        return expression

    def __str__(self) -> str:
        return self._text(self.tree)

    def _text(self, node: ast.AST, spell: Callable[[str], str] = "`{}`".format) -> str:
        node = copy.deepcopy(node)
        for own in ast.walk(node):
            if isinstance(own, ast.Name) and own.id in self.quoted:
                own.id = spell(self.quoted[own.id])
        return ast.unparse(node).replace("\n", " ")

    def columns(self) -> list[tuple[str, str]]:
        """The columns used, each with the function whose first argument it is, if any."""
        return list(self._columns(self.tree))

    def _columns(self, node: ast.AST, function: str = "", first: bool = True) -> Iterator[tuple[str, str]]:
        if function == "C" and not first and ast.unparse(node) in vocabulary.CONTRASTS:
            return
        if isinstance(node, ast.Name):
            yield self.quoted.get(node.id, node.id), function if first else ""
        elif isinstance(node, ast.Call) and (name := ast.unparse(node.func)) in vocabulary.FUNCTIONS:
            if any(own.arg is None or own.arg.startswith("_") for own in node.keywords):
                raise self._refusal(node)
            if name in dates.PARTS and not all(isinstance(own, ast.Name) for own in node.args):
                raise self._refusal(node)
            for place, argument in enumerate([*node.args, *(own.value for own in node.keywords)]):
                yield from self._columns(argument, name, place == 0)
        elif isinstance(node, SYNTAX):
            for child in ast.iter_child_nodes(node):
                yield from self._columns(child)
        else:
            raise self._refusal(node)

    def _refusal(self, node: ast.AST) -> GtorchError:
        names = ", ".join(sorted(name for name in vocabulary.FUNCTIONS if "." not in name))
        return GtorchError(
            f"A formula may not contain {(self._text(node) or str(self))[:200]!r}. It may use columns, arithmetic on "
            f"them, and {names}. Put `backticks` round an unusual name."
        )

    def evaluate(self, columns: Mapping[str, Any], states: dict[str, Any], rows: vocabulary.Rows) -> Any:
        """`states` keeps what a call learns from the data, such as knots, under the call's own text."""

        def value(node: Any) -> Any:
            if isinstance(node, ast.Constant):
                return node.value
            if isinstance(node, ast.Name) and self.quoted.get(node.id, node.id) in columns:
                return columns[self.quoted.get(node.id, node.id)]
            if isinstance(node, ast.Name | ast.Attribute):
                return vocabulary.CONTRASTS[ast.unparse(node)]()
            if isinstance(node, ast.List | ast.Tuple):
                return [value(child) for child in node.elts]
            if isinstance(node, ast.UnaryOp):
                return _arithmetic(node.op, value(node.operand))
            if isinstance(node, ast.BinOp):
                return _arithmetic(node.op, value(node.left), value(node.right))
            if isinstance(node, ast.Compare):
                sides = [value(side) for side in (node.left, *node.comparators)]
                links = (OPERATORS[type(sign)](*sides[place : place + 2]) for place, sign in enumerate(node.ops))
                return reduce(operator.and_, links)
            call = vocabulary.Call(
                ast.unparse(node.func),
                [value(child) for child in node.args],
                {own.arg: value(own.value) for own in node.keywords},
            )
            return call.make(lambda: self._state(node, states), rows)

        return value(self.tree)

    def _state(self, node: ast.Call, states: dict[str, Any]) -> Any:
        key = self._text(node)
        # Saved fits may hold it under formulaic's spelling of a quoted name, as an identifier.
        theirs = self._text(node, lambda name: re.sub(r"\W|^(?=\d)", "_", name))
        return states.setdefault(key, copy.deepcopy(states.get(theirs, {})) if states.get(RESTORED) else {})


RESTORED = "restored"  # a key of `states` that says they came from an earlier evaluation


def _arithmetic(sign: ast.AST, *operands: Any) -> Any:
    """Constants are worked as floats: as Python's own, 9**9**9 or "a" * 10**12 would take the machine."""
    if any(np.asarray(own).dtype.kind not in "biuf" or isinstance(own, list) for own in operands):
        raise GtorchError("arithmetic needs numbers, not a factor, text or a list")
    if any(np.ndim(own) for own in operands):
        return OPERATORS[type(sign)](*operands)
    result = float(OPERATORS[type(sign)](*map(np.float64, operands)))
    whole = all(isinstance(own, int) for own in operands) and not isinstance(sign, ast.Div)
    return int(result) if whole and result.is_integer() and abs(result) < 2**53 else result
