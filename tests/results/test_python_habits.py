"""Fits and choices behave as Python objects should: they pickle, copy, answer `hasattr`, and have real types."""

import copy
import pickle
import re
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import gtorch
from cases import ACCURACY, ROOT, from_design, load, people, pooled
from gtorch_protocols import Dorfman

LAMBDAS = [6, 2]


def fit_dorfman(covariates="x1 + x2", **options):
    frame = people().assign(site=np.resize(list("abc"), 600), clinic=np.arange(600) // 30)
    return gtorch.fit(pooled(frame), covariates, **{"lam": LAMBDAS, **ACCURACY, **options})


def fit_two_infections(**options):
    data = gtorch.simulate(Dorfman(4), {"a": [-2.5, 0.8], "b": [-3, 0.5]}, 600, **ACCURACY)
    return gtorch.fit(data, lam=LAMBDAS, **ACCURACY, **options)


def fit_sampled():
    """Random overlapping pools make one block that no exact algorithm covers."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal(60)
    status = x + rng.standard_normal(60) > 1.5
    pools = [members for _ in range(4) for members in rng.permutation(60).reshape(-1, 5)]
    data = from_design(pools, [int(status[members].any()) for members in pools], x)
    fit = gtorch.fit(data, ["x1"], lam=0.5, **ACCURACY)
    assert fit.path.attrs["evidence"] == "sampled"
    return fit


FITS = {
    "plain": fit_dorfman,
    "cv": fit_dorfman,
    "groups": lambda: fit_dorfman("x1 + C(site)", groups="terms"),
    "firth": lambda: gtorch.fit(load("master_m4"), ["x1"], firth=True, **ACCURACY),
    "clusters": lambda: fit_dorfman(cluster="clinic"),
    "random intercepts": lambda: fit_dorfman("x1 + (1 | clinic)", lam=2),
    "estimated accuracy": lambda: fit_dorfman(se=gtorch.Estimate()),
    "sampled": fit_sampled,
    "side by side": fit_two_infections,
    "joint": lambda: fit_two_infections(joint=True),
}


def copies_of(original):
    return [pickle.loads(pickle.dumps(original)), copy.deepcopy(original)]


def new_intervals(result):
    return result.infer(level=0.9)


@pytest.mark.parametrize(
    "kind", [pytest.param(kind, marks=pytest.mark.slow) if kind == "sampled" else kind for kind in FITS]
)
def test_a_copy_answers_new_requests_with_the_same_numbers(kind):
    fit = FITS[kind]()
    criterion = "cv" if kind == "cv" else "aic"
    fit_copies = copies_of(fit)
    choice = fit.choose(criterion)
    choice.infer()  # so that what this leaves behind is copied too
    choice_copies = copies_of(choice)

    expected = new_intervals(choice)
    assert expected["lower"].notnull().any()
    for copied in [*choice_copies, *(copied_fit.choose(criterion) for copied_fit in fit_copies)]:
        xr.testing.assert_allclose(new_intervals(copied), expected, rtol=1e-9, atol=1e-12)


def test_a_loaded_fit_can_be_copied(tmp_path):
    fit_dorfman().save(tmp_path / "fit.nc")
    loaded = gtorch.load(tmp_path / "fit.nc")
    new_people = people(seed=1, n=6)
    for copied in copies_of(loaded):
        assert copied.predict(new_people).identical(loaded.predict(new_people))
    for copied in copies_of(loaded.choose("bic")):
        assert copied.infer().identical(loaded.choose("bic").infer())


@pytest.mark.slow
def test_fits_go_to_joblib_workers_and_choices_come_back():
    joblib = pytest.importorskip("joblib")
    fits = [fit_dorfman(), fit_two_infections()]
    choices = joblib.Parallel(n_jobs=2)(joblib.delayed(fit.choose)("bic") for fit in fits)
    for fit, choice in zip(fits, choices, strict=True):
        xr.testing.assert_allclose(new_intervals(choice), new_intervals(fit.choose("bic")), rtol=1e-9, atol=1e-12)


def test_a_method_for_one_infection_is_absent_from_a_multiplex_fit_and_says_why():
    fit = fit_two_infections()
    for result in (fit, fit.at(2)):
        assert not hasattr(result, "audit")
        with pytest.raises(gtorch.GtorchError, match="one infection at a time"):
            result.audit()


USERS_SCRIPT = """\
import gtorch

data = gtorch.PooledData.from_people(gtorch.datasets.simulate_screening(), pool="pool", retest="retest")
fit = gtorch.fit(data, se=0.95, sp=0.98)
reveal_type(fit)
reveal_type(gtorch.load("fit.nc"))
reveal_type(gtorch.fit(data, se=0.95, sp=0.98, joint=True))
reveal_type(fit.choose("aic").table())
reveal_type(fit.choose("aic").audit())
fit.choose("aic").tabel()
"""
# Without this, or pandas-stubs, mypy takes every name of pandas to be Any.
MYPY_SETTINGS = "[mypy]\n[mypy-pandas.*]\nfollow_untyped_imports = True\n"


@pytest.mark.slow
def test_a_users_script_has_real_types_under_strict_mypy(tmp_path, monkeypatch):
    pytest.importorskip("mypy")
    (tmp_path / "script.py").write_text(USERS_SCRIPT)
    (tmp_path / "mypy.ini").write_text(MYPY_SETTINGS)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    command = [sys.executable, "-m", "mypy", "--strict", "script.py"]
    output = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout

    revealed = [re.sub(r"\w+\.", "", name) for name in re.findall(r'Revealed type is "(.*)"', output)]
    assert revealed == ["Fit | PanelFit", "Fit | PanelFit", "PanelFit", "DataFrame", "Dataset"], output
    errors = [line for line in output.splitlines() if ": error:" in line]
    assert len(errors) == 1, output
    assert 'has no attribute "tabel"' in errors[0]
