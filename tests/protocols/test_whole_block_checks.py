"""`check_protocol` fails simulators whose tests depend on each other in ways that their likelihood lacks."""

import numpy as np
import pytest
import torch
from scipy.stats import binom
from torch.distributions import Bernoulli, Categorical, Normal

import gtorch
import gtorch_protocols as built_in
from cases import close
from gtorch.study.assaying import Assayer
from gtorch.testing import check_protocol, evidence, samples, scores

BLIND = "the schedule ignores the true statuses"
OUTCOMES = "whole outcomes are as frequent as they are likely"
INDEPENDENT = "results are independent given the statuses"
SCORE = "the score has mean 0, and the information as its variance"


def of_first_member(lab, pools, size, draw):
    """Return a value that every `size` consecutive individuals share through all rounds, for each pool."""
    return lab.memory.setdefault("shared", draw(len(lab.statuses)))[pools[:, 0] // size]


class SharedMisses(built_in.Dorfman):
    """A specimen that is missed once is always missed."""

    def outcome(self, positives, tests):
        return Bernoulli(probs=1 - 0.99 * 0.3**positives)

    def draw(self, lab, pools, tests):
        detectable = lab.memory.setdefault("detectable", (torch.rand(len(lab.statuses)) > 0.3) & (lab.statuses > 0))
        return (detectable[pools] & (pools >= 0)).any(-1) | (torch.rand(len(pools)) < 0.01)


class SharedFalsePositives(built_in.Dorfman):
    """One pool in a hundred is contaminated, with its retests. Each test alone has the stated specificity."""

    def draw(self, lab, pools, tests):
        contaminated = of_first_member(lab, pools, self.size, torch.rand) < 0.01
        false_positive = torch.where(contaminated, 1, 1 - tests.specificity / 0.99)
        return torch.bernoulli(torch.where(lab.positives(pools) > 0, tests.sensitivity, false_positive))


class PlateEffect(built_in.MasterPool):
    """A tenth of a reading's variance is shared by a plate of 96 specimens."""

    def outcome(self, positives, tests):
        return Normal(3 * positives, 1.0)

    def draw(self, lab, pools, tests):
        plate = of_first_member(lab, pools, 96, torch.randn)
        return 3 * lab.positives(pools) + 0.1**0.5 * plate + 0.9**0.5 * torch.randn(len(pools))


class SharedByRowsAndColumns(built_in.Array):
    """A row errs together with the column of the same number. Each test alone has the stated accuracy."""

    def draw(self, lab, pools, tests):
        chance = lab.memory.setdefault(len(pools), torch.rand(len(pools)))
        return torch.where(lab.positives(pools) > 0, chance < tests.sensitivity, chance > tests.specificity)


class SeldomPeeks(built_in.Standard):
    """It tests a pool again if all four members are positive, which is one pool in 2,000."""

    def schedule(self, lab):
        pools = lab.groups(4)
        lab.test(pools)
        lab.test(pools[lab.positives(pools) == 4])


class ThreeCalls(built_in.MasterPool):
    """An equivocal pool is tested again, and its members are retested unless that call is negative."""

    result_categories = ("negative", "equivocal", "positive")

    def schedule(self, lab):
        pools = lab.groups(self.size)
        calls = lab.read(pools)
        is_equivocal = calls == 1
        calls[is_equivocal] = lab.read(pools[is_equivocal], "repeat")
        lab.retest(pools[calls != 0])

    def outcome(self, positives, tests):
        if_negative = positives.new_tensor([0.9, 0.08, 0.02])
        if_positive = positives.new_tensor([0.05, 0.08, 0.87])
        return Categorical(probs=torch.where(positives[..., None] > 0, if_positive, if_negative))


class SharedEquivocals(ThreeCalls):
    """A pool that is equivocal once is equivocal again."""

    def draw(self, lab, pools, tests):
        definite = 2 * Categorical(probs=self.outcome(lab.positives(pools), tests).probs[:, ::2]).sample()
        return torch.where(of_first_member(lab, pools, self.size, torch.rand) < 0.08, 1, definite)


class UnnormalisedCalls(ThreeCalls):
    """Its block likelihood leaves out the equivocal calls."""

    def log_likelihood(self, statuses, tests):
        positives = torch.einsum("sbm,btm->sbt", statuses, tests.membership)
        return (self.outcome(positives, tests).log_prob(tests.result) * (tests.result != 1)).sum(-1)

    def draw(self, lab, pools, tests):
        return self.outcome(lab.positives(pools), tests).sample()


class Spoilt(built_in.Dorfman):
    """One pool in five is spoilt, and reads as if it were negative, as do its retests."""

    spoilt_together = 4

    def log_likelihood(self, statuses, tests):
        sound = built_in.Standard().log_likelihood(statuses, tests)
        spoilt = built_in.Standard().log_likelihood(0 * statuses, tests)
        return torch.logaddexp(sound + np.log(0.8), spoilt + np.log(0.2))

    def draw(self, lab, pools, tests):
        sound = of_first_member(lab, pools, self.spoilt_together, torch.rand) < 0.8
        return self.outcome(lab.positives(pools) * sound, tests).sample()


class SpoiltByPlate(Spoilt):
    """Each block alone follows the likelihood, but a whole plate is spoilt at once."""

    spoilt_together = 96


class Audited(built_in.Standard):
    """Sound: it retests some negative pools at random, and positive ones until a budget is spent."""

    def schedule(self, lab):
        pools = lab.groups(4)
        positive = lab.test(pools)
        lab.retest(pools[positive][:2000])
        lab.test(pools[~positive & (torch.rand(len(pools)) < 0.3)])


class Remixed(built_in.Standard):
    """Sound: it pools the members of two positive pools afresh, so that the results decide the blocks."""

    def schedule(self, lab):
        pools = lab.groups(2)
        positive_pools = pools[lab.test(pools)]
        lab.test(positive_pools[: len(positive_pools) // 2 * 2].view(-1, 2, 2).mT)


class Unseeded(built_in.Standard):
    """Sound: its random choices do not come from torch's generator."""

    rng = np.random.default_rng(0)

    def schedule(self, lab):
        pools = lab.groups(4)
        lab.test(pools)
        lab.test(pools[torch.from_numpy(self.rng.random(len(pools)) < 0.5)])


def simulated_blocks(protocol, n):
    rng = np.random.default_rng(0)
    people = samples.invent_individuals([protocol], None, n, rng)
    return samples.blocks_of(samples.simulate_run(Assayer(protocol, protocol, 0.9, 0.95, people), rng))


WRONG_SIMULATORS = [
    (SharedFalsePositives(4), r"no positive member, the outcome \[pool\(1,2,3,4\)=1 retest\(1\)=1 .* at most 0\.0"),
    (PlateEffect(4), r"correlation of 0\.\d\d with that of the \d+ tests run just before"),
    (SharedByRowsAndColumns(4, retest=False), r"blocks of 16 with no positive member, .* expects at most"),
    (SharedByRowsAndColumns(10, retest=False), r"correlation of 0\.\d\d with that of"),
    (SeldomPeeks(), "depends on the true statuses"),
    (SharedEquivocals(3), r"the outcome \[pool\(1,2,3\)=equivocal repeat\(1,2,3\)=equivocal retest"),
    (UnnormalisedCalls(3), r"is not a log probability: over all results of 1 tests it sums to 1\.92"),
    (SpoiltByPlate(4), "has blocks independent"),
]


def test_misses_that_a_pool_shares_with_its_retests_fail():
    # One positive member, found twice, beside four true negatives: 0.703² × 0.99⁴ = 47.5%.
    with pytest.raises(gtorch.GtorchError, match=r"of 5 with the positive members .* expects at most .*\(47\.5%\)"):
        check_protocol(SharedMisses(5))


@pytest.mark.slow
@pytest.mark.parametrize(("protocol", "symptom"), WRONG_SIMULATORS, ids=lambda value: type(value).__name__)
def test_a_wrong_simulator_is_told_what_disagreed(protocol, symptom):
    with pytest.raises(gtorch.GtorchError, match=symptom):
        check_protocol(protocol)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("protocol", "expected"),
    [
        (Audited(), {BLIND, OUTCOMES, INDEPENDENT, SCORE}),
        (ThreeCalls(3), {BLIND, OUTCOMES, INDEPENDENT, SCORE}),
        (Spoilt(4), {BLIND, OUTCOMES, SCORE}),
        (Remixed(), {BLIND, INDEPENDENT}),
        (Unseeded(), {OUTCOMES, INDEPENDENT, SCORE}),
    ],
    ids=lambda value: type(value).__name__,
)
def test_an_unusual_sound_protocol_passes_the_checks_that_apply(protocol, expected, monkeypatch):
    monkeypatch.setattr(gtorch.testing, "check_whole_analysis", lambda *_, **__: False)  # nearly all of the time
    assert set(check_protocol(protocol)) & {BLIND, OUTCOMES, INDEPENDENT, SCORE} == expected


def test_the_score_and_information_of_a_master_pool_match_their_closed_forms():
    (blocks,) = simulated_blocks(built_in.MasterPool(3), 60)
    results = torch.from_numpy(blocks.model.records.result)
    logit = torch.full_like(results, np.log(0.15 / 0.85), requires_grad=True)
    loglik = Bernoulli(probs=0.9 - 0.85 * (-logit).sigmoid() ** 3).log_prob(results).sum()
    (score,) = torch.autograd.grad(loglik, logit, create_graph=True)
    (curvature,) = torch.autograd.grad(score.sum(), logit)
    computed = scores.block_scores([blocks])
    close(computed.score, score.detach().numpy(), 1e-10)
    close(computed.information, -curvature.numpy(), 1e-10)


class TooSensitive(built_in.MasterPool):
    """It never errs, whatever accuracy is stated."""

    def draw(self, lab, pools, tests):
        return lab.positives(pools) > 0


class SharedNoise(built_in.Repeated):
    """Its repeated readings are one reading."""

    def outcome(self, positives, tests):
        return Normal(positives - 0.15, 2.0)

    def draw(self, lab, pools, tests):
        return lab.memory.setdefault("reading", self.outcome(lab.positives(pools), tests).sample())


@pytest.mark.parametrize(
    ("protocol", "symptom"),
    [(TooSensitive(1), "has the mean -0.0.* and not 0"), (SharedNoise(1, 2), "score of its logit")],
    ids=["mean", "shared noise"],
)
def test_the_score_alone_shows_a_wrong_simulator(protocol, symptom):
    with pytest.raises(gtorch.GtorchError, match=symptom):
        scores.check_scores(simulated_blocks(protocol, 30_000), blocks_are_fixed=True)


def test_a_score_with_mean_zero_can_still_have_the_wrong_variance():
    class Clustered(built_in.Standard):
        """Four individuals' tests read alike, and are positive as often as the likelihood says: 17.75%."""

        def schedule(self, lab):
            lab.test(lab.groups(4), "uninformative")
            lab.retest(lab.groups(4))

        def outcome(self, positives, tests):
            return Bernoulli(probs=torch.where(tests.size > 1, 0.5, torch.where(positives > 0, 0.9, 0.05)))

        def draw(self, lab, pools, tests):
            return of_first_member(lab, pools, 4, torch.rand) < (0.5 if pools.shape[1] > 1 else 0.1775)

    with pytest.raises(gtorch.GtorchError, match="has the variance .* but the mean observed information is"):
        scores.check_scores(simulated_blocks(Clustered(), 4000), blocks_are_fixed=True)


@pytest.mark.parametrize(("n", "probability"), [(10, 0.5), (300, 0.001), (300, 0.05), (300, 0.999)])
def test_false_alarms_are_bounded_even_for_rare_events(n, probability):
    alarm_rate = 0
    for count in range(n + 1):
        terms = (np.arange(n) < count) - probability
        if evidence.is_convincing(evidence.log_evidence_of_bias(terms), 1):
            alarm_rate += binom.pmf(count, n, probability)
    assert alarm_rate <= 1e-4
