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

# The options that have no default.
REQUIRED_OPTIONS = {
    "by-specimen": {"sensitivity": {"swab": 0.95, "urine": gtorch.Estimate()}},
    "cycle-threshold": {"mean": 30, "sd": 3},
    "optical-density": {"negative": 0.1, "negative_sd": 0.05, "positive": 1.5, "positive_sd": 0.4},
}
VARIANTS = [built_in.Array(3, 5, master=True), built_in.Dilution(estimate=True), built_in.Repeated(3, confirm=True)]
BASIC_CHECKS = {
    "shapes are right",
    "devices are right",
    "outcome probabilities sum to one",
    "simulation agrees with the likelihood",
    "fits, intervals, summaries, saving and prevalences work",
}


@pytest.mark.parametrize("protocol", [*gtorch.list_protocols(), *VARIANTS], ids=str)
@pytest.mark.slow
def test_every_built_in_passes_the_checks(protocol):
    if isinstance(protocol, str):
        protocol = gtorch.get_protocol(protocol, **REQUIRED_OPTIONS.get(protocol, {}))
    assert set(check_protocol(protocol)) >= BASIC_CHECKS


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
        sound = built_in.Standard().log_likelihood(statuses, tests)
        spoilt = built_in.Standard().log_likelihood(0 * statuses, tests)
        return torch.logaddexp(sound + np.log(0.9), spoilt + np.log(0.1))

    def draw(self, lab, pools, tests):
        sound = lab.memory.setdefault("sound", torch.rand(len(pools)) < 0.9)
        return self.outcome(lab.positives(pools) * sound, tests).sample()


class OnePool(built_in.MasterPool):
    """Master pools, with the marginal likelihood of one test in closed form."""

    def log_evidence(self, log_positive, log_negative, tests):
        if tests.result.shape[-1] > 1:
            return None
        log_all_negative = log_negative.sum(-1)
        true_positive = tests.sensitivity[:, 0] * -log_all_negative.expm1()
        false_positive = (1 - tests.specificity[:, 0]) * log_all_negative.exp()
        positive = true_positive + false_positive
        return torch.where(tests.result[:, 0] == 1, positive, 1 - positive).log()


@pytest.mark.slow
def test_dependent_results_and_a_right_shortcut_pass():
    assert set(check_protocol(SharedFailure(3, 3))) >= BASIC_CHECKS
    assert "the shortcut equals enumeration" in check_protocol(OnePool())


def test_plain_numbers_in_an_outcome_are_good_enough():
    assert set(check_protocol(with_outcome(lambda k: Bernoulli(probs=torch.where(k > 0, 0.9, 0.05))))) >= BASIC_CHECKS


def test_a_shortcut_is_used_but_never_inherited():
    class Changed(OnePool):
        outcome = built_in.Dilution.outcome
        estimate = False
        exponent = 0.4

    data = gtorch.simulate(OnePool(), [-2, 1], 400, **ACCURACY)
    fast = gtorch.fit(data, protocol=OnePool(), lam=1, **ACCURACY)
    plain = gtorch.fit(data, lam=1, **ACCURACY)
    changed = gtorch.fit(data, protocol=Changed(), lam=1, **ACCURACY)
    diluted = gtorch.fit(data, protocol=built_in.Dilution(0.4), lam=1, **ACCURACY)
    assert list(fast._about["routes"]) == ["the protocol's shortcut"]
    close(fast.infer()["lower"], plain.infer()["lower"], 1e-7)
    close(changed.path["coef"], diluted.path["coef"], 1e-9)


def wrong(base, **methods):
    """Return an instance of a subclass of `base` that has these methods."""
    return type("Wrong", (base,), methods)()


class Lopsided(Normal):
    """Its samples are shifted from its density."""

    def sample(self, sample_shape=()):
        return super().sample(sample_shape) + 0.2


class Unnormalised(Normal):
    """Its density lacks the normalising constant."""

    def log_prob(self, value):
        return -((value - self.loc) ** 2) / 2


class Detached(gtorch.Protocol):
    """Its parameter is cut off from autograd."""

    def __init__(self):
        super().__init__()
        self.slope = torch.nn.Parameter(torch.tensor(3.0))

    def outcome(self, positives, tests):
        return Bernoulli(logits=self.slope.item() * positives - 2)


def peeking(self, lab):
    """Retest by the true statuses, which a laboratory cannot know."""
    pools = lab.groups(4)
    lab.test(pools)
    lab.retest(pools[lab.positives(pools) > 0])


def with_outcome(formula):
    """Return a protocol whose outcome is `formula(k)`, for k positive members."""
    return wrong(gtorch.Protocol, outcome=lambda self, k, tests: formula(k))


def with_shortcut(distort):
    """Return a protocol whose shortcut is fed distorted values of log(1 − risk)."""

    def log_evidence(self, log_positive, log_negative, tests):
        return OnePool.log_evidence(self, log_positive, distort(log_negative), tests)

    return wrong(OnePool, log_evidence=log_evidence)


# Each faulty protocol, by a pattern of the advice that it should get.
FAULTY_PROTOCOLS = {
    "must return a torch distribution": with_outcome(lambda k: k.sigmoid()),
    "one distribution for each entry": with_outcome(lambda k: Bernoulli(logits=k.sum())),
    "changes from call to call": with_outcome(lambda k: Bernoulli(logits=k - k.mean())),
    "would stay on the CPU": with_outcome(lambda k: Bernoulli(logits=k + torch.zeros(k.shape))),
    r"probabilities that sum to 2\.5": with_outcome(lambda k: Unnormalised(k, 1.0)),
    "disagree with its own `log_prob`": with_outcome(lambda k: Lopsided(k, 1.0)),
    "is not a log probability": wrong(
        SharedFailure, log_likelihood=lambda self, s, t: 2 * SharedFailure.log_likelihood(self, s, t)
    ),
    r"must return the shape \(state, block\)": wrong(SharedFailure, log_likelihood=lambda self, s, t: s),
    "must override `draw` too": wrong(built_in.Dorfman, log_likelihood=SharedFailure.log_likelihood),
    "simulation disagrees with its likelihood": wrong(built_in.Repeated, draw=SharedFailure.draw),
    "must not look at `lab.statuses`": wrong(built_in.Standard, schedule=peeking),
    "out of every test": wrong(built_in.Standard, schedule=lambda self, lab: lab.test(lab.groups(4)[1:])),
    "its value is off": with_shortcut(lambda n: 1.001 * n),
    "its gradient is off": with_shortcut(lambda n: n.detach()),
    "its Hessian is off": with_shortcut(lambda n: n + (n - n.detach()) ** 2),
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


@pytest.mark.parametrize("advice", FAULTY_PROTOCOLS)
def test_a_wrong_plug_in_is_told_what_to_fix(advice):
    with pytest.raises(gtorch.GtorchError, match=advice):
        check_protocol(FAULTY_PROTOCOLS[advice])


def test_the_templates_protocol_is_at_most_twenty_lines():
    assert len((ROOT / "protocols/template/src/gtorch_template/__init__.py").read_text().splitlines()) <= 20


USER_SCRIPT = """
import sys, pytest, gtorch
from gtorch.cli import app
assert pytest.main([sys.argv[1], "-q", "-p", "no:cacheprovider"]) == 0
for line in (
    "protocols",
    "simulate --protocol independent-detection:size=4,miss=0.2 --coef -2.5,1,0 --n 1500 --out made",
    "fit made/people.csv --tests made/tests.csv --protocol independent-detection:miss=0.2 --out intervals.csv "
    "--method hybrid,variable,polyhedral,shen,split,naive",
):
    app(line.split(), standalone_mode=False)
"""


@pytest.mark.slow
def test_the_installed_template_goes_through_every_method_beside_a_broken_plug_in(tmp_path):
    site = tmp_path / "site"
    template = ROOT / "protocols/template"
    install = ["pip", "install", "-q", "--no-deps", "--no-index", "--no-build-isolation", "--target", site, template]
    subprocess.run([sys.executable, "-m", *install], check=True)
    (site / "broken-1.dist-info").mkdir()
    (site / "broken-1.dist-info/METADATA").write_text("Name: broken\nVersion: 1\n")
    (site / "broken-1.dist-info/entry_points.txt").write_text("[gtorch.protocols]\nbroken = absent:Thing\n")
    environment = os.environ | {"PYTHONPATH": str(site)}
    session = subprocess.run(
        [sys.executable, "-c", USER_SCRIPT, template], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert session.returncode == 0, session.stdout + session.stderr
    assert "independent-detection:size=5,miss=0.1" in session.stdout
    assert "dorfman:size=4" in session.stdout
    assert "'broken' (absent:Thing) failed to load" in session.stderr
    intervals = gtorch.read_table(tmp_path / "intervals.csv").query("term == 'x1'")
    assert len(intervals) == 6
    assert (abs(intervals["estimate"] - 1) < 4 * intervals["sd"]).all()
    assert (intervals["upper"] > intervals["lower"]).all()
