"""`lasso_intervals`: the lasso's selective intervals for any normal estimate, as a labelled dataset."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from gtorch.arraytypes import Floats
from gtorch.errors import GtorchError, require_level, require_one_of
from gtorch.labelled import labelled, labels
from gtorch.selective.standalone.inputs import read_by_term, read_normal_estimate, read_numbers, read_term_names
from gtorch.selective.standalone.lasso import METHODS, NUMBERS, NormalProblem, selected_intervals, solve_lasso


def lasso_intervals(
    estimate: ArrayLike | Mapping[Any, float],
    covariance: ArrayLike,
    lam: ArrayLike,
    method: str = "polyhedral",
    *,
    level: float = 0.95,
    unpenalized: Hashable | Iterable[Hashable] = (),
    penalty_weights: ArrayLike | Mapping[Any, float] | None = None,
    null: ArrayLike | Mapping[Any, float] = 0.0,
) -> xr.Dataset:
    """Select terms by the lasso from any normal estimate, and give intervals that allow for the selection.

    For an estimate x ~ N(μ, Σ), the lasso minimises

        (β − x)ᵀ Σ⁻¹ (β − x) / 2 + λ Σⱼ wⱼ |βⱼ|.

    With H = Σ⁻¹, the coefficients of a selected model E are H_EE⁻¹ (H μ)_E, and those of the full model are μ. The
    intervals are exact if x is normal and Σ is known, and otherwise as good as that approximation. Each holds at a λ
    that was fixed beforehand. Terms are penalised in the units in which they are given.

    Parameters
    ----------
    estimate : pandas.Series or array
        The unpenalised estimate with every term. A Series' index names the terms. Otherwise the covariance's labels
        do, or they are numbered from 0.
    covariance : pandas.DataFrame or array
        Its covariance, which must be positive definite. Its labels are aligned with the estimate's.
    lam : float or sequence of float
        The values of λ, from 0 up. As in a fit, they are sorted from the largest down. At 0 every term has its Wald
        interval.
    method : {"polyhedral", "hybrid", "variable", "naive"}
        "polyhedral" is for the selected model's coefficients, given that model and its signs (Lee, Sun, Sun and Taylor,
        2016). "hybrid" is for the same coefficients, given the model with any signs; its width is capped, and its
        coverage is an average over selections (McCloskey, arXiv:2011.12873). "variable" is for a term's coefficient
        in the full model, given only that the term was selected. "naive" is the refit's Wald interval, which ignores
        the selection.
    level : float
        The confidence level.
    unpenalized : name or sequence of names
        Terms that are in every model. An intercept is penalised like any other term unless it is named here.
    penalty_weights : mapping or array, optional
        The weights w, from 0 up. A term that a mapping leaves out has the weight 1. Weights that depend on the
        estimate, such as the adaptive lasso's, make the intervals invalid.
    null : float, mapping or array
        The value that each p-value tests. It is 0 for a term that a mapping leaves out.

    Returns
    -------
    xarray.Dataset
        By `(lam, term)`, the variables of a fit's `infer`: `estimate` (not shrunk), its `sd`, `lower`, `upper`, the
        two-sided `p_value` and `mc_error` (always 0), all NaN for a term that was left out; `selected` and `in_model`,
        which here are the same; and also the lasso's own `coef`. By `lam`, `status` is "ok" or "nothing_selected",
        and `caution` is "outside_interval" if an interval does not hold its estimate.

    Examples
    --------
    >>> estimate = pd.Series({"age": 4.0, "sex": -1.5, "site": 0.3})
    >>> intervals = gtorch.selective.lasso_intervals(estimate, np.eye(3), lam=[2, 1])
    >>> intervals.sel(lam=1).to_pandas()[["coef", "estimate", "lower", "upper", "p_value"]].round(2)
          coef  estimate  lower  upper  p_value
    term
    age    3.0       4.0   1.96   5.96     0.00
    sex   -0.5      -1.5  -3.31   5.99     0.84
    site   0.0       NaN    NaN    NaN      NaN
    """
    require_one_of("method", method, METHODS)
    level = require_level(level)
    grid = _read_lam(lam)
    normal = read_normal_estimate(estimate, covariance)
    weights = _one_for_each_term("penalty_weights", penalty_weights, normal.terms, default=1.0)
    if (weights < 0).any():
        raise GtorchError(f"penalty_weights must be from 0 up, not {weights.min():g}.")
    weights[read_term_names(unpenalized, normal.terms)] = 0.0
    null_values = _one_for_each_term("null", null, normal.terms, default=0.0)

    problem = NormalProblem.standardised(normal.estimate, normal.covariance)
    fits = [solve_lasso(problem, penalty * weights / problem.scale) for penalty in grid]
    selected = np.array([fit.selected for fit in fits])
    numbers = {name: np.full(selected.shape, np.nan) for name in NUMBERS}
    for row, fit in enumerate(fits):
        if fit.selected.any():
            for name, values in selected_intervals(problem, fit, method, level, null_values).items():
                numbers[name][row, fit.selected] = values

    by_term = {
        **numbers,
        "mc_error": np.where(selected, 0.0, np.nan),
        "selected": selected,
        "in_model": selected.copy(),
        "coef": np.array([fit.coefficients for fit in fits]) / problem.scale,
    }
    is_empty = ~selected[:, weights > 0].any(-1) & (weights > 0).any()
    is_outside = (numbers["estimate"] < numbers["lower"]) | (numbers["estimate"] > numbers["upper"])
    variables: dict[str, Any] = {name: (("lam", "term"), values) for name, values in by_term.items()}
    variables["status"] = ("lam", np.where(is_empty, "nothing_selected", "ok").astype(object))
    variables["caution"] = ("lam", np.where(is_outside.any(-1), "outside_interval", "").astype(object))
    coordinates = labels(lam=grid, term=_term_labels(normal.terms))
    return labelled(variables, coordinates, {"method": method, "level": level})


def _read_lam(lam: ArrayLike) -> Floats:
    grid = read_numbers("lam", lam)
    if grid.ndim > 1 or not grid.size or (grid < 0).any():
        raise GtorchError(f"lam must be a number from 0 up, or a list of them; got {str(lam)[:80]}.")
    return np.unique(grid)[::-1].copy()


def _one_for_each_term(name: str, values: Any, terms: list[Any], default: float) -> Floats:
    if values is None:
        return np.full(len(terms), default)
    if read_numbers(name, list(values.values()) if isinstance(values, Mapping) else values).ndim == 0:
        return np.full(len(terms), float(values))
    by_term = read_by_term(name, values, terms, default)
    if by_term.ndim > 1:
        raise GtorchError(f"{name} needs one value for each term, but its shape is {by_term.shape}.")
    return by_term


def _term_labels(terms: list[Any]) -> Any:
    """Return numbers as integers, and the tuples of a MultiIndex whole, so that either can be selected and saved."""
    if all(isinstance(term, int) for term in terms):
        return np.array(terms)
    return np.fromiter(terms, dtype=object)
