"""From a sample and a protocol to the model of its tests, and a plan for its blocks."""

import torch

from gtorch.data.protocol_columns import Traits
from gtorch.data.sample import Sample
from gtorch.errors import GtorchError, listed, warn
from gtorch.likelihood.accuracy import Accuracy
from gtorch.likelihood.blocks.plan import BatchPlan
from gtorch.likelihood.blocks.planner import plan_batches
from gtorch.likelihood.test_model import TestModel
from gtorch.protocol import Protocol, columns_of, overrides


def laid_out_for(data: Sample, protocol: Protocol) -> Sample:
    """A protocol that sees whole blocks needs a row for each person."""
    if data.count is None or not overrides(protocol, "log_likelihood"):
        return data
    if (data.count != data.records.size).any():
        raise GtorchError("This protocol needs each pool's own size, not a total. Give a row for each size.")
    return data.by_person()


def plan_likelihood(
    data: Sample, protocol: Protocol, se: Accuracy, sp: Accuracy, device: torch.device, exact: str
) -> tuple[TestModel, list[BatchPlan]]:
    model = TestModel(protocol, data.records, se, sp, device, Traits.of(data.people, columns_of(protocol)))
    batches = plan_batches(model, data.block, exact)
    unchecked = [name for name, estimate in model.estimated.items() if not estimate.of]
    if unchecked and len(data.records.link_person) == len(data.people) * max(1, len(data.infections)):
        warn(
            f"Nobody was tested twice, so these data say little about {listed(unchecked)}: any estimate rests on "
            "the form of the model alone. Add validation counts, as in Estimate(95, of=100) (--se 95/100)."
        )
    return model, batches
