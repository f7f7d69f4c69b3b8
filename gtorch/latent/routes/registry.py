"""The routes, in the order in which they are offered each block."""

from gtorch.latent.route import Route
from gtorch.latent.routes import arrays, counts, enumeration, nested, sampling, shortcut

ROUTES: list[type[Route]] = [
    shortcut.Shortcut,
    nested.Nested,
    arrays.Arrays,
    counts.Counts,
    enumeration.Enumeration,
    sampling.Sampled,
]
