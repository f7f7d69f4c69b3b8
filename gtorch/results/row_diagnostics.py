"""The diagnostics of each λ alone, which a saved fit keeps beside its results for the whole path.

A result for the whole path says each thing once, of all the λ to which it applies. A loaded fit that takes one λ from
that result needs what would have been said of that λ alone, and has no data from which to work it out.
"""

import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, replace

import xarray as xr

from gtorch.diagnostics import Diagnostic, collect_diagnostics, from_attributes
from gtorch.errors import GtorchError
from gtorch.method_notes import plug_in_notes
from gtorch.regression.diagnostics import EXPLANATIONS
from gtorch.regression.request import IntervalOptions, PathPosition
from gtorch.results.store import ROW_DIAGNOSTICS, Key, ResultStore
from gtorch.results.view import PathView

# The results by λ, other than intervals. Each one's key holds its confidence level.
RESULTS_BY_LEVEL: dict[str, Callable[[PathView, float], xr.Dataset]] = {
    "parameters": PathView.protocol_parameters,
    "association": PathView.association,
    "components": PathView.variance_components,
}


def results_to_save(store: ResultStore) -> dict[str, xr.Dataset]:
    """Return the stored results by key. Those for the whole path gain the diagnostics of each row."""
    if store.regression_if_any is None:
        return store.stored
    scratch = replace(store, stored=dict(store.stored))  # the single rows' numbers need not be saved again
    results = dict(store.stored)
    for key_text, result in store.stored.items():
        key = json.loads(key_text)
        is_by_lam = next(iter(key)) in ("infer", *RESULTS_BY_LEVEL)
        # A plug-in's instance is not kept, so it cannot be run again.
        if not is_by_lam or "row" in key or plug_in_notes(result.attrs):
            continue
        by_row = []
        for row, may_have_any in enumerate(_may_have_any(result, store.path.sizes["lam"])):
            diagnostics = _of_row(PathView(scratch, PathPosition(row)), key) if may_have_any else []
            by_row.append([asdict(diagnostic) for diagnostic in diagnostics])
        results[key_text] = result.assign_attrs({ROW_DIAGNOSTICS: json.dumps(by_row, ensure_ascii=False)})
    return results


def _may_have_any(whole_path: xr.Dataset, n_rows: int) -> list[bool]:
    """Return whether each row may have diagnostics. Passing over the others keeps saving quick."""
    codes = {diagnostic.code for diagnostic in from_attributes(whole_path.attrs)}
    if "status" not in whole_path or "caution" not in whole_path:
        return [bool(codes)] * n_rows
    statuses = whole_path["status"].values
    cautions = whole_path["caution"].values
    is_ever_flagged = " ".join([*statuses, *cautions]).split()
    has_other_codes = bool(codes - EXPLANATIONS.keys() or codes - set(is_ever_flagged))
    return ((statuses != "ok") | (cautions != "") | has_other_codes).tolist()


def _of_row(view: PathView, key: Key) -> list[Diagnostic]:
    """Ask at one λ for the result that has this key, and return its diagnostics."""
    kind = next(iter(key))
    with collect_diagnostics() as diagnostics, suppress(GtorchError):
        if kind == "infer":
            level, covariance, contrasts, seed = key["options"]
            options = IntervalOptions(level=level, covariance=covariance, contrasts=contrasts, seed=seed)
            view.infer(options.using(key["infer"]))
        else:
            RESULTS_BY_LEVEL[kind](view, key[kind])
    return diagnostics
