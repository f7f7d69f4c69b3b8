"""An expression in a formula, such as `log(age)` or `bs(age, df=4)`.

A formula may come from a stranger's saved fit, so its text is never handed to Python's `eval`. It is parsed into a
syntax tree, checked against the functions and operators that are allowed, and computed here node by node.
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
from gtorch.formula.coded import PLAIN_USE
from gtorch.formula.functions import CONTRASTS, FUNCTIONS, Call, DataContext

# The longest expression that is handed to Python's parser, in characters. It bounds the time and memory used.
MAX_LENGTH = 20_000
# How many characters of a formula an error quotes.
MAX_QUOTED_LENGTH = 200
# From here on, a float cannot tell neighbouring whole numbers apart.
MAX_EXACT_INTEGER = 2**53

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
# The kinds of node that an expression may have, besides names and calls.
ALLOWED_NODES = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple, ast.Constant, ast.Load, *OPERATORS)
# Strings are matched too, so that a backtick inside one is left alone.
STRING_OR_QUOTED_NAME = re.compile(r"""(?P<string>"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`(?P<name>[^`]*)`""")


@dataclass(frozen=True)
class CallStates:
    """What each stateful call has learnt from the data, such as its knots, under the text of the call."""

    by_call: dict[str, Any]
    restored: bool  # whether they come from an earlier evaluation

    def of(self, call_text: str, older_call_text: str) -> dict[str, Any]:
        """Return a call's state, which is empty if it has none yet. An older saved fit may have it under other text."""
        if call_text not in self.by_call:
            older_state = self.by_call.get(older_call_text, {}) if self.restored else {}
            self.by_call[call_text] = copy.deepcopy(older_state)
        return self.by_call[call_text]


def _in_backticks(name: str) -> str:
    return f"`{name}`"


def _as_identifier(name: str) -> str:
    """Spell a quoted name as formulaic does, with an underscore for whatever an identifier cannot have."""
    return re.sub(r"\W|^(?=\d)", "_", name)


@dataclass(frozen=True)
class Expression:
    """A checked syntax tree. Names that were in backticks are not Python, so the tree has stand-ins for them."""

    tree: ast.expr
    quoted_names: dict[str, str]  # by stand-in

    @classmethod
    def parse(cls, text: str) -> "Expression":
        """Parse an expression, and refuse it if it has anything that is not allowed."""
        try:
            if len(text) > MAX_LENGTH:
                raise ValueError("the expression is too long")
            python_text, quoted_names = _replace_quoted_names(text)
            expression = cls(ast.parse(python_text.strip(), mode="eval").body, quoted_names)
            expression.column_uses()  # checks every node
            str(expression)  # fails now, and not later, if the tree is too deep
        except GtorchError:
            raise
        except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
            raise GtorchError(
                f"Cannot read {text[:MAX_QUOTED_LENGTH]!r}. Put `backticks` round an unusual name."
            ) from error
        return expression

    def __str__(self) -> str:
        return self.text_of(self.tree)

    def text_of(self, node: ast.AST, spell_quoted_name: Callable[[str], str] = _in_backticks) -> str:
        """Return a node of the tree as text, in a standard spacing."""
        node = copy.deepcopy(node)
        for descendant in ast.walk(node):
            if isinstance(descendant, ast.Name) and descendant.id in self.quoted_names:
                descendant.id = spell_quoted_name(self.quoted_names[descendant.id])
        return ast.unparse(node).replace("\n", " ")

    def column_name(self, node: ast.Name) -> str:
        """Return the name that the user wrote for this node."""
        return self.quoted_names.get(node.id, node.id)

    def column_uses(self) -> list[tuple[str, str]]:
        """Return each use of a column: its name, and the function whose first argument it is, or `PLAIN_USE`."""
        return list(self._uses_in(self.tree))

    def evaluate(self, columns: Mapping[str, Any], states: CallStates, context: DataContext) -> Any:
        """Compute the expression from the table's columns. Its stateful calls fill `states`, or reuse them."""
        return _Evaluator(self, columns, states, context).value_of(self.tree)

    def _uses_in(self, node: ast.AST, function: str = PLAIN_USE) -> Iterator[tuple[str, str]]:
        """Yield the uses of columns in a node that is the first argument of `function`, checking it on the way."""
        if isinstance(node, ast.Name):
            yield self.column_name(node), function
        elif isinstance(node, ast.Call):
            yield from self._uses_in_call(node)
        elif isinstance(node, ALLOWED_NODES):
            for child in ast.iter_child_nodes(node):
                yield from self._uses_in(child)
        else:
            raise self._refusal(node)

    def _uses_in_call(self, call: ast.Call) -> Iterator[tuple[str, str]]:
        function = ast.unparse(call.func)
        # A keyword with no name is a **mapping. formulaic's internal keywords, such as _state, begin with "_".
        has_forbidden_keyword = any(keyword.arg is None or keyword.arg.startswith("_") for keyword in call.keywords)
        if function not in FUNCTIONS or has_forbidden_keyword:
            raise self._refusal(call)
        if function in dates.PARTS and not all(isinstance(argument, ast.Name) for argument in call.args):
            raise self._refusal(call)
        arguments = [*call.args, *(keyword.value for keyword in call.keywords)]
        if arguments:
            yield from self._uses_in(arguments[0], function)
        for argument in arguments[1:]:
            names_a_contrast = function == "C" and ast.unparse(argument) in CONTRASTS  # as in C(site, Sum)
            if not names_a_contrast:
                yield from self._uses_in(argument)

    def _refusal(self, node: ast.AST) -> GtorchError:
        culprit = self.text_of(node) or str(self)  # an operator has no text by itself
        function_names = ", ".join(sorted(name for name in FUNCTIONS if "." not in name))
        return GtorchError(
            f"A formula may not contain {culprit[:MAX_QUOTED_LENGTH]!r}. It may use columns, arithmetic on "
            f"them, and {function_names}. Put `backticks` round an unusual name."
        )


def _replace_quoted_names(text: str) -> tuple[str, dict[str, str]]:
    """Return the text with an identifier standing in for each name in backticks, and the names by stand-in."""
    # With more underscores than any run of them in the text, a stand-in cannot be one of the user's names.
    longest_run = max(map(len, re.findall("_+", text)), default=0)
    prefix = "".ljust(longest_run + 2, "_")
    quoted_names: dict[str, str] = {}

    def replacement(quoted: re.Match[str]) -> str:
        if quoted["string"]:
            return quoted["string"]
        stand_in = f"{prefix}{len(quoted_names)}"
        quoted_names[stand_in] = quoted["name"]
        return f" {stand_in} "

    return STRING_OR_QUOTED_NAME.sub(replacement, text), quoted_names


@dataclass(frozen=True)
class _Evaluator:
    """Computes the nodes of one expression, which has been checked, from one table."""

    expression: Expression
    columns: Mapping[str, Any]
    states: CallStates
    context: DataContext

    def value_of(self, node: Any) -> Any:
        if isinstance(node, ast.Constant):
            return node.value
        if isinstance(node, ast.Name) and self.expression.column_name(node) in self.columns:
            return self.columns[self.expression.column_name(node)]
        if isinstance(node, ast.Name | ast.Attribute):
            return CONTRASTS[ast.unparse(node)]()
        if isinstance(node, ast.List | ast.Tuple):
            return [self.value_of(element) for element in node.elts]
        if isinstance(node, ast.UnaryOp):
            return _arithmetic(node.op, self.value_of(node.operand))
        if isinstance(node, ast.BinOp):
            return _arithmetic(node.op, self.value_of(node.left), self.value_of(node.right))
        if isinstance(node, ast.Compare):
            return self._value_of_comparison(node)
        return self._value_of_call(node)

    def _value_of_comparison(self, node: ast.Compare) -> Any:
        """Compute a chain such as 1 < x < 2 elementwise, as (1 < x) & (x < 2)."""
        operands = [self.value_of(operand) for operand in (node.left, *node.comparators)]
        comparisons = (
            OPERATORS[type(relation)](left, right)
            for relation, left, right in zip(node.ops, operands[:-1], operands[1:], strict=True)
        )
        return reduce(operator.and_, comparisons)

    def _value_of_call(self, node: Any) -> Any:
        call = Call(
            name=ast.unparse(node.func),
            arguments=[self.value_of(argument) for argument in node.args],
            keywords={keyword.arg: self.value_of(keyword.value) for keyword in node.keywords},
        )
        if not call.is_stateful:
            return call.evaluate(self.context)
        state = self.states.of(self.expression.text_of(node), self.expression.text_of(node, _as_identifier))
        return call.evaluate_with_state(self.context, state)


def _arithmetic(operator_node: ast.AST, *operands: Any) -> Any:
    """Apply an operator to numbers or columns of numbers.

    Constants are computed as floats. As Python's unbounded integers, 9**9**9 would take all the machine's memory.
    """
    if any(np.asarray(operand).dtype.kind not in "biuf" or isinstance(operand, list) for operand in operands):
        raise GtorchError("arithmetic needs numbers, not a factor, text or a list")
    operation = OPERATORS[type(operator_node)]
    if any(np.ndim(operand) for operand in operands):
        return operation(*operands)
    constant = float(operation(*map(np.float64, operands)))
    # An argument such as df=2 + 2 must stay an integer.
    is_integer_arithmetic = all(isinstance(operand, int) for operand in operands) and operation is not operator.truediv
    if is_integer_arithmetic and constant.is_integer() and abs(constant) < MAX_EXACT_INTEGER:
        return int(constant)
    return constant
