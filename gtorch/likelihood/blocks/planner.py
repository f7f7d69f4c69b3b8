"""Giving each block the cheapest route that takes it, and refusing results that cannot have happened."""

import numpy as np
import torch

from gtorch.arraytypes import Integers
from gtorch.errors import GtorchError, listed
from gtorch.likelihood.blocks.gibbs.algorithm import GibbsSampling
from gtorch.likelihood.blocks.plan import BatchPlan
from gtorch.likelihood.blocks.registry import ALGORITHMS, BIVARIATE_ALGORITHMS
from gtorch.likelihood.blocks.structure import BlockStructure
from gtorch.likelihood.numerics import LOG_ZERO, backward, to_array
from gtorch.likelihood.test_model import CountTable, TestModel
from gtorch.protocol import Protocol, has_shortcut

FEW = 4  # batches, in which to try the derivatives


def plan_batches(model: TestModel, block: Integers, exact: str) -> list[BatchPlan]:
    """`exact` names what forbids sampling, if anything does."""
    survey = BlockStructure(model, block, exact)
    if survey.by_counts:
        _refuse_contradictions(survey)
    batches, left = list[BatchPlan](), np.ones(len(survey.n_people), bool)
    for kind in BIVARIATE_ALGORITHMS if model.records.panel else ALGORITHMS:
        for algorithm, part in kind.take(survey, left.copy()) if left.any() else ():
            batches.append(BatchPlan.of(algorithm, part))
            left[part.blocks] = False
    _refuse_impossible(survey, [batch for batch in batches if batch.algorithm.needs_trial])
    if len(model.start) > bool(model.records.panel) or has_shortcut(model.protocol):
        _refuse_undefined_slopes(
            model, [batch for batch in batches if not isinstance(batch.algorithm, GibbsSampling)][:FEW]
        )
    return batches


def undefined_slope(protocol: Protocol, what: str) -> GtorchError:
    return GtorchError(
        f"{type(protocol).__name__}'s likelihood is finite, but its derivative in {what} is NaN or infinite. The usual "
        "cause is a log, root, power or division at 0, even in the branch that torch.where does not take. Clamp the "
        "argument first, as in positives.clamp(min=1)."
    )


def _refuse_undefined_slopes(model: TestModel, batches: list[BatchPlan]) -> None:
    for batch in batches:
        units = torch.full((1, *batch.shape), np.log(0.8), dtype=torch.float64, device=model.device).requires_grad_()
        parameters = model.start[None].clone().requires_grad_()
        by_unit, own = backward(batch.algorithm.to_order(units, parameters, 1), [units, parameters])
        if names := [name for name, slope in zip(model.parameter_names(), own[0], strict=True) if not slope.isfinite()]:
            raise undefined_slope(model.protocol, listed(names))
        if not by_unit.isfinite().all():
            raise undefined_slope(model.protocol, "the risks")


def _refuse_contradictions(survey: BlockStructure) -> None:
    """A test that cannot be a false positive needs a member whom no other test has cleared."""
    records = survey.model.records
    table = CountTable(survey.model, survey.model.examples, most=1)
    ruled_out = to_array(table.values()) <= LOG_ZERO
    if not ruled_out.any():
        return
    needs_positive, clears = (
        ruled_out[table.start[survey.model.kind] + count] & survey.any_positive[survey.test_block] for count in (0, 1)
    )
    row = 2 * records.link_person + records.panel.infection[records.link_test] if records.panel else records.link_person
    cleared = np.bincount(row, clears[records.link_test]) > 0
    unexplained = needs_positive & (np.bincount(records.link_test, ~cleared[row]) == 0)
    if unexplained.any():
        raise GtorchError(
            f"The results are impossible with an Se or Sp of 1: {records.describe(int(np.argmax(unexplained)))} "
            f"must hold a positive, but other results rule out all of its members ({unexplained.sum():,} such "
            "tests). Correct the results, or use an Se or Sp below 1."
        )


def _refuse_impossible(survey: BlockStructure, batches: list[BatchPlan]) -> None:
    for batch in batches:
        even = torch.full((1, *batch.shape), np.log(0.5), dtype=torch.float64, device=survey.model.device)
        evidence = to_array(batch.algorithm(even, survey.model.start[None]))[0]
        for wrong, problem in (
            (~(evidence < np.inf), "have no defined likelihood under this protocol: it returned NaN or infinity"),
            (
                evidence < LOG_ZERO / 1e6,
                "are impossible under this protocol, whoever is positive. Is an Se or Sp 1",
            ),
        ):
            if wrong.any():
                raise GtorchError(f"The results of {survey.name(int(batch.blocks[np.argmax(wrong)]))} {problem}.")
