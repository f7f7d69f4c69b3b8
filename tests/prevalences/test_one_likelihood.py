"""The three ways of evaluating a prevalence likelihood agree, and the choice among them changes no result."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gtorch
from cases import PERFECT, close, people, pooled
from gtorch import Estimate, PooledData
from gtorch.data.grouping import group_by
from gtorch.data.pooled import sample_for
from gtorch.diagnostics import from_attributes
from gtorch.prevalences.by_blocks import BlockLikelihood
from gtorch.prevalences.closed_form import ClosedFormLikelihood
from gtorch.prevalences.design_effect import design_effects
from gtorch.prevalences.estimators import maximum_likelihood
from gtorch.prevalences.evaluation import build_likelihood
from gtorch.prevalences.grouped_sample import GroupedSample
from gtorch.prevalences.intervals import ZeroCounts, profile_limits
from gtorch.prevalences.joint_profile import JointProfileLikelihood
from gtorch.prevalences.options import PrevalenceOptions
from gtorch.prevalences.protocol_plan import ProtocolPlan
from gtorch_protocols import Dilution, MasterPool, Standard

SE = 0.95
SP = 0.98
# Groups with no positives, where the exact limit is the larger and where it is not; an ordinary one; and a full one.
COUNTS = pd.DataFrame(
    [
        ("a: few negatives", 10, 20, 0),
        ("b: many negatives", 10, 150, 0),
        ("c: ordinary", 5, 30, 4),
        ("c: ordinary", 25, 20, 9),
        ("d: no negatives", 10, 8, 8),
    ],
    columns=["group", "size", "pools", "positives"],
)


def grouped_by(data, by):
    sample = sample_for(data, None)
    return GroupedSample(sample, group_by(sample.individuals, by).code)


@dataclass
class Ways:
    """One sample's likelihood, evaluated in each way. The closed form is None where it does not apply."""

    closed_form: ClosedFormLikelihood | None
    blocks: BlockLikelihood
    joint: JointProfileLikelihood

    @classmethod
    def of(cls, data, by):
        grouped = grouped_by(data, by)
        plan = ProtocolPlan.of(grouped, Standard(), PrevalenceOptions(se=SE, sp=SP))
        n_tests = len(grouped.sample.records)
        closed_form = None
        if grouped.is_single_stage:
            closed_form = ClosedFormLikelihood(grouped, np.full(n_tests, SE), np.full(n_tests, SP))
        joint = JointProfileLikelihood(
            grouped, plan.model, plan.batches, positive_tests=plan.positive_tests(), level=0.95, seed=0
        )
        return cls(closed_form, BlockLikelihood(grouped, plan.batches), joint)


def estimates_and_limits(likelihood):
    grouped = likelihood.grouped
    no_positives = grouped.count_tests(grouped.sample.records.result == 1) == 0
    limits = profile_limits(likelihood, 0.95, ZeroCounts(no_positives, discrete=True))
    return [maximum_likelihood(likelihood), limits.lower, limits.upper]


def clustered_pools(seed):
    """Pools of very unequal sizes from 12 sites whose prevalences differ."""
    rng = np.random.default_rng(seed)
    pools = pd.DataFrame({"site": np.repeat(np.arange(12), 20), "size": rng.choice([1, 2, 5, 25, 50], 240)})
    risk = 1 / (1 + np.exp(4 - rng.normal(0, 0.7, 12)[pools["site"]]))
    pools["result"] = (rng.random(240) < SE - (SE + SP - 1) * (1 - risk) ** pools["size"]).astype(int)
    return PooledData.from_pools(pools)


@pytest.fixture(scope="module")
def ways():
    return Ways.of(PooledData.from_counts(COUNTS), "group")


@pytest.mark.parametrize("way", ["closed_form", "blocks", "joint"])
def test_each_way_gives_the_binomial_likelihood_and_its_slope(ways, way):
    ordinary = COUNTS[COUNTS["group"] == "c: ordinary"]

    def binomial(hazard):
        pool_positive = SE - (SE + SP - 1) * np.exp(-np.outer(hazard, ordinary["size"]))
        return stats.binom.logpmf(ordinary["positives"], ordinary["pools"], pool_positive).sum(1)

    hazard = np.array([0.004, 0.02, 0.09])
    curves = getattr(ways, way).curves(np.full(3, 2))
    close(np.diff(curves.loglik(hazard)), np.diff(binomial(hazard)), 1e-6)
    close(curves.score(hazard), (binomial(hazard + 1e-7) - binomial(hazard - 1e-7)) / 2e-7, rtol=1e-6)


@pytest.mark.parametrize("way", ["blocks", "joint"])
def test_each_way_gives_the_closed_forms_estimates_and_limits(ways, way):
    close(estimates_and_limits(getattr(ways, way)), estimates_and_limits(ways.closed_form), rtol=1e-6)


def test_with_retests_the_joint_fit_gives_the_block_algorithms_estimates_and_limits():
    frame = people()
    frame["site"] = frame["pool"] % 2
    frame.loc[(frame["result"] == 0) & (frame["pool"] < 20), "site"] = 2  # a site with no positives
    ways = Ways.of(pooled(frame), "site")
    close(estimates_and_limits(ways.joint), estimates_and_limits(ways.blocks), rtol=1e-6)


@pytest.mark.parametrize("jackknife", [True, False])
def test_the_block_algorithms_give_the_closed_forms_design_effect(jackknife):
    ways = Ways.of(clustered_pools(0), None)
    mle = maximum_likelihood(ways.closed_form)
    site = np.repeat(np.arange(12), 20)
    expected, _ = design_effects(ways.closed_form, mle, site, jackknife)
    close(design_effects(ways.blocks, mle, site, jackknife)[0], expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, ClosedFormLikelihood),
        ({"protocol": Standard()}, ClosedFormLikelihood),
        ({"protocol": MasterPool(10)}, ClosedFormLikelihood),
        ({"protocol": Dilution(0.1)}, BlockLikelihood),
        ({"se": Estimate(95, of=100)}, JointProfileLikelihood),
    ],
)
def test_the_way_is_chosen_from_the_protocols_probabilities(options, expected):
    grouped = grouped_by(PooledData.from_counts(COUNTS), "group")
    (part,) = build_likelihood(grouped, PrevalenceOptions(**{"se": SE, "sp": SP, **options})).parts
    assert type(part.likelihood) is expected


@pytest.mark.parametrize("seed", range(8))
def test_naming_the_default_protocol_leaves_a_clustered_interval_as_it_was(seed):
    data = clustered_pools(seed)
    unnamed = gtorch.prevalence(data, cluster="site", se=SE, sp=SP)
    named = gtorch.prevalence(data, cluster="site", protocol=Standard(), se=SE, sp=SP)
    for name in ("lower", "upper", "design_effect"):
        close(named[name], unnamed[name], rtol=1e-9)


@pytest.mark.slow
def test_an_all_but_known_sensitivity_gives_the_known_ones_limits_with_no_positives():
    data = PooledData.from_counts(COUNTS)
    known = gtorch.prevalence(data, "group", se=SE, sp=SP)
    estimated = gtorch.prevalence(data, "group", se=Estimate(950_000, of=1_000_000), sp=SP)
    close(estimated["upper"], known["upper"], rtol=1e-4)

    def chance_of_no_positives(prevalence, n_pools):
        return stats.binom.pmf(0, n_pools, SE - (SE + SP - 1) * (1 - prevalence) ** 10)

    few, many = estimated["upper"].values[:2]
    close(chance_of_no_positives(few, 20), 0.025, rtol=1e-3)
    likelihood_ratio = chance_of_no_positives(0, 150) / chance_of_no_positives(many, 150)
    close(2 * np.log(likelihood_ratio), stats.chi2.ppf(0.95, 1), rtol=1e-3)


def test_one_shared_pool_hardly_moves_the_limit_of_a_group_with_no_positives():
    pool = np.arange(2000) // 10
    frame = pd.DataFrame({"pool": pool, "result": pool >= 180, "group": np.where(pool < 100, "a", "b")})
    apart = gtorch.prevalence(PooledData.from_people(frame, pool="pool"), "group", se=SE, sp=SP)
    frame.loc[0, "group"] = "b"
    sharing = gtorch.prevalence(PooledData.from_people(frame, pool="pool"), "group", se=SE, sp=SP)
    close(sharing["upper"], apart["upper"], rtol=0.01)  # one specimen of a thousand has moved


def test_a_joint_fit_that_fails_withholds_its_numbers_and_says_why():
    data = PooledData.from_counts(COUNTS[2:3])
    result = gtorch.prevalence(data, **PERFECT | {"se": Estimate()})
    assert result.attrs["status"] == "unidentified"
    assert result[["estimate", "lower", "upper"]].to_array().isnull().all()
    assert "unidentified" in [diagnostic.code for diagnostic in from_attributes(result.attrs)]
