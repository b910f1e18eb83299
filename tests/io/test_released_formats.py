"""Files that a release wrote must open, whole, for good. Never write these again; add a folder."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest

import jaxspread as js

FOLDER = Path(__file__).parent / "format1"
NAMES = [
    "coherent",
    "draws",
    "fit",
    "intervals",
    "landscape",
    "network",
    "plan",
    "record",
    "robust_plan",
    "trace",
]
SECOND = [
    "doses_plan",
    "draws",
    "fit",
    "intervals",
    "landscape",
    "prevention_plan",
    "record",
    "whole_plan",
]


def compare(stored, value, arrays):
    """Every stored field, read without the package, is on the loaded object."""
    if isinstance(stored, list):
        for part, item in zip(stored, value, strict=True):
            compare(part, item, arrays)
    elif not isinstance(stored, dict):
        assert stored == value
    elif "class" in stored:
        assert type(value).__name__ == stored["class"]
        for name, part in stored["fields"].items():
            compare(part, getattr(value, name), arrays)
    elif "graph" in stored:
        assert value.n in (3, 20)
    else:
        ((kind, item),) = stored.items()
        np.testing.assert_array_equal(value, float(item) if kind == "float" else arrays[str(item)])


@pytest.mark.parametrize(
    ("version", "name"), [(1, name) for name in NAMES] + [(2, name) for name in SECOND]
)
def test_every_field_is_read(version, name):
    path = FOLDER.parent / f"format{version}" / f"{name}.npz"
    with zipfile.ZipFile(path) as archive, np.load(path) as arrays:
        index = json.loads(archive.read("jaxspread.json"))
        assert index["version"] == version
        compare(index["content"], js.load(path), arrays)


def test_what_was_saved_still_works():
    plan, coherent = (js.load(FOLDER / f"{name}.npz") for name in ("plan", "coherent"))
    assert plan.network.labels == ("=1+1", "03401", "Győr")
    risk = js.StagedRisk([0, 9, 1], [1, 0, 0], 0.5, 0.6, 2, aggregate="total")
    assert float(js.evaluate(plan.network, risk)) == pytest.approx(plan.risk, rel=1e-6)
    assert coherent.contains(plan.network.replace(beta=[0.6, 0.5, 0.7], delta=0.4))
