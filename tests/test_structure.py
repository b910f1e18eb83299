"""Rules about the shape of the source, which keep each thing stated once."""

import ast
import graphlib
import inspect
from collections import defaultdict
from pathlib import Path

import pytest

import jaxspread as js
from jaxspread.allocation.choice import support_table
from jaxspread.risk.objective import Objective
from jaxspread.solvers.solver import Solver

ROOT = Path(__file__).parent.parent
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text()
    )
    for path in sorted((ROOT / "jaxspread").rglob("*.py"))
}
PUBLIC = {name: getattr(js, name) for name in js.__all__}


def imported(node):
    """The package's modules that `node` imports, in functions and for type checking too."""
    for child in ast.walk(node):
        if isinstance(child, ast.ImportFrom):
            assert not child.level, "imports name their module in full"
            for alias in child.names:
                inner = f"{child.module}.{alias.name}"
                yield inner if inner in TREES else child.module
        elif isinstance(child, ast.Import):
            yield from (alias.name for alias in child.names)


def test_there_are_no_import_circles():
    graph = {name: set(imported(tree)) & TREES.keys() for name, tree in TREES.items()}
    assert sum(map(len, graph.values())) > len(graph)
    graphlib.TopologicalSorter(graph).prepare()  # It raises, and names the circle.


def type_tests(tree):
    """The names that `tree` compares a type with."""
    for node in ast.walk(tree):
        tested = []
        if isinstance(node, ast.Call) and ast.unparse(node.func) in ("isinstance", "issubclass"):
            tested = node.args[1:]
        elif isinstance(node, ast.MatchClass):
            tested = [node.cls]
        elif isinstance(node, ast.Compare) and ast.unparse(node.left).startswith("type("):
            tested = node.comparators
        for part in (part for each in tested for part in ast.walk(each)):
            yield getattr(part, "id", None) or getattr(part, "attr", None)


def test_allocation_never_asks_which_objective_or_solver_it_has():
    classes = {name: value for name, value in PUBLIC.items() if inspect.isclass(value)}
    concrete = {name for name, kind in classes.items() if issubclass(kind, Objective | Solver)}
    assert {"Risk", "GrowthRate", "InteriorPoint", "FirstOrder"} <= concrete
    assert "Risk" in type_tests(ast.parse("isinstance(goal, js.Risk | None)"))
    for name, tree in TREES.items():
        if name.startswith("jaxspread.allocation"):
            assert not concrete & set(type_tests(tree)), name


def test_no_two_classes_share_a_name():
    homes = defaultdict(list)
    for name, tree in TREES.items():
        for node in tree.body:
            if isinstance(node, ast.ClassDef) and not node.name.startswith("_"):
                homes[node.name].append(name)
    shared = [f"{name}: {' '.join(found)}" for name, found in homes.items() if len(found) > 1]
    assert not shared, "\n".join(shared)


def test_the_manuals_table_of_solvers_is_the_codes():
    assert support_table() in (ROOT / "docs" / "allocation.md").read_text()


@pytest.mark.parametrize("name", [name for name in PUBLIC if inspect.isfunction(PUBLIC[name])])
def test_public_functions_are_documented(name):
    text = inspect.getdoc(PUBLIC[name])
    assert "Returns:" in text and ">>>" in text
    described = text.partition("Args:")[2].partition("Returns:")[0].splitlines()
    heads = (line.partition(":")[0] for line in described if not line.startswith(" " * 5))
    named = {word.strip(" *") for head in heads for word in head.split(",")}
    assert not inspect.signature(PUBLIC[name]).parameters.keys() - named
