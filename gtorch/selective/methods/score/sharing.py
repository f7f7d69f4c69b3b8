"""Which data sets share the work of `score`, in an audit or a study.

Each data set's work is written as if it were alone. The fits of working models, the efficient scores and the inversion
of the tests each go through `together`, so that one call serves all of the data sets that are waiting for it.
"""

from collections.abc import Callable, Hashable, Sequence
from itertools import accumulate, pairwise
from typing import TypeVar

from gtorch.likelihood.objective import Likelihood
from gtorch.optim.batched import together

# Shared fits carry every column that any of them needs. Up to these sizes of the design, the spare columns cost less
# than the separate operations would.
MAX_SHARED_PARAMETERS = 24
MAX_SHARED_NUMBERS = 2**17

Case = TypeVar("Case")
Result = TypeVar("Result")


def is_small(likelihood: Likelihood) -> bool:
    """Whether the time goes on the number of operations and not on their size, so that fewer are better."""
    design = likelihood.design
    size = likelihood.layout.size
    if size > MAX_SHARED_PARAMETERS or design.n_rows * size > MAX_SHARED_NUMBERS:
        return False
    return not (likelihood.is_costly or likelihood.groupings or design.sampled_batches)


def shared(
    function: Callable[[list[Case]], list[Result]], case: Case, likelihood: Likelihood, kind: Hashable = None
) -> Result:
    """Return the function's result for one data set's case. Small data sets of one shape and `kind` share a call."""
    if not is_small(likelihood):
        return function([case])[0]
    key = (function, kind, likelihood.layout, likelihood.n_individuals, likelihood.device)
    return together(key, function, [case])[0]


def consecutive_slices(lengths: Sequence[int]) -> list[slice]:
    """Return where parts of these lengths lie, once they have been concatenated."""
    return [slice(start, stop) for start, stop in pairwise([0, *accumulate(lengths)])]
