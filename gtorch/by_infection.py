"""Multiplex results: do some work for each infection, and join the results along the dimension `infection`."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from gtorch.diagnostics import Diagnostic, as_attributes, collect_diagnostics, from_attributes, issue
from gtorch.errors import GtorchError
from gtorch.names import for_infection

Result = TypeVar("Result")
Note = TypeVar("Note", str, Diagnostic)

# What stands for a missing value, by NumPy's kind of data type. Numbers take NaN.
BLANK_BY_KIND = {"b": False, "O": ""}


def for_each(names: Sequence[str], work: Callable[[str], Result]) -> dict[str, Result]:
    """Return `work(name)` for each name. Errors and diagnostics say which name they are about (see `attributed`)."""
    results = {}
    diagnostics_by_name = {}
    for name in names:
        with collect_diagnostics() as diagnostics:
            try:
                results[name] = work(name)
            except GtorchError as error:
                raise GtorchError(_about(name, str(error))) from error
        diagnostics_by_name[name] = diagnostics
    issue(attributed(diagnostics_by_name))
    return results


def attributed(notes_by_name: Mapping[str, Sequence[Note]]) -> list[Note]:
    """Merge the infections' diagnostics, or their texts, into one list.

    One that every infection gave appears once, as it is. Any other starts with its infection's name, and keeps its
    code.
    """
    shared = set.intersection(*(set(notes) for notes in notes_by_name.values()))
    merged = []
    for name, notes in notes_by_name.items():
        for note in notes:
            merged.append(note if note in shared else _about(name, note))
    return list(dict.fromkeys(merged))


def _about(name: str, note: Note) -> Note:
    if isinstance(note, Diagnostic):
        return replace(note, message=_about(name, note.message))
    return f"For {name!r}: {note}"


def along_infections(parts: Mapping[str, Any]) -> Any:
    """Join the infections' datasets, or their data arrays, along a new dimension `infection`.

    Where only some infections have a label, such as a term, the others get NaN, false or a blank there. Labels keep the
    order in which they first appear.
    """
    first = next(iter(parts.values()))
    if isinstance(first, xr.DataArray):
        datasets = {name: array.to_dataset(name="values") for name, array in parts.items()}
        return along_infections(datasets)["values"].rename(first.name)

    # Coordinates that describe a dimension without indexing it. Reindexing would leave holes in them.
    auxiliary = [name for name, coordinate in first.coords.items() if coordinate.dims and name not in first.indexes]
    aligned = _align([part.drop_vars(auxiliary) for part in parts.values()])
    joined = xr.concat(
        aligned, _infection_index(list(parts)), data_vars="all", coords="different", compat="equals", join="exact"
    )
    for name in auxiliary:
        dimensions = first[name].dims
        values = pd.concat([part[name].to_series() for part in parts.values()])
        values = values[~values.index.duplicated()].reindex(joined.indexes[dimensions[0]])
        joined = joined.assign_coords({name: (dimensions, values.to_numpy())})
    return joined.assign_attrs(_merged_attributes(parts))


def _infection_index(infections: Sequence[str]) -> pd.Index:
    return pd.Index(list(infections), object, name="infection")


def _align(datasets: list[xr.Dataset]) -> list[xr.Dataset]:
    """Give every dataset all the labels that any of them has."""
    first = datasets[0]
    if all(dataset.indexes[dim].equals(first.indexes[dim]) for dataset in datasets for dim in first.indexes):
        return datasets
    all_labels: dict[Hashable, Any] = {}
    for dim in first.indexes:
        all_labels[dim] = pd.unique(np.concatenate([dataset[dim].values for dataset in datasets]))
    blanks = {name: BLANK_BY_KIND.get(variable.dtype.kind, np.nan) for name, variable in first.data_vars.items()}
    return [dataset.reindex(all_labels, fill_value=blanks) for dataset in datasets]


def _merged_attributes(parts: Mapping[str, xr.Dataset]) -> dict[str, str]:
    """Return the attributes that may differ between infections: the tests' accuracy, and the diagnostics."""
    attributes = {}
    if len({part.attrs.get("accuracy") for part in parts.values()}) > 1:
        attributes["accuracy"] = ". ".join(for_infection(name, part.attrs["accuracy"]) for name, part in parts.items())
    diagnostics = attributed({name: from_attributes(part.attrs) for name, part in parts.items()})
    first = next(iter(parts.values()))
    for key, text in as_attributes(diagnostics).items():
        if key in first.attrs:
            attributes[key] = text
    return attributes


def unstacked(result: Any, infections: Sequence[str]) -> Any:
    """Split a joint fit's terms, such as "ct: age", into the dimensions `infection` and `term`.

    The result stays as it is unless the two infections have the same terms and there are no others, such as contrasts.
    """
    terms = result["term"].values.tolist() if "term" in result.dims else []
    prefixes = [for_infection(name, "") for name in infections]
    full_names = []
    short_names = []
    for prefix in prefixes:
        full_names.append([term for term in terms if term.startswith(prefix)])
        short_names.append([term.removeprefix(prefix) for term in full_names[-1]])
    shared_terms = short_names[0]
    if not shared_terms or shared_terms != short_names[1] or 2 * len(shared_terms) != len(terms):
        return result

    parts = [result.sel(term=names).assign_coords(term=np.array(shared_terms, object)) for names in full_names]
    index = _infection_index(infections)
    if isinstance(result, xr.DataArray):
        return xr.concat(parts, index)
    by_term = [name for name, variable in result.data_vars.items() if "term" in variable.dims]
    return xr.concat(parts, index, data_vars=by_term, coords="minimal", compat="override")
