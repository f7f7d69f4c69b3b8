"""The results that are read from an unpenalised fit: the protocol's parameters, and tests of terms."""

from gtorch.regression.hypothesis_tests import tests_dataset
from gtorch.regression.protocol_parameters import parameters_dataset

__all__ = ["parameters_dataset", "tests_dataset"]
