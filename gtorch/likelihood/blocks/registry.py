"""The marginalisation algorithms, in the order in which each block is offered to them."""

from gtorch.likelihood.blocks.algorithm import BlockAlgorithm
from gtorch.likelihood.blocks.array import ArraySweep
from gtorch.likelihood.blocks.binomial import BinomialSum
from gtorch.likelihood.blocks.bivariate.enumeration import BivariateEnumeration
from gtorch.likelihood.blocks.bivariate.nested import BivariateNestedPools
from gtorch.likelihood.blocks.elimination import VariableElimination
from gtorch.likelihood.blocks.enumeration import Enumeration
from gtorch.likelihood.blocks.gibbs.algorithm import GibbsSampling
from gtorch.likelihood.blocks.nested import NestedPools
from gtorch.likelihood.blocks.nested_counts import NestedCounts
from gtorch.likelihood.blocks.shortcut import ProtocolShortcut

# The last of each list claims every block that remains, or says why it cannot.
ALGORITHMS: list[type[BlockAlgorithm]] = [
    ProtocolShortcut,
    NestedPools,
    BinomialSum,
    ArraySweep,
    NestedCounts,
    Enumeration,
    VariableElimination,
    GibbsSampling,
]
BIVARIATE_ALGORITHMS: list[type[BlockAlgorithm]] = [BivariateNestedPools, BivariateEnumeration]
