"""Regression on pooled testing data, with intervals that stay valid after the lasso."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gtorch.diagnostics import Diagnostic, GtorchWarning
from gtorch.errors import GtorchError
from gtorch.version import VERSION

if TYPE_CHECKING:
    from gtorch.data.pooled import PooledData
    from gtorch.io.reader import read_table
    from gtorch.lab import Lab
    from gtorch.likelihood.accuracy import Estimate
    from gtorch.likelihood.torch_module import PooledLikelihood
    from gtorch.present.export import write_table
    from gtorch.present.prevalence_plot import plot_prevalence
    from gtorch.present.report import report_prevalence
    from gtorch.prevalences.differences import prevalence_difference
    from gtorch.prevalences.prevalence import prevalence
    from gtorch.prevalences.vector_index import vector_index
    from gtorch.protocol import Protocol, Tests, get_protocol, list_protocols
    from gtorch.results.choice import Choice
    from gtorch.results.fit import Fit
    from gtorch.results.fitting import fit
    from gtorch.results.multiplex import PanelChoice, PanelFit, load
    from gtorch.study.simulation import SimulatedData, simulate

__version__ = VERSION
__all__ = [
    "Choice",
    "Diagnostic",
    "Estimate",
    "Fit",
    "GtorchError",
    "GtorchWarning",
    "Lab",
    "PanelChoice",
    "PanelFit",
    "PooledData",
    "PooledLikelihood",
    "Protocol",
    "SimulatedData",
    "Tests",
    "fit",
    "get_protocol",
    "list_protocols",
    "load",
    "plot_prevalence",
    "prevalence",
    "prevalence_difference",
    "read_table",
    "report_prevalence",
    "simulate",
    "vector_index",
    "write_table",
]

# Names load on first use, so that the command line can answer --help without importing torch.
_HOMES = {
    "data.pooled": ["PooledData"],
    "io.reader": ["read_table"],
    "prevalences.differences": ["prevalence_difference"],
    "prevalences.vector_index": ["vector_index"],
    "present.prevalence_plot": ["plot_prevalence"],
    "likelihood.torch_module": ["PooledLikelihood"],
    "present.report": ["report_prevalence"],
    "lab": ["Lab"],
    "likelihood.accuracy": ["Estimate"],
    "protocol": ["Protocol", "Tests", "get_protocol", "list_protocols"],
    "results.choice": ["Choice"],
    "present.export": ["write_table"],
    "results.fit": ["Fit"],
    "results.multiplex": ["PanelChoice", "PanelFit", "load"],
    "results.fitting": ["fit"],
    "prevalences.prevalence": ["prevalence"],
    "study.simulation": ["SimulatedData", "simulate"],
}
_MODULES = ["bayes", "datasets", "planning", "sklearn", "study", "testing"]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"gtorch.{name}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"gtorch.{home}"), name)
    raise AttributeError(f"module 'gtorch' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_MODULES]
