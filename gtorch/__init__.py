"""Group (pooled) testing data: prevalence, and lasso regression with selective inference."""

from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any

from gtorch.diagnostics import Diagnostic, GtorchWarning
from gtorch.errors import GtorchError
from gtorch.present.spelling import spell_out_on_standard_streams
from gtorch.version import VERSION

if TYPE_CHECKING:
    from gtorch import bayes as bayes
    from gtorch import datasets as datasets
    from gtorch import planning as planning
    from gtorch import selective as selective
    from gtorch import sklearn as sklearn
    from gtorch import study as study
    from gtorch import testing as testing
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
    from gtorch.selective.contract import Method
    from gtorch.study.simulation import SimulatedData, simulate

# Warnings, errors and datasets' attributes hold symbols such as λ, which a redirect on Windows could not print.
spell_out_on_standard_streams()

__version__ = VERSION
__all__ = [
    "Choice",
    "Diagnostic",
    "Estimate",
    "Fit",
    "GtorchError",
    "GtorchWarning",
    "Lab",
    "Method",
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
_MODULE_OF_NAME = {
    "Choice": "results.choice",
    "Estimate": "likelihood.accuracy",
    "Fit": "results.fit",
    "Lab": "lab",
    "Method": "selective.contract",
    "PanelChoice": "results.multiplex",
    "PanelFit": "results.multiplex",
    "PooledData": "data.pooled",
    "PooledLikelihood": "likelihood.torch_module",
    "Protocol": "protocol",
    "SimulatedData": "study.simulation",
    "Tests": "protocol",
    "fit": "results.fitting",
    "get_protocol": "protocol",
    "list_protocols": "protocol",
    "load": "results.multiplex",
    "plot_prevalence": "present.prevalence_plot",
    "prevalence": "prevalences.prevalence",
    "prevalence_difference": "prevalences.differences",
    "read_table": "io.reader",
    "report_prevalence": "present.report",
    "simulate": "study.simulation",
    "vector_index": "prevalences.vector_index",
    "write_table": "present.export",
}
_SUBMODULES = ("bayes", "datasets", "planning", "selective", "sklearn", "study", "testing")


class _MissingExtraError(GtorchError, AttributeError):
    """A submodule needs an optional extra that is not installed.

    It is an `AttributeError` too, so that `hasattr`, `help` and `inspect.getmembers` pass over that submodule.
    """


def _import_submodule(name: str) -> ModuleType:
    try:
        return import_module(f"gtorch.{name}")
    except GtorchError as error:
        raise _MissingExtraError(str(error)) from error.__cause__


def _load(name: str) -> Any:
    """Import a public name or a submodule."""
    if name in _SUBMODULES:
        return _import_submodule(name)
    if name in _MODULE_OF_NAME:
        module = import_module(f"gtorch.{_MODULE_OF_NAME[name]}")
        return getattr(module, name)
    raise AttributeError(f"module 'gtorch' has no attribute {name!r}")


# A type checker that saw `__getattr__` would accept any misspelt name.
if not TYPE_CHECKING:
    __getattr__ = _load


def __dir__() -> list[str]:
    return [*__all__, *_SUBMODULES]
