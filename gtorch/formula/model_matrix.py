"""A formula's model matrix. Its expressions are worked out first, so that formulaic only codes and crosses them."""

import itertools
import math
import warnings
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.parser.types import Factor

from gtorch.data import limits
from gtorch.errors import GtorchError, first_line
from gtorch.formula.expressions import RESTORED
from gtorch.formula.functions import Rows
from gtorch.formula.terms import Terms, parse


def evaluate(
    text: str, frame: pd.DataFrame, rows: Rows, state: Any = None
) -> tuple[pd.DataFrame, dict[str, list[str]], Any]:
    """The model matrix without its intercept, the terms made from each column, and the state (knots, means).

    The state is plain JSON. Passed back in, it gives new rows the same coding.
    """
    parsed = parse(text)
    try:
        transforms = {} if state is None else _from_plain(state["transforms"]) | {RESTORED: True}
        levels, columns = {} if state is None else state["levels"], dict(frame.items())
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", formulaic.errors.DataMismatchWarning)
            values = {
                name: expression.evaluate(columns, transforms, rows) if expression else frame[name]
                for name, expression in parsed.factors.items()
            }
            limits.require_room(len(frame), _width(parsed, values, levels))
            spec = formulaic.ModelSpec(
                formula=formulaic.Formula(parsed.terms),
                na_action="ignore",
                encoder_state={name: (Factor.Kind.CATEGORICAL, {"categories": own}) for name, own in levels.items()},
            )
            matrix = spec.get_model_matrix(frame[[]], context=values)
    except MemoryError:
        raise
    except Exception as error:
        raise GtorchError(f"Cannot evaluate the formula {text[:200]!r}: {first_line(error).rstrip('.')}.") from error
    spec, names = matrix.model_spec, [str(name) for name in matrix.columns]
    sources: dict[str, list[str]] = {}
    for term, places in spec.term_indices.items():
        sources[str(term)] = made = [names[place] for place in places]
        if len(term.factors) == 1 and (expression := parsed.factors.get(term.factors[0].expr)):
            for column, _ in expression.columns():
                sources[column] = list(dict.fromkeys(sources.get(column, []) + made))
    sources.pop("1")
    transforms.pop(RESTORED, None)
    levels = {
        name: _to_plain(kept["categories"]) for name, (_, kept) in spec.encoder_state.items() if "categories" in kept
    }
    return pd.DataFrame(matrix).iloc[:, 1:], sources, {"transforms": _to_plain(transforms), "levels": levels}


def _width(parsed: Terms, values: dict[str, Any], levels: dict[str, list[Any]]) -> int:
    """How many columns the matrix will have: a term spans every part of itself that leaves out some factors."""
    contrasts, widths = {}, {}
    for name, value in values.items():
        inner, about = getattr(value, "__wrapped__", value), getattr(value, "__formulaic_metadata__", None)
        if isinstance(inner, dict):
            widths[name] = len(inner)
        elif np.ndim(inner) == 0 or isinstance(inner, list):
            raise GtorchError(f"{name!r} uses no column")
        elif (about and about.kind is Factor.Kind.CATEGORICAL) or isinstance(inner.dtype, pd.CategoricalDtype):
            contrasts[name] = max(1, len(levels.get(name) or pd.unique(inner)) - 1)
        else:
            widths[name] = math.prod(np.shape(inner)[1:])
    spanned: dict[frozenset[str], int] = {}
    for term in parsed.terms:
        factors, numbers = ([own.expr for own in term.factors if own.expr in kind] for kind in (contrasts, widths))
        if len(factors) > limits.MAX_CROSSED:
            raise GtorchError(f"a term may cross {limits.MAX_CROSSED} factors at most")
        for size in range(len(factors) + 1):
            for some in itertools.combinations(factors, size):
                width = math.prod(contrasts[name] for name in some) * math.prod(widths[name] for name in numbers)
                spanned[frozenset([*some, *numbers])] = width
        limits.require_few_terms(len(spanned))
    limits.require_few_terms(sum(spanned.values()))
    return sum(spanned.values())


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
