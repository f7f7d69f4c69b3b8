"""Which algorithms made a fit, in words: its solver, its sums over the latent statuses, and its derivatives."""

from collections import Counter

from gtorch.likelihood.firth import FirthObjective
from gtorch.likelihood.louis import has_closed_form
from gtorch.likelihood.marginal import marginal_of
from gtorch.likelihood.objective import Likelihood
from gtorch.likelihood.random_effects.laplace import Laplace
from gtorch.regression.model import FittedRegression

# By `BlockAlgorithm.name`. An algorithm that is not here goes by that name.
MARGINALISATION_IN_WORDS = {
    "nested": "the recursion for nested pools",
    "nested counts": "the recursion for counts in nested pools",
    "nested pairs": "the recursion for two infections in nested pools",
    "enumerated pairs": "enumeration for two infections",
    "binomial": "a binomial sum",
    "array": "the sweep for arrays",
    "elimination": "variable elimination",
    "sampling": "Gibbs sampling",
}


def blocks_by_algorithm(likelihood: Likelihood) -> dict[str, int]:
    """Return how many blocks each marginalisation algorithm takes."""
    n_blocks: Counter[str] = Counter()
    for batch in likelihood.design.batches:
        n_blocks[batch.plan.algorithm.name] += len(batch.plan.blocks)
    return dict(n_blocks)


def describe_algorithms(regression: FittedRegression) -> str:
    """Return what solved the path."""
    if not regression.path.solved_by:
        return "none, as there was nothing to fit"
    likelihood = regression.likelihood
    marginalisation = _describe_marginalisation(likelihood)
    return f"{regression.path.solved_by}; likelihood by {marginalisation}; derivatives {_derivatives(likelihood)}"


def _describe_marginalisation(likelihood: Likelihood) -> str:
    n_blocks = {
        MARGINALISATION_IN_WORDS.get(name, name): count for name, count in blocks_by_algorithm(likelihood).items()
    }
    if len(n_blocks) == 1:
        return next(iter(n_blocks))
    return " and ".join(f"{name} ({count:,} of the blocks)" for name, count in n_blocks.items())


def _derivatives(likelihood: Likelihood) -> str:
    """Say how they are taken. Autograd may serve only a link, a validation study or Firth's penalty."""
    if isinstance(likelihood, Laplace) or not any(has_closed_form(batch) for batch in likelihood.design.batches):
        return "by autograd"
    if marginal_of(likelihood).in_closed_form and not isinstance(likelihood, FirthObjective):
        return "in closed form"
    return "partly in closed form and partly by autograd"
