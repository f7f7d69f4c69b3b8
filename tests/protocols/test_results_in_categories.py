"""Protocols whose tests read negative, equivocal or positive, against a sum over every set of statuses."""

import itertools

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.optimize import minimize, minimize_scalar
from scipy.special import expit
from torch.distributions import Categorical

import gtorch
from gtorch import GtorchError, PooledData
from gtorch_protocols import Array, CycleThreshold, Dorfman, MasterPool, Standard

CALLS = ("negative", "equivocal", "positive")
# P(call | no member is positive), and P(call | some member is).
CHANCES = np.array([[0.93, 0.05, 0.02], [0.04, 0.16, 0.80]])


class Undeclared(gtorch.Protocol):
    def outcome(self, positives, tests):
        return Categorical(probs=positives.new_tensor(CHANCES)[(positives > 0).long()])


class Equivocal(Undeclared):
    result_categories = CALLS

    def schedule(self, lab):
        pools = lab.groups(3)
        calls = lab.read(pools)
        calls[calls == 1] = lab.read(pools[calls == 1])
        lab.retest(pools[calls > 0])


class WholeBlocks(Equivocal):
    def log_likelihood(self, statuses, tests):
        return super().log_likelihood(statuses, tests)


def brute_force(data):
    """Return the log-likelihood as a function of the individuals' risks."""
    _, tests = data.to_frames()
    blocks = []
    for _, block in tests.groupby(data.blocks[tests["person"]]):
        membership = pd.crosstab(block["test"], block["person"])
        codes = block.groupby("test")["result"].first().map(CALLS.index).to_numpy()
        statuses = np.array(list(itertools.product([0, 1], repeat=membership.shape[1])))
        holds_positive = (statuses @ membership.to_numpy().T > 0).astype(int)
        blocks.append((membership.columns.to_numpy(), statuses, CHANCES[holds_positive, codes].prod(1)))

    def loglik(risk):
        return sum(
            np.log(np.where(statuses, risk[members], 1 - risk[members]).prod(1) @ chance_of_calls)
            for members, statuses, chance_of_calls in blocks
        )

    return loglik


def pools(counts, categories=CALLS):
    return PooledData.from_pools({"result": np.repeat(categories, counts)}, size=5, categories=categories)


@pytest.fixture(scope="module")
def data():
    return gtorch.simulate(Equivocal(), [-1.5, 1], 150, seed=1)


@pytest.mark.parametrize(
    ("protocol", "schedule"),
    [(Equivocal(), None), (Undeclared(), None), (WholeBlocks(), None), (Equivocal(), Array(2, 3))],
)
def test_the_fit_maximises_the_brute_force_likelihood(protocol, schedule):
    data = gtorch.simulate(Equivocal(), [-1.5, 1], 90, schedule=schedule, seed=1)
    x = data.to_frames()[0]["x1"].to_numpy()
    loglik = brute_force(data)
    best = minimize(lambda coef: -loglik(expit(coef[0] + coef[1] * x)), [-1, 0])
    path = gtorch.fit(data, protocol=protocol, lam=0).path
    np.testing.assert_allclose(path["coef"].values[0], best.x, atol=1e-4)
    np.testing.assert_allclose(path["loglik"].values[0], -best.fun, rtol=1e-8)


@pytest.mark.parametrize("counts", [(30, 4, 6), (30, 10, 0)])
@pytest.mark.parametrize("protocol", [Equivocal(), Undeclared()])
def test_the_prevalence_maximises_the_multinomial_likelihood(counts, protocol):
    """With no positive call the codes are all 0 or 1, and must still not be taken as negative and positive."""

    def deviance(prevalence):
        all_negative = (1 - prevalence) ** 5
        return -2 * np.log(all_negative * CHANCES[0] + (1 - all_negative) * CHANCES[1]) @ counts

    best = minimize_scalar(deviance, bounds=(0, 1), options={"xatol": 1e-10})
    result = gtorch.prevalence(pools(counts), protocol=protocol, interval="profile")
    assert result["estimate"].item() == pytest.approx(best.x, abs=1e-6)
    assert deviance(result["upper"].item()) - best.fun == pytest.approx(3.841459, abs=1e-4)
    assert result["n_positive_pools"].item() == counts[2]


def test_only_all_negative_calls_leave_nothing_to_fit():
    assert gtorch.fit(pools((40, 0, 0)), [], protocol=Equivocal()).path["status"].item() == "no_positives"
    assert gtorch.fit(pools((5, 35, 0)), [], protocol=Equivocal()).path["status"].item() != "no_positives"


def test_a_schedule_acts_on_the_calls(data):
    _, tests = data.to_frames()
    for _, block in tests.groupby(data.blocks[tests["person"]]):
        by_test = block.drop_duplicates("test")
        pool_calls = by_test.loc[by_test["assay"] == "pool", "result"].tolist()
        assert len(pool_calls) == (2 if pool_calls[0] == "equivocal" else 1)
        assert (by_test["assay"] == "retest").sum() == (0 if pool_calls[-1] == "negative" else 3)


def test_read_gives_nan_for_an_empty_pool():
    lab = gtorch.Lab(torch.tensor([0, 1]), lambda lab, pools, assay: lab.positives(pools) > 0)
    np.testing.assert_equal(lab.read(torch.tensor([[0], [-1], [1]])).numpy(), [0, np.nan, 1])


def test_simulated_calls_survive_a_csv_file(data, tmp_path):
    people, tests = data.to_frames()
    tests.to_csv(tmp_path / "tests.csv", index=False)
    again = PooledData.from_tests(people, gtorch.read_table(tmp_path / "tests.csv"), categories=CALLS)
    pd.testing.assert_frame_equal(again.to_frames()[1], tests)


@pytest.mark.parametrize(
    ("protocol", "categories", "message"),
    [
        (None, CALLS, "name a protocol that models them"),
        ("standard", CALLS, "models only positive and negative"),
        (CycleThreshold(mean=30, sd=3), CALLS, "CycleThreshold does not model"),
        (Equivocal(), ("negative", "low", "high", "positive"), "models 3 categories.*read with 4"),
        (Undeclared(), ("negative", "low", "high", "positive"), "models 3 categories.*in 4"),
        (Undeclared(), ("negative", "positive"), "models 3 categories.*in 2"),
    ],
)
def test_a_protocol_for_other_results_is_refused(protocol, categories, message):
    data = pools([5, 5] + [0] * (len(categories) - 2), categories)
    for analyse in (gtorch.prevalence, gtorch.fit):
        with pytest.raises(GtorchError, match=message):
            analyse(data, protocol=protocol, se=0.9, sp=0.9)


def test_another_order_is_refused_and_other_names_are_pointed_out():
    protocol = Undeclared()
    protocol.result_categories = ("clear", "faint", "strong")
    with pytest.raises(GtorchError, match="'strong' would be taken as 'faint'"):
        gtorch.prevalence(pools((9, 2, 2), ("clear", "strong", "faint")), protocol=protocol)
    with pytest.warns(gtorch.GtorchWarning, match="takes 'dudoso' as 'equivocal'"):
        gtorch.prevalence(pools((9, 2, 2), ("negativo", "dudoso", "positivo")), protocol=Equivocal())


def test_binary_data_do_not_pass_as_categories():
    data = PooledData.from_pools({"result": [0, 0, 0, 1]}, size=5)
    with pytest.raises(GtorchError, match="read without any"):
        gtorch.prevalence(data, protocol=Equivocal())
    with pytest.warns(gtorch.GtorchWarning, match="a positive counts as the second category"):
        gtorch.prevalence(data, protocol=Undeclared())


def test_two_categories_are_negative_and_positive():
    result = gtorch.prevalence(pools((30, 10), ("clear", "cloudy")), se=1, sp=1, estimator="mle")
    assert result["estimate"].item() == pytest.approx(1 - 0.75 ** (1 / 5))


def test_a_simulation_needs_the_categories_declared():
    with pytest.raises(GtorchError, match="schedule acts on results in the categories"):
        gtorch.simulate(Standard(se=0.9, sp=0.9), [-2], 30, schedule=Equivocal())
    with pytest.warns(gtorch.GtorchWarning, match="only 1 counts as positive"):
        gtorch.simulate(Undeclared(), [0], 30, schedule=Dorfman(3))


def test_options_for_binary_results_are_refused():
    with pytest.raises(GtorchError, match="results in categories"):
        gtorch.fit(pools((30, 10, 0)), [], protocol=Equivocal(), firth=True)
    with pytest.raises(GtorchError, match="positive or negative"):
        gtorch.prevalence(pools((30, 10, 0)), protocol=Equivocal(), interval="exact")


class RepeatedPools(Equivocal):
    def schedule(self, lab):
        pools = lab.groups(3)
        lab.read(pools[lab.read(pools) == 1])


@pytest.mark.slow
def test_planning_matches_the_formulas():
    holds_positive = 1 - 0.9**3
    is_followed_up = CHANCES[:, 2] + CHANCES[:, 1] * (1 - CHANCES[:, 0])
    expected = {
        Equivocal: {
            "tests_per_person": (1 + CHANCES[:, 1] + 3 * is_followed_up) @ [1 - holds_positive, holds_positive] / 3,
            "sensitivity": is_followed_up[1] * CHANCES[1, 2],
        },
        RepeatedPools: {"sensitivity": CHANCES[1, 2] * (1 + CHANCES[1, 1])},
    }
    for protocol, figures in expected.items():
        design = gtorch.planning.characteristics(protocol(), 0.1, specimens=60_000)
        for name, figure in figures.items():
            assert abs(design[name].item() - figure) < 4 * design[f"{name}_mc_error"].item()


@pytest.mark.slow
def test_a_whole_analysis(data, tmp_path):
    fit = gtorch.fit(data, protocol=Equivocal(), lam=[1])
    summary = str(fit.at(1).summary())
    n_positive = (data.to_frames()[1].drop_duplicates("test")["result"] == "positive").sum()
    assert f"{n_positive} positive" in summary
    fit.save(tmp_path / "fit.nc")
    assert str(gtorch.load(tmp_path / "fit.nc").at(1).summary()) == summary
    with pytest.raises(GtorchError, match="cannot tell which of them"):
        fit.at(1).audit(replicates=2)
    fit.at(1).audit(replicates=2, schedule=Equivocal())


@pytest.mark.slow
def test_several_infections_follow_the_highest_call():
    data = gtorch.simulate(RepeatedPools(), {"a": [-2], "b": [-2]}, 300)
    _, tests = data.to_frames()
    codes = tests["result"].map(CALLS.index)
    highest = codes.groupby(tests["test"]).max()
    assert data.n_tests == 100 + (highest.iloc[:100] == 1).sum()
    single_stage = gtorch.simulate(Equivocal(), {"a": [-2], "b": [-2]}, 300, schedule=MasterPool(3))
    assert single_stage.only("a").categories == CALLS


def test_an_attribute_named_categories_declares_nothing():
    class BySource(gtorch.Protocol):
        categories = ("urine", "swab", "blood")

        def outcome(self, positives, tests):
            return torch.distributions.Bernoulli(probs=0.02 + 0.93 * (positives > 0).double())

    data = gtorch.simulate("dorfman", [-2, 1], 200, se=0.95, sp=0.98)
    expected = gtorch.fit(data, se=0.95, sp=0.98, lam=0).path["coef"]
    np.testing.assert_allclose(gtorch.fit(data, protocol=BySource(), lam=0).path["coef"], expected, atol=1e-6)
