"""A result records how it was made, a report's call repeats it, and saving loses no diagnostic."""

import html
import re

import numpy as np
import pytest

import gtorch
import gtorch_protocols
from cases import ACCURACY
from gtorch.diagnostics import from_attributes
from gtorch.present import report
from gtorch_protocols import Dilution, Dorfman, MasterPool

CLUSTERED = gtorch.simulate(MasterPool(2), [-2, 0.8, -0.4, 0], 480, clusters=12, cluster_sd=0.5, **ACCURACY)
PANEL = gtorch.simulate(Dorfman(3), {"ct": [-2, 1.5], "ng": [-2.5, 0.5]}, 450, **ACCURACY)
GRID = [40, 20 / 3, 1]
slow = pytest.mark.slow


def codes(dataset):
    return {diagnostic.code for diagnostic in from_attributes(dataset.attrs)}


def test_the_covariance_on_record_is_the_one_used():
    robust = gtorch.fit(CLUSTERED, "x1", cluster="cluster", lam=0, **ACCURACY)
    assert robust.infer("naive").attrs["covariance"] == "cluster"
    assert robust.vary_accuracy(se=[0.9], method="naive").attrs["covariance"] == "cluster"
    firth = gtorch.fit(CLUSTERED, "x1", firth=True, **ACCURACY).infer("shen")
    assert firth.attrs["interval"] == "profile"
    assert firth.attrs["covariance"] == "expected-information"


def test_a_bare_infer_and_the_summary_each_say_how_they_differ():
    choice = gtorch.fit(CLUSTERED, "x1", lam=2, **ACCURACY).at(2)
    assert "summaries show score's" in repr(choice.infer())
    assert "note" not in choice.infer("hybrid").attrs
    footnote = choice.summary().tables[0].footnote
    assert "give hybrid's numbers" in footnote
    assert "corrected for the selection, and is not the refit's" in footnote


ANALYSES = {
    "weights": lambda: gtorch.fit(
        CLUSTERED, ["x1", "x2"], lam=np.array(GRID), penalty_weights={"x2": 1 / 3}, offset="x3", **ACCURACY
    ).at(GRID[1]),
    "clusters": lambda: gtorch.fit(
        CLUSTERED, "x1 + x2", lam=GRID, cluster="cluster", cluster_correction="plain", link="probit", **ACCURACY
    ).choose("bic"),
    "protocol": lambda: gtorch.fit(CLUSTERED, "x1", lam=0, protocol=Dilution(0.1, **ACCURACY)).at(0),
    "firth": lambda: gtorch.fit(CLUSTERED, "x1", firth=True, **ACCURACY).at(0),
    "random": lambda: gtorch.fit(CLUSTERED, "x1 + (1 | cluster)", lam=0, **ACCURACY).at(0),
    "estimated": lambda: gtorch.fit(
        CLUSTERED, "x1 + x2", lam=GRID, l1_ratio=0.5, standardize=False, se=gtorch.Estimate(90, of=100), sp=0.97
    ).choose("cv", folds=3, seed=4),
    "one of two": lambda: gtorch.fit(PANEL, lam=2, se={"ct": 0.95, "ng": 0.9}, sp=0.97)["ng"].at(2),
    "joint": lambda: gtorch.fit(PANEL, lam=2, joint=True, **ACCURACY).at(2),
}


@pytest.mark.parametrize("name", ["weights", *(pytest.param(name, marks=slow) for name in list(ANALYSES)[1:])])
def test_a_reports_call_writes_the_same_report(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(report, "_drawn", lambda draw, caption, height: report.Picture("", caption))  # for speed
    ANALYSES[name]().report("first.html", "naive", level=0.9)
    page = (tmp_path / "first.html").read_text("utf-8")
    call = html.unescape(re.search(r"gtorch\.fit\([^<]*", page)[0])
    data = PANEL if name in ("one of two", "joint") else CLUSTERED
    eval(call, {"gtorch": gtorch, "gtorch_protocols": gtorch_protocols, "data": data})
    assert (tmp_path / "report.html").read_text("utf-8") == page


SAVED_OPTIONS = [
    {},
    {"cluster": "cluster"},
    {"link": "cloglog", "l1_ratio": 0.6},
    {"penalty_weights": "adaptive"},
    {"se": gtorch.Estimate(19, of=20)},
]


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=slow) for seed in range(1, len(SAVED_OPTIONS)))])
def test_saving_and_loading_loses_no_diagnostic(seed, tmp_path):
    data = gtorch.simulate(Dorfman(3), [-2.6, 1, 0.3], 180, clusters=9, cluster_sd=0.3, seed=seed, **ACCURACY)
    fit = gtorch.fit(data, "x1 + x2", lam=GRID, **ACCURACY | SAVED_OPTIONS[seed])
    fit.save(tmp_path / "first.nc")
    gtorch.load(tmp_path / "first.nc").save(tmp_path / "second.nc")
    loaded = gtorch.load(tmp_path / "second.nc")

    assert loaded.diagnostics == fit.diagnostics
    assert loaded.infer().attrs == fit.infer().attrs
    assert loaded.choose("bic").diagnostics == fit.choose("bic").diagnostics
    for lam in GRID:
        assert loaded.at(lam).summary().warnings == fit.at(lam).summary().warnings
        assert loaded.at(lam).infer().attrs == fit.at(lam).infer().attrs
    assert "few_positives" in codes(loaded.at(1).infer())


def test_infections_on_the_default_grid_are_not_warned_about_its_top():
    fit = gtorch.fit(PANEL, **ACCURACY)
    assert not fit["ng"].path["selected"][0, 1]
    assert "nothing_selected" not in {diagnostic.code for diagnostic in fit.diagnostics}
    assert "nothing_selected" not in codes(fit.infer("naive"))
