"""The working of a fit in its store: each result's key, what a saved fit keeps of it, and the form that users get."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, replace
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from gtorch.diagnostics import as_attributes, record_diagnostics
from gtorch.errors import GtorchError
from gtorch.optim.solution import Status
from gtorch.regression.diagnostics import MEANINGS, warn_of_statuses
from gtorch.regression.model import FittedRegression
from gtorch.regression.request import IntervalOptions, PathPosition
from gtorch.regression.working.information import covariance_dataset, information_dataset, parameters_with_information
from gtorch.regression.working.polyhedron import polyhedron_dataset
from gtorch.regression.working.truncation import truncation_dataset
from gtorch.results.plug_in_results import require_known_methods, result_of_methods
from gtorch.results.store import Computation, Key
from gtorch.results.view import PathView
from gtorch.selective.method import InferenceRequest
from gtorch.selective.methods.registry import METHODS
from gtorch.selective.selection import Selection

# A saved fit keeps its working unasked only where a matrix by (lam, term, other_term) has at most this many entries.
# That is 50 values of λ with 36 terms, and holds the addition to a few megabytes.
MAX_SAVED_ENTRIES = 2**16
POLYHEDRAL_METHODS = ("shen", "polyhedral")
DEFAULT_METHODS = ("score", "hybrid")
DEFAULT_REQUEST = IntervalOptions()


def information(view: PathView) -> xr.Dataset:
    """Return Louis' terms, as `Choice.information` describes them."""
    stored = _result(view, "information()", {"information": None}, partial(information_dataset, rows=view.rows))
    stored["missing"] = stored["complete"] - stored["observed"]
    return view.squeezed(stored[["complete", "missing", "observed", "share_lost", "status"]])


def covariance(view: PathView, request: IntervalOptions) -> pd.DataFrame | xr.DataArray:
    """Return the refit's covariance, as `Choice.covariance` describes it."""
    key = {"covariance": request.covariance}
    row = view.position.row
    has_only_refit = not view.store.can_give(key, row) and view.store.can_give({"refit": row}, None)
    if has_only_refit and request.covariance == DEFAULT_REQUEST.covariance:
        # A file from before the working was saved has the coefficients' part, which predictions need.
        refit = view.refit()
        return _as_frame(refit["covariance"].values, refit["term"].values)

    compute = partial(covariance_dataset, rows=view.rows, estimator_name=request.covariance)
    stored = _result(view, "covariance()", key, compute)
    if row is None:
        return stored["refit_covariance"].rename("covariance").assign_attrs(stored.attrs)
    status = stored["status"].item()
    if Status[status.upper()] > Status.NOTHING_SELECTED:
        raise GtorchError(f"At λ = {view.lam:.4g}, {MEANINGS[status]}.")
    in_model = stored["in_model"].values[0]
    return _as_frame(stored["refit_covariance"].values[0][np.ix_(in_model, in_model)], stored["term"].values[in_model])


def _as_frame(matrix: np.ndarray, terms: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(matrix, pd.Index(list(terms), name="term"), pd.Index(list(terms), name="other_term"))


def polyhedron(view: PathView, request: IntervalOptions) -> xr.Dataset:
    """Return the polyhedron, as `Choice.polyhedron` describes it."""
    request = _for_one_method(view, request)
    (name,) = request.methods
    if name in METHODS and not METHODS[name].conditions_on_signs:
        raise GtorchError(
            f"The method {name!r} has no polyhedron, since it does not condition on the coefficients' signs. "
            "Use 'shen' or 'polyhedral', or `truncation` for its truncation sets."
        )

    def compute(regression: FittedRegression) -> xr.Dataset:
        (method,) = request.resolved()
        intervals = regression.infer(method, _inference_request(regression, view, request))
        if name not in METHODS and all(results[0].polyhedron is None for results in intervals.results):
            raise GtorchError(f"The method {name!r} has no polyhedron: its results leave `polyhedron` empty.")
        return polyhedron_dataset(regression, view.rows, intervals)

    key = {"polyhedron": name, "rule": _rule_fields(view, name)}
    stored = _result(view, f"polyhedron({name!r})", key, compute, request)
    stored = stored.isel(
        constraint=stored["b"].notnull().any("lam").values, term=stored["estimate"].notnull().any("lam").values
    )
    return view.squeezed(stored.assign_attrs(method=name))


def truncation_with_pivots(view: PathView, request: IntervalOptions) -> xr.Dataset:
    """Return a `truncation_dataset` for every term. It is by `lam` even in a view at one λ."""
    request = _for_one_method(view, request)
    (name,) = request.methods
    if name in METHODS and not METHODS[name].truncates:
        raise GtorchError(f"The method {name!r} does not condition on the selection, so it has no truncation set.")

    def compute(regression: FittedRegression) -> xr.Dataset:
        (method,) = request.resolved()
        inference_request = _inference_request(regression, view, request)
        return truncation_dataset(regression, method, inference_request, regression.infer(method, inference_request))

    key = {"truncation": name, "rule": _rule_fields(view, name), "options": (request.level, request.covariance)}
    stored = _result(view, f"truncation({name!r})", key, compute, request)
    n_intervals = max(1, int(stored["lower"].notnull().any(["lam", "term"]).sum()))
    stored = stored.isel(interval=slice(n_intervals)).reindex(term=view.store.path["term"].values)
    return stored.assign_attrs(method=name, level=request.level, covariance=view.covariance_used(request))


def truncation(view: PathView, request: IntervalOptions) -> xr.Dataset:
    """Return the truncation sets, as `Choice.truncation` describes them."""
    stored = truncation_with_pivots(view, request)
    names = ["lower", "upper", "statistic", "sd", "status"]
    if stored.attrs["method"] == "score":
        names.insert(-1, "trial_value")
    if (stored["noise_sd"] > 0).any():
        names.insert(-1, "noise_sd")
    return view.squeezed(stored[names])


def selection(view: PathView, request: IntervalOptions) -> Selection:
    """Return what an interval method would be given at this λ."""
    regression = view.store.regression
    status = Status(regression.path.status[view.row])
    if status > Status.NOTHING_SELECTED:
        raise GtorchError(f"At λ = {view.lam:.4g}, {MEANINGS[status.name.lower()]}.")
    return Selection(regression.selection, _inference_request(regression, view, request), view.row)


def store_default_working(views: list[PathView]) -> None:
    """Compute what a saved fit holds unasked. `views` are of the whole path, and then of the single λ that it keeps.

    A view that is too large is passed over. A single λ is taken from the whole path where that gives the same.
    """
    whole_path, *at_one_lambda = views
    store = whole_path.store
    if store.regression_if_any is None or store.recipe.infections:
        return

    def is_small(view: PathView) -> bool:
        return len(view.rows) * len(parameters_with_information(store.regression, view.rows)) ** 2 <= MAX_SAVED_ENTRIES

    default_methods: tuple[str, ...] = ("carve",) if store.about.get("randomize") else DEFAULT_METHODS
    if not whole_path.score_is_quick:
        default_methods = ()
    wanted: list[Callable[[], object]] = []
    for view in filter(is_small, [whole_path] if is_small(whole_path) else at_one_lambda):
        fixed = replace(view, position=PathPosition(view.position.row))
        wanted += [partial(information, fixed), partial(covariance, fixed, DEFAULT_REQUEST)]
        wanted += [partial(polyhedron, fixed, DEFAULT_REQUEST.using(name)) for name in POLYHEDRAL_METHODS]
        for name in (*POLYHEDRAL_METHODS, *default_methods):
            wanted.append(partial(truncation_with_pivots, fixed, DEFAULT_REQUEST.using(name)))
    for view in filter(is_small, at_one_lambda):
        if _rule_fields(view, "score"):
            for name in default_methods:
                wanted.append(partial(truncation_with_pivots, view, DEFAULT_REQUEST.using(name)))
    for compute in wanted:
        with suppress(GtorchError):
            compute()


def _for_one_method(view: PathView, request: IntervalOptions) -> IntervalOptions:
    """Return the request for the one method that was named, or else for the one that the summary leads with."""
    if len(request.methods) > 1:
        raise GtorchError("The working is of one method at a time. Name just one.")
    require_known_methods(view.store, request)
    return request.using(view.request_for_display(request).methods[0])


def _rule_fields(view: PathView, name: str) -> Key | None:
    """Return the rule that chose λ, unless it makes no difference. A saved result for the whole path then serves."""
    rule = view.position.rule
    if rule is None:
        return None
    is_ignored = name in POLYHEDRAL_METHODS or (name in METHODS and view.store.path.sizes["lam"] == 1)
    return None if is_ignored and not rule.is_cross_validation else asdict(rule)


def _inference_request(regression: FittedRegression, view: PathView, request: IntervalOptions) -> InferenceRequest:
    """Return the request that `infer` makes, so that the sets are followed just as far."""
    _, targets = regression.targets(None)
    estimator = regression.covariance(request.covariance)
    return InferenceRequest(view.rows, targets, request.level, estimator, view.position.rule, request.seed)


def _result(
    view: PathView, call: str, key: Key, compute: Computation, request: IntervalOptions = DEFAULT_REQUEST
) -> xr.Dataset:
    """Return a copy of a result by `lam`, and warn of any λ in view at which it failed. `call` names it in errors."""
    if not view.store.can_give(key, view.position.row):
        raise GtorchError(
            f"A loaded fit has no data, and this file does not hold {call} with these options at this λ. Files from "
            "earlier versions of gtorch hold none of the working. Fit again, and ask for it before saving."
        )
    with record_diagnostics() as diagnostics:
        stored = result_of_methods(view.store, request, key, compute, view.position.row).copy(deep=True)
        statuses = np.array([Status[name.upper()] for name in stored["status"].values])
        has_failed = statuses > Status.NOTHING_SELECTED
        warn_of_statuses(statuses[has_failed], stored["lam"].values[has_failed])
    return stored.assign_attrs(as_attributes(diagnostics))
