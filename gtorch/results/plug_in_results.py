"""Keeping the results of plug-in methods.

A plug-in's name does not fix its numbers: its settings, and in a notebook its code, can change. So a fit with its data
runs a plug-in every time, and keeps only the latest result for saving. A loaded fit gives that result, by name, and
imports nothing.
"""

import xarray as xr

from gtorch.errors import GtorchError
from gtorch.method_notes import notes_as_attributes, plug_in_notes
from gtorch.regression.request import IntervalOptions
from gtorch.results.store import Computation, Key, ResultStore
from gtorch.selective.contract import note_of, settings_of
from gtorch.selective.methods.registry import METHODS, require_installed


def names_a_plug_in(request: IntervalOptions) -> bool:
    return any(name not in METHODS for name in request.methods)


def require_known_methods(store: ResultStore, request: IntervalOptions) -> None:
    """Refuse a misspelt name before any method is run."""
    saved = []
    if store.regression_if_any is None:
        saved = [name for result in store.stored.values() for name in plug_in_notes(result.attrs)]
    for name in request.methods:
        if name not in saved and request.instance(name) is None:
            require_installed(name, also_known=saved)


def result_of_methods(
    store: ResultStore, request: IntervalOptions, key: Key, compute: Computation, row: int | None = None
) -> xr.Dataset:
    """As `ResultStore.result`, for one that the request's methods make."""
    if not names_a_plug_in(request):
        return store.result(key, compute, row)

    if store.regression_if_any is not None:
        notes = [note_of(method) for method in request.resolved() if method.name not in METHODS]
        store.forget(key, row)
        return store.result(key, lambda regression: compute(regression).assign_attrs(notes_as_attributes(notes)), row)

    result = store.result(key, compute, row)
    for name, note in plug_in_notes(result.attrs).items():
        instance = request.instance(name)
        if instance is not None and settings_of(instance) != note.settings:
            raise GtorchError(
                f"The saved results of the method {name!r} were made with other settings ({note.settings}), and a "
                "loaded fit has no data. Ask for them by name, or fit again."
            )
    return result
