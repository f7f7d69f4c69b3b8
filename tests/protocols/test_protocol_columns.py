"""Protocols that read the individuals' columns."""

import itertools

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit, logsumexp
from torch.distributions import Bernoulli

import gtorch
from cases import close, run
from gtorch.testing import check_protocol
from gtorch_protocols import BySpecimen, Dorfman, InformativeDorfman, Overlapping

TRUE_SENSITIVITY = {"swab": 0.95, "urine": 0.8}
UNKNOWN_SENSITIVITY = dict.fromkeys(TRUE_SENSITIVITY, gtorch.Estimate())


class ByMean(Dorfman):
    """A pool's sensitivity rises with its share of swabs."""

    columns = ("swab",)

    def outcome(self, positives, tests):
        return Bernoulli(probs=torch.where(positives > 0, 0.8 + 0.15 * tests.mean("swab"), 0.02 + 0 * tests.size))


class ByMember(Dorfman):
    """Each positive member is detected with their own specimen's chance."""

    columns = ("swab",)

    def log_likelihood(self, statuses, tests):
        log_all_missed = torch.einsum(
            "sbm,btm->sbt", statuses * (0.2 - 0.15 * tests.column("swab")).log(), tests.membership
        )
        return torch.where(
            tests.result == 1, (-0.98 * log_all_missed.exp()).log1p(), log_all_missed + np.log(0.98)
        ).sum(-1)

    def draw(self, lab, pools, tests):
        log_all_missed = ((lab.statuses * (0.2 - 0.15 * lab.column("swab")).log())[pools] * (pools >= 0)).sum(-1)
        return torch.bernoulli(1 - 0.98 * log_all_missed.exp())


class Bare(Dorfman):
    """It holds a parameter, and does not override `estimates`."""

    def __init__(self, start=2.0):
        super().__init__()
        self.sharpness = torch.nn.Parameter(torch.tensor(start))

    def outcome(self, positives, tests):
        return Bernoulli(logits=torch.where(positives > 0, self.sharpness, -4.0))


def people(n, seed=0):
    rng = np.random.default_rng([seed, 1])
    swab = rng.integers(0, 2, n)
    return pd.DataFrame({"x": rng.standard_normal(n), "swab": swab, "specimen": np.where(swab, "swab", "urine")})


def simulated(protocol, n, seed=0, **options):
    coef = {"Intercept": -1.8, "x": 1}
    return gtorch.simulate(protocol, coef, covariates=people(n, seed), se=0.9, sp=0.98, seed=seed, **options)


@pytest.mark.parametrize("schedule", [Dorfman(3), Overlapping(retest=True)], ids=["nested", "overlapping"])
@pytest.mark.parametrize(
    "protocol", [ByMean(), BySpecimen(TRUE_SENSITIVITY), ByMember()], ids=lambda protocol: type(protocol).__name__
)
def test_the_likelihood_is_brute_forces(protocol, schedule):
    data = simulated(protocol, 14, schedule=schedule)
    eta = np.linspace(-2, 1, 14)
    swab = people(14)["swab"].to_numpy()
    statuses = np.array(list(itertools.product((0, 1), repeat=14)))
    log_joint = np.log(np.where(statuses, expit(eta), expit(-eta))).sum(1)
    for _, test in data.to_frames()[1].groupby("test"):
        member_statuses = statuses[:, test["person"]]
        sensitivities = 0.8 + 0.15 * swab[test["person"]]
        if isinstance(protocol, ByMember):
            chance = 1 - 0.98 * ((1 - sensitivities) ** member_statuses).prod(1)
        else:
            chance = np.where(member_statuses.any(1), sensitivities.mean(), 0.02)
        log_joint += np.log(chance if test["result"].iloc[0] else 1 - chance)
    close(gtorch.PooledLikelihood(data, protocol=protocol, sp=0.98)(torch.tensor(eta)), logsumexp(log_joint), 1e-10)


@pytest.mark.parametrize("protocol", [ByMean(), ByMember(), Bare()], ids=lambda protocol: type(protocol).__name__)
@pytest.mark.slow
def test_they_pass_the_whole_check(protocol):
    assert "fits, intervals, summaries, saving and prevalences work" in check_protocol(protocol)


def test_a_bare_parameter_is_reported():
    chosen = gtorch.fit(simulated(Bare(), 2000), "x", protocol=Bare(1.0), lam=0).at(0)
    parameter = chosen.protocol_parameters()
    assert parameter["lower"].item() < 2 < parameter["upper"].item()
    assert "sharpness" in str(chosen.summary())


def test_a_parameter_that_diverges_is_named():
    data = gtorch.simulate(Dorfman(4), [-2, 1], 400, se=1, sp=1)
    with pytest.warns(gtorch.GtorchWarning, match="In Bare, the data do not hold 'sharpness'"):
        assert not gtorch.fit(data, protocol=Bare(), lam=0).path["converged"].any()


@pytest.mark.parametrize("replicates", [20, pytest.param(400, marks=pytest.mark.slow)])
def test_two_sensitivities_are_recovered_by_intervals_that_cover(replicates):
    intervals = []
    for seed in range(replicates):
        data = simulated(BySpecimen(TRUE_SENSITIVITY), 3000, seed)
        fit = gtorch.fit(data, "x", protocol=BySpecimen(UNKNOWN_SENSITIVITY), sp=0.98, lam=0)
        intervals.append(fit.at(0).protocol_parameters())
    estimate = np.array([interval["estimate"] for interval in intervals])
    lower = np.array([interval["lower"] for interval in intervals])
    upper = np.array([interval["upper"] for interval in intervals])

    truth = np.array(list(TRUE_SENSITIVITY.values()))
    covered = ((lower < truth) & (truth < upper)).mean(0)
    print("coverage", covered, "mean", estimate.mean(0))
    assert (covered >= 0.95 - 3 * np.sqrt(0.95 * 0.05 / replicates)).all()
    assert (upper < 1).all()
    close(estimate.mean(0), truth, 0.02)


def test_informative_dorfman_pools_people_of_like_risk():
    frame = pd.DataFrame({"x": 0.0, "risk": [0.3, 0.1, 0.5, 0.2, 0.4, 0.9, 0.8]})
    data = gtorch.simulate(InformativeDorfman([3, 2]), {"Intercept": -40}, covariates=frame, se=1, sp=1)
    pools = [sorted(members) for _, members in data.to_frames()[1].groupby("test")["person"]]
    assert sorted(pools) == [[0, 1, 3], [2, 4], [5, 6]]


def test_they_work_with_the_lasso_clusters_and_an_audit():
    frame = people(1200).assign(clinic=np.arange(1200) // 60)
    data = gtorch.simulate(ByMean(), {"Intercept": -2, "x": 1}, covariates=frame)
    for options in ({"covariates": "x + (1 | clinic)"}, {"covariates": "x", "cluster": "clinic"}, {"covariates": "x"}):
        chosen = gtorch.fit(data, protocol=ByMean(), lam=[9, 3], **options).choose()
        interval = chosen.infer("score").sel(term="x")
        assert interval["lower"] < 1 < interval["upper"]
    assert chosen.audit(10, method="naive")["coverage"].sel(effect="real") >= 0.7


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda frame: frame.drop(columns="specimen"), "reads the column 'specimen'"),
        (lambda frame: frame.replace("urine", "saliva"), "'saliva' is not one of the protocol's levels"),
        (lambda frame: frame.assign(specimen=frame["specimen"].mask(frame.index == 5)), "row 5.*blank"),
    ],
)
def test_a_bad_column_is_named(change, message):
    data = gtorch.PooledData.from_people(change(people(20)).assign(result=np.arange(20) % 2))
    with pytest.raises(gtorch.GtorchError, match=message):
        gtorch.fit(data, "x", protocol=BySpecimen(TRUE_SENSITIVITY), sp=0.98)


def test_the_command_line_takes_rates_by_name(capsys, tmp_path):
    files = [tmp_path / "people.csv", tmp_path / "tests.csv"]
    for frame, file in zip(simulated(BySpecimen(TRUE_SENSITIVITY), 2000).to_frames(), files, strict=True):
        frame.to_csv(file, index=False)
    flags = ["--protocol", "by-specimen:sensitivity=swab:0.95,urine:estimate", "--sp", 0.98, "--lam", 0]
    code, output, _ = run(capsys, "fit", files[0], "--tests", files[1], "--formula", "x", *flags)
    assert code == 0
    assert "se[urine]" in output
    assert "se[swab]" not in output
