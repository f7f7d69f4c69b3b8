"""gtorch's built-in protocols. They are plug-ins like anyone else's, and use only gtorch's public names."""

from gtorch_protocols.array import Array
from gtorch_protocols.by_specimen import BySpecimen
from gtorch_protocols.cycle_threshold import CycleThreshold
from gtorch_protocols.dilution import Dilution
from gtorch_protocols.dorfman import Dorfman
from gtorch_protocols.hierarchical import Halving, Hierarchical
from gtorch_protocols.hypercube import Hypercube
from gtorch_protocols.informative import InformativeDorfman
from gtorch_protocols.master_pool import Individual, MasterPool
from gtorch_protocols.optical_density import OpticalDensity
from gtorch_protocols.overlapping import Overlapping
from gtorch_protocols.repeated import Repeated
from gtorch_protocols.standard import Standard

__all__ = [
    "Array",
    "BySpecimen",
    "CycleThreshold",
    "Dilution",
    "Dorfman",
    "Halving",
    "Hierarchical",
    "Hypercube",
    "Individual",
    "InformativeDorfman",
    "MasterPool",
    "OpticalDensity",
    "Overlapping",
    "Repeated",
    "Standard",
]
