"""The rules of layout and naming that import-linter does not cover. It checks the order of the layers."""

import ast
import graphlib
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest

from cases import ROOT

# Private names from elsewhere that a module may use, because they have no public twin.
ALLOWED_PRIVATE_NAMES = {
    "gtorch.diagnostics": {"_getframe"},
    "gtorch.protocol": {"_param"},
    "gtorch.likelihood.assay_model": {"_validate_args"},
}
# These say nothing about the value that they name.
VAGUE_NAMES = {"own", "found", "place"}


@cache
def parse_files(folder):
    """The syntax tree of each Python file under a folder, by path. Hidden folders and builds are left out."""
    trees = {}
    for path in sorted(folder.rglob("*.py")):
        if not any(part == "build" or part.startswith(".") for part in path.relative_to(folder).parts):
            trees[path] = ast.parse(path.read_text("utf-8"))
    return trees


def package_modules():
    """The syntax tree of each module of the two packages, by dotted name."""
    modules = {}
    for package in (ROOT / "gtorch", ROOT / "protocols" / "gtorch_protocols"):
        for path, tree in parse_files(package).items():
            parts = path.relative_to(package.parent).with_suffix("").parts
            modules[".".join(parts).removesuffix(".__init__")] = tree
    return modules


def source_files():
    """The syntax tree of each file in gtorch/ and protocols/, by its path in the repository."""
    trees = parse_files(ROOT / "gtorch") | parse_files(ROOT / "protocols")
    return {path.relative_to(ROOT).as_posix(): tree for path, tree in trees.items()}


def imported_names(tree):
    """Every dotted name imported, even inside a function or only for type checking."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def import_cycle(modules):
    """The modules in one cycle of imports, or an empty set."""
    graph = {}
    for module, tree in modules.items():
        graph[module] = {name if name in modules else name.rpartition(".")[0] for name in imported_names(tree)}
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return set(error.args[1])
    return set()


def foreign_private_names(tree):
    """The underscored names that a module uses and does not define."""
    defined = set()
    attributes = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            defined.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            defined.add(node.id)
        elif isinstance(node, ast.Attribute):
            attributes.add(node.attr)
            is_on_self = isinstance(node.value, ast.Name) and node.value.id == "self"
            if is_on_self and isinstance(node.ctx, ast.Store):
                defined.add(node.attr)
    imported = {part for name in imported_names(tree) for part in name.split(".")}
    foreign = (attributes - defined) | imported
    return {name for name in foreign if name.startswith("_") and not name.endswith("__")}


def identifiers(tree):
    """The name of every variable, attribute, parameter, keyword argument, function, class and import."""
    names = set()
    for node in ast.walk(tree):
        for field in ("id", "attr", "arg", "name", "asname"):
            name = getattr(node, field, None)
            if isinstance(name, str):
                names.add(name)
    return names


def test_no_modules_import_each_other_in_a_cycle():
    assert import_cycle(package_modules()) == set()


def test_no_module_uses_anothers_underscored_name():
    offenders = {}
    for module, tree in package_modules().items():
        names = foreign_private_names(tree) - ALLOWED_PRIVATE_NAMES.get(module, set())
        if names:
            offenders[module] = names
    assert offenders == {}


def test_only_the_command_line_imports_the_top_of_the_package():
    modules = package_modules()
    submodules = modules.keys() - {"gtorch"}
    for module, tree in modules.items():
        if module.startswith(("gtorch.cli", "gtorch_")):
            continue
        from_top = {name for name in imported_names(tree) if name == "gtorch" or name.rpartition(".")[0] == "gtorch"}
        assert from_top <= submodules, module


def test_no_identifier_has_a_vague_name():
    """`found` is also a public argument and flag, in the two files that declare those."""
    vague = {path: identifiers(tree) & VAGUE_NAMES for path, tree in source_files().items()}
    declared = {"gtorch/cli/options.py": {"found"}, "gtorch/data/pooled.py": {"found"}}
    assert {path: names for path, names in vague.items() if names} == declared


def test_every_module_has_a_docstring():
    """The template is exempt: it is held to twenty lines, and its one class has the docstring."""
    undocumented = [path for path, tree in source_files().items() if not ast.get_docstring(tree)]
    assert [path for path in undocumented if "gtorch_template" not in path] == []


def test_a_cycle_would_be_noticed():
    modules = {"a": ast.parse("def f():\n    from b import g"), "b": ast.parse("if TYPE_CHECKING:\n    import a")}
    assert import_cycle(modules) == {"a", "b"}


def test_a_foreign_private_name_would_be_noticed():
    text = "from b import _one\nclass A:\n    def f(self, data):\n        self._mine = data._two = self._three._mine"
    assert foreign_private_names(ast.parse(text)) == {"_one", "_two", "_three"}


def test_a_vague_name_would_be_noticed_in_code_and_not_in_prose():
    assert identifiers(ast.parse("def f(own):\n    found = g().place")) >= VAGUE_NAMES
    assert identifiers(ast.parse("'found in its own place'  # found")) == set()


@pytest.mark.slow
def test_an_import_against_the_order_would_be_noticed(tmp_path):
    shutil.copytree(ROOT / "gtorch", tmp_path / "gtorch")
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    (tmp_path / "gtorch" / "io" / "new.py").write_text("from gtorch.data import records\n")
    linter = Path(sys.executable).with_name("lint-imports")
    process = subprocess.run([linter], cwd=tmp_path, capture_output=True, text=True)
    assert process.returncode == 1
    assert "gtorch.io is not allowed to import gtorch.data" in process.stdout
