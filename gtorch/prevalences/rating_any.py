"""Prevalences under any protocol and design, through the engine's own likelihood."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.data.limits import MAX_DESIGN_BYTES
from gtorch.data.sample import Sample
from gtorch.errors import GtorchError, held_warnings, warn
from gtorch.likelihood.blocks.gibbs.algorithm import GibbsSampling
from gtorch.likelihood.blocks.nested import Nested
from gtorch.likelihood.blocks.plan import BatchPlan
from gtorch.likelihood.links import get_link
from gtorch.likelihood.marginal import MarginalLikelihood
from gtorch.likelihood.numerics import differentiable, resolve_device, to_array, to_tensor
from gtorch.likelihood.scores import residuals as score_residuals
from gtorch.likelihood.setup import laid_out_for, plan_likelihood
from gtorch.likelihood.test_model import CountTable, TestModel
from gtorch.prevalences.group_curves import GroupCurves
from gtorch.prevalences.joint_rates import profile_risks, sample_around
from gtorch.prevalences.rates import Curves
from gtorch.prevalences.rating import Estimation, Rated, Tally, rate
from gtorch.progress import progress
from gtorch.protocol import as_protocol, overrides
from gtorch.regression.diagnostics import MEANINGS

MAX_JOINT_GROUPS = 200


@differentiable
def rate_any(tally: Tally, how: Estimation) -> tuple[Rated, Flags | None, str]:
    """The prevalences, which tests were positive (if the protocol says), and a status."""
    protocol, device = as_protocol(how.protocol), resolve_device(how.device)
    sample = laid_out_for(tally.sample, protocol)
    group = tally.group if sample is tally.sample else tally.group[tally.sample.row_of_person()]
    model, batches = plan_likelihood(sample, protocol, how.se, how.sp, device, "")
    positive = None
    if tally.binary or overrides(protocol, "is_positive"):
        positive = to_array(model.protocol.is_positive(to_tensor(sample.records.result, device))).astype(bool)
    no_positives = np.zeros(tally.n_groups, bool) if positive is None else tally.count(positive) == 0
    discrete = bool(
        (
            np.isin(sample.records.result, (0, 1))
            | np.isinf(sample.records.result)
            | (positive is not None and positive)
        ).all()
    )
    sampled = any(isinstance(batch.algorithm, GibbsSampling) for batch in batches)
    if not tally.mixed and not len(model.start) and not sampled:
        return rate(_curves(Tally(sample, group), model, batches), how, no_positives, discrete), positive, "ok"

    how.require_counts(False)
    linked = np.zeros(tally.n_groups, np.int64) if len(model.start) else _linked(sample, group)
    sizes = np.bincount(linked)
    if sizes.max() > MAX_JOINT_GROUPS or 8 * sizes.max() * len(group) > MAX_DESIGN_BYTES:
        cause = "an estimated Se, Sp or protocol parameter" if len(model.start) else "pools"
        raise GtorchError(
            f"{sizes.max():,} groups share {cause}, so they must be estimated together. The limit for that is "
            f"{MAX_JOINT_GROUPS}, and fewer for millions of people. Use fewer groups, a known Se and Sp, "
            "or a regression."
        )
    found, status = np.full((4, tally.n_groups), np.nan), "ok"
    # The groups that stand alone are solved in one batch, as the set -1.
    sets = np.where((sizes[linked] == 1) & (not len(model.start) and not sampled), -1, linked)
    with progress("Estimating", len(np.unique(sets))) as advance:
        for label in np.unique(sets):
            members, rows = sets == label, sets[group] == label
            part, codes = sample, (np.cumsum(members) - 1)[group[rows]]
            if not members.all():
                part = sample.keep_blocks(np.bincount(sample.block, rows) > 0)
                model, batches = plan_likelihood(part, protocol, how.se, how.sp, device, "")
            if label < 0:
                own = rate(_curves(Tally(part, codes), model, batches), how, no_positives[members], discrete)
                found[:3, members] = own.estimate, own.lower, own.upper
            else:
                found[:, members], verdict = _jointly(model, batches, codes, how, no_positives[members])
                status = status if verdict == "ok" else verdict
            advance(1)
    if sampled:
        warn("No exact route covers some blocks, so they were sampled. `mc_error` gives the Monte Carlo error.")
    return Rated(found[0], found[1], found[2], found[0], None, found[3] if sampled else None), positive, status


@differentiable
def any_row_scores(tally: Tally, how: Estimation, hazard: Floats) -> tuple[Floats, Floats]:
    """As `design_effects.row_scores`, in the log hazard. A group's information is shared out by people."""
    protocol, device = as_protocol(how.protocol), resolve_device(how.device)
    sample = laid_out_for(tally.sample, protocol)
    row = np.arange(len(tally.group)) if sample is tally.sample else tally.sample.row_of_person()
    with held_warnings():  # they were given once already
        model, batches = plan_likelihood(sample, protocol, how.se, how.sp, device, "cluster= (--cluster)")
    ones, offset = np.ones(len(row)), np.log(hazard)[tally.group[row]]
    likelihood = MarginalLikelihood(model, batches, get_link("cloglog"), [ones], np.zeros(1), np.ones(1), offset)
    here, beside = (
        np.bincount(row, to_array(score_residuals(likelihood, likelihood.zeros(1, 1) + own))[0]) for own in (0, 1e-5)
    )
    each = np.bincount(tally.group, here - beside) / 1e-5 / tally.people
    return here.astype(float), each[tally.group] * (1 if tally.sample.count is None else tally.sample.count)


def _curves(tally: Tally, model: TestModel, batches: list[BatchPlan]) -> Curves:
    sample = tally.sample
    if tally.single_stage and all(isinstance(batch.algorithm, Nested) for batch in batches):
        table = CountTable(model, np.arange(sample.n_tests), most=1)
        chance = np.exp(to_array(table.values())[table.start + np.arange(2)[:, None]])
        if_none, if_any = np.where(sample.records.result == 1, chance, 1 - chance)
        if (if_any > if_none).all():
            return tally.pool_counts(if_any, 1 - if_none)
    block_group = np.empty(sample.n_blocks, np.int64)
    block_group[sample.block] = tally.group
    count = np.ones(len(tally.group)) if sample.count is None else sample.count
    return GroupCurves.of(batches, block_group, count, tally.people)


def _linked(sample: Sample, group: Integers) -> Integers:
    """By group: equal where a chain of shared blocks joins them."""
    n_groups = group.max() + 1
    graph = coo_array((np.ones(len(group), bool), (group, n_groups + sample.block)), (n_groups + sample.n_blocks,) * 2)
    return connected_components(graph, directed=False)[1][:n_groups].astype(np.int64)


def _jointly(
    model: TestModel, batches: list[BatchPlan], group: Integers, how: Estimation, no_positives: Flags
) -> tuple[Floats, str]:
    n = len(no_positives)
    columns = [group == code for code in range(n)]
    likelihood = MarginalLikelihood(model, batches, get_link("logit"), columns, np.zeros(n), np.ones(n))
    error = sample_around(likelihood, how.seed) if likelihood.design.sampled_batches else np.zeros(n)
    *numbers, status = profile_risks(likelihood, how.level, no_positives)
    if status:
        warn(f"For the prevalence, {MEANINGS[status.name.lower()]}.")
    return np.array([*numbers, error]), status.name.lower()
