"""A program written against release 3d76997 sees today what it saw then. More may have been added.

Run one case with `pytest tests/release -k prevalence_by_group`. Declare a deliberate change in `corrected/`.
"""

import gzip
import inspect
import json
import math

import pytest

import gtorch
from release.cases import CASES
from release.cases.registry import RECORD_FILE
from release.comparison import covers, differences, new_requirements
from release.corrected import CORRECTED_RESULTS
from release.corrected.signatures import SPELT_OUT
from release.flattening import flatten

RECORD = json.loads(gzip.decompress(RECORD_FILE.read_bytes()))
# These cases are skipped in an install without the extras "bayes" and "sklearn".
OPTIONAL_PACKAGES = {
    "bayesian_prevalence": ["arviz"],
    "bayesian_regression": ["arviz"],
    "import_paths": ["arviz", "sklearn"],
    "signatures": ["arviz", "sklearn"],
    "sklearn_classifier": ["sklearn"],
}


@pytest.mark.parametrize("case_name", RECORD)
def test_case(case_name, tmp_path, monkeypatch):
    for package in OPTIONAL_PACKAGES.get(case_name, []):
        pytest.importorskip(package)
    monkeypatch.chdir(tmp_path)
    recorded = RECORD[case_name]
    current = flatten(CASES[case_name]())
    changes = differences(case_name, recorded, current, CORRECTED_RESULTS)
    changes += new_requirements(recorded, current)
    assert not changes, "\n".join(changes)


def test_no_case_lacks_a_record():
    assert CASES.keys() == RECORD.keys()


def test_each_correction_names_a_recorded_result_and_a_reason():
    full_keys = [f"{case_name}/{key}" for case_name, recorded in RECORD.items() for key in recorded]
    for correction, reason in CORRECTED_RESULTS.items():
        assert any(covers(correction, full_key) for full_key in full_keys), correction
        assert reason.strip(), correction


def test_the_comparison_notices_changes_and_allows_additions():
    recorded = {"lower": [1.0, math.nan]}
    assert not differences("case", recorded, recorded | {"added": 1}, {})
    assert differences("case", recorded, {}, {})
    assert differences("case", recorded, {"lower": [1.001, math.nan]}, {})
    assert differences("case", recorded, {"lower": [math.nan, math.nan]}, {})
    assert differences("case", recorded, {"lower": [1.0, 0.0]}, {})
    assert not differences("case", recorded, {}, {"case/lower": "A reason."})
    assert new_requirements({"fit/data/required": True}, {"fit/added/required": True})
    assert not new_requirements({"fit/data/required": True}, {"fit/added/required": False})


@pytest.mark.parametrize("method", SPELT_OUT)
def test_a_method_that_took_any_option_still_takes_each(method):
    class_name, method_name = method.split(".")
    parameters = inspect.signature(getattr(getattr(gtorch, class_name), method_name)).parameters
    defaults = {name: parameters[name].default for name in ("level", "covariance", "contrasts", "seed")}
    assert defaults == {"level": 0.95, "covariance": "louis", "contrasts": None, "seed": 0}
