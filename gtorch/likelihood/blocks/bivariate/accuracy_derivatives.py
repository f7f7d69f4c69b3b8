"""The derivatives of the recursion for two infections in its tables, which estimated accuracies need.

Let r be a node's log(L₁ / L₀) for one infection, and q the probability that it has that infection given its own results
and those below, if it lacks the other. In the notation of `nested_derivatives.py`, with h the node's input,

    dh′ = f dh + q dr,    d log f = (1 − f) dh + (1 − q) dr,    dq = (1 − q) dh′.

For an individual, q is f. One pass carries these changes up the tree, and one carries the gradient's changes down.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from gtorch.likelihood.blocks.bivariate.nested_derivatives import BivariateDerivatives, Nodes
from gtorch.likelihood.blocks.estimated_accuracy import SlopeChanges, TreeDerivatives


class _Change(NamedTuple):
    """The changes at one height, each `(direction, point, infection or 1, node)`."""

    hazard: Tensor  # dh′
    association: Tensor  # dx′
    log_slope: Tensor  # d log f
    log_by_association: Tensor  # d log(∂x′/∂x)


class BivariateTreeDerivatives(BivariateDerivatives, TreeDerivatives):
    """The closed form at tables `(3, point, infection, node)`."""

    def node_posterior(self) -> Tensor:
        by_height = []
        for nodes in self.nodes:
            through_association = nodes.message_gradient[:, 2:] * nodes.by_log_slope[:, None]
            by_height.append(through_association.lerp(nodes.message_gradient[:, :2], nodes.chance_positive))
        return torch.cat(by_height, -1).flatten(1)

    def slope_changes(self, log_ratio_change: Tensor) -> SlopeChanges:
        node_counts = [nodes.complement.shape[-1] for nodes in self.nodes]
        changes = self._changes_up(log_ratio_change.unflatten(-1, (2, -1)).split(node_counts, -1))

        # The gradient in the outermost nodes' messages is the block's weight, which does not change.
        n_directions, n_points, _ = log_ratio_change.shape
        by_individual = log_ratio_change.new_zeros(n_directions, n_points, 3, node_counts[0])
        from_parent = log_ratio_change.new_zeros(1, 1, 3, 1)
        posterior_changes: list[Tensor] = []
        for height in range(len(self.levels), 0, -1):
            level = self.levels[height - 1]
            in_inputs, in_log_ratios = _change_down(self.nodes[height], changes[height], from_parent)
            posterior_changes.insert(0, in_log_ratios)
            flat = level.copy_to_units(in_inputs.flatten(0, 2), by_individual.flatten(0, 2), node_counts[0])
            by_individual = flat.view_as(by_individual)
            from_parent = in_inputs.index_select(-1, level.pool_parent)
        in_inputs, in_log_ratios = _change_down(self.nodes[0], changes[0], by_individual)

        in_risks = in_inputs[:, :, :1] * self.prior.log_odds_a_slopes
        in_risks.addcmul_(in_inputs[:, :, 1:2], self.prior.log_odds_b_slopes)
        in_odds_ratio = in_inputs[:, :, 2].addcmul(self.prior.both, in_risks.sum(2)).sum(-1, keepdim=True)
        return SlopeChanges(
            posterior=torch.cat([in_log_ratios, *posterior_changes], -1).flatten(2),
            units=in_risks.mul_(self.risk_is_free).flatten(2),
            parameters=in_odds_ratio * self.ratio_is_free,
        )

    def _changes_up(self, log_ratio_changes: tuple[Tensor, ...]) -> list[_Change]:
        changes = [_change_up(self.nodes[0], log_ratio_changes[0], None)]
        individual_messages = torch.cat([changes[0].hazard, changes[0].association], 2)
        messages = individual_messages
        for level, nodes, log_ratio in zip(self.levels, self.nodes[1:], log_ratio_changes[1:], strict=True):
            changes.append(_change_up(nodes, log_ratio, level.sum_children(individual_messages, messages)))
            messages = torch.cat([changes[-1].hazard, changes[-1].association], 2)
        return changes


def _change_up(nodes: Nodes, log_ratio: Tensor, inputs: Tensor | None) -> _Change:
    """Return the changes at one height, from those in r and in the three inputs. An individual's inputs have none."""
    hazard = nodes.chance_positive * log_ratio
    log_slope = nodes.chance_negative * log_ratio
    if inputs is not None:
        hazard.addcmul_(nodes.hazard_slope, inputs[:, :, :2])
        log_slope.addcmul_(nodes.complement, inputs[:, :, :2])
    log_product = log_slope[:, :, :1] + log_slope[:, :, 1:]
    association = nodes.by_log_slope[:, None] * log_product
    if inputs is not None:
        association.addcmul_(nodes.by_association[:, None], inputs[:, :, 2:])
        log_product += inputs[:, :, 2:]
    return _Change(hazard, association, log_slope, log_product.sub_(association))


def _change_down(nodes: Nodes, change: _Change, from_parent: Tensor) -> tuple[Tensor, Tensor]:
    """From the change of the gradient in the messages, to its changes in the inputs and in r.

    With G the gradient in the messages and T = G_x ∂x′/∂log f, that in h is f G_h + (1 − f) T, and that in r is
    q G_h + (1 − q) T.
    """
    in_hazards = nodes.message_gradient[:, :2]
    in_association = nodes.message_gradient[:, 2:]
    by_log_slope = nodes.by_log_slope[:, None]
    net_gradient = in_hazards - in_association * by_log_slope  # G_h − T
    hazard_change = from_parent[:, :, :2]
    association_change = from_parent[:, :, 2:]
    through_association = (in_association * (1 - by_log_slope) * change.association).addcmul_(
        by_log_slope, association_change
    )

    in_log_ratios = (net_gradient * nodes.chance_negative * change.hazard).addcmul_(
        nodes.chance_positive, hazard_change
    )
    in_log_ratios.addcmul_(nodes.chance_negative, through_association)
    first_two = (net_gradient * nodes.hazard_slope * change.log_slope).addcmul_(nodes.hazard_slope, hazard_change)
    first_two.addcmul_(nodes.complement, through_association)
    third = association_change.addcmul(in_association, change.log_by_association).mul_(nodes.by_association[:, None])
    return torch.cat([first_two, third], 2), in_log_ratios
