"""Formulas give the columns that they describe, and their text runs nothing."""

import builtins
import sys
from contextlib import suppress

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import gtorch
from cases import ACCURACY, close, people, pooled
from gtorch import GtorchError
from gtorch.data.pooled import sample_of
from gtorch.formula import design

RNG = np.random.default_rng(0)
FRAME = people(n=120).assign(
    **{name: RNG.uniform(1, 2, 120) for name in ("x", "dose-1", "dose-10", "dose 1", "class", "log", "it's")},
    symptoms=RNG.integers(0, 2, 120),
    site=RNG.choice(["North", "South", "West"], 120),
    smoker=RNG.random(120) < 0.5,
)
SAMPLE = sample_of(pooled(FRAME))


def term_columns(formula):
    """The design matrix's columns, by term."""
    _, matrix = design.build(SAMPLE, formula)
    return dict(zip(matrix.recipe.terms, matrix.columns, strict=True))


@pytest.mark.parametrize(
    ("formula", "term", "expected"),
    [
        ("exp(`x`)", None, np.exp(FRAME["x"])),
        ("I(`dose-10`/`dose-1`)", "I(`dose-10` / `dose-1`)", FRAME["dose-10"] / FRAME["dose-1"]),
        ("log(`class`)", None, np.log(FRAME["class"])),
        ("log(log)", None, np.log(FRAME["log"])),
        ("sqrt(`it's`)", None, np.sqrt(FRAME["it's"])),
        ("I(x / (365 * 2))", None, FRAME["x"] / 730),
        ("I(1.2 < x < 1.6)", None, FRAME["x"].between(1.2, 1.6)),
        ("C(symptoms, Treatment(1))", "C(symptoms, Treatment(1))[T.0]", 1 - FRAME["symptoms"]),
        ("C(symptoms, Treatment(1.0))", "C(symptoms, Treatment(1.0))[T.0]", 1 - FRAME["symptoms"]),
        ("C(symptoms, levels=[1, 0])", "C(symptoms, levels=[1, 0])[T.0]", 1 - FRAME["symptoms"]),
        ("C(smoker, Treatment(True))", "C(smoker, Treatment(True))[T.False]", ~FRAME["smoker"]),
        ("C(site, contr.treatment('west'))", "C(site, contr.treatment('west'))[T.North]", FRAME["site"] == "North"),
        ("C(symptoms, Sum)", "C(symptoms, Sum)[S.0]", 1 - 2 * FRAME["symptoms"]),
    ],
)
def test_an_ordinary_formula_gives_its_column(formula, term, expected):
    """A `term` of None is named just as the formula is written."""
    close(term_columns(formula)[term or formula], expected, 1e-14)


def test_names_that_differ_only_in_punctuation_keep_separate_means():
    _, training_design = design.build(SAMPLE, "center(`dose-1`) + center(`dose 1`)")
    matrix, _ = training_design.recipe.apply(FRAME[:3])
    doses = FRAME[["dose-1", "dose 1"]]
    close(matrix[:, 1:], (doses - doses.mean())[:3], 1e-14)


@pytest.mark.parametrize(
    "formula",
    [
        "(x + x1 + site)**3",
        "(x2 + x1 + x3 + x)^5 - x1:x",
        "site/x + x1 %in% site",
        "site:C(symptoms) + 2:x",
        "~ cr(x, df=4, constraints='center'):site + cc(x1, df=3, constraints='center')",
        "poly(x2, 2) + scale(x3) + {x1 * x2}",
        "C(site, contr.helmert) * np.log(`dose-1`) + standardize(x) + bs(x1, knots=[0, 0.5], degree=2)",
    ],
)
def test_terms_are_those_that_formulaic_gives_by_itself(formula):
    expected = formulaic.model_matrix(formula, FRAME.astype({"site": "category"})).iloc[:, 1:]
    matrix = pd.DataFrame(term_columns(formula))
    assert list(matrix) == list(expected)
    close(matrix, expected, 1e-12)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("C(site, Treatment('East'))", "There is no level 'East'"),
        ("exp(x, x1)", "exp takes one argument"),
        ("I(site * 2)", "arithmetic needs numbers"),
        ("I(3)", "uses no column"),
        ("I(x + 9**9**9)", "infinite or undefined"),
        ("result ~ x", "only the right-hand side"),
        ("bs(x, df=100000)", "limits for bs are 1,000 columns"),
        ("poly(x, 10**6)", "a degree of 50"),
        ("x**1.5", "a power must be"),
    ],
)
def test_a_mistake_in_a_formula_is_named(formula, message):
    with pytest.raises(GtorchError, match=message):
        term_columns(formula)


def test_text_left_of_the_tilde_is_not_run(capsys):
    with pytest.raises(GtorchError, match="only the right-hand side"):
        gtorch.fit(pooled(FRAME), 'center(print("RAN")) ~ x', **ACCURACY)
    assert capsys.readouterr().out == ""


# Random formulas are built from these pieces, many of which try to call a function named `trap`.
ATOMS = st.sampled_from(
    [
        *("x", "site", "`x`", "`dose-1`", "1", "'`'", '"', "'", "`", "\\", "#", "\n", "~", ")", "ｔｒａｐ()"),
        *("trap", "trap()", "`trap`()", "`trap()`", "np.trap()", "x.trap()", "(lambda: trap())()", "f'{trap()}'"),
        *("[trap() for _ in x]", "(y := trap())", "eval('trap()')", "__import__('builtins').trap()", "_state=trap"),
    ]
)
TEMPLATES = [
    *("{} + {}", "{} ~ {}", "{} | {}", "{}:{}", "{}{}", "[{} ~ {}]", "{} %{}% x", "{{{} + {}}}", "x[{}, {}]"),
    *("center({}, {})", "I({} * {})", "C({}, {})", "bs({}, df={})", "log(`{}` + `{}`)", "I('{}' == {})", "Q({}, {})"),
]
FORMULAS = st.recursive(
    ATOMS, lambda inner: st.builds(str.format, st.sampled_from(TEMPLATES), inner, inner), max_leaves=5
)


class ExecutionWatcher:
    """Gathers the names in any code that Python executes. An audit hook cannot be removed, so it has a switch."""

    def __init__(self):
        self.is_on = False
        self.names = set()

    def __call__(self, event, arguments):
        if self.is_on and event == "exec":
            self.names.update(arguments[0].co_names)


WATCHER = ExecutionWatcher()
sys.addaudithook(WATCHER)


@settings(max_examples=1500, derandomize=True, deadline=None, database=None)
@given(FORMULAS)
@example("center(trap()) ~ x")
def test_no_formula_text_calls_anything_off_the_list(formula):
    trap_calls = []
    executed_names = set()
    with pytest.MonkeyPatch.context() as patch:
        for namespace in (builtins, np, pd.Series):
            patch.setattr(namespace, "trap", lambda *arguments: trap_calls.append(arguments), raising=False)
        patch.setattr(WATCHER, "names", executed_names)
        patch.setattr(WATCHER, "is_on", True)
        with suppress(GtorchError):
            term_columns(formula)
    assert not trap_calls
    assert not executed_names & {"trap", "center", "bs", "site"}
