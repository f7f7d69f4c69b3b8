"""The arguments of `gtorch.fit` as Python source, so that a report can give a call that repeats the fit."""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import fields
from numbers import Integral, Real

import numpy as np
import torch

from gtorch.formula.design import Recipe
from gtorch.likelihood.accuracy import Estimate
from gtorch.protocol import Protocol, options_of
from gtorch.regression.options import FitOptions

# A protocol whose call is longer than this, as with a design matrix, would swamp a report.
MAX_PROTOCOL_CHARACTERS = 500


def fit_arguments(options: FitOptions, recipe: Recipe) -> str:
    """Return the covariates, and every other option that is not at its default, as they would be typed.

    An object that cannot be written out is named after its argument, as in `protocol=protocol`.
    """
    covariates = options.covariates
    if covariates is None:
        covariates = recipe.formula or list(recipe.levels)
    arguments = []
    for option in fields(FitOptions):
        source = as_source(covariates if option.name == "covariates" else getattr(options, option.name))
        if source != as_source(option.default):
            arguments.append(f"{option.name}={source or option.name}")
    return ", ".join(arguments)


def as_source(value: object) -> str | None:
    """Return an expression that gives this value, with every digit, or None if there is no plain one."""
    if isinstance(value, Protocol):
        return _protocol_source(value)
    if isinstance(value, Estimate):
        return f"gtorch.{value!r}"
    if isinstance(value, str | torch.device):
        return repr(str(value))
    if value is None or isinstance(value, bool):
        return repr(value)
    if isinstance(value, Integral):
        return repr(int(value))
    if isinstance(value, Real):
        return repr(float(value)) if np.isfinite(float(value)) else f"float('{value}')"
    if hasattr(value, "tolist"):
        return as_source(value.tolist())
    if isinstance(value, Mapping):
        entries = {as_source(key): as_source(entry) for key, entry in value.items()}
        if None in entries or None in entries.values():
            return None
        return "{" + ", ".join(f"{key}: {entry}" for key, entry in entries.items()) + "}"
    if isinstance(value, Sequence):
        elements = [as_source(element) for element in value]
        return None if None in elements else f"[{', '.join(map(str, elements))}]"
    return None


def _protocol_source(protocol: Protocol) -> str | None:
    """Return a protocol's call, if it keeps each of its arguments as a plain attribute of the same name."""
    protocol_class = type(protocol)
    arguments = []
    for parameter in options_of(protocol_class):
        source = as_source(vars(protocol)[parameter.name]) if parameter.name in vars(protocol) else None
        if source is None:
            return None
        if source != as_source(parameter.default):
            arguments.append(f"{parameter.name}={source}")
    name = protocol_class.__name__
    package = protocol_class.__module__.partition(".")[0]
    if package != "__main__" and getattr(sys.modules.get(package), name, None) is protocol_class:
        name = f"{package}.{name}"
    call = f"{name}({', '.join(arguments)})"
    return call if len(call) <= MAX_PROTOCOL_CHARACTERS else None
