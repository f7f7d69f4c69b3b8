"""Which groups' results contradict the stated Se or Sp. `data.checks.accuracy` has the test."""

import numpy as np

from gtorch.arraytypes import Flags
from gtorch.data.checks.accuracy import warn_of_impossible_accuracy
from gtorch.data.grouping import Groups
from gtorch.errors import device_memory_errors
from gtorch.prevalences.closed_form import ClosedFormLikelihood
from gtorch.prevalences.evaluation import SampleLikelihood
from gtorch.prevalences.grouped_sample import GroupedSample
from gtorch.prevalences.options import PrevalenceOptions


@device_memory_errors()
def contradicts_accuracy(
    grouped: GroupedSample, likelihood: SampleLikelihood, groups: Groups, options: PrevalenceOptions
) -> Flags:
    """Flag the groups with too few positives for Sp, or too many for Se, and warn of them."""
    separable = likelihood.separable
    if isinstance(separable, ClosedFormLikelihood):
        return _check_counts(separable, groups)

    # These need torch, which the closed form does without.
    from gtorch.data.protocol_columns import ProtocolColumns
    from gtorch.likelihood.assay_model import AssayModel
    from gtorch.likelihood.numerics import resolve_device
    from gtorch.likelihood.stated_accuracy import check_stated_accuracy
    from gtorch.protocol import as_protocol, columns_of

    protocol = as_protocol(options.protocol)
    sample = grouped.sample
    columns = ProtocolColumns.of(sample.individuals, columns_of(protocol))
    model = AssayModel(protocol, sample.records, options.se, options.sp, resolve_device(options.device), columns)
    if grouped.mixes_groups:  # a test then belongs to no one group
        return np.full(grouped.n_groups, check_stated_accuracy(model).any())
    return check_stated_accuracy(model, grouped.group_of_test, groups.labels)


def _check_counts(likelihood: ClosedFormLikelihood, groups: Groups) -> Flags:
    """Write the counts out as a result for each pool, with each cell's positive ones first."""
    counts = likelihood.counts
    n_pools = counts.n_pools.astype(np.int64)
    cell = np.repeat(np.arange(len(n_pools)), n_pools)
    rank_in_cell = np.arange(len(cell)) - (np.cumsum(n_pools) - n_pools)[cell]
    is_positive = rank_in_cell < counts.n_positive[cell]
    return warn_of_impossible_accuracy(is_positive, counts.se[cell], counts.sp[cell], counts.group[cell], groups.labels)
