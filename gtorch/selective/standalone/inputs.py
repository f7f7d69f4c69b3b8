"""Reading a user's estimate, covariance and matrices: checking them, and aligning their labels."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gtorch.arraytypes import Flags, Floats
from gtorch.errors import GtorchError, listed, unknown

# Correlations that differ from their mirror images by more than this are a mistake, and not an inverse's rounding.
SYMMETRY_TOLERANCE = 1e-6
# A correlation matrix whose eigenvalues are in a smaller ratio than this has an inverse with under four good digits.
LEAST_EIGENVALUE_RATIO = 1e-12


@dataclass(frozen=True)
class NormalEstimate:
    """An estimate `(term)` and its covariance `(term, term)`. Terms without names are numbered from 0."""

    estimate: Floats
    covariance: Floats
    terms: list[Any]


def read_numbers(name: str, values: Any, allow_infinite: bool = False, allow_nan: bool = False) -> Floats:
    """Return a copy of the argument called `name`, as an array of floats."""
    if hasattr(values, "detach"):  # a tensor, which may be on a device or have a gradient
        values = values.detach().cpu().numpy()
    try:
        if np.iscomplexobj(values):
            raise TypeError("some are complex")
        numbers = np.array(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise GtorchError(f"{name} must be real numbers, in a rectangular array: {error}.") from None
    if not allow_nan and np.isnan(numbers).any():
        raise GtorchError(f"{name} has a missing value (NaN).")
    if not allow_infinite and np.isinf(numbers).any():
        raise GtorchError(f"{name} has an infinite value.")
    return numbers


def read_normal_estimate(estimate: Any, covariance: Any) -> NormalEstimate:
    """Return the estimate with its covariance in the same order. The names are the estimate's, or the covariance's."""
    estimate = _as_pandas(estimate)
    covariance = _as_pandas(covariance)
    values = read_numbers("estimate", estimate)
    if values.ndim != 1 or not len(values):
        raise GtorchError(f"estimate must be a vector with one value for each term, but its shape is {values.shape}.")
    n_terms = len(values)

    terms = list(range(n_terms))
    if isinstance(estimate, pd.Series) and not _is_numbered(estimate.index):
        terms = _unique_labels("estimate", estimate.index)
    elif isinstance(covariance, pd.DataFrame) and covariance.shape == (n_terms, n_terms):
        terms = _unique_labels("covariance", covariance.columns)
        if isinstance(estimate, pd.Series) and set(terms) == set(estimate.index):
            terms = list(estimate.index)

    matrix = read_numbers("covariance", covariance)
    if isinstance(covariance, pd.DataFrame):
        # A table that was read from a file often names only its columns. Its rows are then in the same order.
        row_labels = covariance.index
        if _is_numbered(row_labels) and matrix.shape[0] == matrix.shape[1] and set(row_labels) != set(terms):
            row_labels = covariance.columns
        matrix = _aligned("covariance", matrix, covariance.columns, terms)
        matrix = _aligned("covariance", matrix.T, row_labels, terms).T
    if matrix.shape != (n_terms, n_terms):
        raise GtorchError(
            f"covariance must have the shape {(n_terms, n_terms)}, to match the estimate, but it has {matrix.shape}."
        )
    _require_positive_definite(matrix, terms)
    return NormalEstimate(values, (matrix + matrix.T) / 2, terms)


def read_by_term(name: str, values: Any, terms: list[Any], default: float | None = None) -> Floats:
    """Return a vector or a matrix whose last axis follows `terms`. A labelled one may omit terms, given a `default`."""
    values = _as_pandas(values)
    numbers = read_numbers(name, values)
    if isinstance(values, pd.Series | pd.DataFrame):
        numbers = _aligned(name, numbers, values.axes[-1], terms, default)
    if numbers.ndim not in (1, 2) or numbers.shape[-1] != len(terms):
        raise GtorchError(
            f"{name} needs a value or a column for each of the {len(terms)} terms, but its shape is {numbers.shape}."
        )
    return numbers


def read_bounds(b: Any, A: Any, n_constraints: int) -> Floats:
    """Return `b` in the order of the rows of `A`."""
    b = _as_pandas(b)
    A = _as_pandas(A)
    bounds = np.atleast_1d(read_numbers("b", b, allow_infinite=True))
    if bounds.shape != (n_constraints,):
        raise GtorchError(
            f"b needs a value for each of the {n_constraints} rows of A, but its shape is {bounds.shape}."
        )
    both_labelled = isinstance(b, pd.Series) and isinstance(A, pd.DataFrame)
    if not both_labelled or b.index.equals(A.index):
        return bounds
    if _is_numbered(A.index) and set(b.index) != set(A.index):
        return bounds
    return _aligned("b", bounds, b.index, _unique_labels("A", A.index), source="A")


def read_term_names(names: Any, terms: list[Any]) -> Flags:
    """Return which terms are named, by one name or by several."""
    if names is None:
        names = []
    elif names in terms if isinstance(names, tuple) else not pd.api.types.is_list_like(names):
        names = [names]
    is_named = np.zeros(len(terms), bool)
    for name in names:
        if isinstance(name, bool | np.bool_):
            raise GtorchError("Name the unpenalised terms. True and False are not names.")
        if name not in terms:
            raise unknown("term", name, terms)
        is_named[terms.index(name)] = True
    return is_named


def _as_pandas(values: Any) -> Any:
    """Turn a dictionary or a DataArray into the pandas object with the same labels."""
    if isinstance(values, Mapping):
        return pd.Series(values)
    if hasattr(values, "dims") and getattr(values, "ndim", None) in (1, 2):
        return values.to_pandas()
    return values


def _is_numbered(labels: pd.Index) -> bool:
    """Return whether these are the labels that pandas gives by default, which name nothing."""
    return bool(labels.equals(pd.RangeIndex(len(labels))))


def _unique_labels(name: str, labels: pd.Index) -> list[Any]:
    if labels.has_duplicates:
        raise GtorchError(f"{name} has the label {listed(labels[labels.duplicated()].unique())} more than once.")
    return list(labels)


def _aligned(
    name: str,
    numbers: Floats,
    labels: pd.Index,
    wanted: list[Any],
    default: float | None = None,
    source: str = "the estimate",
) -> Floats:
    """Reorder the last axis of `numbers` from its `labels` to the `wanted` ones, which are those of `source`."""
    position = {label: index for index, label in enumerate(wanted)}
    extra = [label for label in _unique_labels(name, labels) if label not in position]
    if extra and _is_numbered(labels):
        return numbers
    if extra:
        raise GtorchError(f"{name} has the label {listed(extra)}, which {source} lacks. It has {listed(wanted)}.")
    absent = [label for label in wanted if label not in labels]
    if absent and default is None:
        raise GtorchError(f"{name} lacks the label {listed(absent)}, which {source} has.")
    aligned = np.full((*numbers.shape[:-1], len(wanted)), np.nan if default is None else default)
    aligned[..., [position[label] for label in labels]] = numbers
    return aligned


def _require_positive_definite(covariance: Floats, terms: list[Any]) -> None:
    """Judge the correlations, so that the terms' units do not matter."""
    variances = np.diag(covariance)
    if (variances <= 0).any():
        culprits = [term for term, variance in zip(terms, variances, strict=True) if variance <= 0]
        raise GtorchError(f"covariance must be positive definite, but the variance of {listed(culprits)} is 0 or less.")
    sd = np.sqrt(variances)
    correlation = covariance / np.outer(sd, sd)

    asymmetry = np.abs(correlation - correlation.T)
    if asymmetry.max() > SYMMETRY_TOLERANCE:
        row, column = np.unravel_index(asymmetry.argmax(), asymmetry.shape)
        raise GtorchError(
            f"covariance is not symmetric: for {listed([terms[row], terms[column]])} it has both "
            f"{covariance[row, column]:.8g} and {covariance[column, row]:.8g}."
        )

    eigenvalues, eigenvectors = np.linalg.eigh((correlation + correlation.T) / 2)
    least = LEAST_EIGENVALUE_RATIO * eigenvalues[-1]
    if eigenvalues[0] < least:
        loadings = np.abs(eigenvectors[:, 0])
        culprits = [term for term, loading in zip(terms, loadings, strict=True) if loading > loadings.max() / 10]
        if eigenvalues[0] < -least:
            raise GtorchError(
                f"covariance is not positive definite: a combination of {listed(culprits)} has a negative variance."
            )
        raise GtorchError(
            f"covariance is singular: a combination of {listed(culprits)} has no variance. Leave one of them out."
        )
