"""Checking a saved fit as a stranger's file: it may point nowhere else, unpack to no more, and hold only a fit."""

import json
from collections.abc import Iterable
from typing import Any

import h5py
import msgspec
import xarray as xr

from gtorch.errors import GtorchError
from gtorch.formula.design import Recipe
from gtorch.likelihood.links import get_link
from gtorch.regression.metadata import FitMetadata
from gtorch.results.store import ResultStore

# Each variable's kind of value, as NumPy codes it. A variable not listed holds numbers.
KINDS = {
    **dict.fromkeys(("status", "caution", "term", "method", "parameter", "test", "hypothesis", "effect"), "O"),
    **dict.fromkeys(("grouping", "cluster", "within", "label", "group", "value", "infection"), "O"),
    **dict.fromkeys(("selected", "in_model", "converged", "multiple_optima"), "b"),
}
ESTIMATES = ("estimate", "sd", "lower", "upper")
INTERVALS = (*ESTIMATES, "p_value", "mc_error", "selected", "in_model")
# By the first word of a stored result's key: the variables that it must have, by their last dimension.
RESULTS: dict[str, dict[str, tuple[str, ...]]] = {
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
    "adjusted": {
        "value": tuple(
            name + end for name in ("prevalence", "risk_ratio", "risk_difference") for end in ("", "_lower", "_upper")
        )
    },
    "cv": {"lam": ("cv",)},
}
PATH = {"term": ("coef", "selected"), "lam": ("loglik", "aic", "bic", "converged", "multiple_optima", "status")}


def _require(holds: object, problem: str) -> None:
    if not holds:
        raise GtorchError(problem)


def check_container(file: h5py.File, n_bytes: int) -> None:
    """HDF5 can link to other files, load filters as plug-ins, and declare arrays that it does not hold."""
    declared = 0
    for item in _members(file):
        for own in _members(item) if isinstance(item, h5py.Group) else [item]:
            _require(isinstance(own, h5py.Dataset), "its groups are nested")
            _require(not own.is_virtual and not own.external, "it takes values from another file")
            _require(own.id.get_create_plist().get_nfilters() == 0, "it is compressed")
            declared += own.nbytes
    _require(declared <= n_bytes, "it declares more values than it holds")


def _members(group: h5py.Group) -> Iterable[Any]:
    for name in group:
        _require(isinstance(group.get(name, getlink=True), h5py.HardLink), "it links to somewhere else")
        yield group[name]


def _check_dataset(found: xr.Dataset, needed: dict[str, tuple[str, ...]]) -> None:
    for dim, names in needed.items():
        for name in (dim, *names):
            _require(name in found.variables and found[name].dims[-1:] == (dim,), f"{name!r} is missing or misshapen")
    for key, values in found.variables.items():
        _require(values.dtype.kind in KINDS.get(str(key), "fi"), f"{key!r} holds the wrong kind of value")
        _require(
            values.dtype.kind != "O" or all(isinstance(own, str) for own in values.values.flat), "it holds objects"
        )


def _typed(text: str, kind: Any) -> Any:
    try:
        return msgspec.convert(json.loads(text), kind)
    except msgspec.ValidationError as error:
        raise GtorchError(str(error)) from error


def parts_in(groups: dict[str, xr.Dataset]) -> dict[str, ResultStore]:
    owners = {name: own.attrs.pop("infection", "") for name, own in groups.items()}
    paths = ["/", *sorted((name for name in groups if name.startswith("/path")), key=lambda name: int(name[5:]))]
    _require(all(isinstance(own, str) for own in owners.values()), "its infections are not text")
    _require(
        len(set(owners.values())) == len({owners[name] for name in paths}) == len(paths), "its infections are mixed up"
    )
    return {
        owners[path]: _answers(
            groups[path], [groups[name] for name in groups if name not in paths and owners[name] == owners[path]]
        )
        for path in paths
    }


def _answers(path: xr.Dataset, results: list[xr.Dataset]) -> ResultStore:
    about, recipe = _typed(path.attrs.pop("about"), FitMetadata), _typed(path.attrs.pop("recipe"), Recipe)
    del path.attrs["format_version"]
    _check_dataset(path, PATH)
    _check_dataset(path, {"lam": ("log_odds_ratio",) * bool(recipe.infections)})
    _require(path["coef"].dims == path["selected"].dims == ("lam", "term"), "its path is misshapen")
    _require(path.sizes["lam"] and path.attrs["evidence"] in ("exact", "sampled"), "it has no path")
    _require(path["term"].values.tolist() == recipe.all_terms, "its terms are not those of its recipe")
    _require(path.attrs["link"] == about["link"], "it names two links")
    get_link(about["link"])
    recipe.check()
    stored = {result.attrs.pop("key"): result for result in results}
    for key, result in stored.items():
        _check_dataset(result, RESULTS[next(iter(json.loads(key)))])
        _require(isinstance(result.attrs["warnings"], str), "a result's warnings are not text")
        if "covariance" in result:
            own = result["term"].values
            sound = set(own) <= set(recipe.all_terms) and result["covariance"].shape == (len(own),) * 2
            _require(
                sound and float(result.attrs["freedom"]) > 0 and "selection" in result.attrs, "its refit is misshapen"
            )
        named = set(result["grouping"].values) if "grouping" in result.dims else recipe.random.keys()
        _require(named == recipe.random.keys(), "its groupings are not those of its recipe")
    return ResultStore(path, about, recipe, None, stored)
