"""Stata, SPSS and SAS files whose text is in an encoding that they do not declare, or declare wrongly."""

import warnings

import pandas as pd
import pyreadstat
import pytest

import gtorch
from gtorch import GtorchError, GtorchWarning

WRITERS = {
    "old.dta": lambda frame, path: frame.to_stata(path, version=114, write_index=False),
    "new.dta": lambda frame, path: frame.to_stata(path, version=118, write_index=False),
    "lab.sav": lambda frame, path: pyreadstat.write_sav(frame, str(path)),
    "lab.xpt": lambda frame, path: pyreadstat.write_xport(frame, str(path)),
}


@pytest.fixture(params=WRITERS)
def file_with(request, tmp_path):
    """A function that writes a file whose first site is these bytes."""

    def write(site):
        path = tmp_path / request.param
        stand_in = "Q" * len(site)
        WRITERS[request.param](pd.DataFrame({"site": [stand_in, "Bern"], "result": [1.0, 0.0]}), path)
        path.write_bytes(path.read_bytes().replace(stand_in.encode(), site))
        return path

    return write


@pytest.mark.parametrize(("site", "encoding"), [("Zürich", "latin-1"), ("Москва", "cp1251"), ("Genève", "mac_roman")])
def test_the_encoding_may_have_any_of_pythons_names(file_with, site, encoding):
    assert gtorch.read_table(file_with(site.encode(encoding)), encoding=encoding)["site"].tolist() == [site, "Bern"]


@pytest.mark.parametrize("site", ["Zürich", "Lomé"])
def test_western_text_is_guessed_with_a_warning(file_with, site):
    with pytest.warns(GtorchWarning, match="was read as cp1252"):
        assert gtorch.read_table(file_with(site.encode("cp1252")))["site"].iloc[0] == site


@pytest.mark.parametrize(("raw", "site"), [("Città".encode(), "Città"), ("Zürichsé".encode()[:-1], "Zürichs")])
def test_utf8_needs_no_warning_even_if_cut_within_a_letter(file_with, raw, site):
    path = file_with(raw)
    with warnings.catch_warnings():
        warnings.simplefilter("error", GtorchWarning)
        assert gtorch.read_table(path)["site"].iloc[0] == site


def test_a_wrong_encoding_is_refused(file_with):
    with pytest.raises(GtorchError, match="is not valid utf-8.*encoding="):
        gtorch.read_table(file_with("Zürich".encode("cp1252")), encoding="utf-8")


def test_names_and_labels_are_decoded_too(tmp_path):
    labels = {"région": {1: "Genève", 2: "Zürich"}}
    pyreadstat.write_sav(pd.DataFrame({"région": [2, 1]}), str(tmp_path / "lab.sav"), variable_value_labels=labels)
    assert gtorch.read_table(tmp_path / "lab.sav")["région"].tolist() == ["Zürich", "Genève"]


def test_a_portable_file_says_that_letters_were_lost(tmp_path):
    path = tmp_path / "lab.por"
    pyreadstat.write_por(pd.DataFrame({"SITE": ["ZQQrich"]}), str(path))
    path.write_bytes(path.read_bytes().replace(b"ZQQ", b"Zu\xfc"))
    with pytest.warns(GtorchWarning, match="portable file"):
        gtorch.read_table(path, encoding="cp1252")
