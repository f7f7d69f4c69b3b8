"""Running each interval method once while a fit is saved.

The intervals, their working and the diagnostics of each λ all start from the same run of a method. A fit does not keep
those runs, since they hold far more than their results do. Saving keeps them until it has finished.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field, fields, replace

import numpy as np

from gtorch.regression.model import FittedRegression
from gtorch.results.store import ResultStore
from gtorch.selective.contract import Method
from gtorch.selective.intervals import Intervals
from gtorch.selective.method import InferenceRequest
from gtorch.selective.methods.registry import METHODS
from gtorch.selective.methods.score.grid import projects_on_all_terms

# A run is kept only if its rows' covariance matrices have at most this many entries, which bounds the memory held.
MAX_KEPT_ENTRIES = 2**20


def remembering(store: ResultStore) -> ResultStore:
    """Return a store that adds to the same results, and that remembers each run of a method."""
    regression = store.regression_if_any
    if regression is None:
        return store
    parts = {part.name: getattr(regression, part.name) for part in fields(FittedRegression)}
    return replace(store, regression_if_any=_Remembering(**parts))


@dataclass(frozen=True)
class _Remembering(FittedRegression):
    """A solved regression, with the runs of gtorch's own methods so far."""

    _runs: dict[Hashable, Intervals] = field(default_factory=dict, init=False, repr=False)

    def infer(self, method: Method, request: InferenceRequest) -> Intervals:
        """Return a method's intervals from an earlier run, at these rows or along the whole path, or else run it."""
        n_entries = int((self.path.active[request.rows].sum(-1) ** 2).sum())
        if method.name not in METHODS or n_entries > MAX_KEPT_ENTRIES:
            return super().infer(method, request)
        whole_path = self._runs.get(_key(method, replace(request, rows=np.arange(len(self.path.lam)))))
        if whole_path is not None and len(request.rows) == 1 and self._rows_are_separate(request):
            return _at_row(whole_path, int(request.rows[0]))
        key = _key(method, request)
        if key not in self._runs:
            self._runs[key] = super().infer(method, request)
        return self._runs[key]

    def _rows_are_separate(self, request: InferenceRequest) -> bool:
        """Whether a row's intervals are the same alone as in the path.

        Degrees of freedom, and the terms that a score is projected on, can depend on all of the models in a request.
        """
        is_normal = request.covariance.assumes_independent_blocks and not self.likelihood.groupings
        return is_normal and projects_on_all_terms(self.likelihood)


def _key(method: Method, request: InferenceRequest) -> Hashable:
    targets = request.targets
    of_targets = (targets.names, hash(targets.weights.tobytes()))
    options = (request.level, request.covariance.name, request.rule, request.seed, request.p_values)
    return method.name, tuple(request.rows.tolist()), of_targets, options


def _at_row(whole_path: Intervals, row: int) -> Intervals:
    return Intervals(
        numbers={name: values[[row]] for name, values in whole_path.numbers.items()},
        status=whole_path.status[[row]],
        model=whole_path.model[[row]],
        at_boundary=whole_path.at_boundary[[row]],
        separations=[whole_path.separations[row]],
        degrees_of_freedom=whole_path.degrees_of_freedom[[row]],
        results=[whole_path.results[row]],
    )
