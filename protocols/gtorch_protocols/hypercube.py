"""Testing by the slices of a hypercube."""

from typing import Any

import numpy as np

from gtorch import GtorchError
from gtorch_protocols.options import whole
from gtorch_protocols.overlapping import Overlapping

# The most specimens in one cube. It bounds the size of the pooling matrix, which is held in full.
MAX_SPECIMENS = 10_000


class Hypercube(Overlapping):
    """Specimens fill a cube with so many `dimensions`, `side` along each, and every slice of it is tested.

    That puts side^dimensions specimens in side × dimensions pools: the pool (d, s) holds those whose d-th coordinate
    is s. Tests err as in `Standard`: P(positive) is Se if any member is positive, and 1 − Sp if none is.

    Parameters
    ----------
    side : int
        The number of specimens along an edge.
    dimensions : int
        The number of dimensions, which is the number of pools that each specimen is in.
    retest : bool
        Whether specimens whose slices were all positive are tested alone.
    se, sp : float, Estimate or mapping, optional
        The sensitivity and specificity, as in `gtorch.fit`.

    Examples
    --------
    >>> from gtorch_protocols import Hypercube
    >>> gtorch.simulate(Hypercube(side=3, dimensions=4), coef=[-4], n=81, se=0.95, sp=0.99).n_tests
    12
    """

    def __init__(
        self, side: int = 3, dimensions: int = 4, retest: bool = False, *, se: Any = None, sp: Any = None
    ) -> None:
        side = whole("side", side, least=2)
        dimensions = whole("dimensions", dimensions, least=2)
        # In logs, since the power may be vast. The half keeps rounding from refusing the limit itself.
        if dimensions * np.log(side) > np.log(MAX_SPECIMENS + 0.5):
            raise GtorchError(f"A hypercube holds side^dimensions specimens, and the limit is {MAX_SPECIMENS:,}.")

        coordinates = np.indices([side] * dimensions).reshape(dimensions, 1, -1)
        in_slice = coordinates == np.arange(side)[:, None]  # (dimension, slice, specimen)
        super().__init__(in_slice.reshape(dimensions * side, -1), retest, se=se, sp=sp)
        self.side = side
        self.dimensions = dimensions
