"""solver="plain": it agrees with the shortcuts, really does without them, and refuses what it cannot enumerate."""

import numpy as np
import pandas as pd
import pytest
import torch

import gtorch
import gtorch_protocols as built_in
from cases import ACCURACY, close, people, pooled
from gtorch.likelihood.blocks.enumeration import Enumeration
from gtorch.likelihood.louis import InClosedForm
from gtorch.optim.proximal_adam import ProximalAdam
from gtorch.optim.proximal_newton import LineSearch
from gtorch.protocol import overrides

pytestmark = pytest.mark.filterwarnings("ignore::gtorch.GtorchWarning")

# Every built-in protocol, with blocks that are quick to enumerate.
PROTOCOLS = [
    built_in.Array(3),
    built_in.BySpecimen({"swab": 0.95, "urine": 0.85}),
    built_in.CycleThreshold(30, 3),
    built_in.Dilution(),
    built_in.Dorfman(4),
    built_in.Halving(4),
    built_in.Hierarchical([6, 3, 1]),
    built_in.Hypercube(2, 3),
    built_in.Individual(),
    built_in.InformativeDorfman([3, 2, 1]),
    built_in.MasterPool(3),
    built_in.OpticalDensity(negative=0.1, negative_sd=0.05, positive=1.5, positive_sd=0.4),
    built_in.Overlapping([[1, 1, 0, 0], [0, 1, 1, 1]], retest=True),
    built_in.Repeated(3, confirm=True),
    built_in.Standard(),
]


@pytest.fixture
def calls(monkeypatch):
    """How often each piece of machinery has run."""
    counts = {}

    def count(name, owner, attribute):
        original = getattr(owner, attribute)
        counts[name] = 0

        def counted(*arguments, **options):
            counts[name] += 1
            return original(*arguments, **options)

        monkeypatch.setattr(owner, attribute, counted)

    count("autograd", torch.autograd, "grad")
    count("closed form", InClosedForm, "__init__")
    count("enumeration", Enumeration, "log_marginal")
    count("adam", ProximalAdam, "step")
    count("newton", LineSearch, "begin")
    return counts


def assert_plain_agrees(calls, data, **options):
    plain = gtorch.fit(data, solver="plain", **options)
    assert calls["newton"] == calls["closed form"] == 0
    assert min(calls["autograd"], calls["enumeration"], calls["adam"]) > 10
    assert plain._about["routes"] == {"enumeration": data.n_blocks}

    default = gtorch.fit(data, **options)
    assert calls["newton"] > 0
    assert plain.path["converged"].all()
    close(plain.path["lam"], default.path["lam"])
    close(plain.path["coef"], default.path["coef"], atol=1e-5)
    close(plain.path["loglik"], default.path["loglik"], atol=1e-5)
    assert (plain.path["selected"] == default.path["selected"]).all()
    return plain, default


def test_no_built_in_protocol_is_left_out():
    assert sorted(type(protocol).__name__ for protocol in PROTOCOLS) == sorted(built_in.__all__)


@pytest.mark.slow
@pytest.mark.parametrize("protocol", PROTOCOLS, ids=lambda protocol: type(protocol).__name__)
def test_it_agrees_with_the_shortcuts_on_every_built_in_protocol(calls, protocol):
    schedule = None if overrides(protocol, "schedule") else built_in.Dorfman(3)
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x1": rng.normal(size=216), "x2": rng.normal(size=216), "specimen": ["swab", "urine"] * 108})
    coef = {"Intercept": -2, "x1": 1, "x2": 0}
    data = gtorch.simulate(protocol, coef, 216, covariates=table, schedule=schedule, **ACCURACY)
    calls.update(dict.fromkeys(calls, 0))
    assert_plain_agrees(calls, data, covariates="x1 + x2", protocol=protocol, lam=[4, 0], **ACCURACY)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"lam": None},
        {"link": "cloglog", "l1_ratio": 0.5, "unpenalized": "x3"},
        {"penalty_weights": "adaptive"},
        {"se": gtorch.Estimate(95, of=100)},
    ],
    ids=str,
)
def test_it_agrees_under_other_options(calls, options):
    assert_plain_agrees(calls, pooled(people(n=300)), **{"lam": [4, 1], **ACCURACY, **options})


def test_rows_for_whole_pools_are_enumerated_by_individual(calls):
    rng = np.random.default_rng(0)
    x = rng.normal(size=80)
    pools = pd.DataFrame({"x": x, "n": 3, "result": (rng.random(80) < 1 / (1 + np.exp(0.5 - x))).astype(int)})
    data = gtorch.PooledData.from_pools(pools, size="n", result="result")
    assert_plain_agrees(calls, data, covariates="x", protocol=built_in.Dilution(), lam=1, **ACCURACY)


def test_the_papers_intervals_need_no_newton_step(calls):
    data = pooled(people(n=300))
    plain = gtorch.fit(data, lam=3, solver="plain", **ACCURACY).infer(["shen", "naive"])
    assert calls["newton"] == calls["closed form"] == 0
    default = gtorch.fit(data, lam=3, **ACCURACY).infer(["shen", "naive"])
    for name in ("estimate", "lower", "upper"):
        close(plain[name], default[name], atol=1e-4, equal_nan=True)


@pytest.mark.parametrize(
    ("protocol", "n", "se", "message"),
    [
        (built_in.MasterPool(21), 210, 0.95, "up to 20 individuals. It cannot enumerate the block of 21"),
        (built_in.Dorfman(13), 130, gtorch.Estimate(95, of=100), "up to 12 individuals when a test's parameter"),
        (built_in.MasterPool(20), 6000, 0.95, "over 2 GiB to enumerate these 300 blocks"),
    ],
)
def test_a_block_that_is_too_large_is_refused_before_any_sum(calls, protocol, n, se, message):
    data = gtorch.simulate(protocol, [-3, 1], n, **ACCURACY)
    with pytest.raises(gtorch.GtorchError, match=message):
        gtorch.fit(data, se=se, sp=0.97, solver="plain")
    assert not any(calls.values())


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, "one EM step by proximal Adam, then proximal Newton steps; likelihood by the recursion for nested pools"),
        ({"link": "probit"}, "derivatives partly in closed form and partly by autograd"),
        ({"solver": "adam"}, "EM with proximal-Adam M-steps, from a null model fitted by Newton steps;"),
        ({"solver": "plain"}, "EM with proximal-Adam M-steps; likelihood by enumeration; derivatives by autograd"),
        ({"se": gtorch.Estimate(95, of=100)}, "derivatives partly in closed form and partly by autograd"),
        ({"covariates": "x1 + C(level)", "groups": "terms"}, "proximal Newton steps; likelihood by the recursion"),
    ],
    ids=str,
)
def test_the_summary_names_what_ran(calls, options, expected):
    data = pooled(people(n=150).assign(level=np.arange(150) % 4))
    summary = gtorch.fit(data, **{"lam": 3, **ACCURACY, **options}).summary()
    line = summary.facts["Algorithms"]
    assert expected in line
    for words, name in [("autograd",) * 2, ("closed form",) * 2, ("Newton", "newton"), ("Adam", "adam")]:
        assert (words in line) == (calls[name] > 0), words
    assert "Algorithms" in str(summary)
    assert line in summary._repr_html_()
