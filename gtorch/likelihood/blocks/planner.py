"""Giving each block to the first algorithm that covers it, and refusing results that cannot have happened."""

import numpy as np
import torch
from torch import Tensor

from gtorch.arraytypes import Integers
from gtorch.errors import GtorchError, listed
from gtorch.likelihood.assay_model import AssayModel, CountTable
from gtorch.likelihood.blocks.enumeration import MAX_TABLE_BYTES, MAX_UNITS, MAX_UNITS_ESTIMATED, Enumeration
from gtorch.likelihood.blocks.gibbs.algorithm import GibbsSampling
from gtorch.likelihood.blocks.plan import BatchPlan
from gtorch.likelihood.blocks.registry import ALGORITHMS, BIVARIATE_ALGORITHMS
from gtorch.likelihood.blocks.structure import BlockStructure, UnmergedStructure
from gtorch.likelihood.numerics import LOG_ZERO, backward, to_array
from gtorch.protocol import Protocol, has_shortcut

# How many batches have their derivatives tried out: the chance of catching a faulty protocol against set-up time.
N_BATCHES_DIFFERENTIATED = 4
# A log-likelihood below this can only have come from LOG_ZERO.
IMPOSSIBLE_BELOW = LOG_ZERO / 1e6


def plan_batches(model: AssayModel, block: Integers, exact: str) -> list[BatchPlan]:
    """Cut a data set into batches of blocks, each with its algorithm.

    `block` gives each individual's block. `exact` names what forbids sampling, and is empty if nothing does.
    """
    structure = BlockStructure(model, block, exact)
    if structure.by_counts:
        _refuse_contradictions(structure)

    is_bivariate = bool(model.records.multiplex)
    batches = []
    unclaimed = np.ones(len(structure.n_individuals), bool)
    for algorithm_type in BIVARIATE_ALGORITHMS if is_bivariate else ALGORITHMS:
        if not unclaimed.any():
            break
        for algorithm, subset in algorithm_type.claim(structure, unclaimed.copy()):
            batches.append(BatchPlan.of(algorithm, subset))
            unclaimed[subset.blocks] = False
    _try_out(structure, batches)
    return batches


def plan_enumeration(model: AssayModel, block: Integers, required_by: str) -> list[BatchPlan]:
    """As `plan_batches`, with no shortcut: every block's sum is over all of its individuals' statuses.

    `required_by` names the option that asks for that. A block that is too large is refused before any sum is taken.
    """
    structure = UnmergedStructure(model, block, required_by)
    if structure.by_counts:
        _refuse_contradictions(structure)
    sizes = structure.n_individuals
    largest = structure.describe(int(sizes.argmax()))
    remedy = "The default solver has faster exact algorithms."
    limit = MAX_UNITS_ESTIMATED if len(model.start) else MAX_UNITS
    if sizes.max() > limit:
        condition = " when a test's parameter is estimated" if len(model.start) else ""
        raise GtorchError(
            f"{required_by} sums over every combination of a block's statuses, so it takes blocks of up to {limit} "
            f"individuals{condition}. It cannot enumerate {largest}. {remedy}"
        )

    batches = [BatchPlan.of(*claim) for claim in Enumeration.claim(structure, np.ones(len(sizes), bool))]
    if sum(len(batch.blocks) for batch in batches) < len(sizes):
        raise GtorchError(
            f"{required_by} would need over {MAX_TABLE_BYTES // 2**30} GiB to enumerate these {len(sizes):,} blocks, "
            f"of which the largest is {largest}. {remedy}"
        )
    _try_out(structure, batches)
    return batches


def _try_out(structure: BlockStructure, batches: list[BatchPlan]) -> None:
    """Raise if the protocol finds some results impossible, or has undefined derivatives."""
    model = structure.model
    is_bivariate = bool(model.records.multiplex)
    for batch in batches:
        if batch.algorithm.needs_trial_run:
            _refuse_impossible_results(structure, batch)

    n_protocol_parameters = len(model.start) - int(is_bivariate)  # the log odds ratio is not the protocol's
    if n_protocol_parameters > 0 or has_shortcut(model.protocol):
        exact_batches = [batch for batch in batches if not isinstance(batch.algorithm, GibbsSampling)]
        for batch in exact_batches[:N_BATCHES_DIFFERENTIATED]:
            _refuse_undefined_slopes(model, batch)


def undefined_slope_error(protocol: Protocol, variable: str) -> GtorchError:
    """Return the error for a protocol whose derivative in `variable` is not finite."""
    return GtorchError(
        f"{type(protocol).__name__}'s likelihood is finite, but its derivative in {variable} is NaN or infinite. The "
        "usual cause is a log, root, power or division at 0, even in the branch that torch.where does not take. Clamp "
        "the argument first, as in positives.clamp(min=1)."
    )


def _constant_log_negative(batch: BatchPlan, p_negative: float) -> Tensor:
    """Return the input `(1, slot, block)` at which every unit is negative with the same probability."""
    device = batch.algorithm.model.device
    return torch.full((1, *batch.shape), np.log(p_negative), dtype=torch.float64, device=device)


def _refuse_undefined_slopes(model: AssayModel, batch: BatchPlan) -> None:
    """Raise if the gradient is not finite at ordinary risks and the parameters' starting values."""
    log_negative = _constant_log_negative(batch, 0.8).requires_grad_()
    parameters = model.start[None].clone().requires_grad_()
    log_marginal = batch.algorithm.log_marginal_to_order(log_negative, parameters, 1)
    unit_slopes, parameter_slopes = backward(log_marginal, [log_negative, parameters])

    named_slopes = zip(model.parameter_names(), parameter_slopes[0], strict=True)
    undefined = [name for name, slope in named_slopes if not slope.isfinite()]
    if undefined:
        raise undefined_slope_error(model.protocol, listed(undefined))
    if not unit_slopes.isfinite().all():
        raise undefined_slope_error(model.protocol, "the risks")


def _refuse_contradictions(structure: BlockStructure) -> None:
    """Raise if a test cannot be a false positive, and yet other tests prove all of its members negative."""
    model = structure.model
    records = model.records
    table = CountTable(model, model.examples, most=1)
    is_ruled_out = to_array(table.values()) <= LOG_ZERO
    if not is_ruled_out.any():
        return

    is_any_positive_test = structure.any_positive[structure.test_block]
    entry_if_negative = table.start[model.kind]
    proves_positive = is_ruled_out[entry_if_negative] & is_any_positive_test
    proves_negative = is_ruled_out[entry_if_negative + 1] & is_any_positive_test

    # The latent status that each link concerns: an individual's, for one of the infections.
    link_status = records.membership_individual
    if records.multiplex:
        link_status = 2 * records.membership_individual + records.multiplex.infection[records.membership_test]
    is_cleared = np.bincount(link_status, proves_negative[records.membership_test]) > 0
    all_members_cleared = np.bincount(records.membership_test, ~is_cleared[link_status]) == 0
    unexplained = proves_positive & all_members_cleared
    if unexplained.any():
        raise GtorchError(
            f"The results are impossible with an Se or Sp of 1: {records.describe(int(np.argmax(unexplained)))} "
            f"must hold a positive, but other results rule out all of its members ({unexplained.sum():,} such "
            "tests). Correct the results, or use an Se or Sp below 1."
        )


def _refuse_impossible_results(structure: BlockStructure, batch: BatchPlan) -> None:
    """Raise if a block's marginal likelihood is zero or undefined when all statuses are equally likely."""
    log_negative = _constant_log_negative(batch, 0.5)
    log_marginal = to_array(batch.algorithm(log_negative, structure.model.start[None]))[0]

    is_undefined = ~(log_marginal < np.inf)
    if is_undefined.any():
        block = structure.describe(int(batch.blocks[np.argmax(is_undefined)]))
        raise GtorchError(
            f"The results of {block} have no defined likelihood under this protocol: it returned NaN or infinity."
        )
    is_impossible = log_marginal < IMPOSSIBLE_BELOW
    if is_impossible.any():
        block = structure.describe(int(batch.blocks[np.argmax(is_impossible)]))
        raise GtorchError(
            f"The results of {block} are impossible under this protocol, whoever is positive. Is an Se or Sp 1?"
        )
