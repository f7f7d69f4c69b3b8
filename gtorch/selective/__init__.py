"""Selective inference: confidence intervals and p-values that stay valid after the lasso.

A term that the lasso kept is more likely to be one whose estimate came out large by luck. Selective inference
conditions on the *selection event*: it compares a statistic only with the values that would have led to the same
selection. Those values are the *truncation set*. A normal statistic then has a *truncated normal* distribution, whose
distribution function is a *pivot*, and inverting the pivot gives an interval.

These names are public, and need no pooled data:

- `lasso_intervals`: the lasso and its selective intervals, from any estimate and its covariance.
- `polyhedral_limits`: the limits to which an event A x ≤ b truncates a contrast.
- `TruncatedNormal`: the distribution, with its p-values and intervals.

The modules are private. `standalone/` holds the names above, and the rest serve a fit:

- `contract.py`: `gtorch.Method`, which takes a `Selection` (`selection.py`) and gives a `MethodResult` (`method.py`).
  Those two are public too. `methods/` holds the built-in methods.
- `refit.py`, `covariance/` and `wald.py`: the normal approximation, before any conditioning.
- `polyhedron.py`: the truncation set given the terms and their signs, by the polyhedral lemma.
- `events/` and `truncation.py`: the truncation set for any signs, and through the choice of λ.
- `truncated_normal.py`: the pivot, and its inversion.
- `intervals.py`: `infer`, which runs a method. `pivots.py` turns its results into intervals.
- `firth.py` and `one_sided.py`: profile-likelihood intervals, for data with separation.
- `reference_distribution.py`: Student's t, for few clusters.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gtorch.selective.method import MethodResult
    from gtorch.selective.selection import Selection
    from gtorch.selective.standalone.dataset import lasso_intervals
    from gtorch.selective.standalone.distribution import TruncatedNormal
    from gtorch.selective.standalone.limits import polyhedral_limits

__all__ = ["MethodResult", "Selection", "TruncatedNormal", "lasso_intervals", "polyhedral_limits"]

# Names load on first use, so that a fit, which imports this package's other modules, does not pay for them.
_MODULE_OF_NAME = {
    "MethodResult": "method",
    "Selection": "selection",
    "TruncatedNormal": "standalone.distribution",
    "lasso_intervals": "standalone.dataset",
    "polyhedral_limits": "standalone.limits",
}


def _load(name: str) -> Any:
    """Import a public name."""
    if name not in _MODULE_OF_NAME:
        raise AttributeError(f"module 'gtorch.selective' has no attribute {name!r}")
    return getattr(import_module(f"gtorch.selective.{_MODULE_OF_NAME[name]}"), name)


# A type checker that saw `__getattr__` would accept any misspelt name.
if not TYPE_CHECKING:
    __getattr__ = _load


def __dir__() -> list[str]:
    return list(__all__)
