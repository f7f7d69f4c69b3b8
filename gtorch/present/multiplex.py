"""Several infections' results in one table, with each infection's name before its terms."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from gtorch.names import for_infection
from gtorch.present.findings import Findings


def _named(result: xr.Dataset, name: str, dim: str) -> xr.Dataset:
    return result.assign_coords({dim: np.array([for_infection(name, own) for own in result[dim].values], object)})


def by_term(parts: Mapping[str, xr.Dataset]) -> xr.Dataset:
    """What is not by term is the first sound infection's."""
    named = [_named(own, name, "term") for name, own in parts.items()]
    shared = set.intersection(*(set(own.data_vars) for own in named))
    whole = xr.concat(
        [own[[name for name in own if name in shared]] for own in named], "term", "minimal", "minimal", "override"
    )
    sound = (own["status"] for own in named if np.isin(own["status"].values, ("ok", "nothing_selected")).any())
    whole["status"] = next(sound, whole["status"]).variable
    if whole["lam"].ndim or len({float(own["lam"]) for own in named}) == 1:
        return whole
    return whole.assign_attrs(
        each_lam=" and ".join(f"{float(own['lam']):.4g} for {name}" for name, own in parts.items())
    )


def about(parts: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
    def each(key: str) -> str:
        values = {name: own[key] for name, own in parts.items()}
        return (
            next(iter(values.values()))
            if len(set(values.values())) == 1
            else ", ".join(f"{name} {own}" for name, own in values.items())
        )

    counts = [
        f"{name} ({own['n_positive_tests']:,} positive tests)" if own["n_positive_tests"] is not None else name
        for name, own in parts.items()
    ]
    groups = {
        for_infection(name, group): [for_infection(name, term) for term in terms]
        for name, own in parts.items()
        for group, terms in own.get("groups", {}).items()
    }
    changes = {"infections": f"{', '.join(counts)}, each alone", "n_positive_tests": None, "groups": groups}
    return {**max(parts.values(), key=lambda own: own["n_tests"]), **changes, "se": each("se"), "sp": each("sp")}


def together(parts: Mapping[str, Findings], warnings: Sequence[str]) -> Findings:
    def named(kind: str, dim: str) -> list[xr.Dataset]:
        return [_named(result, name, dim) for name, own in parts.items() for result in getattr(own, kind)]

    first = next(iter(parts.values()))
    return replace(
        first,
        about=about({name: own.about for name, own in parts.items()}),
        intervals=[
            by_term({name: own.intervals[place] for name, own in parts.items()})
            for place in range(len(first.intervals))
        ],
        parameters=named("parameters", "parameter"),
        tests=named("tests", "hypothesis"),
        components=named("components", "grouping"),
        adjusted=[
            result.assign_attrs(column=for_infection(name, result.attrs["column"]))
            for name, own in parts.items()
            for result in own.adjusted
        ],
        varied=None,
        audits=[],
        warnings=list(warnings),
        parts=parts,
    )
