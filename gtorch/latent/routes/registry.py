"""The routes, in the order in which they are offered each block."""

from gtorch.latent.route import Route
from gtorch.latent.routes import (
    alike,
    arrays,
    counts,
    enumeration,
    nested,
    paired_enumeration,
    paired_nested,
    patterns,
    sampling,
    shortcut,
)

ROUTES: list[type[Route]] = [
    shortcut.Shortcut,
    nested.Nested,
    alike.Alike,
    arrays.Arrays,
    counts.Counts,
    enumeration.Enumeration,
    patterns.Patterns,
    sampling.Sampled,
]
PAIRED_ROUTES: list[type[Route]] = [paired_nested.PairedNested, paired_enumeration.PairedEnumeration]
