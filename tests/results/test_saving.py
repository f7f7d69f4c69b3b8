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
from gtorch import Diagnostic, GtorchError
from gtorch.diagnostics import UNCODED, from_attributes
from gtorch.results import storage

FRAME = people().assign(site=np.resize(["a", "é", "007"], 600))


@pytest.fixture(scope="module")
def original():
    fit = gtorch.fit(pooled(FRAME), "bs(x1, df=4) + center(x2) * C(site) + poly(x3, 2)", lam=[8, 3, 1], **ACCURACY)
    fit.choose("bic").vary_accuracy(se=[0.9, 1])
    return fit


@pytest.fixture(scope="module")
def saved_file(original, tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "fit.nc"
    original.save(path)
    return path


def test_a_loaded_fit_summarises_plots_and_predicts_as_the_original(original, saved_file):
    loaded = gtorch.load(saved_file)
    assert loaded.path.identical(original.path)
    assert str(loaded.choose("bic").summary()) == str(original.choose("bic").summary())
    assert loaded.infer().identical(original.infer())
    assert loaded.choose("bic").vary_accuracy(se=[0.9, 1]).equals(original.choose("bic").vary_accuracy(se=[0.9, 1]))
    # A term that was not selected has no interval.
    close(loaded.at(3).infer()["upper"], original.infer()["upper"].sel(lam=3), equal_nan=True)
    close(loaded.predict(FRAME[5:7]), original.predict(FRAME)[:, 5:7], 1e-12)
    assert len(loaded.at(3).plot().get_yticklabels()) == len(original.at(3).selected)


def test_a_loaded_fit_says_what_needs_the_data(saved_file):
    with pytest.raises(GtorchError, match="Ask for it before saving"):
        gtorch.load(saved_file).infer(level=0.8)


def fit_master_pools(lam):
    """Fit the data of the files of versions 1 and 3 afresh."""
    data = gtorch.PooledData.from_people(pd.read_csv(DATA / "master_m4.csv"), pool="pool")
    return gtorch.fit(data, EXACT["master_m4"]["terms"][1:], lam=lam, standardize=False, **ACCURACY)


@pytest.mark.parametrize("version", [1, 3])
def test_a_file_of_each_version_still_opens_whole(version):
    loaded = gtorch.load(DATA / f"fit_version_{version}.nc")
    reference = fit_master_pools(loaded.path["lam"].values)
    close(loaded.path["coef"], reference.path["coef"], 1e-6)
    close(loaded.choose("bic").infer()["lower"], reference.choose("bic").infer()["lower"], 1e-4, equal_nan=True)
    close(loaded.infer("shen")["upper"], reference.infer("shen")["upper"], rtol=1e-4, equal_nan=True)

    frame = pd.read_csv(DATA / "master_m4.csv")[:5]
    coef = loaded.path["coef"].values
    close(loaded.predict(frame), expit(coef[:, :1] + coef[:, 1:] @ frame.filter(like="x").to_numpy().T), 1e-12)
    assert "1,000, in 250 independent blocks" in str(loaded.choose().summary())


def test_the_version_3_file_keeps_the_codes_of_its_diagnostics():
    codes = [diagnostic.code for diagnostic in gtorch.load(DATA / "fit_version_3.nc").diagnostics]
    assert codes
    assert UNCODED not in codes


def edited(source, target, change=None, **attributes):
    """Copy a saved fit, change it, and give it a right checksum."""
    target.write_bytes(source.read_bytes()[: -storage.TRAILER_BYTES])
    with h5py.File(target, "r+") as file:
        file.attrs.update(attributes)
        if change:
            change(file)
    storage.seal(target)
    return target


def change_json(attribute, **changes):
    def change(file):
        file.attrs[attribute] = json.dumps(json.loads(file.attrs[attribute]) | changes)

    return change


def test_an_older_files_warnings_become_diagnostics_without_codes(tmp_path):
    def add_warnings(file):
        change_json("about", notes=["Of the fit."])(file)
        for name in file:
            if name.startswith("result"):
                file[name].attrs["warnings"] = "Of a result."

    loaded = gtorch.load(edited(DATA / "fit_version_1.nc", tmp_path / "fit.nc", add_warnings))
    assert loaded.diagnostics == (Diagnostic(UNCODED, "Of the fit."),)
    assert from_attributes(loaded.infer().attrs) == [Diagnostic(UNCODED, "Of a result.")]


def test_a_newer_damaged_or_foreign_file_is_refused(saved_file, tmp_path):
    other = tmp_path / "other.nc"
    with pytest.raises(GtorchError, match="version 99, from a newer gtorch"):
        gtorch.load(edited(saved_file, other, format_version=99))

    original_bytes = saved_file.read_bytes()
    truncated = original_bytes[: len(original_bytes) // 2]
    one_bit_flipped = bytearray(original_bytes)
    one_bit_flipped[-900] ^= 1
    for content, message in ((truncated, "damaged"), (one_bit_flipped, "damaged"), (b"a,b\n", "not a fit")):
        other.write_bytes(content)
        with pytest.raises(GtorchError, match=message):
            gtorch.load(other)


def test_code_planted_in_a_saved_formula_is_not_run(saved_file, tmp_path):
    plant = change_json("recipe", formula=f"I(open({str(tmp_path / 'ran')!r}, 'w'))")
    with pytest.raises(GtorchError, match="may not contain"):
        gtorch.load(edited(saved_file, tmp_path / "fit.nc", plant)).predict(FRAME)
    assert not (tmp_path / "ran").exists()


def test_code_planted_left_of_a_tilde_is_not_run(saved_file, tmp_path, capsys):
    FRAME.to_csv(tmp_path / "new.csv")
    planted = edited(saved_file, tmp_path / "fit.nc", change_json("recipe", formula='center(print("RAN")) ~ x1'))
    exit_code, output, errors = run(capsys, "predict", planted, tmp_path / "new.csv")
    assert exit_code == 2
    assert output == ""
    assert "only the right-hand side" in errors


def add_many_knots(file):
    recipe = json.loads(file.attrs["recipe"])
    transforms = dict(recipe["state"]["transforms"]["items"])
    dict(transforms["bs(x1, df=4)"]["items"])["knots"].extend([9.0] * 5000)
    file.attrs["recipe"] = json.dumps(recipe)


# By the message that each should be refused with.
FORGERIES = {
    "links to somewhere else": lambda file: file.update(secret=h5py.ExternalLink("other.h5", "/")),
    "from another file": lambda file: file.create_dataset("secret", (4,), "u1", external=[("other.txt", 0, 4)]),
    "more values than it holds": lambda file: file.create_dataset("huge", (10**6, 10**6), "f8", chunks=(1, 1)),
    "it is compressed": lambda file: file.create_dataset("packed", data=np.zeros(10), compression="gzip"),
    "'aic' is missing": lambda file: file.pop("aic"),
    "'lower' is missing": lambda file: file["result0"].pop("lower"),
    "Expected `int`, got `str`": change_json("about", n_people="<b>"),
    "not those of its recipe": change_json("recipe", terms=["x1"]),
    "not those of the recipe": change_json("recipe", formula="x1"),
    "Cannot evaluate": change_json("recipe", state={"transforms": 3}),
    "limits for bs": add_many_knots,
    "diagnostics are not text": lambda file: file.attrs.update(diagnostics=3),
    "Expected `str`, got `array`": lambda file: file.attrs.update(diagnostics='[{"code": "a", "message": []}]'),
    "missing required field `code`": lambda file: file["result0"].attrs.update(diagnostics='[{"message": "a"}]'),
    "is damaged": lambda file: file["result0"].attrs.update(diagnostics="[not JSON"),
}


@pytest.mark.parametrize("message", FORGERIES)
def test_a_forged_file_with_a_right_checksum_is_refused(message, saved_file, tmp_path):
    with pytest.raises(GtorchError, match=message):
        gtorch.load(edited(saved_file, tmp_path / "fit.nc", FORGERIES[message])).predict(FRAME)


def test_a_failed_save_keeps_the_old_file(original, saved_file, tmp_path, monkeypatch):
    def fail_as_a_full_disk(path):
        raise OSError(28, "No space left on device")

    shutil.copy(saved_file, tmp_path / "fit.nc")
    monkeypatch.setattr(storage, "seal", fail_as_a_full_disk)
    with pytest.raises(GtorchError, match="No space left"):
        original.save(tmp_path / "fit.nc")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [saved_file.read_bytes()]


def test_a_fit_that_failed_can_be_saved(tmp_path):
    gtorch.fit(pooled(FRAME.assign(result=0, retest=np.nan)), **ACCURACY).save(tmp_path / "fit.nc")
    assert gtorch.load(tmp_path / "fit.nc").choose().infer()["status"].item() == "no_positives"


def test_each_format_holds_the_selected_terms_and_no_formula(tmp_path):
    data = pooled(FRAME.rename(columns={"x1": "=1+1"}))
    intervals = gtorch.fit(data, ["=1+1", "x2", "x3"], lam=[15, 1], **ACCURACY).infer()
    for suffix in ("csv", "json", "nc"):
        gtorch.write_table(intervals, tmp_path / f"out.{suffix}")
    table = pd.read_csv(tmp_path / "out.csv")
    rows = json.loads((tmp_path / "out.json").read_text())["rows"]

    expected = intervals["lower"].values[0][intervals["selected"].values]
    close(table["lower"], expected, rtol=1e-12)
    close([row["lower"] for row in rows], expected)
    close(xr.load_dataset(tmp_path / "out.nc")["lower"], intervals["lower"], equal_nan=True)
    assert table["term"][1] == "'=1+1"
    assert rows[1]["term"] == "=1+1"


def test_a_file_that_was_read_is_never_overwritten(original, tmp_path):
    FRAME.to_csv(tmp_path / "lab.csv")
    (tmp_path / "link.csv").symlink_to(tmp_path / "lab.csv")
    gtorch.read_table(tmp_path / "lab.csv")
    with pytest.raises(GtorchError, match="is an input file"):
        gtorch.write_table(original.path, tmp_path / "link.csv")
