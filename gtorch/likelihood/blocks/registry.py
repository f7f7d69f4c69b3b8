"""The routes, in the order in which they are offered each block."""

from gtorch.likelihood.blocks import array as arrays
from gtorch.likelihood.blocks import binomial as alike
from gtorch.likelihood.blocks import elimination as patterns
from gtorch.likelihood.blocks import enumeration, nested, shortcut
from gtorch.likelihood.blocks import nested_counts as counts
from gtorch.likelihood.blocks.algorithm import BlockAlgorithm
from gtorch.likelihood.blocks.bivariate import enumeration as paired_enumeration
from gtorch.likelihood.blocks.bivariate import nested as paired_nested
from gtorch.likelihood.blocks.gibbs import algorithm as sampling

ALGORITHMS: list[type[BlockAlgorithm]] = [
    shortcut.Shortcut,
    nested.Nested,
    alike.Alike,
    arrays.Arrays,
    counts.Counts,
    enumeration.Enumeration,
    patterns.Patterns,
    sampling.GibbsSampling,
]
BIVARIATE_ALGORITHMS: list[type[BlockAlgorithm]] = [paired_nested.PairedNested, paired_enumeration.PairedEnumeration]
