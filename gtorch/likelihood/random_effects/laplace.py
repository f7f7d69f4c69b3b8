"""Random intercepts by Laplace's approximation, for pools that mix clusters and for groupings that cross.

With the intercepts u = σz, ℓ ≈ f(ẑ) − ‖ẑ‖²/2 − ½ log det M, where f is the plain log-likelihood, ẑ is the mode, and
M is the curvature there. Autograd gives that expression's exact gradient. The information about the columns leaves
out the determinant's own curvature; that about the other parameters is by differences of the gradient.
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

MAX_CLUSTERS = 2000
MAX_STEPS, SETTLED, MAX_MOVE, NUDGE = 60, 1e-5, 1.5, 1e-4


@dataclass(frozen=True)
class Local:
    """f `(lam)`, its gradient in η `(lam, person)`, and its Hessian: each person with each `(lam, member, person)`."""

    value: Tensor
    slope: Tensor
    bend: Tensor


class Laplace(RandomIntercepts):
    """People are in the pieces' order."""

    method = "Laplace's approximation"
    noise = 1e-9

    def __init__(self, inner: MarginalLikelihood, groupings: tuple[Grouping, ...], block: Integers) -> None:
        super().__init__(inner, groupings, block)
        people = np.concatenate([piece.plan.people for piece in self.design.batches])
        block, firsts = self.block[people], np.cumsum([0, *map(len, self.groupings)])
        rank = rank_within(block)
        members = np.full((rank.max() + 1, block.max() + 1), -1)
        members[rank, block] = np.arange(len(people))
        mates = np.where(members[:, block] < 0, np.arange(len(people)), members[:, block])
        codes = np.stack([own.code[people] + first for own, first in zip(self.groupings, firsts, strict=False)])
        self.size, self.n_passes = int(firsts[-1]), 5 * len(members)
        self.mates, self.codes = to_tensor(mates, self.device), to_tensor(codes, self.device)
        self.masks = to_tensor(rank == np.arange(len(members))[:, None], self.device).double()
        self.owner = to_tensor(np.repeat(np.arange(len(self.groupings)), np.diff(firsts)), self.device)

    def numbers_per_point(self) -> int:
        return (1 + len(self.start)) * (
            self.size**2 + self.mates.numel() * self.layout.n_coefficients + self.design.footprint
        )

    def _local(self, eta: Tensor, parameters: Tensor, again: bool) -> Local:
        value = self.zeros(len(eta))
        for piece, own in zip(
            self.design.batches, eta.split([piece.x.shape[1] for piece in self.design.batches], 1), strict=True
        ):
            evidence = piece.plan.algorithm(piece.unit_log_negative(self.link.log_negative(own)), parameters)
            value = value + (evidence if piece.weight is None else evidence * piece.weight).sum(-1)
        (slope,) = backward(value, [eta], again=True)
        return Local(value, slope, torch.stack([backward(slope, [eta], mask, again)[0] for mask in self.masks], 1))

    def _by_cluster(self, values: Tensor) -> Tensor:
        return sum_into(values.repeat(*[1] * (values.ndim - 1), len(self.codes)), self.codes.flatten(), self.size)

    def _curvature(self, bend: Tensor, sd: Tensor) -> Tensor:
        """M. `sd` is by cluster."""
        cells = self.codes[:, None, None] * self.size + self.codes[:, self.mates]
        total = sum_into(bend.flatten(1).repeat(1, len(self.codes) ** 2), cells.flatten(), self.size**2)
        return (
            torch.eye(self.size, dtype=sd.dtype, device=self.device)
            - total.view(-1, self.size, self.size) * sd[:, None] * sd[..., None]
        )

    def _eta(self, theta: Tensor, standard: Tensor) -> Tensor:
        eta = torch.cat([piece.eta(theta[:, : self.layout.n_coefficients]) for piece in self.design.batches], 1)
        return eta + (standard * self.split(theta)[1][:, self.owner])[:, self.codes].sum(1)

    def _parameters(self, theta: Tensor) -> Tensor:
        return self.split(theta)[0][:, self.layout.n_coefficients :]

    def _mode(self, theta: Tensor, standard: Tensor | None = None) -> Tensor:
        sd = self.split(theta)[1][:, self.owner]
        standard = torch.zeros_like(sd) if standard is None else standard
        for _ in range(MAX_STEPS):
            at = self._local(self._eta(theta, standard).requires_grad_(), self._parameters(theta), False)
            matrix, slope = self._curvature(at.bend, sd), self._by_cluster(at.slope.detach()) * sd - standard
            factor, failed = torch.linalg.cholesky_ex(matrix)
            step = torch.cholesky_solve(slope[..., None], factor)[..., 0]
            step = torch.where(failed[:, None] > 0, slope / matrix.abs().sum(-1).clamp(min=1), step)
            standard = standard + step / ((step * sd).abs().amax(-1, keepdim=True) / MAX_MOVE).clamp(min=1)
            if not (step.abs() > SETTLED).any():
                break
        return standard

    def _approximated(self, theta: Tensor, mode: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """ℓ and its gradient, and f's Hessian and M."""
        point, standard = theta.clone().requires_grad_(), mode.clone().requires_grad_()
        sd = self.split(point)[1][:, self.owner]
        at = self._local(self._eta(point, standard), self._parameters(point), True)
        matrix = self._curvature(at.bend, sd)
        factor, failed = torch.linalg.cholesky_ex(matrix.detach())
        inverse = torch.cholesky_inverse(
            torch.where(failed[:, None, None] > 0, torch.eye(self.size).to(factor), factor)
        )
        joint = at.value - standard.square().sum(-1) / 2
        direct, onward = backward(joint - (inverse * matrix).sum((1, 2)) / 2, [point, standard])
        # The mode moves with θ, and the determinant with the mode.
        (through,) = backward(self._by_cluster(at.slope) * sd, [point], (inverse @ onward[..., None])[..., 0])
        loglik = joint.detach() - factor.diagonal(dim1=1, dim2=2).log().sum(-1)
        return torch.where(failed > 0, -torch.inf, loglik), direct + through, at.bend.detach(), inverse

    def integrate(self, theta: Tensor, information: bool) -> Evaluation:
        mode, split = self._mode(theta), self.layout.n_coefficients
        loglik, score, bend, inverse = self._approximated(theta, mode)
        if not information:
            return Evaluation(loglik, score, self.zeros(len(theta), 0, 0))
        x = torch.cat([piece.x for piece in self.design.batches], 1)
        bent = -(bend[:, None] * x[:, self.mates]).sum(2)
        cross = self._by_cluster(bent) * self.split(theta)[1][:, None, self.owner]
        matrix = self.zeros(len(theta), self.layout.size, self.layout.size)
        matrix[:, :split, :split] = bent @ x.T - cross @ inverse @ cross.mT
        nudges = NUDGE * torch.eye(self.layout.size, dtype=theta.dtype, device=self.device)[split:]
        beside = (theta[:, None] + nudges).flatten(0, 1)
        moved = self._approximated(beside, self._mode(beside, mode.repeat_interleave(len(nudges), 0)))[1]
        matrix[:, split:] = (score[:, None] - moved.view(len(theta), len(nudges), -1)) / NUDGE
        matrix[:, :split, split:] = matrix[:, split:, :split].mT
        return Evaluation(loglik, score, (matrix + matrix.mT) / 2)

    def effects(self, theta: Tensor) -> Effects:
        mode, sd = self._mode(theta[None]), self.split(theta[None])[1][0, self.owner]
        inverse = self._approximated(theta[None], mode)[3][0]
        return Effects(mode[0] * sd, mode[0] * sd, inverse.diagonal().sqrt() * sd.abs())

    def posterior_mean(self, theta: Tensor) -> Tensor:
        """With the intercepts at their mode."""
        means = []
        for point in theta.split(1):
            shifts = self._eta(point, self._mode(point))[0].split([piece.x.shape[1] for piece in self.design.batches])
            pieces = [replace(piece, offset=own) for piece, own in zip(self.design.batches, shifts, strict=True)]
            flat = torch.cat([self.zeros(1, self.layout.n_coefficients), self._parameters(point)], 1)
            means.append(self.inner.with_design(self.design.with_batches(pieces)).posterior_mean(flat))
        return torch.cat(means)
