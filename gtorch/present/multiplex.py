"""The results of infections that were fitted separately, merged into one set of tables.

Each function takes a mapping from the infections' names. An infection's name goes before each of its terms.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from gtorch.names import for_infection
from gtorch.present.findings import Findings
from gtorch.present.statuses import any_succeeded


def _prefixed(result: xr.Dataset, infection: str, dim: str) -> xr.Dataset:
    """Put the infection's name before each label along a dimension."""
    labels = [for_infection(infection, label) for label in result[dim].values]
    return result.assign_coords({dim: np.array(labels, object)})


def by_term(results: Mapping[str, xr.Dataset]) -> xr.Dataset:
    """Concatenate the infections' datasets along `term`.

    A variable without that dimension is the first infection's, but the status is that of the first which succeeded.
    If the infections are at different λ, the attribute `each_lam` lists them.
    """
    datasets = [_prefixed(result, infection, "term") for infection, result in results.items()]
    shared = [name for name in datasets[0].data_vars if all(name in dataset.data_vars for dataset in datasets)]
    merged = xr.concat(
        [dataset[shared] for dataset in datasets], "term", data_vars="minimal", coords="minimal", compat="override"
    )
    succeeded = [dataset for dataset in datasets if any_succeeded(dataset)]
    if succeeded:
        merged["status"] = succeeded[0]["status"].variable

    is_whole_path = merged["lam"].ndim > 0
    if is_whole_path or len({float(dataset["lam"]) for dataset in datasets}) == 1:
        return merged
    lams = [f"{float(result['lam']):.4g} for {infection}" for infection, result in results.items()]
    return merged.assign_attrs(each_lam=" and ".join(lams))


def about(descriptions: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
    """Merge the descriptions of the infections' fits. The counts are those of the infection with the most tests."""
    infections = []
    term_groups = {}
    for infection, description in descriptions.items():
        n_positive = description["n_positive_tests"]
        infections.append(infection if n_positive is None else f"{infection} ({n_positive:,} positive tests)")
        for group, terms in description.get("groups", {}).items():
            term_groups[for_infection(infection, group)] = [for_infection(infection, term) for term in terms]
    most_tested = max(descriptions.values(), key=lambda description: description["n_tests"])
    return {
        **most_tested,
        "infections": f"{', '.join(infections)}, each alone",
        "n_positive_tests": None,
        "groups": term_groups,
        "se": _shared_or_listed(descriptions, "se"),
        "sp": _shared_or_listed(descriptions, "sp"),
        "algorithms": _shared_or_listed(descriptions, "algorithms", ". "),
    }


def _shared_or_listed(descriptions: Mapping[str, Mapping[str, Any]], key: str, separator: str = ", ") -> str:
    """Return a setting once if the infections share it, and otherwise after each infection's name."""
    settings = {infection: description.get(key, "") for infection, description in descriptions.items()}
    distinct = set(settings.values())
    if len(distinct) == 1:
        return distinct.pop()
    return separator.join(f"{infection} {setting}" for infection, setting in settings.items())


def together(findings: Mapping[str, Findings], warnings: Sequence[str]) -> Findings:
    """Merge the infections' findings. Sensitivity analyses and audits are left out: they take one infection."""
    parameters: list[xr.Dataset] = []
    tests: list[xr.Dataset] = []
    components: list[xr.Dataset] = []
    adjusted: list[xr.Dataset] = []
    for infection, part in findings.items():
        parameters += [_prefixed(result, infection, "parameter") for result in part.parameters]
        tests += [_prefixed(result, infection, "hypothesis") for result in part.tests]
        components += [_prefixed(result, infection, "grouping") for result in part.components]
        for result in part.adjusted:
            adjusted.append(result.assign_attrs(column=for_infection(infection, result.attrs["column"])))

    first = next(iter(findings.values()))
    intervals = [
        by_term({infection: part.intervals[lam_index] for infection, part in findings.items()})
        for lam_index in range(len(first.intervals))
    ]
    return replace(
        first,
        about=about({infection: part.about for infection, part in findings.items()}),
        intervals=intervals,
        parameters=parameters,
        tests=tests,
        components=components,
        adjusted=adjusted,
        varied=None,
        audits=[],
        warnings=list(warnings),
        parts=findings,
    )
