"""Saved fits, and results written as tables."""

import json
import shutil

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.special import expit

import gtorch
from cases import ACCURACY, DATA, EXACT, close, people, pooled, run
from gtorch import GtorchError
from gtorch.results import storage

FRAME = people().assign(site=np.resize(["a", "é", "007"], 600))


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    found = gtorch.fit(pooled(FRAME), "bs(x1, df=4) + center(x2) * C(site) + poly(x3, 2)", lam=[8, 3, 1], **ACCURACY)
    found.choose("bic").vary_accuracy(se=[0.9, 1])
    path = tmp_path_factory.mktemp("saved") / "fit.nc"
    found.save(path)
    return found, path


def test_a_loaded_fit_summarises_plots_and_predicts_as_the_original(saved):
    found, loaded = saved[0], gtorch.load(saved[1])
    assert loaded.path.identical(found.path)
    assert str(loaded.choose("bic").summary()) == str(found.choose("bic").summary())
    assert loaded.infer().identical(found.infer())
    assert loaded.choose("bic").vary_accuracy(se=[0.9, 1]).equals(found.choose("bic").vary_accuracy(se=[0.9, 1]))
    close(loaded.at(3).infer()["upper"], found.infer()["upper"].sel(lam=3))
    close(loaded.predict(FRAME[5:7]), found.predict(FRAME)[:, 5:7], 1e-12)
    assert len(loaded.at(3).plot().get_yticklabels()) == len(found.at(3).selected)


def test_a_loaded_fit_says_what_needs_the_data(saved):
    with pytest.raises(GtorchError, match="Ask for it before saving"):
        gtorch.load(saved[1]).infer(level=0.8)


def test_the_version_1_file_still_opens_whole():
    loaded = gtorch.load(DATA / "fit_version_1.nc")
    frame = pd.read_csv(DATA / "master_m4.csv")[:5]
    reference = gtorch.fit(
        gtorch.PooledData.from_people(pd.read_csv(DATA / "master_m4.csv"), pool="pool"),
        EXACT["master_m4"]["terms"][1:],
        lam=loaded.path["lam"].values,
        standardize=False,
        **ACCURACY,
    )
    close(loaded.path["coef"], reference.path["coef"], 1e-6)
    close(loaded.choose("bic").infer()["lower"], reference.choose("bic").infer()["lower"], 1e-4)
    close(loaded.infer("shen")["upper"], reference.infer("shen")["upper"], rtol=1e-4)
    coef = loaded.path["coef"].values
    close(loaded.predict(frame), expit(coef[:, :1] + coef[:, 1:] @ frame.filter(like="x").to_numpy().T), 1e-12)
    assert "1,000, in 250 independent blocks" in str(loaded.choose().summary())


def edited(source, target, change=lambda file: None, **attributes):
    target.write_bytes(source.read_bytes()[: -storage.TRAILER])
    with h5py.File(target, "r+") as file:
        file.attrs.update(attributes)
        change(file)
    storage.seal(target)
    return target


def test_a_newer_damaged_or_foreign_file_is_refused(saved, tmp_path):
    raw, other = saved[1].read_bytes(), tmp_path / "other.nc"
    with pytest.raises(GtorchError, match="version 99, from a newer gtorch"):
        gtorch.load(edited(saved[1], other, format_version=99))
    flipped = raw[:-900] + bytes([raw[-900] ^ 1]) + raw[-899:]
    for content, message in ((raw[: len(raw) // 2], "damaged"), (flipped, "damaged"), (b"a,b\n", "not a fit")):
        other.write_bytes(content)
        with pytest.raises(GtorchError, match=message):
            gtorch.load(other)


def test_code_planted_in_a_saved_formula_is_not_run(saved, tmp_path):
    with h5py.File(saved[1]) as file:
        recipe = json.loads(file.attrs["recipe"]) | {"formula": f"I(open({str(tmp_path / 'ran')!r}, 'w'))"}
    with pytest.raises(GtorchError, match="may not contain"):
        gtorch.load(edited(saved[1], tmp_path / "fit.nc", recipe=json.dumps(recipe))).predict(FRAME)
    assert not (tmp_path / "ran").exists()


def test_code_planted_left_of_a_tilde_is_not_run(saved, tmp_path, capsys):
    with h5py.File(saved[1]) as file:
        recipe = json.loads(file.attrs["recipe"]) | {"formula": 'center(print("RAN")) ~ x1'}
    FRAME.to_csv(tmp_path / "new.csv")
    planted = edited(saved[1], tmp_path / "fit.nc", recipe=json.dumps(recipe))
    code, output, errors = run(capsys, "predict", planted, tmp_path / "new.csv")
    assert (code, output) == (2, "") and "only the right-hand side" in errors


def in_json(attribute, **changes):
    return lambda file: file.attrs.update({attribute: json.dumps(json.loads(file.attrs[attribute]) | changes)})


def many_knots(file):
    recipe = json.loads(file.attrs["recipe"])
    dict(dict(recipe["state"]["transforms"]["items"])["bs(x1, df=4)"]["items"])["knots"].extend([9.0] * 5000)
    file.attrs["recipe"] = json.dumps(recipe)


FORGERIES = {
    "links to somewhere else": lambda file: file.update(secret=h5py.ExternalLink("other.h5", "/")),
    "from another file": lambda file: file.create_dataset("secret", (4,), "u1", external=[("other.txt", 0, 4)]),
    "more values than it holds": lambda file: file.create_dataset("huge", (10**6, 10**6), "f8", chunks=(1, 1)),
    "it is compressed": lambda file: file.create_dataset("packed", data=np.zeros(10), compression="gzip"),
    "'aic' is missing": lambda file: file.pop("aic"),
    "'lower' is missing": lambda file: file["result0"].pop("lower"),
    "Expected `int`, got `str`": in_json("about", n_people="<b>"),
    "not those of its recipe": in_json("recipe", terms=["x1"]),
    "not those of the recipe": in_json("recipe", formula="x1"),
    "Cannot evaluate": in_json("recipe", state={"transforms": 3}),
    "limits for bs": many_knots,
}


@pytest.mark.parametrize("message", FORGERIES)
def test_a_forged_file_with_a_right_checksum_is_refused(message, saved, tmp_path):
    with pytest.raises(GtorchError, match=message):
        gtorch.load(edited(saved[1], tmp_path / "fit.nc", FORGERIES[message])).predict(FRAME)


def test_a_failed_save_keeps_the_old_file(saved, tmp_path, monkeypatch):
    def full(path):
        raise OSError(28, "No space left on device")

    shutil.copy(saved[1], tmp_path / "fit.nc")
    monkeypatch.setattr(storage, "seal", full)
    with pytest.raises(GtorchError, match="No space left"):
        saved[0].save(tmp_path / "fit.nc")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [saved[1].read_bytes()]


def test_a_fit_that_failed_can_be_saved(tmp_path):
    gtorch.fit(pooled(FRAME.assign(result=0, retest=np.nan)), **ACCURACY).save(tmp_path / "fit.nc")
    assert gtorch.load(tmp_path / "fit.nc").choose().infer()["status"].item() == "no_positives"


def test_each_format_holds_the_selected_terms_and_no_formula(tmp_path):
    found = gtorch.fit(
        pooled(FRAME.rename(columns={"x1": "=1+1"})), ["=1+1", "x2", "x3"], lam=[15, 1], **ACCURACY
    ).infer()
    for suffix in ("csv", "json", "nc"):
        gtorch.write_table(found, tmp_path / f"out.{suffix}")
    table, rows = pd.read_csv(tmp_path / "out.csv"), json.loads((tmp_path / "out.json").read_text())["rows"]
    expected = found["lower"].values[0][found["selected"].values]
    close(table["lower"], expected, rtol=1e-12)
    close([row["lower"] for row in rows], expected)
    close(xr.load_dataset(tmp_path / "out.nc")["lower"], found["lower"])
    assert (table["term"][1], rows[1]["term"]) == ("'=1+1", "=1+1")


def test_a_file_that_was_read_is_never_overwritten(saved, tmp_path):
    FRAME.to_csv(tmp_path / "lab.csv")
    (tmp_path / "link.csv").symlink_to(tmp_path / "lab.csv")
    gtorch.read_table(tmp_path / "lab.csv")
    with pytest.raises(GtorchError, match="is an input file"):
        gtorch.write_table(saved[0].path, tmp_path / "link.csv")
