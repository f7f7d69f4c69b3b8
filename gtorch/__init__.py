"""Regression on pooled testing data, with intervals that stay valid after the lasso."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gtorch.errors import GtorchError, GtorchWarning
from gtorch.version import VERSION

if TYPE_CHECKING:
    from gtorch.analysis.comparisons import prevalence_difference
    from gtorch.analysis.module import PooledLikelihood
    from gtorch.analysis.prevalence import prevalence
    from gtorch.analysis.vector_index import vector_index
    from gtorch.data.pooled import PooledData
    from gtorch.lab import Lab
    from gtorch.latent.accuracy import Estimate
    from gtorch.present.export import write_table
    from gtorch.present.prevalence_plot import plot_prevalence
    from gtorch.present.report import report_prevalence
    from gtorch.protocol import Protocol, Tests, get_protocol, list_protocols
    from gtorch.reading.reader import read_table
    from gtorch.results.choice import Choice
    from gtorch.results.fit import Fit
    from gtorch.results.fitting import fit
    from gtorch.results.panel import PanelChoice, PanelFit, load
    from gtorch.study.simulation import SimulatedData, simulate

__version__ = VERSION
__all__ = [
    "Choice",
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
    "reading.reader": ["read_table"],
    "analysis.comparisons": ["prevalence_difference"],
    "analysis.vector_index": ["vector_index"],
    "present.prevalence_plot": ["plot_prevalence"],
    "analysis.module": ["PooledLikelihood"],
    "present.report": ["report_prevalence"],
    "lab": ["Lab"],
    "latent.accuracy": ["Estimate"],
    "protocol": ["Protocol", "Tests", "get_protocol", "list_protocols"],
    "results.choice": ["Choice"],
    "present.export": ["write_table"],
    "results.fit": ["Fit"],
    "results.panel": ["PanelChoice", "PanelFit", "load"],
    "results.fitting": ["fit"],
    "analysis.prevalence": ["prevalence"],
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
