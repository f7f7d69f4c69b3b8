"""The trial values at which an efficient score is computed, and cubic interpolation between them.

A trial value's *offset* is its distance from the working model's estimate, in standard errors. Segment k lies between
nodes k and k + 1.
"""

from dataclasses import dataclass

import numpy as np

from gtorch.arraytypes import Flags, Floats, Integers

# Each node costs a fit, so they are close together only where most confidence limits fall.
_OFFSETS = np.array([1.1, 2.2, 3.4, 4.8, 6.6, 9.0, 13.0, 20.0, 35.0, 60.0, 120.0])
NODES = np.r_[-_OFFSETS[::-1], 0.0, _OFFSETS]
CENTRE = len(_OFFSETS)
LAST = len(NODES) - 1
# So many nodes on each side of the centre are always computed. The others wait until they are needed.
N_INNER_NODES = 3
# A cubic passes through four neighbouring nodes, its stencil.
STENCIL_SIZE = 4


@dataclass(frozen=True)
class ScoreValues:
    """What is known of an efficient score U at some trial values. It is NaN where nothing is.

    The quantities lie along the last axis of one `table`, so that they are indexed and interpolated together.
    """

    table: Floats

    @classmethod
    def unknown(cls, n_values: int) -> "ScoreValues":
        return cls(np.full((n_values, 4), np.nan))

    @classmethod
    def of(cls, z: Floats, log_sd_ratio: Floats, skew: Floats, log_gain: Floats | float = 0.0) -> "ScoreValues":
        return cls(np.stack([z, log_sd_ratio, skew, np.broadcast_to(log_gain, z.shape)], -1))

    def with_signed_root(self, signed_root: Floats) -> "ScoreValues":
        return ScoreValues(np.concatenate([self.table, signed_root[..., None]], -1))

    def __getitem__(self, index: int | Integers | Flags | tuple[Integers, Integers]) -> "ScoreValues":
        return ScoreValues(self.table[index])

    @property
    def z(self) -> Floats:
        """U over its standard deviation."""
        return self.table[..., 0]

    @property
    def log_sd_ratio(self) -> Floats:
        """The logarithm of U's standard deviation over that at the centre."""
        return self.table[..., 1]

    @property
    def log_gain(self) -> Floats:
        """The logarithm of how far U moves when U at the centre moves by 1. See `gain.py`."""
        return self.table[..., 3]

    @property
    def sd_ratio(self) -> Floats:
        """How far U at the centre must move, in its standard deviations, for U here to move by one of its own."""
        return np.exp(self.log_sd_ratio - self.log_gain)

    @property
    def skew(self) -> Floats:
        """U's skewness."""
        return self.table[..., 2]

    @property
    def signed_root(self) -> Floats:
        """The signed root of the likelihood ratio statistic, once `with_signed_root` has added it."""
        return self.table[..., 4]

    @property
    def score(self) -> Floats:
        """U, in its standard deviations at the centre."""
        return self.z * np.exp(self.log_sd_ratio)


def segment_of(offset: Floats) -> Integers:
    """Return the segment in which each offset lies."""
    return np.asarray((np.searchsorted(NODES, offset) - 1).clip(0, LAST - 1))


class Cubics:
    """The interpolants of values `(case, node)`, in one `segment` for each case.

    Each is the cubic through four nodes, or a straight line if one of those is unknown. Beyond the inner nodes the four
    lie towards the centre, so that computing more nodes later changes nothing.
    """

    def __init__(self, at_nodes: ScoreValues, segment: Integers, case: Integers | None = None) -> None:
        """With `case`, each segment is in that row of the values."""
        table = at_nodes.table
        rows = np.arange(len(table)) if case is None else case
        self.start = NODES[segment]
        left = table[rows, segment]
        cubic = _TO_POWERS[segment] @ (table[rows[:, None], _STENCILS[segment]] - left[:, None])
        line = np.zeros_like(cubic)
        line[:, 1] = (table[rows, segment + 1] - left) / (NODES[segment + 1] - self.start)[:, None]
        # (power, case, quantity): the coefficients, in the distance from the segment's start.
        self.coefficients = np.where(np.isnan(cubic), line, cubic).swapaxes(0, 1).copy()
        self.coefficients[0] = left

    def __call__(self, offset: Floats) -> ScoreValues:
        """Return each case's values at its offset."""
        distance = (offset - self.start)[:, None]
        constant, linear, quadratic, cubic = self.coefficients
        return ScoreValues(constant + distance * (linear + distance * (quadratic + distance * cubic)))


def interpolate(at_nodes: ScoreValues, segment: Integers, offset: Floats) -> ScoreValues:
    """Interpolate values `(case, node)` at each case's `offset`, which lies in its `segment`."""
    return Cubics(at_nodes, segment)(offset)


def _stencils() -> Integers:
    """Return `(segment, 4)`. Those of segment k are nodes k − 1 to k + 2, shifted to lie among those that are known."""
    segment = np.arange(LAST)
    first_known = np.minimum(segment, CENTRE - N_INNER_NODES)
    last_known = np.maximum(segment + 1, CENTRE + N_INNER_NODES)
    start = np.clip(segment - 1, first_known, last_known - STENCIL_SIZE + 1)
    return np.asarray(start[:, None] + np.arange(STENCIL_SIZE))


_STENCILS = _stencils()
# By segment, the matrix from the values on its stencil to their cubic's coefficients: the inverse of Vandermonde's.
_TO_POWERS = np.linalg.inv((NODES[_STENCILS] - NODES[:LAST, None])[..., None] ** np.arange(STENCIL_SIZE))
