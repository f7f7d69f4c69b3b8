"""The derivatives, in closed form, of the recursion in `bivariate/nested.py`.

Every node has three **inputs**, and hands its parent a **message** of three numbers: the hazards h′_A and h′_B, and
the association x′. A pool's inputs are the sums of its children's messages. An individual's inputs are its log odds of
each infection given that it lacks the other, and the log odds ratio. At both kinds of node,

    x′ = log[1 + (eˣ − 1) f_A f_B],

where x is the third input, and f is the slope of h′ in that infection's input. The slope of f there is f (1 − f).

One pass goes up the tree for the value, and one comes down for the gradient. The Hessian in θ is a sum over the nodes
of J H Jᵀ, where H is the node's 3 × 3 curvature in its inputs and J is the Jacobian of those in θ. The cost is
O(nodes). This is the innermost loop of a joint fit, so intermediate tensors are overwritten wherever they can be.
"""

from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from gtorch.likelihood.blocks.algorithm import ClosedFormDerivatives
from gtorch.likelihood.blocks.bivariate.states import (
    MAX_HAZARD,
    MAX_LOG_ODDS_RATIO,
    MIN_HAZARD,
    by_infection,
    state_probabilities,
)
from gtorch.likelihood.blocks.nested import NestedPools

# A ceiling for a pool's hazards and association, at which products of their exponentials do not yet overflow.
MAX_EXPONENT = 200.0
# A floor for a pool's association, at which eˣ − 1 can still be told from −1.
MIN_ASSOCIATION = -30.0

# A 3 × 3 matrix for each node, as rows of `(point, node)` tensors. Stacking them would copy.
Matrix = list[list[Tensor]]


class Nodes:
    """The nodes at one height of the tree.

    `hazard_slope` is f and `complement` is 1 − f, worked out without cancellation. Both are `(point, infection, node)`.
    `association` is x, `(point, node)`. `odds` are each infection's, given the results here and below and that the
    node lacks the other. An individual needs none, since its odds are f / (1 − f).
    """

    def __init__(
        self, hazard_slope: Tensor, complement: Tensor, association: Tensor, odds: Tensor | None = None
    ) -> None:
        self.odds = odds
        self.hazard_slope = hazard_slope
        self.complement = complement
        slope_product = hazard_slope[:, 0] * hazard_slope[:, 1]
        excess = association.expm1() * slope_product
        one_plus_excess = excess + 1
        self.new_association = excess.log1p()  # x′
        self.by_log_slope = excess.div_(one_plus_excess)  # ∂x′/∂log f
        self.by_association = slope_product.mul_(association.exp()).div_(one_plus_excess)  # ∂x′/∂x
        self.message_gradient: Tensor  # set on the way down

    @cached_property
    def chance_negative(self) -> Tensor:
        return self.complement if self.odds is None else (self.odds + 1).reciprocal_()

    @cached_property
    def chance_positive(self) -> Tensor:
        return self.hazard_slope if self.odds is None else self.odds * self.chance_negative

    def step_down(self, message_gradient: Tensor) -> Tensor:
        """Carry a gradient in the messages `(point, 3, node)` back to the inputs, and keep it for `curvature`."""
        self.message_gradient = message_gradient
        in_hazards = message_gradient[:, :2]
        in_association = message_gradient[:, 2:]
        through_association = in_association * self.by_log_slope[:, None]
        first_two = (in_hazards * self.hazard_slope).addcmul_(self.complement, through_association)
        return torch.cat([first_two, in_association * self.by_association[:, None]], 1)

    def jacobian(self) -> Matrix:
        """Return the Jacobian of the message in the inputs."""
        zero = torch.zeros_like(self.by_log_slope)
        slope_a, slope_b = self.hazard_slope.unbind(1)
        complement_a, complement_b = self.complement.unbind(1)
        return [
            [slope_a, zero, zero],
            [zero, slope_b, zero],
            [self.by_log_slope * complement_a, self.by_log_slope * complement_b, self.by_association],
        ]

    def curvature(self) -> Matrix:
        """Return the Hessians of the message's three numbers in the inputs, weighted by their gradient and summed."""
        in_hazards = self.message_gradient[:, :2]
        in_association = self.message_gradient[:, 2]
        remainder = 1 - self.by_log_slope
        first_order = in_association * self.by_log_slope
        second_order = self.complement * (first_order * remainder)[:, None]

        diagonal = (in_hazards - first_order[:, None]).mul_(self.hazard_slope).add_(second_order).mul_(self.complement)
        a_with_b = second_order[:, 0] * self.complement[:, 1]
        with_x = self.complement * (in_association * self.by_association * remainder)[:, None]
        x_with_x = in_association * self.by_association * (1 - self.by_association)
        return [
            [diagonal[:, 0], a_with_b, with_x[:, 0]],
            [a_with_b, diagonal[:, 1], with_x[:, 1]],
            [with_x[:, 0], with_x[:, 1], x_with_x],
        ]


class _Prior:
    """The individuals' distribution over the four states, before any test.

    It is an exponential family with the statistics (y_A, y_B, y_A y_B), whose natural parameters are an individual's
    three inputs. Tensors are `(point, individual)`, or `(point, infection, individual)`.
    """

    def __init__(self, log_negative: Tensor, log_odds_ratio: Tensor) -> None:
        neither, only_a, only_b, both = state_probabilities(log_negative, log_odds_ratio)
        self.neither = neither
        self.both = both
        self.only = torch.stack([only_a, only_b], 1)
        self.risk = self.only + both[:, None]
        p_negative = self.only.flip(1).add_(neither[:, None])

        # The Jacobian of the two log odds in the two log(1 − p) is minus the inverse of the statuses' covariance
        # matrix, times 1 − p. Its determinant is written as a sum of positive terms.
        concordant = neither * both
        discordant = only_a * only_b
        determinant = (concordant * (only_a + only_b)).addcmul_(discordant, neither + both)
        scaled = p_negative / determinant[:, None]
        same = (self.risk * p_negative).flip(1).mul_(scaled).neg_()
        covariance = concordant.sub_(discordant)
        cross = scaled.mul_(covariance[:, None])
        self.log_odds_a_slopes = torch.stack([same[:, 0], cross[:, 1]], 1)
        self.log_odds_b_slopes = torch.stack([cross[:, 0], same[:, 1]], 1)

    def times_jacobian(self, matrix: Matrix) -> Matrix:
        """Return `matrix` times the Jacobian of an individual's inputs in its two log(1 − p) and the log odds ratio."""
        rows = []
        for for_a, for_b, for_ratio in matrix:
            in_risks = (for_a[:, None] * self.log_odds_a_slopes).addcmul_(for_b[:, None], self.log_odds_b_slopes)
            rows.append([*in_risks.unbind(1), for_ratio.addcmul(self.both, in_risks.sum(1))])
        return rows


class BivariateDerivatives(ClosedFormDerivatives):
    """The two passes, at the log odds ratio `(point, 1)` and the algorithm's tables `(3, ..., infection, node)`."""

    is_diagonal = False

    def __init__(
        self,
        algorithm: NestedPools,
        log_negative: Tensor,
        log_odds_ratio: Tensor,
        weight: Tensor | None,
        tables: Tensor,
    ) -> None:
        self.levels = algorithm.levels
        n_lams = len(log_negative)
        n_blocks = algorithm.n_blocks
        block_weight = (log_negative.new_ones(n_blocks) if weight is None else weight).expand(n_lams, -1)
        self.weight = block_weight.repeat(1, algorithm.n_cells // n_blocks)  # by individual

        # What has been clamped has no derivative.
        by_individual = by_infection(log_negative)
        self.risk_is_free = (by_individual >= -MAX_HAZARD) & (by_individual <= -MIN_HAZARD)
        self.ratio_is_free = log_odds_ratio.abs() <= MAX_LOG_ODDS_RATIO

        self.prior = _Prior(by_individual, log_odds_ratio)
        self.nodes: list[Nodes] = []  # the individuals, and then each level's pools
        individual_table, *pool_tables = tables.split(algorithm.node_counts, -1)
        terms, individual_messages = self._test_individuals(log_odds_ratio, individual_table)
        self.log_marginal = terms.view(n_lams, -1, n_blocks).sum(1)
        messages = individual_messages
        for level, table in zip(self.levels, pool_tables, strict=True):
            terms, messages = self._test_pools(level.sum_children(individual_messages, messages), table)
            self.log_marginal.index_add_(-1, level.block, terms)
        self.log_marginal *= block_weight

        # In natural parameters, the score is the posterior mean of the statistics less their prior mean.
        self.posterior = self._pass_down(block_weight, algorithm.n_cells)
        residual = self.posterior[:, :2].addcmul(self.prior.risk, self.weight[:, None], value=-1)
        slope = residual[:, :1] * self.prior.log_odds_a_slopes + residual[:, 1:] * self.prior.log_odds_b_slopes
        self.slope = (slope * self.risk_is_free).view_as(log_negative)
        # The prior's P(both), moved by its regression on the two statuses to where their posterior means are.
        self.predicted_both = self.prior.both * (self.weight - slope.sum(1))
        ratio_slope = (self.posterior[:, 2] - self.predicted_both).view(n_lams, 1, -1, n_blocks).sum(2)
        self.parameter_slope = ratio_slope * self.ratio_is_free[..., None]

    def _test_individuals(self, log_odds_ratio: Tensor, table: Tensor) -> tuple[Tensor, Tensor]:
        """Return each individual's term of log L_b, and its message."""
        if_negative, if_positive, log_scale = table
        odds = (self.prior.only / self.prior.neither[:, None]).mul_(if_positive / if_negative)
        complement = (odds + 1).reciprocal_()
        nodes = Nodes(odds * complement, complement, log_odds_ratio.clamp(-MAX_LOG_ODDS_RATIO, MAX_LOG_ODDS_RATIO))
        self.nodes.append(nodes)
        messages = torch.cat([odds.log1p_(), nodes.new_association[:, None]], 1)
        log_neither = (self.prior.neither * if_negative.prod(-2)).log_()
        return log_neither.add_(messages.sum(1)).add_(log_scale.sum(-2)), messages

    def _test_pools(self, inputs: Tensor, table: Tensor) -> tuple[Tensor, Tensor]:
        """Return each pool's term of log L_b, and its message."""
        if_negative, if_positive, log_scale = table
        log_negative = inputs[:, :2].clamp(max=MAX_EXPONENT).neg_()
        association = inputs[:, 2].clamp(MIN_ASSOCIATION, MAX_EXPONENT)
        p_negative = log_negative.exp()
        joint_negative = if_negative * p_negative
        joint_positive = log_negative.expm1_().mul_(-if_positive)
        likelihood = joint_negative + joint_positive

        complement = p_negative.mul_(if_negative - if_positive).div_(likelihood)
        odds = joint_positive.div_(joint_negative)
        nodes = Nodes(if_positive / likelihood, complement, association, odds)
        self.nodes.append(nodes)
        terms = likelihood.log_().add_(log_scale).sum(1).add_(nodes.new_association).sub_(association)
        return terms, torch.cat([odds.log1p(), nodes.new_association[:, None]], 1)

    def _pass_down(self, block_weight: Tensor, n_cells: int) -> Tensor:
        """Return the posterior probabilities of A, of B and of both, times the weight: `(point, 3, individual)`.

        The pools' terms telescope, so that log L_b is the sum of the outermost nodes' messages, plus a term for each
        individual. The gradient in those messages is therefore the block's weight.
        """
        by_individual = self.weight[:, None].repeat(1, 3, 1)
        message_gradient = None
        for level, nodes in zip(reversed(self.levels), reversed(self.nodes[1:]), strict=True):
            if message_gradient is None:
                message_gradient = block_weight[:, None, level.block].expand(-1, 3, -1)
            input_gradient = nodes.step_down(message_gradient)
            flat = level.copy_to_units(input_gradient.flatten(0, 1), by_individual.flatten(0, 1), n_cells)
            by_individual = flat.view_as(by_individual)
            message_gradient = input_gradient.index_select(-1, level.pool_parent)
        return self.nodes[0].step_down(by_individual)

    def diagonal(self) -> Tensor:
        """Return the part that comes from the curvature of p in log(1 − p), which equals the slope."""
        return self.slope

    def add_remainder(self, total: Tensor, jacobian: Tensor) -> Tensor:
        n_columns = total.shape[-1]  # the log odds ratio comes after these
        risk_jacobians = (jacobian.unflatten(-1, (2, -1)) * self.risk_is_free[:, None]).unbind(2)

        *risk_rows, ratio_row = self._individual_curvature()
        total = pad(total, (0, 1, 0, 1))
        for risk_jacobian, row in zip(risk_jacobians, risk_rows, strict=True):
            total[:, :n_columns] += risk_jacobian @ self._row_in_theta(row, risk_jacobians).mT
        total[:, n_columns, :n_columns] = total[:, :n_columns, n_columns]
        total[:, n_columns, n_columns] = (ratio_row[2] * self.ratio_is_free).sum(-1)
        if not self.levels:
            return total

        # Carry the messages' Jacobians in θ up the tree: one `(point, parameter, node)` for each of the three numbers.
        message_rows = self.prior.times_jacobian(self.nodes[0].jacobian())
        individual_jacobians = [self._row_in_theta(row, risk_jacobians) for row in message_rows]
        message_jacobians = individual_jacobians
        for level, nodes in zip(self.levels, self.nodes[1:], strict=True):
            children = zip(individual_jacobians, message_jacobians, strict=True)
            input_jacobians = [level.sum_children(of_individuals, of_pools) for of_individuals, of_pools in children]
            for input_jacobian, row in zip(input_jacobians, nodes.curvature(), strict=True):
                total.baddbmm_(input_jacobian, _linear_combination(row, input_jacobians).mT)
            if level is not self.levels[-1]:
                message_jacobians = [_linear_combination(row, input_jacobians) for row in nodes.jacobian()]
        return total

    def _individual_curvature(self) -> Matrix:
        """Return each individual's curvature in its two log(1 − p) and the log odds ratio, less `diagonal`."""
        from_tests = self.nodes[0].curvature()
        from_prior = self._prior_curvature()
        in_inputs = [[from_tests[row][column] - from_prior[row][column] for column in range(3)] for row in range(3)]
        half_transformed = self.prior.times_jacobian(in_inputs)
        transposed = [list(column) for column in zip(*half_transformed, strict=True)]
        return self.prior.times_jacobian(transposed)

    def _prior_curvature(self) -> Matrix:
        """Return what the prior takes from the curvature in an individual's inputs.

        It is the prior covariance of (y_A, y_B, y_A y_B), moved to first order to the statuses' posterior means.
        """
        means = [*self.prior.risk.unbind(1), self.prior.both]
        moved_means = [*self.posterior[:, :2].unbind(1), self.predicted_both]
        shifts = [moved.addcmul(mean, self.weight, value=-1) for moved, mean in zip(moved_means, means, strict=True)]

        def entry(row: int, column: int) -> Tensor:
            # The product of two different statistics is always y_A y_B.
            mean_product = moved_means[row] if row == column else self.predicted_both
            return mean_product - means[row] * moved_means[column] - shifts[row] * means[column]

        return [[entry(row, column) for column in range(3)] for row in range(3)]

    def _row_in_theta(self, row: list[Tensor], risk_jacobians: tuple[Tensor, ...]) -> Tensor:
        """Carry a row over (log(1 − p_A), log(1 − p_B), log odds ratio) to θ, as `(point, parameter, individual)`."""
        for_a, for_b, for_ratio = row
        jacobian_a, jacobian_b = risk_jacobians
        n_lams, n_columns, n_individuals = jacobian_a.shape
        in_theta = jacobian_a.new_empty(n_lams, n_columns + 1, n_individuals)
        torch.mul(jacobian_a, for_a[:, None], out=in_theta[:, :n_columns]).addcmul_(jacobian_b, for_b[:, None])
        torch.mul(for_ratio, self.ratio_is_free, out=in_theta[:, n_columns])
        return in_theta


def _linear_combination(row: list[Tensor], jacobians: list[Tensor]) -> Tensor:
    """Return Σ_k row[k] · jacobians[k], from three `(point, node)` and three `(point, parameter, node)`."""
    total = jacobians[0] * row[0][:, None]
    total.addcmul_(jacobians[1], row[1][:, None])
    return total.addcmul_(jacobians[2], row[2][:, None])
