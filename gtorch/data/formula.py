"""Formulas, through formulaic, held to a vocabulary that cannot run code.

formulaic evaluates the Python in a formula. A formula may come from a saved file, so every expression is
checked first: it may hold columns, literals, arithmetic and the functions listed here, and nothing else.
"""

import ast
import re
import warnings
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.parser.types import Factor

from gtorch.errors import GtorchError

MATHEMATICS = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos", "minimum", "maximum")
CONTRASTS = ("treatment", "sum", "helmert", "diff", "poly")
FUNCTIONS = frozenset(
    ["C", "I", "bs", "cr", "cc", "poly", "center", "scale", "standardize", "Treatment", "Sum", *MATHEMATICS]
    + [f"np.{name}" for name in MATHEMATICS]
    + [f"contr.{name}" for name in CONTRASTS]
)
SYNTAX = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple, ast.keyword, ast.operator, ast.unaryop, ast.cmpop)
CONTEXT = {name: getattr(np, name) for name in MATHEMATICS}


def _parse(text: str) -> Any:
    try:
        parsed = formulaic.Formula(text.strip().removeprefix("~"))
    except Exception as error:
        raise GtorchError(f"Cannot read the formula {text!r}: {_first_line(error)}") from error
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise GtorchError(f"Give only the right-hand side of the formula {text!r}. The results are in the data.")
    if "1" not in map(str, parsed):
        raise GtorchError(f"The formula {text!r} removes the intercept. gtorch always fits one.")
    return parsed


def _first_line(error: Exception) -> str:
    return (str(error).splitlines() or [type(error).__name__])[0]


def _names_in(node: ast.AST, as_factor: bool = False) -> list[tuple[str, bool]]:
    """The columns in an expression, each with whether C() wraps it. Refuses all that is not vocabulary."""
    if isinstance(node, ast.Name):
        return [(node.id, as_factor)]
    if isinstance(node, ast.Constant | ast.Load):
        return []
    if isinstance(node, ast.Call) and ast.unparse(node.func) in FUNCTIONS:
        wraps = ast.unparse(node.func) == "C"
        return [name for child in (*node.args, *node.keywords) for name in _names_in(child, wraps)]
    if isinstance(node, ast.Attribute) and ast.unparse(node) in FUNCTIONS:
        return []
    if isinstance(node, SYNTAX):
        names = [name for child in ast.iter_child_nodes(node) for name in _names_in(child)]
        # Among constants alone, 9**9**9 or "a" * 10**12 would take the machine's time or memory.
        if names or not isinstance(node, ast.BinOp) or isinstance(node.op, ast.Div):
            return names
    raise GtorchError(
        f"A formula may not contain {ast.unparse(node)!r}. It may use columns, arithmetic on them, and "
        f"{', '.join(sorted(name for name in FUNCTIONS if '.' not in name))}. Put `backticks` round an unusual name."
    )


def columns_of(text: str) -> dict[str, bool]:
    """The columns that a formula uses, each with whether it occurs only inside C()."""
    found: dict[str, bool] = {}
    for factor in (factor for term in _parse(text) for factor in term.factors):
        names = [(factor.expr, False)] if factor.eval_method is Factor.EvalMethod.LOOKUP else []
        if factor.eval_method is Factor.EvalMethod.PYTHON:
            names = _expression_columns(factor.expr)
        for name, as_factor in names:
            found[name] = found.get(name, True) and as_factor
    return found


def _expression_columns(expression: str) -> list[tuple[str, bool]]:
    # With a quote or an escape in play, two parsers might disagree on where a quoted name ends.
    if "`" in expression and (
        re.search(r"""['"#\\]""", "".join(re.findall("`[^`]*`", expression))) or "\\" in expression
    ):
        raise GtorchError(f"In {expression!r}, a name in backticks holds a quote, # or backslash. Rename the column.")
    quoted = {f"_quoted_{place}": name for place, name in enumerate(re.findall("`([^`]*)`", expression))}
    stand_ins = iter(quoted)
    try:
        tree = ast.parse(re.sub("`[^`]*`", lambda _: next(stand_ins), expression).strip(), mode="eval")
    except (SyntaxError, ValueError) as error:
        raise GtorchError(
            f"Cannot read {expression!r} in the formula. Put `backticks` round an unusual name."
        ) from error
    return [(quoted.get(name, name), as_factor) for name, as_factor in _names_in(tree.body)]


def evaluate(text: str, frame: pd.DataFrame, state: Any = None) -> tuple[pd.DataFrame, dict[str, list[str]], Any]:
    """The model matrix without its intercept, the terms made from each column, and the state (knots, means).

    The state is plain JSON. Passed back in, it gives new rows the same coding.
    """
    columns_of(text)
    transforms, levels = ({}, {}) if state is None else (_from_plain(state["transforms"]), state["levels"])
    spec = formulaic.ModelSpec(
        formula=_parse(text),
        na_action="ignore",
        transform_state=transforms,
        encoder_state={name: (Factor.Kind.CATEGORICAL, {"categories": found}) for name, found in levels.items()},
    )
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", formulaic.errors.DataMismatchWarning)
            matrix = spec.get_model_matrix(frame, context=CONTEXT)
    except Exception as error:
        raise GtorchError(f"Cannot evaluate the formula {text!r}: {_first_line(error)}") from error
    spec = matrix.model_spec
    sources: dict[str, list[str]] = {}
    for term, places in spec.term_indices.items():
        names = [str(matrix.columns[place]) for place in places]
        sources[str(term)] = names
        if len(term.factors) == 1 and term.factors[0].eval_method is Factor.EvalMethod.PYTHON:
            for column, _ in _expression_columns(term.factors[0].expr):
                sources[column] = list(dict.fromkeys(sources.get(column, []) + names))
    sources.pop("1")
    levels = {
        name: _to_plain(kept["categories"]) for name, (_, kept) in spec.encoder_state.items() if "categories" in kept
    }
    return (
        pd.DataFrame(matrix).iloc[:, 1:],
        sources,
        {"transforms": _to_plain(spec.transform_state), "levels": levels},
    )


def _to_plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {"items": [[_to_plain(key), _to_plain(item)] for key, item in value.items()]}
    if isinstance(value, np.ndarray):
        return {"array": value.tolist()}
    if isinstance(value, list | tuple):
        return [_to_plain(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _from_plain(value: Any) -> Any:
    if isinstance(value, dict):
        return (
            np.array(value["array"]) if "array" in value else {key: _from_plain(item) for key, item in value["items"]}
        )
    return [_from_plain(item) for item in value] if isinstance(value, list) else value
