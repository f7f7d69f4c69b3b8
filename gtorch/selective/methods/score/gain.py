"""How far the efficient score at a trial value moves, along the line that was drawn for the score at the centre.

The truncation set is found once, as changes in the score at the centre. If statuses are seen, a logistic model's score
changes by the same amount at every trial value. A pooled or imperfect test is different: its result counts for less
where the target's share in its probability is less, as when background positives hide a rare covariate's carriers.

Moving the result of a single binary test, whose probability is p, by δ adds δ s / (1 − p) to the score, where s is the
test's own score. The line has δ = Cov(result, U) / sd(U) at the centre. So U = aᵀ∇ℓ at a trial value μ has the *gain*

    g(μ) = Σ δ a(μ)ᵀs(μ) / (1 − p(μ)),    over its value at the centre.
"""

import numpy as np

from gtorch.arraytypes import Floats
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.likelihood.objective import Likelihood
from gtorch.likelihood.scores import scores_by_block
from gtorch.selective.methods.score.efficient_score import MAX_BATCH_NUMBERS, binary_probabilities

# Far from the estimate a score can rest on other tests altogether, and its gain can vanish or change sign. It is kept
# within this factor of 1, so that its logarithm can be interpolated.
MAX_GAIN_FACTOR = 20


def log_gains(
    likelihood: Likelihood, *, theta: Floats, direction: Floats, central_theta: Floats, central_direction: Floats
) -> Floats:
    """Return log g for each point, from its fit and its a, and those at its centre. All are `(point, parameter)`."""
    batch_size = max(1, MAX_BATCH_NUMBERS // (likelihood.design.n_rows * likelihood.layout.size))
    gains = np.empty(len(theta))
    for start in range(0, len(theta), batch_size):
        batch = slice(start, start + batch_size)
        covariances, central_weights = _by_test(likelihood, central_theta[batch], central_direction[batch])
        _, weights = _by_test(likelihood, theta[batch], direction[batch])
        gains[batch] = (covariances * weights).sum(-1) / (covariances * central_weights).sum(-1)
    return np.log(np.nan_to_num(gains, nan=1.0).clip(1 / MAX_GAIN_FACTOR, MAX_GAIN_FACTOR))


def _by_test(likelihood: Likelihood, theta: Floats, direction: Floats) -> tuple[Floats, Floats]:
    """Return Cov(result, U) = p aᵀs, and the result's weight in U, aᵀs / (1 − p). Both are `(point, test)`."""
    distinct, of_point = np.unique(theta, axis=0, return_inverse=True)  # many points share a centre
    block_loglik, block_scores = map(to_array, scores_by_block(likelihood, to_tensor(distinct, likelihood.device)))
    observed, opposite = binary_probabilities(block_loglik[of_point])
    terms_of_score = (direction[:, None] @ block_scores[of_point])[:, 0]
    return observed * terms_of_score, terms_of_score / opposite
