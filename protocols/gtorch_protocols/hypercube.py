"""Testing by the slices of a hypercube."""

from typing import Any

import numpy as np

from gtorch import GtorchError
from gtorch_protocols.options import whole
from gtorch_protocols.overlapping import Overlapping

MAX_PEOPLE = 10_000


class Hypercube(Overlapping):
    """Specimens fill a cube with so many `dimensions`, `side` along each, and every slice of it is tested.

    The default puts 81 people in 12 pools. With `retest`, people whose slices were all positive are tested alone.
    """

    def __init__(
        self, side: int = 3, dimensions: int = 4, retest: bool = False, *, se: Any = None, sp: Any = None
    ) -> None:
        side, dimensions = whole("side", side, 2), whole("dimensions", dimensions, 2)
        if dimensions * np.log(side) > np.log(MAX_PEOPLE + 0.5):
            raise GtorchError(f"A hypercube holds side^dimensions people, and the limit is {MAX_PEOPLE:,}.")
        places = np.indices([side] * dimensions).reshape(dimensions, 1, -1)
        super().__init__((places == np.arange(side)[:, None]).reshape(dimensions * side, -1), retest, se=se, sp=sp)
        self.side, self.dimensions = side, dimensions
