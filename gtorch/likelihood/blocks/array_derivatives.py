"""The derivatives of an array's log marginal likelihood in closed form, by the forward-backward algorithm.

`array.py` describes the sweep, and autograd through it is the plain version of all that is here. The forward sweep
gives W_c, and a backward one gives B_c = ∂ log L_b / ∂W_c. Between W_{c−1} and B_c lies the posterior of column c.

Let a unit have the status y, the risk p and the posterior mean m, and let u = log(1 − p). The identities of Fisher and
Louis give

    ∂ℓ/∂u = (1 − m) − m (1 − p) / p,        ∂²ℓ/∂uᵢ∂uⱼ = Cov(yᵢ, yⱼ | results) / (pᵢ pⱼ) − [i = j] m (1 − p) / p².

The covariance is needed only along a few directions a, and one more forward sweep gives it for each. That sweep weights
every history by the sum so far of aᵢ (yᵢ − mᵢ).

Here `array` is the flattened `(point, block)`.
"""

from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from gtorch.likelihood.blocks.algorithm import ClosedFormDerivatives
from gtorch.likelihood.blocks.enumeration import Halves
from gtorch.likelihood.numerics import LEAST_RISK

# A floor for a divisor, just above underflow.
SMALLEST_SCALE = 1e-300
# So many directions are swept together. Each holds about as many matrices as one column of the first sweep.
DIRECTIONS_PER_SWEEP = 8


class ArrayLayout(NamedTuple):
    """Where a batch's units lie in its arrays, and how the sets of rows combine."""

    halves: Halves
    unions: list[Tensor]  # for each half, (T, S × S′): 1 where S′ ∪ T = S
    shape: tuple[int, int, int]  # the numbers of columns, blocks and rows
    well_cell: Tensor  # by well: its cell, or one past the last if it is empty
    cell_well: Tensor  # by cell: its well, or one past the last if it holds no unit

    def by_well(self, values: Tensor, if_empty: float = 0.0) -> Tensor:
        """Rearrange `(..., point, cell)` as `(column, ..., array, row)`."""
        wells = pad(values, (0, 1), value=if_empty).index_select(-1, self.well_cell).unflatten(-1, self.shape)
        return wells.movedim(-3, 0).flatten(-3, -2)

    def by_cell(self, values: Tensor) -> Tensor:
        """Rearrange `(column, ..., array, row)` as `(..., point, cell)`."""
        wells = values.unflatten(-2, (-1, self.shape[1])).movedim(0, -3).flatten(-3)
        return pad(wells, (0, 1)).index_select(-1, self.cell_well)


class Step(NamedTuple):
    """The parts of a column's step, W → topᵀ · W · bottom + W · alone.

    Each is a weight for every set T of its half's rows, `(..., set)`, or the matrix `(..., S′, S)` that those make.
    """

    top: Tensor  # the top half, if it holds a positive
    bottom: Tensor  # the bottom half, in that case
    alone: Tensor  # the bottom half, if the top half holds none

    def by_column(self) -> list[Self]:
        return [type(self)(*parts) for parts in zip(*(part.unbind() for part in self), strict=True)]

    def times(self, other: Self) -> Self:
        return type(self)(*(first * second for first, second in zip(self, other, strict=True)))

    def matrices(self, layout: ArrayLayout) -> Self:
        """From the sets' weights to the matrices."""
        top_unions, bottom_unions = layout.unions
        matrices = [
            (weights @ unions).unflatten(-1, (len(unions), -1)).mT
            for weights, unions in zip(self, (top_unions, bottom_unions, bottom_unions), strict=True)
        ]
        return type(self)(*matrices)


class ArrayDerivatives(ClosedFormDerivatives):
    """Both sweeps at one batch of points.

    Parameters
    ----------
    layout
        The batch's wells.
    log_negative
        u, `(point, slot, block)`.
    well_weights
        The log-weights of each well if it is positive and if negative, both `(column, array, row)`.
    column, final
        g `(2, column, array)` and h `(array, set of top rows, set of bottom rows)`.
    log_scale
        `(point, block)`: the log of all that was divided out of those.
    weight
        The blocks' weights, `(block)` or `(point, block)`.
    """

    is_diagonal = False

    def __init__(
        self,
        layout: ArrayLayout,
        log_negative: Tensor,
        *,
        well_weights: tuple[Tensor, Tensor],
        column: Tensor,
        final: Tensor,
        log_scale: Tensor,
        weight: Tensor | None,
    ) -> None:
        self.layout = layout
        self.weight = None if weight is None else weight.unsqueeze(-2)
        top_weights, bottom_weights = layout.halves.weights(*well_weights)
        self.set_weights = _set_weights(top_weights, bottom_weights, column)
        self.steps = self.set_weights.matrices(layout).by_column()

        last = self._sweep_forward(final)
        likelihood = (last * final).sum((-2, -1), keepdim=True)
        log_swept = likelihood.log().add_(self.scales.log().sum(0))
        log_marginal = log_scale + log_swept.view(log_scale.shape)
        self.log_marginal = log_marginal if weight is None else log_marginal * weight
        self.last_slope = final / likelihood.clamp_(min=SMALLEST_SCALE)  # B_C
        self.log_negative = log_negative

    @cached_property
    def slope(self) -> Tensor:  # type: ignore[override]
        """∂ℓ/∂u. The backward sweep waits until this is read, which must be before the second derivatives are."""
        self._sweep_backward(self.last_slope)
        slopes = self._set_slopes(self.before[..., None, :], self.before_bottom[..., None, :], slice(None))
        self.set_posterior = self.set_weights.times(Step(*(part[..., 0, :] for part in slopes)))
        # Each of m and 1 − m is its own sum of positive terms, so both keep their digits.
        self.well_positive, self.well_negative = self._well_totals(*_by_half(self.set_posterior))
        posterior = self.layout.by_cell(torch.stack([self.well_positive, self.well_negative], 1))
        positive, negative = posterior.unflatten(-1, self.log_negative.shape[1:])
        self.risk = -self.log_negative.clamp(max=-LEAST_RISK).expm1()
        self.positive_part = positive * self.log_negative.exp() / self.risk  # m (1 − p) / p
        return self._weighted(negative - self.positive_part)

    def _sweep_forward(self, final: Tensor) -> Tensor:
        """Return W_C. Keep each column's W_{c−1} and topᵀ · W_{c−1}, and the scale by which its W_c was divided."""
        n_columns = len(self.steps)
        weights = final.new_empty(n_columns + 1, *final.shape)
        weights[0].zero_()[:, 0, 0].fill_(1.0)  # no row holds a positive yet
        self.before = weights[:-1]
        self.before_bottom = torch.empty_like(self.before)
        self.scales = final.new_empty(n_columns, len(final), 1, 1)
        columns = zip(self.steps, self.before, self.before_bottom, weights[1:], self.scales, strict=True)
        for step, before, before_bottom, after, scale in columns:
            torch.bmm(step.top.mT, before, out=before_bottom)
            torch.bmm(before_bottom, step.bottom, out=after).baddbmm_(before, step.alone)
            after /= torch.sum(after, (-2, -1), keepdim=True, out=scale).clamp_(min=SMALLEST_SCALE)
        return weights[-1]

    def _sweep_backward(self, slope: Tensor) -> None:
        """From B_C, keep each column's B_c over its scale, and that times bottomᵀ."""
        self.after = torch.empty_like(self.before)
        self.after_top = torch.empty_like(self.before)
        columns = zip(self.steps, self.after, self.after_top, self.scales, strict=True)
        for step, after, after_top, scale in reversed(list(columns)):
            torch.div(slope, scale, out=after)
            torch.bmm(after, step.bottom.mT, out=after_top)
            slope = torch.bmm(step.top, after_top).baddbmm_(after, step.alone.mT)

    def _set_slopes(self, before: Tensor, before_bottom: Tensor, columns: int | slice) -> Step:
        """Return the slope of ⟨B_c, W_c⟩ in each set's weight, `(..., direction, set)`, for these columns.

        W_{c−1} and topᵀ · W_{c−1} are given as `(..., top set, direction, bottom set)`.
        """
        top_unions, bottom_unions = self.layout.unions
        after = self.after[columns].mT

        def by_bottom_set(weights: Tensor) -> Tensor:
            slope = (after @ weights.flatten(-2)).unflatten(-1, weights.shape[-2:])  # (..., S, direction, S′)
            return slope.transpose(-3, -2).flatten(-2) @ bottom_unions.T

        top_slope = (self.after_top[columns] @ before.flatten(-3, -2).mT).unflatten(-1, before.shape[-3:-1])
        by_top_set = top_slope.movedim(-1, -3).flatten(-2) @ top_unions.T
        return Step(by_top_set, by_bottom_set(before_bottom), by_bottom_set(before))

    def _well_totals(self, top: Tensor, bottom: Tensor) -> tuple[Tensor, Tensor]:
        """Sum each half's `(..., set)` over the sets that hold each row, and over those that do not: `(..., row)`."""
        top_sets, bottom_sets = self.layout.halves.states
        holding = torch.cat([top @ top_sets, bottom @ bottom_sets], -1)
        lacking = torch.cat([top @ (1 - top_sets), bottom @ (1 - bottom_sets)], -1)
        return holding, lacking

    def _weighted(self, values: Tensor) -> Tensor:
        return values if self.weight is None else values * self.weight

    def diagonal(self) -> Tensor:
        return self._weighted(-self.positive_part / self.risk)

    def add_remainder(self, total: Tensor, jacobian: Tensor) -> Tensor:
        directions = jacobian.transpose(0, 1) / self.risk.flatten(-2)  # (direction, point, cell)
        n_points, n_slots, n_blocks = self.risk.shape
        if len(directions) <= n_slots:
            product = self._times_half_covariance(directions).unflatten(-1, (n_slots, n_blocks))
        else:  # a sweep for each slot is then less work
            one_slot_each = torch.eye(n_slots, dtype=total.dtype, device=total.device).repeat_interleave(n_blocks, 1)
            half_covariance = self._times_half_covariance(one_slot_each[:, None].expand(-1, n_points, -1))
            by_slot = (tensor.unflatten(-1, (n_slots, n_blocks)) for tensor in (directions, half_covariance))
            product = torch.einsum("dpib,ipjb->dpjb", *by_slot)
        half = self._weighted(product).flatten(-2).transpose(0, 1) @ directions.permute(1, 2, 0)
        return total.add_(half).add_(half.mT)

    def _times_half_covariance(self, directions: Tensor) -> Tensor:
        """Return aᵀV for each direction a, `(direction, point, cell)`, where V + Vᵀ = Cov(y | results).

        Vᵢⱼ is the covariance if the sweep meets well i in an earlier half-column than j, and half of it if in the same.
        """
        by_well = self.layout.by_well(directions).transpose(1, 2)
        products = [self._sweep_along(some) for some in by_well.split(DIRECTIONS_PER_SWEEP, 2)]
        return self.layout.by_cell(torch.cat(products, 2).transpose(1, 2))

    def _sweep_along(self, directions: Tensor) -> Tensor:
        """Do the work of `_times_half_covariance` by well: both are `(column, array, direction, row)`."""
        positive = self.well_positive[:, :, None]
        negative = self.well_negative[:, :, None]
        # Σ a (y − m) over a half-column, for each set. It is centred here, so that nothing cancels later.
        top_sums, bottom_sums = self.layout.halves.log_weights(directions * negative, -directions * positive)
        empty_top_sum = top_sums[..., :1]
        set_weights = Step(*(part[:, :, None] for part in self.set_weights))
        changes = set_weights.times(Step(top_sums, bottom_sums, empty_top_sum + bottom_sums))
        earlier_sums = set_weights.times(self._sweep_moments(changes))

        posterior = Step(*(part[:, :, None] for part in self.set_posterior))
        top_posterior, bottom_posterior = _by_half(posterior)
        top, bottom = _by_half(earlier_sums)
        top.addcmul_(top_posterior, top_sums, value=0.5)
        bottom.addcmul_(bottom_posterior, bottom_sums, value=0.5).addcmul_(posterior.alone, empty_top_sum)
        if_positive, if_negative = self._well_totals(top, bottom)
        return if_positive * negative - if_negative * positive

    def _sweep_moments(self, changes: Step) -> Step:
        """Sweep the derivative of W, given those of the sets' weights, and return `_set_slopes` of it at each column.

        Both are `(column, array, direction, set)`. The directions lie between a matrix's rows and its columns, so that
        one product from either side serves them all.
        """
        n_arrays, n_top_sets, n_bottom_sets = self.before.shape[1:]
        moment = self.before.new_zeros(n_arrays, n_top_sets, changes.top.shape[2], n_bottom_sets)
        tall = (n_arrays, -1, n_bottom_sets)
        wide = (n_arrays, n_top_sets, -1)
        slopes = []
        for column, (step, change_by_set) in enumerate(zip(self.steps, changes.by_column(), strict=True)):
            change = change_by_set.matrices(self.layout)  # (array, direction, S′, S)
            before = self.before[column]
            moment_bottom = torch.bmm(step.top.mT, moment.view(wide)).view(moment.shape)
            moment_bottom.view(tall).baddbmm_(change.top.permute(0, 3, 1, 2).flatten(1, 2), before)
            slopes.append(self._set_slopes(moment, moment_bottom, column))

            moment = torch.bmm(moment.view(tall), step.alone).view(moment.shape)
            moment.view(tall).baddbmm_(moment_bottom.view(tall), step.bottom)
            moment.view(wide).baddbmm_(before, change.alone.transpose(1, 2).flatten(2))
            moment.view(wide).baddbmm_(self.before_bottom[column], change.bottom.transpose(1, 2).flatten(2))
            moment.view(wide).div_(self.scales[column])
        return Step(*(torch.stack(parts) for parts in zip(*slopes, strict=True)))


def _set_weights(top: Tensor, bottom: Tensor, column: Tensor) -> Step:
    """Join q_c's two halves `(..., set)` with g_c `(2, ...)`. The empty set is the first."""
    if_negative, if_positive = column[..., None]
    return Step(
        top=pad(if_positive * top[..., 1:], (1, 0)),
        bottom=bottom,
        alone=top[..., :1] * torch.cat([if_negative * bottom[..., :1], if_positive * bottom[..., 1:]], -1),
    )


def _by_half(totals: Step) -> tuple[Tensor, Tensor]:
    """From totals by part of the step to totals by the top half's set and by the bottom half's."""
    empty_top = totals.alone.sum(-1, keepdim=True)
    return torch.cat([empty_top, totals.top[..., 1:]], -1), totals.bottom + totals.alone
