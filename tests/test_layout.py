"""What import-linter does not see: private names, and circles among the modules of one package."""

import ast
import graphlib
from collections import Counter, defaultdict

from problems import ROOT


def private_names(tree):
    """The private names that a module defines, and those that it takes from other objects or modules."""
    defined, taken = set(), set()
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            defined.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            defined.add(node.id)
        elif isinstance(node, ast.Attribute):
            (defined if getattr(node.value, "id", None) == "self" else taken).add(node.attr)
        elif isinstance(node, ast.ImportFrom):
            taken |= {alias.name for alias in node.names}
    public = {"_replace", "_asdict", "_fields"}  # of a named tuple, despite their underscore
    return [{name for name in names - public if name[0] == "_" and name[-2:] != "__"} for names in (defined, taken)]


def test_the_scan_tells_own_names_from_others():
    code = "from a import _b\ndef _f(self, policy):\n    self._own = policy._agent"
    assert private_names(ast.parse(code)) == [{"_f", "_own"}, {"_b", "_agent"}]


def test_no_package_touches_anothers_private_names():
    defined, taken = defaultdict(set), defaultdict(set)
    for path in ROOT.glob("lightning_vsoed/*/*.py"):
        own, others = private_names(ast.parse(path.read_text(encoding="utf-8")))
        defined[path.parent.name] |= own
        taken[path.parent.name] |= others
    ours = set().union(*defined.values())
    assert {package: names for package in taken if (names := (taken[package] & ours) - defined[package])} == {}


def imported(path):
    """The package's own modules that a module names, even for annotations alone or inside a function."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            named = [base, *(base / alias.name for alias in node.names)]
            yield from (file for name in named if (file := name.with_suffix(".py")).is_file())


def test_no_modules_import_each_other_in_a_circle():
    graph = {path: set(imported(path)) for path in ROOT.glob("lightning_vsoed/*/*.py")}
    assert ROOT / "lightning_vsoed/live/experiment.py" in graph[ROOT / "lightning_vsoed/live/advisor.py"]
    graphlib.TopologicalSorter(graph).prepare()  # it raises a CycleError that lists the circle


def test_no_two_classes_have_one_name():
    trees = (ast.parse(path.read_text(encoding="utf-8")) for path in ROOT.glob("lightning_vsoed/**/*.py"))
    names = Counter(node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef))
    assert "Planner" in names and [name for name, count in names.items() if count > 1] == []
