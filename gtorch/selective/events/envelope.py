"""The least of many piecewise quadratic functions on [0, 1], by a knockout tournament.

In each round neighbours meet in pairs, and each pair is replaced by its minimum. Between their breakpoints two
quadratics cross at most twice, so a round is exact and needs no search. Most pieces lose early, and so the work is a
small multiple of their number, where comparing all of the functions at every breakpoint would multiply it by theirs.
"""

from typing import NamedTuple

import torch
from torch import Tensor

# Pieces are put in order by so many binary digits of their starts, unless the functions' numbers need the room.
START_BITS = 40
KEY_BITS = 62


class Pieces(NamedTuple):
    """Pieces of functions, in order of `function` and then `start`. Each function has one that starts at 0.

    A piece lasts until its function's next one, or until 1. `quadratic` is its row in a table of coefficients.
    """

    function: Tensor
    start: Tensor
    quadratic: Tensor

    def take(self, indices: Tensor) -> "Pieces":
        return Pieces(*(values.index_select(0, indices) for values in self))

    def stop(self) -> Tensor:
        """Return where each piece ends."""
        return self.start.roll(-1).masked_fill_(is_first(self.function).roll(-1), 1.0)


def is_first(labels: Tensor) -> Tensor:
    """Return whether each of these integers differs from the one before it."""
    return labels.diff(prepend=labels[:1] - 1).bool()


def lower_envelopes(pieces: Pieces, coefficients: Tensor, n_rounds: int, n_envelopes: int) -> Pieces:
    """Return the minimum of each run of 2^`n_rounds` functions. A run can stop short. A tie goes to the earlier one.

    `coefficients` is `(quadratic, 3)`, for 1, x and x².
    """
    start_bits = min(START_BITS, KEY_BITS - n_rounds - n_envelopes.bit_length())
    for _ in range(n_rounds):
        pieces = _minimum_of_pairs(pieces, coefficients, start_bits)
    return pieces


def _minimum_of_pairs(pieces: Pieces, coefficients: Tensor, start_bits: int) -> Pieces:
    """Return, as function k, the minimum of functions 2k and 2k + 1."""
    pair = pieces.function >> 1
    is_second = pieces.function & 1
    order = (pieces.start * 2.0**start_bits).long().add_(pair, alpha=2 << start_bits).argsort(stable=True)

    # Each piece's start begins a cell, on which both functions are one quadratic. Running maxima say which. A second
    # function that has not begun, or is missing, is stood in for by the first.
    of_first = (order * (1 - is_second.index_select(0, order))).cummax(0).values
    first = pieces.quadratic.index_select(0, of_first)
    second = pieces.quadratic.index_select(0, order.cummax(0).values)
    cells = Pieces(pair, pieces.start.index_select(0, order), first)
    low = cells.start
    high = cells.stop()

    constant, linear, square = (coefficients.index_select(0, first) - coefficients.index_select(0, second)).T
    root = torch.addcmul(linear * linear, square, constant, value=-4).sqrt_()
    q = root.copysign_(linear).add_(linear).mul_(-0.5)  # the quadratic formula, without cancellation
    one_crossing, other_crossing = torch.stack([q / square, constant / q]).nan_to_num_().clamp_(low, high)
    cuts = torch.stack([low, one_crossing.minimum(other_crossing), one_crossing.maximum(other_crossing), high], 1)

    cell, part = (cuts[:, 1:] > cuts[:, :-1]).nonzero().T
    cut = part.add(cell, alpha=4)
    start = cuts.take(cut)
    middle = cuts.take(cut + 1).add_(start).mul_(0.5)
    excess = constant.take(cell).addcmul_(middle, linear.take(cell).addcmul_(middle, square.take(cell)))
    winner = torch.where(excess > 0, second.index_select(0, cell), first.index_select(0, cell))
    return Pieces(pair.index_select(0, cell), start, winner).take(is_first(winner).nonzero()[:, 0])
