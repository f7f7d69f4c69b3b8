"""The built-in protocols, the checks on a plug-in, and a third party's package."""

import os
import subprocess
import sys

import numpy as np
import pytest
import torch
from torch.distributions import Bernoulli, Normal

import gtorch
import gtorch_protocols as built_in
from cases import ACCURACY, ROOT, close
from gtorch.testing import check_protocol

NEEDED = {
    "by-specimen": {"sensitivity": {"swab": 0.95, "urine": gtorch.Estimate()}},
    "cycle-threshold": {"mean": 30, "sd": 3},
    "optical-density": {"negative": 0.1, "negative_sd": 0.05, "positive": 1.5, "positive_sd": 0.4},
}
VARIANTS = [built_in.Array(3, 5, master=True), built_in.Dilution(estimate=True), built_in.Repeated(3, confirm=True)]
BASIC = {
    "shapes are right",
    "devices are right",
    "outcome probabilities sum to one",
    "simulation agrees with the likelihood",
    "fits, intervals, summaries, saving and prevalences work",
}


@pytest.mark.parametrize("protocol", [*gtorch.list_protocols(), *VARIANTS], ids=str)
def test_every_built_in_passes_the_checks(protocol):
    made = gtorch.get_protocol(protocol, **NEEDED.get(protocol, {})) if isinstance(protocol, str) else protocol
    assert set(check_protocol(made)) >= BASIC


@pytest.mark.parametrize(
    ("protocol", "expected"),
    [
        (built_in.Individual(), 16),
        (built_in.MasterPool(5), 4),
        (built_in.Dorfman(4), 4 + 4),
        (built_in.Halving(8), 2 + 2 + 4),
        (built_in.Hierarchical([16, 4, 2, 1]), 1 + 4 + 2 + 2),
        (built_in.Array(4), 8 + 1),
        (built_in.Array(2, 4, master=True, retest=False), 2 + 6),
        (built_in.Hypercube(2, 4, retest=True), 8 + 1),
        (built_in.InformativeDorfman([5, 2, 1]), 6),
        (built_in.InformativeDorfman([5, 3]), 4 + 3),
        (built_in.Array(3), 6 + 6 + 1),
        (built_in.Repeated(8, 3, confirm=True), 6 + 1),
        (built_in.Overlapping([[1, 1, 0, 0], [0, 1, 1, 1]], retest=True), 8 + 1),
    ],
    ids=str,
)
def test_a_schedule_runs_the_tests_counted_by_hand_when_the_first_of_16_is_positive(protocol, expected):
    data = gtorch.simulate(protocol, [-50, 100], 16, covariates=lambda rng, n: np.eye(n, 1), se=1, sp=1)
    assert data.n_tests == expected


class SharedFailure(built_in.Repeated):
    """One time in ten a pool's specimen is spoilt, and all of its tests read as if it were negative."""

    def log_likelihood(self, statuses, tests):
        sound, spoilt = (built_in.Standard().log_likelihood(own, tests) for own in (statuses, 0 * statuses))
        return torch.logaddexp(sound + np.log(0.9), spoilt + np.log(0.1))

    def draw(self, lab, pools, tests):
        sound = lab.memory.setdefault("sound", torch.rand(len(pools)) < 0.9)
        return self.outcome(lab.positives(pools) * sound, tests).sample()


class OnePool(built_in.MasterPool):
    def log_evidence(self, log_positive, log_negative, tests):
        if tests.result.shape[-1] > 1:
            return None
        clear, result = log_negative.sum(-1), tests.result[:, 0]
        positive = tests.sensitivity[:, 0] * -clear.expm1() + (1 - tests.specificity[:, 0]) * clear.exp()
        return torch.where(result == 1, positive, 1 - positive).log()


def test_dependent_results_and_a_right_shortcut_pass():
    assert set(check_protocol(SharedFailure(3, 3))) >= BASIC
    assert "the shortcut equals enumeration" in check_protocol(OnePool())


def test_plain_numbers_in_an_outcome_are_good_enough():
    assert set(check_protocol(outcome(lambda k: Bernoulli(probs=torch.where(k > 0, 0.9, 0.05))))) >= BASIC


def test_a_shortcut_is_used_but_never_inherited():
    class Changed(OnePool):
        outcome, estimate, exponent = built_in.Dilution.outcome, False, 0.4

    data = gtorch.simulate(OnePool(), [-2, 1], 400, **ACCURACY)
    fast, plain, changed, diluted = (
        gtorch.fit(data, protocol=own, lam=1, **ACCURACY)
        for own in (OnePool(), None, Changed(), built_in.Dilution(0.4))
    )
    assert list(fast._about["routes"]) == ["the protocol's shortcut"]
    close(fast.infer()["lower"], plain.infer()["lower"], 1e-7)
    close(changed.path["coef"], diluted.path["coef"], 1e-9)


def wrong(base, **methods):
    return type("Wrong", (base,), methods)()


class Lopsided(Normal):
    def sample(self, sample_shape=()):
        return super().sample(sample_shape) + 0.2


class Unnormalised(Normal):
    def log_prob(self, value):
        return -((value - self.loc) ** 2) / 2


class Detached(gtorch.Protocol):
    def __init__(self):
        super().__init__()
        self.slope = torch.nn.Parameter(torch.tensor(3.0))

    def outcome(self, positives, tests):
        return Bernoulli(logits=self.slope.item() * positives - 2)


def peeking(self, lab):
    pools = lab.groups(4)
    lab.test(pools)
    lab.retest(pools[lab.positives(pools) > 0])


def outcome(formula):
    return wrong(gtorch.Protocol, outcome=lambda self, k, tests: formula(k))


def shortcut(change):
    return wrong(OnePool, log_evidence=lambda self, p, n, tests: OnePool.log_evidence(self, p, change(n), tests))


WRONG = {
    "must return a torch distribution": outcome(lambda k: k.sigmoid()),
    "one distribution for each entry": outcome(lambda k: Bernoulli(logits=k.sum())),
    "changes from call to call": outcome(lambda k: Bernoulli(logits=k - k.mean())),
    "would stay on the CPU": outcome(lambda k: Bernoulli(logits=k + torch.zeros(k.shape))),
    r"probabilities that sum to 2\.5": outcome(lambda k: Unnormalised(k, 1.0)),
    "disagree with its own `log_prob`": outcome(lambda k: Lopsided(k, 1.0)),
    "is not a log probability": wrong(
        SharedFailure, log_likelihood=lambda self, s, t: 2 * SharedFailure.log_likelihood(self, s, t)
    ),
    r"must return the shape \(state, block\)": wrong(SharedFailure, log_likelihood=lambda self, s, t: s),
    "must override `draw` too": wrong(built_in.Dorfman, log_likelihood=SharedFailure.log_likelihood),
    "simulation disagrees with its likelihood": wrong(built_in.Repeated, draw=SharedFailure.draw),
    "must not look at `lab.statuses`": wrong(built_in.Standard, schedule=peeking),
    "out of every test": wrong(built_in.Standard, schedule=lambda self, lab: lab.test(lab.groups(4)[1:])),
    "its value is off": shortcut(lambda n: 1.001 * n),
    "its gradient is off": shortcut(lambda n: n.detach()),
    "its Hessian is off": shortcut(lambda n: n + (n - n.detach()) ** 2),
    "no float.., .item": Detached(),
    "derivative in 'slope' is NaN": wrong(
        Detached, outcome=lambda self, k, tests: Bernoulli(logits=torch.where(k > 0, (self.slope * k).sqrt(), -3))
    ),
    "has a schedule, but no model.*Standard": wrong(gtorch.Protocol, schedule=built_in.Individual.schedule),
    r"1-D tensor.*lab.retest": wrong(built_in.Standard, schedule=lambda self, lab: lab.test(lab.groups(4).flatten())),
    "fails in a fit.*estimates must give tensors": wrong(built_in.Dorfman, estimates=lambda self: {"a": 1.0}),
    r"must list it: columns = \('swab',\)": wrong(
        gtorch.Protocol, outcome=lambda self, k, tests: Bernoulli(logits=k + tests.mean("swab"))
    ),
}


@pytest.mark.parametrize("advice", WRONG)
def test_a_wrong_plug_in_is_told_what_to_fix(advice):
    with pytest.raises(gtorch.GtorchError, match=advice):
        check_protocol(WRONG[advice])


def test_the_templates_protocol_is_at_most_twenty_lines():
    assert len((ROOT / "protocols/template/src/gtorch_template/__init__.py").read_text().splitlines()) <= 20


SESSION = """
import sys, pytest, gtorch
from gtorch.cli import app
assert pytest.main([sys.argv[1], "-q", "-p", "no:cacheprovider"]) == 0
for line in (
    "protocols",
    "simulate --protocol independent-detection:size=4,miss=0.2 --coef -2.5,1,0 --n 1500 --out made",
    "fit made/people.csv --tests made/tests.csv --protocol independent-detection:miss=0.2 --out found.csv "
    "--method hybrid,variable,polyhedral,shen,split,naive",
):
    app(line.split(), standalone_mode=False)
"""


def test_the_installed_template_goes_through_every_method_beside_a_broken_plug_in(tmp_path):
    site, template = tmp_path / "site", ROOT / "protocols/template"
    install = ["pip", "install", "-q", "--no-deps", "--no-index", "--no-build-isolation", "--target", site, template]
    subprocess.run([sys.executable, "-m", *install], check=True)
    (site / "broken-1.dist-info").mkdir()
    (site / "broken-1.dist-info/METADATA").write_text("Name: broken\nVersion: 1\n")
    (site / "broken-1.dist-info/entry_points.txt").write_text("[gtorch.protocols]\nbroken = absent:Thing\n")
    environment = os.environ | {"PYTHONPATH": str(site)}
    done = subprocess.run(
        [sys.executable, "-c", SESSION, template], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert "independent-detection:size=5,miss=0.1" in done.stdout and "dorfman:size=4" in done.stdout
    assert "'broken' (absent:Thing) failed to load" in done.stderr
    found = gtorch.read_table(tmp_path / "found.csv").query("term == 'x1'")
    assert (
        len(found) == 6
        and (abs(found["estimate"] - 1) < 4 * found["sd"]).all()
        and (found["upper"] > found["lower"]).all()
    )
