import json
import zipfile

import jax
import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxspread as js
from jaxspread.io import plan_table, write_plan
from jaxspread.io.atomic import replacing
from jaxspread.io.messages import FileError

NET = js.Network([0, 0], [1, 2], 1.0, 0.5, labels=["=1+1", "03401", "Győr"])


@pytest.fixture(scope="module")
def plan():
    risk = js.Risk([0, 9, 1], [1, 0, 0], 0.5)
    return js.allocate(NET, risk, js.Resources(beta_min=1e-3), budget=1.0)


def test_plan_table(plan):
    (row,) = plan_table(plan, NET).to_dict("records")
    assert (row["stage"], row["source"], row["target"], row["node"]) == (1, "=1+1", "03401", None)
    assert [row["rate_before"], row["rate_after"], row["spent"]] == pytest.approx([1, 1 / np.e, 1])
    with pytest.raises(ValueError, match="other nodes or edges"):
        plan_table(plan, js.Network([0], [1], 1, 1))


def test_a_treated_node_shows_the_rate_that_it_lowers():
    risk, cells = js.Risk([0, 9, 9], [1, 0, 0], 0.5), js.Groups.cells(NET)
    plan = js.allocate(NET, risk, js.Resources(beta_min=1e-3, groups=cells), budget=1.0)
    (row,) = plan_table(plan, NET).to_dict("records")
    assert (row["kind"], row["node"], row["rate"]) == ("node", "=1+1", "spread")
    assert [row["rate_before"], row["rate_after"]] == pytest.approx([2, 2 / np.e])
    plan = js.allocate(NET, risk, js.Resources(delta_max=0.9, nodes=[True, False, False]), 1.0)
    (row,) = plan_table(plan, NET).to_dict("records")
    assert (row["rate"], row["rate_after"]) == ("recovery", pytest.approx(1 - 0.5 / np.e))


def test_labels_stay_text(plan, tmp_path):
    sheet = openpyxl.load_workbook(write_plan(tmp_path / "p.xlsx", plan, NET)).active
    assert [(cell.value, cell.data_type) for cell in sheet[2][2:4]] == [
        ("=1+1", "s"),
        ("03401", "s"),
    ]
    table = pd.read_csv(write_plan(tmp_path / "p.csv", plan, NET), dtype=str)
    assert (table.source[0], table.target[0]) == ("'=1+1", "03401")


def test_maps_keep_the_coordinates_of_the_input(tmp_path):
    rasterio = pytest.importorskip("rasterio")
    transform = rasterio.Affine(100, 0, 5000, 0, -100, 9000)
    shape = {"height": 1, "width": 3, "count": 1, "dtype": "int16", "nodata": -1}
    with rasterio.open(
        tmp_path / "f.tif", "w", transform=transform, crs="EPSG:3400", **shape
    ) as out:
        out.write(np.array([[[1, 1, -1]]], "int16"))
    land = js.read_landscape(tmp_path / "f.tif", {1: 1.0})
    risk = js.Risk([0, 1, 0], [1, 0, 0], 3.0)
    plan = js.allocate(land.network, risk, js.Resources(0.01, edges=[True, False]), budget=2.0)
    with rasterio.open(write_plan(tmp_path / "p.tif", plan, land)) as image:
        assert (image.transform, image.crs.to_epsg()) == (transform, 3400)
        np.testing.assert_allclose(image.read(1), [[2, 0, np.nan]], atol=1e-5)
    assert plan_table(plan, land)[["x", "y"]].to_numpy().tolist() == [[5050, 8950]]
    land = js.read_landscape(tmp_path / "f.tif", {1: 1.0}, lonlat=False)
    content = json.loads(write_plan(tmp_path / "p.geojson", plan, land).read_text())
    assert content["crs"]["properties"]["name"].endswith("3400")
    assert content["features"][0]["geometry"]["coordinates"] == [[5050, 8950], [5150, 8950]]


@settings(settings.get_profile("seeded"), max_examples=60)
@given(
    labels=st.lists(
        st.text(max_size=4) | st.integers() | st.tuples(st.integers(), st.text(max_size=2)),
        min_size=1,
        max_size=6,
        unique=True,
    ),
    edges=st.integers(0, 9),
    snapshots=st.sampled_from([(), (1,), (3,)]),
    extras=st.booleans(),
)
def test_networks_come_back_the_same(tmp_path, labels, edges, snapshots, extras):
    random, n = np.random.default_rng(edges), len(labels)
    more = {"population": 1 + random.random(n), "interval": 0.1, "periodic": True} if extras else {}
    ends = random.integers(n, size=(2, edges))
    net = js.Network(*ends, random.random((*snapshots, edges)), random.random(n), n, labels, **more)
    back = js.load(js.save(tmp_path / "net.npz", net))
    assert (back.graph, back.interval, back.periodic) == (net.graph, net.interval, net.periodic)
    for name in ("beta", "delta", "population"):
        np.testing.assert_array_equal(getattr(back, name), getattr(net, name), strict=True)


@settings(settings.get_profile("seeded"), max_examples=12)
@given(budget=st.floats(0, 5), stages=st.integers(1, 3), tied=st.booleans())
def test_plans_come_back_the_same(tmp_path, budget, stages, tied):
    risk = js.StagedRisk([0, 9, 1], [1, 0, 0], step=0.1, discount=0.9, stages=stages)
    resources = js.Resources(1e-3, 0.9, groups=js.Groups.vaccination(NET) if tied else None)
    plan = js.allocate(NET, risk, resources, budget)
    back = js.load(js.save(tmp_path / "plan.npz", plan))
    assert jax.tree.structure(back) == jax.tree.structure(plan)
    for mine, theirs in zip(jax.tree.leaves(back), jax.tree.leaves(plan), strict=True):
        np.testing.assert_array_equal(mine, theirs, strict=True)


def test_plans_and_landscapes_come_back_the_same(plan, tmp_path):
    back = js.load(js.save(tmp_path / "plan.npz", plan))
    assert repr(back) == repr(plan)
    assert plan_table(back, NET).equals(plan_table(plan, NET))
    land = js.generate_landscape(4, 5)
    back = js.load(js.save(tmp_path / "land.npz", land))
    assert back.transform == land.transform
    np.testing.assert_array_equal(back.cost, land.cost)


def test_load_refuses_what_it_did_not_write(tmp_path, file):
    def forged(content, version=1):
        with zipfile.ZipFile(path := tmp_path / "f.npz", "w") as archive:
            index = {"version": version, "graphs": [], "content": content}
            archive.writestr("jaxspread.json", json.dumps(index))
            with archive.open("0.npy", "w") as stream:
                np.save(stream, np.array([{}], object))
        return path

    with pytest.raises(FileError, match="version 3.*Upgrade"):
        js.load(forged(None, version=3))
    with pytest.raises(FileError, match="allow_pickle"):
        js.load(forged({"array": 0}))
    with pytest.raises(FileError, match="not saved by jaxspread"):
        js.load(forged({"class": "Popen", "fields": {}}))
    with pytest.raises(FileError, match="damaged"):
        js.load(file(js.save(tmp_path / "n.npz", NET).read_bytes()[:-30]))


def test_an_interrupted_write_leaves_earlier_results_whole(tmp_path, file):
    paths = [file("old", "a.csv"), file("old", "b.csv")]
    with pytest.raises(KeyboardInterrupt), replacing(paths) as parts:
        parts[0].write_text("new")
        raise KeyboardInterrupt
    assert [path.read_text() for path in sorted(tmp_path.iterdir())] == ["old", "old"]
