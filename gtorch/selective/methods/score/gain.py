"""How far the efficient score at a trial value moves, along the line that was drawn for the score at the centre.

The truncation set is found once, as changes in the score at the centre. If statuses are seen, a logistic model's score
changes by the same amount at every trial value. A pooled or imperfect test is different: its result counts for less
where the target's share in its probability is less, as when background positives hide a rare covariate's carriers.

Moving the result of a single binary test, whose probability is p, by δ adds δ s / (1 − p) to the score, where s is the
test's own score. The line has δ = Cov(result, U) / sd(U) at the centre. So U = aᵀ∇ℓ at a trial value μ has the *gain*

    g(μ) = Σ δ a(μ)ᵀs(μ) / (1 − p(μ)),    over its value at the centre.

The sum is U's *response*. `efficient_score.py` takes it in the same pass as U.
"""

import numpy as np
from torch import Tensor

from gtorch.arraytypes import Floats

# Far from the estimate a score can rest on other tests altogether, and its gain can vanish or change sign. It is kept
# within this factor of 1, so that its logarithm can be interpolated.
MAX_GAIN_FACTOR = 20


def result_covariances(terms_of_score: Tensor, observed: Tensor) -> Tensor:
    """Return Cov(result, U) = p aᵀs, from each test's term aᵀs and the probability p of its result: `(..., test)`."""
    return terms_of_score * observed


def response(central_covariances: Tensor, terms_of_score: Tensor, opposite: Tensor) -> Tensor:
    """Return how far U moves when each result moves by its covariance with U at the centre. `opposite` is 1 − p."""
    return (terms_of_score / opposite).mul_(central_covariances).sum(-1)


def log_gains(responses: Floats, central_responses: Floats) -> Floats:
    """Return log g."""
    return np.log(np.nan_to_num(responses / central_responses, nan=1.0).clip(1 / MAX_GAIN_FACTOR, MAX_GAIN_FACTOR))
