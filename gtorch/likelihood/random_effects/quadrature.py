"""Random intercepts by adaptive Gauss-Hermite quadrature, where blocks lie within clusters and groupings nest.

Each cluster's integral is a weighted sum over nodes, which are centred and scaled by a normal approximation to its
intercept's posterior. A node is just the inner likelihood with an offset, so the nodes are one more batch dimension.
The derivatives are posterior moments over the nodes, by Fisher's and Louis' identities:

    ∇ℓ = E[∇ℓ given b],        ∇²ℓ = E[∇²ℓ given b] + Var[∇ℓ given b].

A *level* is a grouping, counted from the outermost inward. Tensors are `(point, node, cluster)`, where a level's nodes
are every combination of its own with those of the levels above it.
"""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from gtorch.arraytypes import Integers
from gtorch.data.cluster_structure import Grouping, parents
from gtorch.likelihood.batch import BlockBatch
from gtorch.likelihood.blocks.algorithm import sum_into
from gtorch.likelihood.louis import differentiate
from gtorch.likelihood.marginal import MarginalLikelihood
from gtorch.likelihood.numerics import to_tensor
from gtorch.likelihood.objective import Evaluation
from gtorch.likelihood.random_effects.intercepts import Effects, RandomIntercepts

# The nodes at each level, by the number of levels. The work is their product, and outer levels are nearer to normal.
NODES = {1: (21,), 2: (7, 13), 3: (5, 7, 11)}
# The score in a standard deviation divides by it, so σ is replaced by √(σ² + this²).
LEAST_SD = 1e-4
# The nodes are centred by Newton's method with differences over this spacing, in steps no longer than the next.
DIFFERENCE_STEP = 0.05
MAX_CENTRING_STEP = 1.5
# Centring only has to be rough, since the quadrature corrects it.
CENTRING_TOLERANCE = 1e-3
MAX_CENTRING_ITERATIONS = 30
# The quadrature's error in ℓ for each cluster, as far as a line search should care.
NOISE_PER_CLUSTER = 1e-6
CHUNK_NUMBERS = 2**19


@dataclass(frozen=True)
class NormalApproximation:
    """Each cluster's log-likelihood in its total intercept t, as linear · t − curvature · t²/2: `(point, cluster)`."""

    linear: Tensor
    curvature: Tensor


@dataclass(frozen=True)
class Level:
    """One level's nodes, `(point, node above, node, cluster)`.

    `standardised` is the intercept over its standard deviation. `conditional_weight` is the node's posterior
    probability given the nodes above. `weight` `(point, node above × node, cluster)` is its probability outright.
    """

    standardised: Tensor
    conditional_weight: Tensor
    weight: Tensor


@dataclass(frozen=True)
class Posterior:
    """ℓ `(point)`, each innermost node's total intercept `(point, node, cluster)`, and the levels' nodes."""

    loglik: Tensor
    total_intercept: Tensor
    levels: list[Level]


@dataclass(frozen=True)
class NodeChunk:
    """One batch of blocks at some of the nodes, whose intercepts are in its offset; and its innermost clusters."""

    nodes: slice
    batch: BlockBatch
    cluster_of_row: Tensor
    cluster_of_block: Tensor


class Quadrature(RandomIntercepts):
    method = "adaptive quadrature"

    def __init__(self, inner: MarginalLikelihood, groupings: tuple[Grouping, ...], block: Integers) -> None:
        super().__init__(inner, groupings, block)
        # Above the outermost level is one cluster that holds everyone.
        codes = [np.zeros_like(block), *(grouping.code for grouping in groupings)]
        self.parent = [to_tensor(parents(below, above), self.device) for above, below in pairwise(codes)]
        self.n_parents = [1, *(len(grouping) for grouping in groupings[:-1])]
        self.n_innermost = len(groupings[-1])
        cluster_of_block = parents(block, codes[-1])
        assert cluster_of_block is not None
        plans = [batch.plan for batch in self.design.batches]
        self.clusters_of_rows = [to_tensor(codes[-1][plan.rows], self.device) for plan in plans]
        self.clusters_of_blocks = [to_tensor(cluster_of_block[plan.blocks], self.device) for plan in plans]
        self.noise = NOISE_PER_CLUSTER * self.n_innermost
        self.n_nodes: tuple[int, ...] = NODES[len(groupings)]
        self.n_passes = math.prod(self.n_nodes)

    def refined(self) -> "Quadrature":
        """Return the same likelihood with more nodes, by which to check the error."""
        other = copy.copy(self)
        other.n_nodes = (*(n_nodes + 2 for n_nodes in self.n_nodes[:-1]), 2 * self.n_nodes[-1] - 1)
        other.n_passes = math.prod(other.n_nodes)
        return other

    def numbers_per_point(self) -> int:
        return self.n_passes * self.n_innermost * self.layout.size

    def loglik_of_all_blocks(self, theta: Tensor) -> Tensor:
        chunks = theta.split(max(1, CHUNK_NUMBERS // self.design.n_rows))
        return torch.cat([self._posterior(*self._fixed_and_sds(chunk)).loglik for chunk in chunks])

    def integrate(self, theta: Tensor, information: bool) -> Evaluation:
        fixed, sds = self._fixed_and_sds(theta)
        posterior = self._posterior(fixed, sds)
        hessian, scores = self._derivatives_at_nodes(fixed, posterior, information)

        # Given the intercepts z = b/σ, the score in σ is (z² − 1)/σ.
        squares = [level.standardised.square().flatten(1, 2) for level in posterior.levels]
        mean_excess = [
            (level.weight * (square - 1)).sum((1, 2)) for level, square in zip(posterior.levels, squares, strict=True)
        ]
        sd_scores = torch.stack(mean_excess, -1) / sds
        floor_slope = theta[:, self.layout.random_sds] / sds  # of the floored σ in θ's
        if not information:
            score = torch.cat([scores.sum((1, 3)), sd_scores * floor_slope], -1)
            return Evaluation(posterior.loglik, score, self.zeros(len(theta), 0, 0))

        # Louis' identity, level by level from the inside: add the variance of the scores over that level's nodes, and
        # pass their mean up to the level above.
        n_levels = len(self.groupings)
        hessian = pad(hessian, (0, n_levels, 0, n_levels))
        scores = pad(scores, (0, 0, 0, n_levels))
        for depth in reversed(range(n_levels)):
            level = posterior.levels[depth]
            parameter = self.layout.random_sds.start + depth
            sd = sds[:, depth, None, None]
            scores[:, :, parameter] += (squares[depth] - 1) / sd
            hessian[:, parameter, parameter] += (level.weight * (1 - 3 * squares[depth]) / sd.square()).sum((1, 2))
            scores = scores.unflatten(1, level.conditional_weight.shape[1:3])
            mean_scores = (scores * level.conditional_weight[:, :, :, None]).sum(2)
            deviations = (scores - mean_scores[:, :, None]).flatten(1, 2) * level.weight.sqrt()[:, :, None]
            deviations = deviations.transpose(1, 2).flatten(2)
            hessian.baddbmm_(deviations, deviations.mT)
            scores = sum_into(mean_scores, self.parent[depth], self.n_parents[depth])

        jacobian = pad(floor_slope, (fixed.shape[1], 0), value=1.0)
        hessian *= jacobian[:, None] * jacobian[..., None]
        hessian.diagonal(dim1=1, dim2=2)[:, self.layout.random_sds] += sd_scores * LEAST_SD**2 / sds**3
        return Evaluation(posterior.loglik, scores[:, 0, :, 0] * jacobian, (hessian + hessian.mT) / -2)

    def effects(self, theta: Tensor) -> Effects:
        fixed, sds = self._fixed_and_sds(theta[None])
        means = []
        mean_squares = []
        for sd, level in zip(sds[0], self._posterior(fixed, sds).levels, strict=True):
            intercepts = sd * level.standardised.flatten(1, 2)
            means.append((level.weight * intercepts).sum(1)[0])
            mean_squares.append((level.weight * intercepts**2).sum(1)[0])
        mean = torch.cat(means)
        variance = (torch.cat(mean_squares) - mean.square()).clamp(min=0)
        _, modes = self._centre(fixed, sds, DIFFERENCE_STEP / 25)  # these are reported, so they must be precise
        return Effects(mode=torch.cat(modes, -1)[0], mean=mean, sd=variance.sqrt())

    def posterior_mean(self, theta: Tensor) -> Tensor:
        means = self.zeros(len(theta), self.design.n_rows)
        for mean, point in zip(means, theta.split(1), strict=True):
            fixed, sds = self._fixed_and_sds(point)
            posterior = self._posterior(fixed, sds)
            fixed_by_node = fixed.expand(self.n_passes, -1)
            for chunk in self._node_chunks(posterior.total_intercept[0], numbers_per_row=4):
                derivatives = differentiate(chunk.batch, self.link, fixed_by_node[chunk.nodes], second_order=False)
                node_weight = posterior.levels[-1].weight[0, chunk.nodes][:, chunk.cluster_of_row]
                rows = to_tensor(chunk.batch.plan.rows, self.device)
                mean[rows] += (derivatives.e_step() * node_weight).sum(0)
        return means

    def _fixed_and_sds(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        fixed, signed_sds = self.split(theta)
        return fixed, (signed_sds.square() + LEAST_SD**2).sqrt()

    def _node_chunks(self, intercepts: Tensor, numbers_per_row: int) -> Iterator[NodeChunk]:
        """Yield each batch with these total intercepts `(node, cluster)` added to its offset, a few nodes at a time."""
        by_batch = zip(self.design.batches, self.clusters_of_rows, self.clusters_of_blocks, strict=True)
        for batch, cluster_of_row, cluster_of_block in by_batch:
            numbers_per_node = max(numbers_per_row * batch.n_rows, batch.plan.algorithm.footprint // 4)
            step = max(1, CHUNK_NUMBERS // numbers_per_node)
            for first in range(0, len(intercepts), step):
                nodes = slice(first, first + step)
                offset = intercepts[nodes].index_select(1, cluster_of_row)
                if batch.offset is not None:
                    offset = offset + batch.offset
                yield NodeChunk(nodes, replace(batch, offset=offset), cluster_of_row, cluster_of_block)

    def _conditional_loglik(self, fixed: Tensor, intercepts: Tensor) -> Tensor:
        """Return each innermost cluster's log-likelihood, given its total intercept: `(point, node, cluster)`."""
        fixed_by_node = fixed.repeat_interleave(intercepts.shape[1], 0)
        loglik = torch.zeros_like(intercepts.flatten(0, 1))
        for chunk in self._node_chunks(intercepts.flatten(0, 1), numbers_per_row=4):
            log_marginals = self.inner.log_marginals(chunk.batch, fixed_by_node[chunk.nodes])
            loglik[chunk.nodes].index_add_(1, chunk.cluster_of_block, log_marginals)
        return loglik.view(intercepts.shape)

    def _centre(
        self, fixed: Tensor, sds: Tensor, spacing: float = DIFFERENCE_STEP
    ) -> tuple[list[NormalApproximation], list[Tensor]]:
        """Return, by level, the normal approximation to each cluster's likelihood, and its intercept's mode."""
        variances = sds.square()
        total_intercept = self.zeros(len(fixed), self.n_innermost)
        stencil = total_intercept.new_tensor([[-spacing], [0], [spacing]])
        for _ in range(MAX_CENTRING_ITERATIONS):
            low, middle, high = self._conditional_loglik(fixed, total_intercept[:, None] + stencil).unbind(1)
            curvature = ((2 * middle - low - high) / spacing**2).clamp(min=0)
            slope = (high - low) / (2 * spacing)
            approximations = [NormalApproximation(slope + curvature * total_intercept, curvature)]

            # Going outward, integrate each level's intercepts out of the approximation.
            for depth in range(len(self.groupings) - 1, 0, -1):
                below = approximations[0]
                shrinkage = 1 / (1 + variances[:, depth, None] * below.curvature)
                linear = sum_into(below.linear * shrinkage, self.parent[depth], self.n_parents[depth])
                curvature = sum_into(below.curvature * shrinkage, self.parent[depth], self.n_parents[depth])
                approximations.insert(0, NormalApproximation(linear, curvature))

            # Going inward, find each level's modes given those above.
            total_of_modes = self.zeros(len(fixed), 1)
            modes = []
            for normal, parent, variance in zip(approximations, self.parent, variances.T[..., None], strict=True):
                above = total_of_modes[:, parent]
                modes.append(variance * (normal.linear - normal.curvature * above) / (1 + variance * normal.curvature))
                total_of_modes = above + modes[-1]

            # Each point stops by itself, so that its result does not depend on the others.
            step = (total_of_modes - total_intercept).clamp(-MAX_CENTRING_STEP, MAX_CENTRING_STEP)
            is_moving = step.abs().amax(-1, keepdim=True) > CENTRING_TOLERANCE * spacing / DIFFERENCE_STEP
            if not is_moving.any():
                break
            total_intercept = total_intercept + step * is_moving
        return approximations, modes

    def _posterior(self, fixed: Tensor, sds: Tensor) -> Posterior:
        """Lay out the nodes going inward, evaluate the innermost, and sum over each level going outward."""
        approximations, _ = self._centre(fixed, sds)
        total_intercept = self.zeros(len(fixed), 1, 1)
        standardised = []
        log_prior_weights = []
        for depth, normal in enumerate(approximations):
            nodes, log_weights = _hermite_rule(self.n_nodes[depth], fixed)
            sd = sds[:, depth, None, None, None]
            above = total_intercept[:, :, None, self.parent[depth]]
            curvature = normal.curvature[:, None, None]
            posterior_sd = (1 + sd.square() * curvature).rsqrt()
            posterior_mode = sd * posterior_sd.square() * (normal.linear[:, None, None] - curvature * above)
            standardised.append(posterior_mode + posterior_sd * nodes)
            log_prior_weights.append(log_weights + posterior_sd.log() - standardised[-1].square() / 2)
            total_intercept = (above + sd * standardised[-1]).flatten(1, 2)

        loglik = self._conditional_loglik(fixed, total_intercept)
        conditional_weights: list[Tensor] = []
        for depth in reversed(range(len(self.groupings))):
            log_terms = loglik.view(standardised[depth].shape) + log_prior_weights[depth]
            conditional_weights.insert(0, log_terms.softmax(2))
            loglik = sum_into(log_terms.logsumexp(2), self.parent[depth], self.n_parents[depth])

        levels = []
        weight = torch.ones_like(loglik)
        for depth, conditional_weight in enumerate(conditional_weights):
            weight = (weight[:, :, None, self.parent[depth]] * conditional_weight).flatten(1, 2)
            levels.append(Level(standardised[depth], conditional_weight, weight))
        return Posterior(loglik.flatten(), total_intercept, levels)

    def _derivatives_at_nodes(self, fixed: Tensor, posterior: Posterior, information: bool) -> tuple[Tensor, Tensor]:
        """Return E[∇²ℓ given b], and ∇ℓ given b by `(point, node, parameter, cluster)`, in the inner parameters.

        Without `information` there is no Hessian, and the scores are already weighted and summed over the clusters.
        """
        n_points, n_nodes, n_clusters = posterior.total_intercept.shape
        n_fixed = fixed.shape[1]
        fixed_by_node = fixed.repeat_interleave(n_nodes, 0)
        point_of_node = torch.arange(n_points * n_nodes, device=self.device) // n_nodes
        node_weight = posterior.levels[-1].weight.flatten(0, 1).clamp(min=1e-100)  # it is divided out again below
        hessian = self.zeros(n_points, n_fixed, n_fixed)
        scores = self.zeros(n_points * n_nodes, n_fixed, n_clusters if information else 1)
        intercepts = posterior.total_intercept.flatten(0, 1)
        for chunk in self._node_chunks(intercepts, numbers_per_row=n_fixed if information else 4):
            block_weight = node_weight[chunk.nodes].index_select(1, chunk.cluster_of_block)
            if chunk.batch.weight is not None:
                block_weight = block_weight * chunk.batch.weight
            weighted_batch = replace(chunk.batch, weight=block_weight)
            derivatives = differentiate(weighted_batch, self.link, fixed_by_node[chunk.nodes], information)
            if information:
                hessian.index_add_(0, point_of_node[chunk.nodes], derivatives.hessian())
                scores[chunk.nodes].index_add_(2, chunk.cluster_of_block, derivatives.block_scores())
            else:
                scores[chunk.nodes, :, 0] += derivatives.score()
        if information:
            scores = scores / node_weight[:, None]
        return hessian, scores.unflatten(0, (n_points, n_nodes))


def _hermite_rule(n_nodes: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Return the standard normal's nodes, and the logs of their weights over its density's kernel: `(node, 1)`."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(n_nodes)
    log_weights = np.log(weights / weights.sum()) + nodes**2 / 2
    return like.new_tensor(nodes)[:, None], like.new_tensor(log_weights)[:, None]
