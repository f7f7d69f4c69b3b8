"""The rules of the layout that import-linter does not cover. It checks the order of the layers."""

import ast
import graphlib
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from cases import ROOT

# Others' private names that have no public twin.
BORROWED = {
    "gtorch.diagnostics": {"_getframe"},
    "gtorch.errors": {"_COLLECTOR"},
    "gtorch.protocol": {"_param"},
    "gtorch.likelihood.test_model": {"_validate_args"},
}


def sources():
    return {
        ".".join(path.relative_to(package.parent).with_suffix("").parts).removesuffix(".__init__"): path.read_text(
            "utf-8"
        )
        for package in (ROOT / "gtorch", ROOT / "protocols" / "gtorch_protocols")
        for path in package.rglob("*.py")
    }


def imports(text):
    """Every dotted name imported, even inside a function or only for type checking."""
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Import):
            yield from (name.name for name in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            yield from (f"{node.module}.{name.name}" for name in node.names)


def circle(modules):
    graph = {
        module: {name if name in modules else name.rpartition(".")[0] for name in imports(text)}
        for module, text in modules.items()
    }
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return set(error.args[1])
    return set()


def trespasses(module, text):
    """The underscored names that a module uses and does not define."""
    nodes = list(ast.walk(ast.parse(text)))
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    on_self = [node for node in attributes if isinstance(node.value, ast.Name) and node.value.id == "self"]
    defined = {node.name for node in nodes if isinstance(node, ast.FunctionDef | ast.ClassDef)}
    defined |= {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
    defined |= {node.attr for node in on_self if isinstance(node.ctx, ast.Store)}
    used = {node.attr for node in attributes} - defined | {part for name in imports(text) for part in name.split(".")}
    return {name for name in used if name[0] == "_" and not name.endswith("__")} - BORROWED.get(module, set())


def test_no_modules_import_each_other_in_a_circle():
    assert circle(sources()) == set()


def test_no_module_uses_anothers_underscored_name():
    assert {module: found for module, text in sources().items() if (found := trespasses(module, text))} == {}


def test_only_the_command_line_imports_the_top_of_the_package():
    modules = sources()
    for module, text in modules.items():
        top = [name for name in imports(text) if name == "gtorch" or (name.rpartition(".")[0] == "gtorch")]
        assert module.startswith(("gtorch.cli", "gtorch_")) or set(top) <= modules.keys() - {"gtorch"}, module


def test_a_circle_and_a_trespass_would_be_found():
    assert circle({"a": "def f():\n    from b import g", "b": "if TYPE_CHECKING:\n    import a"}) == {"a", "b"}
    text = "from b import _one\nclass A:\n    def f(self, data):\n        self._mine = data._two = self._three._mine"
    assert trespasses("a", text) == {"_one", "_two", "_three"}


@pytest.mark.slow
def test_an_import_against_the_order_would_be_found(tmp_path):
    shutil.copytree(ROOT / "gtorch", tmp_path / "gtorch")
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    (tmp_path / "gtorch" / "io" / "new.py").write_text("from gtorch.data import records\n")
    done = subprocess.run(
        [Path(sys.executable).with_name("lint-imports")], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 1 and "gtorch.io is not allowed to import gtorch.data" in done.stdout
