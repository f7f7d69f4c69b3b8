"""What every marginalisation algorithm owes: it equals the defining sum, and it survives pickling and copying."""

import copy
import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

import gtorch
from cases import ACCURACY, ByBlock, close
from gtorch.data.pooled import sample_of
from gtorch.likelihood.blocks import elimination, enumeration
from gtorch.likelihood.blocks.enumeration import enumerated_log_marginal
from gtorch.likelihood.blocks.registry import ALGORITHMS, BIVARIATE_ALGORITHMS
from gtorch.likelihood.setup import plan_likelihood
from gtorch_protocols import Array, Dilution, Dorfman, Hierarchical, MasterPool, Overlapping, Standard


class WithShortcut(Standard):
    """The textbook likelihood of a master pool."""

    def log_evidence(self, log_positive, log_negative, tests):
        p_negative = log_negative.sum(-1).exp()
        reads_positive = tests.sensitivity[:, 0] * (1 - p_negative) + (1 - tests.specificity[:, 0]) * p_negative
        return torch.where(tests.result[:, 0] == 1, reads_positive, 1 - reads_positive).log()


# For each algorithm: a protocol, a schedule and a number of individuals that make one block for it.
ONE_INFECTION = {
    "the protocol's shortcut": (WithShortcut(), MasterPool(4), 4),
    "nested": (Standard(), Hierarchical([8, 4, 1]), 8),
    "array": (Standard(), Array(3), 9),
    "nested counts": (Dilution(0.3), Dorfman(5), 5),
    "enumeration": (Dilution(0.3), Overlapping(), 7),
    "elimination": (Standard(), Overlapping(), 7),
}
TWO_INFECTIONS = {"nested pairs": Dorfman(4), "enumerated pairs": Array(2)}
SAMPLED = {"sampling by jumps": Standard(), "sampling by sweeps": ByBlock()}
ALL_CASES = [*ONE_INFECTION, "binomial", *TWO_INFECTIONS, *SAMPLED]


def plan_for(case, monkeypatch, se=ACCURACY["se"]):
    """Return the plan of a small data set that the algorithm named by `case` takes as one batch."""
    if case == "elimination" or case in SAMPLED:
        monkeypatch.setattr(enumeration, "MAX_UNITS", 0)
        monkeypatch.setattr(enumeration, "MAX_UNITS_ESTIMATED", 0)
    if case in ONE_INFECTION:
        protocol, schedule, n_individuals = ONE_INFECTION[case]
        data = gtorch.simulate(protocol, [-1], n_individuals, schedule=schedule, **ACCURACY)
    elif case in TWO_INFECTIONS:
        protocol = Standard()
        data = gtorch.simulate(TWO_INFECTIONS[case], {"A": [-1], "B": [-1]}, 4, **ACCURACY)
    elif case in SAMPLED:
        monkeypatch.setattr(elimination, "MAX_STEPS", 0)
        protocol = SAMPLED[case]
        data = gtorch.simulate(Overlapping(), [-1], 7, **ACCURACY)
    else:
        protocol = Dilution(0.3)
        data = gtorch.PooledData.from_pools({"size": [30], "result": [1]}, size="size", result="result")
    sample = sample_of(data)
    sample = replace(sample, records=replace(sample.records, describe=str))  # how tests are named is not at issue
    _, (plan,) = plan_likelihood(sample, protocol, se, ACCURACY["sp"], torch.device("cpu"), exact="")
    assert plan.algorithm.name == ("sampling" if case in SAMPLED else case)
    return plan


def test_every_algorithm_has_a_case():
    names = {algorithm.name for algorithm in ALGORITHMS + BIVARIATE_ALGORITHMS}
    assert names - set(ALL_CASES) == {"sampling"}


@pytest.mark.parametrize("case", ONE_INFECTION)
def test_an_algorithm_equals_the_defining_sum_in_value_gradient_and_hessian(case, monkeypatch):
    plan = plan_for(case, monkeypatch)
    model = plan.algorithm.model
    records = model.records
    n_individuals = len(plan.rows)
    membership = torch.zeros(1, len(records), n_individuals, dtype=torch.float64)
    membership[0, records.membership_test.tolist(), records.membership_individual.tolist()] = 1
    sheet = model.test_tensors(np.arange(len(records))[None], membership)

    def by_definition(risk):
        return enumerated_log_marginal(model, sheet, risk.log()[None], (-risk).log1p()[None]).sum()

    def by_algorithm(risk):
        log_negative = plan.total((-risk).log1p()[None, plan.rows])
        return plan.algorithm.log_marginal_to_order(log_negative, model.start[None], 2).sum()

    risk = torch.tensor(np.random.default_rng(0).uniform(0.05, 0.5, n_individuals))
    close(by_algorithm(risk), by_definition(risk), 1e-12)
    for derivative in (torch.autograd.functional.jacobian, torch.autograd.functional.hessian):
        close(derivative(by_algorithm, risk), derivative(by_definition, risk), 1e-10)


def test_the_binomial_sum_equals_scipys(monkeypatch):
    plan = plan_for("binomial", monkeypatch)
    n_positive = np.arange(31)
    reads_positive = np.where(n_positive > 0, ACCURACY["se"] * (n_positive / 30) ** 0.3, 1 - ACCURACY["sp"])
    expected = np.log(stats.binom.pmf(n_positive, 30, 0.1) @ reads_positive)
    log_negative = torch.full((1, 1, 1), 30 * np.log(0.9), dtype=torch.float64)
    close(plan.algorithm(log_negative, plan.algorithm.model.start[None]), [[expected]], 1e-12)


@pytest.mark.parametrize("se", [ACCURACY["se"], gtorch.Estimate()], ids=["known Se", "estimated Se"])
@pytest.mark.parametrize("case", ALL_CASES)
def test_a_plan_that_has_been_used_can_be_pickled_and_copied(case, se, monkeypatch):
    plan = plan_for(case, monkeypatch, se)
    log_negative = torch.tensor(np.random.default_rng(0).uniform(-0.6, -0.1, (2, *plan.shape)), requires_grad=True)
    start = plan.algorithm.model.start
    if case in SAMPLED:
        plan.algorithm.sample(log_negative, start, torch.Generator().manual_seed(0), 4)

    def value_and_gradient(algorithm):
        log_marginal = algorithm(log_negative, start.expand(2, -1))
        return log_marginal, *torch.autograd.grad(log_marginal.sum(), log_negative)

    expected = value_and_gradient(plan.algorithm)
    for duplicate in (pickle.loads(pickle.dumps(plan)), copy.deepcopy(plan)):
        torch.testing.assert_close(value_and_gradient(duplicate.algorithm), expected, rtol=0, atol=0)
