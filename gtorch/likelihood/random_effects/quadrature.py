"""Random intercepts by adaptive Gauss-Hermite quadrature, where blocks lie within clusters and groupings nest.

The nodes are one more batch dimension: each is the plain likelihood with an offset. The derivatives are posterior
moments, by Fisher's and Louis' identities. Tensors are `(lam, node, cluster)`, where a level's nodes are every
combination of its own with those of the levels above it. Levels run from the outermost grouping inward.
"""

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

NODES = {1: (21,), 2: (7, 13), 3: (5, 7, 11)}  # at each level, by the number of levels
LEAST_SD = 1e-4  # the score in a standard deviation divides by it
PROBE, MAX_MOVE, CENTRED, MAX_CENTRING = 0.05, 1.5, 1e-3, 30
CHUNK = 2**19


@dataclass(frozen=True)
class Level:
    """`standard` is the intercept over its sd, and `weight` the node's posterior probability given those above."""

    standard: Tensor
    weight: Tensor


def _rule(count: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Nodes, and the logs of their weights over the standard normal density's kernel: both `(node, 1)`."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return like.new_tensor(nodes)[:, None], like.new_tensor(np.log(weights / weights.sum()) + nodes**2 / 2)[:, None]


class Quadrature(RandomIntercepts):
    method = "adaptive quadrature"

    def __init__(self, inner: MarginalLikelihood, groupings: tuple[Grouping, ...], block: Integers) -> None:
        super().__init__(inner, groupings, block)
        codes = [np.zeros_like(self.block), *(grouping.code for grouping in self.groupings)]
        self.parent = [to_tensor(parents(inner, outer), self.device) for outer, inner in pairwise(codes)]
        self.n_clusters, leaf = [1, *map(len, self.groupings)], parents(self.block, codes[-1])
        assert leaf is not None
        self.leaves = {
            int(piece.plan.blocks[0]): (
                to_tensor(codes[-1][piece.plan.people], self.device),
                to_tensor(leaf[piece.plan.blocks], self.device),
            )
            for piece in self.design.batches
        }
        self.nodes = NODES[len(self.groupings)]

    @property
    def n_passes(self) -> int:  # type: ignore[override]
        return math.prod(self.nodes)

    @property
    def noise(self) -> float:  # type: ignore[override]
        return 1e-6 * self.n_clusters[-1]

    def refined(self) -> "Quadrature":
        """With more nodes, to check the error."""
        other = self.with_design(self.design)
        other.nodes = (*(count + 2 for count in self.nodes[:-1]), 2 * self.nodes[-1] - 1)
        return other

    def numbers_per_point(self) -> int:
        return self.n_passes * self.n_clusters[-1] * self.layout.size

    def _shifted(self, shift: Tensor, width: int) -> Iterator[tuple[slice, BlockBatch, Tensor]]:
        """Each piece with the offsets `shift` `(row, cluster)`, some rows at a time; and its blocks' clusters."""
        for piece in self.design.batches:
            of_person, of_block = self.leaves[int(piece.plan.blocks[0])]
            step = max(1, CHUNK // max(width * piece.x.shape[1], piece.plan.algorithm.footprint // 4))
            for first in range(0, len(shift), step):
                offset = shift[first : first + step].index_select(1, of_person)
                other = replace(piece, offset=offset if piece.offset is None else offset + piece.offset)
                yield slice(first, first + step), other, of_block

    def _conditional(self, fixed: Tensor, shift: Tensor) -> Tensor:
        """Each innermost cluster's log-likelihood, given its total intercept `shift` `(lam, node, cluster)`."""
        theta, flat = fixed.repeat_interleave(shift.shape[1], 0), shift.flatten(0, 1)
        total = torch.zeros_like(flat)
        for rows, piece, of_block in self._shifted(flat, 4):
            total[rows].index_add_(1, of_block, self.inner.log_marginals(piece, theta[rows]))
        return total.view(shift.shape)

    def _centres(
        self, fixed: Tensor, sd: Tensor, probe: float = PROBE
    ) -> tuple[list[tuple[Tensor, Tensor]], list[Tensor]]:
        """By level: the normal approximation b·t − w·t²/2 to each cluster's likelihood, and its intercept's mode."""
        total, variance = self.zeros(len(fixed), self.n_clusters[-1]), sd.square()
        for _ in range(MAX_CENTRING):
            low, middle, high = self._conditional(
                fixed, total[:, None] + total.new_tensor([[-probe], [0], [probe]])
            ).unbind(1)
            bend = ((2 * middle - low - high) / probe**2).clamp(min=0)
            normals = [((high - low) / (2 * probe) + bend * total, bend)]
            for level in range(len(self.groupings) - 1, 0, -1):
                share = 1 / (1 + variance[:, level, None] * normals[0][1])
                pull, bend = (sum_into(own * share, self.parent[level], self.n_clusters[level]) for own in normals[0])
                normals.insert(0, (pull, bend))
            above, modes = total.new_zeros(len(total), 1), []
            for (pull, bend), parent, own in zip(normals, self.parent, variance.T[..., None], strict=True):
                modes.append(own * (pull - bend * above[:, parent]) / (1 + own * bend))
                above = above[:, parent] + modes[-1]
            step = (above - total).clamp(-MAX_MOVE, MAX_MOVE)
            # Each row stops by itself, so that its result does not depend on the others.
            moving = step.abs().amax(-1, keepdim=True) > CENTRED * probe / PROBE
            if not moving.any():
                break
            total = total + step * moving
        return normals, modes

    def _posterior(self, fixed: Tensor, sd: Tensor) -> tuple[Tensor, Tensor, list[Level], list[Tensor]]:
        """ℓ, each node's total intercept, the levels, and each level's unconditional weights."""
        total, made = fixed.new_zeros(len(fixed), 1, 1), []
        for (pull, bend), parent, count, own in zip(
            self._centres(fixed, sd)[0], self.parent, self.nodes, sd.T, strict=True
        ):
            (nodes, log_weights), own = _rule(count, fixed), own[:, None, None, None]
            above, pull, bend = total[:, :, None, parent], pull[:, None, None], bend[:, None, None]
            spread = (1 + own.square() * bend).rsqrt()
            standard = own * spread.square() * (pull - bend * above) + spread * nodes
            made.append((standard, log_weights + spread.log() - standard.square() / 2))
            total = (above + own * standard).flatten(1, 2)
        value, levels = self._conditional(fixed, total), list[Level]()
        for (standard, log_weight), parent, n_parents in reversed(
            list(zip(made, self.parent, self.n_clusters, strict=False))
        ):
            terms = value.view(standard.shape) + log_weight
            levels.insert(0, Level(standard, terms.softmax(2)))
            value = sum_into(terms.logsumexp(2), parent, n_parents)
        weights = [torch.ones_like(value)]
        for level, parent in zip(levels, self.parent, strict=True):
            weights.append((weights[-1][:, :, None, parent] * level.weight).flatten(1, 2))
        return value.flatten(), total, levels, weights[1:]

    def _floored(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        fixed, spreads = self.split(theta)
        return fixed, (spreads.square() + LEAST_SD**2).sqrt()

    def block_loglik(self, theta: Tensor) -> Tensor:
        return torch.cat(
            [self._posterior(*self._floored(rows))[0] for rows in theta.split(max(1, CHUNK // self.design.n_rows))]
        )

    def _weighted(self, fixed: Tensor, total: Tensor, weight: Tensor, information: bool) -> tuple[Tensor, Tensor]:
        """The posterior mean of the Hessian given the intercepts, and the scores `(lam, node, parameter, cluster)`.

        Without `information` there is no Hessian, and all the scores are credited to one node and cluster.
        """
        theta, flat, size = (
            fixed.repeat_interleave(total.shape[1], 0),
            weight.flatten(0, 1).clamp(min=1e-100),
            fixed.shape[1],
        )
        owner = torch.arange(len(theta), device=self.device) // total.shape[1]
        hessian, scores = (
            self.zeros(len(fixed), size, size),
            self.zeros(len(theta), size, flat.shape[1] if information else 1),
        )
        for rows, piece, of_block in self._shifted(total.flatten(0, 1), size if information else 4):
            own = flat[rows].index_select(1, of_block)
            at = differentiate(
                replace(piece, weight=own if piece.weight is None else own * piece.weight),
                self.link,
                theta[rows],
                information,
            )
            if information:
                hessian.index_add_(0, owner[rows], at.hessian())
                scores[rows].index_add_(2, of_block, at.block_scores())
            else:
                scores[rows, :, 0] += at.score()
        scores = scores / flat[:, None] if information else scores
        return hessian, scores.unflatten(0, total.shape[:2])

    def integrate(self, theta: Tensor, information: bool) -> Evaluation:
        (fixed, sd), count = self._floored(theta), len(self.groupings)
        loglik, total, levels, weights = self._posterior(fixed, sd)
        hessian, scores = self._weighted(fixed, total, weights[-1], information)
        squares = [level.standard.square().flatten(1, 2) for level in levels]
        slopes = (
            torch.stack([(weight * (own - 1)).sum((1, 2)) for weight, own in zip(weights, squares, strict=True)], -1)
            / sd
        )
        chain = self.split(theta)[1] / sd
        if not information:
            return Evaluation(loglik, torch.cat([scores.sum((1, 3)), slopes * chain], -1), self.zeros(len(theta), 0, 0))

        hessian, scores = pad(hessian, (0, count, 0, count)), pad(scores, (0, 0, 0, count))
        for place in reversed(range(count)):
            at, own, weight = place - count, sd[:, place, None, None], weights[place]
            scores[:, :, at] += (squares[place] - 1) / own
            hessian[:, at, at] += (weight * (1 - 3 * squares[place]) / own.square()).sum((1, 2))
            scores = scores.unflatten(1, levels[place].weight.shape[1:3])
            mean = (scores * levels[place].weight[:, :, :, None]).sum(2)
            apart = ((scores - mean[:, :, None]).flatten(1, 2) * weight.sqrt()[:, :, None]).transpose(1, 2).flatten(2)
            hessian.baddbmm_(apart, apart.mT)
            scores = sum_into(mean, self.parent[place], self.n_clusters[place])
        chain = pad(chain, (fixed.shape[1], 0), value=1.0)
        hessian *= chain[:, None] * chain[..., None]
        hessian.diagonal(dim1=1, dim2=2)[:, -count:] += slopes * LEAST_SD**2 / sd**3
        return Evaluation(loglik, scores[:, 0, :, 0] * chain, (hessian + hessian.mT) / -2)

    def effects(self, theta: Tensor) -> Effects:
        fixed, sd = self._floored(theta[None])
        _, _, levels, weights = self._posterior(fixed, sd)
        values = [own * level.standard.flatten(1, 2) for own, level in zip(sd[0], levels, strict=True)]
        mean, square = (
            torch.cat([(weight * own**power).sum(1)[0] for weight, own in zip(weights, values, strict=True)])
            for power in (1, 2)
        )
        return Effects(
            torch.cat(self._centres(fixed, sd, PROBE / 25)[1], -1)[0],
            mean,
            (square - mean.square()).clamp(min=0).sqrt(),
        )

    def posterior_mean(self, theta: Tensor) -> Tensor:
        means = self.zeros(len(theta), self.design.n_rows)
        for mean, point in zip(means, theta.split(1), strict=True):
            fixed, sd = self._floored(point)
            _, total, _, weights = self._posterior(fixed, sd)
            for rows, piece, _ in self._shifted(total[0], 4):
                at = differentiate(piece, self.link, fixed.expand(total.shape[1], -1)[rows], False)
                weight = weights[-1][0, rows][:, self.leaves[int(piece.plan.blocks[0])][0]]
                mean[to_tensor(piece.plan.people, self.device)] += (at.posterior_mean() * weight).sum(0)
        return means
