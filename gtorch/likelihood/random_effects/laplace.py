"""Random intercepts by Laplace's approximation, for pools that mix clusters and for groupings that cross.

Write the intercepts as b = σz, and let f be the inner log-likelihood given them. Then

    ℓ ≈ f(ẑ) − ‖ẑ‖²/2 − ½ log det M,

where ẑ is the mode of the first two terms, and M is their curvature there. Autograd gives that expression's exact
gradient. The information about the coefficients leaves out the determinant's own curvature; that about the other
parameters is by differences of the gradient.

Rows are in the order of the batches. The clusters of every grouping are numbered together, one grouping after another.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from gtorch.arraytypes import Integers
from gtorch.data.cluster_structure import Grouping
from gtorch.data.records import rank_within
from gtorch.likelihood.blocks.algorithm import sum_into
from gtorch.likelihood.marginal import MarginalLikelihood
from gtorch.likelihood.numerics import backward, to_tensor
from gtorch.likelihood.objective import Evaluation
from gtorch.likelihood.random_effects.intercepts import Effects, RandomIntercepts

# M is dense, and is factorised several times for each θ.
MAX_CLUSTERS = 2000
# Newton's method finds the mode, with steps that move no intercept by more than the last of these.
MAX_MODE_ITERATIONS = 60
MODE_TOLERANCE = 1e-5
MAX_INTERCEPT_STEP = 1.5
DIFFERENCE_STEP = 1e-4
# About how many times the mode's search and the gradient evaluate f.
EVALUATIONS = 5


@dataclass(frozen=True)
class Conditional:
    """f `(point)`, with its derivatives in η.

    `gradient` is `(point, row)`. The Hessian is block-diagonal: `hessian` `(point, member, row)` holds each row's entry
    with each member of its block.
    """

    loglik: Tensor
    gradient: Tensor
    hessian: Tensor


@dataclass(frozen=True)
class Approximation:
    """ℓ and its score, with f's Hessian (as in `Conditional`) and M⁻¹ at the mode."""

    loglik: Tensor
    score: Tensor
    conditional_hessian: Tensor
    inverse_curvature: Tensor


class Laplace(RandomIntercepts):
    method = "Laplace's approximation"
    noise = 1e-9

    def __init__(self, inner: MarginalLikelihood, groupings: tuple[Grouping, ...], block: Integers) -> None:
        super().__init__(inner, groupings, block)
        rows = np.concatenate([batch.plan.rows for batch in self.design.batches])
        block_of_row = block[rows]
        rank_in_block = rank_within(block_of_row)
        largest_block = rank_in_block.max() + 1
        members = np.full((largest_block, block_of_row.max() + 1), -1)
        members[rank_in_block, block_of_row] = np.arange(len(rows))
        # `(member, row)`: the rows of each row's block. A short block is padded with the row itself, at a Hessian of 0.
        block_mates = np.where(members[:, block_of_row] < 0, np.arange(len(rows)), members[:, block_of_row])
        self.block_mates = to_tensor(block_mates, self.device)
        self.is_member = to_tensor(rank_in_block == np.arange(largest_block)[:, None], self.device).double()

        sizes = [len(grouping) for grouping in groupings]
        first_cluster = np.cumsum(sizes) - sizes
        clusters = [grouping.code[rows] + first for grouping, first in zip(groupings, first_cluster, strict=True)]
        self.clusters_of_row = to_tensor(np.stack(clusters), self.device)  # (grouping, row)
        self.grouping_of_cluster = to_tensor(np.repeat(np.arange(len(groupings)), sizes), self.device)
        self.n_clusters = sum(sizes)
        self.n_passes = EVALUATIONS * int(largest_block)

    def numbers_per_point(self) -> int:
        numbers = self.n_clusters**2 + self.block_mates.numel() * self.layout.n_coefficients + self.design.footprint
        return (1 + self.layout.n_nuisance) * numbers

    def integrate(self, theta: Tensor, information: bool) -> Evaluation:
        mode = self._mode(theta)
        approximation = self._approximate(theta, mode)
        if not information:
            return Evaluation(approximation.loglik, approximation.score, self.zeros(len(theta), 0, 0))

        # Among the coefficients: f's information, less what the intercepts take up.
        coefficients = self.layout.coefficients
        nuisance = self.layout.nuisance
        x = torch.cat([batch.x for batch in self.design.batches], 1)
        weighted_x = -(approximation.conditional_hessian[:, None] * x[:, self.block_mates]).sum(2)
        cross = self._sum_by_cluster(weighted_x) * self._sd_by_cluster(theta)[:, None]
        matrix = self.zeros(len(theta), self.layout.size, self.layout.size)
        matrix[:, coefficients, coefficients] = weighted_x @ x.T - cross @ approximation.inverse_curvature @ cross.mT

        # The other rows, by forward differences of the score.
        steps = DIFFERENCE_STEP * torch.eye(self.layout.size, dtype=theta.dtype, device=self.device)[nuisance]
        neighbours = (theta[:, None] + steps).flatten(0, 1)
        neighbours_mode = self._mode(neighbours, start=mode.repeat_interleave(len(steps), 0))
        neighbours_score = self._approximate(neighbours, neighbours_mode).score.view(len(theta), len(steps), -1)
        matrix[:, nuisance] = (approximation.score[:, None] - neighbours_score) / DIFFERENCE_STEP
        matrix[:, coefficients, nuisance] = matrix[:, nuisance, coefficients].mT
        return Evaluation(approximation.loglik, approximation.score, (matrix + matrix.mT) / 2)

    def effects(self, theta: Tensor) -> Effects:
        mode = self._mode(theta[None])
        sd = self._sd_by_cluster(theta[None])[0]
        variance = self._approximate(theta[None], mode).inverse_curvature[0].diagonal()
        return Effects(mode=mode[0] * sd, mean=mode[0] * sd, sd=variance.sqrt() * sd.abs())

    def posterior_mean(self, theta: Tensor) -> Tensor:
        """With the intercepts at their mode."""
        means = []
        for point in theta.split(1):
            # The whole linear predictor goes in the offset, and the coefficients are then 0.
            offsets = self._eta(point, self._mode(point))[0].split(self._rows_by_batch())
            batches = [replace(batch, offset=eta) for batch, eta in zip(self.design.batches, offsets, strict=True)]
            at_mode = self.inner.with_design(self.design.with_batches(batches))
            no_coefficients = self.zeros(1, self.layout.n_coefficients)
            means.append(at_mode.posterior_mean(torch.cat([no_coefficients, point[:, self.layout.assay_model]], 1)))
        return torch.cat(means)

    def _mode(self, theta: Tensor, start: Tensor | None = None) -> Tensor:
        """Return ẑ, `(point, cluster)`."""
        sd = self._sd_by_cluster(theta)
        z = torch.zeros_like(sd) if start is None else start
        for _ in range(MAX_MODE_ITERATIONS):
            eta = self._eta(theta, z).requires_grad_()
            conditional = self._conditional(eta, theta[:, self.layout.assay_model], differentiable=False)
            gradient = self._sum_by_cluster(conditional.gradient.detach()) * sd - z
            curvature = self._curvature(conditional.hessian, sd)
            cholesky, failed = torch.linalg.cholesky_ex(curvature)
            newton_step = torch.cholesky_solve(gradient[..., None], cholesky)[..., 0]
            gradient_step = gradient / curvature.abs().sum(-1).clamp(min=1)
            step = torch.where(failed[:, None] > 0, gradient_step, newton_step)
            overshoot = (step * sd).abs().amax(-1, keepdim=True) / MAX_INTERCEPT_STEP
            z = z + step / overshoot.clamp(min=1)
            if not (step.abs() > MODE_TOLERANCE).any():
                break
        return z

    def _approximate(self, theta: Tensor, mode: Tensor) -> Approximation:
        theta = theta.clone().requires_grad_()
        z = mode.clone().requires_grad_()
        sd = self._sd_by_cluster(theta)
        conditional = self._conditional(self._eta(theta, z), theta[:, self.layout.assay_model], differentiable=True)
        curvature = self._curvature(conditional.hessian, sd)
        cholesky, failed = torch.linalg.cholesky_ex(curvature.detach())
        identity = torch.eye(self.n_clusters, dtype=theta.dtype, device=self.device)
        inverse = torch.cholesky_inverse(torch.where(failed[:, None, None] > 0, identity, cholesky))

        # With M⁻¹ held fixed, tr(M⁻¹M) has the same gradient as log det M.
        log_joint = conditional.loglik - z.square().sum(-1) / 2
        direct_score, gradient_in_mode = backward(log_joint - (inverse * curvature).sum((1, 2)) / 2, [theta, z])
        # The mode moves with θ, by the implicit function theorem, and the determinant moves with the mode.
        mode_equation = self._sum_by_cluster(conditional.gradient) * sd
        (score_through_mode,) = backward(mode_equation, [theta], (inverse @ gradient_in_mode[..., None])[..., 0])

        loglik = log_joint.detach() - cholesky.diagonal(dim1=1, dim2=2).log().sum(-1)
        return Approximation(
            loglik=torch.where(failed > 0, -torch.inf, loglik),
            score=direct_score + score_through_mode,
            conditional_hessian=conditional.hessian.detach(),
            inverse_curvature=inverse,
        )

    def _conditional(self, eta: Tensor, test_parameters: Tensor, differentiable: bool) -> Conditional:
        loglik = self.zeros(len(eta))
        for batch, batch_eta in zip(self.design.batches, eta.split(self._rows_by_batch(), 1), strict=True):
            units = batch.unit_log_negative(self.link.log_negative(batch_eta))
            log_marginal = batch.plan.algorithm(units, test_parameters)
            loglik = loglik + (log_marginal if batch.weight is None else log_marginal * batch.weight).sum(-1)
        (gradient,) = backward(loglik, [eta], again=True)
        # Blocks are independent, so one pass gives the Hessian's row for the k-th member of every block.
        hessian_rows = [backward(gradient, [eta], is_member, differentiable)[0] for is_member in self.is_member]
        return Conditional(loglik, gradient, torch.stack(hessian_rows, 1))

    def _curvature(self, conditional_hessian: Tensor, sd: Tensor) -> Tensor:
        """Return M = I − σ Zᵀ(∇²f)Z σ, where Z says which clusters each row is in."""
        n_clusters = self.n_clusters
        entries = self.clusters_of_row[:, None, None] * n_clusters + self.clusters_of_row[:, self.block_mates]
        for_each_pair_of_groupings = conditional_hessian.flatten(1).repeat(1, len(self.groupings) ** 2)
        hessian = sum_into(for_each_pair_of_groupings, entries.flatten(), n_clusters**2).view(
            -1, n_clusters, n_clusters
        )
        identity = torch.eye(n_clusters, dtype=sd.dtype, device=self.device)
        return identity - hessian * sd[:, None] * sd[..., None]

    def _eta(self, theta: Tensor, z: Tensor) -> Tensor:
        fixed_part = torch.cat([batch.eta(theta[:, self.layout.coefficients]) for batch in self.design.batches], 1)
        return fixed_part + (z * self._sd_by_cluster(theta))[:, self.clusters_of_row].sum(1)

    def _sd_by_cluster(self, theta: Tensor) -> Tensor:
        return theta[:, self.layout.random_sds][:, self.grouping_of_cluster]

    def _sum_by_cluster(self, values: Tensor) -> Tensor:
        """Return Zᵀ values: `(..., row)` to `(..., cluster)`."""
        for_each_grouping = values.repeat(*[1] * (values.ndim - 1), len(self.groupings))
        return sum_into(for_each_grouping, self.clusters_of_row.flatten(), self.n_clusters)

    def _rows_by_batch(self) -> list[int]:
        return [batch.n_rows for batch in self.design.batches]
