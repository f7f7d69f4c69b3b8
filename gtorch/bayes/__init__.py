"""Bayesian fits, by Pyro's NUTS on `PooledLikelihood`. They need the extra `bayes`."""

import warnings
from importlib.util import find_spec

from gtorch.errors import GtorchError

if not (find_spec("pyro") and find_spec("arviz")):
    raise GtorchError("Bayesian fits need Pyro and ArviZ. In gtorch's folder, run: pip install '.[bayes]'")

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "IProgress not found")  # about Pyro's progress bar, which stays off
    from gtorch.bayes.models import fit, prevalence

__all__ = ["fit", "prevalence"]
