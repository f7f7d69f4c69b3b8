"""A user's program for release 3d76997, by topic. It uses public names only.

A case is a function that returns its results by name. It runs in an empty folder, and needs no other case.
"""

from release.cases import commands, fits, inference, interface, layouts, other_models, planning, prevalences, studies
from release.cases.registry import CASES

__all__ = [
    "CASES",
    "commands",
    "fits",
    "inference",
    "interface",
    "layouts",
    "other_models",
    "planning",
    "prevalences",
    "studies",
]
