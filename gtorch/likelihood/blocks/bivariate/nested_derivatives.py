"""The derivatives of `paired_nested`'s evidence, in closed form.

Every node, whether a person or a pool, takes three numbers and hands on three: a hazard for each infection, and x, the
log of one plus the excess. A pool takes its children's sums. A person takes their log odds of each infection given that
they lack the other, and the log odds ratio. One pass goes up, and one comes down with what each number is worth.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from gtorch.likelihood.blocks.algorithm import Local
from gtorch.likelihood.blocks.bivariate.states import RAREST, STEEPEST, SUREST, state_probabilities
from gtorch.likelihood.blocks.nested import Nested

LOWEST, HIGHEST = -30.0, 200.0  # for what a pool takes

Matrix = list[list[Tensor]]  # 3 by 3, of `(lam, node)`


@dataclass
class _Nodes:
    """Each hands on x′ = log(1 + (eˣ − 1)·f₁·f₂), where f is the slope of the hazard that it hands on, and s = 1 − f.

    `f` and `s` are `(lam, infection, node)`.
    """

    f: Tensor
    s: Tensor
    x: Tensor

    def __post_init__(self) -> None:
        product = self.f[:, 0] * self.f[:, 1]
        excess = self.x.expm1() * product
        self.handed, whole = excess.log1p(), excess + 1
        # The slopes of x′: in log f, and in x.
        self.by_f, self.by_x = excess.div_(whole), product.mul_(self.x.exp()).div_(whole)

    def down(self, worth: Tensor) -> Tensor:
        """From the slopes in what is handed on, `(lam, 3, node)`, to those in what is taken; each plus the weight."""
        self.worth = worth
        hazards = (worth[:, :2] * self.f).addcmul_(self.s, worth[:, 2:] * self.by_f[:, None])
        return torch.cat([hazards, worth[:, 2:] * self.by_x[:, None]], 1)

    def passes(self) -> Matrix:
        """The Jacobian of what is handed on."""
        zero = torch.zeros_like(self.by_f)
        return [
            [self.f[:, 0], zero, zero],
            [zero, self.f[:, 1], zero],
            [self.by_f * self.s[:, 0], self.by_f * self.s[:, 1], self.by_x],
        ]

    def bends(self) -> Matrix:
        """The nodes' own share of the Hessian, in what they take."""
        worth, rest = self.worth[:, 2], 1 - self.by_f
        share = worth * self.by_f
        scaled = self.s * (share * rest)[:, None]
        own = (self.worth[:, :2] - share[:, None]).mul_(self.f).add_(scaled).mul_(self.s)
        between, with_x = scaled[:, 0] * self.s[:, 1], self.s * (worth * self.by_x * rest)[:, None]
        return [
            [own[:, 0], between, with_x[:, 0]],
            [between, own[:, 1], with_x[:, 1]],
            [with_x[:, 0], with_x[:, 1], worth * self.by_x * (1 - self.by_x)],
        ]


class PairedPass(Local):
    is_diagonal = False

    def __init__(
        self, algorithm: Nested, log_negative: Tensor, log_ratio: Tensor, weight: Tensor | None, results: Tensor
    ) -> None:
        """`log_ratio` is `(lam, 1)`, and `results` `(3, infection, node)`."""
        self.algorithm, units = algorithm, log_negative.reshape(len(log_negative), 2, -1)
        tables = results.split(algorithm.sizes, -1)
        weight = units.new_ones(algorithm.n_blocks) if weight is None else weight
        weight = weight.expand(len(units), -1)
        self.weight = weight.repeat(1, algorithm.sizes[0] // algorithm.n_blocks)

        people = below = self._people(units, log_ratio, tables[0])
        for level, table in zip(algorithm.levels, tables[1:], strict=True):
            gain, below = self._pools(level.gathered(people, below), table)
            self.evidence.index_add_(-1, level.block, gain)
        self.evidence *= weight

        above, by_person = None, self.weight[:, None].repeat(1, 3, 1)
        for level, nodes in zip(algorithm.levels[::-1], self.nodes[:0:-1], strict=True):
            taken = nodes.down(weight[:, None, level.block].expand(-1, 3, -1) if above is None else above)
            by_person = level.scattered(taken.flatten(0, 1), by_person.flatten(0, 1), algorithm.sizes[0]).view_as(
                people
            )
            above = taken.index_select(-1, level.child_parent)
        # For a person, these are the chances of each infection and of both given all the results, times the weight.
        self.posterior = self.nodes[0].down(by_person)

        gap = self.posterior[:, :2].addcmul(self.risk, self.weight[:, None], value=-1)
        slope = gap[:, :1] * self.odds_slopes[0] + gap[:, 1:] * self.odds_slopes[1]
        self.tilted = self.both * (self.weight - slope.sum(1))
        self.free, self.ratio_free = (units >= -SUREST) & (units <= -RAREST), log_ratio.abs() <= STEEPEST
        self.slope = (slope * self.free).view_as(log_negative)
        by_ratio = (self.posterior[:, 2] - self.tilted).view(len(units), 1, -1, algorithm.n_blocks).sum(2)
        self.parameter_slope = by_ratio * self.ratio_free[..., None]

    def _people(self, units: Tensor, log_ratio: Tensor, table: Tensor) -> Tensor:
        """Start the evidence, and give what each person hands on."""
        (if_none, if_any, scale), (neither, first, second, self.both) = table, state_probabilities(units, log_ratio)
        only = torch.stack([first, second], 1)
        odds = (only / neither[:, None]).mul_(if_any / if_none)
        s = (odds + 1).reciprocal_()
        self.nodes = [_Nodes(odds * s, s, log_ratio.clamp(-STEEPEST, STEEPEST))]
        handed = torch.cat([odds.log1p_(), self.nodes[0].handed[:, None]], 1)
        evidence = (neither * (if_none[0] * if_none[1])).log_().add_(handed.sum(1)).add_(scale[0] + scale[1])
        self.evidence = evidence.view(len(units), -1, self.algorithm.n_blocks).sum(1)

        # The slope of each log odds in each log(1 − risk) is minus the inverse of the statuses' covariance matrix,
        # times 1 − risk. Its determinant is written as a sum of positive terms.
        self.risk, self.clear = only + self.both[:, None], only.flip(1).add_(neither[:, None])
        alike, unlike = neither * self.both, first * second
        determinant = (alike * (first + second)).addcmul_(unlike, neither + self.both)
        scaled = self.clear / determinant[:, None]
        own, cross = (self.risk * self.clear).flip(1).mul_(scaled).neg_(), scaled.mul_(alike.sub_(unlike)[:, None])
        self.odds_slopes = [torch.stack([own[:, 0], cross[:, 1]], 1), torch.stack([cross[:, 0], own[:, 1]], 1)]
        return handed

    def _pools(self, taken: Tensor, table: Tensor) -> tuple[Tensor, Tensor]:
        """What each pool adds to the evidence, and what it hands on."""
        (if_none, if_any, scale), clear = table, taken[:, :2].clamp(max=HIGHEST).neg_()
        none = clear.exp()
        negative, positive = if_none * none, clear.expm1_().mul_(-if_any)
        own = negative + positive
        nodes = _Nodes(if_any / own, none.mul_(if_none - if_any).div_(own), taken[:, 2].clamp(LOWEST, HIGHEST))
        self.nodes.append(nodes)
        gain = own.log_().add_(scale).sum(1).add_(nodes.handed).sub_(nodes.x)
        return gain, torch.cat([positive.div_(negative).log1p_(), nodes.handed[:, None]], 1)

    def diagonal(self) -> Tensor:
        return self.slope

    def _prior_bends(self) -> Matrix:
        """What the states' own law takes from a person's share: a covariance of A, B and AB, tilted by the slopes."""
        means, firsts = (*self.risk.unbind(1), self.both), (*self.posterior[:, :2].unbind(1), self.tilted)
        gaps = [first.addcmul(mean, self.weight, value=-1) for first, mean in zip(firsts, means, strict=True)]
        return [
            [(firsts[i] if i == j else self.tilted) - means[i] * firsts[j] - gaps[i] * means[j] for j in range(3)]
            for i in range(3)
        ]

    def _from_units(self, matrix: Matrix) -> Matrix:
        """`matrix` times the Jacobian of what a person takes, in their two units and the log odds ratio."""
        rows = []
        for first, second, ratio in matrix:
            own = (first[:, None] * self.odds_slopes[0]).addcmul_(second[:, None], self.odds_slopes[1])
            rows.append([*own.unbind(1), ratio.addcmul(self.both, own.sum(1))])
        return rows

    def add_rest(self, total: Tensor, jacobian: Tensor) -> Tensor:
        people, size = self.nodes[0], total.shape[-1]
        bends = [
            [a - b for a, b in zip(*rows, strict=True)]
            for rows in zip(people.bends(), self._prior_bends(), strict=True)
        ]
        bends = self._from_units([list(column) for column in zip(*self._from_units(bends), strict=True)])
        moves = [*(jacobian.unflatten(-1, (2, -1)) * self.free[:, None]).unbind(2)]

        def applied(row: list[Tensor]) -> Tensor:
            """One row of a person's matrix on their units' moves, with the log odds ratio as the last column."""
            own = jacobian.new_empty(len(total), size + 1, row[0].shape[-1])
            torch.mul(moves[0], row[0][:, None], out=own[:, :size]).addcmul_(moves[1], row[1][:, None])
            torch.mul(row[2], self.ratio_free, out=own[:, size])
            return own

        total = pad(total, (0, 1, 0, 1))
        for move, row in zip(moves, bends, strict=False):
            total[:, :size] += move @ applied(row).mT
        total[:, size, :size] = total[:, :size, size]
        total[:, size, size] = (bends[2][2] * self.ratio_free).sum(-1)
        units = below = [applied(row) for row in self._from_units(people.passes())] if self.algorithm.levels else []
        for level, nodes in zip(self.algorithm.levels, self.nodes[1:], strict=True):
            taken = [level.gathered(*pair) for pair in zip(units, below, strict=True)]
            for move, row in zip(taken, nodes.bends(), strict=True):
                total.baddbmm_(move, _combined(row, taken).mT)
            below = [_combined(row, taken) for row in nodes.passes()] if level is not self.algorithm.levels[-1] else []
        return total


def _combined(row: list[Tensor], moves: list[Tensor]) -> Tensor:
    return (moves[0] * row[0][:, None]).addcmul_(moves[1], row[1][:, None]).addcmul_(moves[2], row[2][:, None])
