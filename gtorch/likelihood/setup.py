"""From a sample and a protocol to the model of its tests, and a plan for its blocks."""

from collections.abc import Callable

import torch

from gtorch.arraytypes import Integers
from gtorch.data.protocol_columns import ProtocolColumns
from gtorch.data.sample import Sample
from gtorch.diagnostics import warn
from gtorch.errors import GtorchError, listed
from gtorch.likelihood.accuracy import Accuracy
from gtorch.likelihood.assay_model import AssayModel
from gtorch.likelihood.blocks.plan import BatchPlan
from gtorch.likelihood.blocks.planner import plan_batches
from gtorch.protocol import Protocol, columns_of, overrides

Planner = Callable[[AssayModel, Integers, str], list[BatchPlan]]


def laid_out_for(sample: Sample, protocol: Protocol) -> Sample:
    """Return the sample with a row for each individual, if the protocol sees whole blocks and so needs that."""
    if not overrides(protocol, "log_likelihood"):
        return sample
    return by_individual(sample, "This protocol")


def by_individual(sample: Sample, required_by: str) -> Sample:
    """Return the sample with a row for each individual. `required_by` names what needs that."""
    if sample.count is None:
        return sample
    if (sample.count != sample.records.size).any():
        raise GtorchError(f"{required_by} needs each pool's own size, not a total. Give a row for each size.")
    return sample.by_individual()


def plan_likelihood(
    sample: Sample,
    protocol: Protocol,
    se: Accuracy,
    sp: Accuracy,
    device: torch.device,
    exact: str,
    planner: Planner = plan_batches,
) -> tuple[AssayModel, list[BatchPlan]]:
    """Bind the protocol to the tests, and give each block its algorithm. `exact` names what forbids sampling."""
    model = AssayModel(
        protocol, sample.records, se, sp, device, ProtocolColumns.of(sample.individuals, columns_of(protocol))
    )
    plans = planner(model, sample.block, exact)
    unvalidated = [name for name, estimate in model.estimated.items() if not estimate.of]
    n_first_tests = len(sample.individuals) * max(1, len(sample.infections))
    if unvalidated and len(sample.records.membership_individual) == n_first_tests:
        warn(
            "accuracy_without_retests",
            f"Nobody was tested twice, so these data say little about {listed(unvalidated)}: any estimate rests on "
            "the form of the model alone.",
            "Add validation counts, as in Estimate(95, of=100) (--se 95/100).",
        )
    return model, plans
