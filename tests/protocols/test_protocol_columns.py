"""Protocols that read the people's columns."""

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

TRUE = {"swab": 0.95, "urine": 0.8}
UNKNOWN = dict.fromkeys(TRUE, gtorch.Estimate())


class ByMean(Dorfman):
    columns = ("swab",)

    def outcome(self, positives, tests):
        return Bernoulli(probs=torch.where(positives > 0, 0.8 + 0.15 * tests.mean("swab"), 0.02 + 0 * tests.size))


class ByMember(Dorfman):
    """Each positive member is detected with their own specimen's chance."""

    columns = ("swab",)

    def log_likelihood(self, statuses, tests):
        missed = torch.einsum("sbm,btm->sbt", statuses * (0.2 - 0.15 * tests.column("swab")).log(), tests.membership)
        return torch.where(tests.result == 1, (-0.98 * missed.exp()).log1p(), missed + np.log(0.98)).sum(-1)

    def draw(self, lab, pools, tests):
        missed = ((lab.statuses * (0.2 - 0.15 * lab.column("swab")).log())[pools] * (pools >= 0)).sum(-1)
        return torch.bernoulli(1 - 0.98 * missed.exp())


class Bare(Dorfman):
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
@pytest.mark.parametrize("protocol", [ByMean(), BySpecimen(TRUE), ByMember()], ids=lambda own: type(own).__name__)
def test_the_likelihood_is_brute_forces(protocol, schedule):
    data, eta = simulated(protocol, 14, schedule=schedule), np.linspace(-2, 1, 14)
    statuses, swab = np.array(list(itertools.product((0, 1), repeat=14))), people(14)["swab"].to_numpy()
    total = np.log(np.where(statuses, expit(eta), expit(-eta))).sum(1)
    for _, test in data.to_frames()[1].groupby("test"):
        own, rates = statuses[:, test["person"]], 0.8 + 0.15 * swab[test["person"]]
        by_member = 1 - 0.98 * ((1 - rates) ** own).prod(1)
        chance = by_member if isinstance(protocol, ByMember) else np.where(own.any(1), rates.mean(), 0.02)
        total += np.log(chance if test["result"].iloc[0] else 1 - chance)
    close(gtorch.PooledLikelihood(data, protocol=protocol, sp=0.98)(torch.tensor(eta)), logsumexp(total), 1e-10)


@pytest.mark.parametrize("protocol", [ByMean(), ByMember(), Bare()], ids=lambda own: type(own).__name__)
def test_they_pass_the_whole_check(protocol):
    assert "fits, intervals, summaries, saving and prevalences work" in check_protocol(protocol)


def test_a_bare_parameter_is_reported():
    chosen = gtorch.fit(simulated(Bare(), 2000), "x", protocol=Bare(1.0), lam=0).at(0)
    found = chosen.protocol_parameters()
    assert found["lower"].item() < 2 < found["upper"].item() and "sharpness" in str(chosen.summary())


def test_a_parameter_that_runs_off_is_named():
    data = gtorch.simulate(Dorfman(4), [-2, 1], 400, se=1, sp=1)
    with pytest.warns(gtorch.GtorchWarning, match="In Bare, the data do not hold 'sharpness'"):
        assert not gtorch.fit(data, protocol=Bare(), lam=0).path["converged"].any()


@pytest.mark.parametrize("replicates", [20, pytest.param(400, marks=pytest.mark.slow)])
def test_two_sensitivities_are_recovered_by_intervals_that_cover(replicates):
    found = [
        gtorch.fit(simulated(BySpecimen(TRUE), 3000, seed), "x", protocol=BySpecimen(UNKNOWN), sp=0.98, lam=0)
        .at(0)
        .protocol_parameters()
        for seed in range(replicates)
    ]
    estimate, lower, upper = (np.array([own[name] for own in found]) for name in ("estimate", "lower", "upper"))
    truth = np.array(list(TRUE.values()))
    covered = ((lower < truth) & (truth < upper)).mean(0)
    print("coverage", covered, "mean", estimate.mean(0))
    assert (covered >= 0.95 - 3 * np.sqrt(0.95 * 0.05 / replicates)).all() and (upper < 1).all()
    close(estimate.mean(0), truth, 0.02)


def test_informative_dorfman_pools_people_of_like_risk():
    frame = pd.DataFrame({"x": 0.0, "risk": [0.3, 0.1, 0.5, 0.2, 0.4, 0.9, 0.8]})
    data = gtorch.simulate(InformativeDorfman([3, 2]), {"Intercept": -40}, covariates=frame, se=1, sp=1)
    assert sorted(sorted(own) for _, own in data.to_frames()[1].groupby("test")["person"]) == [
        [0, 1, 3],
        [2, 4],
        [5, 6],
    ]


def test_they_work_with_the_lasso_clusters_and_an_audit():
    frame = people(1200).assign(clinic=np.arange(1200) // 60)
    data = gtorch.simulate(ByMean(), {"Intercept": -2, "x": 1}, covariates=frame)
    for options in ({"covariates": "x + (1 | clinic)"}, {"covariates": "x", "cluster": "clinic"}, {"covariates": "x"}):
        chosen = gtorch.fit(data, protocol=ByMean(), lam=[9, 3], **options).choose()
        found = chosen.infer("score").sel(term="x")
        assert found["lower"] < 1 < found["upper"]
    assert chosen.audit(10, method="naive")["coverage"].sel(effect="real") >= 0.7


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda frame: frame.drop(columns="specimen"), "reads the column 'specimen'"),
        (lambda frame: frame.replace("urine", "saliva"), "'saliva' is not one of the protocol's levels"),
        (lambda frame: frame.assign(specimen=frame["specimen"].mask(frame.index == 5)), "row 5.*blank"),
    ],
)
def test_a_bad_column_is_named(change, said):
    data = gtorch.PooledData.from_people(change(people(20)).assign(result=np.arange(20) % 2))
    with pytest.raises(gtorch.GtorchError, match=said):
        gtorch.fit(data, "x", protocol=BySpecimen(TRUE), sp=0.98)


def test_the_command_line_takes_rates_by_name(capsys, tmp_path):
    files = [tmp_path / "people.csv", tmp_path / "tests.csv"]
    for frame, file in zip(simulated(BySpecimen(TRUE), 2000).to_frames(), files, strict=True):
        frame.to_csv(file, index=False)
    flags = ["--protocol", "by-specimen:sensitivity=swab:0.95,urine:estimate", "--sp", 0.98, "--lam", 0]
    code, output, _ = run(capsys, "fit", files[0], "--tests", files[1], "--formula", "x", *flags)
    assert code == 0 and "se[urine]" in output and "se[swab]" not in output
