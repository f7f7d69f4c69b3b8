"""The selection event along a line, under a group penalty.

The path is not piecewise linear there. So the selection is repeated on each λ's quadratic at a ladder of points along
the line, and each change between neighbours is narrowed down by bisection.
"""

from dataclasses import dataclass

import numpy as np
import torch

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.optim.penalties.group_lasso import group_lasso
from gtorch.selective.events.homotopy import FLOOR, floored

_RUNGS = np.r_[0.25, np.arange(0.5, 4.1, 0.5), 4.75, 5.5, 6.5, 8, 10, 12.5, 16, 20, 25, 32, 40, 50, 64, 90]
LADDER = np.r_[-_RUNGS[::-1], 0.0, _RUNGS]  # in standard errors
BISECTIONS = 9
NUMBERS = 2**22


@dataclass(frozen=True)
class GroupExpansions:
    """ℓ to second order about each λ's fit, in the parameters φ that the penalty is on. θ = `mixing` @ φ."""

    information: Floats
    phi: Floats
    score: Floats
    l1: Floats
    l2: Floats
    loglik: Floats
    group: Integers
    mixing: Floats

    @classmethod
    def of(
        cls,
        information: Floats,
        theta: Floats,
        score: Floats,
        l1: Floats,
        l2: Floats,
        loglik: Floats,
        group: Integers,
        mixing: Floats,
    ) -> "GroupExpansions":
        information = mixing.T @ information @ mixing
        unit = np.sqrt(np.abs(np.diagonal(information, axis1=1, axis2=2)).clip(min=1e-12))
        outer = unit[:, None] * unit[..., None]
        sound = np.stack([floored(matrix, FLOOR) for matrix in information / outer]) * outer
        return cls(sound, theta @ np.linalg.inv(mixing).T, score @ mixing, l1, l2, loglik, group, mixing)

    def refitted(self, row: Integers, tilt: Floats) -> tuple[Flags, Floats]:
        """With tiltᵀφ added to each expansion `row`: the model, and ℓ at its fit."""
        information, start, score = self.information[row], self.phi[row], self.score[row]
        pull = score + tilt + (information @ start[..., None])[..., 0]
        hessian = information + self.l2[row, None] * np.eye(len(self.group))
        put = torch.from_numpy
        phi = group_lasso(put(hessian), put(pull), put(self.l1[row]), put(self.group), put(start), 1e-5).numpy()
        step = phi - start
        rise = ((score - (information @ step[..., None])[..., 0] / 2) * step + tilt * phi).sum(-1)
        model = (phi != 0) @ (self.group == self.group[:, None]) | (self.l1[row] == 0)
        return model, self.loglik[row] + rise


def group_regions(
    at: GroupExpansions,
    row: Integers,
    tilt: Floats,
    reach: Floats,
    required: Flags,
    allowed: Flags,
    cost: float | None,
    drift: Floats | None,
) -> Floats:
    """As `replay.regions`."""
    tilt, n_lam = tilt @ at.mixing, 1 if cost is None else len(at.loglik)

    def some_hits(line: Integers, t: Floats) -> Flags:
        lines, times = np.repeat(line, n_lam), np.repeat(t, n_lam)
        rows = row[lines] if cost is None else np.tile(np.arange(n_lam), len(line))
        models, loglik = at.refitted(rows, (tilt[lines] if drift is None else tilt[lines, rows]) * times[:, None])
        criterion = (cost or 0) * models.sum(-1) - 2 * (loglik + (0 if drift is None else drift[lines, rows] * times))
        chosen = models.reshape(len(line), n_lam, -1)[np.arange(len(line)), criterion.reshape(-1, n_lam).argmin(-1)]
        return np.asarray(((chosen | ~required[line]) & (allowed[line] | ~chosen)).all(-1))

    def hits(line: Integers, t: Floats) -> Flags:
        step = max(1, NUMBERS // (n_lam * len(at.group) ** 2))
        parts = [some_hits(line[first : first + step], t[first : first + step]) for first in range(0, len(t), step)]
        return np.concatenate([np.zeros(0, bool), *parts])

    within = np.abs(LADDER) <= reach[:, None]
    line, rung = np.nonzero(within)
    hit = np.ones(len(line), bool)  # the observation itself is in the region
    hit[LADDER[rung] != 0] = hits(*(own[LADDER[rung] != 0] for own in (line, LADDER[rung])))
    change = np.flatnonzero((np.diff(line) == 0) & (hit[1:] != hit[:-1]))
    low, high = LADDER[rung[change]], LADDER[rung[change + 1]]
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        same = hits(line[change], middle) == hit[change]
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    pieces = []
    for own in range(len(row)):
        first, last = hit[line == own][[0, -1]]
        ends = np.r_[[-np.inf] * int(first), ((low + high) / 2)[line[change] == own], [np.inf] * int(last)]
        pieces.append(ends.reshape(-1, 2))
    most = max(map(len, pieces))
    return np.stack([np.pad(own, ((0, most - len(own)), (0, 0))) for own in pieces])
