"""Protocols, simulated data, and simulation studies."""

import shutil
from pathlib import Path

import torch
from torch.distributions import Bernoulli

import gtorch
import gtorch_protocols
from gtorch.testing import check_protocol
from release.cases import samples
from release.cases.registry import RELEASE_FOLDER, case
from release.cases.samples import ACCURACY

INSTALLED_SCHEDULES = "individual master-pool dorfman hierarchical halving array overlapping repeated"


class UsersProtocol(gtorch.Protocol):
    def outcome(self, positives, tests):
        detected = tests.sensitivity * (positives / tests.size) ** 0.05
        false_alarm = 0.01 + 0.01 * tests.is_assay("retest").double()
        return Bernoulli(probs=torch.where(positives > 0, detected, false_alarm))

    def schedule(self, lab):
        pools = lab.groups(3)
        lab.retest(pools[lab.test(pools)])


def simulate_and_fit(protocol, accuracy=ACCURACY, schedule=None):
    people = samples.people(144).assign(specimen=["swab", "urine"] * 72)
    truth = {"Intercept": -2, "x1": 1}
    data = gtorch.simulate(protocol, truth, covariates=people, schedule=schedule, seed=2, **accuracy)
    fit = gtorch.fit(data, ["x1"], protocol=protocol, lam=0, **accuracy)
    return {"tests": data.n_tests, "statuses": data.statuses, "risks": data.risks[:5], "intervals": fit.infer("naive")}


@case
def protocol_names():
    return dict.fromkeys(gtorch.list_protocols(), True)


@case
def protocol_schedules():
    return {name: simulate_and_fit(gtorch.get_protocol(name)) for name in INSTALLED_SCHEDULES.split()} | {
        "hypercube": simulate_and_fit(gtorch_protocols.Hypercube(2, 3)),
        "informative": simulate_and_fit(gtorch_protocols.InformativeDorfman()),
    }


@case
def protocol_assays():
    densities = gtorch_protocols.OpticalDensity(0.1, 0.03, 2, 0.5)
    specimens = gtorch_protocols.BySpecimen({"swab": 0.95, "urine": 0.85})
    return {
        "standard": simulate_and_fit(gtorch_protocols.Standard(), schedule="dorfman"),
        "cycle threshold": simulate_and_fit(gtorch_protocols.CycleThreshold(30, 3), {}, "dorfman"),
        "optical density": simulate_and_fit(densities, {}, "dorfman"),
        "by specimen": simulate_and_fit(specimens, {"sp": 0.97}),
    }


@case
def protocol_of_a_user():
    return simulate_and_fit(UsersProtocol()) | {"passes the checks": bool(check_protocol(UsersProtocol()))}


def scenario():
    return gtorch.study.Scenario(
        protocol=gtorch_protocols.Dorfman(4),
        coef=[-2, 1, 0],
        n=200,
        fit={"lam": [6, 2]},
        at=[2],
        choose=["bic"],
        method=["polyhedral", "naive"],
        **ACCURACY,
    )


def save_checkpoint():
    gtorch.study.run(scenario(), 10, seed=4, workers=1, checkpoint=RELEASE_FOLDER / "checkpoint")


@case
def study_from_scratch():
    result = gtorch.study.run(scenario(), 3, seed=4, workers=1)
    return {"result": result, "has summary": bool(str(gtorch.study.summary(result)))}


@case
def study_with_clusters():
    clustered = gtorch.study.Scenario(
        protocol=gtorch_protocols.MasterPool(2),
        coef=[-2, 1],
        n=240,
        clusters=12,
        cluster_sd=0.5,
        fit={"cluster": "cluster"},
        at=[0],
        choose=[],
        method=["naive"],
        **ACCURACY,
    )
    return gtorch.study.run(clustered, 2, workers=1)


@case
def study_resumed_from_checkpoint():
    shutil.copytree(RELEASE_FOLDER / "checkpoint", "checkpoint")
    finished = Path("checkpoint/replicates-0-10.npz")
    written_at = finished.stat().st_mtime_ns
    result = gtorch.study.run(scenario(), 11, seed=4, workers=1, checkpoint="checkpoint")
    return {"result": result, "finished replicates are reused": finished.stat().st_mtime_ns == written_at}
