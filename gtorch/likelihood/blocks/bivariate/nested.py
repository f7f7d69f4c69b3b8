"""The exact marginal likelihood of two infections in nested pools, whose tests ask only whether any member has each.

A **node** is an individual or a pool. Its four states' weights, relative to that of "neither", are kept as three
numbers. The **hazard** h of an infection is log(1 + the weight of having only that one). The **association** x makes
the four weights sum to exp(h_A + h_B + x), and is 0 under independence. A pool's three numbers are the sums of its
children's. Its tests, with the likelihoods L₀ and L₁ for each infection if it is absent and if present, then give

    t = L₀ e⁻ʰ + L₁ (1 − e⁻ʰ),    h′ = log[1 + (L₁ / L₀)(eʰ − 1)]      for each infection, just as if it were alone,
    x′ = log[1 + (eˣ − 1)(L₁ / t)_A (L₁ / t)_B].

The pool hands h′ and x′ to its parent, and adds log t_A + log t_B + x′ − x to the block's ℓ.
The cost is O(nodes).
"""

import torch
from torch import Tensor

from gtorch.likelihood.assay_model import AssayModel
from gtorch.likelihood.blocks.algorithm import ClosedFormDerivatives
from gtorch.likelihood.blocks.bivariate.accuracy_derivatives import BivariateTreeDerivatives
from gtorch.likelihood.blocks.bivariate.nested_derivatives import MAX_EXPONENT, MIN_ASSOCIATION, BivariateDerivatives
from gtorch.likelihood.blocks.bivariate.states import BivariateAlgorithm
from gtorch.likelihood.blocks.estimated_accuracy import TreeDerivatives, WithEstimatedAccuracy
from gtorch.likelihood.blocks.nested import NestedPools
from gtorch.likelihood.blocks.pools import Nesting
from gtorch.likelihood.blocks.structure import BlockSubset

# A floor for log(L₀ / L₁) and log(L₁ / L₀), so that a perfect test's likelihoods can be divided by.
MIN_LOG_LIKELIHOOD_RATIO = -100.0


class BivariateNestedPools(BivariateAlgorithm, NestedPools):
    """The pass up the tree. The tree, and the choice of blocks, are those for one infection."""

    name = "nested pairs"
    needs_trial_run = False
    n_closed_form_parameters = 1  # the log odds ratio

    def __init__(self, model: AssayModel, subset: BlockSubset, nesting: Nesting) -> None:
        super().__init__(model, subset, nesting)
        self.footprint = 8 * self.n_cells

    def tables(self) -> Tensor:  # type: ignore[override]
        """Return `(3, infection, node)`: L₀ and L₁, each divided by the larger of the two, and the log of that."""
        return _scaled(self.factors.values())

    def closed_form(
        self, log_negative: Tensor, parameters: Tensor, weight: Tensor | None, results: Tensor | None
    ) -> ClosedFormDerivatives:
        if not self.model.estimated:
            return BivariateDerivatives(self, log_negative, parameters, weight, self.fixed_tables())

        def at_factors(log_factors: Tensor) -> TreeDerivatives:
            tables = _scaled(log_factors.transpose(0, 1))
            return BivariateTreeDerivatives(self, log_negative, parameters[:, -1:], weight, tables)

        return WithEstimatedAccuracy(self.factors, self.node_block.repeat(2), parameters[:, :-1], weight, at_factors)

    def sum_over_states(self, probabilities: tuple[Tensor, ...], tables: Tensor) -> Tensor:
        individual_table, *pool_tables = tables.split(self.node_counts, -1)
        terms, individual_messages = _test_individuals(probabilities, individual_table)
        log_marginal = terms.unflatten(-1, (-1, self.n_blocks)).sum(1)

        messages = individual_messages
        for level, table in zip(self.levels, pool_tables, strict=True):
            if_negative, if_positive, log_scale = table.unbind(1)
            hazard, association = level.sum_children(individual_messages, messages).split(2, 1)
            log_negative = -hazard.clamp(max=MAX_EXPONENT)
            association = association[:, 0].clamp(MIN_ASSOCIATION, MAX_EXPONENT)

            likelihood = if_negative * log_negative.exp() + if_positive * -log_negative.expm1()
            ratio_a, ratio_b = (if_positive / likelihood).unbind(1)
            new_association = (association.expm1() * ratio_a * ratio_b).log1p()
            terms = (likelihood.log() + log_scale).sum(1) + new_association - association
            log_marginal = log_marginal.index_add(-1, level.block, terms)
            if level is not self.levels[-1]:
                # This form does not divide by a e⁻ʰ, which can be too small for a second derivative.
                new_hazard = (if_positive / if_negative * (-log_negative).expm1()).log1p()
                messages = torch.cat([new_hazard, new_association[:, None]], 1)
        return log_marginal


def _scaled(log_factors: Tensor) -> Tensor:
    """From log L₀ and log L₁ `(2, ..., infection × node)` to the tables, `(3, ..., infection, node)`."""
    log_factors = log_factors.unflatten(-1, (2, -1))
    log_scale = log_factors.detach().amax(0, keepdim=True)
    return torch.cat([(log_factors - log_scale).clamp(min=MIN_LOG_LIKELIHOOD_RATIO).exp(), log_scale])


def _test_individuals(probabilities: tuple[Tensor, ...], table: Tensor) -> tuple[Tensor, Tensor]:
    """Weigh each individual's four states by its individual tests.

    Returns the log-probability of those tests `(point, individual)`, and h_A, h_B and x as `(point, 3, individual)`.
    """
    if_negative, if_positive, log_scale = table.unbind(1)
    without_a, without_b = if_negative.unbind(1)
    with_a, with_b = if_positive.unbind(1)
    neither, only_a, only_b, both = probabilities
    neither = neither * (without_a * without_b)
    only_a = only_a * (with_a * without_b)
    only_b = only_b * (without_a * with_b)
    both = both * (with_a * with_b)
    terms = (neither + only_a + only_b + both).log() + log_scale.sum(1)

    odds_a = only_a / neither
    odds_b = only_b / neither
    excess = (both / neither - odds_a * odds_b) / ((1 + odds_a) * (1 + odds_b))  # eˣ − 1
    return terms, torch.stack([odds_a, odds_b, excess], 1).log1p()
