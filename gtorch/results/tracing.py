"""A fit's trace, which is kept among its stored results so that it is saved with them."""

from typing import TYPE_CHECKING

import xarray as xr

from gtorch.errors import GtorchError
from gtorch.regression.trace import trace_dataset
from gtorch.results.store import Key, ResultStore

if TYPE_CHECKING:
    from matplotlib.axes import Axes

TRACE_KEY: Key = {"trace": True}


class NoTraceError(GtorchError, AttributeError):
    """The fit kept no trace. It is an `AttributeError` too, so that `hasattr` and `inspect` work on any fit."""


def store_trace(store: ResultStore) -> None:
    """Keep the trace of a path that has just been solved."""
    store.result(TRACE_KEY, trace_dataset)


def trace_of(store: ResultStore) -> xr.Dataset:
    """Return a copy of the trace."""
    for _, trace in store.results_of_kind("trace"):
        return trace.copy(deep=True)
    raise NoTraceError("This fit kept no trace. Fit again with trace=True (--trace).")


def plot_trace(store: ResultStore, variable: str, lam: float | None, ax: "Axes | None") -> "Axes":
    """Plot a variable of the trace, at one λ of the grid or else at all of them."""
    from gtorch.present import trace_plot

    row = None if lam is None else store.at(lam).row
    return trace_plot.plot_trace(trace_of(store), variable, row, ax)
