"""What the tests of planning share: the reference answers, and the template's protocol."""

import importlib.util
import json

from cases import DATA, ROOT

REFERENCE = json.loads((DATA / "design.json").read_text())
SCREENING = REFERENCE["operating_characteristics"]
SURVEYS = REFERENCE["estimating_prevalence"]
MEASURES = ["tests_per_person", "sensitivity", "specificity", "ppv", "npv"]


def accuracy_of(case):
    return {"se": case["se"], "sp": case["sp"]}


def template_protocol():
    """Return the template's protocol, which stands for a third party's, without installing it."""
    path = ROOT / "protocols/template/src/gtorch_template/__init__.py"
    spec = importlib.util.spec_from_file_location("gtorch_template", path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module.IndependentDetection()
