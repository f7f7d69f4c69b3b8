"""The choice of how to evaluate each group's prevalence likelihood: the cheapest way that applies.

1. `ClosedFormLikelihood`, if each pool had one test whose result depends only on whether any member is positive.
2. `BlockLikelihood`, for other groups that share no block and no estimated parameter, if no block is sampled.
3. `JointProfileLikelihood`, for each set of groups that remains.

The choice rests on the structure of the data and on the protocol's probabilities, never on its name. Modules that need
torch or SciPy are imported where they are used, so that the commonest case needs neither.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from gtorch.arraytypes import Flags, Integers
from gtorch.data.limits import MAX_DESIGN_BYTES
from gtorch.data.records import Records
from gtorch.errors import GtorchError
from gtorch.likelihood import accuracy
from gtorch.prevalences.closed_form import ClosedFormLikelihood
from gtorch.prevalences.grouped_sample import GroupedSample
from gtorch.prevalences.likelihood import PrevalenceLikelihood, SeparableLikelihood
from gtorch.prevalences.options import PrevalenceOptions

if TYPE_CHECKING:
    from gtorch.prevalences.protocol_plan import ProtocolPlan

# Profiling G groups together takes 2G fits of G parameters at each step of a search, so the time grows steeply.
MAX_JOINT_GROUPS = 200
BYTES_PER_NUMBER = 8
# Among the labels of the sets of linked groups, this one gathers all the groups that stand alone.
STANDS_ALONE = -1


@dataclass(frozen=True)
class LikelihoodPart:
    """The likelihood of some groups, which share nothing with the others. `groups` are their numbers in the whole."""

    groups: Integers
    likelihood: PrevalenceLikelihood


@dataclass(frozen=True)
class SampleLikelihood:
    """A sample's likelihood in independent parts, and what the protocol says of its results.

    Attributes
    ----------
    positive_tests : Flags or None
        None if the protocol does not say which results are positive.
    negatives_are_discrete : bool
        Whether a negative result has a probability, and not a density as a reading does.
    is_sampled : bool
        Whether some block has no exact algorithm.
    source_row : Integers or None
        If the protocol needed a row for each specimen, the row of the user's sample that each came from.
    """

    parts: list[LikelihoodPart]
    positive_tests: Flags | None
    negatives_are_discrete: bool = True
    is_sampled: bool = False
    source_row: Integers | None = None

    @property
    def separable(self) -> SeparableLikelihood | None:
        """The whole likelihood, if no groups had to be estimated together."""
        likelihood = self.parts[0].likelihood
        return likelihood if len(self.parts) == 1 and isinstance(likelihood, SeparableLikelihood) else None


def build_likelihood(grouped: GroupedSample, options: PrevalenceOptions) -> SampleLikelihood:
    """Return the likelihood of each group's prevalence."""
    closed_form = _closed_form_without_torch(grouped, options)
    if closed_form is not None:
        part = LikelihoodPart(np.arange(grouped.n_groups), closed_form)
        return SampleLikelihood([part], positive_tests=grouped.sample.records.result == 1)

    from gtorch.likelihood.numerics import differentiable

    return differentiable(_build_from_protocol)(grouped, options)


def _closed_form_without_torch(grouped: GroupedSample, options: PrevalenceOptions) -> ClosedFormLikelihood | None:
    """Return what `_build_from_protocol` would, where that is plain without loading the protocol.

    The standard protocol's probabilities are Se and Sp themselves.
    """
    if options.protocol not in (None, "standard") or str(options.device) != "cpu" or not grouped.is_single_stage:
        return None
    se, sp, estimated = accuracy.resolve(options.se, options.sp, grouped.sample.records)
    if se is None or sp is None or estimated:
        return None
    return ClosedFormLikelihood(grouped, se.value, sp.value)


def _build_from_protocol(grouped: GroupedSample, options: PrevalenceOptions) -> SampleLikelihood:
    """Plan the blocks under the protocol, and give each set of groups its likelihood."""
    from gtorch.likelihood.setup import laid_out_for
    from gtorch.prevalences.protocol_plan import ProtocolPlan
    from gtorch.protocol import as_protocol

    protocol = as_protocol(options.protocol)
    sample = laid_out_for(grouped.sample, protocol)
    source_row = None
    if sample is not grouped.sample:
        source_row = grouped.sample.row_of_individual()
        grouped = GroupedSample(sample, grouped.group_of_row[source_row])

    whole = ProtocolPlan.of(grouped, protocol, options)
    set_of_group = _sets_to_estimate_together(whole)
    parts = []
    for label in np.unique(set_of_group):
        members = set_of_group == label
        plan = whole if members.all() else ProtocolPlan.of(grouped.subset(members), protocol, options)
        likelihood = _separable_likelihood(plan) if label == STANDS_ALONE else _joint_likelihood(plan, options)
        parts.append(LikelihoodPart(np.flatnonzero(members), likelihood))

    positive_tests = whole.positive_tests()
    return SampleLikelihood(
        parts,
        positive_tests=positive_tests,
        negatives_are_discrete=_negatives_are_discrete(sample.records, positive_tests),
        is_sampled=whole.is_sampled,
        source_row=source_row,
    )


def _separable_likelihood(plan: "ProtocolPlan") -> SeparableLikelihood:
    from gtorch.prevalences.by_blocks import BlockLikelihood

    pool_accuracy = plan.single_test_accuracy()
    if pool_accuracy is None:
        return BlockLikelihood(plan.grouped, plan.batches)
    return ClosedFormLikelihood(plan.grouped, pool_accuracy.se, pool_accuracy.sp)


def _joint_likelihood(plan: "ProtocolPlan", options: PrevalenceOptions) -> PrevalenceLikelihood:
    from gtorch.prevalences.joint_profile import JointProfileLikelihood

    return JointProfileLikelihood(
        plan.grouped,
        plan.model,
        plan.batches,
        positive_tests=plan.positive_tests(),
        level=options.level,
        seed=options.seed,
    )


def _sets_to_estimate_together(plan: "ProtocolPlan") -> Integers:
    """Return a label for each group: the same for those that need one joint fit, or else `STANDS_ALONE`."""
    grouped = plan.grouped
    if plan.has_estimated_parameters:
        _require_feasible(grouped.n_groups, grouped, shared="an estimated Se, Sp or protocol parameter")
        return np.zeros(grouped.n_groups, np.int64)
    if not grouped.mixes_groups and not plan.is_sampled:
        return np.full(grouped.n_groups, STANDS_ALONE)

    label = _linked_by_blocks(grouped)
    set_size = np.bincount(label)
    _require_feasible(int(set_size.max()), grouped, shared="pools")
    if plan.is_sampled:  # even a group that stands alone needs fits, to find where to sample
        return label
    return np.where(set_size[label] == 1, STANDS_ALONE, label)


def _linked_by_blocks(grouped: GroupedSample) -> Integers:
    """Return a label for each group, which is the same where a chain of shared blocks joins two groups."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    # The graph's vertices are the groups and then the blocks. Each row joins its group to its block.
    n_vertices = grouped.n_groups + grouped.sample.n_blocks
    edges = (grouped.group_of_row, grouped.n_groups + grouped.sample.block)
    graph = coo_array((np.ones(len(grouped.group_of_row), bool), edges), (n_vertices, n_vertices))
    _, component = connected_components(graph, directed=False)
    return component[: grouped.n_groups].astype(np.int64)


def _require_feasible(n_linked: int, grouped: GroupedSample, shared: str) -> None:
    design_bytes = BYTES_PER_NUMBER * n_linked * len(grouped.group_of_row)
    if n_linked > MAX_JOINT_GROUPS or design_bytes > MAX_DESIGN_BYTES:
        raise GtorchError(
            f"{n_linked:,} groups share {shared}, so they must be estimated together. The limit for that is "
            f"{MAX_JOINT_GROUPS}, and fewer for millions of specimens. Use fewer groups, a known Se and Sp, "
            "or a regression."
        )


def _negatives_are_discrete(records: Records, positive_tests: Flags | None) -> bool:
    """Return whether every result that may be negative is a category, or a reading of "not detected" (infinity)."""
    if records.categories:
        return True
    is_discrete = np.isin(records.result, (0, 1)) | np.isinf(records.result)
    if positive_tests is not None:
        is_discrete |= positive_tests
    return bool(is_discrete.all())
