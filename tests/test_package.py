"""The package as a whole: its layers, its exports and its manual."""

import ast
import doctest
import importlib
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxspread as js
from tests.support.manual import blocks, run_page

ROOT = Path(__file__).parent.parent
LAYERS = [["network"], ["dynamics"], ["risk"], ["solvers"], ["allocation"], ["learning"]]
LAYERS += [["io", "plot"], ["cli", "__main__"]]
RANK = {name: rank for rank, names in enumerate(LAYERS) for name in names}
SOURCES = sorted((ROOT / "jaxspread").rglob("*.py"))
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def test_imports_point_only_up_the_layers():
    for path in SOURCES:
        home = path.relative_to(ROOT).with_suffix("").parts[1]
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("jaxspread."):
                used = node.module.split(".")[1]
                assert RANK.get(used, -1) <= RANK.get(home, -1), (path.name, node.module)
                assert home != "solvers" or used == home or used not in RANK, path.name


def test_the_api_page_lists_exactly_what_is_exported():
    listed = set(re.findall(r"(?m)^\| `(\w+)", (ROOT / "docs" / "api.md").read_text()))
    assert listed == {*js.__all__, "plot"}
    assert all(getattr(js, name) for name in listed)


def test_importing_changes_no_jax_setting():
    script = (
        "import jax; before = dict(jax.config.values); import jaxspread as js\n"
        "[getattr(js, name) for name in js.__all__]\n"
        "assert {k: jax.config.values[k] for k in before} == before"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize(
    "path", [p for p in SOURCES if ">>>" in p.read_text()], ids=lambda p: p.name
)
def test_docstring_examples(path):
    name = ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    result = doctest.testmod(importlib.import_module(name))
    assert result.attempted and not result.failed


def test_links_between_pages_lead_somewhere():
    for page in PAGES:
        for link in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text()):
            assert (page.parent / link).exists(), (page.name, link)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda p: p.name)
def test_the_manual_runs(page, tmp_path, monkeypatch):
    assert run_page(page, tmp_path, monkeypatch)
