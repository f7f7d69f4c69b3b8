"""A grouped sample under its protocol: what `evaluation` needs to know in order to choose a likelihood."""

from dataclasses import dataclass

import numpy as np

from gtorch.arraytypes import Flags, Floats
from gtorch.likelihood.assay_model import AssayModel, CountTable
from gtorch.likelihood.blocks.gibbs.algorithm import GibbsSampling
from gtorch.likelihood.blocks.nested import NestedPools
from gtorch.likelihood.blocks.plan import BatchPlan
from gtorch.likelihood.numerics import resolve_device, to_array, to_tensor
from gtorch.likelihood.setup import plan_likelihood
from gtorch.prevalences.grouped_sample import GroupedSample
from gtorch.prevalences.options import PrevalenceOptions
from gtorch.protocol import Protocol, overrides


@dataclass(frozen=True)
class PoolAccuracy:
    """The sensitivity and specificity of each test, as the protocol's probabilities imply them."""

    se: Floats
    sp: Floats


@dataclass(frozen=True)
class ProtocolPlan:
    """A grouped sample, the model of its tests, and the algorithm for each batch of its blocks."""

    grouped: GroupedSample
    model: AssayModel
    batches: list[BatchPlan]

    @classmethod
    def of(cls, grouped: GroupedSample, protocol: Protocol, options: PrevalenceOptions) -> "ProtocolPlan":
        device = resolve_device(options.device)
        model, batches = plan_likelihood(grouped.sample, protocol, options.se, options.sp, device, "")
        return cls(grouped, model, batches)

    @property
    def has_estimated_parameters(self) -> bool:
        return len(self.model.start) > 0

    @property
    def is_sampled(self) -> bool:
        return any(isinstance(batch.algorithm, GibbsSampling) for batch in self.batches)

    def positive_tests(self) -> Flags | None:
        """Return which tests were positive, or None for readings that the protocol does not classify."""
        protocol = self.model.protocol
        are_readings = not self.grouped.has_binary_results and not self.grouped.sample.records.categories
        if are_readings and not overrides(protocol, "is_positive"):
            return None
        result = to_tensor(self.grouped.sample.records.result, self.model.device)
        return to_array(protocol.is_positive(result)).astype(bool)

    def single_test_accuracy(self) -> PoolAccuracy | None:
        """Return Se and Sp by test, if each pool had one test of "any positive" that is better than chance."""
        # The planner gives a block to `NestedPools` only if the number of positive members does not matter.
        if not self.grouped.is_single_stage or not all(
            isinstance(batch.algorithm, NestedPools) for batch in self.batches
        ):
            return None
        records = self.grouped.sample.records
        table = CountTable(self.model, np.arange(len(records)), most=1)
        n_positive_members = np.arange(2)[:, None]
        chance_of_result = np.exp(to_array(table.values())[table.start + n_positive_members])
        false_positive, true_positive = np.where(records.result == 1, chance_of_result, 1 - chance_of_result)
        if not (true_positive > false_positive).all():
            return None
        return PoolAccuracy(se=true_positive, sp=1 - false_positive)
