"""A formula's model matrix. Its expressions are computed first, so that formulaic only codes and crosses them."""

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
from gtorch.formula.coded import CodedTerms, Product
from gtorch.formula.expressions import MAX_QUOTED_LENGTH, CallStates
from gtorch.formula.functions import DataContext
from gtorch.formula.terms import ParsedFormula, parse_formula


def evaluate_formula(formula: str, frame: pd.DataFrame, context: DataContext, state: Any = None) -> CodedTerms:
    """Return the terms that a formula makes from the columns of `frame`.

    Their `state` holds the knots, means and levels as JSON values. Passed back in, it gives new rows the same coding.
    """
    parsed = parse_formula(formula)
    try:
        if state is None:
            call_states = CallStates({}, restored=False)
            saved_levels = {}
        else:
            call_states = CallStates(_from_json(state["transforms"]), restored=True)
            saved_levels = state["levels"]
        matrix = _model_matrix(parsed, frame, context, call_states, saved_levels)
    except MemoryError:
        raise
    except Exception as error:
        reason = first_line(error).rstrip(".")
        raise GtorchError(f"Cannot evaluate the formula {formula[:MAX_QUOTED_LENGTH]!r}: {reason}.") from error

    levels = {
        name: _to_json(encoding["categories"])
        for name, (_, encoding) in matrix.model_spec.encoder_state.items()
        if "categories" in encoding
    }
    without_intercept = pd.DataFrame(matrix).iloc[:, 1:]
    return CodedTerms(
        columns={str(term): without_intercept[term].to_numpy(dtype=np.float64) for term in without_intercept.columns},
        sources=_sources(parsed, matrix),
        state={"transforms": _to_json(call_states.by_call), "levels": levels},
        products=_products(matrix, frozenset(levels)),
    )


def _model_matrix(
    parsed: ParsedFormula,
    frame: pd.DataFrame,
    context: DataContext,
    call_states: CallStates,
    saved_levels: dict[str, list[Any]],
) -> Any:
    """Return formulaic's model matrix, whose first column is the intercept."""
    columns: dict[Any, pd.Series] = dict(frame.items())
    # A value that is not finite is reported afterwards, with its row.
    with np.errstate(all="ignore"), warnings.catch_warnings():
        # formulaic would only warn of an unknown level, and then code it as the reference.
        warnings.simplefilter("error", formulaic.errors.DataMismatchWarning)
        factor_values = {
            name: expression.evaluate(columns, call_states, context) if expression else frame[name]
            for name, expression in parsed.factors.items()
        }
        limits.require_room(len(frame), _count_columns(parsed, factor_values, saved_levels))
        spec = formulaic.ModelSpec(
            formula=formulaic.Formula(parsed.terms),
            na_action="ignore",
            encoder_state={
                name: (Factor.Kind.CATEGORICAL, {"categories": levels}) for name, levels in saved_levels.items()
            },
        )
        return spec.get_model_matrix(frame[[]], context=factor_values)


def _sources(parsed: ParsedFormula, matrix: Any) -> dict[str, list[str]]:
    """Return the matrix's columns by the formula's term. A main effect's are also listed under the columns it uses."""
    names = [str(name) for name in matrix.columns]
    sources: dict[str, list[str]] = {}
    for term, positions in matrix.model_spec.term_indices.items():
        term_names = [names[position] for position in positions]
        sources[str(term)] = term_names
        expression = parsed.factors.get(term.factors[0].expr) if len(term.factors) == 1 else None
        if expression:
            for column, _ in expression.column_uses():
                sources[column] = list(dict.fromkeys(sources.get(column, []) + term_names))
    del sources["1"]
    return sources


def _products(matrix: Any, categorical: frozenset[str]) -> tuple[Product, ...]:
    """Return the formula's terms but the intercept, each with its columns of the matrix."""
    names = [str(name) for name in matrix.columns]
    products = []
    for term, positions in matrix.model_spec.term_indices.items():
        factors = frozenset(factor.expr for factor in term.factors if factor.eval_method is Factor.EvalMethod.LOOKUP)
        if factors:
            products.append(Product(factors, factors & categorical, [names[position] for position in positions]))
    return tuple(products)


def _count_columns(parsed: ParsedFormula, factor_values: dict[str, Any], saved_levels: dict[str, list[Any]]) -> int:
    """Return how many columns the matrix will have, before it is made, and refuse too many.

    A term spans every product of its numeric factors with a subset of its categorical ones. Each such product is
    counted once, however many terms span it.
    """
    widths = {}
    categorical_factors = set()
    for name, value in factor_values.items():
        # formulaic wraps a transform's values in a proxy that carries their metadata.
        values = getattr(value, "__wrapped__", value)
        metadata = getattr(value, "__formulaic_metadata__", None)
        if isinstance(values, dict):  # a spline's columns
            widths[name] = len(values)
        elif np.ndim(values) == 0 or isinstance(values, list):
            raise GtorchError(f"{name!r} uses no column")
        elif (metadata and metadata.kind is Factor.Kind.CATEGORICAL) or isinstance(values.dtype, pd.CategoricalDtype):
            n_levels = len(saved_levels.get(name) or pd.unique(values))
            widths[name] = max(1, n_levels - 1)
            categorical_factors.add(name)
        else:
            widths[name] = math.prod(np.shape(values)[1:])

    product_widths: dict[frozenset[str], int] = {}
    for term in parsed.terms:
        names = [factor.expr for factor in term.factors if factor.expr in widths]
        categorical = [name for name in names if name in categorical_factors]
        numeric = [name for name in names if name not in categorical_factors]
        if len(categorical) > limits.MAX_CROSSED:
            raise GtorchError(f"a term may cross {limits.MAX_CROSSED} factors at most")
        for subset_size in range(len(categorical) + 1):
            for subset in itertools.combinations(categorical, subset_size):
                product = frozenset([*subset, *numeric])
                product_widths[product] = math.prod(widths[name] for name in product)
        limits.require_few_terms(len(product_widths))
    n_columns = sum(product_widths.values())
    limits.require_few_terms(n_columns)
    return n_columns


def _to_json(value: Any) -> Any:
    """Return a state as JSON values. A dict becomes a list of pairs, since its keys may be numbers."""
    if isinstance(value, dict):
        return {"items": [[_to_json(key), _to_json(entry)] for key, entry in value.items()]}
    if isinstance(value, np.ndarray):
        return {"array": value.tolist()}
    if isinstance(value, list | tuple):
        return [_to_json(element) for element in value]
    if isinstance(value, np.generic):
        return value.item()
    return value


def _from_json(value: Any) -> Any:
    """Undo `_to_json`."""
    if isinstance(value, dict) and "array" in value:
        return np.array(value["array"])
    if isinstance(value, dict):
        return {key: _from_json(entry) for key, entry in value["items"]}
    if isinstance(value, list):
        return [_from_json(element) for element in value]
    return value
