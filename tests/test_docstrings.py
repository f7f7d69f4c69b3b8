"""Every public name has a numpydoc docstring, and its example gives what it shows."""

import doctest
import inspect

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpydoc.docscrape import NumpyDocString

import gtorch
import gtorch_protocols

PUBLIC_MODULES = (
    gtorch,
    gtorch.planning,
    gtorch.selective,
    gtorch.bayes,
    gtorch.sklearn,
    gtorch.study,
    gtorch.testing,
    gtorch.datasets,
    gtorch_protocols,
)
# Users are handed these, and do not construct them.
NOT_CONSTRUCTED = {
    "Choice",
    "Fit",
    "GtorchError",
    "GtorchWarning",
    "Lab",
    "MethodResult",
    "PanelChoice",
    "PanelFit",
    "PooledData",
    "Recommendation",
    "Selection",
    "SimulatedData",
    "Tests",
}


def public_members(cls):
    """Yield the methods and properties that gtorch defines on a class. Those of a protocol are overrides."""
    for name, member in inspect.getmembers(cls):
        function = member.fget if isinstance(member, property) else member
        if name.startswith("_") or not inspect.isroutine(function):
            continue
        if (getattr(function, "__module__", None) or "").startswith("gtorch.") and cls.__module__.startswith("gtorch."):
            yield name, function


def public_objects():
    objects = {}
    for module in PUBLIC_MODULES:
        for name in module.__all__:
            public = getattr(module, name)
            objects[f"{module.__name__}.{name}"] = public
            if inspect.isclass(public):
                for member_name, member in public_members(public):
                    if member not in objects.values():
                        objects[f"{module.__name__}.{name}.{member_name}"] = member
    return objects


PUBLIC = public_objects()


def documented_parameters(sections):
    return {name.strip("* ") for parameter in sections["Parameters"] for name in parameter.name.split(",")}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_docstring_has_every_section(name):
    public = PUBLIC[name]
    sections = NumpyDocString(inspect.getdoc(public))
    assert sections["Summary"]
    assert any(">>>" in line for line in sections["Examples"])
    if public.__name__ in NOT_CONSTRUCTED:
        return
    signature = inspect.signature(public)
    assert documented_parameters(sections) == set(signature.parameters) - {"self"}
    if not inspect.isclass(public) and signature.return_annotation is not None:
        assert sections["Returns"] or sections["Yields"]


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_gives_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    imported = {"gtorch": gtorch, "np": np, "pd": pd}
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), imported, name, None, None)
    outcome = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE).run(example)
    plt.close("all")
    assert outcome.attempted > 0
    assert outcome.failed == 0
