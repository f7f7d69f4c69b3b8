"""The codes by which a program tells a regression's warnings apart."""

import pytest

import gtorch
from cases import ACCURACY, people, pooled
from gtorch.diagnostics import collect_diagnostics
from gtorch.optim.solution import Status
from gtorch.regression.diagnostics import STATUS_EXPLANATIONS


def test_every_status_but_ok_is_explained():
    assert {status.name.lower() for status in Status} - {"ok"} == STATUS_EXPLANATIONS.keys()


@pytest.mark.parametrize(
    ("method", "codes"),
    [("naive", {"ignores_selection"}), ("polyhedral", {"ignores_choice_of_lambda"}), ("hybrid", set())],
)
def test_a_method_says_what_it_ignores(method, codes):
    chosen = gtorch.fit(pooled(people()), lam=[8, 4], **ACCURACY).choose("aic")
    with collect_diagnostics() as diagnostics:
        chosen.infer(method)
    assert {diagnostic.code for diagnostic in diagnostics if diagnostic.code.startswith("ignores")} == codes


def test_a_sensitivity_analysis_gives_a_caution_once_for_the_whole_grid():
    chosen = gtorch.fit(pooled(people(n=150)), lam=2, **ACCURACY).at(2)
    with collect_diagnostics() as diagnostics:
        chosen.vary_accuracy(se=[0.9, 0.95])
    (caution,) = [diagnostic for diagnostic in diagnostics if diagnostic.code == "few_positives"]
    assert caution.message.startswith("For some values of Se and Sp")
    assert caution.remedy
