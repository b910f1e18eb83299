"""What was written against a release still runs: its calls, flags, manual and examples."""

import json
import os
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.manual import run_page
from tests.support.releases import RELEASES, ROOT, unpack

pytestmark = pytest.mark.slow

# Prints the members and arguments of every public name, and the flags of every command.
INTERFACE = """
import dataclasses, inspect, json, typer.main, jaxspread as js
from jaxspread.cli.app import app

def arguments(function):
    found = inspect.signature(function).parameters.values()
    return [[p.name, int(p.kind), p.default is p.empty] for p in found]

calls = {}
public = {name: getattr(js, name) for name in js.__all__}
for name, value in (public | {f"plot.{n}": getattr(js.plot, n) for n in js.plot.__all__}).items():
    calls[name] = arguments(value.__init__ if inspect.isclass(value) else value)
    if inspect.isclass(value):
        fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
        for member in {*dir(value), *(field.name for field in fields)}:
            if not member.startswith("_") or member == "__call__":
                method = getattr(value, member, None)
                plain = inspect.isfunction(method) or inspect.ismethod(method)
                calls[f"{name}.{member}"] = arguments(method) if plain else []
commands = typer.main.get_command(app).commands
flags = [f"{name} {flag}" for name in commands for p in commands[name].params for flag in p.opts]
print(json.dumps([js.__file__, calls, flags]))
"""


@pytest.fixture(scope="module", params=RELEASES)
def release(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp(request.param)
    if not unpack(request.param, folder):
        pytest.skip("this copy has no git history")
    return folder


def interface(root):
    env = os.environ | {"PYTHONPATH": str(root)}
    printed = subprocess.check_output([sys.executable, "-c", INTERFACE], cwd=root, env=env)
    source, *found = json.loads(printed)
    assert Path(source).is_relative_to(root)
    return found


def test_calls_and_flags_are_kept(release):
    (old_calls, old_flags), (calls, flags) = interface(release), interface(ROOT)
    assert not set(old_flags) - set(flags)
    assert sorted(old_calls.keys() - calls.keys()) == []
    for name, old in old_calls.items():
        before, now = ([p for p, kind, _ in each if kind < 2] for each in (old, calls[name]))
        assert now[: len(before)] == before, name
        if not any(kind == 4 for _, kind, _ in calls[name]):  # **options takes any keyword.
            assert {p for p, kind, _ in old if kind == 3} <= {p for p, *_ in calls[name]}, name
        needed = [
            {p for p, kind, bare in each if bare and kind in (0, 1, 3)}
            for each in (old, calls[name])
        ]
        assert needed[1] <= needed[0], name


def test_its_manual_runs(release, tmp_path, monkeypatch):
    pages = [release / "README.md", *sorted((release / "docs").glob("*.md"))]
    assert sum(run_page(page, tmp_path / page.stem, monkeypatch) for page in pages) > 20


def test_its_examples_run(release, tmp_path):
    for script in sorted((release / "examples").glob("*.py")):
        runpy.run_path(str(script))["main"](small=True, out=tmp_path / script.stem)
        assert list((tmp_path / script.stem).iterdir()), script.name
