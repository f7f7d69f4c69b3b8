"""The package's lazily loaded names, with and without the optional extras."""

import subprocess
import sys

import pytest

import gtorch

WITHOUT_EXTRAS = """
import inspect, pydoc, sys

for package in ("arviz", "dask", "distributed", "pyro", "sklearn"):
    sys.modules[package] = None  # importing it now raises ImportError

import gtorch

assert "bayes" in dir(gtorch)
assert "torch" not in sys.modules
assert not hasattr(gtorch, "bayes")
assert not hasattr(gtorch, "sklearn")
assert {*gtorch.__all__, "planning", "study"} <= dict(inspect.getmembers(gtorch)).keys()
assert "PooledData" in pydoc.render_doc(gtorch)
help(gtorch)

for statement, extra in [
    ("gtorch.bayes.fit(None)", "bayes"),
    ("from gtorch import bayes", "bayes"),
    ("from gtorch.bayes import fit", "bayes"),
    ("gtorch.sklearn.PooledClassifier()", "sklearn"),
    ("from gtorch.sklearn import PooledClassifier", "sklearn"),
]:
    try:
        exec(statement)
    except gtorch.GtorchError as error:
        assert f"pip install '.[{extra}]'" in str(error), statement
    else:
        raise AssertionError(statement)
"""


@pytest.mark.slow
def test_without_the_extras_introspection_works_and_using_one_says_what_to_install():
    process = subprocess.run([sys.executable, "-c", WITHOUT_EXTRAS], capture_output=True, text=True)
    assert process.returncode == 0, process.stderr


def test_with_the_extras_every_listed_name_loads():
    assert [name for name in dir(gtorch) if not hasattr(gtorch, name)] == []


def test_a_misspelt_name_is_an_attribute_error():
    with pytest.raises(AttributeError, match="no attribute 'prevalance'"):
        _ = gtorch.prevalance
