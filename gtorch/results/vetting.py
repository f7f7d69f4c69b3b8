"""Checking a saved fit as a stranger's file: it may point nowhere else, unpack to no more, and hold only a fit."""

import json
from typing import TypeVar

import h5py
import msgspec
import xarray as xr

from gtorch import method_notes
from gtorch.diagnostics import UNCODED, Diagnostic, as_attributes, from_attributes
from gtorch.errors import GtorchError
from gtorch.formula.design import Recipe
from gtorch.likelihood.links import get_link
from gtorch.optim.solution import Status
from gtorch.regression.metadata import FitMetadata
from gtorch.results.netcdf_groups import members_of
from gtorch.results.per_regression import PerRegression, one_regression, side_by_side
from gtorch.results.store import ROW_DIAGNOSTICS, ResultStore

Parsed = TypeVar("Parsed")
# The variables that a dataset must have, by their last dimension.
Schema = dict[str, tuple[str, ...]]

# Every variable that is in neither set holds numbers.
TEXT_VARIABLES = {
    *("status", "term_status", "caution", "term", "method", "parameter", "test", "hypothesis", "effect"),
    *("grouping", "cluster", "within", "label", "group", "value", "infection", "step"),
    *("other_term", "constraint"),
}
BOOLEAN_VARIABLES = {"selected", "in_model", "converged", "multiple_optima"}

ESTIMATES = ("estimate", "sd", "lower", "upper")
INTERVALS = (*ESTIMATES, "p_value", "mc_error", "selected", "in_model")
ADJUSTED_MEASURES = (
    *("prevalence", "prevalence_lower", "prevalence_upper"),
    *("risk_ratio", "risk_ratio_lower", "risk_ratio_upper"),
    *("risk_difference", "risk_difference_lower", "risk_difference_upper"),
)
PATH_SCHEMA: Schema = {
    "term": ("coef", "selected"),
    "lam": ("loglik", "aic", "bic", "converged", "multiple_optima", "status"),
}
# By the kind of result, which is the first entry of its key.
RESULT_SCHEMAS: dict[str, Schema] = {
    "infer": {"term": INTERVALS, "lam": ("status", "caution")},
    "vary": {"term": INTERVALS},
    "parameters": {"parameter": ESTIMATES},
    "test": {"hypothesis": ("statistic", "df", "p_value", "status")},
    "audit": {"effect": ("coverage", "coverage_mc_error", "width", "n_intervals"), "method": ("failed",)},
    "components": {"grouping": ("sd", "sd_error", "lower", "upper")},
    "effects": {"cluster": (*ESTIMATES, "within", "label")},
    "path_effects": {"cluster": ("estimate", "within", "label"), "grouping": ("sd",)},
    "prevalence": {"group": ("estimate", "lower", "upper")},
    "association": {"lam": (*ESTIMATES, "odds_ratio", "odds_ratio_lower", "odds_ratio_upper", "p_value")},
    "refit": {"term": ("estimate", "covariance")},
    "adjusted": {"value": ADJUSTED_MEASURES},
    "cv": {"lam": ("cv",)},
    "trace": {"lam": (), "iteration": ("objective", "kkt", "step"), "term": ("coef",)},
    "information": {"other_term": ("complete", "observed"), "term": ("share_lost",), "lam": ("status",)},
    "covariance": {"other_term": ("refit_covariance",), "term": ("in_model",), "lam": ("status",)},
    "polyhedron": {"term": ("A", "estimate"), "constraint": ("b",), "lam": ("status",)},
    "truncation": {
        "interval": ("lower", "upper"),
        "term": ("statistic", "sd", "trial_value", "limit_lower", "limit_upper"),
        "point": ("offset", "pivot"),
        "lam": ("status",),
    },
}
WORKING_KINDS = ("information", "covariance", "polyhedron", "truncation")
WORKING_DIMENSIONS = ("lam", "constraint", "term", "other_term", "interval", "point")


def _require(condition: object, problem: str) -> None:
    if not condition:
        raise GtorchError(problem)


def check_container(file: h5py.File, n_bytes: int) -> None:
    """Refuse what HDF5 allows but a fit never needs: links to other files, filters, and arrays that are not there."""
    declared_bytes = 0
    for name, member in members_of(file):
        arrays = members_of(member) if isinstance(member, h5py.Group) else [(name, member)]
        for _, array in arrays:
            _require(isinstance(array, h5py.Dataset), "its groups are nested")
            _require(not array.is_virtual and not array.external, "it takes values from another file")
            _require(array.id.get_create_plist().get_nfilters() == 0, "it is compressed")  # filters can be plug-ins
            declared_bytes += array.nbytes
    _require(declared_bytes <= n_bytes, "it declares more values than it holds")


def stores_in(groups: dict[str, xr.Dataset]) -> PerRegression[ResultStore]:
    """Check a file's groups, which are by name, and return the regressions that they make up."""
    infection_of_group = {name: group.attrs.pop("infection", None) for name, group in groups.items()}
    owners = infection_of_group.values()
    _require(all(isinstance(owner, str | None) for owner in owners), "its infections are not text")

    further_paths = [name for name in groups if name.startswith("/path")]
    path_names = ["/", *sorted(further_paths, key=lambda name: int(name.removeprefix("/path")))]
    infections = [infection_of_group[name] for name in path_names]
    are_named_if_several = (None in infections) == (len(infections) == 1)
    has_one_path_each = len(set(owners)) == len(set(infections)) == len(infections)
    _require(are_named_if_several and has_one_path_each, "its infections are mixed up")

    stores = {}
    for path_name, infection in zip(path_names, infections, strict=True):
        result_names = [name for name in groups if name not in path_names and infection_of_group[name] == infection]
        stores[infection] = _checked_store(groups[path_name], [groups[name] for name in result_names])
    return side_by_side(stores) if len(stores) > 1 else one_regression(stores[None])


def _checked_store(path: xr.Dataset, results: list[xr.Dataset]) -> ResultStore:
    about = _parse(path.attrs.pop("about"), FitMetadata)
    recipe = _parse(path.attrs.pop("recipe"), Recipe)
    del path.attrs["format_version"]
    _check_path(path, about, recipe)
    about["offset"] = recipe.offset or ""  # which earlier files hold only in the recipe

    diagnostics = _coded_diagnostics(path)
    if diagnostics is None:
        diagnostics = [Diagnostic(UNCODED, note) for note in about["notes"]]
    path.attrs.update(as_attributes(diagnostics))
    about["notes"] = [str(diagnostic) for diagnostic in diagnostics]

    stored = {result.attrs.pop("key"): result for result in results}
    for key, result in stored.items():
        kind = next(iter(json.loads(key)))
        _check_result(result, RESULT_SCHEMAS[kind], recipe)
        if kind in WORKING_KINDS:
            _check_working(result, 1 if "row" in json.loads(key) else path.sizes["lam"])
        if kind == "cv" and json.loads(key)["cv"]["name"] == "cv1se":
            _check_dataset(result, {"lam": ("cv", "standard_error")})
        if kind == "trace":
            _check_trace(result, path)
        if ROW_DIAGNOSTICS in result.attrs:
            by_row = _parse(result.attrs[ROW_DIAGNOSTICS], list[list[Diagnostic]])
            _require(len(by_row) == path.sizes["lam"], "its diagnostics by λ are misshapen")
        _parse(result.attrs.get(method_notes.ATTRIBUTE, "[]"), list[method_notes.MethodNote])
        diagnostics = _coded_diagnostics(result)
        result.attrs.update(as_attributes(from_attributes(result.attrs) if diagnostics is None else diagnostics))
    return ResultStore(path, about, recipe, regression_if_any=None, stored=stored)


def _coded_diagnostics(group: xr.Dataset) -> list[Diagnostic] | None:
    """Return a group's diagnostics, or None if it is from before format version 3 and has only their text."""
    if "diagnostics" not in group.attrs:
        return None
    _require(isinstance(group.attrs["diagnostics"], str), "its diagnostics are not text")
    return _parse(group.attrs["diagnostics"], list[Diagnostic])


def _check_path(path: xr.Dataset, about: FitMetadata, recipe: Recipe) -> None:
    _check_dataset(path, PATH_SCHEMA)
    if recipe.infections:
        _check_dataset(path, {"lam": ("log_odds_ratio",)})
    _require(path["coef"].dims == path["selected"].dims == ("lam", "term"), "its path is misshapen")
    _require(path.sizes["lam"] and path.attrs["evidence"] in ("exact", "sampled"), "it has no path")
    _require(path["term"].values.tolist() == recipe.all_terms, "its terms are not those of its recipe")
    _require(path.attrs["link"] == about["link"], "it names two links")
    get_link(about["link"])
    recipe.check()


def _check_result(result: xr.Dataset, schema: Schema, recipe: Recipe) -> None:
    _check_dataset(result, schema)
    _require(isinstance(result.attrs["warnings"], str), "a result's warnings are not text")
    if "covariance" in result:
        terms = result["term"].values
        fits_the_recipe = set(terms) <= set(recipe.all_terms) and result["covariance"].shape == (len(terms), len(terms))
        is_sound = fits_the_recipe and float(result.attrs["freedom"]) > 0 and "selection" in result.attrs
        _require(is_sound, "its refit is misshapen")
    if "grouping" in result.dims:
        _require(set(result["grouping"].values) == recipe.random.keys(), "its groupings are not those of its recipe")


def _check_working(result: xr.Dataset, n_rows: int) -> None:
    """Require each variable to be by λ and then by the dimensions in their usual order, and each status to be one."""
    for variable in result.data_vars.values():
        in_order = tuple(dimension for dimension in WORKING_DIMENSIONS if dimension in variable.dims)
        _require(variable.dims == in_order and variable.sizes.get("lam") == n_rows, "its working is misshapen")
    terms = result["term"].values.tolist()
    is_square = "other_term" not in result.dims or result["other_term"].values.tolist() == terms
    _require(is_square and len(set(terms)) == len(terms), "its working is misshapen")
    _require(set(result["status"].values) <= {status.name.lower() for status in Status}, "a status is unknown")


def _check_trace(trace: xr.Dataset, path: xr.Dataset) -> None:
    by_iteration = all(trace[name].dims == ("lam", "iteration") for name in ("objective", "kkt", "step"))
    _require(by_iteration and trace["coef"].dims == ("lam", "iteration", "term"), "its trace is misshapen")
    _require(all(trace.indexes[dim].equals(path.indexes[dim]) for dim in ("lam", "term")), "its trace is another fit's")


def _check_dataset(dataset: xr.Dataset, schema: Schema) -> None:
    """Require the schema's variables, and the right kind of value in every variable."""
    for dimension, names in schema.items():
        for name in (dimension, *names):
            is_present = name in dataset.variables and dataset.variables[name].dims[-1:] == (dimension,)
            _require(is_present, f"{name!r} is missing or misshapen")
    for key, variable in dataset.variables.items():
        _require(variable.dtype.kind in _allowed_dtype_kinds(str(key)), f"{key!r} holds the wrong kind of value")
        if variable.dtype.kind == "O":
            _require(all(isinstance(cell, str) for cell in variable.values.flat), "it holds objects")


def _allowed_dtype_kinds(name: str) -> str:
    """Return NumPy's codes for the kinds of value that a variable may hold."""
    if name in TEXT_VARIABLES:
        return "O"
    return "b" if name in BOOLEAN_VARIABLES else "fi"


def _parse(text: str, expected_type: type[Parsed]) -> Parsed:
    """Parse JSON, checking it against a type's annotations."""
    try:
        return msgspec.convert(json.loads(text), expected_type)
    except msgspec.ValidationError as error:
        raise GtorchError(str(error)) from error
